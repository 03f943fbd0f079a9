"""xtrack's kinds of element in MAD-X's terms, and its slices that make sense only together."""

import dataclasses
import functools
import re

import numpy as np

from ..twiss.rows import INDEX, LAST_INDEX, Row

_KINDS = {
    "Pickup": "MONITOR",  # our name for an element of a live line
    r"Drift(Exact)?(Slice\w*)?|Marker|\w*Limit\w+|\w*Monitor|(ThickSlice)?Device": "DRIFT",
    r"ThinSlice\w+(Entry|Exit)|(Dipole|Multipole|Magnet)Edge": "DIPEDGE",
    r"(Thin|Thick)SliceR?Bend|Bend": "SBEND",
    r"((Thin|Thick)Slice)?Quadrupole": "QUADRUPOLE",
    r"((Thin|Thick)Slice)?Sextupole": "SEXTUPOLE",
    r"((Thin|Thick)Slice)?Octupole": "OCTUPOLE",
    r"((Thin|Thick)Slice)?Multipole|Magnet|SimpleThin(Bend|Quadrupole)": "MULTIPOLE",
    r"((Thin|Thick)Slice)?Cavity": "RFCAVITY",
    r"(ThickSlice)?(Uniform)?Solenoid": "SOLENOID",
}
_STRENGTH = re.compile(r"K\dS?L|[HV]KICK|ANGLE")


@functools.cache
def kind_of(element_type: str) -> str:
    matches = (kind for types, kind in _KINDS.items() if re.fullmatch(types, element_type, re.I))
    return next(matches, element_type.upper())


def with_whole_rbends(rows: list[Row]) -> list[Row]:
    """Each sliced RBend with a straight body as one row: its slices leave the design frame."""
    whole: list[Row] = []
    inside: list[Row] = []
    for row in rows:
        turns_frame = row.kind == "DIPEDGE" and _is_slice(row) and row.cells.get("ANGLE")
        if inside and turns_frame:
            whole += _joined([*inside, row])
            inside = []
        elif inside or turns_frame:
            inside.append(row)
        else:
            whole.append(row)
    if inside:
        raise inside[0].error("the line begins or ends inside this bend: cycle it to a drift")
    return whole


def _is_slice(row: Row) -> bool:
    return "slicerbend" in row.cells["ELEMENT_TYPE"].lower()


def _joined(rows: list[Row]) -> list[Row]:
    """The bend, and behind it the markers that were in it."""
    first, last = rows[0], rows[-1]
    slices, others = [r for r in rows if _is_slice(r)], [r for r in rows if not _is_slice(r)]
    for row in others:
        if row.kind not in ("DRIFT", "MONITOR") or row.length:
            raise row.error(
                "it is inside an RBend with a straight body, where the table leaves the design "
                "frame: give that bend rbend_model='curved-body'"
            )
    length = sum(row.length for row in slices)
    strengths = filter(_STRENGTH.fullmatch, first.cells)
    cells = first.cells | {name: sum(row.cells[name] for row in slices) for name in strengths}
    cells |= {"LENGTH": length, LAST_INDEX: last.cells.get(INDEX, 0)}
    if "E1" in cells:  # an edge's row has its angle and its fringe integral in the first columns
        cells |= {"E2": last.cells["E1"], "FINTX": last.cells["FINT"], "H1": 0.0}
    bend = dataclasses.replace(
        first,
        name=first.name.rpartition("..")[0] or first.name,
        kind="RBEND",
        length=length,
        orbit=np.array([first.orbit[0], last.orbit[1]]),
        cells=cells,
    )
    return [bend, *(dataclasses.replace(row, orbit=last.orbit[[1, 1]]) for row in others)]
