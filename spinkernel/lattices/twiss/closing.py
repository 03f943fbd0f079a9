"""Letting the orbit of a table answer to changes, where the table has what that takes."""

import math

from ...errors import InputError
from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...model.description import beam, path_of, static
from ...model.dynamics.one_turn import SLIGHT_TUNE_SHIFT, solution, third_order_tune_shift
from ...model.dynamics.table_orbit import meeting_their_table
from ...model.setup import Setup
from .magnets import lacking_columns
from .rows import Twiss

SAME_TUNE, OTHER_OPTICS = 1e-4, 1e-2
_LARGEST_SHIFT = 1e-2  # of a tune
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
        solved = solution(closed, found.COUNT_CROSSINGS)
    except InputError as error:
        raise InputError(f"by the table's columns {error}") from None
    return closed, _on_a_large_orbit(closed) + _on_other_tunes(solved.second_order_tunes(), twiss)


def _on_a_large_orbit(setup: Setup) -> list[str]:
    """The other code's orbit lacks third-order terms, so it is no reference where they count."""
    shift = third_order_tune_shift(setup)
    if shift < SLIGHT_TUNE_SHIFT:
        return []
    cause = (
        "the lattice's own orbit is so large that terms of third order, such as the quadrupoles' "
        f"end fields, move a tune by {shift:.2g}"
    )
    if not shift < _LARGEST_SHIFT:
        raise InputError(f"{cause}: check its steerers, and switch off its bumps")
    return [f"The orbit's response to errors may be off by some percent, since {cause}."]


def _on_other_tunes(tunes: Floats, twiss: Twiss) -> list[str]:
    theirs = [twiss.header.get(name, math.nan) for name in ("tune_x", "tune_y")]
    apart = max(abs(math.remainder(a - b, 1)) for a, b in zip(tunes, theirs, strict=True))
    if not apart > SAME_TUNE:
        return []
    differ = (
        f"the table's columns give the tunes {tunes[0]:.5f} and {tunes[1]:.5f}, and its header "
        f"{theirs[0]:.5f} and {theirs[1]:.5f}"
    )
    if apart > OTHER_OPTICS:
        raise InputError(f"{differ}: read the lattice itself with read_lattice")
    return [f"The lattice has focusing that no column shows: {differ}."]
