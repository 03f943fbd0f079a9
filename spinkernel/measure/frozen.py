"""The true slope of the vertical spin, where the precession is too slow to average over."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.lattice import findings as found
from ..kernels.lattice import stages as col
from ..kernels.maths import added, cross, dot, scaled
from ..model.description import beam, static
from ..model.dynamics.one_turn import solution
from ..model.dynamics.rf_drive import Drive
from ..model.dynamics.stable_axis import FROZEN_TUNE
from ..model.numbers import EPSILON, Triple, Value
from ..model.setup import Setup

# A spin tune. With the RF on, its resonance is the thing to measure down to FROZEN_TUNE.
NEARLY_FROZEN = 0.05
# Factors on the third order in the orbit, which bound the differences from an integration through
# the fields. With no magnets that order nearly cancels, and what is left grows with the slope.
_WITH_MAGNETS, _OF_ITSELF = 25.0, 1e4


class TrueSlope(NamedTuple):
    slope: Value  # 1/s
    error: Value


def is_frozen(drive: Drive) -> Value:
    """Whether a sample's slope is the true one, and not the mean over its precession."""
    limit = np.where(drive.kick == 0, NEARLY_FROZEN, FROZEN_TUNE)
    return np.abs(drive.orbit.spin_tune) < limit


def true_slope(setup: Setup, drive: Drive, spin: Triple) -> TrueSlope:
    """(Ω × S)_y, for the steady rotation Ω that gives the first turn."""
    turn = scaled(math.tau * drive.orbit.rotation, drive.orbit.axis)
    phase = drive.phase + drive.orbit.rotation + drive.detuning + drive.sweep / 2
    kick = scaled(drive.kick * np.cos(math.tau * phase), drive.kick_axis)
    omega = added(added(turn, kick), scaled(0.5, cross(kick, turn)))
    error = (
        _turn_error(setup, abs(turn[0]))
        + EPSILON * abs(kick[0])
        + dot(kick, kick) * np.hypot(turn[0], turn[2])
    )
    size = np.hypot(spin[0], spin[2])
    return TrueSlope(cross(omega, spin)[1] * drive.f_rev + 0.0, error * size * drive.f_rev)


def _turn_error(setup: Setup, tilt: Value) -> Value:
    """Of a turn's rotation about x and z in rad: rounding, and what the orbit's maps leave out."""
    particles = beam(setup)
    if setup.orbit == "fixed":
        vectors = (vector for element in static(setup) for vector in element.rotations(particles))
        return 4 * EPSILON * sum(abs(x) + abs(z) for x, _, z in vectors)
    solved = solution(setup)
    is_magnetic = solved.program.table[:-1, [col.K0, col.K1]].any()
    own, (across, up) = solved.rows(found.TILT_ERROR, 1)[0], solved.rows(found.REACH, 2)
    with np.errstate(all="ignore"):
        third_order = _WITH_MAGNETS * up if is_magnetic else up + _OF_ITSELF * tilt
        # A flat orbit tilts nothing, so every term holds the vertical orbit.
        return own + 4 * EPSILON * up + third_order * (across + up) ** 2
