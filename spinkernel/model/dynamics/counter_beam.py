"""The same hardware, as the counter-rotating beam meets it."""

from __future__ import annotations

from ..description import Description, Ring, beam, static
from ..elements.bends import MagnetsBend
from ..numbers import unchecked_copy
from .one_turn import steered


def other_beam(setup: Ring, flip_magnets: bool) -> Ring:
    """For a setup whose settings may be arrays. The driver stays last."""
    hardware, polarity = steered(setup), 1.0 if flip_magnets else -1.0
    ring, particles = static(hardware), beam(setup)
    met = (*ring[::-1], *hardware.elements[len(ring) :])
    elements = tuple(unchecked_copy(e, e._reversed(particles, polarity)) for e in met)
    changes = {"elements": elements, "clockwise": not setup.clockwise, "correction": None}
    turned = unchecked_copy(setup, changes)
    turned._memo.tolerates_faults = setup._memo.tolerates_faults
    return turned


def needs_flip(setup: Description) -> bool:
    """Whether magnets bend this ring, so that the other beam needs them flipped."""
    try:
        other_beam(setup, flip_magnets=False)
    except MagnetsBend:
        return True
    return False
