"""One element of a MAD-X sequence, parted into its design and its errors."""

from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np

from ..design import LARGEST_FIELD_ERROR
from ..motions import AT_ENTRY

_BENDS = ("sbend", "rbend")
_KICKERS = ("kicker", "tkicker", "hkicker", "vkicker")
_GEOMETRY = ("l", "angle", "tilt", "e1", "e2", "h1", "h2", "hgap", "fint", "fintx", "lrad", "ktap")
_BEND = (*_GEOMETRY, "k0", "k1", "k1s", "k2", "kill_ent_fringe", "kill_exi_fringe")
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
_RF = ("volt", "freq", "harmon", "lag")
_STRENGTHS = ("k1", "k1s", "k2", "k2s", "k3", "k3s")


@dataclass
class Node:
    name: str
    kind: str
    design: dict[str, Any]
    is_foreign: bool = False  # switched on, and of a kind that we lack
    errors: dict[str, float] = field(default_factory=dict)  # which become settings
    dipole_error: tuple[float, float] = (0.0, 0.0)  # which no setting holds, so the orbit must
    ignored: list[str] = field(default_factory=list)
    rf: dict[str, float] = field(default_factory=dict)  # which the design's TWISS goes without

    @property
    def definition(self) -> str:
        given = (f"{name}={_written(value)}" for name, value in self.design.items())
        return ", ".join([self.kind, *given])

    def unshown(self, bv: float) -> dict[str, float]:
        """The cells that TWISS leaves out, or fills with what it does not use."""
        cells = dict(self.rf)
        if self.kind == "multipole":
            cells["ANGLE"] = bv * self.design["angle"]
        if self.design.get("kill_ent_fringe"):
            fint, fintx = self.design["fint"], self.design["fintx"]
            cells |= {"E1": 0.0, "FINT": 0.0, "H1": 0.0, "FINTX": fint if fintx < 0 else fintx}
        if self.design.get("kill_exi_fringe"):
            cells |= {"E2": 0.0, "FINTX": 0.0, "H2": 0.0}
        return cells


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
    errors = {key: placed.get(key.lower(), 0) + values.get(key.lower(), 0) for key in AT_ENTRY}
    errors |= {key: placed.get(key.lower(), 0) for key in ("MREX", "MREY", "MSCALX", "MSCALY")}
    fields = element.field_errors
    normal, skew = (list(fields.dkn), list(fields.dks)) if fields else ([0.0], [0.0])
    if kind in _KICKERS:  # CORRECT keeps its kicks apart from those of the design
        errors["HKICK"] = normal[0] + element.chkick * (kind != "vkicker")
        errors["VKICK"] = skew[0] + element.cvkick * (kind != "hkicker")
        normal[0] = skew[0] = 0.0
    elif kind == "multipole":
        errors["FIELD_ERROR"] = _part_multipole(node, normal, skew)
        normal = skew = []
    else:
        errors["FIELD_ERROR"] = _part_thick(node, element.length, normal, skew)
    if kind in _BENDS and bv < 0 and not design["k0"]:  # without which the faces focus wrongly
        design["k0"] = design["angle"] / element.length
    node.errors = {key: value for key, value in errors.items() if value}
    node.ignored = [f"K{order}L" for order, value in enumerate(normal) if value]
    node.ignored += [f"K{order}SL" for order, value in enumerate(skew) if value]
    return node


def as_defined(element: Any) -> str:
    """The class and the attributes that ``node_of`` looks at."""
    kind = element.base_name
    names = {"l", *_KEPT.get(kind, ()), *_SWITCHES.get(kind, ()), *map(str.lower, AT_ENTRY)}
    names |= set(_RF if kind == "rfcavity" else ())
    given = {name: par.value for name, par in element.cmdpar.items() if name in names}
    return Node(element.name, kind, given).definition


def _relative(error: float, strength: float) -> float:
    return error / strength if abs(error) < LARGEST_FIELD_ERROR * abs(strength) else 0.0


def _part_thick(node: Node, length: float, normal: list[float], skew: list[float]) -> float:
    """The error of the main field. The others join the design, and become 0 in the two lists."""
    design, relative = node.design, 0.0
    if not length:
        return 0.0
    if node.kind in _BENDS:
        excess = normal[0] + (design["k0"] * length - design["angle"] if design["k0"] else 0.0)
        if relative := _relative(excess, design["angle"]):
            design["k0"] = 0.0
        else:
            node.dipole_error = normal[0], 0.0
        normal[0] = 0.0
    for name in (name for name in _STRENGTHS if name in design):
        errors, order = skew if name.endswith("s") else normal, int(name[1])
        if order < len(errors):
            if node.kind not in _BENDS and not relative:
                relative = _relative(errors[order] / length, design[name])
            design[name] += errors[order] / length
            errors[order] = 0.0
    design |= {name: design[name] / (1 + relative) for name in _STRENGTHS if name in design}
    return relative


def _part_multipole(node: Node, normal: list[float], skew: list[float]) -> float:
    """As ``_part_thick``. The main field is the lowest order, and the dipole field is apart."""
    design = node.design
    knl, ksl = (list(design[name]) or [0.0] for name in ("knl", "ksl"))
    if angle := design["angle"] or knl[0]:
        relative = _relative(normal[0] + knl[0] - angle, angle)
        if relative:
            knl[0], normal[0] = angle, 0.0
    else:
        orders = list(zip(knl, normal, strict=False))[1:]
        relative = next((_relative(error, strength) for strength, error in orders if strength), 0.0)
    node.dipole_error = normal[0], skew[0]
    for name, own, errors in (("knl", knl, normal), ("ksl", ksl, skew)):
        higher = zip_longest(own[1:], errors[1:], fillvalue=0.0)
        design[name] = [own[0], *np.trim_zeros([(a + b) / (1 + relative) for a, b in higher], "b")]
    return relative


def _written(value: Any) -> str:
    if isinstance(value, list):
        return "{" + ", ".join(map(_written, value)) + "}"
    return str(value).lower()
