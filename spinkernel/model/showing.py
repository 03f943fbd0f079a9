"""How a setup shows itself: as a line of text, as HTML, and as a table of its elements."""

from __future__ import annotations

import html
import math
from collections import Counter
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError
from ..kernels.lattice import findings as found
from ..text import listed
from .addressing import PARTICLE_SETTINGS
from .description import (
    Description,
    beam,
    circumference,
    path_of,
    revolution_frequency,
    static,
    with_arcs_split,
)
from .dynamics.one_turn import orbit, solution
from .dynamics.stable_axis import exits
from .elements import FieldRegion
from .elements.base import ERROR_COLUMNS
from .knobs import Knob
from .numbers import settings_of

if TYPE_CHECKING:
    import pandas

_ERRORS = (*ERROR_COLUMNS, "skew")
_STRAY_FIELDS = ("e_x", "e_y", "e_z", "b_x", "b_y", "b_z")
_LEFT_OUT_AT_0 = ("momentum_offset", "rf_frequency")
_IN_A_LINE, _IN_A_TABLE = 3, 8  # entries, beyond which the rest is only counted


class _Error(NamedTuple):
    name: str
    value: float
    unit: str


def _errors(setup: Description) -> dict[str, list[_Error]]:
    """By parameter, largest first, with what knobs and girders have added."""
    errors: dict[str, list[_Error]] = {}
    for element in setup.elements:
        is_stray = isinstance(element, FieldRegion) and not element.angle
        for name in _ERRORS + _STRAY_FIELDS * is_stray:
            if value := getattr(element, name, 0.0):
                unit = settings_of(type(element))[name].metadata["unit"]
                errors.setdefault(name, []).append(_Error(f"{element.name}.{name}", value, unit))
    return {name: sorted(some, key=lambda e: -abs(e.value)) for name, some in errors.items()}


def _turned(setup: Description) -> dict[str, float]:
    dials = setup._dials or {}
    return {name: dials[name] for name in setup._addresses.knob_units if name in dials}


def _table_orbit(setup: Description) -> float:
    """In m. A lattice may hold errors that are no settings, and only its orbit tells of them."""
    ends = (end for element in setup.elements for end in getattr(element, "orbit", ()))
    return max((math.hypot(end[0], end[2]) for end in ends), default=0.0)


def _sized(value: float, unit: str) -> str:
    return f"{value:.6g}" if unit == "1" else f"{value:.6g} {unit}"


def as_text(setup: Description) -> str:
    """The named settings, and then whatever makes it other than its design."""
    shown = {n: setup[n] for n in setup._addresses.aliases if n not in PARTICLE_SETTINGS}
    shown = {name: value for name, value in shown.items() if value or name not in _LEFT_OUT_AT_0}
    shown |= {"clockwise": setup.clockwise, "edm_sign": setup.edm_sign, "orbit": setup.orbit}
    shown |= {"correction": setup.correction} if setup.correction else {}
    parts = [str(setup.particle.name or setup.particle), f"{len(setup.elements)} elements"]
    parts += [f"{name}={value!r}" for name, value in shown.items()]
    if turned := _turned(setup):
        parts.append(listed([f"{name}={value:.6g}" for name, value in turned.items()], _IN_A_TABLE))
    if errors := _errors(setup):
        count = sum(map(len, errors.values()))
        largest = ", ".join(f"{e[0].name}={e[0].value:.3g}" for e in errors.values())
        parts.append(f"{count} error{'s' * (count > 1)} (largest: {largest})")
    if size := _table_orbit(setup):
        parts.append(f"its table's orbit reaches {size:.3g} m")
    return f"<Setup: {', '.join(parts)}>"


def _tunes(setup: Description) -> str:
    try:
        tunes = solution(setup, found.COUNT_CROSSINGS).tunes() if setup.orbit == "closed" else ()
        named = [f"Q{plane} = {tune:.5f}" for plane, tune in zip("xy", tunes, strict=False)]
        return ", ".join([*named, f"spin tune = {orbit(setup).spin_tune:.9g}"])
    except InputError as error:
        return f"none: {error}"


