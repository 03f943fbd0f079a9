"""What a budget ranks its tolerances for, as a function of many rings at once."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Floats
from ..measure import guard
from ..measure.coherence import TIMES
from ..measure.frozen import is_frozen, true_slope
from ..measure.per_ring import UNITS, PerRing, rounding_of
from ..measure.spin_axis import AXIS
from ..measure.strength import resonance_strength
from ..model.bunch import Bunch
from ..model.description import driver
from ..model.drivers import Axion, WienFilter
from ..model.dynamics.counter_beam import needs_flip, other_beam
from ..model.dynamics.edm_tilt import (
    PROBE,
    from_axis_to_filter,
    tilt,
    tilt_from_solenoids,
    tilt_per_edm,
)
from ..model.dynamics.one_turn import orbit, solution
from ..model.dynamics.rf_drive import drive_of
from ..model.numbers import Value
from ..model.setup import Setup
from ..scans.grid import Batch
from ..scans.task import Advance, Arrays, Task, Variable

_OF_THE_SPIN = ("edm", "edm_two_beams", *AXIS, "spin_tune", "strength")
QUANTITIES = dict.fromkeys(_OF_THE_SPIN, "1") | UNITS | dict.fromkeys(_OF_THE_SPIN[:2], "e·cm")

_ALONG_BEAM = (0.0, 0.0, 1.0)


class Values(NamedTuple):
    value: Floats
    error: Floats  # of the model itself, where it can matter
    share_of_limits: float = 0.0  # of the values, those that are only lower limits


class Quantity(Task):
    """One number a ring. Calling it on a DataFrame of settings gives their ``Values``."""

    function = "uncertainty_budget"
    variables: tuple[Variable, ...] = (Variable("value"), Variable("error"))
    uses_spin = False
    notes: tuple[str, ...] = ()
    has_high_orders = False  # where the lowest ones cancel

    def __init__(self, setup: Setup, name: str) -> None:
        self.setup, self.name = setup, name

    def of(self, setup: Setup) -> tuple[Value, Value]:
        """The value and its error, for a setup whose settings may be arrays."""
        ring = orbit(setup)
        if self.name == "spin_tune":
            return ring.spin_tune, 0.0
        return np.where(ring.has_axis, ring.axis[AXIS.index(self.name)], np.nan), 0.0

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        out["value"][:], out["error"][:] = map(batch.flat, self.of(batch.setup))

    def __call__(self, points: Any) -> Values:
        found = guard.run_quietly(self, self.setup, points)
        if guard.without_orbit(found):
            causes = guard.causes_of(found)
            raise InputError(f"within these tolerances some rings have no orbit: {causes}")
        return self._values(found)

    def _values(self, found: Any) -> Values:
        return self._finite(Values(found["value"].values, found["error"].values))

    def _finite(self, found: Values) -> Values:
        if not np.isfinite(found.value).all():
            raise InputError(f"within these tolerances some rings have no {self.name}")
        return found


class _Strength(Quantity):
    def __call__(self, points: Any) -> Values:
        values = resonance_strength(self.setup, method="averaged", scan=points)["strength"].values
        return self._finite(Values(values, np.zeros_like(values)))


class _OfTheOptics(Quantity):
    """A variable of ``twiss`` or of ``spin_coherence``."""

    variables = (*Quantity.variables, Variable("is_lower_limit", dtype=np.bool_))

    def __init__(self, setup: Setup, name: str, bunch: Bunch | None) -> None:
        super().__init__(setup, name)
        self.measure = PerRing(setup, [name], bunch, "quantity")
        self.has_high_orders = name in TIMES  # a time is the inverse of the shifts' size

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        found = self.measure(batch)
        out["value"][:], out["error"][:] = found[self.name], rounding_of(self.name)
        out["is_lower_limit"][:] = found["is_lower_limit"] if self.name in TIMES else False

    def _values(self, found: Any) -> Values:
        if lacking := np.count_nonzero(np.isnan(found["value"].values)):
            raise InputError(
                f"within these tolerances {lacking} of {found['value'].size} rings have no "
                f"{self.name}, as near a spin resonance: take smaller ones, or other tunes"
            )
        limits = float(found["is_lower_limit"].values.mean())
        return super()._values(found)._replace(share_of_limits=limits)


class _EdmFromTilt(Quantity):
    """What ``fit_map`` would find beyond the true EDM, knowing only the nominal settings."""

    def __init__(self, setup: Setup, name: str) -> None:
        super().__init__(setup, name)
        rf = driver(setup)
        if isinstance(rf, Axion):
            raise InputError(
                "an Axion's ring takes no map, so nothing fakes an EDM: rank 'strength'"
            )
        self.is_filter = isinstance(rf, WienFilter)
        self.known = tilt_from_solenoids(setup) - (rf.angle if isinstance(rf, WienFilter) else 0.0)
        self.per_edm = tilt_per_edm(setup)
        if not orbit(setup).has_axis or not self.per_edm:
            raise InputError("an EDM tilts no stable axis in this ring, so none can be faked")

    def of(self, setup: Setup) -> tuple[Value, Value]:
        seen = -from_axis_to_filter(setup)[0] if self.is_filter else tilt(setup)
        fake = np.tan(seen - self.known) / self.per_edm - self.setup.edm
        return np.where(orbit(setup).has_axis, fake, np.nan), 0.0


class _EdmFromSlope(Quantity):
    """The EDM that would give the frozen spin's slope, beyond the true one."""

    has_high_orders = True

    def __init__(self, setup: Setup, name: str) -> None:
        super().__init__(setup, name)
        self.has_two_beams = name == "edm_two_beams"
        self.flips = self.has_two_beams and needs_flip(setup)
        if self.flips:
            self.notes = ("Magnets bend this ring, so they are flipped for the second beam.",)
        edm = PROBE / setup.replace(edm=1.0).eta
        up, down = (self._slope(setup.replace(edm=sign * edm))[0] for sign in (1, -1))
        self.per_edm = (up - down) / (2 * edm)
        if not self.per_edm:
            raise InputError("an EDM lifts no spin in this ring, so none can be faked")

    def _slope(self, setup: Setup) -> tuple[Value, Value]:
        one = true_slope(setup, drive_of(setup), _ALONG_BEAM)
        if not self.has_two_beams:
            return one
        turned = other_beam(setup, self.flips)
        other = true_slope(turned, drive_of(turned), _ALONG_BEAM)
        half = (one.slope - other.slope) / 2
        if setup.orbit == "closed":
            half = np.where(solution(turned).fault, np.nan, half)
        return half, (one.error + other.error) / 2

    def of(self, setup: Setup) -> tuple[Value, Value]:
        slope, error = self._slope(setup)
        return slope / self.per_edm - self.setup.edm, error / abs(self.per_edm)


def quantity_of(setup: Setup, name: str, bunch: Bunch | None = None) -> Quantity:
    """The named quantity. A fake EDM is found as this ring would measure a true one."""
    if name not in _OF_THE_SPIN:
        return _OfTheOptics(setup, name, bunch)
    if bunch is not None:
        raise InputError(f"a bunch is only for the variables of spin_coherence, not for {name}")
    if not name.startswith("edm"):
        return (_Strength if name == "strength" else Quantity)(setup, name)
    if is_frozen(drive_of(setup)):
        return _EdmFromSlope(setup, name)
    if name == "edm_two_beams":
        raise InputError(
            f"edm_two_beams compares the slopes of frozen spins, and this ring's spin tune is "
            f"{setup.spin_tune:.4g}: freeze it with setup.frozen(), or rank quantity='edm'"
        )
    return _EdmFromTilt(setup, name)
