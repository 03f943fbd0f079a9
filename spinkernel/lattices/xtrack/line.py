"""The design and the errors of an xtrack line, found on a copy of it."""

import io
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import numpy as np

from ...errors import InputError, unknown
from ...kernels.arrays import Floats
from ..design import LARGEST_FIELD_ERROR, Design, Reference, chosen, imported, table_of
from ..twiss.rows import not_modelled
from ..twiss.table import COLUMNS
from ..twiss.tfs_format import opened
from ..variables import State, slopes_of

_MOTIONS = {
    "DX": "shift_x",
    "DY": "shift_y",
    "DS": "shift_s",
    "DPHI": "rot_x_rad",
    "DTHETA": "rot_y_rad",
    "DPSI": "rot_s_rad_no_frame",
}
_UNSHOWN = ("E1", "E2", "FINT", "FINTX", "HGAP", "H1", "VOLTAGE", "FREQ", "HARMON", "LAG")
_LEAST_DESIGN_TILT = 0.01  # rad
_LEANING = (
    "Some bends have a small rot_s_rad, which tilts the design orbit with them. That is also what "
    "xtrack makes of MAD-X's DPSI. A roll that is an error belongs in rot_s_rad_no_frame."
)
_ORDERS = {"Quadrupole": 1, "Sextupole": 2, "Octupole": 3}
_STRENGTHS = ("k1", "k1s", "k2", "k2s", "k3", "k3s")
_ARRAYS = ("knl", "ksl", "knl_rel", "ksl_rel")
# Elements that are drifts while these are 0
_SWITCHES = {
    **dict.fromkeys(("SRotation", "XRotation", "YRotation"), ("angle",)),
    "Rotation": ("rot_s_rad", "rot_x_rad", "rot_y_rad"),
    "Translation": ("shift_x", "shift_y"),
    "XYShift": ("dx", "dy"),
    "CrabCavity": ("crab_voltage",),
    "RFMultipole": ("voltage", "knl", "ksl"),
    "Wire": ("current",),
    "NonLinearLens": ("knll",),
}


def design_in_json(
    path: str | os.PathLike[str], sequence: str | None, variables: list[str]
) -> Design:
    xtrack = imported("xtrack", "xtrack", str(path))
    with opened(path) as text:
        content = text.read()
    try:
        with _quietly():
            loaded = xtrack.load(string=content, format="json")
    except Exception as error:  # xtrack passes on whatever a damaged file causes
        raise InputError(f"{path} is not a line that xtrack can load: {error!r:.200}") from None
    line = _line_in(loaded, sequence, str(path))
    return _design(line, variables, str(path))


def design_in_line(source: Any, sequence: str | None, variables: list[str]) -> Design:
    with _quietly():
        copy = _line_in(source, sequence, "the xtrack environment").copy()
    return _design(copy, variables, "the xtrack line")


