"""From the spin tune's shifts to the time in which a Gaussian beam's spins part."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from ..bunch import Bunch
from ..description import Description, beam, revolution_frequency
from .closed_orbit import Solution
from .matched_beam import bunch_length
from .modes import Modes, modes_of
from .one_turn import orbit, solution
from .spin_shifts import Frame, Shifts, shifts_of
from .stable_axis import FROZEN_TUNE

RESONANCES = ("", "ν = k + Qx", "ν = k − Qx", "ν = k + Qy", "ν = k − Qy", "ν = k, an integer")
USUAL_BEAM = Bunch(emittance_x=1e-6, emittance_y=1e-6, momentum_spread=1e-4)
# Of the term on a soft end's shape: a field with an exponential tail has so much less of it than
# a symmetric one, and Enge's profile of a dipole a quarter less.
SHAPE_DOUBT = 1 / 3

_WIDEST_OPENING = 0.1  # rad of the spin field at the beam's amplitudes: its square is left out
_ON_RESONANCE = 1e-4  # in tune: so near, any error of a real ring drives it
_SPREADS = 5.0  # of the distance from a resonance, within which the beam's own tunes reach it
_LARGEST_TILT, _LARGEST_LIFT = 0.1, 0.3  # rad: of a frozen ring's axis; of its spin while it lasts
_LARGEST_NEXT_ORDER = 1e4  # 1/m² for each unit of ν1/η1: below that, it is looked at
_NEXT_ORDER_MARGIN = 8.0


class Coherence(NamedTuple):
    """One column a sample of a solution."""

    solved: Solution
    modes: Modes
    frame: Frame
    shifts: Shifts
    spin_tune: Floats
    f_rev: Floats
    lift: Floats  # rad in a turn about a level axis, where the spin is frozen and y is the frame's


def coherence_of(setup: Description) -> Coherence:
    """A frozen spin's phase is counted about the vertical, unless its ring has an upright axis."""
    solved, ring = solution(setup, found.MATRIX), orbit(setup)
    x, y, z, rotation, tune, has_axis, f_rev = (
        np.broadcast_to(value, solved.shape).reshape(-1)
        for value in (
            *ring.axis,
            ring.rotation,
            ring.spin_tune,
            ring.has_axis,
            revolution_frequency(setup),
        )
    )
    level, angle = np.hypot(x, z), math.tau * rotation
    is_frozen = (np.abs(tune) < FROZEN_TUNE) & ((level > _LARGEST_TILT) | ~has_axis)
    axis = np.where(is_frozen, np.array([[0.0], [1.0], [0.0]]), [x, y, z])
    frame, modes = Frame(axis, np.where(is_frozen, 0.0, angle), beam(setup).sense), modes_of(solved)
    lift = np.where(is_frozen & has_axis, np.abs(angle) * level, 0.0)
    return Coherence(solved, modes, frame, shifts_of(solved, modes, frame), tune, f_rev, lift)


def _sizes(bunch: Bunch, is_bunched: Any) -> Floats:
    """The means of Jx, Jy, and of δ² or its amplitude's."""
    means = np.array([[bunch.emittance_x], [bunch.emittance_y], [bunch.momentum_spread**2]])
    return means * np.where(is_bunched, np.array([[1.0], [1.0], [2.0]]), 1.0)


def in_time(shifts: Shifts, spin_tune: Floats) -> tuple[Floats, Floats]:
    """The three shifts and that per δ, for each design period. Only a coasting beam's differ."""
    is_bunched, by_delta = shifts.synchrotron_tune > 0, shifts.by_delta - spin_tune * shifts.slip
    coasting = shifts.shifts - spin_tune * shifts.delays
    coasting[2] -= by_delta * shifts.slip
    return np.where(is_bunched, shifts.shifts, coasting), np.where(is_bunched, 0.0, by_delta)


def _turns_until(fall: float, spreads: Floats, weights: Floats, gaussian: Floats) -> Floats:
    """The n at which Π(1 + (2π·spread·n)²)^(−weight/2) · exp(−(2π·gaussian·n)²/2) is exp(−fall)."""
    squares, steady = spreads * spreads, gaussian * gaussian
    u = np.zeros_like(steady)
    for _ in range(16):  # Newton's steps on a concave function, from below
        missing = 2 * fall - steady * u - (weights * np.log1p(squares * u)).sum(axis=0)
        u = u + missing / (steady + (weights * squares / (1 + squares * u)).sum(axis=0))
    return np.where(squares.sum(axis=0) + steady > 0, np.sqrt(u) / math.tau, np.inf)


class Times(NamedTuple):
    """In s, to 1/e and to a half along a first axis."""

    times: Floats
    errors: Floats
    is_lower_limit: Any


