"""What all magnets from a TWISS table have: the optics code's orbit at their two ends.

That orbit may hold errors that no column shows, so it stays the reference. With the orbit fixed,
changed settings add their fields on it. With the orbit closed, each magnet is its own map plus what
it ``hides``: the constant kick and shift that make the map meet the table.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.lattice import stages as col
from ...kernels.maths import added, scaled
from ..numbers import NOT_NEGATIVE, Triple, Value, checked_array, checked_number, option
from ..particle import Beam
from .base import Changes, Magnet, Stage
from .poles import MIRRORED_POLES, WithPoles, pole_field

_TABLED = ("kick_x", "kick_y", "k2l", "k2sl", "k3l", "k3sl", "k1sl")
_MIRROR = (-1.0, 1.0, 1.0, -1.0)  # x, px, y, py for the other beam


def _two_points(name: str, given: Any) -> tuple[tuple[float, ...], ...]:
    """Checked without NumPy where they are plain floats, since a table has thousands."""
    rows = given.tolist() if isinstance(given, np.ndarray) else given
    try:
        points = first, last = tuple(map(tuple, rows))
        is_plain = len(first) == len(last) == 4 and set(map(type, first + last)) == {float}
        if is_plain and math.hypot(*first, *last) < 1e30:
            return points
    except (TypeError, ValueError):
        pass
    array = checked_array(name, given)
    if array.shape != (2, 4):
        raise InputError(f"{name} must be x, px, y, py at both ends: {given}")
    return tuple(map(tuple, array.tolist()))


@dataclass(frozen=True, kw_only=True)
class OnOrbit(Magnet):
    """``orbit`` is x, px, y, py at the entry and at the exit of a field of ``field_length``.

    ``hides`` is what the orbit gains in front of the magnet and within it, or None if the table
    does not give its optics. A ``mirrored`` one meets the two in the other order.
    """

    orbit: Any
    field_length: float = 0.0
    clockwise: bool = option(None, True)
    hides: Any = option(None, None)
    mirrored: bool = option(None, False)

    def __post_init__(self) -> None:
        super().__post_init__()
        before, after = orbit = _two_points(f"{self.name}.orbit", self.orbit)
        if math.hypot(before[1], before[3]) >= 1 or math.hypot(after[1], after[3]) >= 1:
            raise InputError(f"{self.name}.orbit must be x, px, y, py at both ends: {self.orbit}")
        object.__setattr__(self, "orbit", orbit)
        length = checked_number(f"{self.name}.field_length", self.field_length, NOT_NEGATIVE)
        object.__setattr__(self, "field_length", length)
        if self.hides is not None:
            object.__setattr__(self, "hides", _two_points(f"{self.name}.hides", self.hides))

    def _ends(self, beam: Beam) -> Any:
        if (beam.sense < 0) != self.clockwise:
            sense = "clockwise" if self.clockwise else "anticlockwise"
            raise InputError(
                f"this lattice's table is {sense}: leave clockwise={self.clockwise}. "
                "setup.reversed() gives the other beam"
            )
        return self.orbit

    def _on_table(self, beam: Beam, columns: Stage, fringe: bool) -> tuple[Stage, int]:
        """The columns and the flags of this magnet's stage."""
        before, after = self._ends(beam)
        if self.hides is None:
            raise InputError(
                f"{self.name} is from a lattice that was read with its orbit fixed, which cannot "
                "be closed afterwards: read the lattice again with orbit='closed'. If its orbit "
                "stayed fixed by itself, the setup's notes say why and what to mend first"
            )
        flags, hidden = col.FRINGE if fringe else 0, self.hides[0] + self.hides[1]
        if any(before) or any(after) or any(hidden):
            flags |= col.TABLED | (col.MIRRORED if self.mirrored else 0)
            columns |= dict(enumerate(hidden, col.JUMP))
        return columns, flags

    def _mirrored(self, **factors: Value) -> Changes:
        def seen(point: Any, sign: float) -> tuple[float, ...]:
            return tuple(sign * a * b + 0.0 for a, b in zip(_MIRROR, point, strict=True))

        return super()._mirrored(**factors) | {
            "orbit": tuple(seen(end, 1.0) for end in self.orbit[::-1]),
            "hides": self.hides and tuple(seen(part, -1.0) for part in self.hides),
            "clockwise": not self.clockwise,
            "mirrored": not self.mirrored,
        }


def as_tabled(poles: Mapping[str, float]) -> tuple[float, ...]:
    """For the field ``tabled``, whose last entry is optional."""
    values = tuple(map(poles.get, _TABLED, repeat(0.0)))
    return values if values[-1] else values[:-1]


@dataclass(frozen=True, kw_only=True)
class PolesOnOrbit(OnOrbit, WithPoles):
    """``tabled`` are the strengths that shaped the table's orbit, in the order of ``_TABLED``."""

    tabled: Any = option(None, ())

    def __post_init__(self) -> None:
        super().__post_init__()
        tabled = tuple(map(checked_number, repeat("tabled"), self.tabled))
        object.__setattr__(self, "tabled", tabled)

    def _beyond_table(
        self, x: float, y: float, tilt: Value, without: Collection[str] = ()
    ) -> Triple | None:
        """The field on the fixed orbit, less the table's. ``k1l`` counts as the table's own."""
        now = {name: value for name, value in self._poles().items() if name not in without}
        then = {n: k for n, k in zip(_TABLED, self.tabled, strict=False) if k and n not in without}
        then |= {"k1l": now["k1l"]} if "k1l" in now else {}
        if not now and not then:
            return None
        return added(self._moved_field(now, x, y, tilt), scaled(-1.0, pole_field(then, x, y, tilt)))

    def _mirrored_poles(self, polarity: float) -> Changes:
        tabled = zip(_TABLED, self.tabled, strict=False)
        mirrored = tuple(polarity * MIRRORED_POLES[name] * k + 0.0 for name, k in tabled)
        return super()._mirrored_poles(polarity) | {"tabled": mirrored}
