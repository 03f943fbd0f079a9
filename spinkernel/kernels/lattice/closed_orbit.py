"""Each sample's closed orbit by Newton's method, its correction, and the spin on it.

The one-turn matrix is the sample's own, since it also tells whether the sample is stable. Each lane
stops by itself, so a result does not depend on the samples beside it.
"""

from ..arrays import Floats, Integers
from ..lanes import gather, largest_lane, scatter
from ..maths import renormalised
from ..runtime.kernel import Kernel, inlined, subroutine
from ..runtime.simd import (
    NARROW,
    Rows,
    Vector,
    allocate,
    fma,
    larger,
    release,
    set_lane,
    sqrt,
    where_positive,
)
from . import coefficients as row
from . import stages as col
from .maps import load, store
from .one_turn import (
    BEAM,
    FOUND,
    GIVEN,
    INVERSE,
    MATRIX,
    NEIGHBOUR,
    ORBITS,
    PARTICLES,
    SIDES,
    SIZE,
    SPARE,
    turn,
)

_MOST_ROUNDS = 80
_ROUNDING = 2.0**-50  # of the orbit's size: a turn's own rounding is no smaller
_STALLED = 1e-10  # of the orbit's size: below it, a step that no longer shrinks is rounding
_STALE = 2e-5  # m or rad that the orbit may move before its matrix is taken again


@subroutine
def _read_stage(given: Rows, inputs: Rows, table: Floats, sources: Integers, index: int) -> None:
    for column in range(col.LENGTH, col.COLUMNS):
        given[column] = inputs[sources[index, column]] + table[index, column]


@subroutine
def _launch(work: Rows) -> None:
    for particle in range(PARTICLES):
        store(work + ORBITS + 4 * particle, load(work + FOUND + col.START))
    for coordinate in range(4):
        work[ORBITS + 4 + 5 * coordinate] += NEIGHBOUR


@subroutine
def _invert(work: Rows) -> None:
    """(1 - M)⁻¹ by Faddeev and LeVerrier, which needs no pivot."""
    matrix, inverse, product = work + MATRIX, work + INVERSE, work + SPARE
    for at in range(16):
        inverse[at] = 0.0 if at % 5 else 1.0
    for power in range(1, 5):
        for at in range(16):
            product[at] = inverse[at]
            for k in range(4):
                product[at] -= matrix[(at & 12) + k] * inverse[4 * k + (at & 3)]
        mean = (product[0] + product[5] + product[10] + product[15]) / power
        for at in range(16):
            if power == 4:
                inverse[at] = where_positive(abs(mean), inverse[at] / mean, 0.0)
            else:
                inverse[at] = product[at] if at % 5 else product[at] - mean


@inlined
def _coupling(m: Rows) -> tuple[Vector, Vector, Vector, Vector]:
    """The lower left block of M + M⁻¹."""
    return m[8] + m[7], m[9] - m[3], m[12] - m[6], m[13] + m[2]


@inlined
def traces_of(m: Rows) -> tuple[Vector, Vector, Vector]:
    """Of a one-turn matrix in rows: each plane's trace, and the determinant of their coupling."""
    a, b, c, d = _coupling(m)
    return m[0] + m[5], m[10] + m[15], a * d - b * c


@subroutine
def _store_traces(work: Rows, traces: Rows) -> None:
    traces[0], traces[1], traces[2] = traces_of(work + MATRIX)


@subroutine
def _take_matrix(work: Rows, readings: Rows, slopes: Rows, monitors: int, wanted: Vector) -> None:
    """From the neighbours, in the lanes where it is ``wanted``."""
    for at in range(16):
        change = work[ORBITS + 4 + 4 * (at & 3) + (at >> 2)] - work[ORBITS + (at >> 2)]
        work[MATRIX + at] = where_positive(wanted, change * (1 / NEIGHBOUR), work[MATRIX + at])
    _invert(work)
    for at in range(4 * monitors):
        reading = readings + PARTICLES * (at >> 2)
        change = (reading[1 + (at & 3)] - reading[0]) * (1 / NEIGHBOUR)
        slopes[at] = where_positive(wanted, change, slopes[at])


@subroutine
def _step(
    work: Rows, readings: Rows, slopes: Rows, gain: Rows, channels: tuple[int, int], live: Vector
) -> Vector:
    """Towards the closed orbit whose readings the steerers cannot lessen. Returns its size."""
    monitors, steerers = channels
    start, step, found = work + FOUND + col.START, work + SPARE, work + FOUND
    for i in range(4):
        step[i] = 0.0
        for k in range(4):
            step[i] = fma(work[INVERSE + 4 * i + k], work[ORBITS + k] - start[k], step[i])
    for at in range(4 * monitors):
        reading = readings + PARTICLES * (at >> 2)
        reading[0] = fma(slopes[at], step[at & 3], reading[0])
    size = work[GIVEN + row.ZERO]
    for output in range(steerers + 4):
        change = work[GIVEN + row.ZERO]
        for monitor in range(monitors):
            change = fma(gain[output * monitors + monitor], readings[PARTICLES * monitor], change)
        target = found + (col.KICKS + output)
        if output >= steerers:
            step[output - steerers] += change
            change, target = step[output - steerers], start + (output - steerers)
        target[0] = where_positive(live, target[0] + change, target[0])
        size = size + abs(change)
    for plane in range(2):
        miss = abs(step[2 * plane]) + abs(step[2 * plane + 1])
        found[col.MISS + plane] = where_positive(live, miss, found[col.MISS + plane])
    return size


