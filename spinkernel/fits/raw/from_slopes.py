"""Small least-squares problems, one for each point of a map, solved all at once.

The rate at which the filter drives the spin is 2π · strength · f_rev. A fill that starts in the
ring's plane sees one component of it, so its slope is a sinusoid in the phase.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats, Integers
from ..record import formatted
from ..solving import UNLIKELY, widening

_INDEPENDENT = 1e-9  # the least eigenvalue of a normal matrix whose diagonal is 1
_SPREAD = 0.01  # the least mean square of cos(phase), whatever the phase's zero
_MOST_JITTER = 0.2  # rad
NEEDS_PHASES = "they need two phases that are neither equal nor opposite"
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

    @property
    def points_of_fills(self) -> Integers:
        """The point that each fill belongs to."""
        points = np.zeros(self.fill.max() + 1, np.int64)
        points[self.fill] = self.point
        return points


class Rates(NamedTuple):
    """In rad/s, one entry a point."""

    values: Floats
    errors: Floats | None
    failures: dict[str, Any]  # for each reason, the points that it holds for
    has_scale: bool
    notes: list[str]
    per_jitter: Floats | None = None  # the error that 1 rad of error in each fill's phase adds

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


def centred(values: Floats, group: Integers, weights: Floats) -> Floats:
    """Less each group's weighted mean, which is how a group gets an offset of its own."""
    means = np.bincount(group, weights * values) / np.maximum(np.bincount(group, weights), 1e-300)
    return values - means[group]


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
    determined = np.linalg.eigvalsh(normal / norms)[:, 0] > _INDEPENDENT
    covariance = np.linalg.inv(np.where(determined[:, None, None], normal / norms, np.eye(size)))
    covariance *= determined[:, None, None] / norms
    best = np.einsum("pij,pj->pi", covariance, right)
    residual = values - sum(best[group, i] * column for i, column in enumerate(columns))
    return Solved(best, covariance, np.bincount(group, weights * residual**2), determined)


def phase_columns(rows: Rows, used: Any = True) -> tuple[list[Floats], Any, Any]:
    """cos, sin and 1 of the phase; and which points can tell the first two, or all three, apart.

    The constant is 0 at a point whose phases cannot tell it from the other two.
    """
    columns = np.array([np.cos(rows.phase), np.sin(rows.phase), np.ones(rows.phase.size)])
    share = (
        used
        / np.maximum(np.bincount(rows.point, np.broadcast_to(used, rows.point.shape)), 1)[
            rows.point
        ]
    )
    moments = np.array(
        [[np.bincount(rows.point, share * a * b) for a in columns] for b in columns]
    ).T
    has_two, has_three = (np.linalg.eigvalsh(moments[:, :n, :n])[:, 0] > _SPREAD for n in (2, 3))
    return [columns[0], columns[1], columns[2] * has_three[rows.point]], has_two, has_three


def length(found: Solved, variance: float) -> tuple[Floats, Floats]:
    """Of the vector of the first two coefficients, and its error."""
    vector, covariance = found.values[:, :2], found.covariance[:, :2, :2] * variance
    squared, total = (vector**2).sum(axis=1), np.einsum("pii->p", covariance)
    along = np.einsum("pi,pij,pj->p", vector, covariance, vector) / np.maximum(squared, 1e-300)
    along = np.where(squared > 0, along, total / 2)
    # Noise across the vector only lengthens it.
    return np.sqrt(np.maximum(squared - (total - along), 0)), np.sqrt(along)


def variance_of(rows: Rows, chi2: Floats, freedom: Any, usable: Any) -> float:
    """The factor on the covariances: 1 if the rows have errors, and else their own variance."""
    if rows.sigma is not None:
        return 1.0
    usable = usable & (freedom > 0)
    return float(chi2[usable].sum() / freedom[usable].sum()) if usable.any() else 0.0


def misfits(rows: Rows, chi2: Floats, freedom: Any, allowed: float = 1.0) -> Any:
    """The points whose χ² is too high for its ``allowed`` multiple, which only errors can tell."""
    from scipy.special import chdtrc

    if rows.sigma is None:
        return np.zeros(chi2.size, np.bool_)
    return (freedom > 0) & ~(chdtrc(np.maximum(freedom, 1), chi2 / allowed) >= UNLIKELY)


