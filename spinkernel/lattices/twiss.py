"""A TWISS table of MAD-X or xtrack, as rows in MAD-X's terms with the orbit at both ends."""

import gzip
import json
import math
import os
import re
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.table import Floats
from ..tables.sheets import checked_source, encoding_of

_ORBIT = ("X", "PX", "Y", "PY")
_TEXTS = ("NAME", "KEYWORD", "ELEMENT_TYPE")
_NUMBERS = (
    *("S", "L", "ANGLE", "TILT", "E1", "E2", "K0L", "K0SL", "K1L", "K1SL", "KSI", "LRAD", "PT"),
    *(*_ORBIT, "LENGTH", "ROT_S_RAD", "KS", "DELTA"),
)
_HEADERS = ("MASS", "CHARGE", "PC", "P0C", "DELTAP", "BV_FLAG", "LENGTH", "LINE_LENGTH")
_XTRACK_COLUMNS = {"L": "LENGTH", "LRAD": "LENGTH", "TILT": "ROT_S_RAD", "KSI": "KS"}
_XTRACK_KINDS = {
    r"Drift(Exact|Slice\w*)?|Marker|Limit\w+|\w*Monitor": "DRIFT",
    r"ThinSlice\w+(Entry|Exit)|(Dipole|Multipole|Magnet)Edge": "DIPEDGE",
    r"(Thin|Thick)SliceR?Bend|Bend": "SBEND",
    r"((Thin|Thick)Slice)?Quadrupole": "QUADRUPOLE",
    r"((Thin|Thick)Slice)?(Sextupole|Octupole)": "SEXTUPOLE",
    r"((Thin|Thick)Slice)?Multipole": "MULTIPOLE",
    r"((Thin|Thick)Slice)?Cavity": "RFCAVITY",
    r"(Uniform)?Solenoid": "SOLENOID",
}
_CELL = re.compile(r'"[^"]*"|\S+')
_HEADER = re.compile(r"@\s*(\S+)\s+%\S+\s+(.*)")
_ROUNDING = 2e-7  # relative: xtrack writes 8 digits unless told otherwise
_NOT_CLOSED = 2e-6  # m or rad: MAD-X ends its search at 1e-6


@dataclass(frozen=True)
class Row:
    """One element. ``row["ANGLE"]`` is a cell, and names the column if the table lacks it."""

    name: str
    kind: str
    length: float
    orbit: Floats  # x, px, y, py at the entry and at the exit
    cells: dict[str, Any]
    place: str  # for messages
    by_xtrack: bool

    def __getitem__(self, column: str) -> float:
        written = _XTRACK_COLUMNS.get(column, column) if self.by_xtrack else column
        if written not in self.cells:
            raise self.error(f"it needs the column {written}. {_remedy(self.by_xtrack)}")
        return self.cells[written] * (self.length if written == "KS" else 1.0)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}, {self.name} ({self.kind}): {message}")


@dataclass(frozen=True)
class Twiss:
    rows: list[Row]
    header: dict[str, float]  # mass in MeV, charge in e, momentum in MeV/c, where they are given
    momentum_ratio: float  # of the orbit's momentum to the header's
    circumference: float
    notes: list[str]


def _remedy(by_xtrack: bool) -> str:
    if by_xtrack:
        return "Write the table with line.twiss4d(strengths=True).to_tfs(path, float_precision=17)"
    return "Add it to SELECT, FLAG=TWISS, COLUMN=…, or select no columns to get them all"


def read_twiss(path: str | os.PathLike[str]) -> Twiss:
    """The rows of a whole ring."""
    frame, lines, particle = _frame(path)
    by_xtrack = "ELEMENT_TYPE" in frame and "KEYWORD" not in frame
    kind, size = ("ELEMENT_TYPE", "LENGTH") if by_xtrack else ("KEYWORD", "L")
    if missing := [name for name in ("NAME", kind, "S", size, *_ORBIT) if name not in frame]:
        raise InputError(f"{path} lacks the column {', '.join(missing)}. {_remedy(by_xtrack)}")
    header = _beam_in(frame.headers, particle, str(path))
    ratio = _momentum_ratio(frame, header, str(path))
    s, orbit = frame["S"].to_numpy(), frame[list(_ORBIT)].to_numpy() / [1, ratio, 1, ratio]
    if by_xtrack:  # a row is at the element's entry, and the last one only ends the line
        if frame["NAME"].iloc[-1].lower() != "_end_point":
            raise InputError(f"{path} is cut off: a table of xtrack ends in the row _end_point")
    else:  # a row is at the element's exit, and the ring begins where it ends
        first = frame["L"].iloc[0]
        starts_here = not first and frame["KEYWORD"].iloc[0].upper() == "MARKER"
        s, orbit = np.r_[s[0] - first, s], np.r_[[orbit[0 if starts_here else -1]], orbit]
    slack, rows = _ROUNDING * (1 + abs(s[-1])), []
    for index, cells in enumerate(frame.to_dict("records")[: len(s) - 1]):
        advance = s[index + 1] - s[index]
        row = Row(
            name=cells["NAME"],
            kind=_kind(cells[kind]) if by_xtrack else cells[kind].upper(),
            length=0.0 if by_xtrack and advance == 0 else cells[size],
            orbit=orbit[index : index + 2],
            cells=cells,
            place=f"{path}, line {lines[index]}",
            by_xtrack=by_xtrack,
        )
        if abs(advance - row.length) > slack:
            raise row.error(
                f"it is {row.length:g} m long, but S advances by {advance:g} m. The table must "
                "hold every element, drifts too, in order, and not be made with CENTRE"
            )
        rows.append(row)
    length = frame.headers.get("LINE_LENGTH", frame.headers.get("LENGTH", s[-1] - s[0]))
    if not abs(length - (s[-1] - s[0])) <= slack:
        raise InputError(f"{path} is cut off: its rows cover {s[-1] - s[0]:g} of {length:g} m")
    return Twiss(rows, header, ratio, float(length), _closure(orbit, str(path)))


