"""Knobs and girders as the counter-rotating beam sees them: the same value does the same thing."""

import dataclasses
from typing import Any

from .addressing import KNOB, Place
from .description import Description, Ring, beam, with_dials
from .elements.base import MOTIONS
from .elements.bends import MagnetsBend
from .knobs import Girder, Knob
from .numbers import unchecked_copy

_GIRDER_SIGNS = dict(zip(MOTIONS, (-1.0, 1.0, -1.0, -1.0, -1.0, 1.0), strict=True))


def _image(setup: Description, place: Place, polarity: float) -> tuple[str, float]:
    """The long name that a setting has for the other beam, and its sign there.

    It is found by a nudge, so that each element's ``_reversed`` stays the only rule.
    """
    (index, parameter), name = place, setup._addresses.name_of(place)
    if index < 0:
        girder, _, motion = parameter.rpartition(".")
        return name, _GIRDER_SIGNS[
            motion
        ] if index == KNOB and girder in setup._wiring.members else 1.0
    element = setup.elements[index]
    value = getattr(element, parameter) or 0.0
    nudged = unchecked_copy(element, {parameter: value + max(abs(value) * 1e-12, 1e-30)})
    try:
        before, after = (vars(e) | e._reversed(beam(setup), polarity) for e in (element, nudged))
    except MagnetsBend:  # a magnetic share of the bending that is still 0
        return name, 1.0
    (moved,) = (key for key in after if after[key] != before.get(key))
    return f"{element.name}.{moved}", 1.0 if after[moved] > (before.get(moved) or 0.0) else -1.0


def _reversed_knob(setup: Description, knob: Knob | Girder, polarity: float) -> Knob | Girder:
    if isinstance(knob, Girder):
        return knob
    weights: dict[str, float] = {}
    addresses = setup._addresses
    for given, weight in knob.weights.items():
        places = [addresses.locate(name) for name in setup._wiring.named_by(knob, given)]
        images = dict(_image(setup, place, polarity) for place in places)
        if images.keys() == set(map(addresses.name_of, places)) and len({*images.values()}) == 1:
            images = {given: images.popitem()[1]}
        for name, sign in images.items():
            weights[name] = weights.get(name, 0.0) + sign * weight
    return dataclasses.replace(knob, weights=weights)


def with_reversed_knobs(turned: Ring, setup: Description, polarity: float) -> Ring:
    """``turned``, which is the other beam's ring with no knobs, with those of ``setup``."""
    if not setup.knobs:
        return turned
    knobs = [_reversed_knob(setup, knob, polarity) for knob in setup.knobs]
    dials: dict[str, Any] = {}
    for name, own in (setup._dials or {}).items():
        index, parameter = place = setup._addresses.locate(name)
        image, sign = _image(setup, place, polarity)
        # What a correction has added to a steerer is now a part of its own value.
        added = (
            turned[image] - sign * getattr(setup.elements[index], parameter) if index >= 0 else 0
        )
        dials[image] = sign * own + added
    return with_dials(dataclasses.replace(turned, knobs=knobs), dials)
