"""Computing the pieces of a scan on this machine."""

import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from itertools import islice

from ..kernels.jit import usable_threads
from ..model.setup import Setup
from .grid import Grid
from .pieces import Deliver, Piece, computed
from .task import Advance, Task

_BYTES_AT_ONCE = 2**29
_WAKE_SECONDS = 0.2  # an endless wait does not see Ctrl-C on every system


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
    threads = max(1, min(usable_threads(), _BYTES_AT_ONCE // (most * task.bytes_per_sample)))
    stopped = threading.Event()

    def work(piece: Piece) -> None:
        def step(share: float) -> None:
            if stopped.is_set():
                raise CancelledError
            advance(share * piece.size / grid.size)

        deliver(piece, computed(task, setup, piece.of(grid), step, piece.start))

    if threads == 1 or most >= grid.size:
        for piece in pieces:
            work(piece)
        return
    running: set[Future[None]] = set()
    with ThreadPoolExecutor(threads, thread_name_prefix="spinkernel") as pool:
        try:
            while True:
                running |= {pool.submit(work, p) for p in islice(pieces, threads - len(running))}
                if not running:
                    return
                finished, running = wait(running, _WAKE_SECONDS, FIRST_COMPLETED)
                for future in finished:
                    future.result()
        finally:
            stopped.set()
