"""A Dataset as values, curves or maps, according to how many things it varies with."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..measure.guard import FAULT
from ..units import SETTINGS
from .style import BLUE, COLOUR_MAP, COLOURS, VERMILION, compact_ticks, label, literal, panels

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MAIN = ("spin_y", "spin_tune", "strength", "slope", "amplitude")
_STATUS = ("ok", FAULT, "resonance")  # they say whether a sample can be trusted, which crosses show
_TIMES = ("coherence_time", "half_life")  # which peak over decades, and are drawn alone
_MOST_PANELS = 6
_MOST_MARKERS = 60  # on a line
_MANY = 2000  # points, from which they are drawn small and as pixels


def draw_dataset(data: "Dataset", ax: Any) -> Any:
    """One panel a variable on a new figure; on ``ax``, the main variable."""
    data = data.set_coords([name for name in data.data_vars if name in SETTINGS])
    names = _variables(data)[: 1 if ax is not None else _MOST_PANELS]
    stacked = [dim for dim in data.dims if dim in data.indexes and data.indexes[dim].nlevels > 1]
    data = data.reset_index(stacked).squeeze()
    across = _abscissae(data, names[0])
    if len(across) == 2 and not _is_family(across):
        figure, axes = _side_by_side(ax, len(names))
        for name, panel in zip(names, axes, strict=True):
            _draw_map(panel, data, name, *across)
        return figure
    figure, axes = panels(ax, (1,) * len(names))
    for name, panel in zip(names, axes, strict=True):
        if across:
            _draw_curves(panel, data, name, *across)
        else:
            _draw_value(panel, data, name)
        panel.set_ylabel(_label(data[name]))
        compact_ticks(panel.xaxis, panel.yaxis)
    if across:
        axes[-1].set_xlabel(_label(_timed(data, across[0])))
    if axes[0].get_legend_handles_labels()[0]:
        title = _label(across[1]) if len(across) == 2 else None
        place = "best" if across[0].size <= _MANY else "upper right"  # the search is slow
        axes[0].legend(fontsize="small", title=title, title_fontsize="small", loc=place)
    return figure


def _variables(data: "Dataset") -> list[str]:
    """What there is to draw, the main variable first."""
    names = [str(name) for name, values in data.data_vars.items() if values.dtype.kind in "iuf"]
    names = [n for n in names if not (n.endswith("_err") and n[:-4] in names)]
    if len(data.data_vars) > 1:  # a status code is drawn only if it was picked by itself
        names = [name for name in names if name not in _STATUS]
    names = [name for name in _TIMES if name in names][:1] or names
    names.sort(key=lambda name: _MAIN.index(name) if name in _MAIN else len(_MAIN))
    if not names or not data[names[0]].size:
        raise InputError("there is nothing to plot: this Dataset holds no numbers")
    return [name for name in names if set(data[name].dims) == set(data[names[0]].dims)]


def _abscissae(data: "Dataset", name: str) -> list["DataArray"]:
    """What a variable varies with: the turn first, and a short scan last."""
    dims = sorted(data[name].dims, key=lambda dim: dim != "turn")
    if len(dims) > 2:
        raise InputError(
            f"a plot shows at most 2 dimensions, but {name} varies with "
            f"{', '.join(map(str, dims))}: pick one value first, as in .isel({dims[-1]}=0)"
        )
    across: list[DataArray] = []
    for dim in dims:
        settings = [
            c
            for c in data.coords.values()
            if c.dims == (dim,) and c.dtype.kind in "iuf" and np.ptp(c.values)
        ]
        # A list of points goes by its settings if there is room for them, else by number.
        by_settings = dim not in data.coords and 0 < len(settings) <= 3 - len(dims)
        across += settings if by_settings else [data[dim]]
    if len(dims) == 2 and "turn" not in dims and across[0].size <= len(COLOURS) < across[1].size:
        across.reverse()
    return across


def _is_family(across: list["DataArray"]) -> bool:
    """Whether a few curves show it better than a map."""
    x, other = across
    few = other.size <= len(COLOURS)
    return x.dims != other.dims and few and (x.name == "turn" or x.size > len(COLOURS))


def _label(values: "DataArray") -> str:
    usual = SETTINGS[str(values.name)].unit if values.name in SETTINGS else "1"
    return label(values.name, values.attrs.get("units", usual))


def _timed(data: "Dataset", x: "DataArray") -> "DataArray":
    return data["time"] if x.name == "turn" and "time" in data.coords else x


def _not_ok(data: "Dataset", name: str) -> "DataArray":
    missing = data[name].copy(data=~np.isfinite(data[name].values))
    return missing | ~data["ok"].astype(bool) if "ok" in data else missing


def _errors(data: "Dataset", name: str) -> Any:
    if f"{name}_err" not in data:
        return None
    errors = data[f"{name}_err"].values
    return np.where(np.isfinite(errors), np.abs(errors), 0.0)


def _spans_decades(values: Any) -> bool:
    """Whether most of the values would be lost in the corner of a linear axis."""
    values = values[np.isfinite(values)] if values.dtype.kind in "iuf" else np.zeros(1)
    return bool(values.size > 2 and values.min() > 0 and 20 * np.median(values) < values.max())


def _scale_of(values: "DataArray") -> str:
    known = values.values[np.isfinite(values.values)]
    is_wide = values.name in _TIMES and known.size and 0 < 10 * known.min() < known.max()
    return "log" if is_wide else "linear"


def _draw_value(ax: Any, data: "Dataset", name: str) -> None:
    value, error = data[name].item(), _errors(data, name)
    text = f"{value:.16g}" if error is None else f"{value:.10g} ± {error:.2g}"
    bad = _not_ok(data, name).item()
    marker = {"fmt": "x", "color": VERMILION} if bad else {"fmt": "o", "color": BLUE}
    ax.errorbar([0], [value], error, capsize=3, **marker)
    ax.text(0.3, 0.5, f"{text} (not ok)" if bad else text, transform=ax.transAxes, va="center")
    ax.set(xlim=(-1, 3), xticks=[])


def _draw_curves(
    ax: Any, data: "Dataset", name: str, x: "DataArray", family: "DataArray | None" = None
) -> None:
    data = data.isel({x.dims[0]: np.argsort(x.values, kind="stable")})
    # Lines would invent a course between scattered points, or between turns of a fast precession.
    skips_turns = x.name == "turn" and np.diff(data["turn"].values).max() > 1
    joined = x.dims == (x.name,) and x.name in data.coords
    joined &= not (skips_turns and name in ("spin_x", "spin_z"))
    look: dict[str, Any] = {"ls": "-" if joined else "", "lw": 1.1, "rasterized": x.size > _MANY}
    if x.size <= _MOST_MARKERS or not joined:
        look |= {"marker": "o", "ms": 3.5 if x.size <= _MOST_MARKERS else 1.5, "mew": 0}
    failed = []
    for index in range(1 if family is None else family.size):
        one = data if family is None else data.isel({family.dims[0]: index})
        at, values = _timed(one, one[x.name]).values, one[name].values
        colour = COLOURS[len(ax.containers) % len(COLOURS)]  # so that a second result differs
        member = None if family is None else family.values[index]
        legend = f"{member:.6g}" if isinstance(member, float) else literal(member)
        errors = _errors(one, name) if x.size <= _MANY else None
        ax.errorbar(
            at, values, errors, color=colour, label=None if member is None else legend, **look
        )
        bad = _not_ok(one, name).values
        failed.append((at[bad], values[bad]))
    _mark_on_curve(ax, *(np.concatenate(part) for part in zip(*failed, strict=True)))
    if _spans_decades(x.values):
        ax.set_xscale("log")
        if _spans_decades(data[name].values):
            ax.set_yscale("log")
    if _scale_of(data[name]) == "log":
        ax.set_yscale("log")


def _mark_on_curve(ax: Any, x: Any, y: Any) -> None:
    """Cross out points. Those with no value go on the lower edge."""
    known = np.isfinite(y)
    if x.size:
        ax.plot(x[known], y[known], "x", color="black", label="not ok", zorder=5)
    if not known.all():
        edge = np.full(np.count_nonzero(~known), 0.04)
        ax.plot(x[~known], edge, "x", color="black", transform=ax.get_xaxis_transform())


def _side_by_side(ax: Any, count: int) -> tuple[Any, list[Any]]:
    if ax is not None or count == 1:
        return panels(ax)
    import matplotlib.pyplot as plt

    rows = 1 if count <= 3 else 2
    columns = -(-count // rows)
    figure = plt.figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _draw_map(ax: Any, data: "Dataset", name: str, x: "DataArray", y: "DataArray") -> None:
    look = {"cmap": COLOUR_MAP, "norm": _scale_of(data[name]), "rasterized": True}
    if x.dims == y.dims:
        area = float(np.clip(12000 / x.size, 1, 40))
        drawn = ax.scatter(x.values, y.values, area, data[name].values, lw=0, **look)
        bad = _not_ok(data, name).values
        crosses = x.values[bad], y.values[bad]
    else:
        data = data.isel({v.dims[0]: np.argsort(v.values, kind="stable") for v in (x, y)})
        data = data.transpose(y.dims[0], x.dims[0], ...)
        x, y = data[x.name], data[y.name]
        x = _timed(data, x) if _timed(data, x).ndim == 1 else x
        edges = _edges(x, ax.set_xscale, ax.xaxis), _edges(y, ax.set_yscale, ax.yaxis)
        drawn = ax.pcolormesh(*edges, data[name].values, **look)
        rows, columns = np.nonzero(_not_ok(data, name).values)
        crosses = x.values[columns], y.values[rows]
    if count := crosses[0].size:
        size = 8 if count <= _MANY / 10 else 3
        cross = {"ms": size, "mew": size / 10, "color": VERMILION, "mec": "white"}
        ax.plot(*crosses, "X", label=f"{count} not ok", rasterized=True, **cross)
        ax.legend(fontsize="small", loc="upper right")
    ax.set(xlabel=_label(x), ylabel=_label(y))
    bar = ax.figure.colorbar(drawn, ax=ax, label=_label(data[name]))
    compact_ticks(ax.xaxis, ax.yaxis, bar.long_axis)
    bar.long_axis.set_offset_position("right")  # a long offset then runs over the map, not off it


def _edges(centres: "DataArray", set_scale: Any, axis: Any) -> Any:
    """The borders of the cells, halfway between the centres as the axis shows them."""
    if centres.dtype.kind not in "iuf":
        raise InputError(f"a map needs numbers along {centres.name}: pick one value, with .sel()")
    if _spans_decades(centres.values):
        set_scale("log")
    scale = axis.get_transform()
    shown = scale.transform(centres.values.astype(np.float64))
    padded = np.pad(shown, 1, mode="reflect", reflect_type="odd")
    return scale.inverted().transform((padded[1:] + padded[:-1]) / 2)
