"""The spin's rotation in magnets, by ``spin_rules``, for each particle at its own energy."""

import math

from ..maths import Quaternion, Triple, added, polynomial, product, quaternion_of, scaled
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, any_positive, fma, reload_rows, sqrt, where_positive
from . import coefficients as coef
from . import particles as own
from . import spin_rules as rules
from .particles import BEFORE, ROTATION, SIZE, WEAKENING, load, spinning, store
from .spin_rules import Face, Point, Spinning

_SMALL_ANGLE = 0.025  # rad: up to here, four terms of a tangent are exact to rounding
_MODERATE_ANGLE = 0.5  # and up to here these series of cos(a/2) and sin(a/2) / a, in powers of a²
_HALF_COSINE = tuple((-0.25) ** n / math.factorial(2 * n) for n in range(6, -1, -1))
_HALF_SINE = tuple(0.5 * (-0.25) ** n / math.factorial(2 * n + 1) for n in range(5, -1, -1))


@inlined
def follow(particle: Rows, rotation: Quaternion) -> None:
    store(particle + ROTATION, product(rotation, load(particle + ROTATION)))


@subroutine
def _turn_where_large(particle: Rows, vector: Triple, excess: Vector, small: Quaternion) -> None:
    """By ``vector`` in the lanes with an ``excess``. The others get the rotation ``small``."""
    follow(particle, quaternion_of(vector[0], vector[1], vector[2])[0])
    for row in range(4):
        particle[ROTATION + row] = where_positive(excess, particle[ROTATION + row], small[row])


@subroutine
def turn_by(particle: Rows, vector: Triple) -> None:
    """By a rotation vector of any length. Most need no root, and so two series do."""
    a, b, c = vector
    squared = fma(a, a, fma(b, b, c * c))
    size = polynomial(_HALF_SINE, squared)
    rotation = polynomial(_HALF_COSINE, squared), size * a, size * b, size * c
    turned = product(rotation, load(particle + ROTATION))
    if any_positive(squared - _MODERATE_ANGLE**2):
        _turn_where_large(particle, vector, squared - _MODERATE_ANGLE**2, turned)
    else:
        store(particle + ROTATION, turned)


@inlined
def nudge(particle: Rows, vector: Triple) -> None:
    """The same, but quicker where it is small: its quaternion is scaled to have w = 1."""
    a, b, c = vector
    squared = fma(a, a, fma(b, b, c * c))
    size = fma(fma(fma(17 / 40320, squared, 1 / 240), squared, 1 / 24), squared, 0.5)
    a, b, c = size * a, size * b, size * c
    w, x, y, z = load(particle + ROTATION)
    turned = (
        fma(-a, x, fma(-b, y, fma(-c, z, w))),
        fma(a, w, fma(b, z, fma(-c, y, x))),
        fma(b, w, fma(c, x, fma(-a, z, y))),
        fma(c, w, fma(a, y, fma(-b, x, z))),
    )
    if any_positive(squared - _SMALL_ANGLE**2):
        _turn_where_large(particle, vector, squared - _SMALL_ANGLE**2, turned)
    else:
        store(particle + ROTATION, turned)


@inlined
def _swing(particle: Rows, angle: Vector) -> None:
    """About y, by an angle that is as small as a slope."""
    squared = angle * angle
    tangent = angle * fma(fma(1 / 240, squared, 1 / 24), squared, 0.5)
    w, x, y, z = load(particle + ROTATION)
    turned = fma(-tangent, y, w), fma(tangent, z, x), fma(tangent, w, y), fma(-tangent, x, z)
    store(particle + ROTATION, turned)


@inlined
def unit_rotation(particle: Rows) -> Quaternion:
    w, x, y, z = load(particle + ROTATION)
    scale = 1.0 / sqrt(fma(w, w, fma(x, x, fma(y, y, z * z))))
    return scale * w, scale * x, scale * y, scale * z


@subroutine
def spin_into_frame(particles: Rows, count: int, frame: Rows, is_leaning: bool) -> None:
    rotation = load(frame + coef.QUATERNION)
    for at in range(0, SIZE * count, SIZE):
        if is_leaning:
            follow(particles + at, rotation)
        else:
            (c, _, _, s), (w, x, y, z) = rotation, load(particles + (at + ROTATION))
            turned = fma(c, w, -(s * z)), fma(c, x, -(s * y)), fma(c, y, s * x), fma(c, z, s * w)
            store(particles + (at + ROTATION), turned)


@subroutine
def spin_by(particles: Rows, count: int, vector: Triple) -> None:
    for at in range(0, SIZE * count, SIZE):
        turn_by(particles + at, vector)


