"""Initial slopes against a phase."""

import math
from dataclasses import dataclass
from typing import Any

import lmfit
import numpy as np
import xarray

from ..errors import InputError
from ..kernels.table import Floats
from ..scans.results import setup_of
from .record import Fit, Uncertain, reported
from .solving import as_dataset, as_points, linear_solution, solve, usable_points, varying

_PHASES = ("rf_phase", "spin_azimuth")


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
    """The result of ``fit_slopes``: slope = amplitude · sin(x + phase) + offset."""

    amplitude: Uncertain = reported("1/s", "steepest slope")
    phase: Uncertain = reported("rad", "in amplitude · sin(x + phase) + offset")
    offset: Uncertain = reported("1/s")
    chi2_reduced: float = reported("", "χ²/ndf")
    against: str  # the name of x

    title = "Fit of the initial slopes"

    def slope_at(self, x: Any) -> Floats:
        """The fitted slope in 1/s."""
        return sinusoid(np.asarray(x), self.amplitude.n, self.phase.n, self.offset.n)


def _distortion(data: xarray.Dataset) -> float:
    """How far the slope is from a sinusoid in the RF phase: the kick also shifts the spin's."""
    setup = setup_of(data)
    if setup is None:
        return 0.0
    kick = abs(setup["amplification"] * setup.psi_wf)
    return kick / max(4 * abs(math.sin(math.pi * setup.spin_tune)), kick, 1e-300)


def fit_slopes(slopes: xarray.Dataset) -> SlopeFit:
    """Fit ``amplitude · sin(x + phase) + offset`` to slopes against a scanned phase x.

    ``slopes`` is a result of ``initial_slope`` over ``rf_phase`` or ``spin_azimuth``.

    >>> from spinkernel import cosy, initial_slope
    >>> phases = {"rf_phase": np.linspace(0, 6, 12)}
    >>> fit = fit_slopes(initial_slope(cosy(edm=1e-20), scan=phases))
    >>> print(f"{fit.amplitude.n:.4e} {fit.phase.n:.4f}")
    4.3050e-06 1.5708
    """
    data = as_dataset(slopes, ["slope"], "fit_slopes")
    phases = [name for name in _PHASES if name in data.variables and varying(data, name)]
    others = [str(name) for name in data.coords if name not in (*phases, "point")]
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
        sigma = np.hypot(points[error] / unit, _distortion(data) if phases == ["rf_phase"] else 0)
        points[error] = sigma * unit
    solution = solve(SinusoidModel(), slope / unit, sigma, x=x)
    amplitude = solution.values["amplitude"] * unit
    if amplitude.n < 3 * amplitude.s:
        solution.problems.append("the slopes show no significant dependence on the phase")
    units = dict.fromkeys(("slope", "slope_err", "model"), "1/s") | {phases[0]: "rad"}
    return SlopeFit(
        amplitude=amplitude,
        phase=solution.values["phase"],
        offset=solution.values["offset"] * unit,
        chi2_reduced=solution.chi2_reduced,
        against=phases[0],
        data=as_points(points | {"model": solution.result.best_fit * unit}, units, data),
        result=solution.result,
        problems=tuple(solution.problems),
        notes=tuple(notes),
    )
