"""Computing a scan, or its pieces, on the threads of this machine."""

import math
from collections.abc import Iterator

from ..kernels.runtime.kernel import usable_threads
from ..kernels.runtime.threads import share_out, stop_if_cancelled
from ..model.setup import Setup
from .grid import Chunk, Grid
from .pieces import Deliver, Piece, batch_samples, computed, fill_chunk
from .task import Advance, Arrays, Task

_BYTES_AT_ONCE = 2**29
_FEWEST_SAMPLES = 256  # of a batch that is worth a thread: fewer leave lanes empty
_MOST_IDLE = 0.06  # of the threads' time, at the end of a scan


def computed_here(task: Task, setup: Setup, grid: Grid, advance: Advance) -> Arrays:
    """The task's flat arrays. Many samples go a batch a thread, so that NumPy's part is shared too.

    Few samples stay on this thread, whose kernels share them out block by block.
    """
    if grid.size < 2 * _FEWEST_SAMPLES or (threads := _threads_for(task, setup, grid)) == 1:
        return computed(task, setup, grid, advance)
    arrays = task.allocate(grid.size)
    share_out(
        lambda chunk: fill_chunk(task, setup, grid, chunk, arrays, advance),
        even_chunks(grid, batch_samples(task), threads),
        threads,
    )
    return arrays


def _threads_for(task: Task, setup: Setup, grid: Grid) -> int:
    most = batch_samples(task)
    if most < _FEWEST_SAMPLES or task.samples_in_step == 1 or task.calls_user_code:
        return 1
    threads = usable_threads()
    fitting = min(threads, _BYTES_AT_ONCE // (most * task.bytes_per_sample))
    if setup.orbit == "closed":
        # Its kernel has no threads of its own, so any number gains. But the threads set up their
        # batches one after another, each for as long as the fewest samples take.
        return max(1, min(fitting, math.isqrt(grid.size // _FEWEST_SAMPLES)))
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
    most: int,
    deliver: Deliver,
    advance: Advance,
) -> None:
    """A piece a thread, since a piece may be a single block, which a kernel cannot share out."""

    def work(piece: Piece) -> None:
        def step(share: float) -> None:
            stop_if_cancelled()
            advance(share * piece.size / grid.size)

        deliver(piece, computed(task, setup, piece.of(grid), step, piece.start))

    threads = min(usable_threads(), _BYTES_AT_ONCE // (most * task.bytes_per_sample))
    share_out(work, pieces, threads if most < grid.size else 1, as_one=False)
