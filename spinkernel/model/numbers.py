"""Numeric settings: how they are declared and checked.

A setting is a float. While a scan runs, a private copy of the setup holds arrays in their place,
so every formula of the model is written to broadcast.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from ..errors import InputError, one_of
from ..kernels.arrays import Floats

Value = Any  # a float, or an array with one entry a sample
Triple = tuple[Value, Value, Value]
Record = TypeVar("Record")
Memo = TypeVar("Memo")

EPSILON = 2.0**-52
_set = object.__setattr__  # gets past a frozen dataclass


class Rule(NamedTuple):
    """What a setting may be, besides finite."""

    wording: str
    holds: Callable[[Value], Value]
    is_whole: bool = False  # so that it is kept as an int


# Far beyond any physical value, and small enough that no product of settings overflows.
_LARGEST = 1e30
FINITE = Rule("a finite number", lambda value: True)
POSITIVE = Rule("a finite number above 0", lambda value: value > 1 / _LARGEST)
NOT_NEGATIVE = Rule("a finite number, 0 or more", lambda value: value >= 0)
NOT_ZERO = Rule("a finite number other than 0", lambda value: abs(value) > 1 / _LARGEST)
WHOLE = Rule("a whole number", lambda value: value == np.rint(value), is_whole=True)


def all_of(rules: Sequence[Rule]) -> Rule:
    """The rule that holds where each of these does."""
    rules = [rule for rule in dict.fromkeys(rules) if rule is not FINITE] or [FINITE]
    if len(rules) == 1:
        return rules[0]
    wording = " and ".join(rule.wording for rule in rules)
    return Rule(wording, lambda value: np.all([rule.holds(value) for rule in rules], axis=0))


def setting(unit: str, default: Any = dataclasses.MISSING, rule: Rule = FINITE) -> Any:
    """Declare a dataclass field as a numeric setting. A default of None makes it optional."""
    return dataclasses.field(default=default, metadata={"unit": unit, "rule": rule})


def option(unit: str | None, default: Any = 0.0, rule: Rule = FINITE) -> Any:
    """Declare a keyword-only field that is stored only if it differs from its default.

    With a ``unit`` it is a numeric setting.
    """
    about = {} if unit is None else {"unit": unit, "rule": rule}
    return dataclasses.field(default=default, kw_only=True, metadata=about | {"optional": True})


def json_fields(kind: Any, values: Mapping[str, Any]) -> dict[str, str]:
    """Each field of a dataclass as ``, "name": value``; empty for an option at its default.

    Every result stores its whole ring, and this is twice as fast as ``json.dumps``.
    """
    default = optional_defaults(kind).get
    return {
        name: f', "{name}": {repr(value) if type(value) is float else _json_of(value)}'
        if value != default(name, ...)
        else ""
        for name, value in values.items()
    }


@lru_cache(maxsize=2**12, typed=True)
def _json_of(value: Any) -> str:
    if dataclasses.is_dataclass(value):
        default = optional_defaults(cast(Any, type(value))).get
        value = {name: own for name, own in vars(value).items() if own != default(name, ...)}
    return json.dumps(value, default=dict)


@cache
def optional_defaults(kind: Any) -> dict[str, Any]:
    """The value at which each ``option`` of a dataclass is left out of its JSON."""
    return {f.name: f.default for f in dataclasses.fields(kind) if "optional" in f.metadata}


def is_set(value: Value) -> bool:
    """Whether a setting is scanned, or other than 0."""
    if type(value) is float:
        return value != 0
    return isinstance(value, np.ndarray) or bool(value != 0)


def settings_of(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    """The fields of a dataclass that are numeric settings."""
    return _settings_of(kind)


@cache
def _settings_of(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if "unit" in field.metadata}


def checked_array(name: str, values: Any, rule: Rule = FINITE) -> Floats:
    """``values`` as a new float64 array, if all of them follow the rule."""
    try:
        given = np.asarray(values)
        if given.dtype.kind == "O" and not any(isinstance(v, str | bool) for v in given.flat):
            given = given.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        given = np.array("")
    if given.dtype.kind not in "iuf" or values is None or np.ma.is_masked(values):
        raise InputError(f"{name} must be {rule.wording}, not {_shortened(values)}")
    array = given.astype(np.float64)
    if array.size and not (
        array.min() >= -_LARGEST and array.max() <= _LARGEST and np.all(rule.holds(array))
    ):
        index = int(np.argmin((np.abs(array) <= _LARGEST) & rule.holds(array)))
        value = float(array.flat[index])
        limit = f" of at most {_LARGEST:g} in size" if _LARGEST < abs(value) < math.inf else ""
        where = f" (entry {index})" if array.ndim else ""
        raise InputError(f"{name} must be {rule.wording}{limit}, not {value!r}{where}")
    return array


def checked_number(name: str, value: Any, rule: Rule = FINITE) -> float:
    """``value`` as a float, if it is one number that follows the rule."""
    is_plain = isinstance(value, float)  # also NumPy's, which a loop over an array gives
    if is_plain and abs(value) <= _LARGEST and (rule is FINITE or rule.holds(value)):
        return float(value)
    array = checked_array(name, value, rule)
    if array.ndim:
        raise InputError(f"{name} must be one number, not {_shortened(value)}; scan= takes many")
    return float(array)


def checked_count(name: str, value: Any, least: int) -> int:
    """``value`` as an int, if it is a whole number of at least ``least``."""
    rule = Rule(f"a whole number, {least} or more", lambda v: (v >= least) & (v == np.rint(v)))
    return int(checked_number(name, value, rule))


def checked_seed(value: Any) -> int:
    """A seed for NumPy's generator, with all its digits."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and value >= 0:
        return int(value)
    return checked_count("seed", value, 0)


