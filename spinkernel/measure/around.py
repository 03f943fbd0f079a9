"""The stable spin axis behind every element of a ring."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import warn
from ..kernels.rotations import chain
from ..model.dynamics.one_turn import has_driver, static, steps_of
from ..model.dynamics.stable_axis import exits, rotate
from ..model.setup import Setup, beam, checked_setup, orbit
from ..scans.results import provenance
from .spin_axis import AXIS

if TYPE_CHECKING:
    import xarray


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
