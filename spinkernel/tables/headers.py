"""The columns that a table is asked for, and what a heading says about name and unit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ..errors import InputError
from ..units import unit_size
from .numerals import plain_signs

_GREEK = {"φ": "phi", "χ": "chi", "ξ": "xi", "ε": "epsilon", "σ": "sigma", "δ": "d", "θ": "theta"}
_NO_UNIT = ("", "1", "-", "tune", "turn", "turns", "none", "dimensionless", "unitless")
_FACTOR = re.compile(r"(?:10\s*(?:\^|\*\*)|1(?:\.0*)?[ed])\{?([-+]?\d{1,2})\}?(?!\d)[\s*·]*", re.I)
# A sign, a power, a root or a unit would pass for punctuation.
_LOST_IN_A_KEY = re.compile(r"^\s*[-−–]|[%‰°º˚√²^]|\*\*|[\[(/]\W*$")
_STATISTIC = re.compile(r"\W*(n?dof|ndf|red(uced)?)\W*", re.I)  # makes chi2 a χ²
_LONGEST_HEADING = 80


@dataclass(frozen=True)
class Column:
    """A column to look for. Case, spaces, punctuation and Greek spelling of names do not count."""

    name: str
    unit: str | None  # the package's, such as "rad", "m" or "1"; None for text
    aliases: tuple[str, ...] = ()
    required: bool = True
    error_of: str | None = None  # makes it an error: above 0, and perhaps in % of that column
    advice: str = ""  # added to the message about a missing or wrong unit
    # With these separators, it stands for any element's parameter, and is found as ``S1.name``.
    behind_element: str = ""

    @cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(map(_key, (self.name, *self.aliases)))

    @cached_property
    def with_element(self) -> re.Pattern[str]:
        words = "[ _]?".join(map(re.escape, self.name.split("_")))
        return re.compile(rf"([^\W\d][\w.$:-]*?)[{self.behind_element}]{words}", re.I)


class Heading(NamedTuple):
    """Where a column was found, and with which unit, as it was written."""

    column: Column
    place: int
    unit: str


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("+/-", "±").replace("±", "err")
    return "".join(_GREEK.get(letter, letter) for letter in plain if letter.isalnum())


def bare_unit(text: str) -> str:
    """A unit without the brackets, the slash or the "in" that set it apart."""
    text = re.sub(r"^[\s_,:/]*(?:in[\s_]+)?", "", text.strip(), flags=re.I)
    text = re.sub(r"^[\[({<](.*)[\])}>]$", r"\1", text).strip()
    return re.sub(r"^in\s+(?:units\s+of\s+)?", "", text, flags=re.I)


def size_of(written: str, unit: str) -> float:
    """The size of a written unit, which may begin with a power of ten.

    >>> size_of("10⁻⁹", "1"), size_of("MRAD", "rad")
    (1e-09, 0.001)
    """
    text = plain_signs(written).replace("º", "°").replace("˚", "°").lower()
    if re.match(r"[x×*·]\s*\d", text):
        raise InputError(
            f"{written!r} can mean that the numbers were multiplied, or that they are to be: "
            "write the size of one unit, such as [1e-9]"
        )
    factor = _FACTOR.match(text)
    size, rest = (float(f"1e{factor[1]}"), text[factor.end() :]) if factor else (1.0, text)
    if unit == "1" and rest in _NO_UNIT:
        return size
    if unit == "1/s" and re.fullmatch(r"1?\s*/\s*s|s\s*\^?-1|per s(econd)?", rest):
        return size
    if unit == "T·m":  # no field is in MT
        rest = rest.replace("t", "T")
    elif unit not in ("1", "rad", "m", "s"):  # elsewhere case tells m from M
        rest = written[len(written) - len(rest) :]
    try:
        return size * unit_size(re.sub(r"(?<=rad)ians?$", "", rest), unit)
    except InputError as error:
        allowed = str(error).partition(" is not one of ")[2]
        allowed = "a pure number, or a power of ten such as [1e-9]" if unit == "1" else allowed
        raise InputError(f"the unit {written!r} cannot be used. Allowed: {allowed}") from None


def is_unit(written: str, column: Column) -> bool:
    """Whether the column can be in that unit."""
    try:
        return column.unit is not None and size_of(written, column.unit) > 0
    except InputError:
        return False


def headings_in(cells: Sequence[object], columns: Sequence[Column]) -> list[Heading]:
    """The cells that name one of the columns."""
    found = (_heading(place, cell, columns) for place, cell in enumerate(cells))
    return [heading for heading in found if heading is not None]


def _heading(place: int, cell: object, columns: Sequence[Column]) -> Heading | None:
    if not isinstance(cell, str) or len(cell) > _LONGEST_HEADING or cell[:1].isdecimal():
        return None
    cuts = [found.start() for found in re.finditer(r"[\s_,:/\[({<×*·°%]|$", cell)]
    for cut in reversed(cuts):  # the longest name first: "strength err" before "strength"
        name, rest = cell[:cut], cell[cut:].strip()
        if _LOST_IN_A_KEY.search(name) and name != "+/-":
            continue
        key = _key(name)
        for column in columns:
            if not column.behind_element and key in column.keys:
                if _STATISTIC.fullmatch(rest):
                    return None
                if _is_unit_or_nothing(rest, column):
                    return Heading(column, place, bare_unit(rest))
    return _parameter_heading(place, cell, cuts, columns)


def _is_unit_or_nothing(rest: str, column: Column) -> bool:
    is_marked = re.fullmatch(r"[\[(].*[\])]|/.*|in\s.*|[x×*·]\s*\d.*", rest, re.S)
    return bool(not rest or is_marked or is_unit(bare_unit(rest), column))


def _parameter_heading(
    place: int, cell: str, cuts: list[int], columns: Sequence[Column]
) -> Heading | None:
    """A heading such as ``S1.field_integral [T m]``."""
    lower = cell.lower()
    for column in columns:
        if column.behind_element and column.name.partition("_")[0] in lower:
            for cut in reversed(cuts):
                found, rest = column.with_element.fullmatch(cell[:cut].strip()), cell[cut:].strip()
                if found and _is_unit_or_nothing(rest, column):
                    own = replace(column, name=f"{found[1]}.{column.name}", behind_element="")
                    return Heading(own, place, bare_unit(rest))
    return None
