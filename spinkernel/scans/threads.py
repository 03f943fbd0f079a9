"""Computing a scan, or its pieces, on the threads of this machine."""

import math
from collections.abc import Iterator

from ..kernels.runtime.kernel import usable_threads
from ..kernels.runtime.threads import share_out
from ..model.setup import Setup
from .grid import Chunk, Grid
from .pieces import Deliver, Piece, batch_samples, computed, fill_chunk
from .task import Advance, Arrays, Task

_BYTES_AT_ONCE = 2**29
_FEWEST_SAMPLES = 256  # of a batch that is worth a thread: fewer leave lanes empty
_MOST_IDLE = 0.06  # of the threads' time, at the end of a scan


def computed_here(task: Task, setup: Setup, grid: Grid, advance: Advance) -> Arrays:
    """The task's flat arrays. Kernels share their samples out through ``prange``.

    Where it pays, threads also share the NumPy work between the kernels, a batch each.
    """
    may_gain = task.gains_from_threads and grid.size >= 2 * _FEWEST_SAMPLES
    if not may_gain or (threads := _threads_for(task, grid)) == 1:
        return computed(task, setup, grid, advance)
    arrays = task.allocate(grid.size)
    share_out(
        lambda chunk: fill_chunk(task, setup, grid, chunk, arrays, advance),
        even_chunks(grid, batch_samples(task), threads),
        threads,
    )
    return arrays


def _threads_for(task: Task, grid: Grid) -> int:
    most = batch_samples(task)
    if most < _FEWEST_SAMPLES or task.samples_in_step == 1 or task.calls_user_code:
        return 1
    threads = usable_threads()
    fitting = min(threads, _BYTES_AT_ONCE // (most * task.bytes_per_sample))
    return threads if fitting == threads and 2 * grid.size > threads * most else 1


def even_chunks(grid: Grid, most: int, threads: int) -> list[Chunk]:
    """Chunks of at most so many samples, as few as let the threads finish together."""
    fewest = math.ceil(grid.size / (threads * most))
    for rounds in range(fewest, fewest + 8):
        even = math.ceil(grid.size / (threads * rounds))
        rows = (math.prod(grid.shape[axis + 1 :]) for axis in range(len(grid.shape)))
        row = next(size for size in rows if size <= even)
        chunks = list(grid.chunks(min(most, row * math.ceil(even / row))))
        longest = math.ceil(len(chunks) / threads) * (chunks[0].stop - chunks[0].start)
        if grid.size >= (1 - _MOST_IDLE) * threads * longest:
            break
    return chunks


def compute_here(
    task: Task,
    setup: Setup,
    grid: Grid,
    pieces: Iterator[Piece],
    deliver: Deliver,
    advance: Advance,
) -> None:
    """Compute the pieces of a checkpoint, and ``deliver`` each. Threads share the writing."""

    def work(group: list[Piece]) -> None:
        whole = group[0] if len(group) == 1 else Piece(group[0].start, group[-1].stop, None)
        arrays = computed(
            *(task, setup, whole.of(grid)),
            lambda share: advance(share * whole.size / grid.size),
            whole.start,
        )
        for piece in group:
            part = slice(piece.start - whole.start, piece.stop - whole.start)
            deliver(piece, {name: values[part] for name, values in arrays.items()})

    share_out(work, _grouped(task, pieces), _threads_for(task, grid))


def _grouped(task: Task, pieces: Iterator[Piece]) -> Iterator[list[Piece]]:
    """A small piece may be a single block, so neighbours are joined to give each thread one."""
    most = usable_threads() if task.samples_in_step > 1 else 1
    group: list[Piece] = []
    for piece in pieces:
        if group and piece.start != group[-1].stop:
            yield group
            group = []
        group.append(piece)
        size = len(group) * piece.size * task.bytes_per_sample
        if piece.box is not None or len(group) == most or 2 * size > _BYTES_AT_ONCE:
            yield group
            group = []
    if group:
        yield group
