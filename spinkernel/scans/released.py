"""Whether a checkpoint that an earlier release began is of the same scan as today's.

Those releases wrote the same ring in other ways. The first knew less of a table's magnets. The
second had no cavities or knobs, and its maps left other last digits in what a table's magnets hide.
"""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.description import beam
from ..model.elements import Cavity, Drift, Element, Monitor, Sextupole
from ..model.elements.as_json import element_from_dict, element_to_json
from ..model.elements.on_orbit import OnOrbit, OrbitMultipole, OrbitQuadrupole
from ..model.setup import Setup
from .grid import Grid

# What is now read from a table, and was not stored then
_LEARNT = {
    *("planes", "tabled", "kick_x", "kick_y", "k1l", "k2l", "k2sl", "k3l", "k3sl", "tilt"),
    *("curvature", "e1", "hgap", "fint", "fintx", "field_ratio", "lrad", "h1", "h2"),
}
_ROUNDING = 1e-14  # rad
_THIRD_ORDER = 1e-6  # m or rad, in one magnet
_TEN_DIGITS = 1e-9


def as_released(setup: Setup, stored: dict[str, Any]) -> Setup:
    """With idle cavities as drifts, and less the idle elements and knobs that ``stored`` lacks."""
    elements = []
    for element in setup.elements:
        kind = stored.get(f"{element.name}.kind")
        is_idle = (isinstance(element, Cavity) and not element.voltage and kind != "Cavity") or (
            isinstance(element, Sextupole) and not element.k2l and kind is None
        )
        if not is_idle:
            elements.append(element)
        elif kind or element.length:
            elements.append(Drift(element.name, length=element.length))
    return setup.replace(elements=elements, knobs=setup.knobs if "knobs" in stored else ())


def _is_nearly(stored: Any, wanted: Any, key: str) -> bool:
    if stored is None or wanted is None:
        return False
    if key.endswith(".hides"):
        return bool(np.allclose(stored, wanted, rtol=0, atol=_THIRD_ORDER))
    return key.endswith(".angle") and math.isclose(stored, wanted, rel_tol=_TEN_DIGITS)


def is_same_scan(stored: dict[str, Any], wanted: dict[str, Any], setup: Setup, grid: Grid) -> bool:
    """``wanted`` is what today's code notes of the ring ``as_released``."""
    tabled = {element.name for element in setup.elements if isinstance(element, OnOrbit)}
    keys = [key for key in stored | wanted if stored.get(key) != wanted.get(key)]
    if all(
        key.rpartition(".")[0] in tabled and _is_nearly(stored.get(key), wanted.get(key), key)
        for key in keys
    ):
        return True
    return _is_same_in_format_1(stored, wanted, setup, grid)


def _is_same_in_format_1(
    stored: dict[str, Any], wanted: dict[str, Any], setup: Setup, grid: Grid
) -> bool:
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
    was_multipole = isinstance(now, OrbitMultipole) and isinstance(then, OrbitQuadrupole)
    if added or not (isinstance(now, type(then)) or was_multipole):
        return False
    if any(getattr(then, field) != getattr(now, field) for field in stored.keys() - {"kind"}):
        return False
    for changes in trials:
        old, new = (dataclasses.replace(e, **changes).rotations(beam(setup)) for e in (then, now))
        if len(old) != len(new) or not np.allclose(old, new, rtol=0, atol=_ROUNDING):
            return False
    return True
