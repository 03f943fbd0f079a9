"""A result as a netCDF-4 file, in the conventions that xarray reads."""

import errno
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import xarray

from ..errors import InputError
from ..scans.memory import fits
from ..scans.slabs import slabs
from .formats import require_known_format

_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_SLAB_ENTRIES = 2**21
_OVERHEAD = 2**14  # bytes: more than HDF5 needs to describe a file, or a variable
_BYTES_PER_TEXT = 128  # of memory, while an entry is decoded
_AS_JSON = "json:"  # before the name of an attribute that netCDF cannot hold as it is
_PACKING = {"scale_factor", "add_offset", "missing_value"}
# Attributes that HDF5, xarray or netCDF4 would act on, or hide, instead of handing them back.
_RESERVED = {
    *_PACKING,
    *("valid_min", "valid_max", "valid_range", "least_significant_digit", "dtype", "endian"),
    *("coordinates", "bounds", "compress", "calendar"),
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
}


def recognises(path: Path) -> bool:
    """Whether the file begins as netCDF does."""
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def write(data: xarray.Dataset, path: Path) -> None:
    """Write one slab at a time, so that data on disk never come into memory as a whole."""
    import h5netcdf

    auxiliary = {str(n): set(c.dims) for n, c in data.coords.items() if c.dims != (n,)}
    widths = {name: _width(variable) for name, variable in data.variables.items()}
    taken = {_escaped(str(name)) for name in (*data.variables, *data.dims)}
    _require_room(path, data, widths)
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {_escaped(str(dim)): size for dim, size in data.sizes.items()}
        file.attrs.update(_stored_attributes(data.attrs))
        for name, variable in data.variables.items():
            stored = _write_variable(file, _escaped(str(name)), variable, widths[name], taken)
            along = [n for n, dims in auxiliary.items() if dims <= set(variable.dims)]
            if name in data.data_vars and along:
                stored.attrs["coordinates"] = " ".join(map(_escaped, along))
        if auxiliary:
            file.attrs["coordinates"] = " ".join(map(_escaped, auxiliary))


def _width(variable: xarray.Variable) -> int:
    """The bytes of one stored entry."""
    if variable.dtype.kind not in "OU":
        return variable.dtype.itemsize
    boxes = slabs(variable.shape, _SLAB_ENTRIES)
    return max((_utf8(variable[box].values).itemsize for box in boxes), default=1)


def _require_room(path: Path, data: xarray.Dataset, widths: dict[Any, int]) -> None:
    """Meet a full disk or a quota here: HDF5 can crash the process when a write fails."""
    size = 2 * len(json.dumps(data.attrs)) + _OVERHEAD
    for name, variable in data.variables.items():
        size += variable.size * widths[name] + 2 * len(json.dumps(variable.attrs)) + _OVERHEAD
    if size > shutil.disk_usage(path.parent).free:
        raise OSError(errno.ENOSPC, "not enough room")
    if hasattr(os, "posix_fallocate"):
        with path.open("wb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise


def _write_variable(
    file: Any, name: str, variable: xarray.Variable, width: int, taken: set[str]
) -> Any:
    dims = [_escaped(str(dim)) for dim in variable.dims]
    boxes = list(slabs(variable.shape, _SLAB_ENTRIES))
    attributes = _stored_attributes(variable.attrs)
    if variable.dtype.kind in "OU":
        letters = f"{name}_letters"
        while letters in taken:
            letters += "_"
        file.dimensions[letters] = width
        stored = file.create_variable(name, (*dims, letters), "S1")
        attributes["_Encoding"] = "utf-8"
        for box in boxes:
            text = _utf8(variable[box].values).astype(f"S{width}", order="C")
            stored[(*box, slice(None))] = text[..., None].view("S1")
    else:
        is_flag = variable.dtype.kind == "b"
        stored = file.create_variable(name, dims, np.int8 if is_flag else variable.dtype)
        attributes |= {"dtype": "bool"} if is_flag else {}
        for box in boxes:
            stored[box or ...] = variable[box].values.astype(stored.dtype, copy=False)
    stored.attrs.update(attributes)
    return stored


def _utf8(text: Any) -> Any:
    try:
        return np.asarray(text, str).astype("S")  # far quicker, where all is ASCII
    except UnicodeEncodeError:
        return np.asarray(np.strings.encode(np.asarray(text, str), "utf-8"))


def _escaped(name: str) -> str:
    """A slash would open a group, and a space would split the list of coordinates."""
    return re.sub(r"[%/\s\x00-\x1f]|^\.$", lambda m: quote(m[0], safe="").replace(".", "%2E"), name)


def _stored_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    stored = {}
    for name, value in attributes.items():
        is_text = isinstance(value, str) and value.replace("\n", "").isprintable() and value
        is_number = type(value) is float or (type(value) is int and abs(value) < 2**63)
        if (is_text or is_number) and re.fullmatch(r"[a-zA-Z]\w*", name) and name not in _RESERVED:
            stored[name] = value
        else:
            stored[_AS_JSON + _escaped(name)] = json.dumps(value)
    return stored


def _restored_attributes(stored: dict[Any, Any]) -> dict[str, Any]:
    attributes = {}
    for name, value in stored.items():
        if name.startswith(_AS_JSON):
            attributes[unquote(name.removeprefix(_AS_JSON))] = json.loads(value)
        else:
            attributes[name] = value.item() if isinstance(value, np.generic) else value
    return attributes


def read(path: Path) -> xarray.Dataset:
    """The whole result in memory if it fits there, and otherwise a view of the open file."""
    try:
        file = xarray.open_dataset(path, engine="h5netcdf", cache=False, decode_cf=False)
        try:
            require_known_format(path, file.attrs.get("format"))
            opened = _decoded(file)
            texts = sum(v.size for v in opened.variables.values() if v.dtype.kind == "O")
            is_small = fits(opened.nbytes + _BYTES_PER_TEXT * texts)
            data = _restored(opened.load() if is_small else opened, is_small)
        except BaseException:
            file.close()
            raise
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is cut off or damaged, or is not a netCDF-4 file of spinkernel: {error}"
        ) from None
    if is_small:
        file.close()
    else:
        data.set_close(file.close)
    return data


def _decoded(file: xarray.Dataset) -> xarray.Dataset:
    """Unpack what another program has packed: it stores integers, or adds a ``_FillValue``."""
    for variable in file.variables.values():
        if variable.dtype.kind == "f" and "_FillValue" not in variable.attrs:
            # Format 1 wrote a user's attributes of these names as they were.
            for name in _PACKING & variable.attrs.keys():
                value = np.asarray(variable.attrs.pop(name)).tolist()
                variable.attrs[_AS_JSON + name] = json.dumps(value)
    return xarray.decode_cf(file, decode_times=False, decode_timedelta=False)


def _restored(opened: xarray.Dataset, in_memory: bool) -> xarray.Dataset:
    names = {str(name): unquote(str(name)) for name in (*opened.variables, *opened.dims)}
    data = opened.rename({old: new for old, new in names.items() if old != new})
    for name, variable in list(data.variables.items()):
        if variable.dtype.kind == "O" and (in_memory or variable.dims == (name,)):
            data[name] = (variable.dims, variable.values.astype(str), variable.attrs)
    for variable in data.variables.values():
        variable.attrs, variable.encoding = _restored_attributes(variable.attrs), {}
    data.attrs, data.encoding = _restored_attributes(data.attrs), {}
    return data
