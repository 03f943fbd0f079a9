"""Whether an element that format 1 stored is the same as today's.

Its reader knew less of a table's magnets, so it wrote the same ring with other fields.
"""

import dataclasses
import json
from typing import Any

import numpy as np

from .dynamics.one_turn import beam
from .elements import Element, Monitor
from .elements.base import element_from_dict, element_to_json
from .elements.on_orbit import OnOrbit
from .setup import Setup

# What is now read from a table, and was not stored then
_LEARNT = {
    *("planes", "tabled", "kick_x", "kick_y", "k1l", "k2l", "k2sl", "k3l", "k3sl", "tilt"),
    *("curvature", "e1", "hgap", "fint", "fintx", "field_ratio", "lrad", "h1", "h2"),
}
_ROUNDING = 1e-14  # rad


def is_alike(
    now: Element, stored: dict[str, Any], trials: list[dict[str, Any]], setup: Setup
) -> bool:
    """It has the ``stored`` fields, and turns the spin as it did with each trial's settings."""
    then = element_from_dict(stored | {"name": now.name})
    learnt = _LEARNT if isinstance(now, OnOrbit | Monitor) else set()
    added = json.loads(element_to_json(now)).keys() - {"name", *stored} - learnt
    if added or not isinstance(now, type(then)):
        return False
    if any(getattr(then, field) != getattr(now, field) for field in stored.keys() - {"kind"}):
        return False
    for changes in trials:
        old, new = (dataclasses.replace(e, **changes).rotations(beam(setup)) for e in (then, now))
        if len(old) != len(new) or not np.allclose(old, new, rtol=0, atol=_ROUNDING):
            return False
    return True
