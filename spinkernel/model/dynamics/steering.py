"""Finding the kicks of an orbit correction.

The kicks are those at which a control room comes to rest, if it corrects again and again with the
response of the design. The kernel does just that. Where that is slow or goes astray, the same kicks
are found with the true ring's response, while its sextupoles are switched on step by step.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Integers
from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from .faults import faults_of
from .kernel_calls import Gains, Outputs, room_for, run_kernel
from .kick_limit import limited, own_kicks
from .response import ON_AN_ORBIT, ON_THE_DESIGN, design_of, response_of, steerers_effects
from .stage_table import Program

_NO_RESPONSE = 1e-7  # of the largest singular value
_MOST_RESPONSES, _OPERATIONS_PER_CALL = 64, 2e7  # of the decompositions: some tens of ms
_RAMP = (0.0, 0.25, 0.5, 0.75, 1.0)
_DEAD, _SUSPECT = 1e-3, 0.2  # a steerer's effect in its own plane; its distance from the ideal one
_KEPT_DESIGNS = 16


class _Inverse(NamedTuple):
    """Of designs' responses. Singular vectors that are not used are 0."""

    gain: Floats
    left: Floats
    right: Floats
    sizes: Floats


_inverses: dict[bytes, _Inverse] = {}


def _inverted(design: Program, count: int, singular_values: int | None) -> _Inverse:
    with np.errstate(all="ignore"):
        response, start = response_of(design, room_for(design, (count,)), ON_THE_DESIGN)
    is_known = np.isfinite(response).all(axis=(1, 2), keepdims=True)
    left, sizes, right = np.linalg.svd(np.where(is_known, response, 0.0), full_matrices=False)
    is_used = sizes > _NO_RESPONSE * sizes[:, :1]
    is_used[:, singular_values or sizes.shape[1] :] = False
    inverse = np.divide(-1.0, sizes, out=np.zeros_like(sizes), where=is_used)
    gain = np.where(is_known, (right.mT * inverse[:, None]) @ left.mT, np.nan)
    whole = np.ascontiguousarray(np.concatenate([gain, start @ gain], axis=1))
    return _Inverse(whole, left * is_used[:, None], right.mT * is_used[:, None], sizes * is_used)


def _with_sextupoles_at(program: Program, share: float) -> Program:
    table, poles = program.table.copy(), range(col.K2, col.K3S + 1)
    table[:-1, poles] *= share
    varying = [
        e._replace(values=share * e.values) if e.column in poles else e for e in program.varying
    ]
    return replace(program, table=table, varying=varying)


def _true_gains(program: Program, findings: Floats, inverse: _Inverse) -> Gains:
    """They lead to the same kicks as the design's, but in Newton's steps."""
    with np.errstate(all="ignore"):
        response, start = map(np.nan_to_num, response_of(program, findings, ON_AN_ORBIT))
        gain = (
            -inverse.right
            @ np.linalg.pinv(inverse.left.mT @ response @ inverse.right)
            @ inverse.left.mT
        )
        return Gains(np.concatenate([gain, start @ gain], axis=1), np.arange(len(gain)))


def _steerers_flaws(program: Program, samples: int) -> tuple[Floats, Floats]:
    """Each channel's effect in its own plane, and how far the whole of it is from the design's."""
    (x, y), (ideal_x, ideal_y) = (
        steerers_effects(p, samples) for p in (program, design_of(program))
    )
    return x * ideal_x + y * ideal_y, np.hypot(x - ideal_x, y - ideal_y)


