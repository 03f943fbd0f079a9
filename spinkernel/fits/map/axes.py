"""The settings that a map was taken over, and how they move the filter and the stable axis."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray

from ...errors import InputError
from ...kernels.arrays import Floats
from ...model.description import batched, driver, units_and_rules
from ...model.drivers import WienFilter
from ...model.dynamics.edm_tilt import PROBE, from_axis_to_filter, tilt_per_edm
from ...model.elements import Solenoid
from ...model.elements.base import MOTIONS
from ...model.setup import Setup, require_driver
from ...model.steps import slight_change
from ..samples import also_varies, stated_settings, varying

_ANGLES = ("wf_angle", "chi1", "chi2")
_PROBES = {"V": 1e9 * PROBE}  # as stiff as a beam is, a volt does next to nothing
_NO_EFFECT = 1e-6 * PROBE  # rad
COLLINEAR = "the map's points are collinear"


class Response(NamedTuple):
    """To first order in the knobs: u, the filter's angle less the axis's sideways tilt, and v.

    v is the axis's z component. Both leave out what the axis has with the knobs at ``zeros``.
    """

    knobs: tuple[str, ...]
    units: tuple[str, ...]
    zeros: tuple[float, ...]
    slopes: Floats  # of u and of v, one column a knob
    ring: Setup  # with the knobs at their zeros, and no EDM
    aligned: float  # the wf_angle at which that ring's filter lines up with its axis
    tilt_per_edm: float

    def axes(self, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """u and v. A knob that is not given is at its zero."""
        u: Any = self.ring.wf_angle
        v: Any = 0.0
        for knob, zero, (per_u, per_v) in zip(self.knobs, self.zeros, self.slopes.T, strict=True):
            if knob in values:
                change = values[knob] - zero if zero else np.asarray(values[knob])
                u = u + per_u * change if per_u else u
                v = v + per_v * change if per_v else v
        u, v = np.broadcast_arrays(u, v)
        return u, v

    def settings_at(self, u: Any, v: Any) -> tuple[Any, Any]:
        """The values of the first two knobs that give this u and v."""
        first, second = np.linalg.solve(self.slopes[:, :2], [u - self.ring.wf_angle, v])
        return first + self.zeros[0], second + self.zeros[1]

    def squared_sine(self, values: Mapping[str, Floats], u0: float, v0: float) -> Floats:
        """Of the angle from axis to filter, with no approximation, for a minimum at (u0, v0).

        What the ring's own errors do not explain of u0 is taken to be an EDM.
        """
        edm = (u0 - self.aligned) / self.tilt_per_edm if self.tilt_per_edm else 0.0
        knobs = zip(self.knobs, self.zeros, strict=True)
        settings = {knob: np.append(zero, values[knob]) for knob, zero in knobs}
        with np.errstate(all="ignore"):
            u, z = np.broadcast_arrays(
                *from_axis_to_filter(batched(self.ring, settings | {"edm": edm}))
            )
        if not (np.isfinite(u).all() and np.isfinite(z).all()):
            raise InputError("the ring has no stable axis at some of the map's points (units?)")
        u, z = u[1:] - u[0] + (self.ring.wf_angle - u0), z[1:] - z[0] - v0
        return z * z + np.abs(1 - z * z) * np.sin(u) ** 2


def require_filter(setup: Setup) -> None:
    """No other driver can be turned to where its resonance vanishes."""
    if not isinstance(driver(require_driver(setup, "a map")), WienFilter):
        kind = type(driver(setup)).__name__
        raise InputError(f"a map needs a WienFilter, and this ring's driver is an {kind}")


def knobs_in(data: xarray.Dataset, setup: Setup, free: tuple[str, ...]) -> list[str]:
    """The settings that vary in the data, other than the ``free`` ones."""
    require_filter(setup)
    stated = [name for name in stated_settings(data, setup) if name not in free]
    knobs = [name for name in stated if varying(data, name)]
    for name in knobs:
        if name in setup._addresses.knob_units:
            _require_only_tilts(setup, name)
        elif name not in _ANGLES and "." not in name:
            raise also_varies(name)
    if len(knobs) < 2:
        wanted = "two settings that tilt the axis or the filter"
        if lacking := [name for name in _ANGLES[:2] if name not in stated]:
            raise InputError(
                f"fit_map needs {' and '.join(lacking)}, or any {wanted}, but the data have "
                f"{', '.join(map(str, data.variables))}. A column of your own needs a Knob of that "
                "name in the setup"
            )
        raise InputError(f"{COLLINEAR}, or too few: vary {wanted}, such as wf_angle and chi1")
    return sorted(knobs, key=lambda name: {"wf_angle": 0, "chi1": 1, "chi2": 3}.get(name, 2))


def _require_only_tilts(setup: Setup, knob: str) -> None:
    """The fit takes the beam and the filter's field to be the same at every point."""
    for name in setup._wiring.reached_by(knob):
        owner, _, parameter = name.rpartition(".")
        if not owner or (owner == driver(setup).name and parameter not in ("angle", *MOTIONS)):
            raise also_varies(name, f", which the knob {knob} drives")


