"""Each sample's closed orbit by Newton's method, its correction, and the spin on it.

The one-turn matrix is the sample's own, since it also tells whether the sample is stable. Each lane
stops by itself, so a result does not depend on the samples beside it.
"""

from ..arrays import Floats, Integers
from ..lanes import gather, scatter
from ..runtime.kernel import Kernel, subroutine
from ..runtime.simd import (
    WIDE,
    Rows,
    Vector,
    allocate,
    any_positive,
    fma,
    larger,
    release,
    rows_of,
    set_lane,
    sqrt,
    where_positive,
)
from . import coefficients as coef
from . import findings as found
from . import newton
from . import particles as own
from . import stages as col
from . import workspace as space
from .newton import launch_neighbours
from .one_turn import turn
from .particles import load, store
from .thick import prepare_flows
from .workspace import BEAM, FOUND, READINGS, Ring, set_up, stage_rows

RINGS = WIDE  # in a vector. An orbit is one long chain of steps, so a second register is cheap.

_NEIGHBOUR, _CENTRAL = 2.0**-30, 2.0**-25  # m or rad, for differences to one side and to both
_MOST_ROUNDS, _MOST_ROUGH_ROUNDS = 80, 6
_ROUNDING = 2.0**-50  # of the orbit's size: a turn's own rounding is no smaller
_STALLED = 1e-10  # of the orbit's size: below it, a step that no longer shrinks is rounding
_STALE = 2e-5  # m or rad that the orbit may move before its matrix is taken again
_SENSITIVITY = 1e3  # a bound on the matrix's error, for each m or share that its orbit is off
_RUNAWAY = 1e3  # m or rad

# The solver's rows, the particles, the gain, and the counts of the monitors' and steerers' channels
Search = tuple[Rows, Rows, Rows, int, int]


@subroutine
def _store_traces(solver: Rows, traces: Rows) -> None:
    traces[0], traces[1], traces[2] = newton.traces_of(solver + newton.MATRIX)


@subroutine
def _round(
    ring: Ring, search: Search, asked: int, wanted: Vector, live: Vector, is_first: bool
) -> Vector:
    """One turn and one step. The matrix is taken anew in the lanes where it is ``wanted``."""
    (solver, particles, gain, monitors, steerers), work, readings = search, ring[0], ring[2]
    rows = work + FOUND
    count = (7 if asked & found.CAVITIES else 5) if any_positive(wanted) else 1
    apart = 0.0 * live + _NEIGHBOUR
    launch_neighbours(work, particles, count, apart)
    turn(ring, particles, count, asked | found.WATCH)
    has_rf = abs(work[space.RF_SIGN]) * rows[found.FOCUS]
    if count > 1:
        slip = newton.take_matrix(solver, particles, count, readings, monitors, wanted, apart)
        rows[found.SLIP] = where_positive(abs(work[space.RF_SIGN]), rows[found.SLIP], slip)
    if is_first:
        _store_traces(solver, rows + found.FIRST_TRACES)
        for plane in range(2):
            rows[found.FIRST_REACH + plane] = rows[found.REACH + plane]
    return newton.take_step(
        work, solver, particles, (readings, gain, monitors, steerers), has_rf, live
    )


@subroutine
def _approach(ring: Ring, search: Search, asked: int) -> Vector:
    """The first steps, and the size of the last. They are taken on the rough maps, which are quick.

    With a cavity, the first one has it off: that tells on which side of transition the ring is.
    """
    work = ring[0]
    work[space.RF_SIGN] = 0.0
    size = live = work[space.RF_SIGN] + 1.0
    if asked & found.CAVITIES:
        _round(ring, search, asked, live, live, True)
        work[space.RF_SIGN] = where_positive(work[FOUND + found.SLIP], 1.0, -1.0)
        return size
    for attempt in range(_MOST_ROUGH_ROUNDS):
        step = _round(ring, search, asked | found.ROUGH, live, live, attempt == 0)
        size = where_positive(live, step, size)
        live = where_positive(size - _STALE, where_positive(_RUNAWAY - size, 1.0, 0.0), 0.0)
        if not any_positive(live):
            break
    return size


