"""The lattices of the ready-made rings. They are this project's own designs."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..errors import InputError
from .elements import (
    Cavity,
    Dipole,
    Drift,
    ElectricBend,
    ElectricQuadrupole,
    Element,
    FieldRegion,
    Monitor,
    Quadrupole,
    Sextupole,
    Solenoid,
    Steerer,
)
from .knobs import Knob

COSY_LENGTH = 183.572  # m

_QUADRUPOLE = 0.4  # m
_COSY_K1L = {"QAF": 0.16607, "QAD": -0.14928, "QSF": 0.31928, "QSD": -0.29928}  # arcs, straights

_COSY_SEXTUPOLES = {"SXF": "SX[1357]", "SXD": "SX[2468]", "SXG": "SG[12]"}
COSY_KNOBS = (
    *(Knob(family, {f"{family}*.k1l": 1.0}, "1/m") for family in _COSY_K1L),
    *(Knob(family, {f"{names}.k2l": 1.0}, "1/m²") for family, names in _COSY_SEXTUPOLES.items()),
)


def _numbered(elements: Iterable[Element]) -> list[Element]:
    seen = Counter[str]()
    ring = []
    for element in elements:
        seen[element.name] += 1
        ring.append(dataclasses.replace(element, name=f"{element.name}{seen[element.name]}"))
    return ring


def _cosy_lens(family: str, place: int, *, is_steered: bool) -> Iterator[Element]:
    """Each plane is steered where its beta function is large."""
    name = family + "FD"[place % 2]
    yield Quadrupole(name, _COSY_K1L[name], length=_QUADRUPOLE)
    if is_steered:
        yield Steerer("SV", planes="y") if place % 2 else Steerer("SH", planes="x")
    if not place % 2:
        yield Monitor("BPM")


def _cosy_half_straight(
    first: float, last: float, *, is_behind_arc: bool = False
) -> Iterator[Element]:
    """Behind an arc it has a sextupole, at a peak of the dispersion."""
    for place in range(8):
        yield Drift("L", length=2.1 if place else first)
        yield from _cosy_lens("QS", place, is_steered=place % 4 < 2)
        if is_behind_arc and place == 6:
            yield Sextupole("SG", 0.0)
    yield Drift("L", length=last)


def _cosy_arc() -> Iterator[Element]:
    angle = math.pi / 12
    bend = Dipole("D", angle, length=7 * angle, e1=angle / 2, e2=angle / 2)
    gap = Drift("L", length=((COSY_LENGTH - 80) / 24 - bend.length - _QUADRUPOLE) / 3)
    for place in range(12):
        yield gap
        yield from _cosy_lens("QA", place, is_steered=True)
        if place % 6 in (2, 3):
            yield Sextupole("SX", 0.0)
        yield from (gap, bend, gap)


@lru_cache(maxsize=4)
def cosy_like(room: float) -> Sequence[Element]:
    """Two arcs and two straights of 40 m, with so many metres left for the driver at the end."""
    end, short = 1.05, 1.05 - room / 2
    if short < 0:
        raise InputError(f"the COSY-like ring has {2 * end} m for its driver, not {room:g} m")
    first = (
        *_cosy_half_straight(short, end),
        *_cosy_arc(),
        *_cosy_half_straight(end, end, is_behind_arc=True),
    )
    second = (
        *_cosy_half_straight(end, end),
        *_cosy_arc(),
        *_cosy_half_straight(end, short, is_behind_arc=True),
    )
    ring = _numbered((*first, Solenoid("S"), *second, Solenoid("S")))
    ring.insert(len(first), Cavity("CAV"))
    return ring


class EdmDesign(NamedTuple):
    circumference: float  # m
    radius: float  # m, of the bends
    cells: tuple[int, ...]  # the bends in each half of each FODO cell
    lens: type[Quadrupole] | type[ElectricQuadrupole]
    k1l: tuple[float, float]  # 1/m


EDM_DESIGNS = {
    "prototype": EdmDesign(100.0, 9.0, (2, 0) * 4, ElectricQuadrupole, (0.02, -0.155)),
    "electric": EdmDesign(500.0, 50.0, (1,) * 20, ElectricQuadrupole, (0.02874, -0.02487)),
    "hybrid": EdmDesign(800.0, 300 / math.pi, (1,) * 24, Quadrupole, (0.0287, -0.0287)),
}


def edm_layout(design: EdmDesign) -> list[Element]:
    """FODO cells, with a monitor at each quadrupole and a field region in each cell."""
    angle = math.pi / sum(design.cells)
    bend = ElectricBend("E", angle, length=design.radius * angle)
    free = (design.circumference - math.tau * design.radius) / (2 * len(design.cells)) - _QUADRUPOLE
    gap = Drift("L", length=free / 2 if all(design.cells) else 0.3)
    straight = Drift("L", length=2 * (free - gap.length))
    ring: list[Element] = []
    for bends in design.cells:
        for name, k1l in zip(("QF", "QD"), design.k1l, strict=True):
            ring += [design.lens(name, k1l, length=_QUADRUPOLE), Monitor("BPM")]
            ring += [FieldRegion("F")] if name == "QF" else []
            ring += [gap, *[bend] * bends, gap] if bends else [straight]
    return _numbered(ring)
