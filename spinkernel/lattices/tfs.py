"""A Setup from the TWISS table of an optics code."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

from ..errors import InputError, one_of
from ..model.drivers import WienFilter
from ..model.elements import Element
from ..model.elements.on_orbit import OrbitDipole, OrbitSolenoid
from ..model.numbers import POSITIVE, checked_flag, checked_number
from ..model.particle import Particle, as_particle
from ..model.setup import Setup
from .closing import with_closed_orbit
from .magnets import KNOWN, element_of
from .twiss import Row, Twiss, read_twiss

_SOLENOIDS = ("S1", "S2")
_LITTLE_PRECESSION = 0.1  # rad in one bend
_SAME_MASS = 1e-4  # relative: a mass is often typed with only five digits


def read_tfs(
    path: str | os.PathLike[str],
    *,
    particle: Particle | str = "deuteron",
    fringe: bool = True,
    behind: Mapping[str, str] | None = None,
    **settings: Any,
) -> Setup:
    """The ring in a TWISS table of MAD-X or xtrack, on the table's closed orbit.

    ``fringe`` includes the longitudinal field at the magnets' ends. The Wien filter is at the
    table's start, unless ``behind={"WF": "Q3"}`` puts it behind an element. ``behind`` adds the
    solenoids ``"S1"`` and ``"S2"`` in the same way, if the table has none of those names.
    ``settings`` are those of ``Setup.replace``; the momentum is the header's unless given.
    """
    fringe = checked_flag("fringe", fringe)
    if not isinstance(behind, Mapping | None):
        raise InputError(f"behind must be a mapping such as {{'S1': 'Q3'}}, not {behind!r}")
    places = {
        one_of("element to place", k, (*_SOLENOIDS, "WF")): v for k, v in (behind or {}).items()
    }
    own = {name: settings.pop(name) for name in ("mass", "charge", "G") if name in settings}
    species = dataclasses.replace(as_particle(particle), **own)
    twiss = read_twiss(path)
    _check_particle(twiss.header, species, str(path))
    if unknown := [row for row in twiss.rows if row.kind not in KNOWN]:
        listed = ", ".join(f"{row.name} ({row.kind})" for row in unknown[:10])
        more = f" and {len(unknown) - 10} more" if len(unknown) > 10 else ""
        raise InputError(f"{path} has elements that cannot be modelled: {listed}{more}")
    rows = _with_unique_names(twiss.rows, places)
    elements = [element_of(row, fringe, species.G, twiss.momentum_ratio) for row in rows]
    momentum, notes = _momentum(twiss, settings.pop("momentum", None), str(path))
    notes += twiss.notes + _check_bends(elements, str(path))
    if rows[0].by_xtrack:
        notes += _face_angles(elements, species.G * math.hypot(1, momentum / species.mass))
    if not fringe:
        notes.append("The longitudinal fringe fields are left out.")
    setup = Setup(
        _placed(elements, rows, places),
        particle=species,
        momentum=momentum,
        circumference=twiss.circumference,
        clockwise=True,
        notes=notes,
    )
    wanted = settings.pop("orbit", None)
    if wanted is None or one_of("orbit", wanted, ("fixed", "closed")) == "closed":
        is_required = wanted is not None or settings.get("correction") is not None
        setup = with_closed_orbit(setup, twiss, is_required=is_required)
    setup = setup.replace(**settings)
    if not setup.clockwise:
        raise InputError("a lattice from a TWISS table is clockwise: leave clockwise=True")
    return setup


def _check_particle(header: Mapping[str, float], particle: Particle, name: str) -> None:
    mass, charge = header.get("mass", particle.mass), header.get("charge", particle.charge)
    if abs(mass - particle.mass) > _SAME_MASS * particle.mass or charge != particle.charge:
        raise InputError(
            f"{name} is for a mass of {mass:.7g} MeV and a charge of {charge:g} e, but the "
            f"{particle.name or 'particle'} has {particle.mass:.7g} MeV and {particle.charge:g} e: "
            "name the table's particle, or correct its BEAM"
        )


def _momentum(twiss: Twiss, given: Any, name: str) -> tuple[float, list[str]]:
    if given is not None:
        given = checked_number("momentum", given, POSITIVE)
    if "momentum" not in twiss.header:
        if given is None:
            raise InputError(f"{name} has no header PC or P0C: give the momentum")
        return given, []
    own = twiss.header["momentum"] * twiss.momentum_ratio
    if given is not None:
        return given, [f"The table is for {own:.9g} MeV/c: its fields scale with the momentum."]
    offset = f"The table's orbit is off the design momentum by {twiss.momentum_ratio - 1:.3g}."
    return own, [offset] if abs(twiss.momentum_ratio - 1) > 1e-9 else []


def _with_unique_names(rows: list[Row], places: Mapping[str, str]) -> list[Row]:
    """A repeated name D becomes D:1, D:2, …, and so does one that a placed element needs."""
    names = [
        row.name.upper() if row.kind == "SOLENOID" and row.name.upper() in _SOLENOIDS else row.name
        for row in rows
    ]
    counts, numbers, renamed = Counter([*names, *{"WF", *places}]), Counter[str](), []
    for name, row in zip(names, rows, strict=True):
        if name in places and row.kind == "SOLENOID":
            raise row.error(f"the table has this solenoid already, so {name} cannot be placed")
        unique = name
        while not unique or counts[unique] > (unique == name):
            numbers[name] += 1
            unique = f"{name}:{numbers[name]}"
        renamed.append(dataclasses.replace(row, name=unique))
    return renamed


def _check_bends(elements: list[Element], name: str) -> list[str]:
    bends = [element for element in elements if isinstance(element, OrbitDipole)]
    total = math.fsum(bend.angle * math.cos(bend.tilt) for bend in bends)
    if abs(total - math.tau) > 1e-2:
        raise InputError(
            f"the bends in {name} add up to {total:.6g} rad: one clockwise turn, +2π, is needed"
        )
    if abs(total - math.tau) > 1e-6:
        return [f"The table's bends differ from a full turn by {total - math.tau:.2g} rad."]
    return []


def _face_angles(elements: list[Element], g_gamma: float) -> list[str]:
    widest = max(abs(element.angle) for element in elements if isinstance(element, OrbitDipole))
    note = (
        "xtrack's table has no face angles, and at this energy they matter: unless the bends are "
        "plain sectors or rectangles, use MAD-X's table."
    )
    return [note] if abs(g_gamma) * widest > _LITTLE_PRECESSION else []


def _placed(elements: list[Element], rows: list[Row], places: Mapping[str, str]) -> list[Element]:
    """Behind one element, the solenoids come first and the filter last."""
    names = [row.name for row in rows]
    anchors = {new: one_of("element", anchor, names) for new, anchor in places.items()}
    anchors.setdefault("WF", names[-1])
    ring: list[Element] = []
    for element, row in zip(elements, rows, strict=True):
        ring.append(element)
        here = (name for name in _SOLENOIDS if anchors.get(name) == row.name)
        ring += [OrbitSolenoid(name, orbit=row.orbit[[1, 1]]) for name in here]
        if anchors["WF"] == row.name:
            ring.append(WienFilter())
    return ring
