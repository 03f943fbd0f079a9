"""Which monitors and steerers correct the closed orbit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from ..errors import InputError, unknown
from .elements import Element, FieldRegion, Monitor, Steerer
from .numbers import checked_count


@dataclass(frozen=True)
class OrbitCorrection:
    """Steerers that take the monitors' readings towards 0, anew in each sample.

    Give it to a setup with a closed orbit as ``correction=``. The kicks minimise the sum of the
    squared readings, and add to the steerers' own settings. Each monitor and each steerer works in
    its own ``planes``. The response is that of the sample's focusing with no misalignments, as a
    control room knows it.

    Parameters
    ----------
    monitors : str or list of str
        Names of ``Monitor`` elements, or patterns with ``*``, ``?`` and ``[…]``.
    steerers : str or list of str
        Names or patterns of steerers. A ``FieldRegion`` among them steers with an electric field.
    singular_values : int, optional
        Use only so many of the response's largest singular values, counted over both planes. By
        default all are used.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.cosy(optics=True, **{"QAD1.dy": 2e-4})
    >>> steered = ring.replace(correction=sk.OrbitCorrection("BPM*", "SV*"))
    >>> bool(sk.closed_orbit(steered).y.std() < sk.closed_orbit(ring).y.std() / 5)
    True
    """

    monitors: str | Sequence[str]
    steerers: str | Sequence[str]
    singular_values: int | None = None

    def __post_init__(self) -> None:
        for role in ("monitors", "steerers"):
            given = getattr(self, role)
            if isinstance(given, str):
                continue
            names = tuple(given) if hasattr(given, "__iter__") else ()
            if not names or not all(isinstance(name, str) for name in names):
                raise InputError(f"{role} must be a pattern or a list of names, not {given!r}")
            object.__setattr__(self, role, tuple(map(str, names)))
        if self.singular_values is not None:
            count = checked_count("singular_values", self.singular_values, 1)
            object.__setattr__(self, "singular_values", count)


class Channel(NamedTuple):
    """A monitor's reading or a steerer's kick."""

    element: int
    plane: int


def _matched(role: str, given: Any, elements: Sequence[Element], kinds: Any) -> list[Channel]:
    candidates = {e.name: index for index, e in enumerate(elements) if isinstance(e, kinds)}
    chosen: set[str] = set()
    for pattern in [given] if isinstance(given, str) else given:
        if pattern in candidates:
            chosen.add(pattern)
        elif matches := [name for name in candidates if fnmatchcase(name, pattern)]:
            chosen.update(matches)
        elif candidates:
            raise InputError(f"{pattern!r} matches no {role}: {unknown(role, pattern, candidates)}")
        else:
            raise InputError(f"{pattern!r} matches no {role}: this ring has none")
    return [
        Channel(index, "xy".index(plane))
        for name, index in candidates.items()
        if name in chosen
        for plane in getattr(elements[index], "planes", "xy")
    ]


def channels_of(
    correction: OrbitCorrection, elements: Sequence[Element]
) -> tuple[list[Channel], list[Channel]]:
    """The readings, and the kicks in the planes that are read."""
    monitors = _matched("monitor", correction.monitors, elements, Monitor)
    steering = Steerer | FieldRegion
    steerers = _matched("steerer", correction.steerers, elements, steering)
    read = {channel.plane for channel in monitors}
    if not (steerers := [channel for channel in steerers if channel.plane in read]):
        raise InputError(
            f"the monitors read only {'xy'[read.pop()]}, and none of the steerers kicks in it"
        )
    return monitors, steerers
