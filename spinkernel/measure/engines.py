"""Choosing an engine for each sample, and driving it in calls short enough for Ctrl-C."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import AccuracyError
from ..kernels.arrays import Floats, Integers
from ..kernels.drive import floquet, sweep
from ..kernels.drive import turn_by_turn as stepwise
from ..kernels.drive.columns import DETUNING, KICK, RF_SWING, SIN_TILT, SPIN_SWING, SWEEP, TUNE
from ..kernels.drive.fourier import SHORTEST
from ..kernels.drive.general_turns import OPERATIONS_PER_TURN
from ..kernels.runtime.kernel import usable_threads
from ..kernels.runtime.simd import NARROW, WIDE
from ..model.elementwise import anywhere, everywhere, minimum, where
from ..model.numbers import EPSILON, Value
from ..scans.task import Advance

METHODS = ("auto", "turns", "floquet")
Mask = NDArray[np.bool_]

_HARMONICS = (SHORTEST, 6, 10, 16, 32, 64)
_FAINT = 2e-13  # of kick² (sin tilt + kick): below it, the shortest series is exact to rounding
_KICK_REACH = (1e-4, 2e-2, 0.3)  # where each of the next series usually stops sufficing
_TOLERANCE = 1e-11
_SWEEP_TOLERANCE = 1e-7
_SWEEP_ATTEMPTS = ((0, 0), (1, 0), (2, 1), (3, 2), (4, 3))  # a place in _HARMONICS, and halvings
_MOST_DRIVEN_ANGLE = 1e11  # rad, where its rounding reaches 1e-5
_FEWEST_TURN_OPERATIONS = int(stepwise.operations_per_turn(np.zeros(1))[0])
_MOST_REMEMBERED_POINTS = 2**11
_MOST_STEPPED_AT_ONCE = 2**15
_OPERATIONS_PER_CALL = 2e9  # a thread: some 50 ms, and under a second on a slow core


class Projected(NamedTuple):
    by_floquet: Mask
    error: Floats  # of truncation and accumulated rounding; infinite if the sample was given up


def _columns(table: Floats, samples: Integers) -> Floats:
    return table if samples.size == table.shape[1] else table.take(samples, axis=1)


def _is_steady(table: Floats) -> Mask:
    return (table[SWEEP] == 0) & (table[RF_SWING] == 0) & (table[SPIN_SWING] == 0)


def _needs_general_turns(table: Floats) -> Mask:
    return ~_is_steady(table) | (np.abs(table[KICK]) > stepwise.MAX_POLYNOMIAL_KICK)


def _turn_operations(table: Floats) -> Integers:
    polynomial = stepwise.operations_per_turn(table[KICK])
    return np.where(_needs_general_turns(table), OPERATIONS_PER_TURN, polynomial)


@lru_cache(maxsize=64)
def _remembered_plan(turns: bytes) -> floquet.Plan:
    return floquet.plan(np.frombuffer(turns, np.int64))


def _first_rung(table: Floats) -> Value:
    """The place in ``_HARMONICS`` at which to start."""
    kick = abs(table[KICK])
    rung = where(kick * kick * (table[SIN_TILT] + kick) > _FAINT, 1, 0)
    for reach in _KICK_REACH:
        if not anywhere(beyond := kick > reach):
            break
        rung = rung + beyond
    return rung


def _calls(samples: Integers, operations: float, width: int) -> list[Integers]:
    """Split samples into kernel calls that keep every thread busy."""
    threads = usable_threads() if samples.size > width else 1
    size = threads * width * max(1, int(_OPERATIONS_PER_CALL / (operations * width)))
    return [samples[first : first + size] for first in range(0, samples.size, size)]


def _driven_angle(table: Floats, turn: float) -> Floats:
    """How far, at most, the spin has turned in the RF's frame: rounding grows with this."""
    return turn * (abs(table[KICK]) + math.tau * abs(table[DETUNING]))


def _tolerance(driven_angle: Floats) -> Floats:
    """The truncation error that the Floquet engine may leave: little more than rounding does."""
    return minimum(_TOLERANCE + 4 * EPSILON * driven_angle, 1e-4)


def require_precision(table: Floats, last: int) -> None:
    """Refuse a run in which rounding would spoil the spin."""
    angle = _driven_angle(table, last).max()
    if angle > _MOST_DRIVEN_ANGLE:
        raise AccuracyError(
            f"in {last} turns the kicks and the detuning add up to {angle:.2g} rad, and beyond "
            f"{_MOST_DRIVEN_ANGLE:.0e} rad rounding spoils the spin: lower turns, amplification "
            "or detuning"
        )


