"""A ring's elements in the terms that MAD-X and Bmad share, ready to be written."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.lattice import findings as found
from ..model import elements as kinds
from ..model.description import beam, path_of
from ..model.dynamics.one_turn import solution, steered
from ..model.elements.base import MOTIONS
from ..model.elements.on_orbit import OnOrbit, OrbitEdge
from ..model.elements.poles import WithPoles
from ..model.numbers import unchecked_copy
from ..model.particle import Beam
from ..model.setup import Setup

LINE = "ring"
_LONGEST_NAME = 32
_SAME_ORBIT, _NO_ORBIT = 1e-3, 1e-8  # a share of the orbit, and m or rad
_KINDS = {
    kinds.Dipole: "sbend",
    kinds.Solenoid: "solenoid",
    kinds.Quadrupole: "quadrupole",
    kinds.Sextupole: "sextupole",
    kinds.Steerer: "kicker",
    kinds.FieldRegion: "kicker",
    WithPoles: "octupole",
    OrbitEdge: "dipedge",
    kinds.SpinRotation: "rotation",
    kinds.Cavity: "rfcavity",
    kinds.Monitor: "monitor",
    kinds.Drift: "drift",
}


class Unwritable(Exception):
    """The format cannot hold this element. The message says what it has."""


@dataclass
class Part:
    """``poles`` and ``ksi`` are without the ``field_error``. Angles have MAD-X's signs."""

    name: str  # as it is written
    element: Any
    kind: str
    motion: dict[str, float]
    field_error: float
    tilt: float
    poles: dict[str, float] = field(default_factory=dict)
    ksi: float = 0.0
    angle: float = 0.0
    excess: float = 0.0  # of a bend's field over its angle, with the field_error
    faces: dict[str, float] = field(default_factory=dict)

    @property
    def length(self) -> float:
        return self.element.length


def path_to_write(setup: Setup) -> Sequence[kinds.Element]:
    """With the correction's kicks in the steerers, and the driver as free space."""
    if setup.orbit != "closed":
        raise InputError(
            "a ring with a fixed orbit cannot be written, since another code would find its own "
            "orbit: use orbit='closed' on a ring with its optics, such as cosy(optics=True)"
        )
    if setup.momentum_offset:
        raise InputError("a lattice file holds no momentum_offset: set it to 0")
    ring = steered(setup.split_arcs())
    _check_nothing_hidden(ring)
    return path_of(ring)


def _check_nothing_hidden(ring: Setup) -> None:
    hiding = [e for e in ring.elements if isinstance(e, OnOrbit) and np.any(e.hides)]
    if not hiding:
        return
    nothing = {"hides": ((0.0,) * 4,) * 2}
    shown = [unchecked_copy(e, nothing) if isinstance(e, OnOrbit) else e for e in ring.elements]
    whole, written = (
        solution(one, found.RECORD).along()[:4] for one in (ring, ring.replace(elements=shown))
    )
    if np.abs(whole - written).max() > _SAME_ORBIT * np.abs(whole).max() + _NO_ORBIT:
        worst = max(hiding, key=lambda element: np.abs(element.hides).max())
        raise InputError(
            f"{worst.name} has errors that are known only through its table's orbit, and cannot "
            "be written: read the lattice itself, or a table without errors and then a survey"
        )


def names_for(elements: Sequence[kinds.Element], reserved: Collection[str]) -> list[str]:
    """Plain words that differ in any letter case, and that the other code cannot take as its own.

    A name that is such a word already stays as it is.
    """
    taken = {*reserved, LINE}
    names: dict[int, str] = {}
    for may_change in (False, True):
        for index, element in enumerate(elements):
            stem = re.sub(r"[^A-Za-z0-9_.]", "_", element.name)
            is_plain = stem[0].isalpha() and not stem.lower().startswith("ptc_")  # as commands do
            name = stem = (stem if is_plain else f"E{stem}")[:_LONGEST_NAME]
            count = 0
            while index not in names and name.lower() in taken:
                count += 1
                name = f"{stem}_{count}"
            if index not in names and (may_change or name == element.name):
                names[index] = name
                taken.add(name.lower())
    return [names[index] for index in range(len(elements))]


def part_of(element: Any, name: str, setup: Setup) -> Part:
    particles = beam(setup)
    kind = next((word for cls, word in _KINDS.items() if isinstance(element, cls)), None)
    if kind is None or not type(element).__module__.startswith(kinds.__name__):
        raise Unwritable(type(element).__name__)
    motion = {key: float(value) for key in MOTIONS if (value := getattr(element, key, 0.0))}
    error, tilt = (float(getattr(element, key, 0.0)) for key in ("field_error", "tilt"))
    part = Part(name, element, kind, motion, error, tilt)
    if isinstance(element, WithPoles):
        part.poles = {key: float(value) for key, value in element._poles().items()}
    if isinstance(element, kinds.FieldRegion):
        if element.e_x or element.e_y or element.e_z or element.b_z:
            raise Unwritable("an electric or a longitudinal field")
        part.poles = dict(
            zip(("kick_x", "kick_y"), map(float, element._kicks(particles)), strict=True)
        )
    if isinstance(element, kinds.Solenoid):
        part.ksi = -float(element._twist(particles)) + 0.0
    if isinstance(element, kinds.Dipole):
        _add_bend(part, element, particles)
    return part


def _add_bend(part: Part, bend: Any, particles: Beam) -> None:
    sign = -particles.sense
    part.angle = sign * bend.angle
    ratio = getattr(bend, "field_ratio", 1.0)
    part.excess = part.angle * (ratio - 1 + ratio * part.field_error)
    part.faces = {"e1": sign * bend.e1, "e2": sign * bend.e2}
    part.faces |= {name: getattr(bend, name, 0.0) for name in ("h1", "h2", "hgap", "fint")}
    part.faces["fintx"] = bend.fint if bend.fintx is None else bend.fintx


def stable_phase(setup: Setup) -> float:
    """MAD-X's LAG, in turns."""
    return 0.5 if setup.slip_factor > 0 else 0.0


def attributes(values: dict[str, Any], always: Collection[str] = ()) -> list[str]:
    """Those that are not 0, with every digit."""
    given = {name: value for name, value in values.items() if value or name in always}
    return [f"{n} = {v if isinstance(v, str) else repr(float(v))}" for n, v in given.items()]
