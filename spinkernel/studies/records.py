"""Running a saved fit or a saved budget again."""

from typing import Any

import numpy as np
import xarray

from ..model.setup import Setup
from ..scans.runner import Checkpoint, Client
from .calls import FITS, Call, fit_call
from .recorded import NotRepeatable, Recorded


def saved_fit_of(recorded: Recorded) -> Call | None:
    """The fit that was saved, if the file holds one."""
    data = recorded.data
    if "model" not in data or set(data.dims) != {"point"}:
        return None
    if "fit" not in data.attrs:  # format 1 does not record it, but its columns tell
        columns = ((name, entry.column) for name, entry in FITS.items())
        return next((fit_call(name, {}) for name, column in columns if column in data), None)
    options = recorded.entry("fit", "options", dict)
    if isinstance(options.get("known"), str):
        options["known"] = Setup.from_json(options["known"])
    return fit_call(recorded.entry("fit", "function", str), options)


class Refit:
    """A saved fit as a study. Its points are computed again if the file says how."""

    def __init__(self, recorded: Recorded, fit: Call) -> None:
        self._recorded, self.fit = recorded, fit

    def measure(self, checkpoint: Checkpoint, client: Client) -> xarray.Dataset:
        """The points to fit: new ones, or those in the file if they were measured or derived."""
        recorded, points = self._recorded, self._recorded.data
        try:
            call, setup = recorded.call(), recorded.setup()
            names = recorded.entry("scan", "settings", list)
        except NotRepeatable:
            return points
        if not all(name in points.variables for name in names):
            return points
        scan = None
        if names:
            import pandas

            columns = (points[name].broadcast_like(points["model"]).values for name in names)
            scan = pandas.DataFrame(dict(zip(names, columns, strict=True)))
        if "time" not in points:
            return call.measure(setup, scan, checkpoint, client)
        # The points of a decay are the times of one sample.
        measured = call.measure(setup, None if scan is None else scan[:1], checkpoint, client)
        measured = measured.squeeze("point") if names else measured
        return measured.isel(turn=np.isin(measured["time"], points["time"]))

    def conclude(self, measured: xarray.Dataset) -> Any:
        """The fit, with a warning if its points or its model are not those of the file."""
        fit = self.fit.function(measured, **self.fit.options)
        self._recorded.check(fit.data, self.fit.name)
        return fit


class BudgetRerun:
    """A saved budget as a study."""

    fit = None

    def __init__(self, recorded: Recorded) -> None:
        self._recorded = recorded

    def measure(self, checkpoint: Checkpoint, client: Client) -> Any:
        """The whole budget, even if only some of its settings were saved."""
        recorded, stored = self._recorded, self._recorded.data
        call = recorded.call()
        if "setting" not in stored.coords:
            recorded.refuse("its setting is gone, as after a sum or a selection with drop=True")
        budget = call.measure(recorded.setup(), None, checkpoint, client)
        saved = {"setting": stored["setting"].values}
        if not np.isin(saved["setting"], budget.data["setting"]).all():
            recorded.refuse("it has settings that its call gave no tolerance")
        if "group" in stored:  # the call lists each setting, and not the pattern that it matched
            groups = dict(zip(saved["setting"].flat, stored["group"].values.flat, strict=True))
            names = budget.data["setting"].values
            budget.data["group"] = ("setting", [groups.get(name, name) for name in names])
        recorded.check(budget.data.sel(saved), call.name)
        return budget

    def conclude(self, measured: Any) -> Any:
        """A budget needs no fit."""
        return measured
