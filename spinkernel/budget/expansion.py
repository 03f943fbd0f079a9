"""Sobol indices from a polynomial chaos expansion, tested on samples that it has not seen."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Floats
from .chaos import Chaos, fitted
from .sampling import sampled_indices
from .stencil import Polynomial, polynomials

MOST_INPUTS = 5000
TRUSTED = 0.02  # the share of the variance that the expansion, or the model, may have wrong

_TEST_SAMPLES = 2**14
_TESTED = 4000  # of those, for the expansion; all serve the spread
_SAMPLES_PER_TERM, _FEWEST_SAMPLES = 4, 4000
_MOST_TERMS, _HIGHEST_DEGREE = 1500, 8
_MOST_PAIRED = 1500  # inputs: a million rings
_GOOD_ENOUGH = 1e-3  # of the variance, left unexplained

Model = Callable[[Floats], Floats]


class Attempt(NamedTuple):
    unexplained: float
    degree: int
    result: partial[Any]  # makes OpenTURNS's object, in standardised inputs and output
    shares: Callable[[], tuple[Floats, Floats]]  # alone, and in total


def _standardised(shares: Floats, uniform: bool) -> Floats:
    from scipy.special import ndtri

    return 2 * shares - 1 if uniform else ndtri(shares.clip(2.0**-53, out=shares), out=shares)


def spread_evenly(inputs: int, uniform: bool, generator: np.random.Generator) -> Floats:
    """Standard normal inputs, or uniform ones within ±1, that fill their space evenly.

    They give the mean and the spread far better than random ones.
    """
    from scipy.stats import qmc

    if inputs > MOST_INPUTS:
        raise InputError(f"a budget takes up to {MOST_INPUTS} tolerances, not {inputs}: split it")
    return _standardised(qmc.Sobol(inputs, bits=52, rng=generator).random(_TEST_SAMPLES), uniform)


def _design(inputs: int, degree: int, uniform: bool, generator: np.random.Generator) -> Floats:
    """Enough random inputs to fit an expansion of this degree."""
    count = max(_SAMPLES_PER_TERM * math.comb(inputs + degree, degree), _FEWEST_SAMPLES)
    return _standardised(generator.random((count, inputs)), uniform)


def _linear_result(polynomial: Polynomial, uniform: bool) -> Any:
    """Pickled budgets name this function."""
    design = _design(polynomial.linear.size, 1, uniform, np.random.default_rng(0))
    coefficients = np.r_[polynomial.constant, polynomial.linear * math.sqrt(polynomial.variance)]
    return Chaos(coefficients, 1, uniform, design, polynomial.at(design)).in_openturns()


def _attempts(
    model: Model, test: Floats, expected: Floats, uniform: bool, generator: np.random.Generator
) -> Iterator[Attempt]:
    inputs = test.shape[1]
    if math.comb(inputs + 2, 2) > _MOST_TERMS:
        for degree, polynomial in enumerate(polynomials(model, inputs, uniform), 1):
            unexplained = float(np.mean((polynomial.at(test) - expected) ** 2))
            later = partial(_linear_result, polynomial._replace(quadratic=None), uniform)
            yield Attempt(unexplained, degree, later, polynomial.shares)
            if inputs > _MOST_PAIRED:
                return
        return
    for degree in range(1, _HIGHEST_DEGREE + 1):
        if math.comb(inputs + degree, degree) > _MOST_TERMS:
            return
        chaos = fitted(model, _design(inputs, degree, uniform, generator), degree, uniform)
        unexplained = float(np.mean((chaos.at(test) - expected) ** 2))
        yield Attempt(unexplained, degree, partial(chaos.in_openturns), chaos.shares)


def expand(
    model: Model,
    test: Floats,
    values: Floats,
    uniform: bool,
    generator: np.random.Generator,
    *,
    is_noise: bool = False,
    may_sample: bool = False,
) -> Attempt:
    """Raise the degree until the expansion gives the model's ``values`` at the ``test`` inputs.

    If none does and it ``may_sample``, the indices come from sampling, as degree 0.
    """
    mean, spread = values.mean(), values.std()
    expected, tried = (values[:_TESTED] - mean) / spread, []

    def standardised(inputs: Floats) -> Floats:
        return (model(inputs) - mean) / spread

    for attempt in _attempts(standardised, test[:_TESTED], expected, uniform, generator):
        tried.append(attempt)
        if attempt.unexplained <= _GOOD_ENOUGH or is_noise:
            break
    best = min(tried, key=lambda attempt: attempt.unexplained)
    if is_noise or not may_sample or best.unexplained <= TRUSTED or test.shape[1] > _MOST_PAIRED:
        return best
    found = sampled_indices(standardised, test, (values - mean) / spread)
    return Attempt(found.error, 0, best.result, lambda: (found.alone, found.total))
