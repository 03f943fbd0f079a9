"""One turn through the stages, for a few particles of a vector of samples."""

from ..arrays import Floats, Integers
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, lane, larger, where_positive
from . import coefficients as row
from . import stages as col
from .maps import (
    change_frame,
    cross_end,
    cross_face,
    cross_slant,
    cross_solenoid,
    cubic_slice,
    drift,
    focus,
    linear_slice,
    load,
    multipole_kick,
    shift,
    store,
    store_where,
)
from .spin import (
    face_velocity,
    follow,
    spin_at_electric_end,
    spin_in_bend,
    spin_in_electric_slice,
    spin_in_soft_edge,
    spin_in_solenoid,
    spin_in_straight,
    spin_in_thin_bend,
    spin_in_thin_field,
    turn_by,
)

PARTICLES = 5  # the orbit, and a neighbour along each coordinate
NEIGHBOUR = 2.0**-30  # m or rad

# Rows of working space. What the kernel finds comes after them, in the order of `stages`.
ORBITS = 0
BEAM, BEFORE, NODES, SIDES, SIZE = 20, 30, 34, 50, 52
MATRIX, INVERSE, SPARE = 53, 69, 85
GIVEN = 117
FOUND = GIVEN + col.COLUMNS


@subroutine
def _count_crossings(work: Rows, stage: Rows, moved: bool) -> None:
    """Each plane's free oscillation passes 0 once in half a betatron period."""
    for plane in range(2):
        neighbour = work + (ORBITS + 4 + 4 * plane)
        x, y = neighbour[0] - work[ORBITS], neighbour[2] - work[ORBITS + 2]
        offset = y if plane else x
        if moved:
            offset = fma(stage[row.LEAVE + 3 * plane], x, stage[row.LEAVE + 3 * plane + 1] * y)
        crossed = -offset * work[SIDES + plane] - 1e-6 * NEIGHBOUR
        work[SIDES + plane] *= where_positive(crossed, -1.0, 1.0)
        work[FOUND + col.CROSSINGS + plane] += where_positive(crossed, 1.0, 0.0)


@inlined
def _watch(work: Rows, curvature: Vector) -> None:
    """How large the orbit is, and the small quantity that the maps are expanded in."""
    # Once one plane has run away it drags the other along, which would hide the cause.
    is_lost = work[FOUND + col.REACH] + work[FOUND + col.REACH + 1] - 1.0
    for plane in range(2):
        offset, slope = abs(work[ORBITS + 2 * plane]), abs(work[ORBITS + 2 * plane + 1])
        reach, own = FOUND + col.REACH + plane, larger(curvature * offset, slope)
        work[SIZE] = larger(work[SIZE], larger(offset, slope))
        work[reach] = where_positive(is_lost, work[reach], larger(work[reach], own))


