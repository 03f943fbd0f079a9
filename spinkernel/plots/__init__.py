"""Drawing any result. matplotlib is imported only when something is drawn."""

from __future__ import annotations

import functools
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
    "CampaignFit": ("campaigns", "draw_campaign_fit"),
    "WidthFit": ("curves", "draw_width_fit"),
    "SlopeFit": ("curves", "draw_slope_fit"),
    "Comparison": ("comparison", "draw_comparison"),
    "TuneMapFit": ("lattice", "draw_tune_map_fit"),
    "Budget": ("lattice", "draw_budget"),
    "CoherenceFit": ("beam", "draw_coherence_fit"),
}
# Datasets that have a picture of their own, by a variable that only they have.
_DATASET_DRAWERS = {
    "lost_turn": ("particles", "draw_particles"),
    "beta_x": ("lattice", "draw_optics"),
    "element": ("lattice", "draw_axis_around_ring"),
    "left": ("beam", "draw_fill"),
}


def plot(result: Any, ax: Axes | None = None) -> Figure:
    """Draw a result or a fit in the way that suits it.

    Parameters
    ----------
    result : xarray.Dataset, xarray.DataArray or record
        What a measurement, a fit, a budget or a comparison returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default there is a new figure, which shows every variable of a
        Dataset. On ``ax`` only the main one is drawn: ``spin_y``, ``spin_tune``, ``strength`` or
        ``slope``. Pick another with ``result[["axis_z"]]``.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. A notebook shows it, and its ``savefig`` writes it to a file.

    Examples
    --------
    >>> import spinkernel as sk
    >>> figure = sk.plot(sk.track(sk.cosy(edm=1e-20), 100)[["spin_y"]])
    >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
    ('time [s]', 'spin_y')
    """
    from matplotlib.axes import Axes

    if type(result).__name__ == "DataArray":
        result = result.to_dataset(name=result.name or "value")
    kind = type(result).__name__
    if kind not in _DRAWERS:
        raise InputError(f"plot draws a Dataset or a fit of this package, not a {kind}")
    if ax is not None and not (isinstance(ax, Axes) and ax.name == "rectilinear"):
        raise InputError(f"ax must be one flat matplotlib Axes, not a {type(ax).__name__}")
    module, function = _DRAWERS[kind]
    if kind == "Dataset":
        special = (drawer for name, drawer in _DATASET_DRAWERS.items() if name in result.variables)
        is_one_place = "element" in result.coords and not result["element"].ndim
        module, function = (module, function) if is_one_place else next(special, (module, function))
    figure = getattr(importlib.import_module(f".{module}", __name__), function)(result, ax)
    figure._repr_mimebundle_ = functools.partial(_show_once, figure)
    return figure


def _show_once(figure: Figure, **_: Any) -> dict[str, Any]:
    """A notebook shows a cell's value and then every open figure, so close one that it shows."""
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}