@subroutine
def _solve(ring: Ring, search: Search, asked: int) -> None:
    """``MISS`` is left at 0 in the lanes that settle."""
    work, rows = ring[0], ring[0] + FOUND
    stale = last = _approach(ring, search, asked)
    live = where_positive(_RUNAWAY - last, 1.0, 0.0)
    for attempt in range(_MOST_ROUNDS):
        wanted = live * (stale - _STALE)
        size = _round(ring, search, asked, wanted, live, False)
        stale = where_positive(wanted, size, stale + size)
        rate = where_positive(last - size, size / last, 1.0)
        if not attempt:  # the step before was of another kind, so it says little of the rate
            flaw = _SENSITIVITY * (stale + _NEIGHBOUR + size / work[space.SIZE])
            rate = larger(rate, where_positive(0.25 - flaw, flaw, 0.25))
        unsettled = size * rate - _ROUNDING * work[space.SIZE]
        stalled = size - min(attempt, 1) * _STALLED * work[space.SIZE]
        unsettled = where_positive(rate - 0.5, stalled, unsettled)
        # A lane that has run away stops too, and keeps its miss.
        is_bound = live * where_positive(_RUNAWAY - size, 1.0, 0.0)
        live, last = where_positive(unsettled, is_bound, 0.0), size
        for plane in range(2):
            rows[found.MISS + plane] = where_positive(
                is_bound - live, 0.0, rows[found.MISS + plane]
            )
        if not any_positive(live):
            break
    _store_traces(search[0], rows + found.TRACES)


@subroutine
def _launch_modes(work: Rows, solver: Rows, particles: Rows) -> None:
    """Two neighbours, each in one normal mode, that leave the orbit in their own plane."""
    launch_neighbours(work, particles, 3, work[space.SIZE])
    traces = work + (FOUND + found.TRACES)
    apart = traces[0] - traces[1]
    root = sqrt(larger(fma(apart, apart, 4.0 * traces[2]), 0.0))
    split = 0.5 * (apart + where_positive(apart, root, -root))
    mixing = where_positive(abs(split) - 1e-6, _NEIGHBOUR / split, 0.0)
    a, b, _, d = newton.coupling_of(solver + newton.MATRIX)
    x, ux, y, uy = load(particles)
    store(particles + own.SIZE, (x, ux + _NEIGHBOUR, fma(mixing, b, y), fma(mixing, d, uy)))
    store(particles + 2 * own.SIZE, (fma(mixing, b, x), fma(-mixing, a, ux), y, uy + _NEIGHBOUR))


@subroutine
def _find_optics(ring: Ring, solver: Rows, particles: Rows, asked: int) -> None:
    """The matrix on the orbit itself, with the cavities off, and perhaps the tunes' whole parts."""
    work, shared = ring[0], asked & (found.ONE_MOMENTUM | found.ROUGH)
    count = 6 if asked & found.MATRIX else 5
    for side in range(2):
        apart = work[space.GIVEN + coef.ZERO] + (_CENTRAL if side else -_CENTRAL)
        launch_neighbours(work, particles, count, apart)
        turn(ring, particles, count, shared if count == 5 else shared & found.ROUGH)
        newton.average_matrix(solver, particles, count, apart, side == 0)
    _store_traces(solver, work + (FOUND + found.TRACES))
    if asked & found.COUNT_CROSSINGS:
        _launch_modes(work, solver, particles)
        turn(ring, particles, 3, shared | found.COUNT_CROSSINGS)


@subroutine
def _compare_orders(ring: Ring, solver: Rows, particles: Rows, asked: int) -> None:
    work, rows = ring[0], ring[0] + FOUND
    if not any_positive(larger(rows[found.REACH], rows[found.REACH + 1]) - found.SMALL_ORBIT):
        return
    apart = work[space.GIVEN + coef.ZERO] + _NEIGHBOUR
    for is_rough in range(2):
        launch_neighbours(work, particles, 5, apart)
        turn(ring, particles, 5, asked & found.ONE_MOMENTUM | is_rough * found.ROUGH)
        newton.average_matrix(solver, particles, 5, 0.5 * apart, True)  # one side is the whole
        _store_traces(solver, rows + (found.ORDER_TRACES + 3 * is_rough))


@subroutine
def _follow_spin(ring: Ring, particles: Rows, asked: int) -> None:
    work, rows = ring[0], ring[0] + FOUND
    work[space.RF_SIGN] = where_positive(rows[found.SLIP], 1.0, -1.0)
    own.launch(particles, work + (FOUND + found.START), work + BEAM)
    turn(ring, particles, 1, asked & ~(found.COUNT_CROSSINGS | found.ROUGH) | found.WATCH)
    store(rows + found.QUATERNION, load(particles + own.ROTATION))
    rows[found.DELAY] = rows[found.START + own.ZETA] - particles[own.ZETA]


