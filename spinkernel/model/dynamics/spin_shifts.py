"""How the spin tune shifts with a particle's amplitudes, from one turn of eleven particles."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import particles as own
from ...kernels.lattice.lattice_functions import PROBES
from ...kernels.maths import cross, dot, product, scaled
from ..numbers import Value
from .closed_orbit import Solution
from .kernel_calls import probe
from .modes import Modes, Probes
from .optics import period_of, synchrotron_tune

ACTION, STEP = 1e-9, 2e-5  # m, and δ: the next order and the rounding are both below 1e-6
_SIDEBANDS = np.array([-1.0, 1.0])[:, None]


class Frame(NamedTuple):
    """What a spin's phase is counted about, one column a sample."""

    axis: Floats  # (3, samples)
    angle: Floats  # rad: the closed orbit's rotation about it in a turn
    sense: float  # the spin tune is this times that angle, over 2π


class Shifts(NamedTuple):
    """One column a sample. Three rows are per J of each mode, and per δ² or its amplitude's."""

    shifts: Floats  # (3, samples): a_x, a_y, a_s with a cavity on, and c_x, c_y, ν2 with none
    by_delta: Floats  # ν1
    delays: Floats  # (3, samples): τ_x, τ_y and η2, of the period
    slip: Floats  # η1
    synchrotron_tune: Floats
    on_shape: (
        Floats  # (2, samples): the part of the first two shifts that goes with a soft end's shape
    )
    # For ν = k + Qx, k − Qx, k + Qy, k − Qy and k, along a first axis of 5:
    distances: Floats  # in tune
    strengths: Floats  # of the resonance, per √J or per δ
    tilt_terms: Floats  # their part of the shifts


def _ends(solved: Solution, starts: Floats) -> Floats:
    ends, size = (
        np.empty((PROBES, found.PROBED, starts.shape[2])),
        max(16, solved.program.samples_per_call // 64 * 16),
    )
    for first in range(0, starts.shape[2], size):
        part = slice(first, first + size)
        ends[..., part] = probe(
            solved.program.of_samples(part), solved.findings[:, part], starts[..., part], found.SPIN
        )[0]
    return ends


def _cotangent_terms(squares: Floats, angles: Floats) -> Floats:
    """What a tilt of the spin field adds to the rotation. A resonance that is not driven adds 0."""
    return np.where(squares > 0, squares / np.tan(angles / 2), 0.0) / 4


def shifts_of(
    solved: Solution, modes: Modes, frame: Frame, actions: Value = ACTION, step: float = STEP
) -> Shifts:
    """With larger ``actions`` or a larger ``step``, the shifts hold a sample of the next order."""
    probes = Probes(modes, actions, step)
    ends = _ends(solved, probes.starts(solved.findings[:6]))
    centres, per_turn = probes.centres(ends), frame.sense / math.tau
    w, x, y, z = ends[:, own.ROTATION : own.ROTATION + 4].swapaxes(0, 1)
    scalar, *vector = product((w[0], -x[0], -y[0], -z[0]), (w, x, y, z))
    extra = tuple(2 * part / scalar for part in vector)  # each probe's rotation beyond the orbit's
    axis = tuple(frame.axis)
    tune = probes.expansion(per_turn * dot(extra, axis), centres)
    delay = probes.expansion(-ends[:, own.ZETA] / period_of(solved), centres)

    is_upright = np.abs(axis[2]) < 0.5
    first = cross(axis, (1.0 - is_upright, 0.0, 1.0 * is_upright))
    first = scaled(1 / np.sqrt(dot(first, first)), first)
    real, imaginary, off_momentum = probes.odd_parts(
        dot(extra, first) + 1j * dot(extra, cross(axis, first))
    )
    waves = real[:, None] - 1j * _SIDEBANDS * imaginary[:, None]
    squares = np.abs(waves) ** 2 / (4 * np.reshape(actions, (-1, 1, 1)))
    angles = frame.angle + _SIDEBANDS * np.angle(modes.phasors)[:, None]
    betatron = per_turn * _cotangent_terms(squares, angles)
    # With a cavity δ swings, so the integer resonance is met on its two sidebands.
    swing = synchrotron_tune(solved, delay.first)
    sidebands, square = (
        frame.angle + _SIDEBANDS * math.tau * swing,
        np.abs(off_momentum / step) ** 2,
    )
    integer = per_turn * _cotangent_terms(np.where(sidebands == 0, 0.0, square), sidebands).mean(
        axis=0
    )

    coasting = np.vstack([tune.by_action + betatron.sum(axis=1), tune.second + integer])
    delays = np.vstack([delay.by_action, delay.second])
    # The cavity moves the mean δ until the mean period is the design's.
    bunched = (coasting - tune.first * delays / delay.first) * np.array([[1.0], [1.0], [0.5]])
    order = slice(
        None, None, int(frame.sense)
    )  # the first sideband is ν = k + Q if the sense is +1
    turns = np.vstack([angles[:, order].reshape(4, -1), sidebands]) / math.tau
    distances = np.abs(turns - np.rint(turns))
    return Shifts(
        shifts=np.where(swing > 0, bunched, coasting),
        by_delta=tune.first,
        delays=delays,
        slip=delay.first,
        synchrotron_tune=swing,
        on_shape=probes.even_parts(ends[:, own.SHAPE_TERM])[:2] * (per_turn / actions),
        distances=np.vstack([distances[:4], distances[4:].min(axis=0)]),
        strengths=np.sqrt(np.vstack([squares[:, order].reshape(4, -1), square])) / math.tau,
        tilt_terms=np.vstack([betatron[:, order].reshape(4, -1), integer]),
    )
