"""The job that speed is measured on, for the engines and for the plain loop alike."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np

from ...kernels.arrays import Floats
from ...measure.tracking import SPIN, track
from ...model.presets import cosy
from .baselines import plain_loop


class SpeedJob:
    """The paper's ring at its thousandfold field, with every sample's angles different."""

    def __init__(self, samples: int, turns: int, points: int = 101, amplification: float = 1e3):
        self.setup = cosy(edm=1e-18, amplification=amplification)
        self.turns, self.points, self.work = turns, points, samples * turns
        side = 2 ** (int(math.log2(samples)) // 2) if samples & (samples - 1) == 0 else 1
        angles = np.linspace(0.001, 0.01, samples // side)
        self.scan = {"chi1": np.linspace(0.001, 0.01, side), "wf_angle": angles}
        rings = [self.setup.replace(chi1=chi1) for chi1 in self.scan["chi1"]]
        self.rings = np.repeat([ring.one_turn_matrix for ring in rings], angles.size, axis=0)
        self.steps = np.repeat([math.tau * ring.spin_tune for ring in rings], angles.size)
        self.axes = np.tile(np.stack([-np.sin(angles), np.cos(angles), 0 * angles], 1), (side, 1))
        self.kicks = np.full(samples, amplification * self.setup.psi_wf)

    def start(self) -> Floats:
        """Room for the spins, of shape (samples, points, 3), with turn 0 filled in."""
        spins = np.empty((self.kicks.size, self.points, 3))
        spins[:, 0] = 0, 0, 1
        return spins

    def plain(self) -> Floats:
        """By the plain numba loop, whose matrices are ready beforehand."""
        spins, stride = self.start(), self.turns // (self.points - 1)
        plain_loop(self.rings, self.axes, self.kicks, self.steps, stride, spins)
        return spins

    def tracked(self, method: str = "turns") -> Any:
        """By the whole public call."""
        return track(self.setup, self.turns, points=self.points, method=method, scan=self.scan)

    def as_spins(self, tracked: Any) -> Floats:
        """A result of ``tracked`` in the shape of ``plain``'s."""
        return np.stack([tracked[name].values.reshape(-1, self.points) for name in SPIN], axis=-1)


def best_time(function: Callable[[], Any], rounds: int = 5) -> float:
    """The shortest of so many calls in seconds, after one to warm up."""
    times = []
    for _ in range(rounds + 1):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times[1:])


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Run numba's parallel loops on so many threads."""
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    try:
        yield
    finally:
        numba.set_num_threads(before)
