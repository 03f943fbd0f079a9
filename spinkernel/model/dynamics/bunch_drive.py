"""How the particles of a bunch differ in what the RF driver does to them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...errors import AccuracyError, InputError
from ...kernels.arrays import Floats
from ...kernels.drive import columns as row
from ...kernels.maths import turned
from ..bunch import Bunch, Particles, is_a_beam
from ..description import Description, beam, revolution_frequency
from ..numbers import (
    Value,
    unchecked_copy,
)
from .decoherence import coherence_of, in_time, resonance_of, times_of
from .faults import NEXT_ORDER, SPIN_RESONANCE
from .one_turn import note_fault, off_momentum, orbit, slip_factor
from .rf_frequency import frequency_of
from .stable_axis import FROZEN_TUNE

_MOMENTUM_STEP = 1e-6
_SLOWEST_AVERAGED = 50  # synchrotron periods in one of the driven motion


class Coupling(NamedTuple):
    """What a particle's offsets do to the engines' table, in turns."""

    sense: Value
    rf_per_second: Value
    spin_per_second: Value
    sync_tune: Value
    # The rest is for a matched beam.
    seconds_per_delta: Value = 0.0  # of the two amplitudes, with a cavity on
    # The spin tune for each design period, per Jx, Jy, δ² and δ:
    tune_x: Value = 0.0
    tune_y: Value = 0.0
    tune_square: Value = 0.0
    tune_delta: Value = 0.0
    # The same for the RF phase that a coasting particle gains through its period:
    gain_x: Value = 0.0
    gain_y: Value = 0.0
    gain_square: Value = 0.0
    gain_delta: Value = 0.0


def require_precession(setup: Description, what: str) -> None:
    """A change of the tune is modelled about the stable axis, which a frozen spin hardly has."""
    if np.any(np.abs(orbit(setup).spin_tune) < FROZEN_TUNE):
        raise AccuracyError(
            f"{what} cannot be modelled where the spin is frozen, at a spin tune below "
            f"{FROZEN_TUNE}: scan the momentum instead, or use track_particles"
        )


def _coupling_of_beam(setup: Description, bunch: Bunch, turns: float) -> Coupling:
    if setup.orbit != "closed":
        raise InputError(
            "a bunch with emittances or a momentum_spread needs a ring with orbit='closed', such "
            "as cosy(optics=True). On a fixed orbit, give its tune_spread and time_spread"
        )
    require_precession(setup, "a beam's spread of spin tunes")
    known = coherence_of(setup)
    shifts, solved, sense = known.shifts, known.solved, beam(setup).sense
    times, _, is_lower_limit = times_of(known, bunch)
    fault = np.where(is_lower_limit & (3 * turns > times[0] * known.f_rev), NEXT_ORDER, 0)
    fault = np.where(resonance_of(known, bunch), SPIN_RESONANCE, fault)
    note_fault(setup, fault.reshape(solved.shape))

    def shaped(values: Floats) -> Floats:
        """Harmless numbers in the samples that have no orbit."""
        values = values.reshape(values.shape[:-1] + solved.shape)
        return np.where(np.isfinite(values) & (solved.fault == 0), values, 0.0)

    sync_tune, f_rev, tune = shifts.synchrotron_tune, shaped(known.f_rev), orbit(setup).spin_tune
    if bunch.synchrotron_frequency:
        raise InputError("a beam's synchrotron motion comes from the ring's Cavity")
    # A coasting particle's δ is that of `matched_starts`.
    side = np.vstack([np.ones_like(shifts.delays), -np.sign(shifts.slip)])
    tunes = side * np.vstack(in_time(shifts, known.spin_tune))
    delays = side * np.vstack([shifts.delays, shifts.slip]) * (sync_tune == 0)
    rf = frequency_of(setup, tune)
    return Coupling(
        sense,
        sense * (rf.harmonic + tune + rf.detuning) * f_rev,
        sense * shaped(shifts.by_delta / shifts.slip) * f_rev,
        shaped(sync_tune),
        shaped(np.abs(shifts.slip) / (math.tau * sync_tune * known.f_rev)),
        *shaped(tunes),
        *(rf.harmonic * delay for delay in shaped(delays)),
    )


def coupling_of(setup: Description, bunch: Bunch, turns: float) -> Coupling:
    """For a run of so many turns, in a setup whose settings may be arrays."""
    if is_a_beam(bunch):
        with np.errstate(all="ignore"):  # in the samples that have no orbit
            return _coupling_of_beam(setup, bunch, turns)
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
        slip = slip_factor(setup) if bunch.slip_factor == "lattice" else slip
    sense, f_rev, tune = beam(setup).sense, revolution_frequency(setup), orbit(setup).spin_tune
    rf = frequency_of(setup, tune)
    f_rf = (rf.harmonic + tune + rf.detuning) * f_rev
    # Summed over the turns, Δp/p is the change of the arrival time over slip factor and period.
    spin = sense * chromaticity * f_rev / slip
    return Coupling(sense, sense * f_rf, spin, bunch.synchrotron_frequency / f_rev)


def particle_table(column: Floats, coupling: Coupling, particles: Particles) -> Floats:
    """One sample's column of the engines' table, spread into one column a particle."""
    table = np.repeat(column[:, None], particles.tune.size, axis=1)
    delta = particles.delta_amplitude if coupling.sync_tune else particles.delta
    sizes = particles.action_x, particles.action_y, delta * delta, delta
    tune, gain = (
        sum(factor * size for factor, size in zip(factors, sizes, strict=True))
        for factors in (coupling[-8:-4], coupling[-4:])
    )
    table[row.TUNE] += coupling.sense * (particles.tune + tune)
    table[row.DETUNING] -= coupling.sense * (particles.tune + tune - gain)
    amplitude = particles.amplitude + coupling.seconds_per_delta * particles.delta_amplitude
    rf_swing = coupling.rf_per_second * amplitude
    if coupling.sync_tune:
        table[row.SYNC_TUNE], table[row.SYNC_PHASE] = coupling.sync_tune, particles.phase
        table[row.RF_SWING] = rf_swing
        table[row.SPIN_SWING] = coupling.spin_per_second * amplitude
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
    z, x = turned(table[row.SPIN + 2], table[row.SPIN], np.cos(start), np.sin(start))
    table[row.SPIN], table[row.SPIN + 2] = x, z
    table[row.KICK] *= j0(math.tau * relative)
    table[row.RF_SWING] = table[row.SPIN_SWING] = 0.0
    return spin_swing
