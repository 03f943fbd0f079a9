"""From a stage's settings to the coefficients of its map, for a vector of samples.

The maps are exact to second order in the orbit and in the misalignments, and for any roll. A thick
body is its exact linear flow, with the cubic part of its Hamiltonian as kicks at two Gauss nodes.
"""

import math

from ..lanes import largest_lane
from ..maths import Quaternion, Triple, added, cross, product, rotated, scaled, turned
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, larger, rint, sqrt, where_positive
from . import stages as col
from .spin_rules import cos_sin_of, face_focusing, polynomial

# A stage's rows of coefficients
ENTER, LEAVE = 0, 16  # frames: a matrix, a shift and a quaternion
SHIFT, QUATERNION = 9, 12
LENGTH, SLICES, ANGLE, FIELD, LRAD, SCALE = range(32, 38)
GRADIENT = FIELD  # of a quadrupole
OUTER, INNER = 38, 46  # linear flows: cos, sin and focusing of both planes, then the forcing
CUBIC = 54  # three: of x·p², x³ and x·y²
POTENTIAL = 57  # five: of x, x², y², x³ and x·y²
FACES, FACE_ROWS = 62, 8
JUMP, HIDDEN = 78, 82
MOST = 86  # slices, of all lanes
STEP, CURVATURE = LRAD, SCALE  # of a body: the length of a slice, and 1/ρ without its sign
STRIDE = 87
# The thin stages use the rows of the flows.
KICK, PUSH, POLES, TURN = 38, 40, 42, 48

ZERO = col.KIND  # among the given rows, where no setting stands
GAUSS_NODE = 0.5 - 0.5 / math.sqrt(3)
MOST_SLICES = 2000
_LINEAR_PHASE, _CUBIC_PHASE = 1.0, 0.3  # rad in one slice
_SINE_SERIES = tuple(1 / math.factorial(2 * n + 1) for n in range(8, -1, -1))
_VERSINE_SERIES = tuple(1 / math.factorial(2 * n + 2) for n in range(8, -1, -1))


@subroutine
def _half_angle(angle: Vector) -> tuple[Vector, Vector]:
    return cos_sin_of(0.5 * angle)


@inlined
def _about_y(vector: Triple, cosine: Vector, sine: Vector) -> Triple:
    z, x = turned(vector[2], vector[0], cosine, sine)
    return x, vector[1], z


@subroutine
def _store_frame(frame: Rows, rotation: Quaternion, shift: Triple) -> None:
    w, x, y, z = rotation
    for row, value in enumerate(rotation):
        frame[QUATERNION + row] = value
    frame[SHIFT], frame[SHIFT + 1], frame[SHIFT + 2] = shift
    x2, y2, z2 = x + x, y + y, z + z
    frame[0], frame[4] = 1.0 - fma(y, y2, z * z2), 1.0 - fma(x, x2, z * z2)
    frame[1], frame[3] = fma(x, y2, -(w * z2)), fma(x, y2, w * z2)
    frame[2], frame[6] = fma(x, z2, w * y2), fma(x, z2, -(w * y2))
    frame[5], frame[7] = fma(y, z2, -(w * x2)), fma(y, z2, w * x2)


@subroutine
def _prepare_frames(stage: Rows, given: Rows, bends: bool) -> None:
    """Into the moved element's own frame at its entry, and back at its exit.

    A bend's axes are those of its tilted plane; a straight element is tilted within its motion.
    """
    cos_roll, sin_roll = _half_angle(given[col.ROLL])
    cos_pitch, sin_pitch = _half_angle(given[col.PITCH])
    cos_yaw, sin_yaw = _half_angle(given[col.YAW])
    cos_tilt, sin_tilt = _half_angle(given[col.TILT])
    zero = given[ZERO]
    tilt = (cos_tilt, zero, zero, sin_tilt)
    leaning = (cos_pitch * cos_yaw, sin_pitch * cos_yaw, cos_pitch * sin_yaw, sin_pitch * sin_yaw)
    motion = product((cos_roll, zero, zero, sin_roll), leaning)
    chord, cosine, sine = 0.5 * given[col.LENGTH], zero + 1.0, zero
    if bends:
        quarter = 0.25 * given[col.ANGLE]
        cosine, sine = _half_angle(2.0 * quarter)
        chord = chord * where_positive(abs(quarter), sine / quarter, 1.0)
    else:
        motion = product(motion, tilt)
    axis = (motion[1], motion[2], motion[3])
    for end in (-1.0, 1.0):
        # How far the end moves is kept as a number of its own, since it is tiny beside the chord.
        once = scaled(2.0, cross(axis, (-chord * sine, zero, end * chord * cosine)))
        shift = added(scaled(motion[0], once), cross(axis, once))
        shift = added(shift, (given[col.DX], given[col.DY], given[col.DS]))
        rotation = motion
        if bends:
            cos_half, sin_half = 1.0 - 2.0 * sine * sine, 2.0 * end * sine * cosine
            x, y, z = _about_y(axis, cos_half, sin_half)
            rotation = product(tilt, (motion[0], x, y, z))
            x, y, z = _about_y(shift, cos_half, sin_half)
            shift = rotated(tilt, x, y, z)
        if end < 0:
            rotation = (rotation[0], -rotation[1], -rotation[2], -rotation[3])
            shift = rotated(rotation, -shift[0], -shift[1], -shift[2])
        _store_frame(stage + (ENTER if end < 0 else LEAVE), rotation, shift)


