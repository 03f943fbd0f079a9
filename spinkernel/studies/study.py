"""A study: a setup, a scan, a measurement and perhaps a fit, in one TOML file."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, one_of, unknown
from ..model.bunch import Bunch
from ..model.instruments import PhaseLock, Polarimeter, TuneDrift
from ..model.numbers import NOT_NEGATIVE, checked_flag, checked_number, settings_of
from ..model.setup import Setup
from ..scans.grid import Scan
from ..scans.runner import Checkpoint, Client
from ..storage.formats import require_known_format
from ..storage.saving import is_saved_result
from ..tables.sheets import checked_source
from ..version import FORMAT
from .calls import BUDGET, Call, fit_call, measurement_call
from .document import read_document
from .recorded import Recorded
from .records import BudgetRerun, Refit, saved_fit_of
from .rerun import Rerun
from .setup_table import setup_from
from .study_values import quantity, scan_from, table, tolerances_from

_TOP_KEYS = ("setup", "scan", "measurement", "fit", "format")
_OPTION_UNITS = {
    "turns": "1",
    "points": "1",
    "spin": "1",
    "tilt_systematic": "rad",
    "edm_systematic": "e·cm",
    "polarisation": "1",
    "duration": "s",
}
_PHASES = {"rf_phase", "spin_azimuth"}
_MAPS = {"fit_map": "wf_angle and chi1", "fit_tune_map": "chi1 and chi2"}
_RECORDS = {"bunch": Bunch, "polarimeter": Polarimeter, "drift": TuneDrift, "feedback": PhaseLock}


@dataclass(frozen=True)
class Study:
    """A study file, read and checked."""

    setup: Setup
    scan: Scan
    measurement: Call
    fit: Call | None

    def measure(self, checkpoint: Checkpoint, client: Client) -> Any:
        """The measurement's result."""
        return self.measurement.measure(self.setup, self.scan, checkpoint, client)

    def conclude(self, measured: Any) -> Any:
        """The fit of that result, if one is asked for."""
        return measured if self.fit is None else self.fit.function(measured, **self.fit.options)


def run_study(
    path: str | os.PathLike[str], *, checkpoint: Checkpoint = None, client: Client = None
) -> Any:
    """Run a study file, or compute a saved result or fit again.

    Parameters
    ----------
    path : str or path
        A TOML study, or a file that `save` wrote (``.nc`` or ``.csv``).
    checkpoint : str or path, optional
        A folder that keeps the finished parts of the scan, so that it can be resumed.
    client : dask.distributed.Client, optional
        A cluster to run the scan on.

    Returns
    -------
    xarray.Dataset or fit
        The fit, if the study asks for one or the file is a saved fit. Otherwise it is what the
        measurement returns.

    Warns
    -----
    ResultWarning
        If a saved result does not come out as it is in the file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spinkernel as sk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = pathlib.Path(folder, "study.toml")
    ...     _ = study.write_text('setup.edm = 1e-18\\nmeasurement.function = "spin_orbit"')
    ...     print(f"{sk.run_study(study).axis_x:.4e}")
    -3.0537e-04
    """
    study = open_study(path)
    return study.conclude(study.measure(checkpoint, client))


def open_study(path: str | os.PathLike[str]) -> Study | Rerun | Refit | BudgetRerun:
    """What the file asks for, which its content tells."""
    source = checked_source(path)
    if is_saved_result(source):
        return _reopened(Recorded(source))
    with _within(f"{path}:"):
        document = read_document(source)
        for key in document:
            _require_top_key(key)
    file_format = _format_of(document, path)
    require_known_format(source, file_format)
    if "measurement" not in document:
        raise InputError(f'{path} has no [measurement] table, with a line like function = "track"')
    with _within(f"{path}, [setup]:"):
        setup = setup_from(table(document.get("setup", {}), "it"), source.parent, file_format)
    with _within(f"{path}, [measurement]:"):
        name, options = _named_options(document["measurement"])
        if name == BUDGET and "tolerances" in options:
            options["tolerances"] = tolerances_from(options["tolerances"])
        measurement = measurement_call(name, options)
    scan = fit = None
    if "scan" in document:
        with _within(f"{path}, [scan]:"):
            if not measurement.can_scan:
                raise InputError(f"{measurement.name} makes its own scan: leave this table out")
            scan = scan_from(setup, table(document["scan"], "it"))
    if "fit" in document:
        with _within(f"{path}, [fit]:"):
            name, options = _named_options(document["fit"])
            if isinstance(known := options.get("known"), bool):
                options["known"] = setup if known else None
            elif known is not None:
                options["known"] = setup_from(table(known, "known"), source.parent, file_format)
            fit = fit_call(name, options, measurement.name)
            _check_fit(fit, scan, measurement.name)
    return Study(setup, scan, measurement, fit)


def _reopened(recorded: Recorded) -> Rerun | Refit | BudgetRerun:
    if fit := saved_fit_of(recorded):
        return Refit(recorded, fit)
    return BudgetRerun(recorded) if recorded.call().name == BUDGET else Rerun(recorded)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place} {error}") from None


def _require_top_key(key: str) -> None:
    try:
        one_of("table", key, _TOP_KEYS)
    except InputError as error:
        raise InputError(f"{error}. Settings go below a [setup] line") from None


def _format_of(document: dict[str, Any], path: object) -> int:
    number = document.get("format", FORMAT)
    if type(number) is not int or number < 1:
        raise InputError(f"{path}: format must be a whole number such as {FORMAT}, not {number!r}")
    return number


def _named_options(given: Any) -> tuple[Any, dict[str, Any]]:
    options = table(given, "it")
    if "function" not in options:
        for key in difflib.get_close_matches("function", options, n=1):
            raise unknown("key", key, ["function"])
        raise InputError("the key function is missing: it names what to call")
    for name in options.keys() & _OPTION_UNITS:
        value, unit = options[name], _OPTION_UNITS[name]
        if isinstance(value, list):
            options[name] = [quantity(entry, unit, name) for entry in value]
        else:
            options[name] = quantity(value, unit, name)
    for name in options.keys() & _RECORDS:
        if isinstance(entries := options[name], dict):
            for key, field in settings_of(_RECORDS[name]).items():
                if key in entries and (key, entries[key]) != ("slip_factor", "lattice"):
                    entries[key] = quantity(entries[key], field.metadata["unit"], f"{name}.{key}")
    return options.pop("function"), options


def _check_fit(fit: Call, scan: Scan, measurement: str) -> None:
    """What would otherwise fail only after the scan has run."""
    parts: Any = scan if isinstance(scan, list) else [] if scan is None else [scan]
    scanned = {name for part in parts for name in part}
    if fit.name == "fit_map":
        from ..fits.map.paraboloid import FORMS

        one_of("form", fit.options.get("form", "elliptic"), FORMS)
        checked_flag("weighted", fit.options.get("weighted", True))
        for name in ("tilt_systematic", "edm_systematic"):
            checked_number(name, fit.options.get(name, 0.0), NOT_NEGATIVE)
    if fit.name in _MAPS and len(scanned - _PHASES) < 2:
        raise InputError(f"{fit.name} needs a scan of two settings, such as {_MAPS[fit.name]}")
    if measurement == "initial_slope" and not scanned & _PHASES:
        raise InputError(f"{fit.name} needs a scan of rf_phase or spin_azimuth")
