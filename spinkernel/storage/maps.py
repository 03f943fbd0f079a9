"""Reading a measured map of resonance strengths."""

import os
from typing import Any

import numpy as np
import xarray

from ..errors import InputError
from ..tables.headers import size_of
from ..tables.reading import Column, Table, read_table
from ..version import FORMAT, __version__
from .saving import is_saved_result, load

_ASK_FOR_UNIT = "If the header names none, give --angle-unit (angle_unit= in Python)"
_A_TUNE = "A strength is a tune: divide a frequency in Hz by the revolution frequency"
_STRENGTH = ("epsilon", "eps", "resonance_strength", "resonance_tune", "epsilon_EDM", "eps_EDM")
_ERROR = ("sigma", "err", "error", "uncertainty", "unc", "std")
_ERROR_OF_STRENGTH = tuple(
    alias
    for name in ("strength", *_STRENGTH)
    for error in _ERROR
    for alias in (f"{name}_{error}", f"{error}_{name}", f"d{name}", f"delta_{name}")
)
_FILTER = ("phi_WF", "phi", "phi_rot", "WF_phi", "filter_angle", "Wien_filter_angle", "Wien_angle")
_SOLENOID = ("chi_sol", "chi", "chi_sol1", "chi1_sol", "chi_S1", "xi_sol", "solenoid_angle")
_COLUMNS = (
    Column("wf_angle", "rad", _FILTER, advice=_ASK_FOR_UNIT),
    Column("chi1", "rad", _SOLENOID, advice=_ASK_FOR_UNIT),
    Column("strength", "1", _STRENGTH, advice=_A_TUNE),
    Column(
        "strength_err",
        "1",
        (*_ERROR, *_ERROR_OF_STRENGTH),
        required=False,
        error_of="strength",
        advice=_A_TUNE,
    ),
    Column("ok", None, required=False),
)
_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")


def read_map(path: str | os.PathLike[str], *, angle_unit: str | None = None) -> xarray.Dataset:
    """``wf_angle``, ``chi1``, ``strength`` and perhaps ``strength_err``, ready for ``fit_map``.

    ``path`` is a table (text or ``.xlsx``), or a saved result, which keeps its setup.
    ``angle_unit`` serves angle columns whose header names no unit. What was not used is listed in
    ``attrs["notes"]``.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "map.csv")
    ...     _ = path.write_text("phi_WF [mrad];chi_sol [mrad];epsilon\\n-1,5;2;4,1e-9\\n")
    ...     measured = read_map(path)
    >>> measured.wf_angle.values, measured.strength.values
    (array([-0.0015]), array([4.1e-09]))
    """
    if angle_unit is not None:
        _check_angle_unit(angle_unit)
    if is_saved_result(path):
        return _saved_map(path, angle_unit)
    table = read_table(path, _COLUMNS, {"rad": angle_unit})
    columns: dict[str, Any] = {
        column.name: ("point", table.values[column.name], {"units": column.unit})
        for column in _COLUMNS
        if column.unit and column.name in table.values
    }
    if "ok" in table.values:
        columns["ok"] = ("point", _flags(table), {"units": "1"})
    angles = {name: columns.pop(name) for name in ("wf_angle", "chi1")}
    notes = {"notes": "\n".join(table.remarks)} if table.remarks else {}
    return xarray.Dataset(columns, angles, {"version": __version__, "format": FORMAT} | notes)


def _check_angle_unit(unit: Any) -> None:
    try:
        size_of(str(unit), "rad")
    except InputError as error:
        raise InputError(f"angle_unit: {error}") from None


def _flags(table: Table) -> Any:
    words = np.strings.lower(table.values["ok"])
    table.require("ok", np.isin(words, _YES + _NO), "true or false")
    return np.isin(words, _YES)


def _saved_map(path: str | os.PathLike[str], angle_unit: str | None) -> xarray.Dataset:
    data = load(path)
    for column in _COLUMNS:
        if column.required and column.name not in data.variables:
            found = ", ".join(map(str, data.variables))
            raise InputError(f"{path} is not a map: it has no {column.name}, only {found}")
        if column.unit and column.name in data.variables:
            # A Dataset that a user put together may be in other units.
            variable = data.variables[column.name]
            fallback = angle_unit if angle_unit and column.unit == "rad" else column.unit
            written = str(variable.attrs.get("units", fallback))
            if written == "%":
                raise InputError(f"{path}: {column.name} must be a pure number, not in %")
            if (size := size_of(written, column.unit)) != 1:
                attributes = variable.attrs | {"units": column.unit}
                data[column.name] = (variable.dims, variable.values * size, attributes)
    return data
