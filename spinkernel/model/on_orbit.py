"""Magnets crossed on a closed orbit that an optics code has found.

A transverse magnetic field turns the spin 1 + Gγ times as far as the velocity, so the orbit at a
magnet's two ends tells what the spin felt in it, whatever error or multipole was the cause.
The orbit is held fixed when a setting changes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.rotations import chain
from .bmt import scaled
from .elements import Dipole, Element, Solenoid, quadrupole_field
from .numbers import (
    NOT_NEGATIVE,
    Triple,
    Value,
    checked_array,
    checked_flag,
    checked_number,
    setting,
)
from .particle import Beam
from .ring import cross, dot


@dataclass(frozen=True, kw_only=True)
class _OnOrbit(Element):
    """``orbit`` is x, px, y, py at the entry and at the exit of a field of ``field_length``."""

    orbit: Any
    field_length: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        orbit = checked_array(f"{self.name}.orbit", self.orbit)
        if orbit.shape != (2, 4) or np.hypot(orbit[:, 1], orbit[:, 3]).max() >= 1:
            raise InputError(f"{self.name}.orbit must be x, px, y, py at both ends: {self.orbit}")
        object.__setattr__(self, "orbit", tuple(map(tuple, orbit.tolist())))
        length = checked_number(f"{self.name}.field_length", self.field_length, NOT_NEGATIVE)
        object.__setattr__(self, "field_length", length)

    def _ends(self, beam: Beam) -> Any:
        if beam.sense > 0:
            raise InputError("a lattice from a TWISS table is clockwise: leave clockwise=True")
        return self.orbit


@dataclass(frozen=True, kw_only=True)
class _Fringed(_OnOrbit):
    """With ``fringe`` the ends have the longitudinal field that Maxwell's equations demand."""

    fringe: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fringe", checked_flag("fringe", self.fringe))


@dataclass(frozen=True)
class OrbitKick(_Fringed):
    """A straight magnet, known only by how it deflects the orbit."""

    def rotations(self, beam: Beam) -> list[Triple]:
        (_, px0, _, py0), (_, px1, _, py1) = self._ends(beam)
        if self.fringe:  # which leaves no net field along the path
            return [_deflected(beam, _direction(px0, py0), _direction(px1, py1))]
        direction = _direction((px0 + px1) / 2, (py0 + py1) / 2)
        return [_along(beam, (py0 - py1, px1 - px0, 0.0), direction)]


@dataclass(frozen=True)
class OrbitQuadrupole(OrbitKick):
    """``dx``, ``dy`` and ``roll`` are misalignments on top of those that shaped the orbit."""

    k1l: float = setting("1/m", 0.0)
    tilt: float = setting("rad", 0.0)
    dx: float = setting("m", 0.0)
    dy: float = setting("m", 0.0)
    roll: float = setting("rad", 0.0)

    def rotations(self, beam: Beam) -> list[Triple]:
        x, px, y, py = ((a + b) / 2 for a, b in zip(*self.orbit, strict=True))
        moved = quadrupole_field(self.k1l, x - self.dx, y - self.dy, self.tilt + self.roll)
        change = _sum(moved, quadrupole_field(-self.k1l, x, y, self.tilt))
        return [_sum(super().rotations(beam)[0], _along(beam, change, _direction(px, py)))]


@dataclass(frozen=True)
class OrbitSolenoid(_OnOrbit, Solenoid):
    """A solenoid with the radial fields at its ends, and the helix between them."""

    def rotations(self, beam: Beam) -> list[Triple]:
        (x, px, y, py), (_, px_out, _, py_out) = self._ends(beam)
        nominal = super().rotations(beam)[0]
        twist = nominal[2] / (1 + beam.G)
        per_metre = twist / (2 * self.field_length) if self.field_length else 0.0
        inside = _direction(px - per_metre * y, py + per_metre * x)
        b = (0.0, 0.0, twist / inside[2])
        steps = [
            _deflected(beam, _direction(px, py), inside),
            _sum(_along(beam, b, inside), scaled(-1, b)),  # as seen from the turning velocity
            b,
            _deflected(beam, _turned(inside, b[2]), _direction(px_out, py_out)),
        ]
        return [_as_one(steps, nominal)]