@contextmanager
def _quietly() -> Iterator[None]:
    """xtrack prints its progress, which would spoil the output of a command."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own deprecated names
        yield


def _line_in(loaded: Any, sequence: str | None, source: str) -> Any:
    if hasattr(type(loaded), "twiss4d"):
        if sequence not in (None, loaded.name):
            raise InputError(f"an xtrack line is one sequence already: leave out {sequence=}")
        return loaded
    return loaded.lines[chosen(sequence, list(getattr(loaded, "lines", ())), source)]


def _design(line: Any, variables: list[str], source: str) -> Design:
    """Takes the errors out of ``line``."""
    import xtrack

    headers: dict[str, Any] = {}
    if (beam := line.particle_ref) is None:
        line.particle_ref = xtrack.Particles(p0c=1e9)  # the design orbit is that of any beam
    else:
        particle = json.dumps({"mass0": float(beam.mass0), "q0": float(beam.q0)})
        headers |= {"PARTICLE_ON_CO": particle, "P0C": float(beam.p0c[0])}
    switched = ((name, _resolved(line, name)[0]) for name in dict.fromkeys(line.element_names))
    if active := [f"{name} ({type(e).__name__})" for name, e in switched if _is_on(e)]:
        raise not_modelled(source, active)
    slopes = _slopes(line, variables)
    try:
        whole = _twiss(line, source)
    except InputError:
        whole = None
    reference = _reference(whole)
    moved = {index for found in slopes.values() for index, column in found if column in _MOTIONS}
    driven = {_resolved(line, line.element_names[index])[2] for index in moved}
    taken: dict[str, dict[str, float]] = {}
    errors, unshown, kinds = [], [], []
    for name in line.element_names:
        element, magnet, key = _resolved(line, name)
        if key not in taken:
            taken[key] = _take_errors(magnet, key in driven)
        errors.append(_of_slice(taken[key], element, magnet))
        unshown.append(_faces(element, magnet) | _rf(element, magnet))
        kinds.append(_kind(element))
    twiss = _twiss(line, source) if any(errors) or whole is None else whole
    if "angle" not in twiss._col_names:
        raise InputError(
            f"xtrack {xtrack.__version__} is too old to read a line with: run "
            'pip install --upgrade ".[xtrack]" in a clone of spinkernel'
        )
    columns = {name: twiss[name.lower()] for name in COLUMNS if name.lower() in twiss._col_names}
    columns |= {name: [row.get(name, 0.0) for row in [*unshown, {}]] for name in _UNSHOWN}
    columns["ELEMENT_TYPE"] = [*kinds, ""]
    tilts = np.abs(twiss.rot_s_rad[twiss.angle != 0])
    is_leaning = ((tilts > 0) & (tilts < _LEAST_DESIGN_TILT)).any()
    return Design(
        table_of(source, headers, columns), errors, [_LEANING] * bool(is_leaning), slopes, reference
    )


def _reference(twiss: Any) -> Reference:
    if twiss is None:
        return Reference("xtrack")

    def rays() -> Floats:
        """The normal modes, with their phase advance put back."""
        modes = twiss.W_matrix[:, :4, 0:4:2] + 1j * twiss.W_matrix[:, :4, 1:4:2]
        modes *= np.exp(1j * math.tau * np.column_stack([twiss.mux, twiss.muy]))[:, None]
        return np.concatenate([modes.real, modes.imag], axis=2)

    orbit = np.column_stack([twiss.x, twiss.px, twiss.y, twiss.py])
    return Reference("xtrack", orbit, (twiss.qx, twiss.qy), rays)


def _slopes(line: Any, variables: list[str]) -> dict[str, State]:
    known = list(line.vars.keys()) if variables else []
    for name in variables:
        if name not in known:
            raise unknown("variable", name, known)
    own = {name: float(line[name]) for name in variables}
    definitions = {name: line.vars[name]._expr for name in variables}

    def state_at(values: Mapping[str, float]) -> State:
        try:
            with _quietly():
                for name, value in values.items():
                    line.vars[name] = value
                return _state(line)
        finally:
            for name in values:
                line.vars[name] = own[name] if definitions[name] is None else definitions[name]

    return slopes_of(own, state_at, list(line.element_names), "No element's attribute refers to it")


def _state(line: Any) -> State:
    """What a variable may change, by the columns of the errors."""
    table, state = line.get_table(attr=True), State()
    shown = {f"K{n}{skew}L": f"k{n}{skew.lower()}l" for n in range(6) for skew in ("", "S")}
    shown |= {"L": "length", "ANGLE": "angle", "TILT": "rot_s_rad", "KS": "ks"}
    cells = {column: table[name].tolist() for column, name in shown.items()}
    for index, name in enumerate(line.element_names):
        element, magnet, _ = _resolved(line, name)
        columns = {column: values[index] for column, values in cells.items()}
        columns |= _faces(element, magnet) | _rf(element, magnet)
        columns["KSI"] = columns.pop("KS") * columns["L"]
        if not columns["ANGLE"]:
            columns["HKICK"], columns["VKICK"] = -columns.pop("K0L"), columns.pop("K0SL")
        elif element is magnet and getattr(magnet, "rbend_model", None) == "straight-body":
            columns["K0L"] += magnet.knl[0] * (magnet.length / magnet.length_straight - 1)
        if not type(element).__name__.startswith("Drift"):
            columns |= {column: getattr(magnet, key, 0.0) for column, key in _MOTIONS.items()}
        for switch in _SWITCHES.get(type(element).__name__, ()):
            columns[switch] = np.sum(getattr(element, switch, 0.0))
        state |= {(index, column): float(value) for column, value in columns.items() if value}
    return state


def _twiss(line: Any, source: str) -> Any:
    try:
        with _quietly():
            line.twiss_default.clear()
            line.configure_radiation(model=None)
            return line.twiss4d(strengths=True)
    except Exception as error:  # of many types
        raise InputError(
            f"xtrack finds no stable closed orbit in {source}, even without its errors. Is it a "
            f"whole ring, and are its strengths set? It says: {error!s:.200}"
        ) from None


def _resolved(line: Any, name: str) -> tuple[Any, Any, str]:
    """The element, and the magnet that it is or is a slice of, with that one's name."""
    element = magnet = line.get(name)
    while getattr(magnet, "parent_name", None):
        name = magnet.parent_name
        was_replica = element is magnet and type(magnet).__name__ == "Replica"
        magnet = line.get(name)
        element = magnet if was_replica else element
    return element, magnet, name


