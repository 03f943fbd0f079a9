"""A beam in a ring: everything that a measurement needs, addressed by named settings."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..errors import InputError, one_of, unknown
from ..kernels.table import Floats
from .drivers import Driver, WienFilter
from .elements import Arc, Element, Solenoid, element_from_dict, element_to_dict
from .numbers import (
    POSITIVE,
    Rule,
    Value,
    check_settings,
    checked_array,
    checked_flag,
    checked_number,
    setting,
    settings_of,
    unchecked_copy,
)
from .particle import LIGHT_SPEED, Beam, Particle, as_particle, beam_of
from .ring import Orbit, one_turn, orbit_of, rotate

_OWN, _PARTICLE = -1, -2  # in place of an element's index
_PARTICLE_SETTINGS = ("mass", "charge", "G")
_CHOICES = ("particle", "clockwise", "edm_sign", "elements", "notes")
_DRIVER_SETTINGS = ("rf_phase", "harmonic", "detuning", "sweep_rate", "amplification")
_FILTER_SETTINGS = ("angle", "length", "e_integral", "b_integral")
_SOLENOID_SETTINGS = {"S1": "chi1", "S2": "chi2"}


@dataclass(frozen=True, repr=False)
class Setup:
    """A ring of named ``elements`` with one RF driver among them, and the beam in it.

    Turn 0 is just behind the driver. ``circumference`` (m) defaults to the sum of the lengths.
    Read a setting as ``setup.chi1`` or ``setup["D3.roll"]``, and change it with ``replace``.

    >>> from spinkernel import Dipole, Solenoid, WienFilter
    >>> ring = [Dipole("D1", 2 * np.pi, length=100), Solenoid("S1"), WienFilter()]
    >>> setup = Setup(ring, particle="proton", momentum=500).replace(chi1=0.01)
    >>> setup["S1.angle"], round(setup.spin_tune, 4)
    (0.01, 2.0316)
    """

    elements: Sequence[Element]
    _: KW_ONLY
    particle: Particle
    momentum: float = setting("MeV/c", rule=POSITIVE)
    edm: float = setting("e·cm", 0.0)
    circumference: float | None = setting("m", None, POSITIVE)
    clockwise: bool = False
    edm_sign: str = "bmt"
    notes: Sequence[str] = ()  # caveats, which every result repeats

    if TYPE_CHECKING:  # a particle may be given by its name

        def __init__(
            self,
            elements: Sequence[Element],
            *,
            particle: Particle | str,
            momentum: float,
            **optional: Any,
        ) -> None: ...

    def __post_init__(self) -> None:
        check_settings(self)
        one_of("edm_sign", self.edm_sign, ("paper", "bmt"))
        object.__setattr__(self, "elements", _with_driver_last(self.elements))
        object.__setattr__(self, "particle", as_particle(self.particle))
        object.__setattr__(self, "clockwise", checked_flag("clockwise", self.clockwise))
        notes = (self.notes,) if isinstance(self.notes, str) else tuple(self.notes)
        object.__setattr__(self, "notes", notes)
        if self.circumference is None and not any(e.length for e in self.elements[:-1]):
            raise InputError("the ring has no length: give circumference, or the elements' lengths")

    def replace(self, **settings: Any) -> Self:
        """A copy with other settings, such as ``chi1=0.01`` or ``**{"D3.roll": 1e-4}``."""
        choices = {name: settings.pop(name) for name in _CHOICES if name in settings}
        setup = dataclasses.replace(self, **choices) if choices else self
        setup = setup._addressing(settings)
        for name, value in settings.items():
            field = setup._field(name, also=_CHOICES)
            if value is not None or field.default is not None:
                checked_number(name, value, field.metadata["rule"])
        return setup._changed(settings, lambda part, new: dataclasses.replace(part, **new))

    def split_arcs(self) -> Self:
        """A copy in which every arc is replaced by its dipoles."""
        parts = (e.dipoles() if isinstance(e, Arc) else [e] for e in self.elements)
        return dataclasses.replace(self, elements=[element for part in parts for element in part])

    def __getitem__(self, name: str) -> Any:
        setup = self._addressing([name])
        owner, parameter = setup._locate(name)
        return getattr(setup._owner(owner), parameter)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._aliases():
            raise AttributeError(f"a Setup has no attribute {name!r}")
        return self[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._aliases()})

    def __repr__(self) -> str:
        shown = {name: self[name] for name in self._aliases() if name not in _PARTICLE_SETTINGS}
        shown |= {"clockwise": self.clockwise, "edm_sign": self.edm_sign}
        settings = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        particle = self.particle.name or self.particle
        return f"<Setup: {particle}, {len(self.elements)} elements, {settings}>"

    @property
    def beta(self) -> float:
        """The speed over that of light."""
        return _plain(beam(self).beta)

    @property
    def gamma(self) -> float:
        """The Lorentz factor."""
        return _plain(beam(self).gamma)

    @property
    def kinetic_energy(self) -> float:
        """In MeV."""
        return self.momentum**2 / (self.particle.mass * (self.gamma + 1))

    @property
    def f_rev(self) -> float:
        """The revolution frequency in Hz."""
        length = self.circumference
        if length is None:
            length = sum(element.length for element in self.elements)
        return self.beta * LIGHT_SPEED / length

    @property
    def eta(self) -> float:
        """The EDM as the dimensionless η = 2mc·d / (qħS)."""
        return _plain(beam_of(self.particle, self.momentum, self.edm).eta)

    @property
    def xi(self) -> float:
        """The EDM's tilt of the stable axis in a magnetic ring: tan ξ = ηβ / 2G."""
        G = self.particle.G
        return _plain(np.arctan2(np.copysign(1, G) * self.eta * self.beta, 2 * abs(G)))

    @property
    def psi_wf(self) -> float:
        """The amplitude of the driver's spin rotation in rad, signed, at unit amplification."""
        return _plain(driver(self).kick(beam(self)))

    @property
    def wf_fields(self) -> tuple[float, float]:
        """The Wien filter's ∫E dz in V and ∫B dz in T·m, given or matched, unamplified."""
        element = driver(self)
        if not isinstance(element, WienFilter):
            raise InputError(f"this ring's driver is a {type(element).__name__}, not a WienFilter")
        return element.e_integral, _plain(element.magnetic_integral(beam(self)))

    @property
    def spin_tune(self) -> float:
        """Signed, and on the branch nearest Gγ."""
        return _plain(orbit(self).spin_tune)

    @property
    def f_wf(self) -> float:
        """The driver's frequency at turn 0 in Hz, signed."""
        return (self["harmonic"] + self.spin_tune) * self.f_rev + self["detuning"]

    @property
    def one_turn_matrix(self) -> Floats:
        """The spin's rotation in one turn with the driver off, of shape (3, 3)."""
        x, y, z = np.eye(3)
        return np.array(rotate(one_turn(self.elements[:-1], beam(self)), (x, y, z)))

    def solenoid_angle(self, field_integral: Any) -> Any:
        """The spin rotation in rad that a solenoid of so many T·m gives this beam."""
        per_tesla_metre = Solenoid("S", field_integral=1.0).rotations(beam(self))[0][2]
        return _plain(per_tesla_metre * checked_array("field_integral", field_integral))

    def to_json(self) -> str:
        """The whole setup as text, which ``from_json`` turns back into an equal one."""
        elements = [element_to_dict(element) for element in self.elements]
        return json.dumps(vars(self) | {"elements": elements, "particle": vars(self.particle)})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """The setup that ``to_json`` wrote, as in a result's ``attrs["setup"]``."""
        try:
            stored = json.loads(text)
            elements = [element_from_dict(element) for element in stored.pop("elements")]
            return cls(elements, **stored | {"particle": Particle(**stored["particle"])})
        except (json.JSONDecodeError, AttributeError, KeyError, TypeError) as error:
            raise InputError(f"this is not a stored setup: {error!r}") from None

    def _aliases(self) -> dict[str, tuple[int, str]]:
        last = len(self.elements) - 1
        aliases = {name: (_OWN, name) for name in settings_of(Setup)}
        for index, element in enumerate(self.elements[:-1]):
            if element.name in _SOLENOID_SETTINGS and isinstance(element, Solenoid):
                aliases[_SOLENOID_SETTINGS[element.name]] = (index, "angle")
        if isinstance(self.elements[last], WienFilter):
            aliases |= {f"wf_{name}": (last, name) for name in _FILTER_SETTINGS}
        aliases |= {name: (last, name) for name in _DRIVER_SETTINGS}
        return aliases | {name: (_PARTICLE, name) for name in _PARTICLE_SETTINGS}

    def _owner(self, index: int) -> Any:
        return self.elements[index] if index >= 0 else self if index == _OWN else self.particle

    def _locate(self, name: str, also: Iterable[str] = ()) -> tuple[int, str]:
        element_name, dotted, parameter = str(name).rpartition(".")
        if not dotted:
            aliases = self._aliases()
            if name in aliases:
                return aliases[name]
            if name in _SOLENOID_SETTINGS.values():
                raise InputError(f"{name} needs a Solenoid named 'S{name[-1]}': this ring has none")
            raise unknown("setting", name, [*aliases, *also])
        for index, element in enumerate(self.elements):
            if element.name == element_name:
                one_of(f"parameter of {element_name}", parameter, settings_of(type(element)))
                return index, parameter
        raise unknown("element", element_name, (e.name for e in self.split_arcs().elements))

    def _field(self, name: str, also: Iterable[str] = ()) -> dataclasses.Field[Any]:
        owner, parameter = self._locate(name, also)
        return settings_of(type(self._owner(owner)))[parameter]

    def _addressing(self, names: Iterable[str]) -> Self:
        """This setup, with its arcs split if one of the names needs that."""
        wanted = {str(name).rpartition(".")[0] for name in names} - {""}
        missing = wanted and wanted - {element.name for element in self.elements}
        return self.split_arcs() if missing else self

    def _changed(self, settings: Mapping[str, Any], copy: Callable[[Any, Any], Any]) -> Self:
        changes: dict[int, dict[str, Any]] = {_OWN: {}}
        names: dict[tuple[int, str], str] = {}
        for name, value in settings.items():
            owner, parameter = place = self._locate(name)
            if names.setdefault(place, name) != name:
                raise InputError(f"{names[place]} and {name} are the same setting: give one")
            changes.setdefault(owner, {})[parameter] = value
        own = changes.pop(_OWN)
        if _PARTICLE in changes:
            own["particle"] = copy(self.particle, changes.pop(_PARTICLE))
        elements = list(self.elements)
        for index, new in changes.items():
            elements[index] = copy(elements[index], new)
        return copy(self, own | {"elements": tuple(elements)})


