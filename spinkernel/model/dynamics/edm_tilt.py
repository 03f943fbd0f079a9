"""Between the stable axis's sideways tilt at the filter and the EDM that would cause it."""

import numpy as np

from ..description import (
    Description,
    as_it_stands,
    batched,
    replaced,
)
from ..drivers import Driver
from ..elements import Solenoid
from ..numbers import Value
from ..particle import beam_of
from .one_turn import orbit
from .rf_kick import kick_of

PROBE = 1e-6  # of η, or in rad: a linear response, and far above rounding


def tilt(setup: Description) -> Value:
    """The angle about the beam at which a filter lines up with the axis."""
    x, y, _ = orbit(setup).axis
    return np.arctan2(-x, y)


def from_axis_to_filter(setup: Description) -> tuple[Value, Value]:
    """How far the filter's kick is turned beyond the axis, and the axis's z beyond the kick's."""
    ring = orbit(setup)
    (x, y, z), (filter_x, filter_y, filter_z) = ring.axis, kick_of(setup, ring).axis
    return np.arctan2(-filter_x, filter_y) - np.arctan2(-x, y), z - filter_z


def tilt_per_edm(setup: Description) -> float:
    """In rad per e·cm; 0 if an EDM does not tilt this ring's axis."""
    edm = PROBE / beam_of(setup.particle, setup.momentum, 1.0).eta
    up, down = tilt(batched(setup, {"edm": np.array([edm, -edm])}))
    return float((up - down) / (2 * edm)) if abs(up - down) > 1e-6 * PROBE else 0.0


def powered_solenoids(setup: Description) -> dict[str, float]:
    """The settings that give the ring's static solenoids a field."""
    return {
        f"{element.name}.{name}": value
        for element in setup.elements
        if isinstance(element, Solenoid) and not isinstance(element, Driver)
        for name in ("angle", "field_integral")
        if (value := getattr(element, name))
    }


def tilt_from_solenoids(setup: Description) -> float:
    """What all solenoids add: it is known, so it is no sign of an EDM."""
    if not (powered := powered_solenoids(setup)):
        return 0.0
    ring = replaced(as_it_stands(setup), {"edm": 0.0})
    return float(tilt(ring) - tilt(replaced(ring, dict.fromkeys(powered, 0.0))))


def along_beam_from_solenoids(setup: Description) -> float:
    """What all solenoids add to the axis's z component."""
    if not (powered := powered_solenoids(setup)):
        return 0.0
    without = replaced(as_it_stands(setup), dict.fromkeys(powered, 0.0))
    return float(orbit(setup).axis[2] - orbit(without).axis[2])
