"""The spin coherence time."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any

import lmfit
import numpy as np
import uncertainties
import xarray

from ..errors import InputError, one_of
from ..kernels.arrays import Floats
from ..model.bunch import Bunch, is_a_beam
from .record import Fit, Uncertain, reported
from .samples import as_dataset, as_points, in_units, usable_points
from .solving import linear_solution, solve

_FEWEST_TIMES = {"gaussian": 4, "exponential": 4, "beam": 6}  # for each shape
_LOWEST_EXTRAPOLATED = 0.45  # the shape of a beam's decay is free, so it must be seen to near 1/e
_ABOVE_NOISE = 4  # errors; the size of a noisy mean never reaches 0


def gaussian(t: Floats, initial: float, rate: float) -> Floats:
    """Falls to 1/e at t = 1/rate."""
    return initial * np.exp(-((rate * t) ** 2))


def exponential(t: Floats, initial: float, rate: float) -> Floats:
    """Falls to 1/e at t = 1/rate."""
    return initial * np.exp(-np.abs(rate * t))


def beam(t: Floats, initial: float, rate: float, second: float, third: float) -> Floats:
    """A product of three factors 1/√(1 + r²t²), multiplied out. It falls to 1/e at t = 1/rate."""
    u = (rate * t) ** 2
    growth = u * (1 - second - third + u * (second + u * third))
    return initial / np.sqrt(np.abs(1 + math.expm1(2) * growth))


class BeamDecayModel(lmfit.Model):
    def __init__(self) -> None:
        super().__init__(beam)

    def guess(self, data: Floats, t: Floats, **_: Any) -> lmfit.Parameters:
        """From the point that is nearest to 1/e."""
        initial = data[t.argmin()]
        near = np.where(t > 0, np.abs(data / initial - 1 / math.e), np.inf).argmin()
        growth = max((initial / data[near]) ** 2 - 1, 1e-12) / math.expm1(2)
        return self.make_params(initial=initial, rate=growth**0.5 / t[near], second=0.1, third=0.01)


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


def _model_of(shape: str) -> lmfit.Model:
    return BeamDecayModel() if shape == "beam" else DecayModel(2 if shape == "gaussian" else 1)


def _is_of_a_beam(data: xarray.Dataset) -> bool:
    """Whether the data were simulated for a bunch with emittances or a momentum spread."""
    bunch = json.loads(data.attrs.get("call", "{}")).get("options", {}).get("bunch")
    return bool(bunch) and is_a_beam(Bunch(**bunch))


def fit_coherence_time(data: xarray.Dataset, *, shape: str | None = None) -> CoherenceFit:
    """Fit the decay of ``in_plane``, as from ``track_bunch``, and find when it reaches 1/e.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
        ``time`` (s), ``in_plane`` and perhaps ``in_plane_err``, of one bunch. All times share the
        same particles, so those errors are taken as fully correlated.
    shape : {"gaussian", "exponential", "beam"}, optional
        ``"gaussian"`` is exp(−(time / coherence_time)²), and ``"exponential"`` drops the square.
        ``"beam"`` is the decay of a bunched beam, a product of three factors 1/√(1 + r²t²). The
        default is ``"gaussian"``. For the result of a bunch with emittances or a momentum spread,
        it is whichever of ``"beam"`` and ``"gaussian"`` fits better.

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
    data = as_dataset(data, ["time", "in_plane"], "fit_coherence_time")
    shapes = ["gaussian" if shape is None else one_of("shape", shape, _FEWEST_TIMES)]
    if sum(size > 1 for size in data["in_plane"].shape) > 1:
        raise InputError("fit_coherence_time takes one bunch at a time: select with .sel()")
    data = in_units(data, {"time": "s"})
    error = "in_plane_err" if "in_plane_err" in data else None
    points, notes = usable_points(data, ["time", "in_plane"], error)
    time, in_plane = points["time"], points["in_plane"]
    sampling = points.get("in_plane_err", np.zeros_like(time))
    lost = time[in_plane <= _ABOVE_NOISE * sampling]
    clear = time < lost.min(initial=np.inf)
    if np.unique(time[clear]).size < _FEWEST_TIMES[shapes[0]]:
        raise InputError(
            f"fit_coherence_time needs {_FEWEST_TIMES[shapes[0]]} times at which the in-plane "
            "polarisation is above its noise: track more points, fewer turns, or a spin across "
            "the stable axis"
        )
    if not clear.all():
        notes.append(f"{np.count_nonzero(~clear)} late points are in the noise and are left out.")
    span = time[clear].max()
    if shape is None and _is_of_a_beam(data) and clear.sum() >= _FEWEST_TIMES["beam"]:
        shapes.append("beam")
    tried = {s: solve(_model_of(s), in_plane[clear], None, t=time[clear] / span) for s in shapes}
    shape = min(tried, key=lambda name: tried[name].chi2_reduced)
    model, solution = _model_of(shape), tried[shape]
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
        solution.problems.append(f"the decay is not {shape.replace('beam', 'that of a beam')}")
    is_free = shape == "beam" or _is_of_a_beam(data)
    if is_free and fitted[clear].min() > _LOWEST_EXTRAPOLATED * initial.n:
        solution.problems.append("a beam's decay must be followed to near 1/e: track more turns")
    call = "fit_coherence_time", {"shape": shape}
    return CoherenceFit(
        coherence_time=span / (rate * np.sign(rate.n)) if rate.n else rate + np.inf,
        initial=initial,
        data=as_points(points | {"model": fitted}, {"time": "s"}, data, call),
        result=solution.result,
        problems=tuple(solution.problems),
        notes=tuple(notes),
    )
