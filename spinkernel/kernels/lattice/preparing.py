"""From a stage's settings to the coefficients of its map, for a vector of samples."""

import math

from ..arrays import Floats, Integers
from ..maths import cos_sin_of
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, any_positive, fma, larger, rint, sqrt, where_positive
from . import coefficients as coef
from . import stages as col
from .frames import half_angle, prepare_frames, prepare_upright_frames
from .spin_rules import face_softness, lens_shape

_MOST_SLICES = 2000
_LINEAR_PHASE, _CUBIC_PHASE = 0.6, 0.3  # rad of betatron phase or of precession in one slice
_WEAKEST_FIELD = 1e-7  # 1/m: the arc's formulas divide by it
_WIDEST_ARC = 1.6  # rad, so that the crossings that count a tune are all seen


@subroutine
def read_stage(
    given: Rows, varying: Rows, table: Floats, sources: Integers, index: int, end: int
) -> None:
    """A row of the table, up to the column ``end``.

    A cell with a source of 0 or more is that row of ``varying``.
    """
    for column in range(col.LENGTH, end):
        if sources[index, column] < 0:
            given[column] = table[index, column]
        else:
            given[column] = varying[sources[index, column]]


@inlined
def _slices(phase: Vector, most: float) -> Vector:
    """Each sample's own count, so that its result does not depend on its neighbours."""
    count = larger(rint(phase * (1 / most) + 0.5), 1.0)
    return where_positive(count - _MOST_SLICES, math.nan, count)  # such a ring is given up


@subroutine
def _store_face(face: Rows, given: Rows, end: int, k0: Vector, k1: Vector) -> None:
    angle = given[col.FACE + end]
    cosine, sine = half_angle(2.0 * angle)
    tangent, secant = sine / cosine, 1.0 / cosine
    # The wedge of gradient at the face, and the face's curvature (K. L. Brown, SLAC-75)
    curved = 0.5 * k0 * secant * secant * secant * given[col.FACE_CURVE + end]
    face[coef.SEXTUPOLE] = fma(k1, tangent, curved)
    has_field = abs(k0) - _WEAKEST_FIELD
    face[coef.COSINE] = where_positive(has_field, cosine, 1.0)
    face[coef.SECANT] = where_positive(has_field, secant, 1.0)
    face[coef.SINE] = where_positive(has_field, sine, 0.0)
    face[coef.TANGENT] = tangent = where_positive(has_field, tangent, 0.0)
    soft = face[coef.SOFT] = face_softness(k0, angle, given[col.SOFTNESS + end])
    squared = tangent * tangent
    slope = soft * tangent * (4.0 / fma(2.0, squared, 1.0) + 1.0 / (1.0 + squared))
    face[coef.SOFT_CONSTANT] = soft - slope * tangent
    face[coef.SOFT_SLOPE] = -slope if end else slope


@subroutine
def _store_arcs(stage: Rows) -> None:
    first, last = stage + coef.FACES, stage + (coef.FACES + coef.FACE_ROWS)
    c1, s1, c2, s2 = first[coef.COSINE], first[coef.SINE], last[coef.COSINE], last[coef.SINE]
    angle, zero, one = stage[coef.ANGLE], 0.0 * c1, 0.0 * c1 + 1.0
    cosine, sine = half_angle(angle)
    chord = stage[coef.LENGTH] * where_positive(abs(angle), 2.0 * sine / angle, 1.0)
    # The chord, as it is seen from each face
    ca, sa = cosine * c1 + sine * s1, sine * c1 - cosine * s1
    cb, sb = cosine * c2 + sine * s2, sine * c2 - cosine * s2
    whole = ca * cb - sa * sb, sa * cb + ca * sb, chord * cb, chord * sb, stage[coef.LENGTH]
    sector = cosine * cosine - sine * sine, 2.0 * sine * cosine, chord * cosine, chord * sine
    arcs = (
        (whole[0], whole[1], whole[2], whole[3], whole[4], c1, s1, c2, s2),
        (c1, -s1, zero, zero, zero, c1, s1, one, zero),
        (c2, -s2, zero, zero, zero, one, zero, c2, s2),
        (sector[0], sector[1], sector[2], sector[3], whole[4], one, zero, one, zero),
    )
    for number in range(4):
        for row in range(coef.ARC_ROWS):
            stage[coef.ARCS + number * coef.ARC_ROWS + row] = arcs[number][row]


