"""The resonance strength, by four methods."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, one_of, warn
from ..kernels.arrays import Floats
from ..model.description import driver
from ..model.dynamics.rf_drive import ALONG_AXIS, Drive, drive_of
from ..model.elementwise import anywhere, everywhere, in_quadrature, maximum, where
from ..model.numbers import EPSILON, Triple
from ..model.setup import Setup, require_driver
from ..scans.grid import Batch, Scan
from ..scans.results import count_where
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable
from .arguments import initial_spin
from .averaging import Averaged, averaged_motion
from .engines import rotation_tunes
from .guard import run, without_orbit
from .oscillations import Run, checked_run, first_rise, whole_oscillations

if TYPE_CHECKING:
    import xarray

METHODS = ("frequency", "slope", "exact", "averaged")
TRUSTED = 1e-2  # the largest relative error of a point that is ok

_SMALLEST_TILT = 1e-13  # below it, rounding the kick about the axis acts as a detuning
CAUSES = (
    "The usual causes: a strong kick; a tune near 0, 1/2 or 1/3; a driver within 1e-13 rad of the "
    "stable axis; a detuning far above the strength; or the given turns, points or spin"
)


class _Strength(Task):
    function = "resonance_strength"
    variables = (Variable("strength"), Variable("strength_err"), Variable("ok", dtype=np.bool_))

    def __init__(self, method: str, choices: Run) -> None:
        self.method, self.run = one_of("method", method, METHODS), choices
        self.uses_spin = method in ("frequency", "slope")
        if not self.uses_spin and any(choice is not None for choice in choices):
            raise InputError(f"method={method!r} tracks no spin: leave out turns, points and spin")

    @property
    def options(self) -> dict[str, Any]:
        return {"method": self.method, **self.run._asdict()}

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        amplification = batch.each(abs(driver(batch.setup).amplification))
        if not everywhere(amplification):
            raise InputError("amplification must not be 0 here: a strength has it divided out")
        drive = drive_of(batch.setup)
        motion = averaged_motion(batch, drive)
        with np.errstate(all="ignore"):  # what is not finite is not ok
            value, error = getattr(self, f"_{self.method}")(batch, drive, motion, advance)
            error = in_quadrature(error, motion.rounding + 4 * EPSILON * value)
            ok = error <= TRUSTED * value
        # A driver along the stable axis drives nothing, which no run can show.
        silent = (motion.frequency if self.method == "exact" else motion.resonant) == 0
        if anywhere(silent):
            value, error = where(silent, 0.0, value), where(silent, motion.rounding, error)
        out["ok"][:] = (ok | silent) & motion.has_axis
        if not everywhere(known := error < np.inf):  # which holds a share of the value
            value, error = where(known, value, np.nan), where(known, error, np.nan)
        out["strength"][:] = value / (math.tau * amplification)
        out["strength_err"][:] = error / (math.tau * amplification)

    def _spin(self, batch: Batch, drive: Drive, default: Triple) -> Triple:
        if self.run.spin is None and batch.spin_azimuth is None:
            return default
        return drive.into_frame(initial_spin(batch, self.run.spin or (0.0, 0.0, 1.0)))

    def _averaged(
        self, batch: Batch, drive: Drive, motion: Averaged, advance: Advance
    ) -> tuple[Floats, Floats]:
        return motion.resonant, motion.resonant * motion.neglected

    def _frequency(
        self, batch: Batch, drive: Drive, motion: Averaged, advance: Advance
    ) -> tuple[Floats, Floats]:
        # Along the axis, the spin swings fully whatever the RF phase is.
        spin = self._spin(batch, drive, ALONG_AXIS)
        fit = whole_oscillations(batch, drive, motion, self.run, spin, advance)
        squared = (fit.frequency - motion.detuning) * (fit.frequency + motion.detuning)
        value = np.sqrt(maximum(squared, 0))
        error = (fit.frequency * fit.frequency_err + motion.detuning * motion.shift) / value
        return value, error + value * _engine_rounding(batch, drive) + _unsettled(motion, value)

    def _slope(
        self, batch: Batch, drive: Drive, motion: Averaged, advance: Advance
    ) -> tuple[Floats, Floats]:
        # The slope is a sinusoid in the spin's azimuth, so two in quadrature give its amplitude.
        x, y, z = self._spin(batch, drive, (0.0, 0.0, 1.0))
        first, second = (
            first_rise(batch, drive, motion, self.run, spin, lambda share: advance(share / 2))
            for spin in ((x, y, z), (z, y, -x))
        )
        across = batch.each(np.hypot(x, z))
        value = np.hypot(first.slope, second.slope) / across
        error = np.hypot(first.slope_err, second.slope_err) / across
        return value, error + value * motion.neglected

    def _exact(
        self, batch: Batch, drive: Drive, motion: Averaged, advance: Advance
    ) -> tuple[Floats, Floats]:
        tune, error = rotation_tunes(drive.table(batch.shape, ALONG_AXIS, []), advance)
        rounding = where(motion.detuning > motion.resonant, 0, _engine_rounding(batch, drive))
        return math.tau * tune, math.tau * (error + tune * rounding)


def _engine_rounding(batch: Batch, drive: Drive) -> Floats:
    """The relative error of a frequency from the rounding of the kick's part along the axis."""
    tilt = batch.each(drive.sin_tilt)
    share = 4 * EPSILON / tilt
    return where(tilt >= _SMALLEST_TILT, share * share, np.inf)


