"""The RF element of a ring: it kicks the spin once a turn, in step with the precession."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.maths import scaled
from .bmt import deflection, spin_rotation
from .elements import Element, Solenoid
from .elements.base import Changes, tilted
from .elements.poles import WithoutPoles
from .numbers import POSITIVE, WHOLE, Rule, Triple, Value, is_set, option, setting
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
    """Its frequency is ``(harmonic + spin tune) · f_rev + detuning + sweep_rate · t``.

    An ``rf_frequency`` takes the place of all but the sweep.
    """

    rf_phase: float = setting("rad", 0.0)
    harmonic: int = setting("1", -1, WHOLE)
    detuning: float = setting("Hz", 0.0)
    sweep_rate: float = setting("Hz/s", 0.0)
    amplification: float = setting("1", 1.0)
    rf_frequency: float | None = option("Hz", None)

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

    def _is_matched(self) -> bool:
        """Whether it leaves the design particle's orbit alone, whatever its field is."""
        return True

    def _is_upright(self) -> bool:
        """Whether ``kick`` and ``axis`` say all that its own fields do to the spin."""
        return True

    def _fields(self, design: Beam, beam: Beam, is_closed: bool) -> tuple[Triple, Triple]:
        """The amplitudes of −q∫B dz / p and −q∫E dz / pc for ``beam``, when set for ``design``."""
        raise InputError(f"the fields of {self.name}, a {type(self).__name__}, are not known")

    def _deflection(self, design: Beam, beam: Beam, is_closed: bool) -> tuple[Value, Value]:
        """The amplitude of the orbit's kick towards +x and towards +y."""
        about_x, about_y, _ = deflection(beam, *self._fields(design, beam, is_closed))
        return about_y, -about_x


@dataclass(frozen=True)
class WienFilter(Driver):
    """Crossed RF fields, E along x and B along y, that kick the spin.

    If their forces do not cancel, they also shake the beam, which a closed orbit includes.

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
    skew : float, optional
        How far the electric field is turned about z beyond its right angle to the magnetic one.
    pitch, yaw : float, optional
        They turn both field integrals about x and about y, in rad.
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
    rf_frequency : float, optional
        A fixed frequency in Hz, in place of ``harmonic`` and ``detuning``.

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
    skew: float = option("rad")
    pitch: float = option("rad")
    yaw: float = option("rad")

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
        return {name: 0.0 - getattr(self, name) for name in ("angle", "roll", "skew", "pitch")}

    def _is_matched(self) -> bool:
        return self.b_integral is None and not is_set(self.skew)

    def _is_upright(self) -> bool:
        return not (is_set(self.skew) or is_set(self.pitch) or is_set(self.yaw))

    def _fields(self, design: Beam, beam: Beam, is_closed: bool) -> tuple[Triple, Triple]:
        b, e = (
            beam.per_tesla_metre * self.magnetic_integral(design),
            beam.per_volt * self.e_integral,
        )
        magnetic = -b * np.sin(self.angle), b * np.cos(self.angle), 0.0
        electric = e * np.cos(self.angle + self.skew), e * np.sin(self.angle + self.skew), 0.0
        return tilted(magnetic, self), tilted(electric, self)


@dataclass(frozen=True)
class RFSolenoid(WithoutPoles, Solenoid, Driver):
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
        Its tilt in rad, with which it shakes the beam.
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
    rf_frequency : float, optional
        A fixed frequency in Hz, in place of ``harmonic`` and ``detuning``.

    Examples
    --------
    >>> RFSolenoid(angle=1e-6).axis()
    (0.0, 0.0, 1.0)
    """

    name: str = "RFS"

    def kick(self, beam: Beam) -> Value:
        return self.rotations(beam)[0][2]

    def axis(self) -> Triple:
        return 0.0, 0.0, 1.0

    def _is_matched(self) -> bool:
        return not (is_set(self.pitch) or is_set(self.yaw))

    _is_upright = _is_matched

    def _fields(self, design: Beam, beam: Beam, is_closed: bool) -> tuple[Triple, Triple]:
        twist = self._twist(design) * (1 + self.field_error) * (beam.per_volt / design.per_volt)
        x, y, z = scaled(twist, tilted((0.0, 0.0, 1.0), self))
        across = 0.5 if is_closed else 1.0  # the radial fields at its ends undo the other half
        return (across * x, across * y, z), (0.0, 0.0, 0.0)


_NO_LENGTH = Rule("0, since it acts all round the ring", lambda length: length == 0)


@dataclass(frozen=True)
class Axion(Driver):
    """An axion field, as a driver that acts all round the ring, at each place at its own time.

    It gives the particle an oscillating EDM, and its wind turns the spin about the direction of
    motion. Both go with cos(2π·f·t + ``rf_phase``), where t is 0 at turn 0.

    Parameters
    ----------
    name : str, optional
        Unique in its ring. Turn 0 is at its place.
    edm_amplitude : float, optional
        Of the oscillating EDM, in e·cm. It comes on top of the setup's ``edm``.
    wind : float, optional
        The amplitude of the precession about the direction of motion, in rad/s.
    rf_phase : float, optional
        The axion's phase at turn 0, in rad.
    harmonic : int, optional
        The frequency f is ``(harmonic + spin tune) · f_rev + detuning + sweep_rate · t``.
    detuning : float, optional
        In Hz.
    sweep_rate : float, optional
        In Hz/s. It stands for a ramp of the ring across the axion's frequency.
    amplification : float, optional
        A factor on both amplitudes.
    rf_frequency : float, optional
        A fixed frequency in Hz, in place of ``harmonic`` and ``detuning``.
    length : float, optional
        It must be 0.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.cosy(driver=sk.Axion(edm_amplitude=1e-22))
    >>> print(f"{sk.resonance_strength(ring).strength:.4e}")
    2.4578e-09
    """

    name: str = "AX"
    edm_amplitude: float = setting("e·cm", 0.0)
    wind: float = setting("rad/s", 0.0)
    harmonic: int = field(default=0, kw_only=True, metadata={"unit": "1", "rule": WHOLE})
    length: float = field(default=0.0, kw_only=True, metadata={"unit": "m", "rule": _NO_LENGTH})

    def kick(self, beam: Beam) -> Value:
        raise InputError(f"the kick of {self.name} depends on its ring: read the setup's psi_wf")

    def axis(self) -> Triple:
        raise InputError(f"{self.name} acts all round the ring, so it has no axis of its own")

    def _fields(self, design: Beam, beam: Beam, is_closed: bool) -> tuple[Triple, Triple]:
        return (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
