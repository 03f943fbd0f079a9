"""The initial slope of the vertical polarisation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.maths import dot
from ..model.dynamics.rf_drive import Drive, drive_of
from ..model.setup import Setup
from ..scans.grid import Batch, Scan
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable
from .arguments import checked_spin, initial_spin
from .averaging import averaged_motion
from .frozen import is_frozen, true_slope
from .guard import run
from .oscillations import checked_run, first_rise
from .strength import CAUSES, TRUSTED, warn_unless_ok

if TYPE_CHECKING:
    import xarray


_CAUSES = (
    f"{CAUSES}. With frozen spin: the slope is below its rounding, or below the third order in the "
    "orbit, so all that is known is that it lies within slope_err"
)


class _InitialSlope(Task):
    function = "initial_slope"
    variables = (
        Variable("slope", "1/s"),
        Variable("slope_err", "1/s"),
        Variable("ok", dtype=np.bool_),
    )

    def __init__(self, turns: int | None, points: int | None, spin: ArrayLike) -> None:
        self.spin = checked_spin(spin)
        self.run = checked_run(turns, points, spin)

    @property
    def options(self) -> dict[str, Any]:
        return self.run._asdict()

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        drive = drive_of(batch.setup)
        frozen = batch.flat(is_frozen(drive))
        if not frozen.all():
            self._fill_averaged(batch, drive, out, advance)
        if frozen.any():
            slope, error = true_slope(batch.setup, drive, initial_spin(batch, self.spin))
            found = {"slope": slope, "slope_err": error, "ok": error <= TRUSTED * abs(slope)}
            for name, values in found.items():
                np.copyto(out[name], batch.flat(values), where=frozen)

    def _fill_averaged(self, batch: Batch, drive: Drive, out: Arrays, advance: Advance) -> None:
        motion = averaged_motion(batch, drive)
        spin = drive.into_frame(initial_spin(batch, self.spin))
        fit = first_rise(batch, drive, motion, self.run, spin, advance)
        size = batch.flat(np.sqrt(dot(spin, spin)))
        silent = motion.resonant == 0
        error = np.hypot(np.where(silent, 0.0, fit.slope_err), motion.rounding * size)
        # Judged against the steepest slope, since at some phases the right answer is 0.
        out["ok"][:] = (silent | (error <= TRUSTED * motion.resonant * size)) & motion.has_axis
        # Averaged over the precession, the spin is its part along the axis.
        per_second = batch.flat(drive.orbit.axis[1] * drive.f_rev)
        per_second = np.where(np.isfinite(error), per_second, np.nan)
        out["slope"][:] = np.where(silent, 0.0, fit.slope) * per_second
        out["slope_err"][:] = error * per_second


def initial_slope(
    setup: Setup,
    *,
    turns: int | None = None,
    points: int | None = None,
    spin: ArrayLike = (0, 0, 1),
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """Measure how fast the vertical polarisation starts to build up.

    The slope is that of ``spin_y`` at turn 0, averaged over the fast precession. Unlike a
    resonance strength, it depends on the RF phase and includes the setup's ``amplification``.

    Where the spin is frozen, or nearly so, there is nothing to average over, and the slope is the
    true dS_y/dt. That holds for spin tunes below 0.05 if the RF driver is off or absent, and below
    0.001 if it is on.

    Parameters
    ----------
    setup : Setup
        The ring, for instance from `cosy` or `edm_ring`.
    turns : int, optional
        How many turns to track. By default each sample gets a run that suits its strength.
    points : int, optional
        How many points of the run are fitted: at least 6, and 65 by default.
    spin : array_like of shape (3,), default (0, 0, 1)
        The spin at turn 0 as (x, y, z), with x to the beam's left, y up and z along the beam.
        Its length is the polarisation.
    scan : dict of 1-D arrays, or pandas.DataFrame, optional
        Settings to vary, by name and in their own units. A dict gives every combination, with a
        dimension for each setting. A DataFrame gives one sample a row, along ``point``.
        ``[frame, {…}]`` crosses the rows with the grid.
        ``spin_azimuth`` (rad, from +x towards +z) turns the initial spin in the ring's plane.
    checkpoint : str or path, optional
        A folder that keeps finished chunks, so that the same call resumes after an interruption.
    client : dask.distributed.Client, optional
        A cluster on which to compute the scan. By default it runs here, on all cores.

    Returns
    -------
    xarray.Dataset
        ``slope`` and ``slope_err`` in 1/s, and ``ok``, which says that the error is below 1% of
        the steepest slope that any phase gives, or of a true slope itself. Each has the
        dimensions of the scan.

    Warns
    -----
    ResultWarning
        If any sample has ``ok=False``.

    See Also
    --------
    fit_slopes : The sinusoid through slopes at several phases.

    Examples
    --------
    >>> import spinkernel as sk
    >>> print(f"{sk.initial_slope(sk.cosy(edm=1e-20)).slope:.5e} per second")
    4.30503e-06 per second
    """
    task = _InitialSlope(turns, points, spin)
    return warn_unless_ok(run(task, setup, scan, checkpoint, client), "slopes", _CAUSES)
