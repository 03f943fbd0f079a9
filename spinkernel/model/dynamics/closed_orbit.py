"""The closed orbit of each sample."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from ..correction import OrbitCorrection
from ..elementwise import anywhere
from .faults import CORRECTION_FAILS, faults_of, mode_cosines, with_longitudinal_faults
from .kernel_calls import by_sample, room_for, run_kernel
from .stage_table import Program
from .steering import Steering


def drift(points: Floats, lengths: Floats) -> None:
    """As the kernel does it, with x, y and their slopes in turn on the second axis."""
    slopes = points[:, 1:4:2]
    points[:, 0:4:2] += lengths * slopes * (1 + (slopes * slopes).sum(axis=1, keepdims=True) / 2)


@dataclass(frozen=True)
class Solution:
    """What the kernel has found for the samples of a ``shape``, one column each."""

    program: Program  # flattened
    shape: tuple[int, ...]
    findings: Floats
    matrices: (
        Floats  # (6, 6, samples), if they were asked for: of the start, with slopes for px, py
    )
    trail: Floats  # (stages, rows, samples), likewise
    most_reach: float

    def rows(self, first: int, count: int) -> Floats:
        """So many rows of what was found, on a first axis."""
        return self.findings[first : first + count].reshape(count, *self.shape)

    def of_samples(self, chosen: Any) -> "Solution":
        """Some samples, in a list."""
        findings, matrices, trail = (
            part[..., chosen] for part in (self.findings, self.matrices, self.trail)
        )
        return Solution(
            self.program.of_samples(chosen),
            findings.shape[1:],
            findings,
            matrices,
            trail,
            self.most_reach,
        )

    def of_beam(self, column: int) -> Floats:
        """A column of the table's last row, for each sample."""
        return self.program.cells([len(self.program.codes)], column, self.findings.shape[1])[:, 0]

    @cached_property
    def fault(self) -> Any:
        """Each sample's place in ``FAULTS``."""
        fault = faults_of(self.findings, self.most_reach)
        if anywhere(self.findings[found.BLAMED]):
            blamed = self.findings[found.BLAMED].astype(np.int64)
            planes = np.array([0, *(channel.plane for channel in self.program.steerers)])
            fault = np.where(blamed, CORRECTION_FAILS + planes[blamed], fault)
        if self.program.has_rf:
            scale = self.of_beam(col.CIRCUMFERENCE) / self.of_beam(col.GAMMA) ** 2
            fault = with_longitudinal_faults(fault, self.findings, scale)
        return fault.astype(np.int8).reshape(self.shape)

    def tunes(self) -> Floats:
        """Of both modes, with their whole part, on a first axis."""
        with np.errstate(all="ignore"):
            cosines = mode_cosines(self.rows(found.TRACES, 3))[0]
            share, halves = np.arccos(cosines.clip(-1, 1)) / math.tau, self.rows(found.CROSSINGS, 2)
        return halves / 2 + np.where(halves % 2, 0.5 - share, share)

    def second_order_tunes(self) -> Floats:
        """Without the quadrupoles' ends and the longer way of a slanted path, as in MAD-X."""
        findings = self.findings.copy()
        run_kernel(self.program, findings, found.COUNT_CROSSINGS | found.ROUGH)
        return replace(self, findings=findings).tunes()

    def along(self) -> Floats:
        """(10, *shape, elements): the six coordinates and the spin's quaternion at each exit."""
        start = np.zeros((1, found.RECORDED, self.findings.shape[1]))
        start[0, :6], start[0, 6] = self.findings[:6], 1.0
        behind = np.concatenate([start, self.trail[:, : found.RECORDED]])[
            self.program.last_stage + 1
        ]
        lengths, delta = self.program.beyond[:, None], behind[:, 5]
        with np.errstate(invalid="ignore"):
            drift(behind, lengths[:, None])
            if delta.any():
                lag = np.hypot(self.of_beam(col.BETA), 1 / (self.of_beam(col.GAMMA) * (1 + delta)))
                slant = (behind[:, 1] ** 2 + behind[:, 3] ** 2) / 2
                behind[:, 4] -= lengths * (lag - 1 + lag * slant)
                behind[:, 1:4:2] *= 1 + delta[:, None]
            else:
                behind[:, 4] -= lengths * (behind[:, 1] ** 2 + behind[:, 3] ** 2) / 2
        return np.moveaxis(behind, 0, -1).reshape(found.RECORDED, *self.shape, -1)


def _run(
    program: Program, findings: Floats, asked: int, steering: Steering | None
) -> tuple[Floats, Floats]:
    """In calls that are short, and small in memory. Returns the matrices and the trail."""
    size = program.samples_per_call if steering is None else steering.samples_per_call(program)
    matrices, trails = [], []
    for first in range(0, findings.shape[1], size):
        part = slice(first, first + size)
        here = program if size >= findings.shape[1] else program.of_samples(part)
        columns = np.ascontiguousarray(findings[:, part])
        outputs = (
            run_kernel(here, columns, asked)
            if steering is None
            else steering.run(here, columns, asked)
        )
        findings[:, part] = columns
        matrices.append(outputs.matrices)
        trails.append(by_sample(outputs.trail, len(program.codes), columns.shape[1]))
    if len(trails) == 1:
        return matrices[0], trails[0]
    return np.concatenate(matrices, axis=-1), np.concatenate(trails, axis=-1)


def solve(
    program: Program, asked: int, correction: OrbitCorrection | None, most_reach: float
) -> Solution:
    """The orbit is solved once for all samples that differ only in what the spin feels."""
    shape, asked = program.shape, asked | found.SPIN | found.SOLVE
    findings = room_for(program, shape)
    steering = None
    if correction is not None and program.steerers:
        steering = Steering(correction.singular_values, most_reach, correction.max_kick)
    moving = {entry.values.shape for entry in program.varying if program.moves_orbit(entry)}
    orbits = np.broadcast_shapes((1,) * len(shape), *moving) if shape else ()
    if orbits != shape:
        entries = [
            entry if program.moves_orbit(entry) else entry._replace(values=entry.values.flat[:1])
            for entry in program.varying
        ]
        shared, wanted = room_for(program, orbits), asked & (found.SOLVE | found.COUNT_CROSSINGS)
        _run(replace(program, varying=entries).flattened(orbits), shared, wanted, steering)
        findings.reshape(-1, *shape)[:] = shared.reshape(-1, *orbits)
        asked, steering = asked & ~wanted, None
    program = program.flattened(shape)
    return Solution(program, shape, findings, *_run(program, findings, asked, steering), most_reach)
