"""A ring as a MAD-X program: the design as a LINE, and its errors as EALIGN and EFCOMP."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from ...model.description import beam
from ...model.elements import Drift, Element
from ...model.elements.base import Overlap
from ...model.elements.poles import by_order
from ...model.numbers import unchecked_copy
from ...model.setup import Setup
from ..motions import at_entry
from ..parts import LINE, Part, Unwritable, attributes, stable_phase
from .nodes import error_commands
from .sequence import EDM_VARIABLE

REMEDY = "Take that out, or see whether a .bmad file holds it"
RESERVED = frozenset(
    """if else elseif while macro line real int const shared full all clear default_beam
    antiproton electron negmuon positron posmuon proton ion aperture assign beam beta0 call chdir
    coguess create delete distribution deselect dumpsequ exec exit extract fill shrink setvars help
    option plot print quit readtable readmytable removefile renamefile copyfile resbeam resplot
    return save save_state savebeta select set setplot sodd show stop system title threader use
    value printf write sixtrack rviewer select_ptc_normal correct getorbit readcorr setcorr
    putorbit getkick putkick getdisp putdisp usekick usemonitor coption seqedit flatten install
    move remove cycle reflect replace endedit emit taper ealign eoption eprint esave etable seterr
    efcomp sddsin sddsout ibs touschek makethin survey twiss match endmatch migrad simplex siman
    constraint couple fix level vary weight lmdif jacobian rmatrix tmatrix global gweight sequence
    endsequence sxfread sxfwrite track dynap endtrack run start ripple observe use_macro
    setvars_lin add2expr setvars_knob setvars_const fill_knob drift rbend sbend matrix quadrupole
    sextupole octupole multipole solenoid rfcavity elseparator srotation yrotation xrotation
    hkicker kicker vkicker hmonitor monitor vmonitor ecollimator rcollimator beambeam instrument
    marker twcavity thinwire wire slmonitor blmonitor imonitor dipedge changeref translation
    crabcavity placeholder tkicker hacdipole vacdipole nllens rfmultipole collimator changerefp0
    sixmarker""".split()  # noqa: SIM905
)
_KICKS = {"kick_x", "kick_y"}
# What TWISS takes of a magnet with a length
_HELD = {
    "kicker": _KICKS,
    "quadrupole": {"k1l", "k1sl"},
    "sextupole": {"k2l", "k2sl"},
    "octupole": {"k3l", "k3sl"},
}
_PREFIXES = {"x": "h", "y": "v", "xy": ""}


def fitted(elements: Sequence[Element]) -> list[Element]:
    """MAD-X has no negative drift, so a drift right beside it is made shorter."""
    ring = list(elements)
    for index in (i for i, element in enumerate(elements) if isinstance(element, Overlap)):
        for other in range(max(index - 1, 0), min(index + 2, len(ring))):
            rest = ring[other].length + ring[index].length
            if type(ring[other]) is Drift and rest >= 0:
                ring[other] = unchecked_copy(ring[other], {"length": rest})
                ring[index] = unchecked_copy(ring[index], {"length": 0.0})
    return ring


def definition(part: Part, setup: Setup) -> str:
    kind, values = _class_of(part, setup)
    always = ["fintx"] * bool(values.get("fint"))
    return f"{part.name}: {', '.join([kind, *attributes(values, always)])};"


def _class_of(part: Part, setup: Setup) -> tuple[str, dict[str, Any]]:
    element, length, kind = part.element, part.length, _kind(part)
    values: dict[str, Any] = {"l": length, "tilt": part.tilt}
    if kind == "drift":
        return "drift" if length else "marker", values
    if kind == "monitor":
        return f"{_PREFIXES[element.planes]}monitor", values
    if kind == "rfcavity":
        volt = 1e-6 * element.voltage * abs(setup.particle.charge)
        return kind, values | {
            "volt": volt,
            "harmon": element.harmonic,
            "lag": volt and stable_phase(setup),
        }
    if kind == "dipedge":
        face = {name: getattr(element, name) for name in ("e1", "hgap", "fint")}
        return kind, values | face | {"h": element.curvature * (1 + part.field_error)}
    if kind == "solenoid":
        ksi = part.ksi * (1 + part.field_error)
        thin = {"ksi": ksi, "lrad": getattr(element, "field_length", 0.0) or 1.0}
        return kind, values | ({"ks": ksi / length} if length else thin)
    if kind == "kicker":
        x, y = (part.poles.get(name, 0.0) * (1 + part.field_error) for name in sorted(_KICKS))
        planes = getattr(element, "planes", "xy")
        if (planes == "x" and not y) or (planes == "y" and not x):
            return f"{_PREFIXES[planes]}kicker", values | {"kick": x or y}
        return kind, values | {"hkick": x, "vkick": y}
    if kind == "multipole":
        orders = [complex(part.angle), *by_order(part.poles)[1:]]
        knl, ksl = (
            ", ".join(repr(getattr(k, of) + 0.0) for k in orders) for of in ("real", "imag")
        )
        bend = {"angle": part.angle, "lrad": getattr(element, "lrad", 0.0)}
        return kind, values | bend | {"knl": f"{{{knl}}}", "ksl": f"{{{ksl}}}"}
    values |= {"angle": part.angle} | part.faces
    return kind, values | {name[:-1]: k / length for name, k in part.poles.items()}


def _kind(part: Part) -> str:
    """MAD-X's class for it."""
    poles = part.poles.keys()
    if part.length < 0:
        raise Unwritable("a negative length, with no longer drift beside it")
    if part.kind == "rotation":
        raise Unwritable("a rotation of the spin alone")
    if part.kind == "solenoid":
        if part.ksi and not (part.length or getattr(part.element, "field_length", 0.0)):
            raise Unwritable("a solenoid with no length")
        choices = {"solenoid": set[str]()}
    elif part.kind == "sbend":
        choices = {"sbend": {"k1l", "k2l"}} if part.length else {"multipole": set(poles)}
    elif part.kind not in _HELD:
        return part.kind
    elif part.length:
        choices = {part.kind: _HELD[part.kind]} | _HELD
    else:
        choices = {"kicker": _KICKS} if part.kind == "kicker" else {}
        choices["multipole"] = set(poles)
    for kind, held in choices.items():
        if poles <= held:
            return kind
    beyond = ", ".join(sorted(poles - next(iter(choices.values()))))
    raise Unwritable(f"{beyond}, which TWISS leaves out in such a magnet")


