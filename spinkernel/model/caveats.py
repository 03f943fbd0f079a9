"""What to tell a user of settings that act only in part, or not at all."""

from collections.abc import Collection, Container, Iterable, Iterator
from functools import cache
from typing import Any, cast

import numpy as np

from ..text import listed
from .description import (
    Description,
    batched,
    beam,
    channels,
    driver,
    has_driver,
    path_of,
    static,
    static_length,
    with_arcs_split,
)
from .drivers import Driver, RFSolenoid, WienFilter
from .elements import (
    Cavity,
    Dipole,
    ElectricQuadrupole,
    Element,
    FieldRegion,
    Monitor,
    Quadrupole,
    Solenoid,
    Steerer,
)
from .elements.base import ERROR_COLUMNS, MOTIONS, Magnet
from .elements.on_orbit import OrbitDipole, OrbitKick
from .elements.poles import POLES
from .elementwise import anywhere
from .numbers import is_set, settings_of

WITHOUT_ORBIT = (
    "Misalignments are only part of the effect here: the closed orbit is held fixed, and its "
    "response undoes most of it. For the whole effect use orbit='closed' on a ring with its "
    "optics, such as a lattice or cosy(optics=True)."
)
_WITHOUT_FRINGE = (
    "These dipoles have no fringe fields, which in a real magnet undo most of a pitch: its effect "
    "is overstated."
)
_MOVING_THE_ORBIT = {*MOTIONS, "field_error", *POLES, "tilt"}
_WITHOUT_ENDS = (
    "The filter's field integrals are turned by its pitch and yaw, with no end fields. In a real "
    "filter those undo most of that, so this is the largest effect that the tilt can have."
)
_THIN_AND_TILTED = (
    "A tilted solenoid with no length steers the beam, but does not focus it or couple the planes. "
    "That changes the tilt's effect by about the solenoid's angle in rad: give it its length."
)
_SHAKING = (
    "The driver's forces do not cancel, so it shakes the beam, which a fixed orbit leaves out. "
    "That can change the strength several times: use orbit='closed' on a ring with its optics."
)
_ONLY_READ = "With no correction, the monitors' errors have no effect but on their readings."
_FACES = {"e1", "e2", "hgap", "fint", "fintx"}
_OTHER_OPTICS = {"index", "voltage", "harmonic"}
_OPTICS = _FACES | _OTHER_OPTICS
# All other settings give a magnet a field.
_SHAPING = {*ERROR_COLUMNS, *_OPTICS, "length", "tilt", "x", "y"}
_LENSES = (Quadrupole, ElectricQuadrupole)
_SHIFTS = ("dx", "dy", "ds")
_SLIGHT_FORCE = 1e-3  # of the spin's kick: on a closed orbit it changes a strength by under 1%
_NAMED = 4


def _on_a_fixed_orbit(element: Element, changed: Iterable[str]) -> Iterator[str]:
    has_fringe = isinstance(element, OrbitDipole) and element.fringe
    for parameter in changed:
        if parameter in _MOVING_THE_ORBIT:
            yield WITHOUT_ORBIT
        if parameter == "pitch" and isinstance(element, Dipole) and not has_fringe:
            yield _WITHOUT_FRINGE


def caveats(setup: Description, changed: Iterable[str]) -> list[str]:
    """The setup's notes, and those that changes of these settings call for."""
    notes = list(setup.notes)
    if setup.orbit == "closed":
        return notes
    elements = {element.name: element for element in static(with_arcs_split(setup))}
    reached = (setting for name in changed for setting in setup._wiring.reached_by(name))
    for name, _, parameter in (setting.rpartition(".") for setting in reached):
        notes += _on_a_fixed_orbit(elements[name], [parameter]) if name in elements else []
    return list(dict.fromkeys(notes))


def _changed_in(element: Element) -> Iterable[str]:
    """Its errors that are set, and whatever ``replace`` or a scan has set."""
    memo = element._memo
    if memo.origin:
        return {*_changed_in(memo.origin[0]), *memo.origin[1]}
    if memo.errors is None:
        memo.errors = tuple(name for name in ERROR_COLUMNS if is_set(getattr(element, name, 0.0)))
    return memo.errors


@cache
def _strengths_of(kind: Any) -> tuple[str, ...]:
    """The main one comes first, since it is nearly always set."""
    fields = sorted(settings_of(kind).values(), key=lambda field: "optional" in field.metadata)
    return tuple(field.name for field in fields if field.name not in _SHAPING)


def _has_field(magnet: Magnet, setup: Description) -> bool:
    for name in _strengths_of(cast(Any, type(magnet))):
        if isinstance(value := getattr(magnet, name), np.ndarray) or value:
            return True
    steerers = channels(setup)[1] if magnet._kicks(beam(setup)) else ()
    return any(setup.elements[channel.element] is magnet for channel in steerers)


