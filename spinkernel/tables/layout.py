"""Finding a table in a sheet: its header, its delimiter and its rows."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import InputError
from .headers import Column, Heading, bare_unit, headings_in, is_unit
from .numerals import numeral
from .sheets import DELIMITERS, LINES_SEARCHED, Cell, Line, Sheet

_TRAILING_COMMENT = re.compile(r"\s#.*")
_TOTALS = re.compile(
    r"((grand|sub)[\s-]?)?(totals?|sums?|summe|gesamt\w*|mean|average|mittel(wert)?|Σ)\s*:?", re.I
)
_MOST_CANDIDATES = 60  # headers that a line is tried against: in a log, each line may be one


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Header(NamedTuple):
    """One way to read a line as the header."""

    line: Line
    delimiter: str
    cells: list[Cell]
    headings: list[Heading]
    units: Sequence[Cell] = ()  # its second line, if it has one

    def missing(self, columns: Sequence[Column]) -> list[Column]:
        found = {heading.column.name for heading in self.headings}
        return [column for column in columns if column.required and column.name not in found]

    def split(self, line: Line) -> list[Cell]:
        """A row's cells, without a comment or empty cells behind them."""
        width, readings = len(self.cells), [line]
        if not isinstance(line.content, str):  # a workbook's cells keep their places
            return [*line.content[:width], *[""] * (width - len(line.content))]
        if "#" in line.content:
            readings.insert(0, line._replace(content=_TRAILING_COMMENT.sub("", line.content)))
        delimiters = (" ", "  ") if self.delimiter in (" ", "  ") else (self.delimiter,)
        for reading in readings:
            for delimiter in delimiters:
                cells = reading.cells(delimiter)
                if len(cells) >= width and not any(cells[width:]):
                    return cells[:width]
        return readings[0].cells(delimiters[0])

    def fits(self, line: Line) -> bool:
        """Whether a line reads as a row of this table."""
        cells = self.split(line)
        places = [h.place for h in self.headings if h.column.unit is not None]
        return (
            max(heading.place for heading in self.headings) < len(cells) <= len(self.cells)
            and all(numeral(cells[place]) for place in places)
            and bool(places)
        )


def _readings(line: Line, columns: Sequence[Column], delimiters: Sequence[str]) -> Iterator[Header]:
    if isinstance(line.content, str):
        line = line._replace(content=re.sub(r"\s#\s.*", "", line.content))
    known: dict[tuple[Cell, ...], list[Heading]] = {}  # most delimiters leave the line whole
    for delimiter in delimiters if isinstance(line.content, str) else delimiters[:1]:
        cells = line.cells(delimiter, as_header=True)
        if (key := tuple(cells)) not in known:
            known[key] = headings_in(cells, columns)
        if known[key]:
            yield Header(line, delimiter, cells, known[key])


def best_header(sheet: Sheet, columns: Sequence[Column]) -> Header | None:
    """The line that names the most columns above the first row. It may still lack some."""

    def rank(header: Header) -> tuple[int, ...]:
        found = {heading.column.name for heading in header.headings}
        return -len(header.missing(columns)), len(found), not header.line.is_comment

    seen: list[Header] = []
    complete: deque[Header] = deque(maxlen=_MOST_CANDIDATES)
    searched = 0
    for line in sheet.lines:
        if not line.is_comment:
            # A title or a comment may name the columns too, but the rows do not fit it.
            if fitting := [header for header in complete if header.fits(line)]:
                return max(fitting, key=lambda h: (*rank(h), h.line.number))
            if (searched := searched + 1) > LINES_SEARCHED:
                break
        readings = list(_readings(line, columns, DELIMITERS))
        seen += readings
        complete += [header for header in readings if not header.missing(columns)]
    return max(seen, key=rank, default=None)


def rows_below(
    sheet: Sheet, header: Header, columns: Sequence[Column]
) -> tuple[Header, list[Row], list[str]]:
    """The header with the units of its second line, every row, and notes on what is not one."""
    rows: list[Row] = []
    skipped, first = [], header
    for line in sheet.lines:
        if line.number <= header.line.number:
            if not line.is_comment and header.fits(line):
                raise InputError(
                    f"{sheet.name}, line {line.number}: a row of numbers stands above the header "
                    f"on line {header.line.number}. Move it below, or begin it with #"
                )
            continue
        cells = header.split(line)
        if not rows and (with_units := _with_units(sheet, header, line)):
            header = with_units
        elif line.is_comment and header.fits(line):
            skipped.append(line.number)
        elif (line.is_comment or _has_no_number(header, cells)) and _is_header(
            sheet, first, line, columns
        ):
            continue
        elif not line.is_comment:
            rows.append(Row(line.number, cells))
    if not rows:
        raise InputError(f"{sheet.name} has no rows below its header on line {header.line.number}")
    _require_no_totals(sheet, header, rows)
    _require_equal_rows(sheet, header, rows)
    listed = ", ".join(map(str, skipped[:10])) + (", …" if len(skipped) > 10 else "")
    notes = [f"Rows that are commented out are not used: line {listed}."] if skipped else []
    return header, rows, notes


