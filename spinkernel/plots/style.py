"""The look that all plots share."""

import textwrap
from typing import Any

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#666666"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE)
COLOUR_MAP = "viridis"
SIGNED_COLOUR_MAP = "RdBu_r"


def literal(text: object) -> str:
    """Text that matplotlib draws as it stands, even if it came from a file."""
    return str(text).replace("$", r"\$")


def label(name: object, unit: object = "1") -> str:
    """An axis label, with the unit if there is one."""
    return literal(name if unit in ("1", "", None) else f"{name} [{unit}]")


def compact_ticks(*axes: Any) -> None:
    """Take a power of ten out of the ticks of each ``Axis`` whose numbers would be long."""
    from matplotlib.ticker import ScalarFormatter

    for axis in axes:
        formatter = axis.get_major_formatter()
        if isinstance(formatter, ScalarFormatter):
            formatter.set_powerlimits((-3, 5))
            formatter.set_useMathText(True)


def mark_untrusted(ax: Any, fit: Any) -> None:
    """Write across ``ax`` why a fit is not to be trusted, if it is not."""
    if fit.problems:
        reasons = [textwrap.fill(literal(problem), 44) for problem in fit.problems]
        ax.text(
            0.5,
            0.97,
            "\n".join(["DO NOT TRUST THIS FIT", *reasons]),
            transform=ax.transAxes,
            ha="center",
            va="top",
            color="white",
            fontsize="small",
            fontweight="bold",
            bbox={"facecolor": "#B00020", "edgecolor": "none", "alpha": 0.9},
            zorder=10,
            in_layout=False,
        )


def panels(ax: Any, heights: tuple[float, ...] = (1,)) -> tuple[Any, list[Any]]:
    """The figure, and stacked axes that share x: on a new figure, or in the place of ``ax``."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 3.2 + 0.9 * len(heights)), layout="constrained")
    axes = [ax]
    if len(heights) > 1:
        axes += _below(ax, heights)
        for upper in axes[:-1]:
            upper.tick_params(labelbottom=False)
            upper.xaxis.offsetText.set_visible(False)
    return ax.get_figure(root=True), axes


def _below(ax: Any, heights: tuple[float, ...]) -> list[Any]:
    """Shrink ``ax`` to the first height, and add the other axes under it."""
    if ax.get_subplotspec() is None:  # placed by hand, so there is no cell to divide
        from mpl_toolkits.axes_grid1 import make_axes_locatable

        divider = make_axes_locatable(ax)
        sizes = (f"{100 * height / heights[0]}%" for height in heights[1:])
        return [divider.append_axes("bottom", size, pad=0.1, sharex=ax) for size in sizes]
    cells = ax.get_subplotspec().subgridspec(len(heights), 1, height_ratios=heights, hspace=0.05)
    ax.set_subplotspec(cells[0])
    return [ax.figure.add_subplot(cells[i], sharex=ax) for i in range(1, len(heights))]