def _ignored(element: Element, setup: Description) -> Collection[str]:
    """The settings of an element that have no effect as things stand."""
    is_closed = setup.orbit == "closed"
    if isinstance(element, Driver):
        replaced: tuple[str, ...] = (
            ("harmonic", "detuning") if element.rf_frequency is not None else ()
        )
        if not is_closed or not np.any(path_of(setup)[-1].length):
            replaced += ("length",)
        return (*replaced, *_SHIFTS, "roll") if isinstance(element, RFSolenoid) else replaced
    if not is_closed and isinstance(element, Solenoid):
        return ("length",)
    if not is_closed:
        return _OTHER_OPTICS if isinstance(element, OrbitDipole) else _OPTICS
    if isinstance(element, Cavity):
        return () if is_set(element.voltage) else ("harmonic",)
    if not isinstance(element, Magnet):
        return ()
    if not _has_field(element, setup):
        return (
            ()
            if isinstance(element, OrbitKick) and any(map(any, element.hides or ()))
            else (*ERROR_COLUMNS, "tilt")
        )
    if isinstance(element, Solenoid) and not element._poles():
        is_tilted = is_set(element.pitch) or is_set(element.yaw)
        is_long = is_set(element.length) or is_set(getattr(element, "field_length", 0.0))
        return (*(() if is_long else _SHIFTS), *(() if is_tilted else ("roll",)))
    if isinstance(element, Dipole):
        is_soft = any(map(is_set, element._softness()))
        return () if is_soft else ("hgap", "fint", "fintx")
    if isinstance(element, Steerer):
        is_uniform = element._poles().keys() <= {"kick_x", "kick_y"}
    else:
        is_uniform = isinstance(element, FieldRegion) and not is_set(element.b_z)
    return ("dx", "dy") if is_uniform else ()


def _on_the_driver(setup: Description) -> Iterator[str]:
    rf, particles = driver(setup), beam(setup)
    if isinstance(rf, WienFilter) and (is_set(rf.pitch) or is_set(rf.yaw)):
        yield _WITHOUT_ENDS
    if setup.orbit == "fixed" and not rf._is_matched():
        force = np.hypot(*rf._deflection(particles, particles, is_closed=False))
        if is_set(getattr(rf, "skew", 0.0)) or np.any(
            force > _SLIGHT_FORCE * abs(rf.kick(particles))
        ):
            yield _SHAKING


def _on_the_steerers(setup: Description) -> Iterator[str]:
    steered = ((setup.elements[index], "xy"[plane]) for index, plane in channels(setup)[1])
    undone = [
        f"{element.name}.{name}"
        for element, plane in steered
        if element._memo.origin
        for name in _given_in(element, (f"kick_{plane}", f"e_{plane}"))
    ]
    if undone:
        yield (
            "The correction sets these kicks too, and so undoes them as far as it can: "
            f"{listed(undone, _NAMED)}. For a bump, give it a target."
        )


def _on_the_length(setup: Description) -> Iterator[str]:
    if setup.orbit == "closed" and setup.circumference is not None:
        room = path_of(setup)[-1].length if has_driver(setup) else 0.0
        excess = abs(static_length(setup) + room - setup.circumference)
        if anywhere(excess > 1e-7 * setup.circumference):
            yield (
                "The elements' lengths differ from the circumference by up to "
                f"{np.max(excess):.3g} m. The orbit follows the lengths, and f_rev the "
                "circumference."
            )


def notes_on(setup: Description, ends: dict[str, np.ndarray]) -> list[str]:
    """The notes of a result, whose scan has these first and last values."""
    setup = batched(setup, ends)
    notes, idle, is_closed = list(setup.notes), [], setup.orbit == "closed"
    for element in [e for e in setup.elements if e._memo.errors != ()]:
        if is_closed and isinstance(element, _LENSES) and is_set(element.k1l):
            continue  # all its settings act, and most errors are those of such lenses
        if not (element._memo.origin or _changed_in(element)):
            continue
        if ignored := _ignored(element, setup):
            idle += [f"{element.name}.{name}" for name in _given_in(element, ignored)]
        if not is_closed:
            if not isinstance(element, Driver):
                notes += _on_a_fixed_orbit(element, _given_in(element, _MOVING_THE_ORBIT))
        elif isinstance(element, Monitor) and not setup.correction:
            notes += [_ONLY_READ] if _given_in(element, MOTIONS) else []
        elif isinstance(element, Solenoid) and _is_thin_and_tilted(element):
            notes.append(_THIN_AND_TILTED)
    if idle:
        notes.append(f"These settings have no effect here: {listed(idle, _NAMED)}.")
    notes += _on_the_steerers(setup) if setup.correction else []
    notes += _on_the_driver(setup) if has_driver(setup) else []
    return list(dict.fromkeys([*notes, *_on_the_length(setup)]))


def _is_thin_and_tilted(element: Solenoid) -> bool:
    if isinstance(element, Driver) or is_set(element.length):
        return False
    return is_set(element.pitch) or is_set(element.yaw)


def _given_in(element: Element, among: Container[str]) -> list[str]:
    changed = [name for name in _changed_in(element) if name in among]
    return sorted([name for name in changed if _is_given(element, name)]) if changed else changed


def _is_given(element: Element, name: str) -> bool:
    value = getattr(element, name)
    return isinstance(value, np.ndarray) or value != settings_of(type(element))[name].default
