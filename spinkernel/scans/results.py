"""From a task's flat arrays to a labelled Dataset that says where it came from, and back."""

import json
import math
from collections.abc import Callable, Container, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.caveats import notes_on
from ..model.description import is_setting
from ..model.setup import Setup
from ..version import FORMAT, __version__
from .grid import Grid
from .slabs import slabs
from .task import Task

if TYPE_CHECKING:
    import xarray

BY_FLOQUET = "by_floquet"  # a task's variable that becomes the coordinate `method`
_SLAB_VALUES = 2**22
_ENGINES = np.array(["turns", "floquet"])
_PHASES = ("rf_phase", "spin_azimuth")  # a derived result pools the fills along these


def provenance(
    setup: Setup, function: str, options: Mapping[str, Any], grid: Grid | None = None
) -> dict[str, Any]:
    """The attributes of a result. netCDF takes only text and numbers, hence JSON."""
    attributes = {
        "setup": setup.to_json(),
        "call": json.dumps({"function": function, "options": options}),
        "edm_sign": setup.edm_sign,
        "version": __version__,
        "format": FORMAT,
    }
    notes = notes_on(setup, {} if grid is None else grid.ends)
    return attributes | ({"notes": "\n".join(notes)} if notes else {})


def add_note(result: "xarray.Dataset", note: str) -> None:
    """To those that the result has."""
    result.attrs["notes"] = "\n".join(
        dict.fromkeys([*result.attrs.get("notes", "").splitlines(), note])
    )


def dataset(task: Task, setup: Setup, grid: Grid, shaped: Mapping[str, Any]) -> "xarray.Dataset":
    """Label arrays whose shape is the grid's, with the turns last where they have them.

    If they are lazy, so are the coordinates that can be as large.
    """
    import xarray

    is_lazy = not isinstance(shaped[task.variables[0].name], np.ndarray)
    coordinates: dict[str, Any] = {
        name: (grid.dims[grid.axes[name]], values, {"units": grid.units[name]})
        for name, values in grid.values.items()
    }
    attributes = provenance(setup, task.function, task.options, grid)
    attributes["scan"] = grid.description
    if task.turns is not None:
        coordinates["turn"] = ("turn", task.turns, {"units": "1"})
        coordinates["time"] = _time(task, setup, grid, is_lazy)
    last = "turn" if task.along is None else task.along.dimension
    if task.along is not None:
        coordinates[last] = (last, task.along.names, None)
        coordinates["s"] = (last, task.along.s, {"units": "m"})
    if task.particles is not None:
        coordinates["particle"] = ("particle", np.arange(task.particles), None)
    variables = {}
    for variable in task.variables:
        values = shaped[variable.name]
        if variable.name == BY_FLOQUET:
            coordinates["method"] = (grid.dims, _applied(_engine, "U7", is_lazy, values), None)
            flags = xarray.Variable(grid.dims, values.wrapped()) if is_lazy else values
            used = count_where(flags, np.asarray)
            attributes["method"] = "floquet" if used == grid.size else "mixed" if used else "turns"
        else:
            dims = (*grid.dims, *["particle"] * variable.per_particle, *[last] * variable.per_turn)
            variables[variable.name] = (
                dims,
                values.wrapped() if is_lazy else values,
                {"units": variable.unit},
            )
    return _assembled(variables, coordinates, attributes)


def _assembled(
    variables: Mapping[str, Any], coordinates: Mapping[str, Any], attributes: dict[str, Any]
) -> "xarray.Dataset":
    """``xarray.Dataset`` of (dims, values, attrs), without aligning what is aligned already.

    That would take longer than a single ring does.
    """
    import pandas
    import xarray
    from xarray.indexes import PandasIndex

    direct = getattr(xarray.Dataset, "_construct_direct", None)
    if direct is None:
        return xarray.Dataset(variables, coordinates, attributes)
    every: dict[Any, Any] = {}
    indexes, sizes = {}, {}
    for name, (dims, values, attrs) in {**variables, **coordinates}.items():
        is_plain = type(values) is np.ndarray
        every[name] = variable = xarray.Variable(dims, values, attrs, fastpath=is_plain)
        if not dims:
            continue
        sizes.update(variable.sizes)
        if variable.dims == (name,):
            labels = pandas.Index(variable.values, copy=False)
            index = PandasIndex(labels, name, coord_dtype=variable.dtype)
            indexes[name], every[name] = index, index.create_variables({name: variable})[name]
    return direct(every, set(coordinates), sizes, attributes, indexes)


def _engine(by_floquet: Any) -> Any:
    return np.asarray(_ENGINES.take(by_floquet), _ENGINES.dtype)


def _applied(function: Callable[..., Any], dtype: str, is_lazy: bool, *operands: Any) -> Any:
    if not is_lazy:
        return function(*operands)
    from .lazy import Elementwise

    return Elementwise(function, dtype, *operands).wrapped()


def count_where(values: Any, holds: Callable[[Any], Any]) -> int:
    """How many values pass a test. A variable that is on disk is never loaded whole."""
    if math.prod(values.shape) <= _SLAB_VALUES:
        return int(np.count_nonzero(holds(getattr(values, "values", values))))
    parts = (values[box] for box in slabs(values.shape, _SLAB_VALUES))
    return sum(int(np.count_nonzero(holds(np.asarray(part)))) for part in parts)


def _time(task: Task, setup: Setup, grid: Grid, is_lazy: bool) -> tuple[Any, ...]:
    """Seconds, along the turns and along whichever scanned settings change the period."""
    f_rev = np.asarray(grid.batch(setup).setup.f_rev)
    varying = [dim for dim, size in zip(grid.dims, f_rev.shape, strict=False) if size > 1]
    turns, rates = np.asarray(task.turns)[(None,) * len(varying)], np.squeeze(f_rev)[..., None]
    seconds = _applied(task.time_of, "f8", is_lazy and bool(varying), turns, rates)
    return (*varying, "turn"), seconds, {"units": "s"}


def lost_settings(data: Any) -> list[str]:
    """What was scanned and is no longer in the data, as after a mean or ``drop=True``."""
    try:
        scanned = list(json.loads(data.attrs["scan"])["settings"])
    except (KeyError, TypeError, ValueError):
        return []
    pooled = _PHASES if "derived" in data.attrs else ()
    return [name for name in scanned if name not in data.variables and name not in pooled]


def setup_of(data: Any, given: Setup | None = None, unused: Container[str] = ()) -> Setup | None:
    """The ``given`` setup or the result's own, at the values that were selected from its scan.

    The result's own does not hold those values, so it is refused if the data have lost one that
    is not among the caller's ``unused`` settings.
    """
    stored = data.attrs.get("setup")
    setup = given if given is not None else Setup.from_json(stored) if stored else None
    if setup is None:
        return None
    if given is None and (lost := [name for name in lost_settings(data) if name not in unused]):
        raise InputError(
            f"{lost[0]} was scanned, but its value is gone, as after a mean or a selection with "
            "drop=True: select without drop, or put it back with assign_coords"
        )
    single = {
        str(name): variable.values.item()
        for name, variable in data.variables.items()
        if variable.size == 1 and is_setting(setup, str(name))
    }
    return setup.replace(**single)