@subroutine
def _cross_body(work: Rows, stage: Rows, kind: int, flags: int, count: int, asked: int) -> None:
    orbit, spin, beam = work + ORBITS, work + FOUND + col.SPIN, work + BEAM
    slices, is_spinning = stage[row.SLICES], asked & col.FOLLOW_SPIN != 0
    curvature, has_fringe = stage[row.CURVATURE], flags & col.FRINGE != 0
    # What a table hides in a bend has no place within it, so that bend's spin is taken whole.
    in_spans = is_spinning and kind == col.BEND and not flags & col.TABLED
    if is_spinning and kind == col.ELECTRIC:
        face_velocity(spin, orbit, -1.0)
        spin_at_electric_end(spin, beam, stage, orbit, 1.0)
    half = 0.5 * stage[row.STEP]
    if kind == col.QUADRUPOLE:
        cross_end(orbit, count, half, stage[row.GRADIENT])
    else:
        cross_face(orbit, count, stage + row.FACES)
        cross_slant(orbit, count, half)
    for done in range(int(lane(stage, row.MOST, 0))):
        left = slices - done
        if done:
            cross_slant(orbit, count, where_positive(left, stage[row.STEP], 0.0))
            _watch(work, curvature)
            if asked & col.COUNT_TURNS:
                _count_crossings(work, stage, flags & col.MOVED != 0)
            if in_spans:
                span = where_positive(left, float(done), 0.0)
                spin_in_bend(spin, beam, stage, work + BEFORE, orbit, slices, span, has_fringe)
                store_where(left, work + BEFORE, load(orbit))
        if kind == col.QUADRUPOLE:
            linear_slice(orbit, count, stage, left)
            continue
        cubic_slice(orbit, count, stage, left, work + NODES, is_spinning)
        if is_spinning:
            slower = stage[row.POTENTIAL] * stage[row.LENGTH] / (beam[col.GAMMA] * beam[col.GAMMA])
            outside = 0.25 * (work[NODES] + work[NODES + 4] + work[NODES + 8] + work[NODES + 12])
            delay = (stage[row.ANGLE] + slower) * outside / slices
            work[FOUND + col.DELAY] += where_positive(left, delay, 0.0)
            if kind == col.ELECTRIC:
                spin_in_electric_slice(spin, beam, stage, work + NODES, left)
    if kind == col.QUADRUPOLE:
        cross_end(orbit, count, half, -stage[row.GRADIENT])
    else:
        cross_slant(orbit, count, half)
        cross_face(orbit, count, stage + row.FACES + row.FACE_ROWS)
    if flags & (col.TABLED | col.MIRRORED) == col.TABLED:
        shift(orbit, count, stage + row.HIDDEN)
    _watch(work, curvature)
    if not is_spinning:
        return
    if kind == col.QUADRUPOLE:
        spin_in_straight(spin, beam, work + BEFORE, orbit, has_fringe)
    elif kind == col.BEND:
        spans = slices if in_spans else 0.0 * slices + 1.0
        spin_in_bend(spin, beam, stage, work + BEFORE, orbit, spans, spans, has_fringe)
    else:
        spin_at_electric_end(spin, beam, stage, orbit, -1.0)
        face_velocity(spin, orbit, 1.0)


@subroutine
def _cross_thin(
    work: Rows, stage: Rows, kind: int, flags: int, count: int, asked: int, kicks: tuple[int, int]
) -> None:
    orbit, spin, beam = work + ORBITS, work + FOUND + col.SPIN, work + BEAM
    before, length, poles = work + BEFORE, stage[row.LENGTH], stage + row.POLES
    kick_x = fma(stage[row.SCALE], work[FOUND + col.KICKS + kicks[0]], stage[row.KICK])
    kick_y = fma(stage[row.SCALE], work[FOUND + col.KICKS + kicks[1]], stage[row.KICK + 1])
    if kind == col.LENS:
        # Two Gauss nodes make a thick sextupole exact to second order.
        for node in range(2):
            drift(orbit, count, (1 - 2 * row.GAUSS_NODE if node else row.GAUSS_NODE) * length)
            multipole_kick(orbit, count, poles, kick_x, kick_y, 0.5)
        drift(orbit, count, row.GAUSS_NODE * length)
    elif kind == col.FIELD:
        drift(orbit, count, 0.5 * length)
        kick_x, kick_y = kick_x + stage[row.PUSH], kick_y + stage[row.PUSH + 1]
        multipole_kick(orbit, count, poles, kick_x, kick_y, 1.0)
        drift(orbit, count, 0.5 * length)
    elif kind == col.THIN_BEND:
        multipole_kick(orbit, count, poles, kick_x, kick_y, 1.0)
        focus(orbit, count, stage[row.PUSH], 0.0 * length)
    elif kind == col.EDGE:
        focus(orbit, count, -stage[row.FACES], stage[row.FACES + 1])
    else:
        cross_solenoid(orbit, count, stage)
    if flags & (col.TABLED | col.MIRRORED) == col.TABLED:
        shift(orbit, count, stage + row.HIDDEN)
    _watch(work, 0.0 * length)
    if not asked & col.FOLLOW_SPIN:
        return
    has_fringe = flags & col.FRINGE != 0
    if kind == col.FIELD:
        spin_in_thin_field(spin, beam, stage, before, orbit)
    elif kind == col.THIN_BEND:
        spin_in_thin_bend(spin, beam, stage, before, orbit, has_fringe)
        work[FOUND + col.DELAY] += stage[row.ANGLE] * orbit[0]
    elif kind == col.SOLENOID:
        spin_in_solenoid(spin, beam, stage, before, orbit)
    else:
        spin_in_straight(spin, beam, before, orbit, has_fringe)
        if kind == col.EDGE and has_fringe:
            spin_in_soft_edge(spin, beam, stage, orbit)


