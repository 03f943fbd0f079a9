"""The lattice functions behind each element, from the trail of eleven probing particles."""

from ..arrays import Floats, Integers
from ..lanes import gather
from ..maths import angle_of
from ..runtime.kernel import Kernel, inlined, subroutine
from ..runtime.simd import Rows, Vector, allocate, fma, lane, release, rint, rows_of
from .closed_orbit import RINGS
from .findings import RECORDED_ORBIT
from .maps import drifted
from .particles import load
from .spin_rules import Point

# The probes: the orbit; the imaginary parts of the two modes; their real parts; the opposites of
# those four; and a pair on either side in δ.
IMAGINARY, REAL, OPPOSITE, OFF_MOMENTUM, PROBES = 1, 3, 4, 9, 11
_STAGE_ROWS = PROBES * RECORDED_ORBIT + 2
_PER_PLANE = 5  # outputs: β, α, the phase, and the dispersion of the offset and of its momentum
_RUN = 8  # elements that are written together, which fills whole cache lines


@inlined
def _odd_part(rows: Rows, first: int, second: int, beyond: Vector) -> Point:
    a = drifted(load(rows + RECORDED_ORBIT * first), beyond, beyond, beyond)[0]
    b = drifted(load(rows + RECORDED_ORBIT * second), beyond, beyond, beyond)[0]
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@subroutine
def _at_exit(values: Rows, rows: Rows, beyond: Vector, momentum: Vector, step: float) -> None:
    """``beyond`` metres behind a stage. β and α are Edwards and Teng's."""
    dispersion = _odd_part(rows, OFF_MOMENTUM, OFF_MOMENTUM + 1, beyond)
    for plane in range(2):
        real = _odd_part(rows, REAL + plane, REAL + OPPOSITE + plane, beyond)
        imaginary = _odd_part(rows, IMAGINARY + plane, IMAGINARY + OPPOSITE + plane, beyond)
        q, p, out = 2 * plane, 2 * plane + 1, values + _PER_PLANE * plane
        per_area = 1.0 / abs(real[q] * imaginary[p] - imaginary[q] * real[p])
        out[0] = fma(real[q], real[q], imaginary[q] * imaginary[q]) * per_area
        out[1] = -fma(real[q], real[p], imaginary[q] * imaginary[p]) * per_area
        # The crossings so far place the phase within half a turn, and a drift adds less than that.
        guess = 0.5 * rows[_STAGE_ROWS - 2 + plane] + 0.25
        at_stage = _odd_part(rows, REAL + plane, REAL + OPPOSITE + plane, 0.0 * beyond)[q]
        phase = angle_of(at_stage, fma(-beyond, imaginary[p], imaginary[q]))
        guess = phase + rint(guess - phase) + 0.25
        phase = angle_of(real[q], imaginary[q])
        out[2] = phase + rint(guess - phase)
        out[3] = dispersion[q] * (0.5 / step)
        out[4] = fma(dispersion[p] * (0.5 / step), momentum, rows[p])


@Kernel
def lattice_functions_block(
    vector: int,
    trails: Floats,
    starts: Floats,
    step: float,
    last_stage: Integers,
    beyond: Floats,
    beta_x: Floats,
    alpha_x: Floats,
    phase_x: Floats,
    dispersion_x: Floats,
    dispersion_px: Floats,
    beta_y: Floats,
    alpha_y: Floats,
    phase_y: Floats,
    dispersion_y: Floats,
    dispersion_py: Floats,
) -> None:
    """``starts`` has a stage's rows for the start of the turn, and then 1 + δ.

    The outputs are (samples, elements). ``step`` is the δ of the last pair of probes.
    """
    outputs = (
        beta_x,
        alpha_x,
        phase_x,
        dispersion_x,
        dispersion_px,
        beta_y,
        alpha_y,
        phase_y,
        dispersion_y,
        dispersion_py,
    )
    first, trail = vector * RINGS, rows_of(trails, RINGS) + vector * trails.shape[1]
    start = allocate(_STAGE_ROWS + 1 + _RUN * 2 * _PER_PLANE, RINGS)
    values = start + (_STAGE_ROWS + 1)
    gather(start, starts, first, RINGS)
    momentum = start[_STAGE_ROWS]
    for begin in range(0, beyond.size, _RUN):
        count = min(_RUN, beyond.size - begin)
        for slot in range(count):
            stage, length = last_stage[begin + slot], 0.0 * momentum + beyond[begin + slot]
            rows = trail + _STAGE_ROWS * stage if stage >= 0 else start
            _at_exit(values + 2 * _PER_PLANE * slot, rows, length, momentum, step)
        for row in range(2 * _PER_PLANE):
            output = outputs[row]
            for place in range(min(RINGS, starts.shape[1] - first)):
                for slot in range(count):
                    output[first + place, begin + slot] = lane(
                        values, 2 * _PER_PLANE * slot + row, place
                    )
    release(start)
