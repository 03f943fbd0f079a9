"""The fit of several maps: each map's own tilt beside the common one. Angles are in mrad."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..fits.record import formatted
from .style import BLUE, GREY, ORANGE, VERMILION, literal, mark_untrusted

if TYPE_CHECKING:
    from ..fits.map.campaign import CampaignFit

_MRAD = 1e3
_MOST_LABELS = 40
_LONGEST_LABEL = 24


def draw_campaign_fit(fit: "CampaignFit", ax: Any) -> Any:
    """φ0, χ0 and the residuals of each map on a new figure; on ``ax``, only φ0."""
    if ax is not None:
        _draw_tilts(ax, fit, 0)
        _name_maps(ax, fit)
        return ax.get_figure(root=True)
    import matplotlib.pyplot as plt

    height = 3 + 0.2 * min(len(fit.maps), _MOST_LABELS)
    figure, axes = plt.subplots(1, 3, sharey=True, figsize=(13, height), layout="constrained")
    _draw_tilts(axes[0], fit, 0)
    _draw_tilts(axes[1], fit, 1)
    _draw_residuals(axes[2], fit)
    _name_maps(axes[0], fit)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    limit = f"|EDM| < {formatted(fit.edm_limit)} e·cm at 95%"
    figure.suptitle(f"EDM = {formatted(fit.edm)} e·cm      {limit}")
    return figure


def _name_maps(ax: Any, fit: "CampaignFit") -> None:
    count = len(fit.maps)
    rows = range(0, count, -(-count // _MOST_LABELS))
    labels = (str(fit.maps[row].label) for row in rows)
    short = (x if len(x) <= _LONGEST_LABEL else f"…{x[1 - _LONGEST_LABEL :]}" for x in labels)
    ax.set_yticks(rows, map(literal, short))
    ax.set(ylabel="map", ylim=(count - 0.5, -0.5))


def _draw_tilts(ax: Any, fit: "CampaignFit", which: int) -> None:
    name, common, scatter = (("φ0", fit.phi0, fit.scatter), ("χ0", fit.chi0, fit.scatter_chi))[
        which
    ]
    common, scatter = common * _MRAD, scatter * _MRAD
    values, errors = _MRAD * np.array([(pair[which].n, pair[which].s) for pair in fit.tilts]).T
    rows, is_ok = np.arange(values.size), np.array([own.ok for own in fit.maps])
    band = {"color": ORANGE, "alpha": 0.3, "lw": 0, "label": "common, with its error"}
    ax.axvspan(common.n - common.s, common.n + common.s, **band)
    ax.axvline(common.n, color=ORANGE)
    look = {"fmt": "none", "ecolor": GREY, "elinewidth": 0.8, "capsize": 2}
    ax.errorbar(values, rows, xerr=np.hypot(errors, scatter), label="with the scatter", **look)
    for shown, colour, text in (
        (is_ok, BLUE, "each map"),
        (~is_ok, VERMILION, "not to be trusted"),
    ):
        if shown.any():
            look = {"fmt": "o", "ms": 4, "color": colour, "elinewidth": 2, "label": text}
            ax.errorbar(values[shown], rows[shown], xerr=errors[shown], **look)
    ax.set_title(f"{name} = {formatted(common)} mrad\nscatter {scatter:.2g} mrad")
    ax.set_xlabel(f"{name} [mrad]")
    ax.locator_params(axis="x", nbins=5)
    if not which:
        mark_untrusted(ax, fit)


def _draw_residuals(ax: Any, fit: "CampaignFit") -> None:
    """Of each map's own fit. A map with no errors has them in units of their own rms."""
    for row, own in enumerate(fit.maps):
        residual = (own.data["square"] - own.data["model"]).values
        errors = own.data["square_err"].values if "square_err" in own.data else residual.std() or 1
        heights = row + np.linspace(-0.3, 0.3, residual.size)
        ax.plot(residual / errors, heights, ".", ms=3, color=BLUE if own.ok else VERMILION)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel="(strength² − fit) / error", title="Residuals of each map's own fit")
