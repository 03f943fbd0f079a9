"""The two betatron modes about a closed orbit, and averages over them from a single turn.

A mode's vector v has M·v = exp(iμ)·v, and a particle of action J is at √(2J)·Re(v·exp(iφ)). Four
phases of each mode, and a pair off momentum, give any quantity of a turn to second order.
Arrays have the samples on their last axis, and slopes in place of px and py.
"""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice.lattice_functions import IMAGINARY, OFF_MOMENTUM, OPPOSITE, PROBES, REAL
from ...kernels.lattice.newton import coupling_of
from ..numbers import Value
from .closed_orbit import Solution
from .faults import mode_cosines

Complex = Any  # an array

_EQUAL_TUNES = 1e-6  # of the traces: nearer than this, the planes themselves serve as the modes


class Modes(NamedTuple):
    vectors: Complex  # (2, 4, samples), each real and positive in its own plane's offset
    phasors: Complex  # (2, samples): exp(iμ)
    dispersion: Floats  # (4, samples)

    def amplitudes(self, offset: Any) -> Complex:
        """For a real ``offset``, the two numbers a for which it is the sum of Re(a·v)."""
        v = self.vectors.conj()
        return -1j * (
            v[:, 0] * offset[1] - v[:, 1] * offset[0] + v[:, 2] * offset[3] - v[:, 3] * offset[2]
        )

    def closing(self, gain: Floats) -> Complex:
        """The amplitudes of the closed orbit that a ``gain`` of the offset in each turn gives."""
        return self.amplitudes(gain) / (1 - self.phasors)


def modes_of(solved: Solution) -> Modes:
    """From a solution that has its matrices."""
    matrix, traces = solved.matrices, solved.findings[found.TRACES : found.TRACES + 3]
    cosines = mode_cosines(traces)[0]
    split = 2 * cosines[0] - traces[1]
    mixing = np.divide(1, split, out=np.zeros_like(split), where=np.abs(split) > _EQUAL_TUNES)
    a, b, _, d = (mixing * part for part in coupling_of(matrix.reshape(36, -1)))
    zero, one = np.zeros_like(a), np.ones_like(a)
    # In each mode's plane, the point that has no offset in its own direction, and a turn later
    first = np.array([[zero, one, b, d], [b, -a, zero, one]])
    # Not einsum, whose order of summing depends on the number of samples
    across = sum(matrix[:4, j] * first[:, j, None] for j in range(4)) - cosines[:, None] * first
    area = (across[:, ::2] * first[:, 1::2] - across[:, 1::2] * first[:, ::2]).sum(axis=1)
    sines = np.copysign(np.sqrt(1 - cosines * cosines), area)
    vectors = (across / sines[:, None] + 1j * first) * np.sqrt(sines / area)[:, None]
    modes = Modes(vectors, cosines + 1j * sines, zero)
    return modes._replace(
        dispersion=(modes.closing(matrix[:4, 5])[:, None] * vectors).real.sum(axis=0)
    )


class Expansion(NamedTuple):
    """Of a quantity of one turn, averaged over the motion."""

    by_action: Floats  # (2, samples): per J of each mode
    first: Floats  # per δ
    second: Floats  # per δ²


class Probes(NamedTuple):
    """The eleven particles, in the order of ``lattice_functions``."""

    modes: Modes
    actions: Value  # m: one number, or (2, 1)
    step: float  # in δ

    def starts(self, orbit: Floats) -> Floats:
        """(11, 6, samples), about the six coordinates of the ``orbit``."""
        offsets = np.zeros((PROBES, *orbit.shape))
        vectors = np.reshape(np.sqrt(2 * self.actions), (-1, 1, 1)) * self.modes.vectors
        offsets[IMAGINARY:REAL, :4], offsets[REAL : REAL + 2, :4] = vectors.imag, vectors.real
        offsets[IMAGINARY + OPPOSITE : OFF_MOMENTUM] = -offsets[IMAGINARY : REAL + 2]
        offsets[OFF_MOMENTUM, :4], offsets[OFF_MOMENTUM, 5] = (
            self.step * self.modes.dispersion,
            self.step,
        )
        offsets[OFF_MOMENTUM + 1] = -offsets[OFF_MOMENTUM]
        return orbit + offsets

    def odd_parts(self, values: Any) -> tuple[Any, Any, Any]:
        """Of a value of each probe: along the modes' real and imaginary parts, and along δ."""
        halves = (values[IMAGINARY : REAL + 2] - values[IMAGINARY + OPPOSITE : OFF_MOMENTUM]) / 2
        return halves[2:], halves[:2], (values[OFF_MOMENTUM] - values[OFF_MOMENTUM + 1]) / 2

    def even_parts(self, values: Floats) -> Floats:
        """The mean of each mode's four and of the pair, less the orbit's own value."""
        change = values[1:] - values[0]
        return np.concatenate(
            [
                (change[0:2] + change[2:4] + change[4:6] + change[6:8]) / 4,
                (change[8:9] + change[9:]) / 2,
            ]
        )

    def centres(self, ends: Floats) -> Complex:
        """(3, 2, samples): how far each group's invariant curve is moved, in each mode."""
        return np.array([self.modes.closing(gain) for gain in self.even_parts(ends[:, :4])])

    def expansion(self, values: Floats, centres: Complex) -> Expansion:
        real, imaginary, off_momentum = self.odd_parts(values)
        gradient = (real + 1j * imaginary) / np.sqrt(2 * self.actions)
        means = self.even_parts(values) + (centres * gradient).real.sum(axis=1)
        return Expansion(
            means[:2] / self.actions, off_momentum / self.step, means[2] / self.step**2
        )
