"""From a sequence of static elements to one rotation, its stable axis and its spin tune."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.maths import scaled
from ...kernels.rotations import chain
from ..elements import Element
from ..elementwise import copysign, everywhere, where
from ..numbers import EPSILON, Triple, Value
from ..particle import Beam

FROZEN_TUNE = 1e-3  # below it there is no precession to speak of; even a muon's G is larger

_SAME_PLACE = 1e-12  # of a turn: sums of lengths are rounded


class Orbit(NamedTuple):
    """One turn is a right-handed rotation by ``rotation`` turns, within ±½, about ``axis``."""

    axis: Triple
    rotation: Value
    spin_tune: Value
    has_axis: Value  # False where the rotation is lost in rounding


def one_turn(elements: Sequence[Element], beam: Beam) -> Floats:
    """On a fixed orbit: the quaternion and the sum of all angles, on a first axis of 5."""
    return chain([vector for element in elements for vector in element.rotations(beam)])


def orbit_of(turn: Floats, electric: Value, beam: Beam) -> Orbit:
    """The stable axis and the spin tune of a turn with so much ``electric`` precession."""
    w, x, y, z, path = turn[0], turn[1], turn[2], turn[3], turn[4]
    sine = np.sqrt(x * x + y * y + z * z)
    leading = y if everywhere(y) else where(y != 0, y, where(z != 0, z, x))
    if everywhere(is_turned := sine > 0):
        length = copysign(sine, leading)
        upward = y / length
    else:
        length = where(is_turned, copysign(sine, leading), 1.0)
        upward = where(is_turned, y / length, 1.0)
    axis = (x / length + 0.0, upward + 0.0, z / length + 0.0)
    rotation = np.arctan2(copysign(sine, length * w), abs(w)) / math.pi
    nominal = beam.G * beam.gamma + electric / math.tau
    tune = beam.sense * rotation
    # An electric field's precession cancels against Gγ, and leaves the rounding of both.
    has_axis = sine > 2 * EPSILON * (path + abs(electric))
    return Orbit(axis, rotation, tune + np.rint(nominal - tune), has_axis)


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


def part_of_turn(steps: Sequence[list[Triple]], ends: Sequence[Value], fraction: Value) -> Floats:
    """The quaternion, on a first axis of 4, of what a ``fraction`` of a turn has passed."""
    vectors = []
    start: Value = 0.0
    for own, end in zip(steps, ends, strict=True):
        inside = (fraction - start) / np.where(end > start, end - start, np.inf)
        passed = np.where((fraction > 0) & (fraction >= end - _SAME_PLACE), 1.0, inside)
        for index, vector in enumerate(own):
            vectors.append(scaled(np.clip(passed * len(own) - index, 0, 1), vector))
        start = end
    return chain([*vectors, scaled(fraction, (0.0, 0.0, 0.0))])[:4]
