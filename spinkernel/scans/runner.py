"""Running a task over a scan."""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

from ..errors import InputError
from ..model.setup import Setup, checked_setup
from .grid import SPIN_AZIMUTH, Scan, grid_of
from .memory import require_memory
from .progress import Progress
from .results import dataset
from .task import Task

if TYPE_CHECKING:
    import xarray

Checkpoint: TypeAlias = str | os.PathLike[str] | None
Client: TypeAlias = Any  # a dask.distributed.Client, or None

_CHUNK_SAMPLES = 2**14  # keeps NumPy's temporaries in the cache
_CHUNK_BYTES = 2**26


def run(
    task: Task, setup: Setup, scan: Scan, checkpoint: Checkpoint = None, client: Client = None
) -> "xarray.Dataset":
    """The task's variables for every sample of the scan."""
    grid = grid_of(checked_setup(setup), scan)
    if SPIN_AZIMUTH in grid.values and not task.uses_spin:
        raise InputError(f"{SPIN_AZIMUTH} cannot be scanned here: the result has no initial spin")
    remedy = "scan fewer samples or points, or stream it to disk with a checkpoint"
    require_memory(grid.size * task.bytes_per_sample, f"the output of {grid.size} samples", remedy)
    arrays = task.allocate(grid.size)
    most = max(1, min(_CHUNK_SAMPLES, _CHUNK_BYTES // task.bytes_per_sample))
    with Progress(task.function) as progress:
        for chunk in grid.chunks(most):
            weight = (chunk.stop - chunk.start) / grid.size
            out = {name: values[chunk.start : chunk.stop] for name, values in arrays.items()}
            task.fill(grid.batch(setup, chunk.box), out, progress.part(weight))
            progress.reach(chunk.stop / grid.size)
    shaped = {name: a.reshape((*grid.shape, *a.shape[1:])) for name, a in arrays.items()}
    return dataset(task, setup, grid, shaped)
