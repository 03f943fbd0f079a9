"""Reading named columns from a table as people save it. What is ambiguous is an error."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..text import plain_text
from .headers import Column as Column
from .headers import Heading, bare_unit, is_unit, size_of
from .layout import Header, Row, best_header, rows_below
from .numerals import Numeral, decimal_marks, numeral
from .sheets import Cell, Sheet, beginning_of, sheets_of

_PLAIN = re.compile(r"[-+.\deE ]*", re.ASCII)
_WITH_UNIT = re.compile(r"([^\W\d]\w*)(\s*[\[(].+[\])]|\s+(?:/|in)\s.+)")
_NO_LINE_END = "The file has no final line end: check that its last number is whole."
_NOT_CALCULATED = (
    "is a formula whose result is not in the file: open the file in a spreadsheet, recalculate "
    "it (in LibreOffice with Ctrl+Shift+F9) and save its values"
)


@dataclass
class Table:
    """The columns that were found, in the package's units, with one entry a row."""

    source: str  # the file, and the sheet of a workbook
    lines: list[int]  # of each row
    unused: list[str]  # the headings of the other columns
    notes: list[str]
    labels: dict[str, str]  # of each column, for messages
    cells: dict[str, list[Cell]]  # as they were written
    values: dict[str, NDArray[Any]] = field(default_factory=dict)
    spare: dict[str, tuple[NDArray[np.float64], str]] = field(default_factory=dict)  # with units
    spoilt: list[str] = field(default_factory=list)  # why further columns of numbers are not kept

    def error(self, row: int, name: str, message: str) -> InputError:
        """The error for one cell, with its line and column."""
        return InputError(f"{self.source}, line {self.lines[row]}, {self.labels[name]}: {message}")

    @property
    def remarks(self) -> list[str]:
        """The notes, and one on the columns that were not used."""
        unused = ", ".join(map(repr, self.unused))
        return self.notes + ([f"Columns that are not used: {unused}."] if unused else [])

    def require(self, name: str, holds: NDArray[np.bool_], wording: str) -> None:
        """Raise for the first row of a column that breaks a rule."""
        if not holds.all():
            row = int(np.argmin(holds))
            raise self.error(row, name, f"must be {wording}, not {self.cells[name][row]!r}")


def read_table(
    path: str | os.PathLike[str] | Sheet,
    columns: Sequence[Column],
    fallback_units: Mapping[str, str | None] | None = None,
    may_keep: Callable[[str], bool] | None = None,
) -> Table:
    """Every row of the table in a text file or a workbook.

    ``fallback_units`` serves columns that name no unit: ``{"rad": "mrad"}`` reads such angles as
    mrad. Without it, only a pure number can go without a unit. Further columns of numbers with a
    unit are kept as they are written, in ``spare``, if ``may_keep`` allows their names.
    """
    fallbacks = {unit: text for unit, text in (fallback_units or {}).items() if text is not None}
    for unit, written in fallbacks.items():
        size_of(str(written), unit)
    if not isinstance(path, Sheet) and (beginning := beginning_of(path)):  # to refuse it at once
        rows_below(*_only_table(beginning, columns), columns)
    sheet, header = _only_table([path] if isinstance(path, Sheet) else sheets_of(path), columns)
    header, rows, notes = rows_below(sheet, header, columns)
    headings = {heading.column.name: heading for heading in header.headings}
    used = {heading.place for heading in header.headings}
    table = Table(
        source=sheet.name,
        lines=[row.line for row in rows],
        unused=[str(cell) for i, cell in enumerate(header.cells) if i not in used and cell != ""],
        notes=notes,
        labels={name: _label(sheet, header, heading) for name, heading in headings.items()},
        cells={name: [row.cells[h.place] for row in rows] for name, h in headings.items()},
    )
    for name, cells in table.cells.items():
        if "" in cells:
            raise table.error(cells.index(""), name, "the cell is empty")
        for row, cell in enumerate(cells if sheet.is_workbook else ()):
            if isinstance(cell, str) and cell.startswith("="):
                raise table.error(row, name, f"{cell!r:.60} {_NOT_CALCULATED}")
        if headings[name].column.unit is None:
            texts = [
                plain_text(cell) if isinstance(cell, str) else f"{cell:.15g}" for cell in cells
            ]
            table.values[name] = np.array(texts, str)
    numeric = {name: h for name, h in headings.items() if h.column.unit is not None}
    numbers = _numbers(table, numeric, header.delimiter)
    for name, heading in sorted(numeric.items(), key=lambda item: bool(item[1].column.error_of)):
        table.values[name] = _in_package_units(table, heading, numbers, numeric, fallbacks)
        if heading.column.error_of:
            table.require(name, table.values[name] > 0, "above 0")
    for name, heading in numeric.items():
        if sheet.unfinished_line == rows[-1].line and heading.place == len(rows[-1].cells) - 1:
            _check_last_cell(table, name)
    for place in range(len(header.cells)):
        if may_keep and place not in used and (spare := _spare_heading(header, place, may_keep)):
            _keep_spare(table, spare, header, rows)
            is_last = sheet.unfinished_line == rows[-1].line and place == len(rows[-1].cells) - 1
            table.notes += [_NO_LINE_END] * (is_last and spare.column.name in table.spare)
    return table


