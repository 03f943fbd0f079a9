"""The closed orbit of each sample, and whether it can be trusted."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import stages as col
from ...kernels.lattice.closed_orbit import traces_of
from ..elements import Element
from ..elements.on_orbit import OnOrbit, OrbitDipole
from ..numbers import unchecked_copy
from ..particle import Beam
from .packing import Varying, inherit_stage
from .stage_table import Program, flattened, no_gain, program_of, room_for, run_kernel
from .steering import focusing_entries, gains_of

MOST_REACH = 0.02  # rad: the maps leave out its square, as a share of the orbit

_PLANES = ("horizontal plane (x)", "vertical plane (y)")
FAULTS = (
    "",
    *(f"is unstable in the {plane}" for plane in _PLANES),
    "is unstable in both planes (x and y), through their coupling",
    *(f"has an integer tune, or no focusing, in the {plane}" for plane in _PLANES),
    *(f"has no closed orbit that can be found: it does not settle in the {p}" for p in _PLANES),
    *(
        f"has an orbit in the {plane} that leaves the range where the model holds (slopes of "
        f"{MOST_REACH} rad, and that share of a bend's radius)"
        for plane in _PLANES
    ),
)
_UNSTABLE, _COUPLED, _INTEGER, _UNSETTLED, _TOO_LARGE = 1, 3, 4, 6, 8
_BLUR = 2e-7  # of a trace, which is found by differences
_APART = 1e-7  # m or rad, between particles whose paths give a whole one-turn matrix
_OWN_RESPONSES = 64  # samples at a time, where each has a response matrix of its own


def _drift(points: Floats, lengths: Floats) -> None:
    """As the kernel does it, with x, px, y, py on the second axis."""
    slopes = points[:, 1:4:2]
    points[:, 0:4:2] += lengths * slopes * (1 + (slopes * slopes).sum(axis=1, keepdims=True) / 2)


def _mode_cosines(traces: Floats) -> tuple[Floats, Floats]:
    """cos 2πQ of both normal modes, and the square whose root parts them."""
    apart = traces[0] - traces[1]
    square = apart * apart + 4 * traces[2]
    root = np.copysign(np.sqrt(np.maximum(square, 0)), apart)
    return (traces[0] + traces[1] + np.stack([root, -root])) / 4, square


def _instability(traces: Floats) -> Any:
    cosines, square = _mode_cosines(traces)
    fault = np.where(square < -(_BLUR**2), _COUPLED, 0)
    if np.abs(cosines).max() < 1 - _BLUR:
        return fault
    for plane in (1, 0):
        fault[np.abs(cosines[plane] - 1) <= _BLUR] = _INTEGER + plane
    for plane in (1, 0):
        fault[np.abs(cosines[plane]) > 1 + _BLUR] = _UNSTABLE + plane
    return fault


@dataclass(frozen=True)
class Solution:
    """What the kernel ``found`` for the samples of a ``shape``, one column each."""

    program: Program
    shape: tuple[int, ...]
    found: Floats
    record: Floats
    allowance: float  # the slope that a table's own orbit has

    def rows(self, first: int, count: int) -> Floats:
        """So many rows of what was found, on a first axis."""
        return self.found[first : first + count].reshape(count, *self.shape)

    @cached_property
    def fault(self) -> Any:
        """Each sample's place in ``FAULTS``."""
        found = self.found
        with np.errstate(all="ignore"):
            miss, reach = found[col.MISS : col.MISS + 2], found[col.REACH : col.REACH + 2]
            fault = _instability(found[col.TRACES :])
            is_settled = (miss == 0).all(axis=0) & np.isfinite(found[: col.TRACES]).all(axis=0)
            is_lost = ~is_settled | (reach > MOST_REACH + self.allowance).any(axis=0)
            if is_lost.any():
                first = found[col.FIRST_REACH : col.FIRST_REACH + 2]
                reach = np.where(is_settled, reach, first)
                is_large = (reach > MOST_REACH + self.allowance).any(axis=0)
                sizes = np.where(is_large | ~np.isfinite(miss).all(axis=0), reach, miss)
                late = np.where(is_large, _TOO_LARGE, _UNSETTLED) + (sizes[1] > sizes[0])
                # A matrix that was taken far outside the range says nothing.
                early = _instability(found[col.FIRST_TRACES :]) * (first < MOST_REACH).all(axis=0)
                fault = np.where(is_lost, np.where(early, early, late), fault)
        return fault.astype(np.int8).reshape(self.shape)

    def tunes(self) -> Floats:
        """Of both modes, with their whole part, on a first axis."""
        with np.errstate(all="ignore"):
            cosines = _mode_cosines(self.rows(col.TRACES, 3))[0]
            share, halves = np.arccos(cosines.clip(-1, 1)) / math.tau, self.rows(col.CROSSINGS, 2)
        return halves / 2 + np.where(halves % 2, 0.5 - share, share)

    def third_order_tune_shift(self) -> float:
        """How far the terms that ``tunes`` leaves out would move either tune of a single ring."""
        beside = np.repeat(self.found, 8, axis=1)
        beside[col.START : col.START + 4] += _APART * np.hstack([np.eye(4), -np.eye(4)])
        ends = run_kernel(self.program, [], beside, col.RECORD, no_gain(self.program))[-1, :4]
        matrix = (ends[:, :4] - ends[:, 4:]) / (2 * _APART)
        both = np.stack([traces_of(matrix.ravel()), self.rows(col.TRACES, 3)], axis=1)
        shares = np.arccos(np.sort(_mode_cosines(both)[0], axis=0).clip(-1, 1)) / math.tau
        return float(np.ptp(shares, axis=1).max())

    def along(self) -> Floats:
        """The orbit and the spin's quaternion behind each element: (8, *shape, elements)."""
        start = np.zeros((1, *self.record.shape[1:]))
        start[0, :4], start[0, 4] = self.found[col.START : col.START + 4], 1.0
        behind = np.concatenate([start, self.record])[self.program.last_stage + 1]
        with np.errstate(invalid="ignore"):
            _drift(behind, self.program.beyond[:, None, None])
        return np.moveaxis(behind, 0, -1).reshape(col.RECORDED, *self.shape, -1)


