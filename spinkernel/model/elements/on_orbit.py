"""Magnets from a TWISS table, with the orbit that the optics code found at their two ends.

That orbit may hold errors that no column shows, so it stays the reference. With the orbit fixed,
changed settings add their fields on it. With the orbit closed, each magnet is its own map plus what
it ``hides``: the constant kick and shift that make the map meet the table.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, one_of
from ...kernels.lattice import spin_rules as rules
from ...kernels.lattice import stages as col
from ...kernels.maths import added, scaled, turned
from ..numbers import (
    NOT_NEGATIVE,
    Triple,
    Value,
    checked_array,
    checked_flag,
    checked_number,
    is_set,
    option,
    setting,
)
from ..particle import Beam
from ..quaternions import as_one
from .base import PLANES, Changes, Magnet, Movable, Stage, cos_sin, stage
from .bends import FACE_ANGLE, Dipole
from .fields import Solenoid, solenoid_stage
from .multipoles import multipole_field, quadrupole_field

_MIRROR = (-1.0, 1.0, 1.0, -1.0)  # x, px, y, py for the other beam


def _two_points(name: str, given: Any) -> tuple[tuple[float, ...], ...]:
    """Checked without NumPy where they are plain floats, since a table has thousands."""
    rows = given.tolist() if isinstance(given, np.ndarray) else given
    try:
        points = first, last = tuple(map(tuple, rows))
        is_plain = len(first) == len(last) == 4 and set(map(type, first + last)) == {float}
        if is_plain and math.hypot(*first, *last) < 1e30:
            return points
    except (TypeError, ValueError):
        pass
    array = checked_array(name, given)
    if array.shape != (2, 4):
        raise InputError(f"{name} must be x, px, y, py at both ends: {given}")
    return tuple(map(tuple, array.tolist()))


@dataclass(frozen=True, kw_only=True)
class OnOrbit(Magnet):
    """``orbit`` is x, px, y, py at the entry and at the exit of a field of ``field_length``.

    ``hides`` is what the orbit gains in front of the magnet and within it, or None if the table
    does not give its optics. A ``mirrored`` one meets the two in the other order.
    """

    orbit: Any
    field_length: float = 0.0
    clockwise: bool = option(None, True)
    hides: Any = option(None, None)
    mirrored: bool = option(None, False)

    def __post_init__(self) -> None:
        super().__post_init__()
        orbit = _two_points(f"{self.name}.orbit", self.orbit)
        if max(math.hypot(end[1], end[3]) for end in orbit) >= 1:
            raise InputError(f"{self.name}.orbit must be x, px, y, py at both ends: {self.orbit}")
        object.__setattr__(self, "orbit", orbit)
        length = checked_number(f"{self.name}.field_length", self.field_length, NOT_NEGATIVE)
        object.__setattr__(self, "field_length", length)
        if self.hides is not None:
            object.__setattr__(self, "hides", _two_points(f"{self.name}.hides", self.hides))

    def _ends(self, beam: Beam) -> Any:
        if (beam.sense < 0) != self.clockwise:
            sense = "clockwise" if self.clockwise else "anticlockwise"
            raise InputError(
                f"this lattice's table is {sense}: leave clockwise={self.clockwise}. "
                "setup.reversed() gives the other beam"
            )
        return self.orbit

    def _on_table(self, beam: Beam, columns: Stage, fringe: bool) -> tuple[Stage, int]:
        """The columns and the flags of this magnet's stage."""
        before, after = self._ends(beam)
        if self.hides is None:
            raise InputError(
                f"{self.name} is from a lattice that was read with its orbit fixed, which cannot "
                "be closed afterwards: read the lattice again with orbit='closed'. If its orbit "
                "stayed fixed by itself, the setup's notes say why and what to mend first"
            )
        flags, hidden = col.FRINGE if fringe else 0, self.hides[0] + self.hides[1]
        if any(before) or any(after) or any(hidden):
            flags |= col.TABLED | (col.MIRRORED if self.mirrored else 0)
            columns |= dict(enumerate(hidden, col.JUMP))
        return columns, flags

    def _mirrored(self, **factors: Value) -> Changes:
        def seen(point: Any, sign: float) -> tuple[float, ...]:
            return tuple(sign * a * b + 0.0 for a, b in zip(_MIRROR, point, strict=True))

        return super()._mirrored(**factors) | {
            "orbit": tuple(seen(end, 1.0) for end in self.orbit[::-1]),
            "hides": self.hides and tuple(seen(part, -1.0) for part in self.hides),
            "clockwise": not self.clockwise,
            "mirrored": not self.mirrored,
        }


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
class OrbitQuadrupole(OrbitKick):
    """A quadrupole, thick or thin."""

    k1l: float = setting("1/m", 0.0)

    def _in_thick_lens(self, beam: rules.Spinning) -> Triple:
        before, after = (_untilted(end, self.tilt) for end in self.orbit)
        shape = rules.lens_shape(self.k1l * (self.length > 0), self.length)
        return _tilted(rules.thick_lens(beam, before, after, shape), self.tilt)

    def _change(self, x: float, y: float) -> Triple:
        k1l = self.k1l * (1 + self.field_error)
        moved = quadrupole_field(k1l, x - self.dx, y - self.dy, self.tilt + self.roll)
        return added(moved, quadrupole_field(-self.k1l, x, y, self.tilt))

    def _strengths(self, beam: Beam) -> tuple[int, Stage]:
        return col.QUADRUPOLE if self._is_thick() else col.LENS, {col.K1: self.k1l}


