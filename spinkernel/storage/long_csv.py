"""A result as a plain table, one row a sample and turn, below ``#`` lines that describe it."""

import csv
import itertools
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO
from urllib.parse import unquote

import numpy as np
import xarray

from ..errors import InputError, warn
from ..scans.memory import require_memory
from ..scans.slabs import Box, slabs
from ..tables.sheets import encoding_of
from .formats import require_known_format

_FIRST_LINE = "# spinkernel result"
_SLAB_ROWS = 2**15
_FLAGS = {"true": True, "false": False}
# Percent-encoded: what would end a line, or let a spreadsheet begin a formula in mid-text.
_UNSAFE = re.compile(
    r"""%(?=[0-9a-fA-F]{2}) | [\x00-\x1f\x7f\x85\u2028\u2029]
    | [,;](?="|[\s"]*(?:[=+@]|-(?![\d.]+(?:e[-+]?\d+)?[,\]}])))""",
    re.VERBOSE,
)
_FORMULA = re.compile(r"""'|[\s"]*[=+\-@]""")


def recognises(path: Path) -> bool:
    """Whether the file begins as ``write`` begins it."""
    with path.open("rb") as file:
        start = file.read(256)
    lines = start.decode(encoding_of(start), "replace").splitlines()
    return any(line.lstrip(' "').startswith(_FIRST_LINE) for line in lines)


def write(data: xarray.Dataset, path: Path) -> None:
    """Write the table a slab of rows at a time."""
    longest = max((variable.dims for variable in data.variables.values()), key=len)
    longest = max((*(variable.dims for variable in data.data_vars.values()), longest), key=len)
    sizes = {str(dim): data.sizes[dim] for dim in (*longest, *data.sizes)}
    if not all(sizes.values()):
        raise InputError("an empty result has no rows to write to a CSV file: save it as .nc")
    names = [*(dim for dim in sizes if dim in data.coords), *data.coords, *data.data_vars]
    variables = {str(name): data.variables[name] for name in names}
    texts = {k: v for k, v in data.attrs.items() if isinstance(v, str) and k.isidentifier()}
    texts = {k: v for k, v in texts.items() if k not in ("layout", "format") and v == v.strip()}
    layout = {
        "sizes": sizes,
        "attrs": {
            name: value for name, value in data.attrs.items() if name not in (*texts, "format")
        },
        "columns": [
            {
                "name": name,
                "dims": variable.dims,
                "type": "text" if variable.dtype.kind in "OU" else variable.dtype.name,
                "is_coordinate": name in data.coords,
                "attrs": variable.attrs,
            }
            for name, variable in variables.items()
        ],
    }
    about = {"format": str(data.attrs["format"]), **texts, "layout": json.dumps(layout)}
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_FIRST_LINE + "\n")
        file.writelines(f"# {name}: {_escaped(text)}\n" for name, text in about.items())
        headings = (_heading(name, variable.attrs) for name, variable in variables.items())
        file.write(",".join(map(_text_cell, headings)) + "\n")
        for box in slabs(list(sizes.values()), _SLAB_ROWS):
            place = dict(zip(sizes, box, strict=True))
            columns = [_cells(variable, place) for variable in variables.values()]
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _heading(name: str, attributes: dict[Any, Any]) -> str:
    unit = attributes.get("units", "1")
    return name if unit == "1" else f"{name} [{unit}]"


def _cells(variable: xarray.Variable, place: dict[str, slice]) -> list[str]:
    values = variable.isel(place, missing_dims="ignore").values
    spell = {"f": "{:.17g}".format, "O": _text_cell, "U": _text_cell}.get(values.dtype.kind, str)
    cells = np.array([spell(value) for value in values.reshape(-1).tolist()], object)
    shape = {dim: part.stop - part.start for dim, part in place.items()}
    repeated = xarray.Variable(variable.dims, cells.reshape(values.shape), fastpath=True)
    return repeated.set_dims(shape).values.reshape(-1).tolist()


def _escaped(text: str) -> str:
    return _UNSAFE.sub(lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), text)


def _text_cell(text: str) -> str:
    cell = _escaped(text)
    cell = "'" + cell if _FORMULA.match(cell) else cell
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[,;"#]|^\s|\s$|^$', cell) else cell


def _text_of(cell: str) -> str:
    return unquote(cell.removeprefix("'"))


class _Changed(ValueError):
    """The file is no longer what was written."""


class _Header(NamedTuple):
    delimiter: str
    width: int
    places: dict[str, int]


def read(path: Path) -> xarray.Dataset:
    """The result, if the table is still complete and in order."""
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(256))
    try:
        with path.open(encoding=encoding) as file:
            return _read(path, _whole_lines(file))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, csv.Error) as error:
        cause = error if isinstance(error, _Changed | UnicodeError) else "its # lines are damaged"
        raise InputError(
            f"{path} was cut off or edited after it was saved: {cause}. If you edited it, delete "
            "its # lines: fit and compare then take it as a plain table, without its setup"
        ) from None


