"""Computing a saved result again, from its attributes and its coordinates."""

import json
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import xarray

from ..errors import InputError, warn
from ..model.setup import Setup
from ..scans.grid import grid_of
from ..scans.runner import Checkpoint, Client
from ..scans.slabs import slabs
from ..storage.saving import load
from ..version import __version__
from .calls import MEASUREMENTS, measurement_call

_SLAB_ENTRIES = 2**22
_TOLERANCE = 1e-9  # of a variable's largest value: other processors round differently


class Rerun:
    """A saved result, or a selection from one, as a study."""

    fit = None

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stored = stored = load(path)
        if "derived" in stored.attrs:
            self._refuse(f"it was derived from a result by {stored.attrs['derived']}")
        try:
            call = json.loads(stored.attrs["call"])
            function, options = str(call["function"]), dict(call["options"])
            if function not in MEASUREMENTS:
                self._refuse(f"it is a result of {function}, which a study cannot call")
            self._setup = Setup.from_json(stored.attrs["setup"])
            names = [str(name) for name in json.loads(stored.attrs["scan"])["settings"]]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            self._refuse("it lacks the attributes setup, call and scan that a simulated result has")
        self._has_turns = function == "track" or "turn" in stored.coords
        for name in (*names, *["turn"] * self._has_turns):
            if name not in stored.coords:
                self._refuse(f"its {name} is gone, as after a mean or a selection with drop=True")
        self._axes = {name: stored[name].variable for name in names}
        if function == "resonance_width":
            options = {"points": stored.sizes.get("detuning", 0)} | options
        self._call = measurement_call(function, options)
        self._points = self._dimension_of_points()
        self._scan = self._scan_again()
        # Each fill's noise comes from its place in the scan.
        if function == "simulate_fill" and stored.attrs.get("scan_digest") != self._digest():
            self._refuse("it is a part of a scan of fills, whose noise depends on the whole scan")

    def _digest(self) -> str:
        return grid_of(self._setup, self._scan).digest

    def _refuse(self, reason: str) -> NoReturn:
        raise InputError(f"{self._path} cannot be run again: {reason}") from None

    def _dimension_of_points(self) -> Any:
        """None for a grid, whose settings each have a dimension or were selected."""
        along = [axis.dims for axis in self._axes.values() if axis.ndim]
        is_grid = all(axis.dims in ((), (name,)) for name, axis in self._axes.items())
        if not is_grid and (len(set(along)) > 1 or len(along[0]) > 1):
            self._refuse("its settings are neither a grid nor one list of points")
        turns = self._stored["turn"].dims if self._has_turns else ()
        if turns not in ((), ("turn",)):
            self._refuse("its turns differ from point to point")
        if extra := set(self._stored.dims) - {dim for dims in (*along, turns) for dim in dims}:
            self._refuse(f"its dimension {min(map(str, extra))} is not one of its scan")
        return None if is_grid else along[0][0]

    def _scan_again(self) -> Any:
        if not self._axes:
            return None
        scan: Any = {name: np.atleast_1d(axis.values) for name, axis in self._axes.items()}
        if self._points is not None:
            import pandas

            scan = pandas.DataFrame(
                dict(zip(scan, np.broadcast_arrays(*scan.values()), strict=True))
            )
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
                _departure(axis, data[n].variable) <= _TOLERANCE for n, axis in self._axes.items()
            ):
                self._refuse(f"it is only a part of the scan that {self._call.name} makes")
        self._compare(data)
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
        if self._has_turns and not np.array_equal(stored["turn"], result["turn"]):
            # Out of the whole run, since the engine and its rounding depend on all the turns.
            ran, wanted = result["turn"].values, stored["turn"].values
            order = np.argsort(ran, kind="stable")
            places = order[np.searchsorted(ran, wanted, sorter=order).clip(max=ran.size - 1)]
            if not np.array_equal(ran[places], wanted):
                self._refuse("it has turns that its call did not track")
            result = result.isel(turn=places)
        dims = max((variable.dims for variable in stored.data_vars.values()), key=len, default=())
        is_reordered = any(
            name in result and result[name].dims != variable.dims
            for name, variable in stored.data_vars.items()
        )
        return result.transpose(*dims, ...) if is_reordered else result

    def _compare(self, result: xarray.Dataset) -> None:
        """The attributes survive arithmetic and concatenation, so only the numbers can tell."""
        findings = []
        for name, stored in self._stored.data_vars.items():
            if name not in result or set(result[name].dims) != set(stored.dims):
                findings.append(f"{self._call.name} gives no such {name}")
            elif not str(name).endswith("_err"):  # an error may itself be mere rounding
                departure = _departure(stored.variable, result[name].variable)
                if not departure <= _TOLERANCE:
                    findings.append(f"{name} differs by {departure:.2g} of its largest value")
        if findings:
            version = self._stored.attrs.get("version")
            other = f", or spinkernel {version} computed it otherwise" * (version != __version__)
            warn(
                f"this run does not reproduce {self._path}: {'; '.join(findings)}. The data were "
                f"changed after they were computed{other}"
            )


def _departure(stored: xarray.Variable, new: xarray.Variable) -> float:
    """The largest difference over the largest value. A NaN equals only a NaN."""
    if stored.sizes != new.sizes:
        return np.inf
    new = new if new.dims == stored.dims else new.transpose(*stored.dims)
    difference = size = 0.0
    for box in slabs(stored.shape, _SLAB_ENTRIES):
        was, now = stored[box].values, new[box].values
        if was.dtype.kind not in "biuf":
            return np.inf
        was, now = was.astype(np.float64), now.astype(np.float64)
        differs = (was != now) & ~(np.isnan(was) & np.isnan(now))
        gaps = np.abs(was[differs] - now[differs])
        difference = max(difference, np.where(np.isnan(gaps), np.inf, gaps).max(initial=0.0))
        size = max(size, np.abs(now[np.isfinite(now)]).max(initial=0.0))
    return float(difference / size if size else np.inf if difference else 0.0)
