"""Whether a checkpoint of format 1 is of the same scan as today's.

That release's reader knew less of a table's magnets, so it wrote the same ring with other fields.
"""

import dataclasses
import json
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.description import beam
from ..model.elements import Element, Monitor
from ..model.elements.base import element_from_dict, element_to_json
from ..model.elements.on_orbit import OnOrbit
from ..model.setup import Setup
from .grid import Grid

# What is now read from a table, and was not stored then
_LEARNT = {
    *("planes", "tabled", "kick_x", "kick_y", "k1l", "k2l", "k2sl", "k3l", "k3sl", "tilt"),
    *("curvature", "e1", "hgap", "fint", "fintx", "field_ratio", "lrad", "h1", "h2"),
}
_ROUNDING = 1e-14  # rad


def is_same_scan(stored: dict[str, Any], wanted: dict[str, Any], setup: Setup, grid: Grid) -> bool:
    """Only the fields of its elements may differ, and only in how they are written."""
    fields: dict[str, dict[str, Any]] = {element.name: {} for element in setup.elements}
    for key in stored | wanted:
        name, _, field = key.rpartition(".")
        if name in fields and key in stored:
            fields[name][field] = stored[key]
        elif name not in fields and stored.get(key) != wanted.get(key):
            return False
    scanned: dict[str, list[dict[str, float]]] = {}
    for setting, values in grid.values.items():
        name, _, field = setting.rpartition(".")
        scanned.setdefault(name, []).extend({field: float(f(values))} for f in (np.min, np.max))
    try:
        return setup.orbit == "fixed" and all(
            _is_alike(now, fields[now.name], [{}, *scanned.get(now.name, ())], setup)
            for now in setup.elements
        )
    except (InputError, TypeError):  # a field that the other one lacks
        return False


def _is_alike(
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
