"""A ring as the table of stages that the closed-orbit kernel runs, and running it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Integers
from ...kernels.lanes import blocks_of
from ...kernels.lattice import stages as col
from ...kernels.lattice.closed_orbit import closed_orbit_block
from ...kernels.runtime.simd import NARROW
from ..correction import Channel
from ..elements import Element
from ..numbers import Value
from ..particle import Beam
from .packing import Varying, packed

_STAGES_PER_CALL = 2**19  # of all samples: some 50 ms, so that Ctrl-C is seen
_VECTORS_PER_BLOCK = 32


@dataclass(frozen=True)
class Program:
    """The stages that act, with the drifts between them merged, and the beam in a last row."""

    table: Floats
    codes: Integers
    varying: list[Varying]
    monitors: list[Channel]  # with a stage in place of the element
    steerers: list[Channel]
    last_stage: Integers  # of those that act, up to each element's exit; -1 if there is none
    beyond: Floats  # m from there to that exit

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*{entry.values.shape for entry in self.varying})

    @property
    def samples_per_call(self) -> int:
        return NARROW * max(1, _STAGES_PER_CALL // (NARROW * len(self.table)))

    def moves_orbit(self, entry: Varying) -> bool:
        """Whether the orbit depends on this column."""
        if entry.stage < len(self.codes):
            return (
                entry.column < col.TURN and self.codes[entry.stage, col.KIND] != col.THIN_SOLENOID
            )
        if entry.column in (col.B_CHANGE, col.E_CHANGE):
            return True
        return entry.column != col.ETA and col.ELECTRIC in self.codes[:, col.KIND]


def _beam_row(beam: Beam, offset: float) -> tuple[Value, ...]:
    if not offset:
        return beam.G, beam.gamma, beam.beta, 0.0, 0.0, beam.eta
    momentum = beam.gamma * beam.beta * (1 + offset)
    gamma = np.sqrt(1 + momentum * momentum)
    electric = gamma / (beam.gamma * (1 + offset) ** 2) - 1
    return beam.G, gamma, momentum / gamma, -offset / (1 + offset), electric, beam.eta


class _Layout(NamedTuple):
    """What the stages' kinds, flags and lengths decide. Rings that are alike in these share it."""

    acting: Integers
    place: list[int]  # of each stage among those that act, or -1
    first: list[int]  # each element's first stage
    gaps: Floats
    codes: Integers
    monitors: list[Channel]
    steerers: list[Channel]
    last_stage: Integers
    beyond: Floats


@lru_cache(maxsize=8)
def _layout_of(
    heads: bytes, monitors: tuple[Channel, ...], steerers: tuple[Channel, ...]
) -> _Layout:
    """``heads`` are the stages' columns up to the length."""
    every = np.frombuffer(heads).reshape(-1, col.LENGTH + 1)
    flags = every[:, col.FLAGS].astype(np.int64)
    last = np.flatnonzero(flags & col.LAST)
    first = np.concatenate([[0], last[:-1] + 1])
    middle = (first + last) // 2

    acts = (flags & col.IDLE) == 0
    acts[middle[[channel.element for channel in (*monitors, *steerers)]]] = acts[-1] = True
    place = np.cumsum(acts) - 1
    free = np.where(acts, 0.0, every[:, col.LENGTH])
    codes = np.empty((place[-1] + 1, 4), np.int64)
    codes[:, col.KIND], codes[:, col.FLAGS] = every[acts, col.KIND], flags[acts]
    is_monitor = codes[:, col.KIND] == col.MONITOR
    codes[:, col.CHANNEL_X :] = np.where(is_monitor, len(monitors), len(steerers))[:, None]
    stage_of = place[middle].tolist()
    wired = [[Channel(stage_of[e], plane) for e, plane in part] for part in (monitors, steerers)]
    for part in wired:
        for number, (stage, plane) in enumerate(part):
            codes[stage, col.CHANNEL_X + plane] = number
    passed = np.cumsum(free)
    beyond = passed - np.concatenate([[0.0], passed[acts]])[place + 1]
    return _Layout(
        acting=np.flatnonzero(acts),
        place=np.where(acts, place, -1).tolist(),
        first=first.tolist(),
        gaps=np.bincount(place + ~acts, free).astype(np.float64),
        codes=codes,
        monitors=wired[0],
        steerers=wired[1],
        last_stage=place[last],
        beyond=beyond[last],
    )


def program_of(
    elements: Sequence[Element],
    beam: Beam,
    monitors: Sequence[Channel] = (),
    steerers: Sequence[Channel] = (),
    offset: float = 0.0,
) -> Program:
    """``offset`` is the particle's Δp/p in the fields that are set for the beam."""
    _, rows, arrays = zip(*packed(elements, beam), strict=True)
    every = np.frombuffer(b"".join(rows)).reshape(-1, col.COLUMNS)
    layout = _layout_of(every[:, : col.LENGTH + 1].tobytes(), tuple(monitors), tuple(steerers))
    table = np.zeros((layout.acting.size + 1, col.COLUMNS))
    table[:-1] = every[layout.acting]
    table[:-1, col.GAP] = layout.gaps
    varying = [
        Varying(stage, column, values)
        for first, entries in compress(zip(layout.first, arrays, strict=True), arrays)
        for index, column, values in entries
        if (stage := layout.place[first + index]) >= 0
    ]
    for column, value in enumerate(_beam_row(beam, offset), col.ANOMALY):
        if isinstance(value, np.ndarray) and value.ndim:
            varying.append(Varying(layout.acting.size, column, value))
        else:
            table[-1, column] = value
    wiring = layout.monitors, layout.steerers
    return Program(table, layout.codes, varying, *wiring, layout.last_stage, layout.beyond)


def flattened(entries: Sequence[Varying], shape: tuple[int, ...]) -> list[Varying]:
    """With one value a sample."""
    return [
        entry
        if entry.values.shape == shape and len(shape) == 1
        else entry._replace(values=np.broadcast_to(entry.values, shape).reshape(-1))
        for entry in entries
    ]


def run_kernel(
    program: Program,
    varying: Sequence[Varying],
    found: Floats,
    asked: int,
    gains: Floats,
    gain_of: Any = None,
) -> Floats:
    """Update ``found`` for samples that fit in one call, and return what is recorded."""
    samples, count = found.shape[1], len(program.codes)
    values = np.empty((len(varying), samples))
    sources = np.full(program.table.shape, len(varying), np.int64)
    codes = program.codes.copy()
    for row, (stage, column, entry) in enumerate(varying):
        values[row], sources[stage, column] = entry, row
    if varying:
        is_read = sources != len(varying)
        codes[is_read[:-1].any(axis=1) | is_read[-1, : col.ETA].any(), col.FLAGS] |= col.VARIES
    record = np.empty((col.RECORDED * count if asked & col.RECORD else 0, samples))
    gain_of = np.zeros(samples, np.int64) if gain_of is None else gain_of
    closed_orbit_block(
        blocks_of(samples, NARROW * _VECTORS_PER_BLOCK),
        *(_VECTORS_PER_BLOCK, asked, program.table, codes, sources, values),
        *(gains, gain_of, found, record),
        threaded=False,
    )
    return record.reshape(-1, col.RECORDED, samples)


def no_gain(program: Program) -> Floats:
    """The gain that leaves the steerers as they are."""
    return np.zeros((1, len(program.steerers) + 4, len(program.monitors)))


def room_for(program: Program, shape: tuple[int, ...]) -> Floats:
    """For what the kernel finds."""
    return np.zeros((col.KICKS + len(program.steerers), math.prod(shape)))
