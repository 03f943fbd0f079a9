"""Into the frame of a moved element at its entry, and back to the design's at its exit."""

from ..maths import Quaternion, Triple, added, cos_sin_of, cross, product, rotated, scaled, turned
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, where_positive
from . import coefficients as coef
from . import stages as col
from .particles import PATH, SIZE, load, store
from .spin_rules import direction_of


@subroutine
def half_angle(angle: Vector) -> tuple[Vector, Vector]:
    return cos_sin_of(0.5 * angle)


@inlined
def _about_y(vector: Triple, cosine: Vector, sine: Vector) -> Triple:
    z, x = turned(vector[2], vector[0], cosine, sine)
    return x, vector[1], z


@subroutine
def _store_frame(frame: Rows, rotation: Quaternion, shift: Triple) -> None:
    w, x, y, z = rotation
    for row, value in enumerate(rotation):
        frame[coef.QUATERNION + row] = value
    frame[coef.SHIFT], frame[coef.SHIFT + 1], frame[coef.SHIFT + 2] = shift
    x2, y2, z2 = x + x, y + y, z + z
    frame[8] = 1.0 - fma(x, x2, y * y2)
    frame[0], frame[4] = 1.0 - fma(y, y2, z * z2), 1.0 - fma(x, x2, z * z2)
    frame[1], frame[3] = fma(x, y2, -(w * z2)), fma(x, y2, w * z2)
    frame[2], frame[6] = fma(x, z2, w * y2), fma(x, z2, -(w * y2))
    frame[5], frame[7] = fma(y, z2, -(w * x2)), fma(y, z2, w * x2)


@subroutine
def prepare_frames(stage: Rows, given: Rows, bends: bool) -> None:
    """Into the moved element's own frame at its entry, and back at its exit.

    A bend's axes are those of its tilted plane; a straight element is tilted within its motion.
    """
    cos_roll, sin_roll = half_angle(given[col.ROLL])
    cos_pitch, sin_pitch = half_angle(given[col.PITCH])
    cos_yaw, sin_yaw = half_angle(given[col.YAW])
    cos_tilt, sin_tilt = half_angle(given[col.TILT])
    zero = given[coef.ZERO]
    tilt = (cos_tilt, zero, zero, sin_tilt)
    leaning = (cos_pitch * cos_yaw, sin_pitch * cos_yaw, cos_pitch * sin_yaw, sin_pitch * sin_yaw)
    motion = product((cos_roll, zero, zero, sin_roll), leaning)
    chord, cosine, sine = 0.5 * given[col.LENGTH], zero + 1.0, zero
    if bends:
        quarter = 0.25 * given[col.ANGLE]
        cosine, sine = half_angle(2.0 * quarter)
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
        _store_frame(stage + (coef.ENTER if end < 0 else coef.LEAVE), rotation, shift)


@subroutine
def prepare_upright_frames(stage: Rows, given: Rows) -> None:
    """The same for a straight element that is only shifted sideways and rolled."""
    cosine, sine = half_angle(given[col.ROLL] + given[col.TILT])
    x, y, zero = given[col.DX], given[col.DY], given[coef.ZERO]
    _store_frame(stage + coef.LEAVE, (cosine, zero, zero, sine), (x, y, zero))
    x, y = turned(-x, -y, stage[coef.LEAVE], stage[coef.LEAVE + 1])
    _store_frame(stage + coef.ENTER, (cosine, zero, zero, -sine), (x, y, zero))


@subroutine
def change_frame(particles: Rows, count: int, frame: Rows, is_leaning: bool) -> None:
    """Into another frame, and along a straight line to its plane z = 0."""
    across, up = frame[coef.SHIFT], frame[coef.SHIFT + 1]
    if not is_leaning:
        cosine, sine = frame[0], frame[3]
        for at in range(0, SIZE * count, SIZE):
            x, ux, y, uy = load(particles + at)
            ux, uy = turned(ux, uy, cosine, sine)
            x, y = fma(cosine, x, fma(-sine, y, across)), fma(sine, x, fma(cosine, y, up))
            store(particles + at, (x, ux, y, uy))
        return
    for at in range(0, SIZE * count, SIZE):
        x, ux, y, uy = load(particles + at)
        uz = direction_of(ux, uy)[2]
        beyond = fma(frame[6], x, fma(frame[7], y, frame[coef.SHIFT + 2]))
        way = -beyond / fma(frame[6], ux, fma(frame[7], uy, frame[8] * uz))
        x, ux, y, uy = (
            fma(frame[0], x, fma(frame[1], y, across)),
            fma(frame[0], ux, fma(frame[1], uy, frame[2] * uz)),
            fma(frame[3], x, fma(frame[4], y, up)),
            fma(frame[3], ux, fma(frame[4], uy, frame[5] * uz)),
        )
        store(particles + at, (fma(way, ux, x), ux, fma(way, uy, y), uy))
        particles[at + PATH] += way
