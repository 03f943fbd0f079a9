"""What all pictures against s share: the strip of magnets, and a key to a scan's curves."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..measure.closed_orbit import along_ring
from ..model.description import path_of
from ..model.elements import Dipole, ElectricBend, Element, Sextupole, Solenoid, Steerer
from ..model.setup import Setup
from .style import (
    BLUE,
    COLOUR_MAP,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    VERMILION,
    label,
    literal,
    panels,
)

_MOST_CURVES = 50
STRIP = 0.06  # its height, as a share of all the axes below it
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


class Panel(NamedTuple):
    """Variables along ``element`` that share a unit."""

    meaning: str
    unit: str
    curves: list[Any]  # named DataArrays


def draw_along(ax: Any, result: Any, shown: list[Panel]) -> tuple[Any, list[Any]]:
    """The figure and its stacked axes, below the ring's magnets.

    In a scan the colours stand for the samples, so each variable has axes of its own.
    """
    s, curves = result["s"].values, [curve for panel in shown for curve in panel.curves]
    if any(curve.size > s.size for curve in curves):
        figure, rows = panels(ax, (1,) * len(curves))
        _draw_scan(rows, curves)
        labels = [label(curve.name, panel.unit) for panel in shown for curve in panel.curves]
    else:
        figure, rows = panels(ax, (1,) * len(shown))
        for axes, panel in zip(rows, shown, strict=True):
            for curve, colour in zip(panel.curves, cycle(COLOURS), strict=False):
                look = {"color": colour, "label": curve.name, "markersize": 4}
                axes.plot(s, curve.values.ravel(), _style(curve, s.size < 100), **look)
            axes.legend(**_BESIDE)
        labels = [label(panel.meaning, panel.unit).strip() for panel in shown]
    for axes, text in zip(rows, labels, strict=True):
        axes.set_ylabel(text)
    rows[-1].set_xlabel("s [m]")
    magnet_strip(rows[0], result, STRIP * len(rows))
    return figure, rows


def _style(curve: Any, is_short: bool) -> str:
    """Values that only some elements have, such as the monitors' readings, would give no line."""
    has_values = curve.notnull().any([dim for dim in curve.dims if dim != "element"])
    return "." if not has_values.all() else ".-" if is_short else "-"


def _box(element: Element) -> tuple[float, float, str] | None:
    """Its bottom, its top and its colour. A quadrupole is above the line if it focuses in x."""
    if isinstance(element, Dipole | ElectricBend):
        return -0.5, 0.5, BLUE if isinstance(element, Dipole) else ORANGE
    if isinstance(element, Solenoid):
        return -0.7, 0.7, PURPLE
    if isinstance(element, Steerer):
        return -0.25, 0.25, GREY
    is_sextupole, k1l = isinstance(element, Sextupole), getattr(element, "k1l", 0.0)
    if k1l and not is_sextupole:
        return 0.0, np.sign(k1l), VERMILION
    if is_sextupole or getattr(element, "k2l", 0) != 0:
        return -0.7, 0.7, GREEN
    return None


def magnet_strip(axes: Any, result: Any, height: float = STRIP) -> Any:
    """Draw the magnets of a result's ring above ``axes``, whose x is the result's ``s``.

    ``height`` is a share of theirs. Returns the strip's axes, or None if the data have no setup.
    """
    from matplotlib.collections import PolyCollection

    try:
        setup = Setup.from_json(result.attrs["setup"]).split_arcs()
    except (KeyError, InputError):
        return None
    exits = dict(zip(result["element"].values.tolist(), result["s"].values.tolist(), strict=True))
    if setup.orbit == "closed":  # so that a few selected elements still show the whole ring
        _, names, places = along_ring(setup)
        exits = dict(zip(names, places, strict=True))
    corners, colours = [], []
    for element in path_of(setup):
        if element.name in exits and (box := _box(element)):
            end, start = exits[element.name], exits[element.name] - element.length
            corners.append([(start, box[0]), (end, box[0]), (end, box[1]), (start, box[1])])
            colours.append(box[2])
    strip = axes.inset_axes((0, 1.01, 1, height), sharex=axes, ylim=(-1.05, 1.05), label="magnets")
    strip.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    boxes = PolyCollection(corners, facecolors=colours, edgecolors=colours, linewidths=0.6)
    strip.add_collection(boxes, autolim=False)
    strip.set_axis_off()
    return strip


def _settings_of(values: Any) -> dict[str, Any]:
    """By its label, each coordinate that tells the curves apart, with one value a curve."""
    each = values.isel(element=0, drop=True)
    found = {
        label(name, coordinate.attrs.get("units")): coordinate.broadcast_like(each)
        for name, coordinate in each.coords.items()
        if coordinate.size > 1 and name != "method"
    }
    return {name: c.transpose(*each.dims).values.ravel() for name, c in found.items()}


def _draw_scan(rows: list[Any], curves: list[Any]) -> None:
    """Draw each DataArray on its axes, one curve a sample, with one key to the scanned values.

    A few curves get a legend. More are coloured by the first setting, or by their number if they
    are a list of points in several settings.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    first = max(curves, key=np.size).transpose(..., "element")
    s, settings = first["s"].values, _settings_of(first)
    count = first.size // s.size
    is_numbered = len(settings) > (2 if count <= len(COLOURS) else first.ndim - 1)
    if is_numbered or not settings or any(v.dtype.kind not in "iuf" for v in settings.values()):
        settings = {"sample": np.arange(count)}
    # Evenly through the scan, so that the curves span its range
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_CURVES)).round().astype(int))
    title, values = next(iter(settings.items()))
    shades = ScalarMappable(Normalize(values.min(), values.max()), COLOUR_MAP)
    colours = COLOURS if count <= len(COLOURS) else shades.to_rgba(values[shown])
    for axes, variable in zip(rows, curves, strict=True):
        lines = variable.broadcast_like(first).transpose(*first.dims).values.reshape(count, -1)
        style = _style(variable, is_short=False)
        for sample, colour in zip(shown, colours, strict=False):
            name = literal(", ".join(f"{column[sample]:.4g}" for column in settings.values()))
            width = 1.1 if count <= len(COLOURS) else 0.6
            axes.plot(s, lines[sample], style, color=colour, linewidth=width, label=name)
    if count <= len(COLOURS):
        rows[0].legend(title=",\n".join(settings), title_fontsize="small", **_BESIDE)
    else:
        some = f" ({shown.size} of {count} curves)" * (shown.size < count)
        rows[0].figure.colorbar(shades, ax=rows, label=title + some)
