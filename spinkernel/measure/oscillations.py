"""Tracking the spin's part along the stable axis, and fitting its slow oscillation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.oscillation import Oscillations, fit_oscillations
from ..kernels.table import Floats, Integers
from ..model.drive import ALONG_AXIS, Drive
from ..model.numbers import EPSILON, Triple, checked_count
from ..model.ring import dot
from ..scans.grid import Batch
from ..scans.memory import require_memory
from ..scans.task import Advance
from .arguments import LAST_TURN, checked_spin
from .averaging import Averaged
from .engines import project

_POINTS = 65
_FEWEST_POINTS = 6
_LONGEST_RUN = 2**62  # turns; exact as a float, since the stride is a power of two
_LONGEST_SLOPE_RUN = 2**30
_PATIENCE = 10**8  # turns, for a sample that the Floquet engine refuses
_SERIES_BYTES = 2**23
_ITERATIONS = 3
_SLOWEST = 1e-40  # rad per point: a straight line, in all but name


class Run(NamedTuple):
    """A user's choices for the tracking; None leaves one to the measurement."""

    turns: int | None
    points: int | None
    spin: Triple | None

    @property
    def length(self) -> int:
        """The number of points."""
        return min(self.points or _POINTS, (self.turns or _LONGEST_RUN) + 1)


def checked_run(turns: int | None, points: int | None, spin: ArrayLike | None) -> Run:
    """Check a user's choices."""
    run = Run(
        None if turns is None else checked_count("turns", turns, _FEWEST_POINTS - 1),
        None if points is None else checked_count("points", points, _FEWEST_POINTS),
        None if spin is None else checked_spin(spin),
    )
    if run.turns is not None and run.turns > LAST_TURN:
        raise InputError(f"turns must be at most {LAST_TURN:.0e}, not {run.turns:.6g}")
    require_memory(100 * run.length, f"{run.length} points", "ask for fewer")
    return run


class Fitted(NamedTuple):
    """One entry a sample; frequencies and slopes are per turn."""

    frequency: Floats
    frequency_err: Floats
    amplitude: Floats
    amplitude_err: Floats
    slope: Floats
    slope_err: Floats


def _strides(run: Run, wanted: Floats, longest: int) -> Integers:
    """Turns between points: powers of two, so that many samples share one list of turns."""
    if run.turns is not None:
        return np.full(wanted.size, run.turns // (run.length - 1))
    exponent = np.frexp(np.clip(wanted, 1, longest / (run.length - 1)))[1] - 1
    return np.left_shift(1, exponent.astype(np.int64))


def _track_and_fit(
    table: Floats, strides: Integers, points: int, start: Floats, iterations: int, advance: Advance
) -> tuple[Oscillations, Floats]:
    """The fits, and the engine's error of each series."""
    count = strides.size
    fitted, errors = np.empty((len(Oscillations._fields), count)), np.empty(count)
    most = max(1, _SERIES_BYTES // (8 * points))
    for stride in np.unique(strides):
        turns, alike = stride * np.arange(points), np.flatnonzero(strides == stride)
        for samples in np.array_split(alike, -(-alike.size // most)):
            series = np.empty((samples.size, points))

            def advance_part(share: float, weight: float = samples.size / count) -> None:
                advance(share * weight)

            columns = table.take(samples, axis=1)
            tracked = project(columns, turns, [series], "auto", advance_part, patience=_PATIENCE)
            errors[samples] = tracked.error
            fitted[:, samples] = fit_oscillations(series, start[samples], iterations)
    return Oscillations(*fitted), errors


def _measure(
    batch: Batch,
    drive: Drive,
    motion: Averaged,
    spin: Triple,
    strides: Integers,
    points: int,
    iterations: int,
    advance: Advance,
) -> Fitted:
    table = drive.table(batch.shape, spin, [ALONG_AXIS])
    start = np.maximum(motion.frequency * strides, _SLOWEST)
    fit, engine_error = _track_and_fit(table, strides, points, start, iterations, advance)
    along, size = batch.flat(np.abs(spin[1])), batch.flat(np.sqrt(dot(spin, spin)))
    across = batch.flat(np.hypot(spin[0], spin[2]))
    with np.errstate(all="ignore"):  # a failed fit is NaN or infinite, and is flagged by its error
        swing = np.minimum(2 * fit.amplitude, start * points * size)
        # The ripple acts on the in-plane spin. Sampled, it may look like signal, so it counts as
        # coherent, as does rounding.
        in_plane = np.minimum(size, across + np.sqrt(2 * swing * size) + motion.ripple * size)
        coherent = 0.5 * motion.ripple * in_plane + 4 * EPSILON * (along + swing)
        noise = np.sqrt(
            fit.residual / (points - 4) + points * (coherent + engine_error * size) ** 2
        )
        # A run is only a measurement if it resolves the oscillation and the fit describes it.
        failed = ~(start < 0.9 * math.pi) | ~np.isfinite(noise)
        misfit = ~(fit.residual <= 0.04 * points * fit.amplitude**2) | ~(fit.frequency > 0)
        frequency_err = np.hypot(noise * fit.frequency_leverage, fit.next_step) / strides
        return Fitted(
            frequency=fit.frequency / strides,
            frequency_err=np.where(failed | misfit, np.inf, frequency_err),
            amplitude=fit.amplitude,
            amplitude_err=np.where(failed | misfit, np.inf, 2 * noise / math.sqrt(points)),
            slope=fit.slope / strides,
            slope_err=np.where(failed, np.inf, noise * fit.slope_leverage / strides),
        )


def _turns_per_radian(motion: Averaged) -> Floats:
    return 1 / np.maximum(motion.frequency, _SLOWEST)


def whole_oscillations(
    batch: Batch, drive: Drive, motion: Averaged, run: Run, spin: Triple, advance: Advance
) -> Fitted:
    """Follow 8 to 16 periods, and fit their frequency. ``spin`` is in the axis frame."""
    per_point = 0.5 * math.pi * min(1.0, (_POINTS - 1) / (run.length - 1))
    strides = _strides(run, per_point * _turns_per_radian(motion), _LONGEST_RUN)
    return _measure(batch, drive, motion, spin, strides, run.length, _ITERATIONS, advance)


def first_rise(
    batch: Batch, drive: Drive, motion: Averaged, run: Run, spin: Triple, advance: Advance
) -> Fitted:
    """Follow the start of the oscillation, and fit its slope. ``spin`` is in the axis frame."""
    # Long against the ripple, but no longer than that needs, since the curvature is assumed.
    angle = np.clip(2**15 * motion.frequency, 0.02, math.tau)
    wanted = angle * _turns_per_radian(motion) / (run.length - 1)
    strides = _strides(run, wanted, _LONGEST_SLOPE_RUN)
    fit = _measure(batch, drive, motion, spin, strides, run.length, 0, advance)
    span = motion.frequency * strides * (run.length - 1)
    scale = motion.resonant * batch.flat(np.sqrt(dot(spin, spin)))
    curvature = scale * np.minimum(motion.neglected, 1) * np.minimum(span, span**2) / 2
    return fit._replace(slope_err=np.hypot(fit.slope_err, curvature))
