"""N turns in log N steps.

In the frame that turns with the RF, the rotation over N turns is a smooth periodic function of
the RF phase at their start, and ``U_2N(θ) = U_N(θ + Nω) U_N(θ)``. Each U is a quaternion held on
``2H + 1`` equally spaced phases, and as its Fourier series up to harmonic H for the shift.
"""

import math
from functools import cache

import numpy as np

from .jit import Kernel, inlined, subroutine
from .maths import TAU, Quaternion, cos_sin, fraction_of, product, renormalised, rotated, turned
from .simd import NARROW, Rows, Vector, allocate, fma, lane, release, set_lane, where_positive
from .table import (
    COS_TILT,
    DETUNING,
    KICK,
    MAX_ROWS,
    READOUT,
    RUN,
    RUN_ROWS,
    SIN_TILT,
    SPIN,
    TUNE,
    Floats,
    Integers,
    blocks_of,
    flush,
    gather,
    record,
    rf_phase_at,
    scatter,
)

_NOISE = 4 * 2.0**-52  # Fourier coefficients this far below the largest are only rounding
_MAX_LEVELS = 110
_MAX_HALF_ANGLE = 2.0**32

# A series is one row for its error estimate, then quaternions: the mean, and the cosine and the
# sine term of each harmonic.
_ERROR, _TERMS = 0, 1


@cache
def _fourier_basis(harmonics: int) -> Floats:
    """cos and sin of harmonic k at phase j, of shape (H + 1, H + 1, 2)."""
    phases = 2 * harmonics + 1
    steps = np.outer(np.arange(harmonics + 1), np.arange(harmonics + 1))
    angle = 8 * np.arctan(np.longdouble(1)) * ((steps + harmonics) % phases - harmonics) / phases
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1).astype(np.float64)


@inlined
def _get(rows: Rows, index: int) -> Quaternion:
    return rows[4 * index], rows[4 * index + 1], rows[4 * index + 2], rows[4 * index + 3]


@inlined
def _put(rows: Rows, index: int, value: Quaternion) -> None:
    rows[4 * index], rows[4 * index + 1], rows[4 * index + 2], rows[4 * index + 3] = value


@inlined
def _scaled(factor: Vector, q: Quaternion) -> Quaternion:
    return factor * q[0], factor * q[1], factor * q[2], factor * q[3]


@inlined
def _plus(total: Quaternion, factor: Vector, q: Quaternion) -> Quaternion:
    return (
        fma(factor, q[0], total[0]),
        fma(factor, q[1], total[1]),
        fma(factor, q[2], total[2]),
        fma(factor, q[3], total[3]),
    )


@inlined
def _size(q: Quaternion) -> Vector:
    """Of the vector part alone: w follows from it, and its rounding is not relative."""
    return abs(q[1]) + abs(q[2]) + abs(q[3])


@subroutine
def _one_turn(rows: Rows, values: Rows, harmonics: int) -> None:
    """U_1 on the phases: slot 0 is phase 0, slots 2j - 1 and 2j are phases +j and -j."""
    phases = 2 * harmonics + 1
    lag_cosine, lag_sine = cos_sin(-0.5 * rows[DETUNING])
    for slot in range(phases):
        step = (slot + 1) // 2 if slot % 2 else -(slot // 2)
        rf_cosine, rf_sine = cos_sin(
            fraction_of(1.0, rows[TUNE]) + (fraction_of(1.0, rows[DETUNING]) + step / phases)
        )
        w, sine = cos_sin(rows[KICK] * (0.5 / TAU) * rf_cosine)
        across = sine * rows[SIN_TILT]
        w, y = turned(w, sine * rows[COS_TILT], lag_cosine, lag_sine)
        x, z = turned(across * rf_cosine, across * rf_sine, lag_cosine, lag_sine)
        _put(values, slot, (w, x, y, z))


@subroutine
def _analyse(values: Rows, series: Rows, inherited: Vector, basis: Floats, spare: Rows) -> None:
    """Write the series of ``values``. Its two highest harmonics add to the inherited error."""
    harmonics = basis.shape[0] - 1
    terms = series + _TERMS
    mean = _get(values, 0)
    for j in range(1, harmonics + 1):
        ahead, behind = _get(values, 2 * j - 1), _get(values, 2 * j)
        _put(spare, 2 * j - 1, _plus(ahead, 1.0, behind))
        _put(spare, 2 * j, _plus(ahead, -1.0, behind))
        mean = _plus(mean, 1.0, _get(spare, 2 * j - 1))
    weight = 1.0 / (2 * harmonics + 1)
    _put(terms, 0, _scaled(weight, mean))
    excess = -_NOISE * _size(_get(terms, 0))
    for k in range(1, harmonics + 1):
        even = _get(values, 0)
        odd = _scaled(0.0, even)
        for j in range(1, harmonics + 1):
            even = _plus(even, basis[k, j, 0], _get(spare, 2 * j - 1))
            odd = _plus(odd, basis[k, j, 1], _get(spare, 2 * j))
        even, odd = _scaled(2 * weight, even), _scaled(2 * weight, odd)
        _put(terms, 2 * k - 1, even)
        _put(terms, 2 * k, odd)
        excess = fma(1.0 if k >= harmonics - 1 else -_NOISE, _size(even) + _size(odd), excess)
    series[_ERROR] = inherited + where_positive(-excess, 0.0, excess)  # NaN passes through


