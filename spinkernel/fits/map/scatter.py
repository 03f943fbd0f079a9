"""The mean of measurements that may scatter more than their errors say, and its limit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import uncertainties

from ...kernels.arrays import Floats
from ..record import Uncertain
from ..solving import widening
from .paraboloid import SMALL_ANGLES

_GRID = 400  # values of the scatter, over which a limit is averaged


class Mean(NamedTuple):
    value: Uncertain
    scatter: float  # rms, beyond the errors
    chi2: float  # about the mean, with the scatter


def _chi2(values: Floats, variances: Floats) -> Floats:
    """About the weighted mean, along the last axis."""
    mean = (values / variances).sum(axis=-1, keepdims=True) / (1 / variances).sum(-1, keepdims=True)
    return ((values - mean) ** 2 / variances).sum(axis=-1)


def _common_error(value: Uncertain) -> float:
    """The part that every map has alike, and that no mean takes away."""
    parts = value.error_components().items()
    return math.fsum(size for source, size in parts if source.tag == SMALL_ANGLES)


def mean_of(measured: Sequence[Uncertain]) -> Mean:
    """The scatter is that which makes χ²/ndf 1 (Paule and Mandel), or else 0.

    Few values give it only roughly, so its part of the error is widened by Student's t.
    """
    from scipy.optimize import brentq

    values, variances = np.array([(x.n, x.s**2) for x in measured]).T
    freedom, scatter = values.size - 1, 0.0
    if freedom and _chi2(values, variances) > freedom:
        most = 2 * values.std(ddof=1)
        excess = brentq(lambda x: _chi2(values, variances + (x * most) ** 2) - freedom, 0, 1)
        scatter = float(excess * most)
    shares = 1 / (variances + scatter**2)
    shares /= shares.sum()
    common = shares * [_common_error(x) for x in measured]
    variance = max(common.sum() ** 2 - common @ common, 0)
    if scatter:
        variance += (widening(freedom) * scatter) ** 2 * (shares @ shares)
    mean = sum(share * x for share, x in zip(shares, measured, strict=True))
    mean = mean + math.sqrt(variance) * uncertainties.ufloat(0, 1)
    return Mean(mean, scatter, float(_chi2(values, variances + scatter**2)))


def limit_of(measured: Sequence[Uncertain], systematic: float) -> float:
    """The size that the true mean is below at 95%, averaged over every possible scatter.

    The prior is flat in the mean, and in the logarithm of the scatter and a typical error added
    in quadrature. With equal errors and a large scatter that gives Student's interval.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtr, softmax

    values, variances = np.array([(x.n, x.s**2) for x in measured]).T
    weights = 1 / variances
    pairs = (np.triu(np.outer(weights, weights), 1)).sum()
    typical = (values.size - 1) * weights.sum() / (2 * pairs)
    decades = 6 / (values.size - 1) + 1 + math.log10(1 + values.var() / typical)
    totals = variances + typical * (10 ** ((np.arange(_GRID) + 0.5) / _GRID * decades) - 1)[:, None]
    precision = (1 / totals).sum(axis=1)
    means = (values / totals).sum(axis=1) / precision
    chances = softmax(-(np.log(totals).sum(axis=1) + np.log(precision) + _chi2(values, totals)) / 2)
    common = weights @ [_common_error(x) for x in measured] / weights.sum()
    errors = np.sqrt(1 / precision + systematic**2 + common**2)
    most = float(np.max(np.abs(means) + 3 * errors))

    def within(share: float) -> float:
        limit = share * most
        return chances @ (ndtr((limit - means) / errors) - ndtr((-limit - means) / errors))

    return most * brentq(lambda share: within(share) - 0.95, 0, 1, xtol=1e-15)
