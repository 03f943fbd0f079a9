"""The driven rotation that explains a spin which is known only as a mean over each interval.

Time is counted in intervals. In the frame that turns with the RF, the vertical component y and
the complex in-plane component p obey ``y' = −Re(w̄ p)`` and ``p' = iδ p + w y``, where ``|w|`` is
the driven angle and δ the slip of the spin against the RF. Within an interval that is a steady
rotation by Θ = √(|w|² + δ²), so the mean spin S gives the spin at both ends exactly:

    S + g S'' ± S' / 2,   g = (1 − (Θ/2) cot(Θ/2)) / Θ²

The end of each interval must be the start of the next. For y this determines w, by least squares
with noise in y and p alike (the Gauss-Helmert model). For the phase of p it determines δ.

Arrays are (points, fills, intervals), and the fills of a point share w.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Floats

Complexes = Any

_MOST_STEPS, _LONGEST_STEP = 60, 0.6  # a longer step can jump to an alias
_SETTLED = 0.01  # of the error
_SLIP_STEP = 0.05  # rad: how much the slip is expected to change from one interval to the next
_FINEST_PHASE = 0.015  # rad; trusting a phase further makes the steps unstable
# rad: the driven angles, free and under feedback, up to which simulations give unit pulls
_FASTEST, _FASTEST_LOCKED = 2.3, 1.5
_MOST_UNKNOWN_SLIP = 2.7  # rad; at π its sign is lost
_HIDDEN_SLIP = 0.3  # rad: what a feedback may take back in each interval, unseen
_LOCK_FOLLOWS = 0.6  # rad: the driven angle up to which a feedback holds the phase
_HARDLY = 0.4  # of the error
_MOST_NOISE = 0.2  # of the information in the worse direction
_UNLIKELY = 1e-6  # probability of a χ² so high
_EARLY = 10  # intervals in which the beam has not yet decohered
_ASYMMETRY_DOUBT = 0.05


class Means(NamedTuple):
    """The asymmetries of each interval, and what is known of the RF."""

    vertical: Floats
    vertical_variance: Floats
    in_plane: Complexes
    in_plane_variance: Floats  # of each component
    known_slip: Floats  # rad in each interval, from the detuning and the feedback
    jumps: Floats  # rad, of the RF phase between two intervals
    is_steered: Any  # whether a feedback may have acted on this bunch's phase, one entry a fill
    pilot: Any = None  # the means of a bunch that is not driven, and that has the same slip

    def of(self, points: Any) -> "Means":
        own = (values[points] for values in self[:-1])
        return Means._make([*own, self.pilot and self.pilot.of(points)])


class Driven(NamedTuple):
    """For each point the driven angle in one interval, and each reason not to trust it."""

    angle: Floats
    error: Floats
    is_undetermined: Any
    needs_feedback: Any
    is_too_fast: Any
    is_misfit: Any


class _Step(NamedTuple):
    change: Complexes  # of w
    information: Floats  # (points, 2, 2)
    chi2: Floats


class Expected(NamedTuple):
    """What tells a slow spin from a fast one whose means look the same."""

    asymmetry: float  # the true length of the spin at the start
    is_only_a_bound: bool  # if so, the true length may be greater
    most_angle: Floats  # the driven angle that each point may have at most, or 0 if not known


def driven_angle(means: Means, expected: Expected, *, is_feedback_unknown: bool) -> Driven:
    """The size of w.

    An unknown feedback's jumps cannot be told from a slip. The spin is then taken to be locked,
    and the result counts only if a slip would hardly change it.
    """
    from scipy.special import chdtrc

    _, fills, intervals = means.vertical.shape
    w, drift, information, chi2 = _settled(means, is_locked=is_feedback_unknown)
    is_undetermined = ~(_false_information(means, w) < _MOST_NOISE * _least(information))
    angle, error = _length(w, np.where(is_undetermined[:, None, None], np.eye(2), information))
    is_misfit = ~(chdtrc(fills * (intervals - 1) - 2, chi2) > _UNLIKELY)
    is_too_fast = angle > np.where(means.is_steered.any(axis=(1, 2)), _FASTEST_LOCKED, _FASTEST)
    needs_feedback = np.zeros(w.size, bool)
    if is_feedback_unknown:
        locked, drift = drift, np.zeros_like(drift)
        for _ in range(3):
            drift = _drift(means, w, drift, np.zeros(w.size))
        for possible in (drift, locked + _HIDDEN_SLIP):
            other = w + _step(means, w, possible).change
            needs_feedback |= ~(np.abs(np.abs(other) - np.abs(w)) < _HARDLY * error)
        needs_feedback |= is_misfit
    else:
        is_too_fast |= np.abs(drift).max(axis=(1, 2)) > _MOST_UNKNOWN_SLIP
    is_too_fast |= _may_be_an_alias(means, w, drift, expected)
    return Driven(angle, error, is_undetermined, needs_feedback, is_too_fast, is_misfit)


def _settled(means: Means, *, is_locked: bool) -> tuple[Complexes, Floats, Floats, Floats]:
    """w, the unknown part of δ, the information on w, and χ², which is NaN if w never settles."""
    points = len(means.vertical)
    w, drift = np.zeros(points, complex), -means.known_slip * is_locked
    information, (chi2, doubt) = np.empty((points, 2, 2)), np.empty((2, points))
    active = np.arange(points)
    for count in range(_MOST_STEPS):
        own = means.of(active)
        # A fast oscillation would look like a slip, until w is known roughly.
        if count and not is_locked:
            drift[active] = _drift(own, w[active], drift[active], doubt[active])
        change, information[active], chi2[active] = _step(own, w[active], drift[active])
        w[active] += change / np.maximum(np.abs(change) / _LONGEST_STEP, 1)
        doubt[active] = np.minimum(np.abs(change), _LONGEST_STEP)
        if count > 1:
            active = active[_in_errors(change, information[active]) > _SETTLED]
        if not active.size:
            break
    chi2[active] = np.nan
    return w, drift, information, chi2


def _least(information: Floats) -> Any:
    return np.linalg.eigvalsh(information)[:, 0]


def _curvature(squared_angle: Floats) -> tuple[Floats, Floats]:
    """g, and its derivative by Θ²."""
    squared = np.maximum(squared_angle, 1e-3)  # below, both are constant but for rounding
    half = np.sqrt(squared) / 2
    cot = half / np.tan(half)
    return (1 - cot) / squared, (squared / 4 + cot * (cot + 1) - 2) / (2 * squared**2)


def _solved(diagonal: Floats, beside: Floats, *sides: Floats) -> Floats:
    """Solve each fill's symmetric tridiagonal system, for each of the right-hand ``sides``."""
    from scipy.linalg import solve_banded

    bands = np.zeros((3, *diagonal.shape))
    bands[0, ..., 1:], bands[1], bands[2, ..., :-1] = beside, diagonal, beside
    columns = np.reshape(sides, (len(sides), -1)).T
    found: Any = solve_banded((1, 1), bands.reshape(3, -1), columns, check_finite=False)
    return found.T.reshape(len(sides), *diagonal.shape)


