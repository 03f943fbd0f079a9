"""From a setting's name, such as ``chi1`` or ``"D3.roll"``, to the part of a setup that has it."""

import re
from collections.abc import Collection, Container, Iterable, Sequence
from fnmatch import translate
from functools import cached_property, lru_cache

from ..errors import InputError, one_of, unknown
from .drivers import Driver, WienFilter
from .elements import Arc, Element, Solenoid
from .elements.base import MOTIONS
from .knobs import Girder, Knob, is_pattern
from .numbers import settings_of

OWN, PARTICLE, KNOB = -1, -2, -3  # in place of an element's index
PARTICLE_SETTINGS = ("mass", "charge", "G")

_OWN_SETTINGS = ("momentum", "edm", "circumference", "momentum_offset")
_DRIVER_SETTINGS = (
    "rf_phase",
    "harmonic",
    "detuning",
    "sweep_rate",
    "amplification",
    "rf_frequency",
)
_FILTER_SETTINGS = ("angle", "length", "e_integral", "b_integral")
_SOLENOID_SETTINGS = {"S1": "chi1", "S2": "chi2"}

Place = tuple[int, str]


def with_driver_last(given: Sequence[Element]) -> tuple[Element, ...]:
    """The checked elements, from just behind the driver if there is one."""
    if not isinstance(given, Iterable):
        raise InputError(f"elements must be a sequence of elements, not {given!r}")
    elements = tuple(given)
    seen: set[str] = set()
    for element in elements:
        if not isinstance(element, Element):
            raise InputError(f"a ring is made of elements such as Dipole, not of {element!r}")
        if element.name in seen:
            raise InputError(f"two elements are named {element.name!r}: names must differ")
        seen.add(element.name)
    if not elements:
        raise InputError("a ring needs at least one element")
    places = [index for index, element in enumerate(elements) if isinstance(element, Driver)]
    if len(places) > 1:
        raise InputError(
            f"a ring takes at most one WienFilter, RFSolenoid or Axion, not {len(places)}"
        )
    return elements[places[0] + 1 :] + elements[: places[0] + 1] if places else elements


def split(elements: Sequence[Element]) -> list[Element]:
    """With every arc replaced by its dipoles."""
    parts = (e.dipoles() if isinstance(e, Arc) else [e] for e in elements)
    return [element for part in parts for element in part]


def named_like(pattern: str, names: Iterable[str]) -> tuple[str, ...]:
    """The names that a pattern with ``*``, ``?`` and ``[…]`` matches."""
    return _named_like(pattern, tuple(names))


