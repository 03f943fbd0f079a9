"""From a sequence of static elements to one rotation, its stable axis and its spin tune."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..kernels.rotations import chain
from ..kernels.table import Floats
from .bmt import scaled
from .elements import Element
from .numbers import EPSILON, Triple, Value
from .particle import Beam

_SAME_PLACE = 1e-12  # of a turn: sums of lengths are rounded


class Orbit(NamedTuple):
    """One turn is a right-handed rotation by ``rotation`` turns, within ±½, about ``axis``."""

    axis: Triple
    rotation: Value
    spin_tune: Value
    has_axis: Value  # False where the rotation is lost in rounding


def one_turn(elements: Sequence[Element], beam: Beam) -> Floats:
    """The quaternion of all elements and the sum of their angles, on a first axis of 5."""
    return chain([vector for element in elements for vector in element.rotations(beam)])


def orbit_of(elements: Sequence[Element], beam: Beam) -> Orbit:
    """The stable axis in front of the first element, and the spin tune."""
    w, x, y, z, path = one_turn(elements, beam)
    sine = np.sqrt(x * x + y * y + z * z)
    leading = np.where(y != 0, y, np.where(z != 0, z, x))
    length = np.copysign(np.where(sine > 0, sine, 1.0), np.where(sine > 0, leading, 1.0))
    axis = (x / length + 0.0, np.where(sine > 0, y / length, 1.0) + 0.0, z / length + 0.0)
    rotation = np.arctan2(np.copysign(sine, length * np.copysign(1.0, w)), np.abs(w)) / math.pi
    electric = sum(element.electric_precession(beam) for element in elements)
    nominal = beam.G * beam.gamma + electric / math.tau
    tune = beam.sense * rotation
    return Orbit(axis, rotation, tune + np.rint(nominal - tune), sine > 2 * EPSILON * path)


def exits(elements: Sequence[Element], beam: Beam) -> list[Value]:
    """Where each element ends, as a fraction of the turn.

    Lengths place the elements. Without lengths the bends do, and without bends each has an
    equal share.
    """
    extents: list[Value] = [1.0] * len(elements)
    for better in ([abs(e.bend(beam)) for e in elements], [e.length for e in elements]):
        usable = sum(better) > 0
        extents = [np.where(usable, new, old) for new, old in zip(better, extents, strict=True)]
    ends = list(accumulate(extents))
    return [end / ends[-1] for end in ends]


def part_of_turn(elements: Sequence[Element], beam: Beam, fraction: Value) -> Floats:
    """The quaternion, on a first axis of 4, of what a ``fraction`` of a turn has passed."""
    vectors = []
    start: Value = 0.0
    for element, end in zip(elements, exits(elements, beam), strict=True):
        inside = (fraction - start) / np.where(end > start, end - start, np.inf)
        passed = np.where((fraction > 0) & (fraction >= end - _SAME_PLACE), 1.0, inside)
        steps = element.rotations(beam)
        for index, vector in enumerate(steps):
            vectors.append(scaled(np.clip(passed * len(steps) - index, 0, 1), vector))
        start = end
    return chain([*vectors, scaled(fraction, (0.0, 0.0, 0.0))])[:4]


def cross(a: Triple, b: Triple) -> Triple:
    """``a × b``."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def dot(a: Triple, b: Triple) -> Value:
    """``a · b``."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def rotate(quaternion: Floats, vector: Triple) -> Triple:
    """``vector`` after the rotation whose w, x, y, z are on the first axis."""
    w, x, y, z = quaternion[:4]
    once = scaled(2.0, cross((x, y, z), vector))
    twice = cross((x, y, z), once)
    x, y, z = (v + (w * a + b) for v, a, b in zip(vector, once, twice, strict=True))
    return x, y, z
