"""One turn through the stages. This routine knows of no solver.

The closed orbit calls it with a ring in each lane, and a few neighbours of that ring's orbit.
Tracking calls it with a particle in each lane.
"""

from ..runtime.kernel import subroutine
from ..runtime.simd import Rows, Vector, any_positive
from . import coefficients as coef
from . import electric_spin, maps, spin, watching
from . import findings as found
from . import particles as own
from . import stages as col
from . import workspace as space
from .frames import change_frame
from .particles import load, store
from .thick import Step, add_hidden, cross_thick, prepare_flows
from .workspace import BEAM, FOUND, Ring, prepare_stage


@subroutine
def _cross_thin(
    work: Rows, particles: Rows, count: int, step: Step, steering: tuple[Vector, Vector]
) -> None:
    stage, kind, flags, asked = step
    beam, length, poles = work + BEAM, stage[coef.LENGTH], stage + coef.POLES
    kick = steering[0] + stage[coef.KICK], steering[1] + stage[coef.KICK + 1]
    is_rough, zero = asked & found.ROUGH != 0, 0.0 * length
    if kind == col.LENS and not any_positive(length):
        maps.multipole_kick(particles, count, poles, kick, 1.0)
    elif kind == col.LENS:
        # Two Gauss nodes make a thick sextupole exact to second order.
        for node in range(3):
            share = 1 - 2 * coef.GAUSS_NODE if node == 1 else coef.GAUSS_NODE
            maps.drift(particles, count, share * length, is_rough)
            if node < 2:
                maps.multipole_kick(particles, count, poles, kick, 0.5)
    elif kind == col.FIELD:
        maps.drift(particles, count, 0.5 * length, is_rough)
        maps.field_kick(particles, count, stage, steering)
        maps.drift(particles, count, 0.5 * length, is_rough)
    elif kind == col.THIN_BEND:
        maps.multipole_kick(particles, count, poles, kick, 1.0)
        maps.thin_bend_kick(particles, count, stage)
        maps.focus(particles, count, stage[coef.PUSH + 1], zero, zero)
    elif kind == col.EDGE:
        focusing = stage[coef.FIELD] * stage[coef.FACES + coef.TANGENT]
        maps.focus(particles, count, -focusing, focusing, stage[coef.FACES + coef.SOFT])
    else:
        maps.solenoid(particles, count, stage)
    add_hidden(particles, count, step)
    if not asked & found.SPIN:
        return
    has_fringe = flags & col.FRINGE != 0
    if kind == col.FIELD:
        electric_spin.spin_in_thin_field(particles, count, beam, stage)
    elif kind == col.THIN_BEND:
        spin.spin_in_thin_bend(particles, count, beam, stage, has_fringe)
    elif kind == col.SOLENOID:
        spin.spin_in_solenoid(particles, count, beam, stage)
    else:
        spin.spin_in_straight(particles, count, beam, has_fringe)
        if kind == col.EDGE and has_fringe:
            spin.spin_in_soft_edge(particles, count, beam, stage)


@subroutine
def _cross_magnet(
    work: Rows, particles: Rows, count: int, step: Step, channels: tuple[int, int]
) -> None:
    """Any stage that has a frame of its own."""
    stage, kind, flags, asked = step
    has_spin, is_leaning = asked & found.SPIN != 0, flags & col.LEANING != 0
    if flags & col.MOVED:
        change_frame(particles, count, stage + coef.ENTER, is_leaning)
        if has_spin:
            spin.spin_into_frame(particles, count, stage + coef.ENTER, is_leaning)
    if has_spin:
        maps.remember(particles, count)
    if flags & col.MIRRORED:
        maps.shift(particles, count, stage + coef.HIDDEN)
    kicks = work + (FOUND + found.KICKS)
    if kind < col.QUADRUPOLE:
        scale = stage[coef.SCALE]
        steering = scale * kicks[channels[0]], scale * kicks[channels[1]]
        _cross_thin(work, particles, count, step, steering)
    else:
        cross_thick(work, particles, count, step, (kicks + channels[0], kicks + channels[1]))
    if asked & found.WATCH:
        zero = work[space.GIVEN + coef.ZERO]
        curvature = stage[coef.CURVATURE] if kind > col.QUADRUPOLE else zero
        watching.watch_size(work, particles, curvature, zero + 1.0)
    if flags & col.MOVED:
        change_frame(particles, count, stage + coef.LEAVE, is_leaning)
        if has_spin:
            spin.spin_into_frame(particles, count, stage + coef.LEAVE, is_leaning)


