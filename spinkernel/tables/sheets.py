"""From a file, text or workbook, to numbered lines that can be split into cells."""

import codecs
import csv
import os
import re
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..scans.memory import require_memory
from .workbooks import Rows, rows_by_sheet, unpacked_size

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
_BYTES_PER_XML_BYTE = 4
_BEGINNING = 2**19  # bytes
LINES_SEARCHED = 1000  # for a header, comments aside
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


def sheet_of(frame: Any) -> Sheet:
    """A DataFrame, whose lines are numbered as ``iloc`` counts. A named index is a column."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    rows = [[*map(str, frame.columns)], *frame.to_numpy(object).tolist()]
    cells = ([float(c) if isinstance(c, Real) else str(c) for c in row] for row in rows)
    return Sheet("the DataFrame", [Line(n, row, False) for n, row in enumerate(cells, -1)], True)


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
    is_workbook, size = _kind_and_size(source, str(path))
    per_byte = _BYTES_PER_XML_BYTE if is_workbook else _BYTES_PER_BYTE
    require_memory(per_byte * size, f"reading {path}", "use fewer rows")
    if is_workbook:
        return _workbook(source, str(path))
    physical = _physical_lines(source.read_bytes(), str(path))
    unfinished = len(physical) if physical[-1].strip() else None
    return [Sheet(str(path), _text_lines(physical), unfinished_line=unfinished)]


def beginning_of(path: str | os.PathLike[str]) -> list[Sheet] | None:
    """Enough of a large file to tell whether it holds a table. None if it must be read whole."""
    source = checked_source(path)
    is_workbook, size = _kind_and_size(source, str(path))
    if size <= 4 * _BEGINNING:
        return None
    if is_workbook:
        most = 2 * LINES_SEARCHED
        sheets = _workbook(source, str(path), most)
        is_enough = (len(s.lines) < most or _is_searched_through(s.lines) for s in sheets)
        return sheets if all(is_enough) else None
    with source.open("rb") as file:
        physical = _physical_lines(file.read(_BEGINNING), str(path), is_whole=False)
    lines = _text_lines(physical)
    written = sum(len(line.content) for line in lines if not line.is_comment)
    if not _is_searched_through(lines) and 2 * written < sum(map(len, physical)):
        return None
    # The last line is cut off, and so may be a quoted cell that began some lines earlier.
    whole = [line for line in lines if line.number < len(physical) - _MOST_LINES_IN_A_CELL]
    if not whole and len(physical) == 1:
        raise InputError(f"{path} is not a table: its first line is over {_BEGINNING} bytes long")
    return [Sheet(str(path), whole)] if sum(not x.is_comment for x in whole) > 2 else None


def _is_searched_through(lines: list[Line]) -> bool:
    return sum(not line.is_comment for line in lines) > LINES_SEARCHED + _MOST_LINES_IN_A_CELL


def _kind_and_size(source: Path, name: str) -> tuple[bool, int]:
    """Whether a file is a workbook, and its bytes once it is unpacked."""
    with source.open("rb") as file:
        is_workbook = file.read(4) == b"PK\x03\x04"
    return is_workbook, unpacked_size(source, name) if is_workbook else source.stat().st_size


def _physical_lines(raw: bytes, name: str, *, is_whole: bool = True) -> list[str]:
    text = _decoded(raw, name, is_whole).replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    return re.split(r"\r*\n|\r", text.rstrip("\x1a"))


def _decoded(raw: bytes, name: str, is_whole: bool) -> str:
    encoding = encoding_of(raw)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(raw, final=is_whole)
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


def _workbook(source: Path, name: str, most: int | None = None) -> list[Sheet]:
    return [
        Sheet(f"{name}, sheet {title!r}", _workbook_lines(rows), is_workbook=True)
        for title, rows in rows_by_sheet(source, name, most).items()
    ]


def _workbook_lines(rows: Rows) -> list[Line]:
    lines = []
    for number, cells in rows:
        first = next(place for place, cell in enumerate(cells) if cell != "")
        if comment := _COMMENT.match(str(cells[first])):
            cells[first] = str(cells[first])[comment.end() :]
        lines.append(Line(number, cells, bool(comment)))
    return lines
