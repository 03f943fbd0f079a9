"""The Thomas-BMT equation with the EDM term, for a particle that moves along z."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.arrays import Floats
from ..kernels.maths import scaled
from .numbers import POSITIVE, Triple, Value, checked_array, checked_number
from .particle import LIGHT_SPEED, Beam, Particle, as_particle, beam_of


def spin_rotation(beam: Beam, b: Triple, e: Triple | None = None, bend: Value = 0.0) -> Triple:
    """The spin's rotation vector in a frame that turns by ``bend`` about y.

    ``b`` is ``-q ∫B dz / p`` and ``e`` is ``-q ∫E dz / pc``.
    """
    anomalous = beam.G * beam.gamma
    dipole = 0.5 * beam.eta * beam.gamma
    motional = dipole * beam.beta
    x = (1 + anomalous) * b[0] - motional * b[1]
    y = anomalous * b[1] + (b[1] - bend) + motional * b[0]
    z = (1 + beam.G) * b[2]
    if e is None:
        return x, y, z
    electric = beam.gamma * beam.beta * (beam.G + 1 / (beam.gamma + 1))
    return (
        x + electric * e[1] + dipole * e[0],
        y - electric * e[0] + dipole * e[1],
        z + 0.5 * beam.eta * e[2],
    )


def deflection(beam: Beam, b: Triple, e: Triple) -> Triple:
    """The rotation vector of the velocity."""
    return b[0] + e[1] / beam.beta, b[1] - e[0] / beam.beta, 0.0


def thomas_bmt(
    particle: Particle | str,
    momentum: float,
    *,
    E: ArrayLike = (0, 0, 0),
    B: ArrayLike = (0, 0, 0),
    edm: float = 0.0,
    relative: bool = False,
) -> Floats:
    """Evaluate the Thomas-BMT equation, with its EDM term, for a particle that moves along +z.

    Parameters
    ----------
    particle : Particle or str
        The particle, or one of the names ``"deuteron"``, ``"proton"`` and ``"helium-3"``.
    momentum : float
        Its momentum in MeV/c.
    E : array_like of shape (..., 3), default (0, 0, 0)
        The electric field in the laboratory, in V/m.
    B : array_like of shape (..., 3), default (0, 0, 0)
        The magnetic field in the laboratory, in T. It is broadcast against ``E``.
    edm : float, default 0
        The electric dipole moment in e·cm.
    relative : bool, default False
        Whether to take off the rotation of the velocity. That leaves the precession as it is
        seen in the frame that moves with the beam.

    Returns
    -------
    numpy.ndarray of shape (..., 3)
        The spin's angular velocity Ω in rad/s, such that dS/dt = Ω × S.

    Examples
    --------
    In the mean bending field of COSY, a deuteron's spin falls behind its momentum.

    >>> import spinkernel as sk
    >>> sk.thomas_bmt("deuteron", 970, B=(0, -0.110745, 0), relative=True).round()
    array([      0., -758787.,       0.])
    """
    momentum = checked_number("momentum", momentum, POSITIVE)
    beam = beam_of(as_particle(particle), momentum, checked_number("edm", edm))
    speed = beam.beta * LIGHT_SPEED
    e = scaled(beam.per_volt * speed, _components("E", E))
    b = scaled(beam.per_tesla_metre * speed, _components("B", B))
    omega = np.stack(np.broadcast_arrays(*spin_rotation(beam, b, e)), axis=-1)
    if relative:
        omega -= np.stack(np.broadcast_arrays(*deflection(beam, b, e)), axis=-1)
    return omega + 0.0  # no negative zeros


def _components(name: str, field: ArrayLike) -> Triple:
    array = checked_array(name, field)
    if array.shape[-1:] != (3,):
        raise InputError(f"{name} must have three components, not the shape {array.shape}")
    return array[..., 0], array[..., 1], array[..., 2]
