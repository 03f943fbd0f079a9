"""The closed orbit around a ring, and its betatron tunes."""

from __future__ import annotations

from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..kernels.lattice import stages as col
from ..model.description import beam, path_of
from ..model.dynamics.one_turn import orbit, solution, steered
from ..model.quaternions import rotate
from ..model.setup import Setup, checked_setup
from ..scans.grid import Batch, Scan
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Along, Arrays, Task, Variable
from .guard import run
from .spin_axis import AXIS

if TYPE_CHECKING:
    import xarray

ORBIT = ("x", "px", "y", "py")
_KICKS = ("kick_x", "kick_y")
_TUNES = ("tune_x", "tune_y")


class _ClosedOrbit(Task):
    function = "closed_orbit"
    variables = (
        *(Variable(name, "rad" if "p" in name else "m", per_turn=True) for name in ORBIT),
        *(Variable(name, "rad", per_turn=True) for name in _KICKS),
        *(Variable(name, per_turn=True) for name in AXIS),
        *(Variable(name) for name in _TUNES),
    )
    uses_spin = False

    def __init__(self, setup: Setup) -> None:
        path = path_of(setup)
        exits = list(accumulate(float(element.length) for element in path))
        self.along = Along("element", [element.name for element in path], exits)

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        found = solution(batch.setup, col.RECORD | col.COUNT_TURNS)
        behind, ring = found.along(), orbit(batch.setup)
        x, y, z = (np.where(ring.has_axis, part, np.nan)[..., None] for part in ring.axis)
        with np.errstate(all="ignore"):  # in the samples that have no orbit
            axis = rotate(behind[4:], (x, y, z))
        for name, values in zip((*ORBIT, *AXIS), (*behind[:4], *axis), strict=True):
            out[name].reshape(*batch.shape, -1)[:] = values
        for name, tune in zip(_TUNES, found.tunes(), strict=True):
            out[name][:] = batch.flat(tune)
        particles = beam(batch.setup)
        for name in _KICKS:
            out[name][:] = 0.0
        for index, element in enumerate(steered(batch.setup).elements):
            for name, kick in zip(_KICKS, element._kicks(particles), strict=False):
                out[name][:, index] = batch.flat(kick)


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
        with the setup's own distance ``s`` in m.
        ``tune_x`` and
        ``tune_y`` have their whole part. A sample with no orbit to trust is NaN, ``ok`` is false,
        and ``orbit_fault`` says why.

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
    if checked_setup(setup).orbit != "closed":
        raise InputError(
            "this setup holds its orbit fixed: closed_orbit needs orbit='closed', on a ring with "
            "its optics such as a lattice or cosy(optics=True)"
        )
    setup = setup.split_arcs()
    return run(_ClosedOrbit(setup), setup, scan, checkpoint, client)