@subroutine
def spin_in_straight(particles: Rows, count: int, beam: Rows, fringe: bool) -> None:
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        ends = load(particle + BEFORE), load(particle)
        nudge(particle, rules.straight_magnet(spinning(particle, beam), ends[0], ends[1], fringe))


@subroutine
def spin_in_quadrupole(particles: Rows, count: int, beam: Rows, stage: Rows) -> None:
    """The rotation vectors wait in ``NODES``, which keeps both loops short."""
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        reload_rows()
        before, after, it = load(particle + BEFORE), load(particle), spinning(particle, beam)
        inverse, twelfth = stage[coef.LENS_SHAPE], stage[coef.LENS_SHAPE + 1]
        shape = fma(inverse, particle[own.DELTA], inverse), twelfth * particle[WEAKENING]
        extra = rules.thick_lens(it, before, after, shape)
        x, y, z = added(rules.straight_magnet(it, before, after, True), extra)
        particle[own.NODES], particle[own.NODES + 1], particle[own.NODES + 2] = x, y, z
    for at in range(0, SIZE * count, SIZE):
        vector = particles + (at + own.NODES)
        nudge(particles + at, (vector[0], vector[1], vector[2]))


@subroutine
def spin_in_soft_edge(particles: Rows, count: int, beam: Rows, stage: Rows) -> None:
    """A face that is a row of its own does not know which end it is, so it acts only about x."""
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        face = _face(particle, stage + coef.FACES, stage[coef.FIELD])
        zero = 0.0 * face.field
        about_x = rules.soft_end(spinning(particle, beam), face, particle[own.Y], zero, 1.0)[0][0]
        nudge(particle, (about_x, zero, zero))


@subroutine
def _through_solenoid(
    particle: Rows, beam: Rows, ends: tuple[Point, Point], twist: Vector, length: Vector
) -> None:
    twist = twist * particle[WEAKENING]
    for step in rules.solenoid_steps(spinning(particle, beam), ends[0], ends[1], twist, length):
        turn_by(particle, step)


@subroutine
def spin_in_solenoid(particles: Rows, count: int, beam: Rows, stage: Rows) -> None:
    extent = where_positive(stage[coef.LENGTH], stage[coef.LENGTH], stage[coef.LRAD])
    for at in range(0, SIZE * count, SIZE):
        ends = load(particles + (at + BEFORE)), load(particles + at)
        _through_solenoid(particles + at, beam, ends, stage[coef.FIELD], extent)


@subroutine
def spin_in_thin_solenoid(particles: Rows, count: int, beam: Rows, stage: Rows) -> None:
    """As in a tilted one of any length, which the beam crosses at its centre."""
    across, up = stage[coef.PUSH], stage[coef.PUSH + 1]
    zero = 0.0 * across
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        _, ux, _, uy = load(particle + BEFORE)
        before = 0.5 * across, ux - across, 0.5 * up, uy - up
        after = zero, particle[own.SLOPE_X] - across, zero, particle[own.SLOPE_Y] - up
        turn_by(particle, (up, -across, zero))
        _through_solenoid(particle, beam, (before, after), stage[coef.FIELD], zero + 1.0)
        turn_by(particle, (-up, across, zero))


@subroutine
def spin_in_cavity(particles: Rows, count: int, beam: Rows) -> None:
    """Its field turns the velocity of a slanted particle, and the spin a share of that."""
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        (_, ux, _, uy), speed = load(particle + BEFORE), particle[own.BETA]
        share = fma(particle[own.PRECESSION], speed * speed, 1.0 - 1.0 / particle[own.GAMMA])
        change = uy - particle[own.SLOPE_Y], particle[own.SLOPE_X] - ux, 0.0 * ux
        nudge(particle, scaled(share, change))


@inlined
def _face(particle: Rows, face: Rows, field: Vector) -> Face:
    weakening = particle[WEAKENING]
    return Face(field * weakening, face[coef.TANGENT], face[coef.SOFT] * (weakening * weakening))


@inlined
def _cross_face(
    particle: Rows, it: Spinning, face: Face, end: int, felt: float, is_soft: bool
) -> None:
    """Fill in the half of ``NODES`` and ``AT_FACES`` for the entry, ``end`` 0, or the exit, 1."""
    point, sense = load(particle + (own.X if end else BEFORE)), 1.0 - 2.0 * end
    heading, pitch = rules.heading_of(point)
    height, kick = rules.face_crossing(face, point, sense)
    vector = rules.pole_face(it, felt * face.field * height, kick, pitch, sense)
    if is_soft:
        extra, on_shape = rules.soft_end(it, face, height, fma(-0.5 * sense, kick, pitch), sense)
        vector = added(vector, extra)
        particle[own.SHAPE_TERM] += on_shape
    seen, rotation = particle + (own.NODES + 4 * end), particle + (own.AT_FACES + 3 * end)
    store(seen, (height, fma(-sense, kick, pitch), heading, face.tangent))
    rotation[0], rotation[1], rotation[2] = vector


