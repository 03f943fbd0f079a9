"""Taking the bunches of some fills through one interval of the polarimeter after another."""

import math

import numpy as np

from ..kernels.arrays import Floats, Integers
from ..kernels.drive import polarimetry as at
from ..kernels.drive.columns import SPIN
from ..measure.engines import Stepper, project
from ..scans.memory import require_memory

_MOST_BEND = 1e-3  # rad, by which a swept phase leaves a straight line in one part of an interval


def parts_for(sweep: Floats, turns: Integers) -> Integers:
    """In how many parts intervals of so many turns are averaged, or 0 if they have no sweep."""
    needed = np.maximum(turns * np.sqrt(math.pi * np.abs(sweep) / (4 * _MOST_BEND)), 1)
    return np.where(sweep, np.minimum(2 ** np.ceil(np.log2(needed)), turns), 0).astype(np.int64)


class CountedBunch:
    """One bunch in each of some fills, and what the polarimeter has ``seen`` of it.

    All these fills have intervals of the same ``turns`` and ``parts``.
    """

    def __init__(
        self, table: Floats, fills: Floats, particles: Floats, noise: Floats, turns: int, parts: int
    ) -> None:
        self._table, self._fills, self._particles, self._noise = table, fills, particles, noise
        self._marks = np.rint(np.linspace(0, turns, max(parts, 1) + 1)).astype(np.int64)
        self._stepper = None if parts else Stepper(table, turns)
        if parts:
            shape = 3, table.shape[1], parts + 1
            require_memory(8 * math.prod(shape), "the spins in one interval", "shorten it")
            self._spins = np.empty(shape)
        else:
            self._spins = table[SPIN : SPIN + 3, :, None]
        self.rf = fills[at.RF_TUNE : at.RF_PHASE + 1]
        self.seen = np.empty((*noise.shape[:2], at.SEEN))

    def count_and_advance(self, step: int, drift: Floats) -> None:
        """``drift`` is what each fill adds to the engines' tune in this interval."""
        table, marks, seen = self._table, self._marks, self.seen[step]
        state = self._particles, self._fills
        at.set_block(
            len(seen), table, *state, drift, float(marks[-1]), operations=10 * table.shape[1]
        )
        if self._stepper is None:
            project(table, marks, list(self._spins), "auto", lambda share: None)
            ends = self._spins[:, :, -1]
        else:
            self._stepper()
            ends = self._stepper.spins[:, :, 0]
        at.count_block(
            len(seen),
            table,
            self._spins,
            marks,
            *state,
            self._noise[step],
            seen,
            operations=200 * self._spins[0].size,
        )
        table[SPIN : SPIN + 3] = ends
