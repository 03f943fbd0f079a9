"""The exact way through a uniform vertical field with hard pole faces.

Between the faces a particle's rows mean this: ``X`` is its place along the face, and ``SLOPE_X``
and ``FORWARD`` are its direction along the face and across it, less the design's. Only differences
from the design are ever computed, so the rounding is as small as the orbit.
"""

from ..maths import polynomial, turned
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, reload_rows, sqrt
from . import coefficients as coef
from . import particles as own
from .particles import FORWARD, PATH, SIZE, WEAKENING, load, store

_SAG_SERIES = (-5 / 128, -1 / 16, -1 / 8, -1 / 2)  # (√(1 − q) − 1) / q
_ARCTANGENT_SERIES = (2 / 9, -2 / 7, 2 / 5, -2 / 3, 2.0)  # 2·arctan(t) / t, in powers of t²


@inlined
def _sag(ux: Vector, uy: Vector) -> Vector:
    """The direction's z, less 1."""
    squared = fma(ux, ux, uy * uy)
    return squared * polynomial(_SAG_SERIES, squared)


@subroutine
def to_face(particles: Rows, count: int, face: Rows) -> None:
    """Along a straight line from the design's plane at the entry."""
    for at in range(0, SIZE * count, SIZE):
        x, ux, y, uy = load(particles + at)
        reload_rows()
        forward, along = turned(_sag(ux, uy), ux, face[coef.COSINE], face[coef.SINE])
        way = x * face[coef.SINE] / (face[coef.COSINE] + forward)
        particles[at + own.X] = fma(way, ux, x) * face[coef.SECANT]
        particles[at + own.Y] = fma(way, uy, y)
        particles[at + own.SLOPE_X], particles[at + FORWARD] = along, forward
        particles[at + PATH] += way


@subroutine
def from_face(particles: Rows, count: int, face: Rows) -> None:
    """Along a straight line to the design's plane at the exit."""
    for at in range(0, SIZE * count, SIZE):
        place, along, y, uy = load(particles + at)
        sag, ux = turned(particles[at + FORWARD], along, face[coef.COSINE], face[coef.SINE])
        way = place * face[coef.SINE] / (1.0 + sag)
        particles[at + own.X] = fma(way, ux, place * face[coef.COSINE])
        particles[at + own.SLOPE_X], particles[at + own.Y] = ux, fma(way, uy, y)
        particles[at + PATH] += way


@subroutine
def on_plane(particles: Rows, count: int) -> None:
    """The design's own plane counts as a face with no angle."""
    for at in range(0, SIZE * count, SIZE):
        particles[at + FORWARD] = _sag(particles[at + own.SLOPE_X], particles[at + own.SLOPE_Y])


@subroutine
def fringe(particles: Rows, count: int, face: Rows, field: Vector, sense: float) -> None:
    """The end field, from the generating function Φ·y²/2, where Φ is the vertical focusing.

    With the slopes t and v along the face and upwards, Φ is ±k·t·(1 − v²), less the soft part.
    ``sense`` is +1 at the entry and -1 at the exit.
    """
    rise, sine = sense * field, sense * face[coef.SINE]
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        reload_rows()
        place, along, y, uy = load(particle)
        along, inverse = along + sine, 1.0 / (face[coef.COSINE] + particle[FORWARD])
        t, v, weakening = along * inverse, uy * inverse, particle[WEAKENING]
        k, squared = rise * weakening, weakening * weakening
        hard = fma(-k * v, v, k)
        soft = squared * fma(face[coef.SOFT_SLOPE], t, face[coef.SOFT_CONSTANT])
        by_t, by_v = fma(-squared, face[coef.SOFT_SLOPE], hard), (-2.0 * k * v) * t
        both = fma(by_t, t, by_v * v)
        by_along, by_uy = inverse * fma(t, both, by_t), inverse * fma(v, both, by_v)
        lift = by_uy * y
        y = fma(0.5 * y, fma(lift, lift, lift), y)
        half, down = 0.5 * y * y, fma(hard, t, -soft) * y
        particle[own.X], particle[own.Y] = fma(by_along, half, place), y
        particle[PATH] = fma(half, fma(along, by_along, fma(uy, by_uy, -soft)), particle[PATH])
        particle[own.SLOPE_Y] = uy - down
        lost = down * inverse * fma(-2.0, uy, down)  # of the forward direction's square
        share = lost * inverse
        particle[FORWARD] = fma(
            lost, fma(fma(-1 / 16, share, -1 / 8), share, -0.5), particle[FORWARD]
        )


