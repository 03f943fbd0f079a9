"""N turns in log N steps.

In the frame that turns with the RF, the rotation over N turns is a smooth periodic function of
the RF phase at their start, and ``U_2N(θ) = U_N(θ + Nω) U_N(θ)``.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Integers
from ..lanes import blocks_of, gather, scatter
from ..maths import TAU, cos_sin, rotated, turned
from ..runtime.kernel import Kernel, subroutine
from ..runtime.simd import NARROW, WIDE, Rows, allocate, lane, release, set_lane
from .columns import KICK, MAX_ROWS, READOUT, RUN, RUN_ROWS, SPIN, flush, record, rf_phase_at
from .fourier import (
    ERROR,
    SHORTEST,
    TERMS,
    analyse,
    evaluate,
    extend,
    falloff,
    find_shift,
    fourier_basis,
    one_turn,
    quaternion_at,
    size_of,
)

_MAX_LEVELS = 110
_MAX_HALF_ANGLE = 2.0**32
_SIBLINGS = 8  # points whose RF phase comes from that of the first
_WAVE_ROWS = 2 * (RUN + _SIBLINGS)


@subroutine
def _build_ladder(
    rows: Rows, ladder: Rows, levels: int, stride: int, kept: int, basis: Floats
) -> None:
    """The series of 1, 2, 4, … turns, then that of ``stride`` turns, one after the other.

    Only the powers of two that are in ``kept`` stay, so that the others need no room in the cache.
    """
    size = 4 * (2 * basis.shape[0] - 1)
    rung = TERMS + size
    values = allocate(3 * size + 2 * levels, WIDE)
    strided, spare, shifts = values + size, values + 2 * size, values + 3 * size
    for level in range(levels - 1):  # side by side, these wait less for their own results
        find_shift(rows, float(1 << level), shifts + 2 * level)
    one_turn(rows, values, basis.shape[0] - 1)
    inherited = stride_error = 0.0 * rows[KICK]
    done = 0
    for level in range(levels):
        series = ladder + (level if kept >> level & 1 else levels) * rung
        analyse(values, series, inherited, basis, spare)
        inherited = 2.0 * series[ERROR]
        if stride >> level & 1:
            if done:
                find_shift(rows, float(done), shifts + 2 * (levels - 1))
                extend(strided, shifts + 2 * (levels - 1), series, basis, spare)
            else:
                for row in range(size):
                    strided[row] = values[row]
            done += 1 << level
            stride_error += series[ERROR]
        if level + 1 < levels:
            extend(values, shifts + 2 * level, series, basis, spare)
    analyse(strided, ladder + levels * rung, stride_error, basis, spare)
    release(values)


@subroutine
def _find_waves(rows: Rows, waves: Rows, turns: Integers, first: int, stride: int) -> None:
    """cos and sin of the RF phase at a run of points. Whole strides on, one addition gives them."""
    shifts, is_long = waves + 2 * RUN, turns.size > 2 * _SIBLINGS
    if is_long and not first:
        for strides in range(1, _SIBLINGS):
            find_shift(rows, float(strides * stride), shifts + 2 * strides)
    for slot in range(min(RUN, turns.size - first)):
        turn, wave, strides = turns[first + slot], waves + 2 * slot, slot % _SIBLINGS
        if is_long and strides and turn - turns[first + slot - strides] == strides * stride:
            base, shift = wave + -2 * strides, shifts + 2 * strides
            wave[0], wave[1] = turned(base[0], base[1], shift[0], shift[1])
        else:
            wave[0], wave[1] = cos_sin(rf_phase_at(rows, float(turn)))


@Kernel
def floquet_block(
    block: int,
    table: Floats,
    basis: Floats,
    turns: Integers,
    levels: int,
    stride: int,
    kept: int,
    errors: Floats,
    targets: Integers,
    out_0: Floats,
    out_1: Floats,
    out_2: Floats,
) -> None:
    first, harmonics = block * WIDE, basis.shape[0] - 1
    outputs = (table.shape[0] - READOUT) // 3
    rung = TERMS + 4 * (2 * harmonics + 1)
    rows = allocate(MAX_ROWS + RUN_ROWS + _WAVE_ROWS + (levels + 1) * rung, WIDE)
    run = rows + MAX_ROWS
    waves, ladder = run + RUN_ROWS, run + (RUN_ROWS + _WAVE_ROWS)
    gather(rows, table, first, WIDE)
    _build_ladder(rows, ladder, levels, stride, kept, basis)

    cosine, sine = cos_sin(rf_phase_at(rows, 0.0))
    y = rows[SPIN + 1]
    z, x = turned(rows[SPIN + 2], rows[SPIN], cosine, -sine)
    error = 0.0 * y
    turn = 0
    for point in range(turns.size):
        slot = point % RUN
        if not slot:
            _find_waves(rows, waves, turns, point, stride)
        strides = turns[point] - turn >= stride
        level = 0
        while turn < turns[point]:
            if strides:
                series, strides = ladder + levels * rung, False
                turn += stride
            else:
                while not (turns[point] - turn) >> level & 1:
                    level += 1
                series = ladder + level * rung
                turn += 1 << level
            if harmonics == SHORTEST:
                rotation = evaluate(series, SHORTEST, cosine, sine)
            else:
                rotation = evaluate(series, harmonics, cosine, sine)
            x, y, z = rotated(rotation, x, y, z)
            error += series[ERROR]
            if turn < turns[point]:
                cosine, sine = cos_sin(rf_phase_at(rows, float(turn)))
        cosine, sine = waves[2 * slot], waves[2 * slot + 1]
        fixed_z, fixed_x = turned(z, x, cosine, sine)
        record(run, slot, rows, outputs, fixed_x, y, fixed_z)
        if slot == RUN - 1 or point == turns.size - 1:
            lanes = targets[first : first + WIDE]
            flush(run, slot + 1, (out_0, out_1, out_2), outputs, lanes, point - slot)
    if harmonics == SHORTEST:
        error *= falloff(rows)
    rows[0] = 2.0 * error  # a spin moves twice as far as its quaternion
    scatter(rows, errors, first, WIDE)
    release(rows)


class Plan(NamedTuple):
    levels: int  # of doubling
    stride: int  # the step that is worth a series of its own
    kept: int  # the powers of two that are steps too
    steps: int

    def operations(self, harmonics: int) -> float:
        """What one sample costs."""
        doublings = self.levels + self.stride.bit_count() / 2
        return doublings * level_operations(harmonics) + self.steps * (12 * harmonics + 100)


def level_operations(harmonics: int) -> int:
    """What one doubling of one sample costs."""
    return 16 * harmonics**2 + 120 * harmonics


def plan(turns: Integers) -> Plan:
    """How to reach the increasing ``turns``."""
    gaps = np.diff(turns, prepend=0)
    stride = max(int(gaps[1:].min() if gaps.size > 1 else gaps[0]), 1)
    rests = np.where(gaps >= stride, gaps - stride, gaps)
    steps = np.count_nonzero(gaps >= stride) + np.bitwise_count(rests).sum(dtype=np.int64)
    levels = max(int(gaps.max()), 1).bit_length()
    return Plan(levels, stride, int(np.bitwise_or.reduce(rests)), int(steps))


def track_by_doubling(
    table: Floats,
    turns: Integers,
    harmonics: int,
    targets: Integers,
    outputs: tuple[Floats, Floats, Floats],
    planned: Plan,
) -> Floats:
    """Write the projections of sample i at the increasing ``turns`` to row ``targets[i]``.

    ``planned`` is ``plan(turns)``. Returns each sample's estimated error from cutting the series
    off at ``harmonics``.
    """
    errors = np.empty((1, table.shape[1]))
    floquet_block(
        blocks_of(table.shape[1], WIDE),
        *(table, fourier_basis(harmonics), turns, *planned[:3], errors, targets, *outputs),
        operations=table.shape[1] * planned.operations(harmonics),
    )
    return errors[0]


# Rows that follow the rotation angle from level to level.
_TUNE_FOUND, _TUNE_ERROR, _HALF_ANGLE, _WOBBLE, _REFERENCE = range(5)


@subroutine
def _unwrap(found: Rows, series: Rows, index: int, level: int) -> bool:
    """Update one lane's unwrapped angle from its mean rotation; say whether it is final."""
    w = lane(series, TERMS, index)
    length = along = 0.0
    expected = 2.0 * lane(found, _HALF_ANGLE, index)
    for axis in range(3):
        component = lane(series, TERMS + 1 + axis, index)
        if expected < 2.0:  # not yet wrapped, so the sense of the axis is beyond doubt
            set_lane(found, _REFERENCE + axis, index, component)
        length += component * component
        along += component * lane(found, _REFERENCE + axis, index)
    angle = math.atan2(math.copysign(math.sqrt(length), along), w)
    angle += TAU * np.rint((expected - angle) / TAU)
    set_lane(found, _HALF_ANGLE, index, angle)
    # The mean misses the angle by the square of what depends on the phase, at any level.
    miss = lane(found, _WOBBLE, index) ** 2
    error = lane(series, ERROR, index)
    if expected >= 2.0 and abs(angle - expected) > 1.0:
        error = math.inf
    scale = 1.0 / (math.pi * 2.0**level)
    set_lane(found, _TUNE_FOUND, index, angle * scale)
    set_lane(found, _TUNE_ERROR, index, (miss + error) * scale)
    return not error < 1e-3 or angle >= min(max(4.0, 1e14 * miss), _MAX_HALF_ANGLE)


