"""Pictures of a real ring: its optics, its stable axis, its spin-tune map and its budget."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..fits.record import formatted
from .along import STRIP, Panel, draw_along
from .style import BLUE, COLOUR_MAP, COLOURS, GREY, label, literal, mark_untrusted, panels

_MARKED = ("S1", "S2")
_AXIS = ("axis_x", "axis_z", "axis_y")
_BARS = 15
_NO_DISPERSION = 1e-6  # m
_LABELS = {"edm": "fake EDM [e·cm]", "edm_two_beams": "fake EDM, two beams [e·cm]"}


def draw_axis_around_ring(result: Any, ax: Any) -> Any:
    """Against s: the closed orbit if the result has it, and the stable axis below that."""
    if result["element"].ndim != 1 or "s" not in result.variables:
        raise InputError("the axis around the ring is drawn from several elements and their s")
    groups = [[n for n in names if n in result] for names in (("x", "y"), _AXIS)]
    if not any(groups):
        groups = [[name for name, values in result.items() if "element" in values.dims]]
    if not (shown := [_scaled(result, names) for names in groups if names]):
        raise InputError("this result has nothing to draw along the ring")
    figure, rows = draw_along(ax, result, shown)
    for name, s in zip(result["element"].values, result["s"].values, strict=True):
        if name in _MARKED:
            for axes in rows:
                axes.axvline(s, color=GREY, linewidth=0.8, linestyle=":")
            above = {"transform": rows[0].get_xaxis_transform(), "va": "bottom"}
            rows[0].text(s, 1.02 + STRIP * len(rows), name, ha="center", **above)
    if result["s"].values[0] == 0 and "tune_x" not in result:
        rows[-1].set_xlabel(f"s [m], from {literal(result['element'].values[0])}")
    return figure


def draw_optics(result: Any, ax: Any) -> Any:
    """Against s: β, and below it the dispersion, whose vertical part is shown if there is one."""
    beta, dispersion = (
        [result[name] for name in (f"{kind}_x", f"{kind}_y") if name in result]
        for kind in ("beta", "dispersion")
    )
    dispersion = [values for values in dispersion if abs(values).max() > _NO_DISPERSION]
    shown = [Panel("β", "m", beta), Panel("dispersion", "m", dispersion)]
    return draw_along(ax, result, [panel for panel in shown if panel.curves])[0]


def _scaled(result: Any, names: list[str]) -> Panel:
    """The axis's vertical part is shown if it leaves 1."""
    if names[0] in ("x", "y"):
        return Panel("closed orbit", "mm", [1e3 * result[name] for name in names])
    if names[0] not in _AXIS:
        units = dict.fromkeys(result[name].attrs.get("units", "") for name in names)
        return Panel("", " and ".join(units), [result[name] for name in names])
    if "axis_y" in names and (len(names) == 1 or (result["axis_y"].values < 0.99).any()):
        return Panel("stable axis", "1", [result[name] for name in names])
    return Panel("stable axis", "mrad", [1e3 * result[n] for n in names if n != "axis_y"])


def draw_tune_map_fit(result: Any, ax: Any) -> Any:
    """The change of the tune against χ1, coloured by χ2, with the model and the residuals."""
    from matplotlib import colormaps, colors

    figure, (top, bottom) = panels(ax, (3, 1))
    data = result.data
    chi1, chi2 = 1e3 * data["chi1"].values, 1e3 * data["chi2"].values
    change, model = data["spin_tune_change"].values, data["model"].values
    shade: dict[str, Any] = {"cmap": COLOUR_MAP, "norm": colors.Normalize(chi2.min(), chi2.max())}
    for value in np.unique(chi2):
        row = np.flatnonzero(chi2 == value)
        row = row[np.argsort(chi1[row])]
        colour = colormaps[COLOUR_MAP](shade["norm"](value))
        top.plot(chi1[row], model[row], "-" if row.size > 1 else "_", color=colour, linewidth=1)
    points = top.scatter(chi1, change, c=chi2, s=14, zorder=3, **shade)
    errors = data.get("spin_tune_change_err")
    residuals = (change - model) / (1 if errors is None else errors.values)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.scatter(chi1, residuals, c=chi2, s=10, **shade)
    top.set(ylabel="change of the spin tune")
    bottom.set(xlabel="χ1 [mrad]", ylabel="residual" if errors is None else "pull")
    for axes in (top, bottom):
        axes.ticklabel_format(axis="y", scilimits=(-2, 3))
    figure.colorbar(points, ax=[top, bottom], label="χ2 [mrad]")
    z1, z2 = (formatted(1e3 * z) for z in (result.axis_z1, result.axis_z2))
    top.set_title(f"axis_z [mrad]: {z1} at S1, {z2} at S2", fontsize="medium", pad=14)
    mark_untrusted(top, result)
    return figure


def _beside(ax: Any) -> Any:
    """Make room for more axes to the right of ``ax``."""
    if ax.get_subplotspec() is None:  # placed by hand, so there is no cell to divide
        from mpl_toolkits.axes_grid1 import make_axes_locatable

        return make_axes_locatable(ax).append_axes("right", "66%", pad=0.4)
    cells = ax.get_subplotspec().subgridspec(1, 2, width_ratios=(3, 2))
    ax.set_subplotspec(cells[0])
    return ax.figure.add_subplot(cells[1])


def draw_budget(result: Any, ax: Any) -> Any:
    """Bars of the largest shares, beside the spread of the quantity over random rings."""
    figure, (bars,) = panels(ax)
    spread = _beside(bars)
    shown = result.data.isel(setting=slice(_BARS))
    places, hidden = np.arange(shown.sizes["setting"]), result.data.sizes["setting"] - _BARS
    total, alone = 100 * shown["total"].values, 100 * shown["first_order"].values
    bars.barh(places, alone, color=BLUE, label="alone")
    if (total - alone).max() > 0.5:
        bars.barh(places, total - alone, left=alone, color=COLOURS[1], label="with others")
        bars.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
    bars.set_yticks(places, [literal(name) for name in shown["setting"].values])
    bars.invert_yaxis()
    bars.set_xlabel("share of the variance [%]")
    title = f"The largest {_BARS} of {_BARS + hidden}" if hidden > 0 else "All tolerances"
    bars.set_title(title, fontsize="medium")
    mark_untrusted(bars, result)
    spread.hist(result.samples, bins=50, color=GREY)
    spread.set(xlabel=_LABELS.get(result.quantity, label(result.quantity, result.unit)), yticks=[])
    spread.set_ylabel("simulated rings")
    spread.set_title(f"σ = {result.spread:.3g}", fontsize="medium")
    spread.locator_params(axis="x", nbins=4)
    spread.xaxis.labelpad = 14  # below the power of ten
    return figure