def _zero(setup: Setup, knob: str) -> float:
    """A solenoid and a `Knob` count from off, the filter from upright, and the rest as they are."""
    name, _, parameter = knob.rpartition(".")
    is_solenoid = any(e.name == name and isinstance(e, Solenoid) for e in setup.elements)
    is_off = is_solenoid and parameter in ("angle", "field_integral")
    if knob in _ANGLES or knob in setup._wiring.drives or is_off:
        return 0.0
    if setup[knob] is None:
        raise also_varies(knob, ", which the ring leaves unset")
    return setup[knob]


def response_to(knobs: list[str], setup: Setup) -> Response:
    """Probe the ring. The knobs are put in an order in which the first two span the map."""
    zeros = {knob: _zero(setup, knob) for knob in knobs}
    units = {knob: unit for knob, (unit, _) in units_and_rules(setup, knobs).items()}
    ring = setup.replace(edm=0.0, **zeros)
    probes, count = np.array([slight_change(ring, k, _PROBES, PROBE) for k in knobs]), len(knobs)
    steps = np.hstack([np.diag(probes), -np.diag(probes), np.zeros((count, 1))])
    probed = batched(
        ring, {knob: zeros[knob] + row for knob, row in zip(knobs, steps, strict=True)}
    )
    moved = np.array(np.broadcast_arrays(*from_axis_to_filter(probed)))
    if not np.isfinite(moved).all():
        raise InputError(f"with {' and '.join(knobs)} at their zeros this ring has no stable axis")
    changes = (moved[:, :count] - moved[:, count:-1]) / 2
    sizes = np.hypot(*changes)
    for knob, size in zip(knobs, sizes, strict=True):
        if size < _NO_EFFECT and count > 2:
            raise also_varies(knob, ", which does not tilt the axis")
        if size < _NO_EFFECT:
            raise InputError(f"in this ring {knob} does not tilt the axis at the filter")
    directions = changes / sizes
    pairs = itertools.combinations(range(count), 2)
    pair = next((p for p in pairs if abs(np.linalg.det(directions[:, p])) > 1e-6), None)
    if pair is None:
        raise InputError(
            f"in this ring {' and '.join(knobs)} tilt the axis against the filter in one direction "
            "only: a map needs a tilt along the beam and one sideways"
        )
    order = [*pair, *(place for place in range(count) if place not in pair)]
    names = tuple(knobs[place] for place in order)
    return Response(
        knobs=names,
        units=tuple(units[name] for name in names),
        zeros=tuple(zeros[name] for name in names),
        slopes=(changes / probes)[:, order],
        ring=ring,
        aligned=float(ring.wf_angle - moved[0, -1]),
        tilt_per_edm=tilt_per_edm(ring),
    )
