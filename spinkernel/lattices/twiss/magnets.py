"""From a row of a TWISS table to the element that stands for it."""

from typing import Any

from ...model.elements import Drift, Element, Monitor, SpinRotation
from ...model.elements.base import Overlap
from ...model.elements.from_table import as_tabled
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
from ...model.elements.poles import POLES, by_name, by_order, leaned
from .cavities import cavity_of
from .design_bends import design_bend, upright
from .rows import HIGHER_ORDERS, INDEX, Row, listed

_MONITORS = {"MONITOR": "xy", "HMONITOR": "x", "VMONITOR": "y"}
_STEERERS = {"KICKER": "xy", "TKICKER": "xy", "HKICKER": "x", "VKICKER": "y"}
_FIELD_FREE = {
    *("DRIFT", "MARKER", "INSTRUMENT", "PLACEHOLDER", *_MONITORS),
    *("COLLIMATOR", "ECOLLIMATOR", "RCOLLIMATOR", "RFCAVITY"),
}
_STRAIGHT = {*_STEERERS, "SEXTUPOLE", "OCTUPOLE", "DIPEDGE", "QUADRUPOLE", "MULTIPOLE", "SOLENOID"}
_BENDS = {"SBEND", "RBEND", "MULTIPOLE"}
KNOWN = {*_FIELD_FREE, *_STRAIGHT, *_BENDS, "SPINROTATION"}
_KINDS: dict[str, Any] = {"QUADRUPOLE": OrbitQuadrupole, "SEXTUPOLE": OrbitSextupole}
_POLE_COLUMNS = [(name, name.upper()) for name in POLES if not name.startswith("kick")]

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


def on_higher_orders(rows: list[Row]) -> list[str]:
    """The note on multipoles that no setting holds."""
    if not (names := [row.name for row in rows if any(map(row.cells.get, HIGHER_ORDERS))]):
        return []
    return [
        f"These have multipoles above the octupole, which act only on the lattice's own orbit and "
        f"are left out of any change: {listed(names)}."
    ]


def element_of(
    row: Row, fringe: bool, G: float, momentum_ratio: float, clockwise: bool, f_rev: float
) -> Element:
    """A table's strengths are for the design momentum, and the element's for the orbit's."""
    if row.kind in _FIELD_FREE:
        return _field_free(row, f_rev)
    if row.kind == "SPINROTATION":
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_rotvec([row[f"SPIN_{axis}"] for axis in "XYZ"])
        return SpinRotation(row.name, turn.as_matrix(), length=row.length)
    common: dict[str, Any] = {"length": row.length, "orbit": row.orbit, "clockwise": clockwise}
    if row.kind == "SOLENOID":
        extent = row.length or (row["LRAD"] if row["KSI"] else 0.0)
        angle = -(1 + G) / momentum_ratio * row["KSI"] + 0.0
        poles = _with_tabled(_poles(row, 1 / momentum_ratio, -tilt_of(row)))
        return OrbitSolenoid(row.name, angle, field_length=extent, **poles, **common)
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
    if row.length < 0 and row.kind not in ("RFCAVITY", *_MONITORS):
        return Overlap(row.name, length=row.length)
    if row.kind == "RFCAVITY":
        return cavity_of(row, f_rev)
    if row.kind in _MONITORS:
        return Monitor(row.name, _MONITORS[row.kind], length=row.length)
    return Drift(row.name, length=row.length)


def _poles(row: Row, scale: float, lean: float = 0.0) -> dict[str, Any]:
    """As settings, in a frame that is turned by ``lean`` against the row's own."""
    cell = row.cells.get
    poles = {name: value for name, column in _POLE_COLUMNS if (value := cell(column))}
    if row.kind in _STEERERS or row.by_xtrack:
        poles["kick_x"], poles["kick_y"] = cell("HKICK", 0.0), cell("VKICK", 0.0)
    elif row.kind in _BENDS:
        poles["kick_x"], poles["kick_y"] = -cell("K0L", 0.0), cell("K0SL", 0.0)
    if lean:
        poles = by_name(leaned(by_order(poles), lean))
    return {name: scale * value for name, value in poles.items() if value}


def _with_tabled(poles: dict[str, Any], *, always: bool = False) -> dict[str, Any]:
    tabled = as_tabled(poles)
    return poles | {"tabled": tabled} if always or any(tabled) else poles


def tilt_of(row: Row) -> float:
    return row.cells.get("ROT_S_RAD" if row.by_xtrack else "TILT", 0.0)


def _straight(row: Row, common: dict[str, Any], scale: float) -> Element:
    tilt = tilt_of(row)
    if row.kind in _STEERERS:
        poles = _with_tabled(_poles(row, scale), always=True)
        return OrbitSteerer(row.name, tilt=tilt, planes=_STEERERS[row.kind], **poles, **common)
    if row.kind == "DIPEDGE":
        if not {"H1", "E1"} <= row.cells.keys():
            return OrbitKick(row.name, **common)
        face = {name.lower(): row.cells.get(name, 0.0) for name in ("E1", "HGAP", "FINT")}
        return OrbitEdge(row.name, tilt=tilt, curvature=scale * row["H1"], **face, **common)
    order = {"SEXTUPOLE": 2, "OCTUPOLE": 0}.get(row.kind, 1)
    normal = row["K1L"] if order == 1 else row.cells.get("K2L", 0.0)
    skew = row.cells.get(f"K{order}SL", 0.0) if order else 0.0
    if row.kind == "QUADRUPOLE" or (order == 1 and (normal or skew)):
        tilt = row["TILT"]
    # A magnet that is purely skew is a normal one with a tilt, which has a faster map.
    strength, lean = upright(0.0, 0.0 if normal else scale * skew, poles=2 * order + 2)
    poles = _poles(row, scale, lean)
    if lean:
        poles |= {f"k{order}l": strength, f"k{order}sl": 0.0}
    kind = _KINDS.get(row.kind, OrbitMultipole)
    poles = _with_tabled(poles, always=kind is not OrbitQuadrupole)
    return kind(row.name, tilt=tilt + lean, **poles, **common)


def _dipole(
    row: Row, angle: float, tilt: float, fringe: bool, momentum_ratio: float, clockwise: bool
) -> OrbitDipole:
    """Its angles count in the ring's own sense, and MAD-X's clockwise."""
    sense = 1.0 if clockwise else -1.0
    orbit, extent, shape = row.orbit.copy(), row.length, {}
    field = angle
    row["K1L"]  # which a table must show
    # Its main field is no kick. MAD-X's design orbit follows a skew one too.
    poles = _poles(row, 1 / momentum_ratio, tilt - row["TILT"])
    poles = {n: k for n, k in poles.items() if n != "kick_x" and (row.by_xtrack or n != "kick_y")}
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
        if (last := row.cells.get("FINTX", -1.0)) >= 0 or (INDEX in row.cells and row.by_xtrack):
            shape["fintx"] = last
        field = row.cells.get("K0L") or angle
    elif row.kind == "RBEND":
        shape = dict.fromkeys(("e1", "e2"), sense * angle / 2)
    return OrbitDipole(
        row.name,
        sense * angle,
        clockwise=clockwise,
        tilt=tilt,
        **_with_tabled(poles),
        field_ratio=field / angle / momentum_ratio,
        fringe=fringe,
        orbit=orbit,
        field_length=extent,
        length=row.length,
        **shape,
    )