def _spare_heading(header: Header, place: int, may_keep: Callable[[str], bool]) -> Heading | None:
    """That of a column such as ``snake [A]``, unless another one has the same name."""
    texts = [str(cell).strip() for cell in header.cells]
    below = bare_unit(str(header.units[place])) if header.units else ""
    found = _WITH_UNIT.fullmatch(texts[place]) or _WITH_UNIT.fullmatch(f"{texts[place]} [{below}]")
    if not found or not may_keep(found[1]):
        return None
    if sum(bool(re.match(rf"{found[1]}\s*($|[\[(/]|in\s)", text)) for text in texts) > 1:
        return None
    return Heading(Column(found[1], bare_unit(found[2])), place, bare_unit(found[2]))


def _keep_spare(table: Table, heading: Heading, header: Header, rows: list[Row]) -> None:
    """It stays unused if it holds anything but numbers in its unit, since it may be a remark."""
    name, cells = heading.column.name, [row.cells[heading.place] for row in rows]
    label = f"column {header.cells[heading.place]!r}"
    whole = replace(table, cells=table.cells | {name: cells}, labels=table.labels | {name: label})
    # The other columns tell which decimal mark the file has.
    numeric = {h.column.name: h for h in (heading, *header.headings) if h.column.unit is not None}
    try:
        values, units = _numbers(whole, numeric, header.delimiter)[name]
        whole.require(name, np.isin(units, ("", heading.unit)), f"in {heading.unit}")
    except InputError as error:
        if any(map(numeral, cells)):
            table.spoilt.append(str(error))
        return
    table.spare[name] = values, heading.unit
    table.unused.remove(str(header.cells[heading.place]))


def columns_in(path: str | os.PathLike[str] | Sheet, columns: Sequence[Column]) -> set[str]:
    """Those of the ``columns`` that a table has, to tell which kind of table it is."""
    sheets = [path] if isinstance(path, Sheet) else beginning_of(path) or sheets_of(path)
    headers = filter(None, (best_header(sheet, columns) for sheet in sheets))
    return {heading.column.name for header in headers for heading in header.headings}


def _only_table(sheets: list[Sheet], columns: Sequence[Column]) -> tuple[Sheet, Header]:
    found = [(sheet, h) for sheet in sheets if (h := best_header(sheet, columns)) is not None]
    if not found:
        wanted = ", ".join(column.name for column in columns if column.required)
        name = sheets[0].name.partition(", sheet ")[0] if sheets else "the workbook"
        cause = "has no header line" if any(sheet.lines for sheet in sheets) else "is empty"
        raise InputError(f"{name} {cause}: a table with the columns {wanted} is needed")
    complete = [sheet.name for sheet, header in found if not header.missing(columns)]
    if len(complete) > 1:
        raise InputError(
            f"{complete[0]} and sheet {complete[1].rpartition(', sheet ')[2]} both hold such a "
            "table: save the one that you mean as a file of its own"
        )
    sheet, header = min(found, key=lambda pair: len(pair[1].missing(columns)))
    where = sheet.name + f", line {header.line.number}" * (header.line.number > 0)
    if missing := header.missing(columns):
        names = ", ".join((missing[0].name, *missing[0].aliases[:6]))
        have = ", ".join(repr(cell) for cell in header.cells[:20] if cell != "")
        raise InputError(
            f"{where}: there is no column {missing[0].name} among {have}. Name it one of {names}"
        )
    seen: dict[str, Heading] = {}
    for heading in header.headings:
        if (other := seen.setdefault(heading.column.name, heading)) is not heading:
            raise InputError(
                f"{where}: {_label(sheet, header, other)} and {_label(sheet, header, heading)} "
                f"can both be {heading.column.name}: rename the one that is not"
            )
    return sheet, header


def _label(sheet: Sheet, header: Header, heading: Heading) -> str:
    position = str(heading.place + 1)
    if sheet.is_workbook:
        from openpyxl.utils import get_column_letter

        position = get_column_letter(heading.place + 1)
    return f"column {position} ({header.cells[heading.place]!r})"


