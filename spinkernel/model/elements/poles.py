"""The kicks and the multipoles that every magnet holds, spread along its length."""

from __future__ import annotations

import cmath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import ClassVar

import numpy as np

from ...kernels.lattice import stages as col
from ...kernels.maths import added
from ..numbers import Triple, Value, is_set, option
from .base import Changes, Magnet, Stage, cos_sin

POLES = {"kick_x": col.KICK_X, "kick_y": col.KICK_Y, "k1l": col.K1, "k1sl": col.K1S}
POLES |= {"k2l": col.K2, "k2sl": col.K2S, "k3l": col.K3, "k3sl": col.K3S}
# For the other beam, if the magnet is flipped
MIRRORED_POLES = dict(zip(POLES, (-1.0, 1.0, 1.0, -1.0, -1.0, 1.0, 1.0, -1.0), strict=True))
_poles_of = attrgetter(*POLES)


def quadrupole_field(k1l: Value, x: Value, y: Value, roll: Value) -> Triple:
    """``-q ∫B dz / p`` at (x, y) from a quadrupole's centre."""
    cosine, sine = cos_sin(2 * roll)
    return k1l * (sine * x - cosine * y), -k1l * (cosine * x + sine * y), 0.0


def multipole_field(orders: Sequence[Value], x: Value, y: Value, roll: Value) -> Triple:
    """The same for the complex strengths k0l + i·k0sl, k1l + i·k1sl, and so on."""
    back = np.exp(-1j * roll)
    place, total = (x + 1j * y) * back, 0j
    for order in reversed(range(len(orders))):
        total = orders[order] + total * place / (order + 1)
    total = total * back
    return -total.imag, -total.real, 0.0


def by_order(poles: Mapping[str, Value]) -> list[Value]:
    """As k0l + i·k0sl, k1l + i·k1sl, and so on. A positive k0l deflects towards −x."""
    kick_x, kick_y, *others = (poles.get(name, 0.0) for name in POLES)
    return [1j * kick_y - kick_x, *(others[n] + 1j * others[n + 1] for n in (0, 2, 4))]


def by_name(orders: Sequence[complex]) -> dict[str, float]:
    """The inverse of ``by_order``."""
    parts = [part + 0.0 for strength in orders for part in (strength.real, strength.imag)]
    return dict(zip(POLES, [0.0 - parts[0], *parts[1:]], strict=True))


def leaned(orders: list[complex], lean: float) -> list[complex]:
    """The same field's strengths in a frame that is turned by ``lean`` about z."""
    return [k * cmath.exp(1j * (n + 1) * lean) for n, k in enumerate(orders)] if lean else orders


def pole_field(poles: Mapping[str, Value], x: Value, y: Value, roll: Value) -> Triple:
    """``-q ∫B dz / p`` of any ``POLES``. The usual ones do without slow complex numbers."""
    others = dict(poles)
    b: Triple = (0.0, 0.0, 0.0)
    if "k1l" in others:
        b = quadrupole_field(others.pop("k1l"), x, y, roll)
    if "kick_x" in others or "kick_y" in others:
        cosine, sine = cos_sin(roll)
        about_x, about_y = -others.pop("kick_y", 0.0), others.pop("kick_x", 0.0)
        b = added(b, (cosine * about_x - sine * about_y, sine * about_x + cosine * about_y, 0.0))
    return added(b, multipole_field(by_order(others), x, y, roll)) if others else b


@dataclass(frozen=True)
class WithPoles(Magnet):
    """Its strengths are integrals over its length with MAD-X's signs, in its own frame."""

    kick_x: float = option("rad")
    kick_y: float = option("rad")
    k1l: float = option("1/m")
    k1sl: float = option("1/m")
    k2l: float = option("1/m²")
    k2sl: float = option("1/m²")
    k3l: float = option("1/m³")
    k3sl: float = option("1/m³")

    def _poles(self) -> dict[str, Value]:
        """Those that are set."""
        values = zip(POLES, _poles_of(self), strict=True)
        return {name: v for name, v in values if (v if type(v) is float else is_set(v))}

    def _pole_columns(self) -> Stage:
        return {POLES[name]: value for name, value in self._poles().items()}

    def _pole_field(self, x: Value, y: Value, tilt: Value = 0.0) -> Triple:
        """At (x, y) from the design orbit, with the magnet's errors."""
        return self._moved_field(self._poles(), x, y, tilt)

    def _moved_field(self, poles: Mapping[str, Value], x: Value, y: Value, tilt: Value) -> Triple:
        if is_set(self.field_error):
            poles = {name: value * (1 + self.field_error) for name, value in poles.items()}
        roll = self.roll + tilt if is_set(tilt) else self.roll
        return pole_field(poles, x - self.dx, y - self.dy, roll)

    def _straight_kind(self) -> int:
        """A gradient needs a thick lens. Two kicks are enough for the other orders."""
        has_gradient = is_set(self.k1l) or is_set(self.k1sl)
        return col.QUADRUPOLE if has_gradient and self._is_thick() else col.LENS

    def _mirrored_poles(self, polarity: float) -> Changes:
        poles = self._poles().items()
        return {name: polarity * MIRRORED_POLES[name] * value + 0.0 for name, value in poles}


@dataclass(frozen=True)
class WithoutPoles:
    """As a first base, it takes these settings away again."""

    kick_x: ClassVar[float] = 0.0
    kick_y: ClassVar[float] = 0.0
    k1l: ClassVar[float] = 0.0
    k1sl: ClassVar[float] = 0.0
    k2l: ClassVar[float] = 0.0
    k2sl: ClassVar[float] = 0.0
    k3l: ClassVar[float] = 0.0
    k3sl: ClassVar[float] = 0.0
