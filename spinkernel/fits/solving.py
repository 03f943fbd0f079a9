"""Driving lmfit, and finding the errors of what it gives."""

from typing import Any, NamedTuple

import numpy as np
import uncertainties
from numpy.typing import ArrayLike

from ..kernels.arrays import Floats
from .record import Uncertain, formatted

UNLIKELY = 1e-5  # probability of a χ² so high
_MOST_EVALUATIONS = 1000
_LEANING = 6  # degrees of freedom at which an error is half its own, and half the pooled one
_BLOCK = 8192
_MANY_POINTS = 200  # from here on, the residuals are as good as independent


class Solution(NamedTuple):
    result: Any  # lmfit's
    values: dict[str, Uncertain]  # correlated, and still scaled
    problems: list[str]

    @property
    def ndf(self) -> int:
        return int(self.result.nfree)

    @property
    def chi2_reduced(self) -> float:
        return float(self.result.chisqr / self.result.nfree)


def solve(
    model: Any,
    data: Floats,
    sigma: Floats | None,
    *,
    start: Any = None,
    scatter: Floats | None = None,
    **independent: Floats,
) -> Solution:
    """Fit numbers of order 1, from ``start`` or the model's own guess.

    With no ``sigma`` the errors come from each point's own residual, since the scatter is seldom
    the same everywhere. ``scatter`` is then a guess at how its variance goes from point to point.
    """
    weights = None if sigma is None else 1 / sigma
    # The steps of least_squares, unlike those of leastsq, do not shrink with a parameter near 0.
    options = {"jac": "3-point", "xtol": 1e-14, "ftol": 1e-14, "gtol": None}
    if hasattr(model, "jacobian"):  # then a gradient that is mere rounding can end the search
        total = data.size if weights is None else weights @ weights
        options |= {"jac": model.jacobian, "gtol": max(1e-15 * total, 1e-15)}
    fit = np.errstate(invalid="ignore")(model.fit)  # lmfit's own errors may be 0 / 0
    result = fit(
        data,
        start or model.guess(data, weights=weights, **independent),
        weights=weights,
        method="least_squares",
        fit_kws=options,
        scale_covar=sigma is None,
        calc_covar=False,
        max_nfev=_MOST_EVALUATIONS,
        **independent,
    )
    # lmfit keeps one of the result's own methods here. That circle would hold on to a dropped
    # fit's arrays until the garbage collector comes.
    result.call_kws["jac"] = options["jac"]
    problems = [] if result.success else [f"it did not converge ({result.message})"]
    best = [result.params[name].value for name in result.var_names]
    root = None if result.aborted else _root_of_covariance(np.asarray(result.jac))
    if root is None:
        problems += [] if result.aborted else ["the data do not determine every parameter"]
        values = [uncertainties.ufloat(value, np.nan) for value in best]
    elif sigma is None:
        covariance = _from_residuals(root, np.asarray(result.jac), result.residual, scatter)
        values = uncertainties.correlated_values(best, covariance)
    else:
        problems += _misfit(result)
        values = uncertainties.correlated_values(best, root @ root.T)
    return Solution(result, dict(zip(result.var_names, values, strict=True)), problems)


def _root_of_covariance(jacobian: Floats) -> Floats | None:
    """The W that makes the columns of ``jacobian @ W`` orthonormal, if they are independent."""
    normal = sum(products_of(jacobian[part].T) for part in blocks(len(jacobian)))
    if not np.isfinite(normal).all():
        return None
    norms = np.maximum(np.sqrt(np.diag(normal)), 1e-150)
    _, squares, right = np.linalg.svd(normal / np.outer(norms, norms))
    singular = np.sqrt(squares)
    if not singular[-1] > 1e-3 * singular[0]:  # the quick way has lost too many digits
        _, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    return right.T / singular / norms[:, None] if singular[-1] > 1e-9 * singular[0] else None