def _numbers(
    table: Table, headings: Mapping[str, Heading], delimiter: str
) -> dict[str, tuple[NDArray[np.float64], list[str]]]:
    """Each column's numbers, and the units written in its cells."""
    bare = [""] * len(table.lines)
    if delimiter != ";":
        plain = {name: _plain_numbers(table.cells[name]) for name in headings}
        if all(values is not None for values in plain.values()):
            return {name: (values, bare) for name, values in plain.items()}
    columns = {name: _numerals(table, heading.column) for name, heading in headings.items()}
    in_file = set().union(*map(decimal_marks, columns.values()))
    numbers = {}
    for name, numerals in columns.items():
        own = decimal_marks(numerals)
        marks = own or in_file or {"," if delimiter == ";" else "."}
        values = np.array([number.value for number in numerals])
        for row, number in enumerate(numerals):
            if number.undecided and marks != {number.undecided}:
                raise table.error(
                    row,
                    name,
                    f"{table.cells[name][row]!r} can be {number.value:g} or "
                    f"{number.value * 1000:.0f}: use one decimal mark, and no thousands separator",
                )
        numbers[name] = values, [number.unit for number in numerals]
    return numbers


def _plain_numbers(cells: list[Any]) -> Any:
    """The quick way for what a program wrote, or None."""
    try:
        values = np.array([float(cell) for cell in cells])
    except ValueError:
        return None
    return (
        values if np.isfinite(values).all() and _PLAIN.fullmatch("".join(map(str, cells))) else None
    )


def _numerals(table: Table, column: Column) -> list[Numeral]:
    numerals = []
    for row, cell in enumerate(table.cells[column.name]):
        number = numeral(cell)
        if number is None or (number.unit and not is_unit(number.unit, column)):
            hint = ": open the file in a spreadsheet and save its values" * str(cell).startswith(
                "="
            )
            raise table.error(row, column.name, f"{cell!r:.60} is not a finite number{hint}")
        numerals.append(number)
    return numerals


def _in_package_units(
    table: Table,
    heading: Heading,
    numbers: Mapping[str, tuple[NDArray[np.float64], list[str]]],
    headings: Mapping[str, Heading],
    fallbacks: Mapping[str, str],
) -> NDArray[np.float64]:
    column, unit = heading.column, str(heading.column.unit)
    values, in_cells = numbers[column.name]
    parent = headings.get(column.error_of or "")

    def refusal(message: str) -> InputError:
        return InputError(f"{table.source}, {table.labels[column.name]}: {message}")

    def size(written: str) -> float:
        if not written and unit != "1" and unit not in fallbacks:
            problem = f"it has no unit. Write one in the header, as in '{column.name} [m{unit}]'"
        else:
            try:
                return size_of(written or fallbacks.get(unit, ""), unit)
            except InputError as error:
                problem = str(error)
        raise refusal(problem + (f". {column.advice}" if column.advice else ""))

    sizes = {written: size(written or heading.unit) for written in dict.fromkeys(in_cells)}
    for written in sizes:
        if heading.unit and sizes[written] != size(heading.unit):
            message = f"the cell is in {written}, and the header says {heading.unit}"
            raise table.error(in_cells.index(written), column.name, message)
    if not heading.unit and "" in sizes and len(sizes) > 1:
        raise table.error(in_cells.index(""), column.name, "this cell has no unit, and others do")
    scaled = values * np.array([sizes[written] for written in in_cells])
    if parent is not None:
        own = heading.unit or in_cells[0]
        theirs = parent.unit or numbers[parent.column.name][1][0]
        if own == "%" and theirs != "%":
            return scaled * np.abs(table.values[parent.column.name])
        if own == "%" or (theirs and not own and size(theirs) != 1):
            raise refusal(
                f"{parent.column.name} is in {theirs}, so it is unclear what this error is in: "
                "give both the same power of ten in the header, such as [1e-9]"
            )
    return scaled


def _check_last_cell(table: Table, name: str) -> None:
    """A file that ends in a number, with no line end, may have lost that number's last digits."""

    def form(cell: Cell) -> tuple[int, int]:
        found = re.search(r"(?:[.,](\d*))?(?:[eEdD]\D?(\d+))?\D*$", str(cell))
        assert found is not None
        return len(found[2] or ""), len(found[1] or "")

    *others, last = map(form, table.cells[name])
    *sizes, size = np.abs(table.values[name])
    if (
        len(others) > 2
        and last < min(others)
        and (len(set(others)) == 1 or size > 100 * max(sizes))
    ):
        raise table.error(
            len(others),
            name,
            f"the file ends in {table.cells[name][-1]!r}, which is shorter than the numbers above "
            "it, so it may be cut off. If it is complete, add a line end",
        )
    if not others or last < max(others):
        table.notes.append(_NO_LINE_END)
