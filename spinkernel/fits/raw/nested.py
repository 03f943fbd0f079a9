"""One least-squares fit of all fills of a map, with parameters of a fill, a point or the map.

A map has hundreds of parameters, and each row depends on a few. So a Gauss-Newton step eliminates
those of each fill, then those of each point, and is left with a small system for the shared ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Integers
from .least_squares import INDEPENDENT, Rows, Solved

_MOST_STEPS = 30
_SETTLED = 0.01  # the fall of χ² that a further step may still promise
_RIDGE = 1e-12
_ANY_STEP = -np.inf, np.inf

Parameters = dict[str, Any]  # by name: an entry for each fill, or for each point, or one number
# Given each fill's parameters as columns, and its times: the values, and their derivatives by name.
Curve = Callable[[Parameters, Floats], tuple[Floats, dict[str, Any]]]


class Fills(NamedTuple):
    """One row of each array a fill, in the order of the points. Short ones end in weights of 0."""

    point: Integers
    phase: Floats  # a column
    time: Floats
    values: Floats
    weights: Floats
    has_errors: bool  # if not, the weights are only relative

    def summed(self, values: Any) -> Any:
        """Over the fills of each point."""
        return np.add.reduceat(values, self._firsts(), dtype=np.float64)

    def largest(self, values: Any) -> Any:
        """Among the fills of each point."""
        return np.maximum.reduceat(values, self._firsts())

    def _firsts(self) -> Integers:
        return np.flatnonzero(np.diff(self.point, prepend=-1))

    @property
    def ends(self) -> Floats:
        """The last time that counts at each point, or at any if it has none."""
        ends = self.largest((self.time * (self.weights > 0)).max(axis=1))
        return np.where(ends > 0, ends, self.time.max())

    @property
    def centred(self) -> Floats:
        """The values, less each fill's mean."""
        total = np.maximum(self.weights.sum(axis=1, keepdims=True), 1e-300)
        return self.values - (self.weights * self.values).sum(axis=1, keepdims=True) / total

    def only(self, wanted: Any) -> "Fills":
        return self._replace(weights=self.weights * wanted)


def fills_of(rows: Rows) -> Fills:
    """The rows by fill and by time. Until the filter is switched on at 0, nothing changes."""
    order = np.lexsort([rows.time, rows.fill])
    fill = rows.fill[order]
    place = np.arange(fill.size) - np.searchsorted(fill, fill)
    time, values, weights = np.zeros((3, fill[-1] + 1, place.max() + 1))
    time[fill, place] = np.maximum(rows.time[order], 0.0)
    values[fill, place], weights[fill, place] = rows.values[order], rows.weights[order]
    first = order[place == 0]
    has_errors = rows.sigma is not None
    return Fills(rows.point[first], rows.phase[first, None], time, values, weights, has_errors)


class Model(NamedTuple):
    """A curve, and the names of the parameters to fit. Any others keep their values."""

    curve: Curve
    of_fill: tuple[str, ...]
    of_point: tuple[str, ...]
    shared: tuple[str, ...]
    limits: Callable[[Parameters], dict[str, tuple[Any, Any]]]  # of the next step: below, above
    counts: Callable[[Parameters], Any] = lambda _: True  # the points that may decide the shared

    def spread(self, values: Parameters, fills: Fills) -> Parameters:
        """The parameters as the curve takes them."""
        of_fill = {name: values[name][:, None] for name in self.of_fill}
        return values | of_fill | {n: values[n][fills.point, None] for n in self.of_point}


class Nested(NamedTuple):
    """A fit. Its covariances are still to be multiplied by ``variance``."""

    values: Parameters
    points: Solved  # with the shared parameters held
    freedom: Floats  # of each point
    is_settled: Any  # whether each point has converged
    is_typical: Any  # whether it has had a say in the shared parameters
    variance: float  # 1 if the rows have errors, and else their own
    information: Floats  # of each fill, on the parameters of its point
    first_chi2: Floats  # of each point, before any step of its own parameters or of the shared
    # Each parameter's change under independent errors of the shared ones, along a first axis.
    shifts: dict[str, Floats]

    def error(self, name: str) -> float:
        """Of a shared parameter."""
        return float(np.sqrt((self.shifts[name] ** 2).sum() * self.variance))


def _eliminated(gram: Floats, size: int) -> tuple[Floats, Floats, Floats, Any]:
    """Solve for the first columns of each matrix. A column that is 0 drops out.

    Gives their inverse, their coefficients for each other column, the matrix of what is left of
    those, and whether the first columns are independent.
    """
    own, mixed = gram[:, :size, :size], gram[:, :size, size:]
    diagonal = np.einsum("pii->pi", own)
    is_used = diagonal > 1e-100
    scale = np.where(is_used, diagonal, np.inf) ** -0.5
    scales = scale[:, :, None] * scale[:, None, :]
    unit = own * scales + np.eye(size) * np.where(is_used, _RIDGE, 1.0)[:, None]
    inverse = np.linalg.inv(unit)
    is_independent = np.abs(inverse).max(axis=(1, 2), initial=0) < 1 / INDEPENDENT
    gain = (inverse * scales) @ mixed
    return inverse * scales, gain, gram[:, size:, size:] - mixed.mT @ gain, is_independent


