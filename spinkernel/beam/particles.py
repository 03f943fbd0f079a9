"""Real particles: six coordinates and the spin, turn after turn."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, one_of, warn
from ..kernels.arrays import Floats
from ..measure.arguments import require_closed_orbit, whole_turns
from ..measure.guard import run
from ..measure.tracking import SPIN
from ..model.bunch import Bunch, normals_of, stored_bunch
from ..model.dynamics import optics
from ..model.dynamics.faults import MOST_REACH
from ..model.dynamics.matched_beam import matched_starts
from ..model.dynamics.one_turn import solution
from ..model.dynamics.particle_tracking import drive_rows, track_through
from ..model.elements.on_orbit import OnOrbit
from ..model.numbers import FINITE, Rule, as_record, checked_array
from ..model.setup import Setup
from ..scans.grid import Batch, Scan
from ..scans.memory import require_memory
from ..scans.results import add_note, count_where
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable

if TYPE_CHECKING:
    import xarray

COORDINATES = {"x": "m", "px": "rad", "y": "m", "py": "rad", "zeta": "m", "delta": "1"}
_NINE = COORDINATES | dict.fromkeys(SPIN, "1")
_FORWARDS = Rule("a finite number above -1", lambda delta: delta > -1)
_WORKING_BYTES = 400  # for each particle, besides the output
_HIDDEN = 1e-9  # m or rad: less is the rounding of a table
_ON_A_TABLE = (
    "The table's orbit shows errors that its columns do not. They are known only on that orbit, so "
    "every particle gets the same kicks from them. read_lattice on the lattice itself knows them."
)


def _checked_particles(given: Any) -> Bunch | dict[str, Floats]:
    """A bunch, or the columns that are given, all of one length."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(given, pandas.DataFrame):
        if given.columns.has_duplicates:
            raise InputError("the particles have two columns of the same name")
        given = dict(given.items())
    is_bunch = isinstance(given, Mapping) and any(
        f.name in given for f in dataclasses.fields(Bunch)
    )
    if is_bunch or isinstance(given, Bunch):
        bunch = as_record("particles", Bunch, given)
        if bunch.tune_spread or bunch.synchrotron_frequency:
            raise InputError(
                "tracked particles get their spin tunes and synchrotron motion from the ring: "
                "give emittances and a momentum_spread, not tune_spread or synchrotron_frequency"
            )
        return bunch
    if not isinstance(given, Mapping):
        raise InputError(
            "particles must be a Bunch, or a dict or DataFrame of coordinates such as "
            f"{{'x': [1e-3, 2e-3]}}, not a {type(given).__name__}"
        )
    columns = {
        one_of("coordinate", name, _NINE): checked_array(
            name, values, _FORWARDS if name == "delta" else FINITE
        )
        for name, values in given.items()
    }
    sizes = {name: values.shape for name, values in columns.items() if values.ndim}
    if len(set(sizes.values())) > 1 or any(
        len(shape) > 1 or not shape[0] for shape in sizes.values()
    ):
        raise InputError(
            f"each coordinate must be one number, or a list with one for each particle: {sizes}"
        )
    return columns


class _TrackParticles(Task):
    function = "track_particles"
    variables = (
        *(Variable(name, unit, per_turn=True, per_particle=True) for name, unit in _NINE.items()),
        Variable("lost_turn", dtype=np.int64, per_particle=True),
    )
    turns: Any
    particles: int
    samples_in_step = 1

    def __init__(self, particles: Any, turns: ArrayLike, points: int | None) -> None:
        self.given, self.turns = (
            _checked_particles(particles),
            whole_turns(turns, points, "particles are"),
        )
        if isinstance(self.given, Bunch):
            self.particles = self.given.particles
        else:
            self.particles = max((values.size for values in self.given.values()), default=1)
        what = f"{self.particles} particles at {self.turns.size} points"
        require_memory(
            self.bytes_per_sample + _WORKING_BYTES * self.particles, what, "ask for fewer of either"
        )

    @property
    def options(self) -> dict[str, Any]:
        given = self.given
        stored = (
            stored_bunch(given)
            if isinstance(given, Bunch)
            else {n: v.tolist() for n, v in given.items()}
        )
        return {"particles": stored, "turns": self.turns.tolist()}

    def _starts(self, batch: Batch, ring_of: Any) -> Floats:
        """(9, samples, particles), with px and py themselves."""
        starts = np.zeros((9, ring_of.size, self.particles))
        columns = {} if isinstance(self.given, Bunch) else self.given
        for row, name in enumerate(_NINE):
            starts[row] = columns.get(
                name, float(name == "spin_z" and columns.keys().isdisjoint(SPIN))
            )
        if isinstance(self.given, Bunch):
            with np.errstate(all="ignore"):  # in the samples that have no orbit
                solved = solution(batch.setup, optics.NEEDED)
                starts[:6] = matched_starts(solved, self.given, normals_of(self.given))[:, ring_of]
            starts[1:4:2] *= 1 + starts[5]
        if batch.spin_azimuth is not None:
            azimuth, in_plane = (
                batch.flat(batch.spin_azimuth)[:, None],
                np.hypot(starts[6], starts[8]),
            )
            starts[6], starts[8] = in_plane * np.cos(azimuth), in_plane * np.sin(azimuth)
        return starts

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        solved = solution(batch.setup, optics.NEEDED if isinstance(self.given, Bunch) else 0)
        ring_of = batch.flat(np.arange(solved.findings.shape[1]).reshape(solved.shape))
        starts = self._starts(batch, ring_of)
        distinct, order = np.unique(self.turns, return_inverse=True)
        is_direct = np.array_equal(distinct, self.turns)
        outputs = [
            out[n] if is_direct else np.empty((*starts.shape[1:], distinct.size)) for n in _NINE
        ]
        for output, values in zip(outputs, starts, strict=True):
            output[..., : int(distinct[0] == 0)] = values[..., None]
        starts[1:4:2] /= 1 + starts[5]
        drives = drive_rows(batch.setup, solved, batch.shape)
        flat = [output.reshape(-1, distinct.size) for output in outputs]
        out["lost_turn"][:] = track_through(
            solved, ring_of, drives, starts, distinct, flat, advance
        )
        for name, output in zip(() if is_direct else _NINE, outputs, strict=False):
            output.take(order, axis=2, out=out[name], mode="clip")