def _kind(element: Any) -> str:
    """xtrack steers with multipoles and reads at markers, and its table cannot show what is off."""
    kind = type(element).__name__
    if kind == "Multipole" and not element.order and not element.hxl:
        return "Kicker"
    if kind in ("Marker", "Device", "BeamPositionMonitor"):
        return "Pickup"
    if kind == "Magnet" and element.angle:
        return "Bend"
    return "Drift" if kind in _SWITCHES else kind


def _is_on(element: Any) -> bool:
    switches = _SWITCHES.get(type(element).__name__, ())
    return any(np.any(getattr(element, name, 0)) for name in switches)


def _take_errors(magnet: Any, is_driven: bool) -> dict[str, float]:
    errors = {}
    for column, name in _MOTIONS.items():
        if value := float(getattr(magnet, name, 0.0)):
            errors[column] = value
            setattr(magnet, name, 0.0)
    if errors or is_driven:
        errors["ANCHOR"] = float(getattr(magnet, "rot_shift_anchor", 0.0))
    if relative := _take_field_error(magnet):
        errors["FIELD_ERROR"] = relative
    return errors


def _take_field_error(magnet: Any) -> float:
    """Sets the main field to its design, and scales the others with it."""
    kind = "Bend" if _kind(magnet) == "Bend" else type(magnet).__name__
    if kind in ("Bend", "RBend"):
        order, design = 0, magnet.angle
    elif kind in _ORDERS:
        order = _ORDERS[kind]
        design = getattr(magnet, f"k{order}") * magnet.length
    elif kind == "Multipole" and (magnet.hxl or magnet.main_order):
        order = 0 if magnet.hxl else int(magnet.main_order)
        design = magnet.hxl or (magnet.knl[order] if order < len(magnet.knl) else 0.0)
    else:
        return 0.0
    relative = float(magnet.get_total_knl_ksl()[0][order] / design - 1) if design else 0.0
    if relative and getattr(magnet, "rbend_model", None) == "straight-body":
        uniform = magnet.h if magnet.k0_from_h else magnet.k0
        of_k0 = float(uniform / magnet.h - 1)  # the rest is an integral along the straight axis
        relative = of_k0 + (relative - of_k0) * float(magnet.length / magnet.length_straight)
    if not 1e-14 < abs(relative) < LARGEST_FIELD_ERROR:
        return 0.0
    for name in _STRENGTHS:
        if hasattr(magnet, name) and name != f"k{order}":
            setattr(magnet, name, getattr(magnet, name) / (1 + relative))
    for name in _ARRAYS:
        array = getattr(magnet, name)
        array[:] = np.array(array) / (1 + relative)
    if order < len(magnet.knl_rel):
        magnet.knl_rel[order] = 0.0
    if order < len(magnet.knl):
        magnet.knl[order] = design if kind == "Multipole" else 0.0
    if kind in ("Bend", "RBend"):
        magnet.k0_from_h = True
    return relative


