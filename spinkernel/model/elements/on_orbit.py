"""The kinds of magnet in a TWISS table, and how each turns the spin on that table's orbit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...errors import InputError
from ...kernels.lattice import spin_rules as rules
from ...kernels.lattice import stages as col
from ...kernels.maths import added, scaled, turned
from ..bmt import spin_rotation
from ..numbers import (
    NOT_NEGATIVE,
    Triple,
    Value,
    checked_flag,
    checked_number,
    is_set,
    option,
    setting,
)
from ..particle import Beam
from ..quaternions import as_one
from .base import Changes, Movable, Stage, cos_sin, stage
from .bends import FACE_ANGLE, Dipole
from .fields import Solenoid
from .from_table import OnOrbit as OnOrbit
from .from_table import PolesOnOrbit
from .multipoles import Quadrupole, Sextupole, Steerer
from .poles import pole_field, quadrupole_field


@dataclass(frozen=True, kw_only=True)
class _Fringed(OnOrbit):
    """With ``fringe`` the ends have the longitudinal field that Maxwell's equations demand."""

    fringe: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fringe", checked_flag("fringe", self.fringe))


@dataclass(frozen=True)
class OrbitKick(_Fringed, Movable):
    """A straight magnet, known only by how it deflects the orbit.

    Its motions and its ``field_error`` come on top of the errors that shaped the orbit.
    """

    tilt: float = option("rad")

    def rotations(self, beam: Beam) -> list[Triple]:
        before, after = self._ends(beam)
        x, px, y, py = ((a + b) / 2 for a, b in zip(before, after, strict=True))
        it = rules.spinning_of(beam)
        rotation = rules.straight_magnet(it, before, after, self.fringe)
        if self.fringe and (extra := self._in_thick_lens(it)) is not None:
            rotation = added(rotation, extra)
        if (change := self._change(x, y)) is None:
            return [rotation]
        return [added(rotation, rules.along(it, change, rules.direction_of(px, py)))]

    def _in_thick_lens(self, beam: rules.Spinning) -> Triple | None:
        """What a gradient along its length adds."""
        return None

    def _change(self, x: float, y: float) -> Triple | None:
        """The field on the fixed orbit beyond the table's."""
        return None

    def _strengths(self, beam: Beam) -> tuple[int, Stage]:
        return col.LENS, {}

    def _stages(self, beam: Beam) -> list[Stage]:
        kind, strengths = self._strengths(beam)
        columns = self._placement() | {col.TILT: self.tilt} | strengths
        return [stage(kind, *self._on_table(beam, columns, self.fringe))]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return self._mirrored(tilt=-1.0)  # a table has bends, so its magnets are flipped


@dataclass(frozen=True)
class _Straight(OrbitKick, PolesOnOrbit):
    def _in_thick_lens(self, beam: rules.Spinning) -> Triple | None:
        if not is_set(self.k1l):
            return None
        before, after = (_untilted(end, self.tilt) for end in self.orbit)
        shape = rules.lens_shape(self.k1l * (self.length > 0), self.length)
        return _tilted(rules.thick_lens(beam, before, after, shape), self.tilt)

    def _change(self, x: float, y: float) -> Triple | None:
        return self._beyond_table(x, y, self.tilt)

    def _strengths(self, beam: Beam) -> tuple[int, Stage]:
        return self._straight_kind(), self._pole_columns()

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return super()._reversed(beam, polarity) | self._mirrored_poles(1.0)


@dataclass(frozen=True)
class OrbitQuadrupole(_Straight, Quadrupole):
    """A quadrupole, thick or thin. The table says where the beam crosses it."""

    k1l: float = setting("1/m", 0.0)
    x: ClassVar[float] = 0.0  # type: ignore[misc]
    y: ClassVar[float] = 0.0  # type: ignore[misc]


@dataclass(frozen=True)
class OrbitSteerer(_Straight, Steerer):
    """A kicker. Its kicks start at the table's."""


@dataclass(frozen=True)
class OrbitSextupole(_Straight, Sextupole):
    """A sextupole, thick or thin."""


@dataclass(frozen=True)
class OrbitMultipole(_Straight):
    """A multipole or a bend that does not turn the design orbit, or an octupole."""

    k1l: float = setting("1/m", 0.0)


