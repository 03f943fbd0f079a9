"""Turn-by-turn tracking, with samples as SIMD lanes.

About the driver's axis, the ring is ``Ry(A/2) Rx(B) Ry(A/2)``. The kick is about y too, so in a
frame turned by A/2 a whole turn is two plane rotations, ``Ry(A + kick) Rx(B)``, and the cosine
and sine of ``A + kick`` are polynomials in the kick. Each lane has its own coefficients, padded
with zeros, so its result does not depend on its neighbours.
"""

import math

import numpy as np

from ..arrays import Floats, Integers
from ..lanes import blocks_of, gather, scatter
from ..maths import cos_sin, turned
from ..runtime.kernel import Kernel, inlined, subroutine
from ..runtime.simd import (
    WIDE,
    Rows,
    allocate,
    fma,
    lane,
    release,
    reload_rows,
    sqrt,
    where_positive,
)
from .columns import (
    COS_TILT,
    KICK,
    MAX_ROWS,
    READOUT,
    RUN,
    RUN_ROWS,
    SIN_TILT,
    SPIN,
    TUNE,
    flush,
    record,
    rf_phase_at,
)
from .general_turns import OPERATIONS_PER_TURN, general_turns

RESEED = 512  # turns between exact evaluations of the RF phase
MAX_DEGREE = 19
# A polynomial of degree k is good to 2**-55 for kicks up to DEGREE_REACH[k].
DEGREE_REACH = np.array(
    [(2.0**-55 * math.factorial(k + 1)) ** (1 / (k + 1)) for k in range(MAX_DEGREE + 1)]
)
MAX_POLYNOMIAL_KICK = float(DEGREE_REACH[-1])

_COS_B, _SIN_B, _RF, _RF_STEP, _RF_SIGN, _RF_SPRING, _SERIES = range(MAX_ROWS, MAX_ROWS + 7)
_RUN = _SERIES + 2 * (MAX_DEGREE + 1)


def operations_per_turn(kick: Floats) -> Integers:
    """Multiplications and FMAs that one turn of one sample takes."""
    return 11 + 2 * np.maximum(np.searchsorted(DEGREE_REACH, np.abs(kick)), 1)


@subroutine
def _enter_kick_frame(rows: Rows, outputs: int) -> None:
    """Split the ring into its two plane rotations, and move spin and readout to their frame."""
    half_cosine, half_sine = cos_sin(0.5 * rows[TUNE])
    w, x, y = half_cosine, -(half_sine * rows[SIN_TILT]), half_sine * rows[COS_TILT]
    square = fma(w, w, y * y)
    length = sqrt(square)
    rows[_COS_B], rows[_SIN_B] = fma(-2.0 * x, x, 1.0), 2.0 * x * length
    rows[_SERIES] = where_positive(square, (w - y) * (w + y) / square, 1.0)
    rows[_SERIES + 1] = where_positive(square, 2.0 * w * y / square, 0.0)
    cosine, sine = where_positive(square, w / length, 1.0), where_positive(square, y / length, 0.0)
    for vector in range(outputs + 1):
        at = rows + (SPIN + 3 * vector)
        at[0], at[1] = turned(at[0], at[1], rows[COS_TILT], rows[SIN_TILT])
        at[2], at[0] = turned(at[2], at[0], cosine, sine)


@subroutine
def _expand_kick(rows: Rows) -> int:
    """Fill in the Taylor series of cos and sin of ``A + kick``; return the degree needed."""
    largest = 0.0
    for index in range(WIDE):
        largest = max(largest, abs(lane(rows, KICK, index)))
    degree = 1
    while degree < MAX_DEGREE and largest > DEGREE_REACH[degree]:
        degree += 1
    for k in range(1, degree + 1):
        term, previous = rows + (_SERIES + 2 * k), rows + (_SERIES + 2 * k - 2)
        needed = abs(rows[KICK]) - (DEGREE_REACH[k - 1] if k > 1 else 0.0)
        term[0] = where_positive(needed, -previous[1] / k, 0.0)
        term[1] = where_positive(needed, previous[0] / k, 0.0)
    return degree


