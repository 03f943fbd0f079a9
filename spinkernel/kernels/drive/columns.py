"""The table that both engines read, one column a sample, and the writing of their outputs.

Everything is in the *axis frame*: y is the stable axis at the driver, and the driver's own axis
is ``(SIN_TILT, COS_TILT, 0)``. Turn n is a rotation by ``TUNE`` turns about y, then one by
``KICK · cos 2π(PHASE + (TUNE + DETUNING) n + SWEEP n²/2)`` radians about the driver's axis.

Synchrotron motion adds ``RF_SWING · s(n)`` turns to the RF phase, and ``SPIN_SWING · s(n)`` to
the accumulated precession, where ``s(n) = cos 2π(SYNC_PHASE + SYNC_TUNE n)``.
"""

import numpy as np

from ..arrays import Floats, Integers
from ..maths import fraction_of
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, lane

TUNE, DETUNING, PHASE, KICK, SIN_TILT, COS_TILT, SWEEP = range(7)
SYNC_TUNE, SYNC_PHASE, RF_SWING, SPIN_SWING = range(7, 11)
SPIN = 11  # three rows: the spin at turn 0
READOUT = 14  # three rows for each output: the direction that the spin is projected on
MAX_ROWS = READOUT + 9

# Points are written out in runs, so that each sample's row is filled whole cache lines at a time.
RUN = 32
RUN_ROWS = 3 * RUN


@inlined
def rf_phase_at(rows: Rows, turn: float) -> Vector:
    """The RF phase in turns, without the sweep, as accurate at any turn as at the first."""
    return fraction_of(turn, rows[TUNE]) + (fraction_of(turn, rows[DETUNING]) + rows[PHASE])


@inlined
def record(run: Rows, slot: int, rows: Rows, outputs: int, x: Vector, y: Vector, z: Vector) -> None:
    """Put the spin's projections in a slot of the current run of points."""
    for output in range(outputs):
        along = rows + (READOUT + 3 * output)
        run[output * RUN + slot] = fma(along[0], x, fma(along[1], y, along[2] * z))


@subroutine
def flush(
    run: Rows,
    slots: int,
    outputs: tuple[Floats, Floats, Floats],
    used: int,
    targets: Integers,
    point: int,
) -> None:
    """Write a run of points, the first being ``point``, to each lane's row of the outputs."""
    for output in range(used):
        values = outputs[output]
        for index in range(targets.size):
            target = np.uint64(targets[index])
            for slot in range(slots):
                values[target, np.uint64(point + slot)] = lane(run, output * RUN + slot, index)
