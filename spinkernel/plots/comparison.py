"""Another code's spin against this package's."""

import textwrap
from typing import Any

from .style import COLOURS, GREY, SKY, VERMILION, compact_ticks, literal, panels

_MOST_MARKERS = 150


def draw_comparison(result: Any, ax: Any) -> Any:
    """The vertical spin of both codes, and below it how far each component deviates."""
    data = result.data
    turns = data["turn"].values
    figure, (top, bottom) = panels(ax, (1, 1))
    top.plot(turns, data["spin_y"].values, color=SKY, lw=1, label="spinkernel")
    marked = slice(None, None, -(-turns.size // _MOST_MARKERS))
    other = data["other_y"].values
    top.plot(turns[marked], other[marked], "o", ms=3, mfc="none", color=VERMILION, label="table")
    top.set_ylabel("spin_y")
    top.margins(y=0.25)
    top.legend(fontsize="small", ncols=2, loc="upper right")
    undone = f" (undone: {'; '.join(result.convention)})" if result.convention else ""
    verdict = "agrees" if result.first_turn is None else f"differs from turn {result.first_turn}"
    top.set_title(textwrap.fill(literal(f"The table {verdict}{undone}"), 60), fontsize="medium")

    for component, colour in zip("xyz", COLOURS, strict=False):
        distance = abs(data[f"other_{component}"] - data[f"spin_{component}"]).values
        bottom.plot(turns, distance, ".", ms=2, color=colour, label=component, rasterized=True)
    bottom.axhline(result.tolerance, color=GREY, ls="--", lw=1, label="tolerance")
    if result.first_turn is not None:
        bottom.axvline(result.first_turn, color=VERMILION, lw=1)
    # Linear below rounding, so that exact agreement has a place on the axis.
    floor = min(1e-16, result.tolerance)
    bottom.set_yscale("symlog", linthresh=floor)
    bottom.set_ylim(-floor / 2, 1e3 * max(result.tolerance, result.max_deviation))
    bottom.yaxis.get_major_locator().set_params(numticks=6)
    bottom.set_xlabel("turn")
    bottom.set_ylabel("|table − spinkernel|")
    bottom.legend(fontsize="small", ncols=4, markerscale=3, loc="upper right")
    compact_ticks(top.yaxis, bottom.xaxis)
    return figure
