"""From a row of a TWISS table to the element that stands for it."""

import cmath
from typing import Any

from ...model.elements import Drift, Element, Monitor
from ...model.elements.on_orbit import (
    OrbitDipole,
    OrbitEdge,
    OrbitKick,
    OrbitMultipole,
    OrbitQuadrupole,
    OrbitSextupole,
    OrbitSolenoid,
    OrbitSteerer,
)
from .cavities import cavity_of
from .design_bends import design_bend, upright
from .rows import Row

_MONITORS = {"MONITOR": "xy", "HMONITOR": "x", "VMONITOR": "y"}
_STEERERS = {"KICKER": "xy", "TKICKER": "xy", "HKICKER": "x", "VKICKER": "y"}
_FIELD_FREE = {
    *("DRIFT", "MARKER", "INSTRUMENT", "PLACEHOLDER", *_MONITORS),
    *("COLLIMATOR", "ECOLLIMATOR", "RCOLLIMATOR", "RFCAVITY"),
}
_STRAIGHT = {*_STEERERS, "SEXTUPOLE", "OCTUPOLE", "DIPEDGE", "QUADRUPOLE", "MULTIPOLE", "SOLENOID"}
KNOWN = {*_FIELD_FREE, *_STRAIGHT, "SBEND", "RBEND"}

_NO_DEFLECTION = 1e-8  # rad
# What the closed orbit needs beyond the columns of the fixed one
_OPTICS = {
    "KICKER": ("HKICK", "VKICK"),
    "TKICKER": ("HKICK", "VKICK"),
    "HKICKER": ("HKICK",),
    "VKICKER": ("VKICK",),
    "SEXTUPOLE": ("K2L",),
    "MULTIPOLE": ("K2L",),
    "DIPEDGE": ("H1", "E1", "HGAP", "FINT"),
    "SBEND": ("E1", "E2", "HGAP", "FINT"),
    "RBEND": ("E1", "E2", "HGAP", "FINT"),
}


def lacking_columns(rows: list[Row]) -> list[str]:
    """Those that the table would need for its orbit to answer to changes."""
    one_of_each = {row.kind: row for row in rows}.values()
    needed = (c for row in one_of_each for c in _OPTICS.get(row.kind, ()) if c not in row.cells)
    return list(dict.fromkeys(needed))


def element_of(
    row: Row, fringe: bool, G: float, momentum_ratio: float, clockwise: bool, f_rev: float
) -> Element:
    """A table's strengths are for the design momentum, and the element's for the orbit's."""
    if row.kind in _FIELD_FREE:
        return _field_free(row, f_rev)
    common: dict[str, Any] = {"length": row.length, "orbit": row.orbit, "clockwise": clockwise}
    if row.kind == "SOLENOID":
        extent = row.length or (row["LRAD"] if row["KSI"] else 0.0)
        angle = -(1 + G) / momentum_ratio * row["KSI"] + 0.0
        return OrbitSolenoid(row.name, angle, field_length=extent, **common)
    angle, tilt = design_bend(row)
    if angle:
        return _dipole(row, angle, tilt, fringe, momentum_ratio, clockwise)
    return _straight(row, common | {"fringe": fringe}, 1 / momentum_ratio)


def _field_free(row: Row, f_rev: float) -> Element:
    if row.kind == "RFCAVITY":
        row["DELTA" if row.by_xtrack else "PT"]  # which shows that it does not accelerate
    (_, px, _, py), (_, px_out, _, py_out) = row.orbit.tolist()
    if max(abs(px_out - px), abs(py_out - py)) > _NO_DEFLECTION:
        raise row.error("the orbit is deflected where there is no field: is a row missing?")
    if row.kind == "RFCAVITY":
        return cavity_of(row, f_rev)
    if row.kind in _MONITORS:
        return Monitor(row.name, _MONITORS[row.kind], length=row.length)
    return Drift(row.name, length=row.length)