def _has_no_number(header: Header, cells: list[Cell]) -> bool:
    place = next((h.place for h in header.headings if h.column.unit is not None), 0)
    cell = cells[place] if place < len(cells) else ""
    return (isinstance(cell, str) and not cell[-1:].isdigit()) or not numeral(cell)


def _with_units(sheet: Sheet, header: Header, line: Line) -> Header | None:
    """The header completed by ``line``, if that is a row of units."""
    cells = line.cells(header.delimiter, as_header=True)
    numeric = [h for h in header.headings if h.column.unit is not None]
    cells = [*cells, *[""] * (len(header.cells) - len(cells))]
    units = {h.place: bare_unit(str(cells[h.place])) for h in numeric}
    named = [h for h in numeric if cells[h.place] != "" and not numeral(cells[h.place])]
    if named and all(cells[h.place] in ("", "-") for h in numeric):
        return header
    if not any(is_unit(units[h.place], h.column) for h in named if units[h.place] != "-"):
        return None
    if any(numeral(cells[h.place]) and not is_unit(units[h.place], h.column) for h in numeric):
        return None
    if line.is_comment and not all(is_unit(units[h.place], h.column) for h in named):
        return None
    if header.delimiter in (" ", "  ") and (cells[-1] == "" or len(cells) > len(header.cells)):
        if line.is_comment:
            return None
        raise InputError(
            f"{sheet.name}, line {line.number}: it is unclear which unit belongs to which column. "
            "Give each column one, with - for none"
        )
    for heading in numeric:
        if heading.unit and units[heading.place] not in ("", heading.unit):
            raise InputError(
                f"{sheet.name}, line {line.number}: {heading.column.name} has two units, "
                f"{heading.unit!r} and {units[heading.place]!r}"
            )
    headings = [h._replace(unit=h.unit or units.get(h.place, "")) for h in header.headings]
    return header._replace(headings=headings, units=cells)


def _is_header(sheet: Sheet, header: Header, line: Line, columns: Sequence[Column]) -> bool:
    """Whether a line repeats the header, as where two files were joined. It must not differ."""
    for again in _readings(line, columns, [header.delimiter]):
        if again.headings == header.headings:
            return True
        is_complete = len(again.headings) > 1 and not again.missing(columns)
        if is_complete and (sheet.is_workbook or len(again.cells) == len(header.cells)):
            raise InputError(
                f"{sheet.name}, line {line.number}: a second header, with other columns or units "
                f"than on line {header.line.number}. A file holds one table"
            )
    return False


def _require_no_totals(sheet: Sheet, header: Header, rows: list[Row]) -> None:
    """With its word in a column of labels, a last row of totals would even pass for data."""

    def word_in(row: Row) -> Cell | None:
        return next((c for c in row.cells if isinstance(c, str) and _TOTALS.fullmatch(c)), None)

    numeric = [h.place for h in header.headings if h.column.unit is not None]
    for row in rows:
        cells = [row.cells[place] if place < len(row.cells) else "" for place in numeric]
        is_odd = any(isinstance(cell, str) and not cell[-1:].isdigit() for cell in cells)
        if not (is_odd or row is rows[-1]) or not (word := word_in(row)):
            continue
        if not all(map(numeral, cells)) or not any(word in other.cells for other in rows[:-1]):
            raise InputError(
                f"{sheet.name}, line {row.line}: {word!r} marks a row of totals, which is no "
                "measurement. Delete it, or begin it with #"
            )


def _require_equal_rows(sheet: Sheet, header: Header, rows: list[Row]) -> None:
    """A missing or surplus cell shifts the others. Only remarks at the end may be left off."""
    width = len(header.cells)
    uneven = [row for row in rows if len(row.cells) != width]
    least = 1 + max(heading.place for heading in header.headings)
    for place in range(least, width if uneven else 0):
        if any(place < len(row.cells) and numeral(row.cells[place]) for row in rows):
            least = place + 1
    for line, cells in uneven:
        if not least <= len(cells) <= width:
            cause = (
                "the file may be cut off"
                if line == sheet.unfinished_line and len(cells) < width
                else "a cell is missing, or this is a remark that needs a # before it"
                if len(cells) < width
                else "is a comma also the decimal mark?"
                if header.delimiter == ","
                else "each cell needs a heading"
            )
            raise InputError(
                f"{sheet.name}, line {line}: {len(cells)} cell{'s' * (len(cells) > 1)}, but the "
                f"header on line {header.line.number} has {width}: {cause}"
            )
