"""Which settings of one ring its knobs drive, and which elements its girders carry.

The fields of a setup and of its elements always hold the whole values, so nothing that computes
needs to know of knobs. What the user has set is kept beside them, in the setup's ``_dials``.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .addressing import KNOB, Addresses, Place, named_like
from .elements import Dipole, ElectricBend, Element, FieldRegion
from .elements.base import MOTIONS, with_settings
from .knobs import Girder, Knob, is_pattern
from .numbers import FINITE, Value, checked_array, is_set, settings_of
from .rigid_body import Piece, carried, frames_on

# By name: each knob that is not 0, and the own value of each setting that those have changed
Dials = dict[str, Value]
Changes = dict[int, dict[str, Any]]  # by owner and parameter
Owner = Callable[[int], Any]


def _piece(element: Element, sense: float) -> Piece:
    bends = isinstance(element, Dipole | ElectricBend | FieldRegion)
    angle = getattr(element, "angle", None) if bends else None
    if angle is None or not is_set(angle):
        return element.length, 0.0, 0.0
    return element.length, sense * angle, getattr(element, "tilt", 0.0)


def _span(members: Sequence[int], path: Sequence[Element]) -> list[int]:
    """From the first member to the last. It crosses the ring's start if that is much shorter."""
    sizes = (np.max(length + abs(angle)) for length, angle, _ in (_piece(e, 1.0) for e in path))
    entries = list(accumulate(sizes, initial=0.0))
    half = entries[-1] / 2
    for last, first in pairwise(members):
        if entries[first] - entries[last + 1] > half * (1 + 1e-9):
            return [*range(first, len(path)), *range(last + 1)]
    return list(range(members[0], members[-1] + 1))


def require_free_names(
    knobs: Sequence[Knob | Girder], elements: Sequence[Element], reserved: Iterable[str]
) -> None:
    """Raise if a knob or a girder has the name of something else."""
    bare, seen = Addresses(elements), set[str]()
    words = {*reserved, "spin_azimuth", "point", "turn", "time", "element", "particle", "s"}
    for knob in knobs:
        names = {knob.name, *Addresses(elements[-1:], [knob]).knob_units}
        if taken := (
            "another knob or girder" * bool(names & seen)
            or "an element" * (knob.name in bare.index)
            or "a setting" * any(map(bare.find, names))
            or "a word of setups and results" * (knob.name in words)
        ):
            raise InputError(f"the name {knob.name!r} is taken by {taken}: choose another")
        seen |= names


def with_fitting(knobs: Sequence[Knob | Girder], build: Callable[[Sequence[Any]], Any]) -> Any:
    """What ``build`` makes of the knobs, less those for which it raises an error."""
    with suppress(InputError):
        return build(knobs)
    kept: list[Knob | Girder] = []
    for knob in [*knobs, *knobs]:  # again, since a knob may drive a later one
        with suppress(InputError):
            build([*kept, knob])
            kept.append(knob)
    return build(kept)


