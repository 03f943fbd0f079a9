"""The stable spin axis and the spin tune of a ring with its driver off."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import warn
from ..model.setup import Setup, orbit
from ..scans.grid import Batch, Scan
from ..scans.results import count_where
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable
from .guard import run, without_orbit

if TYPE_CHECKING:
    import xarray

AXIS = ("axis_x", "axis_y", "axis_z")


class _SpinOrbit(Task):
    function = "spin_orbit"
    variables = tuple(Variable(name) for name in ("spin_tune", *AXIS))
    uses_spin = False

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        ring = orbit(batch.setup)
        out["spin_tune"][:] = batch.flat(ring.spin_tune)
        for name, component in zip(AXIS, ring.axis, strict=True):
            out[name][:] = batch.flat(np.where(ring.has_axis, component, np.nan))
        if "ok" in out:
            out["ok"][:] = batch.flat(ring.has_axis)


def spin_orbit(
    setup: Setup, *, scan: Scan = None, checkpoint: Checkpoint = None, client: Client = None
) -> xarray.Dataset:
    """Find the spin tune and the stable spin axis of a ring with its RF driver off.

    One turn rotates the spin about the axis by 2π · ``spin_tune``, or by minus that in a
    clockwise ring.

    Parameters
    ----------
    setup : Setup
        The ring, for instance from `cosy`.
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
        ``spin_tune``, on the branch nearest Gγ, and the unit vector ``axis_x``, ``axis_y``,
        ``axis_z`` at the driver, with ``axis_y ≥ 0``. Each has the dimensions of the scan.
        On a closed orbit there are also ``ok`` and ``orbit_fault``, as from `closed_orbit`.

    Warns
    -----
    ResultWarning
        At an integer tune with no solenoid. There is no stable axis then, so it is NaN.

    See Also
    --------
    axis_around_ring : The axis at the other elements.

    Examples
    --------
    A solenoid tilts the axis along the beam.

    >>> import spinkernel as sk
    >>> sk.spin_orbit(sk.cosy(), scan={"chi1": [0, 0.01]}).axis_z.values.round(6)
    array([ 0.      , -0.010321])
    """
    result = run(_SpinOrbit(), setup, scan, checkpoint, client)
    if missing := count_where(result.variables["axis_y"], np.isnan) - without_orbit(result):
        warn(
            f"{missing} of {result['axis_y'].size} samples have no stable axis, so it is NaN: "
            "the spin tune is an integer, and a turn leaves every spin as it was"
        )
    return result
