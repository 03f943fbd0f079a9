"""What a setup is made of: its fields, their checks, and its settings by name. It solves nothing.

``dynamics`` computes from a description, and ``Setup`` adds the public methods above both.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..collector import collecting_later
from ..errors import InputError, one_of
from .addressing import KNOB, OWN, PARTICLE, Addresses, needs_dipoles, split, with_driver_last
from .correction import Channel, OrbitCorrection, channels_of
from .drivers import Driver, WienFilter
from .elements import Drift, Element
from .elements.base import with_settings
from .elements.on_orbit import OnOrbit
from .elementwise import anywhere
from .free_space import make_room
from .knobs import Girder, Knob, checked_knobs, is_pattern
from .numbers import (
    FINITE,
    POSITIVE,
    Remembering,
    Rule,
    Value,
    all_of,
    as_record,
    check_settings,
    checked_flag,
    checked_number,
    option,
    setting,
    settings_of,
    unchecked_copy,
)
from .particle import LIGHT_SPEED, Beam, Particle, as_particle, beam_of
from .wiring import Changes, Dials, Wiring, require_free_names, with_fitting

Ring = TypeVar("Ring", bound="Description")

_CHOICES = (
    "particle",
    "clockwise",
    "edm_sign",
    "elements",
    "notes",
    "orbit",
    "correction",
    "knobs",
)
_REWIRING = {"particle", "clockwise", "knobs"}  # choices after which the knobs are turned anew
_MANY_SETTINGS = 500
_OFFSET = Rule("a number within ±0.1", lambda delta: abs(delta) < 0.1)
_NO_DRIVER = WienFilter("no driver", e_integral=0.0)
_DRIFT = Drift("driver")
_length_of = attrgetter("length")


class Address(NamedTuple):
    """Where a setting's name leads, and what its value may be."""

    owner: int
    parameter: str
    unit: str
    rule: Rule
    may_be_none: bool


@dataclass(slots=True)
class Layout:
    """What follows from the kinds and the order of the elements.

    Copies that differ only in their numeric settings share one. Each entry is found when needed.
    """

    addresses: Addresses | None = None
    settings: dict[str, Address] = field(default_factory=dict)
    wiring: Wiring | None = None
    knobs_json: str | None = None
    channels: tuple[list[Channel], list[Channel]] | None = None  # of the correction
    is_table: bool | None = None  # whether its magnets come from a lattice
    table_reach: float | None = None  # how large that lattice's own orbit is
    electric: list[int] | None = None  # the elements with an electric precession


@dataclass(slots=True)
class Memo:
    """What one setup keeps beside its fields."""

    layout: Layout = field(default_factory=Layout)
    beam: Beam | None = None
    path: tuple[Element, ...] | None = None
    static_length: Value = None  # of all elements but the driver
    split: Any = None  # the same ring, with each dipole of an arc as an element
    solution: Any = None  # the closed orbit, as `dynamics` has found it
    late_fault: Any = None  # of each sample: what a measurement met beyond the closed orbit
    tolerates_faults: bool = False  # set by `tolerant`