class Wiring:
    """Making one checks the knobs. Copies that differ only in their numeric settings share it."""

    def __init__(self, knobs: Sequence[Knob | Girder], addresses: Addresses, owner: Owner) -> None:
        self._addresses = addresses
        self._knobs = {knob.name: knob for knob in knobs if isinstance(knob, Knob)}
        self.drives: dict[str, dict[Place, float]] = {}
        self.members: dict[str, list[int]] = {}
        self._girder_of: dict[int, str] = {}
        self._spans: dict[str, list[int]] = {}
        for knob in knobs:
            if isinstance(knob, Girder):
                self._mount(knob)
            else:
                self._wire(knob, owner, ())

    def _mount(self, girder: Girder) -> None:
        index, members = self._addresses.index, set()
        for name in girder.elements:
            is_plain = name in index or not is_pattern(name)
            if not (names := [name] * (name in index) if is_plain else named_like(name, index)):
                raise InputError(f"on the girder {girder.name}: {unknown('element', name, index)}")
            for member in names:
                if (other := self._girder_of.setdefault(index[member], girder.name)) != girder.name:
                    raise InputError(f"{member} is on two girders, {other} and {girder.name}")
                members.add(index[member])
        self.members[girder.name] = sorted(members)

    def _wire(self, knob: Knob, owner: Owner, through: tuple[str, ...]) -> dict[Place, float]:
        """The weights on the settings that it drives in the end, also through other knobs."""
        if knob.name in through:
            raise InputError(f"a knob drives itself: {' → '.join([*through, knob.name])}")
        weights: dict[Place, float] = {}
        for given, weight in knob.weights.items():
            for name in self.named_by(knob, given):
                if name in self._knobs:
                    inner = self._wire(self._knobs[name], owner, (*through, knob.name))
                else:
                    index, parameter = place = self._addresses.locate(name)
                    if index != KNOB and getattr(owner(index), parameter) is None:
                        raise InputError(_not_set(knob.name, name))
                    inner = {place: 1.0}
                for place, factor in inner.items():
                    weights[place] = weights.get(place, 0.0) + weight * factor
        self.drives[knob.name] = weights
        return weights

    def named_by(self, knob: Knob, given: str) -> list[str]:
        """The settings that one key of a knob's weights stands for."""
        try:
            return self._addresses.meant_by(given, but=knob.name)
        except InputError as error:
            raise InputError(f"in the knob {knob.name}: {error}") from None

    @cached_property
    def _drivers(self) -> dict[Place, tuple[tuple[str, float], ...]]:
        """For each setting that a knob or a girder may change, its knobs with their weights."""
        drivers: dict[Place, tuple[tuple[str, float], ...]] = {
            (index, motion): () for index in self._girder_of for motion in MOTIONS
        }
        for knob in self._knobs:
            for place, weight in self.drives[knob].items():
                drivers[place] = (*drivers.get(place, ()), (knob, weight))
        return drivers

    def reached_by(self, name: str) -> list[str]:
        """The settings that a knob or a girder's motion changes in the end, or else this one."""
        name_of, (girder, _, motion) = self._addresses.name_of, name.rpartition(".")
        if name in self.drives:
            return [end for place in self.drives[name] for end in self.reached_by(name_of(place))]
        if name in self._addresses.knob_units:
            return [name_of((index, motion)) for index in self.members[girder]]
        return [name]

    def _total(self, place: Place, own: Value, dials: Dials) -> Value:
        for knob, weight in self._drivers.get(place, ()):
            if knob in dials:
                term = dials[knob] if weight == 1 else weight * dials[knob]
                own = own + term if is_set(own) else term
        return own

    def turn(self, dials: Dials, changes: Changes, owner: Owner) -> list[str]:
        """Note the ``changes`` in the ``dials``, and turn them into those of the whole values.

        Returns the girders whose elements are back at their own errors, for ``carry``.
        """
        turned, name_of = changes.pop(KNOB, {}), self._addresses.name_of
        given = [(index, parameter) for index, new in changes.items() for parameter in new]
        stale = dict.fromkeys(place for place in given if place in self._drivers)
        for name, value in turned.items():
            dials[name] = value
            if not is_set(value):
                del dials[name]
            stale |= dict.fromkeys(self.drives.get(name, [(KNOB, name)]))
        girders = self._disturbed([*given, *stale])
        for index in (index for girder in girders for index in self.members[girder]):
            stale |= {(index, m): None for m in MOTIONS if name_of((index, m)) in dials}
        for index, parameter in (place for place in stale if place[0] != KNOB):
            place, new = (index, parameter), changes.setdefault(index, {})
            name = name_of(place)
            own = new.get(parameter, dials.pop(name, getattr(owner(index), parameter)))
            if knobs := [knob for knob, _ in self._drivers[place] if knob in dials]:
                if own is None:
                    raise InputError(_not_set(knobs[0], name))
                dials[name], label = own, f"{name}, which the knob {knobs[0]} drives,"
                own = _checked(label, self._total(place, own, dials), owner(index), parameter)
            new[parameter] = own
        return girders

    def _disturbed(self, places: Iterable[Place]) -> list[str]:
        """The girders that are moved, or whose elements or design path change."""
        girders: dict[str, None] = {}
        for index, parameter in places if self.members else ():
            if index == KNOB:
                girders[parameter.rpartition(".")[0]] = None
            elif parameter in MOTIONS and index in self._girder_of:
                girders[self._girder_of[index]] = None
            elif parameter in ("length", "angle", "tilt", "circumference"):
                return list(self.members)
        return list(girders)

    def carry(
        self,
        girder: str,
        dials: Dials,
        elements: list[Element],
        path: Sequence[Element],
        sense: float,
    ) -> None:
        """Move the ``elements`` on a girder, and note their own errors in the ``dials``."""
        names = {motion: f"{girder}.{motion}" for motion in MOTIONS}
        motion = {m: self._total((KNOB, n), dials.get(n, 0.0), dials) for m, n in names.items()}
        if not any(map(is_set, motion.values())):
            return
        if girder not in self._spans:
            self._spans[girder] = _span(self.members[girder], path)
        span = self._spans[girder]
        for index, frame in zip(
            span, frames_on([_piece(path[i], sense) for i in span]), strict=True
        ):
            element = elements[index]
            if self._girder_of.get(index) == girder and (new := carried(element, frame, motion)):
                for parameter in new:
                    dials.setdefault(f"{element.name}.{parameter}", getattr(element, parameter))
                elements[index] = with_settings(element, new)


def _not_set(knob: str, name: str) -> str:
    return f"the knob {knob} cannot add to {name}, which is not set: give that a value first"


def _checked(label: str, value: Value, owner: Any, parameter: str) -> Value:
    rule = settings_of(type(owner))[parameter].metadata["rule"]
    if rule is not FINITE:
        checked_array(label, value, rule)
    return value if type(value) is np.ndarray else int(value) if rule.is_whole else value + 0.0