def _run(
    program: Program,
    entries: Sequence[Varying],
    found: Floats,
    shape: tuple[int, ...],
    asked: int,
    singular_values: int | None,
) -> Floats:
    """In calls that are short, and small in memory."""
    flat = flattened(entries, shape)
    corrects = bool(program.steerers) and bool(asked & col.SOLVE)
    focusing = focusing_entries(program, flat) if corrects else []
    size = _OWN_RESPONSES if focusing else program.samples_per_call
    gains = gains_of(program, [], singular_values) if corrects and not focusing else None
    records = []
    for first in range(0, found.shape[1], size):
        part = slice(first, first + size)
        here, own = ([Varying(s, c, v[part]) for s, c, v in some] for some in (flat, focusing))
        gain, which = gains_of(program, own, singular_values) if own else gains or (None, None)
        columns = np.ascontiguousarray(found[:, part])
        gain = no_gain(program) if gain is None else gain
        records.append(run_kernel(program, here, columns, asked, gain, which))
        found[:, part] = columns
    return np.concatenate(records, axis=-1)


def solve(
    program: Program, asked: int, singular_values: int | None, allowance: float = 0.0
) -> Solution:
    """The orbit is solved once for all samples that differ only in what the spin feels."""
    shape, asked = program.shape, asked | col.FOLLOW_SPIN
    found = room_for(program, shape)
    if len(shape) > 0:
        moving = [entry for entry in program.varying if program.moves_orbit(entry)]
        orbits = np.broadcast_shapes((1,) * len(shape), *{entry.values.shape for entry in moving})
        if orbits != shape:
            shared = room_for(program, orbits)
            stand_ins = [
                entry._replace(values=entry.values.reshape(-1)[:1])
                for entry in program.varying
                if not program.moves_orbit(entry)
            ]
            wanted = col.SOLVE | asked & col.COUNT_TURNS
            _run(program, moving + stand_ins, shared, orbits, wanted, singular_values)
            found.reshape(-1, *shape)[:] = shared.reshape(-1, *orbits)
            record = _run(program, program.varying, found, shape, asked & ~wanted, None)
            return Solution(program, shape, found, record, allowance)
    record = _run(program, program.varying, found, shape, asked | col.SOLVE, singular_values)
    return Solution(program, shape, found, record, allowance)


