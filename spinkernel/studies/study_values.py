"""The values in a study's tables: numbers with units, ranges and random points."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, one_of, unknown
from ..kernels.arrays import Floats
from ..model.description import is_setting, units_and_rules
from ..model.knobs import is_pattern
from ..model.numbers import checked_count
from ..model.setup import Setup
from ..scans.grid import SPIN_AZIMUTH, Scan, grid_of
from ..scans.memory import require_memory
from ..units import parse_quantity

_RANGE, _UNIFORM, _NORMAL = ("start", "stop", "count"), ("low", "high"), ("mean", "sigma")
_FORM_KEYS = (*_RANGE, *_UNIFORM, *_NORMAL)
_FORMS = "a list, {start, stop, count}, {low, high} or {mean, sigma}"
_SCAN_KEYS = ("points", "seed", SPIN_AZIMUTH)
_BYTES_PER_VALUE = 32


def quantity(value: Any, unit: str, name: str) -> float:
    """A TOML number, which is in the package's ``unit``, or text such as ``"0.1deg"``."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f'{name} must be a number, or text such as "2.5 mrad", not {value!r}')
    return parse_quantity(str(value), unit, name)


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, which may be written as 1e6."""
    return checked_count(name, quantity(value, "1", name), least)


def table(value: Any, name: str) -> dict[str, Any]:
    """A copy of ``value``, if it is a table."""
    if not isinstance(value, dict):
        raise InputError(f"{name} must be one table, not {value!r}")
    return dict(value)


def require_keys(given: Mapping[str, Any], keys: Iterable[str], name: str) -> None:
    """Raise unless the table has all these keys."""
    if missing := [key for key in keys if key not in given]:
        raise InputError(f"{name} lacks {' and '.join(missing)}")


def settings_in(
    setup: Setup, entries: Mapping[str, Any], also: Iterable[str]
) -> dict[str, tuple[Any, str]]:
    """Each setting's value as written, and its unit. TOML nests ``D3.roll``, which this undoes."""

    def is_value(name: str, value: Any) -> bool:
        if not isinstance(value, dict) or not value or value.keys() & _FORM_KEYS:
            return True
        is_owner = is_pattern(name) and "." not in name  # "Q*".dy, though Q* matches knobs too
        return name == SPIN_AZIMUTH or (is_setting(setup, name) and not is_owner)

    found = {}
    for name, value in flattened(entries, is_value):
        if name in found:
            raise InputError(f"{name} is given twice")
        found[name] = value
    is_scan = SPIN_AZIMUTH in also
    names = [name for name in found if not (is_scan and name == SPIN_AZIMUTH)]
    _require_elements(setup, entries, also)
    units = {name: unit for name, (unit, _) in units_and_rules(setup, names, also).items()}
    return {name: (value, units.get(name, "rad")) for name, value in found.items()}


def flattened(
    entries: Mapping[str, Any],
    is_value: Callable[[str, Any], bool] = lambda _, value: not isinstance(value, dict),
    prefix: str = "",
) -> Iterator[tuple[str, Any]]:
    """The values of nested tables under their dotted names."""
    for key, value in entries.items():
        if is_value(prefix + key, value):
            yield prefix + key, value
        else:
            yield from flattened(value, is_value, f"{prefix}{key}.")


def _require_elements(setup: Setup, entries: Mapping[str, Any], also: Iterable[str]) -> None:
    """A table under a misspelt key would otherwise be taken for an element."""
    names = [part.name for part in (*setup.elements, *setup.split_arcs().elements, *setup.knobs)]
    known = {*also, *(name.partition(".")[0] for name in names)}
    for key, value in entries.items():
        is_known = key.partition(".")[0] in known or is_pattern(key) or is_setting(setup, key)
        if isinstance(value, dict) and not is_known:
            settings = [name for name in dir(setup) if is_setting(setup, name)]
            raise unknown("setting or element", key, [*also, *settings, *names])


def tolerances_from(given: Any) -> dict[str, Any]:
    """A budget's tolerances by setting or pattern, each a number or text with a unit."""
    found: dict[str, Any] = {}
    for name, size in flattened(table(given, "tolerances")):
        if name in found:
            raise InputError(f"the tolerance of {name} is given twice")
        if isinstance(size, bool) or not isinstance(size, int | float | str):
            raise InputError(f'the tolerance of {name} must be like "0.1mrad", not {size!r}')
        found[name] = size
    return found


def scan_from(setup: Setup, entries: dict[str, Any]) -> Scan:
    """The ``scan=`` that a ``[scan]`` table describes."""
    points, seed = entries.pop("points", None), entries.pop("seed", None)
    crossed = table(entries.pop("grid", {}), "grid")
    if crossed and points is None:
        raise InputError("[scan.grid] is crossed with a list of points: give points, or use [scan]")
    points = None if points is None else count(points, "points")
    if seed is not None and (type(seed) is not int or seed < 0):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}")
    written = settings_in(setup, entries, _SCAN_KEYS)
    scan: Any = {name: _values(name, *given, points, seed) for name, given in written.items()}
    is_random = (isinstance(v, dict) and "start" not in v for v, _ in written.values())
    if seed is not None and not any(is_random):
        raise InputError("seed is for random values, {low, high} or {mean, sigma}: there are none")
    if points is not None:
        import pandas

        for name, values in scan.items():
            if values.size != points:
                raise InputError(f"points is {points}, but {name} has {values.size} values")
        scan = pandas.DataFrame(scan)
    if crossed:
        axes = settings_in(setup, crossed, [SPIN_AZIMUTH]).items()
        scan = [scan, {name: _values(name, *given, None, None) for name, given in axes}]
    grid_of(setup, scan)
    return scan


def _values(name: str, given: Any, unit: str, points: int | None, seed: int | None) -> Floats:
    if isinstance(given, list):
        return np.array([quantity(value, unit, name) for value in given])
    if not isinstance(given, dict) or not given:
        raise InputError(f"{name} must be {_FORMS}, not {given!r}; one value belongs in [setup]")
    for key in given:
        one_of(f"key of {name}", key, _FORM_KEYS)
    form = next((f for f in (_RANGE, _UNIFORM, _NORMAL) if given.keys() <= set(f)), None)
    if form is None:
        raise InputError(f"{name} must be {_FORMS}, not a mixture of {', '.join(given)}")
    require_keys(given, form, name)
    first, second = (quantity(given[key], unit, f"{name}.{key}") for key in form[:2])
    size = count(given["count"], f"{name}.count") if form is _RANGE else points
    if size is None or (form is not _RANGE and seed is None):
        raise InputError(f"{name} is random, so the scan needs points and seed, as in seed = 1")
    require_memory(_BYTES_PER_VALUE * size, f"{size} values of {name}", "ask for fewer")
    if form is _RANGE:
        if size == 1 and first != second:
            raise InputError(f"{name}.count must be 2 or more to reach from start to stop")
        return np.linspace(first, second, size)
    # Each setting has a stream of its own, so that adding one leaves the others as they were.
    # NumPy promises never to change RandomState's streams, and not so for Generator's.
    random = np.random.RandomState(np.random.PCG64([*name.encode(), 0, seed or 0]))
    if form is _UNIFORM:
        if second < first:
            raise InputError(f"{name}.high must not be below its low, {given['low']!r}")
        return random.uniform(first, second, size)
    if second < 0:
        raise InputError(f"{name}.sigma must be 0 or more, not {given['sigma']!r}")
    return random.normal(first, second, size)
