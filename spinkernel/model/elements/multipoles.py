"""Straight elements with a field across the path: steerers, quadrupoles and sextupoles."""

from __future__ import annotations

from dataclasses import dataclass

from ...errors import InputError, one_of
from ...kernels.lattice import stages as col
from ..bmt import spin_rotation
from ..numbers import Triple, Value, is_set, option, setting
from ..particle import Beam
from .base import PLANES, Changes, Movable, Stage, stage
from .poles import WithPoles, quadrupole_field
from .poles import multipole_field as multipole_field


@dataclass(frozen=True)
class Steerer(Movable, WithPoles):
    """A magnet that deflects the beam a little, and that an ``OrbitCorrection`` may set.

    Parameters
    ----------
    name : str
        Unique in its ring.
    kick_x, kick_y : float, optional
        The deflections towards +x and +y, in rad.
    planes : {"xy", "x", "y"}, optional
        The planes in which an orbit correction may use it.
    k1l, k1sl, k2l, k2sl, k3l, k3sl : float, optional
        Normal and skew multipoles, spread along it: MAD-X's integrated strengths in 1/mⁿ.
    length : float, optional
        In m.
    dx, dy, ds : float, optional
        Its shift in m.
    roll, pitch, yaw : float, optional
        Its rotation about z, x and y in rad.
    field_error : float, optional
        The relative error of its field.

    Examples
    --------
    >>> Steerer("SV1", kick_y=1e-4, planes="y").kick_y
    0.0001
    """

    kick_x: float = setting("rad", 0.0)
    kick_y: float = setting("rad", 0.0)
    planes: str = option(None, "xy")

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(f"planes of {self.name}", self.planes, PLANES)

    def rotations(self, beam: Beam) -> list[Triple]:
        return [spin_rotation(beam, self._pole_field(0.0, 0.0))]

    def _stages(self, beam: Beam) -> list[Stage]:
        return [stage(self._straight_kind(), self._placement() | self._pole_columns())]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return self._mirrored() | self._mirrored_poles(polarity)

    def _kicks(self, beam: Beam) -> tuple[Value, Value]:
        return self.kick_x, self.kick_y

    def _steered(self, beam: Beam, kick_x: Value, kick_y: Value) -> Changes:
        return {"kick_x": self.kick_x + kick_x, "kick_y": self.kick_y + kick_y}


@dataclass(frozen=True)
class Quadrupole(WithPoles):
    """A magnetic quadrupole. On a closed orbit it is thick if it has a length.

    Parameters
    ----------
    name : str
        Unique in its ring.
    k1l : float
        The integrated strength in 1/m, positive if it focuses in x.
    x, y : float, optional
        Where the beam crosses it on a fixed orbit, in m. A closed orbit finds that itself.
    kick_x, kick_y : float, optional
        Deflections towards +x and +y in rad, spread along it.
    k1sl, k2l, k2sl, k3l, k3sl : float, optional
        Normal and skew multipoles, spread along it: MAD-X's integrated strengths in 1/mⁿ.
    dx, dy, ds : float, optional
        Its shift in m.
    roll, pitch, yaw : float, optional
        Its rotation about z, x and y in rad.
    field_error : float, optional
        The relative error of its gradient.
    length : float, optional
        In m.

    Examples
    --------
    >>> Quadrupole("Q1", 0.2, length=0.4, dy=2e-4).k1l
    0.2
    """

    k1l: float = setting("1/m")
    x: float = setting("m", 0.0)
    y: float = setting("m", 0.0)
    dx: float = setting("m", 0.0)
    dy: float = setting("m", 0.0)
    roll: float = setting("rad", 0.0)
    ds: float = option("m")
    pitch: float = option("rad")
    yaw: float = option("rad")
    field_error: float = option("1")

    def rotations(self, beam: Beam) -> list[Triple]:
        return [spin_rotation(beam, self._pole_field(self.x, self.y))]

    def _stages(self, beam: Beam) -> list[Stage]:
        if is_set(self.x) or is_set(self.y):
            raise InputError(
                f"{self.name}.x and {self.name}.y place the beam on a fixed orbit. A closed orbit "
                "finds that place itself: leave them at 0, and move the magnet by dx and dy"
            )
        return [stage(self._straight_kind(), self._placement() | self._pole_columns())]

    def _straight_kind(self) -> int:
        return col.QUADRUPOLE if self._is_thick() else col.LENS

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return self._mirrored(x=-1.0) | self._mirrored_poles(polarity)


@dataclass(frozen=True)
class ElectricQuadrupole(Movable):
    """A quadrupole that focuses with an electric field, and so alike for both beams.

    Off its axis it changes the kinetic energy, unless it is thin.

    Parameters
    ----------
    name : str
        Unique in its ring.
    k1l : float
        The integrated strength in 1/m, positive if it focuses in x, as for ``Quadrupole``.
    length : float, optional
        In m.
    dx, dy, ds : float, optional
        Its shift in m.
    roll, pitch, yaw : float, optional
        Its rotation about z, x and y in rad.
    field_error : float, optional
        The relative error of its gradient.

    Examples
    --------
    >>> ElectricQuadrupole("Q1", -0.05, length=0.4).k1l
    -0.05
    """

    k1l: float = setting("1/m")

    def rotations(self, beam: Beam) -> list[Triple]:
        k1l = beam.beta * self.k1l * (1 + self.field_error)
        about_x, about_y, _ = quadrupole_field(k1l, -self.dx, -self.dy, self.roll)
        return [spin_rotation(beam, (0.0, 0.0, 0.0), (-about_y, about_x, 0.0))]

    def _stages(self, beam: Beam) -> list[Stage]:
        kind = col.ELECTRIC if self._is_thick() else col.FIELD
        return [stage(kind, self._placement() | {col.E1: self.k1l})]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return self._mirrored()


@dataclass(frozen=True)
class Sextupole(Movable, WithPoles):
    """A magnetic sextupole. Off its axis it acts as a quadrupole and a steerer too.

    Parameters
    ----------
    name : str
        Unique in its ring.
    k2l : float
        The integrated strength in 1/m². As in MAD-X, it deflects by −k2l·(x² − y²)/2 in x.
    kick_x, kick_y : float, optional
        Deflections towards +x and +y in rad, spread along it.
    k1l, k1sl, k2sl, k3l, k3sl : float, optional
        Normal and skew multipoles, spread along it: MAD-X's integrated strengths in 1/mⁿ.
    length : float, optional
        In m.
    dx, dy, ds : float, optional
        Its shift in m.
    roll, pitch, yaw : float, optional
        Its rotation about z, x and y in rad.
    field_error : float, optional
        The relative error of its field.

    Examples
    --------
    >>> Sextupole("SX1", 0.5, length=0.2).k2l
    0.5
    """

    k2l: float = setting("1/m²")

    def rotations(self, beam: Beam) -> list[Triple]:
        return [spin_rotation(beam, self._pole_field(0.0, 0.0))]

    def _stages(self, beam: Beam) -> list[Stage]:
        return [stage(self._straight_kind(), self._placement() | self._pole_columns())]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return self._mirrored() | self._mirrored_poles(polarity)
