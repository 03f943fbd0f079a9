"""Running a scan in pieces: with a checkpoint, on a cluster, or both."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from ..model.setup import Setup
from .checkpoint import Store
from .cluster import check_client, compute_on
from .grid import Grid
from .memory import fits
from .pieces import Piece, cut, piece_samples, shaped_like
from .progress import Progress
from .task import Arrays, Task
from .threads import compute_here

# A larger result stays in its checkpoint, however much memory is free.
_MOST_LOADED_BYTES = 2**28


def run_in_pieces(task: Task, setup: Setup, grid: Grid, checkpoint: Any, client: Any) -> Any:
    """The task's arrays in the grid's shape; lazy ones for a large checkpoint."""
    if client is not None:
        check_client(client)
    most, size = piece_samples(task, grid), grid.size * task.bytes_per_sample
    store = None if checkpoint is None else Store(checkpoint, task, setup, grid, most)
    pieces = cut(grid, most)
    is_lazy = store is not None and (size > _MOST_LOADED_BYTES or not fits(size))
    arrays = {} if is_lazy else task.allocate(grid.size)
    progress = Progress(task.function)
    advance = progress.part(1.0)

    def gather(piece: Piece, finished: Arrays) -> None:
        for name, values in arrays.items():
            values[piece.start : piece.stop] = finished[name]

    def deliver(piece: Piece, finished: Arrays) -> None:
        if store is not None:
            store.write(piece, finished)
        gather(piece, finished)

    def unfinished() -> Iterator[Piece]:
        for piece in pieces:
            if store is None or (finished := store.read_all(piece)) is None:
                yield piece
            else:
                gather(piece, finished)
                advance(piece.size / grid.size)

    with progress, ExitStack() as stack:
        if store is not None:
            stack.callback(store.release_if_empty)
        if client is None:
            compute_here(task, setup, grid, unfinished(), deliver, advance)
        else:
            compute_on(client, task, setup, grid, unfinished(), deliver, advance)
    if store is not None:
        store.tidy()
        if is_lazy:
            from .lazy import Stored

            return {v.name: Stored(store, pieces, grid.shape, v) for v in task.variables}
    return shaped_like(grid, arrays)
