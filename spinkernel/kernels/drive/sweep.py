"""A swept frequency in long strides, by the doubling of ``floquet`` with one more variable.

In the RF's frame, the rotation over N turns depends on the RF phase and on the detuning at their
start. Within a stretch of the sweep, it is held as a Fourier series at each of some Chebyshev nodes
of that start. Then ``U_2N(θ, t) = U_N(θ′, t + N) U_N(θ, t)``, with nothing averaged.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Integers
from ..lanes import blocks_of, gather, scatter
from ..maths import cos_sin, fraction_of, rotated, turned
from ..runtime.kernel import Kernel, inlined, subroutine
from ..runtime.simd import NARROW, Rows, Vector, allocate, fma, larger, release
from .columns import (
    DETUNING,
    KICK,
    MAX_ROWS,
    READOUT,
    RUN,
    RUN_ROWS,
    SPIN,
    SWEEP,
    TUNE,
    flush,
    record,
    rf_phase_at,
)
from .fourier import (
    ERROR,
    TERMS,
    analyse,
    evaluate,
    extend,
    fourier_basis,
    one_turn,
    quaternion_at,
    size_of,
)
from .general_turns import swept_phase

NODES = 24
STRIDES = 1024  # in a stretch: then the ladder costs about as much as they do
_ANGLES = (np.arange(NODES) + 0.5) * (math.pi / NODES)
_PLACES = 0.5 + 0.5 * np.cos(_ANGLES)  # of the nodes, as shares of a stretch
_TO_CHEBYSHEV = np.cos(np.outer(np.arange(NODES), _ANGLES)) * (2 / NODES)
_TO_CHEBYSHEV[0] /= 2
_NOISE = 16 * 2.0**-52  # Chebyshev coefficients below this are only rounding
_WIDEST_SWING = 0.8  # turns that the phase of a stride changes over its stretch


class Ladder(NamedTuple):
    """For strides of 2**``level`` turns."""

    level: int
    shifts: Floats  # (level + 1, NODES, NODES): to the nodes 1, 2, 4, … turns later; to Chebyshev's

    @property
    def stretch(self) -> int:
        return STRIDES << self.level


def level_for(sweep: Floats, last: int) -> Integers:
    """The longest stride for each rate of sweep, and none longer than the run."""
    longest = np.minimum(np.sqrt(_WIDEST_SWING / STRIDES / np.abs(sweep)), max(last, 1))
    return np.floor(np.log2(longest)).astype(np.int64)


@lru_cache(maxsize=32)
def ladder_of(level: int) -> Ladder:
    later = (2 * (_PLACES + 2.0**below / (STRIDES << level)) - 1 for below in range(level))
    shifts = [np.polynomial.chebyshev.chebvander(x, NODES - 1) @ _TO_CHEBYSHEV for x in later]
    return Ladder(level, np.array([*shifts, _TO_CHEBYSHEV]))


def operations_of(level: Integers, harmonics: int, last: int, points: int) -> Floats:
    """What one sample costs."""
    rows = 8 * harmonics + 5
    doubling = NODES * (2 * NODES * rows + 16 * harmonics**2 + 120 * harmonics)
    strides = last / 2.0**level + points * level
    ladders = np.ceil(last / (STRIDES * 2.0**level))
    return np.asarray(ladders * (level + 1) * doubling + strides * NODES * rows, np.float64)


@inlined
def _mix(mixed: Rows, series: Rows, weights: Floats, size: int) -> None:
    """A weighted sum over the nodes of all but the error's row."""
    for row in range(TERMS, size, 4):
        w = x = y = z = 0.0 * series[ERROR]
        for node in range(NODES):
            at, weight = series + (node * size + row), weights[node]
            w, x, y, z = (
                fma(weight, at[0], w),
                fma(weight, at[1], x),
                fma(weight, at[2], y),
                fma(weight, at[3], z),
            )
        mixed[row], mixed[row + 1], mixed[row + 2], mixed[row + 3] = w, x, y, z


