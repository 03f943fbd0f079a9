"""A progress bar that appears only for long work, and only where somebody is watching."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any, Self

_QUIET_SECONDS = 1.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Counts work from 0 to 1."""

    def __init__(self, description: str) -> None:
        self._description = description
        self._done = 0.0
        self._started = time.monotonic()
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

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
        if self._bar is not None:
            self._bar.update(self._done - self._bar.n)
        elif time.monotonic() - self._started > _QUIET_SECONDS and self._done < 1 and _is_watched():
            self._bar = self._open()

    def _open(self) -> Any:
        # The plain bar needs no widgets, and draws in a notebook too.
        from tqdm import tqdm

        layout = "{l_bar}{bar}| {remaining} left"
        return tqdm(
            desc=self._description, total=1.0, initial=self._done, bar_format=layout, leave=False
        )
