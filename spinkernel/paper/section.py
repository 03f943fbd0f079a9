"""One topic of the reproduction: its checks and its figures."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cycler import cycler
from matplotlib.figure import Figure

from ..plots.style import COLOURS, compact_ticks
from .checks import Check


class Picture(NamedTuple):
    source: str  # the paper's own figures of the same
    name: str
    caption: str
    figure: Figure


@dataclass
class Section:
    title: str
    checks: list[Check] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)

    def check(
        self,
        source: str,
        quantity: str,
        paper: str,
        value: Any,
        discrepancy: str | None = None,
        expected: float | str | None = None,
        *,
        repeats: str | None = None,
    ) -> None:
        """Add a ``Check``."""
        target = expected if expected is None or isinstance(expected, str) else float(expected)
        self.checks.append(
            Check(quantity, paper, float(value), discrepancy, target, source, repeats)
        )

    def figure(
        self, source: str, name: str, caption: str, rows: int = 1, columns: int = 1, **grid: Any
    ) -> Any:
        """Add a figure, and return its axes as ``subplots`` does."""
        size = (min(3 + 4 * columns, 12), 1.8 + 2 * rows)
        figure = Figure(figsize=size, layout="constrained")
        axes = figure.subplots(rows, columns, **grid)
        for ax in figure.axes:
            ax.set_prop_cycle(cycler(color=COLOURS))
            compact_ticks(ax.xaxis, ax.yaxis)
        self.pictures.append(Picture(source, name, caption, figure))
        return axes

    def fit_figure(self, source: str, name: str, caption: str, fit: Any) -> None:
        """Add a fit's own figure."""
        import matplotlib.pyplot as plt

        figure = fit.plot()
        plt.close(figure)
        self.pictures.append(Picture(source, name, caption, figure))


def legend_above(ax: Any, columns: int = 4) -> None:
    """A legend that hides no data."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, fontsize=9)
