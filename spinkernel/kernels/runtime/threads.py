"""Threads that each take whole jobs, while the thread that started them listens for Ctrl-C."""

import contextvars
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

_WAKE_SECONDS = 0.05  # an endless wait does not see Ctrl-C on every system


class _Member(threading.local):
    crew: "_Crew | None" = None
    job = 0  # the number of the one in hand
    is_member = False  # and not the starting thread, which does a part of that job


_here = _Member()


class _Crew:
    def __init__(self, work: Callable[[Any], None], jobs: Iterable[Any], as_one: bool) -> None:
        self.as_one, self._work, self._jobs = as_one, work, iter(jobs)
        self._lock, self._taken = threading.Lock(), 0
        self._failures: dict[int, BaseException] = {}
        self._is_stopped = False
        # What the starting thread is to do; None says that a member has left.
        self._requests: SimpleQueue[tuple[int, Callable[[], Any], Future[Any]] | None] = (
            SimpleQueue()
        )

    def run(self, threads: int) -> None:
        members = []
        try:
            for _ in range(threads):
                # The context holds the caller's np.errstate.
                run = contextvars.copy_context().run
                member = threading.Thread(target=run, args=(self._take_jobs,), name="spinkernel")
                member.start()
                members.append(member)
            _here.crew = self
            self._serve(threads)
        finally:
            self._is_stopped, _here.crew = True, None
            for member in members:
                member.join()
        if self._failures:
            raise self._failures[min(self._failures)]

    def _serve(self, working: int) -> None:
        while working:
            with suppress(Empty):
                if (request := self._requests.get(timeout=_WAKE_SECONDS)) is None:
                    working -= 1
                    continue
                _here.job, function, future = request
                try:
                    future.set_result(function())
                except Exception as error:
                    future.set_exception(error)

    def _take_jobs(self) -> None:
        _here.crew, _here.is_member = self, True
        try:
            while True:
                with self._lock:
                    _here.job, self._taken = self._taken, self._taken + 1
                    self.check()
                    job = next(self._jobs, self)
                if job is self:
                    return
                self._work(job)
        except BaseException as error:
            if not (isinstance(error, CancelledError) and self._is_cancelled()):
                self._failures[_here.job] = error
                self._is_stopped |= not self.as_one
        finally:
            self._requests.put(None)

    def _is_cancelled(self) -> bool:
        return self._is_stopped or any(failed < _here.job for failed in list(self._failures))

    def check(self) -> None:
        if self._is_cancelled():
            raise CancelledError

    def hand_over(self, function: Callable[[], Result]) -> Result:
        future: Future[Result] = Future()
        self._requests.put((_here.job, function, future))
        while not wait([future], _WAKE_SECONDS).done:
            if self._is_stopped:
                raise CancelledError
        return future.result()


def share_out(
    work: Callable[[Job], None], jobs: Iterable[Job], threads: int, *, as_one: bool = True
) -> None:
    """Call ``work(job)`` for every job, on so many threads.

    With ``as_one`` the threads stand in for this one: the error that is raised is that of the
    first job that has one, and long work comes back here. Without it, any error stops them all.
    """
    if threads > 1:
        _Crew(work, jobs, as_one).run(threads)
        return
    for job in jobs:
        work(job)


def stop_if_cancelled() -> None:
    """End a job whose result nobody waits for any longer."""
    if _here.crew is not None:
        _here.crew.check()


def on_starting_thread(function: Callable[[], Result]) -> Result:
    """Call ``function`` where Ctrl-C reaches it."""
    return _here.crew.hand_over(function) if _here.crew and _here.is_member else function()


def with_all_threads(function: Callable[[], Result]) -> Result:
    """Call ``function`` where its kernels have every thread, so that none waits for it idly."""
    is_lent = _here.crew is not None and _here.crew.as_one
    return on_starting_thread(function) if is_lent else function()
