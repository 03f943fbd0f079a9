"""Computing the pieces of a scan on a Dask cluster."""

import logging
import pickle
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from ..errors import InputError
from ..model.setup import Setup
from ..version import __version__
from .grid import Grid
from .pieces import Deliver, Piece, computed
from .task import Advance, Arrays, Task

_CONNECT_SECONDS = 5
_WAKE_SECONDS = 1.0
_PIECES_PER_THREAD = 2  # in flight, so that a worker never waits for its next one
_FEWEST_IN_FLIGHT = 8  # an adaptive cluster starts workers only for tasks that it sees


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a cluster needs Dask: run pip install ".[dask]" in a clone of spinkernel'
        ) from None
    return distributed


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at ``address``, which must answer within seconds."""
    distributed = _distributed()
    try:  # a Client that fails on this hangs when it is collected
        host, port = distributed.comm.get_address_host_port(address)
    except (ValueError, NotImplementedError):
        host, port = "", 0
    if not host or not 0 < port < 2**16:
        raise InputError(f"a scheduler's address is like tcp://node1:8786, not {address!r}")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://node1:8786"
        ) from None
    with client:
        if not client.nthreads():
            print(f"spinkernel: waiting for the first worker of {address}", file=sys.stderr)
        log = logging.getLogger("distributed.client")
        level = log.level
        log.setLevel(logging.CRITICAL)  # it logs a traceback beside each error that it raises
        try:
            yield client
        finally:
            client.close()
            log.setLevel(level)


def check_client(client: Any) -> None:
    """Raise unless ``client`` can take work."""
    if not isinstance(client, _distributed().Client):
        raise InputError(
            f"client must be a dask.distributed.Client, not a {type(client).__name__}: "
            "Client(address) or Client(cluster) makes one"
        )
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise InputError(f"client must be a running, blocking Client, but this one is {state}")


def compute_on(
    client: Any,
    task: Task,
    setup: Setup,
    grid: Grid,
    pieces: Iterator[Piece],
    deliver: Deliver,
    advance: Advance,
) -> None:
    """Keep the workers busy with a bounded number of pieces. Only this process delivers them."""
    import cloudpickle

    distributed = _distributed()
    # Bytes, since Dask would search and rebuild a dataclass. A task and not scattered data, since
    # the scheduler can repeat a task that was lost with its worker.
    shared = client.submit(bytes, cloudpickle.dumps((task, setup)), pure=False)
    running: dict[Any, Piece] = {}
    window, counted = 0, -_WAKE_SECONDS
    try:
        while True:
            if time.monotonic() - counted >= _WAKE_SECONDS or not window:  # workers come and go
                threads, counted = sum(client.nthreads().values()), time.monotonic()
                window = max(_FEWEST_IN_FLIGHT, _PIECES_PER_THREAD * threads)
            for piece in islice(pieces, max(0, window - len(running))):
                arguments = (__version__, shared, pickle.dumps(piece.of(grid)), piece.start)
                running[client.submit(spinkernel_chunk, *arguments, pure=False)] = piece
            if not running:
                return
            with client.as_current(), suppress(TimeoutError):
                distributed.wait(list(running), _WAKE_SECONDS, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                outcome = future.result()
                if isinstance(outcome, InputError):
                    raise outcome
                piece = running.pop(future)
                future.release()
                deliver(piece, outcome)
                advance(piece.size / grid.size)
    except distributed.KilledWorker as error:
        raise InputError(
            f"several workers died on one chunk of the scan: they may lack memory. {error}"
        ) from None
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise InputError(
            "the connection to the cluster was lost, or it cancelled the scan"
        ) from error
    finally:
        # The scheduler cancels whatever nobody holds, and a lost one is not waited for.
        for future in (*running, shared):
            future.release()


def spinkernel_chunk(
    version: str, shared: bytes, samples: bytes, first: int
) -> Arrays | InputError:
    """What a worker runs, under this name. Bad input is no failure of the worker's to log."""
    if version != __version__:
        return InputError(f"a worker has spinkernel {__version__}, but the client has {version}")
    worker = _distributed().get_worker()
    state = worker.state.tasks.get(worker.get_current_task())

    def stop_if_cancelled(_: float) -> None:
        if state is not None and state.state == "cancelled":  # Dask cannot stop a thread
            raise InputError("the cluster cancelled a chunk of the scan")

    task, setup = pickle.loads(shared)
    try:
        return computed(task, setup, pickle.loads(samples), stop_if_cancelled, first)
    except InputError as error:
        return error.with_traceback(None)
