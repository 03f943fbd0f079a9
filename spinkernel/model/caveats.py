"""What to tell a user who misaligns elements on a fixed orbit."""

from collections.abc import Iterable

from .description import Description, static, with_arcs_split
from .elements import Dipole
from .elements.base import MOTIONS
from .elements.on_orbit import OrbitDipole

WITHOUT_ORBIT = (
    "Misalignments are only part of the effect here: the closed orbit is held fixed, and its "
    "response undoes most of it. For the whole effect use orbit='closed' on a ring with its "
    "optics, such as a lattice or cosy(optics=True)."
)
_WITHOUT_FRINGE = (
    "These dipoles have no fringe fields, which in a real magnet undo most of a pitch: its effect "
    "is overstated."
)
_MOVING_THE_ORBIT = {*MOTIONS, "field_error", "kick_x", "kick_y", "k1l", "k2l", "tilt"}


def caveats(setup: Description, changed: Iterable[str]) -> list[str]:
    """The setup's notes, and those that changes of these settings call for."""
    notes = list(setup.notes)
    if setup.orbit == "closed":
        return notes
    elements = {element.name: element for element in static(with_arcs_split(setup))}
    for name, _, parameter in (setting.rpartition(".") for setting in changed):
        element = elements.get(name)
        if element is not None and parameter in _MOVING_THE_ORBIT:
            notes.append(WITHOUT_ORBIT)
        has_fringe = isinstance(element, OrbitDipole) and element.fringe
        if parameter == "pitch" and isinstance(element, Dipole) and not has_fringe:
            notes.append(_WITHOUT_FRINGE)
    return list(dict.fromkeys(notes))
