"""One of Bmad's elements as a row in MAD-X's terms, and its errors.

The row has what leaves the design orbit alone. Kicks and motions are errors.
"""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice.spin_rules import solenoid_steps, spinning_of
from ...kernels.rotations import chain
from ...model.particle import Beam
from ..motions import of_bmad
from ..twiss.rows import HIGHER_ORDERS

Cells = dict[str, Any]
Terms = dict[tuple[int, tuple[int, ...]], float]  # by a map's part, and the coordinates' powers

FREE = {"drift", "marker", "beginning_ele", "null_ele", "fiducial", "floor_shift"}
FREE |= {"fork", "photon_fork"}
_KEYWORDS = {
    **dict.fromkeys(("sbend", "quadrupole", "sextupole", "octupole", "solenoid", "rfcavity")),
    **dict.fromkeys(("kicker", "hkicker", "vkicker", "monitor", "instrument")),
    **dict.fromkeys(("multipole", "ab_multipole", "thick_multipole"), "multipole"),
    **dict.fromkeys(("pipe", "ecollimator", "rcollimator"), "drift"),
    "detector": "monitor",
    "sol_quad": "solenoid",
}
# Elements that are drifts while these are 0
_SWITCHES = {
    **dict.fromkeys(("elseparator", "ac_kicker"), ("HKICK", "VKICK")),
    "crab_cavity": ("VOLTAGE", "HKICK", "VKICK"),
}
_PLACE = ("X_OFFSET", "Y_OFFSET", "Z_OFFSET", "X_PITCH", "Y_PITCH")
_PATCH_TURNS = ("X_PITCH", "Y_PITCH", "TILT", "T_OFFSET", "E_TOT_OFFSET", "E_TOT_SET", "P0C_SET")
_OUR_FRINGES = ("full", "basic_bend", "linear_edge", "hard_edge_only")
_LEAST_DESIGN_TILT = 0.01  # rad
_SLOPE, _SAME_MAP = 1e-5, 1e-4
_CONSTANT, _UNIT = (0,) * 6, [tuple(row) for row in np.eye(6, dtype=int).tolist()]


class Foreign(Exception):
    """We have no counterpart of this element. The message says what it has."""


@dataclass
class Ele:
    """What Tao says of an element. Attributes are in upper case, and their words in lower case."""

    name: str
    key: str
    length: float
    attributes: dict[str, Any] = field(default_factory=dict)
    poles: dict[int, complex] = field(default_factory=dict)  # b_n + i·a_n, in its own frame
    is_electric: bool = False
    orbit_map: Terms = field(default_factory=dict)
    spin_map: Terms = field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        return self.attributes.get(name, 0.0)

    @property
    def tilt(self) -> float:
        return self["REF_TILT_TOT" if self.key == "sbend" else "TILT_TOT"]


def row_of(ele: Ele, beam: Beam) -> tuple[Cells, dict[str, float]]:
    """Its cells, and its errors but for the motions."""
    free = {"KEYWORD": "DRIFT" if ele.length else "MARKER", "L": ele.length}
    is_off = ele["IS_ON"] is False
    if ele.key in FREE or (is_off and ele.key not in ("sbend", "rfcavity", "patch")):
        return free, {}
    _check(ele)
    if ele.key in _SWITCHES or ele.key == "patch":
        return free, {}
    if ele.key == "taylor":
        return free | _spin_map(ele, beam), {}
    orders = {n: math.factorial(n) * pole for n, pole in ele.poles.items()}
    for n in (1, 2, 3):
        orders[n] = orders.get(n, 0j) + ele[f"K{n}"] * ele.length
    kick = complex(ele["HKICK"], ele["VKICK"]) + ele["KICK"] * (1j if ele.key == "vkicker" else 1)
    if not ele.key.endswith("kicker"):  # whose tilt does not turn its kicks
        kick *= cmath.exp(-1j * ele.tilt)
    kick -= orders.pop(0, 0j).conjugate()

    keyword = _KEYWORDS[ele.key] or ele.key
    if keyword in ("drift", "monitor", "instrument", "rfcavity") and (kick or any(orders.values())):
        if keyword == "rfcavity":
            raise Foreign("a cavity with kicks")
        keyword = "multipole"
    cells: Cells = free | {"KEYWORD": keyword.upper(), "KSI": ele["KS"] * ele.length}
    for n in (1, 2, 3):
        cells |= {f"K{n}L": orders[n].real, f"K{n}SL": orders[n].imag}
    cells[HIGHER_ORDERS[-1]] = sum(abs(strength) for n, strength in orders.items() if n > 3)
    errors = {"HKICK": kick.real, "VKICK": kick.imag}
    if ele.key == "sbend":
        cells |= _bend(ele)
        errors["K0L"] = ele["DG"] * ele.length
    elif abs(ele.tilt) >= _LEAST_DESIGN_TILT:
        cells["TILT"] = ele.tilt
    if ele.key == "rfcavity":
        cells["VOLTAGE"], cells["FREQ"] = ele["VOLTAGE"] * (not is_off), ele["RF_FREQUENCY"] * 1e-6
        cells["LAG"] = ele["PHI0"] + ele["PHI0_MULTIPASS"]
    return cells, errors


