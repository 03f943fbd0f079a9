"""Knobs and girders: settings of the user's own, each of which changes many others."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .numbers import FrozenMapping, as_record, checked_number


def is_pattern(name: Any) -> bool:
    """Whether a name has the wildcards of a pattern."""
    return isinstance(name, str) and ("*" in name or "?" in name or "[" in name)


def _check_name(kind: str, name: Any) -> None:
    if not isinstance(name, str) or not name or name != name.strip() or is_pattern(name):
        raise InputError(f"a {kind}'s name must be some text without *, ? or [, not {name!r}")


@dataclass(frozen=True)
class Knob:
    """A new setting that turns many others, such as a family of magnets or a current.

    Give it to a setup in ``knobs=[…]``, and then set or scan it by its name. It is 0 at first. Its
    value times a weight comes on top of the value that each of those settings has of its own.

    Parameters
    ----------
    name : str
        One that no element and no other setting of the ring has.
    weights : mapping of str to float
        Settings, or patterns such as ``"SX*.k2l"``, and how much each changes for one unit of the
        knob. They may be other knobs. A setting that is named twice gets the sum of its weights.
    unit : str, optional
        Of the knob's value, such as ``"A"``. By default it has none.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.cosy(knobs=[sk.Knob("snake", {"chi1": 2e-3}, unit="A")])
    >>> ring.replace(snake=5).chi1
    0.01
    """

    name: str
    weights: Mapping[str, float]
    unit: str = "1"

    def __post_init__(self) -> None:
        _check_name("knob", self.name)
        given = dict(self.weights.items()) if hasattr(self.weights, "items") else None
        if not given or not all(isinstance(name, str) for name in given):
            raise InputError(
                f"the weights of the knob {self.name} must map at least one setting to a number, "
                f"as in {{'SX*.k2l': 1.0}}, not {self.weights!r}"
            )
        weights = {
            str(name): checked_number(f"the weight of {name} in {self.name}", weight)
            for name, weight in given.items()
        }
        object.__setattr__(self, "weights", FrozenMapping(weights))
        if not isinstance(self.unit, str) or not self.unit.strip():
            raise InputError(f"the unit of {self.name} must be text such as 'A', not {self.unit!r}")


@dataclass(frozen=True)
class Girder:
    """A support on which elements move as one rigid body.

    Give it to a setup in ``knobs=[…]``. A girder ``G1`` has the settings ``"G1.dx"``, ``"G1.dy"``
    and ``"G1.ds"`` in m, and ``"G1.roll"``, ``"G1.pitch"`` and ``"G1.yaw"`` in rad. Their axes are
    those at the middle of the design path from its first element to its last. Each element keeps
    its own errors, which count from the girder.

    Parameters
    ----------
    name : str
        One that no element and no other knob of the ring has.
    elements : sequence of str
        Names or patterns, in any order. An element between them that is not named stays where it
        is. No element may be on two girders.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.cosy(optics=True, knobs=[sk.Girder("G1", ["QSF1", "QSD1"])])
    >>> round(ring.replace(**{"G1.pitch": 1e-4})["QSF1"].dy, 9)
    0.000125
    """

    name: str
    elements: Sequence[str]

    def __post_init__(self) -> None:
        _check_name("girder", self.name)
        given = [self.elements] if isinstance(self.elements, str) else self.elements
        names = tuple(given) if isinstance(given, Iterable) else ()
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"the girder {self.name} needs the names of its elements, not {self.elements!r}"
            )
        object.__setattr__(self, "elements", tuple(map(str, names)))


def checked_knobs(given: Any) -> tuple[Knob | Girder, ...]:
    """Knobs and girders, from themselves or from the mappings that a file holds."""
    if isinstance(given, Knob | Girder):
        return (given,)
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"knobs must be a list of Knob and Girder, not {given!r}")
    return tuple(map(_checked, given))


def _checked(given: Any) -> Knob | Girder:
    if isinstance(given, Knob | Girder):
        return given
    if (
        not isinstance(given, Mapping)
        or "name" not in given
        or not {"weights", "elements"} & {*given}
    ):
        raise InputError(
            f"each of the knobs must be a Knob, with a name and weights, or a Girder, with a name "
            f"and elements, not {given!r}"
        )
    if "elements" in given:
        return as_record("a girder", Girder, given)
    return as_record("a knob", Knob, given)


def stored_knob(knob: Knob | Girder) -> dict[str, Any]:
    """As a file holds it."""
    if isinstance(knob, Girder):
        return {"name": knob.name, "elements": list(knob.elements)}
    return {"name": knob.name, "weights": dict(knob.weights), "unit": knob.unit}