def _step(means: Means, w: Complexes, drift: Floats) -> _Step:
    """One step towards the w for which y is continuous."""
    y, y_variance, p, p_variance = means[:4]
    w, slip = w[:, None, None], means.known_slip + drift
    squared = np.abs(w) ** 2
    g, g_slope = _curvature(squared + slip**2)
    # At the start and the end, y is  of_y · y + Re(w̄ · p · (±1/2 − i · twist)).
    of_y, twist, driving = 1 - g * squared, g * slip, w.conj() * p
    middle = of_y * y + twist * driving.imag
    gaps = (middle + driving.real / 2)[..., 1:] - (middle - driving.real / 2)[..., :-1]
    shared = of_y**2 * y_variance + squared * twist**2 * p_variance
    # The slip is known only about as well as it keeps from one interval to the next.
    of_slip = g * driving.imag + 2 * slip * g_slope * (slip * driving.imag - squared * y)
    shared += 2 * of_slip**2 * (np.diff(drift) ** 2).mean(axis=-1, keepdims=True)
    apart = squared / 4 * p_variance
    diagonal = (shared + apart)[..., 1:] + (shared + apart)[..., :-1]
    beside = (apart - shared)[..., 1:-1]

    # The derivatives are taken at the means that close the gaps. Noise would bias them otherwise.
    forces = np.pad(_solved(diagonal, beside, gaps)[0], ((0, 0), (0, 0), (1, 1)))
    before, after = forces[..., :-1], forces[..., 1:]
    y = y - y_variance * of_y * (before - after)
    noise = p_variance * w * ((before + after) / 2 + 1j * twist * (before - after))
    # A lock turns the true spin against the slow noise in its phase, so none is left to take off.
    locked_at = np.angle(p[..., :2].sum(axis=-1, keepdims=True))
    held = means.is_steered * np.exp(1j * locked_at - squared / _LOCK_FOLLOWS**2)
    p = p - noise + 1j * held * (held.conj() * noise).imag
    bending = slip * (w.conj() * p).imag - squared * y
    of_middle = 2 * w * (g_slope * bending - g * y) - 1j * twist * p
    gradient = (of_middle + p / 2)[..., 1:] - (of_middle - p / 2)[..., :-1]
    columns = np.array([gradient.real, gradient.imag])
    information = np.einsum("ipft,jpft->pij", columns, _solved(diagonal, beside, *columns))
    pull = np.einsum("ipft,pft->pi", columns, forces[..., 1:-1])
    change = -np.einsum("pij,pj->pi", np.linalg.pinv(information, hermitian=True), pull)
    return _Step(change @ [1, 1j], information, np.einsum("pft,pft->p", gaps, forces[..., 1:-1]))


