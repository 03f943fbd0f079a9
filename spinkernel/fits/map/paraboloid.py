"""The paraboloid of squared strengths, in scaled coordinates, and the weights that it needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import lmfit
import numpy as np
import uncertainties

from ...kernels.arrays import Floats
from ..solving import Solution, blocks, linear_solution, normal_solution, products_of, solve

SMALL_ANGLES = "small angles"  # names the part of an error that comes from the model's form
_REWEIGHTINGS = 6
_SAMPLE = 4096  # points of a large map, which start its fit and measure its approximation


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

    def columns(self, u: Floats, v: Floats) -> Floats:
        """Expanded, the model is linear in these."""
        squares = [u * u + v * v] if self.is_circular else [u * u, v * v]
        return np.array([*squares, u, v, np.ones_like(u)])

    def vertex(self, coefficients: Floats) -> dict[str, float]:
        """The parameters, from the coefficients of the columns."""
        *curvatures, along_u, along_v, constant = coefficients
        a, b = (value or 1e-30 for value in (curvatures[0], curvatures[-1]))
        u0, v0 = -along_u / (2 * a), -along_v / (2 * b)
        found = {"a": a, "u0": u0, "v0": v0, "c": constant - a * u0**2 - b * v0**2}
        return found | ({} if self.is_circular else {"b": b})

    def guess(self, data: Floats, u: Floats, v: Floats, **options: Any) -> lmfit.Parameters:
        """The linear solution."""
        solution = linear_solution(self.columns(u, v), data, options.get("weights"))
        return self.make_params(**self.vertex(solution))

    def jacobian(
        self, params: Any, data: Floats, weights: Floats | None, u: Floats, v: Floats
    ) -> Floats:
        """Of lmfit's residual, one column a parameter."""
        at = params.valuesdict()
        rows = np.empty((len(at), u.size))
        for part in blocks(u.size):
            du, dv = u[part] - at["u0"], v[part] - at["v0"]
            slopes = {"a": du * du, "b": dv * dv, "c": 1.0}
            slopes |= {"u0": -2 * at["a"] * du, "v0": -2 * at.get("b", at["a"]) * dv}
            if self.is_circular:
                slopes["a"] += slopes["b"]
            factor = -1.0 if weights is None else -weights[part]
            for row, name in zip(rows, at, strict=True):
                np.multiply(slopes[name], factor, out=row[part])
        return rows.T


def sample_of(size: int) -> Any:
    """An index that takes all points of a small map, and an even sample of a large one."""
    if size <= _SAMPLE:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(size, _SAMPLE, replace=False))


class Squares(NamedTuple):
    """``strength² − sigma²``, whose mean is the true square μ², at the points (u, v)."""

    u: Floats
    v: Floats
    values: Floats
    sigma: Floats

    def __call__(self, index: Any) -> "Squares":
        return Squares(*(column[index] for column in self))


class Paraboloid(NamedTuple):
    solution: Solution
    errors: Floats | None  # of the squares
    departure: float  # of the true surface from the paraboloid, relative


# For an index and a minimum (u0, v0): the ring's own surface, with a curvature of 1.
TrueSurface = Callable[[Any, float, float], Floats]


