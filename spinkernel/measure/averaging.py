"""The driven motion to first order in the kick, and how much that leaves out."""

import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Floats
from ..model.dynamics.rf_drive import Drive
from ..model.elementwise import anywhere, maximum, minimum
from ..scans.grid import Batch

_HIGHEST_HARMONIC = 6
_NEAREST = 1e-30  # to an integer: keeps the quotients finite on a rational tune


class Averaged(NamedTuple):
    """One entry a sample, or one number for all. Frequencies are amplified, in rad per turn."""

    resonant: Floats  # on resonance: 2π times eq:resonance-tune
    detuning: Floats
    frequency: Floats  # Rabi's
    ripple: Floats  # rad: the fast wobble of the spin about its averaged motion
    locking: Floats  # relative dependence of the frequency on the RF phase
    neglected: Floats  # relative size of the higher orders
    shift: Floats  # of the resonance by the counter-rotating field
    rounding: Floats  # of `resonant`
    has_axis: Floats


def averaged_motion(batch: Batch, drive: Drive) -> Averaged:
    """Average over the RF phase."""
    if anywhere(drive.sweep):
        raise InputError("this measurement needs a fixed RF frequency: set sweep_rate to 0")
    kick = abs(drive.kick)
    resonant = 0.5 * kick * drive.sin_tilt
    rf_tune = drive.orbit.rotation + drive.detuning
    distance = {k: _distance_from_integer(k * rf_tune) for k in range(1, _HIGHEST_HARMONIC + 1)}
    # The kick's part along the axis modulates the phase, the counter-rotating part shakes the
    # spin, and the two together drive it at the other harmonics of the RF.
    modulation = minimum(0.5 * kick * abs(drive.cos_tilt) / distance[1], 1.0)
    shaking = 0.5 * resonant / distance[2]
    mixed = 0.5 * resonant * modulation * (1 / distance[1] + 1 / distance[3])
    # A harmonic slower than the driven oscillation does not average out.
    locking, order = 0.0, minimum(modulation + shaking, 1.0)
    for k in range(_HIGHEST_HARMONIC, 2, -1):
        locking = order * (locking + minimum(1.0, resonant / distance[k]))
    neglected = modulation * modulation + shaking * shaking + mixed + locking + kick * kick / 8
    detuning = math.tau * abs(drive.detuning)
    return Averaged(
        resonant=batch.each(resonant),
        detuning=batch.each(detuning),
        frequency=batch.each(np.hypot(resonant, detuning) if anywhere(detuning) else resonant),
        ripple=batch.each(shaking + mixed),
        locking=batch.each(locking),
        neglected=batch.each(neglected),
        shift=batch.each(resonant * (shaking + mixed)),
        rounding=batch.each(0.5 * kick * drive.tilt_rounding),
        has_axis=batch.each(drive.orbit.has_axis),
    )


def _distance_from_integer(tune: Floats) -> Floats:
    """|sin π·tune| to 2%, without the cost of a sine."""
    angle = math.pi * abs(tune - np.rint(tune))
    return maximum(angle * (1 - 0.1473 * angle * angle), _NEAREST)