@dataclass(frozen=True)
class OrbitDipole(_Fringed, Dipole):
    """A bend with the design ``tilt``, the face angles ``e1`` and ``e2``, and a gradient.

    ``roll``, ``pitch``, ``field_error``, ``dx`` and ``dy`` come on top of the errors that shaped
    the orbit.
    """

    tilt: float = setting("rad", 0.0)
    e1: float = setting("rad", 0.0)
    e2: float = setting("rad", 0.0)
    k1l: float = setting("1/m", 0.0)
    dx: float = setting("m", 0.0)
    dy: float = setting("m", 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fringe and not self.field_length:
            raise InputError(f"the fringe field of {self.name} needs the length of its field")

    def bend(self, beam: Beam) -> Value:
        return self.angle * np.cos(self.tilt)

    def rotations(self, beam: Beam) -> list[Triple]:
        (x0, px0, y0, py0), (x1, px1, y1, py1) = map(self._untilted, self._ends(beam))
        arc, bend = self.field_length, -self.angle
        curvature = self.angle / arc if arc else 0.0
        focusing = curvature * np.tan(self.e1), curvature * np.tan(self.e2)

        # Between the faces y is a cubic, and its slope is mean + linear·P1 + square·P2.
        first, last = py0 - focusing[0] * y0, py1 + focusing[1] * y1
        stretch = 1 + curvature * ((x0 + x1) / 2 + arc * (px0 - px1) / 12)
        mean = (y1 - y0) / (arc * stretch) if arc else (first + last) / 2
        linear, square = (last - first) / 2, (first + last) / 2 - mean
        direction = _direction((px0 + px1) / 2, mean)
        b_x, b_y = first - last, bend + (px1 - px0)
        # The field along the path adds up to the difference of the magnetic potential.
        b_z = (bend * stretch - b_y) * mean - b_x * direction[0]
        errors = _sum(self.field_integrals(beam), (0.0, -bend, 0.0))
        errors = _sum(errors, quadrupole_field(self.k1l, -self.dx, -self.dy, 0.0))
        body = _along(beam, _sum((b_x, b_y, b_z), errors), direction, bend)

        heights = y0 - self.dy - self.pitch * arc / 2, y1 - self.dy + self.pitch * arc / 2
        fringe = -curvature * (1 + self.field_error) if self.fringe else 0.0
        entry = _face(beam, _direction(px0, py0), focusing[0], fringe, heights[0])
        leaving = _face(beam, _direction(px1, py1), focusing[1], -fringe, heights[1])
        half = scaled(0.5, body)
        steps = [entry, half, _uneven(beam, bend, body[1], linear, square), half, leaving]
        return [_turned(_as_one(steps, body), self.tilt)]

    def _untilted(self, end: Any) -> tuple[Value, Value, Value, Value]:
        x, y, _ = _turned((end[0], end[2], 0.0), -self.tilt)
        px, py, _ = _turned((end[1], end[3], 0.0), -self.tilt)
        return x, px, y, py


def _face(beam: Beam, direction: Triple, focusing: Value, fringe: Value, height: Value) -> Triple:
    """The rotation at a pole face that is crossed at a ``height`` above the mid-plane."""
    b = _sum((focusing * height, 0.0, 0.0), scaled(fringe * height, direction))
    return _along(beam, b, direction)


def _uneven(beam: Beam, bend: Value, precession: Value, linear: Value, square: Value) -> Triple:
    """What the slope's Legendre terms add at a bend's centre, for any precession along it."""
    from scipy.special import spherical_jn

    j1, j2 = (spherical_jn(order, precession / 2) for order in (1, 2))
    per_slope = -beam.G * (beam.gamma - 1) * bend
    radial = -6 * (1 + beam.G * beam.gamma)
    return -j1 * per_slope * linear, 0.0, (j1 * radial - j2 * per_slope) * square


def _direction(px: Value, py: Value) -> Triple:
    return px, py, np.sqrt(1 - px * px - py * py)


def _sum(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def _turned(vector: Triple, angle: Value) -> Triple:
    """About z."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return cosine * vector[0] - sine * vector[1], sine * vector[0] + cosine * vector[1], vector[2]


def _along(beam: Beam, b: Triple, direction: Triple, bend: Value = 0.0) -> Triple:
    """``spin_rotation`` for motion in any ``direction``, not only along z."""
    parallel = scaled(-beam.G * (beam.gamma - 1) * dot(b, direction), direction)
    motional = scaled(0.5 * beam.eta * beam.gamma * beam.beta, cross(direction, b))
    anomalous = _sum(scaled(beam.G * beam.gamma, b), _sum(parallel, motional))
    return _sum(anomalous, (b[0], b[1] - bend, b[2]))


def _deflected(beam: Beam, before: Triple, after: Triple) -> Triple:
    """The spin's rotation in a transverse field that turns the velocity the shortest way."""
    normal = cross(before, after)
    angle = np.arctan2(np.sqrt(dot(normal, normal)), dot(before, after))
    halfway = scaled(0.5 / np.cos(angle / 2), _sum(before, after))
    return _along(beam, scaled(1 / np.sinc(angle / math.pi), normal), halfway)


def _as_one(steps: list[Triple], nominal: Triple) -> Triple:
    """One vector for all steps, on the branch of ``nominal``, so that a part of it is sensible."""
    w, x, y, z, _ = chain(steps)
    sine = np.sqrt(x * x + y * y + z * z)
    axis = scaled(1 / np.where(sine > 0, sine, 1.0), (x, y, z))
    angle = 2 * np.arctan2(sine, w)
    return scaled(angle + math.tau * np.rint((dot(axis, nominal) - angle) / math.tau), axis)