@subroutine
def _seed_rf(rows: Rows, turn: int) -> None:
    """Start Reinsch's recurrence for the kick, which keeps its digits at tunes near 0 and ½."""
    half_step = 0.5 * (rf_phase_at(rows, 1.0) - rf_phase_at(rows, 0.0))
    half_cosine, half_sine = cos_sin(half_step)
    cosine, sine = cos_sin(rf_phase_at(rows, float(turn)))
    midway_cosine, midway_sine = turned(cosine, sine, half_cosine, -half_sine)
    slow = abs(half_cosine) - abs(half_sine)
    rows[_RF] = rows[KICK] * cosine
    rows[_RF_SIGN] = where_positive(slow, 1.0, -1.0)
    rows[_RF_SPRING] = 4.0 * where_positive(slow, -half_sine * half_sine, half_cosine * half_cosine)
    step = where_positive(slow, -half_sine * midway_sine, half_cosine * midway_cosine)
    rows[_RF_STEP] = 2.0 * rows[KICK] * step


@inlined
def _polynomial_turns(rows: Rows, count: int, degree: int) -> None:
    x, y, z = rows[SPIN], rows[SPIN + 1], rows[SPIN + 2]
    kick, step = rows[_RF], rows[_RF_STEP]
    series = rows + _SERIES
    for _ in range(count):
        reload_rows()
        step = fma(rows[_RF_SPRING], kick, rows[_RF_SIGN] * step)
        kick = fma(rows[_RF_SIGN], kick, step)
        cosine, sine = series[2 * degree], series[2 * degree + 1]
        for k in range(degree - 1, -1, -1):
            cosine, sine = fma(cosine, kick, series[2 * k]), fma(sine, kick, series[2 * k + 1])
        y, z = turned(y, z, rows[_COS_B], rows[_SIN_B])
        z, x = turned(z, x, cosine, sine)
    rows[SPIN], rows[SPIN + 1], rows[SPIN + 2] = x, y, z
    rows[_RF], rows[_RF_STEP] = kick, step


@subroutine
def _fast_turns(rows: Rows, count: int, degree: int) -> None:
    # Constant degrees unroll: 2 is the real filter, 5 the paper's thousandfold one.
    if degree == 2:
        _polynomial_turns(rows, count, 2)
    elif degree == 5:
        _polynomial_turns(rows, count, 5)
    else:
        _polynomial_turns(rows, count, degree)


@Kernel
def track_block(
    block: int,
    table: Floats,
    general: bool,
    turns: Integers,
    point: int,
    turn: int,
    stop: int,
    state: Floats,
    targets: Integers,
    out_0: Floats,
    out_1: Floats,
    out_2: Floats,
) -> None:
    first = block * WIDE
    outputs = (table.shape[0] - READOUT) // 3
    rows = allocate(_RUN + RUN_ROWS, WIDE)
    gather(rows, table, first, WIDE)
    degree = 0
    if not general:
        _enter_kick_frame(rows, outputs)
        degree = _expand_kick(rows)
    if turn > 0:
        gather(rows + SPIN, state, first, WIDE)
    slots = 0
    while point < turns.size and turn < stop:
        until = min(turns[point], stop, turn - turn % RESEED + RESEED)
        if general:
            general_turns(rows, turn, until)
        else:
            if turn % RESEED == 0:
                _seed_rf(rows, turn)
            _fast_turns(rows, until - turn, degree)
        turn = until
        if turn == turns[point]:
            record(rows + _RUN, slots, rows, outputs, rows[SPIN], rows[SPIN + 1], rows[SPIN + 2])
            slots += 1
            point += 1
        if slots == RUN or point == turns.size or turn == stop:
            lanes = targets[first : first + WIDE]
            flush(rows + _RUN, slots, (out_0, out_1, out_2), outputs, lanes, point - slots)
            slots = 0
    scatter(rows + SPIN, state, first, WIDE)
    release(rows)


def track_stretch(
    table: Floats,
    turns: Integers,
    stretch: range,
    state: Floats,
    targets: Integers,
    outputs: tuple[Floats, Floats, Floats],
    *,
    general: bool,
) -> None:
    """Track from ``stretch.start``, a multiple of ``RESEED``, to ``stretch.stop``.

    The projections of sample i at the increasing ``turns`` go to row ``targets[i]`` of the
    outputs. ``state``, of shape (3, samples), carries the spins from one stretch to the next.
    ``general`` is needed for a sweep, synchrotron motion or a kick above
    ``MAX_POLYNOMIAL_KICK``.
    """
    point = int(np.searchsorted(turns, stretch.start, side="right")) if stretch.start else 0
    track_block(
        blocks_of(table.shape[1], WIDE),
        *(table, general, turns, point, stretch.start, stretch.stop, state, targets, *outputs),
        operations=table.shape[1]
        * (len(stretch) * (OPERATIONS_PER_TURN if general else 20) + 100 * turns.size),
    )
