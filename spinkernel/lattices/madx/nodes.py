"""One element of a MAD-X sequence, parted into its design and its errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..design import LARGEST_FIELD_ERROR
from ..errors_as_settings import STRENGTH
from ..motions import AT_ENTRY

_BENDS = ("sbend", "rbend")
_KICKERS = ("kicker", "tkicker", "hkicker", "vkicker")
_GEOMETRY = ("l", "angle", "tilt", "e1", "e2", "h1", "h2", "hgap", "fint", "fintx", "lrad", "ktap")
_BEND = (*_GEOMETRY, "k0", "k1", "k2", "kill_ent_fringe", "kill_exi_fringe")
# What TWISS looks at. A cavity is left without its voltage.
_KEPT = {
    **dict.fromkeys(_BENDS, _BEND),
    **dict.fromkeys(_KICKERS, ("l", "tilt", "kick", "hkick", "vkick")),
    "quadrupole": ("l", "tilt", "k1", "k1s", "ktap"),
    "sextupole": ("l", "tilt", "k2", "k2s", "ktap"),
    "octupole": ("l", "tilt", "k3", "k3s", "ktap"),
    "multipole": ("angle", "tilt", "lrad", "knl", "ksl", "ktap"),
    "solenoid": ("l", "lrad", "ks", "ksi", "xtilt", "rot_start"),
    "dipedge": ("h", "e1", "fint", "hgap", "tilt", "entrance"),
    **dict.fromkeys(("drift", "marker", "rfcavity", "monitor", "hmonitor", "vmonitor"), ("l",)),
    **dict.fromkeys(("instrument", "placeholder", "ecollimator", "rcollimator"), ("l",)),
}
# Elements that are drifts while these are 0.
_SWITCHES = {
    **dict.fromkeys(("crabcavity", "twcavity", "hacdipole", "vacdipole"), ("volt",)),
    **dict.fromkeys(("srotation", "xrotation", "yrotation"), ("angle",)),
    **dict.fromkeys(("collimator", "wire"), ("current",)),
    **dict.fromkeys(("slmonitor", "blmonitor", "imonitor", "sixmarker"), ()),
    "elseparator": ("ex", "ey", "ex_l", "ey_l"),
    "rfmultipole": ("volt", "knl", "ksl"),
    "beambeam": ("charge",),
    "nllens": ("knll",),
    "translation": ("dx", "dy", "ds", "x", "y"),
    "changeref": ("patch_ang", "patch_trans"),
}
_READINGS = ("MREX", "MREY", "MSCALX", "MSCALY")
# Strengths that only PTC or MAKETHIN take, as they do a thick magnet's KNL and KSL
_UNSEEN = {**dict.fromkeys(_BENDS, ("k0s", "k1s", "k2s", "k3", "k3s")), "quadrupole": ("k0",)}
_RF = ("volt", "freq", "harmon", "lag")
# The field errors that TWISS looks at. In a thin multipole it takes them all.
_SEEN = {
    **dict.fromkeys(_BENDS, ("K0L", "K1L", "K2L")),
    **dict.fromkeys(_KICKERS, ("K0L", "K0SL")),
    "quadrupole": ("K1L", "K1SL"),
    "sextupole": ("K2L", "K2SL"),
    "octupole": ("K3L", "K3SL"),
}


@dataclass
class Node:
    name: str
    kind: str
    design: dict[str, Any]
    is_foreign: bool = False  # switched on, and of a kind that we lack
    errors: dict[str, float] = field(default_factory=dict)  # which become settings
    unseen: dict[str, float] = field(default_factory=dict)  # likewise, but TWISS leaves them out
    attributes: dict[str, float] = field(default_factory=dict)  # DX to DPSI, as it has them now
    rf: dict[str, float] = field(default_factory=dict)  # which the design's TWISS goes without

    @property
    def definition(self) -> str:
        given = (f"{name}={_written(value)}" for name, value in self.design.items())
        return ", ".join([self.kind, *given])

    def commands(self) -> list[str]:
        """Those that give the selected element the errors that TWISS takes."""
        errors = self.errors.copy()
        for kick, column in (("HKICK", "K0L"), ("VKICK", "K0SL")):
            errors[column] = errors.get(column, 0.0) + errors.get(kick, 0.0)
        return error_commands(errors)

    def unshown(self, bv: float) -> dict[str, float]:
        """The cells that TWISS leaves out, or fills with what it does not use."""
        cells = dict(self.rf)
        if self.kind == "multipole":
            cells["ANGLE"] = bv * self.design["angle"]
            cells["K5SL"] = float(any([*self.design["knl"][4:], *self.design["ksl"][4:]]))
        if self.design.get("kill_ent_fringe"):
            fint, fintx = self.design["fint"], self.design["fintx"]
            cells |= {"E1": 0.0, "FINT": 0.0, "H1": 0.0, "FINTX": fint if fintx < 0 else fintx}
        if self.design.get("kill_exi_fringe"):
            cells |= {"E2": 0.0, "FINTX": 0.0, "H2": 0.0}
        return cells


def error_commands(errors: Mapping[str, float]) -> list[str]:
    """EALIGN and EFCOMP for the selected element, from the columns of ESAVE."""
    commands = []
    if moved := [
        f"{key.lower()}={errors[key]!r}" for key in (*AT_ENTRY, *_READINGS) if errors.get(key)
    ]:
        commands.append(f"ealign, {', '.join(moved)};")
    if orders := [
        int(key[1:].rstrip("SL")) for key in errors if errors[key] and STRENGTH.fullmatch(key)
    ]:
        normal, skew = (
            _written([errors.get(f"K{n}{s}L", 0.0) for n in range(max(orders) + 1)])
            for s in ("", "S")
        )
        commands.append(f"efcomp, dkn={normal}, dks={skew};")
    return commands


def node_of(element: Any, bv: float) -> Node:
    kind, values = element.base_name, {name: par.value for name, par in element.cmdpar.items()}
    name = element.name.upper()
    if kind in _SWITCHES and not any(np.any(values.get(switch, 0)) for switch in _SWITCHES[kind]):
        return Node(name, "instrument", {"l": element.length})
    if kind not in _KEPT:
        return Node(name, kind, {}, is_foreign=True)
    design = {key: values[key] for key in _KEPT[kind] if key in values}
    if kind == "drift":
        design["l"] = element.length
    node = Node(name, kind, design)
    if kind == "rfcavity":
        node.rf = {key.upper(): values[key] for key in _RF}
    placed = element.align_errors._asdict() if element.align_errors else {}
    errors = {key: placed.get(key.lower(), 0) for key in (*AT_ENTRY, *_READINGS)}
    node.attributes = {key: values[key.lower()] for key in AT_ENTRY if values.get(key.lower())}
    if fields := element.field_errors:
        errors |= _by_order(fields.dkn, fields.dks)
    node.unseen = _unseen_attributes(kind, values, element.length)
    seen = _SEEN.get(kind, ())
    for column in filter(STRENGTH.fullmatch, errors) if kind != "multipole" else ():
        if errors[column] and column not in seen:
            node.unseen[column] = node.unseen.get(column, 0.0) + errors[column]
            errors[column] = 0.0
    if kind in _KICKERS:  # CORRECT keeps its kicks apart from those of the design
        errors["HKICK"] = element.chkick * (kind != "vkicker")
        errors["VKICK"] = element.cvkick * (kind != "hkicker")
    _part_strengths(node, element.length, errors)
    if kind in _BENDS and bv < 0 and not design["k0"]:  # without which the faces focus wrongly
        design["k0"] = design["angle"] / element.length
    node.errors = {key: value for key, value in errors.items() if value}
    return node


def _unseen_attributes(kind: str, values: dict[str, Any], length: float) -> dict[str, float]:
    if kind == "multipole":
        return {}
    columns = _by_order(values.get("knl", ()), values.get("ksl", ()))
    for name in _UNSEEN.get(kind, ()):
        columns[f"{name.upper()}L"] = columns.get(f"{name.upper()}L", 0.0) + values[name] * length
    return {column: value for column, value in columns.items() if value}


def _by_order(knl: Sequence[float], ksl: Sequence[float]) -> dict[str, float]:
    return {f"K{n}{s}L": k for s, ks in (("", knl), ("S", ksl)) for n, k in enumerate(ks)}


def columns_of(kind: str, values: dict[str, Any], charge: float) -> dict[str, float]:
    """An element's attributes as a variable may change them, by the columns of its errors."""
    names = ("l", "at", *_KEPT.get(kind, ()), *_SWITCHES.get(kind, ()), *map(str.lower, AT_ENTRY))
    left = {name: values[name] for name in (*names, *_RF * (kind == "rfcavity")) if name in values}
    length = left["l"]
    columns = _by_order(left.pop("knl", ()), left.pop("ksl", ()))
    columns |= _unseen_attributes(kind, values, length)
    if kind == "multipole":  # whose dipole field the design orbit follows
        left |= {"angle": left["angle"] or columns.pop("K0L", 0), "ksl": columns.pop("K0SL", 0)}
    for name in left.keys() & {"k0", "k1", "k1s", "k2", "k2s", "k3", "k3s"}:
        strength = left.pop(name) * length or (left["angle"] if name == "k0" else 0.0)
        columns[f"{name.upper()}L"] = columns.get(f"{name.upper()}L", 0.0) + strength
    if kind in ("hkicker", "vkicker"):
        left[kind[:5]] = left.pop("kick") or left.get(kind[:5], 0.0)
    if kind == "solenoid":
        thick, thin = left.pop("ks") * length, left.pop("ksi")
        columns["KSI"] = thick if length else thin
    if kind == "rfcavity":
        columns["VOLTAGE"] = left.pop("volt") * 1e6 / abs(charge)
    return columns | {name.upper(): float(np.sum(value)) for name, value in left.items()}


