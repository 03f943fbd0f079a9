"""Computing a saved result again, from its attributes and its coordinates."""

from typing import Any

import numpy as np
import xarray

from ..scans.grid import grid_of
from ..scans.runner import Checkpoint, Client
from .recorded import TOLERANCE, Recorded, departure

# The dimensions that a measurement gives its result, and what to say of a value that is not there.
_OWN_DIMENSIONS = {
    "turn": "it has turns that its call did not track",
    "particle": "it has particles that its call did not track",
    "element": "it has elements that its ring has not",
}
_NEEDED_DIMENSIONS = {
    "track": ["turn"],
    "track_particles": ["particle", "turn"],
    "closed_orbit": ["element"],
    "twiss": ["element"],
}


class Rerun:
    """A saved result, or a selection from one, as a study."""

    fit = None

    def __init__(self, recorded: Recorded) -> None:
        self._recorded, self._refuse = recorded, recorded.refuse
        self._stored = stored = recorded.data
        self._call, self._setup = recorded.call(), recorded.setup()
        names = [str(name) for name in recorded.entry("scan", "settings", list)]
        needed = _NEEDED_DIMENSIONS.get(self._call.name, [])
        self._own = [dim for dim in _OWN_DIMENSIONS if dim in (*needed, *stored.coords)]
        for name in (*names, *self._own):
            if name not in stored.coords:
                self._refuse(f"its {name} is gone, as after a mean or a selection with drop=True")
        self._axes = {name: stored[name].variable for name in names}
        self._points = self._dimension_of_points()
        self._scan = self._scan_again()
        # Each fill's noise comes from its place in the scan.
        if self._call.name == "simulate_fill" and stored.attrs.get("scan_digest") != self._digest():
            self._refuse("it is a part of a scan of fills, whose noise depends on the whole scan")

    def _digest(self) -> str:
        return grid_of(self._setup, self._scan).digest

    def _dimension_of_points(self) -> Any:
        """None for a grid, whose settings each have a dimension or were selected."""
        along = [axis.dims for axis in self._axes.values() if axis.ndim]
        listed = {axis.dims for name, axis in self._axes.items() if axis.dims not in ((), (name,))}
        if len(listed) > 1 or any(len(dims) > 1 for dims in listed):
            self._refuse("its settings are neither a grid nor one list of points")
        for dim in self._own:
            if self._stored[dim].dims not in ((), (dim,)):
                self._refuse(f"its {dim}s differ from point to point")
        if extra := set(self._stored.dims) - {dim for dims in (*along, self._own) for dim in dims}:
            self._refuse(f"its dimension {min(map(str, extra))} is not one of its scan")
        return listed.pop()[0] if listed else None

    def _scan_again(self) -> Any:
        if not self._axes:
            return None
        scan: Any = {name: np.atleast_1d(axis.values) for name, axis in self._axes.items()}
        if self._points is not None:
            import pandas

            crossed = [
                n for n, axis in self._axes.items() if axis.dims not in ((), (self._points,))
            ]
            grid = {name: scan.pop(name) for name in crossed}
            columns = dict(zip(scan, np.broadcast_arrays(*scan.values()), strict=True))
            scan = [pandas.DataFrame(columns), grid]
        for name, unit in grid_of(self._setup, scan).units.items():
            if (written := self._axes[name].attrs.get("units", unit)) != unit:
                self._refuse(f"its {name} was converted from {unit} to {written}")
        return scan

    def measure(self, checkpoint: Checkpoint, client: Client) -> Any:
        """The result, in the layout of the stored one."""
        result = self._call.measure(self._setup, self._scan, checkpoint, client)
        if isinstance(result, xarray.Dataset):
            result = data = self._laid_out(result)
        else:
            data = result.data
            if not all(
                departure(axis, data[n].variable) <= TOLERANCE for n, axis in self._axes.items()
            ):
                self._refuse(f"it is only a part of the scan that {self._call.name} makes")
        self._recorded.check(data, self._call.name)
        return result

    def conclude(self, measured: Any) -> Any:
        """A result file holds no fit."""
        return measured

    def _laid_out(self, result: xarray.Dataset) -> xarray.Dataset:
        stored, selected = self._stored, [n for n, axis in self._axes.items() if not axis.ndim]
        if self._points is None:
            result = result.isel(dict.fromkeys(selected, 0))
        else:
            result = result.assign_coords({name: self._axes[name] for name in selected})
            if self._points in self._axes:
                result = result.swap_dims(point=self._points)
            elif self._points != "point":
                result = result.rename_dims(point=self._points)
        # Out of the whole run, since the engine and its rounding depend on all the turns.
        for dim in self._own:
            if dim in result.dims and not np.array_equal(stored[dim], result[dim]):
                ran, wanted = result[dim].values, stored[dim].values
                order = np.argsort(ran, kind="stable")
                places = order[np.searchsorted(ran, wanted, sorter=order).clip(max=ran.size - 1)]
                if not np.array_equal(ran[places], wanted):
                    self._refuse(_OWN_DIMENSIONS[dim])
                result = result.isel({dim: places})
        dims = max((variable.dims for variable in stored.data_vars.values()), key=len, default=())
        is_reordered = any(
            name in result and result[name].dims != variable.dims
            for name, variable in stored.data_vars.items()
        )
        return result.transpose(*dims, ...) if is_reordered else result
