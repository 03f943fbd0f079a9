"""What else tilts the axis: the part that is known, and the systematic error of the rest."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

from ...errors import InputError
from ...model.description import as_it_stands, beam, is_setting, static
from ...model.drivers import WienFilter
from ...model.dynamics.edm_tilt import from_axis_to_filter, tilt_from_solenoids
from ...model.dynamics.one_turn import orbit
from ...model.elements import Drift, Solenoid
from ...model.numbers import NOT_NEGATIVE, checked_number
from ...model.setup import Setup

_SAME_BEAM = 1e-3
_SAME_PLACE = 0.02  # rad of bending, which is more than a ring's steerers add
_ONE_RING = "they must be one ring. Give the known ring as the setup too, if it is the right one"
# No tilt in rad is as small as this, and no EDM in e·cm as large.
_BETWEEN_EDM_AND_TILT = 1e-14


def known_tilt(
    ring: Setup, known: Setup | None, stated: Mapping[str, Any]
) -> tuple[float, list[str]]:
    """The part of φ0 that is no EDM: that of ``ring``'s solenoids, or all that ``known`` has.

    ``known`` runs as the map was taken: with the ``stated`` settings, and ``ring``'s solenoids.
    The notes name the solenoids in which that changes it.
    """
    notes: list[str] = []
    ring = as_it_stands(ring)
    if known is None:
        tilt = tilt_from_solenoids(ring)
    else:
        known = known.replace(**{n: v for n, v in stated.items() if is_setting(known, n)})
        known = as_it_stands(known)
        if not isinstance(known.elements[-1], WienFilter):
            raise InputError("the known ring needs a WienFilter, where its tilt is taken")
        if name := other_beam(ring, known):
            raise InputError(
                f"the known ring has {name} = {getattr(known, name)}, and the map's ring has "
                f"{getattr(ring, name)}: {_ONE_RING}"
            )
        known, notes = _with_solenoids_of(ring, known)
        _require_same_places(ring, known)
        known = known.replace(edm=0.0, wf_angle=0.0)
        tilt = -float(from_axis_to_filter(known)[0]) if orbit(known).has_axis else math.nan
    if not math.isfinite(tilt):
        which = "with its solenoids off this ring" if known is None else "the known ring"
        raise InputError(f"{which} has no stable axis, so its tilt cannot be taken off")
    return tilt + 0.0, notes


def other_beam(one: Setup, other: Setup) -> str | None:
    """The first property in which the beams of two rings differ, if they do."""
    for name in ("clockwise", "momentum", "mass", "charge", "G"):
        if not math.isclose(getattr(one, name), getattr(other, name), rel_tol=_SAME_BEAM):
            return name
    return None


def _solenoids(setup: Setup) -> dict[str, Solenoid]:
    return {e.name: e for e in static(setup) if isinstance(e, Solenoid)}


def _with_solenoids_of(ring: Setup, known: Setup) -> tuple[Setup, list[str]]:
    ours, theirs = _solenoids(ring), _solenoids(known)

    def rotation(solenoid: Solenoid) -> float:
        return solenoid.angle + float(ring.solenoid_angle(solenoid.field_integral))

    for name, solenoid in ours.items():
        if name not in theirs and rotation(solenoid):
            raise InputError(f"the map was taken with the solenoid {name} on: known needs it too")
    changes, notes = dict[str, float](), []
    for name, solenoid in theirs.items():
        if name not in ours:
            if rotation(solenoid):
                raise InputError(
                    f"the known ring has the solenoid {name} on, which the map's ring lacks: "
                    "switch it off, or give the known ring as the setup too"
                )
            continue
        changes |= {f"{name}.{n}": getattr(ours[name], n) for n in ("angle", "field_integral")}
        had, has = rotation(solenoid), rotation(ours[name])
        if had and not math.isclose(had, has, rel_tol=_SAME_BEAM):
            notes.append(
                f"The known ring is run with the map's {name}, which turns the spin by {has:.4g} "
                f"rad, and not by {had:.4g} rad."
            )
    return known.replace(**changes), notes


def _bend_from_filter(setup: Setup) -> dict[tuple[str, bool], float]:
    """How far the orbit has bent behind each element, by its name and whether it is a bend."""
    elements = [e for e in static(setup.split_arcs()) if not isinstance(e, Drift)]
    bends = [float(element.bend(beam(setup))) for element in elements]
    ends = zip(elements, bends, accumulate(bends), strict=True)
    return {(element.name, bool(bend)): abs(end) for element, bend, end in ends}


def _require_same_places(ring: Setup, known: Setup) -> None:
    """The tilt changes around the ring, so both must have the filter in one place.

    The elements that both rings name show that. A solenoid that is off may stand anywhere, so it
    counts only if the rings share nothing else.
    """
    ours, theirs = _bend_from_filter(ring), _bend_from_filter(known)
    shared = [key for key in ours if key in theirs]
    idle = [n for n, s in _solenoids(ring).items() if not (s.angle or s.field_integral)]
    for key in [key for key in shared if key[0] not in idle] or shared:
        if abs(ours[key] - theirs[key]) > _SAME_PLACE:
            raise InputError(
                f"the filter or {key[0]} stands elsewhere in the known ring: the orbit bends by "
                f"{math.degrees(theirs[key]):.4g}° between them, and by "
                f"{math.degrees(ours[key]):.4g}° in the map's ring, but {_ONE_RING}"
            )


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