def _shared_step(gram: Floats, limits: list[tuple[float, float]]) -> Floats:
    """One parameter after the other, so that the later ones make up for a step that was cut."""
    step = np.zeros(len(limits))
    for index, limit in enumerate(limits):
        rest = gram[index:, index:].copy()
        rest[:, -1] -= gram[index:, :index] @ step[:index]
        step[index] = np.clip(_eliminated(rest[None], len(rest) - 1)[1][0, 0, 0], *limit)
    return step


def _typical(chi2: Floats, freedom: Floats, wanted: Any) -> tuple[Any, float]:
    """The wanted points whose χ² does not stand out, and their χ²/ndf."""
    if not (wanted := wanted & (freedom > 0)).any():
        return wanted, 0.0
    freedom = np.maximum(freedom, 1)
    most = np.median((chi2 / freedom)[wanted]) * (2 + 12 / np.sqrt(freedom))
    wanted = wanted & (chi2 <= most * freedom)
    return wanted, float(chi2[wanted].sum() / max(freedom[wanted].sum(), 1))


def fit_nested(fills: Fills, model: Model, start: Parameters, steps: int = _MOST_STEPS) -> Nested:
    """Gauss-Newton steps from ``start``. A spoilt point has no say in the shared parameters."""
    names, values = (*model.of_fill, *model.of_point, *model.shared), dict(start)
    a, b, k = len(model.of_fill), len(model.of_point), len(model.shared)
    width = np.flatnonzero(fills.weights.any(axis=0)).max(initial=0) + 1
    time, seen, root = (
        fills.time[:, :width],
        fills.values[:, :width],
        fills.weights[:, :width] ** 0.5,
    )
    columns = np.empty((len(time), len(names) + 1, width))
    left = fills.summed(np.maximum(np.count_nonzero(root, axis=1) - a, 0))
    for count in range(steps):
        curve, slopes = model.curve(model.spread(values, fills), time)
        for index, column in enumerate([*(slopes[name] for name in names), seen - curve]):
            np.multiply(column, root, out=columns[:, index])
        _, fill_gain, of_fills, _ = _eliminated(columns @ columns.mT, a)
        of_points = fills.summed(of_fills)
        covariance, gain, rest, is_determined = _eliminated(of_points, b)
        chi2 = np.maximum(rest[:, -1, -1], 0)
        freedom = left - np.count_nonzero(np.einsum("pii->pi", covariance), axis=1)
        is_typical, scatter = _typical(chi2, freedom, is_determined & model.counts(values))
        if not count:
            first_chi2 = of_points[:, -1, -1]

        limits, of_map = model.limits(values), rest[is_typical].sum(axis=0)
        shared = _shared_step(of_map, [limits.get(n, _ANY_STEP) for n in model.shared])
        own, share = gain[:, :, -1], np.ones(len(gain))
        for name, step in zip(model.of_point, own.T, strict=True):
            if name in limits:
                share = np.minimum(share, np.clip(step, *limits[name]) / np.where(step, step, 1))
        point = own * share[:, None] - gain[:, :, :k] @ shared
        for index, name in enumerate(model.of_point):
            if name in limits:  # a point that is hardly determined follows the shared ones wildly
                most = np.abs(values[name]) + np.abs(limits[name]).max(axis=0)
                point[:, index] = np.clip(point[:, index], -most, most)
        outer = np.hstack([point[fills.point], np.broadcast_to(shared, (len(time), k))])
        fill = fill_gain[:, :, -1] - np.einsum("fij,fj->fi", fill_gain[:, :, :-1], outer)
        for index, name in enumerate(model.of_fill):
            fill[:, index] = np.clip(fill[:, index], *limits.get(name, _ANY_STEP))
        changes = zip(names, [*fill.T, *point.T, *shared], strict=True)
        values |= {name: values[name] + change for name, change in changes}

        # Data without noise settle only as far as rounding lets them.
        enough = _SETTLED * max(scatter, fills.has_errors, 1e-22 * fills.weights.max())
        promised = of_points[:, -1, -1] - chi2
        is_done = (promised[is_typical] <= enough).all() and shared @ of_map[:k, -1] <= enough
        if count and is_done:
            break
    errors = _independent_errors(_eliminated(of_map[None], k)[0][0])
    moved = np.moveaxis(-gain[:, :, :k] @ errors, 0, -1)
    best = np.column_stack([values[name] for name in model.of_point])
    return Nested(
        values=values,
        points=Solved(best, covariance, chi2, is_determined),
        freedom=freedom,
        is_settled=promised <= 100 * enough,
        is_typical=is_typical,
        variance=1.0 if fills.has_errors else scatter,
        information=of_fills[:, :b, :b],
        first_chi2=first_chi2,
        shifts=dict(zip(names[a:], [*moved, *errors], strict=True)),
    )


def _independent_errors(covariance: Floats) -> Floats:
    """Columns whose outer products add up to the covariance."""
    spread = np.sqrt(np.maximum(np.abs(np.diag(covariance)), 1e-150))
    sizes, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    axes = axes * np.where(axes[:1] < 0, -1, 1)  # the same signs with any library
    return spread[:, None] * axes * np.sqrt(np.maximum(sizes, 0))


def gain_in_chi2(plain: Nested, richer: Nested) -> tuple[float, int]:
    """How far a second fit lowers χ², in units of its scatter, and how many points show that."""
    both = plain.is_typical & richer.is_typical
    before, after = (fit.points.chi2[both].sum() for fit in (plain, richer))
    scatter = max(after / max(richer.freedom[both].sum(), 1), richer.variance, 1e-300)
    return float((before - after) / scatter), int(both.sum())
