"""From a file, text or workbook, to numbered lines that can be split into cells."""

import codecs
import csv
import io
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..scans.memory import require_memory

Cell = str | float  # only a workbook holds numbers

# " " is any run of spaces, and "  " a run of two or more, between names that have one.
DELIMITERS = ("\t", ";", ",", "|", " ", "  ")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BYTES_PER_BYTE = 40  # of memory, while a file is held as cells
# A spreadsheet's error values, such as #N/A and #DIV/0!, begin a row and not a comment.
_COMMENT = re.compile(r'\s*("?)(?:#(?!N/A|NV\b|[A-Z/0]+[!?])#*|%+|!+|//+) ?')
_WORD = re.compile(r'"[^"]*"|\S+')
_HEADING = re.compile(r'"[^"]*"|(?:\s*\[[^\]]*\]|\s*\([^)]*\)|\s*/\s*|\s+in\s+|\S)+')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"(?:[^"]|"")*$')
_NUMBER_CELL = re.compile(r"(?:^|[,;\t])\s*[-+−]?[\d.]+(?:[eEdD][-+−]?\d+)?\s*(?=$|[,;\t])")
_MOST_LINES_IN_A_CELL = 20


class Line(NamedTuple):
    """A line that is not empty. A comment is without its mark."""

    number: int
    content: str | list[Cell]
    is_comment: bool

    def cells(self, delimiter: str, *, as_header: bool = False) -> list[Cell]:
        """The line's cells, trimmed."""
        text = self.content
        if not isinstance(text, str):
            return text
        if delimiter == " ":
            parts = (_HEADING if as_header else _WORD).findall(text.strip())
        elif delimiter == "  ":
            parts = re.split(r"\s{2,}|\t", text.strip())
        elif '"' in text and len(text) < csv.field_size_limit():
            parts = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        else:
            parts = text.split(delimiter)
        return [part.strip().strip('"').strip() for part in parts]


class Sheet(NamedTuple):
    """A text file, or one sheet of a workbook."""

    name: str  # for messages
    lines: list[Line]
    is_workbook: bool = False
    unfinished_line: int | None = None  # the last one, if it has no line end


def checked_source(path: str | os.PathLike[str]) -> Path:
    """``path``, if it is a file that can be read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path of a file is needed, not a {type(path).__name__}")
    source = Path(path).expanduser()
    if not source.is_file():
        cause = "it is a folder or a pipe" if source.exists() else "there is no such file"
        raise InputError(f"cannot read {path}: {cause}")
    if not os.access(source, os.R_OK):
        raise InputError(f"cannot read {path}: permission denied")
    return source


def encoding_of(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes point to."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:256:2].count(0), start[1:256:2].count(0)
    if max(even, odd) > len(start[:256]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def sheets_of(path: str | os.PathLike[str]) -> list[Sheet]:
    """The sheets of a workbook, or a text file as one sheet. The content tells which it is."""
    source = checked_source(path)
    require_memory(_BYTES_PER_BYTE * source.stat().st_size, f"reading {path}", "use fewer rows")
    raw = source.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, str(path))
    text = _decoded(raw, str(path)).replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a")
    physical = re.split(r"\r*\n|\r", text)
    unfinished = len(physical) if physical[-1].strip() else None
    return [Sheet(str(path), _text_lines(physical), unfinished_line=unfinished)]


def _decoded(raw: bytes, name: str) -> str:
    encoding = encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"{name} is cut off or damaged: it is not valid {encoding}") from None
        # Line by line, since an editor may have added to a file in another encoding.
        lines = raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        text = "".join(map(_utf8_or_windows, lines))
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{name} is not a table in text or .xlsx: save it as one of these")
    return text


def _utf8_or_windows(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _text_lines(physical: list[str]) -> list[Line]:
    lines, index = [], 0
    while index < len(physical):
        text, count = physical[index], 1
        if comment := _COMMENT.match(text):
            text = comment[1] + text[comment.end() :]
        elif '"' in text:
            count = _lines_of_record(physical[index : index + _MOST_LINES_IN_A_CELL])
            text = " ".join(physical[index : index + count])
        if text.strip(' \t,;"\xa0\f'):
            lines.append(Line(index + 1, text, bool(comment)))
        index += count
    return lines


def _lines_of_record(ahead: list[str]) -> int:
    """How many lines belong together because a quoted cell has line breaks."""
    for count in range(1, len(ahead) + 1):
        if not _OPEN_QUOTE.search(" ".join(ahead[:count])):
            # A stray quote must not swallow the rows below it.
            rows = sum(len(_NUMBER_CELL.findall(line)) > 1 for line in ahead[:count])
            return count if rows <= 1 else 1
    return 1


def _workbook(raw: bytes, name: str) -> list[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), data_only=only) for only in (True, False)
            )
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} is cut off, or is not an .xlsx workbook: {error}") from None
    sheets = []
    for sheet in values.worksheets:
        lines = []
        for number, row in enumerate(sheet.iter_rows(), 1):
            cells = [_workbook_cell(cell, formulas[sheet.title]) for cell in row]
            first = next((i for i, cell in enumerate(cells) if cell != ""), None)
            if first is not None:
                if comment := _COMMENT.match(str(cells[first])):
                    cells[first] = str(cells[first])[comment.end() :]
                lines.append(Line(number, cells, bool(comment)))
        sheets.append(Sheet(f"{name}, sheet {sheet.title!r}", lines, is_workbook=True))
    return sheets


def _workbook_cell(cell: Any, formulas: Any) -> Cell:
    value = cell.value
    if value is None:
        # A formula that was never calculated has no value, and is not an empty cell.
        formula = formulas.cell(cell.row, cell.column).value
        return "" if formula is None or cell.data_type == "str" else str(formula)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{100 * value:.15e}%"
    return float(value)
