"""Counts the closed-orbit kernel's multiplications and FMAs, by running its source in Python."""

import numpy as np
import pytest

from spinkernel.kernels.drive import columns as table
from spinkernel.kernels.lattice import closed_orbit
from spinkernel.kernels.lattice import one_turn as orbit_turn
from spinkernel.model.dynamics import stage_table as program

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


def _gather(rows, table, first, _):
    rows.values[rows.first : rows.first + len(table)] = table[:, first]


def _scatter(rows, table, first, width):
    table[:, first : first + width] = rows.values[rows.first : rows.first + len(table), None]


def operations_of(call):
    """The count for one lane of a call whose rings are all alike, and what the call returns."""
    block = program.closed_orbit_block._block
    replaced = {"gather": _gather, "scatter": _scatter, "release": id}
    replaced["allocate"] = lambda count, _: Rows(np.zeros(count))
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        for name, function in replaced.items():
            patch.setattr(closed_orbit, name, function)
        for module in (orbit_turn, table):
            patch.setattr(module, "lane", lambda rows, row, _: float(rows[row]))
        patch.setattr(program, "closed_orbit_block", lambda _, *given, **__: block(0, *given))
        Counted.total = 0
        result = call()
    return Counted.total, result
