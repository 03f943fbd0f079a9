"""What the two field integrations share: frames, rigid motions and the tunes of a map."""

import math
from dataclasses import dataclass

import numpy as np


def about(axis, angle):
    """The right-handed rotation about "x", "y" or "z"."""
    i, j = {"x": (1, 2), "y": (2, 0), "z": (0, 1)}[axis]
    matrix = np.eye(3)
    matrix[i, i] = matrix[j, j] = math.cos(angle)
    matrix[j, i], matrix[i, j] = math.sin(angle), -math.sin(angle)
    return matrix


def along(path, turn):
    """The origin and axes of the design frame after an arc that turns towards -x."""
    chord = path * np.sinc(turn / math.tau)
    return chord * np.array([-math.sin(turn / 2), 0, math.cos(turn / 2)]), about("y", -turn)


@dataclass(frozen=True)
class Motion:
    """A turn about the middle of the design path, then a shift, both in the design axes there."""

    dx: float = 0.0
    dy: float = 0.0
    ds: float = 0.0
    roll: float = 0.0
    pitch: float = 0.0
    yaw: float = 0.0

    @property
    def shift(self):
        return np.array([self.dx, self.dy, self.ds])

    @property
    def axes(self):
        return about("z", self.roll) @ about("x", self.pitch) @ about("y", self.yaw)


def transfer_matrices(track, start, step=1e-6):
    """The derivatives by ``start`` of each orbit that ``track`` returns."""
    columns = [(track(start + d) - track(start - d)) / (2 * step) for d in step * np.eye(4)]
    return np.stack(columns, axis=-1)


def tunes_of(matrices):
    """The tunes of the mainly horizontal and the mainly vertical mode.

    ``matrices`` lead from the start to places less than half an oscillation apart, all the way
    round.
    """
    values, vectors = np.linalg.eig(matrices[-1])
    areas = (vectors[::2].conj() * vectors[1::2]).imag
    forwards = np.flatnonzero(areas.sum(axis=0) > 0)
    assert len(forwards) == 2 and np.abs(np.abs(values) - 1).max() < 1e-5, "the ring is unstable"
    modes = sorted(forwards, key=lambda mode: areas[1, mode] / areas[:, mode].sum())
    phases = [np.angle(matrices[:, 2 * plane] @ vectors[:, modes[plane]]) for plane in (0, 1)]
    return np.diff(np.unwrap(phases)).sum(axis=1) / math.tau