def _unsettled(motion: Averaged, value: Floats) -> Floats:
    """How much the frequency depends on the RF phase; where averaging fails outright, all of it."""
    return value * where(motion.neglected < 0.3, motion.locking, 1.0)


def warn_unless_ok(result: xarray.Dataset, what: str, causes: str = CAUSES) -> xarray.Dataset:
    """Say how many points of a result are not to be trusted."""
    ok = result.variables["ok"]
    if bad := count_where(ok, np.logical_not) - without_orbit(result):
        warn(f"{bad} of {ok.size} {what} are not known to {TRUSTED:.0%} (ok=False). {causes}")
    return result


def resonance_strength(
    setup: Setup,
    *,
    method: str = "frequency",
    turns: int | None = None,
    points: int | None = None,
    spin: ArrayLike | None = None,
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """Measure how strongly the RF driver turns the spin away from the stable axis.

    The strength is a tune: on resonance, the vertical polarisation oscillates at
    ``strength · f_rev`` Hz. The setup's ``amplification`` is divided out.

    Parameters
    ----------
    setup : Setup
        The ring with its RF driver, for instance from `cosy`.
    method : {"frequency", "slope", "exact", "averaged"}, default "frequency"
        How to find the strength:

        - ``"frequency"`` tracks the spin and fits the frequency of its driven oscillation.
        - ``"slope"`` tracks two spins at right angles and fits their initial slopes.
        - ``"exact"`` finds the rotation per turn in the RF's frame, with no fit and no averaging.
          Off resonance this is Rabi's tune √(strength² + (detuning / f_rev / amplification)²),
          whereas the other methods still give the strength.
        - ``"averaged"`` evaluates ψ sin α / 4π, for a kick of amplitude ψ about an axis at the
          angle α to the stable axis.
    turns : int, optional
        How many turns to track. By default each sample gets a run that suits its strength. This
        and the next two are only for ``"frequency"`` and ``"slope"``.
    points : int, optional
        How many points of the run are fitted: at least 6, and 65 by default.
    spin : array_like of shape (3,), optional
        The spin at turn 0 as (x, y, z). By default it lies along the stable axis for
        ``"frequency"``, and across it for ``"slope"``.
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
        ``strength`` and a bound on its error, ``strength_err``, both without unit, and ``ok``,
        which says that the strength is known to 1%. Each has the dimensions of the scan.

    Warns
    -----
    ResultWarning
        If any sample has ``ok=False``.

    See Also
    --------
    fit_map : The EDM from a scan of strengths.

    Examples
    --------
    >>> import spinkernel as sk
    >>> print(f"{sk.resonance_strength(sk.cosy(edm=1e-20)).strength:.6e}")
    9.133154e-13

    A map is a scan over the angle of the Wien filter and the spin rotation in a solenoid.

    >>> angles = [-1e-3, 0, 1e-3]
    >>> strengths = sk.resonance_strength(sk.cosy(), scan={"wf_angle": angles, "chi1": angles})
    >>> strengths.strength.shape
    (3, 3)
    """
    task = _Strength(method, checked_run(turns, points, spin))
    require_driver(setup, "a resonance strength")
    return warn_unless_ok(run(task, setup, scan, checkpoint, client), "strengths")
