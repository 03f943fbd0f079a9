"""The linear optics about a closed orbit, with the cavities off."""

import math
from collections.abc import Sequence

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import particles as own
from ...kernels.lattice import stages as col
from ...kernels.lattice.lattice_functions import PROBES, lattice_functions_block
from .closed_orbit import Solution
from .kernel_calls import probe
from .modes import Probes, modes_of

ALONG = tuple(
    name
    for plane in "xy"
    for name in (
        *(f"{f}_{plane}" for f in ("beta", "alpha", "phase", "dispersion")),
        f"dispersion_p{plane}",
    )
)
OF_RING = (
    "tune_x",
    "tune_y",
    "chromaticity_x",
    "chromaticity_y",
    "compaction",
    "slip_factor",
    "synchrotron_tune",
)
NEEDED = found.MATRIX | found.COUNT_CROSSINGS  # of the solution

_ACTION, _STEP = 1e-12, 2.0**-20  # m, and δ: the next order is below the rounding
_TRAIL_BYTES = 2**22  # at once, so that it stays in the cache


def period_of(solved: Solution) -> Floats:
    """The closed orbit's time for a turn, in m at the design's speed."""
    return solved.of_beam(col.CIRCUMFERENCE) + solved.findings[found.DELAY]


def synchrotron_tune(solved: Solution, slip: Floats) -> Floats:
    """For small swings. It is exact for a single cavity where there is no dispersion."""
    strength = np.abs(slip) * period_of(solved) * solved.findings[found.FOCUS]
    return np.arcsin(np.sqrt(strength) / 2) / math.pi


def optics_of(solved: Solution, along: Sequence[Floats] = ()) -> dict[str, Floats]:
    """The variables ``OF_RING``, one value a sample. It fills any arrays for those ``ALONG``."""
    findings, program, samples = solved.findings, solved.program, solved.findings.shape[1]
    momentum = 1 + findings[found.START + own.DELTA]
    probes = Probes(modes_of(solved), _ACTION, _STEP)
    starts, ends = probes.starts(findings[:6]), np.empty((PROBES, found.PROBED, samples))
    size = 16 * max(
        1, _TRAIL_BYTES // (16 * 8 * PROBES * found.RECORDED_ORBIT * len(program.codes))
    )
    for first in range(0, samples, size if along else samples):
        part = slice(first, first + size if along else samples)
        asked = found.RECORD | found.COUNT_CROSSINGS if along else 0
        ends[..., part], trail = probe(
            program.of_samples(part), findings[:, part], starts[..., part], asked
        )
        if along:
            rows = starts[:, : found.RECORDED_ORBIT, part].reshape(
                PROBES * found.RECORDED_ORBIT, -1
            )
            rows = np.vstack([rows, np.zeros((2, rows.shape[1])), momentum[part]])
            layout = _STEP, program.last_stage, program.beyond
            lattice_functions_block(
                len(trail), trail, rows, *layout, *(array[part] for array in along)
            )

    period, centres = period_of(solved), probes.centres(ends)
    delay = probes.expansion(-ends[:, own.ZETA], centres)
    gamma = solved.of_beam(col.GAMMA)
    lag = np.hypot(solved.of_beam(col.BETA), 1 / (gamma * momentum))  # β0/β
    slip, slowing = delay.first / period, probes.expansion(ends[:, own.SLOWING], centres).first
    # The maps are symplectic, so a mode's chromaticity is the longer way that its action takes.
    chromaticities = -delay.by_action / (math.tau * lag * momentum)
    compaction = slip + 1 / (momentum * (gamma * momentum * lag) ** 2) - slowing * lag / period
    values = (
        *solved.tunes().reshape(2, -1),
        *chromaticities,
        compaction,
        slip,
        synchrotron_tune(solved, slip),
    )
    return dict(zip(OF_RING, values, strict=True))
