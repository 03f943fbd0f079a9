"""The elements that bend the design orbit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...kernels.lattice import stages as col
from ...kernels.maths import added, scaled
from ..bmt import spin_rotation
from ..numbers import NOT_NEGATIVE, Rule, Triple, Value, checked_count, is_set, option, setting
from ..particle import Beam
from .base import Changes, Element, Magnet, Stage, cos_sin, stage
from .poles import WithPoles, pole_field

FACE_ANGLE = Rule("an angle within ±π/2", lambda angle: abs(angle) < np.pi / 2)


class MagnetsBend(InputError):
    """The other beam cannot circulate unless the magnets are flipped."""


def require_flip(name: str, polarity: float) -> None:
    """Raise unless a bending magnet is flipped for the other beam."""
    if polarity < 0:
        raise MagnetsBend(
            f"{name} bends with a magnetic field, which would turn the other beam out of the ring: "
            "it needs reversed(flip_magnets=True)"
        )


@dataclass(frozen=True)
class _Bend(Magnet):
    angle: float = setting("rad")
    roll: float = setting("rad", 0.0)
    pitch: float = setting("rad", 0.0)
    field_error: float = setting("1", 0.0)
    dx: float = option("m")
    dy: float = option("m")
    ds: float = option("m")
    yaw: float = option("rad")

    def bend(self, beam: Beam) -> Value:
        return self.angle

    def _upright_field(self, beam: Beam) -> Triple:
        """``-q ∫B dz / p`` of a magnet that does all the bending."""
        size = beam.sense * self.angle * (1 + self.field_error)
        (cos_roll, sin_roll), (cos_pitch, sin_pitch) = cos_sin(self.roll), cos_sin(self.pitch)
        upright = size * cos_pitch
        return -upright * sin_roll, upright * cos_roll, size * sin_pitch


@dataclass(frozen=True)
class Dipole(_Bend, WithPoles):
    """A bending magnet.

    On a closed orbit it is a rigid body with pole faces and the fields at its ends, or a thin kick
    if it has no length. On a fixed orbit its field is turned by ``pitch`` and then by ``roll`` all
    along the arc, and it has no ends, which in a real magnet undo most of a pitch.

    Parameters
    ----------
    name : str
        Unique in its ring.
    angle : float
        How far the design orbit turns, in rad, positive in the ring's own sense.
    roll, pitch, yaw : float, optional
        Its rotation about z, x and y in rad, at the middle of its arc.
    field_error : float, optional
        The relative error of its field.
    length : float, optional
        Of the arc, in m.
    dx, dy, ds : float, optional
        Its shift in m, along the axes at the middle of its arc.
    e1, e2 : float, optional
        The angles of its entry and exit faces in rad: 0 for a sector, and half of ``angle`` for a
        rectangle.
    kick_x, kick_y : float, optional
        Deflections towards +x and +y in rad, spread along it.
    k1l, k1sl, k2l, k2sl, k3l, k3sl : float, optional
        Normal and skew multipoles, spread along it: MAD-X's integrated strengths in 1/mⁿ.
    hgap : float, optional
        Half its gap in m. With ``fint`` it makes the ends soft.
    fint, fintx : float, optional
        MAD-X's fringe-field integrals at the entry and at the exit. ``fintx`` defaults to ``fint``.

    Examples
    --------
    >>> Dipole("D1", np.pi / 12, length=1.8, e1=np.pi / 24, e2=np.pi / 24, roll=1e-4).roll
    0.0001
    """

    e1: float = option("rad", rule=FACE_ANGLE)
    e2: float = option("rad", rule=FACE_ANGLE)
    hgap: float = option("m", rule=NOT_NEGATIVE)
    fint: float = option("1")
    fintx: float | None = option("1", None)

    def field_integrals(self, beam: Beam) -> Triple:
        """The bending field on a fixed orbit.

        Parameters
        ----------
        beam : Beam
            The beam's constants, as the setup hands them to its elements.

        Returns
        -------
        (x, y, z)
            ``-q ∫B dz / p`` in rad.
        """
        return self._upright_field(beam)

    def rotations(self, beam: Beam) -> list[Triple]:
        return [spin_rotation(beam, self._field_on_design(beam), bend=beam.sense * self.angle)]

    def _field_on_design(self, beam: Beam) -> Triple:
        b, poles = self.field_integrals(beam), self._poles()
        return added(b, pole_field(poles, -self.dx, -self.dy, 0.0)) if poles else b

    def _softness(self) -> tuple[Value, Value]:
        last = self.fint if self.fintx is None else self.fintx
        return 2 * self.hgap * self.fint, 2 * self.hgap * last

    def _columns(self, beam: Beam) -> Stage:
        sign, soft = -beam.sense, self._softness()
        columns = {col.ANGLE: sign * self.angle} | self._pole_columns()
        faces = {col.FACE: sign * self.e1, col.FACE + 1: sign * self.e2}
        ends = {col.K0: columns[col.ANGLE], col.SOFTNESS: soft[0], col.SOFTNESS + 1: soft[1]}
        return self._placement() | columns | faces | ends

    def _kind(self) -> int:
        if self._is_thick():
            return col.BEND
        if is_set(self.e1) or is_set(self.e2):
            raise InputError(f"the pole faces of {self.name} need its length")
        return col.THIN_BEND

    def _stages(self, beam: Beam) -> list[Stage]:
        return [stage(self._kind(), self._columns(beam))]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        require_flip(self.name, polarity)
        ends = {} if self.fintx is None else {"fint": self.fintx, "fintx": self.fint}
        ends |= {"e1": self.e2, "e2": self.e1}
        return self._mirrored() | self._mirrored_poles(polarity) | ends


@dataclass(frozen=True)
class ElectricBend(_Bend):
    """A sector that bends with a radial electric field, or with crossed E and B.

    The design path is at zero potential. Off it, the kinetic energy differs from the beam's. On a
    closed orbit it needs a length.

    Parameters
    ----------
    name : str
        Unique in its ring.
    angle : float
        How far the design orbit turns, in rad, positive in the ring's own sense.
    roll, pitch, yaw : float, optional
        Its rotation about z, x and y in rad, at the middle of its arc.
    field_error : float, optional
        The relative error of both its fields.
    length : float, optional
        Of the arc, in m.
    dx, dy, ds : float, optional
        Its shift in m, along the axes at the middle of its arc.
    index : float, optional
        The radial field falls as r^−(1 + ``index``): 0 is a cylinder, and 1 a sphere.
    magnetic : float, optional
        The share of the bending that a uniform vertical magnetic field does. It may be negative,
        or above 1.

    Examples
    --------
    >>> ElectricBend("E1", np.pi / 4, length=39.27, index=0.2).index
    0.2
    """

    index: float = option("1")
    magnetic: float = option("1")

    def rotations(self, beam: Beam) -> list[Triple]:
        bend = beam.sense * self.angle
        size = -beam.beta * bend * (1 + self.field_error)
        b: Triple = (0.0, 0.0, 0.0)
        if is_set(self.magnetic):
            size, b = size * (1 - self.magnetic), scaled(self.magnetic, self._upright_field(beam))
        cosine, sine = cos_sin(self.roll)
        e = (size * cosine, size * sine, 0.0)  # a pitch leaves x alone
        if (is_set(self.dx) or is_set(self.dy)) and self._is_thick():
            per_metre = -size * bend / self.length
            e = added(
                e, (per_metre * (1 + self.index) * self.dx, -per_metre * self.index * self.dy, 0.0)
            )
        return [spin_rotation(beam, b, e, bend)]

    def electric_precession(self, beam: Beam) -> Value:
        return -self.angle * (1 - self.magnetic) * (1 + beam.G) / beam.gamma

    def _stages(self, beam: Beam) -> list[Stage]:
        if not self._is_thick():
            raise InputError(f"on a closed orbit the electric bend {self.name} needs its length")
        angle = -beam.sense * self.angle
        magnetic = self.magnetic * angle
        fields = {col.K0: magnetic, col.E0: angle - magnetic, col.INDEX: self.index}
        return [stage(col.ELECTRIC, self._placement() | {col.ANGLE: angle} | fields)]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        if np.any(self.magnetic):
            require_flip(self.name, polarity)
        return self._mirrored()


@dataclass(frozen=True)
class Arc(Element):
    """``count`` ideal dipoles, named from ``D<first>`` on, that together bend by ``angle``.

    It is one rotation until a setting such as ``"D3.roll"`` addresses one of its dipoles.
    """

    angle: float = setting("rad")
    count: int = 1
    first: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("count", 1), ("first", 0)):
            value = checked_count(f"{self.name}.{name}", getattr(self, name), least)
            object.__setattr__(self, name, value)

    def rotations(self, beam: Beam) -> list[Triple]:
        bend = beam.sense * self.angle
        return [spin_rotation(beam, (0.0, bend, 0.0), bend=bend)]

    def bend(self, beam: Beam) -> Value:
        return self.angle

    def dipoles(self) -> list[Dipole]:
        """The dipoles one by one."""
        angle, length = self.angle / self.count, self.length / self.count
        return [Dipole(f"D{self.first + i}", angle, length=length) for i in range(self.count)]

    def _stages(self, beam: Beam) -> list[Stage]:
        kind, angle = col.BEND if self._is_thick() else col.THIN_BEND, -beam.sense * self.angle
        return [stage(kind, {col.LENGTH: self.length, col.ANGLE: angle, col.K0: angle})]
