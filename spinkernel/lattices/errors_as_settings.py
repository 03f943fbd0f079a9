"""From the errors of one element, in the terms of MAD-X's ESAVE, to changes of its settings."""

import cmath
import re
from collections.abc import Mapping

from ..model.elements import (
    Dipole,
    ElectricBend,
    Element,
    Monitor,
    Quadrupole,
    Sextupole,
    Steerer,
)
from ..model.elements.base import Magnet
from ..model.elements.on_orbit import (
    OrbitMultipole,
    OrbitQuadrupole,
    OrbitSextupole,
    OrbitSteerer,
)
from .motions import AT_ENTRY, about_centre

STRENGTH = re.compile(r"K\d+S?L")
# Under BV=-1 the errors are the hardware's, and these are opposite in the real beam's frame.
_OPPOSITE = {"K0SL", "K1L", "K2SL", "K3L", "VKICK", "MREX"}
_READINGS = {"MREX": "dx", "MREY": "dy"}
_MOST_TILT = 0.1  # rad: beyond it, the tilt may stand for a skew strength and not be MAD-X's


def changes_of(
    element: Element, errors: Mapping[str, float], *, clockwise: bool, reverse: bool
) -> tuple[dict[str, float], list[str]]:
    """What to add to each setting, and the columns for which this element has none."""
    own = {key: -value if reverse and key in _OPPOSITE else value for key, value in errors.items()}
    angle = element.angle if isinstance(element, Dipole | ElectricBend) else 0.0
    angle, tilt = angle if clockwise else -angle, getattr(element, "tilt", 0.0)
    changes = {}
    if any(key in own for key in AT_ENTRY):
        changes = about_centre(own, element.length, angle, tilt, reverse=reverse)
    left: list[str] = []
    if isinstance(element, Monitor):
        for key, name in _READINGS.items():
            if key in own:
                changes[name] = changes.get(name, 0.0) - own[key]
        left = [key for key in ("MSCALX", "MSCALY") if key in own]
    if isinstance(element, Magnet):
        strengths = {key: value for key, value in own.items() if STRENGTH.fullmatch(key)}
        for name, value in _field_changes(element, own, strengths, angle).items():
            changes[name] = changes.get(name, 0.0) + value
        left += strengths
    return {name: value for name, value in changes.items() if value}, left


def _field_changes(
    magnet: Magnet, errors: Mapping[str, float], strengths: dict[str, float], angle: float
) -> dict[str, float]:
    """Takes those that it uses out of ``strengths``."""
    size = 1 + magnet.field_error
    if isinstance(magnet, Steerer | OrbitSteerer):
        kicks = (("kick_x", "HKICK", "K0L"), ("kick_y", "VKICK", "K0SL"))
        return {k: (errors.get(a, 0.0) + strengths.pop(b, 0.0)) / size for k, a, b in kicks}
    if "FIELD_ERROR" in errors:
        return {"field_error": errors["FIELD_ERROR"]}
    if isinstance(magnet, Dipole) and angle:
        more = strengths.pop("K0L", 0.0) / angle  # which must leave the gradients as they are
        return {"field_error": more} | {
            name: (strengths.pop(name.upper(), 0.0) - more * getattr(magnet, name)) / (size + more)
            for name in ("k1l", "k2l")
        }
    if abs(getattr(magnet, "tilt", 0.0)) > _MOST_TILT:
        return {}
    if isinstance(magnet, OrbitMultipole):
        names = ("k1l", "k2l", "k2sl", "k3l", "k3sl")
        return {name: strengths.pop(name.upper(), 0.0) / size for name in names}
    for kinds, order in ((Quadrupole | OrbitQuadrupole, 1), (Sextupole | OrbitSextupole, 2)):
        if isinstance(magnet, kinds):
            error = complex(strengths.pop(f"K{order}L", 0.0), strengths.pop(f"K{order}SL", 0.0))
            return _main_field_changes(getattr(magnet, f"k{order}l"), size, error, order)
    return {}


def _main_field_changes(design: float, size: float, error: complex, order: int) -> dict[str, float]:
    """A skew error of a magnet's own order is a roll."""
    if not error:
        return {}
    if not design:
        roll = -cmath.phase(error) / (order + 1) if error.imag else 0.0
        return {f"k{order}l": (abs(error) if roll else error.real) / size, "roll": roll}
    ratio = size + error / design
    if not error.imag:
        return {"field_error": error.real / design}
    return {"field_error": abs(ratio) - size, "roll": -cmath.phase(ratio) / (order + 1)}
