"""The stable spin axis and the spin tune of a ring with its driver off."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import warn
from ..model.setup import Setup, orbit
from ..scans.grid import Batch, Scan
from ..scans.results import count_where
from ..scans.runner import Checkpoint, Client, run
from ..scans.task import Advance, Arrays, Task, Variable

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


def spin_orbit(
    setup: Setup, *, scan: Scan = None, checkpoint: Checkpoint = None, client: Client = None
) -> "xarray.Dataset":
    """``spin_tune`` and the stable axis ``axis_x``, ``axis_y``, ``axis_z`` at the driver.

    One turn rotates the spin by 2π·spin_tune about the axis, or by minus that in a clockwise
    ring. At an integer tune with no solenoid there is no axis: it is NaN, with a warning.

    >>> from spinkernel import cosy
    >>> spin_orbit(cosy(), scan={"chi1": [0, 0.01]}).axis_z.values.round(6)
    array([ 0.      , -0.010321])
    """
    result = run(_SpinOrbit(), setup, scan, checkpoint, client)
    if missing := count_where(result.variables["axis_y"], np.isnan):
        warn(
            f"{missing} of {result['axis_y'].size} samples have no stable axis, so it is NaN: "
            "the spin tune is an integer, and a turn leaves every spin as it was"
        )
    return result
