"""The spin in electric fields, integrated in a frame that follows the velocity.

A frozen spin stands still in that frame, so a tiny slope is never the difference of two large
rotations.
"""

import math

from ..maths import Triple, added, cross, dot, scaled
from ..runtime.kernel import subroutine
from ..runtime.simd import Rows, Vector, sqrt
from . import coefficients as coef
from . import particles as own
from . import stages as col
from .particles import BEFORE, NODES, SIZE, WEAKENING, load
from .spin import follow, nudge, turn_by
from .spin_rules import Point, direction_of

_MAGNUS = math.sqrt(3) / 12


@subroutine
def _face_velocity(particle: Rows, point: Rows, sense: float) -> None:
    """Into the frame that follows the velocity if ``sense`` is -1, and back if it is +1."""
    x, y, z = direction_of(point[1], point[3])
    norm = 1.0 / sqrt(2.0 + 2.0 * z)
    follow(particle, ((1.0 + z) * norm, -sense * norm * y, sense * norm * x, 0.0 * norm))


@subroutine
def _beyond_velocity(
    particle: Rows,
    beam: Rows,
    point: Point,
    potential: Vector,
    b: Triple,
    e: Triple,
    curvature: Vector,
) -> Triple:
    """Thomas-BMT less the rotation of the velocity, per length of the design path.

    ``e`` is the gradient of the ``potential``, and the result is in the velocity's frame.
    """
    G, beta = beam[col.ANOMALY], particle[own.BETA]
    design = particle[own.GAMMA] * beta
    energy = 1.0 - beta * beta * potential
    gain = -potential * (1.0 + energy)  # of the momentum's square
    momentum = sqrt(1.0 + gain)
    gamma, inverse = particle[own.GAMMA] * energy, 1.0 / momentum
    u = direction_of(point[1] * inverse, point[3] * inverse)
    path = (1.0 + curvature * point[0]) * inverse / u[2]
    b_along, e_along, dipole = dot(b, u), dot(e, u), 0.5 * beam[col.ETA]
    magic = design * design * G
    motional = -((magic - 1.0) + magic * gain) * inverse / particle[own.GAMMA]
    parallel = (1.0 - G * (gamma - 1.0)) * b_along - dipole * beta * (gamma - 1.0) * e_along
    rate = added(scaled(G * gamma, b), scaled(dipole * beta * gamma, e))
    rate = added(rate, cross(u, added(scaled(motional, e), scaled(dipole * design * momentum, b))))
    x, y, z = scaled(path, added(rate, scaled(parallel, u)))

    # The velocity's frame is the shortest turn away from the design's, so it twists as it goes.
    pull = energy * inverse
    turn_x = curvature * u[2] + path * (b[1] - pull * e[0])
    turn_y = -path * (b[0] + pull * e[1])
    lean, forward = 1.0 / (1.0 + u[2]), dot((x, y, z), u)
    twist = curvature * u[1] + (u[0] * turn_y - u[1] * turn_x) * lean
    return x - u[0] * lean * (z + forward), y - u[1] * lean * (z + forward), forward + twist


@subroutine
def _potential(particle: Rows, stage: Rows, x: Vector, y: Vector) -> Triple:
    """With its derivatives by x and by y."""
    terms = stage + coef.POTENTIAL
    vertical = terms[2] + terms[4] * x
    value = x * (terms[0] + x * (0.5 * terms[1] + (1 / 6) * terms[3] * x)) + 0.5 * vertical * y * y
    by_x = terms[0] + (x * (terms[1] + 0.5 * terms[3] * x) + 0.5 * terms[4] * y * y)
    return scaled(1.0 - particle[own.E_SHORTFALL], (value, by_x, vertical * y))


@subroutine
def _rate_at_node(particle: Rows, beam: Rows, stage: Rows, node: int) -> Triple:
    point = load(particle + (NODES + 4 * node))
    potential, by_x, by_y = _potential(particle, stage, point[0], point[2])
    zero = 0.0 * potential
    b, e = (zero, -stage[coef.FIELD_PER_METRE] * particle[WEAKENING], zero), (by_x, by_y, zero)
    return _beyond_velocity(particle, beam, point, potential, b, e, stage[coef.CURVATURE])


@subroutine
def spin_in_electric_slice(particles: Rows, count: int, beam: Rows, stage: Rows) -> Vector:
    """Magnus's expansion, to fourth order. Returns how far the first particle is tilted."""
    step = tilting = stage[coef.STEP]
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        first, second = (
            _rate_at_node(particle, beam, stage, 0),
            _rate_at_node(particle, beam, stage, 1),
        )
        mean = scaled(0.5 * step, added(first, second))
        turn_by(particle, added(mean, scaled(_MAGNUS * step * step, cross(second, first))))
        if not at:
            tilting = step * (abs(first[0]) + abs(second[0]))
    return tilting


@subroutine
def spin_at_electric_end(
    particles: Rows, count: int, beam: Rows, stage: Rows, sense: float
) -> None:
    """The fields along z where the potential steps. ``sense`` is +1 at the entry, else -1."""
    for at in range(0, SIZE * count, SIZE):
        particle, point = particles + at, load(particles + at)
        if sense > 0:
            _face_velocity(particle, particle, -1.0)
        potential = _potential(particle, stage, point[0], point[2])[0]
        zero = 0.0 * potential
        fringe = -sense * stage[coef.FIELD_PER_METRE] * particle[WEAKENING] * point[2]
        # The bulge of B_y at a magnet's end undoes the sideways push of its B_z.
        b, e = (zero, fringe * point[3], fringe), (zero, zero, sense * potential)
        nudge(particle, _beyond_velocity(particle, beam, point, 0.5 * potential, b, e, zero))
        if sense < 0:
            _face_velocity(particle, particle, 1.0)


@subroutine
def spin_in_thin_field(particles: Rows, count: int, beam: Rows, stage: Rows) -> None:
    """What the magnetic field did not do of the deflection, the electric one did."""
    for at in range(0, SIZE * count, SIZE):
        particle = particles + at
        (x0, ux0, y0, uy0), (x1, ux1, y1, uy1) = load(particle + BEFORE), load(particle)
        kick_x, kick_y = (
            stage[coef.KICK] * particle[WEAKENING],
            stage[coef.KICK + 1] * particle[WEAKENING],
        )
        zero = 0.0 * kick_x
        e_z = stage[coef.SCALE] * stage[coef.TURN + 2] * (1.0 - particle[own.E_SHORTFALL])
        b, e = (-kick_y, kick_x, zero), (kick_x - (ux1 - ux0), kick_y - (uy1 - uy0), e_z)
        halfway = 0.5 * (x0 + x1), 0.5 * (ux0 + ux1), 0.5 * (y0 + y1), 0.5 * (uy0 + uy1)
        _face_velocity(particle, particle + BEFORE, -1.0)
        nudge(particle, _beyond_velocity(particle, beam, halfway, zero, b, e, zero))
        _face_velocity(particle, particle, 1.0)
