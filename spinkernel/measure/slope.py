"""The initial slope of the vertical polarisation."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.drive import drive_of
from ..model.ring import dot
from ..model.setup import Setup
from ..scans.grid import Batch, Scan
from ..scans.runner import Checkpoint, Client, run
from ..scans.task import Advance, Arrays, Task, Variable
from .arguments import checked_spin, initial_spin
from .averaging import averaged_motion
from .oscillations import checked_run, first_rise
from .strength import TRUSTED, warn_unless_ok

if TYPE_CHECKING:
    import xarray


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
) -> "xarray.Dataset":
    """``slope`` and ``slope_err`` in 1/s, amplification included, and ``ok``.

    The slope is that of ``spin_y`` at turn 0, averaged over the fast precession. The run is chosen
    for each sample unless ``turns`` or ``points`` is given.

    >>> from spinkernel import cosy
    >>> print(f"{initial_slope(cosy(edm=1e-20)).slope:.5e}")
    4.30503e-06
    """
    task = _InitialSlope(turns, points, spin)
    return warn_unless_ok(run(task, setup, scan, checkpoint, client), "slopes")
