"""The particles of a Gaussian bunch that is matched to a ring."""

import math

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from ..bunch import Bunch, Normals
from ..particle import LIGHT_SPEED
from .closed_orbit import Solution
from .modes import modes_of
from .optics import optics_of, period_of

_FEWEST_SIGMAS = 3.5  # of the momentum spread in a bucket's height: 0.2% of the beam is outside


def _wave_number(solved: Solution) -> Floats:
    """Of the RF in rad/m, averaged over the cavities by their voltages."""
    samples, program = solved.findings.shape[1], solved.program
    volts = program.cells(
        np.flatnonzero(program.codes[:, col.KIND] == col.CAVITY), col.VOLTAGE, samples
    ).sum(axis=1)
    return solved.findings[found.FOCUS] * solved.of_beam(col.BETA) / volts


def bunch_length(solved: Solution, bunch: Bunch, slip: Floats, synchrotron_tune: Floats) -> Floats:
    """The rms of ζ in m where a cavity is on, and else 0. A bunch that does not fit is refused."""
    is_bunched = (solved.findings[found.FOCUS] > 0) & (solved.fault.reshape(-1) == 0)
    if not is_bunched.any():
        return np.zeros(is_bunched.size)
    if bunch.time_spread or bunch.time_amplitude or bunch.synchrotron_frequency:
        raise InputError(
            "with a cavity on, a matched bunch's length and synchrotron frequency follow from its "
            "momentum_spread: leave out time_spread, time_amplitude and synchrotron_frequency"
        )
    with np.errstate(all="ignore"):
        per_delta = np.where(
            is_bunched, abs(slip) * period_of(solved) / (math.tau * synchrotron_tune), 0.0
        )
        height = np.where(is_bunched, 2 / (_wave_number(solved) * per_delta), np.inf).min()
    if height < _FEWEST_SIGMAS * bunch.momentum_spread:
        raise InputError(
            f"this bunch does not fit its bucket, which holds Δp/p up to {height:.3g}: that is "
            f"{height / bunch.momentum_spread:.2g} times its momentum_spread, and {_FEWEST_SIGMAS} "
            "are needed. Raise the cavity's voltage, or lower the spread"
        )
    return per_delta * bunch.momentum_spread


def matched_starts(solved: Solution, bunch: Bunch, normals: Normals) -> Floats:
    """(6, samples, particles), with slopes for px and py. ``solved`` has its matrices and tunes."""
    modes, optics = modes_of(solved), optics_of(solved)
    slip, is_bunched = optics["slip_factor"], solved.findings[found.FOCUS, :, None] > 0
    length = bunch_length(solved, bunch, slip, optics["synchrotron_tune"])[:, None]
    amplitudes = np.sqrt([[bunch.emittance_x], [bunch.emittance_y]]) * normals.modes
    delta = -np.sign(slip)[:, None] * bunch.momentum_spread * normals.behind
    # The bucket's potential is a sine's square, and this makes the density a function of it.
    half = _wave_number(solved)[:, None] / 2
    bunched = np.arcsin((half * length * normals.late).clip(-1, 1)) / half
    swing = bunch.time_amplitude * normals.late / np.hypot(normals.late, normals.behind)
    coasting = (
        solved.of_beam(col.BETA)[:, None] * LIGHT_SPEED * (bunch.time_spread * normals.late + swing)
    )
    # A betatron oscillation also swings ζ, since its path is longer on some turns than on others.
    lengthening = (solved.matrices[4, :4] * modes.vectors).sum(axis=1) / (modes.phasors - 1)
    vectors = np.concatenate([modes.vectors, lengthening[:, None]], axis=1)
    starts = np.zeros((6, *delta.shape)) + solved.findings[:6, :, None]
    starts[:5] += (
        vectors[0, ..., None] * amplitudes[0] + vectors[1, ..., None] * amplitudes[1]
    ).real
    starts[:4] += modes.dispersion[..., None] * delta
    starts[4] -= np.where(is_bunched, bunched, coasting)
    starts[5] += delta
    return starts
