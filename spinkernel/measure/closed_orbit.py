"""The closed orbit around a ring, and its betatron tunes."""

from __future__ import annotations

from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from ..kernels.arrays import Floats
from ..kernels.lattice import findings as found
from ..model.correction import monitor_reading
from ..model.description import batched, beam, driver, path_of
from ..model.dynamics.driven_orbit import driven_amplitudes, shakes_the_beam
from ..model.dynamics.one_turn import orbit, solution, steered
from ..model.dynamics.rf_frequency import frequency_of
from ..model.elements import Cavity, Monitor
from ..model.numbers import is_set
from ..model.quaternions import rotate
from ..model.setup import Setup
from ..scans.grid import Batch, Scan, grid_of
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Along, Arrays, Task, Variable
from .arguments import require_closed_orbit
from .guard import run
from .spin_axis import AXIS

if TYPE_CHECKING:
    import xarray

ORBIT = ("x", "px", "y", "py")
_LONGITUDINAL = {"zeta": "m", "delta": "1"}
_DRIVEN = ("driven_x", "driven_y")
_KICKS = ("kick_x", "kick_y")
_READINGS = ("reading_x", "reading_y")
_TUNES = ("tune_x", "tune_y")


def along_ring(setup: Setup) -> Along:
    """The elements' names, and where their exits are."""
    path = path_of(setup)
    exits = list(accumulate(float(element.length) for element in path))
    return Along("element", [element.name for element in path], exits)


class _ClosedOrbit(Task):
    function = "closed_orbit"
    gains_from_threads = True
    uses_spin = False

    def __init__(self, setup: Setup, scanned: Setup, has_readings: bool) -> None:
        self.along = along_ring(setup)
        is_bunched = any(isinstance(e, Cavity) and is_set(e.voltage) for e in scanned.elements)
        self.is_shaken = shakes_the_beam(scanned)
        units = {name: "rad" if "p" in name else "m" for name in ORBIT}
        units |= _LONGITUDINAL if is_bunched or is_set(scanned.momentum_offset) else {}
        units |= dict.fromkeys(_KICKS, "rad") | dict.fromkeys(AXIS, "1")
        units |= dict.fromkeys(_DRIVEN * self.is_shaken, "m")
        units |= dict.fromkeys(_READINGS * has_readings, "m")
        along = (Variable(name, unit, per_turn=True) for name, unit in units.items())
        self.variables = (*along, *map(Variable, _TUNES))

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        solved = solution(
            batch.setup, found.RECORD | found.COUNT_CROSSINGS | found.MATRIX * self.is_shaken
        )
        behind, ring = solved.along(), orbit(batch.setup)
        x, y, z = (np.where(ring.has_axis, part, np.nan)[..., None] for part in ring.axis)
        with np.errstate(all="ignore"):  # in the samples that have no orbit
            axis = rotate(behind[6:], (x, y, z))
        along = dict(zip((*ORBIT, *_LONGITUDINAL, *AXIS), (*behind[:6], *axis), strict=True))
        if self.is_shaken:
            rf, size = (
                frequency_of(batch.setup, ring.spin_tune),
                abs(driver(batch.setup).amplification),
            )
            amplitudes = driven_amplitudes(batch.setup, rf.harmonic + ring.spin_tune + rf.detuning)
            along |= {
                name: np.expand_dims(size, -1) * part
                for name, part in zip(_DRIVEN, amplitudes, strict=True)
            }
        for name in along.keys() & out.keys():
            out[name].reshape(*batch.shape, -1)[:] = along[name]
        if _READINGS[0] in out:
            _fill_readings(batch, behind, out)
        for name, tune in zip(_TUNES, solved.tunes(), strict=True):
            out[name][:] = batch.flat(tune)
        particles = beam(batch.setup)
        for name in _KICKS:
            out[name][:] = 0.0
        for index, element in enumerate(steered(batch.setup).elements):
            for name, kick in zip(_KICKS, element._kicks(particles), strict=False):
                out[name][:, index] = batch.flat(kick)


def _fill_readings(batch: Batch, behind: Floats, out: Arrays) -> None:
    for name in _READINGS:
        out[name][:] = np.nan
    for index, e in enumerate(batch.setup.elements):
        if isinstance(e, Monitor):
            x, px, y, py, _, delta = behind[:6, ..., index]
            with np.errstate(all="ignore"):  # in the samples that have no orbit
                at_exit = x, px / (1 + delta), y, py / (1 + delta)
                readings = monitor_reading(at_exit, e.length, e.dx, e.dy, e.roll)
            for name, reading in zip(_READINGS, readings, strict=True):
                if name[-1] in e.planes:
                    out[name][:, index] = batch.flat(reading)


def closed_orbit(
    setup: Setup, *, scan: Scan = None, checkpoint: Checkpoint = None, client: Client = None
) -> xarray.Dataset:
    """Find the closed orbit of a ring with all its errors, and its betatron tunes.

    Parameters
    ----------
    setup : Setup
        A ring with ``orbit="closed"``, such as a lattice or ``cosy(optics=True)``.
    scan : dict of 1-D arrays, or pandas.DataFrame, optional
        Settings to vary, by name and in their own units. A dict gives every combination, with a
        dimension for each setting. A DataFrame gives one sample a row, along ``point``.
        ``[frame, {…}]`` crosses the rows with the grid.
    checkpoint : str or path, optional
        A folder that keeps finished chunks, so that the same call resumes after an interruption.
    client : dask.distributed.Client, optional
        A cluster on which to compute the scan. By default it runs here, on all cores.

    Returns
    -------
    xarray.Dataset
        ``x``, ``y`` in m and ``px``, ``py`` in rad at each element's exit in the design frame, the
        stable spin axis ``axis_x``, ``axis_y``, ``axis_z`` there, and the steerers' ``kick_x``,
        ``kick_y`` in rad, with what a correction has added. Their last dimension is ``element``,
        with the setup's own distance ``s`` in m. In a ring with monitors, ``reading_x`` and
        ``reading_y`` are what they read with their errors, in m, and NaN at the other elements
        and in planes that are not read. A cavity that is on, or a ``momentum_offset``,
        adds ``zeta`` and ``delta``. A driver whose forces do not cancel adds ``driven_x`` and
        ``driven_y``, the amplitudes in m with which it shakes the beam, amplified.
        ``tune_x`` and ``tune_y`` have their whole part. A sample with no orbit to trust is NaN,
        ``ok`` is false, and ``orbit_fault`` says why.

    Raises
    ------
    InputError
        If a single ring is unstable or on an integer tune, or if its orbit does not settle or is
        too large for the model. In a scan, such samples give one ``ResultWarning``.

    Examples
    --------
    >>> import spinkernel as sk
    >>> orbit = sk.closed_orbit(sk.cosy(optics=True, **{"QAF1.dy": 2e-4}))
    >>> print(f"{orbit.tune_x:.4f} {orbit.tune_y:.4f} {abs(orbit.y).max() * 1e3:.2f} mm")
    3.6200 3.5800 0.16 mm
    """
    setup = require_closed_orbit(setup, "closed_orbit").split_arcs()
    has_readings = any(isinstance(element, Monitor) for element in setup.elements)
    if has_readings and checkpoint is not None:
        from ..scans.checkpoint import was_begun_without

        has_readings = not was_begun_without(checkpoint, _READINGS[0])
    task = _ClosedOrbit(setup, batched(setup, grid_of(setup, scan).ends), has_readings)
    return run(task, setup, scan, checkpoint, client)
