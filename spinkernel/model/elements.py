"""The static elements of a ring. Each is a spin rotation in the frame of the design orbit."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError, one_of
from .bmt import deflection, scaled, spin_rotation
from .numbers import (
    NOT_NEGATIVE,
    Triple,
    Value,
    check_settings,
    checked_array,
    checked_count,
    setting,
)
from .particle import Beam

_LENGTH = {"unit": "m", "rule": NOT_NEGATIVE}
_SMALL_ANGLE = 5e-3  # rad: up to here, three terms of a series are exact to rounding


def _cos_sin(angle: Value) -> tuple[Value, Value]:
    """Misalignments are small, and there a series is several times cheaper than NumPy's."""
    square = angle * angle
    cosine, sine = square * (1 / 24), square * (1 / 120)
    cosine -= 1 / 2
    cosine *= square
    cosine += 1
    sine -= 1 / 6
    sine *= square
    sine *= angle
    sine += angle
    large = square > _SMALL_ANGLE**2
    if not np.ndim(angle):
        return (np.cos(angle), np.sin(angle)) if large else (cosine, sine)
    if large.any():
        cosine[large], sine[large] = np.cos(angle[large]), np.sin(angle[large])
    return cosine, sine


def quadrupole_field(k1l: Value, x: Value, y: Value, roll: Value) -> Triple:
    """``-q ∫B dz / p`` at (x, y) from a quadrupole's centre."""
    cosine, sine = _cos_sin(2 * roll)
    return k1l * (sine * x - cosine * y), -k1l * (cosine * x + sine * y), 0.0


@dataclass(frozen=True)
class Element:
    """A named part of a ring. Its ``length`` (m) only says where things are."""

    name: str
    length: float = field(default=0.0, kw_only=True, metadata=_LENGTH)

    _kinds: ClassVar[dict[str, type["Element"]]] = {}

    def __init_subclass__(cls) -> None:
        Element._kinds[cls.__name__] = cls

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"an element's name must be some text, not {self.name!r}")
        check_settings(self, f"{self.name}.")

    def rotations(self, beam: Beam) -> list[Triple]:
        """The spin's rotation vectors, in order, each over an equal share of the length."""
        return []

    def bend(self, beam: Beam) -> Value:
        """How far the design orbit turns here, positive in the ring's own sense."""
        return 0.0

    def electric_precession(self, beam: Beam) -> Value:
        """The precession about y, in the ring's sense, beyond Gγ times the bend."""
        return 0.0


def element_to_dict(element: Element) -> dict[str, Any]:
    """Plain data, for JSON."""
    return {"kind": type(element).__name__, **vars(element)}


def element_from_dict(stored: dict[str, Any]) -> Element:
    """The inverse of ``element_to_dict``."""
    parameters = dict(stored)
    kind = Element._kinds[one_of("kind of element", parameters.pop("kind", None), Element._kinds)]
    for name in parameters:
        one_of(f"parameter of {kind.__name__}", name, (f.name for f in dataclasses.fields(kind)))
    try:
        return kind(**parameters)
    except TypeError as error:
        raise InputError(f"incomplete element {stored}: {error}") from None


@dataclass(frozen=True)
class Drift(Element):
    """Free space, or a marker."""


@dataclass(frozen=True)
class _Bend(Element):
    angle: float = setting("rad")
    roll: float = setting("rad", 0.0)
    pitch: float = setting("rad", 0.0)
    field_error: float = setting("1", 0.0)

    def bend(self, beam: Beam) -> Value:
        return self.angle


@dataclass(frozen=True)
class Dipole(_Bend):
    """A magnet that bends by ``angle``, its field off by the fraction ``field_error``.

    The field is turned by ``pitch`` about x and then by ``roll`` about z, all along the arc. It
    has no fringes, which in a real magnet undo most of a pitch.
    """

    def field_integrals(self, beam: Beam) -> Triple:
        """``-q ∫B dz / p``."""
        size = beam.sense * self.angle * (1 + self.field_error)
        (cos_roll, sin_roll), (cos_pitch, sin_pitch) = _cos_sin(self.roll), _cos_sin(self.pitch)
        upright = size * cos_pitch
        return -upright * sin_roll, upright * cos_roll, size * sin_pitch

    def rotations(self, beam: Beam) -> list[Triple]:
        return [spin_rotation(beam, self.field_integrals(beam), bend=beam.sense * self.angle)]