@subroutine
def _share_momentum(ring: Ring, particles: Rows, is_first: bool) -> None:
    work, stages, _, _, _, codes, (_, _, is_kept) = ring
    work[FOUND + found.START + own.DELTA] = work[BEAM + col.OFFSET]
    own.launch(particles, work + (FOUND + found.START), work + BEAM)
    for index in range(codes.shape[0]):
        kind, varies = codes[index, col.KIND], codes[index, col.FLAGS] & col.VARIES
        if is_kept and kind >= col.QUADRUPOLE and (is_first or varies):
            prepare_flows(stages + index * coef.STRIDE, kind, particles, work + BEAM)


@subroutine
def _probe(ring: Ring, particles: Rows, probes: Floats, first: int, asked: int) -> None:
    count = probes.shape[0] // found.PROBED
    for index in range(count):
        particle = particles + own.SIZE * index
        gather(particle, probes[found.PROBED * index : found.PROBED * index + 6], first, RINGS)
        own.launch(particle, particle, ring[0] + BEAM)
    turn(ring, particles, count, asked)
    for index in range(count):
        rows = probes[found.PROBED * index : found.PROBED * (index + 1)]
        scatter(particles + own.SIZE * index, rows, first, RINGS)


@Kernel
def closed_orbit_block(
    block: int,
    vectors: int,
    asked: int,
    table: Floats,
    codes: Integers,
    sources: Integers,
    varying: Floats,
    gains: Floats,
    gain_of: Integers,
    findings: Floats,
    matrices: Floats,
    probes: Floats,
    trails: Floats,
) -> None:
    """A block is so many ``vectors``, which share the stages that do not vary.

    ``gains[gain_of[sample]]`` takes the readings to the changes of the kicks and of the start.
    """
    samples, monitors, steerers = findings.shape[1], gains.shape[2], gains.shape[1] - 6
    sizes = (
        FOUND + findings.shape[0] + 1,
        newton.SLOPES + 6 * monitors,
        READINGS * (monitors + 1),
        varying.shape[0],
        (steerers + 6) * monitors,
        max(7, probes.shape[0] // found.PROBED) * own.SIZE,
    )
    work = allocate(sum(sizes) + stage_rows(codes, asked), RINGS)
    solver = work + sizes[0]
    readings = solver + sizes[1]
    inputs = readings + sizes[2]
    gain = inputs + sizes[3]
    particles = gain + sizes[4]
    for row in range(sizes[0] + sizes[1] + sizes[2]):
        work[row] = 0.0
    if not asked & found.CAVITIES:
        asked |= found.ONE_MOMENTUM
    begin, supply = block * vectors * RINGS, (inputs, sources, not asked & found.NO_ROOM)
    for first in range(begin, min(begin + vectors * RINGS, samples), RINGS):
        trail = rows_of(trails, RINGS) + first // RINGS * trails.shape[1]
        ring = work, particles + sizes[5], readings, trail, table, codes, supply
        gather(inputs, varying, first, RINGS)
        gather(work + FOUND, findings, first, RINGS)
        set_up(ring, first == begin)
        if asked & found.PROBE:
            _probe(ring, particles, probes, first, asked & ~(found.ONE_MOMENTUM | found.CAVITIES))
            continue
        if asked & found.ONE_MOMENTUM:
            _share_momentum(ring, particles, first == begin)
        else:
            delta = work + (FOUND + found.START + own.DELTA)
            delta[0] = where_positive(work[FOUND + found.FOCUS], delta[0], work[BEAM + col.OFFSET])
        if first == begin or gains.shape[0] > 1:
            for place in range(RINGS):
                which = gain_of[min(first + place, samples - 1)]
                for at in range(sizes[4]):
                    set_lane(gain, at, place, gains[which, at // monitors, at % monitors])
        if asked & found.SOLVE:
            searching = asked & (found.CAVITIES | found.ONE_MOMENTUM)
            _solve(ring, (solver, particles, gain, monitors, steerers), searching)
        _follow_spin(ring, particles, asked)
        if asked & found.ORDERS:
            _compare_orders(ring, solver, particles, asked)
        if asked & (found.MATRIX | found.COUNT_CROSSINGS):
            _find_optics(ring, solver, particles, asked)
            scatter(solver + newton.MATRIX, matrices, first, RINGS)
        scatter(work + FOUND, findings, first, RINGS)
    release(work)
