"""How a magnet turns the spin, from the orbit at its two ends.

A field across the path turns the spin 1 + Gγ times as far as the velocity, so the orbit tells what
the spin felt, whatever error or multipole was the cause. The field along the path is added: its
integral is the difference of the magnetic potential.

This is the one place for those rules. The kernels run them on lanes, and the elements of a fixed
table on NumPy's arrays. Fields ``b`` are ``-q ∫B dz / p``, results are rotation vectors, and a
point is x, its slope, y and its slope.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..maths import Triple, added, cos_sin_of, cross, dot, polynomial, scaled, turned
from ..runtime.kernel import inlined
from ..runtime.simd import Vector, fma, in_numpy, sqrt, where_positive

Point = tuple[Vector, Vector, Vector, Vector]

_ARCSINE_SERIES = tuple(math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in range(3, -1, -1))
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
_WEAKEST_LENS = 1e-7  # k1·L²: below it, a deflection no longer tells where the beam was


class Spinning(NamedTuple):
    """What the spin needs to know of a particle."""

    G: Vector
    precession: Vector  # Gγ
    dipole: Vector  # ηβγ/2: what the EDM has in its place


class Face(NamedTuple):
    """A bend's end."""

    field: Vector  # the curvature that the magnet gives, in 1/m
    tangent: Vector  # of its angle
    soft: Vector  # 1/m: how much less it focuses for its FINT and HGAP


def spinning_of(beam: Any) -> Spinning:
    """Of the design particle of a ``Beam``."""
    return Spinning(beam.G, beam.G * beam.gamma, 0.5 * beam.eta * beam.gamma * beam.beta)


@in_numpy(lambda squared: 1 / np.sinc(2 / math.pi * np.arcsin(np.sqrt(squared))))
def _arc_over_sine(squared: Vector) -> Vector:
    """a / sin a from sin²(a/2). On lanes it is exact to rounding for a up to 0.2 rad."""
    return polynomial(_ARC_SERIES, squared)


@in_numpy(lambda squared: 1 / np.sinc(np.arcsin(np.sqrt(squared)) / math.pi))
def _arcsine_ratio(squared: Vector) -> Vector:
    """a / sin a from sin²a. On lanes it is good to 1e-15 for a up to 0.02 rad."""
    return polynomial(_ARCSINE_SERIES, squared)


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
def direction_of(slope_x: Vector, slope_y: Vector) -> Triple:
    """The unit vector with these transverse components."""
    return slope_x, slope_y, sqrt(fma(-slope_x, slope_x, fma(-slope_y, slope_y, 1.0)))


@inlined
def along(beam: Spinning, b: Triple, direction: Triple) -> Triple:
    """Thomas-BMT for motion in any ``direction``."""
    parallel = scaled((beam.G - beam.precession) * dot(b, direction), direction)
    motional = scaled(beam.dipole, cross(direction, b))
    return added(scaled(1.0 + beam.precession, b), added(parallel, motional))


@inlined
def deflected(beam: Spinning, before: Triple, after: Triple) -> Triple:
    """In a field across the path that turns the velocity the shortest way, by any angle."""
    change = added(after, scaled(-1.0, before))
    squared = 0.25 * dot(change, change)
    stretch = _arc_over_sine(squared)
    across = scaled((1.0 + beam.precession) * stretch, cross(before, after))
    return added(across, scaled(-beam.dipole * stretch * sqrt(1.0 - squared), change))


@inlined
def straight_magnet(beam: Spinning, before: Point, after: Point, fringe: bool) -> Triple:
    """With its ``fringe``, a straight magnet leaves no net field along the path."""
    if not fringe:
        direction = direction_of(0.5 * (before[1] + after[1]), 0.5 * (before[3] + after[3]))
        return along(beam, (before[3] - after[3], after[1] - before[1], 0.0 * beam.G), direction)
    (a, b, c), (u, v, w) = direction_of(before[1], before[3]), direction_of(after[1], after[3])
    x, y, z = fma(b, w, -(c * v)), fma(c, u, -(a * w)), fma(a, v, -(b * u))
    size = (1.0 + beam.precession) * _arcsine_ratio(fma(x, x, y * y))
    return (
        fma(size, x, beam.dipole * (a - u)),
        fma(size, y, beam.dipole * (b - v)),
        fma(size, z, beam.dipole * (c - w)),
    )