def as_defined(element: Any) -> str:
    """The class and the attributes that ``node_of`` looks at."""
    kind = element.base_name
    names = {"l", *_KEPT.get(kind, ()), *_SWITCHES.get(kind, ()), *map(str.lower, AT_ENTRY)}
    names |= {"chkick", "cvkick", "knl", "ksl", *_UNSEEN.get(kind, ())}
    names |= set(_RF if kind == "rfcavity" else ())
    given = {name: par.value for name, par in element.cmdpar.items() if name in names}
    return Node(element.name, kind, given).definition


def _part_strengths(node: Node, length: float, errors: dict[str, float]) -> None:
    """A bend's field a little off its angle is an error, and a large error of a lens is design."""
    design = node.design
    if node.kind in _SEEN and (taper := design.pop("ktap", 0.0)):  # which the table does not show
        for column in _SEEN[node.kind][: 1 if node.kind in _BENDS else 2]:
            strength = design[column[:-1].lower()] * length or design.get("angle", 0.0)
            errors[column] = errors.get(column, 0.0) + taper * strength
    if node.kind == "multipole":
        knl = design["knl"] = [*design["knl"], 0.0, 0.0][: max(2, len(design["knl"]))]
        if _is_small(excess := knl[0] - design["angle"], design["angle"]):
            knl[0], errors["K0L"] = design["angle"], errors.get("K0L", 0.0) + excess
        if not _is_small(errors.get("K1L", 0.0), knl[1]):
            knl[1] += errors.pop("K1L", 0.0)
    elif node.kind in _BENDS and length:
        if _is_small(excess := design["k0"] * length - design["angle"], design["angle"]):
            design["k0"], errors["K0L"] = 0.0, errors.get("K0L", 0.0) + excess
    elif node.kind == "quadrupole" and length:
        error = errors.get("K1L", 0.0)
        if error and not _is_small(error, design["k1"] * length):
            design["k1"] += errors.pop("K1L") / length


def _is_small(error: float, strength: float) -> bool:
    return abs(error) < LARGEST_FIELD_ERROR * abs(strength)


def _written(value: Any) -> str:
    if isinstance(value, list):
        return "{" + ", ".join(map(_written, value)) + "}"
    return str(value).lower()
