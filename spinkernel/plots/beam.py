"""Pictures of simulated fills and of a bunch's decoherence."""

from typing import Any

import numpy as np

from ..beam.fills import OWN_TURNS
from ..errors import InputError
from ..scans.memory import require_memory
from .style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    SIGNED_COLOUR_MAP,
    label,
    literal,
    mark_untrusted,
    panels,
)

_ASYMMETRY, _PHASE = "left-right asymmetry", "spin phase − RF phase [rad]"
_PILOT = "the pilot's phase [rad]"


def draw_fill(fills: Any, ax: Any) -> Any:
    """The left-right asymmetry and the in-plane phase: curves for a few fills, rows for many."""
    if not {"right", "turn"} <= set(fills.variables) or not fills["left"].size:
        raise InputError("a plot of fills needs the counts left and right, along turn")
    require_memory(100 * fills["left"].size, "a plot of these fills", "select some with .isel()")
    fills = fills.squeeze([d for d, size in fills.sizes.items() if size == 1 and d != "turn"])
    fills = fills if "turn" in fills.dims else fills.expand_dims("turn")
    like = fills["left"].drop_vars(OWN_TURNS, errors="ignore").transpose(..., "turn")

    def rows(name: str) -> Any:
        return fills[name].variable.set_dims(like.sizes).values.reshape(-1, like.shape[-1])

    shown = {_ASYMMETRY: (rows("left") - rows("right")) / (rows("left") + rows("right")).clip(1)}
    shown |= {_PHASE: rows("phase")} if "phase" in fills else {}
    shown |= {_PILOT: rows("pilot_phase")} if "pilot_phase" in fills else {}
    count = len(shown[_ASYMMETRY])
    is_few = count <= len(COLOURS)
    has_time = "time" in fills.coords and (is_few or fills["time"].ndim <= 1)
    x = rows("time" if has_time else "turn")
    settings = [n for n, c in like.coords.items() if c.ndim and "turn" not in c.dims]
    heading = ", ".join(label(n, fills[n].attrs.get("units")) for n in settings) or "fill"
    columns = [rows(name)[:, 0] for name in settings] or [np.arange(count)]

    def name_of(index: int) -> str:
        values = (column[index] for column in columns)
        return ", ".join(f"{v:.3g}" if isinstance(v, float) else literal(v) for v in values)

    figure, axes = panels(ax, (1,) * len(shown))
    for panel, (quantity, values) in zip(axes, shown.items(), strict=True):
        if is_few:
            for index, colour in enumerate(COLOURS[:count]):
                name = name_of(index) if count > 1 else "measured"
                panel.plot(x[index], values[index], ".", color=colour, markersize=4, label=name)
            panel.set_ylabel(quantity, fontsize="small" if len(shown) > 2 else "medium")
        else:
            _draw_rows(panel, x[0], values, quantity)
            ticks = np.linspace(0, count - 1, 5).round().astype(int)
            panel.set_yticks(ticks, map(name_of, ticks), fontsize="x-small")
            panel.set_ylabel(heading.replace(", ", ",\n"), fontsize="small")
    if count == 1 and {"phase", "true_phase"} <= set(fills):
        axes[1].plot(x[0], rows("true_phase")[0], color=ORANGE, linewidth=1, label="true")
        axes[1].legend(ncols=2)
    elif count > 1 and is_few:
        axes[0].legend(title=heading, fontsize="small", title_fontsize="small", ncols=2)
    axes[0].set_title("A simulated fill" if count == 1 else f"{count} simulated fills")
    axes[-1].set_xlabel("time [s]" if has_time else "turn")
    return figure


def _draw_rows(ax: Any, x: Any, values: Any, quantity: str) -> None:
    """One row a fill, in the order of the scan."""
    is_phase = quantity in (_PHASE, _PILOT)
    reach = np.pi if is_phase else np.abs(values).max() or 1.0
    look = {"cmap": "twilight_shifted" if is_phase else SIGNED_COLOUR_MAP, "rasterized": True}
    drawn = ax.pcolormesh(x, np.arange(len(values)), values, vmin=-reach, vmax=reach, **look)
    ax.figure.colorbar(drawn, ax=ax).set_label(quantity, fontsize="small")


def draw_coherence_fit(fit: Any, ax: Any) -> Any:
    """The in-plane polarisation, its fit and the residuals."""
    figure, (upper, lower) = panels(ax, (3, 1))
    time, measured, model = (fit.data[name].values for name in ("time", "in_plane", "model"))
    errors = fit.data["in_plane_err"].values if "in_plane_err" in fit.data else None
    upper.errorbar(time, measured, errors, fmt=".", color=BLUE, label="bunch")
    upper.plot(time, model, color=ORANGE, label=f"1/e after {fit.coherence_time:.2uP} s")
    upper.set(ylabel="in-plane polarisation")
    mark_untrusted(upper, fit)
    upper.legend()
    lower.errorbar(time, measured - model, errors, fmt=".", color=BLUE)
    lower.axhline(0, color=GREY, linewidth=0.8)
    lower.set(xlabel="time [s]", ylabel="residual")
    return figure
