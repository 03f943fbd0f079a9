"""The RF element of a ring: it kicks the spin once a turn, in step with the precession."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .bmt import spin_rotation
from .elements import Element, Solenoid
from .elements.base import Changes
from .numbers import POSITIVE, WHOLE, Triple, Value, is_set, option, setting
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
        """The amplitude of the spin rotation.

        Parameters
        ----------
        beam : Beam
            The beam's constants, as the setup hands them to its elements.

        Returns
        -------
        float
            In rad, signed, at unit amplification.
        """
        raise NotImplementedError

    def axis(self) -> Triple:
        """What the spin is kicked about.

        Returns
        -------
        (x, y, z)
            A unit vector.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class WienFilter(Driver):
    """Crossed RF fields, E along x and B along y, that kick the spin and leave the orbit alone.

    Parameters
    ----------
    name : str, optional
        Unique in its ring.
    angle : float, optional
        How far it is set to be turned about the beam, in rad: the setting ``wf_angle``.
    e_integral : float, optional
        The amplitude of ∫E dz in V.
    b_integral : float, optional
        The amplitude of ∫B dz in T·m. By default it cancels the Lorentz force.
    length : float, optional
        In m. The kick depends only on the integrals.
    roll : float, optional
        How far it really stands from its ``angle``, in rad.
    rf_phase : float, optional
        The RF phase at turn 0, in rad.
    harmonic : int, optional
        The frequency is ``(harmonic + spin tune) · f_rev + detuning + sweep_rate · t``.
    detuning : float, optional
        In Hz.
    sweep_rate : float, optional
        In Hz/s.
    amplification : float, optional
        A factor on the RF field.

    Examples
    --------
    >>> WienFilter(angle=np.pi / 2, amplification=1000).axis()[0].item()
    -1.0
    """

    name: str = "WF"
    angle: float = setting("rad", 0.0)
    e_integral: float = setting("V", FIELD_SETS["ideal"].electric)
    b_integral: float | None = setting("T·m", None)
    length: float = field(default=1.55, kw_only=True, metadata={"unit": "m", "rule": POSITIVE})
    roll: float = option("rad")

    def magnetic_integral(self, beam: Beam) -> Value:
        """The amplitude of ∫B dz, given or matched.

        Parameters
        ----------
        beam : Beam
            The beam's constants, as the setup hands them to its elements.

        Returns
        -------
        float
            In T·m.
        """
        matched = self.e_integral / (beam.beta * LIGHT_SPEED)
        return matched if self.b_integral is None else self.b_integral

    def kick(self, beam: Beam) -> Value:
        b = (0.0, beam.per_tesla_metre * self.magnetic_integral(beam), 0.0)
        # With no Lorentz force the EDM feels nothing here, so it is left out.
        e = (beam.per_volt * self.e_integral, 0.0, 0.0)
        return spin_rotation(beam._replace(eta=0.0), b, e)[1]

    def axis(self) -> Triple:
        angle = self.angle + self.roll if is_set(self.roll) else self.angle
        return -np.sin(angle), np.cos(angle), 0.0

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return {"angle": 0.0 - self.angle, "roll": 0.0 - self.roll}


@dataclass(frozen=True)
class RFSolenoid(Solenoid, Driver):
    """A solenoid with an RF field, which kicks the spin about z.

    Parameters
    ----------
    name : str, optional
        Unique in its ring.
    angle : float, optional
        The amplitude of the spin's rotation in rad.
    field_integral : float, optional
        The amplitude of ∫B dz in T·m. Its rotation adds to ``angle``.
    length : float, optional
        In m.
    field_error : float, optional
        The relative error of its field.
    dx, dy, ds, roll : float, optional
        In m and rad. They have no effect.
    pitch, yaw : float, optional
        They must be 0: a tilted RF field would shake the beam.
    rf_phase : float, optional
        The RF phase at turn 0, in rad.
    harmonic : int, optional
        The frequency is ``(harmonic + spin tune) · f_rev + detuning + sweep_rate · t``.
    detuning : float, optional
        In Hz.
    sweep_rate : float, optional
        In Hz/s.
    amplification : float, optional
        A factor on the RF field.

    Examples
    --------
    >>> RFSolenoid(angle=1e-6).axis()
    (0.0, 0.0, 1.0)
    """

    name: str = "RFS"

    def kick(self, beam: Beam) -> Value:
        if np.any(self.pitch) or np.any(self.yaw):
            raise InputError(f"a tilt of the RF solenoid {self.name} cannot be modelled")
        return self.rotations(beam)[0][2]

    def axis(self) -> Triple:
        return 0.0, 0.0, 1.0
