"""The ways in which two correct codes can differ, and finding the one that explains a table."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Floats
from ..measure.tracking import SPIN, track
from ..model.description import has_driver
from ..model.dynamics.one_turn import orbit
from ..model.setup import Setup

_SEARCHED_ROWS = 256  # from the start, and as many again from the whole table
_CLEARLY_BETTER = 20
_FEWEST_ROWS = 8  # with fewer, one of so many conventions comes close by chance
_RF_WAVES = (
    "",
    "the RF field has the opposite sign",
    "the RF field is a sine, not a cosine",
    "rf_phase is the phase on turn 1, not on turn 0",
)
_SHIFTS = {0: "", -1: "turns count from 1", 1: "turn 0 is after the first turn"}


class Spins(NamedTuple):
    """Another code's table, by rising turn."""

    turns: Floats
    spins: Floats  # of shape (turns, 3)
    start: Floats  # the spin at turn 0, in this package's axes
    start_is_given: bool  # otherwise a row of turn 0 takes its place


class Convention(NamedTuple):
    """How the table departs from this package. The default is not at all."""

    other_sense: bool = False
    other_edm_sign: bool = False
    rf_wave: int = 0
    shift: int = 0  # added to the table's turns
    order: tuple[int, ...] = (0, 1, 2)  # our x, y, z are these of its columns
    signs: tuple[int, ...] = (1, 1, 1)  # times these

    def differences(self) -> list[str]:
        """In words, one entry for each."""
        pairs = list(zip(self.signs, self.order, strict=True))
        if self.order == (0, 1, 2):
            axes = [f"the {'xyz'[axis]} axis is mirrored" for sign, axis in pairs if sign < 0]
        else:
            theirs = ", ".join("−" * (sign < 0) + "xyz"[axis] for sign, axis in pairs)
            axes = [f"the axes are named otherwise: x, y, z here are its {theirs}"]
        found = [
            "the sense of rotation is opposite (clockwise)" * self.other_sense,
            "the EDM tilts the axis the other way (edm_sign)" * self.other_edm_sign,
            _RF_WAVES[self.rf_wave],
            _SHIFTS[self.shift],
        ]
        return [words for words in (*found, *axes) if words]

    @property
    def cost(self) -> float:
        """Of several that fit, the cheapest is reported."""
        return len(self.differences()) + (self.order != (0, 1, 2)) * (1 + self.signs.count(-1) / 4)

    def setup_for(self, setup: Setup) -> Setup:
        """The setup that the other code has in effect tracked."""
        if self.other_sense:
            setup = setup.replace(clockwise=not setup.clockwise)
        if self.other_edm_sign:
            setup = setup.replace(edm_sign="bmt" if setup.edm_sign == "paper" else "paper")
        return setup.replace(rf_phase=_rf_phases(setup)[self.rf_wave]) if self.rf_wave else setup

    def translated(self, table: Spins) -> Spins:
        """The table in this package's axes and turns."""
        turns, spins = table.turns + self.shift, table.spins[:, self.order] * self.signs
        from_table = turns[0] == 0 and not table.start_is_given
        return Spins(turns, spins, spins[0] if from_table else table.start, not from_table)


def _rf_phases(setup: Setup) -> list[float]:
    one_turn = math.tau * (setup.spin_tune + setup.detuning / setup.f_rev)
    return [setup.rf_phase + offset for offset in (0, math.pi, -math.pi / 2, -one_turn)]


def tracked_spins(setup: Setup, turns: Floats, spin: Any, scan: Any = None) -> Floats:
    """``track`` as one array, with the components last."""
    tracked = track(setup, turns, spin=spin, scan=scan)
    return np.stack([tracked[name].values for name in SPIN], axis=-1)


def explanations(setup: Setup, table: Spins, tolerance: float) -> list[Convention]:
    """The simplest conventions that fit a sample of the table, or else clearly fit it better."""
    count = table.turns.size
    spread = np.linspace(0, count - 1, _SEARCHED_ROWS).astype(int)
    rows = np.union1d(np.arange(min(count, _SEARCHED_ROWS)), spread)
    sample = table._replace(turns=table.turns[rows], spins=table.spins[rows])
    largest, agreeing = {}, {}
    for convention, deviation in _deviations(setup, sample):
        largest[convention] = deviation.max()
        agreeing[convention] = int(np.argmax(np.append(deviation, np.inf) > tolerance))
    least, longest = min(largest.values()), max(agreeing.values())
    # A convention may also hide behind a real difference, one that is small or that comes late.
    if least <= tolerance:
        found = [c for c in largest if largest[c] <= tolerance]
    elif longest >= _CLEARLY_BETTER * max(agreeing[Convention()], 1):
        found = [c for c in agreeing if agreeing[c] == longest]
    elif count >= _FEWEST_ROWS and least * _CLEARLY_BETTER <= largest[Convention()]:
        found = [c for c in largest if largest[c] <= 2 * least]
    else:
        found = [Convention()]
    cheapest = min(convention.cost for convention in found)
    simplest = [convention for convention in found if convention.cost == cheapest]
    return sorted(simplest, key=lambda c: (c.order, -1 in c.signs, c.signs))


def _deviations(setup: Setup, table: Spins) -> Iterator[tuple[Convention, Floats]]:
    shifts = [shift for shift in _SHIFTS if table.turns[0] >= -shift < table.turns[-1]]
    turns = np.unique([table.turns + shift for shift in shifts])
    senses = (False, True) if _may_turn_the_other_way(setup) else (False,)
    edm_signs = (False, True) if setup.edm else (False,)
    for other_sense, other_edm_sign in itertools.product(senses, edm_signs):
        ring = Convention(other_sense, other_edm_sign)
        matrices = _matrices(ring.setup_for(setup), turns)
        for rf_wave, shift in itertools.product(range(len(matrices)), shifts):
            at_turns = matrices[rf_wave, np.searchsorted(turns, table.turns + shift)]
            for order, signs in itertools.product(
                itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
            ):
                convention = ring._replace(rf_wave=rf_wave, shift=shift, order=order, signs=signs)
                theirs = convention.translated(table)
                yield convention, np.linalg.norm(at_turns @ theirs.start - theirs.spins, axis=1)


def _may_turn_the_other_way(setup: Setup) -> bool:
    """A lattice states its own sense, and a ring that is bent the other way may have no orbit."""
    try:
        orbit(Convention(other_sense=True).setup_for(setup))
    except InputError:
        return False
    return True


def _matrices(setup: Setup, turns: Floats) -> Floats:
    """The rotation up to each turn, for each RF wave: with it, any initial spin costs nothing."""
    waves = {"rf_phase": _rf_phases(setup)} if has_driver(setup) else None
    x, y = (tracked_spins(setup, turns, spin, waves) for spin in np.eye(3)[:2])
    return np.stack([x, y, np.cross(x, y)], axis=-1).reshape(-1, turns.size, 3, 3)