@Kernel
def tune_block(block: int, table: Floats, basis: Floats, tunes: Floats) -> None:
    first, harmonics = block * NARROW, basis.shape[0] - 1
    size = 4 * (2 * harmonics + 1)
    rows = allocate(MAX_ROWS + _REFERENCE + 3 + TERMS + 3 * size + 2, NARROW)
    found = rows + MAX_ROWS
    series = found + (_REFERENCE + 3)
    values = series + (TERMS + size)
    spare, shift = values + size, values + 2 * size
    gather(rows, table, first, NARROW)
    one_turn(rows, values, harmonics)
    found[_HALF_ANGLE] = series[ERROR] = 0.0
    pending = (1 << NARROW) - 1
    for level in range(_MAX_LEVELS):
        analyse(values, series, 2.0 * series[ERROR], basis, spare)
        found[_WOBBLE] = 0.0
        for term in range(1, 2 * harmonics + 1):
            found[_WOBBLE] += size_of(quaternion_at(series + TERMS, term))
        for index in range(NARROW):
            if pending >> index & 1 and _unwrap(found, series, index, level):
                pending ^= 1 << index
        if not pending:
            break
        find_shift(rows, 2.0**level, shift)
        extend(values, shift, series, basis, spare)
    scatter(found, tunes, first, NARROW)
    release(rows)


def rotation_tune(table: Floats, harmonics: int) -> Floats:
    """The long-run rotation per turn in the RF's frame, in turns, and its error: (2, samples)."""
    tunes = np.empty((2, table.shape[1]))
    tune_block(
        blocks_of(table.shape[1], NARROW),
        *(table, fourier_basis(harmonics), tunes),
        operations=table.shape[1] * 50 * level_operations(harmonics),
    )
    return tunes
