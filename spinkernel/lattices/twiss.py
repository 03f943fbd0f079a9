"""A TWISS table of MAD-X or xtrack, as rows in MAD-X's terms with the orbit at both ends."""

import functools
import json
import math
import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.table import Floats
from .tfs_format import TfsTable, number_in, read_tfs_table

_ORBIT = ("X", "PX", "Y", "PY")
_TEXTS = ("NAME", "KEYWORD", "ELEMENT_TYPE")
_NUMBERS = (
    *("S", "L", "ANGLE", "TILT", "E1", "E2", "K0L", "K0SL", "K1L", "K1SL", "KSI", "LRAD", "PT"),
    *(*_ORBIT, "LENGTH", "ROT_S_RAD", "KS", "DELTA"),
    *("K2L", "K2SL", "K3L", "K3SL", "HKICK", "VKICK", "HGAP", "FINT", "FINTX", "H1", "H2"),
)
_HEADERS = ("MASS", "CHARGE", "PC", "P0C", "DELTAP", "BV_FLAG", "LENGTH", "LINE_LENGTH")
_TUNES = {"Q1": "tune_x", "Q2": "tune_y", "QX": "tune_x", "QY": "tune_y"}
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
    header: dict[str, float]  # mass (MeV), charge (e), momentum (MeV/c), tune_x, tune_y, if given
    momentum_ratio: float  # of the orbit's momentum to the header's
    circumference: float
    notes: list[str]


def _remedy(by_xtrack: bool) -> str:
    if by_xtrack:
        return "Write the table with line.twiss4d(strengths=True).to_tfs(path, float_precision=17)"
    return "Add it to SELECT, FLAG=TWISS, COLUMN=…, or select no columns to get them all"


def read_twiss(path: str | os.PathLike[str]) -> Twiss:
    """The rows of a whole ring."""
    table = read_tfs_table(path, lambda _, names: _wanted(names, str(path)))
    if len(table.lines) < 2:
        raise InputError(f"{path} is not a TFS table of a ring: it has fewer than two rows")
    frame: dict[str, Any] = {
        name: table.texts(name) if name in _TEXTS else table.numbers(name) for name in table.columns
    }
    headers = {key: table.header(key) for key in _HEADERS if key in table.headers}
    by_xtrack = "KEYWORD" not in frame
    kind, size = ("ELEMENT_TYPE", "LENGTH") if by_xtrack else ("KEYWORD", "L")
    header = _beam_in(headers, table.headers.get("PARTICLE_ON_CO"), str(path)) | _tunes(table)
    ratio = _momentum_ratio(frame, header, str(path))
    s, orbit = frame["S"], np.column_stack([frame[name] for name in _ORBIT]) / [1, ratio, 1, ratio]
    if by_xtrack:  # a row is at the element's entry, and the last one only ends the line
        if frame["NAME"][-1].lower() != "_end_point":
            raise InputError(f"{path} is cut off: a table of xtrack ends in the row _end_point")
    else:  # a row is at the element's exit, and the ring begins where it ends
        first = frame["L"][0]
        starts_here = not first and frame["KEYWORD"][0].upper() == "MARKER"
        s, orbit = np.r_[s[0] - first, s], np.r_[[orbit[0 if starts_here else -1]], orbit]
    lists = (column if isinstance(column, list) else column.tolist() for column in frame.values())
    records = (dict(zip(frame, values, strict=True)) for values in zip(*lists, strict=True))
    slack, rows = _ROUNDING * (1 + abs(s[-1])), []
    for index, (advance, cells) in enumerate(zip(np.diff(s).tolist(), records, strict=False)):
        row = Row(
            name=cells["NAME"],
            kind=_kind(cells[kind]) if by_xtrack else cells[kind].upper(),
            length=0.0 if by_xtrack and advance == 0 else cells[size],
            orbit=orbit[index : index + 2],
            cells=cells,
            place=f"{path}, line {table.lines[index]}",
            by_xtrack=by_xtrack,
        )
        if abs(advance - row.length) > slack:
            raise row.error(
                f"it is {row.length:g} m long, but S advances by {advance:g} m. The table must "
                "hold every element, drifts too, in order, and not be made with CENTRE"
            )
        rows.append(row)
    length = headers.get("LINE_LENGTH", headers.get("LENGTH", s[-1] - s[0]))
    if not abs(length - (s[-1] - s[0])) <= slack:
        raise InputError(f"{path} is cut off: its rows cover {s[-1] - s[0]:g} of {length:g} m")
    return Twiss(rows, header, ratio, float(length), _closure(orbit, str(path)))


def _wanted(names: list[str], source: str) -> tuple[str, ...]:
    by_xtrack = "ELEMENT_TYPE" in names and "KEYWORD" not in names
    kind, size = ("ELEMENT_TYPE", "LENGTH") if by_xtrack else ("KEYWORD", "L")
    if missing := [name for name in ("NAME", kind, "S", size, *_ORBIT) if name not in names]:
        raise InputError(f"{source} lacks the column {', '.join(missing)}. {_remedy(by_xtrack)}")
    return (*_TEXTS, *_NUMBERS)


def _tunes(table: TfsTable) -> dict[str, float]:
    """PTC's have no whole part."""
    found = {
        new: number_in(table.headers[key]) for key, new in _TUNES.items() if key in table.headers
    }
    return {name: tune for name, tune in found.items() if math.isfinite(tune)}


@functools.cache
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
    values = frame[column]
    if np.ptp(values) > 1e-8:
        element = frame["NAME"][np.abs(np.diff(values)).argmax() + (column == "PT")]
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
