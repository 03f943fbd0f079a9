"""What one turn of a setup does to the spin, on its fixed or its closed orbit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.maths import added, product
from ...kernels.rotations import chain
from ..correction import aimed
from ..description import (
    Description,
    Ring,
    beam,
    channels,
    circumference,
    path_of,
    static,
    tolerant,
    with_same_layout,
)
from ..elements import Element
from ..elementwise import anywhere, maximum
from ..numbers import Triple, Value, is_set, unchecked_copy
from ..particle import Beam, beam_of
from ..quaternions import vector_of
from .closed_orbit import Solution, solve
from .faults import FAULTS, MOST_REACH, cosines_of
from .stable_axis import Orbit, one_turn, orbit_of
from .stage_table import Program, program_of
from .table_orbit import own_reach

_HARMLESS = np.array([0.6, 0.0, 0.8, 0.0, 2.0])  # a turn that no engine minds
_MOMENTUM_STEP = 1e-6
SLIGHT_TUNE_SHIFT = 3e-4


def _program(setup: Description, offset: Value) -> Program:
    length, (monitors, steerers) = circumference(setup), channels(setup)
    path = aimed(setup.correction, monitors, path_of(setup))
    return program_of(path, beam(setup), monitors, steerers, offset, length)


def _solved(setup: Description, program: Program, asked: int) -> Solution:
    layout = setup._memo.layout
    if layout.table_reach is None:
        layout.table_reach = own_reach(setup.elements)
    return solve(program, asked, setup.correction, MOST_REACH + layout.table_reach)


def solution(setup: Description, asked: int = 0) -> Solution:
    """The closed orbit of each sample. ``asked`` adds the kernel's matrix, tunes or trail."""
    memo = setup._memo
    had, solved = memo.solution or (0, None)
    if solved is None or asked & ~had:
        program = _program(setup, setup.momentum_offset)
        asked |= 0 if program.varying else found.ORDERS  # a single ring's notes will need them
        solved = _solved(setup, program, asked)
        if solved.program.has_rf and np.any(setup.momentum_offset * solved.rows(found.FOCUS, 1)):
            raise InputError(
                "momentum_offset cannot be set beside a cavity that is on, since the cavity gives "
                "the orbit the momentum that keeps the period: set one of the two to 0"
            )
        memo.solution = asked, solved
    if not memo.tolerates_faults and anywhere(solved.fault):
        raise InputError(f"this ring {cause_of_fault(setup, solved)}")
    return solved


def fault_of(setup: Description) -> Any:
    """Each sample's place in ``FAULTS``, with what the present measurement has noted."""
    fault, late = solution(setup).fault, setup._memo.late_fault
    return fault if late is None else np.where(fault, fault, late)


def note_fault(setup: Description, fault: Any) -> None:
    """Mark samples that have an orbit, but for which the present measurement does not hold."""
    known = setup._memo.late_fault
    setup._memo.late_fault = fault if known is None else np.where(known, known, fault)


def cause_of_fault(setup: Description, solved: Solution) -> str:
    """Of the first sample that has one."""
    sample = np.flatnonzero(solved.fault)[0]
    cause, blamed = FAULTS[solved.fault.flat[sample]], int(solved.findings[found.BLAMED, sample])
    if not blamed:
        return cause
    name = setup.elements[channels(setup)[1][blamed - 1].element].name
    return (
        f"{cause}, though it has an orbit without it: check the field_error and the roll of the "
        f"steerer {name}, and the monitors' offsets, or leave that steerer out"
    )


def turn_of(setup: Description) -> Floats:
    """The quaternion of a turn and the sum of its angles, on a first axis of 5."""
    if setup.orbit == "fixed":
        if anywhere(setup.momentum_offset):
            raise InputError(
                "momentum_offset moves the beam in fields that stay as they are, which needs "
                "orbit='closed'. On a fixed orbit, change the momentum"
            )
        return one_turn(static(setup), beam(setup))
    solved = solution(setup)
    turn = solved.rows(found.QUATERNION, 5)
    if anywhere(solved.fault):
        return np.where(solved.fault, _HARMLESS.reshape(5, *(1 for _ in solved.shape)), turn)
    return turn


