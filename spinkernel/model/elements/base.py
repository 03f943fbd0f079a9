"""What every element offers, and the elements that have no field."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...errors import InputError, one_of
from ...kernels.lattice import stages as col
from ...kernels.maths import turned
from ..numbers import (
    FINITE,
    NOT_NEGATIVE,
    Remembering,
    Triple,
    Value,
    check_settings,
    checked_array,
    is_set,
    option,
    unchecked_copy,
)
from ..particle import Beam

Stage = dict[int, Value]  # by the columns of `kernels.stages`
Changes = dict[str, Any]

MOTIONS = ("dx", "dy", "ds", "roll", "pitch", "yaw")
ERROR_COLUMNS = dict(zip((*MOTIONS, "field_error"), range(col.DX, col.ERROR + 1), strict=True))
PLANES = ("x", "y", "xy")

_LENGTH = {"unit": "m", "rule": NOT_NEGATIVE}
_SMALL_ANGLE = 5e-3  # rad: up to here, three terms of a series are exact to rounding
_MOVING = {col.TILT, *range(col.DX, col.ERROR)}
_LEANING = {col.ANGLE, col.DS, col.PITCH, col.YAW}
_SHAPING = {*_MOVING, col.KIND, col.FLAGS, col.LENGTH, col.LRAD, col.ERROR}


def cos_sin(angle: Value) -> tuple[Value, Value]:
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
    if not isinstance(angle, np.ndarray) or not angle.ndim:
        return (np.cos(angle), np.sin(angle)) if large else (cosine, sine)
    if large.any():
        cosine[large], sine[large] = np.cos(angle[large]), np.sin(angle[large])
    return cosine, sine


def tilted(vector: Triple, element: Any) -> Triple:
    """A vector that is fixed to an element, after that element's yaw, pitch and roll."""

    def about(angle: Value, a: Value, b: Value) -> tuple[Value, Value]:
        return turned(a, b, *cos_sin(angle)) if is_set(angle) else (a, b)

    z, x = about(element.yaw, vector[2], vector[0])
    y, z = about(element.pitch, vector[1], z)
    return *about(element.roll, x, y), z


def stage(kind: int, columns: Stage, flags: int = col.FRINGE) -> Stage:
    """A stage of the closed-orbit kernel, with the flags that its ``columns`` call for."""
    kept = {c: v for c, v in columns.items() if (v if type(v) is float else is_set(v))}
    active = kept.keys()
    if kind == col.MONITOR or (active <= _SHAPING and not flags & col.TABLED):
        flags |= 0 if isinstance(kept.get(col.LENGTH), np.ndarray) else col.IDLE
    if kind >= col.LENS and not _MOVING.isdisjoint(active):
        flags |= col.MOVED | (0 if _LEANING.isdisjoint(active) else col.LEANING)
    kept[col.KIND], kept[col.FLAGS] = kind, flags
    return kept


class ElementMemo:
    """What is kept of an element, since most outlive a ``replace``. Each entry starts as None."""

    json: str | None = None
    json_form: Any = None  # for its copies, as `as_json` makes it
    errors: tuple[str, ...] | None = None  # the names of those that are set
    origin: tuple[Element, Changes] | None = None  # what it was copied from, and how it differs
    stages: tuple[object, bytes, list[Any]] | None = None  # as `dynamics.packing` lays them out
    template: tuple[tuple[object, ...], Any] | None = None  # likewise, for its copies


@dataclass(frozen=True)
class Element(Remembering[ElementMemo]):
    """A named part of a ring. Any of its settings may be an array while a scan runs."""

    name: str
    length: float = field(default=0.0, kw_only=True, metadata=_LENGTH)

    _kinds: ClassVar[dict[str, type[Element]]] = {}
    _new_memo = ElementMemo

    def __init_subclass__(cls) -> None:
        Element._kinds[cls.__name__] = cls

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"an element's name must be some text, not {self.name!r}")
        check_settings(self, f"{self.name}.")

    def rotations(self, beam: Beam) -> list[Triple]:
        """How the spin turns here on a fixed orbit.

        Parameters
        ----------
        beam : Beam
            The beam's constants, as the setup hands them to its elements.

        Returns
        -------
        list of (x, y, z)
            Rotation vectors in rad, in order, each over an equal share of the length.
        """
        return []

    def bend(self, beam: Beam) -> Value:
        """How far the design orbit turns here.

        Parameters
        ----------
        beam : Beam
            The beam's constants, as the setup hands them to its elements.

        Returns
        -------
        float
            In rad, positive in the ring's own sense.
        """
        return 0.0

    def electric_precession(self, beam: Beam) -> Value:
        """The precession about y beyond Gγ times the bend.

        Parameters
        ----------
        beam : Beam
            The beam's constants, as the setup hands them to its elements.

        Returns
        -------
        float
            In rad, positive in the ring's own sense.
        """
        return 0.0

    def _stages(self, beam: Beam) -> list[Stage]:
        """What the closed-orbit kernel crosses here."""
        if self.rotations(beam):
            kind = type(self).__name__
            raise InputError(f"{self.name}, a {kind}, has no map of the orbit: use orbit='fixed'")
        return [stage(col.DRIFT, {col.LENGTH: self.length})]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        """The changes for a beam that comes from the other end, whose x and z are the opposite.

        ``polarity`` is +1 if the magnets are flipped, so that they push as before, and else -1.
        """
        if self.rotations(beam):
            kind = type(self).__name__
            raise InputError(f"what {self.name}, a {kind}, does to the other beam is not known")
        return {}

    def _kicks(self, beam: Beam) -> tuple[Value, ...]:
        """The deflections towards +x and +y that a steerer is set to."""
        return ()

    def _steered(self, beam: Beam, kick_x: Value, kick_y: Value) -> Changes | None:
        """The changes that add these deflections; None if this is no steerer."""
        return None

    def _is_thick(self) -> bool:
        if not isinstance(self.length, np.ndarray):
            return self.length > 0
        if not self.length.all():
            raise InputError(f"on a closed orbit a scan of {self.name}.length must stay above 0")
        return True