@subroutine
def _prepare_upright_frames(stage: Rows, given: Rows) -> None:
    """The same for a straight element that is only shifted sideways and rolled."""
    cosine, sine = _half_angle(given[col.ROLL] + given[col.TILT])
    x, y, zero = given[col.DX], given[col.DY], given[ZERO]
    _store_frame(stage + LEAVE, (cosine, zero, zero, sine), (x, y, zero))
    x, y = turned(-x, -y, stage[LEAVE], stage[LEAVE + 1])
    _store_frame(stage + ENTER, (cosine, zero, zero, -sine), (x, y, zero))


@subroutine
def _store_flow(flow: Rows, step: Vector, k_x: Vector, k_y: Vector, force: Vector) -> None:
    """Of x'' = force - k_x·x and y'' = -k_y·y."""
    for plane, k in ((3, k_y), (0, k_x)):
        phase = -k * step * step
        sine, versine = step * polynomial(_SINE_SERIES, phase), polynomial(_VERSINE_SERIES, phase)
        flow[plane], flow[plane + 1], flow[plane + 2] = fma(phase, versine, 1.0), sine, -k * sine
        flow[6], flow[7] = force * step * step * versine, force * sine


@inlined
def _store_slices(stage: Rows, phase: Vector, most: float) -> None:
    """Each sample's own count, so that its result does not depend on its neighbours."""
    count = larger(rint(phase * (1 / most) + 0.5), 1.0)
    # A body that would need more is given up.
    stage[SLICES] = where_positive(count - MOST_SLICES, math.nan, count)
    stage[MOST] = largest_lane(stage, SLICES)


@subroutine
def _store_face(face: Rows, given: Rows, end: int, k0: Vector, k1: Vector) -> None:
    """The second-order map of a pole face (K. L. Brown, SLAC-75)."""
    cosine, sine = _half_angle(2.0 * given[col.FACE + end])
    secant, sign = 1.0 / cosine, 1.0 - 2.0 * end
    tangent = sine * secant
    focusing, slanted, upright = k0 * tangent, k0 * tangent * tangent, k0 * secant * secant
    sextupole = k1 * tangent + 0.5 * upright * secant * given[col.FACE_CURVE + end]
    face[0] = focusing
    face[1], face[2] = face_focusing(k0, given[col.FACE + end], given[col.SOFTNESS + end])
    face[3], face[4] = sign * slanted, sign * upright
    face[5] = sextupole - 0.5 * end * focusing * slanted
    face[6] = 0.5 * focusing * (sign * slanted + (1 - end) * upright) - sextupole
    face[7] = end * focusing * upright - 2.0 * sextupole


@subroutine
def _prepare_body(stage: Rows, given: Rows, beam: Rows, b_change: Vector, e_change: Vector) -> None:
    """A bend or an electric element. ``POTENTIAL`` is qV / pv, and solves Laplace's equation."""
    per_metre, gamma = 1.0 / given[col.LENGTH], beam[col.GAMMA]
    magnetic, electric = (1.0 + b_change) * per_metre, (1.0 + e_change) * per_metre
    h, index, slow = given[col.ANGLE] * per_metre, given[col.INDEX], 1.0 / (gamma * gamma)
    k0, k1, k2 = given[col.K0] * magnetic, given[col.K1] * magnetic, given[col.K2] * magnetic
    e0, e1 = given[col.E0] * electric, given[col.E1] * electric
    force = given[col.ANGLE] - given[col.K0] - given[col.E0]
    force = (force - (given[col.K0] * b_change + given[col.E0] * e_change)) * per_metre
    xx, yy = e1 - (1.0 + index) * h * e0, index * h * e0 - e1
    xxx, xyy = (1.0 + index) * (2.0 + index) * h * h * e0, -index * (2.0 + index) * h * h * e0
    for row, value in enumerate((e0, xx, yy, xxx, xyy)):
        stage[POTENTIAL + row] = value
    k_x, k_y = xx + slow * e0 * e0 + h * (2.0 * e0 + k0) + k1, yy - k1

    # In an electric field the spin is integrated on the same slices, so its precession counts.
    speed = beam[col.BETA]
    precession = beam[col.ANOMALY] * gamma * (k0 + e0 * speed * speed) - e0 / gamma
    rate = larger(sqrt(larger(abs(k_x), abs(k_y))), abs(h))
    rate = where_positive(abs(e0), larger(rate, abs(precession)), rate)
    _store_slices(stage, rate * given[col.LENGTH], _CUBIC_PHASE)
    step = given[col.LENGTH] / stage[SLICES]
    stage[STEP], stage[CURVATURE] = step, abs(h)
    _store_flow(stage + OUTER, GAUSS_NODE * step, k_x, k_y, force)
    _store_flow(stage + INNER, (1 - 2 * GAUSS_NODE) * step, k_x, k_y, force)
    radial = xxx + 3.0 * (slow * e0 * (xx + e0 * e0) + h * (xx + slow * e0 * e0))
    stage[CUBIC] = 0.5 * step * (h + e0)
    stage[CUBIC + 1] = 0.5 * step * (radial + 2.0 * h * k1 + k2)
    stage[CUBIC + 2] = 0.5 * step * (xyy + (slow * e0 + h) * yy - h * k1 - k2)
    for end in range(2):
        _store_face(stage + (FACES + end * FACE_ROWS), given, end, k0, k1)


