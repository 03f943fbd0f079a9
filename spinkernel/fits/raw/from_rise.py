"""The driven rate at each point of a map, from the vertical polarisation against time.

A fill that oscillates shows the rate as a frequency, whatever the polarisation. One that only
begins to rise shows it as a slope, times the polarisation and the cosine of the phase.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from ..record import formatted
from ..solving import normal_solution
from .from_frequency import from_frequencies
from .least_squares import (
    NO_POLARISATION,
    Rates,
    Rows,
    Solved,
    centred,
    length,
    misfits,
    solved,
    variance_of,
)
from .phases import NEEDS_PHASES, per_jitter, phase_columns

_FARTHEST = 1.2  # rad out of the plane; nearer the vertical, no feedback holds the phase
_ITERATIONS = 12
_FEWEST_ROWS = 3  # of a fill
_ALLOWED = 2  # χ²/ndf, since a phase that wanders within a fill adds some
_FADES = 25  # the gain in χ² that shows decoherence
_MOST_OFFSET = 0.25  # of the polarisation, at the start of a fill


class _Rise(NamedTuple):
    """Fitted to the rows that have ``weights``. ``bending`` is 1 / polarisation²."""

    found: Solved
    bending: float
    bending_err: float
    weights: Floats
    model: Floats  # without the fills' offsets
    slopes: list[Floats]  # of the model, by each point's coefficients
    fading: Floats  # the slope falls by a polynomial in the time, with these coefficients


def from_polarisations(rows: Rows, polarisation: float | None) -> Rates:
    """By the frequency if nearly all points swing, or most do and it serves more than the rise."""
    if not rows.time.max() > 0:
        raise InputError("time counts from when the filter is switched on, but none is above 0")
    # Until the filter is switched on, the polarisation stays as it is.
    rows = rows._replace(time=np.maximum(rows.time, 0.0))
    swings = from_frequencies(rows)
    if swings.ok.mean() >= 0.9 or not np.ptp(rows.phase):
        return swings
    rises = _from_first_rise(rows, polarisation)
    return swings if swings.ok.mean() > max(rises.ok.mean(), 0.5) else rises


def _from_first_rise(rows: Rows, polarisation: float | None) -> Rates:
    """Fit the start of each fill, with one polarisation for the whole map."""
    early = rows.weights * _before_any_bend(rows)
    columns = phase_columns(rows)[0]
    straight = [centred(column * rows.time, rows.fill, early) for column in columns]
    line = solved(rows.point, straight, centred(rows.values, rows.fill, early), early)
    is_given = polarisation is not None
    bending = (polarisation or 1.0) ** -2
    start = _Rise(line, bending, math.inf, early, np.zeros_like(early), straight, np.zeros(0))
    # Both kinds are fitted to the same rows before one is chosen.
    free, locked = (_fitted(rows, columns, start, kind, is_given, False) for kind in (False, True))
    if not is_given and min(free.bending_err, locked.bending_err) < math.inf:
        start = min(free, locked, key=lambda rise: rise.found.chi2.sum())
    wide = [_fitted(rows, columns, start, kind, is_given, True) for kind in (False, True)]
    shared = np.minimum(wide[0].weights, wide[1].weights)
    misses = [shared @ centred(rows.values - r.model, rows.fill, shared) ** 2 for r in wide]
    is_locked = bool(misses[1] < misses[0])
    rise = wide[is_locked]
    # Decoherence bends a rise too, and would pass for a low polarisation.
    fading = rise._replace(fading=np.zeros(2))
    faded = _fitted(rows, columns, fading, is_locked, is_given, False)
    before, after = (r.found.chi2[rise.found.determined].sum() for r in (rise, faded))
    variance = after / max(int(np.count_nonzero(rise.weights)), 1)
    if before - after > _FADES * (variance if rows.sigma is None else max(variance, 1)):
        rise = _fitted(rows, columns, faded, is_locked, is_given, True)
    return _rates(rows, rise, polarisation)


def _rates(rows: Rows, rise: _Rise, polarisation: float | None) -> Rates:
    """The rates of the fitted rises, and the points that have none."""
    is_given = polarisation is not None
    used, found = rise.weights > 0, rise.found
    _, has_two, has_three = phase_columns(rows, used)
    point_of = rows.points_of_fills
    counts = np.bincount(rows.fill, used)
    fills = np.bincount(point_of, counts > 0)
    freedom = np.bincount(rows.point, used) - fills - 2 - has_three
    has_phases = phase_columns(rows)[1]
    usable = has_two & found.determined & (np.bincount(point_of, counts >= _FEWEST_ROWS) >= 2)
    variance = variance_of(rows, found.chi2, freedom, usable)
    bending_err = rise.bending_err * math.sqrt(variance)
    has_scale = is_given or rise.bending > 10 * bending_err
    size = rise.bending**-0.5 if has_scale else 1.0

    total = np.maximum(np.bincount(rows.fill, rise.weights), 1e-300)
    offsets = np.bincount(rows.fill, rise.weights * (rows.values - rise.model)) / total
    is_tipped = np.abs(offsets) > _MOST_OFFSET * size + 8 * np.sqrt(variance / total)
    is_tipped = usable & (np.bincount(point_of, is_tipped) > 0)
    failures = {
        NEEDS_PHASES: ~has_phases,
        "too few of their times fall in the first rise": has_phases & ~usable,
        "they do not start in the ring's plane at time 0": is_tipped,
        "they do not rise as a resonant spin of this polarisation, or have too small errors": (
            usable & ~is_tipped & misfits(rows, found.chi2, freedom, _ALLOWED)
        ),
    }
    note = "Each strength comes from the first rise of the polarisation against the phase"
    if is_given:
        notes = [f"{note}, which starts at a size of {formatted(polarisation)}."]
    elif has_scale:
        shown = formatted(size, size**3 * bending_err / 2)
        notes = [f"{note}. The way that the rises bend gives a polarisation of {shown}."]
    else:
        notes = [f"{note}.", NO_POLARISATION]
    if rise.fading.size:
        notes.append("The rises slow down as if by decoherence, which is fitted.")
    values, errors = length(found, variance)
    scatter = per_jitter(rows, found, rise.slopes, rise.weights) / size
    return Rates(
        values / size, errors / size if variance else None, failures, has_scale, notes, scatter
    )


def _before_any_bend(rows: Rows) -> Any:
    """The rows of each point until one of its fills has come half as far as any in the map."""
    order = np.lexsort([rows.time, rows.fill])
    fill, values = rows.fill[order], rows.values[order]
    first = np.searchsorted(fill, fill)
    # A mean from the start is half of a rise, with far less noise.
    sums, place = np.cumsum(values), np.arange(fill.size) - first
    means = (sums - sums[first] + values[first]) / (place + 1)
    risen = np.abs(means - means[np.minimum(first + _FEWEST_ROWS - 1, np.arange(fill.size))])
    noise = np.median(np.abs(np.diff(values, 2))) if fill.size > 2 else 0.0
    is_far = (risen > max(0.4 * risen.max(), 3 * noise)) & (place >= _FEWEST_ROWS - 1)
    ends = np.full(rows.point.max() + 1, np.inf)
    np.minimum.at(ends, rows.point[order][is_far], rows.time[order][is_far])
    return rows.time <= ends[rows.point]


def _fitted(
    rows: Rows, columns: list[Floats], start: _Rise, is_locked: bool, is_given: bool, widen: bool
) -> _Rise:
    """Gauss-Newton steps for each point's slopes, and the map's bending and fading.

    Free, a spin turns at the point's whole rate. A feedback that locks the phase leaves it the
    component that its fill sees. With ``widen`` the rows are chosen anew from the fitted rates.
    """
    found, bending, bending_err, weights, model, slopes, fading = start
    best, time = found.values, rows.time
    powers = time * (time / time.max()) ** np.arange(1, fading.size + 1)[:, None]
    for iteration in range(_ITERATIONS):
        x, z, drift = best[rows.point].T
        if widen and iteration < _ITERATIONS // 2:
            weights = rows.weights * (np.hypot(x, z) * time * math.sqrt(bending) <= _FARTHEST)
        faded = time - fading @ powers
        slope = x * columns[0] + z * columns[1]
        turning = (slope * slope if is_locked else x * x + z * z) * time * time
        shape, change = _sinc_of_root(bending * turning)
        model = slope * shape * faded + drift * columns[2] * time
        halves = (slope * columns[0], slope * columns[1]) if is_locked else (x, z)
        bent = slope * faded * change
        slopes = [
            column * faded * shape + bent * bending * 2 * half * time * time
            for column, half in zip(columns[:2], halves, strict=True)
        ]
        slopes = [centred(s, rows.fill, weights) for s in (*slopes, columns[2] * time)]
        residual = centred(rows.values - model, rows.fill, weights)
        found = solved(rows.point, slopes, residual, weights)
        best = best + found.values
        shared = [*([] if is_given else [bent * turning]), *(-slope * shape * powers)]
        if not shared:
            continue
        absorbed, normal, right = _beyond_points(rows, slopes, shared, residual, weights)
        step = normal_solution(normal, right)
        if not is_given and normal[0, 0] > 0:
            # A polarisation is at most 1, and a step must not leave the rows behind.
            step[0] = min(max(bending + step[0], bending / 2, 1.0), 4 * bending) - bending
            if fading.size:
                step[1:] = normal_solution(normal[1:, 1:], right[1:] - normal[1:, 0] * step[0])
            variance = normal_solution(normal, np.eye(step.size)[0])[0]
            bending, bending_err = bending + step[0], math.sqrt(abs(variance))
        fading = fading + step[step.size - fading.size :]
        best = best - np.tensordot(step, absorbed, 1)
    return _Rise(found._replace(values=best), bending, bending_err, weights, model, slopes, fading)


def _beyond_points(
    rows: Rows, slopes: list[Floats], shared: list[Floats], residual: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """What each point's coefficients absorb of the shared columns, and the rest's equations."""
    absorbed, rests = [], []
    for column in shared:
        column = centred(column, rows.fill, weights)
        own = solved(rows.point, slopes, column, weights)
        column -= (own.values[rows.point].T * slopes).sum(axis=0)
        absorbed.append(own.values)
        rests.append(column * own.determined[rows.point])
    rest = np.array(rests)
    return np.array(absorbed), (rest * weights) @ rest.T, (rest * weights) @ residual


def _sinc_of_root(square: Floats) -> tuple[Floats, Floats]:
    """sin(x) / x, and its derivative by x²."""
    angle = np.sqrt(square)
    shape = np.sinc(angle / math.pi)
    exact = (np.cos(angle) - shape) / (2 * np.maximum(square, 1e-4))
    return shape, np.where(square > 1e-4, exact, square / 60 - 1 / 6)
