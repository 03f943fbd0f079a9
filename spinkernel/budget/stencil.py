"""An expansion to second order from a fixed pattern of rings, for any number of tolerances.

Least squares would need more rings than terms, and a time that grows with the cube of their count.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Floats

_VALUES_AT_ONCE = 2**23


class Polynomial(NamedTuple):
    """``constant + linear·x + x·quadratic·x``, in inputs of a ``variance`` and a ``kurtosis``."""

    constant: float
    linear: Floats
    quadratic: Floats | None
    variance: float
    kurtosis: float

    def at(self, x: Floats) -> Floats:
        """Its value for each row of inputs."""
        value = self.constant + x @ self.linear
        return value if self.quadratic is None else value + ((x @ self.quadratic) * x).sum(axis=1)

    def shares(self) -> tuple[Floats, Floats]:
        """The Sobol indices of each input: alone, and with its interactions."""
        alone = self.variance * self.linear**2
        paired = np.zeros_like(alone)
        if self.quadratic is not None:
            squares = (self.variance * self.quadratic) ** 2
            alone = alone + (self.kurtosis - 1) * squares.diagonal()
            np.fill_diagonal(squares, 0.0)
            paired = 4 * squares.sum(axis=1)
        whole = alone.sum() + paired.sum() / 2 or 1.0
        return alone / whole, (alone + paired) / whole


def _at(model: Callable[[Floats], Floats], inputs: int, step: float, *moved: Any) -> Floats:
    """In the rings where only the inputs ``moved[0][k]``, ``moved[1][k]``, … are at ``step``."""
    size, values = max(1, _VALUES_AT_ONCE // inputs), []
    for first in range(0, len(moved[0]), size):
        places = [indices[first : first + size] for indices in moved]
        points = np.zeros((len(places[0]), inputs), order="F")
        for indices in places:
            points[np.arange(len(points)), indices] = step
        values.append(model(points))
    return np.concatenate(values)


def polynomials(
    model: Callable[[Floats], Floats], inputs: int, uniform: bool
) -> Iterator[Polynomial]:
    """Of degree 1 and then, from a ring for every pair of inputs, of degree 2."""
    variance, kurtosis = (1 / 3, 9 / 5) if uniform else (1.0, 3.0)
    step = math.sqrt(variance * kurtosis)  # Gauss's node: a cubic term then lands where it belongs
    each = np.arange(inputs)
    centre = float(model(np.zeros((1, inputs)))[0])
    up, down = (_at(model, inputs, sign * step, each) - centre for sign in (1, -1))
    linear, squares = (up - down) / (2 * step), (up + down) / (2 * step**2)
    yield Polynomial(centre + variance * squares.sum(), linear, None, variance, kurtosis)
    first, second = np.triu_indices(inputs, 1)
    both = _at(model, inputs, step, first, second) - centre
    quadratic = np.diag(squares)
    quadratic[first, second] = (both - up[first] - up[second]) / (2 * step**2)
    quadratic[second, first] = quadratic[first, second]
    yield Polynomial(centre, linear, quadratic, variance, kurtosis)