def _check(ele: Ele) -> None:
    if ele.key in _SWITCHES:
        is_known = not any(ele[name] for name in _SWITCHES[ele.key]) and not ele.poles
    else:
        is_known = ele.key in (*_KEYWORDS, "taylor", "patch")
    is_thin = ele.key in ("multipole", "ab_multipole")
    may_bend = ele.key == "multipole" and ele["K0L_STATUS"] != "straight_reference"
    faults = {
        ele.key: not is_known,
        "reversed": ele["LONGITUDINAL_ORIENTATION"] < 0,
        "electric multipoles": ele.is_electric,
        "a field map": ele["FIELD_CALC"] in ("fieldmap", "custom"),
        "a bend that is off": ele.key == "sbend" and ele["IS_ON"] is False,
        "a thin multipole with a length": is_thin and ele.length,
        "a multipole that bends the design orbit": may_bend and ele.poles.get(0),
        "a patch that does more than shift": ele.key == "patch"
        and any(ele[name] for name in _PATCH_TURNS),
    }
    if fault := next((words for words, is_so in faults.items() if is_so), None):
        raise Foreign(fault)


def _bend(ele: Ele) -> Cells:
    cells = {"ANGLE": ele["ANGLE"], "TILT": ele.tilt}
    soft = []
    for end, face, suffix in (("entrance_end", "1", ""), ("exit_end", "2", "X")):
        acts = ele["FRINGE_TYPE"] != "none" and ele["FRINGE_AT"] in ("both_ends", end)
        cells |= {f"{name}{face}": ele[f"{name}{face}"] * acts for name in ("E", "H")}
        is_soft = acts and ele["FRINGE_TYPE"] != "hard_edge_only"
        soft.append((ele[f"FINT{suffix}"] * is_soft, ele[f"HGAP{suffix}"]))
    (fint, hgap), (fintx, hgapx) = soft
    gap = hgap or hgapx  # only the product with FINT counts
    if gap:
        cells |= {"HGAP": gap, "FINT": fint * (hgap / gap), "FINTX": fintx * (hgapx / gap)}
    return cells


def has_other_ends(ele: Ele) -> bool:
    """Whether it is a bend at whose ends Bmad lets the spin feel other fields than we do."""
    if ele.key != "sbend" or not ele["ANGLE"]:
        return False
    return ele["FRINGE_TYPE"] not in _OUR_FRINGES or ele["SPIN_FRINGE_ON"] is False


def thin_solenoid_map(ksi: float, beam: Beam) -> Terms:
    """The quaternion of a solenoid with no length, to first order in px and py."""

    def quaternion(px: float, py: float) -> Floats:
        point = (0.0, px, 0.0, py)
        return np.array(chain(list(solenoid_steps(spinning_of(beam), point, point, -ksi, 0.0)))[:4])

    w, _, _, z = quaternion(0.0, 0.0).tolist()
    terms: Terms = {(0, _CONSTANT): w, (3, _CONSTANT): z}
    for powers, (px, py) in ((_UNIT[1], (_SLOPE, 0.0)), (_UNIT[3], (0.0, _SLOPE))):
        change = (quaternion(px, py) - quaternion(-px, -py)) / (2 * _SLOPE)
        terms |= {(part, powers): float(change[part]) for part in (1, 2)}
    return terms


def _spin_map(ele: Ele, beam: Beam) -> Cells:
    """A given rotation, or our own solenoid with no length."""
    drift = {(n + 1, _UNIT[n]): 1.0 for n in range(6)}
    drift |= {(n + 1, _UNIT[n + 1]): ele.length for n in (0, 2) if ele.length}
    if ele.orbit_map != drift or ele.tilt or any(ele[f"{name}_TOT"] for name in _PLACE[3:]):
        raise Foreign("a Taylor map that changes the orbit, or is turned")
    w, x, y, z = (ele.spin_map.get((part, _CONSTANT), 0.0) for part in range(4))
    slanted = {key: value for key, value in ele.spin_map.items() if key[1] != _CONSTANT}
    if slanted:
        ksi = -2 * math.atan2(z, w) / (1 + beam.G)
        ours = thin_solenoid_map(ksi, beam)
        apart = (ours.get(key, 0.0) - ele.spin_map.get(key, 0.0) for key in ours | ele.spin_map)
        if ele.length or max(map(abs, apart)) > _SAME_MAP:
            raise Foreign("a spin map that depends on the orbit")
        return {"KEYWORD": "SOLENOID", "KSI": ksi}
    if not (size := math.hypot(x, y, z)):
        return {}
    per_unit = 2 * math.atan2(size, w) / size
    return {"KEYWORD": "SPINROTATION"} | {
        f"SPIN_{axis}": per_unit * part for axis, part in zip("XYZ", (x, y, z), strict=True)
    }


def motion_of(ele: Ele, cells: Cells, raised: complex, *, is_linear: bool) -> dict[str, float]:
    """``raised`` is x + i·y of the frame, which patches have shifted."""
    if cells["KEYWORD"] in ("DRIFT", "MARKER", "SPINROTATION"):
        return {}
    x, y, z, x_pitch, y_pitch = (ele[f"{name}_TOT"] for name in _PLACE)
    offsets = x + raised.real, y + raised.imag, z
    if ele.key != "sbend":
        roll, shape = ele.tilt - cells.get("TILT", 0.0), (0.0, 0.0, 0.0)
    elif ele["ANGLE"]:
        roll, shape = ele["ROLL_TOT"], (ele.length, ele["ANGLE"], ele.tilt)
    else:
        roll, shape = ele["ROLL_TOT"], (0.0, 0.0, 0.0)
    if not is_linear:
        return of_bmad(offsets, (x_pitch, y_pitch, roll), *shape)
    tiny = 2.0**-60
    turns = x_pitch * tiny, y_pitch * tiny, roll * tiny
    motion = of_bmad([offset * tiny for offset in offsets], turns, *shape)
    return {name: value / tiny for name, value in motion.items()}
