"""Python threads for the NumPy work between kernels.

For every kernel's call but the briefest, each asks the thread that started it, where ``prange``
is safe and Ctrl-C is heard. It waits for the answer while the others go on with their NumPy work.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from itertools import count, islice
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

_WAKE_SECONDS = 0.05  # an endless wait does not see Ctrl-C on every system


class _Requests:
    """The calls that the threads want their starting thread to make."""

    def __init__(self, threads: int) -> None:
        self.threads, self.is_closed = threads, False
        self._queue: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()

    def ask(self, function: Callable[[], Result]) -> Result:
        answer: Future[Result] = Future()
        self._queue.put((function, answer))
        while not wait([answer], _WAKE_SECONDS).done:
            if self.is_closed:
                raise CancelledError
        return answer.result()

    def wake(self, _: object = None) -> None:
        self._queue.put(None)

    def serve_until(self, is_over: Callable[[], bool]) -> None:
        """Make the calls that are asked for. ``wake`` says that it may be over."""
        while not is_over():
            with suppress(Empty):
                if request := self._queue.get(timeout=_WAKE_SECONDS):
                    function, answer = request
                    try:
                        answer.set_result(function())
                    except Exception as error:
                        answer.set_exception(error)


_REQUESTS = ContextVar[_Requests | None]("requests", default=None)


def share_out(work: Callable[[Job], None], jobs: Iterable[Job], threads: int) -> None:
    """Call ``work(job)`` for every job, on so many threads.

    As in a plain loop, the error that is raised is that of the first job that has one.
    """
    if threads < 2 or helping_threads():
        for job in jobs:
            work(job)
        return
    requests, waiting, numbers, lock = _Requests(threads), iter(jobs), count(), Lock()
    busy: set[int] = set()
    failures: dict[int, BaseException] = {}

    def take_jobs() -> None:
        """One after the other, since waking the starting thread for each would cost time."""
        _REQUESTS.set(requests)
        while not (failures or requests.is_closed):
            try:
                with lock:
                    busy.add(number := next(numbers))
                    taken = list(islice(waiting, 1))
                if not taken:
                    return
                work(taken[0])
            except BaseException as error:
                failures[number] = error
            finally:
                busy.discard(number)

    def is_over() -> bool:
        if failures:  # an earlier job may yet fail
            return min(busy.copy(), default=math.inf) > min(failures.copy())
        return all(thread.done() for thread in running)

    with ThreadPoolExecutor(threads, "spinkernel") as pool:
        try:
            # The context holds the caller's np.errstate.
            running = [pool.submit(copy_context().run, take_jobs) for _ in range(threads)]
            for thread in running:
                thread.add_done_callback(requests.wake)
            requests.serve_until(is_over)
        finally:
            requests.is_closed = True
    if failures:
        raise failures[min(failures)]


def helping_threads() -> int:
    """How many threads ``share_out`` has started, if this is one of them, and otherwise 0."""
    requests = _REQUESTS.get()
    return 0 if requests is None else requests.threads


def on_starting_thread(function: Callable[[], Result]) -> Result:
    """Call ``function``, on the thread that called ``share_out`` if this is one of its threads."""
    requests = _REQUESTS.get()
    return function() if requests is None else requests.ask(function)
