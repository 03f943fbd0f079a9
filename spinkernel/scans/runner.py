"""Running a task over a scan."""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

from ..errors import InputError
from ..model.setup import Setup, checked_setup
from .grid import SPIN_AZIMUTH, Grid, Scan, grid_of
from .memory import OutputTooLarge, require_memory
from .pieces import shaped_like
from .progress import Progress
from .results import dataset
from .task import Task
from .threads import computed_here

if TYPE_CHECKING:
    import xarray

Checkpoint: TypeAlias = str | os.PathLike[str] | None
Client: TypeAlias = Any  # a dask.distributed.Client, or None


def run(
    task: Task,
    setup: Setup,
    scan: "Scan | Grid",
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> "xarray.Dataset":
    """The task's variables for every sample of the scan."""
    grid = scan if isinstance(scan, Grid) else grid_of(checked_setup(setup), scan)
    if SPIN_AZIMUTH in grid.values and not task.uses_spin:
        raise InputError(f"{SPIN_AZIMUTH} cannot be scanned here: the result has no initial spin")
    if checkpoint is None and (grid.values or task.turns is not None):
        remedy = "scan fewer samples or points, or stream it to disk with a checkpoint"
        what = f"the output of {grid.size} samples"
        require_memory(grid.size * task.bytes_per_sample, what, remedy, OutputTooLarge)
    if checkpoint is not None or client is not None:
        from .large import run_in_pieces

        return dataset(task, setup, grid, run_in_pieces(task, setup, grid, checkpoint, client))
    with Progress(task.function) as progress:
        arrays = computed_here(task, setup, grid, progress.part(1.0))
    return dataset(task, setup, grid, shaped_like(grid, arrays))
