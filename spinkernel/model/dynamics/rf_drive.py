"""A setup reduced to what the engines need: a precession about the stable axis, and a kick."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.drive import columns as row
from ...kernels.maths import cross, dot, scaled
from ..description import Description, beam, driver, revolution_frequency
from ..elementwise import everywhere
from ..numbers import EPSILON, Triple, Value
from .one_turn import orbit
from .rf_frequency import frequency_of
from .rf_kick import kick_of
from .stable_axis import Orbit

ALONG_AXIS: Triple = (0.0, 1.0, 0.0)
OWN_AXES: list[Triple] = [(1.0, 0.0, 0.0), ALONG_AXIS, (0.0, 0.0, 1.0)]


class Drive(NamedTuple):
    """The quantities of ``kernels.drive.columns``, and the axis frame that they are given in."""

    orbit: Orbit
    frame: tuple[Triple, Triple, Triple]  # its x, y and z in the laboratory
    kick_axis: Triple  # in the laboratory
    sin_tilt: Value
    cos_tilt: Value
    tilt_rounding: Value
    kick: Value  # rad, amplified
    phase: Value  # turns
    detuning: Value  # per turn
    sweep: Value  # per turn squared
    f_rev: Value

    def into_frame(self, vector: Triple) -> Triple:
        """A laboratory vector's components in the axis frame."""
        x, y, z = self.frame
        return dot(x, vector), dot(y, vector), dot(z, vector)

    def laboratory_axes(self) -> list[Triple]:
        """The laboratory's x, y and z in the axis frame."""
        return list(zip(*self.frame, strict=True))

    def rows(self, spin: Triple, readouts: Sequence[Triple]) -> list[Value]:
        """Of the engines' table, as small as they are. The vectors are in the axis frame."""
        given = {
            row.TUNE: self.orbit.rotation,
            row.DETUNING: self.detuning,
            row.PHASE: self.phase,
            row.KICK: self.kick,
            row.SIN_TILT: self.sin_tilt,
            row.COS_TILT: self.cos_tilt,
            row.SWEEP: self.sweep,
        }
        rows = [given.get(index, 0.0) for index in range(row.SPIN)]
        return rows + [value for vector in (spin, *readouts) for value in vector]

    def table(self, shape: tuple[int, ...], spin: Triple, readouts: Sequence[Triple]) -> Floats:
        """Those rows, with one column a sample."""
        rows = self.rows(spin, readouts)
        if not shape:
            return np.array(rows, np.float64).reshape(-1, 1)
        table = np.empty((len(rows), *shape))
        for index, value in enumerate(rows):
            table[index] = value
        return table.reshape(len(table), -1)


def drive_of(setup: Description) -> Drive:
    """Reduce a setup, whose settings may be arrays."""
    ring, rf, particles, f_rev = (
        orbit(setup),
        driver(setup),
        beam(setup),
        revolution_frequency(setup),
    )
    frequency = frequency_of(setup, ring.spin_tune)
    kick = kick_of(setup, ring, frequency)
    axis, kick_axis = ring.axis, kick.axis
    # Crossing twice leaves x perpendicular to the axis even when the tilt is only rounding.
    towards = cross(axis, cross(kick_axis, axis))
    length = sin_tilt = np.sqrt(dot(towards, towards))
    if not everywhere(sin_tilt > 0):
        upright = np.abs(axis[2]) < 0.5
        spare = cross(axis, (np.where(upright, 0.0, 1.0), 0.0, np.where(upright, 1.0, 0.0)))
        x, y, z = (np.where(sin_tilt > 0, a, b) for a, b in zip(towards, spare, strict=True))
        towards = x, y, z
        length = np.sqrt(dot(towards, towards))
    x_axis = scaled(1 / length, towards)
    in_plane = abs(axis[0]) + abs(axis[2]) + abs(kick_axis[0])
    phase, detuning = frequency.phase + kick.lead, frequency.detuning
    # The engines' RF runs with the rotation about the axis, which is -ν in a clockwise ring.
    return Drive(
        orbit=ring,
        frame=(x_axis, axis, cross(x_axis, axis)),
        kick_axis=kick_axis,
        sin_tilt=sin_tilt,
        cos_tilt=dot(kick_axis, axis),
        tilt_rounding=4 * EPSILON * in_plane,
        kick=rf.amplification * kick.size,
        phase=particles.sense * (phase - np.rint(phase)),
        detuning=particles.sense * (detuning - np.rint(detuning)),
        sweep=particles.sense * frequency.sweep,
        f_rev=f_rev,
    )
