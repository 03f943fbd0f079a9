"""From a setting's name, such as ``chi1`` or ``"D3.roll"``, to the part of a setup that has it."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from ..errors import InputError, one_of, unknown
from .drivers import Driver, WienFilter
from .elements import Arc, Element, Solenoid
from .numbers import settings_of

OWN, PARTICLE = -1, -2  # in place of an element's index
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


class Addresses:
    """Of one ring. Copies that differ only in their numeric settings share them."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self._elements = elements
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
        owners = (str(name).rpartition(".")[0] for name in names)
        return any(owner and owner not in self.index for owner in owners)

    def find(self, name: str) -> Place | None:
        """The owner's index and the parameter."""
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
        if dotted:
            raise unknown("element", owner, (element.name for element in split(self._elements)))
        if name in _SOLENOID_SETTINGS.values():
            raise InputError(f"{name} needs a Solenoid named 'S{name[-1]}': this ring has none")
        is_driver_setting = name in _DRIVER_SETTINGS or parameter.startswith("wf_")
        if is_driver_setting and not self.has_driver:
            raise InputError(f"{name} is a setting of the RF driver, and this ring has none")
        raise unknown("setting", name, [*self.aliases, *also])