def _whole_lines(file: TextIO) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(file, 1):
        if line.strip(" \t,;\n"):  # an empty text is written as ""
            if not line.endswith("\n"):
                raise _Changed(f"line {number} has no line end, so its last digits may be lost")
            yield number, line[:-1]


def _read(path: Path, lines: Iterator[tuple[int, str]]) -> xarray.Dataset:
    about: dict[str, Any] = {}
    for _, line in itertools.dropwhile(lambda pair: _FIRST_LINE not in pair[1], lines):
        if not line.startswith("#"):
            break
        if found := re.fullmatch(r"# (\w+):(.*)", line):
            about[found[1]] = unquote(found[2].strip())
    if "format" in about:
        about["format"] = int(about["format"])
        require_known_format(path, about["format"])
    if line.startswith("#") or not {"format", "layout"} <= about.keys():
        raise _Changed("its # lines or its header are not complete")
    layout = json.loads(about.pop("layout"))
    sizes, columns = layout["sizes"], layout["columns"]
    headings = [_heading(column["name"], column["attrs"]) for column in columns]
    header = _header(path, line, headings)
    shapes = [[size if dim in c["dims"] else 1 for dim, size in sizes.items()] for c in columns]
    require_memory(8 * sum(map(math.prod, shapes)), f"loading {path}", "save such results as .nc")
    types = [object if column["type"] == "text" else column["type"] for column in columns]
    arrays = [np.empty(shape, dtype) for shape, dtype in zip(shapes, types, strict=True)]
    rows = ((number, line) for number, line in lines if not line.startswith("#"))
    total, count = math.prod(sizes.values()), 0
    for box in slabs(list(sizes.values()), _SLAB_ROWS):
        wanted = math.prod(part.stop - part.start for part in box)
        slab = list(itertools.islice(rows, wanted))
        count += len(slab)
        if len(slab) < wanted:
            break
        _fill(arrays, box, slab, header)
    if (count := count + sum(1 for _ in rows)) != total:
        raise _Changed(f"it has {count} rows, and was saved with {total}")
    groups: dict[bool, dict[str, Any]] = {False: {}, True: {}}
    for column, array in zip(columns, arrays, strict=True):
        dims = [dim for dim in sizes if dim in column["dims"]]
        values = (array.astype(str) if array.dtype == object else array).reshape(
            [sizes[dim] for dim in dims]
        )
        variable = xarray.Variable(dims, values, column["attrs"]).transpose(*column["dims"])
        groups[column["is_coordinate"]][column["name"]] = variable
    return xarray.Dataset(groups[False], groups[True], about | layout["attrs"])


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))


def _header(path: Path, line: str, headings: list[str]) -> _Header:
    """Where each column is now: a spreadsheet may have moved it, or changed the delimiter."""
    for delimiter in ",;\t":
        cells = [_text_of(cell) for cell in _split(line, delimiter)]
        for spelling in (str, str.casefold):
            found = [spelling(cell) for cell in cells]
            if all(found.count(spelling(heading)) == 1 for heading in headings):
                places = {heading: found.index(spelling(heading)) for heading in headings}
                if added := [c for i, c in enumerate(cells) if c and i not in places.values()]:
                    warn(f"{path}: the added columns {', '.join(added)} are not loaded")
                return _Header(delimiter, len(cells), places)
    raise _Changed(f"its header is no longer {', '.join(headings)}")


def _fill(arrays: list[Any], box: Box, slab: list[tuple[int, str]], header: _Header) -> None:
    numbers = [number for number, _ in slab]
    rows = [_split(line, header.delimiter) for _, line in slab]
    for number, row in zip(numbers, rows, strict=True):
        if len(row) < header.width or any(row[header.width :]):
            raise _Changed(f"line {number} has {len(row)} cells, not {header.width}")
    for array, (heading, place) in zip(arrays, header.places.items(), strict=True):
        values = _values([row[place] for row in rows], array.dtype, numbers, heading)
        values = values.reshape([part.stop - part.start for part in box])
        # A variable is repeated along the dimensions that it lacks, and must agree with itself.
        lacks = [size == 1 for size in array.shape]
        own = (*(slice(None) if lack else part for lack, part in zip(lacks, box, strict=True)), ...)
        if not any(lack and part.start for lack, part in zip(lacks, box, strict=True)):
            array[own] = values[(*(slice(1 if lack else None) for lack in lacks), ...)]
        differs = (array[own] != values) & ((array[own] == array[own]) | (values == values))
        if np.any(differs):
            raise _Changed(
                f"{heading} on line {numbers[np.argmax(differs)]} differs from an earlier row"
            )


def _values(cells: list[str], dtype: Any, numbers: list[int], heading: str) -> Any:
    parsers: dict[str, Any] = {"f": float, "O": _text_of, "b": lambda cell: _FLAGS[cell.lower()]}
    parse, values = parsers.get(dtype.kind, int), np.empty(len(cells), dtype)
    for index, cell in enumerate(cells):
        try:
            values[index] = parse(cell)
        except (ValueError, KeyError, OverflowError):
            raise _Changed(f"line {numbers[index]} has {cell!r} for {heading}") from None
    return values
