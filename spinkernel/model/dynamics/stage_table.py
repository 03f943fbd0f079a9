"""A ring as the table of stages that the closed-orbit kernel runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats, Integers
from ...kernels.lattice import stages as col
from ..correction import Channel
from ..elements import Element
from ..elementwise import anywhere
from ..numbers import Value
from ..particle import Beam
from .packing import Varying, packed

_LANES = 16  # a whole number of vectors on every processor
_STAGES_PER_CALL = 2**19  # of all samples: some 50 ms, so that Ctrl-C is seen


@dataclass(frozen=True)
class Program:
    """The stages that act, with the drifts between them merged, and the beam in a last row.

    A cell of the table that differs from sample to sample is NaN, and has its entry in ``varying``.
    """

    table: Floats
    codes: Integers
    varying: list[Varying]
    monitors: list[Channel]  # with a stage in place of the element
    steerers: list[Channel]
    last_stage: Integers  # of those that act, up to each element's exit; -1 if there is none
    beyond: Floats  # m from there to that exit

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = {entry.values.shape for entry in self.varying}
        return np.broadcast_shapes(*shapes) if shapes else ()

    @property
    def samples_per_call(self) -> int:
        return _LANES * max(1, _STAGES_PER_CALL // (_LANES * len(self.table)))

    @cached_property
    def has_rf(self) -> bool:
        """Whether a cavity is on in any sample."""
        return anywhere(self.table[:-1, col.VOLTAGE])

    def without_rf(self) -> Program:
        """With every cavity off."""
        if not self.has_rf:
            return self
        table = self.table.copy()
        table[:-1, col.VOLTAGE] = 0.0
        return replace(
            self, table=table, varying=[e for e in self.varying if e.column != col.VOLTAGE]
        )

    def moves_orbit(self, entry: Varying) -> bool:
        """Whether the orbit depends on this column."""
        if entry.stage < len(self.codes):
            kind, flags = self.codes[entry.stage].tolist()[: col.FLAGS + 1]
            return (
                bool(flags & col.LEANING) if kind == col.THIN_SOLENOID else entry.column < col.TURN
            )
        if entry.column == col.ETA:
            return False
        is_electric = not {col.ELECTRIC, col.FIELD}.isdisjoint(self.codes[:, col.KIND].tolist())
        return entry.column == col.OFFSET or is_electric or self.has_rf

    def flattened(self, shape: tuple[int, ...]) -> Program:
        """With one value for each sample of a ``shape`` in every varying cell."""
        if len(shape) <= 1 and all(entry.values.shape == shape for entry in self.varying):
            return self
        flat = [Varying(s, c, np.broadcast_to(v, shape).reshape(-1)) for s, c, v in self.varying]
        return replace(self, varying=flat)

    def of_samples(self, chosen: Any) -> Program:
        """Some samples of a flattened program."""
        return replace(self, varying=[Varying(s, c, v[chosen]) for s, c, v in self.varying])

    def cells(self, stages: Any, column: int, samples: int) -> Floats:
        """A column of a flattened program at some stages, of shape (samples, stages)."""
        values = np.tile(self.table[stages, column], (samples, 1))
        for entry in self.varying:
            if entry.column == column:
                values[:, np.equal(stages, entry.stage)] = entry.values[:, None]
        return values


class _Layout(NamedTuple):
    """What the stages' kinds, flags and lengths decide. Rings that are alike in these share it."""

    acting: Integers
    place: list[int]  # of each stage among those that act, or -1
    first: list[int]  # each element's first stage
    gaps: Floats
    codes: Integers
    monitors: list[Channel]
    steerers: list[Channel]
    last_stage: Integers
    beyond: Floats


@lru_cache(maxsize=8)
def _layout_of(
    heads: bytes, monitors: tuple[Channel, ...], steerers: tuple[Channel, ...]
) -> _Layout:
    """``heads`` are the stages' columns up to the length."""
    every = np.frombuffer(heads).reshape(-1, col.LENGTH + 1)
    flags = every[:, col.FLAGS].astype(np.int64)
    last = np.flatnonzero(flags & col.LAST)
    first = np.concatenate([[0], last[:-1] + 1])
    middle = (first + last) // 2

    acts = (flags & col.IDLE) == 0
    acts[middle[[channel.element for channel in (*monitors, *steerers)]]] = acts[-1] = True
    place = np.cumsum(acts) - 1
    free = np.where(acts, 0.0, every[:, col.LENGTH])
    codes = np.empty((place[-1] + 1, 4), np.int64)
    codes[:, col.KIND], codes[:, col.FLAGS] = every[acts, col.KIND], flags[acts]
    is_monitor = codes[:, col.KIND] == col.MONITOR
    codes[:, col.CHANNEL_X :] = np.where(is_monitor, len(monitors), len(steerers))[:, None]
    stage_of = place[middle].tolist()
    wired = [[Channel(stage_of[e], plane) for e, plane in part] for part in (monitors, steerers)]
    codes[[stage for stage, _ in wired[1]], col.FLAGS] |= col.STEERS
    for part in wired:
        for number, (stage, plane) in enumerate(part):
            codes[stage, col.CHANNEL_X + plane] = number
    passed = np.cumsum(free)
    beyond = passed - np.concatenate([[0.0], passed[acts]])[place + 1]
    return _Layout(
        acting=np.flatnonzero(acts),
        place=np.where(acts, place, -1).tolist(),
        first=first.tolist(),
        gaps=np.bincount(place + ~acts, free).astype(np.float64),
        codes=codes,
        monitors=wired[0],
        steerers=wired[1],
        last_stage=place[last],
        beyond=beyond[last],
    )


def program_of(
    elements: Sequence[Element],
    beam: Beam,
    monitors: Sequence[Channel] = (),
    steerers: Sequence[Channel] = (),
    offset: Value = 0.0,
    circumference: Value = 0.0,
) -> Program:
    """``offset`` is the orbit's δ in a sample whose cavities are off."""
    _, rows, arrays = zip(*packed(elements, beam), strict=True)
    every = np.frombuffer(b"".join(rows)).reshape(-1, col.COLUMNS)
    layout = _layout_of(every[:, : col.LENGTH + 1].tobytes(), tuple(monitors), tuple(steerers))
    table = np.zeros((layout.acting.size + 1, col.COLUMNS))
    table[:-1] = every[layout.acting]
    table[:-1, col.GAP] = layout.gaps
    varying = [
        Varying(stage, column, values)
        for first, entries in compress(zip(layout.first, arrays, strict=True), arrays)
        for index, column, values in entries
        if (stage := layout.place[first + index]) >= 0
    ]
    of_beam = beam.G, beam.gamma, beam.beta, offset, circumference, beam.eta
    for column, value in enumerate(of_beam, col.ANOMALY):
        if isinstance(value, np.ndarray) and value.ndim:
            varying.append(Varying(layout.acting.size, column, value))
            value = np.nan
        table[-1, column] = value
    wiring = layout.monitors, layout.steerers
    return Program(table, layout.codes, varying, *wiring, layout.last_stage, layout.beyond)