@subroutine
def _extend(
    rows: Rows, values: Rows, done: float, series: Rows, basis: Floats, spare: Rows
) -> None:
    """Follow the ``done`` turns in ``values`` by those of ``series``."""
    harmonics = basis.shape[0] - 1
    terms = series + _TERMS
    base_cosine, base_sine = cos_sin(
        fraction_of(done, rows[TUNE]) + fraction_of(done, rows[DETUNING])
    )
    cosine, sine = base_cosine, base_sine
    at_zero = _get(terms, 0)
    for k in range(1, harmonics + 1):
        even, odd = _get(terms, 2 * k - 1), _get(terms, 2 * k)
        _put(spare, 2 * k - 1, _plus(_scaled(cosine, even), sine, odd))
        _put(spare, 2 * k, _plus(_scaled(cosine, odd), -sine, even))
        at_zero = _plus(at_zero, 1.0, _get(spare, 2 * k - 1))
        cosine, sine = turned(cosine, sine, base_cosine, base_sine)
    _put(values, 0, renormalised(product(at_zero, _get(values, 0))))
    for j in range(1, harmonics + 1):
        even = _get(terms, 0)
        odd = _scaled(0.0, even)
        for k in range(1, harmonics + 1):
            even = _plus(even, basis[j, k, 0], _get(spare, 2 * k - 1))
            odd = _plus(odd, basis[j, k, 1], _get(spare, 2 * k))
        for slot, side in ((2 * j - 1, 1.0), (2 * j, -1.0)):
            _put(values, slot, renormalised(product(_plus(even, side, odd), _get(values, slot))))


@inlined
def _evaluate(series: Rows, harmonics: int, rf_cosine: Vector, rf_sine: Vector) -> Quaternion:
    terms = series + _TERMS
    cosine, sine = rf_cosine, rf_sine
    even = _get(terms, 0)
    odd = _scaled(0.0, even)
    for k in range(1, harmonics + 1):
        even = _plus(even, cosine, _get(terms, 2 * k - 1))
        odd = _plus(odd, sine, _get(terms, 2 * k))
        cosine, sine = turned(cosine, sine, rf_cosine, rf_sine)
    return renormalised(_plus(even, 1.0, odd))


@subroutine
def _build_ladder(rows: Rows, ladder: Rows, levels: int, stride: int, basis: Floats) -> None:
    """The series of 1, 2, 4, … turns, then that of ``stride`` turns, one after the other."""
    size = 4 * (2 * basis.shape[0] - 1)
    rung = _TERMS + size
    values = allocate(3 * size, NARROW)
    strided, spare = values + size, values + 2 * size
    _one_turn(rows, values, basis.shape[0] - 1)
    inherited = stride_error = 0.0 * rows[KICK]
    done = 0
    for level in range(levels):
        series = ladder + level * rung
        _analyse(values, series, inherited, basis, spare)
        inherited = 2.0 * series[_ERROR]
        if stride >> level & 1:
            if done:
                _extend(rows, strided, float(done), series, basis, spare)
            else:
                for row in range(size):
                    strided[row] = values[row]
            done += 1 << level
            stride_error += series[_ERROR]
        if level + 1 < levels:
            _extend(rows, values, float(1 << level), series, basis, spare)
    _analyse(strided, ladder + levels * rung, stride_error, basis, spare)
    release(values)


@Kernel
def floquet_block(
    block: int,
    table: Floats,
    basis: Floats,
    turns: Integers,
    levels: int,
    stride: int,
    errors: Floats,
    targets: Integers,
    out_0: Floats,
    out_1: Floats,
    out_2: Floats,
) -> None:
    first, harmonics = block * NARROW, basis.shape[0] - 1
    outputs = (table.shape[0] - READOUT) // 3
    rung = _TERMS + 4 * (2 * harmonics + 1)
    rows = allocate(MAX_ROWS + RUN_ROWS + (levels + 1) * rung, NARROW)
    run, ladder = rows + MAX_ROWS, rows + (MAX_ROWS + RUN_ROWS)
    gather(rows, table, first, NARROW)
    _build_ladder(rows, ladder, levels, stride, basis)

    cosine, sine = cos_sin(rf_phase_at(rows, 0.0))
    y = rows[SPIN + 1]
    z, x = turned(rows[SPIN + 2], rows[SPIN], cosine, -sine)
    error = 0.0 * y
    turn = 0
    for point in range(turns.size):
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
            x, y, z = rotated(_evaluate(series, harmonics, cosine, sine), x, y, z)
            error += series[_ERROR]
            cosine, sine = cos_sin(rf_phase_at(rows, float(turn)))
        fixed_z, fixed_x = turned(z, x, cosine, sine)
        slot = point % RUN
        record(run, slot, rows, outputs, fixed_x, y, fixed_z)
        if slot == RUN - 1 or point == turns.size - 1:
            lanes = targets[first : first + NARROW]
            flush(run, slot + 1, (out_0, out_1, out_2), outputs, lanes, point - slot)
    rows[0] = 2.0 * error  # a spin moves twice as far as its quaternion
    scatter(rows, errors, first, NARROW)
    release(rows)