@inlined
def lens_shape(k1l: Vector, length: Vector) -> tuple[Vector, Vector]:
    """What ``thick_lens`` needs to know of a quadrupole."""
    size = k1l * length
    is_lens = abs(size) - _WEAKEST_LENS
    return where_positive(is_lens, 1.0 / where_positive(is_lens, size, 1.0), 0.0), k1l * (1 / 12)


@inlined
def thick_lens(beam: Spinning, before: Point, after: Point, shape: tuple[Vector, Vector]) -> Triple:
    """What an upright quadrupole adds to ``straight_magnet``, of second and third order.

    Its ends turn the spin about the path by ∓(1 + G)·k1·x·y, so the body's rotation is about a
    turned axis. And the velocity does not turn the shortest way. The deflections say where the
    beam is from the magnet's own axis, also in a table that does not show that axis.
    """
    across, up = after[1] - before[1], after[3] - before[3]
    turning = beam.precession * fma(beam.G, shape[0], shape[0]) * (across * up)
    detour = shape[1] * fma(across, after[2] - before[2], up * (after[0] - before[0]))
    detour *= fma(-beam.precession, beam.precession, 1.0)  # about the mean direction
    slope_x, slope_y = fma(0.5, across, before[1]), fma(0.5, up, before[3])
    return fma(turning, across, detour * slope_x), fma(turning, up, detour * slope_y), detour


@inlined
def face_softness(field: Vector, angle: Vector, softness: Vector) -> Vector:
    """How much less a pole face focuses for its ``softness``, 2·FINT·HGAP, as in MAD-X."""
    cosine, sine = cos_sin_of(angle)
    shift_cosine, shift_sine = cos_sin_of(softness * field * (1.0 + sine * sine) / cosine)
    return field * shift_sine / (cosine * (cosine * shift_cosine + sine * shift_sine))


@inlined
def heading_of(point: Point) -> tuple[Vector, Vector]:
    """The direction's angle from z towards x, and its angle out of the plane."""
    squared = point[3] * point[3]
    sine = point[1] * fma(fma(0.375, squared, 0.5), squared, 1.0)
    return sine * _arcsine_ratio(sine * sine), point[3] * fma(1 / 6, squared, 1.0)


@inlined
def face_crossing(face: Face, point: Point, sense: float) -> tuple[Vector, Vector]:
    """The height at which the beam crosses a face, and how far it is deflected down there.

    ``point`` is outside the magnet. ``sense`` is +1 at the entry, and -1 at the exit.
    """
    x, slope_x, y, slope_y = point
    height = fma(sense * face.tangent * x, slope_y, y)
    tangent = fma(sense * fma(face.tangent, face.tangent, 1.0), slope_x, face.tangent)
    return height, fma(face.field, tangent, -face.soft) * height


@inlined
def pole_face(
    beam: Spinning, potential: Vector, kick: Vector, pitch: Vector, sense: float
) -> Triple:
    """At a hard end, in a frame whose z is the beam's heading.

    ``potential`` is the field times the height. The field along the path acts halfway through the
    face's ``kick``, so ``pitch``, which is that outside the magnet, is moved on by half of it.
    """
    forward = -sense * fma(beam.G, potential, potential)
    up = fma(forward, fma(-0.5 * sense, kick, pitch), beam.dipole * kick)
    return fma(beam.precession, kick, kick), up, forward


@inlined
def soft_end(
    beam: Spinning, face: Face, height: Vector, pitch: Vector, sense: float
) -> tuple[Triple, Vector]:
    """What a soft end adds to ``pole_face``, to first order in the gap; and the term on its shape.

    The spin already precesses while the field along the path acts. With f the share of the full
    field, every term goes with ∫f(1 − f) ds, which is 2·FINT·HGAP, except one that goes with
    2∫f²(1 − f) ds. The two are equal if the field falls symmetrically about the face.
    ``pitch`` is that in the middle of the face.
    """
    G, nu, squared = beam.G, beam.precession, face.tangent * face.tangent
    size = face.soft * height / fma(2.0, squared, 1.0)
    about_x = -nu * fma(G, size, size)
    bracket = fma(squared, fma(nu, nu, fma(3.0, G, 2.0)), (1.0 + G) * (2.0 + G))
    on_shape = -0.25 * nu * size * face.field * height * bracket
    forward = sense * face.tangent * fma(-nu, nu, 1.0) * size
    about_y = fma(fma(-sense * face.tangent, about_x, forward), pitch, on_shape)
    return (about_x, about_y, forward), on_shape