@subroutine
def _prepare_solenoid(stage: Rows, given: Rows, twist: Vector) -> None:
    """A lens for both planes, seen from a frame that turns by half the twist."""
    cosine, sine = _half_angle(twist)
    half, length = 0.5 * twist, given[col.LENGTH]
    stage[FIELD], stage[LRAD] = twist, where_positive(length, length, given[col.LRAD])
    stage[INNER], stage[INNER + 1] = cosine, sine
    for plane in (OUTER, OUTER + 3):
        stage[plane] = where_positive(length, cosine, 1.0)
        stage[plane + 1] = length * where_positive(abs(half), sine / half, 1.0)
        stage[plane + 2] = -half * where_positive(length, sine, half) / stage[LRAD]
    stage[OUTER + 6] = stage[OUTER + 7] = 0.0


@subroutine
def prepare(stage: Rows, given: Rows, beam: Rows, kind: int, flags: int) -> None:
    """Fill a stage's coefficients from the rows ``given``, which are in the table's order."""
    error = given[col.ERROR]
    b_change = fma(error, beam[col.B_CHANGE], error + beam[col.B_CHANGE])
    e_change = fma(error, beam[col.E_CHANGE], error + beam[col.E_CHANGE])
    scale = 1.0 + b_change
    stage[LENGTH], stage[ANGLE], stage[LRAD] = given[col.LENGTH], given[col.ANGLE], given[col.LRAD]
    stage[FIELD], stage[SCALE] = scale * given[col.K0], scale
    if flags & col.LEANING:
        _prepare_frames(stage, given, kind == col.THIN_BEND or kind >= col.BEND)
    elif flags & col.MOVED:
        _prepare_upright_frames(stage, given)
    if flags & col.TABLED:
        for row in range(8):
            stage[JUMP + row] = given[col.JUMP + row]
    if kind == col.QUADRUPOLE:
        k1 = stage[GRADIENT] = scale * given[col.K1] / given[col.LENGTH]
        _store_slices(stage, sqrt(abs(k1)) * given[col.LENGTH], _LINEAR_PHASE)
        stage[STEP], stage[CURVATURE] = given[col.LENGTH] / stage[SLICES], given[ZERO]
        _store_flow(stage + OUTER, stage[STEP], k1, -k1, given[ZERO])
    elif kind >= col.BEND:
        _prepare_body(stage, given, beam, b_change, e_change)
    elif kind == col.SOLENOID:
        _prepare_solenoid(stage, given, scale * given[col.TWIST])
    elif kind == col.EDGE:  # K0 is the field per metre of the bend beside it
        _store_face(stage + FACES, given, 0, stage[FIELD], given[ZERO])
    elif kind == col.MONITOR:
        stage[KICK], stage[KICK + 1] = given[col.DX], given[col.DY]
    else:
        stage[KICK], stage[KICK + 1] = scale * given[col.KICK_X], scale * given[col.KICK_Y]
        stage[POLES], stage[POLES + 1] = scale * given[col.K1], scale * given[col.K1S]
        for row in range(4):
            stage[POLES + 2 + row] = (0.5 if row < 2 else 1 / 6) * scale * given[col.K2 + row]
        for row in range(3):
            stage[TURN + row] = given[col.TURN + row]
        if kind == col.THIN_SOLENOID:
            stage[FIELD] = scale * given[col.TURN + 2]
        elif kind == col.FIELD:
            scale = stage[SCALE] = 1.0 + e_change
            stage[PUSH], stage[PUSH + 1] = scale * given[col.PUSH_X], scale * given[col.PUSH_Y]
            stage[POLES] = scale * given[col.E1]
        elif kind == col.THIN_BEND:
            lrad = given[col.LRAD]
            stage[KICK] = given[col.ANGLE] - given[col.K0] - b_change * given[col.K0]
            stage[PUSH] = where_positive(lrad, given[col.ANGLE] * stage[FIELD] / lrad, 0.0)
