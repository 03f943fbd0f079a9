"""Resonance strengths from polarimeter counts."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from ..kernels.arrays import Floats
from ..kernels.drive.polarimetry import BIN_MEAN
from ..measure.spin_axis import spin_orbit
from ..measure.strength import resonance_strength
from ..model.description import batched, driver, is_setting, tolerant
from ..model.dynamics.one_turn import orbit
from ..model.dynamics.rf_frequency import from_resonance
from ..model.numbers import POSITIVE, checked_number
from ..scans.results import setup_of
from .fills import COUNTS, OWN_TURNS, PILOT
from .steady_rotation import Expected, Means, driven_angle, least_asymmetry

if TYPE_CHECKING:
    import xarray

_POOLED = ("rf_phase", "spin_azimuth")
_APPLIED = ("frequency_correction", "phase_correction")
_FEWEST_COUNTS = 20  # in an interval, for Gaussian errors
_INTERVALS_AT_ONCE = 2**16
# How far the setup may be from the true ring: in the filter's field, and in the axis's tilt in rad.
_FIELD_DOUBT, _TILT_DOUBT = 1.25, 5e-3
_REASONS = (
    f"fewer than {_FEWEST_COUNTS} counts in an interval",
    "a strength that the fills do not determine: each point needs fills at two phases about π/2 "
    "apart, and an in-plane polarisation that can be followed",
    f"a result that depends on what the feedback did: include {' and '.join(_APPLIED)}, which "
    "are 0 if there was none",
    "a spin that turns too far in one interval to be followed, or may do so, or less polarisation "
    "than expected: shorten the polarimeter's interval, or give the right asymmetry",
    "counts that one steady resonance does not describe",
)
_UNCHECKED = (
    "No asymmetry was given, so only the setup and the other fills can show a spin that turns by "
    "more than π in an interval."
)


def strength_from_counts(
    fills: xarray.Dataset, *, asymmetry: float | None = None
) -> xarray.Dataset:
    """Find resonance strengths, with their errors, from the counts of a polarimeter.

    The fills along ``rf_phase`` or ``spin_azimuth`` make one point together. A fill that is locked
    to the RF sees only one component of the resonance, so a point needs two, about π/2 apart.
    The polarisation and the analysing power cancel. The tune may drift, and the RF may be detuned.

    Parameters
    ----------
    fills : xarray.Dataset
        The result of `simulate_fill`. Only what an experimenter knows is read: the counts, the
        turns, the feedback's two corrections, and the setup's amplification, detuning and axis.
        The counts of a pilot bunch show the drift of the tune, also while the spin is vertical.
    asymmetry : float, optional
        The analysing power times the polarisation at the start, to about 5%. It does not enter
        the strength. It only reveals a spin that turns too fast for the interval, whose counts
        look like those of a slow one. The default is what `simulate_fill` recorded. With none,
        a point is not ``ok`` if its setup allows such a spin, or if other fills show more
        polarisation than a slow spin would leave it.

    Returns
    -------
    xarray.Dataset
        ``strength`` and ``strength_err``, per turn, and ``ok`` for each point. Where the counts
        give no reliable strength, ``ok`` is False, both are NaN, and a warning says why.

    Examples
    --------
    >>> import numpy as np, spinkernel as sk
    >>> fills = sk.simulate_fill(sk.cosy(edm=1e-18), scan={"rf_phase": [0, np.pi / 2]})
    >>> print(f"{sk.strength_from_counts(fills).strength:.0e}")
    9e-11
    """
    import xarray

    if not isinstance(fills, xarray.Dataset) or not {*COUNTS, "turn"} <= set(fills.variables):
        raise InputError(f"strength_from_counts needs a Dataset with turn, {', '.join(COUNTS)}")
    turns = np.atleast_1d(fills["turn"].values)
    if turns.size < 4 or np.ptp(np.diff(turns)) or turns[1] <= turns[0]:
        raise InputError("strength_from_counts needs 4 or more intervals in a row, with no gaps")
    recorded_asymmetry, may_have_feedback = _recorded(fills)
    if asymmetry is None:
        asymmetry = recorded_asymmetry
    else:
        asymmetry = checked_number("asymmetry", asymmetry, POSITIVE)
    table = _Table(fills)
    if table.setting("sweep_rate", 0.0).any():
        raise InputError("a strength needs fills at a fixed RF frequency: sweep_rate must be 0")
    counts, pilot = table.counts(""), table.counts(PILOT) if _has_pilot(fills) else None
    slip, jumps, has_corrections = table.known_motion()
    has_counts = _has_enough(counts)  # a ring with no closed orbit has none
    if pilot is not None:
        has_counts &= _has_enough(pilot)
    if not (np.isfinite(slip[has_counts]).all() and np.isfinite(jumps[has_counts]).all()):
        raise InputError(f"time, detuning, {' and '.join(_APPLIED)} must be finite numbers")
    is_unknown = may_have_feedback and not has_corrections
    is_steered = is_unknown | ((jumps != 0) | (np.diff(slip) != 0)).any(axis=-1, keepdims=True)
    is_steered &= pilot is None
    per_angle = 1 / (math.tau * table.stretch * abs(table.setting("amplification", 1.0)))[:, 0, 0]
    projection = table.projection(has_counts)
    usable = projection > 0.01  # an axis in the plane leaves left and right blind
    most = np.zeros(usable.size) if asymmetry else table.most_strength(usable) / per_angle
    parts = _in_parts(usable, counts[0, 0].size)
    bunches = [counts] if pilot is None else [counts, pilot]
    starts = (_asymmetries(own[:, part], projection[part]) for own in bunches for part in parts)
    length = asymmetry or max((least_asymmetry(*start) for start in starts), default=0.0)
    angle, error = np.full((2, usable.size), np.nan)
    faults = np.zeros((len(_REASONS), usable.size), bool)
    faults[1] = ~usable
    for part in parts:
        rf = [x[part] for x in (slip, jumps, is_steered)]
        means, *other = (Means(*_asymmetries(c[:, part], projection[part]), *rf) for c in bunches)
        means = means._replace(pilot=next(iter(other), None))
        expected = Expected(length, not asymmetry, most[part])
        with np.errstate(all="ignore"):  # what is not finite is not ok
            found = driven_angle(means, expected, is_feedback_unknown=is_unknown)
        angle[part], error[part], faults[1:, part] = found.angle, found.error, found[2:]
    faults[0] = ~has_counts
    ok = ~faults.any(axis=0)
    strength, error = np.where(ok, [angle, error], np.nan) * per_angle
    columns = {"strength": strength, "strength_err": error, "ok": ok}
    attributes = fills.attrs | {"derived": "strength_from_counts"}
    if asymmetry is None:
        attributes["notes"] = f"{attributes.get('notes', '')}\n{_UNCHECKED}".strip()
    if not ok.all():
        first = np.bincount(faults[:, ~ok].argmax(axis=0), minlength=len(_REASONS))
        reasons = (f"{n} with {why}" for n, why in zip(first, _REASONS, strict=True) if n)
        warn(
            f"{first.sum()} of {ok.size} points have no reliable strength (ok=False): "
            + "; ".join(reasons)
        )
    point = table.point
    variables = {
        n: (point.dims, v.reshape(point.shape), {"units": "1"}) for n, v in columns.items()
    }
    return xarray.Dataset(variables, point.coords, attributes)


def _has_pilot(fills: xarray.Dataset) -> bool:
    missing = [PILOT + name for name in COUNTS if PILOT + name not in fills.variables]
    if 0 < len(missing) < len(COUNTS):
        raise InputError(f"the fills have some counts of a pilot bunch, but no {missing[0]}")
    return not missing


def _has_enough(counts: Floats) -> Any:
    totals = np.minimum(counts[:2].sum(axis=0), counts[2:].sum(axis=0))
    return totals.min(axis=(1, 2)) >= _FEWEST_COUNTS


def _recorded(fills: xarray.Dataset) -> tuple[float | None, bool]:
    """The asymmetry at the start, if the fills state it, and whether feedback may have acted."""
    try:
        options = json.loads(fills.attrs["call"])["options"]
        asymmetry = options["polarimeter"]["analysing_power"] * math.hypot(*options["spin"])
        return asymmetry, options["feedback"] is not None
    except (KeyError, TypeError, ValueError):
        return None, True


class _Table:
    """What is known about the fills, as arrays of shape (points, fills, intervals)."""

    def __init__(self, fills: xarray.Dataset) -> None:
        self._fills, self._setup = fills, setup_of(fills, unused=_POOLED)
        pooled = [dim for dim in _POOLED if dim in fills["left"].dims]
        self._like = fills["left"].transpose(..., *pooled, "turn")
        self.point = self._like.isel(dict.fromkeys([*pooled, "turn"], 0), drop=True)
        self._shape = (self.point.size, -1, fills.sizes["turn"])
        self.stretch: Any = float(fills["turn"].values[1] - fills["turn"].values[0])
        if OWN_TURNS in fills.variables:
            self.stretch = self.flat(fills[OWN_TURNS])[..., :1]

    def flat(self, values: xarray.DataArray) -> Floats:
        spread = values.variable.set_dims(self._like.sizes).values
        return spread.reshape(self._shape).astype(np.float64)

    def counts(self, prefix: str) -> Floats:
        """Of one bunch, with the detectors on a first axis."""
        counts = np.array([self.flat(self._fills[prefix + name]) for name in COUNTS])
        if not (np.isfinite(counts) & (counts >= 0)).all():
            raise InputError("the counts must be numbers, 0 or more, but some are negative or NaN")
        return counts

    def setting(self, name: str, default: float) -> Floats:
        """A setting that may have been scanned, under its short name or the driver's."""
        setup = self._setup
        if setup and setup.knobs:  # which may add to it
            whole = getattr(driver(batched(setup, self._scanned(slice(None)))), name)
            return np.reshape(whole, (-1, 1, 1)) + np.zeros(self._like.shape).reshape(self._shape)
        own = [f"{setup.elements[-1].name}.{name}"] if setup else []
        for written in (name, *own):
            if written in self._fills.variables:
                return self.flat(self._fills[written])
        return np.full(self._like.shape, setup[name] if setup else default).reshape(self._shape)

    def known_motion(self) -> tuple[Floats, Floats, bool]:
        """The slip in each interval and the jumps between them, and whether both are complete."""
        fills, detuning = self._fills, self._detuning()
        seconds: Any = self.stretch / self._setup.f_rev if self._setup else None
        if "time" in fills.variables:
            seconds = np.diff(self.flat(fills["time"])[..., :2])
        if seconds is None:
            return np.zeros_like(detuning), np.zeros_like(detuning[..., 1:]), False
        if not set(_APPLIED) <= set(fills.variables):
            return -math.tau * seconds * detuning, np.zeros_like(detuning[..., 1:]), False
        frequency, phase = (self.flat(fills[name]) for name in _APPLIED)
        return -math.tau * seconds * (detuning + frequency), np.diff(phase), True

    def _detuning(self) -> Floats:
        """In Hz. With an ``rf_frequency``, it follows from each point's own spin tune."""
        stated = self.setting("detuning", 0.0)
        if self._setup is None:
            return stated
        rings = tolerant(batched(self._setup, self._scanned(slice(None))))
        if driver(rings).rf_frequency is None:
            return stated
        hertz = from_resonance(rings, orbit(rings).spin_tune)[1]
        return np.reshape(hertz, (-1, 1, 1)) + np.zeros_like(stated)

    def _scanned(self, wanted: Any) -> dict[str, Floats]:
        """The scanned settings of the wanted points."""
        return {
            str(name): values.variable.set_dims(self.point.sizes).values.reshape(-1)[wanted]
            for name, values in self.point.coords.items()
            if values.ndim and self._setup and is_setting(self._setup, str(name))
        }

    def _scan(self, wanted: Any) -> Any:
        import pandas

        return pandas.DataFrame(scanned) if (scanned := self._scanned(wanted)) else None

    def projection(self, wanted: Any) -> Floats:
        """How much better the detectors see the spin along its axis than across, or else 0."""
        ratio = wanted.astype(np.float64)
        if self._setup is not None and wanted.any():
            axis = spin_orbit(self._setup, scan=self._scan(wanted))
            ratio[wanted] = axis["axis_y"].values / np.sqrt(1 - axis["axis_x"].values ** 2)
        return ratio

    def most_strength(self, wanted: Any) -> Floats:
        """The largest strength that a ring like the setup may have, or 0 if there is no setup."""
        most = np.zeros(wanted.size)
        if self._setup is not None and wanted.any():
            own = resonance_strength(self._setup, method="averaged", scan=self._scan(wanted))
            unseen = abs(self._setup.psi_wf) / (4 * math.pi) * _TILT_DOUBT
            most[wanted] = _FIELD_DOUBT * own["strength"].values + unseen
        return most


