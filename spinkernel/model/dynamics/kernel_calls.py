"""Handing a flattened program to the lattice's kernels."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Integers
from ...kernels.lanes import blocks_of
from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from ...kernels.lattice.closed_orbit import RINGS, closed_orbit_block
from ...kernels.lattice.coefficients import STRIDE
from ...kernels.runtime.kernel import usable_threads
from ...kernels.runtime.simd import aligned_rows
from .stage_table import Program

_MOST_VECTORS = 32  # in a block, which prepares the stages that do not vary only once
# Beyond this, preparing a stage anew is quicker than fetching it from memory.
_MOST_KEPT_BYTES = 30 * 2**20


class Gains(NamedTuple):
    """Matrices from the monitors' readings to the changes of the kicks and of the start."""

    matrices: Floats
    which: Integers | None = None  # of them each sample has; by default the first


class Outputs(NamedTuple):
    matrices: Floats  # (6, 6, samples), if they are asked for
    trail: Floats  # (vectors, rows, lanes), as `findings` lays the rows out


def tables_of(program: Program, samples: int) -> tuple[Floats, Integers, Integers, Floats]:
    """The table, the codes, each cell's row among the varying values or else -1, and those."""
    values = np.empty((len(program.varying), samples))
    sources, codes = np.full(program.table.shape, -1, np.int64), program.codes.copy()
    for row, (stage, column, entry) in enumerate(program.varying):
        values[row], sources[stage, column] = entry, row
    if program.varying:
        is_read = sources[:-1] >= 0
        moves = (codes[:, col.KIND] >= col.LENS) & is_read[:, col.DX : col.ERROR].any(axis=1)
        is_read[moves, col.DX : col.ERROR] = False
        codes[moves, col.FLAGS] |= col.PLACE_VARIES
        codes[is_read.any(axis=1) | (sources[-1, : col.ETA] >= 0).any(), col.FLAGS] |= col.VARIES
    return program.table, codes, sources, values


def requests_of(program: Program, lanes: int) -> int:
    """What the ring itself asks of a kernel with so many lanes."""
    fitting, stages = _MOST_KEPT_BYTES // (8 * lanes * STRIDE), len(program.codes)
    # A stage that is moved has about twice as many of its rows in use.
    is_large = 2 * stages > fitting and bool(
        stages + np.count_nonzero(program.codes[:, col.FLAGS] & col.MOVED) > fitting
    )
    return found.CAVITIES * program.has_rf | found.NO_ROOM * is_large


def room_for(program: Program, shape: tuple[int, ...]) -> Floats:
    """For what the kernel finds."""
    return np.zeros((found.KICKS + len(program.steerers), math.prod(shape)))


def run_kernel(
    program: Program,
    findings: Floats,
    asked: int,
    gains: Gains | None = None,
    probes: Floats | None = None,
) -> Outputs:
    """Update ``findings`` for samples that fit in one call. With no ``gains``, steerers stay."""
    samples = findings.shape[1]
    if gains is None:
        gains = Gains(np.zeros((1, len(program.steerers) + 6, len(program.monitors))))
    probes = np.empty((0, samples)) if probes is None else probes
    each = found.RECORDED if asked & found.SPIN else found.RECORDED_ORBIT
    rows = len(program.codes) * (each * max(len(probes) // found.PROBED, 1) + 2)
    vectors = blocks_of(samples, RINGS)
    trail = aligned_rows((vectors, rows if asked & found.RECORD else 0), RINGS)
    matrices = np.empty((36 if asked & found.MATRIX else 0, samples))
    per_block = min(_MOST_VECTORS, blocks_of(vectors, usable_threads())) if vectors > 1 else 1
    closed_orbit_block(
        *(blocks_of(vectors, per_block), per_block, asked | requests_of(program, RINGS)),
        *tables_of(program, samples),
        *(gains.matrices, np.zeros(samples, np.int64) if gains.which is None else gains.which),
        *(findings, matrices, probes, trail),
    )
    return Outputs(matrices.reshape(-1, 6, samples), trail)


def by_sample(trail: Floats, stages: int, samples: int) -> Floats:
    """A trail as (stages, rows, samples)."""
    vectors, rows, lanes = trail.shape
    return trail.transpose(1, 0, 2).reshape(stages, rows // stages, vectors * lanes)[..., :samples]


def probe(program: Program, findings: Floats, starts: Floats, asked: int) -> tuple[Floats, Floats]:
    """One turn of particles whose ``starts`` are (particles, 6, samples), with the cavities off.

    Returns their rows at the end, as (particles, ``PROBED``, samples), and the trail.
    """
    rows = np.empty((len(starts), found.PROBED, starts.shape[2]))
    rows[:, :6] = starts
    flat, findings = rows.reshape(-1, starts.shape[2]), np.ascontiguousarray(findings)
    return rows, run_kernel(program, findings, asked | found.PROBE, probes=flat).trail