@subroutine
def _prepare_body(stage: Rows, given: Rows, beam: Rows, kind: int) -> Vector:
    """Of a bend, an electric element or a magnet with several poles. Returns its slices."""
    per_metre, gamma = 1.0 / given[col.LENGTH], beam[col.GAMMA]
    h, index, k1 = given[col.ANGLE] * per_metre, given[col.INDEX], stage[coef.GRADIENT]
    k0 = stage[coef.FIELD_PER_METRE] = stage[coef.FIELD] * per_metre
    stage[coef.RADIUS] = where_positive(abs(k0) - _WEAKEST_FIELD, 1.0 / k0, 0.0)
    stage[coef.CURVATURE] = h
    # The errors are kept apart from the design's fields, beside which they may be tiny.
    design = given[col.K0] + given[col.E0]
    excess = fma(stage[coef.SCALE], given[col.K0_EXCESS], design * given[col.ERROR])
    stage[coef.OVERBEND] = (
        excess + (given[col.E0] - (given[col.ANGLE] - given[col.K0]))
    ) * per_metre

    # The potential solves Laplace's equation.
    e0, e1 = (
        stage[coef.SCALE] * given[col.E0] * per_metre,
        stage[coef.SCALE] * given[col.E1] * per_metre,
    )
    xx, yy = e1 - (1.0 + index) * h * e0, index * h * e0 - e1
    xxx, xyy = (1.0 + index) * (2.0 + index) * h * h * e0, -index * (2.0 + index) * h * h * e0
    for row, value in enumerate((e0, xx, yy, xxx, xyy)):
        stage[coef.POTENTIAL + row] = value
    for end in range(2):
        _store_face(stage + (coef.FACES + end * coef.FACE_ROWS), given, end, k0, k1)
    if kind != col.ELECTRIC:
        _store_arcs(stage)

    k_x = xx + e0 * e0 / (gamma * gamma) + h * (2.0 * e0 + k0) + k1
    skew = abs(stage[coef.POLES + 1]) * per_metre
    rate = larger(sqrt(larger(abs(k_x), abs(yy - k1)) + skew), abs(h))
    # In an electric field the spin is integrated on the same slices, so its precession counts.
    speed = beam[col.BETA]
    precession = beam[col.ANOMALY] * gamma * (k0 + e0 * speed * speed) - e0 / gamma
    rate = where_positive(abs(e0), larger(rate, abs(precession)), rate)
    return _slices(rate * given[col.LENGTH], _CUBIC_PHASE)


@subroutine
def _prepare_thick(stage: Rows, given: Rows, beam: Rows, kind: int, flags: int) -> None:
    length, k1l = given[col.LENGTH], stage[coef.POLES]
    stage[coef.GRADIENT], stage[coef.CURVATURE] = k1l / length, given[coef.ZERO]
    others = abs(given[col.K1S]) + (1.0 if flags & col.STEERS or kind == col.ELECTRIC else 0.0)
    for column in range(col.KICK_X, col.K3S + 1):
        others += abs(given[column])
    if kind == col.QUADRUPOLE:
        slices = _slices(sqrt(abs(k1l) * length), _LINEAR_PHASE)
        stage[coef.LENS_SHAPE], stage[coef.LENS_SHAPE + 1] = lens_shape(k1l, length)
    else:
        slices = given[coef.ZERO] + 1.0
        others += abs(k1l) + abs(given[col.FACE_CURVE]) + abs(given[col.FACE_CURVE + 1])
        others += larger(abs(given[col.ANGLE]) - _WIDEST_ARC, 0.0)
        others += larger(2.0 * _WEAKEST_FIELD * length - abs(stage[coef.FIELD]), 0.0)
    stage[coef.PLAIN] = where_positive(others, -1.0, 1.0)
    if kind != col.QUADRUPOLE or any_positive(others):
        slices = where_positive(others, _prepare_body(stage, given, beam, kind), slices)
    stage[coef.SLICES], stage[coef.STEP] = slices, length / slices