@subroutine
def _cross_point(
    work: Rows, particles: Rows, count: int, step: Step, readings: tuple[Rows, Rows]
) -> None:
    """A stage that acts at its middle."""
    stage, kind, flags, asked = step
    beam, half, has_spin = work + BEAM, 0.5 * stage[coef.LENGTH], asked & found.SPIN != 0
    is_rough, is_long = asked & found.ROUGH != 0, any_positive(abs(half))
    if is_long:
        maps.drift(particles, count, half, is_rough)
    if has_spin and kind >= col.THIN_SOLENOID:
        maps.remember(particles, count)
    if kind == col.MONITOR and asked & found.WATCH:
        watching.read_monitor(work, particles, count, stage, readings[0], readings[1])
    elif kind == col.ROTATION and has_spin:
        spin.spin_by(
            particles, count, (stage[coef.TURN], stage[coef.TURN + 1], stage[coef.TURN + 2])
        )
    elif kind == col.THIN_SOLENOID:
        if flags & col.LEANING:
            kick = stage[coef.KICK], stage[coef.KICK + 1]
            maps.multipole_kick(particles, count, stage + coef.POLES, kick, 1.0)
        if has_spin:
            spin.spin_in_thin_solenoid(particles, count, beam, stage)
    elif kind == col.CAVITY and asked & found.CAVITIES:
        maps.update_zeta(particles, count, work[space.DISTANCE] - half)
        work[space.DISTANCE] = half
        maps.cavity_kick(particles, count, stage, beam, work[space.RF_SIGN])
        if has_spin:
            spin.spin_in_cavity(particles, count, beam)
    if is_long:
        maps.drift(particles, count, half, is_rough)


@subroutine
def turn(ring: Ring, particles: Rows, count: int, asked: int) -> None:
    """Carry ``count`` particles once around. ``asked`` holds the requests of ``findings``."""
    work, stages, readings, trail, table, codes, (_, _, is_kept) = ring
    work[space.DISTANCE] = 0.0
    zero, has_spin = work[space.DISTANCE], asked & found.SPIN != 0
    watching.start_watching(work, particles, asked)
    for index in range(codes.shape[0]):
        kind, flags, gap = codes[index, col.KIND], codes[index, col.FLAGS], table[index, col.GAP]
        stage = stages + index * coef.STRIDE if is_kept else prepare_stage(ring, index)
        if not is_kept and kind >= col.QUADRUPOLE and asked & found.ONE_MOMENTUM:
            prepare_flows(stage, kind, particles, work + BEAM)
        step, channels = (
            (stage, kind, flags, asked),
            (codes[index, col.CHANNEL_X], codes[index, col.CHANNEL_Y]),
        )
        work[space.DISTANCE] += stage[coef.LENGTH] + gap
        if gap:
            maps.drift(particles, count, zero + gap, asked & found.ROUGH != 0)
        if flags & col.RESTART:
            store(particles, load(stage + coef.JUMP))
        elif flags & (col.TABLED | col.MIRRORED) == col.TABLED:
            maps.shift(particles, count, stage + coef.JUMP)
        if asked & found.COUNT_CROSSINGS:
            watching.count_crossings(work, particles, stage, False, zero + 1.0)
        if kind < col.LENS:
            x, y = readings + space.READINGS * channels[0], readings + space.READINGS * channels[1]
            _cross_point(work, particles, count, step, (x, y))
        else:
            _cross_magnet(work, particles, count, step, channels)
        if flags & col.MIRRORED:
            maps.shift(particles, count, stage + coef.JUMP)
        if asked & found.COUNT_CROSSINGS:
            watching.count_crossings(work, particles, stage, False, zero + 1.0)
        if has_spin and asked & found.WATCH:
            watching.tally_rotation(work, particles, stage, kind, flags)
        if asked & found.RECORD:
            trail = watching.record(trail, work, particles, count, has_spin)
    maps.update_zeta(particles, count, work[space.DISTANCE])
    for at in range(0, own.SIZE * count * has_spin, own.SIZE):
        store(particles + (at + own.ROTATION), spin.unit_rotation(particles + at))
