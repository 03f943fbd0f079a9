"""What one turn of a setup does to the spin, on its fixed or its closed orbit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from ...kernels.lattice import stages as col
from ...kernels.maths import added, product
from ...kernels.rotations import chain
from ..drivers import Driver, WienFilter
from ..elements import Drift, Element
from ..elements.on_orbit import OnOrbit
from ..numbers import Triple, Value, memo_of, unchecked_copy
from ..particle import Beam, beam_of
from ..quaternions import vector_of
from .closed_orbit import FAULTS, Solution, own_reach, solve
from .stable_axis import Orbit, one_turn, orbit_of
from .stage_table import program_of
from .steering import channels_of

if TYPE_CHECKING:
    from ..setup import Setup

_NO_DRIVER = WienFilter("no driver", e_integral=0.0)
_DRIFT = Drift("driver")
_HARMLESS = np.array([0.6, 0.0, 0.8, 0.0, 2.0])  # a turn that no engine minds
_MOMENTUM_STEP = 1e-6
_length_of = attrgetter("length")


def shared(setup: Setup) -> dict[Any, Any]:
    """Room for what does not change with the numeric settings."""
    return memo_of(setup).setdefault("shared", {})


def beam(setup: Setup) -> Beam:
    """The beam as the elements see it. ``edm_sign`` acts here and nowhere else."""
    memo = memo_of(setup)
    if "beam" not in memo:
        edm = -setup.edm if setup.edm_sign == "paper" else setup.edm
        memo["beam"] = beam_of(
            setup.particle, setup.momentum, edm, -1.0 if setup.clockwise else 1.0
        )
    return memo["beam"]


def driver(setup: Setup) -> Driver:
    """The ring's RF element, or one with no field if it has none."""
    element = setup.elements[-1]
    return element if isinstance(element, Driver) else _NO_DRIVER


def has_driver(setup: Setup) -> bool:
    """Whether the ring has an RF element."""
    return isinstance(setup.elements[-1], Driver)


def static(setup: Setup) -> Sequence[Element]:
    """All elements but the driver."""
    return setup.elements[:-1] if has_driver(setup) else setup.elements


def tolerant(setup: Setup) -> Setup:
    """A copy in which a sample with no closed orbit gets a harmless turn, and raises nothing."""
    copy = unchecked_copy(setup, {})
    memo_of(copy).update(shared=shared(setup), is_tolerant=True)
    return copy


def path_of(setup: Setup) -> Sequence[Element]:
    """What the beam crosses: the driver is a drift, unless the others have left it no room."""
    if not has_driver(setup):
        return setup.elements
    *others, last = setup.elements
    known = shared(setup)
    if "is_table" not in known:
        known["is_table"] = any(isinstance(element, OnOrbit) for element in others)
    length: Value = 0.0 if known["is_table"] else last.length
    if setup.circumference is not None and not known["is_table"]:
        filled = sum(map(_length_of, others))
        length = np.where(abs(filled - setup.circumference) <= 1e-9 * filled, 0.0, length)[()]
    return [*others, unchecked_copy(_DRIFT, {"name": last.name, "length": length})]


def _solved(setup: Setup, asked: int, offset: float = 0.0) -> Solution:
    known, correction = shared(setup), setup.correction
    if "reach" not in known:
        known["reach"] = own_reach(setup.elements)
    if correction is not None and correction not in known:
        known[correction] = channels_of(correction, setup.elements)
    monitors, steerers = ((), ()) if correction is None else known[correction]
    program = program_of(path_of(setup), beam(setup), monitors, steerers, offset)
    return solve(program, asked, getattr(correction, "singular_values", None), known["reach"])


def solution(setup: Setup, asked: int = 0) -> Solution:
    """The closed orbit of each sample. ``asked`` adds the kernel's tunes or its record."""
    memo = memo_of(setup)
    had, found = memo.get("solution", (0, None))
    if found is None or asked & ~had:
        found = _solved(setup, asked)
        memo["solution"] = asked, found
    if not memo.get("is_tolerant") and found.fault.any():
        raise InputError(f"this ring {FAULTS[found.fault[found.fault > 0][0]]}")
    return found


def turn_of(setup: Setup) -> Floats:
    """The quaternion of a turn and the sum of its angles, on a first axis of 5."""
    if setup.orbit == "fixed":
        return one_turn(static(setup), beam(setup))
    found = solution(setup)
    turn = found.rows(col.SPIN, 5)
    if found.fault.any():
        return np.where(found.fault, _HARMLESS.reshape(5, *(1 for _ in found.shape)), turn)
    return turn


def electric_precession(setup: Setup) -> Value:
    """Of the whole ring, beyond 2πGγ."""
    known, particles = shared(setup), beam(setup)
    if "electric" not in known:
        plain = Element.electric_precession
        elements = enumerate(static(setup))
        known["electric"] = [i for i, e in elements if type(e).electric_precession is not plain]
    return sum(setup.elements[index].electric_precession(particles) for index in known["electric"])


def orbit(setup: Setup) -> Orbit:
    """The stable axis at the driver, and the spin tune."""
    return orbit_of(turn_of(setup), electric_precession(setup), beam(setup))


def steps_of(setup: Setup) -> list[list[Triple]]:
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


def steered(setup: Setup) -> Setup:
    """A copy whose steerers are set to what its correction finds, which it then does without."""
    if setup.correction is None:
        return setup
    found, particles, elements = solution(setup), beam(setup), list(setup.elements)
    channels = shared(setup)[setup.correction][1]
    for (index, plane), kick in zip(channels, found.rows(col.KICKS, len(channels)), strict=True):
        kick = np.where(found.fault, np.nan, kick) if found.shape else float(kick)
        changes = elements[index]._steered(particles, *((0.0, kick) if plane else (kick, 0.0)))
        elements[index] = unchecked_copy(elements[index], changes or {})
    copy = unchecked_copy(setup, {"elements": tuple(elements), "correction": None})
    memo_of(copy).update(shared=shared(setup), is_tolerant=memo_of(setup).get("is_tolerant"))
    return copy


def off_momentum(setup: Setup) -> tuple[Value, Value]:
    """The slip factor, and the spin tune's change with Δp/p, in fields that stay as they are."""
    fault, fixed, particles = solution(setup).fault, steered(setup), beam(setup)
    low, high = (_solved(fixed, 0, step) for step in (-_MOMENTUM_STEP, _MOMENTUM_STEP))
    with np.errstate(invalid="ignore"):
        tunes = [orbit_of(part.rows(col.SPIN, 5), 0.0, particles).spin_tune for part in (low, high)]
        change = tunes[1] - tunes[0] - np.rint(tunes[1] - tunes[0])
        delay = (high.rows(col.DELAY, 1)[0] - low.rows(col.DELAY, 1)[0]) / circumference(setup)
    slip = delay / (2 * _MOMENTUM_STEP) - 1 / particles.gamma**2
    return np.where(fault, 1.0, slip), np.where(fault, 0.0, change / (2 * _MOMENTUM_STEP))


def circumference(setup: Setup) -> Value:
    """Of the design orbit, in m."""
    if setup.circumference is not None:
        return setup.circumference
    return sum(map(_length_of, setup.elements))


def edm_tilt(setup: Setup) -> Value:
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
