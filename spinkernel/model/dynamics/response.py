"""How the monitors' readings and the orbit's start answer to the steerers of a correction."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from ..correction import monitor_reading
from .kernel_calls import by_sample, probe
from .stage_table import Program

ON_THE_DESIGN, ON_AN_ORBIT = 2.0**-60, 2.0**-30  # steps that are linear, and above the rounding
_LENSES = [col.K1, col.K1S, col.E1, col.TWIST]
_ANY_BEAM = (0.0, 1.25, 0.6, 0.0, 1.0, 0.0)  # for optics that do not depend on the energy


def design_of(program: Program) -> Program:
    """The ring as a control room knows it: its focusing, with no misalignment and no kick."""
    table, kinds = program.table, program.codes[:, col.KIND]
    is_kept = np.ones(table.shape, np.bool_)
    is_kept[:-1, col.DX : col.K0] = is_kept[:-1, col.TURN :] = False
    is_straight = (table[:-1, col.ANGLE] == 0) & (kinds != col.EDGE)
    is_kept[:-1, col.ERROR] = table[:-1, _LENSES].any(axis=1) & is_straight
    is_kept[-1] = False
    is_kept[-1, [col.GAMMA, col.BETA]] = (
        program.has_rf or col.ELECTRIC in kinds or col.FIELD in kinds
    )
    others = np.zeros_like(table)
    others[-1, col.ANOMALY : col.ETA + 1] = _ANY_BEAM
    codes = program.codes.copy()
    codes[:, col.FLAGS] = np.where(table[:-1, col.TILT] != 0, col.MOVED | col.LEANING, 0)
    varying = [entry for entry in program.varying if is_kept[entry.stage, entry.column]]
    return replace(program, table=np.where(is_kept, table, others), codes=codes, varying=varying)


def steerers_effects(program: Program, samples: int) -> tuple[Floats, Floats]:
    """What each channel's kick gives in x and in y, each of shape (samples, channels)."""
    stages, planes = np.array(program.steerers).T
    error, roll, tilt = (program.cells(stages, c, samples) for c in (col.ERROR, col.ROLL, col.TILT))
    cosine, sine = (1 + error) * np.cos(roll + tilt), (1 + error) * np.sin(roll + tilt)
    return np.where(planes, -sine, cosine), np.where(planes, cosine, sine)


def _transfer_matrices(program: Program, findings: Floats, apart: float) -> Floats:
    """(samples, stages, 5, 5): from x, y, their slopes and δ at the start to those and ζ."""
    samples, steps = findings.shape[1], np.zeros((6, 6, 1))
    steps[range(1, 6), [0, 1, 2, 3, 5]] = apart
    trail = probe(program, findings, findings[:6] + steps, found.RECORD)[1]
    paths = by_sample(trail, len(program.codes), samples)[:, :-2].reshape(-1, 6, 5, samples)
    return ((paths[:, 1:] - paths[:, :1]) / apart).transpose(3, 0, 2, 1)


def _solved(matrices: Floats, right: Floats) -> Floats:
    """NaN for a matrix that cannot be inverted."""
    is_sound = (np.abs(np.linalg.det(np.nan_to_num(matrices))) > 0)[..., None, None]
    is_sound &= np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    safe = np.where(is_sound, matrices, np.eye(matrices.shape[-1]))
    return np.where(is_sound, np.linalg.solve(safe, right), np.nan)


def readings_of(program: Program, trail: Floats) -> Floats:
    """What each channel reads, of shape (samples, channels), from a trail by stage and row."""
    stages, planes = np.array(program.monitors).T
    columns = col.LENGTH, col.DX, col.DY, col.ROLL
    place = (program.cells(stages, column, trail.shape[-1]) for column in columns)
    x, y = monitor_reading(trail[stages, :4].transpose(1, 2, 0), *place)
    return np.asarray(np.where(planes, y, x))


def response_of(program: Program, findings: Floats, apart: float) -> tuple[Floats, Floats]:
    """(samples, monitors, steerers) and (samples, 6, steerers), about the path from the start.

    Where a cavity is on, δ follows the kicks so that the period stays.
    """
    samples = findings.shape[1]
    transfer = _transfer_matrices(program, findings, apart)
    (read_at, read_in), kick_at = np.array(program.monitors).T, np.array(program.steerers)[:, 0]
    across, up = steerers_effects(program, samples)
    lever = program.cells(kick_at, col.LENGTH, samples) / 2
    at_exit = np.stack([lever * across, across, lever * up, up], axis=-1)[..., None]
    # Each kick as the offset at the start that has the same effect further on
    offsets = _solved(transfer[:, kick_at, :4, :4], at_exit)[..., 0].mT

    turn = transfer[:, -1]
    closing, driven = np.diag([1.0, 1, 1, 1, 0]) - turn, turn[..., :4] @ offsets
    driven[:, 4] -= np.einsum("sjk,skj->sj", transfer[:, kick_at, 4, :4], offsets)
    cavities: Any = np.flatnonzero(program.codes[:, col.KIND] == col.CAVITY)
    is_off = ~program.cells(cavities, col.VOLTAGE, samples).any(axis=1)
    closing[is_off, 4], driven[is_off, 4] = np.eye(5)[4], 0.0
    start = _solved(closing, driven)

    back, roll = (program.cells(read_at, c, samples)[..., None] for c in (col.LENGTH, col.ROLL))
    x, y = (transfer[:, read_at, i] - back / 2 * transfer[:, read_at, i + 1] for i in (0, 2))
    cosine, sine = np.cos(roll), np.sin(roll)
    reads = np.where(read_in[:, None], cosine * y - sine * x, cosine * x + sine * y)
    response = reads @ start + (read_at[:, None] > kick_at) * (reads[..., :4] @ offsets)
    return response, np.insert(start, 4, 0.0, axis=1)
