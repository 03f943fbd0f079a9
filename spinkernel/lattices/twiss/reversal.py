"""Tables that run against the beam: MAD-X's BV=-1 and xtrack's reverse=True.

Both show the ring with time reversed, in which an EDM tilts the axis the wrong way. The real
beam meets the rows in the other order, and its frame is turned by π about y.
"""

import dataclasses
import math

from .rows import Row

REVERSED = (
    "The table runs against the beam (BV=-1 or reverse=True). The ring is in the beam's own order "
    "and frame, whose x and z are opposite to the table's."
)
_ODD = ("ANGLE", "K0L", "K2L", "K1SL", "K3SL")
_ODD_IN_MADX = (*_ODD, "HKICK", "TILT", "E1", "E2")
_ODD_IN_DIPEDGE = ("TILT",)  # BV does not act on it, and it focuses either beam alike
_ODD_IN_XTRACK = (*_ODD, "VKICK")  # the signs that reverse=True changed
_NO_KICK = 1e-8  # rad


def turned_round(rows: list[Row]) -> list[Row]:
    _check_faces(rows)
    return [
        dataclasses.replace(row, orbit=row.orbit[::-1] * [-1, 1, 1, -1] + 0.0, cells=_cells(row))
        for row in reversed(rows)
    ]


def _check_faces(rows: list[Row]) -> None:
    """MAD-X 5.09 lets a bend's faces focus with the wrong sign under BV=-1, unless it has a K0."""
    expected = found = 0.0
    worst = (0.0, rows[0])
    for row in rows:
        cells = row.cells
        if row.length and cells.get("ANGLE") and not cells.get("TILT") and "E1" in cells:
            (_, _, y0, py0), (_, _, y1, py1) = row.orbit
            faces = math.tan(cells["E1"]) * y0 + math.tan(cells.get("E2", 0.0)) * y1
            kick = -cells["ANGLE"] / row.length * faces
            expected += kick * kick
            found += kick * (py1 - py0 - cells.get("K1L", 0.0) * (y0 + y1) / 2)
            worst = max(worst, (abs(kick), row), key=lambda pair: pair[0])
    if worst[0] > _NO_KICK and found < -expected / 2:
        raise worst[1].error(
            "its faces deflect the orbit the wrong way, as MAD-X has it under BV=-1 in a bend "
            "without K0. Give the bends K0=ANGLE/L, or read the sequence with read_lattice"
        )


def _cells(row: Row) -> dict[str, float]:
    cells = dict(row.cells)
    odd: tuple[str, ...] = _ODD_IN_XTRACK if row.by_xtrack else _ODD_IN_MADX
    if row.kind == "DIPEDGE":
        odd = odd if row.by_xtrack else _ODD_IN_DIPEDGE
    elif row.kind in ("SBEND", "RBEND"):
        if cells.get("FINTX", 0) < 0:
            cells["FINTX"] = cells.get("FINT", -1.0)
        for entry, leaving in (("E1", "E2"), ("H1", "H2"), ("FINT", "FINTX")):
            if entry in cells and leaving in cells:
                cells[entry], cells[leaving] = cells[leaving], cells[entry]
    return cells | {name: 0.0 - cells[name] for name in odd if name in cells}