@dataclass(frozen=True, repr=False)
class Description(Remembering[Memo]):
    """The fields of a ``Setup``, which says what they mean."""

    elements: Sequence[Element]
    _: KW_ONLY
    particle: Particle
    momentum: float = setting("MeV/c", rule=POSITIVE)
    edm: float = setting("e·cm", 0.0)
    circumference: float | None = setting("m", None, POSITIVE)
    clockwise: bool = False
    edm_sign: str = "bmt"
    notes: Sequence[str] = ()
    orbit: str = option(None, "fixed")
    correction: OrbitCorrection | None = option(None, None)
    momentum_offset: float = option("1", rule=_OFFSET)
    knobs: Sequence[Knob | Girder] = option(None, ())
    # No argument: a setup that is built from another's fields has its knobs at 0 and the same ring.
    _dials: Dials | None = field(default=None, init=False, hash=False)

    _new_memo = Memo

    def __post_init__(self) -> None:
        check_settings(self)
        one_of("edm_sign", self.edm_sign, ("paper", "bmt"))
        one_of("orbit", self.orbit, ("fixed", "closed"))
        object.__setattr__(self, "elements", with_driver_last(self.elements))
        object.__setattr__(self, "particle", as_particle(self.particle))
        object.__setattr__(self, "clockwise", checked_flag("clockwise", self.clockwise))
        notes = (self.notes,) if isinstance(self.notes, str) else tuple(map(str, self.notes))
        object.__setattr__(self, "notes", notes)
        self._require_length()
        object.__setattr__(self, "knobs", checked_knobs(self.knobs))
        if self.knobs:
            if needs_dipoles(self.knobs, self.elements):
                object.__setattr__(self, "elements", tuple(split(self.elements)))
            require_free_names(self.knobs, self.elements, (*_CHOICES, *dir(type(self))))
            _ = self._wiring  # which checks what the knobs name
        if self.correction is not None:
            correction = as_record("correction", OrbitCorrection, self.correction)
            object.__setattr__(self, "correction", correction)
            if self.orbit != "closed":
                raise InputError("a correction steers the closed orbit: it needs orbit='closed'")
            self._memo.layout.channels = channels_of(correction, self.elements)

    def __getitem__(self, name: str) -> Any:
        setup = self._addressing([name])
        if (place := setup._addresses.find(name)) is None:
            first, *others = (setup[match] for match in setup._addresses.meant_by(name, _CHOICES))
            if any(value != first for value in others):
                raise InputError(
                    f"the settings that {name!r} matches differ: read each by its name"
                )
            return first
        if setup._dials and (long_name := setup._addresses.name_of(place)) in setup._dials:
            return setup._dials[long_name]
        return 0.0 if place[0] == KNOB else getattr(setup._owner(place[0]), place[1])

    @property
    def _addresses(self) -> Addresses:
        layout = self._memo.layout
        if layout.addresses is None:
            layout.addresses = Addresses(self.elements, self.knobs)
        return layout.addresses

    @property
    def _wiring(self) -> Wiring:
        layout = self._memo.layout
        if layout.wiring is None:
            layout.wiring = Wiring(self.knobs, self._addresses, self._owner)
        return layout.wiring

    def _require_length(self) -> None:
        if self.circumference is None and not any(e.length for e in static(self)):
            raise InputError("the ring has no length: give circumference, or the elements' lengths")

    def _owner(self, index: int) -> Any:
        return self.elements[index] if index >= 0 else self if index == OWN else self.particle

    def _addressing(self, names: Iterable[str]) -> Self:
        """The setup in which these names are found: ``"D3.roll"`` needs the arcs' own dipoles."""
        return with_arcs_split(self) if self._addresses.needs_split(names) else self

    def _address(self, name: str, also: Iterable[str] = _CHOICES) -> Address:
        """``also`` are further names that the error for an unknown one may suggest."""
        known = self._memo.layout.settings
        if name not in known:
            owner, parameter = self._addresses.locate(name, also)
            if owner == KNOB:
                known[name] = Address(owner, name, self._addresses.knob_units[name], FINITE, False)
                return known[name]
            declared = settings_of(type(self._owner(owner)))[parameter]
            unit, rule = declared.metadata["unit"], declared.metadata["rule"]
            known[name] = Address(owner, declared.name, unit, rule, declared.default is None)
        return known[name]

    def _changed(self, settings: Mapping[str, Any], *, is_checked: bool) -> Self:
        changes: Changes = {OWN: {}}
        known = self._memo.layout.settings
        for name, value in settings.items():
            if (address := known.get(name)) is None:
                if is_pattern(name) and not self._addresses.find(name):
                    plain = {
                        n: settings[given] for n, given in self._addresses.givers(settings).items()
                    }
                    return self._changed(plain, is_checked=is_checked)
                address = self._address(name)
            owner, parameter, _, rule, may_be_none = address
            if (new := changes.get(owner)) is None:
                new = changes[owner] = {}
            elif parameter in new:
                first = next(other for other in settings if known[other][:2] == (owner, parameter))
                raise InputError(f"{first} and {name} are the same setting: give one")
            if not (is_checked or (may_be_none and value is None)):
                value = checked_number(name, value, rule)
                value = int(value) if rule.is_whole else value
            new[parameter] = value
        if KNOB in changes or self._dials:
            return self._with_knobs(changes)
        return self._with(changes)

    def _with_knobs(self, changes: Changes) -> Self:
        dials = dict(self._dials or {})
        girders = self._wiring.turn(dials, changes, self._owner)
        setup = self._with(changes)
        elements, path = list(setup.elements), path_of(setup) if girders else ()
        for girder in girders:
            self._wiring.carry(girder, dials, elements, path, -1.0 if self.clockwise else 1.0)
        return with_same_layout(setup, {"elements": tuple(elements), "_dials": dials or None})

    def _with(self, changes: Changes) -> Self:
        own = changes.pop(OWN)
        if PARTICLE in changes:
            own["particle"] = unchecked_copy(self.particle, changes.pop(PARTICLE))
        elements = list(self.elements)
        for index, new in changes.items():
            elements[index] = with_settings(elements[index], new)
        if resized := [index for index, new in changes.items() if "length" in new]:
            own = self._keeping_length(elements, resized) | own
        copy = with_same_layout(self, own | {"elements": tuple(elements)})
        if not resized:
            copy._memo.static_length = static_length(self)
        return copy

    def _keeping_length(self, elements: list[Element], resized: list[int]) -> dict[str, Any]:
        """Make room for the driver and the solenoids. Returns what the setup itself must change."""
        has_room = has_driver(self) and bool(np.any(_driver_takes_room(self)))
        notes, is_kept = make_room(self.elements, elements, resized, has_room, self.orbit)
        changes = {"notes": tuple(dict.fromkeys([*self.notes, *notes]))} if notes else {}
        return changes if is_kept else changes | {"circumference": circumference(self)}


