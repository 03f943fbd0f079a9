"""A simulated fill: a drifting tune and a feedback, watched by a polarimeter."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..kernels.arrays import Floats, Integers
from ..kernels.drive import polarimetry as at
from ..kernels.drive.columns import DETUNING, KICK, PHASE, SWEEP, TUNE
from ..measure.arguments import checked_spin, initial_spin, turn_numbers
from ..measure.engines import require_precision
from ..measure.guard import run
from ..model.bunch import Bunch, drawn, stored_bunch
from ..model.description import beam, driver
from ..model.drivers import Axion
from ..model.dynamics.bunch_drive import (
    Coupling,
    average_synchrotron_motion,
    coupling_of,
    particle_table,
    require_precession,
)
from ..model.dynamics.rf_drive import OWN_AXES, Drive, drive_of
from ..model.dynamics.rf_frequency import from_resonance
from ..model.instruments import PhaseLock, Polarimeter, Reading, TuneDrift, drifted
from ..model.numbers import (
    POSITIVE,
    as_record,
    checked_flag,
    checked_number,
    checked_seed,
)
from ..model.setup import Setup, checked_setup
from ..scans.grid import Batch, Grid, Scan, grid_of
from ..scans.memory import require_memory
from ..scans.results import add_note
from ..scans.runner import Checkpoint, Client
from ..scans.slabs import slabs
from ..scans.task import Advance, Arrays, Task, Variable
from .feedback import Controller, checked_feedback, for_all_fills
from .intervals import CountedBunch, parts_for

if TYPE_CHECKING:
    import xarray

COUNTS = ("left", "right", *(f"{side}_{i}" for side in ("up", "down") for i in range(4)))
_SEEN = (*COUNTS, "phase", "phase_err", "spin_y", "in_plane", "true_phase")
_UNITS = dict.fromkeys(("phase", "phase_err", "true_phase", "phase_correction"), "rad")
PILOT = "pilot_"  # before the name of each variable of the pilot bunch
# A lock is lost where the phase is so many rad off, in so many intervals that have a phase.
_OFF_LOCK, _INTERVALS_OFF, _LEAST_IN_PLANE = math.pi / 2, 3, 0.3
_VALUES_AT_ONCE = 2**22
_SIMULATED = "These are simulated data."
OWN_TURNS = "interval_turns"  # the coordinate of a scan that changes the revolution frequency
_OWN_TURNS_NOTE = (
    f"The scan changes the revolution frequency, so each fill has its own time and {OWN_TURNS}. "
    "The coordinate turn is that of the ring before the scan."
)
_AXION_NOTE = (
    "The feedback locks the spin to the axion, whose phase no experiment knows: for a search, give "
    "feedback=None."
)


class _Fill(Task):
    function = "simulate_fill"
    variables = (
        *(Variable(name, dtype=np.int64, per_turn=True) for name in COUNTS),
        *(
            Variable(name, _UNITS.get(name, "1"), per_turn=True)
            for name in (*_SEEN[at.COUNTS :], "tune_offset", "phase_correction")
        ),
        Variable("frequency_correction", "Hz", per_turn=True),
    )
    turns: Any

    def __init__(self, f_rev: float, duration: float, **given: Any) -> None:
        self.duration = checked_number("duration", duration, POSITIVE)
        self.polarimeter = as_record("polarimeter", Polarimeter, given["polarimeter"])
        self.drift = as_record("drift", TuneDrift, given["drift"])
        self.bunch = None if given["bunch"] is None else as_record("bunch", Bunch, given["bunch"])
        self.feedback = checked_feedback(given["feedback"])
        self.calls_user_code = not isinstance(self.feedback, PhaseLock | None)
        self.spin, self.seed = checked_spin(given["spin"]), checked_seed(given["seed"])
        self.pilot = checked_flag("pilot", given["pilot"])
        if self.pilot:
            seen = self.variables[: len(_SEEN)]
            self.variables = (*self.variables, *(v._replace(name=PILOT + v.name) for v in seen))
        if math.hypot(*self.spin) > 1 + 1e-12:
            raise InputError(f"spin is the polarisation, at most 1 long, not {self.spin}")
        if self.feedback is not None and not math.hypot(self.spin[0], self.spin[2]):
            raise InputError("a vertical spin has no phase to lock: give feedback=None")
        self.stretch = int(self.stretch_at(f_rev))
        count = round(self.duration / self.polarimeter.interval)
        self.turns = turn_numbers(count * self.stretch, count + 1)[1:] - self.stretch // 2

    def stretch_at(self, f_rev: ArrayLike) -> Integers:
        """The turns in one interval. They are even, so that its middle is a whole turn."""
        interval = self.polarimeter.interval
        turns = 2 * np.rint(interval * np.asarray(f_rev) / 2)
        is_long = round(self.duration / interval) < 1 or interval * self.polarimeter.rate > 1e15
        if is_long or not 100 <= turns.min() <= turns.max() < 2**53:
            raise InputError(
                f"the polarimeter's interval of {interval} s must hold 100 turns or more and at "
                f"most 1e15 events, and be no longer than the duration of {self.duration} s"
            )
        return turns.astype(np.int64)

    def time_of(self, turns: Floats, f_rev: Floats) -> Floats:
        return turns / self.stretch * self.stretch_at(f_rev) / f_rev

    @property
    def options(self) -> dict[str, Any]:
        is_own = self.calls_user_code
        return {
            "duration": self.duration,
            "polarimeter": vars(self.polarimeter),
            "drift": vars(self.drift),
            "feedback": "the user's own" if is_own else self.feedback and vars(self.feedback),
            "bunch": self.bunch and stored_bunch(self.bunch),
            "spin": self.spin,
            "seed": self.seed,
        } | ({"pilot": True} if self.pilot else {})

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        drive, steps = drive_of(batch.setup), self.turns.size
        if self.drift != TuneDrift():
            require_precession(batch.setup, "a drifting tune")
        f_rev, sense = batch.flat(drive.f_rev), batch.flat(beam(batch.setup).sense)
        stretches, count = self.stretch_at(f_rev), f_rev.size
        table, fills = self._start(batch, drive, stretches / f_rev)
        kinds = np.array([stretches, parts_for(table[SWEEP], stretches)])
        table, particles = self._particles(batch, table)
        require_precision(table, steps * stretches.max())
        noise = np.empty((1 + self.pilot, steps, count, at.COUNTS + 1))
        for index in range(count):
            stream = np.random.default_rng([self.seed, batch.first + index])
            noise[:, :, index] = stream.standard_normal((len(noise), steps, at.COUNTS + 1))
        drift = drifted(self.drift, stretches / f_rev, noise[0, :, :, -1])
        out["tune_offset"][:] = drift.T
        columns = np.arange(table.shape[1]).reshape(count, -1)
        for turns, parts in np.unique(kinds, axis=1).T.tolist():
            alike = np.flatnonzero((kinds[0] == turns) & (kinds[1] == parts))
            own, bunches = columns[alike].ravel(), []
            for is_pilot, draws in enumerate(noise):
                state = table.take(own, 1), fills.take(alike, 1), particles.take(own, 1)
                state[0][KICK] *= not is_pilot
                bunches.append(CountedBunch(*state, draws.take(alike, 1), turns, parts))
            changes = self._follow(
                bunches,
                drift.take(alike, 1) * sense[alike],
                turns / f_rev[alike],
                fills[at.SENSE, alike] / np.array([f_rev[alike], np.full(alike.size, math.tau)]),
                partial(advance, alike.size / (count * steps)),
            )
            for prefix, bunch in zip(("", PILOT), bunches, strict=False):
                for index, name in enumerate(_SEEN):
                    out[prefix + name][alike] = bunch.seen[:, :, index].T
            applied = np.moveaxis(np.cumsum(changes, axis=0), 0, -1)
            out["frequency_correction"][alike], out["phase_correction"][alike] = applied

    def _follow(
        self,
        bunches: list[CountedBunch],
        drift: Floats,
        seconds: Floats,
        per_change: Floats,
        advance: Callable[[], None],
    ) -> Floats:
        """Go through all intervals, and give the feedback's changes: (intervals, 2, fills)."""
        steps, count = drift.shape
        changes = np.zeros((steps, 2, count))
        control, lag = for_all_fills(self.feedback, count), self.polarimeter.delay + 1
        for step in range(steps):
            if control is not None and step >= lag:
                measured = bunches[-1].seen[step - lag].T
                phase, error = measured[at.MEASURED_PHASE], measured[at.PHASE_ERROR]
                reading = Reading((step - lag + 0.5) * seconds, phase, error, seconds, {})
                changes[step] = control(reading)
                for bunch in bunches:
                    bunch.rf += per_change * changes[step]
            for bunch in bunches:
                bunch.count_and_advance(step, drift[step])
            advance()
        return changes

    def _start(self, batch: Batch, drive: Drive, seconds: Floats) -> tuple[Floats, Floats]:
        """The engines' table and the polarimeter's, one column a fill."""
        spin, rf_phase = initial_spin(batch, self.spin), driver(batch.setup).rf_phase
        table = drive.table(batch.shape, drive.into_frame(spin), OWN_AXES)
        sense = beam(batch.setup).sense * from_resonance(batch.setup, drive.orbit.spin_tune)[0]
        x_axis, y_axis, z_axis = drive.frame
        # The counts are sorted by the phase of the driver's field, and its kick may lead that.
        lead = math.tau * drive.phase - sense * rf_phase
        x_wave = (x_axis[0] + 1j * z_axis[0]) * np.exp(1j * lead)
        rows = {
            at.SENSE: sense,
            at.POWER: self.polarimeter.analysing_power,
            at.START_PHASE: sense * np.arctan2(spin[0], spin[2]) - rf_phase,
            at.X_OF_X: x_wave.real,
            at.X_OF_Y: y_axis[0],
            at.X_OF_Z: x_wave.imag,
            at.Y_OF_Y: y_axis[1],
        }
        fills = np.empty((at.FILL_ROWS, table.shape[1]))
        for index, value in rows.items():
            fills[index] = batch.flat(value)
        fills[at.EVENTS] = self.polarimeter.rate * seconds
        fills[[at.SPIN_TUNE, at.RF_TUNE, at.RF_PHASE]] = table[[TUNE, DETUNING, PHASE]]
        return table, fills

    def _particles(self, batch: Batch, table: Floats) -> tuple[Floats, Floats]:
        """The table with one column a particle, and how each differs from its fill's reference."""
        if not self.bunch:
            return table, np.repeat([[0.0], [0.0], [1.0]], table.shape[1], axis=1)
        from scipy.special import j0

        size = self.bunch.particles
        require_memory(500 * size * table.shape[1], "the particles of these fills", "use fewer")
        coupling = coupling_of(batch.setup, self.bunch, self.turns[-1])
        couplings = zip(*map(batch.flat, coupling), strict=True)
        particles, pairs = drawn(self.bunch), zip(table.T, couplings, strict=True)
        spread = np.hstack([particle_table(column, Coupling(*c), particles) for column, c in pairs])
        share = j0(math.tau * average_synchrotron_motion(spread))
        reference = np.repeat(table[[PHASE, DETUNING]], size, axis=1)
        own = [spread[PHASE] - reference[0], reference[1] - spread[DETUNING], share]
        return spread, np.array(own)


