"""The rows that a kernel keeps for a vector of rings, and filling them from the tables."""

from ..arrays import Floats, Integers
from ..maths import TAU
from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, set_lane
from . import coefficients as coef
from . import findings as found
from . import stages as col
from .preparing import place, prepare, read_stage

BEAM = 0  # in the columns of the table's last row
DISTANCE = 9  # m of the design path since ζ was brought up to date
RF_SIGN = 10  # of the cavities' slope: that of the slip factor, or 0 until that is known
SIDES = 11  # two: on which side of the first particle the next two were last seen
SIZE = 13  # the largest offset or slope of the orbit, which sets its rounding
LAST_ROTATION = 14  # four
GIVEN = 18  # a stage's settings
FOUND = GIVEN + col.COLUMNS  # in the order of `findings`, and a 0 for the kick of no channel

# The rows of the settings that vary, each cell's row among them, and whether the stages are kept
Supply = tuple[Rows, Integers, bool]
# The work rows, the stages' coefficients, the monitors' readings, the trail, the table, the codes
Ring = tuple[Rows, Rows, Rows, Rows, Floats, Integers, Supply]
READINGS = 7  # rows for each monitor's channel: one for each particle


@subroutine
def pick(rows: Rows, table: Floats, columns: Integers, first: int, width: int) -> None:
    """Copy the chosen ``columns``, from the ``first`` on, into lanes. The last fills the rest."""
    for row in range(table.shape[0]):
        for index in range(width):
            set_lane(rows, row, index, table[row, columns[min(first + index, columns.size - 1)]])


@inlined
def stage_rows(codes: Integers, asked: int) -> int:
    """How many rows the stages' coefficients take."""
    return coef.STRIDE * (1 if asked & found.NO_ROOM else codes.shape[0])


@subroutine
def prepare_stage(ring: Ring, index: int) -> Rows:
    """Returns its rows. If the stages are not kept, they all have the same ones."""
    work, stages, _, _, table, codes, (varying, sources, is_kept) = ring
    stage = stages + index * coef.STRIDE * is_kept
    read_stage(work + GIVEN, varying, table, sources, index, col.COLUMNS)
    prepare(stage, work + GIVEN, work + BEAM, codes[index, col.KIND], codes[index, col.FLAGS])
    return stage


@subroutine
def set_up(ring: Ring, is_first: bool) -> None:
    """Prepare the stages that are kept: all for the first vector of rings, then those that vary."""
    work, stages, _, _, table, codes, (varying, sources, is_kept) = ring
    given, beam = work + GIVEN, work + BEAM
    given[coef.ZERO] = work[FOUND + found.FOCUS] = 0.0
    read_stage(given, varying, table, sources, codes.shape[0], col.ETA + 1)
    for column in range(col.ANOMALY, col.ETA + 1):
        beam[column] = given[column]
    for index in range(codes.shape[0]):
        kind, flags = codes[index, col.KIND], codes[index, col.FLAGS]
        if kind == col.CAVITY:
            stage = prepare_stage(ring, index)
            slope = stage[coef.VOLTAGE] * stage[coef.WAVE_NUMBER]
            work[FOUND + found.FOCUS] += TAU * slope / beam[col.BETA]
        elif is_kept and (is_first or flags & col.VARIES):
            prepare_stage(ring, index)
        elif is_kept and flags & col.PLACE_VARIES:
            read_stage(given, varying, table, sources, index, col.ERROR)
            place(stages + index * coef.STRIDE, given, kind, flags)
