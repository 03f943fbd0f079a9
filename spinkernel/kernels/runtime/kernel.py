"""How kernels are compiled, cached and spread over threads."""

import _thread
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from types import FrameType, FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba import prange
from numba.core import event
from numba.extending import intrinsic

from ...errors import InputError
from ..arrays import Integers
from .digest import source_digest
from .shortcuts import cached, link
from .threads import helping_threads, on_starting_thread

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORTING_PROCESS = os.getpid()
_FEW_OPERATIONS = 1e7  # under a millisecond: not worth the compiling of a parallel loop
_SHARES_PER_THREAD = 16


def inlined(function: Function) -> Function:
    """Make a small function callable from kernels, merged into its caller."""
    link(function, forceinline=True)
    return function


def subroutine(function: Function) -> Function:
    """Make a larger function callable from kernels."""
    link(function, forceinline=False)
    return function


def threads_are_safe() -> bool:
    """Whether numba's pool may be used: it aborts on concurrent calls and after a fork."""
    return (
        threading.current_thread() is threading.main_thread()
        and os.getpid() == _IMPORTING_PROCESS
        and multiprocessing.parent_process() is None
    )


def usable_threads() -> int:
    """How many threads a kernel that is called from here may use."""
    return helping_threads() or (numba.get_num_threads() if threads_are_safe() else 1)


@cache
def _announce_compilation() -> None:
    print("spinkernel: compiling kernels for this machine (first run only)", file=sys.stderr)


class _Announcer(event.Listener):
    def on_start(self, event: Any) -> None:
        _announce_compilation()

    def on_end(self, event: Any) -> None:
        pass


def _on_interrupt(_: int, frame: FrameType | None) -> None:
    """Ctrl-C, put off for a moment where Python would swallow it: in LLVM's callbacks."""
    while frame is not None:
        if frame.f_code.co_name.startswith(("_raw_object_cache", "__del__")):
            threading.Timer(0.02, _thread.interrupt_main).start()
            return
        frame = frame.f_back
    raise KeyboardInterrupt


@contextmanager
def _compiling() -> Iterator[None]:
    """Say so if numba compiles, and let Ctrl-C stop it cleanly."""
    with ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compile", _Announcer()))
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(
                signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, _on_interrupt)
            )
        yield


def _block(index: Any, *arguments: Any) -> None:
    """Stands for a kernel's own block function in the loop below."""
    raise NotImplementedError


@intrinsic
def _take(_: Any, taken: Any, count: Any) -> Any:
    """Add to ``taken[0]`` in one step that no thread can split, and return what it was."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        counter = context.make_array(taken)(context, builder, values[0]).data
        return builder.atomic_rmw("add", counter, values[1], "monotonic")

    return numba.int64(taken, numba.int64), emit


def _loop(blocks: int, threads: int, taken: Integers, arguments: tuple[Any, ...]) -> None:
    # Cores differ in speed, so a thread that is done with its share takes the next free one.
    share = max(1, blocks // (_SHARES_PER_THREAD * threads))
    for thread in prange(threads):
        first = int(numba.int64(thread)) * share
        while first < blocks:
            for index in range(first, min(first + share, blocks)):
                _block(index, *arguments)
            first = threads * share + _take(taken, share)  # type: ignore[call-arg]


class Kernel:
    """Runs ``block(index, *arguments)`` for every block of samples, under ``prange`` if it can.

    Blocks share nothing, so the result does not depend on the number of threads.
    """

    def __init__(self, block: Callable[..., None]) -> None:
        self._name = block.__name__
        self._source = Path(block.__code__.co_filename)
        self._block = subroutine(block)
        self._loops: dict[bool, Any] = {}

    def __call__(self, blocks: int, *arguments: Any, operations: float = math.inf) -> None:
        """``operations`` estimates the work, so that a tiny job compiles no parallel loop.

        A kernel that gives none is slow to compile. It has the parallel loop do one block too.
        """
        is_brief = operations <= _FEW_OPERATIONS
        usable = 1 if is_brief else usable_threads()
        threads = max(1, min(blocks, usable))
        parallel = threads > 1 or (usable > 1 and operations == math.inf)
        loop = self.compiled(parallel=parallel)
        if loop.overloads and usable == 1:
            loop(blocks, 1, np.zeros(1, np.int64), arguments)
            return
        if helping_threads():
            on_starting_thread(partial(self, blocks, *arguments, operations=operations))
            return
        with ExitStack() as stack:
            if not loop.overloads:
                stack.enter_context(_compiling())
            if parallel and threads < usable:  # a thread with no block would spin idly
                stack.callback(numba.set_num_threads, usable)
                numba.set_num_threads(threads)
            loop(blocks, threads, np.zeros(1, np.int64), arguments)

    def compiled(self, *, parallel: bool) -> Any:
        """The numba dispatcher of the serial or the parallel loop."""
        if parallel not in self._loops:
            self._loops.setdefault(parallel, self._jit(parallel))  # threads may race here
        return self._loops[parallel]

    def _jit(self, parallel: bool) -> Any:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise InputError(
                "spinkernel needs numba's compiler, which is switched off: unset NUMBA_DISABLE_JIT "
                "(or disable_jit in .numba_config.yaml) and start Python again"
            )
        # The block is a global of the copy, since numba cannot cache a closure over it.
        loop = FunctionType(_loop.__code__, {**globals(), "_block": self._block})
        # numba's cache sees neither jit flags nor edits to a callee: the name carries both.
        kind = "parallel" if parallel else "serial"
        loop.__name__ = loop.__qualname__ = (
            f"{self._name}_{kind}_{source_digest(self._source)[:10]}"
        )
        jit = partial(numba.njit, loop, parallel=parallel, nogil=True, error_model="numpy")
        try:
            return cached(jit)
        except RuntimeError:  # no writable cache folder
            return jit()
