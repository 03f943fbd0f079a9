"""The paraboloid fit of a map. Angles are drawn in mrad, and other knobs in their own units."""

import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..fits.record import formatted
from .style import (
    COLOUR_MAP,
    SIGNED_COLOUR_MAP,
    VERMILION,
    compact_ticks,
    label,
    literal,
    mark_untrusted,
)

if TYPE_CHECKING:
    from ..fits.map.fitting import MapFit

_MRAD = 1e3
_MESH = 121
_MOST_POINTS = 4000
_CELLS = 500  # across a map; points in one of them count as repeats
_MOST_SPREAD = 500  # distinct points, up to which repeats are drawn apart
_LEGEND_HEIGHT = 30  # in points
_MILLI = {"rad": "mrad", "T·m": "mT·m", "m": "mm"}


class _Picture(NamedTuple):
    """The drawn points and the fitted surface, with strengths in units of 10^``exponent``."""

    x: Any
    y: Any
    strength: Any
    residual: Any
    surface: tuple[Any, Any, Any]
    exponent: int
    minimum: Any
    knobs: tuple[str, ...]
    units: list[str]
    repeats: int  # the most that a point has
    places: tuple[Any, Any]  # x and y before the repeats were moved apart

    @property
    def strength_label(self) -> str:
        return f"strength / $10^{{{self.exponent}}}$"

    @property
    def labels(self) -> dict[str, str]:
        x, y = map(label, self.knobs, self.units)
        return {"xlabel": x, "ylabel": y}

    @property
    def marker_area(self) -> float:
        return float(np.clip(2500 / self.x.size / min(self.repeats, 2), 1.5, 16))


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
    figure.supxlabel(literal(_caption(fit, picture)), fontsize="medium")
    return figure


def _tilting(fit: "MapFit") -> int:
    """Which of the two drawn knobs moves the axis farther along the beam."""
    spans = [np.ptp(fit.data[knob].values) for knob in fit.knobs[:2]]
    return int(np.argmax(np.abs(fit.response.slopes[1, :2]) * spans))


def _caption(fit: "MapFit", picture: _Picture) -> str:
    place = _tilting(fit)
    knob, unit = picture.knobs[place], picture.units[place]
    size = _size(fit.response.units[place])
    zero, slope = fit.response.zeros[place] * size, fit.response.slopes[1, place] * _MRAD / size
    text = (
        f"χ0 is the tilt of the stable axis along the beam at {knob} = {zero:g}. The star is not "
        f"at χ0, but where {knob} cancels that tilt: each {unit} of {knob} adds "
        f"{formatted(slope)} mrad to it."
    )
    if others := " and ".join(fit.knobs[2:]):
        text += f"\nEach point is drawn where the same tilt would be with no change of {others}."
    if picture.repeats > 1:
        text += "\nRepeats of a point are drawn side by side, around its place."
    return "\n".join(textwrap.fill(line, 160) for line in text.splitlines())


def _size(unit: str) -> float:
    """The drawn numbers for 1 of a unit."""
    return 1e3 if unit in _MILLI else 1.0


def _picture(fit: "MapFit") -> _Picture:
    data, response = fit.data, fit.response
    x, y, strength = (data[name].values for name in (*fit.knobs[:2], "strength"))
    if len(fit.knobs) > 2:
        x, y = response.settings_at(*response.axes({k: data[k].values for k in fit.knobs}))
    residual = data["square"].values - data["model"].values
    if "square_err" in data:
        residual = residual / data["square_err"].values
    shown = _thinned(residual)
    beside, most = _side_by_side(x[shown], y[shown])
    drawn = map(np.append, (x, y), beside)
    mesh = np.meshgrid(*(_span(v, at) for v, at in zip(drawn, fit.minimum, strict=True)))
    fitted = np.sqrt(np.maximum(fit.squared_strength(*mesh), 0))
    exponent = math.floor(math.log10(np.abs(strength).max()))
    per_x, per_y = map(_size, response.units[:2])
    return _Picture(
        beside[0] * per_x,
        beside[1] * per_y,
        strength[shown] / 10.0**exponent,
        residual[shown],
        (mesh[0] * per_x, mesh[1] * per_y, fitted / 10.0**exponent),
        exponent,
        np.multiply(fit.minimum, (per_x, per_y)),
        fit.knobs[:2],
        [_MILLI.get(unit, unit) for unit in response.units[:2]],
        most,
        (x[shown] * per_x, y[shown] * per_y),
    )


def _side_by_side(x: Any, y: Any) -> tuple[Any, int]:
    """Repeats of a point move onto a small circle about it. Also gives the most that any has."""
    places, spans = np.array([x, y]), np.ptp([x, y], axis=1, keepdims=True)
    cells = np.rint((places - places.mean(axis=1, keepdims=True)) / spans * _CELLS + 0.25)
    _, group, counts = np.unique(cells, axis=1, return_inverse=True, return_counts=True)
    if counts.size > _MOST_SPREAD:  # in a dense map neighbours overlap anyway
        return places, 1
    order, rank = np.argsort(group.ravel(), kind="stable"), np.empty(x.size)
    rank[order] = np.arange(x.size) - np.repeat(np.cumsum(counts) - counts, counts)
    repeats = counts[group.ravel()]
    radius = 0.22 * spans / math.sqrt(counts.size) * (repeats > 1)
    angle = math.tau * rank / repeats
    return places + radius * np.array([np.cos(angle), np.sin(angle)]), int(counts.max())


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
    ax.scatter(*picture.places, picture.strength, s=area, c="black", lw=0, rasterized=True)
    ax.set(**picture.labels)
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
    _mark_minimum(ax, fit, picture)
    ax.set(**picture.labels, xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    total = fit.data.sizes["point"]
    drawn = f"{picture.x.size} of {total}" if picture.x.size < total else total
    remarks = [note for note in fit.notes if "ok=False" in note and "points" in note]
    ax.set_title("\n".join([f"Fitted contours, {drawn} points", *remarks]), pad=_LEGEND_HEIGHT)
    ax.figure.colorbar(filled, ax=ax, label=picture.strength_label)
    mark_untrusted(ax, fit)


def _mark_minimum(ax: Any, fit: "MapFit", picture: _Picture) -> None:
    """A star, with its legend between the title and the axes, where it hides no point."""
    values = zip(picture.minimum, picture.surface[:2], strict=True)
    x, y = (f"{round(value, _decimals(drawn)) + 0.0:g}" for value, drawn in values)
    if fit.knobs[:2] == ("wf_angle", "chi1"):
        factor = formatted(-1 / fit.response.slopes[1, 1])
        meaning = f"minimum at ({x}, {y}) mrad,\nwhere chi1 = {factor} χ0 cancels the tilt χ0"
    else:
        place = f"{x} {picture.units[0]}, {y} {picture.units[1]}"
        meaning = literal(f"minimum at ({place}),\nwhere the filter lines up with the axis")
    star = ax.plot(*picture.minimum, "*", ms=13, color=VERMILION, mec="white", label=meaning)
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
    ax.set(**picture.labels)
    ax.set_title(f"Residuals, χ²/ndf = {fit.chi2_reduced:.3g}" if weighted else "Residuals")
    name = "(strength² − fit) / error" if weighted else "strength² − fit"
    compact_ticks(ax.figure.colorbar(dots, ax=ax, label=name).long_axis)
