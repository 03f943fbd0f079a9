"""Saving a result with everything that made it, and loading it again."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..atomic import replacing
from ..errors import InputError
from ..model.setup import Setup
from ..scans.results import setup_of
from ..scans.slabs import slabs
from ..tables.sheets import checked_source
from ..version import FORMAT, __version__
from . import long_csv, netcdf

_FORMS = {".nc": netcdf, ".csv": long_csv}


def save(data: Any, path: str | os.PathLike[str]) -> None:
    """Write a result or a fit to a file, with everything that made it.

    Both forms keep every digit, the units, the setup and the call. A write that fails leaves an
    existing file as it was.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray or fit
        What to save. Of a fit, a budget or a comparison, the file holds its ``data``.
    path : str or path
        The file. A name that ends in ``.nc`` gives netCDF, and one in ``.csv`` gives a table with
        one row for each sample and turn.

    See Also
    --------
    load : Read the file back.
    run_study : Compute the result or the fit again from the file.

    Examples
    --------
    >>> import tempfile
    >>> import spinkernel as sk
    >>> orbit = sk.spin_orbit(sk.cosy(), scan={"chi1": [0, 0.01]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sk.save(orbit, f"{folder}/orbit.csv")
    ...     sk.load(f"{folder}/orbit.csv").identical(orbit)
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save takes the data and then a path, not a {type(path).__name__}")
    ending = Path(path).suffix.lower()
    if ending not in _FORMS:
        raise InputError(f"cannot save {path}: its name must end in .nc or .csv")
    dataset = _storable(data)
    try:
        with replacing(path) as temporary:
            _FORMS[ending].write(dataset, temporary)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, f"cannot write {path}: {cause}") from error


def load(path: str | os.PathLike[str]) -> xarray.Dataset:
    """Read a file that `save` wrote.

    Parameters
    ----------
    path : str or path
        The netCDF or CSV file. Its content tells which it is.

    Returns
    -------
    xarray.Dataset
        The result as it was saved. A netCDF file that is too large for memory stays open, and
        only what you select from it is read.

    Examples
    --------
    >>> import tempfile
    >>> import spinkernel as sk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sk.save(sk.spin_orbit(sk.cosy(edm=1e-18)), f"{folder}/orbit.nc")
    ...     orbit = sk.load(f"{folder}/orbit.nc")
    >>> sk.Setup.from_json(orbit.attrs["setup"]).edm
    1e-18
    """
    source = checked_source(path)
    for form in _FORMS.values():
        if form.recognises(source):
            return form.read(source)
    raise InputError(
        f"{path} is not a result that spinkernel saved. A table of a measured map is read by "
        "read_map"
    )


def is_saved_result(path: str | os.PathLike[str]) -> bool:
    """Whether a file is for ``load``, by its first bytes."""
    source = checked_source(path)
    return any(form.recognises(source) for form in _FORMS.values())


def _storable(given: Any) -> xarray.Dataset:
    if isinstance(given, xarray.DataArray):
        given = given.to_dataset(name=given.name or "values", promote_attrs=True)
    data = given if isinstance(given, xarray.Dataset) else getattr(given, "data", None)
    if not isinstance(data, xarray.Dataset):
        raise InputError(f"save needs a Dataset or a fit, not a {type(given).__name__}")
    data = data.copy()  # shallow, so what is on disk stays there
    if isinstance(setup := getattr(given, "setup", None), Setup):
        data.attrs = _with_setup(data, setup)
    if not data.variables:
        raise InputError("there is nothing to save: the Dataset has no variables")
    for name in (*data.variables, *data.dims):
        if not isinstance(name, str) or not name:
            raise InputError(f"cannot save {name!r}: a variable's or a dimension's name is text")
    for name, variable in data.variables.items():
        if not _is_plain(variable):
            raise InputError(
                f"cannot save {name}, of type {variable.dtype}: a file holds real numbers, flags "
                "and text. A stacked dimension needs .reset_index() first"
            )
        variable.attrs = _as_json_data(variable.attrs)
    data.attrs = _as_json_data({"version": __version__} | data.attrs | {"format": FORMAT})
    return data


def _with_setup(data: xarray.Dataset, setup: Setup) -> dict[str, Any]:
    """The attributes for data that were fitted with a setup, which may not be their own."""
    if setup_of(data) == setup:
        return data.attrs
    kept = {name: value for name, value in data.attrs.items() if name not in ("call", "scan")}
    return kept | {"setup": setup.to_json(), "edm_sign": setup.edm_sign}


def _is_plain(variable: xarray.Variable) -> bool:
    if variable.dtype.kind == "O":
        parts = (variable[box].values for box in slabs(variable.shape, 2**20))
        return all(isinstance(value, str) for part in parts for value in part.flat)
    return variable.dtype.kind == "U" or (
        variable.dtype.kind in "biuf" and variable.dtype.itemsize <= 8
    )


def _as_json_data(attributes: dict[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise TypeError(f"it holds a {type(value).__name__}")

    converted = {}
    for name, value in attributes.items():
        try:
            converted[str(name)] = json.loads(json.dumps(value, default=plain))
        except (TypeError, ValueError, RecursionError) as error:
            raise InputError(f"cannot save the attribute {name!r}: {error}") from None
    return converted
