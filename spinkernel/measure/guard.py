"""Running a measurement so that a sample with no closed orbit spoils no other."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import warn
from ..model.description import batched, tolerant
from ..model.dynamics.faults import CORRECTION_FAILS, FAULTS
from ..model.dynamics.one_turn import cause_of_fault, fault_of, notes_on_a_large_orbit, solution
from ..model.elementwise import anywhere
from ..model.setup import Setup, checked_setup
from ..scans import runner
from ..scans.grid import Batch, Grid, Scan, grid_of
from ..scans.results import add_note, count_where
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable

if TYPE_CHECKING:
    import xarray

FAULT = "orbit_fault"
_MOST_SEARCHED = 2**26


class _Guarded(Task):
    """A task on a closed orbit: it gains ``ok``, and the reason why a sample has no orbit."""

    def __init__(self, task: Task, is_scan: bool) -> None:
        self.task, self.is_scan = task, is_scan
        for name in (
            "function",
            "turns",
            "time_of",
            "uses_spin",
            "samples_in_step",
            "along",
            "particles",
            "gains_from_threads",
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
        batch.setup._memo.late_fault = None  # that of an earlier measurement
        if self.adds_ok:
            out["ok"][:] = True
        self.task.fill(batch, out, advance)
        out[FAULT][:] = batch.flat(fault_of(batch.setup))
        if anywhere(out[FAULT]):
            lost = np.flatnonzero(out[FAULT])
            for variable in self.task.variables:
                out[variable.name][lost] = np.nan if variable.dtype is np.float64 else 0
            out["ok"][lost] = False


def run_quietly(
    task: Task,
    setup: Setup,
    scan: Scan | Grid,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """The task's variables for every sample of the scan."""
    if checked_setup(setup).orbit == "closed":
        task = _Guarded(task, scan is not None)
    return runner.run(task, setup, scan, checkpoint, client)


def run(
    task: Task, setup: Setup, scan: Scan, checkpoint: Checkpoint = None, client: Client = None
) -> xarray.Dataset:
    """The same, with one warning for the samples that have no orbit."""
    grid = None if scan is None else grid_of(checked_setup(setup), scan)
    result = run_quietly(task, setup, grid, checkpoint, client)
    ends = grid.ends if grid is not None and setup.orbit == "closed" else {}
    for note in notes_on_a_large_orbit(batched(setup, ends)):
        add_note(result, note)
    if lost := without_orbit(result):
        samples = result.variables[FAULT].size
        warn(
            f"{lost} of {samples} samples are NaN, with ok=False: {causes_of(result)}"
            + _blame(setup, grid, result)
        )
    return result


def _blame(setup: Setup, grid: Grid | None, result: xarray.Dataset) -> str:
    """Which steerer is at fault in the first sample whose correction fails, if there is one."""
    faults = result.variables[FAULT]
    if setup.correction is None or grid is None or faults.size > _MOST_SEARCHED:
        return ""
    places = np.argwhere(np.isin(faults.values, (CORRECTION_FAILS, CORRECTION_FAILS + 1)))
    if not places.size:
        return ""
    box = tuple(slice(place, place + 1) for place in places[0])
    first = tolerant(grid.batch(setup, box).setup)
    return f". The first such ring {cause_of_fault(first, solution(first))}"


def causes_of(result: xarray.Dataset) -> str:
    """In words, why samples have no orbit."""
    faults = result.variables[FAULT]
    counts = [count_where(faults, partial(np.equal, code)) for code in range(len(FAULTS))]
    named = zip(counts, FAULTS, strict=True)
    return "; ".join(f"in {count} the ring {fault}" for count, fault in named if count and fault)


def without_orbit(result: xarray.Dataset) -> int:
    """How many samples have no closed orbit, which ``run`` has warned of."""
    return count_where(result.variables[FAULT], np.asarray) if FAULT in result.variables else 0