@subroutine
def rough_end(particles: Rows, count: int, face: Rows, field: Vector, sense: float) -> None:
    """The face, its end field and its wedge in one step, to second order and without the path.

    It leads from the design's plane on one side of the face to the same plane on the other.
    """
    tangent, inside = face[coef.TANGENT], 0.5 - 0.5 * sense  # the latter is 1 at the exit
    lean, secants = sense * tangent, sense * fma(tangent, tangent, 1.0)
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        reload_rows()
        (x, ux, y, uy), weakening = load(particle), particle[WEAKENING]
        k, squared = field * weakening, weakening * weakening
        by_tangent = fma(-squared, sense * face[coef.SOFT_SLOPE], k)
        focusing = fma(by_tangent, tangent, -(squared * face[coef.SOFT_CONSTANT]))
        depth, wedge, by_slope = lean * x, k * tangent, by_tangent * secants * y
        sag, shift, down = (0.5 * k) * (depth * depth), (0.5 * y) * by_slope, focusing * y
        x_at_face = fma(depth, ux, x) + fma(-inside, sag + shift, shift)
        ux_at_face = fma(inside * wedge, x, ux)
        store(
            particle,
            (
                x + fma(-sense, sag, shift),
                fma(wedge, x_at_face, fma(-lean * down, fma(-0.5, down, uy), ux)),
                fma(depth, down, y),
                uy - fma(by_slope, ux_at_face, fma(focusing * depth, uy, down)),
            ),
        )


@subroutine
def arc(particles: Rows, count: int, stage: Rows, shape: Rows, is_rough: bool) -> None:
    """Along a circle from one plane to the next."""
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        reload_rows()
        place, along, _, uy = load(particle)
        forward, k = particle[FORWARD], stage[coef.FIELD_PER_METRE]
        sag, ux = turned(forward, along, shape[coef.COS_START], -shape[coef.SIN_START])
        forward, along = turned(forward, along, shape[coef.COS_TURN], shape[coef.SIN_TURN])
        over = fma(-k, particle[own.SHORTFALL], stage[coef.OVERBEND])
        deeper = place * shape[coef.SIN_TURN] * particle[WEAKENING]
        along = fma(-over, shape[coef.DEPTH], fma(-k, deeper, along))
        cosine = shape[coef.COS_END]
        gain = fma(along, fma(2.0, shape[coef.SIN_END], -along), -(uy * uy))
        arriving = gain / (cosine + sqrt(fma(cosine, cosine, gain)))
        radius = fma(stage[coef.RADIUS], particle[own.DELTA], stage[coef.RADIUS])
        aside = fma(-over, shape[coef.SIDEWAYS], arriving - forward)
        particle[own.X] = fma(radius, aside, place * shape[coef.COS_TURN])
        particle[own.SLOPE_X], particle[FORWARD] = along, arriving
        # The path is longer as far as the beam has turned more than the design's.
        if is_rough:
            more = fma(-cosine, along, fma(-shape[coef.SIN_END], arriving, ux))
            longer = radius * fma(-over, shape[coef.ARC_LENGTH], more)
            particle[own.Y] = fma(uy, shape[coef.ARC_LENGTH] + longer, particle[own.Y])
            continue
        last_sag, last_ux = turned(arriving, along, cosine, shape[coef.SIN_END])
        tangent = (ux - last_ux) / (2.0 + (sag + last_sag))
        ratio = polynomial(_ARCTANGENT_SERIES, tangent * tangent)
        longer = radius * fma(tangent, ratio, -(over * shape[coef.ARC_LENGTH]))
        particle[own.Y] = fma(uy, shape[coef.ARC_LENGTH] + longer, particle[own.Y])
        particle[PATH] += longer


@subroutine
def face_sextupole(particles: Rows, count: int, strength: Vector) -> None:
    for at in range(0, SIZE * count, SIZE):
        x, ux, y, uy = load(particles + at)
        size = strength * particles[at + WEAKENING]
        store(particles + at, (x, fma(size, (x - y) * (x + y), ux), y, fma(-2.0 * size, x * y, uy)))
