"""The driver's frequency, counted in turns of the closed orbit."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.lattice import findings as found
from ..description import Description, circumference, driver, revolution_frequency
from ..numbers import Value
from .one_turn import solution


class Frequency(NamedTuple):
    """On turn n the RF is at ``phase + (harmonic + ν + detuning)·n + sweep·n²/2`` turns."""

    harmonic: Value
    detuning: Value
    phase: Value
    sweep: Value


def frequency_of(setup: Description, spin_tune: Value) -> Frequency:
    """A fixed frequency is given from the nearest resonance, which may be that of its negative."""
    rf, f_rev = driver(setup), revolution_frequency(setup)
    phase, sweep = rf.rf_phase / math.tau, rf.sweep_rate / (f_rev * f_rev)
    if rf.rf_frequency is None:
        return Frequency(rf.harmonic, rf.detuning / f_rev, phase, sweep)
    tune = rf.rf_frequency / f_rev
    if setup.orbit == "closed":  # errors and a momentum offset change the period
        solved = solution(setup)
        tune = tune + tune * np.where(
            solved.fault, 0.0, solved.rows(found.DELAY, 1)[0]
        ) / circumference(setup)
    direct, mirrored = (
        abs(beyond - np.rint(beyond)) for beyond in (tune - spin_tune, -tune - spin_tune)
    )
    sign = np.where(mirrored < direct, -1.0, 1.0)[()]
    harmonic = np.rint(sign * tune - spin_tune)
    return Frequency(harmonic, (sign * tune - harmonic) - spin_tune, sign * phase, sign * sweep)


def from_resonance(setup: Description, spin_tune: Value) -> tuple[Value, Value]:
    """A sign, and how far the driver's frequency is above its resonance, in Hz.

    The sign is −1 if it is the negative of that frequency that is near ``harmonic`` + ν.
    """
    rf = driver(setup)
    if rf.rf_frequency is None:
        return 1.0, rf.detuning
    found = frequency_of(setup, spin_tune)
    is_mirrored = (found.harmonic + spin_tune + found.detuning) * rf.rf_frequency < 0
    sign = np.where(is_mirrored, -1.0, 1.0)[()]
    return sign, sign * found.detuning * revolution_frequency(setup)
