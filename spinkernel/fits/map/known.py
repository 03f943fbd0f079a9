"""What else tilts the axis: the part that is known, and the systematic error of the rest."""

import math
from collections.abc import Mapping
from typing import Any

from ...errors import InputError
from ...model.description import is_setting
from ...model.drivers import WienFilter
from ...model.dynamics.edm_tilt import from_axis_to_filter, powered_solenoids, tilt_from_solenoids
from ...model.dynamics.one_turn import orbit
from ...model.numbers import NOT_NEGATIVE, checked_number
from ...model.setup import Setup

_SAME_BEAM = 1e-3
# No tilt in rad is as small as this, and no EDM in e·cm as large.
_BETWEEN_EDM_AND_TILT = 1e-14


def known_tilt(ring: Setup, known: Setup | None, stated: Mapping[str, Any]) -> float:
    """The part of φ0 that is no EDM: that of ``ring``'s solenoids, or all that ``known`` has.

    ``known`` runs as the map was taken: with the ``stated`` settings, and ``ring``'s solenoids.
    """
    if known is None:
        tilt = tilt_from_solenoids(ring)
    else:
        known = known.replace(**{n: v for n, v in stated.items() if is_setting(known, n)})
        _require_same_beam(ring, known)
        known = _with_solenoids_of(ring, known).replace(edm=0.0, wf_angle=0.0)
        tilt = -float(from_axis_to_filter(known)[0]) if orbit(known).has_axis else math.nan
    if not math.isfinite(tilt):
        which = "with its solenoids off this ring" if known is None else "the known ring"
        raise InputError(f"{which} has no stable axis, so its tilt cannot be taken off")
    return tilt + 0.0


def _require_same_beam(ring: Setup, known: Setup) -> None:
    if not isinstance(known.elements[-1], WienFilter):
        raise InputError("the known ring needs a WienFilter, where its tilt is taken")
    for name in ("clockwise", "momentum", "mass", "charge", "G"):
        ours, theirs = getattr(ring, name), getattr(known, name)
        if not math.isclose(ours, theirs, rel_tol=_SAME_BEAM):
            raise InputError(
                f"the known ring has {name} = {theirs}, and the map's ring has {ours}: they must "
                "be one ring. Give the known ring as the setup too, if it is the right one"
            )


def _with_solenoids_of(ring: Setup, known: Setup) -> Setup:
    def rotation(setup: Setup, name: str) -> float:
        return setup[f"{name}.angle"] + setup.solenoid_angle(setup[f"{name}.field_integral"])

    changes = {}
    for setting, value in powered_solenoids(ring).items():
        name = setting.rpartition(".")[0]
        if not is_setting(known, f"{name}.field_integral"):
            raise InputError(f"the map was taken with the solenoid {name} on: known needs it too")
        ours, theirs = rotation(ring, name), rotation(known, name)
        if not theirs:
            changes[setting] = value
        elif not math.isclose(ours, theirs, rel_tol=_SAME_BEAM):
            raise InputError(
                f"the solenoid {name} turns the spin by {theirs:.4g} rad in the known ring, and by "
                f"{ours:.4g} rad in the map's: give both the same field"
            )
    return known.replace(**changes)


def systematic_errors(tilt_systematic: Any, edm_systematic: Any) -> tuple[float, float]:
    """In rad and in e·cm. Either may be a budget, whose quantity says which of the two it is."""
    sizes: dict[str, list[float]] = {"tilt_systematic": [], "edm_systematic": []}
    for name, given in zip(sizes, (tilt_systematic, edm_systematic), strict=True):
        if hasattr(given, "spread"):
            if given.quantity not in ("edm", "axis_x"):
                raise InputError(
                    f"{name} takes a budget of edm or of axis_x, not one of {given.quantity}"
                )
            name = "edm_systematic" if given.quantity == "edm" else "tilt_systematic"
            sizes[name].append(checked_number("the budget's spread", given.spread, NOT_NEGATIVE))
            continue
        size = checked_number(name, given, NOT_NEGATIVE)
        if name == "tilt_systematic" and 0 < size < _BETWEEN_EDM_AND_TILT:
            raise InputError(
                f"tilt_systematic is in rad, and {size:.2g} looks like e·cm, as a budget's spread "
                "is: give it as edm_systematic"
            )
        if name == "edm_systematic" and size > _BETWEEN_EDM_AND_TILT:
            raise InputError(
                f"edm_systematic is in e·cm, and {size:.2g} looks like rad: give it as "
                "tilt_systematic"
            )
        sizes[name].append(size)
    return math.hypot(*sizes["tilt_systematic"]), math.hypot(*sizes["edm_systematic"])


def upper_limit(value: float, error: float) -> float:
    """The size that the true value is below at 95%, for a Gaussian error and a flat prior."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    if not (math.isfinite(value) and 0 < error < math.inf):
        return math.nan
    pull = abs(value) / error
    return abs(value) + error * brentq(lambda k: ndtr(k) - ndtr(-k - 2 * pull) - 0.95, 1.6, 2.0)