def jitter_of(chi2_at: Callable[[float], float], freedom: int) -> float:
    """The random error of a fill's phase, in rad, that explains a high χ². 0 if none does.

    No feedback holds the phase exactly, and the polarisation alone does not show how well it did.
    """
    from scipy.optimize import brentq
    from scipy.special import chdtrc

    if freedom < 1 or chdtrc(freedom, chi2_at(0.0)) > 0.05:
        return 0.0
    aim = freedom / widening(freedom) ** 2  # the errors then come from the scatter
    if not (least := chi2_at(_MOST_JITTER)) < aim:
        return _MOST_JITTER if least < freedom else 0.0
    return float(
        brentq(lambda size: np.log(chi2_at(size) / aim), 0, _MOST_JITTER, xtol=1e-9, rtol=1e-3)
    )


def jitter_note(jitter: float) -> str:
    """What to say when the errors have been widened."""
    return (
        "The points scatter more than their errors say. The errors are widened as if each fill's "
        f"phase were off by {formatted(jitter)} rad rms."
    )


def per_jitter(rows: Rows, found: Solved, slopes: list[Floats], weights: Floats) -> Floats:
    """How much each point's rate scatters if the phase of each of its fills does so by 1 rad.

    ``slopes`` are the derivatives of the model by the coefficients.
    """
    vector = found.values[:, :2]
    along = vector / np.maximum(np.hypot(*vector.T), 1e-300)[:, None]
    pull = np.einsum("pi,pij->jp", along, found.covariance[:, :2])[:, rows.point]
    x, z = vector[rows.point].T
    # Shifting a fill's phase turns the vector that it sees.
    moved = weights * (pull * slopes).sum(axis=0) * (z * slopes[0] - x * slopes[1])
    return np.sqrt(np.bincount(rows.points_of_fills, np.bincount(rows.fill, moved) ** 2))


def from_slopes(rows: Rows, polarisation: float | None) -> Rates:
    """The amplitude of each point's slopes, with an offset where three phases allow for one."""
    if not np.ptp(rows.phase):
        raise InputError(
            "one slope gives no strength: each point needs slopes at two or more values of "
            "rf_phase or of spin_azimuth"
        )
    columns, has_two, has_three = phase_columns(rows)
    found = solved(rows.point, columns, rows.values, rows.weights)
    usable, freedom = has_two & found.determined, np.bincount(rows.point) - 2 - has_three
    x, z = found.values[rows.point, :2].T
    steepness, jitter = z * columns[0] - x * columns[1], 0.0
    if (sigma := rows.sigma) is not None:

        def at(jitter: float) -> Solved:
            return solved(
                rows.point, columns, rows.values, np.hypot(sigma, jitter * steepness) ** -2
            )

        jitter = jitter_of(lambda size: at(size).chi2[usable].sum(), int(freedom[usable].sum()))
        found = at(jitter)
    variance = variance_of(rows, found.chi2, freedom, usable)
    size = (polarisation or 1.0) * np.exp(-(jitter**2) / 2)  # the mean cosine of the jitter
    values, errors = (x / size for x in length(found, variance))
    failures = {
        NEEDS_PHASES: ~usable,
        "their slopes are no sinusoid in the phase": usable & misfits(rows, found.chi2, freedom),
    }
    note = "Each strength is the amplitude of the slopes against the phase"
    notes = [f"{note}, over a polarisation of {formatted(polarisation)}."]
    notes = notes if polarisation else [f"{note}.", NO_POLARISATION]
    rates = Rates(values, errors if variance else None, failures, bool(polarisation), notes)
    if jitter:
        return rates._replace(notes=[*notes, jitter_note(jitter)])
    each_alone = rows._replace(fill=np.arange(rows.point.size))
    scatter = per_jitter(each_alone, found, columns, rows.weights) / size
    return rates._replace(per_jitter=scatter)
