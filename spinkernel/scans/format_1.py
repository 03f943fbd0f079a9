"""Whether a checkpoint of format 1 is of the same scan as today's."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.released import is_alike
from ..model.setup import Setup
from .grid import Grid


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
            is_alike(now, fields[now.name], [{}, *scanned.get(now.name, ())], setup)
            for now in setup.elements
        )
    except (InputError, TypeError):  # a field that the other one lacks
        return False
