"""Newton's step towards the closed orbit, from a turn of the orbit and its neighbours."""

from ..runtime.kernel import inlined, subroutine
from ..runtime.simd import Rows, Vector, fma, where_positive
from . import findings as found
from . import particles as own
from .workspace import BEAM, FOUND, READINGS

# The orbit comes first, then its neighbours along these coordinates. Only a cavity needs ζ.
NEIGHBOURS = (own.X, own.SLOPE_X, own.Y, own.SLOPE_Y, own.DELTA, own.ZETA)

# Rows of the solver's own
MATRIX = 0  # 6 × 6, of one turn
INVERSE = 36  # 4 × 4: (1 − M)⁻¹ in the transverse planes
FOLLOWING = 52  # 4 × 2: how the closed orbit in those planes follows ζ and δ
LONGITUDINAL = 60  # 2 × 2: (1 − M)⁻¹ for ζ and δ, with the other planes closed
SPARE = 64
SLOPES = 80  # six for each monitor's channel: how its reading follows the start


@subroutine
def launch_neighbours(work: Rows, particles: Rows, count: int, apart: Vector) -> None:
    for index in range(count):
        particle = particles + own.SIZE * index
        if index and index < 5:  # the same momentum
            for row in range(own.FLOWS):
                particle[row] = particles[row]
        else:
            own.launch(particle, work + (FOUND + found.START), work + BEAM)
        if index:
            particle[NEIGHBOURS[index - 1]] += apart
        if index == 5:
            own.take_momentum(particle, work + BEAM)


@subroutine
def _invert(solver: Rows) -> None:
    """By Faddeev and LeVerrier, which needs no pivot."""
    matrix, inverse, product = solver + MATRIX, solver + INVERSE, solver + SPARE
    for at in range(16):
        inverse[at] = 0.0 if at % 5 else 1.0
    for power in range(1, 5):
        for at in range(16):
            product[at] = inverse[at]
            for k in range(4):
                product[at] -= matrix[6 * (at >> 2) + k] * inverse[4 * k + (at & 3)]
        mean = (product[0] + product[5] + product[10] + product[15]) / power
        for at in range(16):
            if power == 4:
                inverse[at] = where_positive(abs(mean), inverse[at] / mean, 0.0)
            else:
                inverse[at] = product[at] if at % 5 else product[at] - mean


@subroutine
def _invert_longitudinal(solver: Rows) -> Vector:
    """Returns how the turn's delay changes with δ."""
    matrix, following, rest = solver + MATRIX, solver + FOLLOWING, solver + SPARE
    for at in range(8):
        following[at] = 0.0
        for k in range(4):
            following[at] += solver[INVERSE + 4 * (at >> 1) + k] * matrix[6 * k + 4 + (at & 1)]
    for at in range(4):
        row = matrix + 6 * (4 + (at >> 1))
        rest[at] = (0.0 if at % 3 else 1.0) - row[4 + (at & 1)]
        for k in range(4):
            rest[at] -= row[k] * following[2 * k + (at & 1)]
    determinant = rest[0] * rest[3] - rest[1] * rest[2]
    scale = where_positive(abs(determinant), 1.0 / determinant, 0.0)
    own.store(
        solver + LONGITUDINAL,
        (scale * rest[3], -scale * rest[1], -scale * rest[2], scale * rest[0]),
    )
    return rest[1]


@inlined
def coupling_of(m: Rows) -> tuple[Vector, Vector, Vector, Vector]:
    """The lower left block of M + M⁻¹, for a 6 × 6 matrix in rows."""
    return m[12] + m[9], m[13] - m[3], m[18] - m[8], m[19] + m[2]


@inlined
def traces_of(m: Rows) -> tuple[Vector, Vector, Vector]:
    """Each plane's trace, and the determinant of their coupling."""
    a, b, c, d = coupling_of(m)
    return m[0] + m[7], m[14] + m[21], a * d - b * c


