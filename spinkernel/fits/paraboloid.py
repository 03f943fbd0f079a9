"""The paraboloid of squared strengths, in scaled coordinates, and the weights that it needs."""

from typing import Any

import lmfit
import numpy as np
import uncertainties

from ..kernels.table import Floats
from .record import Uncertain
from .solving import Solution, linear_solution

_REWEIGHTINGS = 6


def elliptic(u: Floats, v: Floats, a: float, b: float, u0: float, v0: float, c: float) -> Floats:
    """A curvature of its own along each axis."""
    return a * (u - u0) ** 2 + b * (v - v0) ** 2 + c


def circular(u: Floats, v: Floats, a: float, u0: float, v0: float, c: float) -> Floats:
    """One curvature, as the theory has it."""
    return elliptic(u, v, a, a, u0, v0, c)


FORMS = {"elliptic": elliptic, "circular": circular}


class ParaboloidModel(lmfit.Model):
    def __init__(self, form: str) -> None:
        super().__init__(FORMS[form], independent_vars=["u", "v"])
        self.is_circular = form == "circular"

    def columns(self, u: Floats, v: Floats) -> list[Floats]:
        """Expanded, the model is linear in these."""
        squares = [u * u + v * v] if self.is_circular else [u * u, v * v]
        return [*squares, u, v, np.ones_like(u)]

    def guess(self, data: Floats, u: Floats, v: Floats, **options: Any) -> lmfit.Parameters:
        """The linear solution."""
        solution = linear_solution(self.columns(u, v), data, options.get("weights"))
        *curvatures, along_u, along_v, constant = solution
        a, b = (value or 1e-30 for value in (curvatures[0], curvatures[-1]))
        u0, v0 = -along_u / (2 * a), -along_v / (2 * b)
        start = {"a": a, "u0": u0, "v0": v0, "c": constant - a * u0**2 - b * v0**2}
        return self.make_params(**start, **({} if self.is_circular else {"b": b}))


def errors_of_squares(
    model: ParaboloidModel, squares: Floats, sigma: Floats, reach: float, u: Floats, v: Floats
) -> Floats:
    """The errors of ``squares = strength² − sigma²``, whose mean is the true square μ².

    Their variance is 4μ²σ² + 2σ⁴. Taking μ from the point itself would favour the points that
    came out low, so it comes from the fit. The paraboloid is the small-angle form of the true
    surface, off by the square of the angles (``reach``); that is added, or a point at the
    minimum would outweigh all others.
    """
    columns = np.array(model.columns(u, v))
    typical = np.abs(squares).mean()
    truth = np.maximum(squares, 0)
    for _ in range(_REWEIGHTINGS + 1):
        approximation = (reach**2 + 1e-14) * (truth + 0.01 * typical) / 3
        errors = np.sqrt(4 * truth * sigma**2 + 2 * sigma**4 + approximation**2)
        fitted = linear_solution(columns, squares, 1 / errors) @ columns
        truth = np.maximum(fitted, 0)
    return errors


def with_small_angle_error(
    model: ParaboloidModel, solution: Solution, span: float, u: Floats, v: Floats
) -> dict[str, Uncertain]:
    """The parameters, with their shift by the next term of sin²(angle) added to their errors.

    That term is alike at neighbouring points, so no number of points averages it away. ``span``
    is the angle that is 1 in u and v.
    """
    fitted, weights, found = solution.result.best_fit, solution.result.weights, solution.values
    squared_angle = span**2 * ((u - found["u0"].n) ** 2 + (v - found["v0"].n) ** 2)
    plain, bent = (
        model.guess(surface, u, v, weights=weights)
        for surface in (fitted, fitted * (1 - np.minimum(squared_angle, 1) / 3))
    )
    common = uncertainties.ufloat(0, 1)
    return {name: x + common * (bent[name].value - plain[name].value) for name, x in found.items()}
