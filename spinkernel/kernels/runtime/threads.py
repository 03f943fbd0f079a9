"""Python threads for the NumPy work between kernels.

For every kernel's call but the briefest, each asks the thread that started it, where ``prange``
is safe and Ctrl-C is heard. It waits for the answer while the others go on with their NumPy work.
"""

import contextvars
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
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

    def serve_until_done(self, job: Future[None]) -> None:
        """Make the calls that are asked for until ``job`` ends, and raise its error."""
        job.add_done_callback(lambda _: self._queue.put(None))
        while not job.done():
            with suppress(Empty):
                if request := self._queue.get(timeout=_WAKE_SECONDS):
                    function, answer = request
                    try:
                        answer.set_result(function())
                    except Exception as error:
                        answer.set_exception(error)
        job.result()


_REQUESTS = contextvars.ContextVar[_Requests | None]("requests", default=None)


def share_out(work: Callable[[Job], None], jobs: Iterable[Job], threads: int) -> None:
    """Call ``work(job)`` for every job, on so many threads.

    As in a plain loop, the error that is raised is that of the first job that has one.
    """
    if threads < 2 or helping_threads():
        for job in jobs:
            work(job)
        return
    requests, running = _Requests(threads), deque[Future[None]]()
    with ThreadPoolExecutor(threads, "spinkernel") as pool:
        try:
            for job in jobs:
                context = contextvars.copy_context()  # which holds the caller's np.errstate
                context.run(_REQUESTS.set, requests)
                running.append(pool.submit(context.run, work, job))
                if len(running) > 2 * threads:
                    requests.serve_until_done(running.popleft())
            while running:
                requests.serve_until_done(running.popleft())
        finally:
            requests.is_closed = True
            pool.shutdown(cancel_futures=True)


def helping_threads() -> int:
    """How many threads ``share_out`` has started, if this is one of them, and otherwise 0."""
    requests = _REQUESTS.get()
    return 0 if requests is None else requests.threads


def on_starting_thread(function: Callable[[], Result]) -> Result:
    """Call ``function``, on the thread that called ``share_out`` if this is one of its threads."""
    requests = _REQUESTS.get()
    return function() if requests is None else requests.ask(function)