def _of_slice(errors: dict[str, float], element: Any, magnet: Any) -> dict[str, float]:
    if element is magnet or not errors:
        return errors
    if type(element).__name__.startswith("Drift"):
        return {}
    anchor = errors.get("ANCHOR", 0.0) - float(element.slice_offset)
    bent = getattr(magnet, "hxl", 0.0) / magnet.length if magnet.length else 0.0
    return errors | {"ANCHOR": anchor, "CURVATURE": float(getattr(magnet, "h", bent))}


def _rf(element: Any, cavity: Any) -> dict[str, float]:
    """As in MAD-X's columns, but for the voltage, which is in V."""
    if type(cavity).__name__ != "Cavity" or type(element).__name__.startswith("Drift"):
        return {}
    return {
        "VOLTAGE": cavity.voltage * getattr(element, "weight", 1.0),
        "FREQ": cavity.frequency * 1e-6,
        "HARMON": getattr(cavity, "harmonic", 0.0),
        "LAG": cavity.lag / 360 + getattr(cavity, "phase", 0.0) / math.tau,
    }


def _faces(element: Any, magnet: Any) -> dict[str, float]:
    """What xtrack's table lacks, in MAD-X's columns."""
    kind = _kind(element)
    if kind == "DipoleEdge":
        fed = element.e1_fd * (element.model == "linear")
        face = _soft_face(element.k, element.e1, fed, element.fint, element.hgap)
        return {} if element.model == "suppressed" else face | {"H1": element.k}
    if kind in ("Bend", "RBend"):
        entry, leaving = _face(magnet, "entry"), _face(magnet, "exit")
        gap = entry["HGAP"] or leaving["HGAP"]  # only the product with FINT counts
        fint, fintx = (end["FINT"] * end["HGAP"] / gap if gap else 0.0 for end in (entry, leaving))
        return {"E1": entry["E1"], "E2": leaving["E1"], "FINT": fint, "FINTX": fintx, "HGAP": gap}
    if kind.endswith(("BendEntry", "BendExit")):
        return _face(magnet, "entry" if kind.endswith("Entry") else "exit") | {"H1": magnet.h}
    return {}


def _face(bend: Any, end: str) -> dict[str, float]:
    def own(name: str) -> Any:
        return getattr(bend, f"edge_{end}_{name}")

    if not own("active") or own("model") == "suppressed":
        return {"E1": 0.0, "FINT": 0.0, "HGAP": 0.0}
    angle, fed = own("angle"), own("angle_fdown") * (own("model") == "linear")
    if type(bend).__name__ == "RBend":
        angle += (bend.angle + bend.rbend_angle_diff * (1 if end == "exit" else -1)) / 2
    return _soft_face(bend.h, angle, fed, own("fint"), own("hgap"))


def _soft_face(h: float, angle: float, fed: float, fint: float, hgap: float) -> dict[str, float]:
    """xtrack adds ``fed`` to the angle in the vertical plane alone, where FINT acts too."""

    def lost(face: float) -> float:
        return 2 * h * (1 + math.sin(face) ** 2) / math.cos(face)

    if not fed or not h:
        return {"E1": angle, "FINT": fint, "HGAP": hgap}
    product = (fint * hgap * lost(angle + fed) - fed) / lost(angle)
    return {"E1": angle, "FINT": math.copysign(1.0, product), "HGAP": abs(product)}