def _knob_rows(setup: Description) -> list[tuple[str, str]]:
    """Those that are turned come first."""
    turned, units = _turned(setup), setup._addresses.knob_units
    rows: list[tuple[bool, str, str]] = []
    for knob in setup.knobs:
        if isinstance(knob, Knob):
            value = _sized(turned.get(knob.name, 0.0), knob.unit)
            text = f"{value}, on {listed([*knob.weights], _IN_A_LINE)}"
            rows.append((knob.name not in turned, f"Knob {knob.name}", text))
        else:
            own = [name for name in turned if name.rpartition(".")[0] == knob.name]
            moves = ", ".join(f"{name} = {_sized(turned[name], units[name])}" for name in own)
            text = f"{moves or 'at rest'}, under {listed([*knob.elements], _IN_A_LINE)}"
            rows.append((not own, f"Girder {knob.name}", text))
    rows.sort(key=lambda row: row[0])
    more = [("", f"and {len(rows) - _IN_A_TABLE} more")] * (len(rows) > _IN_A_TABLE)
    return [row[1:] for row in rows[:_IN_A_TABLE]] + more


def _error_rows(setup: Description) -> list[tuple[str, str]]:
    rows = []
    for parameter, errors in _errors(setup).items():
        rms = math.sqrt(sum(error.value**2 for error in errors) / len(errors))
        largest = [f"{e.name} = {_sized(e.value, e.unit)}" for e in errors]
        spread = f"; rms {rms:.3g}" * (len(errors) > 1)
        rows.append((f"Errors in {parameter}", listed(largest, _IN_A_LINE) + spread))
    if size := _table_orbit(setup):
        rows.append(("Orbit of its table", f"up to {size:.3g} m"))
    return rows or [("Errors", "none")]


def as_html(setup: Description) -> str:
    """A short table, whatever the size of the ring."""
    particles, kinds = beam(setup), Counter(type(e).__name__ for e in setup.elements)
    counts = [f"{count} {kind.removeprefix('Orbit')}" for kind, count in kinds.most_common()]
    rows = [
        (
            "Beam",
            f"{setup.particle.name or setup.particle} at {setup.momentum:.6g} MeV/c, β = "
            f"{particles.beta:.6g}, γ = {particles.gamma:.6g}, EDM = {setup.edm:.6g} e·cm",
        ),
        (
            "Ring",
            f"{circumference(setup):.6g} m, {'' if setup.clockwise else 'anti'}clockwise, "
            f"f_rev = {revolution_frequency(setup):.7g} Hz, {setup.orbit} orbit",
        ),
        (f"{len(setup.elements)} elements", listed(counts, _IN_A_TABLE)),
        ("Tunes", _tunes(setup)),
        *([("Correction", _shortened(repr(setup.correction)))] if setup.correction else []),
        *_knob_rows(setup),
        *_error_rows(setup),
        *(("Note", _shortened(note)) for note in setup.notes[:_IN_A_LINE]),
    ]
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    lines = (f"<tr>{cell('th', html.escape(a))}{cell('td', html.escape(b))}</tr>" for a, b in rows)
    return f"<table><caption>Setup</caption>{''.join(lines)}</table>"


def _shortened(text: str) -> str:
    return text if len(text) <= 300 else text[:299] + "…"


def as_dataframe(setup: Description) -> pandas.DataFrame:
    """One row an element."""
    import pandas

    setup = with_arcs_split(setup)
    places = list(accumulate(float(element.length) for element in path_of(setup)))
    if setup.orbit == "fixed" and setup.circumference and (others := static(setup)):
        # Its elements may have no lengths, so they are placed as in `axis_around_ring`.
        shares = [*exits(others, beam(setup)), 1.0][: len(places)]
        places = [setup.circumference * float(share) for share in shares]
    girders = {i: name for name, on in setup._wiring.members.items() for i in on}
    rows: list[dict[str, Any]] = []
    units = {"s": "m"}
    for index, (element, s) in enumerate(zip(setup.elements, places, strict=True)):
        declared = settings_of(type(element))
        rows.append({"kind": type(element).__name__.removeprefix("Orbit"), "s": s})
        rows[-1] |= {"girder": girders.get(index, "")} if girders else {}
        rows[-1] |= {name: getattr(element, name) for name in declared}
        units |= {name: field.metadata["unit"] for name, field in declared.items()}
    names = pandas.Index([element.name for element in setup.elements], name="element")
    frame = pandas.DataFrame(rows, index=names).astype(dict.fromkeys(units, float))
    frame.attrs["units"] = units
    return frame
