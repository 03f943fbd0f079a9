"""Letting the orbit of a table answer to changes, where the table has what that takes."""

import math

from ..errors import InputError
from ..kernels import stages as col
from ..model.closed import meeting_their_table
from ..model.setup import Setup
from ..model.turn import beam, path_of, solution, static
from .magnets import lacking_columns
from .rows import Twiss

_SAME_TUNE, _OTHER_OPTICS = 1e-4, 1e-2
_STAYS_FIXED = "The orbit stays fixed when a setting changes, since "


def with_closed_orbit(setup: Setup, twiss: Twiss, *, is_required: bool) -> Setup:
    """``setup`` must be the table's ring as it stands, with no setting changed."""
    try:
        closed, notes = _closed(setup, twiss)
    except InputError as error:
        if is_required:
            raise InputError(f"this lattice's orbit cannot be closed, since {error}") from None
        return setup.replace(notes=[*setup.notes, f"{_STAYS_FIXED}{error}."])
    return closed.replace(notes=[*setup.notes, *notes]) if notes else closed


def _closed(setup: Setup, twiss: Twiss) -> tuple[Setup, list[str]]:
    if lacking := lacking_columns(twiss.rows):
        remedy = (
            "give the xtrack Line itself to read_lattice"
            if twiss.rows[0].by_xtrack
            else "export the table with all its columns"
        )
        raise InputError(f"the table lacks {', '.join(lacking)}: {remedy}")
    ring = meeting_their_table(path_of(setup), beam(setup))[: len(static(setup))]
    closed = setup.replace(elements=[*ring, *setup.elements[len(ring) :]], orbit="closed")
    try:
        tunes = solution(closed, col.COUNT_TURNS).tunes()
    except InputError as error:
        raise InputError(f"by the table's columns {error}") from None
    theirs = [twiss.header.get(name, math.nan) for name in ("tune_x", "tune_y")]
    apart = max(abs(math.remainder(a - b, 1)) for a, b in zip(tunes, theirs, strict=True))
    if not apart > _SAME_TUNE:
        return closed, []
    differ = (
        f"the table's columns give the tunes {tunes[0]:.5f} and {tunes[1]:.5f}, and its header "
        f"{theirs[0]:.5f} and {theirs[1]:.5f}"
    )
    if apart > _OTHER_OPTICS:
        raise InputError(f"{differ}: read the lattice itself with read_lattice")
    return closed, [f"The lattice has focusing that no column shows: {differ}."]
