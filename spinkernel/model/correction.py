"""Which monitors and steerers correct the closed orbit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, NamedTuple

from ..errors import InputError, unknown
from ..kernels.maths import turned
from .elements import Element, FieldRegion, Monitor, Steerer
from .elements.base import cos_sin, with_settings
from .numbers import POSITIVE, FrozenMapping, Value, checked_count, checked_number, is_set, option

_EXAMPLE, _SHOWN = "{'BPM5.x': 1e-3}", 4


@dataclass(frozen=True, repr=False)
class OrbitCorrection:
    """Steerers that take the monitors' readings towards 0 or a target, anew in each sample.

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
    max_kick : float, optional
        The most that a steerer can give in a plane, in rad, with its own setting. The kicks are
        then the best within that limit, so the others make up for a steerer that has reached it.
    target : mapping of str to float, or xarray.Dataset, optional
        The wanted readings in m, such as ``{"BPM5.x": 1e-3, "BPM1?.y": 0}``, where a monitor's own
        name wins over a pattern. The others are 0. A result of `closed_orbit` gives its readings.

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
    max_kick: float | None = option(None, None)
    target: Any = option(None, None)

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
        if self.max_kick is not None:
            limit = checked_number("max_kick", self.max_kick, POSITIVE)
            object.__setattr__(self, "max_kick", limit)
        if self.target is not None:
            object.__setattr__(self, "target", _checked_target(self.target, self.monitors) or None)

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in vars(self).items()}
        if self.target and len(self.target) > _SHOWN:
            shown["target"] = f"<{len(self.target)} readings>"
        parts = (f"{n}={v}" for n, v in shown.items() if v != "None" or n == "singular_values")
        return f"OrbitCorrection({', '.join(parts)})"


def _checked_target(given: Any, monitors: Any) -> FrozenMapping:
    if hasattr(given, "data_vars"):
        given = _readings_in(given, [monitors] if isinstance(monitors, str) else monitors)
    if not hasattr(given, "items"):
        raise InputError(f"target must map readings to m, as in {_EXAMPLE}, not {given!r}")
    for name, _ in given.items():
        if not isinstance(name, str) or not name.endswith((".x", ".y")):
            raise InputError(
                f"a target names a monitor and a plane, as in {_EXAMPLE}, not {name!r}"
            )
    return FrozenMapping({str(n): checked_number(f"the target {n}", v) for n, v in given.items()})


def _readings_in(orbit: Any, monitors: Sequence[str]) -> dict[str, float]:
    planes = [plane for plane in "xy" if f"reading_{plane}" in orbit]
    if not planes or any(orbit[f"reading_{plane}"].dims != ("element",) for plane in planes):
        raise InputError(
            "as a target, a result must be the closed_orbit of one ring, with readings"
        )
    if "ok" in orbit and not orbit["ok"].all():
        raise InputError("the target is a ring with no closed orbit (ok=False)")
    return {
        f"{name}.{plane}": value
        for plane in planes
        for name, value in orbit[f"reading_{plane}"].dropna("element").to_series().items()
        if any(name == pattern or fnmatchcase(name, pattern) for pattern in monitors)
    }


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
    if correction.target:  # checks it
        _targets(correction.target, _names_of(monitors, elements))
    return monitors, steerers


def _names_of(monitors: Sequence[Channel], elements: Sequence[Element]) -> tuple[str, ...]:
    return tuple(f"{elements[index].name}.{'xy'[plane]}" for index, plane in monitors)


@lru_cache(maxsize=16)
def _targets(target: Mapping[str, float], read: tuple[str, ...]) -> dict[str, float]:
    """The wanted value of each reading that has one."""
    found: dict[str, float] = {}
    for pattern in (name for name in target if name not in read):
        if not (matches := [name for name in read if fnmatchcase(name, pattern)]):
            error = unknown("reading", pattern, read)
            raise InputError(f"the correction does not read the target {pattern!r}: {error}")
        for name in matches:
            if name not in target and found.setdefault(name, target[pattern]) != target[pattern]:
                raise InputError(f"two patterns of the target match {name}: change one")
    return found | {name: value for name, value in target.items() if name in read}


def aimed(
    correction: OrbitCorrection | None, monitors: Sequence[Channel], elements: Sequence[Element]
) -> Sequence[Element]:
    """With each monitor moved to where it reads 0 if the orbit is on its target."""
    if correction is None or not correction.target:
        return elements
    wanted, moved = _targets(correction.target, _names_of(monitors, elements)), list(elements)
    for index in {channel.element for channel in monitors}:
        monitor: Any = elements[index]
        x, y = (wanted.get(f"{monitor.name}.{plane}", 0.0) for plane in "xy")
        if x or y:
            dx, dy = turned(x, y, *cos_sin(monitor.roll)) if is_set(monitor.roll) else (x, y)
            moved[index] = with_settings(monitor, {"dx": monitor.dx + dx, "dy": monitor.dy + dy})
    return moved


def monitor_reading(
    at_exit: Any, length: Value, dx: Value, dy: Value, roll: Value
) -> tuple[Value, Value]:
    """In its own x and y, from x, its slope, y and its slope at the monitor's exit."""
    x, slope_x, y, slope_y = at_exit
    back = length / 2 * (1 + (slope_x * slope_x + slope_y * slope_y) / 2)
    return turned(x - back * slope_x - dx, y - back * slope_y - dy, *cos_sin(-roll))
