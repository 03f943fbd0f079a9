"""A ring as the table of stages that the closed-orbit kernel runs, and running it."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..kernels import stages as col
from ..kernels.closed_orbit import closed_orbit_block
from ..kernels.simd import NARROW
from ..kernels.table import Floats, Integers, blocks_of
from .elements import Drift, Element
from .elements.base import Stage
from .elements.base import stage as stage_from
from .numbers import Value, memo_of
from .particle import Beam

_STAGES_PER_CALL = 2**19  # of all samples: some 50 ms, so that Ctrl-C is seen
_VECTORS_PER_BLOCK = 32
_EMPTY_ROW = [0.0] * col.COLUMNS


class Varying(NamedTuple):
    stage: int
    column: int
    values: Floats


class Channel(NamedTuple):
    """A monitor's reading or a steerer's kick."""

    element: int
    plane: int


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


def _packed(element: Element, beam: Beam, key: object) -> tuple[object, bytes, list[Varying]]:
    """An element's rows. They are kept, since most elements outlive a ``replace``."""
    packed: tuple[object, bytes, list[Varying]]
    if type(element) is Drift and type(element.length) is float:  # half of a large ring
        packed = memo_of(element)["stages"] = key, _packed_drift(element.length), []
    else:
        packed = memo_of(element)["stages"] = key, *_rows_of(element._stages(beam))
    return packed


@lru_cache(maxsize=4096)
def _packed_drift(length: float) -> bytes:
    return _rows_of([stage_from(col.DRIFT, {col.LENGTH: length})])[0]


def _rows_of(stages: list[Stage]) -> tuple[bytes, list[Varying]]:
    rows, varying = [], []
    for index, columns in enumerate(stages):
        row = _EMPTY_ROW.copy()
        for column, value in columns.items():
            if type(value) is not float and isinstance(value, np.ndarray) and value.ndim:
                varying.append(Varying(index, column, value))
            else:
                row[column] = value
        rows += row
    rows[col.FLAGS - col.COLUMNS] += col.LAST
    return struct.pack(f"{len(rows)}d", *rows), varying


def inherit_stage(copy: Element, original: Element, column: int, values: Sequence[float]) -> None:
    """Spares packing a ``copy`` whose one stage differs only in the columns from ``column`` on."""
    key, row, varying = memo_of(original)["stages"]
    new = struct.pack(f"{len(values)}d", *values)
    memo_of(copy)["stages"] = key, row[: 8 * column] + new + row[8 * column + len(new) :], varying


@lru_cache(maxsize=64)
def _interned(constants: tuple[float, ...]) -> object:
    return object()


def _beam_row(beam: Beam, offset: float) -> tuple[Value, ...]:
    if not offset:
        return beam.G, beam.gamma, beam.beta, 0.0, 0.0, beam.eta
    momentum = beam.gamma * beam.beta * (1 + offset)
    gamma = np.sqrt(1 + momentum * momentum)
    electric = gamma / (beam.gamma * (1 + offset) ** 2) - 1
    return beam.G, gamma, momentum / gamma, -offset / (1 + offset), electric, beam.eta


def program_of(
    elements: Sequence[Element],
    beam: Beam,
    monitors: Sequence[Channel] = (),
    steerers: Sequence[Channel] = (),
    offset: float = 0.0,
) -> Program:
    """``offset`` is the particle's Δp/p in the fields that are set for the beam."""
    constants = beam.G, beam.gamma, beam.per_volt, beam.sense
    is_scanned = any(isinstance(value, np.ndarray) for value in constants)
    key = object() if is_scanned else _interned(constants)
    kept = [memo_of(element).get("stages") for element in elements]
    packed = [
        known if known is not None and known[0] is key else _packed(element, beam, key)
        for element, known in zip(elements, kept, strict=True)
    ]
    every = np.frombuffer(b"".join([rows for _, rows, _ in packed])).reshape(-1, col.COLUMNS)
    flags = every[:, col.FLAGS].astype(np.int64)
    last = np.flatnonzero(flags & col.LAST)
    first = np.concatenate([[0], last[:-1] + 1])
    middle = (first + last) // 2

    acts = (flags & col.IDLE) == 0
    acts[middle[[channel.element for channel in (*monitors, *steerers)]]] = acts[-1] = True
    place = np.cumsum(acts) - 1
    free = np.where(acts, 0.0, every[:, col.LENGTH])
    table = np.zeros((place[-1] + 2, col.COLUMNS))
    table[:-1] = every[acts]
    table[:-1, col.GAP] = np.bincount(place + ~acts, free)
    codes = np.empty((len(table) - 1, 4), np.int64)
    codes[:, col.KIND], codes[:, col.FLAGS] = table[:-1, col.KIND], flags[acts]
    is_monitor = codes[:, col.KIND] == col.MONITOR
    codes[:, col.CHANNEL_X :] = np.where(is_monitor, len(monitors), len(steerers))[:, None]
    stage_of = place[middle].tolist()
    wired = [[Channel(stage_of[e], plane) for e, plane in part] for part in (monitors, steerers)]
    for part in wired:
        for number, (stage, plane) in enumerate(part):
            codes[stage, col.CHANNEL_X + plane] = number

    varying = [
        Varying(int(place[first[number] + index]), column, values)
        for number, (_, _, entries) in enumerate(packed)
        if entries
        for index, column, values in entries
        if acts[first[number] + index]
    ]
    for column, value in enumerate(_beam_row(beam, offset), col.ANOMALY):
        if isinstance(value, np.ndarray) and value.ndim:
            varying.append(Varying(len(codes), column, value))
        else:
            table[-1, column] = value
    passed = np.cumsum(free)
    beyond = passed - np.concatenate([[0.0], passed[acts]])[place + 1]
    return Program(table, codes, varying, wired[0], wired[1], place[last], beyond[last])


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
    changing = (sources != len(varying)).any(axis=1)
    codes[changing[:-1] | (sources[-1, : col.ETA] != len(varying)).any(), col.FLAGS] |= col.VARIES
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