def _kind(element_type: str) -> str:
    matches = (v for k, v in _XTRACK_KINDS.items() if re.fullmatch(k, element_type, re.I))
    return next(matches, element_type.upper())


def _closure(orbit: Floats, name: str) -> list[str]:
    miss = np.abs(orbit[-1] - orbit[0]).max()
    if miss > _NOT_CLOSED:
        raise InputError(
            f"the orbit in {name} is not closed: its ends differ by {miss:.2g} (m or rad). "
            "A periodic TWISS of the whole ring is needed"
        )
    return [f"The table's orbit closes only to {miss:.1e} (m or rad)."] if miss > 1e-9 else []


def _beam_in(headers: dict[str, float], particle: str | None, name: str) -> dict[str, float]:
    for key, usual in (("DELTAP", 0), ("BV_FLAG", 1)):
        if headers.get(key, usual) != usual:
            raise InputError(f"{name} has {key} = {headers[key]:g}: only {usual} can be modelled")
    scales = {"MASS": ("mass", 1e3), "CHARGE": ("charge", 1), "PC": ("momentum", 1e3)}
    scales["P0C"] = ("momentum", 1e-6)
    found = {new: headers[key] * scale for key, (new, scale) in scales.items() if key in headers}
    if particle is not None:
        try:
            stored = json.loads(particle.removeprefix('"').removesuffix('"'))
            found |= {"mass": stored["mass0"] * 1e-6, "charge": float(stored["q0"])}
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{name}: the header PARTICLE_ON_CO is damaged: {error!r}") from None
    return found


def _momentum_ratio(frame: Any, header: dict[str, float], name: str) -> float:
    column = next((column for column in ("DELTA", "PT") if column in frame), None)
    if column is None or not frame[column].any():
        return 1.0
    values = frame[column].to_numpy()
    if np.ptp(values) > 1e-8:
        element = frame["NAME"].iloc[np.abs(np.diff(values)).argmax() + (column == "PT")]
        raise InputError(
            f"{name}: {column} changes at {element}, and only one energy can be modelled: "
            "switch off radiation and acceleration"
        )
    if column == "DELTA":
        return 1 + float(values.mean())
    if not {"mass", "momentum"} <= header.keys():
        raise InputError(f"{name}: PT is not 0, so the header must give MASS and PC")
    pt, inverse_beta = values.mean(), math.hypot(1, header["mass"] / header["momentum"])
    return math.sqrt(1 + pt * (2 * inverse_beta + pt))


def _text(path: str | os.PathLike[str]) -> str:
    raw = checked_source(path).read_bytes()
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is cut off or damaged: {error}") from None
    return raw.decode(encoding_of(raw), "replace").rstrip("\x1a").replace("\ufeff", "")


def _frame(path: str | os.PathLike[str]) -> tuple[Any, list[int], str | None]:
    """The columns that matter, the line of each row, and xtrack's particle.

    tfs-pandas fills up a short row, loses the name NA, and stops at xtrack's JSON headers, so it
    is given a checked copy.
    """
    import tfs

    headers, names, rows = _sections(path)
    kept = [(i, name) for i, name in enumerate(names) if name in (*_TEXTS, *_NUMBERS)]
    if twice := [name for _, name in kept if names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {twice[0]}")
    copy = [
        f"@ {key} %le {_number(headers[key], f'{path}: the header {key}')}"
        for key in _HEADERS
        if key in headers
    ]
    copy.append("* LINE " + " ".join(name for _, name in kept))
    copy.append("$ %d " + " ".join("%s" if name in _TEXTS else "%le" for _, name in kept))
    for line, cells in rows.items():
        where = f"{path}, line {line}"
        if len(cells) != len(names):
            raise InputError(f"{where} has {len(cells)} values for {len(names)} columns")
        written = (
            '"=' + cells[i].replace('"', "").strip() + '"'
            if name in _TEXTS
            else _number(cells[i], f"{where}: {name}")
            for i, name in kept
        )
        copy.append(f"{line} {' '.join(written)}")
    with tempfile.TemporaryDirectory() as folder:
        checked = Path(folder, "checked.tfs")
        checked.write_text("\n".join(copy) + "\n", encoding="utf-8")
        frame = tfs.read(checked)
    for name in set(_TEXTS) & set(names):
        frame[name] = [text[1:] for text in frame[name]]
    return frame, list(rows), headers.get("PARTICLE_ON_CO")


def _sections(
    path: str | os.PathLike[str],
) -> tuple[dict[str, str], list[str], dict[int, list[str]]]:
    headers, rows = {}, {}
    names: list[str] = []
    for number, line in enumerate(re.split(r"\r*\n|\r", _text(path)), 1):
        text = line.strip()
        if header := _HEADER.fullmatch(text):
            headers[header[1].upper()] = header[2]
        elif text.startswith("*"):
            if names:
                raise InputError(f"{path}, line {number}: a second table begins. Give one a file")
            names = text[1:].upper().split()
        elif names and text and not re.match(r"[#!@]|\$\s*%", text):
            rows[number] = _CELL.findall(text)
    if len(rows) < 2:
        cause = "it has fewer than two rows" if names else "no line of column names begins with *"
        raise InputError(f"{path} is not a TFS table of a ring: {cause}")
    return headers, names, rows


def _number(text: str, what: str) -> str:
    try:
        value = float(text.strip('"').lower().replace("d", "e").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {text!r:.40}")
    return f"{value:.16e}"
