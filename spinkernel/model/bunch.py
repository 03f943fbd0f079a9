"""A bunch: particles that differ in arrival time and in spin tune."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import AccuracyError, InputError, one_of
from ..kernels.drive import columns as row
from ..kernels.drive.columns import Floats
from .dynamics.one_turn import beam, driver, off_momentum, orbit
from .dynamics.stable_axis import FROZEN_TUNE
from .numbers import (
    NOT_NEGATIVE,
    NOT_ZERO,
    Value,
    check_settings,
    checked_count,
    checked_number,
    checked_seed,
    setting,
    unchecked_copy,
)
from .setup import Setup

_MOMENTUM_STEP = 1e-6
_SLOWEST_AVERAGED = 50  # synchrotron periods in one of the driven motion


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


class Coupling(NamedTuple):
    """What a particle's offsets do to the engines' table, in turns."""

    sense: Value
    rf_per_second: Value
    spin_per_second: Value
    sync_tune: Value


def require_precession(setup: Setup, what: str) -> None:
    """A change of the tune is modelled about the stable axis, which a frozen spin hardly has."""
    if np.any(np.abs(orbit(setup).spin_tune) < FROZEN_TUNE):
        raise AccuracyError(
            f"{what} cannot be modelled where the spin is frozen, at a spin tune below "
            f"{FROZEN_TUNE}: scan the momentum instead"
        )


def coupling_of(setup: Setup, bunch: Bunch) -> Coupling:
    """For a setup whose settings may be arrays."""
    if bunch.tune_spread or bunch.synchrotron_frequency:
        require_precession(setup, "a bunch's tune spread or synchrotron motion")
    slip: Value = bunch.slip_factor
    if setup.orbit == "closed":
        own_slip, chromaticity = off_momentum(setup)
        slip = own_slip if bunch.slip_factor == "lattice" else slip
    else:
        low, high = (
            orbit(unchecked_copy(setup, {"momentum": setup.momentum * (1 + step)})).spin_tune
            for step in (-_MOMENTUM_STEP, _MOMENTUM_STEP)
        )
        chromaticity = (high - low - np.rint(high - low)) / (2 * _MOMENTUM_STEP)  # Gγβ² if magnetic
        slip = setup.slip_factor if bunch.slip_factor == "lattice" else slip
    sense, f_rev, rf = beam(setup).sense, setup.f_rev, driver(setup)
    f_rf = (rf.harmonic + orbit(setup).spin_tune) * f_rev + rf.detuning
    # Summed over the turns, Δp/p is the change of the arrival time over slip factor and period.
    spin = sense * chromaticity * f_rev / slip
    return Coupling(sense, sense * f_rf, spin, bunch.synchrotron_frequency / f_rev)


def particle_table(column: Floats, coupling: Coupling, particles: Particles) -> Floats:
    """One sample's column of the engines' table, spread into one column a particle."""
    table = np.repeat(column[:, None], particles.tune.size, axis=1)
    table[row.TUNE] += coupling.sense * particles.tune
    table[row.DETUNING] -= coupling.sense * particles.tune
    rf_swing = coupling.rf_per_second * particles.amplitude
    if coupling.sync_tune:
        table[row.SYNC_TUNE], table[row.SYNC_PHASE] = coupling.sync_tune, particles.phase
        table[row.RF_SWING] = rf_swing
        table[row.SPIN_SWING] = coupling.spin_per_second * particles.amplitude
    else:
        table[row.PHASE] += rf_swing * np.cos(math.tau * particles.phase)
    return table


def average_synchrotron_motion(table: Floats) -> Floats:
    """Replace fast synchrotron motion in a table by its mean effect; return ``SPIN_SWING``.

    Seen from a frame that swings with the spin phase, only the RF phase is modulated, which
    weakens the kick by J0. The table's spins are moved into that frame.
    """
    from scipy.special import j0

    spin_swing, relative = table[row.SPIN_SWING].copy(), table[row.RF_SWING] - table[row.SPIN_SWING]
    if not (spin_swing.any() or relative.any()):
        return spin_swing
    if table[row.SWEEP].any():
        raise AccuracyError("synchrotron motion cannot be averaged in a sweep: it has sidebands")
    driven = np.hypot(table[row.KICK] * table[row.SIN_TILT] / 2 / math.tau, table[row.DETUNING])
    if (slowest := (table[row.SYNC_TUNE] / np.maximum(driven, 1e-300)).min()) < _SLOWEST_AVERAGED:
        raise AccuracyError(
            f"synchrotron motion can be averaged only if it is {_SLOWEST_AVERAGED} times faster "
            f"than the driven oscillation and the detuning, and here it is {slowest:.3g} times"
        )
    start = -math.tau * spin_swing * np.cos(math.tau * table[row.SYNC_PHASE])
    table[row.SPIN], table[row.SPIN + 2] = precessed(table[row.SPIN], table[row.SPIN + 2], start)
    table[row.KICK] *= j0(math.tau * relative)
    table[row.RF_SWING] = table[row.SPIN_SWING] = 0.0
    return spin_swing


def precessed(x: Floats, z: Floats, angle: Floats) -> tuple[Floats, Floats]:
    """x and z after a rotation about y."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return cosine * x + sine * z, cosine * z - sine * x
