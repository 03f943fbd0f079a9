"""The RF element of a ring: it kicks the spin once a turn, in step with the precession."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .bmt import spin_rotation
from .elements import Element, Solenoid
from .numbers import POSITIVE, WHOLE, Triple, Value, setting
from .particle import LIGHT_SPEED, Beam


class FieldIntegrals(NamedTuple):
    electric: float  # V
    magnetic: float | None  # T·m; None cancels the Lorentz force


# At 1 kW: two full-wave simulations of the real filter, and the idealised one.
FIELD_SETS = {
    "ideal": FieldIntegrals(2200.0, None),
    "no-ferrites": FieldIntegrals(2204.677, 1.598492e-5),
    "ferrites": FieldIntegrals(3325.0, 2.720e-5),
}


@dataclass(frozen=True, kw_only=True)
class Driver(Element):
    """Its frequency is ``(harmonic + spin tune) · f_rev + detuning + sweep_rate · t``."""

    rf_phase: float = setting("rad", 0.0)
    harmonic: int = setting("1", -1, WHOLE)
    detuning: float = setting("Hz", 0.0)
    sweep_rate: float = setting("Hz/s", 0.0)
    amplification: float = setting("1", 1.0)

    def kick(self, beam: Beam) -> Value:
        """The signed amplitude of the spin rotation, at unit amplification."""
        raise NotImplementedError

    def axis(self) -> Triple:
        """The unit vector that the spin is kicked about."""
        raise NotImplementedError


@dataclass(frozen=True)
class WienFilter(Driver):
    """Crossed RF fields, E along x and B along y, turned by ``angle`` about the beam.

    Unless ``b_integral`` (T·m) is given, it cancels the Lorentz force of ``e_integral`` (V).
    """

    name: str = "WF"
    angle: float = setting("rad", 0.0)
    e_integral: float = setting("V", FIELD_SETS["ideal"].electric)
    b_integral: float | None = setting("T·m", None)
    length: float = field(default=1.55, kw_only=True, metadata={"unit": "m", "rule": POSITIVE})

    def magnetic_integral(self, beam: Beam) -> Value:
        """∫B dz in T·m, given or matched."""
        matched = self.e_integral / (beam.beta * LIGHT_SPEED)
        return matched if self.b_integral is None else self.b_integral

    def kick(self, beam: Beam) -> Value:
        b = (0.0, beam.per_tesla_metre * self.magnetic_integral(beam), 0.0)
        # With no Lorentz force the EDM feels nothing here, so it is left out.
        e = (beam.per_volt * self.e_integral, 0.0, 0.0)
        return spin_rotation(beam._replace(eta=0.0), b, e)[1]

    def axis(self) -> Triple:
        return -np.sin(self.angle), np.cos(self.angle), 0.0


@dataclass(frozen=True)
class RFSolenoid(Solenoid, Driver):
    """A solenoid with an RF field: ``angle`` and ``field_integral`` are amplitudes."""

    name: str = "RFS"

    def kick(self, beam: Beam) -> Value:
        return self.rotations(beam)[0][2]

    def axis(self) -> Triple:
        return 0.0, 0.0, 1.0