@dataclass(frozen=True)
class OrbitEdge(OrbitKick):
    """A pole face as a row of its own. ``curvature`` and ``e1`` have MAD-X's signs."""

    curvature: float = option("1/m")
    e1: float = option("rad", rule=FACE_ANGLE)
    hgap: float = option("m", rule=NOT_NEGATIVE)
    fint: float = option("1")

    def rotations(self, beam: Beam) -> list[Triple]:
        before, _ = self._ends(beam)
        height = _untilted(before, self.tilt)[2] - self.dy
        soft = rules.face_softness(self.curvature, self.e1, 2 * self.hgap * self.fint)
        face = rules.Face(self.curvature, np.tan(self.e1), soft * self.fringe)
        extra = (rules.soft_end(rules.spinning_of(beam), face, height, 0.0, 1.0)[0][0], 0.0, 0.0)
        return [added(super().rotations(beam)[0], _tilted(extra, self.tilt))]

    def _change(self, x: float, y: float) -> Triple:
        k1l = -self.curvature * np.tan(self.e1)
        moved = quadrupole_field(k1l, x - self.dx, y - self.dy, self.tilt + self.roll)
        return added(scaled(1 + self.field_error, moved), quadrupole_field(-k1l, x, y, self.tilt))

    def _strengths(self, beam: Beam) -> tuple[int, Stage]:
        soft = 2 * self.hgap * self.fint
        return col.EDGE, {col.K0: self.curvature, col.FACE: self.e1, col.SOFTNESS: soft}

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return self._mirrored(tilt=-1.0, curvature=-1.0, e1=-1.0)


@dataclass(frozen=True)
class OrbitSolenoid(PolesOnOrbit, Solenoid):
    """A solenoid with the radial fields at its ends, and the helix between them."""

    def rotations(self, beam: Beam) -> list[Triple]:
        before, after = self._ends(beam)
        x, y, z = self._own_rotation(beam)
        first, *rest = rules.solenoid_steps(
            rules.spinning_of(beam), before, after, z / (1 + beam.G), self.field_length
        )
        rotation = added(as_one([first, *rest], (0.0, 0.0, z)), (x, y, 0.0))
        change = self._beyond_table(*_middle(self.orbit), 0.0)
        return [rotation if change is None else added(rotation, spin_rotation(beam, change))]

    def _stages(self, beam: Beam) -> list[Stage]:
        pieces = self._pieces(beam, self._is_thick() or self.field_length > 0, self.field_length)
        if pieces[0][0] == col.THIN_SOLENOID:
            return [stage(*pieces[0])]
        hidden, flags = self._on_table(beam, {}, True)
        jump = {column: value for column, value in hidden.items() if column < col.HIDDEN}
        within = {column: value for column, value in hidden.items() if column >= col.HIDDEN}
        for end, part in zip(
            (0, -1), (within, jump) if self.mirrored else (jump, within), strict=True
        ):
            pieces[end] = pieces[end][0], pieces[end][1] | part, flags
        return [stage(*piece) for piece in pieces]


