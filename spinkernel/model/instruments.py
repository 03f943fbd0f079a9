"""What surrounds the beam in a fill: the polarimeter, a drifting tune and the phase lock."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..kernels.table import Floats
from .numbers import NOT_NEGATIVE, POSITIVE, Rule, Value, check_settings, checked_count, setting

_FRACTION = Rule("above 0 and at most 1", lambda value: (value > 0) & (value <= 1))


@dataclass(frozen=True, kw_only=True)
class Polarimeter:
    """Four equal detectors that together count ``rate`` events a second.

    An asymmetry is ``analysing_power`` times the polarisation. The counts are read every
    ``interval`` seconds, and reach the feedback ``delay`` intervals after that.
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
    """The spin tune is off by ``offset + rate · t`` plus a random walk of rms ``walk · √t``."""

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
    """The default controller: it corrects the RF by a share of each measured phase.

    ``phase_gain`` of it goes to the RF phase at once. The frequency changes so as to take up
    ``frequency_gain`` of it in each later interval. A reading counts half if its error is
    ``doubt`` (rad).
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
