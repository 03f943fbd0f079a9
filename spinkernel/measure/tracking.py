"""The spin, turn by turn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import one_of
from ..kernels.arrays import Floats
from ..model.description import beam, static
from ..model.dynamics.one_turn import steps_of
from ..model.dynamics.rf_drive import drive_of
from ..model.dynamics.stable_axis import exits, part_of_turn
from ..model.numbers import Triple
from ..model.quaternions import rotate
from ..model.setup import Setup
from ..scans.grid import Batch, Scan
from ..scans.results import BY_FLOQUET
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable
from .arguments import checked_spin, initial_spin, turn_numbers
from .engines import METHODS, project, require_precision
from .guard import run

if TYPE_CHECKING:
    import xarray

SPIN = ("spin_x", "spin_y", "spin_z")

_FRACTIONAL_BYTES = 2**25  # of rotation vectors at a time


class _Track(Task):
    function = "track"
    variables = (
        *(Variable(name, per_turn=True) for name in SPIN),
        Variable(BY_FLOQUET, dtype=np.bool_),
    )
    turns: Any

    def __init__(self, turns: ArrayLike, points: int | None, spin: ArrayLike, method: str) -> None:
        self.turns = turn_numbers(turns, points)
        self.is_count = np.ndim(turns) == 0
        self.spin = checked_spin(spin)
        self.method = one_of("method", method, METHODS)

    @property
    def options(self) -> dict[str, Any]:
        turns = {"turns": self.turns.tolist() if not self.is_count else self.turns[-1].item()}
        points = {"points": self.turns.size} if self.is_count and self.turns.size > 1 else {}
        return turns | points | {"spin": self.spin, "method": self.method}

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        drive, spin = drive_of(batch.setup), initial_spin(batch, self.spin)
        table = drive.table(batch.shape, drive.into_frame(spin), drive.laboratory_axes())
        whole = self.turns.astype(np.int64)
        require_precision(table, int(whole.max()))
        outputs = [out[name] for name in SPIN]
        if (np.diff(whole) > 0).all():
            projected = project(table, whole, outputs, self.method, advance)
        else:
            distinct, order = np.unique(whole, return_inverse=True)
            tracked = [np.empty((table.shape[1], distinct.size)) for _ in SPIN]
            projected = project(table, distinct, tracked, self.method, advance)
            for source, output in zip(tracked, outputs, strict=True):
                source.take(order, axis=1, out=output, mode="clip")
        out[BY_FLOQUET][:] = projected.by_floquet
        for output, component in zip(outputs, spin, strict=True):
            output[:, whole == 0] = batch.flat(component)[:, None]
        if self.turns.dtype.kind == "f":
            _finish_turns(batch, outputs, self.turns - whole)


def _finish_turns(batch: Batch, outputs: list[Floats], fractions: Floats) -> None:
    """Carry the spin of each whole turn through the elements that its fraction has reached."""
    elements = static(batch.setup)
    steps, ends = steps_of(batch.setup), exits(elements, beam(batch.setup))
    partial = np.flatnonzero(fractions)
    step = max(1, _FRACTIONAL_BYTES // (len(outputs[0]) * 24 * (len(elements) + 8)))
    for first in range(0, partial.size, step):
        points = partial[first : first + step]
        fraction = fractions[points].reshape(-1, *(1 for _ in batch.shape))
        x, y, z = (output[:, points].T.reshape(-1, *batch.shape) for output in outputs)
        turned: Triple = rotate(part_of_turn(steps, ends, fraction), (x, y, z))
        for output, component in zip(outputs, turned, strict=True):
            output[:, points] = component.reshape(points.size, -1).T


def track(
    setup: Setup,
    turns: ArrayLike,
    *,
    points: int | None = None,
    spin: ArrayLike = (0, 0, 1),
    method: str = "auto",
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """Follow the spin of a particle on the closed orbit, turn after turn.

    Turn 0 is just behind the RF driver, so the first kick comes at turn 1.

    Parameters
    ----------
    setup : Setup
        The ring, for instance from `cosy`.
    turns : float or 1-D array_like
        The last turn to track, or a list of the turns to report; at most 1e13. At a fractional
        turn, the spin has passed the elements in that part of the ring.
    points : int, optional
        How many evenly spaced turns to report, from turn 0 to the last; not with a list of turns.
        The default is the largest number up to 1001 that puts every point on a whole turn. If a
        run of over 100 turns would get fewer than 101 points that way, it gets 1001.
    spin : array_like of shape (3,), default (0, 0, 1)
        The spin at turn 0 as (x, y, z), with x to the beam's left, y up and z along the beam.
        Its length is the polarisation.
    method : {"auto", "turns", "floquet"}, default "auto"
        The engine. ``"turns"`` applies every turn. ``"floquet"`` reaches turn N in about log N
        steps, with no averaging, but needs a fixed RF frequency. ``"auto"`` takes, for each
        sample, the cheaper of those that are valid. It also crosses a sweep in long strides, to
        1e-7 in the spin, and the result then names the method ``"floquet"``.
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
        ``spin_x``, ``spin_y`` and ``spin_z``, with the dimensions of the scan and then ``turn``.
        The coordinate ``time`` is in s, and ``method`` names the engine that ran for each sample.

    Raises
    ------
    AccuracyError
        If the run is so long that rounding would spoil the spin, or if ``"floquet"`` was asked
        for and cannot hold its tolerance.

    See Also
    --------
    track_bunch : The mean spin of many particles.

    Examples
    --------
    In a fill of 1000 s, an EDM of 1e-20 e·cm builds up a vertical polarisation of 0.4%.

    >>> import spinkernel as sk
    >>> fill = sk.track(sk.cosy(edm=1e-20), 750_000_000, points=3)
    >>> fill.time.values.round(), fill.spin_y.values.round(4)
    (array([   0.,  500., 1000.]), array([0.    , 0.0021, 0.0043]))
    >>> fill.attrs["method"]
    'floquet'

    A scan adds a dimension for each setting.

    >>> sk.track(sk.cosy(), 100, scan={"wf_angle": [0, 0.1, 0.2]}).spin_y.dims
    ('wf_angle', 'turn')
    """
    return run(_Track(turns, points, spin, method), setup, scan, checkpoint, client)
