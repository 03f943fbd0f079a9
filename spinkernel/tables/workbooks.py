"""The cells of an .xlsx workbook, read as a stream so that empty ones cost nothing."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import InputError

Rows = list[tuple[int, list[str | float]]]  # each with its number

_FLAG = r"""<(?:\w+:)?calcPr\b[^>]*\b{}\s*=\s*["'](?:{})["']"""
_ASKS_FOR_CALCULATION = re.compile(_FLAG.format("fullCalcOnLoad", "1|true").encode())
_CALCULATION_UNFINISHED = re.compile(_FLAG.format("calcCompleted", "0|false").encode())


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} is cut off, or is not an .xlsx workbook: {error}") from None


def unpacked_size(source: Path, name: str) -> int:
    """The bytes of a workbook's cells, which are far more than those of its file."""
    with _reading(name), zipfile.ZipFile(source) as archive:
        return sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml"))


def rows_by_sheet(source: Path, name: str, most: int | None = None) -> dict[str, Rows]:
    """The rows that are not empty, or the first ``most`` of each sheet.

    A formula that was never calculated is given as its text, which no reader takes for a number.
    """
    import openpyxl

    with _reading(name), source.open("rb") as file, ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(file))
        parts = (part for part in archive.namelist() if part.endswith("workbook.xml"))
        settings = b"".join(map(archive.read, parts))
        values, formulas = (
            stack.enter_context(
                closing(openpyxl.load_workbook(file, read_only=True, data_only=only))
            )
            for only in (True, False)
        )
        return {
            sheet.title: list(
                islice(_rows(sheet, formulas[sheet.title], _Formulas(settings)), most)
            )
            for sheet in values.worksheets
        }


class _Formulas:
    """Tells, cell after cell of a sheet, which stored values are not their formula's result."""

    def __init__(self, settings: bytes) -> None:
        # A program that cannot calculate stores 0, and asks the spreadsheet to do it on opening.
        self._doubts_zeros = bool(_ASKS_FOR_CALCULATION.search(settings))
        self._doubts_all = bool(_CALCULATION_UNFINISHED.search(settings))
        self._arrays: list[tuple[Any, str]] = []

    def uncalculated(self, cell: Any, written: Any) -> str | None:
        """The formula behind a cell that lacks its result."""
        formula = self._behind(written)
        if cell.value is None:
            return None if cell.data_type == "str" else formula  # the result "" is a result
        return formula if self._doubts_all or (self._doubts_zeros and cell.value == 0) else None

    def _behind(self, written: Any) -> str | None:
        if written.data_type != "f":  # an array's formula stands only in its first cell
            self._arrays = [pair for pair in self._arrays if pair[0].max_row >= written.row]
            columns = ((range(a.min_col, a.max_col + 1), text) for a, text in self._arrays)
            return next((text for covered, text in columns if written.column in covered), None)
        if isinstance(written.value, str):
            return written.value
        from openpyxl.worksheet.cell_range import CellRange

        text = getattr(written.value, "text", None) or "=TABLE()"
        self._arrays.append((CellRange(written.value.ref), text))
        return text


def _rows(
    values: Any, written: Any, formulas: _Formulas
) -> Iterator[tuple[int, list[str | float]]]:
    from openpyxl.cell.read_only import EMPTY_CELL

    for sheet in (values, written):
        sheet.reset_dimensions()  # the stated ones count cells that have only a format
    for number, (row, as_written) in enumerate(zip(values.rows, written.rows, strict=True), 1):
        if not row:
            continue
        found = {
            place: formulas.uncalculated(cell, as_written[place]) or _value(cell)
            for place, cell in enumerate(row)
            if cell is not EMPTY_CELL
        }
        if used := [place for place, value in found.items() if value != ""]:
            yield number, [found.get(place, "") for place in range(used[-1] + 1)]


def _value(cell: Any) -> str | float:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{100 * value:.15e}%"
    return float(value)
