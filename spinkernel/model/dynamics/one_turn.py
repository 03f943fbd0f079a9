"""What one turn of a setup does to the spin, on its fixed or its closed orbit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from ...kernels.lattice import stages as col
from ...kernels.maths import added, product
from ...kernels.rotations import chain
from ..correction import Channel, channels_of
from ..description import Description, Ring, beam, circumference, path_of, static, with_same_layout
from ..elements import Element
from ..numbers import Triple, Value, unchecked_copy
from ..particle import beam_of
from ..quaternions import vector_of
from .closed_orbit import FAULTS, Solution, own_reach, solve
from .stable_axis import Orbit, one_turn, orbit_of
from .stage_table import program_of

_HARMLESS = np.array([0.6, 0.0, 0.8, 0.0, 2.0])  # a turn that no engine minds
_MOMENTUM_STEP = 1e-6


def _solved(setup: Description, asked: int, offset: float = 0.0) -> Solution:
    layout = setup._memo.layout
    if layout.table_reach is None:
        layout.table_reach = own_reach(setup.elements)
    program = program_of(path_of(setup), beam(setup), *_channels(setup), offset)
    singular_values = getattr(setup.correction, "singular_values", None)
    return solve(program, asked, singular_values, layout.table_reach)


def _channels(setup: Description) -> tuple[list[Channel], list[Channel]]:
    if setup.correction is None:
        return [], []
    layout = setup._memo.layout
    if layout.channels is None:  # as in a setup that was unpickled
        layout.channels = channels_of(setup.correction, setup.elements)
    return layout.channels


def solution(setup: Description, asked: int = 0) -> Solution:
    """The closed orbit of each sample. ``asked`` adds the kernel's tunes or its record."""
    memo = setup._memo
    had, found = memo.solution or (0, None)
    if found is None or asked & ~had:
        found = _solved(setup, asked)
        memo.solution = asked, found
    if not memo.tolerates_faults and found.fault.any():
        raise InputError(f"this ring {FAULTS[found.fault[found.fault > 0][0]]}")
    return found


def turn_of(setup: Description) -> Floats:
    """The quaternion of a turn and the sum of its angles, on a first axis of 5."""
    if setup.orbit == "fixed":
        return one_turn(static(setup), beam(setup))
    found = solution(setup)
    turn = found.rows(col.SPIN, 5)
    if found.fault.any():
        return np.where(found.fault, _HARMLESS.reshape(5, *(1 for _ in found.shape)), turn)
    return turn


def electric_precession(setup: Description) -> Value:
    """Of the whole ring, beyond 2πGγ."""
    layout, particles = setup._memo.layout, beam(setup)
    if layout.electric is None:
        plain = Element.electric_precession
        elements = enumerate(static(setup))
        layout.electric = [i for i, e in elements if type(e).electric_precession is not plain]
    return sum(setup.elements[index].electric_precession(particles) for index in layout.electric)


def orbit(setup: Description) -> Orbit:
    """The stable axis at the driver, and the spin tune."""
    return orbit_of(turn_of(setup), electric_precession(setup), beam(setup))


def steps_of(setup: Description) -> list[list[Triple]]:
    """For each element but the driver, the spin's rotation vectors in it."""
    particles = beam(setup)
    steps = [element.rotations(particles) for element in static(setup)]
    if setup.orbit == "fixed":
        return steps
    found = solution(setup, col.RECORD)
    behind = np.where(found.fault[..., None], 0.5, found.along()[4:])
    before: Any = (1.0, 0.0, 0.0, 0.0)
    for index in np.flatnonzero(np.diff(found.program.last_stage[: len(steps)], prepend=-1)):
        w, x, y, z = after = tuple(behind[..., index])
        nominal: Triple = (0.0, 0.0, 0.0)
        for vector in steps[index]:
            nominal = added(nominal, vector)
        steps[index], before = [vector_of(product(after, before), nominal)], (w, -x, -y, -z)
    return steps


def steered(setup: Ring) -> Ring:
    """A copy whose steerers are set to what its correction finds, which it then does without."""
    if setup.correction is None:
        return setup
    found, particles, elements = solution(setup), beam(setup), list(setup.elements)
    channels = _channels(setup)[1]
    for (index, plane), kick in zip(channels, found.rows(col.KICKS, len(channels)), strict=True):
        kick = np.where(found.fault, np.nan, kick) if found.shape else float(kick)
        changes = elements[index]._steered(particles, *((0.0, kick) if plane else (kick, 0.0)))
        elements[index] = unchecked_copy(elements[index], changes or {})
    return with_same_layout(setup, {"elements": tuple(elements), "correction": None})


def off_momentum(setup: Description) -> tuple[Value, Value]:
    """The slip factor, and the spin tune's change with Δp/p, in fields that stay as they are."""
    fault, fixed, particles = solution(setup).fault, steered(setup), beam(setup)
    low, high = (_solved(fixed, 0, step) for step in (-_MOMENTUM_STEP, _MOMENTUM_STEP))
    with np.errstate(invalid="ignore"):
        tunes = [orbit_of(part.rows(col.SPIN, 5), 0.0, particles).spin_tune for part in (low, high)]
        change = tunes[1] - tunes[0] - np.rint(tunes[1] - tunes[0])
        delay = (high.rows(col.DELAY, 1)[0] - low.rows(col.DELAY, 1)[0]) / circumference(setup)
    slip = delay / (2 * _MOMENTUM_STEP) - 1 / particles.gamma**2
    return np.where(fault, 1.0, slip), np.where(fault, 0.0, change / (2 * _MOMENTUM_STEP))


def slip_factor(setup: Description) -> Value:
    """(ΔT/T) / (Δp/p)."""
    try:
        return off_momentum(setup)[0]
    except InputError as error:
        raise InputError(f"the slip factor needs a lattice with its optics: {error}") from None


def edm_tilt(setup: Description) -> Value:
    """ξ: the stable axis is (−sin ξ, cos ξ, 0) if the ring has no error and no solenoid."""
    particles = beam(setup)._replace(eta=beam_of(setup.particle, setup.momentum, setup.edm).eta)
    G, electric = particles.G, electric_precession(setup)
    if np.any(electric):
        bends = [(e.bend(particles), e.electric_precession(particles)) for e in static(setup)]
        bends = [(angle, extra) for angle, extra in bends if np.any(angle)]
        if any(np.any(abs(extra / angle - electric / math.tau) > 1e-12) for angle, extra in bends):
            # Bends of different kinds have different axes, so the tilt depends on the place.
            motional = -0.5 * particles.eta * particles.gamma * particles.beta
            turns = [(motional * a, G * particles.gamma * a + extra, 0.0) for a, extra in bends]
            _, x, y, _, _ = chain(turns)
            return np.arctan2(-np.copysign(1, y) * x, abs(y))
        G = G + electric / (math.tau * particles.gamma)
    return np.arctan2(np.copysign(1, G) * particles.eta * particles.beta, 2 * abs(G))
