"""How a magnet turns the spin, from the orbit at its two ends.

A field across the path turns the spin 1 + Gγ times as far as the velocity, so the orbit tells what
the spin felt, whatever error or multipole was the cause. The field along the path is added.

This is the one place for those rules. The closed-orbit kernel runs them on lanes, and the elements
of a fixed table on NumPy's arrays. Fields ``b`` are ``-q ∫B dz / p``, results are rotation vectors,
and an orbit is x, px, y, py.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..maths import TAU, Triple, added, cos_sin, cross, dot, scaled, turned
from ..runtime.kernel import inlined
from ..runtime.simd import Vector, fma, in_numpy, sqrt, where_positive

Point = tuple[Vector, Vector, Vector, Vector]

_ARC_SERIES = tuple(
    4**n * math.factorial(n) ** 2 / math.factorial(2 * n + 1) for n in range(7, -1, -1)
)
_J1_SERIES, _J2_SERIES = (
    tuple(
        (-0.5) ** n / math.factorial(n) / math.prod(range(1, 2 * (n + order) + 2, 2))
        for n in range(8, -1, -1)
    )
    for order in (1, 2)
)


class Spinning(NamedTuple):
    """What the spin needs to know of the beam."""

    G: Vector
    gamma: Vector
    beta: Vector
    eta: Vector


class Face(NamedTuple):
    """A bend's end. Each field is per metre of height above the mid-plane."""

    focusing: Vector  # across the path: the whole vertical kick
    soft: Vector  # the part of that which FINT and HGAP add
    fringe: Vector  # along the path


@inlined
def polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """With the highest power first."""
    value = fma(coefficients[0], x, coefficients[1])
    for index in range(2, len(coefficients)):
        value = fma(value, x, coefficients[index])
    return value


@in_numpy(lambda angle: (np.cos(angle), np.sin(angle)))
def cos_sin_of(angle: Vector) -> tuple[Vector, Vector]:
    """Of an angle in rad."""
    return cos_sin(angle * (1 / TAU))


@in_numpy(lambda squared: 1 / np.sinc(2 / math.pi * np.arcsin(np.sqrt(squared))))
def _arc_over_sine(squared: Vector) -> Vector:
    """a / sin a from sin²(a/2). On lanes it is exact to rounding for a up to 0.2 rad."""
    return polynomial(_ARC_SERIES, squared)


@inlined
def _spherical_bessel(x: Vector) -> tuple[Vector, Vector]:
    """j1 and j2."""
    square = x * x
    is_large = square - 1.0
    inverse = 1.0 / where_positive(is_large, x, 1.0)
    cosine, sine = cos_sin_of(x)
    j1 = (sine * inverse - cosine) * inverse
    j2 = (3.0 * j1 - sine) * inverse
    return (
        where_positive(is_large, j1, x * polynomial(_J1_SERIES, square)),
        where_positive(is_large, j2, square * polynomial(_J2_SERIES, square)),
    )


@inlined
def direction_of(px: Vector, py: Vector) -> Triple:
    """The unit vector with these transverse components."""
    return px, py, sqrt(1.0 - px * px - py * py)


@inlined
def along(beam: Any, b: Triple, direction: Triple, bend: Vector) -> Triple:
    """Thomas-BMT for motion in any ``direction``, in a frame that turns by ``bend`` about y."""
    parallel = scaled(-beam.G * (beam.gamma - 1.0) * dot(b, direction), direction)
    motional = scaled(0.5 * beam.eta * beam.gamma * beam.beta, cross(direction, b))
    anomalous = added(scaled(beam.G * beam.gamma, b), added(parallel, motional))
    return added(anomalous, (b[0], b[1] - bend, b[2]))


@inlined
def deflected(beam: Any, before: Triple, after: Triple) -> Triple:
    """In a field across the path that turns the velocity the shortest way."""
    change = added(after, scaled(-1.0, before))
    squared = 0.25 * dot(change, change)
    stretch = _arc_over_sine(squared)
    motional = -0.5 * beam.eta * beam.gamma * beam.beta * stretch * sqrt(1.0 - squared)
    across = scaled((1.0 + beam.G * beam.gamma) * stretch, cross(before, after))
    return added(across, scaled(motional, change))


