"""The spin tune against the rotations in two solenoids: a closed form, and what a ring adds."""

import math
from typing import Any, NamedTuple

import lmfit
import numpy as np

from ..errors import InputError
from ..kernels.arrays import Floats
from ..model.description import batched, beam, static
from ..model.dynamics.one_turn import orbit, steered
from ..model.dynamics.stable_axis import one_turn
from ..model.elements import Solenoid
from ..model.elements.base import MOTIONS
from ..model.setup import Setup
from .solving import linear_solution

_SOLENOIDS = ("S1", "S2")
_PROBE = 1e-3  # rad
_ROUNDING = 1e-14  # of cos πν


class TwoSolenoids(NamedTuple):
    """The closed form, for solenoids that turn the spin about fixed axes and do nothing else."""

    coupling: float  # cos π(ν₁ − ν₂) in a flat ring, for the two arcs between the solenoids
    sense: float

    def fall(self, chi1: Floats, chi2: Floats, z1: float, z2: float, tune: float) -> Floats:
        """Of cos πν, formed without a difference of nearly equal numbers."""
        c1, s1, c2, s2 = (f(chi / 2) for chi in (chi1, chi2) for f in (np.cos, np.sin))
        both = np.sin((chi1 + chi2) / 4) ** 2 + np.sin((chi1 - chi2) / 4) ** 2
        return (
            math.cos(math.pi * tune) * both
            + self.sense * math.sin(math.pi * tune) * (z1 * s1 * c2 + z2 * c1 * s2)
            + self.coupling * s1 * s2
        )


def _tune_change(fall: Floats, tune: float) -> Floats:
    """For a fall of cos πν."""
    cosine, sine = math.cos(math.pi * tune), math.sin(math.pi * tune)
    root = np.sqrt(np.maximum(sine * sine + fall * (2 * cosine - fall), 0))
    return 2 / math.pi * np.arctan(fall / (sine + np.copysign(root, sine)))


def _closed_form(ring: Setup) -> TwoSolenoids:
    # On the fixed orbit, since a thick solenoid as strong as this may leave no closed one.
    angles = np.array([0, math.pi, -math.pi])
    both = batched(ring, {"chi1": angles[:, None], "chi2": angles})
    w, *vector = one_turn(static(both), beam(both))[:4]
    half, sense = math.pi * ring.spin_tune, beam(ring).sense
    along = sense * np.dot(np.array(vector)[:, 0, 0], orbit(ring).axis)
    sign = np.sign(w[0, 0] * math.cos(half) + along * math.sin(half))  # q and -q are one rotation
    return TwoSolenoids(float(sign * (w[1, 2] + w[2, 1] - w[1, 1] - w[2, 2]) / 4), sense)


def _axis_along_the_orbit(ring: Setup, name: str) -> float:
    """The ring's own z at a solenoid, from how a perfect one there would move the tune."""
    if ring.orbit == "closed":  # a thin one leaves the orbit where it is
        ring = steered(ring)
        place = [element.name for element in ring.elements].index(name)
        probe = Solenoid(name := f"probe_in_front_of_{name}")
        ring = ring.replace(elements=[*ring.elements[:place], probe, *ring.elements[place:]])
    else:
        ring = ring.replace(**{f"{name}.{error}": 0.0 for error in (*MOTIONS, "field_error")})
    tunes: Any = orbit(batched(ring, {f"{name}.angle": np.array([-_PROBE, _PROBE])})).spin_tune
    per_z = 2 * beam(ring).sense * math.sin(math.pi * ring.spin_tune) * math.sin(_PROBE / 2)
    return float(-np.diff(np.cos(math.pi * tunes))[0] / per_z)


class TuneModel(lmfit.Model):
    """The change of the tune, in parameters of order 1.

    The data and the ``shift`` of the tune are in units of ``unit``, and z in units of ``reach``.
    The last three parameters stand for what an orbit that is not known adds at second order.
    """

    def __init__(self, ring: Setup, tune: float, reach: float, unit: float, names: list[str]):
        self._ring, self._tune, self._reach, self._unit = ring, tune, reach, unit
        self._form = _closed_form(ring)
        self._own_z = [_axis_along_the_orbit(ring, name) for name in _SOLENOIDS]
        super().__init__(self._change, ["chi1", "chi2", "excess"], names)

    def _change(
        self,
        chi1: Floats,
        chi2: Floats,
        excess: Floats,
        z1: float,
        z2: float,
        shift: float = 0.0,
        calibration1: float = 1.0,
        calibration2: float = 1.0,
        square1: float = 0.0,
        square2: float = 0.0,
        product: float = 0.0,
    ) -> Floats:
        z1, z2, tune = z1 * self._reach, z2 * self._reach, self._tune + shift * self._unit
        fall = self._form.fall(calibration1 * chi1, calibration2 * chi2, z1, z2, tune)
        fall = fall + (square1 * chi1**2 + square2 * chi2**2 + product * chi1 * chi2) / 8
        return shift + _tune_change(fall + excess, tune) / self._unit

    def excess(self, chi1: Floats, chi2: Floats) -> Floats:
        """How much further cos πν falls in the ring itself than in the closed form.

        A solenoid may be tilted, and on an orbit with a slope it also deflects the beam.
        """
        tune, (z1, z2) = self._ring.spin_tune, self._own_z
        expected = math.cos(math.pi * tune) - self._form.fall(chi1, chi2, z1, z2, tune)
        try:
            tunes = orbit(batched(self._ring, {"chi1": chi1, "chi2": chi2})).spin_tune
        except InputError as error:
            raise InputError(f"at some of the map's points {error}") from None
        # A tune is known only up to whole turns, each of which flips the cosine's sign.
        excess = expected - np.copysign(np.cos(math.pi * tunes), expected)
        return excess * (np.abs(excess).max() > _ROUNDING)

    def guess(self, data: Floats, weights: Floats | None, **points: Any) -> Any:
        """The linear solution for z and the shift, with both solenoids as stated."""
        slope = self._form.sense * self._reach / (math.tau * self._unit)
        columns = {"z1": slope * points["chi1"], "z2": slope * points["chi2"]}
        if "shift" in self.param_names:
            columns["shift"] = np.ones_like(data)
        rest = data - self._change(**points, z1=0.0, z2=0.0)
        start = dict(zip(columns, linear_solution([*columns.values()], rest, weights), strict=True))
        start |= {"calibration1": 1.0, "calibration2": 1.0}
        return self.make_params(**{name: start.get(name, 0.0) for name in self.param_names})


class ReleasedChange(NamedTuple):
    """The model's function as the pickled fits of earlier releases hold it."""

    tune: float
    reach: float
    unit: float
    coupling: float
    sense: float

    def change(self, chi1: Floats, chi2: Floats, z1: float, z2: float, shift: float = 0) -> Floats:
        z1, z2, tune = z1 * self.reach, z2 * self.reach, self.tune + shift * self.unit
        fall = TwoSolenoids(self.coupling, self.sense).fall(chi1, chi2, z1, z2, tune)
        return shift + _tune_change(fall, tune) / self.unit
