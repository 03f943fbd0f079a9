"""A bunch: particles that differ in arrival time and in spin tune."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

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
    """The particles of a beam.

    Give ``emittance_x``, ``emittance_y`` and ``momentum_spread`` for a Gaussian beam that is
    matched to a ring with a closed orbit. A `Cavity` that is on then gives its length and its
    synchrotron frequency. Or give the spreads of the arrival time and of the spin tune themselves,
    which needs no optics.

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
    emittance_x, emittance_y : float, optional
        The rms emittances of the two betatron modes, in m·rad.
    momentum_spread : float, optional
        The rms of Δp/p.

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
    emittance_x: float = setting("m", 0.0, NOT_NEGATIVE)
    emittance_y: float = setting("m", 0.0, NOT_NEGATIVE)
    momentum_spread: float = setting("1", 0.0, NOT_NEGATIVE)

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
        if self.momentum_spread and (self.time_amplitude or self.synchrotron_frequency):
            raise InputError(
                "with a momentum_spread the ring's cavity gives the synchrotron motion: leave out "
                "time_amplitude and synchrotron_frequency"
            )


_OF_A_BEAM = ("emittance_x", "emittance_y", "momentum_spread")


def is_a_beam(bunch: Bunch) -> bool:
    """Whether it has emittances or a momentum spread, so that it is matched to the ring."""
    return any(getattr(bunch, name) for name in _OF_A_BEAM)


def stored_bunch(bunch: Bunch) -> dict[str, Any]:
    """As JSON data. One with no emittances keeps the form that older checkpoints have."""
    return {name: value for name, value in vars(bunch).items() if value or name not in _OF_A_BEAM}


class Particles(NamedTuple):
    """A particle arrives late by ``amplitude · cos 2π(phase + f_sync · t)`` seconds."""

    amplitude: Floats
    phase: Floats
    tune: Floats
    # Of a matched beam, which has a distribution of its own in each ring:
    action_x: Floats  # m
    action_y: Floats
    delta: Floats  # at turn 0, below transition
    delta_amplitude: Floats  # if a cavity is on


def drawn(bunch: Bunch) -> Particles:
    """The bunch's particles. A larger bunch of the same seed starts with the same ones."""
    x, y, tune = np.random.default_rng(bunch.seed).standard_normal((bunch.particles, 3)).T
    amplitude = bunch.time_amplitude + bunch.time_spread * np.hypot(x, y)
    modes = normals_of(bunch).modes if is_a_beam(bunch) else np.zeros((2, x.size))
    return Particles(
        *(amplitude, np.arctan2(y, x) / math.tau, bunch.tune_spread * tune),
        action_x=bunch.emittance_x / 2 * np.abs(modes[0]) ** 2,
        action_y=bunch.emittance_y / 2 * np.abs(modes[1]) ** 2,
        delta=bunch.momentum_spread * y,
        delta_amplitude=bunch.momentum_spread * np.hypot(x, y),
    )


class Normals(NamedTuple):
    """Standard normal numbers of each particle, from which a matched beam is made."""

    modes: Any  # (2, particles), complex: the amplitude of each betatron mode
    late: Floats
    behind: Floats  # what ``late`` will have lost a quarter of a synchrotron period on


def normals_of(bunch: Bunch) -> Normals:
    """The arrival times have those of ``drawn``, and the modes a stream of their own."""
    late, behind, _ = np.random.default_rng(bunch.seed).standard_normal((bunch.particles, 3)).T
    a, b, c, d = np.random.default_rng([bunch.seed, 1]).standard_normal((bunch.particles, 4)).T
    return Normals(np.array([a + 1j * b, c + 1j * d]), late, behind)
