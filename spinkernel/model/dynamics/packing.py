"""Elements' stages as rows of bytes. They are kept, since most elements outlive a ``replace``."""

import math
from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import stages as col
from ..elements import Drift, Element
from ..elements.base import ERROR_COLUMNS, Stage, stage
from ..numbers import unchecked_copy
from ..particle import Beam

_EMPTY_ROW = array("d", [0.0] * col.COLUMNS)


class Varying(NamedTuple):
    stage: int
    column: int
    values: Floats


Packed = tuple[object, bytes, list[Varying]]  # what stands for the beam, the rows, and their arrays


def packed(elements: Sequence[Element], beam: Beam) -> list[Packed]:
    """One for each element."""
    constants = beam.G, beam.gamma, beam.per_volt, beam.sense
    is_scanned = any(isinstance(value, np.ndarray) for value in constants)
    key = object() if is_scanned else _interned(constants)
    return [
        known
        if (known := element._memo.stages) and known[0] is key
        else _packed(element, beam, key)
        for element in elements
    ]


def inherit_stage(copy: Element, original: Element, column: int, values: Sequence[float]) -> None:
    """Spares packing a ``copy`` whose one stage differs only in the columns from ``column`` on."""
    assert original._memo.stages is not None
    key, row, varying = original._memo.stages
    new = array("d", values).tobytes()
    copy._memo.stages = key, row[: 8 * column] + new + row[8 * column + len(new) :], varying


@lru_cache(maxsize=64)
def _interned(constants: tuple[float, ...]) -> object:
    return object()


def _packed(element: Element, beam: Beam, key: object) -> Packed:
    memo = element._memo
    if type(element) is Drift and type(element.length) is float:  # half of a large ring
        memo.stages = key, _packed_drift(element.length), []
    elif (made := memo.origin) and (rows := _filled_in(made[0], made[1], beam, key)):
        memo.stages = key, rows, []
    else:
        memo.stages = key, *_rows_of(element._stages(beam))
    return memo.stages


@lru_cache(maxsize=4096)
def _packed_drift(length: float) -> bytes:
    return _rows_of([stage(col.DRIFT, {col.LENGTH: length})])[0]


def _rows_of(stages: list[Stage]) -> tuple[bytes, list[Varying]]:
    rows, varying = _EMPTY_ROW * len(stages), []
    for index, columns in enumerate(stages):
        start = index * col.COLUMNS
        for column, value in columns.items():
            if isinstance(value, np.ndarray) and value.ndim:
                varying.append(Varying(index, column, value))
                rows[start + column] = math.nan  # so that nobody takes the cell for the value
            else:
                rows[start + column] = value
    rows[start + col.FLAGS] += col.LAST
    return rows.tobytes(), varying


def _filled_in(origin: Element, errors: dict[str, float], beam: Beam, key: object) -> bytes | None:
    """The rows of ``origin`` with these errors, for a loop that draws the same errors anew.

    An error of 0 may change the flags, so it takes the long way.
    """
    for value in errors.values():
        if type(value) is not float or not value:
            return None
    memo, wanted = origin._memo, (key, *errors)
    if (template := memo.template) is None or template[0] != wanted:
        template = memo.template = wanted, _template(origin, errors, beam)
    if template[1] is None:
        return None
    row = template[1][:]
    for name, value in errors.items():
        row[ERROR_COLUMNS[name]] = value
    return row.tobytes()


def _template(origin: Element, errors: dict[str, float], beam: Beam) -> "array[float] | None":
    """The row of a magnet that is one stage, with each error as it stands in its own column."""
    if not errors.keys() <= ERROR_COLUMNS.keys():
        return None
    first, *others = unchecked_copy(origin, errors)._stages(beam)
    is_plain = all(first.get(ERROR_COLUMNS[name]) == value for name, value in errors.items())
    row, varying = _rows_of([first])
    return array("d", row) if is_plain and not others and not varying else None
