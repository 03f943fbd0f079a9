"""All that the driver does to the spin in a turn, as one kick at the end of that turn."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...kernels.maths import added, cross, dot, scaled
from ..bmt import spin_rotation
from ..description import Description, beam, driver
from ..drivers import Axion
from ..numbers import Triple, Value
from .axion_kick import axion_rotation
from .driven_orbit import rotation_by_shaking, shakes_the_beam
from .one_turn import beam_on_orbit, orbit
from .rf_frequency import Frequency, frequency_of
from .stable_axis import Orbit


class Kick(NamedTuple):
    size: Value  # rad, signed, for the real field
    axis: Triple
    lead: Value  # turns by which it is ahead of the driver's field


def _folded(amplitude: Any, ring: Orbit, sense: float, like: Triple) -> Kick:
    """A kick about a fixed axis that drives the resonance as a complex ``amplitude`` does.

    That amplitude's tip draws an ellipse. Its long axis stays, and the short one is added, turned
    to where the precession has it. Only the ripple differs, which is no larger than one kick.
    """
    lead = 0.5 * np.angle(dot(amplitude, amplitude))
    x, y, z = scaled(np.exp(-1j * lead), amplitude)
    long, short = (x.real, y.real, z.real), (x.imag, y.imag, z.imag)
    vector = added(long, scaled(sense, cross(ring.axis, short)))
    size = np.copysign(np.sqrt(dot(vector, vector)), dot(vector, like))
    x, y, z = (
        np.where(size == 0, usual, part / np.where(size == 0, 1.0, size))[()]
        for part, usual in zip(vector, like, strict=True)
    )
    return Kick(size, (x, y, z), lead / math.tau)


def kick_of(
    setup: Description, ring: Orbit | None = None, frequency: Frequency | None = None
) -> Kick:
    """``ring`` and ``frequency`` are the setup's own, if they are at hand."""
    rf, particles, is_shaken = driver(setup), beam_on_orbit(setup), shakes_the_beam(setup)
    if (
        particles is beam(setup)
        and rf._is_upright()
        and not is_shaken
        and not isinstance(rf, Axion)
    ):
        return Kick(rf.kick(particles), rf.axis(), 0.0)
    ring = ring or orbit(setup)
    frequency = frequency or frequency_of(setup, ring.spin_tune)
    rf_tune = frequency.harmonic + ring.spin_tune + frequency.detuning
    if isinstance(rf, Axion):
        return _folded(axion_rotation(setup, rf, rf_tune), ring, particles.sense, (1.0, 0.0, 0.0))
    # The EDM feels the Lorentz force, so it takes part only where the beam does.
    felt = particles if is_shaken else particles._replace(eta=0.0)
    amplitude = spin_rotation(felt, *rf._fields(beam(setup), particles, setup.orbit == "closed"))
    if is_shaken:
        amplitude = added(amplitude, rotation_by_shaking(setup, rf_tune))
    return _folded(amplitude, ring, particles.sense, rf.axis())
