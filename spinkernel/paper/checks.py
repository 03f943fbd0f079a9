"""Comparing one computed number with a printed one."""

import math
import re
import sys
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

AGREES, KNOWN, FAILS = "agrees", "known discrepancy", "fails"

RULE = (
    "A number agrees if it is within half a unit of the last printed digit or within three "
    "printed errors, whichever is more, plus four roundings of a 64-bit float. A relation that "
    "is stated without digits is taken to three decimals. A known discrepancy is held to the "
    "corrected value in the same way, and fails if it misses that. A number that is compared in "
    "several ways is counted once, with the worst of its verdicts."
)

# docs/paper.md explains each under the same name.
DISCREPANCIES = {
    "D1": "the paper's simulations turn clockwise, its equations anticlockwise",
    "D2": "the printed Ω needs B_y < 0, and tilts the axis the other way than ξ does",
    "D3": "the appendix has other signs of χ2 and φ than the main text",
    "D4": "2 sin πν is −0.969, not 1.004, so the √2 relations hold only to 2%",
    "D5": "the printed unit is not that of the number",
    "D7": "the paper's frequencies are low: they were fitted to under a radian of oscillation",
    "D8": "the printed fit starts at p_y = +1, the text at −1",
    "D9": "the printed number is rounding noise on an exact 0",
    "D10": "the printed residual is 20% above the spin's ripple, for no reason that we found",
}

_NUMBER = re.compile(r"(-?[\d.]+)(?:\(([\d.]+)\))?(e[-+]?\d+)?")
_ERRORS = 3
_ROUNDING = 4 * sys.float_info.epsilon


class Printed(NamedTuple):
    value: float
    tolerance: float


def printed(text: str) -> Printed:
    """Read a number as it is printed, with any error in brackets, and apply the ``RULE``.

    >>> [round(x, 9) for x in (*printed("0.4488(1)"), *printed("-2.3171"))]
    [0.4488, 0.0003, -2.3171, 5e-05]
    """
    match = _NUMBER.fullmatch(text)
    assert match, text
    digits, error, exponent = match[1], match[2] or "0", match[3] or ""
    number = Decimal(digits + exponent)
    last_digit = 10.0 ** int(number.as_tuple().exponent)
    sigma = float(error + exponent) if "." in error else int(error) * last_digit
    value = float(number)
    return Printed(value, max(last_digit / 2, _ERRORS * sigma) + _ROUNDING * abs(value))


@dataclass(frozen=True)
class Check:
    """A ``value`` of ours beside the ``paper``'s.

    A known ``discrepancy`` comes with the ``expected`` value, which is worked out from printed
    numbers and never from the package. As a float it keeps the printed tolerance; as text it
    brings its own digits.

    ``source`` is where the paper prints the number. If an earlier check has the same number, this
    one ``repeats`` it, and names it by its ``quantity``.
    """

    quantity: str
    paper: str
    value: float
    discrepancy: str | None = None
    expected: float | str | None = None
    source: str = ""
    repeats: str | None = None

    def __post_init__(self) -> None:
        assert (self.discrepancy is None) == (self.expected is None), self.quantity

    @property
    def target(self) -> Printed:
        """What the value is held to."""
        if isinstance(self.expected, str):
            return printed(self.expected)
        as_printed = printed(self.paper)
        return as_printed if self.expected is None else as_printed._replace(value=self.expected)

    @property
    def verdict(self) -> str:
        if not abs(self.value - self.target.value) <= self.target.tolerance:
            return FAILS
        return AGREES if self.discrepancy is None else KNOWN

    @property
    def reason(self) -> str | None:
        return self.discrepancy and f"{self.discrepancy}: {DISCREPANCIES[self.discrepancy]}"

    @property
    def shown(self) -> str:
        """The paper's digits, with any error in the style of our fitted numbers.

        >>> [Check("", text, 0).shown for text in ("0.4488(1)", "4305.059(5.268)e-6", "2.7e5")]
        ['0.4488 ± 0.0001', '(4305.059 ± 5.268)e-6', '2.7e5']
        """
        match = _NUMBER.fullmatch(self.paper)
        assert match
        digits, error, exponent = match.groups()
        if error is None:
            return self.paper
        if "." not in error:
            error = f"{Decimal(error).scaleb(-len(digits.partition('.')[2])):f}"
        return f"({digits} ± {error}){exponent}" if exponent else f"{digits} ± {error}"

    def written(self, number: float) -> str:
        """A number with the paper's power of ten, and two more digits than it prints."""
        match = _NUMBER.fullmatch(self.paper)
        assert match
        digits, exponent = match[1], match[3] or ""
        if not math.isfinite(number):
            return str(number)
        decimals = len(digits.partition(".")[2]) + 2
        scaled = Decimal(repr(number)) / Decimal(f"1{exponent}")
        return f"{scaled:z.{decimals}f}{exponent}"

    def to_dict(self) -> dict[str, Any]:
        """JSON data, in which a value that is not finite is None."""
        return {
            "quantity": self.quantity,
            "paper": printed(self.paper).value,
            "value": self.value if math.isfinite(self.value) else None,
            "verdict": self.verdict,
            "printed": self.paper,
            "expected": self.target.value,
            "tolerance": self.target.tolerance,
            "reason": self.reason,
            "source": self.source,
            "repeats": self.repeats,
        }