@dataclass(frozen=True)
class OrbitDipole(_Fringed, PolesOnOrbit, Dipole):
    """A bend with the design ``tilt``, and a field that is ``field_ratio`` times its design's.

    Its errors come on top of those that shaped the orbit. A thin one focuses as a slice of
    ``lrad`` does, and its ``orbit`` is at the ends of a slice of ``field_length``. ``h1`` and
    ``h2`` are the curvatures of its faces.
    """

    tilt: float = setting("rad", 0.0)
    field_ratio: float = option(None, 1.0)
    lrad: float = option(None)
    h1: float = option(None)
    h2: float = option(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("field_ratio", "lrad", "h1", "h2"):
            value = checked_number(f"{self.name}.{name}", getattr(self, name))
            object.__setattr__(self, name, value)
        if self.fringe and not self.field_length:
            raise InputError(f"the fringe field of {self.name} needs the length of its field")

    def bend(self, beam: Beam) -> Value:
        return self.angle * np.cos(self.tilt)

    def rotations(self, beam: Beam) -> list[Triple]:
        it, arc, angle = rules.spinning_of(beam), self.field_length, -beam.sense * self.angle
        before, after = (_untilted(end, self.tilt) for end in self._ends(beam))
        (entry, first, tan1, heading1), (leaving, last, tan2, heading2) = (
            self._at_face(beam, point, end) for end, point in enumerate((before, after))
        )
        length = rules.path_between_faces(before, after, (tan1, tan2), arc, angle)
        field = angle * self.field_ratio * (length / arc if arc else 1.0)
        k1l = self.k1l * self.fringe * (self.length > 0)
        turning, lens = heading2 - heading1 - angle, (k1l, k1l / arc if arc else 0.0)
        body, uneven = rules.bend_body(it, (first, last), turning, length, field, lens)
        pitch, rise = (first[3] + last[3]) / 2, ((first[3] - last[3]) / 2, 0.0, 0.0)

        # The fields of the errors, which the orbit does not show, in the frame of its heading
        x, y, z = added(self._field_on_design(beam), (0.0, angle, 0.0))
        z, x = turned(z, x, *cos_sin(-(heading1 + heading2) / 2))
        errors = rules.along(it, (x, y, z), rules.direction_of(0.0, pitch))
        body, uneven = added(rules.pitched(body, pitch), errors), rules.pitched(uneven, pitch)
        half = scaled(0.5, body)
        steps = [
            (0.0, -heading1, 0.0),
            entry,
            rise,
            half,
            uneven,
            half,
            rise,
            leaving,
            (0.0, heading2, 0.0),
        ]
        return [_tilted(as_one(steps, body), self.tilt)]

    def _field_on_design(self, beam: Beam) -> Triple:
        b, own = self.field_integrals(beam), ("k1l", "k2l")
        if poles := {name: value for name, value in self._poles().items() if name in own}:
            b = added(b, pole_field(poles, -self.dx, -self.dy, 0.0))
        place = _middle([_untilted(end, self.tilt) for end in self.orbit])
        change = self._beyond_table(*place, 0.0, without=own)
        return b if change is None else added(b, change)

    def _at_face(
        self, beam: Beam, point: rules.Point, end: int
    ) -> tuple[Triple, rules.Point, Value, Value]:
        """The spin's rotation, the point just inside, the face's tangent and the beam's heading."""
        it, sense, arc = rules.spinning_of(beam), 1.0 - 2.0 * end, self.field_length
        field = -beam.sense * self.angle * self.field_ratio / arc if arc else 0.0
        angle = -beam.sense * (self.e1, self.e2)[end]
        face = rules.Face(
            field, np.tan(angle), rules.face_softness(field, angle, self._softness()[end])
        )
        (heading, pitch), (height, kick) = (
            rules.heading_of(point),
            rules.face_crossing(face, point, sense),
        )
        moved = (*point[:2], point[2] - self.dy - sense * self.pitch * arc / 2, point[3])
        felt, felt_kick = rules.face_crossing(face, moved, sense)
        potential = self.fringe * field * (1 + self.field_error) * felt
        rotation = rules.pole_face(it, potential, felt_kick, pitch, sense)
        if self.fringe:
            rotation = added(
                rotation, rules.soft_end(it, face, felt, pitch - sense * kick / 2, sense)[0]
            )
        return rotation, (*point[:2], height, pitch - sense * kick), face.tangent, heading

    def _stages(self, beam: Beam) -> list[Stage]:
        columns = self._columns(beam) | {col.TILT: self.tilt, col.LRAD: self.lrad}
        columns |= {col.FACE_CURVE: self.h1, col.FACE_CURVE + 1: self.h2}
        columns[col.K0_EXCESS] = columns[col.K0] * (self.field_ratio - 1)
        return [stage(self._kind(), *self._on_table(beam, columns, self.fringe))]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        changes = {"tilt": 0.0 - self.tilt, "h1": self.h2, "h2": self.h1}
        return super()._reversed(beam, polarity) | changes


def _middle(ends: Any) -> tuple[float, float]:
    """The orbit's x and y, halfway between two points."""
    return (ends[0][0] + ends[1][0]) / 2, (ends[0][2] + ends[1][2]) / 2


def _tilted(vector: Triple, tilt: Value) -> Triple:
    if not is_set(tilt):
        return vector
    return *turned(vector[0], vector[1], np.cos(tilt), np.sin(tilt)), vector[2]


def _untilted(point: Any, tilt: Value) -> rules.Point:
    x, y, _ = _tilted((point[0], point[2], 0.0), -tilt)
    px, py, _ = _tilted((point[1], point[3], 0.0), -tilt)
    return x, px, y, py
