"""Correcting an orbit with steerers that cannot give more than a largest kick.

The kicks are those at which a control room comes to rest, if it solves the bounded least squares
with the design's response again and again. Only samples that exceed the limit come here.
"""

from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from .kernel_calls import by_sample, run_kernel
from .response import ON_AN_ORBIT, readings_of, response_of
from .stage_table import Program

_MOST_ROUNDS, _ROUNDS_ON_THE_DESIGN = 40, 12
_SETTLED, _STALLED = 1e-12, 1e-7  # steps, as a share of the limit
# What a kick outside the used singular vectors costs, against one along the weakest of them: little
# if no monitor sees it, and as much if the user has left its singular value out.
_UNSEEN, _LEFT_OUT = 1e-2, 1.0
_TRACE = 1e-3
_MOST_EXCHANGES = 12


def own_kicks(program: Program, samples: int) -> Floats:
    """What each channel is set to without the correction, of shape (samples, channels)."""
    stages, planes = np.array(program.steerers).T
    columns = col.KICK_X, col.KICK_Y, col.PUSH_X, col.PUSH_Y
    kick_x, kick_y, push_x, push_y = (program.cells(stages, c, samples) for c in columns)
    is_electric = program.codes[stages, col.KIND] == col.FIELD
    return np.where(is_electric, np.where(planes, push_y, push_x), np.where(planes, kick_y, kick_x))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _by_exchange(curvature: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """For each sample, the d within its bounds that minimises slope·d + d·curvature·d / 2.

    All samples at once guess which bounds hold, and exchange those that were wrong. That takes one
    round from a good start. It may go in circles from a poor one, and then gives NaN.
    """
    side = ((high <= 0) & (slope < 0)).astype(np.int64) - ((low >= 0) & (slope > 0))
    steps, live = np.full(slope.shape, np.nan), np.arange(len(slope))
    for _ in range(_MOST_EXCHANGES):
        held, matrix = side[live], curvature[live]
        system = np.where(held[..., None], np.eye(slope.shape[1]), matrix)
        right = np.where(held > 0, high[live], np.where(held < 0, low[live], -slope[live]))
        step = np.where(held, right, np.linalg.solve(system, right[..., None])[..., 0])
        beyond = (step > high[live]).astype(np.int64) - (step < low[live])
        is_wrong = (beyond != 0) | (held * (slope[live] + _times(matrix, step)) > 0)
        side[live], goes_on = np.where(is_wrong, beyond, held), is_wrong.any(axis=1)
        steps[live[~goes_on]] = step[~goes_on]
        if not (live := live[goes_on]).size:
            break
    return steps


def _by_scipy(curvature: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """The same for one sample whose curvature is symmetric. It is sure, and takes milliseconds."""
    from scipy.optimize import lsq_linear

    root, unit = np.linalg.cholesky(curvature), (high - low).max()
    wanted = -np.linalg.solve(root, slope) / unit
    return unit * lsq_linear(root.T, wanted, (low / unit, high / unit), "bvls", tol=1e-13).x


def limited(
    program: Program, findings: Floats, design: Any, limit: float, is_truncated: bool
) -> Floats:
    """The findings with every kick within the limit. ``design`` has each sample's own SVD."""
    findings, live = findings.copy(), np.arange(findings.shape[1])
    findings[found.BLAMED], own = 0, own_kicks(program, live.size)
    response = (design.left * design.sizes[:, None]) @ design.right.mT
    weakest = np.where(design.sizes > 0, design.sizes, design.sizes[:, :1]).min(axis=1)
    unseen = np.eye(own.shape[1]) - design.right @ design.right.mT
    unseen *= ((_LEFT_OUT if is_truncated else _UNSEEN) * weakest[:, None, None]) ** 2
    ideal = response.mT @ response + unseen
    curvature, last = ideal.copy(), np.full(live.size, np.inf)
    is_settled, blamed = np.zeros(live.size, np.bool_), np.zeros(live.size)
    for attempt in range(_MOST_ROUNDS):
        ring, here = program.of_samples(live), np.ascontiguousarray(findings[:, live])
        trail = run_kernel(ring, here, found.SOLVE | found.RECORD).trail
        findings[:, live], kicks = here, here[found.KICKS :].T
        readings = readings_of(ring, by_sample(trail, len(ring.codes), live.size))
        if attempt >= _ROUNDS_ON_THE_DESIGN:  # Newton's steps lead to the same kicks
            true = np.nan_to_num(response_of(ring, here, ON_AN_ORBIT)[0])
            # A trace of the design's keeps the matrix regular where a steerer is dead.
            true += _TRACE * (response[live] - true)
            curvature[live] = response[live].mT @ true + unseen[live]
        slope = _times(response[live].mT, readings) + _times(unseen[live], kicks)
        low, high = -limit - own[live], limit - own[live]
        problem = slope, low - kicks, high - kicks
        steps = _by_exchange(curvature[live], *problem)
        for at in np.flatnonzero(np.isnan(steps[:, 0]) & np.isfinite(slope).all(axis=1)):
            steps[at] = _by_scipy(ideal[live[at]], *(part[at] for part in problem))
        size = np.abs(steps).max(axis=1) / limit
        is_settled[live] = (size <= _SETTLED) | ((size <= _STALLED) & (size >= last[live]))
        blamed[live], last[live] = 1 + np.nan_to_num(np.abs(steps)).argmax(axis=1), size
        goes_on = ~is_settled[live] & np.isfinite(size)
        findings[found.KICKS :, live[goes_on]] = np.clip(kicks + steps, low, high)[goes_on].T
        if not (live := live[goes_on]).size:
            break
    findings[found.BLAMED] = np.where(is_settled, 0, blamed)
    return findings
