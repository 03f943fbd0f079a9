"""The spin's rotation along a closed orbit, stage by stage.

``spin`` is the six rows that ``stages.SPIN`` names. Magnets follow ``spin_rules``. In an electric
field the spin is integrated in a frame that follows the velocity.
Frozen spin then stands still by itself, and a tiny slope is never the difference of two large
rotations.
"""

import math

from ..maths import Quaternion, Triple, added, cross, dot, product, quaternion_of, scaled
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, sqrt, where_positive
from . import coefficients as row
from . import stages as col
from .maps import drifted, load
from .spin_rules import (
    Face,
    Point,
    Spinning,
    bend_body,
    direction_of,
    pole_face,
    soft_end,
    solenoid_steps,
    straight_magnet,
)

_ROUNDING, _QUADRATURE = 2.0**-49, 2e-6  # relative errors of a rotation, and of one slice
_MAGNUS = math.sqrt(3) / 12


@inlined
def _spinning(beam: Rows) -> Spinning:
    return Spinning(beam[col.ANOMALY], beam[col.GAMMA], beam[col.BETA], beam[col.ETA])


@subroutine
def follow(spin: Rows, rotation: Quaternion) -> None:
    spin[0], spin[1], spin[2], spin[3] = product(rotation, load(spin))
    spin[5] = fma(_ROUNDING, abs(rotation[1]) + abs(rotation[3]), spin[5])


@subroutine
def turn_by(spin: Rows, vector: Triple) -> None:
    rotation, angle = quaternion_of(vector[0], vector[1], vector[2])
    follow(spin, rotation)
    spin[4] += angle


@subroutine
def spin_in_straight(spin: Rows, beam: Rows, before: Rows, after: Rows, fringe: bool) -> None:
    turn_by(spin, straight_magnet(_spinning(beam), load(before), load(after), fringe))


@subroutine
def spin_in_soft_edge(spin: Rows, beam: Rows, stage: Rows, after: Rows) -> None:
    about_x = soft_end(_spinning(beam), stage[row.FACES + 2] * after[2])
    turn_by(spin, (about_x, 0.0 * about_x, 0.0 * about_x))


@subroutine
def spin_in_solenoid(spin: Rows, beam: Rows, stage: Rows, before: Rows, after: Rows) -> None:
    twist, length = stage[row.FIELD], stage[row.LRAD]
    for step in solenoid_steps(_spinning(beam), load(before), load(after), twist, length):
        turn_by(spin, step)


@subroutine
def _spin_at_face(spin: Rows, beam: Rows, face: Face, point: Point, weight: Vector) -> None:
    turn_by(spin, scaled(weight, pole_face(_spinning(beam), face, point, point[2])))


@subroutine
def _spin_in_span(
    spin: Rows,
    beam: Rows,
    ends: tuple[Point, Point],
    faces: tuple[Face, Face],
    shape: Triple,
    weight: Vector,
) -> None:
    arc, angle, field = shape
    zero, focusing = 0.0 * weight, (faces[0].focusing, faces[1].focusing)
    body, uneven = bend_body(
        _spinning(beam), ends[0], ends[1], focusing, arc, angle, field, (zero, zero, zero)
    )
    _spin_at_face(spin, beam, faces[0], ends[0], weight)
    turn_by(spin, scaled(0.5 * weight, body))
    turn_by(spin, scaled(weight, uneven))
    turn_by(spin, scaled(0.5 * weight, body))
    _spin_at_face(spin, beam, faces[1], ends[1], weight)


@inlined
def _face(face: Rows, present: Vector, fringe: float, field: Vector) -> Face:
    return Face(present * face[1], present * fringe * face[2], present * fringe * field)


@subroutine
def spin_in_bend(
    spin: Rows,
    beam: Rows,
    stage: Rows,
    before: Rows,
    after: Rows,
    spans: Vector,
    span: Vector,
    fringe: bool,
) -> None:
    """One of a bend's ``spans``, counted from 1; nothing in a lane whose ``span`` is 0."""
    field, felt, share = stage[row.FIELD] / stage[row.LENGTH], 1.0 * fringe, 1.0 / spans
    faces = (
        _face(stage + row.FACES, where_positive(span - 1.0, 0.0, 1.0), felt, -field),
        _face(
            stage + row.FACES + row.FACE_ROWS, where_positive(spans - span, 0.0, 1.0), felt, field
        ),
    )
    shape = scaled(share, (stage[row.LENGTH], stage[row.ANGLE], stage[row.FIELD]))
    _spin_in_span(
        spin, beam, (load(before), load(after)), faces, shape, where_positive(span, 1.0, 0.0)
    )


@subroutine
def spin_in_thin_bend(
    spin: Rows, beam: Rows, stage: Rows, before: Rows, after: Rows, fringe: bool
) -> None:
    """It has the ends of the slice that it stands for. Those of its neighbours cancel them."""
    arc = (1.0 * fringe) * stage[row.LRAD]
    field, zero = where_positive(arc, stage[row.FIELD] / arc, 0.0), 0.0 * arc
    ends = drifted(load(before), -0.5 * arc), drifted(load(after), 0.5 * arc)
    faces = Face(zero, zero, -field), Face(zero, zero, field)
    _spin_in_span(spin, beam, ends, faces, (arc, stage[row.ANGLE], stage[row.FIELD]), zero + 1.0)


