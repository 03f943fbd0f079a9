"""From a TWISS table of MAD-X, PTC or xtrack to the rows of a whole ring."""

import os
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from ..xtrack.rows import kind_of, with_whole_rbends
from .beam import header_of, momentum_ratio
from .reversal import REVERSED, turned_round
from .rounding import ORBIT, rounding_of
from .rows import HIGHER_ORDERS, Row, Twiss, remedy
from .tfs_format import TfsTable, read_tfs_table

_TEXTS = ("NAME", "KEYWORD", "ELEMENT_TYPE")
COLUMNS = (
    *_TEXTS,
    *("S", "L", "ANGLE", "TILT", "E1", "E2", "K0L", "K0SL", "K1L", "K1SL", "KSI", "LRAD", "PT"),
    *(*ORBIT, "LENGTH", "ROT_S_RAD", "KS", "DELTA", "VOLT", "BBCHARGE"),
    *("K2L", "K2SL", "K3L", "K3SL", "HKICK", "VKICK", "HGAP", "FINT", "FINTX", "H1", "H2"),
    *("FREQ", "HARMON", "LAG", *HIGHER_ORDERS),
)
_SUMMING = 2e-7  # relative: the least slack in the positions
_NOT_CLOSED = 2e-6  # m or rad: MAD-X ends its search at 1e-6


def read_twiss(path: str | os.PathLike[str]) -> Twiss:
    return twiss_of(read_tfs_table(path, lambda _, names: _wanted(names, str(path))))


def twiss_of(table: TfsTable) -> Twiss:
    source = table.source
    if len(table.columns["NAME"]) < 2:
        raise InputError(f"{source} is not a TFS table of a ring: it has fewer than two rows")
    frame: dict[str, Any] = {
        name: table.texts(name) if name in _TEXTS else table.numbers(name) for name in table.columns
    }
    header, written = header_of(table), np.column_stack([frame[name] for name in ORBIT])
    rounding, notes = rounding_of(table, written)
    ratio, about_momentum = momentum_ratio(table, frame, header)
    s, orbit = _at_both_ends(frame, written / [1, ratio, 1, ratio], source)
    slack = max(_SUMMING * (1 + abs(s[-1])), 1.5 * rounding.of(abs(s[-1])))
    rows = _rows(table, frame, np.diff(s), orbit, slack)
    for row, advance in zip(rows, np.diff(s).tolist(), strict=True):
        if abs(advance - row.length) > slack:
            raise row.error(
                f"it is {row.length:g} m long, but S advances by {advance:g} m. The table must "
                f"hold every element, drifts too, in order, and not be made with CENTRE"
                f"{rounding.hint}"
            )
    stated = next((key for key in ("LINE_LENGTH", "LENGTH") if key in table.headers), None)
    length = table.header(stated) if stated else float(s[-1] - s[0])
    if abs(length - (s[-1] - s[0])) > slack:
        raise InputError(f"{source} is cut off: its rows cover {s[-1] - s[0]:g} of {length:g} m")
    notes += about_momentum + _closure(orbit, source)
    if _runs_against_the_beam(table):
        rows, notes = turned_round(rows), [*notes, REVERSED]
    if rows[0].by_xtrack:
        rows = with_whole_rbends(rows)
    return Twiss(rows, header, ratio, length, notes, rounding.of(0.5))


def _wanted(names: list[str], source: str) -> tuple[str, ...]:
    by_xtrack = "ELEMENT_TYPE" in names and "KEYWORD" not in names
    kind, size = ("ELEMENT_TYPE", "LENGTH") if by_xtrack else ("KEYWORD", "L")
    if missing := [name for name in ("NAME", kind, "S", size, *ORBIT) if name not in names]:
        if {"DPHI", "DTHETA", "DPSI"} <= set(names):
            raise InputError(f"{source} is a table of errors, not a lattice: give it as a survey")
        raise InputError(f"{source} lacks the column {', '.join(missing)}. {remedy(by_xtrack)}")
    return COLUMNS


def _at_both_ends(frame: dict[str, Any], orbit: Floats, source: str) -> tuple[Floats, Floats]:
    """The position and the orbit at the start, and behind each element."""
    s = frame["S"]
    if "KEYWORD" not in frame:  # xtrack's row is at the entry, and the last one only ends the line
        if frame["NAME"][-1].lower() != "_end_point":
            raise InputError(f"{source} is cut off: a table of xtrack ends in the row _end_point")
        return s, orbit
    first = frame["L"][0]  # MAD-X's row is at the exit, and the ring begins where it ends
    starts_here = not first and frame["KEYWORD"][0].upper() == "MARKER"
    return np.r_[s[0] - first, s], np.r_[[orbit[0 if starts_here else -1]], orbit]


def _rows(
    table: TfsTable, frame: dict[str, Any], advances: Floats, orbit: Floats, slack: float
) -> list[Row]:
    by_xtrack = "KEYWORD" not in frame
    if by_xtrack:
        kinds = list(map(kind_of, frame["ELEMENT_TYPE"]))
        # A thin magnet's LENGTH is that of the field it stands for. A short drift may be rounded.
        sizes = frame["LENGTH"][:-1]
        is_short_drift = (np.array(kinds[:-1]) == "DRIFT") & (np.abs(sizes) <= slack)
        lengths = np.where((advances == 0) & ~is_short_drift, 0.0, sizes)
    else:
        kinds, lengths = [kind.upper() for kind in frame["KEYWORD"]], frame["L"]
    named = enumerate(zip(frame["NAME"], kinds, lengths.tolist(), _cells(frame), strict=False))
    return [
        Row(name, kind, length, orbit[i : i + 2], cells, table.place(i), by_xtrack)
        for i, (name, kind, length, cells) in named
    ]


def _cells(frame: dict[str, Any]) -> list[dict[str, Any]]:
    """Most cells are 0, so only the others are visited."""
    numbers = [name for name in frame if name not in (*_TEXTS, "S", *ORBIT)]
    zeros = dict.fromkeys(numbers, 0.0)
    records: list[dict[str, Any]] = [zeros.copy() for _ in frame["NAME"]]
    for name in numbers:
        rows = np.flatnonzero(frame[name])
        for row, value in zip(rows.tolist(), frame[name][rows].tolist(), strict=True):
            records[row][name] = value
    for record, element_type in zip(records, frame.get("ELEMENT_TYPE", ()), strict=False):
        record["ELEMENT_TYPE"] = element_type
    return records


def _closure(orbit: Floats, name: str) -> list[str]:
    miss = np.abs(orbit[-1] - orbit[0]).max()
    if miss > _NOT_CLOSED:
        raise InputError(
            f"the orbit in {name} is not closed: its ends differ by {miss:.2g} (m or rad). "
            "A periodic TWISS of the whole ring is needed"
        )
    return [f"The table's orbit closes only to {miss:.1e} (m or rad)."] if miss > 1e-9 else []


def _runs_against_the_beam(table: TfsTable) -> bool:
    flag = table.header("BV_FLAG") if "BV_FLAG" in table.headers else 1
    if abs(flag) != 1:
        raise InputError(f"{table.source} has BV_FLAG = {flag:g}, which must be 1 or -1")
    return flag < 0 or table.headers.get("REFERENCE_FRAME", "").strip('"').lower() == "reverse"
