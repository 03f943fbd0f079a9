"""Least-squares fits of a sinusoid with an offset to many equally spaced series at once.

With t counted from the middle of the series, the model is ``mean + a (cos ωt − 1) + b sin ωt``.
Even and odd terms then decouple, and a series far shorter than a period keeps its digits.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..lanes import blocks_of, gather, scatter
from ..maths import TAU, cos_sin, turned
from ..runtime.kernel import Kernel, inlined, subroutine
from ..runtime.simd import (
    NARROW,
    Rows,
    Vector,
    allocate,
    any_positive,
    fma,
    release,
    set_lane,
    sqrt,
    where_positive,
)


class Oscillations(NamedTuple):
    """One entry a series. A leverage times the noise of one point is a standard error."""

    frequency: Floats  # rad per point
    frequency_leverage: Floats
    next_step: Floats  # what one more iteration would add to the frequency
    amplitude: Floats
    slope: Floats  # per point, at the first point, for the frequency above
    slope_leverage: Floats
    residual: Floats  # sum of squares


_FREQUENCY, _LEVERAGE, _STEP, _AMPLITUDE, _SLOPE, _SLOPE_LEVERAGE, _RESIDUAL = range(7)
_MEAN, _A, _B, _DATA = range(7, 11)
_ROUNDING = 2.0**-51  # of a frequency: its cosine and sine are no better


@inlined
def _half_angles(frequency: Vector, points: int) -> tuple[Vector, Vector, Vector, Vector]:
    """cos and sin of ωt/2 at the innermost t > 0, and of its step."""
    step_cosine, step_sine = cos_sin(frequency * (0.5 / TAU))
    cosine, sine = cos_sin(frequency * ((0.5 if points % 2 else 0.25) / TAU))
    return cosine, sine, step_cosine, step_sine


@subroutine
def _solve(rows: Rows, points: int) -> None:
    """The linear fit at the present frequency, and the Gauss-Newton step of that frequency."""
    data, frequency = rows + _DATA, rows[_FREQUENCY]
    cosine, sine, step_cosine, step_sine = _half_angles(frequency, points)
    # Sums of products of the data y with u = cos - 1, s = sin, p = t sin and q = t cos.
    su = sp = uu = up = pp = ss = sq = qq = yu = yp = ys = yq = 0.0 * frequency
    sy = data[points // 2] * float(points % 2)
    for late in range((points + 1) // 2, points):
        t = late - 0.5 * (points - 1)
        u, s = -2.0 * sine * sine, 2.0 * sine * cosine
        p, q = t * s, fma(t, u, t)
        even, odd = data[late] + data[points - 1 - late], data[late] - data[points - 1 - late]
        su, sp, sy = su + u, sp + p, sy + even
        uu, up, pp = fma(u, u, uu), fma(u, p, up), fma(p, p, pp)
        ss, sq, qq = fma(s, s, ss), fma(s, q, sq), fma(q, q, qq)
        yu, yp, ys, yq = fma(even, u, yu), fma(even, p, yp), fma(odd, s, ys), fma(odd, q, yq)
        cosine, sine = turned(cosine, sine, step_cosine, step_sine)
    mean_u, mean_p = su * (2.0 / points), sp * (2.0 / points)
    uu, up, pp = 2.0 * (uu - mean_u * su), 2.0 * (up - mean_u * sp), 2.0 * (pp - mean_p * sp)
    ss, sq, qq = 2.0 * ss, 2.0 * sq, 2.0 * qq
    a, b = (yu - mean_u * sy) / uu, ys / ss
    # The margin keeps rounding from passing for information about the frequency.
    kept = 1.0 - 1e-13
    information = a * a * (kept * pp - up * up / uu) + b * b * (kept * qq - sq * sq / ss)
    pull = b * (yq - b * sq) - a * (yp - mean_p * sy - a * up)
    rows[_STEP] = where_positive(information, pull / information, 0.0)
    rows[_LEVERAGE] = where_positive(information, 1.0 / sqrt(information), np.inf)
    rows[_MEAN], rows[_A], rows[_B] = sy * (1.0 / points) - a * mean_u, a, b
    rows[_AMPLITUDE] = sqrt(fma(a, a, b * b))
    cosine, sine = cos_sin(frequency * (0.5 * (points - 1) / TAU))
    rows[_SLOPE] = frequency * fma(a, sine, b * cosine)
    rows[_SLOPE_LEVERAGE] = abs(frequency) * sqrt(sine * sine / uu + cosine * cosine / ss)


@subroutine
def _sum_residuals(rows: Rows, points: int) -> None:
    data = rows + _DATA
    cosine, sine, step_cosine, step_sine = _half_angles(rows[_FREQUENCY], points)
    middle = (data[points // 2] - rows[_MEAN]) * float(points % 2)
    total = middle * middle
    for late in range((points + 1) // 2, points):
        even = fma(-2.0 * rows[_A] * sine, sine, rows[_MEAN])
        odd = 2.0 * rows[_B] * sine * cosine
        after, before = data[late] - even - odd, data[points - 1 - late] - even + odd
        total = fma(after, after, fma(before, before, total))
        cosine, sine = turned(cosine, sine, step_cosine, step_sine)
    rows[_RESIDUAL] = total


@Kernel
def oscillation_block(
    block: int, series: Floats, start: Floats, iterations: int, fitted: Floats
) -> None:
    first, points = block * NARROW, series.shape[1]
    rows = allocate(_DATA + points, NARROW)
    gather(rows, start, first, NARROW)
    for index in range(NARROW):
        values = series[min(first + index, series.shape[0] - 1)]
        for point in range(points):
            set_lane(rows, _DATA + point, index, values[point] - values[0])
    for iteration in range(iterations + 1):
        if iteration:
            # A lane whose step is below rounding stays, whether or not the others go on.
            unsettled = abs(rows[_STEP]) - _ROUNDING * abs(rows[_FREQUENCY])
            if not any_positive(unsettled):
                break
            rows[_FREQUENCY] += where_positive(unsettled, rows[_STEP], 0.0)
        _solve(rows, points)
    _sum_residuals(rows, points)
    scatter(rows, fitted, first, NARROW)
    release(rows)


def fit_oscillations(series: Floats, frequency: Floats, iterations: int) -> Oscillations:
    """Fit each row of ``series``, refining its ``frequency`` (rad per point) so many times."""
    fitted = np.empty((len(Oscillations._fields), len(series)))
    start = np.ascontiguousarray(frequency).reshape(1, -1)
    oscillation_block(
        blocks_of(len(series), NARROW),
        *(series, start, iterations, fitted),
        operations=15 * series.size * (iterations + 2),
    )
    return Oscillations(*fitted)
