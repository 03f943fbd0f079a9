"""A bunch: particles that differ in arrival time and in spin tune."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError, one_of
from ..kernels.arrays import Floats
from .numbers import (
    NOT_NEGATIVE,
    NOT_ZERO,
    check_settings,
    checked_count,
    checked_number,
    checked_seed,
    setting,
)


@dataclass(frozen=True, kw_only=True)
class Bunch:
    """Particles that differ in arrival time and in spin tune.

    Parameters
    ----------
    particles : int, optional
        How many are tracked.
    time_spread : float, optional
        The rms of Gaussian arrival times, in s.
    time_amplitude : float, optional
        In place of that: every particle swings with this amplitude in s, at a random phase.
    tune_spread : float, optional
        The rms of a constant Gaussian offset of the spin tune.
    synchrotron_frequency : float, optional
        Of the arrival time and of the momentum, in Hz.
    slip_factor : float or "lattice", optional
        (ΔT/T) / (Δp/p), through which the momentum modulates the spin phase. ``"lattice"`` takes
        it from each sample's closed orbit.
    seed : int, optional
        Of the draw. A larger bunch of the same seed starts with the same particles.

    Examples
    --------
    >>> Bunch(particles=500, time_spread=50e-9, slip_factor="lattice").particles
    500
    """

    particles: int = 1000
    time_spread: float = setting("s", 0.0, NOT_NEGATIVE)
    time_amplitude: float = setting("s", 0.0, NOT_NEGATIVE)
    tune_spread: float = setting("1", 0.0, NOT_NEGATIVE)
    synchrotron_frequency: float = setting("Hz", 0.0, NOT_NEGATIVE)
    slip_factor: float | str | None = -0.58
    seed: int = 0

    def __post_init__(self) -> None:
        check_settings(self)
        object.__setattr__(self, "particles", checked_count("particles", self.particles, 2))
        object.__setattr__(self, "seed", checked_seed(self.seed))
        slip = self.slip_factor
        if slip is None or isinstance(slip, str):
            slip = "lattice" if slip is None else one_of("slip_factor", slip, ["lattice"])
        else:
            slip = checked_number("slip_factor", slip, NOT_ZERO)
        object.__setattr__(self, "slip_factor", slip)
        if self.time_spread and self.time_amplitude:
            raise InputError("give time_spread or time_amplitude, not both")


class Particles(NamedTuple):
    """A particle arrives late by ``amplitude · cos 2π(phase + f_sync · t)`` seconds."""

    amplitude: Floats
    phase: Floats
    tune: Floats


def drawn(bunch: Bunch) -> Particles:
    """The bunch's particles. A larger bunch of the same seed starts with the same ones."""
    x, y, tune = np.random.default_rng(bunch.seed).standard_normal((bunch.particles, 3)).T
    amplitude = bunch.time_amplitude + bunch.time_spread * np.hypot(x, y)
    return Particles(amplitude, np.arctan2(y, x) / math.tau, bunch.tune_spread * tune)