def _in_parts(usable: Any, intervals: int) -> list[Any]:
    """The numbers of the usable points, in runs that are small in memory."""
    points, at_once = np.flatnonzero(usable), max(_INTERVALS_AT_ONCE // intervals, 1)
    return [points[start : start + at_once] for start in range(0, points.size, at_once)]


def _asymmetries(counts: Floats, projection: Floats) -> tuple[Floats, Floats, Any, Floats]:
    """The vertical and the complex in-plane asymmetry, each with its variance."""
    left, right, up, down = counts[0], counts[1], counts[2:6], counts[6:]
    sideways, upright = left + right, (up + down).sum(axis=0)
    vertical, difference, scale = (left - right) / sideways, up - down, projection[:, None, None]
    sine, cosine = (difference[:2] - difference[2:]) * 2 / (BIN_MEAN * upright)
    vertical_share = np.maximum(1 - _nearby(vertical**2), 0.01)
    in_plane_share = 2 / BIN_MEAN**2 - _nearby(sine**2 + cosine**2) / 2
    return (
        vertical / scale,
        vertical_share / (sideways * scale**2),
        cosine + 1j * sine,
        np.maximum(in_plane_share, 1) / upright,
    )


def _nearby(values: Floats) -> Floats:
    """The mean of the two neighbours: an interval's own value would tie its weight to its noise."""
    padded = np.pad(values, ((0, 0), (0, 0), (1, 1)), "reflect")
    return (padded[..., 2:] + padded[..., :-2]) / 2
