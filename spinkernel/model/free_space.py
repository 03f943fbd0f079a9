"""Giving a driver or a solenoid another length, with no change of the ring's own."""

from collections.abc import Container, Sequence

import numpy as np

from ..errors import InputError
from .drivers import Driver
from .elements import Drift, Element, Solenoid
from .elements.base import with_settings
from .numbers import Value

_ROUNDING = 1e-12  # m


def _is_light(element: Element) -> bool:
    return not any(np.any(getattr(element, name, 0.0)) for name in ("angle", "k1l"))


def _beside(elements: list[Element], index: int, may_push: bool) -> tuple[list[int], list[str]]:
    """The drifts on both sides, and the driver if it stands among them.

    They end at the next thick element, or at a thin one that has a drift in front of it. With
    ``may_push`` they may lie behind thick elements that neither bend nor focus, which are named.
    """
    found: list[int] = []
    pushed: list[str] = []
    for step in (-1, 1):
        has_drift, passed = False, []
        for distance in range(1, len(elements)):
            place = (index + step * distance) % len(elements)
            element = elements[place]
            if type(element) is Drift or isinstance(element, Driver):
                found += [place] * (place not in found)
                has_drift |= type(element) is Drift and bool(np.any(element.length))
            elif has_drift or (np.any(element.length) and not (may_push and _is_light(element))):
                break
            elif np.any(element.length):
                passed.append(element.name)
        pushed += passed * has_drift
    return found, pushed


def _resize(elements: list[Element], place: int, length: Value) -> None:
    plain = length if np.ndim(length) else float(length)
    elements[place] = with_settings(elements[place], {"length": plain})


def make_room(
    before: Sequence[Element],
    elements: list[Element],
    resized: list[int],
    has_room: bool,
    orbit: str,
) -> tuple[list[str], bool]:
    """For the solenoids among the ``resized``, and for the driver if it ``has_room``.

    Returns notes on the elements that were pushed along, and whether the ring's length is kept.
    """
    notes, is_kept = [], True
    for index in resized:
        was, now = before[index], elements[index]
        takes_room = has_room if isinstance(was, Driver) else isinstance(was, Solenoid)
        if not takes_room or not np.any(growth := now.length - was.length):
            continue
        pushed = _take_room(elements, index, growth, resized, has_room)
        if pushed is None and orbit == "closed":
            raise InputError(
                f"{was.name} has no free space beside it, so another length would change the "
                "ring's: build the ring anew with that length"
            )
        is_kept &= pushed is not None
        if pushed:
            notes.append(f"{', '.join(pushed)} moved along the ring, to make room for {was.name}.")
    return notes, is_kept


def _take_room(
    elements: list[Element], index: int, growth: Value, given: Container[int], driver_has_room: bool
) -> list[str] | None:
    """Shorten the drifts beside an element, each by the same share.

    Returns the elements that had to be pushed along, or None if there is no drift to be had.
    The drifts stay as they are if the length of one of them is ``given`` too. Where they run out, a
    driver beside them yields, since its kick does not depend on its length.
    """
    beside, pushed = _beside(elements, index, may_push=False)
    if not any(
        type(elements[place]) is Drift and np.any(elements[place].length) for place in beside
    ):
        beside, pushed = _beside(elements, index, may_push=bool(np.any(growth > 0)) or not beside)
    drifts = [place for place in beside if type(elements[place]) is Drift]
    if not drifts or any(place in given for place in drifts):
        return [] if drifts else None
    free = sum(elements[place].length for place in drifts)
    lacking = np.where(growth > free + _ROUNDING, growth - free, 0.0)
    if lacking.any():
        spare = elements[-1].length if driver_has_room and len(beside) > len(drifts) else 0.0
        if np.any(lacking >= spare):
            raise InputError(
                f"{elements[index].name} cannot grow by {np.max(growth):g} m: its length comes out "
                f"of the free space beside it, which is {np.min(free + spare):g} m"
            )
        _resize(elements, -1, spare - lacking)
    left, whole = np.maximum(free - growth, 0.0), np.where(free > 0, free, len(drifts))
    for place in drifts:
        _resize(elements, place, left * (np.where(free > 0, elements[place].length, 1.0) / whole))
    return pushed
