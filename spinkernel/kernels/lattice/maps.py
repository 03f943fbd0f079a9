"""Carrying particles through straight elements.

Every map is symplectic in all six coordinates: it follows from a Hamiltonian or a generating
function, and ``PATH`` gains that function's derivative by δ. Drifts and quadrupoles hold to third
order in the slopes. Each function loops over the particles by itself, since the processor overlaps
the rounds of a short loop, but not those of a long one.
"""

import math

from ..maths import cos_sin, cos_sin_of, polynomial, turned
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, larger, reload_rows, sqrt, where_positive
from . import coefficients as coef
from . import particles as own
from . import stages as col
from .particles import PATH, SIZE, WEAKENING, load, store, take_momentum, zeta_after
from .spin_rules import Point, direction_of

# cos φ and sin φ / φ in powers of φ⁴: the even terms in φ², and the odd ones. Good for φ < 0.33.
_EVEN_COSINE, _ODD_COSINE, _EVEN_SINE, _ODD_SINE = (
    tuple(1 / math.factorial(n) for n in orders)
    for orders in ((12, 8, 4, 0), (10, 6, 2), (9, 5, 1), (11, 7, 3))
)


@inlined
def drifted(
    point: Point, path: Vector, length: Vector, slanted: Vector
) -> tuple[Point, Vector, Vector]:
    """The point and the path behind a drift, and the slope's square.

    The third-order term, which is the longer way of a slanted path, is that of ``slanted`` metres.
    """
    x, ux, y, uy = point
    squared = fma(ux, ux, uy * uy)
    way = fma(0.5 * slanted, squared, length)
    path = fma(squared, fma(0.375 * slanted, squared, 0.5 * length), path)
    return (fma(way, ux, x), ux, fma(way, uy, y), uy), path, squared


@inlined
def _slanted(point: Point, path: Vector, length: Vector) -> tuple[Point, Vector, Vector]:
    """The same for the third-order term alone."""
    x, ux, y, uy = point
    squared = fma(ux, ux, uy * uy)
    way = (0.5 * length) * squared
    return (fma(way, ux, x), ux, fma(way, uy, y), uy), fma(0.75 * way, squared, path), squared


@subroutine
def drift(particles: Rows, count: int, length: Vector, is_rough: bool) -> None:
    if is_rough:
        for at in range(0, SIZE * count, SIZE):
            x, ux, y, uy = load(particles + at)
            particles[at + own.X], particles[at + own.Y] = fma(length, ux, x), fma(length, uy, y)
        return
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        point, particle[PATH], squared = drifted(load(particle), particle[PATH], length, length)
        particle[own.X], particle[own.Y] = point[0], point[2]
        particle[own.REACH] = larger(particle[own.REACH], squared)


@subroutine
def shift(particles: Rows, count: int, by: Rows) -> None:
    for at in range(0, SIZE * count, SIZE):
        for row in range(4):
            particles[at + row] += by[row]


@subroutine
def remember(particles: Rows, count: int) -> None:
    """Note the orbit in front of a magnet, for the spin."""
    for at in range(0, SIZE * count, SIZE):
        store(particles + (at + own.BEFORE), load(particles + at))


@inlined
def _at_quadrupole_end(point: Point, path: Vector, quarter: Vector) -> tuple[Point, Vector]:
    """``quarter`` is that share of the gradient's rise (Lee-Whiting's hard end)."""
    x, ux, y, uy = point
    qx, qy = quarter * x, quarter * y
    xx, yy, xy = qx * x, qy * y, (qx + qx) * y
    across, down = x * fma(1 / 3, xx, yy), y * fma(1 / 3, yy, xx)
    # The slopes go with the inverse of the positions' Jacobian.
    diagonal, apart = xx + yy, xx - yy
    inverse = fma(apart, apart, 1.0)
    ux, uy = (
        fma(xy, uy, fma(-diagonal, ux, ux)) * inverse,
        fma(-xy, ux, fma(diagonal, uy, uy)) * inverse,
    )
    return (x + across, ux, y - down, uy), fma(across, ux, fma(-down, uy, path))


@subroutine
def quadrupole_end(particles: Rows, count: int, rise: Vector) -> None:
    quarter = 0.25 * rise
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        size = quarter * particle[WEAKENING]
        point, particle[PATH] = _at_quadrupole_end(load(particle), particle[PATH], size)
        store(particle, point)


