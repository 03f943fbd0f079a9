"""Steering the closed orbit towards the monitors' centres."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.arrays import Floats, Integers
from ...kernels.lattice import stages as col
from .packing import Varying
from .stage_table import Program, no_gain, room_for, run_kernel

_PROBE = 2.0**-60  # rad: so small that the response is linear to rounding
_NO_RESPONSE = 1e-7  # of the largest singular value
_TILTED = col.MOVED | col.LEANING
_KEPT_GAINS = 16
_gains: dict[bytes, Floats] = {}


def _is_focusing(program: Program) -> Any:
    """Which cells of the table decide the design's linear optics."""
    table = program.table
    focusing = np.ones(table.shape, np.bool_)
    focusing[:-1, col.DX : col.K0] = focusing[:-1, col.TURN :] = False
    lenses: Any = table[:, [col.K1, col.K1S, col.E1, col.TWIST]].any(axis=1)
    for stage, column, _ in program.varying:
        lenses[stage] |= column in (col.K1, col.K1S, col.E1, col.TWIST)
    is_straight = (table[:-1, col.ANGLE] == 0) & (program.codes[:, col.KIND] != col.EDGE)
    focusing[:-1, col.ERROR] = lenses[:-1] & is_straight
    focusing[-1, col.B_CHANGE :] = False
    focusing[-1, : col.B_CHANGE] = col.ELECTRIC in program.codes[:, col.KIND]
    return focusing


def focusing_entries(program: Program, varying: Sequence[Varying]) -> list[Varying]:
    """Those that give each sample a response of its own."""
    focusing = _is_focusing(program)
    return [entry for entry in varying if focusing[entry.stage, entry.column]]


def gains_of(
    program: Program, focusing: Sequence[Varying], singular_values: int | None
) -> tuple[Floats, Integers | None]:
    """The matrices from the readings to the kicks and the start, and which one each sample has."""
    table, codes = program.table * _is_focusing(program) + 0.0, program.codes.copy()
    table[:, col.FLAGS] = 0.0
    table[-1, col.GAMMA] = table[-1, col.GAMMA] or 1.0
    bends = (table[:, col.ANGLE] != 0) & (table[:, col.E0] == 0)
    table[:-1, col.K0][bends[:-1]] = table[:-1, col.ANGLE][bends[:-1]]
    codes[:, col.FLAGS] = np.where(table[:-1, col.TILT] != 0, _TILTED, 0)
    for stage, column, _ in focusing:
        codes[stage : stage + 1, col.FLAGS] |= _TILTED if column == col.TILT else 0
    design = dataclasses.replace(program, table=table, codes=codes)
    if focusing:
        optics, which = np.unique([entry.values for entry in focusing], axis=1, return_inverse=True)
        entries = [e._replace(values=v) for e, v in zip(focusing, optics, strict=True)]
        return _inverted(design, entries, singular_values), which.ravel().astype(np.int64)
    key = hashlib.sha1(table.tobytes() + codes.tobytes() + repr(singular_values).encode()).digest()
    if (gain := _gains.get(key)) is None:
        if len(_gains) >= _KEPT_GAINS:
            _gains.clear()
        gain = _gains[key] = _inverted(design, [], singular_values)
    return gain, None


def _inverted(design: Program, entries: list[Varying], singular_values: int | None) -> Floats:
    count, kicks = len(entries[0].values) if entries else 1, len(design.steerers)
    found = room_for(design, (count, kicks))
    found[col.KICKS :] = np.tile(_PROBE * np.eye(kicks), count)
    repeated = [entry._replace(values=entry.values.repeat(kicks)) for entry in entries]
    record = run_kernel(design, repeated, found, col.SOLVE | col.RECORD, no_gain(design))
    stages, planes = np.array(design.monitors).T
    back = design.table[stages, col.LENGTH, None] / 2
    readings = record[stages, 2 * planes] - back * record[stages, 2 * planes + 1]
    response, start = (
        rows.reshape(-1, count, kicks).transpose(1, 0, 2) / _PROBE
        for rows in (readings, found[col.START : col.START + 4])
    )
    is_known = np.isfinite(response).all(axis=(1, 2), keepdims=True)
    left, sizes, right = np.linalg.svd(np.where(is_known, response, 0.0), full_matrices=False)
    is_used = sizes > _NO_RESPONSE * sizes[:, :1]
    is_used[:, singular_values or sizes.shape[1] :] = False
    inverse = np.divide(-1.0, sizes, out=np.zeros_like(sizes), where=is_used)
    gain = np.where(is_known, (right.mT * inverse[:, None]) @ left.mT, np.nan)
    return np.ascontiguousarray(np.concatenate([gain, start @ gain], axis=1))