def level_operations(harmonics: int) -> int:
    """What one doubling of one sample costs."""
    return 16 * harmonics**2 + 120 * harmonics


def plan(turns: Integers) -> tuple[int, int]:
    """How many doublings the increasing ``turns`` need, and the step worth a series of its own."""
    gaps = np.diff(turns, prepend=0)
    stride = max(int(gaps[1:].min() if gaps.size > 1 else gaps[0]), 1)
    return max(int(gaps.max()), 1).bit_length(), stride


def track_by_doubling(
    table: Floats,
    turns: Integers,
    harmonics: int,
    targets: Integers,
    outputs: tuple[Floats, Floats, Floats],
    planned: tuple[int, int],
    threaded: bool = True,
) -> Floats:
    """Write the projections of sample i at the increasing ``turns`` to row ``targets[i]``.

    ``planned`` is ``plan(turns)``. Returns each sample's estimated error from cutting the series
    off at ``harmonics``.
    """
    errors = np.empty((1, table.shape[1]))
    floquet_block(
        blocks_of(table.shape[1], NARROW),
        *(table, _fourier_basis(harmonics), turns, *planned, errors, targets, *outputs),
        threaded=threaded,
        operations=table.shape[1] * (planned[0] + turns.size / 8) * level_operations(harmonics),
    )
    return errors[0]


# Rows that follow the rotation angle from level to level.
_TUNE_FOUND, _TUNE_ERROR, _HALF_ANGLE, _WOBBLE, _REFERENCE = range(5)


@subroutine
def _unwrap(found: Rows, series: Rows, index: int, level: int) -> bool:
    """Update one lane's unwrapped angle from its mean rotation; say whether it is final."""
    w = lane(series, _TERMS, index)
    length = along = 0.0
    expected = 2.0 * lane(found, _HALF_ANGLE, index)
    for axis in range(3):
        component = lane(series, _TERMS + 1 + axis, index)
        if expected < 2.0:  # not yet wrapped, so the sense of the axis is beyond doubt
            set_lane(found, _REFERENCE + axis, index, component)
        length += component * component
        along += component * lane(found, _REFERENCE + axis, index)
    angle = math.atan2(math.copysign(math.sqrt(length), along), w)
    angle += TAU * np.rint((expected - angle) / TAU)
    set_lane(found, _HALF_ANGLE, index, angle)
    # The mean misses the angle by the square of what depends on the phase, at any level.
    miss = lane(found, _WOBBLE, index) ** 2
    error = lane(series, _ERROR, index)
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
    rows = allocate(MAX_ROWS + _REFERENCE + 3 + _TERMS + 3 * size, NARROW)
    found = rows + MAX_ROWS
    series = found + (_REFERENCE + 3)
    values = series + (_TERMS + size)
    gather(rows, table, first, NARROW)
    _one_turn(rows, values, harmonics)
    found[_HALF_ANGLE] = series[_ERROR] = 0.0
    pending = (1 << NARROW) - 1
    for level in range(_MAX_LEVELS):
        _analyse(values, series, 2.0 * series[_ERROR], basis, values + size)
        found[_WOBBLE] = 0.0
        for term in range(1, 2 * harmonics + 1):
            found[_WOBBLE] += _size(_get(series + _TERMS, term))
        for index in range(NARROW):
            if pending >> index & 1 and _unwrap(found, series, index, level):
                pending ^= 1 << index
        if not pending:
            break
        _extend(rows, values, 2.0**level, series, basis, values + size)
    scatter(found, tunes, first, NARROW)
    release(rows)


def rotation_tune(table: Floats, harmonics: int) -> Floats:
    """The long-run rotation per turn in the RF's frame, in turns, and its error: (2, samples)."""
    tunes = np.empty((2, table.shape[1]))
    tune_block(
        blocks_of(table.shape[1], NARROW),
        *(table, _fourier_basis(harmonics), tunes),
        operations=table.shape[1] * 50 * level_operations(harmonics),
    )
    return tunes
