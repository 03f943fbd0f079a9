"""Tracked particles: their three phase planes, and the polarisation of those that are left."""

from typing import Any

import numpy as np

from ..errors import InputError
from .style import BLUE, COLOUR_MAP, ORANGE, label, panels

_PLANES = {
    ("x", "px"): ("x [mm]", "px [mrad]"),
    ("y", "py"): ("y [mm]", "py [mrad]"),
    ("zeta", "delta"): ("ζ [mm]", "Δp/p [10⁻³]"),
}
_NEEDED = (*(name for plane in _PLANES for name in plane), "spin_x", "spin_y", "spin_z")
_MOST_DOTS = 50_000  # in a phase plane
_MOST_SAMPLES = 50


def draw_particles(tracked: Any, ax: Any) -> Any:
    """A scan's samples differ in colour. On ``ax`` there is only the polarisation."""
    import matplotlib.pyplot as plt
    from matplotlib import cm, colors

    if missing := [name for name in _NEEDED if name not in tracked]:
        raise InputError(f"a plot of particles needs {', '.join(missing)}: or drop lost_turn")
    tracked = tracked.expand_dims([d for d in ("particle", "turn") if d not in tracked.dims])
    like = tracked["x"].transpose(..., "particle", "turn")
    count = like[..., 0, 0].size
    if count > _MOST_SAMPLES:
        raise InputError(f"a plot shows {_MOST_SAMPLES} beams, not {count}: pick with .isel()")

    def of_samples(name: str) -> Any:
        return tracked[name].variable.set_dims(like.sizes).values.reshape(count, *like.shape[-2:])

    varied = [d for d in like.dims[:-2] if like.sizes[d] > 1]
    is_numbered = len(varied) != 1 or tracked[varied[0]].dtype.kind not in "iuf"
    values = np.arange(count) if is_numbered else tracked[varied[0]].values
    key = cm.ScalarMappable(colors.Normalize(values.min(), values.max()), COLOUR_MAP)
    shades = key.to_rgba(values) if count > 1 else [BLUE]
    if ax is None:
        figure, grid = plt.subplots(2, 2, figsize=(8.4, 6.4), layout="constrained")
        axes = list(grid.flat)
    else:
        figure, axes = panels(ax)
    for panel, ((place, slope), labels) in zip(axes[:-1], _PLANES.items(), strict=False):
        _draw_plane(panel, of_samples(place), of_samples(slope), shades)
        panel.set(xlabel=labels[0], ylabel=labels[1])
    has_time = "time" in tracked.coords
    spins = np.array([of_samples(name) for name in _NEEDED[-3:]])
    _draw_polarisation(axes[-1], of_samples("time" if has_time else "turn")[:, 0], spins, shades)
    axes[-1].set_xlabel("time [s]" if has_time else "turn")
    if lost := np.count_nonzero(tracked["lost_turn"].values > 0):
        axes[-1].set_title(f"{lost} of {tracked['lost_turn'].size} are lost", fontsize="medium")
    if count > 1:
        unit = "1" if is_numbered else tracked[varied[0]].attrs.get("units")
        figure.colorbar(key, ax=axes, label="sample" if is_numbered else label(varied[0], unit))
    return figure


def _draw_plane(ax: Any, place: Any, slope: Any, shades: Any) -> None:
    """Too many dots are thinned at random: a stride could keep step with the tune."""
    size = place[0].size
    shown = np.random.default_rng(0).choice(size, min(size, _MOST_DOTS // len(place)), False)
    look = {"ms": 3 if size < 500 else 1, "mew": 0, "rasterized": True}
    for across, up, shade in zip(place, slope, shades, strict=True):
        ax.plot(1e3 * across.flat[shown], 1e3 * up.flat[shown], "o", color=shade, **look)


def _draw_polarisation(ax: Any, times: Any, spins: Any, shades: Any) -> None:
    with np.errstate(invalid="ignore"):  # where no particle is left
        x, y, z = np.nansum(spins, axis=2) / np.isfinite(spins).sum(axis=2)
    for sample, shade in enumerate(shades):
        order = np.argsort(times[sample])
        at, other = times[sample, order], ORANGE if len(shades) == 1 else shade
        marker = "o" if at.size == 1 else ""
        ax.plot(at, np.hypot(x, z)[sample, order], color=shade, marker=marker)
        ax.plot(at, y[sample, order], "--", color=other, marker=marker)
    ax.legend(["in the plane", "vertical"], fontsize="small")
    ax.set_ylabel("polarisation")
