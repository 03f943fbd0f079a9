"""The sums of a bunch's spins and of their products, with the points in time in the lanes."""

import numpy as np

from ..arrays import Floats
from ..lanes import blocks_of
from ..maths import cos_sin, turned
from ..runtime.kernel import Kernel
from ..runtime.simd import NARROW, allocate, fma, lane, release, set_lane

_PARTICLES = 32  # in a block, whatever the threads are, so that the sums do not depend on them
_SUMS = 9  # three components and six products
_PRODUCTS = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])
_ORIGIN, _TURN, _SPIN = 0, 3, 4  # rows in front of a vector's sums
_ROWS = _SPIN + 3 + _SUMS


@Kernel
def moments_block(block: int, spins: Floats, swings: Floats, origin: Floats, sums: Floats) -> None:
    """``origin`` has the three components that are taken off, and the turns in a fourth row."""
    last, vectors = spins.shape[2] - 1, -(-spins.shape[2] // NARROW)
    work = allocate(vectors * _ROWS, NARROW)
    for vector in range(vectors):
        for row in range(_ROWS):
            for place in range(NARROW):
                point = min(vector * NARROW + place, last)
                set_lane(work, vector * _ROWS + row, place, origin[row, point] if row < 4 else 0.0)
    for particle in range(block * _PARTICLES, min((block + 1) * _PARTICLES, spins.shape[1])):
        size, phase, tune = swings[0, particle], swings[1, particle], swings[2, particle]
        for vector in range(vectors):
            rows, first = work + vector * _ROWS, vector * NARROW
            for row in range(3):
                for place in range(NARROW):
                    set_lane(
                        rows, _SPIN + row, place, spins[row, particle, min(first + place, last)]
                    )
        for vector in range(vectors):
            rows = work + vector * _ROWS
            x, y, z = rows[_SPIN], rows[_SPIN + 1], rows[_SPIN + 2]
            if size:
                cosine, sine = cos_sin(size * cos_sin(tune * rows[_TURN] + phase)[0])
                z, x = turned(z, x, cosine, sine)
            x, y, z = x - rows[_ORIGIN], y - rows[_ORIGIN + 1], z - rows[_ORIGIN + 2]
            total = rows + (_SPIN + 3)
            total[0], total[1], total[2] = total[0] + x, total[1] + y, total[2] + z
            total[3], total[4], total[5] = (
                fma(x, x, total[3]),
                fma(x, y, total[4]),
                fma(x, z, total[5]),
            )
            total[6], total[7], total[8] = (
                fma(y, y, total[6]),
                fma(y, z, total[7]),
                fma(z, z, total[8]),
            )
    for row in range(_SUMS):
        for point in range(last + 1):
            at = point // NARROW * _ROWS + _SPIN + 3 + row
            sums[block, row, point] = lane(work, at, point % NARROW)
    release(work)


def moments(spins: Floats, swings: Floats, turns: Floats, origin: Floats) -> tuple[Floats, Floats]:
    """The sum of ``spins``, (3, particles, points), less ``origin``, and that of their products.

    Each spin is first turned about y by its synchrotron motion. ``swings`` has that angle's
    amplitude, its phase and its tune in three rows, all in turns.
    """
    sums = np.empty((blocks_of(spins.shape[1], _PARTICLES), _SUMS, spins.shape[2]))
    moments_block(
        len(sums), spins, swings, np.vstack([origin, turns]), sums, operations=20 * spins.size
    )
    total = sums.sum(axis=0)
    return total[:3], total[_PRODUCTS]
