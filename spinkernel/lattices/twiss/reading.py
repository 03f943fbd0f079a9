"""A Setup from the TWISS table of an optics code."""

from __future__ import annotations

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...collector import collecting_later
from ...errors import InputError, one_of
from ...model.drivers import WienFilter
from ...model.elements import Element
from ...model.elements.on_orbit import OrbitDipole, OrbitSolenoid
from ...model.numbers import POSITIVE, checked_flag, checked_number
from ...model.particle import LIGHT_SPEED, Particle, as_particle
from ...model.setup import Setup
from .cavities import voltages
from .closing import with_closed_orbit
from .design_bends import one_turn
from .idle import without_idle
from .magnets import element_of, on_higher_orders
from .rows import Row, Twiss
from .table import read_twiss

UNSHOWN = (
    "A TWISS table does not show a bend's height, which tilts the axis through its end fields. If "
    "the lattice has such errors, use read_lattice, or apply_survey on a table without them."
)
_SOLENOIDS = ("S1", "S2")
_LITTLE_PRECESSION = 0.1  # rad in one bend
_SAME_PARTICLE = 1e-4  # relative: a mass is often typed with only five digits


class Choices(NamedTuple):
    """What the user asks of a lattice."""

    particle: Particle
    fringe: bool
    rf: bool
    places: dict[str, str]
    momentum: float | None
    orbit: str | None
    settings: dict[str, Any]  # the others


def read_tfs(
    path: str | os.PathLike[str],
    *,
    particle: Particle | str = "deuteron",
    fringe: bool = True,
    behind: Mapping[str, str] | None = None,
    rf: bool = False,
    **settings: Any,
) -> Setup:
    """Read the ring in a TWISS table of MAD-X, PTC or xtrack.

    The table's own closed orbit is the reference, with whatever errors shaped it. Settings come on
    top of those. ``read_lattice`` takes the lattice itself, and so knows its errors.

    Parameters
    ----------
    path : str or path-like
        The table of a whole ring, with every row. It may be compressed with gzip, bzip2 or xz.
    particle : Particle or str, optional
        The beam's particle. Its mass and charge must be the header's, or be so per nucleon.
    fringe : bool, optional
        Whether the spin feels the longitudinal fields at the magnets' ends. Leave them out only to
        compare with xtrack.
    behind : mapping of str to str, optional
        ``{"WF": "Q3"}`` puts the Wien filter behind the element Q3, and not at the table's start.
        ``"S1"`` and ``"S2"`` add thin solenoids in the same way, if the table has no such ones.
    rf : bool, optional
        Whether the cavities have their voltage. Otherwise each is a ``Cavity`` that is off.
    **settings
        Those of ``Setup.replace``. The ``momentum``, in MeV/c, is the header's unless it is given.

    Returns
    -------
    Setup
        The ring, in the sense in which its beam goes round. It has ``orbit="closed"`` if the table
        gives its optics. Its ``notes`` say what the table could not show.

    Examples
    --------
    A ring that is one bend with a gradient:

    >>> import pathlib, tempfile
    >>> table = '''@ PC %le 0.97
    ... * NAME KEYWORD S L ANGLE K1L TILT E1 E2 HGAP FINT X PX Y PY
    ... START MARKER 0 0 0 0 0 0 0 0 0 0 0 0 0
    ... B SBEND 50 50 6.283185307179586 -0.3 0 0 0 0 0 0 0 0 0'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ring.tfs")
    ...     _ = path.write_text(table)
    ...     ring = read_tfs(path, edm=1e-19)
    >>> print(f"{ring.orbit} {ring.spin_tune:.6f}")
    closed -0.160977
    """
    choices = checked_choices(particle, fringe, rf, behind, settings)
    with collecting_later():
        ring = ring_of(read_twiss(path), str(path), choices, notes=[UNSHOWN] * choices.fringe)[0]
    return with_settings(ring, choices)


def checked_choices(
    particle: Any, fringe: Any, rf: Any, behind: Any, settings: dict[str, Any]
) -> Choices:
    if not isinstance(behind, Mapping | None):
        raise InputError(f"behind must be a mapping such as {{'S1': 'Q3'}}, not {behind!r}")
    places = {
        one_of("element to place", k, (*_SOLENOIDS, "WF")): v for k, v in (behind or {}).items()
    }
    own = {name: settings.pop(name) for name in ("mass", "charge", "G") if name in settings}
    momentum, orbit = settings.pop("momentum", None), settings.pop("orbit", None)
    return Choices(
        dataclasses.replace(as_particle(particle), **own),
        checked_flag("fringe", fringe),
        checked_flag("rf", rf),
        places,
        None if momentum is None else checked_number("momentum", momentum, POSITIVE),
        None if orbit is None else one_of("orbit", orbit, ("fixed", "closed")),
        settings,
    )


