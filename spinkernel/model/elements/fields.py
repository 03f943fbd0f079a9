"""Elements that are given by their field integrals: solenoids, and regions of stray field."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...kernels.lattice import stages as col
from ...kernels.lattice.coefficients import GAUSS_NODE
from ...kernels.maths import added, scaled
from ..bmt import deflection, spin_rotation
from ..numbers import Triple, Value, is_set, setting
from ..particle import Beam
from .base import Changes, Movable, Stage, stage, tilted
from .bends import require_flip
from .poles import WithPoles

Piece = tuple[int, Stage, int]  # the kind, the columns and the flags of a stage

_STRAY = 1e-3  # rad: a field region that deflects more is a bending magnet
_SLICES = 16  # of a solenoid with multipoles, which act at two Gauss nodes in each


def _as_moved(magnet: Movable, vector: Triple) -> Triple:
    """A field of the magnet, with its rotation and its error."""
    return tilted(
        scaled(1 + magnet.field_error, vector) if is_set(magnet.field_error) else vector, magnet
    )


def solenoid_piece(columns: Stage, twist: Value, is_long: bool) -> Piece:
    """With no extent, a solenoid does not focus or couple, but its tilt still steers."""
    if is_long:
        return col.SOLENOID, columns | {col.TWIST: twist}, col.FRINGE
    acting = {column: columns[column] for column in (col.ERROR, col.ROLL, col.PITCH, col.YAW)}
    is_tilted = is_set(columns[col.PITCH]) or is_set(columns[col.YAW])
    return col.THIN_SOLENOID, acting | {col.TURN + 2: twist}, col.LEANING * is_tilted


@dataclass(frozen=True)
class Solenoid(Movable, WithPoles):
    """A magnet with its field along the beam, which turns the spin about z.

    On a closed orbit, one with a length also focuses and couples the planes. One with no length
    turns the spin about the orbit's direction. Both steer if they are tilted.

    Parameters
    ----------
    name : str
        Unique in its ring. The ``angle`` of ``"S1"`` and of ``"S2"`` is ``chi1`` and ``chi2``.
    angle : float, optional
        The spin's rotation in rad. An angle of π is a full Siberian snake.
    field_integral : float, optional
        In T·m. Its rotation adds to ``angle``.
    kick_x, kick_y : float, optional
        Deflections towards +x and +y in rad, spread along it.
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
    >>> Solenoid("S1", field_integral=3e-3, length=2.0).field_integral
    0.003
    """

    angle: float = setting("rad", 0.0)
    field_integral: float = setting("T·m", 0.0)

    def _rotation(self, beam: Beam) -> Value:
        """Of the spin, with no error."""
        return self.angle + (1 + beam.G) * (beam.per_tesla_metre * self.field_integral)

    def _twist(self, beam: Beam) -> Value:
        """Of the velocity, with no error."""
        if not is_set(self.angle) and not is_set(self.field_integral):
            return 0.0
        twist = beam.per_tesla_metre * self.field_integral if is_set(self.field_integral) else 0.0
        return twist + self.angle / (1 + beam.G)

    def rotations(self, beam: Beam) -> list[Triple]:
        own = self._own_rotation(beam)
        if not self._poles():
            return [own]
        return [added(own, spin_rotation(beam, self._pole_field(0.0, 0.0)))]

    def _own_rotation(self, beam: Beam) -> Triple:
        x, y, z = _as_moved(self, (0.0, 0.0, self._rotation(beam)))
        if not is_set(self.pitch) and not is_set(self.yaw):
            return 0.0, 0.0, z
        return spin_rotation(beam, scaled(1 / (1 + beam.G), (x, y, z)))

    def _stages(self, beam: Beam) -> list[Stage]:
        return [stage(*piece) for piece in self._pieces(beam, self._is_thick())]

    def _pieces(self, beam: Beam, is_long: bool, lrad: float = 0.0) -> list[Piece]:
        """One, unless it has multipoles: then short solenoids, with thin lenses between them."""
        whole, twist, poles = self._placement(), self._twist(beam), self._pole_columns()
        if not poles or not self._is_thick():
            own = solenoid_piece(whole | {col.LRAD: lrad}, twist, is_long)
            half = col.LENS, whole | {c: k / 2 for c, k in poles.items()}, col.FRINGE
            return [half, own, half] if poles else [own]

        def placed(start: float, end: float) -> Stage:
            """A part of the rigid whole, between two shares of its length."""
            lever = self.length * ((start + end) / 2 - 0.5)
            part = whole | {col.LENGTH: self.length * (end - start) if end > start else 0.0}
            if is_set(self.pitch) or is_set(self.yaw):
                x, y, z = tilted((0.0, 0.0, lever), self)
                part |= {col.DX: self.dx + x, col.DY: self.dy + y, col.DS: self.ds + (z - lever)}
            return part

        nodes = [(n + at) / _SLICES for n in range(_SLICES) for at in (GAUSS_NODE, 1 - GAUSS_NODE)]
        lens = {column: strength / len(nodes) for column, strength in poles.items()}
        pieces = []
        for start, end in pairwise([0.0, *nodes, 1.0]):
            pieces.append(solenoid_piece(placed(start, end), twist * (end - start), True))
            pieces.append((col.LENS, placed(end, end) | lens, col.FRINGE))
        return pieces[:-1]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return self._mirrored(angle=polarity, field_integral=polarity) | self._mirrored_poles(
            polarity
        )


@dataclass(frozen=True)
class FieldRegion(Movable):
    """Any static fields, such as stray ones, by their integrals along the orbit.

    On a closed orbit they kick the beam, and ``b_z`` acts as a solenoid's field does. Named among
    the steerers of an ``OrbitCorrection``, a field region steers with an electric field.

    Parameters
    ----------
    name : str
        Unique in its ring.
    e_x, e_y, e_z : float, optional
        ∫E dz in V. ``e_z`` acts on the EDM alone: it does not accelerate.
    b_x, b_y, b_z : float, optional
        ∫B dz in T·m.
    angle : float, optional
        How far the design orbit bends here on a fixed orbit, in rad: by default as far as the
        fields deflect it about y. On a closed orbit the design orbit goes straight.
    length : float, optional
        In m.
    dx, dy, ds : float, optional
        Its shift in m.
    roll, pitch, yaw : float, optional
        Its rotation about z, x and y in rad.
    field_error : float, optional
        The relative error of all its fields.

    Examples
    --------
    A radial field of 1 nT over 10 m:

    >>> FieldRegion("F1", b_x=1e-8).b_x
    1e-08
    """

    e_x: float = setting("V", 0.0)
    e_y: float = setting("V", 0.0)
    e_z: float = setting("V", 0.0)
    b_x: float = setting("T·m", 0.0)
    b_y: float = setting("T·m", 0.0)
    b_z: float = setting("T·m", 0.0)
    angle: float | None = setting("rad", None)

    def _fields(self, beam: Beam) -> tuple[Triple, Triple]:
        b = scaled(beam.per_tesla_metre, (self.b_x, self.b_y, self.b_z))
        return b, scaled(beam.per_volt, (self.e_x, self.e_y, self.e_z))

    def rotations(self, beam: Beam) -> list[Triple]:
        b, e = (_as_moved(self, vector) for vector in self._fields(beam))
        return [spin_rotation(beam, b, e, beam.sense * self.bend(beam))]

    def bend(self, beam: Beam) -> Value:
        if self.angle is None:
            return beam.sense * deflection(beam, *self._fields(beam))[1]
        return self.angle

    def electric_precession(self, beam: Beam) -> Value:
        return beam.sense * beam.per_volt * self.e_x / beam.beta * (1 + beam.G) / beam.gamma

    def _stages(self, beam: Beam) -> list[Stage]:
        per_volt = beam.per_volt / beam.beta
        fields = {
            col.KICK_X: (beam.per_tesla_metre, self.b_y),
            col.KICK_Y: (-beam.per_tesla_metre, self.b_x),
            col.PUSH_X: (-per_volt, self.e_x),
            col.PUSH_Y: (-per_volt, self.e_y),
            col.TURN + 2: (per_volt, self.e_z),
        }
        kicks = {column: unit * size for column, (unit, size) in fields.items() if is_set(size)}
        if self.angle is not None and is_set(self.angle):
            raise InputError(
                f"on a closed orbit the field region {self.name} only kicks: bend the design "
                "orbit with a Dipole or an ElectricBend"
            )
        if not is_set(self.b_z):
            return [stage(col.FIELD, self._placement() | kicks)]
        halves = []
        for side in (-0.25, 0.25):
            place = {col.LENGTH: self.length / 2, col.DX: self.dx + side * self.length * self.yaw}
            place[col.DY] = self.dy - side * self.length * self.pitch
            twist = beam.per_tesla_metre * self.b_z / 2
            halves.append(
                stage(*solenoid_piece(self._placement() | place, twist, self._is_thick()))
            )
        middle = stage(col.FIELD, self._placement() | kicks | {col.LENGTH: 0.0})
        return [halves[0], middle, halves[1]]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        flip = 1.0  # a stray field is no magnet
        if np.any(np.abs(beam.per_tesla_metre * self.b_y) > _STRAY):
            require_flip(self.name, polarity)
            flip = -1.0
        return self._mirrored(e_x=-1.0, e_z=-1.0, b_x=-flip, b_y=flip, b_z=-flip)

    def _kicks(self, beam: Beam) -> tuple[Value, Value]:
        about_x, about_y, _ = deflection(beam, *self._fields(beam))
        return about_y, 0.0 - about_x

    def _steered(self, beam: Beam, kick_x: Value, kick_y: Value) -> Changes:
        volts = -beam.beta / beam.per_volt
        return {"e_x": self.e_x + volts * kick_x, "e_y": self.e_y + volts * kick_y}