@dataclass(frozen=True)
class ElectricBend(_Bend):
    """A deflector whose radial electric field bends by ``angle``. Errors are as in ``Dipole``."""

    def rotations(self, beam: Beam) -> list[Triple]:
        bend = beam.sense * self.angle
        size = -beam.beta * bend * (1 + self.field_error)
        cosine, sine = _cos_sin(self.roll)
        e = (size * cosine, size * sine, 0.0)  # a pitch leaves x alone
        return [spin_rotation(beam, (0.0, 0.0, 0.0), e, bend)]

    def electric_precession(self, beam: Beam) -> Value:
        return -self.angle * (1 + beam.G) / beam.gamma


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


@dataclass(frozen=True)
class Solenoid(Element):
    """Rotates the spin about z by ``angle`` plus what ``field_integral`` (T·m) gives.

    An angle of π is a full Siberian snake.
    """

    angle: float = setting("rad", 0.0)
    field_integral: float = setting("T·m", 0.0)

    def rotations(self, beam: Beam) -> list[Triple]:
        b = (0.0, 0.0, beam.per_tesla_metre * self.field_integral)
        return [(0.0, 0.0, self.angle + spin_rotation(beam, b)[2])]


@dataclass(frozen=True)
class Steerer(Element):
    """A magnet that deflects the beam by ``kick_x`` towards +x and ``kick_y`` towards +y."""

    kick_x: float = setting("rad", 0.0)
    kick_y: float = setting("rad", 0.0)

    def rotations(self, beam: Beam) -> list[Triple]:
        return [spin_rotation(beam, (-self.kick_y, self.kick_x, 0.0))]


@dataclass(frozen=True)
class Quadrupole(Element):
    """A thin quadrupole of strength ``k1l`` (1/m), which focuses in x if positive.

    The beam crosses at (``x``, ``y``). The magnet's centre is at (``dx``, ``dy``), and it is
    turned by ``roll`` about z.
    """

    k1l: float = setting("1/m")
    x: float = setting("m", 0.0)
    y: float = setting("m", 0.0)
    dx: float = setting("m", 0.0)
    dy: float = setting("m", 0.0)
    roll: float = setting("rad", 0.0)

    def rotations(self, beam: Beam) -> list[Triple]:
        b = quadrupole_field(self.k1l, self.x - self.dx, self.y - self.dy, self.roll)
        return [spin_rotation(beam, b)]


@dataclass(frozen=True)
class FieldRegion(Element):
    """Any static fields, by their integrals along the orbit: E in V and B in T·m.

    The design orbit bends by ``angle`` here; by default, as far as the fields deflect it about y.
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
        return [spin_rotation(beam, *self._fields(beam), beam.sense * self.bend(beam))]

    def bend(self, beam: Beam) -> Value:
        if self.angle is None:
            return beam.sense * deflection(beam, *self._fields(beam))[1]
        return self.angle

    def electric_precession(self, beam: Beam) -> Value:
        return beam.sense * beam.per_volt * self.e_x / beam.beta * (1 + beam.G) / beam.gamma


@dataclass(frozen=True)
class SpinRotation(Element):
    """A given 3×3 rotation ``matrix`` that acts on the spin, whatever the beam."""

    matrix: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        matrix = checked_array(f"{self.name}.matrix", self.matrix)
        if matrix.shape != (3, 3):
            raise InputError(f"{self.name}.matrix must have the shape (3, 3), not {matrix.shape}")
        defect = np.abs(matrix @ matrix.T - np.eye(3)).max()
        if defect > 1e-6 or np.linalg.det(matrix) < 0:
            raise InputError(
                f"{self.name}.matrix must be a rotation, but M·Mᵀ is {defect:.1e} from 1 (1e-6 is "
                f"allowed) and its determinant is {np.linalg.det(matrix):.6g}"
            )
        object.__setattr__(self, "matrix", tuple(map(tuple, matrix.tolist())))

    def rotations(self, beam: Beam) -> list[Triple]:
        from scipy.spatial.transform import Rotation

        x, y, z = Rotation.from_matrix(self.matrix).as_rotvec()
        return [(x, y, z)]
