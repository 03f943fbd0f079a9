"""Reading a measured map: its strengths, or the slopes or polarisations behind them."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import xarray

from ..errors import InputError
from ..tables.headers import size_of
from ..tables.layout import best_header
from ..tables.reading import Table, read_table
from ..tables.sheets import beginning_of, sheets_of
from ..version import FORMAT, __version__
from .map_columns import FLAGS, IN_PLANE, KINDS, columns_of, may_be_a_knob, unit_of
from .saving import is_saved_result, load

_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")
_ANGLES = ("wf_angle", "chi1", "chi2")


def read_map(path: str | os.PathLike[str], *, angle_unit: str | None = None) -> xarray.Dataset:
    """Read a measured map for ``fit_map``: strengths, or the raw data behind them.

    Parameters
    ----------
    path : str or path
        A table (text or ``.xlsx``), or a saved result, which keeps its setup. A table has a column
        for each setting that was turned, such as ``wf_angle`` and ``chi1`` or
        ``S1.field_integral``, and any that it holds constant. It has ``strength``; or ``slope``
        and ``rf_phase``; or the vertical ``polarisation``, ``time`` and perhaps ``rf_phase`` and
        the ``in_plane`` polarisation; or the same with the angle ``out_of_plane``. A column ``map``
        tells several maps apart. Units stand in the header, as in ``chi1 [mrad]``. Any other
        column with a unit, such as ``snake [A]``, is kept for a ring that has such a ``Knob``.
    angle_unit : str, optional
        The unit of angle columns whose header names none, such as ``"mrad"``.

    Returns
    -------
    xarray.Dataset
        One ``point`` for each row, in the package's units, with the errors in ``strength_err``,
        ``slope_err`` and so on. What was not used is listed in ``attrs["notes"]``.
        Saved fills of ``simulate_fill`` come back as the strengths that their counts give.

    Examples
    --------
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
    kind, table = _table(path, angle_unit)
    for name in {"particle", "edm_sign"} & set(table.values):
        table.values[name] = np.strings.lower(table.values[name])
    columns = {
        name: ("point", _flags(table, name) if name in FLAGS else values, {"units": unit_of(name)})
        for name, values in table.values.items()
    }
    measured = (kind, f"{kind}_err", IN_PLANE, f"{IN_PLANE}_err", "ok")
    variables = {name: columns.pop(name) for name in measured if name in columns}
    variables |= {n: ("point", values, {"units": u}) for n, (values, u) in table.spare.items()}
    remarks = table.remarks
    if spare := ", ".join(repr(f"{name} [{unit}]") for name, (_, unit) in table.spare.items()):
        remarks.append(f"Columns that are not used, unless the ring has such a knob: {spare}.")
    notes = {"notes": "\n".join(remarks)} if remarks else {}
    return xarray.Dataset(variables, columns, {"version": __version__, "format": FORMAT} | notes)


def _table(path: str | os.PathLike[str], angle_unit: str | None) -> tuple[str, Table]:
    """The table, and which of the kinds it is."""
    kind = KINDS[0]
    try:
        table = read_table(path, columns_of(kind), {"rad": angle_unit}, may_be_a_knob)
    except InputError:
        if (kind := _kind_of(path)) == KINDS[0]:
            raise
        table = read_table(path, columns_of(kind), {"rad": angle_unit}, may_be_a_knob)
    knobs = [name for name in table.values if name in _ANGLES or "." in name]
    if len(knobs) + len(table.spare) < 2:
        if table.spoilt:
            raise InputError(table.spoilt[0])
        missing = next(c for c in columns_of(kind) if c.name in _ANGLES and c.name not in knobs)
        raise InputError(
            f"{table.source}: there is no column {missing.name} among "
            f"{', '.join(map(repr, table.unused[:20])) or 'these'}. Name it one of "
            f"{', '.join((missing.name, *missing.aliases[:6]))}, or name the setting that was "
            "turned, as in 'S1.field_integral [T m]', or a Knob with its unit, as in 'snake [A]'"
        )
    turned = [name for name in knobs if np.ptp(table.values[name])]
    if "chi2" in turned and len(turned) > 2 and table.labels["chi2"].lower().endswith("('chi2')"):
        raise InputError(
            f"{table.source}, {table.labels['chi2']}: this can be the second solenoid or a χ². "
            "Write its unit in the header if it is the solenoid, and else name it χ²"
        )
    return kind, table


def _kind_of(path: str | os.PathLike[str]) -> str:
    """The first kind whose measured column the table has."""
    sheets = beginning_of(path) or sheets_of(path)
    for kind in KINDS:
        headers = (best_header(sheet, columns_of(kind)) for sheet in sheets)
        found = [{h.column.name for h in header.headings} for header in headers if header]
        if any(kind in names and len(names) > 1 for names in found):
            return kind
    return KINDS[0]


def _check_angle_unit(unit: Any) -> None:
    try:
        size_of(str(unit), "rad")
    except InputError as error:
        raise InputError(f"angle_unit: {error}") from None


def _flags(table: Table, name: str) -> Any:
    words = np.strings.lower(table.values[name])
    table.require(name, np.isin(words, _YES + _NO), "true or false")
    return np.isin(words, _YES)


def _saved_map(path: str | os.PathLike[str], angle_unit: str | None) -> xarray.Dataset:
    data = load(path)
    if "left" in data.variables:
        from ..beam.counts import strength_from_counts

        return strength_from_counts(data)
    if not {*KINDS, "spin_y"} & set(data.variables):
        found = ", ".join(map(str, data.variables))
        raise InputError(f"{path} is not a map: it has no strength, only {found}")
    for name in list(map(str, data.variables)):
        # A Dataset that a user put together may be in other units.
        variable, unit = data.variables[name], unit_of(name)
        if unit == "1" and name.removesuffix("_err") not in KINDS:
            continue
        fallback = angle_unit if angle_unit and unit == "rad" else unit
        written = str(variable.attrs.get("units", fallback))
        if written == "%" and name != "polarisation":
            raise InputError(f"{path}: {name} must be a pure number, not in %")
        if written != unit:
            values = variable.values * size_of(written, unit)
            data[name] = (variable.dims, values, variable.attrs | {"units": unit})
    return data
