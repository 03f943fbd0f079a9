"""Carrying particles through the parts of a stage. A particle is four rows: x, px, y, py.

Two terms of third order are kept, since they do not depend on a magnet's gap: the longer path of a
slanted orbit, and a quadrupole's ends. They are taken on the first particle alone, so the tunes
are those of the second-order maps, as in MAD-X.
"""

from ..maths import turned
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, where_positive
from . import coefficients as row
from .spin_rules import Point


@inlined
def load(particle: Rows) -> Point:
    return particle[0], particle[1], particle[2], particle[3]


@inlined
def store(particle: Rows, point: Point) -> None:
    particle[0], particle[1], particle[2], particle[3] = point


@inlined
def store_where(test: Vector, particle: Rows, point: Point) -> None:
    """Only in the lanes where ``test`` is positive."""
    particle[0] = where_positive(test, point[0], particle[0])
    particle[1] = where_positive(test, point[1], particle[1])
    particle[2] = where_positive(test, point[2], particle[2])
    particle[3] = where_positive(test, point[3], particle[3])


@inlined
def drifted(point: Point, length: Vector) -> Point:
    x, px, y, py = point
    return fma(length, px, x), px, fma(length, py, y), py


@inlined
def _slant(particle: Rows, length: Vector) -> tuple[Vector, Vector]:
    """What x and y gain because the path is longer than ``length``."""
    px, py = particle[1], particle[3]
    extra = 0.5 * length * fma(px, px, py * py)
    return extra * px, extra * py


@subroutine
def drift(particles: Rows, count: int, length: Vector) -> None:
    across, up = _slant(particles, length)
    for at in range(0, 4 * count, 4):
        particles[at] += fma(length, particles[at + 1], across)
        particles[at + 2] += fma(length, particles[at + 3], up)


@subroutine
def cross_slant(particles: Rows, count: int, length: Vector) -> None:
    """The slant over a ``length`` of a body."""
    across, up = _slant(particles, length)
    for at in range(0, 4 * count, 4):
        particles[at] += across
        particles[at + 2] += up


@subroutine
def cross_end(particles: Rows, count: int, length: Vector, rise: Vector) -> None:
    """The same, and a quadrupole's end where its gradient has this ``rise``."""
    x, px, y, py = load(particles)
    across, up = _slant(particles, length)
    xx, yy, xy, quarter = x * x, y * y, -2.0 * x * y, 0.25 * rise
    across = fma(quarter * x, fma(1 / 3, xx, yy), across)
    up = fma(-quarter * y, fma(1 / 3, yy, xx), up)
    kick_x, kick_y = -quarter * fma(xx + yy, px, xy * py), quarter * fma(xx + yy, py, xy * px)
    for at in range(0, 4 * count, 4):
        x, px, y, py = load(particles + at)
        store(particles + at, (x + across, px + kick_x, y + up, py + kick_y))


@subroutine
def shift(particles: Rows, count: int, by: Rows) -> None:
    for at in range(4 * count):
        particles[at] += by[at & 3]


@subroutine
def change_frame(particles: Rows, count: int, frame: Rows, is_leaning: bool) -> None:
    """Into another frame, and along a straight line to its plane z = 0."""
    if not is_leaning:
        cosine, sine, across, up = frame[0], frame[3], frame[row.SHIFT], frame[row.SHIFT + 1]
        for at in range(0, 4 * count, 4):
            x, px, y, py = load(particles + at)
            px, py = turned(px, py, cosine, sine)
            x, y = fma(cosine, x, fma(-sine, y, across)), fma(sine, x, fma(cosine, y, up))
            store(particles + at, (x, px, y, py))
        return
    for at in range(0, 4 * count, 4):
        x, px, y, py = load(particles + at)
        pz = fma(-0.5, fma(px, px, py * py), 1.0)
        back = -fma(frame[6], x, fma(frame[7], y, frame[row.SHIFT + 2]))
        moved = (
            fma(frame[0], x, fma(frame[1], y, frame[row.SHIFT])),
            fma(frame[0], px, fma(frame[1], py, frame[2] * pz)),
            fma(frame[3], x, fma(frame[4], y, frame[row.SHIFT + 1])),
            fma(frame[3], px, fma(frame[4], py, frame[5] * pz)),
        )
        store(particles + at, drifted(moved, back))


