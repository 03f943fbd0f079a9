"""Checking a scan's values, which may be hundreds of columns that fill much of the memory."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Floats
from ..kernels.runtime.kernel import usable_threads
from ..kernels.runtime.threads import share_out
from ..model.numbers import FINITE, Rule, checked_array

_MOST_COPIED_BYTES = 2**28
_VALUES_AT_ONCE = 2**16  # they stay in the cache between copying and checking
_VALUES_PER_THREAD = 2**18


class _Borrowed:
    """Offers a column's memory for reading.

    It holds on to the column, so that pandas 3 copies the table before it changes it.
    """

    def __init__(self, column: Any) -> None:
        self._held = column, (values := column.to_numpy())
        self.__array_interface__ = values.__array_interface__ | {"data": (values.ctypes.data, True)}


def checked_axis(name: str, values: Any, rule: Rule) -> Floats:
    """``checked_array``, on all threads if the values are many."""
    is_plain = type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1
    if is_plain and values.size >= 2 * _VALUES_PER_THREAD and rule is FINITE:
        copy = np.empty((1, values.size))
        if _are_in_range([values[None]], copy):
            return copy[0]
    return checked_array(name, values, rule)


def checked_columns(frame: Any, rules: Mapping[str, Rule]) -> dict[str, Floats]:
    """A DataFrame's columns as float64: copies, or read-only views if the table is very large."""
    is_large = 8 * math.prod(frame.shape) > _MOST_COPIED_BYTES
    are_floats = [dtype == np.float64 for dtype in frame.dtypes.tolist()]
    found: dict[str, Floats] = {}
    if is_large:
        names = [name for name, is_float in zip(rules, are_floats, strict=True) if is_float]
        found = {name: np.asarray(_Borrowed(frame[name])) for name in names}
        if not _are_in_range(_as_blocks(list(found.values()))):
            found = {}
    elif all(are_floats) and len(frame):
        given = frame.to_numpy().T
        copy = np.empty(given.shape)
        if _are_in_range([given], copy):
            found = dict(zip(rules, copy, strict=True))
    for name, rule in rules.items():
        if name not in found or not (rule is FINITE or np.all(rule.holds(found[name]))):
            found[name] = checked_array(name, frame[name], rule)  # or it names the fault
    return {name: found[name] for name in rules}


def _as_blocks(columns: list[Floats]) -> list[Floats]:
    """Each of shape (columns, rows). Those of one C-ordered array are best read together."""
    starts = np.array([column.ctypes.data for column in columns])
    if len({column.strides for column in columns}) == 1 and (np.diff(starts) == 8).all():
        shape, strides = (len(columns), columns[0].size), (8, *columns[0].strides)
        return [np.lib.stride_tricks.as_strided(columns[0], shape, strides, writeable=False)]
    return [column[None] for column in columns]


def _are_in_range(blocks: list[Floats], copy: Floats | None = None) -> bool:
    """Whether every value may be a setting. A single block can be copied on the way."""
    extremes: list[float] = []

    def read(job: tuple[Floats, tuple[slice, slice]]) -> None:
        block, box = job
        values = block[box]
        if copy is not None:
            copy[box] = values
            values = values if values.flags.forc else copy[box]
        extremes.extend((values.min(), values.max()))

    jobs = [(block, box) for block in blocks for box in _boxes(block)]
    worthwhile = sum(block.size for block in blocks) // _VALUES_PER_THREAD
    share_out(read, jobs, min(worthwhile, usable_threads()) if worthwhile > 1 else 1)
    try:
        checked_array("the scan", extremes)
    except InputError:
        return False
    return True


def _boxes(block: Floats) -> list[tuple[slice, slice]]:
    """Cut across the axis along which memory is far apart."""
    (columns, rows), whole = block.shape, slice(None)
    if columns == 1 or abs(block.strides[0]) < abs(block.strides[1]):
        step = max(1, _VALUES_AT_ONCE // columns)
        return [(whole, slice(at, at + step)) for at in range(0, rows, step)]
    step = max(1, _VALUES_AT_ONCE // rows)
    return [(slice(at, at + step), whole) for at in range(0, columns, step)]