def _drift(means: Means, w: Complexes, drift: Floats, doubt: Floats) -> Floats:
    """One step towards the smooth, unknown part of δ for which the phase is continuous."""
    equations = _phase_equations(means, w, drift, doubt)
    if means.pilot:
        equations += _phase_equations(means.pilot, 0 * w, drift, 0 * doubt)
    before, after, both, seen_before, seen_after = equations
    stiffness = _SLIP_STEP**-2
    diagonal = _by_interval(before + stiffness, after + stiffness) + 1e-3
    found = _solved(diagonal, both - stiffness, _by_interval(seen_before, seen_after))[0]
    return drift + np.clip(found - drift, -2 * _LONGEST_STEP, 2 * _LONGEST_STEP)


def _phase_equations(means: Means, w: Complexes, drift: Floats, doubt: Floats) -> Floats:
    """At each boundary, the terms of the normal equations for the slips before and after it.

    The more ``doubt`` there still is about w, the less δ may follow single intervals.
    """
    y, p, w, slip = means.vertical, means.in_plane, w[:, None, None], means.known_slip + drift
    g, g_slope = _curvature(np.abs(w) ** 2 + slip**2)
    rate = 1j * slip * p + w * y
    bending = 1j * slip * rate - w * (w.conj() * p).real
    middle, of_middle = p + g * bending, 2 * slip * g_slope * bending + g * (1j * rate - slip * p)
    ends, starts = (middle + rate / 2)[..., :-1], (middle - rate / 2)[..., 1:]
    # How the gap in the phase shrinks with the slip before it, and with the slip after it.
    before = ((of_middle + 0.5j * p)[..., :-1] / ends).imag
    after = ((0.5j * p - of_middle)[..., 1:] / starts).imag
    gaps = np.angle(starts / ends * np.exp(1j * means.jumps))
    variance = means.in_plane_variance * ((1 - g * slip**2) ** 2 + slip**2 / 4)
    variance += means.vertical_variance * np.abs(w) ** 2 / 4
    length = (y**2 + np.abs(p) ** 2).mean(axis=-1, keepdims=True)
    variance += length * (3 * doubt[:, None, None] + _FINEST_PHASE) ** 2
    weight = 1 / (variance[..., :-1] / np.abs(ends) ** 2 + variance[..., 1:] / np.abs(starts) ** 2)
    weight = weight**2 / (weight + 4)  # a phase that is mostly noise says nothing
    before, after, gaps = np.nan_to_num([before, after, gaps])
    seen = weight * (gaps + before * drift[..., :-1] + after * drift[..., 1:])
    squares = weight * before**2, weight * after**2, weight * before * after
    return np.array([*squares, seen * before, seen * after])


