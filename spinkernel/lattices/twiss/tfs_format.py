"""The TFS format: headers, a line of column names, and rows. No physics."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from ...tables.sheets import checked_source, encoding_of

_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_CELL = re.compile(r'"(?:[^"\\]|\\.)*"(?!\S)|"[^"]*"|\S+')  # xtrack escapes the quotes in its JSON
_HEADER = re.compile(r"@\s*(\S+)\s+%\S+\s+(.*)")
_NOT_A_ROW = re.compile(r"[#!@]|\$\s*%")
_TFS_LINE = re.compile(r"(?:^|[\r\n])[ \t\ufeff]*(?:@ ?\S+[ \t]+%|\*[ \t]*\w)")
_MARKED_LINE = re.compile(r"(?:^|[\r\n])[ \t\ufeff]*(?:@ ?\S+|\$)[ \t]*%\d*(?:s|le|d)\b")
_START = 1 << 16  # characters, within which a table must show what it is
_MOST_STRAY_LINES = 1000  # above the column names

Chooser = Callable[[dict[str, str], list[str]], Collection[str]]


@dataclass(frozen=True)
class TfsTable:
    """The chosen columns as they were written, with names in upper case."""

    source: str  # for messages
    headers: dict[str, str]
    columns: dict[str, tuple[str, ...]]
    lines: list[int]  # empty if it is from no file

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}" if self.lines else self.source

    def texts(self, column: str) -> list[str]:
        return [cell.replace('"', "").strip() for cell in self.columns[column]]

    def numbers(self, column: str) -> Floats:
        cells = self.columns[column]
        if cells.count("0") == len(cells):  # as most strengths are
            return np.zeros(len(cells))
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            values = np.fromiter(map(number_in, cells), float, len(cells))
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise _not_finite(f"{self.place(row)}: {column}", cells[row])
        return values

    def header(self, key: str) -> float:
        if not math.isfinite(value := number_in(self.headers[key])):
            raise _not_finite(f"{self.source}: the header {key}", self.headers[key])
        return value


def number_in(text: str) -> float:
    """A number as C or Fortran writes it, or NaN."""
    plain = text.strip('"').lower().replace("\N{MINUS SIGN}", "-")
    try:
        return float.fromhex(plain) if "0x" in plain else float(plain.replace("d", "e"))
    except (ValueError, OverflowError):
        return math.nan


def _not_finite(what: str, text: str) -> InputError:
    return InputError(f"{what} must be a finite number, not {text!r:.40}")


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[io.TextIOWrapper]:
    """The text of a file. Its content tells the encoding, and whether it is compressed."""
    with checked_source(path).open("rb") as raw:
        start = raw.peek(8)
        packing = next((v for mark, v in _PACKINGS.items() if start.startswith(mark)), None)
        try:
            with packing.open(raw) if packing else raw as stream:
                encoding = encoding_of(stream.read(256))
                stream.seek(0)
                with io.TextIOWrapper(stream, encoding, "replace") as text:
                    yield text
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{path} is cut off or damaged: {error}") from None


def start_of(path: str | os.PathLike[str]) -> str:
    with opened(path) as text:
        return text.read(_START)


def is_tfs(start: str) -> bool:
    """Whether a text that begins so has a TFS header or a line of column names."""
    return bool(_TFS_LINE.search(start))


def is_surely_tfs(start: str) -> bool:
    """Whether it has a header or a line of formats, as no other kind of file does."""
    return bool(_MARKED_LINE.search(start))


def read_tfs_table(path: str | os.PathLike[str], choose: Chooser) -> TfsTable:
    """``choose`` gets the headers and the column names, and says which columns to keep.

    It is asked before any row is read, so that it can refuse a large table of another kind at once.
    """
    if not is_tfs(start_of(path)):
        raise _no_table(str(path))
    headers: dict[str, str] = {}
    with opened(path) as text:
        lines = _content(text, headers)
        names = _column_names(lines, str(path))
        wanted = choose(headers, names)
        kept = [name for name in names if name in wanted]
        if twice := [name for name in kept if kept.count(name) > 1]:
            raise InputError(f"{path} has two columns named {twice[0]}")
        places = [*map(names.index, kept), 0]  # the 0 makes a tuple of one column too
        pick, rows, numbers = itemgetter(*places), [], []
        for number, cells in _rows(lines, len(names), max(places) + 1, str(path)):
            rows.append(pick(cells))
            numbers.append(number)
    columns = zip(*rows, strict=True) if rows else [()] * len(kept)
    return TfsTable(str(path), headers, dict(zip(kept, columns, strict=False)), numbers)


def _content(text: Iterable[str], headers: dict[str, str]) -> Iterator[tuple[int, str]]:
    """The numbered lines of names and values. The headers that it passes go into ``headers``."""
    for number, written in enumerate(text, 1):
        line = written.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a\n").strip()
        if line and not _NOT_A_ROW.match(line):
            yield number, line
        elif header := _HEADER.fullmatch(line):
            headers[header[1].upper()] = header[2]


def _column_names(lines: Iterator[tuple[int, str]], source: str) -> list[str]:
    for _, (_, line) in zip(range(_MOST_STRAY_LINES), lines, strict=False):
        if line[0] == "*":
            return line[1:].upper().split()
    raise _no_table(source)


def _no_table(source: str) -> InputError:
    return InputError(f"{source} is not a TFS table: no line of column names begins with *")


def _rows(
    lines: Iterator[tuple[int, str]], width: int, used: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    """At least the first ``used`` cells of each row, which must have ``width`` of them."""
    above = None
    for number, line in lines:
        if line[0] == "*":
            raise InputError(f"{source}, line {number}: a second table begins. Give one a file")
        cells = line.split(None, used)
        rest = cells[-1]
        shape = len(line), len(rest), len(cells)
        # In padded columns, a row that is laid out as the one above has as many cells.
        is_alike = shape == above and "   " in rest[:100] and _is_plain(line[: -len(rest)])
        if not is_alike:
            cells = line.split() if _is_plain(line) else _CELL.findall(line)
            if len(cells) != width:
                count = len(cells)
                raise InputError(f"{source}, line {number} has {count} values for {width} columns")
        above = shape
        yield number, cells


def _is_plain(text: str) -> bool:
    """Whether blanks alone part its cells, which is ten times as fast."""
    quoted = "".join(text[: text.rfind('"') + 1].split('"')[1::2])
    return " " not in quoted and "\t" not in quoted and "\\" not in quoted
