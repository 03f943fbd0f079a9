"""What to tell a user who misaligns elements."""

from collections.abc import Iterable

from .elements import Dipole
from .on_orbit import OrbitDipole
from .setup import Setup

WITHOUT_ORBIT = (
    "Misalignments are only part of the effect here: the closed orbit is held fixed, and its "
    "response to them can matter as much or more. For the whole effect, put them into an optics "
    "code and read its TWISS table."
)
_WITHOUT_FRINGE = (
    "These dipoles have no fringe fields, which in a real magnet undo most of a pitch: its effect "
    "is overstated."
)
_MOVING_THE_ORBIT = {"roll", "pitch", "field_error", "dx", "dy", "kick_x", "kick_y", "k1l", "tilt"}


def caveats(setup: Setup, changed: Iterable[str]) -> list[str]:
    """The setup's notes, and those that changes of these settings call for."""
    elements = {element.name: element for element in setup.split_arcs().elements}
    notes = list(setup.notes)
    for name, _, parameter in (setting.rpartition(".") for setting in changed):
        element = elements.get(name)
        if parameter in _MOVING_THE_ORBIT:
            notes.append(WITHOUT_ORBIT)
        has_fringe = isinstance(element, OrbitDipole) and element.fringe
        if parameter == "pitch" and isinstance(element, Dipole) and not has_fringe:
            notes.append(_WITHOUT_FRINGE)
    return list(dict.fromkeys(notes))
