"""The driven rate at each point of a map, as the frequency at which its polarisation swings."""

import math

import numpy as np

from ...kernels.arrays import Floats, Integers
from .least_squares import Rates, Rows, centred, misfits, solved, variance_of

_LEAST_ANGLE = math.pi  # of the swing in a fill; a fill with a locked phase stops at π/2
_LEAST_GAIN = 100  # in χ² over a constant, which noise gives at no frequency
_ITERATIONS = 8
_CELLS = 4  # of the search's grid, between two times


def from_frequencies(rows: Rows) -> Rates:
    """The fills of a point share a frequency. Each has its own amplitude, phase and offset."""
    fill, time, weights = rows.fill, rows.time, rows.weights
    values = centred(rows.values, fill, weights)
    order = np.argsort(rows.point, kind="stable")
    points = np.split(order, np.cumsum(np.bincount(rows.point))[:-1])
    spans = np.array([np.ptp(time[own]) or 1.0 for own in points])
    rate = np.array([_strongest(fill[own], time[own], values[own], weights[own]) for own in points])
    for _ in range(_ITERATIONS):
        cosine, sine = np.cos(rate[rows.point] * time), np.sin(rate[rows.point] * time)
        columns = [centred(cosine, fill, weights), centred(sine, fill, weights)]
        a, b = solved(fill, columns, values, weights).values[fill].T
        residual = values - a * columns[0] - b * columns[1]
        change = centred(time * (b * cosine - a * sine), fill, weights)
        a, b = solved(fill, columns, change, weights).values[fill].T
        change -= a * columns[0] + b * columns[1]
        step = solved(rows.point, [change], residual, weights)
        rate = np.maximum(rate + np.clip(step.values[:, 0], -0.5 / spans, 0.5 / spans), 0.1 / spans)
    fills = np.array([np.unique(fill[own]).size for own in points])
    freedom = np.bincount(rows.point) - 3 * fills - 1
    variance = variance_of(rows, step.chi2, freedom, freedom > 0)
    gain = np.bincount(rows.point, weights * values**2) - step.chi2
    swings = (freedom > 0) & (rate * spans >= _LEAST_ANGLE) & (gain > _LEAST_GAIN * variance)
    is_bad = misfits(rows, step.chi2, freedom)
    if rows.sigma is None:  # then a point stands out against the others, and against its swing
        is_bad = (step.chi2 > 3 * variance * freedom) & (gain < 20 * step.chi2)
    failures = {
        "they swing for less than half a period, and so need fills at two values of rf_phase "
        "or of spin_azimuth": ~swings,
        "they do not swing as a sinusoid, or their errors are too small": swings & is_bad,
    }
    errors = np.sqrt(step.covariance[:, 0, 0] * variance) if variance else None
    note = "Each strength is the frequency at which the vertical polarisation swings."
    return Rates(rate, errors, failures, True, [note])


def _strongest(fill: Integers, time: Floats, values: Floats, weights: Floats) -> float:
    """The frequency in rad/s, up to Nyquist's, whose sinusoids explain most of a point's fills."""
    fills = [fill == number for number in np.unique(fill)]
    times = max(np.unique(time[own]).size for own in fills)
    if times < 2:
        return 1.0
    # On a fine grid of times, the sums at all frequencies are Fourier transforms.
    step = np.ptp(time) / (_CELLS * (times - 1))
    cells = np.rint((time - time.min()) / step).astype(np.int64)
    size = 1 << int(6 * cells.max()).bit_length()
    waves = np.arange(max(1, size // (8 * cells.max())), size // (2 * _CELLS))
    gains = np.zeros(waves.size)
    for own in fills:
        window, signal = (
            np.fft.rfft(np.bincount(cells[own], x[own]), size) for x in (weights, weights * values)
        )
        total, once, seen = window[0].real, window[waves], signal[waves]
        # The sums of |w|² and w² for the centred wave w = exp(-iωt).
        norm, square = total - np.abs(once) ** 2 / total, window[2 * waves] - once * once / total
        volume = norm * norm - np.abs(square) ** 2 + 1e-9 * total * total
        gains += 2 * (norm * np.abs(seen) ** 2 - (square.conj() * seen * seen).real) / volume
    return float(math.tau * waves[np.argmax(gains)] / (size * step))
