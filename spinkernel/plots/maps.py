"""The paraboloid fit of a map. Angles are drawn in mrad."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..fits.record import formatted
from .style import COLOUR_MAP, SIGNED_COLOUR_MAP, VERMILION, compact_ticks, label, mark_untrusted

if TYPE_CHECKING:
    from ..fits.edm_map import MapFit

_MRAD = 1e3
_MESH = 121
_MOST_POINTS = 4000
_LEGEND_HEIGHT = 30  # in points
_X_LABEL, _Y_LABEL = label("wf_angle", "mrad"), label("chi1", "mrad")


class _Picture(NamedTuple):
    """The drawn points and the fitted surface, with strengths in units of 10^``exponent``."""

    x: Any
    y: Any
    strength: Any
    residual: Any
    surface: tuple[Any, Any, Any]
    exponent: int

    @property
    def strength_label(self) -> str:
        return f"strength / $10^{{{self.exponent}}}$"

    @property
    def marker_area(self) -> float:
        return float(np.clip(2500 / self.x.size, 1.5, 16))


def draw_map_fit(fit: "MapFit", ax: Any) -> Any:
    """Surface, contours and residuals on a new figure; on ``ax``, only the contours."""
    picture = _picture(fit)
    if ax is not None:
        _draw_contours(ax, fit, picture)
        return ax.get_figure(root=True)
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(13, 5), layout="constrained")
    _draw_surface(figure.add_subplot(131, projection="3d", computed_zorder=False), picture)
    _draw_contours(figure.add_subplot(132), fit, picture)
    _draw_residuals(figure.add_subplot(133), fit, picture)
    numbers = [("φ0", fit.phi0 * _MRAD, "mrad"), ("χ0", fit.chi0 * _MRAD, "mrad")]
    numbers.append(("EDM", fit.edm, "e·cm"))
    figure.suptitle("      ".join(f"{n} = {formatted(v)} {unit}" for n, v, unit in numbers))
    figure.supxlabel(
        "χ0 is the tilt of the stable axis along the beam at chi1 = 0. The star is not at χ0, but "
        "where chi1 cancels that tilt: each mrad of chi1 adds "
        f"{formatted(fit.response.chi_per_chi1)} mrad to it.",
        fontsize="medium",
    )
    return figure


def _picture(fit: "MapFit") -> _Picture:
    data = fit.data
    x, y, strength = (data[name].values for name in ("wf_angle", "chi1", "strength"))
    residual = data["square"].values - data["model"].values
    if "square_err" in data:
        residual = residual / data["square_err"].values
    mesh = np.meshgrid(*(_span(v, at) for v, at in zip((x, y), fit.minimum, strict=True)))
    fitted = np.sqrt(np.maximum(fit.squared_strength(*mesh), 0))
    exponent = math.floor(math.log10(np.abs(strength).max()))
    shown = _thinned(residual)
    return _Picture(
        x[shown] * _MRAD,
        y[shown] * _MRAD,
        strength[shown] / 10.0**exponent,
        residual[shown],
        (mesh[0] * _MRAD, mesh[1] * _MRAD, fitted / 10.0**exponent),
        exponent,
    )


def _span(values: Any, minimum: float) -> Any:
    """Across the points, and out to the minimum unless that is far away."""
    low, high, width = values.min(), values.max(), np.ptp(values)
    if low - width <= minimum <= high + width:
        low, high = min(low, minimum), max(high, minimum)
    return np.linspace(low - 0.04 * width, high + 0.04 * width, _MESH)


def _thinned(residual: Any) -> Any:
    """The indices to draw, the worst last. Of a large map: a sample, and all the worst points."""
    order = np.argsort(np.abs(residual))
    if order.size <= _MOST_POINTS:
        return order
    worst = _MOST_POINTS // 20
    sample = np.random.default_rng(0).choice(order.size - worst, _MOST_POINTS - worst, False)
    return np.concatenate([order[np.sort(sample)], order[-worst:]])


def _draw_surface(ax: Any, picture: _Picture) -> None:
    ax.plot_surface(*picture.surface, cmap=COLOUR_MAP, alpha=0.85, lw=0, rasterized=True)
    area = picture.marker_area / 3
    ax.scatter(picture.x, picture.y, picture.strength, s=area, c="black", lw=0, rasterized=True)
    ax.set(xlabel=_X_LABEL, ylabel=_Y_LABEL)
    ax.set_title(f"Points and fitted surface\n{picture.strength_label}")
    ax.view_init(elev=20, azim=-125)
    ax.set_box_aspect(None, zoom=0.9)
    ax.locator_params(nbins=5)


def _draw_contours(ax: Any, fit: "MapFit", picture: _Picture) -> None:
    x, y, fitted = picture.surface
    levels = MaxNLocator(18, steps=[1, 2, 5, 10]).tick_values(
        0, max(np.nanmax(fitted), picture.strength.max())
    )
    filled = ax.contourf(x, y, fitted, levels, cmap=COLOUR_MAP)
    # Coloured by their own strength, points that disagree with the fit stand out.
    area = picture.marker_area
    look = {"cmap": COLOUR_MAP, "norm": filled.norm, "edgecolors": "white", "lw": area / 30}
    ax.scatter(picture.x, picture.y, area, picture.strength, rasterized=True, **look)
    _mark_minimum(ax, fit, _decimals(x))
    ax.set(xlabel=_X_LABEL, ylabel=_Y_LABEL, xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    total = fit.data.sizes["point"]
    drawn = f"{picture.x.size} of {total}" if picture.x.size < total else total
    remarks = [note for note in fit.notes if "ok=False" in note]
    ax.set_title("\n".join([f"Fitted contours, {drawn} points", *remarks]), pad=_LEGEND_HEIGHT)
    ax.figure.colorbar(filled, ax=ax, label=picture.strength_label)
    mark_untrusted(ax, fit)


def _mark_minimum(ax: Any, fit: "MapFit", decimals: int) -> None:
    """A star, with its legend between the title and the axes, where it hides no point."""
    wf_angle, chi1 = (angle * _MRAD for angle in fit.minimum)
    place = ", ".join(f"{round(angle, decimals) + 0.0:g}" for angle in (wf_angle, chi1))
    factor = formatted(-1 / fit.response.chi_per_chi1)
    meaning = f"minimum at ({place}) mrad,\nwhere chi1 = {factor} χ0 cancels the tilt χ0"
    star = ax.plot(wf_angle, chi1, "*", ms=13, color=VERMILION, mec="white", label=meaning)
    look = {"fontsize": "small", "frameon": False, "borderaxespad": 0, "borderpad": 0.2}
    ax.legend(handles=star, loc="lower center", bbox_to_anchor=(0.5, 1), **look)


def _decimals(values: Any) -> int:
    return 4 - math.floor(math.log10(np.ptp(values)))


def _draw_residuals(ax: Any, fit: "MapFit", picture: _Picture) -> None:
    weighted = "square_err" in fit.data
    most = np.abs(picture.residual).max() or 1.0
    area = 4 * picture.marker_area
    look = {"cmap": SIGNED_COLOUR_MAP, "edgecolors": "grey", "lw": area / 150, "rasterized": True}
    dots = ax.scatter(picture.x, picture.y, area, picture.residual, vmin=-most, vmax=most, **look)
    ax.set(xlabel=_X_LABEL, ylabel=_Y_LABEL)
    ax.set_title(f"Residuals, χ²/ndf = {fit.chi2_reduced:.3g}" if weighted else "Residuals")
    name = "(strength² − fit) / error" if weighted else "strength² − fit"
    compact_ticks(ax.figure.colorbar(dots, ax=ax, label=name).long_axis)