@subroutine
def _cross_passive(
    work: Rows, stage: Rows, kind: int, count: int, asked: int, x: Rows, y: Rows
) -> None:
    """A stage that leaves the orbit alone. A monitor writes its readings to ``x`` and ``y``."""
    orbit, spin, half = work + ORBITS, work + FOUND + col.SPIN, 0.5 * stage[row.LENGTH]
    drift(orbit, count, half)
    if kind == col.MONITOR:
        for particle in range(count):
            x[particle] = orbit[4 * particle] - stage[row.KICK]
            y[particle] = orbit[4 * particle + 2] - stage[row.KICK + 1]
        work[SIZE] = larger(work[SIZE], larger(abs(stage[row.KICK]), abs(stage[row.KICK + 1])))
    elif asked & col.FOLLOW_SPIN and kind == col.ROTATION:
        turn_by(spin, (stage[row.TURN], stage[row.TURN + 1], stage[row.TURN + 2]))
    elif asked & col.FOLLOW_SPIN and kind == col.THIN_SOLENOID:
        spin_in_solenoid(spin, work + BEAM, stage, orbit, orbit)
    drift(orbit, count, half)


@subroutine
def turn(
    work: Rows,
    stages: Rows,
    readings: Rows,
    trail: Rows,
    table: Floats,
    codes: Integers,
    count: int,
    asked: int,
) -> None:
    """Carry ``count`` particles once around. The first is watched, and has the spin."""
    orbit, spin = work + ORBITS, work + FOUND + col.SPIN
    is_spinning = asked & col.FOLLOW_SPIN != 0
    work[SIZE] = work[FOUND + col.REACH] = work[FOUND + col.REACH + 1] = 0.0
    zero = work[SIZE]
    _watch(work, zero)
    for index in range(codes.shape[0]):
        stage = stages + index * row.STRIDE
        kind, flags = codes[index, col.KIND], codes[index, col.FLAGS]
        channels = codes[index, col.CHANNEL_X], codes[index, col.CHANNEL_Y]
        drift(orbit, count, zero + table[index, col.GAP])
        if flags & col.RESTART:
            store(orbit, load(stage + row.JUMP))
        elif flags & (col.TABLED | col.MIRRORED) == col.TABLED:
            shift(orbit, count, stage + row.JUMP)
        if asked & col.COUNT_TURNS:
            _count_crossings(work, stage, False)
        if kind < col.LENS:
            x, y = readings + PARTICLES * channels[0], readings + PARTICLES * channels[1]
            _cross_passive(work, stage, kind, count, asked, x, y)
        else:
            if flags & col.MOVED:
                change_frame(orbit, count, stage + row.ENTER, flags & col.LEANING != 0)
                _watch(work, zero)
                if is_spinning:
                    follow(spin, load(stage + row.ENTER + row.QUATERNION))
            if is_spinning:
                store(work + BEFORE, load(orbit))
            if flags & col.MIRRORED:
                shift(orbit, count, stage + row.HIDDEN)
            if kind < col.QUADRUPOLE:
                _cross_thin(work, stage, kind, flags, count, asked, channels)
            else:
                _cross_body(work, stage, kind, flags, count, asked)
            if flags & col.MOVED:
                change_frame(orbit, count, stage + row.LEAVE, flags & col.LEANING != 0)
                if is_spinning:
                    follow(spin, load(stage + row.LEAVE + row.QUATERNION))
        if flags & col.MIRRORED:
            shift(orbit, count, stage + row.JUMP)
        if asked & col.COUNT_TURNS:
            _count_crossings(work, stage, False)
        if asked & col.RECORD:
            store(trail + col.RECORDED * index, load(orbit))
            store(trail + (col.RECORDED * index + 4), load(spin))