@dataclass(frozen=True)
class Steering:
    singular_values: int | None
    most_reach: float
    max_kick: float | None = None

    def samples_per_call(self, program: Program) -> int:
        return (
            _responses_per_call(program) if design_of(program).varying else program.samples_per_call
        )

    def run(self, program: Program, findings: Floats, asked: int) -> Outputs:
        """``run_kernel``, with the correction."""
        inverse, which = self._inverse(design_of(program), findings.shape[1])
        outputs = run_kernel(program, findings, asked, Gains(inverse.gain, which))
        failed, size = (
            np.flatnonzero(faults_of(findings, self.most_reach)),
            _responses_per_call(program),
        )
        for first in range(0, failed.size, size):
            some = failed[first : first + size]
            own = _Inverse(*(part[which[some]] for part in inverse))
            findings[:, some] = self._rescued(program.of_samples(some), findings[:, some], own)
        beyond = self._beyond_the_limit(program, findings)
        beyond = beyond[inverse.sizes[which[beyond]].any(axis=1)]
        for first in range(0, beyond.size, 4 * size):
            some = beyond[first : first + 4 * size]
            own = _Inverse(*(part[which[some]] for part in inverse))
            how = self.max_kick or 0.0, (self.singular_values or np.inf) < own.sizes.shape[1]
            findings[:, some] = limited(program.of_samples(some), findings[:, some], own, *how)
        is_changed = failed.size or beyond.size
        return run_kernel(program, findings, asked & ~found.SOLVE) if is_changed else outputs

    def _beyond_the_limit(self, program: Program, findings: Floats) -> Integers:
        """Those whose correction failed are among them, since smaller kicks may settle."""
        if self.max_kick is None:
            return np.empty(0, np.int64)
        kicks = findings[found.KICKS :].T + own_kicks(program, findings.shape[1])
        is_beyond = (np.abs(kicks) > self.max_kick).any(axis=1) | (findings[found.BLAMED] > 0)
        return np.flatnonzero(is_beyond & (faults_of(findings, self.most_reach) == 0))

    def _inverse(self, design: Program, samples: int) -> tuple[_Inverse, Integers]:
        """Of each design among the samples, and which one each sample has."""
        if design.varying:
            values = [entry.values for entry in design.varying]
            _, first, which = np.unique(values, axis=1, return_index=True, return_inverse=True)
            inverse = _inverted(design.of_samples(first), first.size, self.singular_values)
            return inverse, which.ravel().astype(np.int64)
        whole = (
            design.table.tobytes() + design.codes.tobytes() + repr(self.singular_values).encode()
        )
        key = hashlib.sha1(whole).digest()
        if (known := _inverses.get(key)) is None:
            if len(_inverses) >= _KEPT_DESIGNS:
                _inverses.clear()
            known = _inverses[key] = _inverted(design, 1, self.singular_values)
        return known, np.zeros(samples, np.int64)

    def _rescued(self, program: Program, failed: Floats, inverse: _Inverse) -> Floats:
        """The findings of samples that failed at first, or else the steerer to blame."""
        samples = failed.shape[1]
        in_plane, flaws = _steerers_flaws(program, samples)
        findings, is_alive = room_for(program, (samples,)), (in_plane > _DEAD).all(axis=1)
        is_hopeful = np.array(is_alive)
        for share in _RAMP if program.table[:-1, col.K2 : col.K3S + 1].any() else (1.0,):
            if (some := np.flatnonzero(is_hopeful)).size:
                ring, trial = (
                    _with_sextupoles_at(program.of_samples(some), share),
                    findings[:, some].copy(),
                )
                gains = _true_gains(ring, trial, _Inverse(*(part[some] for part in inverse)))
                run_kernel(ring, trial, found.SOLVE, gains)
                findings[:, some], is_hopeful[some] = trial, faults_of(trial, self.most_reach) == 0
        if is_hopeful.all():
            return findings
        uncorrected = room_for(program, (samples,))
        run_kernel(program, uncorrected, found.SOLVE)
        kicks = np.nan_to_num(np.abs(findings[found.KICKS :].T))
        worst = np.where(flaws.max(axis=1) > _SUSPECT, flaws.argmax(axis=1), kicks.argmax(axis=1))
        is_to_blame = faults_of(uncorrected, self.most_reach) == 0
        uncorrected[found.BLAMED] = is_to_blame * (
            1 + np.where(is_alive, worst, in_plane.argmin(axis=1))
        )
        return np.where(is_hopeful, findings, uncorrected)


def _responses_per_call(program: Program) -> int:
    operations = len(program.monitors) * len(program.steerers) ** 2
    return max(1, min(_MOST_RESPONSES, int(_OPERATIONS_PER_CALL / operations)))