@subroutine
def _prepare_thin_solenoid(stage: Rows, given: Rows) -> None:
    """Its tilt steers the beam as in the limit of a short solenoid, which turns it by half."""
    twist = stage[coef.FIELD] = stage[coef.SCALE] * given[col.TURN + 2]
    across, up = given[col.YAW], -given[col.PITCH]
    cosine, sine = half_angle(2.0 * given[col.ROLL])
    across, up = cosine * across - sine * up, sine * across + cosine * up
    cosine, sine = half_angle(twist)
    size = fma(0.25 * twist, sine, cosine)
    stage[coef.PUSH], stage[coef.PUSH + 1] = across, up
    stage[coef.KICK] = across - size * (cosine * across - sine * up)
    stage[coef.KICK + 1] = up - size * (sine * across + cosine * up)


@subroutine
def place(stage: Rows, given: Rows, kind: int, flags: int) -> None:
    """Fill in a stage's frames, for which the columns in front of ``ERROR`` are enough."""
    if flags & col.MOVED and flags & col.LEANING:
        prepare_frames(stage, given, kind == col.THIN_BEND or kind >= col.BEND)
    elif flags & col.MOVED:
        prepare_upright_frames(stage, given)


@subroutine
def prepare(stage: Rows, given: Rows, beam: Rows, kind: int, flags: int) -> None:
    """Fill a stage's coefficients from the rows ``given``, which are in the table's order."""
    scale = stage[coef.SCALE] = 1.0 + given[col.ERROR]
    stage[coef.LENGTH], stage[coef.ANGLE] = given[col.LENGTH], given[col.ANGLE]
    stage[coef.LRAD] = given[col.LRAD]
    stage[coef.FIELD] = scale * (given[col.K0] + given[col.K0_EXCESS])
    stage[coef.KICK], stage[coef.KICK + 1] = scale * given[col.KICK_X], scale * given[col.KICK_Y]
    stage[coef.POLES], stage[coef.POLES + 1] = scale * given[col.K1], scale * given[col.K1S]
    for row in range(4):
        stage[coef.POLES + 2 + row] = (0.5 if row < 2 else 1 / 6) * scale * given[col.K2 + row]
    if flags & col.TABLED:
        for row in range(8):
            stage[coef.JUMP + row] = given[col.JUMP + row]
    place(stage, given, kind, flags)
    if kind >= col.QUADRUPOLE:
        _prepare_thick(stage, given, beam, kind, flags)
    elif kind == col.SOLENOID:
        stage[coef.FIELD] = scale * given[col.TWIST]
    elif kind == col.THIN_SOLENOID:
        _prepare_thin_solenoid(stage, given)
    elif kind == col.EDGE:  # K0 is the field per metre of the bend beside it
        _store_face(stage + coef.FACES, given, 0, stage[coef.FIELD], given[coef.ZERO])
    elif kind == col.MONITOR:
        stage[coef.KICK], stage[coef.KICK + 1] = given[col.DX], given[col.DY]
        stage[coef.PUSH], stage[coef.PUSH + 1] = cos_sin_of(given[col.ROLL])
    elif kind == col.CAVITY:
        stage[coef.VOLTAGE] = given[col.VOLTAGE]
        stage[coef.WAVE_NUMBER] = given[col.HARMONIC] / beam[col.CIRCUMFERENCE]
    elif kind == col.THIN_BEND:
        lrad, bending = given[col.LRAD], given[col.K0]
        excess = fma(scale, given[col.K0_EXCESS], bending * given[col.ERROR])
        stage[coef.PUSH] = (given[col.ANGLE] - bending) - excess
        stage[coef.PUSH + 1] = where_positive(
            lrad, given[col.ANGLE] * stage[coef.FIELD] / lrad, 0.0
        )
        # The spin takes it as a slice with square faces.
        stage[coef.FIELD_PER_METRE] = where_positive(lrad, stage[coef.FIELD] / lrad, 0.0)
        for row in range(2 * coef.FACE_ROWS):
            stage[coef.FACES + row] = stage[coef.GRADIENT] = given[coef.ZERO]
    elif kind != col.LENS:
        stage[coef.PUSH], stage[coef.PUSH + 1] = (
            scale * given[col.PUSH_X],
            scale * given[col.PUSH_Y],
        )
        stage[coef.POLES] = scale * given[col.E1]
        for row in range(3):
            stage[coef.TURN + row] = given[col.TURN + row]
