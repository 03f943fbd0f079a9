"""What a polarimeter counts in one interval of a fill.

Up and down are counted in four bins of the RF phase, centred on 0, π/2, π and 3π/2.
"""

import math

from ..arrays import Floats, Integers
from ..maths import TAU
from ..runtime.kernel import Kernel, subroutine
from .columns import DETUNING, KICK, PHASE, SIN_TILT, SWEEP, TUNE

# The rows of `fills`, one column a fill. SENSE is −1 if the engines' RF runs against the driver's.
SENSE, SPIN_TUNE, EVENTS, POWER, START_PHASE = range(5)
X_OF_X, X_OF_Y, X_OF_Z, Y_OF_Y = range(5, 9)  # laboratory components of the axis frame
RF_TUNE, RF_PHASE, FILL_ROWS = range(9, 12)  # the detuning and the phase now, in turns
# The rows of `particles`, whose columns are those of the table.
LAG, OWN_TUNE, IN_PLANE_SHARE = range(3)
# The last axis of `seen`.
LEFT, RIGHT, UP, DOWN, COUNTS = 0, 1, 2, 6, 10
MEASURED_PHASE, PHASE_ERROR, TRUE_Y, TRUE_IN_PLANE, TRUE_PHASE, SEEN = range(COUNTS, COUNTS + 6)

BIN_MEAN = 2 * math.sqrt(2) / math.pi  # of a cosine over the quarter period around its peak
_SUMMED_BELOW = 500.0


@subroutine
def poisson(mean: float, normal: float) -> float:
    """The Poisson quantile that matches a standard normal number.

    Drawing the normal numbers beforehand gives each fill a random stream of its own.
    """
    if mean > _SUMMED_BELOW:  # the expansion is within 1e-3 of a count here
        root, square = math.sqrt(mean), normal * normal
        shape = 1 / 3 + square / 6 - normal * (2 + square) / (72 * root)
        return float(math.floor(mean + root * normal + shape))
    left = 0.5 * math.erfc(-normal / math.sqrt(2)) - math.exp(-mean)
    count, term = 0.0, math.exp(-mean)
    while left > 0 and (term > 1e-17 or count < mean):
        count += 1
        term *= mean / count
        left -= term
    return count


@subroutine
def _wrapped(angle: float) -> float:
    return angle - TAU * math.floor(angle / TAU + 0.5)


@subroutine
def _mean_spin(
    table: Floats, column: int, spin: Floats, start: float, turns: float
) -> tuple[float, complex]:
    """A particle's y and z + ix in the frame of its RF, averaged over so many turns.

    It has this ``spin`` at the turn ``start``. A swept phase is replaced by its best straight line.
    """
    sweep, detuning = table[SWEEP, column], table[DETUNING, column]
    gone = (start * table[TUNE, column]) % 1.0 + start * (detuning + 0.5 * sweep * start)
    y, angle = spin[1], TAU * (table[PHASE, column] + gone - sweep * turns * turns / 12)
    in_plane = complex(spin[2], spin[0])
    in_plane *= complex(math.cos(angle), -math.sin(angle))
    z, x = in_plane.real, in_plane.imag
    # There it turns steadily about (a, b, 0).
    a = 0.5 * turns * table[KICK, column] * table[SIN_TILT, column]
    b = -TAU * turns * (detuning + sweep * (start + 0.5 * turns))
    angle = math.hypot(a, b)
    once, twice = 0.5, 1 / 6
    if angle > 1e-4:
        once, twice = 2 * (math.sin(angle / 2) / angle) ** 2, (angle - math.sin(angle)) / angle**3
    p, q, r = b * z, -a * z, a * y - b * x
    x, y = x + once * p + twice * b * r, y + once * q - twice * a * r
    return y, complex(z + once * r + twice * (a * q - b * p), x)


@Kernel
def set_block(
    fill: int, table: Floats, particles: Floats, fills: Floats, drift: Floats, turns: float
) -> None:
    """Set the table for the next interval, and move the fill's RF on to its end."""
    own, size = fills[:, fill], table.shape[1] // fills.shape[1]
    for column in range(fill * size, (fill + 1) * size):
        offset = drift[fill] + particles[OWN_TUNE, column]
        table[TUNE, column] = own[SPIN_TUNE] + offset
        table[DETUNING, column] = own[RF_TUNE] - offset
        table[PHASE, column] = own[RF_PHASE] + particles[LAG, column]
    swept = turns * table[SWEEP, fill * size]
    advanced = own[RF_PHASE] + (turns * own[SPIN_TUNE]) % 1.0 + turns * (own[RF_TUNE] + swept / 2)
    own[RF_PHASE], own[RF_TUNE] = advanced % 1.0, own[RF_TUNE] + swept


@Kernel
def count_block(
    fill: int,
    table: Floats,
    spins: Floats,
    marks: Integers,
    particles: Floats,
    fills: Floats,
    noise: Floats,
    seen: Floats,
) -> None:
    """Count in an interval. The turns ``marks`` cut it into parts, which start with ``spins``."""
    own, out, size = fills[:, fill], seen[fill], table.shape[1] // fills.shape[1]
    y, in_plane = 0.0, 0j
    for column in range(fill * size, (fill + 1) * size):
        one_y, one = 0.0, 0j
        for part in range(marks.size - 1):
            start, turns = float(marks[part]), float(marks[part + 1] - marks[part])
            part_y, part_in_plane = _mean_spin(table, column, spins[:, column, part], start, turns)
            one_y += part_y * (turns / marks[-1])
            one += part_in_plane * (turns / marks[-1])
        lag = TAU * particles[LAG, column]
        y += one_y / size
        in_plane += one * complex(math.cos(lag), math.sin(lag)) * particles[IN_PLANE_SHARE, column]

    # The laboratory's p_x is Im(wave · exp(iθ)) at the RF phase θ of the engines.
    wave = in_plane * complex(own[X_OF_X], own[X_OF_Z]) / size
    out[TRUE_Y], out[TRUE_IN_PLANE] = own[Y_OF_Y] * y, abs(in_plane) / size
    out[TRUE_PHASE] = _wrapped(own[SENSE] * math.atan2(wave.imag, wave.real) - own[START_PHASE])
    for side, sign in ((LEFT, 1.0), (RIGHT, -1.0)):
        mean = own[EVENTS] / 4 * (1 + sign * own[POWER] * out[TRUE_Y])
        out[side] = poisson(mean, noise[fill, side])
    for quarter in range(4):
        p_x = BIN_MEAN * wave.imag + own[X_OF_Y] * y
        for side, sign in ((UP + quarter, 1.0), (DOWN + quarter, -1.0)):
            out[side] = poisson(own[EVENTS] / 16 * (1 + sign * own[POWER] * p_x), noise[fill, side])
        wave *= complex(0.0, own[SENSE])

    sine = out[UP] - out[DOWN] - out[UP + 2] + out[DOWN + 2]
    cosine = own[SENSE] * (out[UP + 1] - out[DOWN + 1] - out[UP + 3] + out[DOWN + 3])
    out[MEASURED_PHASE] = _wrapped(own[SENSE] * math.atan2(sine, cosine) - own[START_PHASE])
    out[PHASE_ERROR] = math.sqrt(max(out[UP:COUNTS].sum(), 1.0) / 2) / math.hypot(sine, cosine)
