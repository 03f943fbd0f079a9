"""Numbers as people and programs write them."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_DASHES = str.maketrans(dict.fromkeys("−–‐‑‒﹣－", "-"))
_NUMERAL = re.compile(
    r"""(?P<sign>[-+]?)\s*
    (?P<digits>[1-9]\d{0,2}(?:[\s'’]\d{3})+(?:[.,]\d*)? | [.,]?\d[\d.,]*)
    (?:(?:[eEdD]|\s*[x×·*]\s*10\s*(?:\^|\*\*))(?P<exponent>[-+]?\d+))?
    \s*(?P<unit>%|°|[^\W\d_]+)?""",
    re.VERBOSE,
)
_OTHER = {".": ",", ",": "."}


class Numeral(NamedTuple):
    """A number whose dot or comma may be a decimal mark or may group thousands."""

    value: float  # with an undecided mark taken as the decimal one
    unit: str
    decimal: str = ""  # the decimal mark that this spelling proves
    undecided: str = ""  # the mark of 1,234 or 1.234


def plain_signs(text: str) -> str:
    """``text`` with each dash as a minus, and 10⁻⁹ as 10^-9."""
    raised = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda m: "^" + m[0].translate(_SUPERSCRIPTS), text)
    return raised.translate(_DASHES)


def numeral(cell: str | float) -> Numeral | None:
    """The finite number in a cell, or None.

    >>> numeral("−1,5D-09")
    Numeral(value=-1.5e-09, unit='', decimal=',', undecided='')
    """
    if not isinstance(cell, str):
        return Numeral(cell, "") if math.isfinite(cell) else None
    found = _NUMERAL.fullmatch(cell if cell.isascii() else plain_signs(cell))
    if not found:
        return None
    written, exponent = found["digits"], found["exponent"]
    digits = re.sub(r"[\s'’]", "", written)
    marks = re.findall("[.,]", digits)
    decimal = undecided = ""
    if len(marks) > 1:
        group, decimal = marks[0], _OTHER[marks[0]]
        if not re.fullmatch(rf"[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?", digits):
            return None
        digits = digits.replace(group, "")
    elif marks and exponent is None and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", written):
        undecided = marks[0]
    elif marks:
        decimal = marks[0]
    value = float(f"{found['sign']}{digits.replace(',', '.')}e{exponent or 0}")
    return Numeral(value, found["unit"] or "", decimal, undecided) if math.isfinite(value) else None


def decimal_marks(numerals: Iterable[Numeral]) -> set[str]:
    """The decimal marks that these numbers prove to be in use."""
    return {number.decimal for number in numerals} - {""}
