"""The driven rate at each point of a map, from the frequency at which its polarisation swings."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import uncertainties

from ...kernels.arrays import Floats
from ..record import Uncertain, formatted
from .least_squares import Rates, misfits
from .motion import swing_shapes
from .nested import Fills, Model, Nested, Parameters, fit_nested, gain_in_chi2

LEAST_ANGLE = math.pi  # of the swing in a fill; a fill with a locked phase stops at π/2
TOO_SLOW = (
    "they swing for less than half a period, and so need fills at two values of rf_phase or of "
    "spin_azimuth"
)
STEP = 1e-6  # of a derivative by differences, as an angle at the end of a fill
_LEAST_GAIN = 100  # in χ² over a constant, which noise gives at no frequency
_MOST_ERROR = 0.1  # of a rate, beyond which its error is no longer Gaussian
_MOST_REST = 0.4  # where a decaying swing may end, as a share of the map's largest polarisation
_CELLS = 4  # of the search's grid, between two times
_CELLS_AT_ONCE = 2**20
_AMPLITUDES = ("first", "second", "third")


class Swings(NamedTuple):
    rates: Rates
    is_seen: Any  # the points that clearly swing, whether or not they fit
    decay: float


def from_frequencies(fills: Fills, detuning: float) -> Swings:
    """The fills of a point share a rate. Each has its own initial spin and its own offset."""
    from scipy.special import chdtrc

    last = (fills.time * (fills.weights > 0)).max(axis=1)
    first = np.where(fills.weights > 0, fills.time, np.inf).min(axis=1)
    spans = fills.largest(last) + fills.largest(-first)
    spans = np.where(spans > 0, spans, 1.0)
    model = _model(spans, detuning)
    start = dict.fromkeys(model.of_fill, np.zeros(fills.point.size))
    fit = fit_nested(fills, model, start | {"frequency": _strongest(fills, spans), "decay": 0.0})
    decay = float(fit.values["decay"])
    if decay * spans.max() > 4:  # the late rows are noise, in which the search may have gone astray
        early = fills.only(np.exp(-decay / 2 * fills.time))
        fit = fit_nested(
            fills, model, start | {"frequency": _strongest(early, spans), "decay": decay}
        )
    decay = float(fit.values["decay"])

    chi2, freedom = fit.points.chi2[fit.is_typical].sum(), fit.freedom[fit.is_typical].sum()
    if freedom and (not fills.has_errors or chdtrc(freedom, chi2) < 0.05):
        apart = model._replace(of_point=("frequency", "decay"), shared=())
        own = fit_nested(fills, apart, fit.values | {"decay": np.full(spans.size, decay)})
        gain, points = gain_in_chi2(fit, own)
        if points > 1 and chdtrc(points - 1, max(gain, 0)) < 1e-4:
            fit = own
    return Swings(*_rates(fills, fit, spans, detuning), decay)


def _model(spans: Floats, detuning: float) -> Model:
    """Its ``frequency`` is √(Ω² + δ²), at which a spin would swing with no decay."""
    longest = spans.max()

    def limits(at: Parameters) -> dict[str, tuple[Any, Any]]:
        least = np.minimum(np.maximum(0.1 / spans - at["frequency"], -0.5 / spans), 0)
        return {"frequency": (least, 0.5 / spans), "decay": decay_limits(at["decay"], longest)}

    return Model(
        curve=partial(_curve, detuning=detuning, step=STEP / longest),
        of_fill=("offset", *_AMPLITUDES[: 3 if detuning else 2]),
        of_point=("frequency",),
        shared=("decay",),
        limits=limits,
        counts=lambda at: at["frequency"] * spans >= 0.8 * LEAST_ANGLE,
    )


def decay_limits(decay: Any, duration: float) -> tuple[Any, Any]:
    """Of a step. A decay may come out a little below 0, or else its error would not hold."""
    reach = 1.5 / duration + np.abs(decay) / 2
    lowest, highest = np.clip([-2 / duration - decay, 100 / duration - decay], -reach, reach)
    return np.minimum(lowest, 0), np.maximum(highest, 0)


def _curve(at: Parameters, time: Floats, detuning: float, step: float) -> tuple[Floats, Any]:
    def swing(frequency: Floats, decay: Any) -> tuple[Floats, dict[str, Floats]]:
        curves = swing_shapes(frequency**2 - detuning**2, decay, detuning, time)
        shapes = dict(zip(_AMPLITUDES, curves, strict=False))
        return np.sum([at[name] * shape for name, shape in shapes.items()], axis=0), shapes

    values, shapes = swing(at["frequency"], at["decay"])
    return values + at["offset"], shapes | {
        "offset": 1.0,
        "frequency": (swing(at["frequency"] + step, at["decay"])[0] - values) / step,
        "decay": (swing(at["frequency"], at["decay"] + step)[0] - values) / step,
    }


def _rates(fills: Fills, fit: Nested, spans: Floats, detuning: float) -> tuple[Rates, Any]:
    """The rates, and the points that clearly swing."""
    frequency, chi2, variance = np.abs(fit.values["frequency"]), fit.points.chi2, fit.variance
    rate = np.sqrt(np.maximum(frequency**2 - detuning**2, 0))
    per_frequency = frequency / np.maximum(rate, 1e-100) * math.sqrt(variance)
    errors = np.sqrt(np.abs(fit.points.covariance[:, 0, 0])) * per_frequency
    gain = fills.summed((fills.weights * fills.centred**2).sum(axis=1)) - chi2
    swings = (
        (fit.freedom > 0) & (frequency * spans >= LEAST_ANGLE) & (gain > _LEAST_GAIN * variance)
    )
    is_sharp = fit.points.determined & (errors < _MOST_ERROR * rate)

    is_bad = misfits(fills.has_errors, chi2, fit.freedom) | ~fit.is_settled
    if not fills.has_errors:  # then a point stands out against the others, and against its swing
        is_bad |= (chi2 > 3 * variance * fit.freedom) & (gain < 20 * chi2)
    if not detuning:  # a swing dies out at 0, unlike a locked spin that rises and stays
        rest = fills.largest(np.abs(fit.values["offset"]))
        size = np.quantile(np.abs(fills.values[fills.weights > 0]), 0.99)
        is_bad |= (fit.values["decay"] * spans > 1) & (rest > _MOST_REST * size)
    failures = {
        TOO_SLOW: ~swings,
        "they do not swing as a damped sinusoid, or their errors are too small": swings & is_bad,
        "their swings leave the strength uncertain by over 10%": swings & ~is_bad & ~is_sharp,
    }
    notes = ["Each strength comes from the frequency at which the vertical polarisation swings."]
    decay, more = shared_decay(fit)
    shared = fit.shifts["frequency"] * per_frequency
    errors_or_none = errors if variance else None
    rates = Rates(rate, errors_or_none, failures, True, notes + more, shared=shared, decay=decay)
    return rates, swings & is_sharp


def shared_decay(fit: Nested) -> tuple[Uncertain, list[str]]:
    """The decay rate of a whole map if it has one, and a note if that is significant."""
    if np.ndim(fit.values["decay"]):
        return None, ["The swings decay at different rates, so each point has its own fitted."]
    decay = uncertainties.ufloat(fit.values["decay"], fit.error("decay") or math.nan)
    if not decay.n > 3 * decay.s:
        return decay, []
    time = formatted(1 / decay)
    return decay, [f"By decoherence the in-plane polarisation decays in {time} s, which is fitted."]


def _strongest(fills: Fills, spans: Floats) -> Floats:
    """Each point's frequency in rad/s, up to Nyquist's, whose sinusoids explain most of it."""
    is_used = fills.weights > 0
    is_new = is_used & (np.diff(fills.time, prepend=-1) != 0)
    gaps = np.maximum(fills.largest(is_new.sum(axis=1)) - 1, 1)
    # On a fine grid of times, the sums at all frequencies are Fourier transforms.
    step = spans / (_CELLS * gaps)
    starts = -fills.largest(-np.where(is_used, fills.time, np.inf).min(axis=1))
    places = (fills.time - starts[fills.point, None]) / step[fills.point, None]
    cells, size = np.rint(np.where(is_used, places, 0)).astype(np.int64), 4 * _CELLS * gaps.max()
    size = 1 << int(size).bit_length()
    waves, weighted = np.arange(1, size // (2 * _CELLS)), fills.weights * fills.centred
    gains = np.empty((len(cells), waves.size))
    at_once = max(_CELLS_AT_ONCE // size, 1)
    for part in (slice(first, first + at_once) for first in range(0, len(cells), at_once)):
        window, signal = (_transform(cells[part], x[part], size) for x in (fills.weights, weighted))
        total, once, seen = (
            np.maximum(window[:, :1].real, 1e-100),
            window[:, waves],
            signal[:, waves],
        )
        # The sums of |w|² and w² for the centred wave w = exp(-iωt).
        norm, square = total - np.abs(once) ** 2 / total, window[:, 2 * waves] - once * once / total
        volume = norm * norm - np.abs(square) ** 2 + 1e-9 * total * total
        gains[part] = (norm * np.abs(seen) ** 2 - (square.conj() * seen * seen).real) / volume
    return math.tau * waves[fills.summed(gains).argmax(axis=1)] / (size * step)


def _transform(cells: Any, values: Floats, size: int) -> Any:
    """The Fourier transform of each row, whose values stand in these cells of so many."""
    places = cells + size * np.arange(len(cells))[:, None]
    return np.fft.rfft(
        np.bincount(places.ravel(), values.ravel(), size * len(cells)).reshape(-1, size)
    )
