"""Between rotation vectors and quaternions, for numbers and for arrays of samples."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.arrays import Floats
from ..kernels.maths import cross, dot, scaled
from ..kernels.rotations import chain
from .numbers import Triple


def vector_of(quaternion: Any, nominal: Triple) -> Triple:
    """The rotation vector on the branch of ``nominal``, so that a part of it is sensible."""
    w, x, y, z = quaternion[:4]
    sine = np.sqrt(x * x + y * y + z * z)
    axis = scaled(1 / np.where(sine > 0, sine, 1.0), (x, y, z))
    angle = 2 * np.arctan2(sine, w)
    return scaled(angle + math.tau * np.rint((dot(axis, nominal) - angle) / math.tau), axis)


def as_one(steps: Sequence[Triple], nominal: Triple) -> Triple:
    """One rotation vector for all steps."""
    return vector_of(chain(steps), nominal)


def rotate(quaternion: Floats, vector: Triple) -> Triple:
    """``vector`` after the rotation whose w, x, y, z are on the first axis."""
    w, x, y, z = quaternion[:4]
    once = scaled(2.0, cross((x, y, z), vector))
    twice = cross((x, y, z), once)
    x, y, z = (v + (w * a + b) for v, a, b in zip(vector, once, twice, strict=True))
    return x, y, z