def _errors(part: Part) -> dict[str, float]:
    """By the columns of ESAVE."""
    kind, motion, errors = _kind(part), dict(part.motion), {}
    if kind == "monitor":
        errors = {"MREX": -motion.pop("dx", 0.0), "MREY": -motion.pop("dy", 0.0)}
    if motion:
        errors |= at_entry(motion, part.length, part.angle, part.tilt)
    if kind != "kicker":
        orders = [k * part.field_error for k in by_order(part.poles)]
        orders[0] += by_order(part.poles)[0] + part.excess
        for n, k in enumerate(orders):
            errors |= {f"K{n}L": k.real + 0.0, f"K{n}SL": k.imag + 0.0}
    return errors


def program(setup: Setup, parts: list[Part], definitions: list[str]) -> Iterator[str]:
    particle = setup.particle
    own = {"mass": particle.mass / 1e3, "charge": particle.charge, "pc": setup.momentum / 1e3}
    yield f"beam, particle = ion, {', '.join(attributes(own))};"
    if eta := float(beam(setup).eta):
        yield f"{EDM_VARIABLE} = {eta!r};  ! eta, which MAD-X itself does not use"
    yield from definitions
    yield from textwrap.wrap(f"{LINE}: line = ({', '.join(part.name for part in parts)});", 100)
    yield f"use, sequence = {LINE};"
    for part in parts:
        if commands := " ".join(error_commands(_errors(part))):
            yield f"select, flag=error, clear; select, flag=error, range={part.name}; {commands}"