def project(
    table: Floats,
    turns: Integers,
    outputs: list[Floats],
    method: str,
    advance: Advance,
    *,
    patience: float = math.inf,
) -> Projected:
    """Fill row i of each output with sample i's readout at the increasing ``turns``.

    A sample that would take more than ``patience`` turns, one by one, is given up.
    """
    count, last = table.shape[1], int(turns[-1])
    padded = (outputs[0], outputs[1 % len(outputs)], outputs[-1])
    by_floquet, error = np.zeros(count, dtype=np.bool_), np.zeros(count)
    if method != "turns":
        if method == "floquet" and not _is_steady(table).all():
            raise AccuracyError(
                "method='floquet' needs a fixed frequency: no sweep_rate, no synchrotron "
                "motion. method='auto' crosses a sweep quickly"
            )
        is_forced = method == "floquet" or last > patience
        found = Projected(by_floquet, error)
        if _track_by_doubling(table, turns, padded, found, advance, is_forced=is_forced) == count:
            return found
        if method == "auto" and table[SWEEP].any():
            _track_sweeps(table, turns, padded, found, advance)
    rest = ~by_floquet
    if method == "floquet":
        raise _floquet_refusal(table, rest, error, last)
    if last > patience:
        error[rest] = math.inf
        for values in outputs:
            values[rest] = 0.0
        return Projected(by_floquet, error)
    error[rest] = 2 * EPSILON * last
    general = _needs_general_turns(table)
    for kind in (False, True):
        samples = np.flatnonzero(rest & (general == kind))
        _track_stepwise(table, samples, turns, padded, advance, general=kind)
    return Projected(by_floquet, error)


def _track_by_doubling(
    table: Floats,
    turns: Integers,
    outputs: tuple[Floats, Floats, Floats],
    found: Projected,
    advance: Advance,
    *,
    is_forced: bool,
) -> int:
    """Try ever longer series where they cost less than going turn by turn. Count the successes."""
    count, last, done = table.shape[1], int(turns[-1]), 0
    rows = table[:, 0] if count == 1 else table  # numbers are much quicker than arrays of one
    first_rung, is_steady = _first_rung(rows), _is_steady(rows)
    tolerance = _tolerance(_driven_angle(rows, last))
    is_short = turns.size <= _MOST_REMEMBERED_POINTS
    planned = _remembered_plan(turns.tobytes()) if is_short else floquet.plan(turns)
    for rung, harmonics in enumerate(_HARMONICS):
        # In operations of the other engine. The shortest series may fail, so it counts as the next.
        operations = 1.5 * planned.operations(max(harmonics, _HARMONICS[1]))
        wanted = is_steady & (first_rung <= rung)
        if not is_forced and operations >= last * _FEWEST_TURN_OPERATIONS:
            wanted = wanted & (operations < last * _turn_operations(rows).astype(np.float64))
        if not anywhere(wanted):
            continue
        is_all = not done and everywhere(wanted)
        waiting = np.arange(count) if is_all else np.flatnonzero(wanted & ~found.by_floquet)
        for samples in _calls(waiting, operations, WIDE):
            columns = _columns(table, samples)
            error = floquet.track_by_doubling(columns, turns, harmonics, samples, outputs, planned)
            is_whole = samples.size == count
            holds = error <= (tolerance if is_whole else tolerance[samples])
            places = ... if is_whole else samples
            found.error[places], found.by_floquet[places] = error, holds
            done += (held := int(np.count_nonzero(holds)))
            advance(held / count)
        if done == count:
            break
    return done


def _track_sweeps(
    table: Floats,
    turns: Integers,
    outputs: tuple[Floats, Floats, Floats],
    found: Projected,
    advance: Advance,
) -> None:
    """Try ever finer series and shorter strides, while they cost less than going turn by turn."""
    count, last = table.shape[1], int(turns[-1])
    is_swept = (table[SWEEP] != 0) & (table[RF_SWING] == 0) & (table[SPIN_SWING] == 0)
    longest = sweep.level_for(np.where(is_swept, table[SWEEP], 1.0), last)
    first_rung = _first_rung(table)
    for rung, halvings in _SWEEP_ATTEMPTS:
        levels, harmonics = np.maximum(longest - halvings, 0), _HARMONICS[rung]
        operations = sweep.operations_of(levels, harmonics, last, turns.size)
        wanted = (
            is_swept
            & ~found.by_floquet
            & (first_rung <= rung + 1)
            & (2 * operations < last * OPERATIONS_PER_TURN)
        )
        for level in np.unique(levels[wanted]).tolist():
            waiting, ladder = np.flatnonzero(wanted & (levels == level)), sweep.ladder_of(level)
            cost = float(operations[waiting[0]])
            length = ladder.stretch * max(
                1, int(_OPERATIONS_PER_CALL / (NARROW * cost) * last / ladder.stretch)
            )
            for samples in _calls(waiting, cost, NARROW):
                columns, state = _columns(table, samples), np.empty((4, samples.size))
                for start in range(0, last, length):
                    span = range(start, min(start + length, last))
                    sweep.track_sweep(
                        columns, turns, span, ladder, harmonics, state, samples, outputs
                    )
                    if not (2 * state[3] <= _SWEEP_TOLERANCE).any():
                        break
                    advance(samples.size * len(span) / (count * last))
                found.error[samples], found.by_floquet[samples] = (
                    2 * state[3],
                    2 * state[3] <= _SWEEP_TOLERANCE,
                )