@subroutine
def face_velocity(spin: Rows, point: Rows, sense: float) -> None:
    """Into the frame that follows the velocity if ``sense`` is -1, and back if it is +1."""
    x, y, z = direction_of(point[1], point[3])
    norm = 1.0 / sqrt(2.0 + 2.0 * z)
    follow(spin, ((1.0 + z) * norm, -sense * norm * y, sense * norm * x, 0.0 * norm))


@subroutine
def _beyond_velocity(
    beam: Rows, point: Point, potential: Vector, b: Triple, e: Triple, curvature: Vector
) -> Triple:
    """Thomas-BMT less the rotation of the velocity, per length of the design path.

    ``e`` is the gradient of the ``potential``, and the result is in the velocity's frame.
    """
    G, beta = beam[col.ANOMALY], beam[col.BETA]
    design = beam[col.GAMMA] * beta
    energy = 1.0 - beta * beta * potential
    gain = -potential * (1.0 + energy)  # of the momentum's square
    momentum = sqrt(1.0 + gain)
    gamma, inverse = beam[col.GAMMA] * energy, 1.0 / momentum
    u = direction_of(point[1] * inverse, point[3] * inverse)
    path = (1.0 + curvature * point[0]) * inverse / u[2]
    b_along, e_along, dipole = dot(b, u), dot(e, u), 0.5 * beam[col.ETA]
    magic = design * design * G
    motional = -((magic - 1.0) + magic * gain) * inverse / beam[col.GAMMA]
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
def _potential(stage: Rows, x: Vector, y: Vector) -> Triple:
    """With its derivatives by x and by y."""
    terms = stage + row.POTENTIAL
    vertical = terms[2] + terms[4] * x
    value = x * (terms[0] + x * (0.5 * terms[1] + (1 / 6) * terms[3] * x)) + 0.5 * vertical * y * y
    by_x = terms[0] + (x * (terms[1] + 0.5 * terms[3] * x) + 0.5 * terms[4] * y * y)
    return value, by_x, vertical * y


@inlined
def halfway(a: Rows, b: Rows) -> Point:
    return 0.5 * (a[0] + b[0]), 0.5 * (a[1] + b[1]), 0.5 * (a[2] + b[2]), 0.5 * (a[3] + b[3])


@subroutine
def _rate_at_node(beam: Rows, stage: Rows, node: Rows) -> Triple:
    point, per_metre = halfway(node, node + 4), 1.0 / stage[row.LENGTH]
    potential, by_x, by_y = _potential(stage, point[0], point[2])
    zero = 0.0 * per_metre
    b, e = (zero, -stage[row.FIELD] * per_metre, zero), (by_x, by_y, zero)
    return _beyond_velocity(beam, point, potential, b, e, stage[row.ANGLE] * per_metre)


@subroutine
def spin_in_electric_slice(spin: Rows, beam: Rows, stage: Rows, nodes: Rows, left: Vector) -> None:
    """Magnus's expansion, to fourth order."""
    step = where_positive(left, stage[row.STEP], 0.0)
    first, second = _rate_at_node(beam, stage, nodes), _rate_at_node(beam, stage, nodes + 8)
    mean = scaled(0.5 * step, added(first, second))
    turn_by(spin, added(mean, scaled(_MAGNUS * step * step, cross(second, first))))
    spin[5] = fma(_QUADRATURE * step, abs(first[0]) + abs(second[0]), spin[5])


@subroutine
def spin_at_electric_end(spin: Rows, beam: Rows, stage: Rows, point: Rows, sign: float) -> None:
    """The fields along z where the potential steps: ``sign`` is +1 at the entry, -1 at the exit."""
    potential = _potential(stage, point[0], point[2])[0]
    zero, fringe = 0.0 * potential, -sign * stage[row.FIELD] / stage[row.LENGTH] * point[2]
    # The bulge of B_y at a magnet's end undoes the sideways push of its B_z.
    b, e = (zero, fringe * point[3], fringe), (zero, zero, sign * potential)
    turn_by(spin, _beyond_velocity(beam, load(point), 0.5 * potential, b, e, zero))


@subroutine
def spin_in_thin_field(spin: Rows, beam: Rows, stage: Rows, before: Rows, after: Rows) -> None:
    """What the magnetic field did not do of the deflection, the electric one did."""
    kick_x, kick_y = stage[row.KICK], stage[row.KICK + 1]
    zero = 0.0 * kick_x
    e_z = stage[row.SCALE] * stage[row.TURN + 2]
    e = kick_x - (after[1] - before[1]), kick_y - (after[3] - before[3]), e_z
    face_velocity(spin, before, -1.0)
    b = -kick_y, kick_x, zero
    turn_by(spin, _beyond_velocity(beam, halfway(before, after), zero, b, e, zero))
    face_velocity(spin, after, 1.0)
