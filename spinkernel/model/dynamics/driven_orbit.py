"""The orbit that a driver shakes if its forces do not cancel, and what that does to the spin.

The beam follows in its steady state, which is linear in the force. Complex amplitudes go with
exp(iθ), where the driver's field is cos θ.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import particles as own
from ...kernels.maths import product
from ..description import Description, beam, driver, path_of
from ..numbers import Value, is_set
from .closed_orbit import Solution
from .faults import NEAR_BETATRON, SHAKEN
from .kernel_calls import by_sample, probe
from .modes import Complex, modes_of
from .one_turn import beam_on_orbit, note_fault, solution

_STEP = 2.0**-24  # m or rad, to either side
_NO_FORCE = 1e-9  # of the fields' own deflections: what rounding and a typed value leave


class Shaking(NamedTuple):
    """With the samples on the last axes."""

    start: Complex  # (4, …): the orbit's amplitude at the start of a turn, at the phase of its end
    is_near: Any  # (2, …): whether each mode is driven too near its tune


def shakes_the_beam(setup: Description) -> bool:
    """Whether the driver has a force on the closed orbit's particle."""
    return setup.orbit == "closed" and (
        not driver(setup)._is_matched() or is_set(setup.momentum_offset)
    )


def _padded(values: Any, leading: int, solved: Solution, rank: int) -> Any:
    """With the samples in the solution's shape, behind as many axes as broadcasting needs."""
    return values.reshape(
        *values.shape[:leading], *(1,) * (rank - len(solved.shape)), *solved.shape
    )


def shaking_of(setup: Description, rf_tune: Value) -> Shaking:
    """For the real field. The driver kicks at its middle."""
    solved, rf, particles = solution(setup, found.MATRIX), driver(setup), beam_on_orbit(setup)
    across, up = rf._deflection(beam(setup), particles, is_closed=True)
    b, e = rf._fields(beam(setup), particles, is_closed=True)
    lever = path_of(setup)[-1].length / 2
    *kick, phasor, _ = np.broadcast_arrays(
        lever * across, across, lever * up, up, np.exp(1j * math.tau * rf_tune), solved.fault
    )
    with np.errstate(all="ignore"):
        modes = modes_of(solved)
        vectors, phasors = (_padded(part, part.ndim - 1, solved, phasor.ndim) for part in modes[:2])
        amplitudes = modes._replace(vectors=vectors).amplitudes(kick)
        # Each mode and its conjugate answer by themselves.
        parts = amplitudes[:, None] * vectors / 2
        start = (
            parts / (phasor - phasors[:, None]) + parts.conj() / (phasor - phasors.conj()[:, None])
        ).sum(axis=0)
        apart = np.minimum(abs(phasor - phasors), abs(phasor - phasors.conj())) / math.tau
        scale = abs(b[0]) + abs(b[1]) + abs(e[0]) + abs(e[1])
        is_near = (apart < NEAR_BETATRON) & (abs(amplitudes) > _NO_FORCE * scale)
    return Shaking(np.where(np.isfinite(start), start, 0.0), is_near)


def _neighbours(solved: Solution, asked: int) -> list[tuple[Floats, Floats]]:
    """A turn of eight particles, on both sides of the orbit along each transverse coordinate."""
    steps, size = (
        _STEP * np.vstack([np.eye(4, 6), -np.eye(4, 6)])[..., None],
        max(16, solved.program.samples_per_call // 128 * 16),
    )
    parts = (slice(first, first + size) for first in range(0, solved.findings.shape[1], size))
    return [
        probe(
            solved.program.of_samples(part),
            solved.findings[:, part],
            solved.findings[:6, part] + steps,
            asked,
        )
        for part in parts
    ]


def rotation_by_shaking(setup: Description, rf_tune: Value) -> Complex:
    """(3, …): the amplitude of what the ring's magnets add to the driver's own kick."""
    shaking, solved = shaking_of(setup, rf_tune), solution(setup)
    is_near = shaking.is_near.any(axis=0)
    note_fault(setup, np.where(is_near, SHAKEN + shaking.is_near[1], 0))
    ends = np.concatenate([ends for ends, _ in _neighbours(solved, found.SPIN)], axis=-1)
    w, x, y, z = solved.findings[found.QUATERNION : found.QUATERNION + 4]
    with np.errstate(all="ignore"):
        _, *extra = product(
            tuple(ends[:, own.ROTATION : own.ROTATION + 4].swapaxes(0, 1)), (w, -x, -y, -z)
        )
        response = np.nan_to_num(
            (np.array(extra)[:, :4] - np.array(extra)[:, 4:]) / _STEP, posinf=0.0, neginf=0.0
        )
    rotation = (_padded(response, 2, solved, shaking.start.ndim - 1) * shaking.start).sum(axis=1)
    return np.where(is_near, 0.0, rotation)


def driven_amplitudes(setup: Description, rf_tune: Value) -> Floats:
    """(2, …, elements): of x and y behind each element, in m, for the real field."""
    start, solved = shaking_of(setup, rf_tune).start, solution(setup)
    program = solved.program
    trails = [
        by_sample(trail, len(program.codes), ends.shape[-1])
        for ends, trail in _neighbours(solved, found.RECORD)
    ]
    paths = np.concatenate(trails, axis=-1)[:, :-2].reshape(
        len(program.codes), 8, found.RECORDED_ORBIT, -1
    )
    matrices = (paths[:, :4, :4] - paths[:, 4:, :4]) / (2 * _STEP)
    first = np.broadcast_to(np.eye(4)[..., None], matrices.shape[1:])
    matrices = np.concatenate([first[None], matrices])[program.last_stage + 1]
    offsets = matrices[:, :, ::2] + program.beyond[:, None, None, None] * matrices[:, :, 1::2]
    amplitudes = (_padded(offsets, 3, solved, start.ndim - 1) * start[:, None]).sum(axis=1)
    amplitudes[-1] = start[::2]  # behind the driver's own kick
    return np.moveaxis(abs(amplitudes), 0, -1)
