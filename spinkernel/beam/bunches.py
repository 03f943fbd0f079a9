"""The mean polarisation of a bunch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, one_of
from ..kernels.arrays import Floats
from ..kernels.drive.columns import SYNC_PHASE, SYNC_TUNE
from ..kernels.drive.moments import moments
from ..measure.arguments import checked_spin, initial_spin, whole_turns
from ..measure.engines import METHODS, project, require_precision
from ..measure.guard import run
from ..measure.tracking import SPIN
from ..model.bunch import Bunch, Particles, drawn, stored_bunch
from ..model.dynamics.bunch_drive import (
    Coupling,
    average_synchrotron_motion,
    coupling_of,
    particle_table,
)
from ..model.dynamics.rf_drive import OWN_AXES, drive_of
from ..model.numbers import as_record
from ..model.setup import Setup
from ..scans.grid import Batch, Scan
from ..scans.memory import require_memory
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable

if TYPE_CHECKING:
    import xarray

_GROUP_VALUES = 2**20  # particles times points that are held at once


class _TrackBunch(Task):
    function = "track_bunch"
    variables = tuple(
        Variable(name + ending, per_turn=True)
        for name in (*SPIN, "in_plane")
        for ending in ("", "_err")
    )
    turns: Any
    samples_in_step = 1

    def __init__(
        self, bunch: Bunch, turns: ArrayLike, points: int | None, spin: ArrayLike, method: str
    ) -> None:
        self.bunch, self.spin = as_record("bunch", Bunch, bunch), checked_spin(spin)
        self.method = one_of("method", method, (*METHODS, "averaged"))
        numbers = whole_turns(turns, points, "a bunch is")
        if (np.diff(numbers) <= 0).any():
            raise InputError("a bunch is reported at whole turns, in increasing order")
        self.turns = numbers
        require_memory(100 * self.bunch.particles, f"{self.bunch.particles} particles", "use fewer")

    @property
    def options(self) -> dict[str, Any]:
        turns = self.turns.tolist()
        return {
            "bunch": stored_bunch(self.bunch),
            "turns": turns,
            "spin": self.spin,
            "method": self.method,
        }

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        drive, particles = drive_of(batch.setup), drawn(self.bunch)
        spin = drive.into_frame(initial_spin(batch, self.spin))
        table = drive.table(batch.shape, spin, OWN_AXES)
        require_precision(table, self.turns[-1])
        coupling = coupling_of(batch.setup, self.bunch, self.turns[-1])
        couplings = np.array([batch.flat(value) for value in coupling])
        frames = np.array([[batch.flat(part) for part in axis] for axis in drive.frame])
        for sample in range(table.shape[1]):
            mean, covariance = self._moments(
                table[:, sample],
                Coupling(*couplings[:, sample]),
                particles,
                lambda share: advance(share / table.shape[1]),
            )
            in_plane = np.hypot(mean[0], mean[2])
            radial = mean * np.array([[1], [0], [1]]) / np.maximum(in_plane, 1e-300)
            directions = [*(frames[:, i, sample, None] for i in range(3)), radial]
            for name, along in zip((*SPIN, "in_plane"), directions, strict=True):
                out[name][sample] = (along * mean).sum(axis=0)
                variance = (along[:, None] * covariance * along).sum(axis=(0, 1))
                out[f"{name}_err"][sample] = np.sqrt(np.maximum(variance, 0))

    def _moments(
        self, column: Floats, coupling: Coupling, particles: Particles, advance: Advance
    ) -> tuple[Floats, Floats]:
        """The mean spin in the axis frame, (3, turns), and its covariance, (3, 3, turns)."""
        count, points = self.bunch.particles, self.turns.size
        size = 32 * max(1, _GROUP_VALUES // (32 * points))
        total, products = np.zeros((3, points)), np.zeros((3, 3, points))
        room = np.empty(3 * min(size, count) * points)
        for first in range(0, count, size):
            group = Particles(*(values[first : first + size] for values in particles))
            spins = room[: 3 * group.tune.size * points].reshape(3, -1, points)
            table = particle_table(column, coupling, group)
            swings = self._track(table, spins, advance, group.tune.size / count)
            if not first:  # sums about the first particle keep a tiny spread
                one = spins[:, :1].copy(), swings[:, :1].copy()
                reference = moments(*one, self.turns, total)[0]
            sums = moments(spins, swings, self.turns, reference)
            total, products = total + sums[0], products + sums[1]
        offset = total / count
        scatter = products - count * offset[:, None] * offset
        return reference + offset, scatter / (count * (count - 1))

    def _track(self, table: Floats, spins: Floats, advance: Advance, weight: float) -> Floats:
        """Fill ``spins``, and return the swings about them that averaging has taken out."""
        is_averaged = self.method == "averaged"
        swing = average_synchrotron_motion(table) if is_averaged else np.zeros(table.shape[1])
        method = "auto" if is_averaged else self.method
        project(table, self.turns, list(spins), method, lambda share: advance(share * weight))
        return np.array([swing, table[SYNC_PHASE], table[SYNC_TUNE]])


def track_bunch(
    setup: Setup,
    bunch: Bunch,
    turns: ArrayLike,
    *,
    points: int | None = None,
    spin: ArrayLike = (0, 0, 1),
    method: str = "auto",
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """Track every particle of a bunch, and report their mean spin.

    Parameters
    ----------
    setup : Setup
        The ring with its RF driver, for instance from `cosy`.
    bunch : Bunch
        The number of particles, and how they differ in arrival time and spin tune. With
        emittances or a momentum spread, each gets its spin tune from the shifts of
        `spin_coherence`, and its arrival time from the ring's cavity. That needs a closed orbit.
    turns : int or 1-D array_like of int
        The last turn to track, or an increasing list of the turns to report.
    points : int, optional
        How many turns to report, from turn 0 to the last; by default at most 1001. They are
        evenly spaced, and then rounded to whole turns.
    spin : array_like of shape (3,), default (0, 0, 1)
        The spin at turn 0 as (x, y, z), with x to the beam's left, y up and z along the beam.
        Its length is the polarisation.
    method : {"auto", "turns", "floquet", "averaged"}, default "auto"
        The first three are the engines of `track`. With them, synchrotron motion has to go turn
        by turn. ``"averaged"`` replaces it by its mean effect, which makes a whole fill instant.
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
        The means ``spin_x``, ``spin_y`` and ``spin_z``, and ``in_plane``, the size of the mean's
        part across the stable axis. Each has the dimensions of the scan and then ``turn``, and
        comes with its sampling error, such as ``in_plane_err``. The coordinate ``time`` is in s.

    See Also
    --------
    fit_coherence_time : The time in which ``in_plane`` decays.

    Examples
    --------
    A spread of spin tunes makes the in-plane polarisation decay during a fill of 1000 s.

    >>> import spinkernel as sk
    >>> bunch = sk.Bunch(particles=4000, tune_spread=2e-10)
    >>> sk.track_bunch(sk.cosy(), bunch, 750_000_000, points=3).in_plane.values.round(1)
    array([1. , 0.9, 0.6])
    """
    return run(_TrackBunch(bunch, turns, points, spin, method), setup, scan, checkpoint, client)