@subroutine
def quadrupole_flows(flows: Rows, particles: Rows, count: int, stage: Rows) -> None:
    """The linear map of half a slice, for each particle's δ."""
    half = 0.5 * stage[coef.STEP]
    for at in range(0, SIZE * count, SIZE):
        flow, k = flows + at, stage[coef.GRADIENT] * particles[at + WEAKENING]
        phase = k * (half * half)
        fourth = phase * phase
        even, odd = polynomial(_EVEN_COSINE, fourth), polynomial(_ODD_COSINE, fourth)
        flow[0], flow[3] = fma(-phase, odd, even), fma(phase, odd, even)
        even, odd = polynomial(_EVEN_SINE, fourth), polynomial(_ODD_SINE, fourth)
        sine, hyperbolic = half * fma(-phase, odd, even), half * fma(phase, odd, even)
        flow[1], flow[2], flow[4], flow[5] = sine, -k * sine, hyperbolic, k * hyperbolic
        flow[6] = k


@inlined
def _focused(point: Point, flow: Rows) -> Point:
    x, ux, y, uy = point
    return (
        fma(flow[0], x, flow[1] * ux),
        fma(flow[2], x, flow[0] * ux),
        fma(flow[3], y, flow[4] * uy),
        fma(flow[5], y, flow[3] * uy),
    )


@subroutine
def rough_quadrupole_slice(particles: Rows, count: int, flows: Rows, stride: int) -> None:
    for index in range(count):
        particle, flow = particles + SIZE * index, flows + stride * index
        store(particle, _focused(_focused(load(particle), flow), flow))


@subroutine
def quadrupole_slice(particles: Rows, count: int, flows: Rows, stride: int, step: Vector) -> None:
    """The exact linear map, with the slanted path by Simpson's rule.

    In each half, ∫(x′² + y′²) ds follows from the constant x′² + y′² + k(x² − y²), and the change
    of x·x′ + y·y′.
    """
    sixth, middle, eighth = step * (1 / 6), step * (2 / 3), step * 0.125
    for index in range(count):
        particle, flow = particles + SIZE * index, flows + stride * index
        reload_rows()
        point, path, squared = _slanted(load(particle), particle[PATH], sixth)
        x, ux, y, uy = point
        constant = fma(flow[6], (x - y) * (x + y), squared)
        path = fma(eighth, constant, fma(-0.25, fma(x, ux, y * uy), path))
        x, ux, y, uy = _focused(point, flow)
        squared = fma(ux, ux, uy * uy)
        way = (0.5 * middle) * squared
        store(particle, (fma(way, ux, x), ux, fma(way, uy, y), uy))
        particle[PATH] = fma(0.5 * way, squared, path)  # less its own change of x·x′ + y·y′
    for index in range(count):
        particle, flow = particles + SIZE * index, flows + stride * index
        reload_rows()
        x, ux, y, uy = point = _focused(load(particle), flow)
        path = fma(0.25, fma(x, ux, y * uy), particle[PATH])
        point, path, squared = _slanted(point, path, sixth)
        particle[PATH] = fma(eighth, fma(flow[6], (x - y) * (x + y), squared), path)
        store(particle, point)


@inlined
def multipole_field(poles: Rows, x: Vector, y: Vector, gradient: Vector) -> tuple[Vector, Vector]:
    """∫B_y dz and ∫B_x dz over Bρ, with this normal ``gradient``."""
    real = fma(poles[4], x, fma(-poles[5], y, poles[2]))
    imaginary = fma(poles[4], y, fma(poles[5], x, poles[3]))
    real, imaginary = (
        fma(real, x, fma(-imaginary, y, gradient)),
        fma(real, y, fma(imaginary, x, poles[1])),
    )
    return turned(real, imaginary, x, y)


@subroutine
def multipole_kick(
    particles: Rows, count: int, poles: Rows, kick: tuple[Vector, Vector], share: float
) -> None:
    """A ``share`` of a thin magnet, from the dipole to the octupole."""
    for at in range(0, SIZE * count, SIZE):
        x, ux, y, uy = load(particles + at)
        reload_rows()
        real, imaginary = multipole_field(poles, x, y, poles[0])
        size = share * particles[at + WEAKENING]
        particles[at + own.SLOPE_X] = fma(size, kick[0] - real, ux)
        particles[at + own.SLOPE_Y] = fma(size, kick[1] + imaginary, uy)