@subroutine
def _solve(
    work: Rows,
    stages: Rows,
    readings: Rows,
    gain: Rows,
    table: Floats,
    codes: Integers,
    channels: tuple[int, int],
) -> None:
    """``MISS`` is left at 0 in the lanes that settle."""
    found, slopes = work + FOUND, readings + PARTICLES * (channels[0] + 1)
    last = work[GIVEN + row.ZERO]
    live, stale = last + 1.0, last + 1.0
    for attempt in range(_MOST_ROUNDS):
        work[SPARE + 16] = wanted = live * (stale - _STALE)
        count = PARTICLES if largest_lane(work, SPARE + 16) else 1
        _launch(work)
        turn(work, stages, readings, work, table, codes, count, 0)
        if count > 1:
            _take_matrix(work, readings, slopes, channels[0], wanted)
        if not attempt:
            _store_traces(work, found + col.FIRST_TRACES)
            for plane in range(2):
                found[col.FIRST_REACH + plane] = found[col.REACH + plane]
        size = _step(work, readings, slopes, gain, channels, live)
        stale = where_positive(wanted, size, stale + size)
        rate = where_positive(last - size, size / last, 1.0)
        unsettled = size * rate - _ROUNDING * work[SIZE]
        unsettled = where_positive(
            rate - 0.5, size - min(attempt, 1) * _STALLED * work[SIZE], unsettled
        )
        # A lane that has run away stops too, and keeps its miss.
        is_bound = live * where_positive(1e3 - size, 1.0, 0.0)
        live = where_positive(unsettled, is_bound, 0.0)
        for plane in range(2):
            found[col.MISS + plane] = where_positive(is_bound - live, 0.0, found[col.MISS + plane])
        work[SPARE + 16], last = live, size
        if not largest_lane(work, SPARE + 16):
            break
    _store_traces(work, found + col.TRACES)


@subroutine
def _launch_modes(work: Rows) -> None:
    """Two neighbours, each in one normal mode, that leave the orbit in their own plane."""
    _launch(work)
    traces = work + FOUND + col.TRACES
    apart = traces[0] - traces[1]
    root = sqrt(larger(fma(apart, apart, 4.0 * traces[2]), 0.0))
    split = 0.5 * (apart + where_positive(apart, root, -root))
    mixing = where_positive(abs(split) - 1e-6, NEIGHBOUR / split, 0.0)
    a, b, _, d = _coupling(work + MATRIX)
    x, px, y, py = load(work + ORBITS)
    store(work + ORBITS + 4, (x, px + NEIGHBOUR, fma(mixing, b, y), fma(mixing, d, py)))
    store(work + ORBITS + 8, (fma(mixing, b, x), fma(-mixing, a, px), y, py + NEIGHBOUR))
    for plane in range(2):
        work[SIDES + plane], work[FOUND + col.CROSSINGS + plane] = 1.0, 0.0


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
    found: Floats,
    record: Floats,
) -> None:
    """A block is so many ``vectors``, which share the stages that do not vary.

    ``gains[gain_of[sample]]`` takes the readings to the changes of the kicks and of the start.
    """
    count, samples = codes.shape[0], found.shape[1]
    monitors, steerers = gains.shape[2], gains.shape[1] - 4
    sizes = (
        FOUND + found.shape[0] + 1,  # the last is the kick of a stage that has no channel
        varying.shape[0] + 1,
        (PARTICLES + 4) * (monitors + 1),
        (steerers + 4) * monitors,
        record.shape[0],
    )
    work = allocate(sum(sizes) + count * row.STRIDE, NARROW)
    inputs = work + sizes[0]
    readings = inputs + sizes[1]
    gain = readings + sizes[2]
    trail = gain + sizes[3]
    stages = trail + sizes[4]
    for at in range(sizes[0] + sizes[1] + sizes[2]):
        work[at] = 0.0
    begin = block * vectors * NARROW
    for first in range(begin, min(begin + vectors * NARROW, samples), NARROW):
        gather(inputs, varying, first, NARROW)
        gather(work + FOUND, found, first, NARROW)
        _read_stage(work + GIVEN, inputs, table, sources, count)
        for column in range(col.ANOMALY, col.ETA + 1):
            work[BEAM + column] = work[GIVEN + column]
        for index in range(count):
            kind, flags = codes[index, col.KIND], codes[index, col.FLAGS]
            if first == begin or flags & col.VARIES:
                _read_stage(work + GIVEN, inputs, table, sources, index)
                row.prepare(stages + index * row.STRIDE, work + GIVEN, work + BEAM, kind, flags)
        if first == begin or gains.shape[0] > 1:
            for place in range(NARROW):
                own = gain_of[min(first + place, samples - 1)]
                for at in range(sizes[3]):
                    set_lane(gain, at, place, gains[own, at // monitors, at % monitors])
        if asked & col.SOLVE:
            _solve(work, stages, readings, gain, table, codes, (monitors, steerers))
        if asked & col.COUNT_TURNS:
            _launch(work)  # tunes need the matrix on the orbit itself
            turn(work, stages, readings, trail, table, codes, PARTICLES, 0)
            _take_matrix(work, readings, readings, 0, work[GIVEN + row.ZERO] + 1.0)
            _store_traces(work, work + FOUND + col.TRACES)
            _launch_modes(work)
            turn(work, stages, readings, trail, table, codes, 3, asked & col.COUNT_TURNS)
        _launch(work)
        spin = work + FOUND + col.SPIN
        for at in range(6):
            spin[at] = 0.0 if at else 1.0
        work[FOUND + col.DELAY] = 0.0
        turn(work, stages, readings, trail, table, codes, 1, asked & (col.FOLLOW_SPIN | col.RECORD))
        store(spin, renormalised(load(spin)))
        scatter(work + FOUND, found, first, NARROW)
        scatter(trail, record, first, NARROW)
    release(work)
