"""A polynomial chaos expansion of any degree, fitted by least squares.

OpenTURNS could fit it, but while its code runs it answers Ctrl-C by throwing from a signal handler,
which can abort the interpreter. So it is called only to hand over a finished expansion.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, legendre

from ..errors import InputError
from ..kernels.arrays import Floats

Term = dict[int, int]  # the inputs that it depends on, and its degree in each


class Chaos(NamedTuple):
    """A sum of orthonormal polynomials, in standard normal inputs or uniform ones within ±1."""

    coefficients: Floats  # in the order of `_terms`
    degree: int
    uniform: bool
    design: Floats  # the inputs that it was fitted at, one row a ring
    values: Floats  # the model's there

    def at(self, x: Floats) -> Floats:
        """Its value for each row of inputs."""
        return np.einsum("i,ij", self.coefficients, _basis(x, self.degree, self.uniform))

    def shares(self) -> tuple[Floats, Floats]:
        """The Sobol indices of each input: alone, and with its interactions."""
        inputs = self.design.shape[1]
        alone, total = np.zeros((2, inputs))
        variances = self.coefficients[1:] ** 2  # the first term is the mean
        for term, variance in zip(_terms(inputs, self.degree)[1:], variances, strict=True):
            total[list(term)] += variance
            if len(term) == 1:
                alone[list(term)] += variance
        whole = variances.sum() or 1.0
        return alone / whole, total / whole

    def in_openturns(self) -> Any:
        """The same expansion as a ``FunctionalChaosResult``."""
        try:
            import openturns as ot
        except ImportError:
            raise InputError(
                "a budget's result is an object of OpenTURNS: run "
                'pip install ".[budget]" in a clone of spinkernel'
            ) from None
        inputs, terms = self.design.shape[1], range(self.coefficients.size)
        marginal = ot.Uniform(-1, 1) if self.uniform else ot.Normal()
        family = ot.LegendreFactory() if self.uniform else ot.HermiteFactory()
        basis = ot.OrthogonalProductPolynomialFactory([family] * inputs)
        unchanged = ot.IdentityFunction(inputs)
        result = ot.FunctionalChaosResult(
            self.design,
            self.values[:, None],
            ot.JointDistribution([marginal] * inputs),
            unchanged,
            unchanged,
            basis,
            list(terms),
            self.coefficients[:, None],
            [basis.build(term) for term in terms],
        )
        result.setIsLeastSquares(True)
        result.setInvolvesModelSelection(False)
        return result


def fitted(model: Callable[[Floats], Floats], design: Floats, degree: int, uniform: bool) -> Chaos:
    """The basis is nearly orthonormal on the ``design``, so normal equations lose few digits."""
    from scipy.linalg.lapack import dppsv

    values, basis = model(design), _basis(design, degree, uniform)
    # With `solve` and `@ values`, the last bits would change with the number of BLAS's threads.
    normal, right = (basis @ basis.T)[np.tril_indices(len(basis))], np.einsum("ij,j", basis, values)
    coefficients = dppsv(len(basis), normal, right[:, None])[0][:, 0]
    return Chaos(coefficients, degree, uniform, design, values)


def _terms(inputs: int, degree: int) -> list[Term]:
    """By rising degree, in the order in which OpenTURNS counts them."""
    return [
        {index: factors.count(index) for index in factors}
        for order in range(degree + 1)
        for factors in combinations_with_replacement(range(inputs), order)
    ]


def _basis(x: Floats, degree: int, uniform: bool) -> Floats:
    """One row for each term, and one column for each row of ``x``."""
    orders = range(degree + 1)
    if uniform:
        each = legendre.legvander(x.T, degree) * np.sqrt([2 * n + 1 for n in orders])
    else:
        each = hermite_e.hermevander(x.T, degree) / np.sqrt([math.factorial(n) for n in orders])
    terms = _terms(x.shape[1], degree)
    basis = np.ones((len(terms), len(x)))
    for row, term in zip(basis, terms, strict=True):
        for index, order in term.items():
            row *= each[index, :, order]
    return basis
