"""The look that all plots share."""

from typing import Any

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#666666"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE)
COLOUR_MAP = "viridis"


def literal(text: object) -> str:
    """Text that matplotlib draws as it stands, even if it came from a file."""
    return str(text).replace("$", r"\$")


def panels(ax: Any, heights: tuple[float, ...] = (1,)) -> tuple[Any, list[Any]]:
    """The figure, and stacked axes that share x: on a new figure, or in the place of ``ax``."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 3.2 + 0.9 * len(heights)), layout="constrained")
    axes = [ax]
    if len(heights) > 1:
        cells = ax.get_subplotspec().subgridspec(
            len(heights), 1, height_ratios=heights, hspace=0.05
        )
        ax.set_subplotspec(cells[0])
        axes += [ax.figure.add_subplot(cells[i], sharex=ax) for i in range(1, len(heights))]
        for upper in axes[:-1]:
            upper.tick_params(labelbottom=False)
    return ax.get_figure(root=True), axes
