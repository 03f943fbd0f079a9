"""The measured variables that are one number a ring, for a match to aim at or a budget to rank."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from ..model.bunch import Bunch
from ..model.dynamics.one_turn import orbit, solution
from ..model.dynamics.optics import NEEDED, OF_RING, optics_of
from ..model.numbers import Value
from ..model.setup import Setup
from ..scans.grid import Batch
from .arguments import require_closed_orbit
from .coherence import SHIFTS, TIMES, SpinCoherence
from .spin_axis import AXIS

_OF_SPIN = ("spin_tune", *AXIS)
UNITS = dict.fromkeys((*_OF_SPIN, *OF_RING), "1") | SHIFTS | dict.fromkeys(TIMES, "s")

# Some times the rounding: the chromaticities and the shifts are second differences of tracks.
_ACCURACIES = dict.fromkeys(_OF_SPIN, 1e-12) | dict.fromkeys(OF_RING, 1e-9)
_ACCURACIES |= {"chromaticity_x": 1e-5, "chromaticity_y": 1e-5} | dict.fromkeys(SHIFTS, 1e-6)
_OF_A_TIME = 1e-3


def accuracy_of(name: str, value: float) -> float:
    """How near to this value a variable can be brought."""
    return _ACCURACIES.get(name) or _OF_A_TIME * abs(value)


def rounding_of(name: str) -> float:
    """By how much the variable may differ between rings that are the same."""
    return _ACCURACIES.get(name, 0.0) / 100


class PerRing:
    """Calling it gives these variables for each sample: NaN where one is not to be trusted."""

    def __init__(
        self, setup: Setup, names: Collection[str], bunch: Bunch | None, role: str
    ) -> None:
        self.names = [one_of(role, name, UNITS) for name in names]
        for name in set(names).difference(_OF_SPIN):
            require_closed_orbit(setup, name)
        is_of_beam = any(name in SHIFTS or name in TIMES for name in names)
        if bunch is None and (times := [name for name in names if name in TIMES]):
            raise InputError(f"{times[0]} is that of a beam: give bunch=Bunch(emittance_x=…, …)")
        if bunch is not None and not is_of_beam:
            raise InputError("a bunch is only for the variables of spin_coherence: leave it out")
        self.coherence = SpinCoherence(bunch) if is_of_beam else None

    def __call__(self, batch: Batch) -> dict[str, Any]:
        found: dict[str, Value] = {}
        if any(name in OF_RING for name in self.names):
            solved = solution(batch.setup, NEEDED)
            with np.errstate(all="ignore"):  # in the samples that have no orbit
                optics = optics_of(solved)
            found |= {n: batch.flat(values.reshape(solved.shape)) for n, values in optics.items()}
        if self.coherence is not None:
            out = self.coherence.allocate(int(np.prod(batch.shape)))
            self.coherence.fill(batch, out, lambda _: None)
            found |= {name: np.where(out["ok"], out[name], np.nan) for name in out.keys() & UNITS}
            found["is_lower_limit"] = out.get("is_lower_limit", False)
        if any(name in _OF_SPIN for name in self.names):
            ring = orbit(batch.setup)
            axis = (np.where(ring.has_axis, part, np.nan) for part in ring.axis)
            found |= dict(zip(_OF_SPIN, map(batch.flat, (ring.spin_tune, *axis)), strict=True))
        if batch.setup.orbit == "closed":
            is_lost = batch.flat(solution(batch.setup).fault)
            found |= {name: np.where(is_lost, np.nan, found[name]) for name in self.names}
        return found
