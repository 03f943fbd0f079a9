"""Chains of rotations, one chain a sample, as quaternions that keep tiny angles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Floats, Integers
from .lanes import blocks_of, gather, scatter
from .maths import product, quaternion_of, renormalised
from .runtime.kernel import Kernel, inlined
from .runtime.simd import WIDE, Rows, Vector, allocate, release


@inlined
def _component(rows: Rows, constants: Floats, sources: Integers, index: int) -> Vector:
    return rows[sources[index]] + constants[index]


@Kernel
def chain_block(
    block: int, varying: Floats, constants: Floats, sources: Integers, chained: Floats
) -> None:
    zero = varying.shape[0]
    rows = allocate(zero + 5, WIDE)
    gather(rows, varying, block * WIDE, WIDE)
    rows[zero] = 0.0
    path = rows[zero]
    total = (path + 1.0, path, path, path)
    for step in range(0, sources.size, 3):
        x = _component(rows, constants, sources, step)
        y = _component(rows, constants, sources, step + 1)
        z = _component(rows, constants, sources, step + 2)
        rotation, angle = quaternion_of(x, y, z)
        total = product(rotation, total)
        path += angle
    rows[0], rows[1], rows[2], rows[3] = renormalised(total)
    rows[4] = path
    scatter(rows, chained, block * WIDE, WIDE)
    release(rows)


def chain(vectors: Sequence[Sequence[Any]]) -> Floats:
    """Apply rotation vectors in order; their components are numbers or arrays that broadcast.

    Returns the quaternion's w, x, y, z and the sum of all angles, stacked on a first axis.
    """
    components = [component for vector in vectors for component in vector]
    arrays = {i: v for i, v in enumerate(components) if isinstance(v, np.ndarray) and v.ndim}
    shapes = {array.shape for array in arrays.values()} or {()}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()
    samples = math.prod(shape)
    varying = np.empty((len(arrays), *shape))
    sources = [len(arrays)] * len(components)
    for row, (index, array) in enumerate(arrays.items()):
        varying[row], sources[index], components[index] = array, row, 0.0
    chained = np.empty((5, samples))
    chain_block(
        blocks_of(samples, WIDE),
        *(varying.reshape(len(arrays), samples), np.array(components, float)),
        *(np.array(sources, np.int64), chained),
        operations=100 * samples * len(vectors),
    )
    return chained.reshape(5, *shape)
