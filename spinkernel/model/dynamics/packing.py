"""Elements' stages as rows of bytes. They are kept, since most elements outlive a ``replace``."""

from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import stages as col
from ..elements import Drift, Element
from ..elements.base import MOTIONS, Stage, stage
from ..numbers import memo_of, unchecked_copy
from ..particle import Beam

_EMPTY_ROW = array("d", [0.0] * col.COLUMNS)
_ERRORS = {*MOTIONS, "field_error"}


class Varying(NamedTuple):
    stage: int
    column: int
    values: Floats


Packed = tuple[object, bytes, list[Varying]]  # what stands for the beam, the rows, and their arrays
Form = tuple[bytes, list[tuple[int, str]]]  # rows, and where in them each error goes


def packed(elements: Sequence[Element], beam: Beam) -> list[Packed]:
    """One for each element."""
    constants = beam.G, beam.gamma, beam.per_volt, beam.sense
    is_scanned = any(isinstance(value, np.ndarray) for value in constants)
    key = object() if is_scanned else _interned(constants)
    return [
        known if (known := memo.get("stages")) and known[0] is key else _packed(element, beam, key)
        for element, memo in zip(elements, map(memo_of, elements), strict=True)
    ]


def inherit_stage(copy: Element, original: Element, column: int, values: Sequence[float]) -> None:
    """Spares packing a ``copy`` whose one stage differs only in the columns from ``column`` on."""
    key, row, varying = memo_of(original)["stages"]
    new = array("d", values).tobytes()
    memo_of(copy)["stages"] = key, row[: 8 * column] + new + row[8 * column + len(new) :], varying


@lru_cache(maxsize=64)
def _interned(constants: tuple[float, ...]) -> object:
    return object()


def _packed(element: Element, beam: Beam, key: object) -> Packed:
    memo = memo_of(element)
    if type(element) is Drift and type(element.length) is float:  # half of a large ring
        memo["stages"] = key, _packed_drift(element.length), []
    elif (made := memo.get("origin")) and (rows := _filled_in(made[0], made[1], beam, key)):
        memo["stages"] = key, rows, []
    else:
        memo["stages"] = key, *_rows_of(element._stages(beam))
    return memo["stages"]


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
            else:
                rows[start + column] = value
    rows[start + col.FLAGS] += col.LAST
    return rows.tobytes(), varying


def _filled_in(origin: Element, errors: dict[str, float], beam: Beam, key: object) -> bytes | None:
    """The rows of ``origin`` with these errors, if a loop gives it the same kinds again and again.

    An error of 0 may change the flags, so it takes the long way.
    """
    for value in errors.values():
        if type(value) is not float or not value:
            return None
    memo, wanted = memo_of(origin), (key, *errors)
    had, form = memo.get("form", (None, None))
    if had != wanted:
        form = _form_of(origin, errors, beam) if errors.keys() <= _ERRORS else None
        memo["form"] = wanted, form
    if form is None:
        return None
    rows = array("d", form[0])
    for place, name in form[1]:
        rows[place] = errors[name]
    return rows.tobytes()


def _form_of(origin: Element, errors: dict[str, float], beam: Beam) -> Form | None:
    """The rows of a scan over these errors; None unless each goes into them as it is."""
    scanned = {name: np.full(2, value) for name, value in errors.items()}
    rows, varying = _rows_of(unchecked_copy(origin, scanned)._stages(beam))
    names = {id(values): name for name, values in scanned.items()}
    if any(id(entry.values) not in names for entry in varying):
        return None
    return rows, [(s * col.COLUMNS + column, names[id(values)]) for s, column, values in varying]
