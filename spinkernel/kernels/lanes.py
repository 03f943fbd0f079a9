"""Copying the columns of a table, one a sample, into the lanes of vectors and back."""

from .arrays import Floats
from .runtime.kernel import subroutine
from .runtime.simd import Rows, columns_at, lane, prefetch, set_lane


def blocks_of(samples: int, width: int) -> int:
    """How many vectors of ``width`` lanes hold the samples."""
    return -(-samples // width)


@subroutine
def gather(rows: Rows, table: Floats, first: int, width: int) -> None:
    """Copy columns into lanes; spare lanes repeat the last sample."""
    last = table.shape[1] - 1
    if first + width > last:
        for row in range(table.shape[0]):
            for index in range(width):
                set_lane(rows, row, index, table[row, min(first + index, last)])
        return
    # The processor cannot foresee the reads from so many rows, so it is told of the next ones.
    ahead = min(first + 2 * width - 1, last)
    for row in range(table.shape[0]):
        rows[row] = columns_at(rows, table, row, first)
        prefetch(table, row, ahead)


@subroutine
def scatter(rows: Rows, table: Floats, first: int, width: int) -> None:
    """Copy lanes back into columns."""
    for row in range(table.shape[0]):
        for index in range(min(width, table.shape[1] - first)):
            table[row, first + index] = lane(rows, row, index)
