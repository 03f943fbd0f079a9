"""Tracking the spin's part along the stable axis, and fitting its slow oscillation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.arrays import Floats, Integers
from ..kernels.drive.sinusoid_fit import Oscillations, fit_oscillations
from ..kernels.maths import dot
from ..model.dynamics.rf_drive import ALONG_AXIS, Drive
from ..model.elementwise import in_quadrature, maximum, minimum, where
from ..model.numbers import EPSILON, Triple, Value, checked_count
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
    """One entry a sample, or one number for all; frequencies and slopes are per turn."""

    frequency: Floats
    frequency_err: Floats
    amplitude: Floats
    amplitude_err: Floats
    slope: Floats
    slope_err: Floats


def _strides(run: Run, wanted: Floats, longest: int) -> Value:
    """Turns between points: powers of two, so that many samples share one list of turns."""
    if run.turns is not None:
        return run.turns // (run.length - 1)
    possible = minimum(maximum(wanted, 1), longest / (run.length - 1))
    if isinstance(possible, float):
        return 1 << max(math.frexp(possible)[1] - 1, 0)
    return 1 << (np.frexp(possible)[1] - 1).astype(np.int64)


def _track_and_fit(
    batch: Batch,
    drive: Drive,
    spin: Triple,
    strides: Value,
    points: int,
    start: Value,
    iterations: int,
    advance: Advance,
) -> tuple[Oscillations, Floats]:
    """The fits, and the engine's error of each series. Of a single sample they are numbers."""
    count = math.prod(batch.shape)

    def follow(columns: Floats, stride: int, guess: Value) -> tuple[Oscillations, Floats]:
        series, weight = np.empty((columns.shape[1], points)), columns.shape[1] / count
        tracked = project(
            *(columns, np.arange(points) * stride, [series], "auto"),
            advance=lambda share: advance(share * weight),
            patience=_PATIENCE,
        )
        return fit_oscillations(series, guess, iterations), tracked.error

    if count == 1:
        fit, errors = follow(drive.table(batch.shape, spin, [ALONG_AXIS]), strides, start)
        return Oscillations(*[values[0] for values in fit]), errors[0]
    fitted, errors = np.empty((len(Oscillations._fields), count)), np.empty(count)
    most, start = max(1, _SERIES_BYTES // (8 * points)), np.broadcast_to(start, count)
    rows = [*map(batch.each, drive.rows(spin, [ALONG_AXIS]))]
    for stride, alike in _by_stride(strides, count):
        for samples in np.array_split(alike, -(-alike.size // most)):
            fit, errors[samples] = follow(_table_of(rows, samples), stride, start[samples])
            for row, values in zip(fitted, fit, strict=True):
                row[samples] = values
    return Oscillations(*fitted), errors


def _table_of(rows: list[Value], samples: Integers) -> Floats:
    """For some samples. Most rows are one number for all."""
    table = np.empty((len(rows), samples.size))
    for target, row in zip(table, rows, strict=True):
        if np.ndim(row):
            row.take(samples, out=target, mode="clip")  # which checks no bounds
        else:
            target[:] = row
    return table


def _by_stride(strides: Value, count: int) -> list[tuple[int, Integers]]:
    """The samples of each stride. Strides that differ are powers of two."""
    if not np.ndim(strides):
        return [(strides, np.arange(count))]
    present = int(np.bitwise_or.reduce(strides))
    powers = (1 << bit for bit in range(present.bit_length()) if present >> bit & 1)
    return [(stride, np.flatnonzero(strides == stride)) for stride in powers]


def _measure(
    batch: Batch,
    drive: Drive,
    motion: Averaged,
    spin: Triple,
    strides: Value,
    points: int,
    iterations: int,
    advance: Advance,
) -> Fitted:
    start = maximum(motion.frequency * strides, _SLOWEST)
    fit, engine_error = _track_and_fit(
        batch, drive, spin, strides, points, start, iterations, advance
    )
    along, size = batch.each(abs(spin[1])), batch.each(np.sqrt(dot(spin, spin)))
    across = batch.each(np.hypot(spin[0], spin[2]))
    with np.errstate(all="ignore"):  # a failed fit is NaN or infinite, and is flagged by its error
        swing = minimum(2 * fit.amplitude, start * points * size)
        # The ripple acts on the in-plane spin. Sampled, it may look like signal, so it counts as
        # coherent, as does rounding.
        in_plane = minimum(size, across + np.sqrt(2 * swing * size) + motion.ripple * size)
        coherent = 0.5 * motion.ripple * in_plane + 4 * EPSILON * (along + swing)
        coherent = coherent + engine_error * size
        noise = np.sqrt(fit.residual / (points - 4) + points * (coherent * coherent))
        # A run is only a measurement if it resolves the oscillation and the fit describes it.
        is_resolved = (start < 0.9 * math.pi) & (noise < np.inf)
        is_described = fit.residual <= 0.04 * points * (fit.amplitude * fit.amplitude)
        is_fitted = is_resolved & is_described & (fit.frequency > 0)
        frequency_err = in_quadrature(noise * fit.frequency_leverage, fit.next_step) / strides
        return Fitted(
            frequency=fit.frequency / strides,
            frequency_err=where(is_fitted, frequency_err, np.inf),
            amplitude=fit.amplitude,
            amplitude_err=where(is_fitted, 2 * noise / math.sqrt(points), np.inf),
            slope=fit.slope / strides,
            slope_err=where(is_resolved, noise * fit.slope_leverage / strides, np.inf),
        )


def _turns_per_radian(motion: Averaged) -> Floats:
    return 1 / maximum(motion.frequency, _SLOWEST)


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
    angle = minimum(maximum(2**15 * motion.frequency, 0.02), math.tau)
    wanted = angle * _turns_per_radian(motion) / (run.length - 1)
    strides = _strides(run, wanted, _LONGEST_SLOPE_RUN)
    fit = _measure(batch, drive, motion, spin, strides, run.length, 0, advance)
    span = motion.frequency * strides * (run.length - 1)
    scale = motion.resonant * batch.each(np.sqrt(dot(spin, spin)))
    curvature = scale * minimum(motion.neglected, 1) * minimum(span, span * span) / 2
    return fit._replace(slope_err=np.hypot(fit.slope_err, curvature))
