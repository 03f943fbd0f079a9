"""The progress of long work: a bar where somebody is watching, and plain lines in a log."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from time import monotonic
from typing import Any, Self

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = (10.0, 600.0)  # at first, and in the end


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))) if seconds < 1e9 else "decades"


class _Log:
    """Lines that come ever more rarely, so that days of work do not fill a batch job's log."""

    def __init__(self, description: str, elapsed: float, done: float) -> None:
        self._description = description
        # The pace is measured from here, since compiling or resuming distorts the start.
        self._first = (elapsed, done)
        self._due = elapsed - _QUIET_SECONDS + _SECONDS_BETWEEN_LINES[0]
        self._has_spoken = False

    def reach(self, elapsed: float, done: float) -> None:
        if elapsed < self._due or not self._first[1] < done < 1:
            return
        left = (1 - done) * (elapsed - self._first[0]) / (done - self._first[1])
        self._say(f"{int(100 * done)}% done after {_clock(elapsed)}, about {_clock(left)} left")
        shortest, longest = _SECONDS_BETWEEN_LINES
        self._due = elapsed + min(max(elapsed / 2, shortest), longest)

    def finish(self, elapsed: float) -> None:
        if self._has_spoken:
            self._say(f"done after {_clock(elapsed)}")

    def _say(self, text: str) -> None:
        self._has_spoken = True
        if sys.stderr is not None:
            with suppress(OSError):  # a log that cannot be written must not cost the result
                print(f"{self._description}: {text}", file=sys.stderr, flush=True)


class Progress:
    """Counts work from 0 to 1."""

    def __init__(self, description: str) -> None:
        self._description = description
        self._done = 0.0
        self._started = monotonic()
        self._bar: Any = None
        self._log: _Log | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._log is not None and failure is None:
            self._log.finish(monotonic() - self._started)

    def part(self, weight: float) -> Callable[[float], None]:
        """A function that adds shares of a part, which is ``weight`` of the whole.

        Several threads may call it.
        """

        def advance(share: float) -> None:
            with self._lock:
                self.reach(self._done + weight * share)

        return advance

    def reach(self, done: float) -> None:
        """Set how much of the whole is done."""
        self._done = min(done, 1.0)
        elapsed = monotonic() - self._started
        if self._bar is not None:
            self._bar.update(self._done - self._bar.n)
        elif self._log is not None:
            self._log.reach(elapsed, self._done)
        elif elapsed > _QUIET_SECONDS and self._done < 1:
            if _is_watched():
                self._bar = self._open()
            else:
                self._log = _Log(self._description, elapsed, self._done)

    def _open(self) -> Any:
        # The plain bar needs no widgets, and draws in a notebook too.
        from tqdm import tqdm

        layout = "{l_bar}{bar}| {remaining} left"
        return tqdm(
            desc=self._description, total=1.0, initial=self._done, bar_format=layout, leave=False
        )
