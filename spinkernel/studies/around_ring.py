"""Another code's closed orbit and stable axis around the ring, beside ours."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray

from ..errors import InputError
from ..kernels.arrays import Floats, Integers
from ..measure.closed_orbit import ORBIT, closed_orbit
from ..measure.spin_axis import AXIS, axis_around_ring
from ..model.setup import Setup
from ..tables.reading import Column
from ..text import listed

TOLERANCE = 1e-6
PLACES = (
    Column("element", None, ("name", "ele", "ele.name"), required=False),
    Column("s", "m", ("ele.s",), required=False),
)
QUANTITIES = (
    *(
        Column(name, "rad" if "p" in name else "m", (f"orbit_{name}", f"orbit.vec.{n}"), False)
        for n, name in enumerate(ORBIT, 1)
    ),
    *(
        Column(f"axis_{c}", "1", (f"n0_{c}", f"n_{c}", f"spin_{c}", f"orbit.spin.{n}"), False)
        for n, c in enumerate("xyz", 1)
    ),
)
_SAME_PLACE = 1e-5  # m
_CLEARLY_BETTER = 20
_AT_ENTRY = "a row is at its element's entry"
_SIGNS = {
    "the axis points the other way": AXIS,
    "the x axis is mirrored": ("x", "px", "axis_x"),
}


class Around(NamedTuple):
    data: xarray.Dataset
    convention: tuple[str, ...]
    raw_deviation: float
    notes: list[str]


def around_ring(table: Mapping[str, Any], setup: Setup, tolerance: float, source: str) -> Around:
    """``table`` has some of ``PLACES`` and of ``QUANTITIES``."""
    names = [column.name for column in QUANTITIES if column.name in table]
    if setup.orbit == "closed":
        ring = closed_orbit(setup)
    elif set(names) <= set(AXIS):
        ring = axis_around_ring(setup)
    else:
        raise InputError(
            f"{source} has an orbit, but this ring's is fixed: give a setup with orbit='closed', "
            "or leave out the orbit's columns"
        )
    ours = np.column_stack([ring[name].values for name in names])
    theirs = np.column_stack([table[name] for name in names])
    by_name = _by_name(table.get("element", ()), ring["element"].values.tolist())
    shifts: list[tuple[str, ...]] = [()]
    if "s" in table and 2 * len(by_name) <= len(theirs):
        choices = _by_place(table["s"], ring["s"].values)
    else:
        choices, shifts = by_name, [(), (_AT_ENTRY,)]
    if not choices:
        raise InputError(
            f"no row of {source} has the name or the exit's s of an element of the ring"
        )
    notes = []
    if left := [row for row in range(len(theirs)) if row not in choices]:
        labels = [str(table["element" if "element" in table else "s"][row]) for row in left]
        notes.append(f"These rows fit no element, and are left out: {listed(labels)}.")

    def side_by_side(convention: tuple[str, ...]) -> tuple[Integers, Floats, Floats]:
        flips = Counter(name for words in convention for name in _SIGNS.get(words, ()))
        other = theirs[list(choices)] * [(-1) ** flips[name] for name in names]
        here = np.roll(ours, 1, axis=0) if _AT_ENTRY in convention else ours
        places = [
            fitting[np.abs(here[fitting] - row).max(axis=1).argmin()]
            for fitting, row in zip(choices.values(), other, strict=True)
        ]
        return np.array(places), here[places], other

    signs = [c for n in range(len(_SIGNS) + 1) for c in itertools.combinations(_SIGNS, n)]
    tried = {
        convention: side_by_side(convention)
        for convention in sorted((a + b for a in shifts for b in signs), key=len)
    }
    largest = {c: float(np.abs(here - other).max()) for c, (_, here, other) in tried.items()}
    least = min(largest.values())
    is_explained = least <= tolerance or least * _CLEARLY_BETTER <= largest[()]
    enough = tolerance if least <= tolerance else 2 * least
    convention = next(c for c in tried if largest[c] <= enough) if is_explained else ()
    places, here, other = tried[convention]
    if np.abs(here - [name == "axis_y" for name in names]).max() < 10 * tolerance:
        notes.append("The orbit and the axis are so near the design's that they are hardly tested.")
    columns = {"deviation": ("element", np.abs(here - other).max(axis=1), {"units": "1"})}
    for index, name in enumerate(names):
        columns[name] = "element", here[:, index], ring[name].attrs
        columns[f"other_{name}"] = "element", other[:, index], ring[name].attrs
    coords = ring[["element", "s"]].isel(element=places).coords
    return Around(xarray.Dataset(columns, coords), convention, largest[()], notes)


def _key(name: str) -> str:
    """As any code may spell it: ``QD:1`` is also ``qd_1``."""
    return re.sub(r"[^a-z0-9.]", "_", name.lower())


def _by_name(written: Any, elements: list[str]) -> dict[int, list[int]]:
    """For each row, its element. Rows of one name take ``D:1``, ``D:2`` and so on in turn."""
    exact = {name: index for index, name in enumerate(elements)}
    alike = {_key(name): index for name, index in exact.items()}
    found, seen, counts = {}, Counter[str](), Counter(map(str, written))
    for row, name in enumerate(map(str, written)):
        seen[name] += 1
        if counts[name] > 1:
            is_whole = _key(f"{name}:{counts[name] + 1}") not in alike
            keys = [_key(f"{name}:{seen[name]}")] * is_whole
        else:
            keys = [_key(name), _key(name.removesuffix(":1"))]  # as MAD-X numbers every name
        fitting = [exact[name]] if name in exact and counts[name] == 1 else []
        if fitting := fitting or [alike[key] for key in keys if key in alike][:1]:
            found[row] = fitting
    return found


def _by_place(written: Floats, exits: Floats) -> dict[int, list[int]]:
    """For each row, the elements that end there. Thin ones share their place."""
    found = {}
    for row, s in enumerate(written.tolist()):
        fitting = np.flatnonzero(np.abs(exits - s) < _SAME_PLACE).tolist()
        if fitting := fitting + [len(exits) - 1] * (abs(s) < _SAME_PLACE):
            found[row] = fitting
    return found