_POLES = {"kick_x": col.KICK_X, "kick_y": col.KICK_Y, "k2l": col.K2, "k2sl": col.K2S}
_POLES |= {"k3l": col.K3, "k3sl": col.K3S}
_MIRRORED_POLES = (-1.0, 1.0, -1.0, 1.0, 1.0, -1.0)


@dataclass(frozen=True)
class _WithPoles(OrbitKick):
    """``tabled`` are the strengths that shaped the table's orbit, in the order of ``_POLES``."""

    tabled: Any = option(None, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        tabled = self._poles() if self.tabled is None else self.tabled
        object.__setattr__(self, "tabled", tuple(checked_number("tabled", k) for k in tabled))

    def _poles(self) -> tuple[Value, ...]:
        return tuple(getattr(self, name, 0.0) for name in _POLES)

    def _change(self, x: float, y: float) -> Triple:
        def field(k: tuple[Value, ...], size: Value, *place: Value) -> Triple:
            poles = (1j * k[1] - k[0], 0.0, k[2] + 1j * k[3], k[4] + 1j * k[5])
            return scaled(size, multipole_field(poles, *place))

        place = x - self.dx, y - self.dy, self.tilt + self.roll
        now = field(self._poles(), 1 + self.field_error, *place)
        change = added(now, field(self.tabled, -1.0, x, y, self.tilt))
        return change if (lower := super()._change(x, y)) is None else added(change, lower)

    def _strengths(self, beam: Beam) -> tuple[int, Stage]:
        poles = dict(zip(_POLES.values(), self._poles(), strict=True))
        return col.LENS, super()._strengths(beam)[1] | poles

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        signs = zip(_POLES, _MIRRORED_POLES, strict=True)
        changes = self._mirrored(tilt=-1.0, **{k: sign for k, sign in signs if hasattr(self, k)})
        tabled = zip(_MIRRORED_POLES, self.tabled, strict=True)
        return changes | {"tabled": tuple(sign * k + 0.0 for sign, k in tabled)}


@dataclass(frozen=True)
class OrbitSteerer(_WithPoles):
    """A kicker. Its kicks start at the table's."""

    kick_x: float = option("rad")
    kick_y: float = option("rad")
    planes: str = option(None, "xy")

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(f"planes of {self.name}", self.planes, PLANES)

    def _kicks(self, beam: Beam) -> tuple[Value, Value]:
        return self.kick_x, self.kick_y

    def _steered(self, beam: Beam, kick_x: Value, kick_y: Value) -> Changes:
        return {"kick_x": self.kick_x + kick_x, "kick_y": self.kick_y + kick_y}


@dataclass(frozen=True)
class OrbitSextupole(_WithPoles):
    """A sextupole, thick or thin."""

    k2l: float = option("1/m²")


@dataclass(frozen=True)
class OrbitMultipole(_WithPoles, OrbitQuadrupole):
    """A multipole or a bend that does not turn the design orbit, or an octupole."""

    k2l: float = option("1/m²")
    k2sl: float = option("1/m²")
    k3l: float = option("1/m³")
    k3sl: float = option("1/m³")

    def _strengths(self, beam: Beam) -> tuple[int, Stage]:
        kind, strengths = super()._strengths(beam)
        if self._is_thick() and is_set(self.k1l):  # a bend that is switched off
            return col.BEND, strengths
        return kind, strengths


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
class OrbitSolenoid(OnOrbit, Solenoid):
    """A solenoid with the radial fields at its ends, and the helix between them."""

    def rotations(self, beam: Beam) -> list[Triple]:
        before, after = self._ends(beam)
        x, y, z = super().rotations(beam)[0]
        first, *rest = rules.solenoid_steps(
            rules.spinning_of(beam), before, after, z / (1 + beam.G), self.field_length
        )
        return [added(as_one([first, *rest], (0.0, 0.0, z)), (x, y, 0.0))]

    def _stages(self, beam: Beam) -> list[Stage]:
        is_long, columns, flags = self._is_thick() or self.field_length > 0, self._placement(), 0
        if is_long:
            columns, flags = self._on_table(beam, columns | {col.LRAD: self.field_length}, True)
        return [solenoid_stage(columns, self._twist(beam), is_long, flags)]


@dataclass(frozen=True)
class OrbitDipole(_Fringed, Dipole):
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


def _tilted(vector: Triple, tilt: Value) -> Triple:
    if not is_set(tilt):
        return vector
    return *turned(vector[0], vector[1], np.cos(tilt), np.sin(tilt)), vector[2]


def _untilted(point: Any, tilt: Value) -> rules.Point:
    x, y, _ = _tilted((point[0], point[2], 0.0), -tilt)
    px, py, _ = _tilted((point[1], point[3], 0.0), -tilt)
    return x, px, y, py