@subroutine
def _to_chebyshev(rung: Rows, series: Rows, matrix: Floats, size: int, inherited: Vector) -> None:
    """Its error is the inherited one, that of the Fourier series, and its own last two terms."""
    error = inherited
    for order in range(NODES):
        _mix(rung + order * size, series, matrix[order], size)
        error += series[order * size + ERROR] * (2 / NODES)
    for order in range(NODES - 2, NODES):
        for term in range((size - TERMS) // 4):
            last = quaternion_at(rung + (order * size + TERMS), term)
            error += larger(size_of(last) + abs(last[0]) - _NOISE, 0.0)
    rung[ERROR] = error


@subroutine
def _build_ladder(rows: Rows, rungs: Rows, start: int, shifts: Floats, basis: Floats) -> None:
    """For each power of two, the Chebyshev coefficients of its Fourier series."""
    top, harmonics = shifts.shape[0] - 1, basis.shape[0] - 1
    size = TERMS + 4 * (2 * harmonics + 1)
    values = allocate((2 * NODES + 2) * size + MAX_ROWS + NODES + 2, NARROW)
    series, later = values + NODES * size, values + 2 * NODES * size
    spare, own = later + size, later + 2 * size
    detunings, shift = own + MAX_ROWS, own + (MAX_ROWS + NODES)
    for row in range(SPIN):
        own[row] = rows[row]
    for node in range(NODES):
        middle = start + 0.5 + _PLACES[node] * (STRIDES << top)  # of the node's first turn
        own[DETUNING] = detunings[node] = fma(rows[SWEEP], middle, rows[DETUNING])
        one_turn(own, values + node * size, harmonics)
    inherited = zero = 0.0 * rows[KICK]
    for level in range(top + 1):
        for node in range(NODES):
            analyse(values + node * size, series + node * size, zero, basis, spare)
        rung, turns = rungs + level * NODES * size, float(1 << level)
        _to_chebyshev(rung, series, shifts[top], size, inherited)
        inherited = 2.0 * rung[ERROR]
        for node in range(NODES if level < top else 0):
            _mix(later, series, shifts[level, node], size)
            advance = fraction_of(turns, rows[TUNE]) + fraction_of(turns, detunings[node])
            shift[0], shift[1] = cos_sin(fma(0.5 * turns * (turns - 1.0), rows[SWEEP], advance))
            extend(values + node * size, shift, later, basis, spare)
    release(values)


@inlined
def _wave_at(rows: Rows, turn: int) -> tuple[Vector, Vector]:
    return cos_sin(rf_phase_at(rows, float(turn)) + swept_phase(rows[SWEEP], float(turn)))


@subroutine
def _series_at(series: Rows, rung: Rows, size: int, place: float) -> None:
    """Sums the Chebyshev series at a ``place`` from -1 to 1."""
    for row in range(TERMS, size, 4):
        w, x, y, z = quaternion_at(rung + row, 0)
        before, weight = 1.0, place
        for order in range(1, NODES):
            at = rung + (order * size + row)
            w, x, y, z = (
                fma(weight, at[0], w),
                fma(weight, at[1], x),
                fma(weight, at[2], y),
                fma(weight, at[3], z),
            )
            before, weight = weight, 2.0 * place * weight - before
        series[row], series[row + 1], series[row + 2], series[row + 3] = w, x, y, z


@Kernel
def sweep_block(
    block: int,
    table: Floats,
    basis: Floats,
    shifts: Floats,
    turns: Integers,
    point: int,
    begin: int,
    end: int,
    state: Floats,
    targets: Integers,
    out_0: Floats,
    out_1: Floats,
    out_2: Floats,
) -> None:
    first, harmonics, top = block * NARROW, basis.shape[0] - 1, shifts.shape[0] - 1
    outputs, size = (table.shape[0] - READOUT) // 3, TERMS + 4 * (2 * harmonics + 1)
    rows = allocate(MAX_ROWS + 4 + RUN_ROWS + size + (top + 1) * NODES * size, NARROW)
    kept, run = rows + MAX_ROWS, rows + (MAX_ROWS + 4)
    series, rungs = run + RUN_ROWS, run + (RUN_ROWS + size)
    gather(rows, table, first, NARROW)
    gather(kept, state, first, NARROW)
    x, y, z, error = kept[0], kept[1], kept[2], kept[3]
    cosine, sine = _wave_at(rows, begin)
    if not begin:
        z, x = turned(rows[SPIN + 2], rows[SPIN], cosine, -sine)
        y, error = rows[SPIN + 1], 0.0 * cosine
    turn, slots, stretch, built = begin, 0, STRIDES << top, -1
    while point < turns.size and (turn < end or turn == turns[point]):
        start = turn - turn % stretch
        gap = min(turns[point], start + stretch) - turn
        if gap:
            if built != start:
                _build_ladder(rows, rungs, start, shifts, basis)
                built = start
            level = top
            while (1 << level) > gap:
                level -= 1
            rung = rungs + level * NODES * size
            _series_at(series, rung, size, 2.0 * (turn - start) / stretch - 1.0)
            x, y, z = rotated(evaluate(series, harmonics, cosine, sine), x, y, z)
            error += rung[ERROR]
            turn += 1 << level
            cosine, sine = _wave_at(rows, turn)
        if turn == turns[point]:
            fixed_z, fixed_x = turned(z, x, cosine, sine)
            record(run, slots, rows, outputs, fixed_x, y, fixed_z)
            slots, point = slots + 1, point + 1
        if slots == RUN or point == turns.size or turn == end:
            flush(
                run,
                slots,
                (out_0, out_1, out_2),
                outputs,
                targets[first : first + NARROW],
                point - slots,
            )
            slots = 0
    kept[0], kept[1], kept[2], kept[3] = x, y, z, error
    scatter(kept, state, first, NARROW)
    release(rows)


def track_sweep(
    table: Floats,
    turns: Integers,
    span: range,
    ladder: Ladder,
    harmonics: int,
    state: Floats,
    targets: Integers,
    outputs: tuple[Floats, Floats, Floats],
) -> None:
    """Track over a ``span`` of whole stretches, as ``track_stretch`` does turn by turn.

    ``state`` is (4, samples). Its last row is half the estimated error of the spin.
    """
    point = int(np.searchsorted(turns, span.start, side="right")) if span.start else 0
    sweep_block(
        blocks_of(table.shape[1], NARROW),
        *(table, fourier_basis(harmonics), ladder.shifts, turns, point, span.start, span.stop),
        *(state, targets, *outputs),
    )
