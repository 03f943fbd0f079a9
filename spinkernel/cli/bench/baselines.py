"""What the engines' speed is measured against: the obvious loop, and the processor's limit."""

import math

import numba
import numpy as np

from ...kernels.arrays import Floats
from ...kernels.runtime.kernel import Kernel
from ...kernels.runtime.simd import WIDE, allocate, fma, lane, release

_CHAINS = 7  # of two registers each: with the constant, they fit in the 16 of AVX2
FMAS_PER_ROUND = _CHAINS * WIDE


@numba.njit(parallel=True)
def plain_loop(
    rings: Floats, axes: Floats, kicks: Floats, steps: Floats, stride: int, spins: Floats
) -> None:
    """Tracking as one would first write it. ``spins[:, 0]`` holds the start of each sample."""
    for i in numba.prange(spins.shape[0]):
        m, (a, b, c), (x, y, z) = rings[i], axes[i], spins[i, 0]
        for point in range(1, spins.shape[1]):
            for turn in range((point - 1) * stride + 1, point * stride + 1):
                x, y, z = (
                    m[0, 0] * x + m[0, 1] * y + m[0, 2] * z,
                    m[1, 0] * x + m[1, 1] * y + m[1, 2] * z,
                    m[2, 0] * x + m[2, 1] * y + m[2, 2] * z,
                )
                angle = kicks[i] * math.cos(steps[i] * turn)
                cosine, sine = math.cos(angle), math.sin(angle)
                along = (1 - cosine) * (a * x + b * y + c * z)
                x, y, z = (
                    cosine * x + sine * (b * z - c * y) + along * a,
                    cosine * y + sine * (c * x - a * z) + along * b,
                    cosine * z + sine * (a * y - b * x) + along * c,
                )
            spins[i, point, 0], spins[i, point, 1], spins[i, point, 2] = x, y, z


@Kernel
def fma_block(block: int, rounds: int, seeds: Floats) -> None:
    rows = allocate(_CHAINS, WIDE)
    for row in range(_CHAINS):
        rows[row] = seeds[row]
    a, b, c, d, e, f, g = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6]
    k = seeds[_CHAINS]
    for _ in range(rounds):
        a, b, c, d = fma(a, k, k), fma(b, k, k), fma(c, k, k), fma(d, k, k)
        e, f, g = fma(e, k, k), fma(f, k, k), fma(g, k, k)
    rows[0] = a + b + c + d + e + f + g
    for index in range(WIDE):
        seeds[0] += lane(rows, 0, index)
    release(rows)


def only_fmas(rounds: int) -> int:
    """Run independent FMAs in registers on one thread; return how many."""
    fma_block(1, rounds, np.linspace(0.1, 0.5, _CHAINS + 1))
    return rounds * FMAS_PER_ROUND
