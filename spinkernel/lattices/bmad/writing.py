"""A ring as a Bmad lattice, whose elements hold their errors."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from ...errors import InputError
from ...model.description import beam
from ...model.elements import Element
from ...model.elements.poles import by_order
from ...model.setup import Setup
from ..motions import for_bmad
from ..parts import LINE, Part, Unwritable, attributes, stable_phase
from .elements import thin_solenoid_map

REMEDY = "Take that out, or give it in another form"
RESERVED = frozenset(
    """beam beam_start beginning bmad_com call calc_reference_orbit combine_consecutive_elements
    debug_marker end end_file expand_lattice line list merge_elements no_digested no_superimpose
    parameter parser_debug particle_start print redef remove_elements return root setenv
    slice_lattice space_charge_com start_branch_at superimpose title use use_local_lat_file
    write_digested ab_multipole ac_kicker beambeam beginning_ele capillary converter crab_cavity
    crystal custom def_bmad_com def_line def_mad_beam def_parameter def_particle_start def_ptc_com
    detector diffraction_plate drift e_gun ecollimator elseparator em_field feedback fiducial fixer
    floor_shift foil fork girder gkicker group hkicker hybrid instrument kicker lcavity lens marker
    mask match mirror monitor multilayer_mirror multipole null_ele octupole overlay patch
    photon_fork photon_init pickup pipe quadrupole ramper rbend rcollimator rf_bend rfcavity
    sad_mult sample sbend sextupole sol_quad solenoid taylor thick_multipole undulator vkicker
    wiggler""".split()  # noqa: SIM905
)
# Their mass in MeV, charge and G, to tell them by
_SPECIES = {
    "deuteron": (1875.613, 1, -0.1429873),
    "proton": (938.272, 1, 1.792847),
    "antiproton": (938.272, -1, 1.792847),
    "helion": (2808.392, 2, -4.184153),
    "electron": (0.510999, -1, 1.159652e-3),
    "positron": (0.510999, 1, 1.159652e-3),
    "muon": (105.6584, -1, 1.165921e-3),
    "antimuon": (105.6584, 1, 1.165921e-3),
}
_ALIKE = 1e-4  # relative
_ORDERS = {"sbend": (1, 2), "quadrupole": (1,), "sextupole": (2,), "octupole": (3,)}
# Bmad's standard maps put kicks and multipoles at a magnet's ends.
_THROUGH_THE_FIELD = {"tracking_method": "runge_kutta", "spin_tracking_method": "tracking"}


def fitted(elements: Sequence[Element]) -> Sequence[Element]:
    return elements


def definition(part: Part, setup: Setup) -> str:
    kind, words = _class_of(part, setup)
    lines = textwrap.wrap(", ".join([f"{part.name}: {kind}", *words]).replace(" = ", "="), 100)
    return " &\n  ".join(lines)


def _class_of(part: Part, setup: Setup) -> tuple[str, list[str]]:
    element, length, kind = part.element, part.length, part.kind
    values: dict[str, Any] = {"l": length}
    if kind == "drift":
        return "drift" if length else "marker", attributes(values)
    if kind == "rotation":
        from scipy.spatial.transform import Rotation

        x, y, z, w = Rotation.from_matrix(element.matrix).as_quat().tolist()
        terms = [f"{{s{axis}:{k!r}|}}" for axis, k in zip("1xyz", (w, x, y, z), strict=True)]
        drift = [f"{{{n}:{length!r}|{n + 1}}}" for n in (1, 3) if length]
        return "taylor", [*attributes(values), *drift, *terms]
    if kind == "rfcavity":
        phase = element.voltage and 0.5 - stable_phase(setup)
        values |= {"voltage": element.voltage, "harmon": element.harmonic, "phi0": phase}
        return kind, attributes(values)
    if kind == "dipedge" or (kind == "sbend" and not length):
        raise Unwritable("a bend or a pole face with no length")
    if kind == "solenoid" and part.ksi and not length:
        return "taylor", _thin_solenoid(part, setup)
    motion = for_bmad(part.motion, length, part.angle, part.tilt if kind == "sbend" else 0.0)
    if kind != "sbend":
        motion["tilt"] = motion.pop("roll", 0.0) + part.tilt
    if kind == "monitor":
        return kind, attributes(values | motion)
    if not length and part.poles and kind in ("quadrupole", "solenoid"):
        kind = "thick_multipole"  # since Bmad gives those no gradient without a length
    values |= _fields(part) | motion | (_THROUGH_THE_FIELD if length else {})
    return kind, attributes(values, always=["fintx"] * bool(values.get("fint")))


def _fields(part: Part) -> dict[str, Any]:
    size, length, values = 1 + part.field_error, part.length, dict[str, Any]()
    orders = [size * strength for strength in by_order(part.poles)]
    if part.kind == "sbend":
        values = {"angle": part.angle, "dg": part.excess / length, "ref_tilt": part.tilt}
        values |= part.faces | {"hgapx": part.faces["hgap"]}
        values |= {} if getattr(part.element, "fringe", True) else {"spin_fringe_on": "F"}
    elif part.kind == "kicker":
        values, orders[0] = {"hkick": -orders[0].real, "vkick": orders[0].imag}, 0j
    elif part.kind == "solenoid" and length:
        values = {"ks": size * part.ksi / length}
    for n in _ORDERS.get(part.kind, ()) if length else ():
        values[f"k{n}"], orders[n] = orders[n].real / length, 1j * orders[n].imag
    for n, k in enumerate(orders):
        values |= {f"b{n}": k.real / math.factorial(n), f"a{n}": k.imag / math.factorial(n)}
    if any(orders):
        values["scale_multipoles"] = "F"
    if part.kind == "quadrupole" and length:
        values["fringe_type"] = "full"
    return values


def _thin_solenoid(part: Part, setup: Setup) -> list[str]:
    """As a map of the spin alone."""
    is_sliced = getattr(part.element, "field_length", 0.0)
    if is_sliced or part.poles or part.motion.keys() & {"pitch", "yaw"}:
        raise Unwritable("a solenoid with no length that steers or focuses")
    terms = thin_solenoid_map((1 + part.field_error) * part.ksi, beam(setup))
    return [
        f"{{s{'1xyz'[axis]}:{value!r}|{powers.index(1) + 1 if any(powers) else ''}}}"
        for (axis, powers), value in terms.items()
    ]


def _species(setup: Setup) -> str:
    own = setup.particle.mass, setup.particle.charge, setup.particle.G
    for name, known in _SPECIES.items():
        if all(math.isclose(a, b, rel_tol=_ALIKE) for a, b in zip(own, known, strict=True)):
            return name
    raise InputError(
        f"the particle cannot be written as .bmad, which names its species: give it the mass, "
        f"the charge and the G of one of {', '.join(_SPECIES)}"
    )


def program(setup: Setup, parts: list[Part], definitions: list[str]) -> Iterator[str]:
    yield f"parameter[particle] = {_species(setup)}"
    yield f"parameter[p0c] = {setup.momentum * 1e6!r}"
    yield "parameter[geometry] = closed"
    if eta := float(beam(setup).eta):
        yield f"parameter[electric_dipole_moment] = {eta!r}"
    yield from definitions
    yield " &\n  ".join(textwrap.wrap(f"{LINE}: line = ({', '.join(p.name for p in parts)})", 100))
    yield f"use, {LINE}"
