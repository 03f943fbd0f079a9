"""The paraboloid of a map in physical units, and what speaks against it."""

import math
from typing import Any, NamedTuple

import numpy as np
import uncertainties

from ...errors import InputError
from ...kernels.arrays import Floats
from ..raw.strengths import SHARED
from ..record import Uncertain
from ..solving import Solution, linear_solution
from .axes import COLLINEAR, Response
from .paraboloid import ParaboloidModel, Squares, fit_paraboloid, sample_of

_WIDEST = 0.2  # rad, where the paraboloid is 1% off
_MOST_DEPARTURE = 0.1  # of the ring's own surface from the paraboloid


class Surface(NamedTuple):
    phi0: Uncertain
    chi0: Uncertain
    curvatures: list[Uncertain]
    floor: Uncertain
    columns: dict[str, Floats]  # the squares, their model and perhaps their errors
    solution: Solution
    problems: list[str]


def fit_surface(
    model: ParaboloidModel, response: Response, points: dict[str, Floats], weighted: bool
) -> Surface:
    """Fit the squared strengths against the angles that the knobs give."""
    u, v = response.axes(points)
    _require_a_surface(model, u, v, " and ".join(response.knobs))
    if not (unit := np.abs(points["strength"]).max()):
        raise InputError("every strength is 0: there is nothing to fit")
    # Noise adds its variance to a square, which would lift the minimum.
    shared = [values / unit for name, values in points.items() if name.startswith(SHARED)]
    sigma = points["strength_err"] / unit if "strength_err" in points else np.zeros_like(u)
    if shared:
        sigma = np.sqrt(np.maximum(sigma**2 - np.square(shared).sum(axis=0), 0))
    squares = (points["strength"] / unit) ** 2 - sigma**2
    span, u_mid, v_mid = max(np.ptp(u), np.ptp(v)) / 2, u.mean(), v.mean()
    reach = math.sqrt((u * u + v * v).max())

    def true_surface(index: Any, u0: float, v0: float) -> Floats:
        values = {knob: points[knob][index] for knob in response.knobs}
        return response.squared_sine(values, u0 * span + u_mid, v0 * span + v_mid) / span**2

    scaled = Squares((u - u_mid) / span, (v - v_mid) / span, squares, sigma)
    solution, errors, departure = fit_paraboloid(model, scaled, weighted, true_surface, reach, span)
    moves = [
        2 * points["strength"] / unit * shift / (1 if errors is None else errors)
        for shift in shared
    ]
    found, problems = _with_shared_errors(solution, moves), solution.problems
    phi0, chi0 = found["u0"] * span + u_mid, -(found["v0"] * span + v_mid)
    curvatures = [found.get(name, found["a"]) * (unit / span) ** 2 for name in "ab"]
    if min(value.n - 3 * value.s for value in curvatures) <= 0:
        problems.append("the map has no significant minimum")
    elif not (u.min() <= phi0.n <= u.max() and v.min() <= -chi0.n <= v.max()):
        problems.append("the minimum lies outside the map, so it is extrapolated")
    if reach > _WIDEST:
        problems.append(f"angles reach {reach:.2g} rad, where the map is no paraboloid (units?)")
    elif departure > _MOST_DEPARTURE:
        problems.append(f"this ring's map is up to {departure:.0%} away from a paraboloid")
    columns = {"square": squares * unit**2, "model": solution.result.best_fit * unit**2}
    if errors is not None:
        columns["square_err"] = errors * unit**2
    return Surface(phi0, chi0, curvatures, found["c"] * unit**2, columns, solution, problems)


def _with_shared_errors(solution: Solution, moves: list[Floats]) -> dict[str, Uncertain]:
    """The parameters, with the errors that move all points at once, each by so many errors."""
    found = solution.values
    for move in moves:
        error = uncertainties.ufloat(0, 1)
        shifts = linear_solution(np.asarray(solution.result.jac).T, move, None)
        found = {n: x + error * shift for (n, x), shift in zip(found.items(), shifts, strict=True)}
    return found


def _require_a_surface(model: ParaboloidModel, u: Floats, v: Floats, knobs: str) -> None:
    parameters = len(model.param_names)
    if u.size <= parameters:
        raise InputError(
            f"the map has too few usable points: {u.size}, and this form needs {parameters + 1}"
        )
    for index in (sample_of(u.size), slice(None)):  # a sample of a large map mostly settles it
        x, y = ((z - z.mean()) / (np.ptp(z) or 1) for z in (u[index], v[index]))
        if np.linalg.matrix_rank(model.columns(x, y).T, rtol=1e-7) == parameters:
            return
    if np.linalg.matrix_rank(np.column_stack([x, y]), rtol=1e-7) < 2:
        raise InputError(f"{COLLINEAR}: vary {knobs} independently")
    raise InputError(
        "the map's points do not determine a paraboloid: they lie on two lines or on one "
        f"ellipse. Use at least three values each of {knobs}"
    )
