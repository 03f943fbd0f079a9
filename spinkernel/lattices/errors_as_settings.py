"""From the errors of one element, in the terms of MAD-X's ESAVE, to changes of its settings."""

import re
from collections.abc import Mapping

from ..model.elements import Dipole, ElectricBend, Element, Monitor, Quadrupole, Sextupole, Steerer
from ..model.elements.base import MOTIONS, Magnet
from ..model.elements.on_orbit import OrbitMultipole
from ..model.elements.poles import WithPoles, by_name, leaned
from .design import LARGEST_FIELD_ERROR
from .motions import AT_ENTRY, about_centre

STRENGTH = re.compile(r"K\d+S?L")
# Under BV=-1 the errors are the hardware's, and these are opposite in the real beam's frame.
_OPPOSITE = {"K0SL", "K1L", "K2SL", "K3L", "VKICK", "MREX"}
_HELD = {f"K{order}{skew}L" for order in range(4) for skew in ("", "S")}
_ROUNDING = 1e-15  # relative: what turning a multipole leaves in its other component
_READINGS = {"MREX": "dx", "MREY": "dy"}
_MOST_TILT = 0.1  # rad: beyond it, the tilt may stand for a skew strength and not be MAD-X's


def is_error(column: str) -> bool:
    """Whether ``changes_of`` takes it."""
    return bool(STRENGTH.fullmatch(column)) or column in (*AT_ENTRY, *MOTIONS, "HKICK", "VKICK")


def changes_of(
    element: Element,
    errors: Mapping[str, float],
    *,
    clockwise: bool,
    reverse: bool,
    lean: float | None = None,
    as_field_error: bool = True,
) -> tuple[dict[str, float], list[str]]:
    """What to add to each setting, and the columns for which this element has none.

    ``lean`` is how far the element's tilt goes beyond the other code's, if that is known. Without
    ``as_field_error``, a change of a straight magnet's own order goes to that strength.
    """
    own = {key: -value if reverse and key in _OPPOSITE else value for key, value in errors.items()}
    angle = element.angle if isinstance(element, Dipole | ElectricBend) else 0.0
    angle, tilt = angle if clockwise else -angle, getattr(element, "tilt", 0.0)
    changes = {name: own[name] for name in MOTIONS if name in own}
    if any(key in own for key in AT_ENTRY):
        changes = about_centre(own, element.length, angle, tilt, reverse=reverse)
    left = [key for key in own if STRENGTH.fullmatch(key)]
    if isinstance(element, Monitor):
        for key, name in _READINGS.items():
            if key in own:
                changes[name] = changes.get(name, 0.0) - own[key]
        left += [key for key in ("MSCALX", "MSCALY") if key in own]
    if isinstance(element, Magnet) and "FIELD_ERROR" in own:
        changes["field_error"] = own["FIELD_ERROR"]
    elif isinstance(element, WithPoles) and (lean is not None or angle or abs(tilt) < _MOST_TILT):
        more = own.pop("K0L", 0.0) / angle if angle else 0.0
        poles = _pole_errors(element, own, lean or 0.0)
        changes |= _field_changes(element, poles, more, as_field_error)
        left = [key for key in left if key not in _HELD]
    return {name: value for name, value in changes.items() if value}, left


def _pole_errors(magnet: WithPoles, errors: Mapping[str, float], lean: float) -> dict[str, float]:
    orders = [complex(errors.get(f"K{n}L", 0.0), errors.get(f"K{n}SL", 0.0)) for n in range(4)]
    if isinstance(magnet, Steerer):  # in which MAD-X adds K0L to HKICK
        orders[0] = -orders[0].conjugate()
    orders[0] += complex(-errors.get("HKICK", 0.0), errors.get("VKICK", 0.0))
    orders = leaned(orders, lean)
    noise = [_ROUNDING * abs(k) for k in orders for _ in range(2)]
    named = zip(by_name(orders).items(), noise, strict=True)
    return {name: value for (name, value), least in named if abs(value) > least}


def _field_changes(
    magnet: WithPoles, errors: dict[str, float], more: float, as_field_error: bool
) -> dict[str, float]:
    """An error of the magnet's own order is a ``field_error``, which must leave the rest alone."""
    poles, main = magnet._poles(), _own_order(magnet)
    is_small = abs(errors.get(main, 0.0)) < LARGEST_FIELD_ERROR * abs(poles.get(main, 0.0))
    if as_field_error and is_small:
        more = errors.pop(main, 0.0) / poles.pop(main)
    size = 1 + magnet.field_error + more
    return {"field_error": more} | {
        name: (errors.get(name, 0.0) - more * poles.get(name, 0.0)) / size
        for name in (errors | poles if more else errors)
    }


def _own_order(magnet: WithPoles) -> str:
    if isinstance(magnet, OrbitMultipole):
        return next((name for name in ("k1l", "k2l", "k3l") if getattr(magnet, name)), "")
    return "k1l" if isinstance(magnet, Quadrupole) else "k2l" * isinstance(magnet, Sextupole)
