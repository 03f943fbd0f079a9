"""The paper's fits to a tracked ``spin_y``."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

import spinkernel as sk


class Wave(NamedTuple):
    """amplitude · sin(frequency · t + phase) + offset + slope · t."""

    amplitude: float
    frequency: float  # rad/s
    phase: float
    offset: float
    slope: float = 0.0

    def at(self, time: Any) -> Any:
        line = self.offset + self.slope * time
        return self.amplitude * np.sin(self.frequency * time + self.phase) + line


def wave_at(frequency: float, time: Any, values: Any, *, sloped: bool = False) -> Wave:
    """The best wave of a given frequency."""
    time = np.asarray(time)
    columns = [np.sin(frequency * time), np.cos(frequency * time), np.ones_like(time)]
    basis = np.column_stack([*columns, time] if sloped else columns)
    sine, cosine, *line = np.linalg.lstsq(basis, np.asarray(values))[0]
    return Wave(math.hypot(sine, cosine), frequency, math.atan2(cosine, sine), *line)


def slow_wave(setup: sk.Setup, tracked: Any) -> Wave:
    """The driven oscillation, with its frequency fitted too."""
    time, values, start = tracked.time.values, tracked.spin_y.values, driven_frequency(setup)

    def residuals(factor: Any) -> Any:
        return wave_at(factor[0] * start, time, values).at(time) - values

    return wave_at(least_squares(residuals, [1.0], gtol=1e-14).x[0] * start, time, values)


def driven_frequency(setup: sk.Setup) -> float:
    """In rad/s, amplification and detuning included."""
    tune = sk.resonance_strength(setup, method="exact").strength.item()
    return math.tau * setup.f_rev * setup["amplification"] * tune


def precession_frequency(setup: sk.Setup) -> float:
    """In rad/s, signed."""
    return math.tau * setup.f_rev * setup.spin_tune
