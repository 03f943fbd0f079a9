"""The maps of a campaign: taking them out of a user's data, and putting their points together."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from ...errors import InputError
from ..samples import as_dataset, labelled
from .record import MapFit

MAP = "map"
_SETUPS = "setups"  # the attribute that holds each map's own ring, where they differ


def maps_in(data: Any) -> dict[str, xarray.Dataset]:
    """Each map by its label. A list counts from 1, and one map with no label has an empty one."""
    if isinstance(data, list | tuple):
        data = dict(enumerate(data, 1))
    elif not isinstance(data, dict):
        return _by_column(as_dataset(data, [], "fit_map"))
    if not data:
        raise InputError("fit_map needs a map, and was given none")
    maps = {}
    for name, entry in data.items():
        for label, part in _by_column(as_dataset(entry, [], "fit_map")).items():
            maps[f"{name}: {label}" if label else str(name)] = part
    return maps


def _by_column(data: xarray.Dataset) -> dict[str, xarray.Dataset]:
    if MAP in data.dims and MAP not in data.variables:
        data = data.assign_coords({MAP: 1 + np.arange(data.sizes[MAP])})
    if MAP not in data.variables:
        return {"": data}
    column = data.variables[MAP]
    if column.ndim > 1:
        raise InputError(f"{MAP} must run along one dimension, not along {column.dims}")
    labels, places = labelled(MAP, column.values)
    if not labels:
        return {"": data}
    setups, maps = _own_setups(data), {}
    for place, label in enumerate(labels):
        part = data.isel(dict.fromkeys(column.dims, places == place)).drop_vars(MAP)
        part.attrs = {name: value for name, value in data.attrs.items() if name != _SETUPS}
        part.attrs |= {"setup": setups[label]} if label in setups else {}
        maps[label] = _without_gaps(part)
    return maps


def _own_setups(data: xarray.Dataset) -> dict[str, str]:
    try:
        return dict(json.loads(data.attrs.get(_SETUPS, "{}")))
    except (TypeError, ValueError):
        raise InputError(f"the attribute {_SETUPS} of these data is damaged") from None


def _without_gaps(part: xarray.Dataset) -> xarray.Dataset:
    """Without the columns and the values of a dimension that only the other maps have."""
    empty = [n for n, v in part.variables.items() if v.size and bool(v.isnull().all())]
    part = part.drop_vars(empty)
    for dim in part.dims:
        if along := [name for name in part.data_vars if dim in part.variables[name].dims]:
            is_gridded = part.variables[along[0]].ndim > 1
            part = part.dropna(dim, how="all", subset=along) if is_gridded else part
    return part


def joined(fits: Sequence[MapFit], options: Mapping[str, Any]) -> xarray.Dataset:
    """The points of all maps, from which ``fit_map`` with these options gives the fit again."""
    sizes = [fit.data.sizes["point"] for fit in fits]
    variables: dict[Any, Any] = {}
    for name, variable in {n: v for fit in fits for n, v in fit.data.data_vars.items()}.items():
        columns = [
            fit.data[name].values if name in fit.data else np.full(size, np.nan)
            for fit, size in zip(fits, sizes, strict=True)
        ]
        variables[name] = "point", np.concatenate(columns), variable.attrs
    labels = np.repeat([str(fit.label) for fit in fits], sizes)
    rings = {fit.label: fit.setup.to_json() for fit in fits}
    first = fits[0].data.attrs
    notes = (note for fit in fits for note in str(fit.data.attrs.get("notes", "")).splitlines())
    attributes = {name: first[name] for name in ("version", "format") if name in first} | {
        "setup": rings[fits[0].label],
        "edm_sign": fits[0].setup.edm_sign,
        "derived": "fit_map",
        "fit": json.dumps({"function": "fit_map", "options": options}),
        "notes": "\n".join(dict.fromkeys(notes)),
    }
    if len(set(rings.values())) > 1:
        attributes[_SETUPS] = json.dumps(rings)
    return xarray.Dataset(variables, {MAP: ("point", labels)}, attributes)
