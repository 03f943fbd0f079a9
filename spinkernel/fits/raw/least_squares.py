"""The rows of raw data, and small least-squares problems that are solved for all points at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Integers
from ..solving import UNLIKELY

INDEPENDENT = 1e-9  # the least eigenvalue of a normal matrix whose diagonal is 1
NO_POLARISATION = (
    "The polarisation is not known, so the strengths are too small by it. That changes the scale, "
    "and neither the minimum nor the EDM."
)


class Rows(NamedTuple):
    """What was measured. ``point`` and ``fill`` count from 0."""

    point: Integers
    fill: Integers
    phase: Floats
    time: Floats
    values: Floats
    sigma: Floats | None

    @property
    def weights(self) -> Floats:
        """The inverse variances."""
        return np.ones(self.point.size) if self.sigma is None else self.sigma**-2.0


class Rates(NamedTuple):
    """In rad/s, one entry a point."""

    values: Floats
    errors: Floats | None
    failures: dict[str, Any]  # for each reason, the points that it holds for
    has_scale: bool
    notes: list[str]
    per_jitter: Floats | None = None  # the error that 1 rad of error in each fill's phase adds
    # Each row is what one error of the whole map, such as that of its decay, does to the values.
    # ``errors`` are without these.
    shared: Floats | None = None
    decay: Any = None  # of the in-plane polarisation, in 1/s, as a fitted number

    @property
    def ok(self) -> Any:
        return ~np.any(list(self.failures.values()), axis=0)


class Solved(NamedTuple):
    """One entry a point. Where a point is not ``determined``, the rest means nothing."""

    values: Floats
    covariance: Floats
    chi2: Any
    determined: Any


def grouped(columns: Sequence[Any]) -> tuple[Integers, Integers]:
    """Number the distinct rows. Gives each row's number, and a row that has each number."""
    order = np.lexsort(columns[::-1])
    is_new = np.append(True, np.any([np.diff(column[order]) != 0 for column in columns], axis=0))
    numbers = np.empty(order.size, np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def solved(group: Integers, columns: Sequence[Floats], values: Floats, weights: Floats) -> Solved:
    """The least-squares coefficients in each group. A column that is 0 there drops out."""
    size = len(columns)
    normal, right = np.empty((group.max() + 1, size, size)), np.empty((group.max() + 1, size))
    for i, column in enumerate(columns):
        weighted = weights * column
        right[:, i] = np.bincount(group, weighted * values)
        for j in range(i + 1):
            normal[:, i, j] = normal[:, j, i] = np.bincount(group, weighted * columns[j])
    diagonal = np.einsum("pii->pi", normal)
    diagonal[diagonal == 0] = 1.0
    norms = np.sqrt(diagonal[:, :, None]) * np.sqrt(diagonal[:, None, :])
    determined = np.linalg.eigvalsh(normal / norms)[:, 0] > INDEPENDENT
    covariance = np.linalg.inv(np.where(determined[:, None, None], normal / norms, np.eye(size)))
    covariance *= determined[:, None, None] / norms
    best = np.einsum("pij,pj->pi", covariance, right)
    residual = values - sum(best[group, i] * column for i, column in enumerate(columns))
    return Solved(best, covariance, np.bincount(group, weights * residual**2), determined)


def direction(found: Solved) -> Floats:
    """Of the vector of the first two coefficients."""
    vector = found.values[:, :2]
    return vector / np.maximum(np.hypot(*vector.T), 1e-300)[:, None]


def length(found: Solved, variance: float) -> tuple[Floats, Floats]:
    """Of the vector of the first two coefficients, and its error."""
    vector, covariance = found.values[:, :2], found.covariance[:, :2, :2] * variance
    squared, total = (vector**2).sum(axis=1), np.einsum("pii->p", covariance)
    along = np.einsum("pi,pij,pj->p", vector, covariance, vector) / np.maximum(squared, 1e-300)
    along = np.abs(np.where(squared > 0, along, total / 2))  # if undetermined, it may be below 0
    # Noise across the vector only lengthens it.
    return np.sqrt(np.maximum(squared - (total - along), 0)), np.sqrt(along)


def misfits(has_errors: bool, chi2: Floats, freedom: Any, allowed: float = 1.0) -> Any:
    """The points whose χ² is too high for its ``allowed`` multiple, which only errors can tell."""
    from scipy.special import chdtrc

    if not has_errors:
        return np.zeros(chi2.size, np.bool_)
    return (freedom > 0) & ~(chdtrc(np.maximum(freedom, 1), chi2 / allowed) >= UNLIKELY)