def _from_residuals(
    root: Floats, jacobian: Floats, residual: Floats, scatter: Floats | None
) -> Floats:
    """The covariance from each point's own residual, widened by Student's t.

    Few residuals give a rough error, which is often too small. Each error is widened until 1.96
    of it is the 95% interval, for the degrees of freedom that it has by Satterthwaite's rule.
    """
    count = residual.size
    scatter = np.ones(count) if scatter is None else scatter
    residual = np.where(np.abs(residual) < 1e-16, 1e-16, residual)
    if count < _MANY_POINTS:
        basis = root.T @ jacobian.T
        covariance, freedom = _from_few_residuals(basis, root @ basis, residual, scatter)
    else:
        covariance, freedom = _from_many_residuals(root, jacobian, residual, scatter)
    factors = widening(np.clip(np.nan_to_num(freedom), 1, count))
    return covariance * np.outer(factors, factors)


def widening(freedom: Any) -> Any:
    """Student's 95% interval over Gauss's."""
    from scipy.special import ndtri, stdtrit

    return stdtrit(freedom, 0.975) / ndtri(0.975)


def blocks(size: int) -> list[slice]:
    """Runs of points whose columns stay in the cache."""
    return [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]


def products_of(rows: Floats) -> Floats:
    """``rows @ rows.T``, which BLAS does slowly for a few long rows."""
    products = np.empty((len(rows), len(rows)))
    for index, row in enumerate(rows):
        products[index, index:] = products[index:, index] = rows[index:] @ row
    return products


def _from_many_residuals(
    root: Floats, jacobian: Floats, residual: Floats, scatter: Floats
) -> tuple[Floats, Floats]:
    """The covariance, and each error's degrees of freedom."""
    covariance, sums, squares = np.zeros(root.shape), np.zeros(len(root)), np.zeros(len(root))
    for part in blocks(residual.size):
        basis = root.T @ jacobian[part].T
        response, leverage = root @ basis, np.einsum("ij,ij->j", basis, basis)
        terms = response * response
        sums += terms @ scatter[part]
        terms *= scatter[part]
        squares += np.vecdot(terms, terms)
        response *= residual[part] / np.sqrt(np.maximum(1 - leverage, 1e-6))
        covariance += products_of(response)
    return covariance, sums**2 / squares


def _from_few_residuals(
    basis: Floats, response: Floats, residual: Floats, scatter: Floats
) -> tuple[Floats, Floats]:
    """The covariance, and each error's degrees of freedom.

    Where two or three points decide an error, their own residuals say little about it. It then
    leans on the variance of all residuals together, shared out as ``scatter`` says.
    """
    size, count = basis.shape
    rest = np.eye(count) - basis.T @ basis
    together = (rest * scatter) @ rest  # the covariance that the residuals would have
    spread = np.maximum(np.diag(together), 1e-6 * scatter)
    terms = response**2 * scatter / spread
    own = terms @ spread, ((terms @ together**2) * terms).sum(axis=1)  # mean, and half the variance
    even = np.linalg.qr((basis / np.sqrt(scatter)).T)[0]
    pooled = residual / np.sqrt(scatter)
    pooled = ((pooled - even @ (even.T @ pooled)) ** 2).sum() / (count - size)
    lean = _LEANING / (_LEANING + own[0] ** 2 / np.maximum(own[1], 1e-300))
    alone, shared = response * residual * np.sqrt(scatter / spread), response * np.sqrt(scatter)
    alone, shared = alone * np.sqrt(1 - lean)[:, None], shared * np.sqrt(lean * pooled)[:, None]
    kept = (1 - lean) ** 2
    freedom = 1 / (kept * own[1] / own[0] ** 2 + (1 - kept) / (count - size))
    return alone @ alone.T + shared @ shared.T, freedom


def _misfit(result: Any) -> list[str]:
    from scipy.special import chdtrc

    if chdtrc(result.nfree, result.chisqr) >= UNLIKELY:
        return []
    return [
        f"χ²/ndf = {formatted(result.chisqr)}/{result.nfree}: the model does not describe the "
        "data, or the errors are too small"
    ]


def linear_solution(columns: ArrayLike, data: Floats, weights: Floats | None) -> Floats:
    """The least-squares coefficients of the columns."""
    rows = np.asarray(columns)
    weighted = rows if weights is None else rows * (weights * weights)
    return normal_solution(weighted @ rows.T, weighted @ data)


def normal_solution(normal: Floats, right: Floats) -> Floats:
    """Solve normal equations. They lose digits that a start can spare, and are fast."""
    scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
    return scale * np.linalg.lstsq(normal * np.outer(scale, scale), scale * right)[0]
