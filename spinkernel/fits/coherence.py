"""The spin coherence time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import lmfit
import numpy as np
import uncertainties
import xarray

from ..errors import InputError, one_of
from ..kernels.arrays import Floats
from .record import Fit, Uncertain, reported
from .samples import as_dataset, as_points, in_units, usable_points
from .solving import linear_solution, solve

_POWERS = {"gaussian": 2, "exponential": 1}
_ABOVE_NOISE = 4  # errors; the size of a noisy mean never reaches 0


def gaussian(t: Floats, initial: float, rate: float) -> Floats:
    """Falls to 1/e at t = 1/rate."""
    return initial * np.exp(-((rate * t) ** 2))


def exponential(t: Floats, initial: float, rate: float) -> Floats:
    """Falls to 1/e at t = 1/rate."""
    return initial * np.exp(-np.abs(rate * t))


class DecayModel(lmfit.Model):
    def __init__(self, power: int) -> None:
        super().__init__(gaussian if power == 2 else exponential)
        self.power = power

    def guess(self, data: Floats, t: Floats, **_: Any) -> lmfit.Parameters:
        """From the straight line that the logarithm is."""
        power = self.power
        level, fall = linear_solution([np.ones_like(t), -(t**power)], np.log(data), data)
        return self.make_params(initial=np.exp(level), rate=max(fall, 1e-6) ** (1 / power))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoherenceFit(Fit):
    """The result of ``fit_coherence_time``.

    Attributes
    ----------
    coherence_time : fitted number
        In s, until the in-plane polarisation has fallen to 1/e.
    initial : fitted number
        The in-plane polarisation at time 0.
    """

    coherence_time: Uncertain = reported("s", "in-plane polarisation down to 1/e")
    initial: Uncertain = reported("", "in-plane polarisation at the start")

    title = "Fit of the spin coherence time"


def fit_coherence_time(data: xarray.Dataset, *, shape: str = "gaussian") -> CoherenceFit:
    """Fit ``in_plane = initial · exp(−(time / coherence_time)²)`` to a result of ``track_bunch``.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
        ``time`` (s), ``in_plane`` and perhaps ``in_plane_err``, of one bunch. All times share the
        same particles, so those errors are taken as fully correlated.
    shape : {"gaussian", "exponential"}
        ``"exponential"`` drops the square.

    Returns
    -------
    CoherenceFit
        With ``coherence_time`` and ``initial``. If the polarisation hardly decays, or not with
        that shape, ``ok`` is false.

    Examples
    --------
    >>> from spinkernel import Bunch, cosy, track_bunch
    >>> bunch = Bunch(particles=4000, tune_spread=3e-10)
    >>> fit = fit_coherence_time(track_bunch(cosy(), bunch, 750_000_000, points=21))
    >>> round(fit.coherence_time.n, -2)
    1000.0
    """
    model = DecayModel(_POWERS[one_of("shape", shape, _POWERS)])
    data = as_dataset(data, ["time", "in_plane"], "fit_coherence_time")
    if sum(size > 1 for size in data["in_plane"].shape) > 1:
        raise InputError("fit_coherence_time takes one bunch at a time: select with .sel()")
    data = in_units(data, {"time": "s"})
    error = "in_plane_err" if "in_plane_err" in data else None
    points, notes = usable_points(data, ["time", "in_plane"], error)
    time, in_plane = points["time"], points["in_plane"]
    sampling = points.get("in_plane_err", np.zeros_like(time))
    lost = time[in_plane <= _ABOVE_NOISE * sampling]
    clear = time < lost.min(initial=np.inf)
    if np.unique(time[clear]).size < 4:
        raise InputError(
            "fit_coherence_time needs 4 times at which the in-plane polarisation is above its "
            "noise: track more points, fewer turns, or a spin across the stable axis"
        )
    if not clear.all():
        notes.append(f"{np.count_nonzero(~clear)} late points are in the noise and are left out.")
    span = time[clear].max()
    solution = solve(model, in_plane[clear], None, t=time[clear] / span)
    shifted = solution
    if sampling.any():
        shifted = solve(model, (in_plane + sampling)[clear], None, t=time[clear] / span)
    rate, initial = (
        value + uncertainties.ufloat(0, abs(shifted.values[name].n - value.n) or 1e-300)
        for name, value in ((name, solution.values[name]) for name in ("rate", "initial"))
    )
    fitted = solution.result.eval(t=time / span)
    if np.ptp(fitted[clear]) < 1e-6 or not abs(rate.n) > 3 * rate.s:
        solution.problems.append("the polarisation hardly decays: track more turns")
    if (np.abs(in_plane - fitted) > 0.02 * in_plane.max() + 4 * sampling)[clear].any():
        solution.problems.append(f"the decay is not {shape}")
    call = "fit_coherence_time", {"shape": shape}
    return CoherenceFit(
        coherence_time=span / (rate * np.sign(rate.n)) if rate.n else rate + np.inf,
        initial=initial,
        data=as_points(points | {"model": fitted}, {"time": "s"}, data, call),
        result=solution.result,
        problems=tuple(solution.problems),
        notes=tuple(notes),
    )
