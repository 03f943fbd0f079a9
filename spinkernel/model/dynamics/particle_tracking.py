"""Carrying particles through many turns, in calls that are short enough for Ctrl-C."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np

from ...kernels.arrays import Floats, Integers
from ...kernels.lanes import blocks_of
from ...kernels.lattice import findings as found
from ...kernels.lattice import particles as own
from ...kernels.lattice import tracking
from ...kernels.lattice.tracking import LANES, LARGEST_GROUP, STATE_ROWS, tracking_block
from ...kernels.runtime.kernel import usable_threads
from ..description import Description, beam, circumference, driver, path_of
from ..drivers import Axion
from .axion_kick import axion_rotation
from .closed_orbit import Solution
from .kernel_calls import requests_of, tables_of
from .one_turn import orbit
from .rf_frequency import frequency_of

_SECONDS_PER_CALL = 0.1
_FIRST_STAGES = 2**17  # of all particles of a block, in the first call: a few ms
_BLOCKS_PER_THREAD = 16  # in a call, so that a faster core can take more of them


def drive_rows(setup: Description, solved: Solution, shape: tuple[int, ...]) -> Floats:
    """The driver of each sample of a ``shape``, in the rows of ``tracking``."""
    rf, design, tune = driver(setup), beam(setup), orbit(setup).spin_tune
    frequency = frequency_of(setup, tune)
    rf_tune = frequency.harmonic + tune + frequency.detuning
    b, e = rf._fields(design, design, is_closed=True)
    lumped = axion_rotation(setup, rf, rf_tune) if isinstance(rf, Axion) else (0.0, 0.0, 0.0)
    fields = (*b, *e[:2], *map(np.real, lumped), *(-np.imag(part) for part in lumped))
    period = circumference(setup) + solved.rows(found.DELAY, 1)[0]
    lever = path_of(setup)[-1].length / 2
    rows = (tune, frequency.detuning, frequency.phase, frequency.sweep, rf_tune / period)
    rows += (*(rf.amplification * part for part in fields), lever, solved.most_reach)
    return np.array([np.broadcast_to(row, shape).reshape(-1) for row in rows], np.float64)


def _group_size(rings: int, particles: int, threads: int) -> int:
    """How many particles a lane takes, so that every thread gets as many vectors."""
    vectors = threads * blocks_of(rings * particles, threads * LANES * LARGEST_GROUP)
    most = min(particles, blocks_of(rings * particles, vectors * LANES))
    return blocks_of(particles, blocks_of(particles, most))


def track_through(
    solved: Solution,
    ring_of: Integers,
    drives: Floats,
    starts: Floats,
    turns: Integers,
    outputs: Sequence[Floats],
    advance: Callable[[float], None],
) -> Integers:
    """Write the nine outputs, each (samples · particles, turns), at the increasing ``turns``.

    Turn 0 is left to the caller. ``starts`` is (9, samples, particles), with slopes for px and py.
    Sample i has the ring ``ring_of[i]`` of the solution, and the column i of ``drives``. Returns
    the turn in which each particle is lost, or -1.
    """
    (_, samples, particles), threads = starts.shape, usable_threads()
    count = _group_size(samples, particles, threads)
    groups, lost = blocks_of(particles, count), np.full(samples * particles, -1)
    asked, last = found.SPIN | requests_of(solved.program, LANES), int(turns[-1])
    stages = len(solved.program.codes)
    # A few turns take many vectors at once, and many turns take one vector a block.
    blocks, length = threads * _BLOCKS_PER_THREAD, max(1, _FIRST_STAGES // (stages * count * LANES))
    size = blocks * max(1, length // max(last, 1)) * LANES
    flat = starts.reshape(9, -1)
    for first in range(0, samples * groups if last else 0, size):
        sample, group = np.divmod(np.arange(first, min(first + size, samples * groups)), groups)
        numbers = group * count + np.arange(count)[:, None]
        places = sample * particles + np.minimum(numbers, particles - 1)
        targets = np.where(numbers < particles, places, -1)
        state = np.zeros((count, STATE_ROWS, sample.size))
        state[:, :6], state[:, own.ROTATION] = flat[:6, places].swapaxes(0, 1), 1.0
        state[:, tracking.FIRST_SPIN : tracking.LOST_TURN] = flat[6:, places].swapaxes(0, 1)
        chosen, own_ring = np.unique(sample, return_inverse=True)
        ring = (
            *tables_of(solved.program.of_samples(ring_of[chosen]), chosen.size),
            *(
                np.ascontiguousarray(rows)
                for rows in (solved.findings[:, ring_of[chosen]], drives[:, chosen])
            ),
            own_ring,
        )
        vectors, begin = blocks_of(sample.size, LANES), 0
        each = blocks_of(vectors, blocks)
        while begin < last:
            end, clock = min(begin + length, last), perf_counter()
            point = int(np.searchsorted(turns, begin, side="right"))
            tracking_block(
                blocks_of(vectors, each),
                *(each, asked, *ring, state.reshape(-1, sample.size)),
                *(begin, end, turns, point, targets, *outputs),
            )
            advance((end - begin) * sample.size / (last * samples * groups))
            # What a turn costs depends on the elements, so the clock sets the next call's length.
            if end - begin == length:
                ratio = _SECONDS_PER_CALL / (perf_counter() - clock)
                length = math.ceil(length * min(max(ratio, 0.5), 4.0))
            begin = end
        when = state[:, tracking.LOST_TURN].astype(np.int64)
        lost[places] = np.where(when > 0, when, -1)
    return lost.reshape(samples, particles)
