"""A setup's ring in the judges' terms, and random errors to put on it."""

from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

import spinkernel as sk
from tests.judges.electric import ElectricJudge, Element
from tests.judges.geometry import Motion
from tests.judges.lorentz import Judge, Magnet

MOTIONS = ("dx", "dy", "ds", "roll", "pitch", "yaw")


def drawn(setup, sizes, seed, count=None):
    """Gaussian values for the settings that patterns such as ``"Q*.dy"`` match."""
    draw, found = np.random.default_rng(seed).normal, {}
    for pattern, size in sizes.items():
        names, _, parameter = pattern.partition(".")
        for element in setup.elements:
            if fnmatchcase(element.name, names):
                found[f"{element.name}.{parameter}"] = draw(0, size, count)
    return found


def every_error(pattern, size):
    return {f"{pattern}.{name}": size for name in (*MOTIONS, "field_error")}


def _errors(element):
    motion = Motion(*(getattr(element, name) for name in MOTIONS))
    return {"motion": motion, "field_error": element.field_error}


def magnetic(setup, gap=0.004):
    """The judge and its ring, for a clockwise setup with no driver and single-plane steerers."""
    ring = []
    for e in setup.elements:
        if isinstance(e, sk.Dipole):
            shape = {"e1": e.e1, "e2": e.e2, "k1l": e.k1l, "gap": 4 * e.fint * e.hgap or None}
            ring.append(Magnet(e.name, "SBEND", e.length, e.angle, **shape, **_errors(e)))
            continue
        kind, strength = "DRIFT", 0.0
        if isinstance(e, sk.Quadrupole):
            kind, strength = "QUADRUPOLE", e.k1l
        elif isinstance(e, sk.Sextupole):
            kind, strength = "SEXTUPOLE", e.k2l
        elif isinstance(e, sk.Solenoid):
            kind, strength = "SOLENOID", -e.angle / (1 + setup.G)
        elif isinstance(e, sk.Steerer):
            kind, strength = ("HKICKER", e.kick_x) if e.kick_x else ("VKICKER", e.kick_y)
        ring.append(Magnet(e.name, kind, e.length, strength, **_errors(e) if strength else {}))
    return Judge(setup.mass, setup.G, setup.momentum, setup.eta, gap), ring


def electric(setup, **options):
    """The same for a ring with electric bends."""
    ring = []
    for e in setup.elements:
        if isinstance(e, sk.ElectricBend):
            ring.append(
                Element(e.name, "BEND", e.length, e.angle, e.index, e.magnetic, **_errors(e))
            )
        elif isinstance(e, sk.ElectricQuadrupole | sk.Quadrupole):
            kind = "QUADRUPOLE" if isinstance(e, sk.Quadrupole) else "EQUAD"
            ring.append(Element(e.name, kind, e.length, e.k1l, **_errors(e)))
        elif isinstance(e, sk.FieldRegion):
            fields = {"e": (e.e_x, e.e_y, e.e_z), "b": (e.b_x, e.b_y, e.b_z)}
            ring.append(Element(e.name, "REGION", e.length, **fields, **_errors(e)))
        else:
            ring.append(Element(e.name, "DRIFT", e.length))
    beam = setup.mass, setup.G, setup.momentum, setup.charge, setup.particle.spin, setup.edm
    return ElectricJudge(*beam, **options), ring


def hard_edged_turn(setup, start, delta=0.0):
    """The judge's x, px, y, py and spin matrix after a turn, in the limit of no gap."""
    judge, ring = magnetic(setup)
    # In fields that stay as they are, each is weaker by this for the judge's own momentum.
    ring = [replace(m, field_error=(1 + m.field_error) / (1 + delta) - 1) for m in ring]
    scale = np.array([1, 1 + delta, 1, 1 + delta])

    def result(at_gap):
        orbits, matrix = at_gap.turn(ring, start / scale)
        return np.hstack([orbits[-1] * scale, matrix.ravel()])

    limit = replace(judge, momentum=judge.momentum * (1 + delta))._no_gap(result, 2)
    return limit[:4], limit[4:].reshape(3, 3)


NINE = ("x", "px", "y", "py", "zeta", "delta", "spin_x", "spin_y", "spin_z")


def columns_of(tracked, names=NINE):
    """The variables of ``track_particles`` on a last axis."""
    return np.stack([tracked[name].values for name in names], axis=-1)


def spin_matrices(setup, start, turns=1):
    """Our six coordinates and spin matrix after whole turns, from three particles."""
    given = dict(zip(NINE, start, strict=False)) | dict(zip(NINE[6:], np.eye(3), strict=True))
    ends = columns_of(sk.track_particles(setup, given, [turns]))[:, 0]
    return ends[0, :6], ends[:, 6:].T


def orbit_of(setup):
    """x, px, y, py behind each element, as the judges give them."""
    found = sk.closed_orbit(setup)
    return np.column_stack([found[name] for name in ("x", "px", "y", "py")])


def small_ring(cells=6, *, gradient=0.0, soft=0.0, twist=0.0, k2l=0.0, **settings):
    """A FODO ring with one element of every magnetic kind, and bends that need two slices."""
    elements, angle = [], np.pi / cells
    for i in range(2 * cells):
        shape = {"e1": 0.1, "e2": 0.03, "k1l": gradient, "hgap": soft, "fint": 0.25}
        elements += [
            sk.Quadrupole(f"Q{i}", (0.1, -0.14)[i % 2], length=0.3),
            sk.Monitor(f"M{i}"),
            sk.Steerer(f"K{i}", planes="xy"[i % 2], length=0.2),
            sk.Drift(f"L{i}", length=2.5),
            sk.Dipole(f"B{i}", angle, length=3.6, **shape),
            sk.Drift(f"N{i}", length=2.5),
            sk.Sextupole(f"X{i}", k2l * (-1) ** i, length=0.2),
        ]
    elements.append(sk.Solenoid("S1", twist, length=1.0))
    ring = sk.Setup(elements, particle="deuteron", momentum=970, clockwise=True, orbit="closed")
    return ring.replace(**settings)


def in_madx(setup):
    """A MAD-X session with a clockwise ring, and its quadrupoles' offsets and rolls."""
    from cpymad.madx import Madx

    lines = [f"beam, particle=ion, mass={setup.mass / 1e3}, charge=1, pc={setup.momentum / 1e3};"]
    for e in setup.elements:
        kind = "drift"
        if isinstance(e, sk.Dipole):
            kind = f"sbend, angle={e.angle}, e1={e.e1}, e2={e.e2}"
        elif isinstance(e, sk.Quadrupole):
            kind = f"quadrupole, k1={e.k1l / e.length}"
        elif isinstance(e, sk.Sextupole):
            kind = f"multipole, knl={{0, 0, {e.k2l}}}"
        elif isinstance(e, sk.Steerer):
            kind = f"hkicker, kick={e.kick_x}" if e.planes == "x" else f"vkicker, kick={e.kick_y}"
        elif isinstance(e, sk.Monitor):
            kind = "monitor"
        lines.append(f"{e.name}: {kind}, l={e.length};")
    lines.append(f"ring: line=({','.join(e.name for e in setup.elements)}); use, sequence=ring;")
    for e in setup.elements:
        if isinstance(e, sk.Quadrupole):
            lines.append(f"select, flag=error, clear; select, flag=error, range={e.name};")
            lines.append(f"ealign, dx={e.dx}, dy={e.dy}, dpsi={e.roll};")
    mad = Madx(stdout=False)
    mad.input("\n".join(lines))
    return mad