@inlined
def straight_magnet(beam: Any, before: Point, after: Point, fringe: bool) -> Triple:
    """With its ``fringe``, a straight magnet leaves no net field along the path."""
    if fringe:
        return deflected(beam, direction_of(before[1], before[3]), direction_of(after[1], after[3]))
    direction = direction_of(0.5 * (before[1] + after[1]), 0.5 * (before[3] + after[3]))
    zero = 0.0 * beam.G
    return along(beam, (before[3] - after[3], after[1] - before[1], zero), direction, zero)


@inlined
def soft_end(beam: Any, kick: Vector) -> Vector:
    """About x, beyond 1 + Gγ times a soft end's ``kick``, which turns the spin 1 + Gγ(2 + G)."""
    return beam.G * beam.gamma * (1.0 + beam.G) * kick


@inlined
def face_focusing(field: Vector, angle: Vector, softness: Vector) -> tuple[Vector, Vector]:
    """The vertical focusing of a pole face, and the part of it that is due to its softness."""
    cosine, sine = cos_sin_of(angle)
    soft_cosine, soft_sine = cos_sin_of(angle - softness * field * (1.0 + sine * sine) / cosine)
    focusing = field * (soft_sine / soft_cosine)
    return focusing, focusing - field * (sine / cosine)


@inlined
def pole_face(beam: Any, face: Face, point: Point, height: Vector) -> Triple:
    """At a bend's end that is crossed at a ``height`` above the mid-plane."""
    direction = direction_of(point[1], point[3])
    x, y, z = scaled(face.fringe * height, direction)
    x, y, z = along(beam, (x + face.focusing * height, y, z), direction, 0.0 * beam.G)
    return x + soft_end(beam, face.soft * height), y, z


@inlined
def bend_body(
    beam: Any,
    before: Point,
    after: Point,
    focusing: tuple[Vector, Vector],
    arc: Vector,
    angle: Vector,
    field: Vector,
    errors: Triple,
) -> tuple[Triple, Triple]:
    """Between the faces: the whole rotation, and a correction to put at its middle.

    ``angle`` and ``field`` are those of the frame and of the magnet, positive towards -x.
    ``errors`` are fields that the orbit does not show.
    """
    (x0, px0, y0, py0), (x1, px1, y1, py1) = before, after
    per_metre = where_positive(arc, 1.0 / where_positive(arc, arc, 1.0), 0.0)

    # y is a cubic, and its slope is mean + linear·P1 + square·P2.
    first, last = py0 - focusing[0] * y0, py1 + focusing[1] * y1
    stretch = 1.0 + angle * per_metre * (0.5 * (x0 + x1) + arc * (px0 - px1) * (1 / 12))
    mean = where_positive(arc, (y1 - y0) * per_metre / stretch, 0.5 * (first + last))
    linear, square = 0.5 * (last - first), 0.5 * (first + last) - mean
    direction = direction_of(0.5 * (px0 + px1), mean)
    b_x, b_y = first - last, (px1 - px0) - angle
    # The field along the path adds up to the difference of the magnetic potential.
    b_z = -(field * stretch + b_y) * mean - b_x * direction[0]
    body = along(beam, added((b_x, b_y, b_z), errors), direction, -angle)

    # What the slope's Legendre terms add, for any precession along the bend.
    j1, j2 = _spherical_bessel(0.5 * body[1])
    per_slope = beam.G * (beam.gamma - 1.0) * angle
    radial = -6.0 * (1.0 + beam.G * beam.gamma)
    return body, (-j1 * per_slope * linear, 0.0 * j1, (j1 * radial - j2 * per_slope) * square)


@inlined
def solenoid_steps(
    beam: Any, before: Point, after: Point, twist: Vector, length: Vector
) -> tuple[Triple, Triple, Triple, Triple]:
    """The radial fields at the ends and the helix between them, which turns by ``twist``."""
    x, px, y, py = before
    zero = 0.0 * beam.G
    per_metre = where_positive(length, twist / where_positive(length, 2.0 * length, 1.0), 0.0)
    inside = direction_of(px - per_metre * y, py + per_metre * x)
    b = (zero, zero, twist / inside[2])
    cosine, sine = cos_sin_of(b[2])
    out_x, out_y = turned(inside[0], inside[1], cosine, sine)
    return (
        deflected(beam, direction_of(px, py), inside),
        added(along(beam, b, inside, zero), scaled(-1.0, b)),  # as seen from the turning velocity
        b,
        deflected(beam, (out_x, out_y, inside[2]), direction_of(after[1], after[3])),
    )