def with_same_layout(setup: Ring, changes: Mapping[str, Any]) -> Ring:
    """An unchecked copy whose elements are of the same kinds, and in the same order."""
    copy = unchecked_copy(setup, changes)
    copy._memo.layout = setup._memo.layout
    copy._memo.tolerates_faults = setup._memo.tolerates_faults
    return copy


def replaced(setup: Ring, settings: dict[str, Any]) -> Ring:
    """A checked copy with other settings or choices."""
    choices = {name: settings.pop(name) for name in _CHOICES if name in settings}
    setup = _rebuilt(setup, choices) if choices else setup
    with collecting_later() if len(settings) > _MANY_SETTINGS else nullcontext():
        setup = setup._addressing(settings)._changed(settings, is_checked=False)
    setup._require_length()
    return setup


def _rebuilt(setup: Ring, choices: dict[str, Any]) -> Ring:
    """With other choices. A knob that stays keeps its value. One that goes leaves its effect."""
    if "elements" in choices:  # they are taken as they stand, so every knob starts at 0
        if not setup.knobs or "knobs" in choices:
            return dataclasses.replace(setup, **choices)
        bare = dataclasses.replace(setup, **choices, knobs=())
        return with_fitting(setup.knobs, lambda some: dataclasses.replace(bare, knobs=some))
    if _REWIRING.isdisjoint(choices):  # so the knobs need no second check
        copy = dataclasses.replace(setup, **choices, knobs=())
        copy._memo.layout.wiring = setup._memo.layout.wiring
        return with_same_layout(copy, {"knobs": setup.knobs, "_dials": setup._dials})
    knobs = choices["knobs"] = checked_knobs(choices.get("knobs", setup.knobs))
    kept = Addresses(setup.elements, [knob for knob in knobs if knob in setup.knobs]).knob_units
    turned = {name: value for name, value in (setup._dials or {}).items() if name in kept}
    if not turned:
        return dataclasses.replace(setup, **choices)
    at_rest = setup._changed(dict.fromkeys(turned, 0.0), is_checked=True)
    return dataclasses.replace(at_rest, **choices)._changed(turned, is_checked=True)


def with_dials(setup: Ring, dials: Dials | None) -> Ring:
    """A copy that knows which part of its values is due to its knobs."""
    return with_same_layout(setup, {"_dials": dials}) if dials else setup


def as_it_stands(setup: Ring) -> Ring:
    """The same ring with its knobs at 0: each setting has taken over what they added to it."""
    return with_same_layout(setup, {"_dials": None}) if setup._dials else setup


def batched(setup: Ring, settings: Mapping[str, Value]) -> Ring:
    """A private copy whose settings are checked arrays that broadcast against each other."""
    return setup._addressing(settings)._changed(settings, is_checked=True) if settings else setup