def _hides_errors(setup: Setup) -> bool:
    hidden = (e.hides for e in setup.elements if isinstance(e, OnOrbit) and e.hides)
    return any(max(map(abs, jump + within)) > _HIDDEN for jump, within in hidden)


def track_particles(
    setup: Setup,
    particles: Bunch | Mapping[str, ArrayLike] | Any,
    turns: ArrayLike,
    *,
    points: int | None = None,
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """Track particles with their spins through every element, in six coordinates.

    The maps are symplectic, and are those of the closed orbit. The RF driver acts on each particle
    at its own arrival time, and kicks its orbit if its forces do not cancel.

    Parameters
    ----------
    setup : Setup
        A ring with ``orbit="closed"``, such as a lattice or ``cosy(optics=True)``.
    particles : Bunch, dict or pandas.DataFrame
        A `Bunch` is matched to each ring about its closed orbit, with its spins along z. Or give
        ``x``, ``px``, ``y``, ``py``, ``zeta``, ``delta``, ``spin_x``, ``spin_y`` and ``spin_z`` at
        turn 0, in the design frame. What is left out is 0, and with no spin it is along z.
        px and py are over the design momentum, ζ = βc·(t_design − t) is in m, and δ is Δp/p.
    turns : int or 1-D array_like of int
        The last turn to track, or a list of the turns to report.
    points : int, optional
        How many turns to report, from turn 0 to the last; by default at most 1001. They are
        evenly spaced, and then rounded to whole turns.
    scan : dict of 1-D arrays, or pandas.DataFrame, optional
        Settings to vary, by name and in their own units. A dict gives every combination, with a
        dimension for each setting. A DataFrame gives one sample a row, along ``point``.
        ``[frame, {…}]`` crosses the rows with the grid.
        ``spin_azimuth`` (rad, from +x towards +z) turns the initial spins in the ring's plane.
    checkpoint : str or path, optional
        A folder that keeps finished chunks, so that the same call resumes after an interruption.
    client : dask.distributed.Client, optional
        A cluster on which to compute the scan. By default it runs here, on all cores.

    Returns
    -------
    xarray.Dataset
        Those nine variables, with the dimensions of the scan and then ``particle`` and ``turn``.
        ``lost_turn`` is the turn in which a particle left the range where the maps hold, and from
        which on it is NaN; it is −1 for one that stays. ``ok`` and ``orbit_fault`` are as from
        `closed_orbit`.

    Raises
    ------
    InputError
        If the orbit is fixed, if a cavity is on at transition, if a bunch does not fit its bucket,
        or if the output would not fit in memory.

    Warns
    -----
    ResultWarning
        Once, if any particle is lost.

    See Also
    --------
    spin_coherence : How long a beam's spins stay together, with no tracking.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.cosy(optics=True, **{"CAV.voltage": 2e3})
    >>> beam = sk.Bunch(particles=50, emittance_x=1e-6, momentum_spread=1e-4)
    >>> tracked = sk.track_particles(ring, beam, 1000, points=3)
    >>> tracked.spin_z.mean("particle").values.round(2)
    array([ 1.  , -1.  ,  0.99])
    """
    task = _TrackParticles(particles, turns, points)
    result = run(task, require_closed_orbit(setup, "track_particles"), scan, checkpoint, client)
    if _hides_errors(setup):
        add_note(result, _ON_A_TABLE)
    if lost := count_where(result.variables["lost_turn"], lambda turn: turn > 0):
        warn(
            f"{lost} of {result['lost_turn'].size} particles left the range where the maps hold "
            f"(slopes of {MOST_REACH} rad, and a δ of 0.1): they are NaN from their lost_turn on"
        )
    return result
