"""Another code's spin, or its orbit and axis, against this package's."""

import textwrap
from typing import Any

from .style import COLOURS, GREY, SKY, VERMILION, compact_ticks, literal, panels

_MOST_MARKERS = 150


def draw_comparison(result: Any, ax: Any) -> Any:
    """The vertical spin of both codes, and below it how far each component deviates."""
    data = result.data
    if "element" in data.dims:
        return _around_ring(result, ax)
    turns = data["turn"].values
    figure, (top, bottom) = panels(ax, (1, 1))
    top.plot(turns, data["spin_y"].values, color=SKY, lw=1, label="spinkernel")
    marked = slice(None, None, -(-turns.size // _MOST_MARKERS))
    other = data["other_y"].values
    top.plot(turns[marked], other[marked], "o", ms=3, mfc="none", color=VERMILION, label="table")
    top.set_ylabel("spin_y")
    top.margins(y=0.25)
    top.legend(fontsize="small", ncols=2, loc="upper right")
    _set_title(top, result, f"turn {result.first_turn}")

    for component, colour in zip("xyz", COLOURS, strict=False):
        distance = abs(data[f"other_{component}"] - data[f"spin_{component}"]).values
        bottom.plot(turns, distance, ".", ms=2, color=colour, label=component, rasterized=True)
    if result.first_turn is not None:
        bottom.axvline(result.first_turn, color=VERMILION, lw=1)
    _finish(bottom, result, "turn")
    compact_ticks(top.yaxis, bottom.xaxis)
    return figure


def _around_ring(result: Any, ax: Any) -> Any:
    """The first column that leaves the design, and below it how far each one deviates."""
    data, s = result.data, result.data["s"].values
    names = [name for name in data if f"other_{name}" in data]
    shown = next((name for name in names if data[name].std() > result.tolerance), names[0])
    figure, (top, bottom) = panels(ax, (1, 1))
    top.plot(s, data[shown].values, color=SKY, lw=1, label="spinkernel")
    top.plot(
        s, data[f"other_{shown}"].values, "o", ms=3, mfc="none", color=VERMILION, label="table"
    )
    top.set_ylabel(f"{shown} [{data[shown].attrs['units']}]".removesuffix(" [1]"))
    top.margins(y=0.25)
    top.legend(fontsize="small", ncols=2, loc="upper right")
    _set_title(top, result, f"{result.first_element} on")
    for name in names:
        bottom.plot(s, abs(data[f"other_{name}"] - data[name]).values, ".", ms=2, label=name)
    _finish(bottom, result, "s [m]")
    compact_ticks(top.yaxis)
    return figure


def _set_title(axes: Any, result: Any, first: str) -> None:
    undone = f" (undone: {'; '.join(result.convention)})" if result.convention else ""
    verdict = f"differs from {first}" if result.verdict == "differs" else "agrees"
    axes.set_title(textwrap.fill(literal(f"The table {verdict}{undone}"), 60), fontsize="medium")


def _finish(axes: Any, result: Any, along: str) -> None:
    """The panel of the deviations."""
    axes.axhline(result.tolerance, color=GREY, ls="--", lw=1, label="tolerance")
    # Linear below rounding, so that exact agreement has a place on the axis.
    floor = min(1e-16, result.tolerance)
    axes.set_yscale("symlog", linthresh=floor)
    axes.set_ylim(-floor / 2, 1e3 * max(result.tolerance, result.max_deviation))
    axes.yaxis.get_major_locator().set_params(numticks=6)
    axes.set_xlabel(along)
    axes.set_ylabel("|table − spinkernel|")
    axes.legend(fontsize="small", ncols=4, markerscale=3, loc="upper right")