def _track_stepwise(
    table: Floats,
    samples: Integers,
    turns: Integers,
    outputs: tuple[Floats, Floats, Floats],
    advance: Advance,
    *,
    general: bool,
) -> None:
    if not samples.size:
        return
    last = max(int(turns[-1]), 1)
    operations = int(_turn_operations(_columns(table, samples)).max())
    length = stepwise.RESEED * int(_OPERATIONS_PER_CALL / (operations * WIDE * stepwise.RESEED))
    for group in _calls(samples, last * operations + 100 * turns.size, WIDE):
        columns, state = _columns(table, group), np.empty((3, group.size))
        for start in range(0, last, length):
            stretch = range(start, min(start + length, last))
            stepwise.track_stretch(columns, turns, stretch, state, group, outputs, general=general)
            advance(group.size * len(stretch) / (table.shape[1] * last))


def _floquet_refusal(table: Floats, failed: Mask, error: Floats, last: int) -> AccuracyError:
    first = int(np.argmax(failed))
    tune = abs(table[TUNE, first] + table[DETUNING, first])
    return AccuracyError(
        f"method='floquet' cannot hold its tolerance over {last} turns: with a kick of "
        f"{abs(table[KICK, first]):.3g} rad at the fractional RF tune {tune:.9f}, the rotation "
        f"depends too sharply on the RF phase (estimated error {error[first]:.1e}). This happens "
        "near tunes of 0, 1/2 and 1/3, and with very strong kicks; use method='auto' or 'turns'"
    )


class Stepper:
    """Advances the spins of a table by the same number of turns again and again, with little ado.

    The caller may change the table in between, except for the kick.
    """

    def __init__(self, table: Floats, turns: int) -> None:
        self._table, self._turns = table, np.array([turns])
        self._plan = floquet.plan(self._turns)
        self._samples = np.arange(table.shape[1])
        # Without the detuning, which changes from stretch to stretch.
        self._tolerance = _tolerance(turns * np.abs(table[KICK]))
        self._is_uniform = _first_rung(table).max() <= 1 and table.shape[1] <= _MOST_STEPPED_AT_ONCE
        self.spins = np.empty((3, table.shape[1], 1))
        self._outputs = (self.spins[0], self.spins[1], self.spins[2])

    def __call__(self) -> None:
        """Write the spins after one more stretch to ``spins``."""
        if self._is_uniform:
            errors = floquet.track_by_doubling(
                *(self._table, self._turns, _HARMONICS[1], self._samples, self._outputs),
                planned=self._plan,
            )
            if (errors <= self._tolerance).all():
                return
        project(self._table, self._turns, list(self._outputs), "auto", lambda share: None)


def rotation_tunes(table: Floats, advance: Advance) -> tuple[Floats, Floats]:
    """Each sample's rotation per turn in the RF's frame, in turns, and its error."""
    count = table.shape[1]
    tune, error = np.zeros(count), np.full(count, math.inf)
    settled, first_rung = np.zeros(count, dtype=np.bool_), _first_rung(table)
    for rung, harmonics in enumerate(_HARMONICS[1:], 1):
        waiting = np.flatnonzero(~settled & (first_rung <= rung))
        for samples in _calls(waiting, 100 * floquet.level_operations(harmonics), NARROW):
            found, found_error = floquet.rotation_tune(_columns(table, samples), harmonics)
            better = found_error < error[samples]
            tune[samples[better]], error[samples[better]] = found[better], found_error[better]
            settled[samples] = found_error <= _TOLERANCE * np.abs(found)
            advance(np.count_nonzero(settled[samples]) / count)
    return np.abs(tune), error