@inlined
def pitched(vector: Triple, pitch: Vector) -> Triple:
    """From a frame that climbs with the beam to a level one."""
    squared = pitch * pitch
    cosine = fma(fma(1 / 24, squared, -0.5), squared, 1.0)
    z, y = turned(vector[2], vector[1], cosine, pitch * fma(-1 / 6, squared, 1.0))
    return vector[0], y, z


@inlined
def uniform_bend(beam: Spinning, turning: Vector, first: Vector, last: Vector) -> Triple:
    """Between the faces of a uniform field, in a level frame that follows the beam's heading.

    That heading turns by ``turning``. ``first`` and ``last`` are the pitches just inside the faces.
    """
    pitch = 0.5 * (first + last)
    squared, climbing = pitch * pitch, (beam.G - beam.precession) * turning * pitch
    about_x = fma(1.0 + beam.precession, first - last, -(beam.dipole * turning))
    about_y = fma(climbing, pitch, beam.precession * turning)
    return about_x, about_y, climbing * fma(-2 / 3, squared, 1.0)


@inlined
def bend_body(
    beam: Spinning,
    ends: tuple[Point, Point],
    turning: Vector,
    length: Vector,
    field: Vector,
    lens: tuple[Vector, Vector],
) -> tuple[Triple, Triple]:
    """Between the faces of any bend: the rotation, and a correction to put at its middle.

    The frame climbs with the beam. ``ends`` hold x, its slope, the height and the pitch just inside
    the faces, and ``length`` is the path between them. ``field`` is the integral of the uniform
    field along that path. ``lens`` is k1l, and the gradient whose ends the spin feels.
    """
    (x0, slope0, y0, first), (x1, slope1, y1, last) = ends
    per_metre = where_positive(length, 1.0 / where_positive(length, length, 1.0), 0.0)

    # y is a cubic, and its slope is mean + linear·P1 + square·P2.
    middle, linear = 0.5 * (first + last), 0.5 * (last - first)
    mean = where_positive(length, (y1 - y0) * per_metre, middle)
    square = fma(-1 / 6 * middle * middle, middle, middle) - mean
    level = turning * sqrt(1.0 - fma(mean, mean, (1 / 3) * linear * linear))
    x = -2.0 * beam.precession * linear - beam.dipole * level
    y = beam.precession * level - 2.0 * beam.dipole * linear
    z = -((1.0 + beam.G) * field + turning) * mean

    # The gradient acts as in `thick_lens`. The terms below have the other half of the detour.
    inside = (0.5 * (x0 + x1) + length * (slope0 - slope1) * (1 / 12)) * lens[1]
    twist = (1.0 + beam.G) * inside * (0.5 * (y0 + y1) - length * linear * (1 / 6))
    detour = (1.0 - beam.precession * beam.precession) * lens[0] * linear * (x1 - x0) * (1 / 6)

    # What the slope's Legendre terms add, for any precession along the bend.
    j1, j2 = _spherical_bessel(0.5 * y)
    per_slope = -(1.0 + beam.G) * field - turning
    forward = -(per_slope * j2 + 6.0 * beam.precession * j1) * square
    return (x - twist * y, y + twist * x, z + detour), (-j1 * per_slope * linear, 0.0 * j1, forward)


@inlined
def path_between_faces(
    before: Point, after: Point, tangents: tuple[Vector, Vector], arc: Vector, angle: Vector
) -> Vector:
    """Its length, to first order in the orbit."""
    outside = 0.5 * (before[0] + after[0]) + arc * (before[1] - after[1]) * (1 / 12)
    wedges = tangents[0] * before[0] + tangents[1] * after[0]
    return where_positive(arc, arc + angle * outside - wedges, 0.0)


@inlined
def solenoid_steps(
    beam: Spinning, before: Point, after: Point, twist: Vector, length: Vector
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
        added(along(beam, b, inside), scaled(-1.0, b)),  # as seen from the turning velocity
        b,
        deflected(beam, (out_x, out_y, inside[2]), direction_of(after[1], after[3])),
    )
