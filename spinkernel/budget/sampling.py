"""Sobol indices by sampling alone, for a quantity that no affordable polynomial describes.

SciPy's ``sobol_indices`` holds all its points at once, which grows with the square of the inputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Floats

_RINGS_PER_INPUT = 2048
_VALUES_AT_ONCE = 2**23


class Sampled(NamedTuple):
    alone: Floats
    total: Floats
    error: float  # the largest standard error of a total index


def sampled_indices(model: Callable[[Floats], Floats], points: Floats, values: Floats) -> Sampled:
    """Jansen's and Saltelli's estimators, from rings in which one input is drawn again.

    ``values`` are the model's at the ``points``, with a mean of 0.
    """
    count, inputs = _RINGS_PER_INPUT, points.shape[1]
    # Runs of evenly spread points are not independent, as the error needs: random picks are.
    own, others = np.random.default_rng(0).permutation(len(points))[: 2 * count].reshape(2, -1)
    changes = np.empty((inputs, count))
    size = max(1, _VALUES_AT_ONCE // (count * inputs))
    for first in range(0, inputs, size):
        redrawn = np.arange(first, min(first + size, inputs))
        mixed = np.tile(points[own], (redrawn.size, 1, 1))
        mixed[np.arange(redrawn.size), :, redrawn] = points[others][:, redrawn].T
        changes[redrawn] = model(mixed.reshape(-1, inputs)).reshape(-1, count) - values[own]
    squares = changes**2 / (2 * values.var())
    total = squares.mean(axis=1)
    alone = changes @ values[others] / (count * values.var())  # may be below 0, within its error
    return Sampled(alone, total, float(squares.std(axis=1).max() / np.sqrt(count)))
