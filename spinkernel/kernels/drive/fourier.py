"""A rotation as a periodic function of the RF phase, which the Floquet engine doubles.

It is a quaternion held on ``2H + 1`` equally spaced phases, and as its Fourier series up to
harmonic H for a shift of the phase.
"""

from functools import cache

import numpy as np

from ..arrays import Floats
from ..maths import TAU, Quaternion, cos_sin, fraction_of, product, renormalised, turned
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, larger, reload_rows, where_positive
from .columns import COS_TILT, DETUNING, KICK, SIN_TILT, TUNE

_NOISE = 4 * 2.0**-52  # Fourier coefficients this far below the largest are only rounding
SHORTEST = 4  # harmonics: enough for a real filter near the axis, so its loops are unrolled
_FALLOFF = 1 / 32  # the most that random kicks, tilts and tunes have shown is 1/200

# A series is one row for its error estimate, then quaternions: the mean, and the cosine and the
# sine term of each harmonic.
ERROR, TERMS = 0, 1


@cache
def fourier_basis(harmonics: int) -> Floats:
    """cos and sin of harmonic k at phase j, then both with a phase's weight: (H + 1, H + 1, 4)."""
    phases = 2 * harmonics + 1
    steps = np.outer(np.arange(harmonics + 1), np.arange(harmonics + 1))
    angle = 8 * np.arctan(np.longdouble(1)) * ((steps + harmonics) % phases - harmonics) / phases
    waves = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    return np.concatenate([waves, 2 * waves / phases], axis=-1).astype(np.float64)


@inlined
def quaternion_at(rows: Rows, index: int) -> Quaternion:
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
def size_of(q: Quaternion) -> Vector:
    """Of the vector part alone: w follows from it, and its rounding is not relative."""
    return abs(q[1]) + abs(q[2]) + abs(q[3])


@inlined
def _follow(values: Rows, slot: int, later: Quaternion) -> None:
    _put(values, slot, renormalised(product(later, quaternion_at(values, slot))))


@subroutine
def one_turn(rows: Rows, values: Rows, harmonics: int) -> None:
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
def analyse(values: Rows, series: Rows, inherited: Vector, basis: Floats, spare: Rows) -> None:
    """Write the series of ``values``. Its two highest harmonics add to the inherited error."""
    if basis.shape[0] == SHORTEST + 1:
        _analyse_to(SHORTEST, values, series, inherited, basis, spare)
    else:
        _analyse_to(basis.shape[0] - 1, values, series, inherited, basis, spare)


@inlined
def _analyse_to(
    harmonics: int, values: Rows, series: Rows, inherited: Vector, basis: Floats, spare: Rows
) -> None:
    terms = series + TERMS
    mean = quaternion_at(values, 0)
    for j in range(1, harmonics + 1):
        ahead, behind = quaternion_at(values, 2 * j - 1), quaternion_at(values, 2 * j)
        _put(spare, 2 * j - 1, _plus(ahead, 1.0, behind))
        _put(spare, 2 * j, _plus(ahead, -1.0, behind))
        mean = _plus(mean, 1.0, quaternion_at(spare, 2 * j - 1))
    weight = 1.0 / (2 * harmonics + 1)
    _put(terms, 0, _scaled(weight, mean))
    _put(spare, 0, _scaled(2 * weight, quaternion_at(values, 0)))
    excess = -_NOISE * size_of(quaternion_at(terms, 0))
    for k in range(1, harmonics + 1):
        # One sum after the other: both at once need more registers than AVX2 has.
        even = quaternion_at(spare, 0)
        for j in range(1, harmonics + 1):
            even = _plus(even, basis[k, j, 2], quaternion_at(spare, 2 * j - 1))
        _put(terms, 2 * k - 1, even)
        size, odd = size_of(even), _scaled(basis[k, 1, 3], quaternion_at(spare, 2))
        for j in range(2, harmonics + 1):
            odd = _plus(odd, basis[k, j, 3], quaternion_at(spare, 2 * j))
        _put(terms, 2 * k, odd)
        excess = fma(1.0 if k >= harmonics - 1 else -_NOISE, size + size_of(odd), excess)
    series[ERROR] = inherited + where_positive(-excess, 0.0, excess)  # NaN passes through