def own_reach(elements: Sequence[Element]) -> float:
    """How far a table's own orbit goes towards ``MOST_REACH``: it is right as it stands."""
    most = 0.0
    for element in elements:
        if isinstance(element, OnOrbit) and any(map(any, element.orbit)):
            is_curved = isinstance(element, OrbitDipole) and element.field_length
            angle = np.max(np.abs(element.angle)) if is_curved else 0.0  # type: ignore[attr-defined]
            curvature = angle and angle / element.field_length
            for x, px, y, py in element.orbit:
                most = max(most, math.hypot(px, py), curvature * math.hypot(x, y))
    return most


def meeting_their_table(elements: Sequence[Element], beam: Beam) -> list[Element]:
    """A table's elements, each with what it ``hides``, so that their closed orbit is the table's.

    The elements must be as the table has them, with no errors on top.
    """
    nothing = ((0.0,) * 4,) * 2
    places = [index for index, element in enumerate(elements) if isinstance(element, OnOrbit)]
    ring = list(elements)
    for index in places:
        ring[index] = unchecked_copy(ring[index], {"hides": nothing})
    program = program_of(ring, beam)
    stages = program.last_stage
    is_own = np.diff(stages, prepend=-1) > 0
    kinds = program.codes[stages, col.KIND]
    places = [index for index in places if is_own[index] and kinds[index] >= col.LENS]
    if not places:
        return ring
    magnets: list[Any] = [ring[index] for index in places]
    ends = np.array([magnet.orbit for magnet in magnets])
    # A thin bend's orbit is kept at the ends of the slice that it stands for.
    extent = [
        m.field_length * (kinds[i] == col.THIN_BEND) for i, m in zip(places, magnets, strict=True)
    ]
    ends[:, :, ::2] += ends[:, :, 1::2] * np.outer(extent, [0.5, -0.5])[:, :, None]

    table, codes = program.table.copy(), program.codes.copy()
    table[stages[places], col.JUMP : col.JUMP + 4] = ends[:, 0]
    codes[stages[places], col.FLAGS] |= col.RESTART | col.TABLED
    probe = dataclasses.replace(program, table=table, codes=codes)
    record = run_kernel(probe, [], room_for(probe, ()), col.RECORD, no_gain(probe))
    within = ends[:, 1] - record[stages[places], :4, 0]
    tilt = table[stages[places], col.TILT, None]
    across, up = within[:, :2], within[:, 2:]
    within = np.hstack(
        [np.cos(tilt) * across + np.sin(tilt) * up, np.cos(tilt) * up - np.sin(tilt) * across]
    )

    s = np.concatenate([[0.0], np.cumsum([element.length for element in ring])])
    entries, exits = s[places], s[np.add(places, 1)]
    free = entries - np.concatenate([[exits[-1] - s[-1]], exits[:-1]])
    arriving = np.roll(ends[:, 1], 1, axis=0)
    _drift(arriving, free[:, None])
    hidden = np.stack([ends[:, 0] - arriving, within], axis=1) + 0.0
    for index, magnet, (jump, inside) in zip(places, magnets, hidden.tolist(), strict=True):
        if any(jump) or any(inside):
            ring[index] = unchecked_copy(magnet, {"hides": (tuple(jump), tuple(inside))})
            if any(magnet.orbit[0]):  # then its flags say already that it has something to hide
                inherit_stage(ring[index], magnet, col.JUMP, jump + inside)
    return ring