def tolerant(setup: Ring) -> Ring:
    """A copy in which a sample with no closed orbit gets a harmless turn, and raises nothing."""
    copy = with_same_layout(setup, {})
    copy._memo.tolerates_faults = True
    return copy


def with_arcs_split(setup: Ring) -> Ring:
    """The same ring, with each dipole of an arc as an element."""
    if not setup._addresses.has_arcs:
        return setup
    if setup._memo.split is None:
        parted = dataclasses.replace(setup, elements=split(setup.elements))
        setup._memo.split = with_dials(parted, setup._dials)
    return setup._memo.split


def is_setting(setup: Description, name: str) -> bool:
    """Whether ``name`` addresses a numeric setting, or is a pattern that matches some."""
    addresses = setup._addressing([name])._addresses
    return bool(addresses.find(name) or (is_pattern(name) and addresses.matches(name)))


def units_and_rules(
    setup: Description, names: Sequence[str], also: Iterable[str] = ()
) -> dict[str, tuple[str, Rule]]:
    """The unit and the rule of each named setting. ``also`` are other names to suggest."""
    setup, found = setup._addressing(names), {}
    for name in names:
        if name in _CHOICES:
            raise InputError(f"{name} is no number, so it cannot be scanned: set it in the setup")
        first, *others = (setup._address(match) for match in setup._addresses.meant_by(name, also))
        if units := {address.unit for address in others} - {first.unit}:
            raise InputError(f"{name!r} matches settings in {first.unit} and in {min(units)}")
        found[name] = first.unit, all_of([first.rule, *(address.rule for address in others)])
    return found


def channels(setup: Description) -> tuple[list[Channel], list[Channel]]:
    """The readings and the kicks of its correction."""
    if setup.correction is None:
        return [], []
    layout = setup._memo.layout
    if layout.channels is None:  # as in a setup that was unpickled
        layout.channels = channels_of(setup.correction, setup.elements)
    return layout.channels


def beam(setup: Description) -> Beam:
    """The beam as the elements see it. ``edm_sign`` acts here and nowhere else."""
    memo = setup._memo
    if memo.beam is None:
        edm = -setup.edm if setup.edm_sign == "paper" else setup.edm
        memo.beam = beam_of(setup.particle, setup.momentum, edm, -1.0 if setup.clockwise else 1.0)
    return memo.beam


def driver(setup: Description) -> Driver:
    """The ring's RF element, or one with no field if it has none."""
    element = setup.elements[-1]
    return element if isinstance(element, Driver) else _NO_DRIVER


def has_driver(setup: Description) -> bool:
    """Whether the ring has an RF element."""
    return isinstance(setup.elements[-1], Driver)


def static(setup: Description) -> Sequence[Element]:
    """All elements but the driver."""
    return setup.elements[:-1] if has_driver(setup) else setup.elements


def static_length(setup: Description) -> Value:
    """Of all elements but the driver, in m."""
    if setup._memo.static_length is None:
        setup._memo.static_length = sum(map(_length_of, static(setup)))
    return setup._memo.static_length


def _driver_takes_room(setup: Description) -> Any:
    """Not in a lattice, nor where the other elements fill the given circumference."""
    layout = setup._memo.layout
    if layout.is_table is None:
        layout.is_table = any(isinstance(element, OnOrbit) for element in static(setup))
    if layout.is_table or setup.circumference is None:
        return not layout.is_table
    filled = static_length(setup)
    return abs(filled - setup.circumference) > 1e-9 * filled


def path_of(setup: Description) -> Sequence[Element]:
    """What the beam crosses: the driver is a drift, unless the others have left it no room."""
    if not has_driver(setup):
        return setup.elements
    if setup._memo.path is None:
        last, takes_room = setup.elements[-1], _driver_takes_room(setup)
        length = last.length * takes_room if anywhere(takes_room) else 0.0
        drift = unchecked_copy(_DRIFT, {"name": last.name, "length": length})
        setup._memo.path = (*static(setup), drift)
    return setup._memo.path


def circumference(setup: Description) -> Value:
    """Of the design orbit, in m."""
    if setup.circumference is not None:
        return setup.circumference
    return static_length(setup) + (driver(setup).length if has_driver(setup) else 0.0)


def revolution_frequency(setup: Description) -> Value:
    """On the design orbit, in Hz."""
    return beam(setup).beta * LIGHT_SPEED / circumference(setup)