def _with_driver_last(given: Sequence[Element]) -> tuple[Element, ...]:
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
    places = [index for index, element in enumerate(elements) if isinstance(element, Driver)]
    if len(places) != 1:
        raise InputError(f"a ring needs one WienFilter or RFSolenoid, not {len(places)}")
    return elements[places[0] + 1 :] + elements[: places[0] + 1]


def _plain(value: Value) -> Value:
    return value if np.ndim(value) else float(value)


def checked_setup(setup: Any) -> Setup:
    """``setup``, if it is one."""
    if not isinstance(setup, Setup):
        raise InputError(f"setup must be a Setup, such as cosy(), not a {type(setup).__name__}")
    return setup


def beam(setup: Setup) -> Beam:
    """The beam as the elements see it. ``edm_sign`` acts here and nowhere else."""
    edm = -setup.edm if setup.edm_sign == "paper" else setup.edm
    return beam_of(setup.particle, setup.momentum, edm, -1.0 if setup.clockwise else 1.0)


def driver(setup: Setup) -> Driver:
    """The ring's RF element."""
    element = setup.elements[-1]
    assert isinstance(element, Driver)
    return element


def orbit(setup: Setup) -> Orbit:
    """The stable axis at the driver, and the spin tune."""
    return orbit_of(setup.elements[:-1], beam(setup))


def is_setting(setup: Setup, name: str) -> bool:
    """Whether ``name`` addresses a numeric setting."""
    try:
        setup[name]
    except InputError:
        return False
    return True


def units_and_rules(
    setup: Setup, names: Sequence[str], also: Iterable[str] = ()
) -> dict[str, tuple[str, Rule]]:
    """The unit and the rule of each named setting. ``also`` are other names to suggest."""
    setup = setup._addressing(names)
    fields = {name: setup._field(name, also).metadata for name in names}
    return {name: (field["unit"], field["rule"]) for name, field in fields.items()}


def batched(setup: Setup, settings: Mapping[str, Value]) -> Setup:
    """A private copy whose settings are checked arrays that broadcast against each other."""
    return setup._addressing(settings)._changed(settings, unchecked_copy) if settings else setup
