"""Computing a scan, or a piece of one that is saved or sent as a whole."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.setup import Setup
from .grid import Chunk, Grid
from .task import Advance, Arrays, Task

_BATCH_SAMPLES = 2**14  # keeps NumPy's temporaries in the cache
_BATCH_BYTES = 2**26

# The cut depends on these alone, so that any machine can resume any checkpoint.
_PIECES = 256
_FEWEST_PIECES = 16
_PIECE_BYTES = 2**24
_BLOCK = 32  # samples: whole SIMD blocks on every processor
_SMALLEST_BOX = 512  # samples: below it a box would leave too many lanes empty


def computed(task: Task, setup: Setup, grid: Grid, advance: Advance, first: int = 0) -> Arrays:
    """The task's flat arrays for a grid whose samples are those from ``first`` on of a scan."""
    arrays = task.allocate(grid.size)
    if not grid.values and not first:
        part = _Part(advance, 1.0)
        task.fill(grid.batch(setup), arrays, part.advance)
        part.advance(1.0)
        return arrays
    for chunk in grid.chunks(batch_samples(task)):
        fill_chunk(task, setup, grid, chunk, arrays, advance, first)
    return arrays


def batch_samples(task: Task) -> int:
    """The most samples that are filled at once."""
    return max(1, min(_BATCH_SAMPLES, _BATCH_BYTES // task.bytes_per_sample))


def fill_chunk(
    task: Task,
    setup: Setup,
    grid: Grid,
    chunk: Chunk,
    arrays: Arrays,
    advance: Advance,
    first: int = 0,
) -> None:
    """Write a chunk's part of the flat arrays of the whole grid."""
    part = _Part(advance, (chunk.stop - chunk.start) / grid.size)
    out = {name: values[chunk.start : chunk.stop] for name, values in arrays.items()}
    batch = grid.batch(setup, chunk.box)
    task.fill(batch._replace(first=first + chunk.start) if first else batch, out, part.advance)
    part.advance(1.0)


def shaped_like(grid: Grid, arrays: Arrays) -> Arrays:
    """Flat arrays with the grid's dimensions in place of their first."""
    return {name: a.reshape(grid.shape + a.shape[1:]) for name, a in arrays.items()}


@dataclass(slots=True)
class _Part:
    """Passes on a batch's shares, up to the whole of it."""

    outer: Advance
    weight: float
    left: float = 1.0

    def advance(self, share: float) -> None:
        share = min(share, self.left)
        self.left -= share
        self.outer(share * self.weight)


class Piece(NamedTuple):
    """The samples from ``start`` to ``stop`` in flat order, which may form a ``box``."""

    start: int
    stop: int
    box: tuple[slice, ...] | None

    @property
    def size(self) -> int:
        return self.stop - self.start

    def of(self, grid: Grid) -> Grid:
        """These samples as a scan of their own."""
        if not grid.values:
            return grid
        where = self.box or np.unravel_index(np.arange(self.start, self.stop), grid.shape)
        values = {name: values[where[grid.axes[name]]] for name, values in grid.values.items()}
        return Grid(values, grid.units, len(values) if self.box is None else grid.columns)


Deliver = Callable[[Piece, Arrays], None]


def piece_samples(task: Task, grid: Grid) -> int:
    """The most samples in a piece: few enough to resume and to share, in whole blocks."""
    block = _BLOCK if task.samples_in_step > 1 else 1
    while block > task.samples_in_step and grid.size < _FEWEST_PIECES * block:
        block //= 2
    fitting = _PIECE_BYTES // (block * task.bytes_per_sample)
    blocks = max(1, min(math.ceil(grid.size / (_PIECES * block)), fitting))
    most = min(blocks * block, max(1, _BATCH_BYTES // task.bytes_per_sample))
    return most if most >= block else 1 << (most.bit_length() - 1)


def cut(grid: Grid, most: int) -> list[Piece]:
    """Cover the scan in order. Large pieces are boxes, in which samples share their rings."""
    if most >= _SMALLEST_BOX:
        return [Piece(*chunk) for chunk in grid.chunks(most)]
    return [Piece(at, min(at + most, grid.size), None) for at in range(0, grid.size, most)]
