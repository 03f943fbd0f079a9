"""Checking another code's spin, turn by turn, or its orbit and axis around the ring."""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.arrays import Floats
from ..measure.arguments import LAST_TURN, checked_spin
from ..measure.tracking import SPIN
from ..model.description import as_it_stands, has_driver
from ..model.dynamics.one_turn import orbit
from ..model.numbers import EPSILON, POSITIVE, checked_array, checked_number
from ..model.presets import cosy
from ..model.setup import Setup, checked_setup
from ..scans.results import setup_of
from ..storage.saving import is_saved_result, load
from ..tables.reading import Column, columns_in, read_table
from ..tables.sheets import sheet_of
from ..version import FORMAT, __version__
from .around_ring import PLACES, QUANTITIES, TOLERANCE, around_ring
from .conventions import Convention, Spins, explanations, tracked_spins

_TOLERANCE = 1e-9
_COLUMNS = (
    Column("turn", "1", ("turns", "n", "turn_number", "n_turn", "i_turn", "at_turn", "pass")),
    Column("spin_x", "1", ("sx", "pol_x")),
    Column("spin_y", "1", ("sy", "pol_y")),
    Column("spin_z", "1", ("sz", "pol_z", "spin_s", "ss")),
)
_VERDICTS = {
    "agrees": "The table agrees with spinkernel",
    "convention": "The table agrees with spinkernel, up to a convention",
    "differs": "The table DIFFERS from spinkernel",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison:
    """The result of `compare`, which `plot` draws.

    Attributes
    ----------
    data : xarray.Dataset
        Along ``turn``, this package's ``spin_x``, ``spin_y`` and ``spin_z``, the table's as
        ``other_x``, ``other_y`` and ``other_z``, and their distance, ``deviation``. All of it is
        after the ``convention`` has been undone. Around the ring it is along ``element``: our
        ``x`` or ``axis_x`` beside the table's ``other_x`` or ``other_axis_x``, and so on, and
        ``deviation`` is the largest difference among those.
    tolerance : float
        The largest distance between the two spins that counts as agreement.
    convention : tuple of str
        How the table's conventions differ from ours. It is empty if they do not.
    raw_deviation : float
        The largest distance, with the table taken as it stands.
    notes : tuple of str
        What was assumed, what was hardly tested, and the likely causes of a difference.
    """

    data: xarray.Dataset
    tolerance: float
    convention: tuple[str, ...]
    raw_deviation: float
    notes: tuple[str, ...]

    @property
    def max_deviation(self) -> float:
        """The largest distance between the two spins."""
        return float(self.data["deviation"].max())

    @property
    def first_turn(self) -> float | None:
        """The first turn on which the deviation is above the tolerance."""
        return self._first("turn")

    @property
    def first_element(self) -> str | None:
        """Around the ring, the first element at which the deviation is above the tolerance."""
        return self._first("element")

    def _first(self, along: str) -> Any:
        if along not in self.data.dims:
            return None
        beyond = self.data[along].values[self.data["deviation"].values > self.tolerance]
        return beyond[:1].tolist()[0] if beyond.size else None

    @property
    def verdict(self) -> str:
        """``"agrees"``, ``"convention"`` or ``"differs"``."""
        if not self.max_deviation <= self.tolerance:
            return "differs"
        return "convention" if self.convention else "agrees"

    def to_dict(self) -> dict[str, Any]:
        """JSON data."""
        data, (along,) = self.data, map(str, self.data.dims)
        others = [str(name).removeprefix("other_") for name in data if "other_" in str(name)]
        ours = {name: f"spin_{name}" if along == "turn" else name for name in others}
        return {
            "verdict": self.verdict,
            "convention": [*self.convention],
            "rows": data.sizes[along],
            "tolerance": self.tolerance,
            "max_deviation": self.max_deviation,
            f"max_{along}": data[along].values.tolist()[data["deviation"].values.argmax()],
            f"first_{along}": self._first(along),
            "components": {c: float(abs(data[f"other_{c}"] - data[ours[c]]).max()) for c in others},
            "raw_deviation": self.raw_deviation,
            "notes": [*self.notes],
        }

    def __repr__(self) -> str:
        numbers, (along,) = self.to_dict(), map(str, self.data.dims)
        places, at = self.data[along].values, "on turn" if along == "turn" else "at"
        components = ", ".join(f"{c} {value:.3g}" for c, value in numbers["components"].items())
        rows = [("rows", f"{places.size}, from {along} {places[0]} to {places[-1]}")]
        if self.convention:
            rows += [("convention", "; ".join(self.convention))]
            rows += [("as it stands", f"deviates by {self.raw_deviation:.3g}")]
        rows += [
            ("largest deviation", f"{self.max_deviation:.3g} {at} {numbers[f'max_{along}']}"),
            ("by component", components),
            ("tolerance", f"{self.tolerance:.3g}"),
        ]
        if (first := self._first(along)) is not None:
            rows += [("first exceeded", f"{at} {first}")]
        lines = (f"  {name:<19}{text}" for name, text in rows)
        return "\n".join([_VERDICTS[self.verdict], *lines, *(f"Note: {n}" for n in self.notes)])


def compare(
    path: str | os.PathLike[str] | pandas.DataFrame | xarray.Dataset,
    setup: Setup | None = None,
    *,
    spin: ArrayLike | None = None,
    tolerance: float | None = None,
) -> Comparison:
    """Check another code's turn-by-turn spin, or its orbit and axis around the ring, against ours.

    If the two differ only by a convention, such as a mirrored axis, it is named and undone.

    Parameters
    ----------
    path : str, path, pandas.DataFrame or xarray.Dataset
        A table with the columns ``turn``, ``spin_x``, ``spin_y`` and ``spin_z``. Or one with
        ``element`` or ``s``, and any of ``x``, ``px``, ``y``, ``py``, ``axis_x``, ``axis_y`` and
        ``axis_z`` at the elements' exits, in m and rad. Or a result with those, saved or not.
    setup : Setup, optional
        The ring that the other code tracked. The default is a result's own, or else `cosy`.
    spin : array_like of shape (3,), optional
        The spin on turn 0. The default is the table's.
    tolerance : float, optional
        The largest distance between the two spins that counts as agreement. The default is 1e-9,
        or the rounding of the table's numbers if that is coarser. Around the ring it is for each
        column, and 1e-6 by default.

    Returns
    -------
    Comparison
        The verdict, with both codes' numbers and their distance in every row.

    Examples
    --------
    >>> import tempfile
    >>> import spinkernel as sk
    >>> other = sk.track(sk.cosy(chi1=0.3, amplification=1e4), 100)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sk.save(other.assign(spin_y=-other.spin_y), f"{folder}/other.csv")
    ...     result = sk.compare(f"{folder}/other.csv")
    >>> result.verdict, result.convention
    ('convention', ('the y axis is mirrored',))
    """
    setup = None if setup is None else checked_setup(setup)
    source, path = _source(path)
    if _is_around(source):
        if spin is not None:
            raise InputError(f"{path} has no turns, so spin has no meaning: leave it out")
        return _around(source, str(path), setup, tolerance)
    is_result = isinstance(source, xarray.Dataset)
    table, own_setup, notes = _saved(source, path) if is_result else _tabulated(source)
    if setup is None:
        setup = own_setup or cosy()
        notes += [] if own_setup else ["The ring is taken to be cosy()."]
    if spin is not None:
        table = table._replace(start=np.array(checked_spin(spin)), start_is_given=True)
    if table.turns[-1] == 0:
        raise InputError(f"{path} has only turn 0, so there is nothing to compare")
    if table.turns[0] == 0 and not table.spins[0].any():
        raise InputError(f"{path}: the spin on turn 0 is the zero vector")
    if tolerance is None:
        tolerance = _default_tolerance(table, notes)
    tolerance = checked_number("tolerance", tolerance, POSITIVE)

    data = as_it_stands = _side_by_side(setup, Convention().translated(table))
    convention = Convention()
    if data["deviation"].max() > tolerance:
        convention, *others = explanations(setup, table, tolerance)
        if convention.differences():
            setup = convention.setup_for(setup)
            data = _side_by_side(setup, convention.translated(table))
        if others:
            choices = "; or ".join(" and ".join(other.differences()) for other in others[:4])
            notes.append(f"This run cannot tell that convention from another: {choices}.")
    used = convention.translated(table)
    if used.start_is_given and spin is None:
        notes.append(f"The table has no turn 0, where the spin is taken as {used.start.tolist()}.")
    if data["deviation"].max() > tolerance:
        notes += _likely_causes(setup, data, tolerance)
    else:
        notes += _blind_spots(setup, data, used.start, tolerance)
    return Comparison(
        data=data,
        tolerance=tolerance,
        convention=tuple(convention.differences()),
        raw_deviation=float(as_it_stands["deviation"].max()),
        notes=(*notes, *setup.notes),
    )


def _source(given: Any) -> tuple[Any, Any]:
    """A result, or what ``read_table`` takes; and its name in messages."""
    if isinstance(given, xarray.Dataset):
        return given, "the Dataset"
    if isinstance(given, pandas.DataFrame):
        return sheet_of(given), "the DataFrame"
    return load(given) if is_saved_result(given) else given, given


def _is_around(source: Any) -> bool:
    if isinstance(source, xarray.Dataset):
        return "element" in source.dims
    if "turn" in (tracked := columns_in(source, _COLUMNS)) and tracked & set(SPIN):
        return False
    found = columns_in(source, (*PLACES, *QUANTITIES))
    return all(found & {column.name for column in kind} for kind in (PLACES, QUANTITIES))


def _around(source: Any, name: str, setup: Setup | None, tolerance: float | None) -> Comparison:
    tolerance = checked_number("tolerance", TOLERANCE if tolerance is None else tolerance, POSITIVE)
    if isinstance(source, xarray.Dataset):
        _require_one_sample(source, "element", name)
        setup = setup or (setup_of(source) if "setup" in source.attrs else None)
        if not (known := [column.name for column in QUANTITIES if column.name in source]):
            raise InputError(f"{name} has no orbit and no axis to compare")
        columns = {n: checked_array(f"{n} in {name}", source[n].values.ravel()) for n in known}
        columns["element"], notes = source["element"].values, []
    else:
        found = columns_in(source, (*PLACES, *QUANTITIES))
        wanted = [replace(c, required=c.name in found) for c in (*PLACES, *QUANTITIES)]
        table = read_table(source, wanted, {"m": "m", "rad": "rad"})
        columns, notes = table.values, table.remarks
    if setup is None:
        raise InputError(f"{name} goes round a ring: give the setup to compare it with")
    around = around_ring(columns, setup, tolerance, name)
    return Comparison(
        data=around.data.assign_attrs(_attributes(setup)),
        tolerance=tolerance,
        convention=around.convention,
        raw_deviation=around.raw_deviation,
        notes=(*notes, *around.notes, *setup.notes),
    )


def _require_one_sample(data: xarray.Dataset, along: str, name: Any) -> None:
    if scanned := [str(dim) for dim, size in data.sizes.items() if dim != along and size > 1]:
        raise InputError(f"{name} is a scan over {', '.join(scanned)}: save one sample of it")


def _attributes(setup: Setup) -> dict[str, Any]:
    own = {"setup": setup.to_json(), "edm_sign": setup.edm_sign}
    return own | {"version": __version__, "format": FORMAT}


def _tabulated(path: Any) -> tuple[Spins, None, list[str]]:
    table = read_table(path, _COLUMNS)
    turns = table.values["turn"]
    table.require("turn", (turns >= 0) & (turns < LAST_TURN), f"0 or more, below {LAST_TURN:.0e}")
    for name in SPIN:
        table.require(name, np.abs(table.values[name]) < 1e30, "a component of a spin")
    order = np.argsort(turns, kind="stable")
    if (repeated := np.flatnonzero(np.diff(turns[order]) == 0)).size:
        first, again = order[repeated[0] : repeated[0] + 2]
        message = f"this turn is also on line {table.lines[first]}: give one particle's spin"
        raise table.error(again, "turn", message)
    spins = np.column_stack([table.values[name] for name in SPIN])
    return Spins(turns[order], spins[order], np.array([0.0, 0.0, 1.0]), False), None, table.remarks


def _saved(data: xarray.Dataset, path: Any) -> tuple[Spins, Setup | None, list[str]]:
    if not {"turn", *SPIN} <= set(data.variables) or "turn" not in data.dims:
        raise InputError(f"{path} is not a tracked spin: it needs {', '.join(SPIN)} along turn")
    _require_one_sample(data, "turn", path)
    setup = setup_of(data) if "setup" in data.attrs else None
    turns = checked_array(f"turn in {path}", data["turn"].values)
    spins = np.column_stack([checked_array(f"{n} in {path}", data[n].values.ravel()) for n in SPIN])
    options = json.loads(data.attrs.get("call", "{}")).get("options", {})
    x, y, z = options.get("spin") or (0.0, 0.0, 1.0)
    if "spin_azimuth" in data.coords:
        azimuth = data["spin_azimuth"].item()
        x, z = math.hypot(x, z) * math.cos(azimuth), math.hypot(x, z) * math.sin(azimuth)
    order = np.argsort(turns, kind="stable")
    return Spins(turns[order], spins[order], np.array([x, y, z], float), False), setup, []


def _default_tolerance(table: Spins, notes: list[str]) -> float:
    """No finer than the decimals that the table was printed with."""
    size = float(np.linalg.norm(Convention().translated(table).start))
    large = table.spins[np.abs(table.spins) >= 0.1]
    decimals = next((k for k in range(10) if (np.abs(large.round(k) - large) < 1e-15).all()), None)
    if decimals is None or decimals < 3:  # a spin that never moves has none
        return _TOLERANCE * size
    notes.append(f"The table's numbers have {decimals} decimals, which sets the tolerance.")
    return 2 * 10.0**-decimals  # rounding moves both a row and the initial spin by up to √3 / 2


def _side_by_side(setup: Setup, table: Spins) -> xarray.Dataset:
    ours = tracked_spins(setup, table.turns, table.start)
    columns = dict(zip(SPIN, ours.T, strict=True))
    columns |= dict(zip(("other_x", "other_y", "other_z"), table.spins.T, strict=True))
    columns["deviation"] = np.linalg.norm(table.spins - ours, axis=1)
    turns = table.turns if (table.turns % 1).any() else table.turns.astype(np.int64)
    return xarray.Dataset(
        {name: ("turn", values, {"units": "1"}) for name, values in columns.items()},
        {"turn": ("turn", turns, {"units": "1"})},
        _attributes(setup),
    )


def _vectors(data: xarray.Dataset, prefix: str) -> Floats:
    return np.column_stack([data[f"{prefix}_{c}"].values for c in "xyz"])


def _blind_spots(setup: Setup, data: xarray.Dataset, start: Floats, tolerance: float) -> list[str]:
    """Agreement says nothing about an effect that is smaller than the tolerance."""
    notes = []
    setup = as_it_stands(setup)
    effects = {"amplification": "RF field"} if has_driver(setup) else {}
    for name, what in (effects | {"edm": "EDM"}).items():
        if setup[name]:
            without = tracked_spins(setup.replace(**{name: 0.0}), data["turn"].values, start)
            effect = np.linalg.norm(without - _vectors(data, "spin"), axis=1).max()
            if effect < 10 * tolerance:
                notes.append(
                    f"The {what} moves the spin by only {effect:.2g}: it is hardly tested."
                )
    return notes


def _likely_causes(setup: Setup, data: xarray.Dataset, tolerance: float) -> list[str]:
    ours, theirs = _vectors(data, "spin"), _vectors(data, "other")
    turns, deviation = data["turn"].values.astype(np.float64), data["deviation"].values
    notes = []
    if (stretch := np.ptp(np.linalg.norm(theirs, axis=1))) > 2 * tolerance:
        notes.append(f"The length of the table's spin changes by {stretch:.2g}.")
    if (deviation <= tolerance + 8 * math.tau * EPSILON * turns).all():
        notes.append("Rounding the spin tune to a float can add up to this much in so many turns.")
    elif turns.size > 3:
        axis = np.array(orbit(setup).axis, float)
        across = (ours * theirs).sum(axis=1) - (ours @ axis) * (theirs @ axis)
        lead = np.unwrap(np.arctan2(np.cross(ours, theirs) @ axis, across))
        rate = lead @ turns / (turns @ turns)
        moved = np.abs(lead) * np.linalg.norm(np.cross(ours, axis), axis=1)
        is_steady = np.abs(lead - rate * turns).max() < 0.05 * np.abs(lead).max()
        if is_steady and moved.max() > 0.9 * deviation.max():
            notes.append(
                "The table's spin drifts steadily about the stable axis, as if its spin tune were "
                f"off by {(-1 if setup.clockwise else 1) * rate / math.tau:+.3g}: compare G, the "
                "mass and the momentum."
            )
    return notes