@subroutine
def find_shift(rows: Rows, done: float, shift: Rows) -> None:
    """cos and sin of the RF's advance in so many turns."""
    shift[0], shift[1] = cos_sin(fraction_of(done, rows[TUNE]) + fraction_of(done, rows[DETUNING]))


@subroutine
def extend(values: Rows, shift: Rows, series: Rows, basis: Floats, spare: Rows) -> None:
    """Follow the turns in ``values``, which ``shift`` the RF phase, by those of ``series``."""
    if basis.shape[0] == SHORTEST + 1:
        _extend_to(SHORTEST, values, shift, series, basis, spare)
    else:
        _extend_to(basis.shape[0] - 1, values, shift, series, basis, spare)


@inlined
def _extend_to(
    harmonics: int, values: Rows, shift: Rows, series: Rows, basis: Floats, spare: Rows
) -> None:
    terms = series + TERMS
    base_cosine, base_sine = shift[0], shift[1]
    cosine, sine = base_cosine, base_sine
    at_zero = quaternion_at(terms, 0)
    for k in range(1, harmonics + 1):
        even, odd = quaternion_at(terms, 2 * k - 1), quaternion_at(terms, 2 * k)
        _put(spare, 2 * k - 1, _plus(_scaled(cosine, even), sine, odd))
        _put(spare, 2 * k, _plus(_scaled(cosine, odd), -sine, even))
        at_zero = _plus(at_zero, 1.0, quaternion_at(spare, 2 * k - 1))
        cosine, sine = turned(cosine, sine, base_cosine, base_sine)
    _follow(values, 0, at_zero)
    for j in range(1, harmonics + 1):
        odd = _scaled(basis[j, 1, 1], quaternion_at(spare, 2))
        for k in range(2, harmonics + 1):
            odd = _plus(odd, basis[j, k, 1], quaternion_at(spare, 2 * k))
        _put(spare, 0, odd)
        reload_rows()
        even = quaternion_at(terms, 0)
        for k in range(1, harmonics + 1):
            even = _plus(even, basis[j, k, 0], quaternion_at(spare, 2 * k - 1))
        odd = quaternion_at(spare, 0)
        _put(spare, 0, _plus(even, -1.0, odd))
        _follow(values, 2 * j - 1, _plus(even, 1.0, odd))
        _follow(values, 2 * j, quaternion_at(spare, 0))


@inlined
def evaluate(series: Rows, harmonics: int, rf_cosine: Vector, rf_sine: Vector) -> Quaternion:
    terms = series + TERMS
    cosine, sine = rf_cosine, rf_sine
    wobble = _plus(_scaled(cosine, quaternion_at(terms, 1)), sine, quaternion_at(terms, 2))
    for k in range(2, harmonics + 1):
        cosine, sine = turned(cosine, sine, rf_cosine, rf_sine)
        wobble = _plus(wobble, cosine, quaternion_at(terms, 2 * k - 1))
        wobble = _plus(wobble, sine, quaternion_at(terms, 2 * k))
    return renormalised(_plus(wobble, 1.0, quaternion_at(terms, 0)))


@subroutine
def falloff(rows: Rows) -> Vector:
    """A bound on harmonics 5 and 6, as a share of 3 and 4.

    Two harmonics more take one kick across the axis or two along it, and a kick counts the more,
    the nearer a multiple of the RF tune is to an integer. The last two divide only once.
    """
    kick, tune = abs(rows[KICK]), rows[TUNE] + rows[DETUNING]
    slow = fma(2.0, abs(rows[DETUNING]), kick)
    share = 0.0 * kick
    for k in range(1, SHORTEST + 3):
        distance = (2.0 * abs(fraction_of(float(k), tune)) - slow) * (1 if k <= SHORTEST else 8)
        share = larger(share, where_positive(distance - kick, kick / distance, 1.0))
    return _FALLOFF * share * (rows[SIN_TILT] + share)