def ring_of(
    twiss: Twiss, source: str, choices: Choices, *, notes: list[str], must_close: bool = False
) -> tuple[Setup, list[Row]]:
    """The ring as the table has it, and the rows with the names of their elements."""
    species, fringe = choices.particle, choices.fringe
    nucleons = _nucleons(twiss.header, species, source)
    rows, about_idle = without_idle(twiss.rows, source)
    rows, clockwise, about_bends = one_turn(dataclasses.replace(twiss, rows=rows), source)
    rows = _with_unique_names(rows, choices.places)
    momentum, about_beam = _momentum(twiss, nucleons, choices.momentum, source)
    tabled = twiss.header.get("momentum", momentum / nucleons) * nucleons
    speed = LIGHT_SPEED * tabled / math.hypot(tabled, species.mass)
    f_rev = speed / twiss.circumference if twiss.circumference else math.inf
    ratio = twiss.momentum_ratio
    elements = [element_of(row, fringe, species.G, ratio, clockwise, f_rev) for row in rows]
    notes = [*about_beam, *twiss.notes, *about_bends, *about_idle, *on_higher_orders(rows), *notes]
    if rows[0].by_xtrack and "E1" not in rows[0].cells:
        notes += _face_angles(elements, species.G * math.hypot(1, momentum / species.mass))
    if not fringe:
        notes.append("The longitudinal fringe fields are left out.")
    setup = Setup(
        _placed(elements, rows, choices.places, clockwise),
        particle=species,
        momentum=momentum,
        circumference=twiss.circumference,
        clockwise=clockwise,
        notes=notes,
    )
    if choices.orbit != "fixed":
        must_close |= choices.orbit is not None or choices.settings.get("correction") is not None
        setup = with_closed_orbit(
            setup, dataclasses.replace(twiss, rows=rows), is_required=must_close
        )
    if choices.rf:
        volts, about_rf = voltages(rows, f_rev, species.charge / nucleons, source)
        setup = setup.replace(notes=[*setup.notes, *about_rf], **volts)
    return setup, rows


def with_settings(ring: Setup, choices: Choices) -> Setup:
    setup = ring.replace(**choices.settings)
    if setup.clockwise != ring.clockwise:
        raise InputError(
            f"this lattice is {'' if ring.clockwise else 'counter-'}clockwise: leave out "
            "clockwise. setup.reversed() gives the other beam"
        )
    return setup


def _nucleons(header: Mapping[str, float], particle: Particle, name: str) -> int:
    """How many of the table's particles make ours: an ion's beam is often given per nucleon."""
    mass, charge = header.get("mass", particle.mass), header.get("charge", particle.charge)
    count = round(particle.mass / mass) if mass > 0 else 0
    pairs = (count * mass, particle.mass), (count * charge, particle.charge)
    if not all(math.isclose(*pair, rel_tol=_SAME_PARTICLE) for pair in pairs):
        raise InputError(
            f"{name} is for a mass of {mass:.7g} MeV and a charge of {charge:g} e, but the "
            f"{particle.name or 'particle'} has {particle.mass:.7g} MeV and {particle.charge:g} e: "
            "name the table's particle, or correct its BEAM"
        )
    return count


def _momentum(
    twiss: Twiss, nucleons: int, given: float | None, name: str
) -> tuple[float, list[str]]:
    if "momentum" not in twiss.header:
        if given is None:
            raise InputError(f"{name} states no momentum (PC or P0C): give the momentum")
        return given, []
    own = twiss.header["momentum"] * twiss.momentum_ratio * nucleons
    if given is not None:
        return given, [f"The table is for {own:.9g} MeV/c: its fields scale with the momentum."]
    notes = [f"The table's beam is per nucleon, of which there are {nucleons}."] * (nucleons > 1)
    offset = f"The table's orbit is off the design momentum by {twiss.momentum_ratio - 1:.3g}."
    return own, [*notes, offset] if abs(twiss.momentum_ratio - 1) > 1e-9 else notes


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
        renamed.append(row if unique == row.name else dataclasses.replace(row, name=unique))
    return renamed


def _face_angles(elements: list[Element], g_gamma: float) -> list[str]:
    widest = max(abs(element.angle) for element in elements if isinstance(element, OrbitDipole))
    note = (
        "xtrack's table has no face angles, and at this energy they matter: unless the bends are "
        "plain sectors or rectangles, give the Line itself to read_lattice."
    )
    return [note] if abs(g_gamma) * widest > _LITTLE_PRECESSION else []


def _placed(
    elements: list[Element], rows: list[Row], places: Mapping[str, str], clockwise: bool
) -> list[Element]:
    """Behind one element, the solenoids come first and the filter last."""
    names = [row.name for row in rows]
    anchors = {new: one_of("element", anchor, names) for new, anchor in places.items()}
    anchors.setdefault("WF", names[-1])
    wanted = set(anchors.values())
    ring: list[Element] = []
    for element, row in zip(elements, rows, strict=True):
        ring.append(element)
        if row.name not in wanted:
            continue
        here = (name for name in _SOLENOIDS if anchors.get(name) == row.name)
        ring += [OrbitSolenoid(name, orbit=row.orbit[[1, 1]], clockwise=clockwise) for name in here]
        if anchors["WF"] == row.name:
            ring.append(WienFilter())
    return ring
