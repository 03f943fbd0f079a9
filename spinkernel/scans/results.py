"""From a task's flat arrays to a labelled Dataset that says where it came from, and back."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.setup import Setup, is_setting
from ..version import FORMAT, __version__
from .grid import Grid
from .task import Task

if TYPE_CHECKING:
    import xarray

BY_FLOQUET = "by_floquet"  # a task's variable that becomes the coordinate `method`


def provenance(setup: Setup, function: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a result. netCDF takes only text and numbers, hence JSON."""
    attributes = {
        "setup": setup.to_json(),
        "call": json.dumps({"function": function, "options": options}),
        "edm_sign": setup.edm_sign,
        "version": __version__,
        "format": FORMAT,
    }
    return attributes | ({"notes": "\n".join(setup.notes)} if setup.notes else {})


def dataset(task: Task, setup: Setup, grid: Grid, shaped: Mapping[str, Any]) -> "xarray.Dataset":
    """Label arrays whose shape is the grid's, with the turns last where they have them."""
    import xarray

    coordinates: dict[str, Any] = {
        name: ("point" if grid.is_list else name, values, {"units": grid.units[name]})
        for name, values in grid.values.items()
    }
    attributes = provenance(setup, task.function, task.options)
    attributes["scan"] = json.dumps({"settings": list(grid.values), "is_list": grid.is_list})
    if task.turns is not None:
        coordinates["turn"] = ("turn", task.turns, {"units": "1"})
        coordinates["time"] = _time(task.turns, setup, grid)
    variables = {}
    for variable in task.variables:
        values = shaped[variable.name]
        if variable.name == BY_FLOQUET:
            used = np.asarray(values)
            coordinates["method"] = (grid.dims, np.where(used, "floquet", "turns"))
            attributes["method"] = "floquet" if used.all() else "mixed" if used.any() else "turns"
        else:
            dims = (*grid.dims, "turn") if variable.per_turn else grid.dims
            variables[variable.name] = (dims, values, {"units": variable.unit})
    return xarray.Dataset(variables, coordinates, attributes)


def _time(turns: Any, setup: Setup, grid: Grid) -> tuple[Any, ...]:
    """Seconds, along the turns and along whichever scanned settings change the period."""
    f_rev = np.asarray(grid.batch(setup).setup.f_rev)
    varying = [dim for dim, size in zip(grid.dims, f_rev.shape, strict=False) if size > 1]
    return (*varying, "turn"), turns / np.squeeze(f_rev)[..., None], {"units": "s"}


def setup_of(data: Any, given: Setup | None = None) -> Setup | None:
    """The ``given`` setup or the result's own, at the values that were selected from its scan."""
    stored = data.attrs.get("setup")
    setup = given if given is not None else Setup.from_json(stored) if stored else None
    if setup is None:
        return None
    single = {str(name): c.item() for name, c in data.coords.items() if c.size == 1}
    return setup.replace(**{name: v for name, v in single.items() if is_setting(setup, name)})