class Magnet(Element):
    """An element with fields, which moves as a rigid body and has a ``field_error``."""

    if TYPE_CHECKING:
        dx: float
        dy: float
        ds: float
        roll: float
        pitch: float
        yaw: float
        field_error: float

    def _placement(self) -> Stage:
        return {
            col.LENGTH: self.length,
            col.DX: self.dx,
            col.DY: self.dy,
            col.DS: self.ds,
            col.ROLL: self.roll,
            col.PITCH: self.pitch,
            col.YAW: self.yaw,
            col.ERROR: self.field_error,
        }

    def _mirrored(self, **factors: Value) -> Changes:
        """The motions as the other beam sees them, and these settings times these factors."""
        factors |= dict.fromkeys(("dx", "ds", "roll", "pitch"), -1.0)
        return {name: factor * getattr(self, name) + 0.0 for name, factor in factors.items()}


@dataclass(frozen=True)
class Movable(Magnet):
    """A magnet that takes its errors by keyword only."""

    dx: float = option("m")
    dy: float = option("m")
    ds: float = option("m")
    roll: float = option("rad")
    pitch: float = option("rad")
    yaw: float = option("rad")
    field_error: float = option("1")


def with_settings(element: Element, changes: Changes) -> Element:
    """A copy that knows how it differs from its first ancestor, so that its JSON is soon made."""
    copy, earlier = unchecked_copy(element, changes), element._memo.origin
    copy._memo.origin = (earlier[0], earlier[1] | changes) if earlier else (element, changes)
    return copy


@dataclass(frozen=True)
class Drift(Element):
    """Free space, or a marker.

    Parameters
    ----------
    name : str
        Unique in its ring.
    length : float, optional
        In m.

    Examples
    --------
    >>> Drift("L1", length=2.5).length
    2.5
    """


@dataclass(frozen=True)
class Overlap(Drift):
    """A lattice's drift of negative length, where its neighbours reach into each other."""

    length: float = field(default=0.0, kw_only=True, metadata=_LENGTH | {"rule": FINITE})


@dataclass(frozen=True)
class Monitor(Drift):
    """A beam position monitor, which `closed_orbit` and an ``OrbitCorrection`` read.

    It reads the closed orbit at its middle, less its own offsets, and along its own axes.

    Parameters
    ----------
    name : str
        Unique in its ring.
    planes : {"xy", "x", "y"}, optional
        The planes that it reads.
    length : float, optional
        In m.
    dx, dy : float, optional
        Where its electrical centre is, in m.
    roll : float, optional
        Its rotation about z in rad, which mixes the two readings.

    Examples
    --------
    >>> Monitor("BPM1", "y", dy=1e-4).planes
    'y'
    """

    planes: str = "xy"
    dx: float = option("m")
    dy: float = option("m")
    roll: float = option("rad")

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(f"planes of {self.name}", self.planes, PLANES)

    def _stages(self, beam: Beam) -> list[Stage]:
        place = {col.DX: self.dx, col.DY: self.dy, col.ROLL: self.roll}
        return [stage(col.MONITOR, {col.LENGTH: self.length} | place)]

    def _reversed(self, beam: Beam, polarity: float) -> Changes:
        return {"dx": 0.0 - self.dx, "roll": 0.0 - self.roll}


@dataclass(frozen=True)
class SpinRotation(Element):
    """A given rotation of the spin, whatever the beam. It leaves the orbit alone.

    Parameters
    ----------
    name : str
        Unique in its ring.
    matrix : array_like, shape (3, 3)
        The rotation that acts on the spin (x, y, z).
    length : float, optional
        In m.

    Examples
    --------
    >>> SpinRotation("snake", np.diag([-1, -1, 1])).matrix[2]
    (0.0, 0.0, 1.0)
    """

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

    def _stages(self, beam: Beam) -> list[Stage]:
        vector = dict(enumerate(self.rotations(beam)[0], col.TURN))
        return [stage(col.ROTATION, {col.LENGTH: self.length} | vector)]
