"""The instantaneous spin tune and axis of a tracked spin."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from ..kernels.maths import cross, dot, scaled
from ..model.description import batched, is_setting, tolerant
from ..model.dynamics.one_turn import orbit
from ..model.numbers import EPSILON
from ..scans.results import setup_of
from .spin_axis import AXIS
from .tracking import SPIN

if TYPE_CHECKING:
    import xarray

_WORST_ROUNDING = 1e-6  # of the axis


def running_tune(tracked: xarray.Dataset) -> xarray.Dataset:
    """Find the instantaneous spin tune and axis of a tracked spin.

    The axis is normal to the plane through the tips of the spins on turns n, n + 1 and n + 2.
    The tune is the rotation about that axis from the second spin to the third.

    Parameters
    ----------
    tracked : xarray.Dataset
        A result of `track` that holds at least three turns in a row.

    Returns
    -------
    xarray.Dataset
        ``spin_tune`` and the unit vector ``axis_x``, ``axis_y``, ``axis_z``, at every turn of
        ``tracked`` whose next two turns were reported as well.

    Warns
    -----
    ResultWarning
        If the spin hardly moves, or only flips. That defines no axis, so the result is NaN there.

    Examples
    --------
    With the driver off, the running tune is the ring's spin tune.

    >>> import spinkernel as sk
    >>> tracked = sk.track(sk.cosy(amplification=0), 3)
    >>> sk.running_tune(tracked).spin_tune.values.round(12)
    array([-0.16097718, -0.16097718])
    """
    import xarray

    if not isinstance(tracked, xarray.Dataset) or not {*SPIN, "turn"} <= set(tracked.variables):
        raise InputError("running_tune needs a result of track: spin_x, spin_y, spin_z and turn")
    tracked = tracked.transpose(..., "turn", missing_dims="ignore")
    triples = _consecutive(np.atleast_1d(tracked["turn"].values))
    x, y, z = (tracked[name].values for name in SPIN)
    first, second, third = ((x[..., at], y[..., at], z[..., at]) for at in triples)
    before: Any = tuple(b - a for a, b in zip(first, second, strict=True))
    after: Any = tuple(c - b for b, c in zip(second, third, strict=True))
    normal = cross(before, after)
    area = np.sqrt(dot(normal, normal))
    size = np.sqrt(sum(component**2 for component in first))
    defined = area * _WORST_ROUNDING > EPSILON * size * np.sqrt(dot(before, before))
    signed = np.where(defined, np.copysign(area, normal[1]), np.nan)
    axis = scaled(1 / signed, normal)
    start, end = cross(second, axis), cross(third, axis)
    rotation = np.arctan2(dot(cross(start, end), axis), dot(start, end)) / math.tau

    result = tracked.isel(turn=triples[0]).drop_vars(SPIN)
    nominal, sense = _nominal_tune(tracked)
    tune = sense * rotation + np.rint(nominal - sense * rotation)
    for name, values in zip(("spin_tune", *AXIS), (tune, *axis), strict=True):
        result[name] = (tracked[SPIN[0]].dims, values, {"units": "1"})
    if missing := np.count_nonzero(~defined):
        warn(
            f"{missing} of {defined.size} running tunes are NaN: three spins that hardly move, or "
            "only flip, define no axis. Start the spin across the stable axis"
        )
    return result.assign_attrs(derived="running_tune")


def _consecutive(turns: Any) -> list[Any]:
    """The indices of turns n, n + 1 and n + 2."""
    order = np.argsort(turns, kind="stable")
    slack = 4 * np.spacing(turns + 2.0)  # fractional turns are rounded
    found = [
        order[np.searchsorted(turns[order], turns + later - slack).clip(max=turns.size - 1)]
        for later in (1, 2)
    ]
    complete = (abs(turns[found[0]] - turns - 1) <= slack) & (
        abs(turns[found[1]] - turns - 2) <= slack
    )
    if not complete.any():
        raise InputError(
            "running_tune needs three turns in a row, such as 5, 6 and 7, and this track has "
            "none: track with points = turns + 1, or give a list of turns"
        )
    return [np.flatnonzero(complete), found[0][complete], found[1][complete]]


def _nominal_tune(data: xarray.Dataset) -> tuple[Any, float]:
    """Each sample's own spin tune, which picks the branch, and the sense of the ring."""
    setup = setup_of(data)
    if setup is None:
        return 0.0, 1.0
    dims = data[SPIN[0]].dims
    scanned = {
        str(name): coordinate.variable.set_dims(dims).values.astype(np.float64)
        for name, coordinate in data.coords.items()
        if is_setting(setup, str(name))
    }
    return orbit(tolerant(batched(setup, scanned))).spin_tune, -1.0 if setup.clockwise else 1.0
