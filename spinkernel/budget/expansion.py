"""Sobol indices from a polynomial chaos expansion, tested on samples that it has not seen."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.table import Floats

_TEST_SAMPLES = 2**14
_TESTED = 4000  # of those, for the expansion; all serve the spread
_SAMPLES_PER_TERM, _FEWEST_SAMPLES = 4, 4000
_MOST_TERMS, _HIGHEST_DEGREE = 1500, 8
_GOOD_ENOUGH = 1e-3  # of the variance, left unexplained


class Expansion(NamedTuple):
    result: Any  # OpenTURNS's, in standardised inputs and output
    degree: int
    unexplained: float
    first_order: Floats
    total: Floats
    values: Floats  # of the model itself, at random inputs


def expand(model: Callable[[Floats], Floats], inputs: int, uniform: bool, seed: int) -> Expansion:
    """Raise the degree until it is enough. Inputs are standard normal, or uniform within ±1."""
    try:
        import openturns as ot
    except ImportError:
        raise InputError(
            'a budget needs OpenTURNS: run pip install ".[budget]" in a clone of spinkernel'
        ) from None
    if inputs >= _MOST_TERMS:
        raise InputError(f"a budget takes under {_MOST_TERMS} tolerances, not {inputs}: split it")
    from scipy.special import ndtri
    from scipy.stats import qmc

    generator = np.random.default_rng(seed)

    def standardised(shares: Floats) -> Floats:
        return 2 * shares - 1 if uniform else ndtri(shares.clip(2.0**-53))

    # Evenly spread points give the mean and the spread far better than random ones.
    test = standardised(qmc.Sobol(inputs, bits=52, rng=generator).random(_TEST_SAMPLES))
    values = model(test)
    if not np.ptp(values):
        raise InputError("these tolerances do not change the quantity at all: there is no budget")
    mean, spread = values.mean(), values.std()
    marginal = ot.Uniform(-1, 1) if uniform else ot.Normal()
    family = ot.LegendreFactory() if uniform else ot.HermiteFactory()
    joint = ot.JointDistribution([marginal] * inputs)
    basis = ot.OrthogonalProductPolynomialFactory([family] * inputs)

    tried = []
    for degree in range(1, _HIGHEST_DEGREE + 1):
        terms = math.comb(inputs + degree, degree)
        if terms > _MOST_TERMS:
            break
        count = max(_SAMPLES_PER_TERM * terms, _FEWEST_SAMPLES)
        design = standardised(generator.random((count, inputs)))
        output = (model(design)[:, None] - mean) / spread
        fit = ot.LeastSquaresExpansion(design, output, joint, basis, terms, "Cholesky")
        fit.run()
        result = fit.getResult()
        predicted = np.asarray(result.getMetaModel()(test[:_TESTED]))[:, 0]
        unexplained = float(np.mean((predicted - (values[:_TESTED] - mean) / spread) ** 2))
        tried.append((unexplained, degree, result))
        if unexplained <= _GOOD_ENOUGH:
            break
    unexplained, degree, result = min(tried, key=lambda attempt: attempt[0])
    sobol = ot.FunctionalChaosSobolIndices(result)
    first = np.array([sobol.getSobolIndex(i) for i in range(inputs)])
    total = np.array([sobol.getSobolTotalIndex(i) for i in range(inputs)])
    return Expansion(result, degree, unexplained, first, total, values)
