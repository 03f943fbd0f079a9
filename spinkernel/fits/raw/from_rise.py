"""The driven rate at each point of a map, from fills that start in the ring's plane.

All fills have one polarisation and one decay, so even a point that hardly moves shows its rate: as
a slope, times the polarisation and the cosine of the phase.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ..record import formatted
from .from_frequency import LEAST_ANGLE, TOO_SLOW, Swings, shared_decay
from .least_squares import NO_POLARISATION, Rates, direction, length, misfits
from .motion import vertical
from .nested import Fills, Model, Nested, Parameters, fit_nested, gain_in_chi2
from .phases import NEEDS_PHASES, per_jitter, told_apart
from .rise_curves import FADING, Motion, RiseCurve, rise_model

_FARTHEST = 1.2  # rad out of the plane; nearer the vertical, no feedback holds the phase
_FEWEST_ROWS = 3  # of a fill
_ALLOWED = 2  # χ²/ndf, since a phase that wanders within a fill adds some
_FADES = 25  # the gain in χ² that shows a decoherence that is not exponential
_LOCKS = 100  # the gain in χ² that leaves no doubt of a locked phase
_MOST_OFFSET = 0.25  # of the polarisation, at the start of a fill
_LOCKED = Motion(is_locked=True, detuning=0.0)  # a feedback takes any detuning away


class _Rise(NamedTuple):
    """A fit to the rows that have weights in ``fills``."""

    fills: Fills
    motion: Motion
    fit: Nested
    is_whole: bool = False


class _Campaign(NamedTuple):
    """The fills of a map, and what is known about them."""

    fills: Fills
    is_angle: bool
    polarisation: float | None

    def curve(self, fills: Fills, motion: Motion) -> RiseCurve:
        has_drift = _phases(fills)[1][fills.point, None]
        return RiseCurve(motion, self.is_angle, fills.phase, has_drift, fills.ends.max())

    def fitted(self, wanted: Any, motion: Motion, start: Parameters, **options: Any) -> _Rise:
        """Fit the wanted rows."""
        fills = self.fills.only(wanted)
        shared = ("bending",) * (not self.polarisation)
        model = rise_model(fills, self.curve(fills, motion), shared, start)
        return _Rise(fills, motion, fit_nested(fills, model, start, **options))

    def model_of(self, rise: _Rise) -> Floats:
        """The fitted values, at all times."""
        model = rise_model(rise.fills, self.curve(rise.fills, rise.motion), (), rise.fit.values)
        return model.curve(model.spread(rise.fit.values, rise.fills), rise.fills.time)[0]


def from_rises(
    fills: Fills, swings: Swings, detuning: float, polarisation: float | None, *, is_angle: bool
) -> Rates:
    """Fit whole fills if a free spin describes them, and else the first rise of each."""
    campaign = _Campaign(fills, is_angle, 1.0 if is_angle else polarisation)
    # A table does not say in which sense its phases count, and so not the detuning's sign either.
    free = [Motion(False, size) for size in dict.fromkeys((detuning, -detuning))]
    early = _before_any_bend(fills)
    guesses = {motion: _guess(campaign, early, motion, swings) for motion in [_LOCKED, *free]}
    if not _phases(fills)[0].any():
        seen = campaign._replace(fills=fills.only(swings.is_seen[fills.point, None]))
        return _rates(campaign, _best([_whole(seen, motion, guesses[motion]) for motion in free]))
    locked, *unlocked = _first_rises(campaign, early, guesses)
    rise, first = _best([locked, *unlocked]), _best(unlocked)
    has_more = np.count_nonzero(fills.weights) > 1.05 * np.count_nonzero(first.fills.weights)
    if has_more and gain_in_chi2(first.fit, locked.fit)[0] < _LOCKS:
        wholes = _whole_fits(campaign, unlocked, guesses)
        rise = next((whole for whole in wholes if _describes_all(campaign, whole, rise)), rise)
    # Spin tunes with a spread do not make the polarisation fall exponentially.
    start = rise.fit.values | dict.fromkeys(FADING, 0.0)
    faded = campaign.fitted(rise.fills.weights > 0, rise.motion, start)
    if gain_in_chi2(rise.fit, faded.fit)[0] > _FADES:
        rise = rise._replace(fit=faded.fit)
    return _rates(campaign, rise)


def _phases(fills: Fills) -> tuple[Any, Any]:
    return told_apart(fills.point, fills.phase[:, 0], np.count_nonzero(fills.weights, axis=1))


def _best(rises: list[_Rise]) -> _Rise:
    """Of fits to the same rows. A point that is spoilt in all of them does not count."""
    counted = np.any([rise.fit.is_typical for rise in rises], axis=0)
    return min(rises, key=lambda rise: rise.fit.points.chi2[counted].sum())


def _rate(at: Parameters) -> Floats:
    return np.hypot(at["x"], at["z"]) * math.sqrt(at["bending"])


def _first_rises(campaign: _Campaign, early: Any, starts: dict[Motion, Parameters]) -> list[_Rise]:
    """A fit of each motion, all to the same rows. Those follow from the fitted rates."""
    fills, best = campaign.fills, list(starts.values())[-1]
    for steps in (3, 3, 20):
        wanted = early & (_rate(best)[fills.point, None] * fills.time <= _FARTHEST)
        rises = [campaign.fitted(wanted, *pair, steps=steps) for pair in starts.items()]
        starts = {rise.motion: rise.fit.values for rise in rises}
        early, best = True, _best(rises).fit.values
    return rises


def _linear(
    campaign: _Campaign, wanted: Any, motion: Motion, rate: Any, decay: float
) -> tuple[Parameters, float]:
    """The vectors that fit best if the rates in the shape of the curves are held, and their χ²."""
    fills = campaign.fills.only(wanted)
    if campaign.is_angle:
        fills = fills._replace(values=np.sin(fills.values))
    zeros = np.zeros(fills.point[-1] + 1)
    square = (zeros + rate)[fills.point, None] ** 2
    cosine, sine = np.cos(fills.phase), np.sin(fills.phase)

    def curve(_: Parameters, time: Floats) -> tuple[Floats, dict[str, Any]]:
        first, second = vertical(square, decay, motion.detuning, time)
        x, z = first * cosine - second * sine, first * sine + second * cosine
        return 0 * time, {"offset": 1.0, "x": x, "z": z}

    start = {"offset": np.zeros(fills.point.size), "x": zeros, "z": zeros}
    fit = fit_nested(fills, Model(curve, ("offset",), ("x", "z"), (), lambda _: {}), start, 1)
    vector = {name: fit.values[name] * fit.points.determined for name in "xz"}
    return start | vector | {"drift": zeros, "decay": decay}, fit.points.chi2.sum()


def _guess(campaign: _Campaign, early: Any, motion: Motion, swings: Swings) -> Parameters:
    """From the frequencies of the points that swing, and from the early slopes of the others."""
    fills, is_seen = campaign.fills, swings.is_seen & (swings.is_seen.sum() > 2)
    rate, decay = swings.rates.values * is_seen, max(swings.decay, 0) * is_seen.any()
    if is_seen.any():  # then the others come close to swinging too
        wanted = is_seen[fills.point, None] | early & (fills.time < fills.time.max() / 2)
        shapes = [(rate, decay)]
    else:  # noise may hide a bend from the early rows, so try some common ones
        wanted = early
        shapes = [*np.array([(0, 0), (2, 0), (0, 4), (2, 4), (2, 10)]) / fills.time.max()]
    tried = (_linear(campaign, wanted, motion, *shape) for shape in shapes)
    start = min(tried, key=lambda pair: pair[1])[0]
    sizes = np.hypot(start["x"], start["z"]) / np.where(is_seen, rate, 1.0)
    size = float(np.clip(np.median(sizes[is_seen]), 0.01, 1)) if is_seen.any() else 1.0
    size = campaign.polarisation or size
    is_chance = is_seen & (sizes < size / 2) & bool(np.ptp(fills.phase))
    if is_chance.any():  # a swing with far less than the whole polarisation was mostly noise
        rest = swings._replace(is_seen=is_seen & ~is_chance)
        return _guess(campaign, early, motion, rest)
    if not np.ptp(fills.phase):  # what a lone phase does not see of the rate is across it
        start["z"] = rate * np.sqrt(np.maximum(1 - sizes**2, 0.01))
        sizes = np.hypot(start["x"], start["z"]) / np.where(is_seen, rate, 1.0)
    stretch = np.where(is_seen, size / np.maximum(sizes, 1e-6), 1.0)
    return start | {"x": start["x"] * stretch, "z": start["z"] * stretch, "bending": size**-2}


def _whole_fits(
    campaign: _Campaign, first: list[_Rise], guesses: dict[Motion, Parameters]
) -> Iterator[_Rise]:
    """From the first rises, from the swings, and last with a decay for each point."""
    fits = [_best([_whole(campaign, rise.motion, rise.fit.values) for rise in first])]
    yield fits[0]
    fits.append(_best([_whole(campaign, rise.motion, guesses[rise.motion]) for rise in first]))
    yield fits[1]
    best = _best(fits)
    if (decay := best.fit.values["decay"]) > 5 * best.fit.error("decay"):
        decays = np.full(best.fit.freedom.size, decay)
        yield _whole(campaign, best.motion, best.fit.values | {"decay": decays})


def _whole(campaign: _Campaign, motion: Motion, start: Parameters) -> _Rise:
    whole = campaign.fitted(True, motion, start)
    if not campaign.is_angle:
        return whole._replace(is_whole=True)
    # At the vertical the angle turns back, and so its noise is no longer Gaussian.
    errors = np.sqrt(whole.fit.variance / np.maximum(whole.fills.weights, 1e-300))
    is_clear = np.abs(campaign.model_of(whole)) < math.pi / 2 - np.maximum(3 * errors, 0.02)
    return campaign.fitted(is_clear, motion, whole.fit.values)._replace(is_whole=True)


def _describes_all(campaign: _Campaign, whole: _Rise, first: _Rise) -> bool:
    """Whether whole fills fit as well as their first rises do, and agree with them."""
    from scipy.special import chdtrc, fdtrc

    fit, has_errors = whole.fit, campaign.fills.has_errors
    risen = first.fit.is_typical & _has_rows(first.fills)
    if risen.sum() < 6:  # the swings are too fast for a first rise
        return True
    if (both := fit.is_typical & risen).sum() < 0.9 * risen.sum():
        return False
    (chi2, freedom), (before, less) = (
        (f.points.chi2[both].sum(), f.freedom[both].sum()) for f in (fit, first.fit)
    )
    scatter = max(before / less, has_errors, 1e-300)
    again = campaign.fitted(first.fills.weights > 0, whole.motion, fit.values, steps=1).fit
    lost = max(again.first_chi2[both].sum() - before, 0) / scatter
    agrees = chdtrc(2 * both.sum() + 2, lost) > 1e-3
    is_as_good = fdtrc(freedom, less, chi2 / freedom / scatter) > 1e-3
    return bool(agrees and is_as_good)


def _has_rows(fills: Fills) -> Any:
    """The points that have enough rows in two fills, or in the only one that any has."""
    enough = fills.summed(np.count_nonzero(fills.weights, axis=1) >= _FEWEST_ROWS)
    return enough >= (2 if np.ptp(fills.phase) else 1)


def _rates(campaign: _Campaign, rise: _Rise) -> Rates:
    """The rates of a fit, and the points that have none."""
    fills, fit, given = rise.fills, rise.fit, campaign.polarisation
    at, found, variance = fit.values, fit.points, fit.variance
    bending, bending_err = at["bending"], 0.0 if given else fit.error("bending")
    has_scale = bool(given) or bending > 10 * bending_err > 0
    size = bending**-0.5 if has_scale else 1.0
    values, errors = length(found, variance)

    has_phases = _phases(campaign.fills)[0]
    failures, usable = {NEEDS_PHASES: ~has_phases}, _phases(fills)[0]
    if campaign.is_angle and not np.ptp(fills.phase):  # an angle that swings needs no second phase
        values = _rate(at)
        has_phases = usable = (values * fills.ends >= LEAST_ANGLE) & (errors < 0.1 * values)
        failures = {TOO_SLOW: ~usable}
    usable = usable & found.determined & _has_rows(fills)
    noise = np.sqrt(variance / np.maximum(fills.weights.sum(axis=1), 1e-300))
    is_tipped = usable & fills.largest(np.abs(at["offset"]) > _MOST_OFFSET * size + 8 * noise)
    is_bad = misfits(fills.has_errors, found.chi2, fit.freedom, _ALLOWED) | ~fit.is_settled
    if not fills.has_errors:  # then a point stands out against the others, and against its rise
        whole = fills.summed((fills.weights * fills.centred**2).sum(axis=1))
        is_bad |= (found.chi2 > 3 * variance * fit.freedom + 30 * variance) & (
            whole < 20 * found.chi2
        )
    failures |= {
        "too few of their times fall in the first rise": has_phases & ~usable,
        "they do not start in the ring's plane at time 0": is_tipped,
        "they do not rise as a resonant spin of this polarisation, or have too small errors": (
            usable & ~is_tipped & is_bad
        ),
    }
    along = direction(found).T
    shared = along[0] * fit.shifts["x"] + along[1] * fit.shifts["z"]
    if has_scale and not given:
        shared = shared + np.outer(fit.shifts["bending"], values) / (2 * bending)
    decay, decay_notes = shared_decay(fit)
    if FADING[0] in at:
        decay, decay_notes = None, ["The rises slow down as if by decoherence, which is fitted."]
    return Rates(
        values=values / size,
        errors=errors / size if variance else None,
        failures=failures,
        has_scale=has_scale,
        notes=_notes(campaign, rise, has_scale) + decay_notes,
        per_jitter=per_jitter(fills.point, found, fit.information) / size,
        shared=shared * math.sqrt(variance) / size,
        decay=decay,
    )


def _notes(campaign: _Campaign, rise: _Rise, has_scale: bool) -> list[str]:
    part = "whole course" if rise.is_whole else "first rise"
    quantity = "angle out of the plane" if campaign.is_angle else "polarisation against the phase"
    note = f"Each strength comes from the {part} of the {quantity}"
    if campaign.is_angle:
        return [f"{note}."]
    if campaign.polarisation:
        return [f"{note}, which starts at a size of {formatted(campaign.polarisation)}."]
    if not has_scale:
        return [f"{note}.", NO_POLARISATION]
    size = rise.fit.values["bending"] ** -0.5
    shown = formatted(size, size**3 * rise.fit.error("bending") / 2)
    return [f"{note}. The way that the rises bend gives a polarisation of {shown}."]


def _before_any_bend(fills: Fills) -> Any:
    """The rows of each point until one of its fills has come half as far as any in the map."""
    is_used = fills.weights > 0
    # A mean from the start is half of a rise, with far less noise.
    counts = np.cumsum(is_used, axis=1)
    means = np.cumsum(fills.values * is_used, axis=1) / np.maximum(counts, 1)
    first = np.argmax(counts >= np.minimum(_FEWEST_ROWS, counts[:, -1:]), axis=1)[:, None]
    risen = np.abs(means - np.take_along_axis(means, first, 1)) * (counts >= _FEWEST_ROWS)
    noise = np.median(np.abs(np.diff(fills.values[is_used], 2))) if is_used.sum() > 2 else 0.0
    is_far = is_used & (risen > max(0.4 * risen.max(), 3 * noise))
    ends = -fills.largest(-np.where(is_far, fills.time, np.inf).min(axis=1))
    return fills.time <= ends[fills.point, None]