@subroutine
def find_face_rotations(
    particles: Rows, count: int, beam: Rows, stage: Rows, end: int, present: Vector, fringe: bool
) -> None:
    """A lane in which the face is not ``present``, as between two slices, gets none."""
    rows, field = stage + (coef.FACES + end * coef.FACE_ROWS), present * stage[coef.FIELD_PER_METRE]
    is_soft = fringe and any_positive(abs(rows[coef.SOFT]))
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        reload_rows()
        k, tangent, soft = _face(particle, rows, field)
        face = Face(k, present * tangent, present * soft)
        _cross_face(particle, spinning(particle, beam), face, end, 1.0 * fringe, is_soft)


@subroutine
def _turn_at_face(particles: Rows, count: int, end: int) -> None:
    """Between the design's frame outside, and the level one that follows the beam inside."""
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        rotation, heading = particle + (own.AT_FACES + 3 * end), particle[own.NODES + 4 * end + 2]
        if not end:
            _swing(particle, -heading)
        nudge(particle, (rotation[0], rotation[1], rotation[2]))
        if end:
            _swing(particle, heading)


@subroutine
def spin_in_uniform_bend(particles: Rows, count: int, beam: Rows, angle: Vector) -> None:
    """After ``find_face_rotations`` for both ends."""
    _turn_at_face(particles, count, 0)
    for at in range(0, SIZE * count, SIZE):
        particle, seen = particles + at, particles + (at + own.NODES)
        turning = (seen[6] - seen[2]) - angle
        turn_by(particle, rules.uniform_bend(spinning(particle, beam), turning, seen[1], seen[5]))
    _turn_at_face(particles, count, 1)


@subroutine
def spin_in_bend(
    particles: Rows, count: int, beam: Rows, stage: Rows, arc: Vector, share: Vector, fringe: bool
) -> None:
    """The same for a ``share`` of any bend, which is ``arc`` long."""
    angle, gradient = share * stage[coef.ANGLE], stage[coef.GRADIENT] * (1.0 * fringe)
    _turn_at_face(particles, count, 0)
    for at in range(0, SIZE * count, SIZE):
        particle, seen = particles + at, particles + (at + own.NODES)
        before, after, weakening = load(particle + BEFORE), load(particle), particle[WEAKENING]
        length = rules.path_between_faces(before, after, (seen[3], seen[7]), arc, angle)
        field = share * stage[coef.FIELD] * weakening * where_positive(arc, length / arc, 1.0)
        body, uneven = rules.bend_body(
            spinning(particle, beam),
            ((before[0], before[1], seen[0], seen[1]), (after[0], after[1], seen[4], seen[5])),
            (seen[6] - seen[2]) - angle,
            length,
            field,
            (gradient * arc * weakening, gradient * weakening),
        )
        pitch, zero = 0.5 * (seen[1] + seen[5]), 0.0 * arc
        rise, (x, y, z) = (0.5 * (seen[1] - seen[5]), zero, zero), rules.pitched(body, pitch)
        half = quaternion_of(0.5 * x, 0.5 * y, 0.5 * z)[0]
        nudge(particle, rise)
        follow(particle, half)
        nudge(particle, rules.pitched(uneven, pitch))
        follow(particle, half)
        nudge(particle, rise)
    _turn_at_face(particles, count, 1)


@subroutine
def spin_in_thin_bend(particles: Rows, count: int, beam: Rows, stage: Rows, fringe: bool) -> None:
    """It has the ends of the slice that it stands for. Those of its neighbours cancel them."""
    arc, one = (1.0 * fringe) * stage[coef.LRAD], 0.0 * stage[coef.LRAD] + 1.0
    for at in range(0, SIZE * count, SIZE):
        store(particles + (at + own.KEPT), load(particles + at))
        for end, way in ((at + BEFORE, -0.5 * arc), (at + own.X, 0.5 * arc)):
            x, ux, y, uy = load(particles + end)
            store(particles + end, (fma(way, ux, x), ux, fma(way, uy, y), uy))
    for end in range(2):
        find_face_rotations(
            particles, count, beam, stage, end, where_positive(arc, one, 0.0), fringe
        )
    spin_in_bend(particles, count, beam, stage, arc, one, fringe)
    for at in range(0, SIZE * count, SIZE):
        store(particles + at, load(particles + (at + own.KEPT)))
