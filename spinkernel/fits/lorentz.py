"""The Lorentz curve of a resonance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import lmfit
import numpy as np
import xarray

from ..errors import AccuracyError
from ..kernels.arrays import Floats
from ..model.description import driver
from ..model.setup import Setup
from .record import Fit, Uncertain, reported
from .solving import linear_solution, solve

_WORST_RESIDUAL = 0.02


def lorentz(x: Floats, height: float, centre: float, width: float) -> Floats:
    """A peak whose full width at half maximum is ``width``."""
    return height / (1 + (2 * (x - centre) / width) ** 2)


class LorentzModel(lmfit.Model):
    def __init__(self) -> None:
        super().__init__(lorentz)

    def guess(self, data: Floats, x: Floats, **_: Any) -> lmfit.Parameters:
        """From the parabola that the curve's reciprocal is."""
        a, b, c = linear_solution([x * x, x, np.ones_like(x)], 1 / data, data**2)
        least = c - b * b / (4 * a)
        if not (a > 0 and least > 0):
            return self.make_params(height=data.max(), centre=x[data.argmax()], width=np.ptp(x) / 4)
        return self.make_params(height=1 / least, centre=-b / (2 * a), width=2 * np.sqrt(least / a))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WidthFit(Fit):
    """The result of ``resonance_width``. Its ``data`` are as tracked, amplification included.

    Attributes
    ----------
    width : fitted number
        The full width at half maximum in Hz, at unit amplification.
    centre : fitted number
        The detuning of the peak in Hz, at unit amplification.
    height : fitted number
        The amplitude at the peak.
    q_factor : fitted number
        The precession frequency over the width.
    """

    width: Uncertain = reported("Hz", "full width at half maximum, at unit amplification")
    centre: Uncertain = reported("Hz", "detuning of the peak, at unit amplification")
    height: Uncertain = reported("", "amplitude at the peak")
    q_factor: Uncertain = reported("", "precession frequency over width")

    title = "Lorentz fit of the resonance"


def fit_resonance_curve(curve: xarray.Dataset, setup: Setup) -> WidthFit:
    """Fit ``amplitude`` against ``detuning``."""
    detuning, amplitude = curve["detuning"].values, curve["amplitude"].values
    usable = np.isfinite(curve["amplitude_err"].values) & (amplitude > 0)
    if np.count_nonzero(usable) < 5:
        raise AccuracyError(
            "the driven motion is no single oscillation, so it has no width: the kick is too "
            "strong, the tune too near 0 or 1/2, or the driver too near the stable axis"
        )
    unit = np.ptp(detuning) / 6
    solution = solve(LorentzModel(), amplitude[usable], None, x=detuning[usable] / unit)
    model = solution.result.eval(x=detuning / unit)
    problems = solution.problems
    if not usable.all():
        problems.append(f"{np.count_nonzero(~usable)} detunings gave no single oscillation")
    if (worst := np.abs(amplitude - model)[usable].max()) > _WORST_RESIDUAL:
        problems.append(f"the amplitudes are up to {worst:.2g} away from a Lorentz curve")
    hertz = unit / abs(driver(setup).amplification)
    width = solution.values["width"] * (hertz * np.sign(solution.values["width"].n))
    return WidthFit(
        width=width,
        centre=solution.values["centre"] * hertz,
        height=solution.values["height"],
        q_factor=abs(setup.spin_tune) * setup.f_rev / width,
        data=curve.assign(model=("detuning", model, {"units": "1"})),
        result=solution.result,
        problems=tuple(problems),
        notes=tuple(setup.notes),
    )