def _next_order(known: Coherence, bunch: Bunch, spread: Floats) -> Floats:
    """A bound on the spread of tunes that the next order gives, where that may exceed ``spread``.

    One turn at the beam's own amplitudes holds such terms, though not their exact average.
    """
    shifts, sizes = known.shifts, _sizes(bunch, known.shifts.synchrotron_tune > 0)
    scale = np.maximum(np.abs(shifts.by_delta / shifts.slip), np.abs(known.spin_tune))
    reach = sizes[0] + sizes[1] + 100 * sizes[2]  # the dispersion makes metres of δ²
    bound = np.zeros_like(spread)
    if (some := np.flatnonzero(spread < _LARGEST_NEXT_ORDER * scale * reach**2)).size:
        modes = Modes(*(part[..., some] for part in known.modes))
        frame = Frame(known.frame.axis[:, some], known.frame.angle[some], known.frame.sense)
        actions = np.maximum([[bunch.emittance_x], [bunch.emittance_y]], 1e-9)
        far = shifts_of(
            known.solved.of_samples(some),
            modes,
            frame,
            actions,
            max(2 * bunch.momentum_spread, 2e-5),
        )
        bound[some] = _NEXT_ORDER_MARGIN * (
            np.abs(far.shifts - shifts.shifts[:, some]) * sizes[:, some]
        ).sum(axis=0)
    return bound


def times_of(known: Coherence, bunch: Bunch) -> Times:
    """Where the next order may be the larger, they are that order's, and a lower limit."""
    shifts, is_bunched = known.shifts, known.shifts.synchrotron_tune > 0
    bunch_length(known.solved, bunch, shifts.slip, shifts.synchrotron_tune)
    sizes, (per_size, by_delta) = _sizes(bunch, is_bunched), in_time(shifts, known.spin_tune)
    # A coasting beam's δ² has one degree of freedom, where each amplitude's square has two.
    weights = np.where(is_bunched, 1.0, np.array([[1.0], [1.0], [0.5]]))
    spreads = np.abs(per_size) * sizes / weights
    gaussian = np.hypot(by_delta * bunch.momentum_spread, bunch.tune_spread)
    doubts = np.vstack([SHAPE_DOUBT * np.abs(shifts.on_shape), 0 * gaussian]) * sizes
    bound = _next_order(known, bunch, spreads.sum(axis=0) + gaussian)
    falls = (1.0, math.log(2))
    times, shorter = (
        np.array([_turns_until(fall, some, weights, gaussian) for fall in falls]) / known.f_rev
        for some in (spreads, spreads + doubts)
    )
    limits = np.array(falls)[:, None] / (math.tau * bound * known.f_rev)
    is_limit = limits[0] < times[0]
    errors = np.where(is_limit | ~doubts.any(axis=0), 0.0, times - shorter)
    return Times(np.where(is_limit, np.minimum(limits, times), times), errors, is_limit)


def resonance_of(known: Coherence, bunch: Bunch) -> Any:
    """Each sample's place in ``RESONANCES``: the one that is too near for this beam."""
    shifts, spread = known.shifts, bunch.momentum_spread
    sizes = _sizes(bunch, shifts.synchrotron_tune > 0)
    modes = [0, 0, 1, 1, 2]
    widths = shifts.strengths * np.sqrt(np.array([2, 2, 2, 2, 1])[:, None] * sizes[modes])
    # Off momentum, a particle's spin tune and betatron tunes are nearer to the resonance.
    chromatic = np.abs(shifts.delays[modes]) * known.solved.of_beam(col.CIRCUMFERENCE) / math.tau
    reach = _SPREADS * (np.abs(shifts.by_delta) + chromatic) * spread + 2 * shifts.synchrotron_tune
    matters = np.abs(shifts.tilt_terms) * sizes[modes] > 1e-2 * (np.abs(shifts.shifts) * sizes).sum(
        axis=0
    )
    is_near = widths > _WIDEST_OPENING * shifts.distances
    is_near[:4] |= (
        shifts.distances < np.where(matters, np.maximum(reach, _ON_RESONANCE), _ON_RESONANCE)
    )[:4]
    is_near[4] &= known.frame.angle != 0
    per_size, by_delta = in_time(shifts, known.spin_tune)
    parting = math.tau * (
        (np.abs(per_size) * sizes).sum(axis=0) + np.abs(by_delta) * spread + bunch.tune_spread
    )
    is_near[4] |= known.lift > _LARGEST_LIFT * parting
    nearest = np.where(is_near, shifts.distances, np.inf).argmin(axis=0)
    return np.where(is_near.any(axis=0), 1 + nearest, 0)