def _by_interval(before: Floats, after: Floats) -> Floats:
    """Add what each boundary gives to the interval before it, and to the one after it."""
    total = np.zeros((*before.shape[:-1], before.shape[-1] + 1))
    total[..., :-1] += before
    total[..., 1:] += after
    return total


def _in_errors(change: Complexes, information: Floats) -> Floats:
    vector = np.column_stack([change.real, change.imag])
    return np.sqrt(np.abs(np.einsum("pi,pij,pj->p", vector, information, vector)))


def _false_information(means: Means, w: Complexes) -> Floats:
    """What noise alone adds to the information, as a sum over the modes of a fill."""
    intervals = means.vertical.shape[-1]
    ratio = (means.in_plane_variance / means.vertical_variance).mean(axis=-1, keepdims=True)
    modes = 4 * np.tan(np.arange(1, intervals) * math.pi / (2 * intervals)) ** 2
    return (ratio / (modes + ratio * np.abs(w[:, None, None]) ** 2)).sum(axis=(1, 2))


def _length(w: Complexes, information: Floats) -> tuple[Floats, Floats]:
    """The length of w and its error. Noise across the vector only lengthens it."""
    covariance: Any = np.linalg.inv(information)
    direction = np.exp(1j * np.angle(w))
    along = _in_errors(direction, covariance) ** 2
    across = np.trace(covariance, axis1=1, axis2=2) - along
    return np.sqrt(np.maximum(np.abs(w) ** 2 - across, 0)), np.sqrt(along)


def _may_be_an_alias(means: Means, w: Complexes, drift: Floats, expected: Expected) -> Any:
    """Whether the spin may turn by 2πn ± Θ instead.

    The means would look the same, except that their turning part would be smaller in proportion.
    """
    y, y_variance, p, p_variance, known = (values[..., :_EARLY] for values in means[:5])
    w, slip = w[:, None, None], known + drift[..., :_EARLY]
    angle = np.maximum(np.hypot(np.abs(w), slip), 1e-6)
    along = (slip * y - (w.conj() * p).imag) / angle
    noise = p_variance + (p_variance + y_variance) / 2
    kept = np.sinc(angle / math.tau) ** 2
    seen = (y**2 + np.abs(p) ** 2 - along**2 - noise).sum(axis=(1, 2))
    whole = (kept * np.maximum(expected.asymmetry**2 - along**2, 0)).sum(axis=(1, 2))
    spread = np.sqrt(noise.mean(axis=(1, 2)) * 2 / whole) + 2 * _ASYMMETRY_DOUBT
    typical = angle.mean(axis=(1, 2))
    # The aliases next to Θ are its mirror images in the multiples of π on either side.
    below = math.pi * np.floor(typical / math.pi)
    others = np.abs([2 * (below + math.pi) - typical, np.where(below, 2 * below - typical, np.inf)])
    ratio = np.log(np.maximum(seen / whole, 1e-300))
    aliases = 2 * np.log(typical / others)
    if expected.is_only_a_bound:  # then only a spin that is clearly too short says anything
        is_short = (ratio < aliases[0] / 2) & (ratio < -2 * spread)
        return is_short | (np.hypot(expected.most_angle, slip.mean(axis=(1, 2))) >= others[0])
    return ~(np.abs(ratio - aliases) > np.abs(ratio) + 2 * np.minimum(spread, 0.5)).all(axis=0)


def least_asymmetry(y: Floats, y_variance: Floats, p: Complexes, p_variance: Floats) -> float:
    """The longest mean spin at the start of any fill, less its noise: a bound on the true one."""
    noise = (y_variance + 2 * p_variance)[..., :_EARLY]
    squares = (y**2 + np.abs(p) ** 2)[..., :_EARLY] - noise
    errors = np.sqrt(noise.mean(axis=-1) / (2 * noise.shape[-1]))
    return float(np.max(np.sqrt(np.maximum(squares.mean(axis=-1), 0)) - 3 * errors, initial=0))
