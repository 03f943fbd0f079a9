"""Initial slopes against a phase."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import lmfit
import numpy as np
import xarray

from ..errors import InputError
from ..kernels.arrays import Floats
from ..model.presets import cosy
from ..model.setup import Setup
from .record import Fit, Uncertain, reported
from .samples import (
    PHASES,
    as_dataset,
    as_points,
    is_from,
    ring_behind,
    stated_settings,
    usable_points,
    varying,
)
from .solving import linear_solution, solve


def sinusoid(x: Floats, amplitude: float, phase: float, offset: float) -> Floats:
    """One period in 2π."""
    return amplitude * np.sin(x + phase) + offset


class SinusoidModel(lmfit.Model):
    def __init__(self) -> None:
        super().__init__(sinusoid)

    def guess(self, data: Floats, x: Floats, weights: Any = None, **_: Any) -> lmfit.Parameters:
        """The linear solution."""
        a, b, offset = linear_solution([np.sin(x), np.cos(x), np.ones_like(x)], data, weights)
        return self.make_params(amplitude=math.hypot(a, b), phase=math.atan2(b, a), offset=offset)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SlopeFit(Fit):
    """The result of ``fit_slopes``: slope = amplitude · sin(x + phase) + offset.

    Attributes
    ----------
    amplitude, offset : fitted number
        In 1/s.
    phase : fitted number
        In rad.
    chi2_reduced : float
        χ²/ndf. It has no meaning if the slopes have no errors.
    against : str
        The name of x: ``"rf_phase"`` or ``"spin_azimuth"``.
    """

    amplitude: Uncertain = reported("1/s", "steepest slope")
    phase: Uncertain = reported("rad", "in amplitude · sin(x + phase) + offset")
    offset: Uncertain = reported("1/s")
    chi2_reduced: float = reported("", "χ²/ndf")
    against: str  # the name of x

    title = "Fit of the initial slopes"

    def slope_at(self, x: Any) -> Floats:
        """The fitted sinusoid.

        Parameters
        ----------
        x : array_like
            The phase, in rad.

        Returns
        -------
        numpy.ndarray
            The slope in 1/s.
        """
        return sinusoid(np.asarray(x), self.amplitude.n, self.phase.n, self.offset.n)


def _distortion(setup: Setup) -> float:
    """How far the slope is from a sinusoid in the RF phase: the kick also shifts the spin's."""
    kick = abs(setup.amplification * setup.psi_wf)
    return kick / max(4 * abs(math.sin(math.pi * setup.spin_tune)), kick, 1e-300)


def fit_slopes(slopes: xarray.Dataset) -> SlopeFit:
    """Fit ``amplitude · sin(x + phase) + offset`` to slopes against a scanned phase x.

    Parameters
    ----------
    slopes : xarray.Dataset or pandas.DataFrame
        ``slope`` (1/s) and perhaps ``slope_err`` against ``rf_phase`` or ``spin_azimuth`` (rad),
        as from ``initial_slope``. No other setting may vary: ``fit_map`` takes a whole map.

    Returns
    -------
    SlopeFit
        With ``amplitude``, ``phase`` and ``offset``.

    Examples
    --------
    >>> from spinkernel import cosy, initial_slope
    >>> phases = {"rf_phase": np.linspace(0, 6, 12)}
    >>> fit = fit_slopes(initial_slope(cosy(edm=1e-20), scan=phases))
    >>> print(f"{fit.amplitude.n:.4e} {fit.phase.n:.4f}")
    4.3050e-06 1.5708
    """
    data = as_dataset(slopes, ["slope"], "fit_slopes")
    has_ring = "setup" in data.attrs
    # The ring gives only the distortion, so a table of slopes needs none.
    data, setup, _ = ring_behind(data, None, PHASES) if has_ring else (data, cosy(), [])
    phases = [name for name in PHASES if name in data.variables and varying(data, name)]
    settings = [*data.coords, *stated_settings(data, setup), *(n for n in data if "." in str(n))]
    others = [str(name) for name in dict.fromkeys(settings) if name not in (*phases, "point")]
    if len(phases) != 1 or any(varying(data, name) for name in others):
        scanned = [*phases, *(name for name in others if varying(data, name))]
        raise InputError(
            "fit_slopes needs slopes against rf_phase or against spin_azimuth, and nothing else, "
            f"but these vary with {', '.join(scanned) or 'nothing'}: select with .sel()"
        )
    error = "slope_err" if "slope_err" in data else None
    points, notes = usable_points(data, ["slope", *phases], error)
    x, slope = points[phases[0]], points["slope"]
    basis = np.column_stack([np.sin(x), np.cos(x), np.ones_like(x)])
    if x.size < 4 or np.linalg.matrix_rank(basis, rtol=1e-8) < 3:
        raise InputError(
            f"fit_slopes needs at least 4 usable points at 3 different phases, and has {x.size}"
        )
    unit = np.abs(slope).max()
    if not unit:
        raise InputError("every slope is 0: there is no resonance to fit. Set edm or wf_angle")
    sigma = None
    if error and points[error].all():
        is_due = has_ring and phases == ["rf_phase"] and not is_from(data, "fit_slopes")
        distortion = _distortion(setup) if is_due else 0.0
        sigma = np.hypot(points[error] / unit, distortion)
        points[error] = sigma * unit
    solution = solve(SinusoidModel(), slope / unit, sigma, x=x)
    amplitude = solution.values["amplitude"] * unit
    if not amplitude.n >= 3 * amplitude.s:
        solution.problems.append("the slopes show no significant dependence on the phase")
    units = dict.fromkeys(("slope", "slope_err", "model"), "1/s") | {phases[0]: "rad"}
    return SlopeFit(
        amplitude=amplitude,
        phase=solution.values["phase"],
        offset=solution.values["offset"] * unit,
        chi2_reduced=solution.chi2_reduced,
        against=phases[0],
        data=as_points(
            points | {"model": solution.result.best_fit * unit}, units, data, ("fit_slopes", {})
        ),
        result=solution.result,
        problems=tuple(solution.problems),
        notes=tuple(notes),
    )