def beam_on_orbit(setup: Description) -> Beam:
    """The beam at the closed orbit's own momentum."""
    if setup.orbit == "fixed":
        return beam(setup)
    solved = solution(setup)
    if not (solved.program.has_rf or is_set(setup.momentum_offset)):
        return beam(setup)
    return beam(setup).off_momentum(np.where(solved.fault, 0.0, solved.rows(found.START, 6)[5]))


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
    return orbit_of(turn_of(setup), electric_precession(setup), beam_on_orbit(setup))


def steps_of(setup: Description) -> list[list[Triple]]:
    """For each element but the driver, the spin's rotation vectors in it."""
    particles = beam(setup)
    steps = [element.rotations(particles) for element in static(setup)]
    if setup.orbit == "fixed":
        return steps
    solved = solution(setup, found.RECORD)
    behind = np.where(solved.fault[..., None], 0.5, solved.along()[6:])
    before: Any = (1.0, 0.0, 0.0, 0.0)
    for index in np.flatnonzero(np.diff(solved.program.last_stage[: len(steps)], prepend=-1)):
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
    solved, particles, elements = solution(setup), beam(setup), list(setup.elements)
    kicks = channels(setup)[1]
    for (index, plane), kick in zip(kicks, solved.rows(found.KICKS, len(kicks)), strict=True):
        kick = np.where(solved.fault, np.nan, kick) if solved.shape else float(kick)
        changes = elements[index]._steered(particles, *((0.0, kick) if plane else (kick, 0.0)))
        elements[index] = unchecked_copy(elements[index], changes or {})
    return with_same_layout(setup, {"elements": tuple(elements), "correction": None})


def off_momentum(setup: Description) -> tuple[Value, Value]:
    """The slip factor, and the spin tune's change with Δp/p, in fields that stay as they are."""
    solved, fixed, particles = solution(setup), steered(setup), beam_on_orbit(setup)
    delta = np.where(solved.fault, 0.0, solved.rows(found.START, 6)[5])[()]
    programs = (_program(fixed, delta + step) for step in (-_MOMENTUM_STEP, _MOMENTUM_STEP))
    low, high = (_solved(fixed, program.without_rf(), 0) for program in programs)
    with np.errstate(invalid="ignore"):
        tunes = [
            orbit_of(part.rows(found.QUATERNION, 5), 0.0, particles).spin_tune
            for part in (low, high)
        ]
        change = tunes[1] - tunes[0] - np.rint(tunes[1] - tunes[0])
        delay = (high.rows(found.DELAY, 1)[0] - low.rows(found.DELAY, 1)[0]) / circumference(setup)
    slip, chromaticity = delay / (2 * _MOMENTUM_STEP), change / (2 * _MOMENTUM_STEP)
    return np.where(solved.fault, 1.0, slip), np.where(solved.fault, 0.0, chromaticity)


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


def third_order_tune_shift(setup: Description) -> float:
    """How far the terms that MAD-X leaves out move either tune, in any sample with an orbit."""
    solved = solution(setup, found.ORDERS)
    most = 0.0
    # This is asked of one ring, or of the two ends of a scan, so numbers are quicker than arrays.
    for rows, fault in zip(solved.findings.T.tolist(), solved.fault.flat, strict=True):
        if fault or max(rows[found.REACH : found.REACH + 2]) <= found.SMALL_ORBIT:
            continue
        traces = rows[found.ORDER_TRACES : found.ORDER_TRACES + 6]
        for pair in zip(cosines_of(*traces[:3])[:2], cosines_of(*traces[3:])[:2], strict=True):
            exact, rough = (math.acos(min(max(cosine, -1.0), 1.0)) for cosine in pair)
            most = maximum(most, abs(exact - rough))
    return float(most) / math.tau


def notes_on_a_large_orbit(setup: Description) -> list[str]:
    """From the orbit that all the ring's errors make."""
    if setup.orbit == "fixed":
        return []
    if setup._memo.solution is None:
        setup = tolerant(setup)
    if (shift := third_order_tune_shift(setup)) < SLIGHT_TUNE_SHIFT:
        return []
    return [
        f"The orbit is so large that terms of third order, such as the quadrupoles' end fields, "
        f"move a tune by {shift:.2g}. MAD-X leaves them out. The one at a bend's end depends on "
        "its gap and is left out here too, so the orbit and the axis may be off by some percent."
    ]