@inlined
def _flowed(point: Point, flow: Rows) -> Point:
    x, px, y, py = point
    return (
        fma(flow[0], x, fma(flow[1], px, flow[6])),
        fma(flow[2], x, fma(flow[0], px, flow[7])),
        fma(flow[3], y, flow[4] * py),
        fma(flow[5], y, flow[3] * py),
    )


@subroutine
def linear_slice(particles: Rows, count: int, stage: Rows, left: Vector) -> None:
    """For the lanes that have slices ``left``."""
    for at in range(0, 4 * count, 4):
        store_where(left, particles + at, _flowed(load(particles + at), stage + row.OUTER))


@inlined
def _cubic_kick(point: Point, cubic: Rows, node: Rows, is_kept: bool) -> Point:
    x, px, y, py = point
    longer = cubic[0] * x
    force = fma(cubic[0], fma(px, px, py * py), fma(cubic[1] * x, x, cubic[2] * y * y))
    kicked = fma(longer, px, x), fma(-0.5, force, px), fma(longer, py, y), fma(-cubic[2] * x, y, py)
    if is_kept:
        store(node, point)
        store(node + 4, kicked)
    return kicked


@subroutine
def cubic_slice(
    particles: Rows, count: int, stage: Rows, left: Vector, nodes: Rows, is_kept: bool
) -> None:
    """``nodes`` can keep a single particle on both sides of each of the two kicks."""
    cubic = stage + row.CUBIC
    for at in range(0, 4 * count, 4):
        point = _flowed(load(particles + at), stage + row.OUTER)
        point = _flowed(_cubic_kick(point, cubic, nodes, is_kept), stage + row.INNER)
        point = _flowed(_cubic_kick(point, cubic, nodes + 8, is_kept), stage + row.OUTER)
        store_where(left, particles + at, point)


@subroutine
def cross_face(particles: Rows, count: int, face: Rows) -> None:
    slanted, upright = face[3], face[4]
    for at in range(0, 4 * count, 4):
        x, px, y, py = load(particles + at)
        stretch, yy = slanted * x, y * y
        sideways = fma(fma(face[5], x, face[0]), x, fma(face[6], yy, -slanted * y * py))
        upwards = fma(face[7], x, fma(-upright, px, -face[1]))
        crossed = (
            fma(0.5, fma(upright, yy, -stretch * x), x),
            px + fma(stretch, px, sideways),
            fma(stretch, y, y),
            py + fma(upwards, y, -stretch * py),
        )
        store(particles + at, crossed)


@subroutine
def focus(particles: Rows, count: int, k_x: Vector, k_y: Vector) -> None:
    """A thin linear lens."""
    for at in range(0, 4 * count, 4):
        particles[at + 1] = fma(-k_x, particles[at], particles[at + 1])
        particles[at + 3] = fma(-k_y, particles[at + 2], particles[at + 3])


@subroutine
def multipole_kick(
    particles: Rows, count: int, poles: Rows, kick_x: Vector, kick_y: Vector, share: float
) -> None:
    """A ``share`` of a thin multipole, up to the octupole."""
    for at in range(0, 4 * count, 4):
        x, px, y, py = load(particles + at)
        real, imaginary = turned(poles[4], poles[5], x, y)
        real, imaginary = turned(real + poles[2], imaginary + poles[3], x, y)
        real, imaginary = turned(real + poles[0], imaginary + poles[1], x, y)
        particles[at + 1] = fma(share, kick_x - real, px)
        particles[at + 3] = fma(share, kick_y + imaginary, py)


@subroutine
def cross_solenoid(particles: Rows, count: int, stage: Rows) -> None:
    cosine, sine = stage[row.INNER], stage[row.INNER + 1]
    for at in range(0, 4 * count, 4):
        x, px, y, py = _flowed(load(particles + at), stage + row.OUTER)
        particles[at], particles[at + 2] = turned(x, y, cosine, sine)
        particles[at + 1], particles[at + 3] = turned(px, py, cosine, sine)