def fit_paraboloid(
    model: ParaboloidModel,
    squares: Squares,
    weighted: bool,
    true_surface: TrueSurface,
    reach: float,
    span: float,
) -> Paraboloid:
    """Fit the squares. ``reach`` is the largest angle, and ``span`` the one that is 1 in u and v.

    A square has the variance 4μ²σ² + 2σ⁴. Taking μ from the point itself would favour the points
    that came out low, so it comes from the fit. The paraboloid is the small-angle form of the
    true surface; that error is added, or a point at the minimum would outweigh all others.
    """
    index = sample_of(squares.u.size)
    sample, least = squares(index), 0.01 * np.abs(squares.values).mean()
    columns = model.columns(sample.u, sample.v)
    rough = model.vertex(linear_solution(columns, sample.values, None))
    u0, v0 = np.clip([rough["u0"], rough["v0"]], -0.2 / span, 0.2 / span)
    true = true_surface(index, u0, v0)
    departure = max((reach**2 + 1e-14) / 3, _departure(columns, true))

    def errors_at(truth: Floats, sigma: Floats) -> Floats:
        truth, variance = np.maximum(truth, 0), sigma * sigma
        return np.sqrt((4 * truth + 2 * variance) * variance + (departure * (truth + least)) ** 2)

    truth = sample.values
    for _ in range(_REWEIGHTINGS if weighted else 1):
        weights = 1 / errors_at(truth, sample.sigma) if weighted else None
        coefficients = linear_solution(columns, sample.values, weights)
        truth = coefficients @ columns
    # Weights that come from a sample take a second pass to settle.
    for _ in range(2 if weighted and sample.u.size < squares.u.size else 1):
        coefficients, errors = _refined(
            model, squares, coefficients, errors_at if weighted else None
        )
    vertex, scatter = model.vertex(coefficients), None
    if not weighted:  # between a constant noise of the strength and a relative one
        scatter = np.empty(squares.u.size)
        for part in blocks(scatter.size):
            level = np.maximum(model.func(squares.u[part], squares.v[part], **vertex), 0) + least
            scatter[part] = level * np.sqrt(level)
    solution = solve(
        model,
        squares.values,
        errors,
        start=model.make_params(**vertex),
        scatter=scatter,
        u=squares.u,
        v=squares.v,
    )
    weights = None if errors is None else 1 / errors[index]
    shifts = _shifts(model, sample, weights, vertex, span, true, (u0, v0))
    common = uncertainties.ufloat(0, 1, SMALL_ANGLES)
    values = {name: value + common * shifts[name] for name, value in solution.values.items()}
    return Paraboloid(solution._replace(values=values), errors, departure)


def _departure(columns: Floats, true: Floats) -> float:
    """The largest relative distance of the true surface from its best paraboloid."""
    weights = 1 / (true + 0.01 * true.mean())
    return float(np.abs((linear_solution(columns, true, weights) @ columns - true) * weights).max())


def _refined(
    model: ParaboloidModel,
    squares: Squares,
    coefficients: Floats,
    errors_at: Callable[[Floats, Floats], Floats] | None,
) -> tuple[Floats, Floats | None]:
    """One more linear solution over all points. As a correction, it is right to rounding."""
    errors = np.empty(squares.u.size)
    normal, right = np.zeros((coefficients.size,) * 2), np.zeros(coefficients.size)
    for part in blocks(errors.size):
        u, v, values, sigma = squares(part)
        columns = model.columns(u, v)
        fitted = coefficients @ columns
        residual = values - fitted
        if errors_at is not None:
            errors[part] = errors_at(fitted, sigma)
            weights = 1 / errors[part]
            columns *= weights
            residual *= weights
        normal += products_of(columns)
        right += columns @ residual
    return coefficients + normal_solution(normal, right), None if errors_at is None else errors


def _shifts(
    model: ParaboloidModel,
    sample: Squares,
    weights: Floats | None,
    found: dict[str, float],
    span: float,
    true: Floats,
    minimum: tuple[float, float],
) -> dict[str, float]:
    """How far the small-angle form moves each parameter. No number of points averages it away.

    It is the larger of two shifts: by the ring's own surface, and by the next term of
    sin²(angle), which any ring has.
    """
    u, v = sample.u, sample.v
    columns, fitted = model.columns(u, v), model.func(u, v, **found)

    def shift(plain: Floats, bent: Floats) -> dict[str, float]:
        old, new = (model.vertex(linear_solution(columns, z, weights)) for z in (plain, bent))
        return {name: new[name] - old[name] for name in old}

    squared_angle = span**2 * ((u - found["u0"]) ** 2 + (v - found["v0"]) ** 2)
    any_ring = shift(fitted, fitted * (1 - np.minimum(squared_angle, 1) / 3))
    this_ring = shift(circular(u, v, 1.0, *minimum, 0.0), true)
    # That was for curvatures of 1. Where they differ, a unit is wrong, and the less is the truer.
    a, b = (abs(found.get(name, found["a"])) for name in "ab")
    for name in this_ring:
        this_ring[name] *= min(a, b) / {"u0": a, "v0": b}.get(name, 1.0)
    return {name: max(any_ring[name], this_ring[name], key=abs) for name in found}
