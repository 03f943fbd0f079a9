"""A ring as rows in MAD-X's terms, each with the orbit at both of its ends."""

from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ...kernels.arrays import Floats
from ...text import listed as listed

# A live lattice's columns, which find a row's place in it after rows were joined or turned round
INDEX, LAST_INDEX = "INDEX", "LAST_INDEX"
HIGHER_ORDERS = ("K4L", "K4SL", "K5L", "K5SL")  # a live lattice puts any beyond in the last
_XTRACK_COLUMNS = {"L": "LENGTH", "LRAD": "LENGTH", "TILT": "ROT_S_RAD", "KSI": "KS"}


@dataclass(slots=True)  # not frozen, which would take three times as long to make
class Row:
    """One element. ``row["ANGLE"]`` is a cell, and names the column if the table lacks it."""

    name: str
    kind: str
    length: float
    orbit: Floats  # x, px, y, py at the entry and at the exit
    cells: dict[str, Any]
    place: str  # for messages
    by_xtrack: bool

    def __getitem__(self, column: str) -> float:
        written = _XTRACK_COLUMNS.get(column, column) if self.by_xtrack else column
        if written not in self.cells:
            raise self.error(f"it needs the column {written}. {remedy(self.by_xtrack)}")
        return self.cells[written] * (self.length if written == "KS" else 1.0)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}, {self.name} ({self.kind}): {message}")


@dataclass(frozen=True)
class Twiss:
    """The rows in the order in which the real beam meets them."""

    rows: list[Row]
    header: dict[str, float]  # mass (MeV), charge (e), momentum (MeV/c), tune_x, tune_y, if given
    momentum_ratio: float  # of the orbit's momentum to the header's
    circumference: float
    notes: list[str]
    rounding: float = 0.0  # how far an angle of 1 rad or less may be from what was meant


def remedy(by_xtrack: bool) -> str:
    """How to get a table with every column."""
    if by_xtrack:
        return "Write the table with line.twiss4d(strengths=True).to_tfs(path, float_precision=17)"
    return "Add it to SELECT, FLAG=TWISS, COLUMN=…, or select no columns to get them all"


def not_modelled(source: str, elements: list[str], hint: str = "") -> InputError:
    names = listed([*dict.fromkeys(elements)], 10)
    return InputError(
        f"{source} has elements that cannot be modelled: {names}. Switch them off or take them "
        f"out{hint}"
    )