def _name_own_turns(fills: xarray.Dataset, task: _Fill, grid: Grid, f_rev: Floats) -> None:
    """An interval lasts the same time in every ring of a scan, and so not the same turns."""
    turns = task.stretch_at(f_rev)
    if (turns != task.stretch).any():
        dims = [dim for dim, size in zip(grid.dims, turns.shape, strict=False) if size > 1]
        fills.coords[OWN_TURNS] = dims, np.squeeze(turns), {"units": "1"}
        add_note(fills, _OWN_TURNS_NOTE)


def _warn_of_lost_locks(fills: xarray.Dataset, task: _Fill) -> None:
    prefix = PILOT * task.pilot
    phase, in_plane = (fills[prefix + name].variable for name in ("true_phase", "in_plane"))
    least, lost = _LEAST_IN_PLANE * math.hypot(task.spin[0], task.spin[2]), 0
    for box in slabs(phase.shape[:-1], max(_VALUES_AT_ONCE // phase.shape[-1], 1)):
        is_off = (np.abs(phase[box].values) > _OFF_LOCK) & (in_plane[box].values > least)
        lost += int(np.count_nonzero(is_off.sum(axis=-1) >= _INTERVALS_OFF))
    if lost:
        cause = "the tune moves faster than the feedback follows"
        if not task.pilot:
            cause = f"the spin swings through the vertical, which needs pilot=True, or {cause}"
        total = math.prod(phase.shape[:-1])
        warn(f"the phase lock is lost in {lost} of {total} fills, as when {cause}")


def simulate_fill(
    setup: Setup,
    duration: float = 1000.0,
    *,
    polarimeter: Polarimeter = Polarimeter(),
    drift: TuneDrift = TuneDrift(),
    feedback: Controller | None = PhaseLock(),
    pilot: bool = False,
    bunch: Bunch | None = None,
    spin: ArrayLike = (0, 0, 1),
    seed: int = 0,
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """Simulate what a polarimeter counts during a fill, with a drifting tune and feedback.

    Parameters
    ----------
    setup : Setup
        The ring with its RF driver. Its ``rf_phase`` is the phase that the feedback holds. For a
        ``sweep_rate`` or an `Axion`, switch the feedback off.
    duration : float
        The length of the fill, in s.
    polarimeter : Polarimeter
        The rate of events, the analysing power, and the interval between two readings.
    drift : TuneDrift
        How the spin tune wanders during the fill. By default it does not.
    feedback : PhaseLock, callable or None
        What keeps the RF in step with the spin. A function of your own is called with a reading
        (``time``, ``phase``, ``phase_err``, ``interval`` and ``memory``), and returns what to add
        to the RF frequency in Hz and to its phase in rad. None switches the feedback off.
    pilot : bool
        Whether a second, equal bunch is stored, which the driver leaves alone and the feedback
        reads. It holds the phase while the first one swings through the vertical.
    bunch : Bunch, optional
        The particles of the beam. By default there is one, which does not decohere.
    spin : array_like of shape (3,)
        The polarisation vector at the start, at most 1 long.
    seed : int
        Of the counts and the drift. Each fill of a scan has its own noise and its own drift.
    scan : mapping or pandas.DataFrame, optional
        The settings to vary, as a grid of values by name or as a table of points.
    checkpoint : str or path, optional
        A folder that keeps the finished parts of the scan, so that it can be resumed.
    client : dask.distributed.Client, optional
        A cluster to run the scan on.

    Returns
    -------
    xarray.Dataset
        One entry for each interval, along ``turn``. What is measured are the counts ``left`` and
        ``right``, the counts ``up_0`` to ``down_3`` by quarter of the RF phase, and the in-plane
        ``phase`` with ``phase_err`` in rad. The feedback has applied ``frequency_correction`` in
        Hz and ``phase_correction`` in rad. The truth behind them is ``spin_y``, ``in_plane``,
        ``true_phase`` and ``tune_offset``. A pilot bunch has its own counts, phases and truth,
        under the same names with ``pilot_`` before them. If the scan changes the revolution
        frequency, each fill has its own ``time``, and the turns of its intervals in
        ``interval_turns``.

    Warns
    -----
    ResultWarning
        If a ``PhaseLock`` loses the phase in some of the fills, or works against a sweep.

    Examples
    --------
    >>> import spinkernel as sk
    >>> fill = sk.simulate_fill(sk.cosy(edm=1e-18), drift=sk.TuneDrift(rate=1e-11))
    >>> round(fill.spin_y.values[-1].item(), 2)
    0.42
    """
    given = {"polarimeter": polarimeter, "drift": drift, "bunch": bunch, "spin": spin, "seed": seed}
    task = _Fill(checked_setup(setup).f_rev, duration, feedback=feedback, pilot=pilot, **given)
    if checkpoint is not None and isinstance(task.options["feedback"], str):
        raise InputError(
            "a checkpoint cannot tell one feedback function from another: leave it out"
        )
    notes = setup.notes if _SIMULATED in setup.notes else (*setup.notes, _SIMULATED)
    fills = run(task, setup.replace(notes=notes), scan, checkpoint, client)
    grid = grid_of(setup, scan)
    fills.attrs["scan_digest"] = grid.digest
    rings = grid.batch(setup).setup
    _name_own_turns(fills, task, grid, np.asarray(rings.f_rev))
    if isinstance(task.feedback, PhaseLock):
        if isinstance(driver(setup), Axion):
            add_note(fills, _AXION_NOTE)
        if np.any(driver(rings).sweep_rate):
            warn("the phase lock works against the sweep: to cross a resonance, give feedback=None")
        else:
            _warn_of_lost_locks(fills, task)
    return fills