def checked_flag(name: str, value: Any) -> bool:
    """``value`` if it is True or False, which a string such as "no" is not."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {_shortened(value)}")
    return bool(value)


def check_settings(record: Any, prefix: str = "") -> None:
    """Check the numeric settings of a frozen dataclass, and make them plain numbers."""
    values, kind = vars(record), cast(Any, type(record))
    for name, default, rule in _defaults_and_rules(kind):
        value = values.get(name, default)
        if type(value) is float:
            if value is default or (abs(value) <= _LARGEST and rule is FINITE):
                continue
        elif value is None and default is None:
            continue
        number = checked_number(prefix + name, value, rule)
        _set(record, name, int(number) if rule.is_whole else number)


@cache
def _defaults_and_rules(kind: Any) -> list[tuple[str, Any, Rule]]:
    return [(name, f.default, f.metadata["rule"]) for name, f in settings_of(kind).items()]


class Remembering(Generic[Memo]):
    """A frozen record with room for what is derived from it, which copies and pickles leave out."""

    __slots__ = ("_memo",)
    _new_memo: ClassVar[Callable[[], Any]]

    if TYPE_CHECKING:

        @property
        def _memo(self) -> Memo: ...

    def __new__(cls, *_: Any, **__: Any) -> Self:
        record = object.__new__(cls)
        _set(record, "_memo", cls._new_memo())
        return record

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


class FrozenMapping(Mapping[str, float]):
    """A mapping that cannot be changed, so that a setup that holds one can be hashed."""

    def __init__(self, numbers: Mapping[str, float]) -> None:
        self._numbers = dict(numbers)

    def __getitem__(self, name: str) -> float:
        return self._numbers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __hash__(self) -> int:
        return hash(frozenset(self._numbers.items()))

    def __repr__(self) -> str:
        return repr(self._numbers)


def as_record(name: str, kind: type[Record], given: Any) -> Record:
    """``given`` if it is of this kind, or one made from a mapping, as a file holds it."""
    if isinstance(given, Mapping):
        known = [field.name for field in dataclasses.fields(cast(Any, kind))]
        return kind(**{one_of(f"key of {name}", key, known): v for key, v in given.items()})
    if not isinstance(given, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {_shortened(given)}")
    return given


def unchecked_copy(record: Record, changes: Mapping[str, Any]) -> Record:
    """A copy of a frozen dataclass whose settings may be arrays."""
    changed, values = record.__new__(type(record)), record.__dict__.copy()
    values.update(changes)
    _set(changed, "__dict__", values)
    return changed


def _shortened(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "…"
