"""A turn with no shortcuts: any kick, a swept frequency and synchrotron motion."""

from ..maths import TAU, cos_sin, fraction_of, turned
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, reload_rows
from .columns import (
    COS_TILT,
    KICK,
    RF_SWING,
    SIN_TILT,
    SPIN,
    SPIN_SWING,
    SWEEP,
    SYNC_PHASE,
    SYNC_TUNE,
    TUNE,
    rf_phase_at,
)

OPERATIONS_PER_TURN = 200


@inlined
def swept_phase(rate: Vector, turn: float) -> Vector:
    """``rate · turn²/2`` modulo 1, from the exact product."""
    rounded = 0.5 * rate * turn
    return fraction_of(turn, rounded) + turn * fma(0.5 * rate, turn, -rounded)


@inlined
def _swing(rows: Rows, turn: float) -> Vector:
    return cos_sin(fraction_of(turn, rows[SYNC_TUNE]) + rows[SYNC_PHASE])[0]


@subroutine
def general_turns(rows: Rows, after: int, until: int) -> None:
    """Advance the spin, in the axis frame, from one turn to a later one."""
    x, y, z = rows[SPIN], rows[SPIN + 1], rows[SPIN + 2]
    swing = _swing(rows, float(after))
    for turn in range(after + 1, until + 1):
        reload_rows()
        before, swing = swing, _swing(rows, float(turn))
        phase = rf_phase_at(rows, float(turn)) + swept_phase(rows[SWEEP], float(turn))
        rf, _ = cos_sin(fma(rows[RF_SWING], swing, phase))
        cosine, sine = cos_sin(fma(rows[SPIN_SWING], swing - before, rows[TUNE]))
        z, x = turned(z, x, cosine, sine)
        across, along = turned(x, y, rows[COS_TILT], rows[SIN_TILT])
        cosine, sine = cos_sin(rows[KICK] * (1 / TAU) * rf)
        z, kicked = turned(z, across, cosine, sine)
        x, y = turned(kicked, along, rows[COS_TILT], -rows[SIN_TILT])
    rows[SPIN], rows[SPIN + 1], rows[SPIN + 2] = x, y, z
