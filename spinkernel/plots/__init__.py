"""Drawing any result. matplotlib is imported only when something is drawn."""

import importlib
from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By the name of a result's type: the module and the function that draw it.
_DRAWERS = {
    "Dataset": ("datasets", "draw_dataset"),
    "MapFit": ("maps", "draw_map_fit"),
    "WidthFit": ("curves", "draw_width_fit"),
    "SlopeFit": ("curves", "draw_slope_fit"),
    "Comparison": ("comparison", "draw_comparison"),
    "TuneMapFit": ("lattice", "draw_tune_map_fit"),
    "Budget": ("lattice", "draw_budget"),
    "CoherenceFit": ("beam", "draw_coherence_fit"),
}
# Datasets that have a picture of their own, by a variable that only they have.
_DATASET_DRAWERS = {
    "element": ("lattice", "draw_axis_around_ring"),
    "left": ("beam", "draw_fill"),
}


def plot(result: Any, ax: "Axes | None" = None) -> "Figure":
    """Draw a result or a fit, on ``ax`` or on a new figure, and return the figure."""
    kind = type(result).__name__
    if kind not in _DRAWERS:
        raise InputError(f"plot draws a Dataset or a fit of this package, not a {kind}")
    module, function = _DRAWERS[kind]
    if kind == "Dataset":
        special = (drawer for name, drawer in _DATASET_DRAWERS.items() if name in result.variables)
        module, function = next(special, (module, function))
    return getattr(importlib.import_module(f".{module}", __name__), function)(result, ax)
