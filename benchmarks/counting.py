"""Counts a lattice kernel's multiplications and FMAs, by running its source in Python."""

import sys

import numpy as np
import pytest

from spinkernel.cli.bench.baselines import only_fmas
from spinkernel.cli.bench.speed import best_time
from spinkernel.kernels.runtime.kernel import Kernel

_PER_CALL = {np.multiply: 1, np.cos: 11, np.sin: 11}  # as the kernel's own polynomials take


class Counted(np.ndarray):
    total = 0

    def __array_ufunc__(self, function, method, *inputs, out=None):
        Counted.total += _PER_CALL.get(function, 0)
        return np.asarray(function(*map(np.asarray, inputs))).view(Counted)

    def __array_function__(self, function, types, arguments, options):
        return np.asarray(function(*map(np.asarray, arguments), **options)).view(Counted)


class Rows:
    """Of one lane."""

    def __init__(self, values, first=0):
        self.values, self.first = values, first

    def __add__(self, rows):
        return Rows(self.values, self.first + rows)

    def __getitem__(self, row):
        return np.array(self.values[self.first + row]).view(Counted)

    def __setitem__(self, row, value):
        self.values[self.first + row] = float(value)


def _set_lane(rows, row, index, value):
    if not index:
        rows[row] = value


def _in_python(kernel, blocks, *arguments, **_):
    for index in range(blocks):
        kernel._block(index, *arguments)


_ON_ONE_LANE = {
    "allocate": lambda count, _: Rows(np.zeros(count)),
    "rows_of": lambda array, _: Rows(np.zeros(array.size)),
    "release": id,
    "reload_rows": lambda: None,
    "lane": lambda rows, row, _: float(rows[row]),
    "set_lane": _set_lane,
    "columns_at": lambda _, table, row, first: table[row, first],
    "prefetch": lambda *_: None,
    "any_positive": lambda value: bool(value > 0),
}


def operations_of(call):
    """The count for one lane of a call whose lanes are all alike, and what the call returns."""
    modules = [m for name, m in sys.modules.items() if name.startswith("spinkernel.kernels.")]
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        for module in modules:
            for name in _ON_ONE_LANE.keys() & vars(module).keys():
                patch.setattr(module, name, _ON_ONE_LANE[name])
        patch.setattr(Kernel, "__call__", _in_python)
        Counted.total = 0
        result = call()
    return Counted.total, result


def share_of_peak(operations, seconds):
    """Of one core's rate of FMAs."""
    return operations * best_time(lambda: only_fmas(10**7)) / only_fmas(10**7) / seconds