@subroutine
def focus(particles: Rows, count: int, k_x: Vector, k_y: Vector, soft: Vector) -> None:
    """A thin magnetic lens. Its ``soft`` part defocuses in y, with the square of the field."""
    for at in range(0, SIZE * count, SIZE):
        x, ux, y, uy = load(particles + at)
        weakening = particles[at + WEAKENING]
        defocusing = soft * weakening * weakening * y
        particles[at + own.SLOPE_X] = fma(-k_x * weakening, x, ux)
        particles[at + own.SLOPE_Y] = fma(-k_y * weakening, y, uy) + defocusing
        particles[at + PATH] -= 0.5 * defocusing * y


@subroutine
def thin_bend_kick(particles: Rows, count: int, stage: Rows) -> None:
    for at in range(0, SIZE * count, SIZE):
        forcing = fma(stage[coef.FIELD], particles[at + own.SHORTFALL], stage[coef.PUSH])
        particles[at + own.SLOPE_X] += forcing
        particles[at + PATH] += stage[coef.ANGLE] * particles[at + own.X]


@subroutine
def field_kick(particles: Rows, count: int, stage: Rows, kick: tuple[Vector, Vector]) -> None:
    """Of thin fields. A particle is slower where its potential energy is higher."""
    for at in range(0, SIZE * count, SIZE):
        particle, gradient = particles + at, stage[coef.POLES]
        x, ux, y, uy = load(particle)
        electric, magnetic = 1.0 - particle[own.E_SHORTFALL], particle[WEAKENING]
        push_x, push_y = kick[0] + stage[coef.PUSH], kick[1] + stage[coef.PUSH + 1]
        ux = fma(electric, push_x - gradient * x, fma(magnetic, stage[coef.KICK], ux))
        uy = fma(electric, push_y + gradient * y, fma(magnetic, stage[coef.KICK + 1], uy))
        store(particle, (x, ux, y, uy))
        potential = 0.5 * gradient * (x - y) * (x + y) - (push_x * x + push_y * y)
        particle[PATH] += electric * potential / (particle[own.GAMMA] * particle[own.GAMMA])


@subroutine
def solenoid(particles: Rows, count: int, stage: Rows) -> None:
    """Exact: a lens for both planes, seen from a frame that turns by half the twist.

    One with no length is a thin lens, for a field that is ``LRAD`` long.
    """
    length = stage[coef.LENGTH]
    extent = where_positive(length, length, stage[coef.LRAD])
    for at in range(0, SIZE * count, SIZE):
        x, ux, y, uy = load(particles + at)
        rate = 0.5 * stage[coef.FIELD] * particles[at + WEAKENING] / extent
        inside_x, inside_y = fma(-rate, y, ux), fma(rate, x, uy)
        squared = fma(inside_x, inside_x, inside_y * inside_y)
        forward = direction_of(inside_x, inside_y)[2]
        longer = length * squared / (forward * (1.0 + forward))
        angle = rate * (extent + longer)
        cosine, sine = cos_sin_of(angle)
        thin = angle * (0.5 * rate * fma(x, x, y * y) + (x * uy - y * ux))
        particles[at + PATH] += where_positive(length, longer, thin)
        stays = where_positive(length, cosine, 1.0)
        moves = (length + longer) * where_positive(abs(angle), sine / angle, 1.0)
        pulls = -rate * where_positive(length, sine, angle)
        x, ux = fma(stays, x, moves * ux), fma(pulls, x, stays * ux)
        y, uy = fma(stays, y, moves * uy), fma(pulls, y, stays * uy)
        (x, y), (ux, uy) = turned(x, y, cosine, sine), turned(ux, uy, cosine, sine)
        store(particles + at, (x, ux, y, uy))


@subroutine
def update_zeta(particles: Rows, count: int, distance: Vector) -> None:
    for at in range(0, SIZE * count, SIZE):
        particles[at + own.ZETA], particles[at + PATH] = zeta_after(particles + at, distance), 0.0


@subroutine
def cavity_kick(particles: Rows, count: int, stage: Rows, beam: Rows, sign: Vector) -> None:
    """It changes the energy, and leaves px and py. ``sign`` is that of the slip factor."""
    beta = beam[col.BETA]
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        gain = sign * stage[coef.VOLTAGE] * cos_sin(stage[coef.WAVE_NUMBER] * particle[own.ZETA])[1]
        momentum = 1.0 + particle[own.DELTA]
        squared = gain * (2.0 * particle[own.GAMMA] / (beam[col.GAMMA] * beta) + gain)
        change = squared / (momentum + sqrt(fma(momentum, momentum, squared)))
        particle[own.DELTA] += change
        take_momentum(particle, beam)
        for row in (own.SLOPE_X, own.SLOPE_Y):
            particle[row] = fma(-change * particle[WEAKENING], particle[row], particle[row])
