"""The fits along one variable: data and model above, residuals below."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..fits.lorentz import lorentz
from ..fits.record import formatted
from ..model.description import driver
from ..scans.results import setup_of
from .style import BLUE, GREY, ORANGE, VERMILION, compact_ticks, label, mark_untrusted, panels

if TYPE_CHECKING:
    from ..fits.lorentz import WidthFit
    from ..fits.sinusoid import SlopeFit

_SMOOTH = 400  # points of a model's line


def draw_width_fit(fit: "WidthFit", ax: Any) -> Any:
    """The resonance curve, against the detuning at unit amplification like the fit's numbers."""
    setup = setup_of(fit.data)
    amplification = 1.0 if setup is None else abs(driver(setup).amplification)
    x = fit.data["detuning"].values / amplification
    height, centre, width = fit.height.n, fit.centre.n, fit.width.n
    figure, (top, bottom) = _draw(
        fit, ax, x, "amplitude", lambda at: lorentz(at, height, centre, width)
    )
    ends = [centre - width / 2, centre + width / 2]
    top.plot(ends, [height / 2] * 2, "|-", color=GREY, label="width")
    _legend_above(top, f"width = {formatted(fit.width)} Hz")
    bottom.set_xlabel(label("detuning" if amplification == 1 else "detuning / amplification", "Hz"))
    return figure


def draw_slope_fit(fit: "SlopeFit", ax: Any) -> Any:
    """The initial slopes against the scanned phase."""
    figure, (top, bottom) = _draw(fit, ax, fit.data[fit.against].values, "slope", fit.slope_at)
    _legend_above(top, f"amplitude = {formatted(fit.amplitude)} /s")
    bottom.set_xlabel(label(fit.against, "rad"))
    return figure


def _legend_above(ax: Any, title: str) -> None:
    look = {"fontsize": "small", "frameon": False, "borderaxespad": 0, "ncols": 4}
    ax.legend(title=title, loc="lower center", bbox_to_anchor=(0.5, 1), **look)


def _draw(fit: Any, ax: Any, x: Any, name: str, model: Any) -> tuple[Any, list[Any]]:
    data, unit = fit.data, fit.data[name].attrs.get("units")
    y = data[name].values
    error = data[f"{name}_err"].values if f"{name}_err" in data else np.zeros_like(y)
    used = np.isfinite(error)
    figure, (top, bottom) = panels(ax, (3, 1))
    smooth = np.linspace(x.min(), x.max(), _SMOOTH)
    top.plot(smooth, model(smooth), color=ORANGE, label="fit")
    bottom.axhline(0, color=ORANGE)
    for panel, values in ((top, y), (bottom, y - data["model"].values)):
        panel.errorbar(
            x[used], values[used], error[used], fmt="o", ms=3.5, color=BLUE, label="data"
        )
        compact_ticks(panel.xaxis, panel.yaxis)
    if not used.all():
        top.plot(x[~used], np.nan_to_num(y[~used]), "x", color=VERMILION, label="not ok")
    top.set_ylabel(label(name, unit))
    bottom.set_ylabel(label("data − fit", unit))
    mark_untrusted(top, fit)
    return figure, [top, bottom]
