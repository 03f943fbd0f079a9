"""Pictures of a simulated fill and of a bunch's decoherence."""

from typing import Any

from ..errors import InputError
from .style import BLUE, GREY, ORANGE, mark_untrusted, panels


def draw_fill(fill: Any, ax: Any) -> Any:
    """The left-right asymmetry and the in-plane phase of one fill."""
    fill = fill.squeeze()
    if fill["left"].ndim != 1:
        raise InputError("plot draws one fill at a time: select it with .sel() or .isel()")
    figure, (upper, lower) = panels(ax, (1, 1))
    time, left, right = fill["time"].values, fill["left"].values, fill["right"].values
    upper.plot(time, (left - right) / (left + right).clip(1), ".", color=BLUE, markersize=4)
    upper.set(ylabel="left-right asymmetry", title="A simulated fill")
    lower.plot(time, fill["phase"].values, ".", color=BLUE, markersize=4, label="measured")
    lower.plot(time, fill["true_phase"].values, color=ORANGE, linewidth=1, label="true")
    lower.set(xlabel="time [s]", ylabel="spin phase − RF phase [rad]")
    lower.legend(ncols=2)
    return figure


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
