"""Checking the ring that was read against the other code's own orbit and tunes, errors and all."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.arrays import Floats
from ..kernels.lattice import findings as found
from ..model.description import beam, path_of, tolerant
from ..model.dynamics.one_turn import solution
from ..model.dynamics.table_orbit import meeting_their_table
from ..model.elements import Cavity, Element
from ..model.elements.on_orbit import OnOrbit, OrbitDipole
from ..model.numbers import unchecked_copy
from ..model.setup import Setup
from .design import Reference
from .twiss.closing import OTHER_OPTICS, SAME_TUNE
from .twiss.reversal import REVERSED
from .twiss.rows import INDEX, LAST_INDEX, Row

_SAME_ORBIT = 5e-3  # of the largest position in a plane
_NO_ORBIT = 1e-8  # m
_COUPLING = 0.1  # 1/m: terms of second order carry so much of one plane's orbit into the other
_RAY = 1e-6  # m or rad


def on_differences(setup: Setup, rows: list[Row], reference: Reference) -> list[str]:
    """Notes that name the element where the two codes part."""
    if setup.orbit == "fixed":
        return []
    cavities = [e.name for e in setup.elements if isinstance(e, Cavity) and e.voltage]
    without_rf = {f"{name}.voltage": 0.0 for name in cavities}
    setup = tolerant(setup.replace(momentum_offset=reference.delta, **without_rf))
    solved, code = solution(setup, found.RECORD | found.COUNT_CROSSINGS), reference.code
    if solved.fault:
        return []  # every measurement says why
    if reference.orbit is None:
        return [
            f"The ring was not checked against {code}, which with the errors on has no stable "
            "closed orbit, or one whose momentum varies."
        ]
    by_name = {row.name: row for row in rows}
    places = [
        i for i, e in enumerate(setup.elements) if isinstance(e, OnOrbit) and e.name in by_name
    ]
    magnets = [by_name[setup.elements[place].name] for place in places]
    theirs = _at_both_ends(reference.orbit, magnets, setup)
    notes = []

    behind = solved.along()[:4].T
    apart = np.abs(behind[places, ::2] - theirs[:, 1, ::2]).max(axis=0)
    size = np.abs(theirs[:, 1, ::2]).max(axis=0)
    if (apart > _SAME_ORBIT * size + _COUPLING * size.max() ** 2 + _NO_ORBIT).any():
        own = np.stack([behind[np.subtract(places, 1)], behind[places]], axis=1)
        worst = magnets[_largest(_missed(setup, places, theirs) - _missed(setup, places, own))].name
        notes.append(
            f"The orbit differs from {code}'s own by up to {apart[0]:.2g} m in x and "
            f"{apart[1]:.2g} m in y. They part at {worst}."
        )

    ours = solved.tunes()
    if (shift := _tune_shift(ours, reference.tunes)) > SAME_TUNE:
        shift = min(shift, _tune_shift(solved.second_order_tunes(), reference.tunes))
    if shift > SAME_TUNE:
        rays = (_at_both_ends(ray, magnets, setup) for ray in np.moveaxis(reference.rays(), -1, 0))
        on_orbit = _missed(setup, places, theirs)[:, 1]
        missed = [_missed(setup, places, theirs + _RAY * ray)[:, 1] - on_orbit for ray in rays]
        notes.append(
            f"The tunes are {ours[0]:.5f} and {ours[1]:.5f}, and {code}'s own "
            f"{reference.tunes[0]:.5f} and {reference.tunes[1]:.5f}. They part at "
            f"{magnets[_largest(np.stack(missed, axis=1))].name}."
            + " The orbit's response to errors is not to be trusted."
            * (shift > OTHER_OPTICS)
        )
    return notes


def _tune_shift(ours: Floats, theirs: Sequence[float]) -> float:
    """In a coupled ring, the codes may name the two modes the other way round."""
    return min(
        max(abs(math.remainder(a - b, 1)) for a, b in zip(ours, order, strict=True))
        for order in (theirs, theirs[::-1])
    )


def _at_both_ends(path: Floats, magnets: list[Row], setup: Setup) -> Floats:
    """(magnets, 2, 4) in the real beam's order and frame."""
    spans = [(m.cells[INDEX], m.cells.get(LAST_INDEX, m.cells[INDEX]) + 1) for m in magnets]
    ends = path[np.array(spans, int)]
    return ends[:, ::-1] * [-1, 1, 1, -1] if REVERSED in setup.notes else ends


def _missed(setup: Setup, places: list[int], ends: Floats) -> Floats:
    """What the other code's particle gains beyond our maps, before each magnet and within it."""
    ring: list[Element] = [
        unchecked_copy(e, {"orbit": ((0.0,) * 4,) * 2}) if isinstance(e, OnOrbit) else e
        for e in path_of(setup)
    ]
    for place, pair in zip(places, ends.copy(), strict=True):
        magnet = ring[place]
        if isinstance(magnet, OrbitDipole) and not magnet.length:  # it keeps its slice's ends
            pair[:, ::2] += pair[:, 1::2] * magnet.field_length * np.array([[-0.5], [0.5]])
        ring[place] = unchecked_copy(magnet, {"orbit": tuple(map(tuple, pair.tolist()))})
    met: list[Any] = meeting_their_table(ring, beam(setup))
    return np.array([met[place].hides for place in places])


def _largest(missed: Floats) -> int:
    return int(np.abs(missed).max(axis=(1, 2)).argmax())
