"""What surrounds the beam in a fill: the polarimeter, a drifting tune and the phase lock."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Floats
from .numbers import NOT_NEGATIVE, POSITIVE, Rule, Value, check_settings, checked_count, setting

_FRACTION = Rule("above 0 and at most 1", lambda value: (value > 0) & (value <= 1))


@dataclass(frozen=True, kw_only=True)
class Polarimeter:
    """The polarimeter of `simulate_fill`: four equal detectors, left, right, up and down.

    Parameters
    ----------
    rate : float, default 1e4
        How many events the four detectors count together, in 1/s.
    analysing_power : float, default 0.4
        The asymmetry of the counts for a fully polarised beam, above 0 and at most 1.
    interval : float, default 5
        The time from one reading of the counts to the next, in s.
    delay : int, default 1
        How many further intervals pass before a reading reaches the feedback.

    Examples
    --------
    >>> import spinkernel as sk
    >>> polarimeter = sk.Polarimeter(rate=1e5, interval=2)
    >>> sk.simulate_fill(sk.cosy(), 100, polarimeter=polarimeter).left.shape
    (50,)
    """

    rate: float = setting("1/s", 1e4, POSITIVE)
    analysing_power: float = setting("1", 0.4, _FRACTION)
    interval: float = setting("s", 5.0, POSITIVE)
    delay: int = 1

    def __post_init__(self) -> None:
        check_settings(self)
        object.__setattr__(self, "delay", checked_count("delay", self.delay, 0))


@dataclass(frozen=True, kw_only=True)
class TuneDrift:
    """How the spin tune wanders during `simulate_fill`.

    At the time t, the tune is off by ``offset + rate · t``, plus a random walk whose rms is
    ``walk · √t``.

    Parameters
    ----------
    offset : float, default 0
        The error of the tune at the start of the fill. A tune has no unit.
    rate : float, default 0
        The steady change of the tune, in 1/s.
    walk : float, default 0
        The size of the random walk, in 1/√s.

    Examples
    --------
    The result has the offset in the middle of each interval of 5 s.

    >>> import spinkernel as sk
    >>> sk.simulate_fill(sk.cosy(), 15, drift=sk.TuneDrift(rate=1e-11)).tune_offset.values
    array([2.5...e-11, 7.5...e-11, 1.25...e-10])
    """

    offset: float = setting("1", 0.0)
    rate: float = setting("1/s", 0.0)
    walk: float = setting("1/√s", 0.0, NOT_NEGATIVE)

    def __post_init__(self) -> None:
        check_settings(self)


def drifted(drift: TuneDrift, seconds: Floats, noise: Floats) -> Floats:
    """The tune's offset in intervals of so many ``seconds``; ``noise`` is (intervals, fills)."""
    middle = (np.arange(len(noise)) + 0.5)[:, None] * seconds
    steps = np.sqrt(np.diff(middle, axis=0, prepend=0)) * noise
    return drift.offset + drift.rate * middle + drift.walk * np.cumsum(steps, axis=0)


class Reading(NamedTuple):
    """What a feedback controller is told after each interval."""

    time: Value  # s: the middle of the interval that was measured
    phase: Value  # rad, within ±π: how far the spin has run ahead of the RF since turn 0
    phase_err: Value  # rad
    interval: Value  # s
    memory: dict[str, Any]  # the controller's own, empty at the start of each fill


@dataclass(frozen=True, kw_only=True)
class PhaseLock:
    """The default feedback of `simulate_fill`, which keeps the RF in step with the spin.

    After each reading of the polarimeter, it corrects the RF by a share of the measured phase
    between the spin and the RF.

    Parameters
    ----------
    phase_gain : float, default 0.4
        The share of the measured phase that is added to the RF phase at once.
    frequency_gain : float, default 0.06
        The share of it that the change of the RF frequency takes up in each later interval.
    doubt : float, default 0.5
        The error of a reading, in rad, at which it counts only half.

    Examples
    --------
    With the lock, the phase stays within 1 rad although the tune is off. Without it, it does not.

    >>> import spinkernel as sk
    >>> drift = sk.TuneDrift(offset=3e-9)
    >>> for feedback in (sk.PhaseLock(phase_gain=0.5), None):
    ...     fill = sk.simulate_fill(sk.cosy(), 200, drift=drift, feedback=feedback)
    ...     print(bool(abs(fill.true_phase).max() < 1))
    True
    False
    """

    phase_gain: float = setting("1", 0.4, NOT_NEGATIVE)
    frequency_gain: float = setting("1", 0.06, NOT_NEGATIVE)
    doubt: float = setting("rad", 0.5, POSITIVE)

    def __post_init__(self) -> None:
        check_settings(self)

    def __call__(self, reading: Reading) -> tuple[Value, Value]:
        """What to add to the RF frequency in Hz, and to its phase in rad."""
        believed = reading.phase / (1 + (reading.phase_err / self.doubt) ** 2)
        hertz = believed * (self.frequency_gain / math.tau) / reading.interval
        return hertz, believed * self.phase_gain
