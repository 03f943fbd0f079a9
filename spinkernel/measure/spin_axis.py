"""The stable spin axis and the spin tune of a ring, at its driver or all round."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import warn
from ..kernels.rotations import chain
from ..model.description import beam, has_driver, static
from ..model.dynamics.one_turn import orbit, steps_of
from ..model.dynamics.stable_axis import exits
from ..model.elementwise import where
from ..model.quaternions import rotate
from ..model.setup import Setup, checked_setup
from ..scans.grid import Batch, Scan
from ..scans.results import count_where, provenance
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

    def __init__(self, setup: Setup) -> None:
        self.gains_from_threads = setup.orbit == "fixed"

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        ring = orbit(batch.setup)
        out["spin_tune"][:] = batch.each(ring.spin_tune)
        for name, component in zip(AXIS, ring.axis, strict=True):
            out[name][:] = batch.each(where(ring.has_axis, component, np.nan))
        if "ok" in out:
            out["ok"][:] = batch.each(ring.has_axis)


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
        ``[frame, {…}]`` crosses the rows with the grid.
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
    result = run(_SpinOrbit(checked_setup(setup)), setup, scan, checkpoint, client)
    if missing := count_where(result.variables["axis_y"], np.isnan) - without_orbit(result):
        warn(
            f"{missing} of {result['axis_y'].size} samples have no stable axis, so it is NaN: "
            "the spin tune is an integer, and a turn leaves every spin as it was"
        )
    return result


def axis_around_ring(setup: Setup) -> xarray.Dataset:
    """Find the stable spin axis behind every element of a ring.

    The axis is that of `spin_orbit` at the RF driver, which is the first entry, or else behind
    the last element. From there it is carried along as a spin is, so ``axis_y`` may turn negative
    behind a snake.

    Parameters
    ----------
    setup : Setup
        The ring, for instance from `cosy`.

    Returns
    -------
    xarray.Dataset
        The unit vector ``axis_x``, ``axis_y``, ``axis_z`` along the dimension ``element``, which
        holds the names. The coordinate ``s`` is the distance from the driver in m.

    Examples
    --------
    >>> import spinkernel as sk
    >>> behind = sk.axis_around_ring(sk.cosy(chi1=0.01)).sel(element="S1")
    >>> print(f"{behind.s:.3f} m: {behind.axis_x:.6f} {behind.axis_z:.6f}")
    91.786 m: -0.005000 -0.009029
    """
    import xarray

    setup = checked_setup(setup).split_arcs()
    elements, steps, ring = static(setup), steps_of(setup), orbit(setup)
    if not ring.has_axis:
        warn("this ring has no stable axis, so it is NaN: the spin tune is an integer")
    axes = [ring.axis]
    for own in steps:
        axes.append(rotate(chain(own), axes[-1]) if own else axes[-1])
    extent = sum(element.length for element in elements)
    extent = extent if setup.orbit == "closed" else setup.circumference or extent
    s = extent * np.array([0.0, *(exits(elements, beam(setup)) if elements else [])])
    names = [element.name for element in (*setup.elements[len(elements) :], *elements)]
    if not has_driver(setup):
        axes, s = axes[1:], s[1:]
    values = np.where(ring.has_axis, np.array(axes).T, np.nan)
    return xarray.Dataset(
        {name: ("element", row, {"units": "1"}) for name, row in zip(AXIS, values, strict=True)},
        {
            "element": names,
            "s": ("element", s, {"units": "m"}),
        },
        provenance(setup, "axis_around_ring", {}),
    )
