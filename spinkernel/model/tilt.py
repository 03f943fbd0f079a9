"""Between the stable axis's sideways tilt at the filter and the EDM that would cause it."""

import numpy as np

from .numbers import Value
from .setup import Setup, batched, is_setting, orbit

PROBE = 1e-6  # of η, or in rad: a linear response, and far above rounding


def tilt(setup: Setup) -> Value:
    """The ``wf_angle`` that lines the filter up with the axis."""
    x, y, _ = orbit(setup).axis
    return np.arctan2(-x, y)


def tilt_per_edm(setup: Setup) -> float:
    """In rad per e·cm; 0 if an EDM does not tilt this ring's axis."""
    edm = PROBE / setup.replace(edm=1.0).eta
    up, down = tilt(batched(setup, {"edm": np.array([edm, -edm])}))
    return float((up - down) / (2 * edm)) if abs(up - down) > 1e-6 * PROBE else 0.0


def tilt_from_solenoids(setup: Setup) -> float:
    """What ``chi1`` and ``chi2`` add: it is known, so it is no sign of an EDM."""
    ring = setup.replace(edm=0.0)
    off = {name: 0.0 for name in ("chi1", "chi2") if is_setting(setup, name)}
    return float(tilt(ring) - tilt(ring.replace(**off)))
