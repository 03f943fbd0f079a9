"""Running a measurement so that a sample with no closed orbit spoils no other."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import warn
from ..model.description import tolerant
from ..model.dynamics.closed_orbit import FAULTS
from ..model.dynamics.one_turn import solution
from ..model.setup import Setup, checked_setup
from ..scans import runner
from ..scans.grid import Batch, Scan
from ..scans.results import count_where
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable

if TYPE_CHECKING:
    import xarray

FAULT = "orbit_fault"


class _Guarded(Task):
    """A task on a closed orbit: it gains ``ok``, and the reason why a sample has no orbit."""

    def __init__(self, task: Task, is_scan: bool) -> None:
        self.task, self.is_scan = task, is_scan
        for name in (
            "function",
            "turns",
            "uses_spin",
            "samples_in_step",
            "along",
            "calls_user_code",
        ):
            setattr(self, name, getattr(task, name))
        self.adds_ok = all(variable.name != "ok" for variable in task.variables)
        ok = [Variable("ok", dtype=np.bool_)] if self.adds_ok else []
        self.variables = (*task.variables, *ok, Variable(FAULT, dtype=np.int8))

    @property
    def options(self) -> dict[str, Any]:
        return self.task.options

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        if self.is_scan:
            batch = batch._replace(setup=tolerant(batch.setup))
        if self.adds_ok:
            out["ok"][:] = True
        self.task.fill(batch, out, advance)
        out[FAULT][:] = batch.flat(solution(batch.setup).fault)
        if (lost := np.flatnonzero(out[FAULT])).size:
            for variable in self.task.variables:
                out[variable.name][lost] = np.nan if variable.dtype is np.float64 else 0
            out["ok"][lost] = False


def run_quietly(
    task: Task, setup: Setup, scan: Scan, checkpoint: Checkpoint = None, client: Client = None
) -> xarray.Dataset:
    """The task's variables for every sample of the scan."""
    if checked_setup(setup).orbit == "closed":
        task = _Guarded(task, scan is not None)
    return runner.run(task, setup, scan, checkpoint, client)


def run(
    task: Task, setup: Setup, scan: Scan, checkpoint: Checkpoint = None, client: Client = None
) -> xarray.Dataset:
    """The same, with one warning for the samples that have no orbit."""
    result = run_quietly(task, setup, scan, checkpoint, client)
    if lost := without_orbit(result):
        samples = result.variables[FAULT].size
        warn(f"{lost} of {samples} samples are NaN, with ok=False: {causes_of(result)}")
    return result


def causes_of(result: xarray.Dataset) -> str:
    """In words, why samples have no orbit."""
    faults = result.variables[FAULT]
    counts = [count_where(faults, partial(np.equal, code)) for code in range(len(FAULTS))]
    named = zip(counts, FAULTS, strict=True)
    return "; ".join(f"in {count} the ring {fault}" for count, fault in named if count and fault)


def without_orbit(result: xarray.Dataset) -> int:
    """How many samples have no closed orbit, which ``run`` has warned of."""
    return count_where(result.variables[FAULT], np.asarray) if FAULT in result.variables else 0
