"""What an axion does to the spin in one turn, gathered at the end of that turn."""

import math
from typing import Any

import numpy as np

from ...kernels.maths import added, cross, dot, scaled
from ..description import Description, beam, revolution_frequency, static
from ..drivers import Axion
from ..elements import Element
from ..numbers import Triple, Value, is_set
from ..particle import Beam, beam_of
from .one_turn import steps_of
from .stable_axis import exits

_NONE: Triple = (0.0, 0.0, 0.0)
_SMALL_ETA = 1e-5  # linear in it to 1e-10, and as far above the rounding


def _mean_phasor(angle: Value) -> Any:
    """Of exp(−i·angle·t), for t from 0 to 1."""
    return np.exp(-0.5j * angle) * np.sinc(angle / math.tau)


def _carried(gathered: Triple, rotation: Triple, source: Triple, advance: Value) -> Triple:
    """Through a steady ``rotation`` with a steady ``source``, while the phase ``advance``s.

    Amplitudes are for the phase at the place that has been reached.
    """
    angle = np.sqrt(dot(rotation, rotation))
    axis = scaled(1 / np.where(angle > 0, angle, 1.0), rotation)
    delay = np.exp(-1j * advance)
    ahead, behind = _mean_phasor(advance - angle), _mean_phasor(advance + angle)
    total = _NONE
    for vector, (steady, cosine, sine) in (
        (gathered, (delay, delay * np.cos(angle), delay * np.sin(angle))),
        (source, (_mean_phasor(advance), (ahead + behind) / 2, (ahead - behind) / 2j)),
    ):
        turned = added(scaled(cosine, vector), scaled(sine, cross(axis, vector)))
        total = added(total, added(turned, scaled((steady - cosine) * dot(axis, vector), axis)))
    return total


def _per_eta(element: Element, particles: Beam) -> Triple:
    """How an element's rotation changes with the EDM."""
    total = _NONE
    for sign in (1, -1):
        for vector in element.rotations(particles._replace(eta=sign * _SMALL_ETA)):
            total = added(total, scaled(sign / (2 * _SMALL_ETA), vector))
    return total


def axion_rotation(setup: Description, axion: Axion, rf_tune: Value) -> Triple:
    """The complex amplitude of a rotation vector, which goes with the phase at the turn's end."""
    particles, elements = beam(setup), static(setup)
    sign = -1.0 if setup.edm_sign == "paper" else 1.0
    eta = sign * beam_of(setup.particle, setup.momentum, axion.edm_amplitude).eta
    wind = axion.wind / revolution_frequency(setup)
    gathered, start = _NONE, 0.0
    for element, steps, end in zip(
        elements, steps_of(setup), exits(elements, particles), strict=True
    ):
        share, start = end - start, end
        if not steps and not np.any(share):
            continue
        source = scaled(eta, _per_eta(element, particles)) if is_set(eta) else _NONE
        steps = steps or [_NONE]
        source = scaled(1 / len(steps), added(source, (0.0, 0.0, wind * share)))
        for step in steps:
            gathered = _carried(gathered, step, source, math.tau * rf_tune * share / len(steps))
    return gathered
