"""The orbit that a TWISS table has of its own, and making the maps meet it."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ...kernels.lattice import findings as found
from ...kernels.lattice import stages as col
from ..elements import Element
from ..elements.on_orbit import OnOrbit, OrbitDipole
from ..numbers import unchecked_copy
from ..particle import Beam
from .closed_orbit import drift
from .kernel_calls import by_sample, room_for, run_kernel
from .packing import inherit_stage
from .stage_table import program_of


def own_reach(elements: Sequence[Element]) -> float:
    """How far a table's own orbit goes towards ``MOST_REACH``: it is right as it stands."""
    most = 0.0
    for element in elements:
        if isinstance(element, OnOrbit) and any(map(any, element.orbit)):
            is_curved = isinstance(element, OrbitDipole) and element.field_length
            angle = np.max(np.abs(element.angle)) if is_curved else 0.0  # type: ignore[attr-defined]
            curvature = angle and angle / element.field_length
            for x, px, y, py in element.orbit:
                most = max(most, math.hypot(px, py), curvature * math.hypot(x, y))
    return most


def meeting_their_table(elements: Sequence[Element], beam: Beam) -> list[Element]:
    """A table's elements, each with what it ``hides``, so that their closed orbit is the table's.

    The elements must be as the table has them, with no errors on top.
    """
    nothing = ((0.0,) * 4,) * 2
    places = [index for index, element in enumerate(elements) if isinstance(element, OnOrbit)]
    ring = list(elements)
    for index in places:
        ring[index] = unchecked_copy(ring[index], {"hides": nothing})
    program = program_of(ring, beam)
    stages = program.last_stage
    is_own = np.diff(stages, prepend=-1) > 0
    kinds = program.codes[stages, col.KIND]
    places = list(compress(places, (is_own & (kinds >= col.LENS))[places].tolist()))
    if not places:
        return ring
    magnets: list[Any] = [ring[index] for index in places]
    ends = np.array([magnet.orbit for magnet in magnets])
    # A thin bend's orbit is kept at the ends of the slice that it stands for.
    extent = np.array([m.field_length for m in magnets]) * (kinds[places] == col.THIN_BEND)
    ends[:, :, ::2] += ends[:, :, 1::2] * np.outer(extent, [0.5, -0.5])[:, :, None]

    table, codes = program.table.copy(), program.codes.copy()
    first = np.concatenate([[0], stages[:-1] + 1])
    table[first[places], col.JUMP : col.JUMP + 4] = ends[:, 0]
    codes[first[places], col.FLAGS] |= col.RESTART | col.TABLED
    probe = dataclasses.replace(program, table=table, codes=codes)
    trail = run_kernel(probe, room_for(probe, ()), found.RECORD).trail
    within = ends[:, 1] - by_sample(trail, len(codes), 1)[stages[places], :4, 0]
    tilt = table[stages[places], col.TILT, None]
    across, up = within[:, :2], within[:, 2:]
    within = np.hstack(
        [np.cos(tilt) * across + np.sin(tilt) * up, np.cos(tilt) * up - np.sin(tilt) * across]
    )

    s = np.concatenate([[0.0], np.cumsum([element.length for element in ring])])
    entries, exits = s[places], s[np.add(places, 1)]
    free = entries - np.concatenate([[exits[-1] - s[-1]], exits[:-1]])
    arriving = np.roll(ends[:, 1], 1, axis=0)
    drift(arriving, free[:, None])
    hidden = np.stack([ends[:, 0] - arriving, within], axis=1) + 0.0
    for index, magnet, (jump, inside) in zip(places, magnets, hidden.tolist(), strict=True):
        if any(jump) or any(inside):
            ring[index] = unchecked_copy(magnet, {"hides": (tuple(jump), tuple(inside))})
            # Off the axis, its flags say already that it has something to hide.
            if any(magnet.orbit[0]) and first[index] == stages[index]:
                inherit_stage(ring[index], magnet, col.JUMP, jump + inside)
    return ring