@lru_cache(maxsize=256)
def _named_like(pattern: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(filter(re.compile(translate(pattern)).match, names))


def needs_dipoles(knobs: Iterable[Knob | Girder], elements: Sequence[Element]) -> bool:
    """Whether the knobs may reach into an arc, which must then be split."""
    plain = {element.name for element in elements if not isinstance(element, Arc)}
    return len(plain) < len(elements) and any(
        isinstance(knob, Girder) or any(_may_be_in_an_arc(name, plain) for name in knob.weights)
        for knob in knobs
    )


def _may_be_in_an_arc(name: str, known: Container[str]) -> bool:
    owner = str(name).rpartition(".")[0]
    return owner not in known if owner else is_pattern(name)


class Addresses:
    """Of one ring. Copies that differ only in their numeric settings share them."""

    def __init__(self, elements: Sequence[Element], knobs: Sequence[Knob | Girder] = ()) -> None:
        self._elements = elements
        self.knob_units: dict[str, str] = {}  # of each setting that the knobs and girders add
        for knob in knobs:
            if isinstance(knob, Knob):
                self.knob_units[knob.name] = knob.unit
            else:
                units = zip(MOTIONS, ("m", "m", "m", "rad", "rad", "rad"), strict=True)
                self.knob_units |= {f"{knob.name}.{motion}": unit for motion, unit in units}
        self.index = {element.name: index for index, element in enumerate(elements)}
        self.has_arcs = any(isinstance(element, Arc) for element in elements)
        self.has_driver = isinstance(elements[-1], Driver)

    @cached_property
    def aliases(self) -> dict[str, Place]:
        """The settings that have a name of their own."""
        last = len(self._elements) - 1
        aliases = {name: (OWN, name) for name in _OWN_SETTINGS}
        for index in sorted(self.index[n] for n in _SOLENOID_SETTINGS if n in self.index):
            element = self._elements[index]
            if isinstance(element, Solenoid) and not isinstance(element, Driver):
                aliases[_SOLENOID_SETTINGS[element.name]] = (index, "angle")
        if isinstance(self._elements[last], WienFilter):
            aliases |= {f"wf_{name}": (last, name) for name in _FILTER_SETTINGS}
        if self.has_driver:
            aliases |= {name: (last, name) for name in _DRIVER_SETTINGS}
        return aliases | {name: (PARTICLE, name) for name in PARTICLE_SETTINGS}

    def needs_split(self, names: Iterable[str]) -> bool:
        """Whether one of the names may address a dipole within an arc."""
        if not self.has_arcs:
            return False
        return any(_may_be_in_an_arc(name, self.index) for name in names)

    def find(self, name: str) -> Place | None:
        """The owner's index and the parameter."""
        if name in self.knob_units:
            return KNOB, name
        owner, dotted, parameter = str(name).rpartition(".")
        if not dotted:
            return self.aliases.get(parameter)
        index = self.index.get(owner)
        if index is None or parameter not in settings_of(type(self._elements[index])):
            return None
        return index, parameter

    def locate(self, name: str, also: Iterable[str] = ()) -> Place:
        """The same, or an error that suggests a name, perhaps one of ``also``."""
        if (place := self.find(name)) is not None:
            return place
        owner, dotted, parameter = str(name).rpartition(".")
        if dotted and owner in self.index:
            kind = type(self._elements[self.index[owner]])
            one_of(f"parameter of {owner}", parameter, settings_of(kind))
        if dotted and f"{owner}.dx" in self.knob_units:
            one_of(f"parameter of {owner}", parameter, MOTIONS)
        if dotted:
            girders = (known[:-3] for known in self.knob_units if known.endswith(".dx"))
            raise unknown("element", owner, [*(e.name for e in split(self._elements)), *girders])
        if name in _SOLENOID_SETTINGS.values():
            raise InputError(f"{name} needs a Solenoid named 'S{name[-1]}': this ring has none")
        is_driver_setting = name in _DRIVER_SETTINGS or parameter.startswith("wf_")
        if is_driver_setting and not self.has_driver:
            raise InputError(f"{name} is a setting of the RF driver, and this ring has none")
        raise unknown("setting", name, [*self.aliases, *self.knob_units, *also])

    def name_of(self, place: Place) -> str:
        """The long name of a setting."""
        return place[1] if place[0] < 0 else f"{self._elements[place[0]].name}.{place[1]}"

    def every(self) -> list[str]:
        """The names of the elements' settings, and of those that the knobs add."""
        own = (
            f"{e.name}.{parameter}" for e in self._elements for parameter in settings_of(type(e))
        )
        return [*own, *self.knob_units]

    def matches(self, pattern: str, but: str | None = None) -> list[str]:
        """The settings that a pattern stands for. One with no dot is first tried on the knobs."""
        owners, dotted, parameter = pattern.rpartition(".")
        added = [name for name in named_like(pattern, self.knob_units) if name != but]
        if dotted and parameter.isidentifier():  # far quicker than trying every setting
            found = (f"{owner}.{parameter}" for owner in named_like(owners, self.index))
            return [name for name in found if self.find(name)] + added
        if not dotted and (knobs := [name for name in added if "." not in name]):
            return knobs
        every = [name for name in named_like(pattern, self.every()) if name != but]
        return every or list(named_like(pattern, self.aliases))

    def meant_by(self, name: str, also: Iterable[str] = (), but: str | None = None) -> list[str]:
        """The setting itself, or the matches of a pattern, or else an error."""
        if not is_pattern(name) or self.find(name):
            self.locate(name, also)
            return [name]
        if not (matches := self.matches(name, but)):
            raise InputError(f"{name!r} matches no setting. A pattern takes the form 'D*.roll'")
        return matches

    def givers(self, names: Collection[str]) -> dict[str, str]:
        """Each setting, and which of the names gives its value: its own, or else a pattern."""
        patterns = [name for name in names if is_pattern(name) and not self.find(name)]
        found = {name: name for name in names if name not in patterns}
        named = set(map(self.find, found))
        for pattern in patterns:
            for name in self.meant_by(pattern):
                if self.find(name) not in named and found.setdefault(name, pattern) != pattern:
                    raise InputError(
                        f"{found[name]!r} and {pattern!r} both match {name}: change one"
                    )
        return found