def _straight(row: Row, common: dict[str, Any], scale: float) -> Element:
    def strength(column: str) -> float:
        return scale * row.cells.get(column, 0.0)

    tilt = row.cells.get("ROT_S_RAD" if row.by_xtrack else "TILT", 0.0)
    if row.kind in _STEERERS:
        kicks: dict[str, Any] = {"kick_x": strength("HKICK"), "kick_y": strength("VKICK")}
        return OrbitSteerer(row.name, tilt=tilt, planes=_STEERERS[row.kind], **kicks, **common)
    if row.kind == "DIPEDGE":
        if not {"H1", "E1"} <= row.cells.keys():
            return OrbitKick(row.name, **common)
        face = {name.lower(): row.cells.get(name, 0.0) for name in ("E1", "HGAP", "FINT")}
        return OrbitEdge(row.name, tilt=tilt, curvature=strength("H1"), **face, **common)
    sextupole, octupole = (complex(strength(f"K{n}L"), strength(f"K{n}SL")) for n in (2, 3))
    if row.kind == "SEXTUPOLE" and not octupole:
        k2l, lean = upright(sextupole.real, sextupole.imag, poles=6)
        return OrbitSextupole(row.name, k2l=k2l, tilt=tilt + lean, **common)
    k1l, lean = 0.0, 0.0
    if row.kind not in ("SEXTUPOLE", "OCTUPOLE"):
        k1l, lean = upright(scale * row["K1L"], strength("K1SL"), poles=4)
        tilt = row["TILT"] if k1l or row.kind == "QUADRUPOLE" else tilt
    if row.kind == "QUADRUPOLE":
        return OrbitQuadrupole(row.name, k1l, tilt=tilt + lean, **common)
    sextupole, octupole = sextupole * cmath.exp(3j * lean), octupole * cmath.exp(4j * lean)
    higher: dict[str, Any] = {"k2l": sextupole.real, "k2sl": sextupole.imag}
    higher |= {"k3l": octupole.real, "k3sl": octupole.imag}
    return OrbitMultipole(row.name, k1l, tilt=tilt + lean, **higher, **common)


def _dipole(
    row: Row, angle: float, tilt: float, fringe: bool, momentum_ratio: float, clockwise: bool
) -> OrbitDipole:
    """Its angles count in the ring's own sense, and MAD-X's clockwise."""
    sense = 1.0 if clockwise else -1.0
    orbit, extent, shape = row.orbit.copy(), row.length, {}
    field = angle
    if not row.length:
        extent = row["LRAD"] if fringe else 0.0
        if fringe and not extent:
            raise row.error("its fringe field needs a length: set LRAD, or fringe=False")
        shape["lrad"] = row.cells.get("LENGTH" if row.by_xtrack else "LRAD", 0.0)
        # The ends of the slice that it stands for. Those of its neighbours cancel them.
        orbit[:, ::2] += orbit[:, 1::2] * [[-extent / 2], [extent / 2]]
        if not row.cells.get("K0SL"):
            field = row.cells.get("K0L") or angle
    elif not row.by_xtrack or "E1" in row.cells:
        shape = {"e1": sense * row["E1"] + 0.0, "e2": sense * row["E2"] + 0.0}  # an RBEND's too
        shape |= {name.lower(): row.cells.get(name, 0.0) for name in ("HGAP", "FINT", "H1", "H2")}
        if (last := row.cells.get("FINTX", -1.0)) >= 0:
            shape["fintx"] = last
        field = row.cells.get("K0L") or angle
    elif row.kind == "RBEND":
        shape = dict.fromkeys(("e1", "e2"), sense * angle / 2)
    return OrbitDipole(
        row.name,
        sense * angle,
        clockwise=clockwise,
        tilt=tilt,
        k1l=row["K1L"] / momentum_ratio,
        k2l=row.cells.get("K2L", 0.0) / momentum_ratio,
        field_ratio=field / angle / momentum_ratio,
        fringe=fringe,
        orbit=orbit,
        field_length=extent,
        length=row.length,
        **shape,
    )