@subroutine
def take_matrix(
    solver: Rows,
    particles: Rows,
    count: int,
    readings: Rows,
    monitors: int,
    wanted: Vector,
    apart: Vector,
) -> Vector:
    """From the neighbours, in the lanes where it is ``wanted``. With all six, returns the slip."""
    inverse = 1.0 / apart
    for index in range(1, count):
        neighbour, column = particles + own.SIZE * index, NEIGHBOURS[index - 1]
        for row in range(6):
            at, change = MATRIX + 6 * row + column, neighbour[row] - particles[row]
            solver[at] = where_positive(wanted, change * inverse, solver[at])
        for monitor in range(monitors):
            at, reading = SLOPES + 6 * monitor + column, readings + READINGS * monitor
            solver[at] = where_positive(wanted, (reading[index] - reading[0]) * inverse, solver[at])
    _invert(solver)
    return _invert_longitudinal(solver) if count > 6 else 0.0 * wanted


@subroutine
def average_matrix(
    solver: Rows, particles: Rows, count: int, apart: Vector, is_first: bool
) -> None:
    """Half of the matrix from the neighbours on one side. Both halves leave no second order."""
    for index in range(1, count):
        neighbour, column = particles + own.SIZE * index, NEIGHBOURS[index - 1]
        for row in range(6):
            at, half = MATRIX + 6 * row + column, 0.5 * (neighbour[row] - particles[row]) / apart
            solver[at] = half if is_first else solver[at] + half


@subroutine
def _close(work: Rows, solver: Rows, orbit: Rows, has_rf: Vector) -> None:
    """The change of the start that closes the orbit, into ``SPARE``."""
    start, step = work + (FOUND + found.START), solver + SPARE
    for i in range(4):
        step[i] = 0.0
        for k in range(4):
            step[i] = fma(solver[INVERSE + 4 * i + k], orbit[k] - start[k], step[i])
    zeta, delta = orbit[own.ZETA] - start[own.ZETA], orbit[own.DELTA] - start[own.DELTA]
    for k in range(4):
        zeta, delta = (
            fma(solver[MATRIX + 24 + k], step[k], zeta),
            fma(solver[MATRIX + 30 + k], step[k], delta),
        )
    for i in range(2):
        row = solver + (LONGITUDINAL + 2 * i)
        step[4 + i] = where_positive(has_rf, fma(row[0], zeta, row[1] * delta), 0.0)
    for i in range(4):
        row = solver + (FOLLOWING + 2 * i)
        step[i] += where_positive(has_rf, fma(row[0], step[4], row[1] * step[5]), 0.0)


@subroutine
def take_step(
    work: Rows,
    solver: Rows,
    orbit: Rows,
    steering: tuple[Rows, Rows, int, int],
    has_rf: Vector,
    live: Vector,
) -> Vector:
    """Towards the closed orbit whose readings the steerers cannot lessen. Returns its size.

    ``steering`` is the readings, the gain, and the counts of the monitors' and steerers' channels.
    """
    readings, gain, monitors, steerers = steering
    step, rows = solver + SPARE, work + FOUND
    _close(work, solver, orbit, has_rf)
    for monitor in range(monitors):
        reading = readings + READINGS * monitor
        for k in range(6):
            reading[0] = fma(solver[SLOPES + 6 * monitor + k], step[k], reading[0])
    size = 0.0 * live
    for output in range(steerers + 6):
        change = 0.0 * live
        for monitor in range(monitors):
            change = fma(gain[output * monitors + monitor], readings[READINGS * monitor], change)
        target = rows + (found.KICKS + output)
        if output >= steerers:
            step[output - steerers] += change
            change, target = step[output - steerers], rows + (found.START + output - steerers)
        target[0] = where_positive(live, target[0] + change, target[0])
        # ζ matters as far as the cavities make δ of it.
        size += abs(change * rows[found.FOCUS] if output == steerers + own.ZETA else change)
    for plane in range(2):
        miss = abs(step[2 * plane]) + abs(step[2 * plane + 1])
        rows[found.MISS + plane] = where_positive(live, miss, rows[found.MISS + plane])
    return size
