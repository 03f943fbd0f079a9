"""How coarsely a table's numbers were written, and whether its orbit survives that."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from .tfs_format import TfsTable

ORBIT = ("X", "PX", "Y", "PY")
MORE_DIGITS = (
    'Write it with more digits: SET, FORMAT=".15g" in MAD-X, or float_precision=17 in xtrack'
)
_SAMPLES = 200  # cells of a column
_DECIMAL = re.compile(r"[-+]?\d*\.(\d+)")
_MANTISSA = re.compile(r"[-+]?[0.]*([\d.]*)")
_FEWEST_DIGITS = 6  # a table that shows fewer may only hold round numbers
_PLENTY_OF_DIGITS = 8  # xtrack's default
_COARSE_DECIMALS = 7  # then the rounding can tilt the axis as an EDM of 1e-21 e·cm does
_PLENTY_OF_DECIMALS = 11
_FEWEST_STEPS = 1000  # of the last decimal, in the steepest vertical slope
_MANY_VALUES = 8  # that are all round only if they were rounded


@dataclass(frozen=True)
class Rounding:
    digits: int  # the most significant ones that a number shows
    decimals: int | None  # if the orbit's are fixed

    def of(self, size: float) -> float:
        """One unit in the last place of a number of this size."""
        place = math.floor(math.log10(size or 1)) + 1 - max(self.digits, _FEWEST_DIGITS)
        return 10.0 ** (place if self.decimals is None else max(place, -self.decimals))

    @property
    def hint(self) -> str:
        """To follow a message about numbers that do not add up."""
        few = self.digits < _FEWEST_DIGITS
        return f". It may also be rounded too far. {MORE_DIGITS}" if few else ""


def rounding_of(table: TfsTable, orbit: Floats) -> tuple[Rounding, list[str]]:
    """Refuses an orbit that the rounding has spoilt, and notes one that it has blurred."""
    stride = max(1, len(orbit) // _SAMPLES)
    sampled = {
        name: cells[::stride]
        for name, cells in table.columns.items()
        if name in (*ORBIT, "S", "L", "LENGTH", "ANGLE", "K0L", "K1L")
    }
    digits = max(_digits(cell) for cells in sampled.values() for cell in cells)
    varied = len(np.unique(orbit)) > _MANY_VALUES
    shown = [count for name in ORBIT if (count := _fixed_decimals(sampled[name]))]
    decimals = min(shown) if shown else _common_decimals(orbit) if varied else None
    rounding = Rounding(digits, decimals)
    if decimals is not None and decimals < _PLENTY_OF_DECIMALS:
        step = 10.0**-decimals
        if decimals <= _COARSE_DECIMALS and np.abs(orbit[:, 3]).max() < _FEWEST_STEPS * step:
            raise InputError(
                f"{table.source} is rounded to {decimals} decimals, which hides the vertical "
                f"orbit that tilts the spin axis. {MORE_DIGITS}"
            )
        return rounding, [
            f"The table is rounded to {decimals} decimals, so each magnet's deflection is "
            f"uncertain by {step:g} rad. {MORE_DIGITS}."
        ]
    if varied and digits < _FEWEST_DIGITS:
        raise InputError(f"{table.source} has only {digits} significant digits. {MORE_DIGITS}")
    if varied and digits < _PLENTY_OF_DIGITS:
        return rounding, [f"The table's orbit has only {digits} significant digits."]
    return rounding, []


def _digits(cell: str) -> int:
    if "x" in cell or "X" in cell:
        return 17
    mantissa = _MANTISSA.match(cell.strip('"'))
    return len(mantissa[1].replace(".", "")) if mantissa else 0


def _fixed_decimals(cells: tuple[str, ...]) -> int | None:
    """Of a column in a format such as 12.6f, which alone pads with zeros. 0.0 is only a zero."""
    counts = {len(found[1]) if (found := _DECIMAL.fullmatch(cell)) else 0 for cell in cells}
    padded = len(counts) == 1 and any(cell.endswith("0") for cell in cells)
    return max(counts) if padded and max(counts) > 1 else None


def _common_decimals(orbit: Floats) -> int | None:
    """Of values that were rounded first, and then written as short as they go."""
    for decimals in range(2, _COARSE_DECIMALS + 1):
        if np.array_equal(orbit.round(decimals), orbit):
            return decimals
    return None
