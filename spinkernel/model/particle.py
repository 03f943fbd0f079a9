"""Particles, and the kinematics of a beam of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..errors import one_of
from .numbers import NOT_ZERO, POSITIVE, Rule, Value, check_settings, setting

LIGHT_SPEED = 299_792_458.0  # m/s
_CM_PER_FM = 1e-13
_HALF_INTEGER = Rule("one of 0.5, 1, 1.5, …", lambda s: (s > 0) & (2 * s == np.rint(2 * s)))


@dataclass(frozen=True)
class Particle:
    """A species of particle.

    Wherever a particle is asked for, the names ``"deuteron"``, ``"proton"`` and ``"helium-3"``
    work too, in any letter case. The deuteron has the paper's constants, and the other two those
    of CODATA.

    Parameters
    ----------
    mass : float
        In MeV.
    charge : float
        In units of e, with its sign.
    G : float
        The magnetic anomaly (g − 2) / 2.
    spin : float
        In units of ħ.
    name : str, optional
        What to call it in messages.
    hbar_c : float, optional
        The value of ħc in MeV·fm that turns an EDM into η.

    Examples
    --------
    >>> Particle(mass=105.6583755, charge=-1, G=1.16592e-3, spin=0.5, name="muon").charge
    -1.0
    """

    mass: float = setting("MeV", rule=POSITIVE)
    charge: float = setting("e", rule=NOT_ZERO)
    G: float = setting("1")
    spin: float = setting("ħ", rule=_HALF_INTEGER)
    name: str = ""
    hbar_c: float = setting("MeV·fm", 197.3269804593025, POSITIVE)

    def __post_init__(self) -> None:
        check_settings(self)


# The paper's constants, so that its numbers come out to the last digit.
_DEUTERON = Particle(1875.612793, 1, -0.14298727202056769, 1, "deuteron", hbar_c=197.3269631)
_CODATA_NAMES = {"proton": ("proton", 1), "helium-3": ("helion", 2)}


@cache
def _from_codata(name: str) -> Particle:
    from scipy.constants import value

    key, charge = _CODATA_NAMES[name]
    mass = value(f"{key} mass energy equivalent in MeV")
    # CODATA counts g in nuclear magnetons, not in the particle's own.
    g = value(f"{key} g factor") * mass / value("proton mass energy equivalent in MeV") / charge
    return Particle(mass, charge, g / 2 - 1, 0.5, name)


def as_particle(particle: Particle | str) -> Particle:
    """The particle itself, or the one of that name."""
    if isinstance(particle, Particle):
        return particle
    written = particle.strip().lower() if isinstance(particle, str) else particle
    name = one_of("particle", written, ["deuteron", *_CODATA_NAMES])
    return _DEUTERON if name == "deuteron" else _from_codata(name)


class Beam(NamedTuple):
    """What an element needs to know of the beam that crosses it."""

    G: Value
    gamma: Value
    beta: Value
    eta: Value
    per_volt: Value  # -q/pc: turns an electric field integral into an angle
    sense: float  # +1 if the orbit turns about +y, else -1

    @property
    def per_tesla_metre(self) -> Value:
        """-q/p: turns a magnetic field integral into the rotation of the velocity."""
        return self.per_volt * LIGHT_SPEED

    def off_momentum(self, delta: Value) -> Beam:
        """The same particles with 1 + ``delta`` times the momentum."""
        gain = np.sqrt(1 + self.beta**2 * delta * (2 + delta))
        beta, per_volt = self.beta * (1 + delta) / gain, self.per_volt / (1 + delta)
        return self._replace(gamma=self.gamma * gain, beta=beta, per_volt=per_volt)


def beam_of(particle: Particle, momentum: Value, edm: Value, sense: float = 1.0) -> Beam:
    """The beam of ``particle`` at a momentum in MeV/c, with an EDM in e·cm."""
    energy = np.sqrt(momentum * momentum + particle.mass * particle.mass)
    eta = 2 * particle.mass * edm / (particle.charge * particle.hbar_c * _CM_PER_FM * particle.spin)
    per_volt = -1e-6 * particle.charge / momentum
    return Beam(particle.G, energy / particle.mass, momentum / energy, eta, per_volt, sense)
