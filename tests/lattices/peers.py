"""One small ring, written in the many ways that MAD-X, PTC and xtrack have.

``python -m tests.lattices.peers`` writes its tables into tests/data/lattices/kinds.
"""

import math

from tests.judges.optics import FOLDER, G

KINDS = FOLDER / "kinds"
BEAM = "beam, particle=ion, mass=1.875612793, charge=1, pc=0.97"
COLUMNS = (
    "name,keyword,s,l,angle,tilt,e1,e2,k0l,k0sl,k1l,k1sl,k2l,k2sl,ksi,lrad,hkick,vkick,"
    "hgap,fint,fintx,h1,h2,x,px,y,py,pt"
)
XTRACK_COLUMNS = (
    "name element_type s length angle rot_s_rad k0l k0sl k1l k1sl k2l k2sl hkick vkick ks "
    "x px y py delta particle_on_co p0c line_length reference_frame qx qy"
)
ERRORS = {
    "b1": "ealign, dx=1e-4, dy=2e-4, ds=-3e-4, dphi=1e-4, dtheta=-5e-5, dpsi=8e-5;",
    "b3": "efcomp, dkn={1e-4};",
    "q2": "ealign, dx=-1e-4, dy=1e-4, dphi=2e-4, dtheta=1e-4, dpsi=3e-4; efcomp, dkn={0, 2e-4};",
    "k": "efcomp, dkn={2e-5}, dks={-1e-5};",
}


def elements(sense=1, *, flat=False):
    """Names, kinds and attributes in the beam's order. ``sense`` is -1 for counter-clockwise."""
    on = 0.0 if flat else 1.0
    ring = [
        ("k", "kicker", {"hkick": 5e-5 * on, "vkick": 4e-5 * on}),
        ("sol", "solenoid", {"l": 0.5, "ks": 0.01 * on}),
        ("skew", "quadrupole", {"l": 0.2, "k1s": 0.01 * on}),
        ("sx", "sextupole", {"l": 0.2, "k2": 0.5 * on}),
    ]
    for i in range(6):
        faces = {"e1": 0.3 * sense, "e2": 0.2 * sense}
        ring += [
            (f"q{i}", "quadrupole", {"l": 0.2, "k1": -0.3, "tilt": 0.01 * on * (i == 4)}),
            ("d", "drift", {"l": 0.5}),
            (f"b{i}", "sbend", {"l": 2.0, "angle": sense * math.tau / 6, "k1": -0.02, **faces}),
            ("d", "drift", {"l": 0.5}),
        ]
    return ring


def against_the_beam(ring):
    """The same hardware, listed from its other end and described in that direction's frame."""
    opposite = {"k1", "vkick", "ks", "tilt"}  # By = k1·x and Bx and Bz change sign, as x and z do
    turned = []
    for name, kind, given in reversed(ring):
        values = {key: -value if key in opposite else value for key, value in given.items()}
        if kind == "sbend":  # under BV=-1 the faces count with the path, whose angle is -ANGLE
            values |= {"e1": -given["e2"], "e2": -given["e1"]}
            values["k0"] = given["angle"] / given["l"]  # without which they focus the wrong way
        turned.append((name, kind, values))
    return turned


def program(ring, *, bv=1, errors=None):
    lines = [f"{BEAM}, bv={bv};"]
    for name, kind, values in {element[0]: element for element in ring}.values():
        given = ", ".join(f"{key}={value!r}" for key, value in values.items())
        lines.append(f"{name}: {kind}, {given.replace('[', '{').replace(']', '}')};")
    lines.append(f"ring: line=({', '.join(name for name, *_ in ring)}); use, sequence=ring;")
    return "\n".join([*lines, with_errors(errors or {})]) + "\n"


def with_errors(errors):
    select = "select, flag=error, clear; select, flag=error"
    return "\n".join(f"{select}, range={name}; {command}" for name, command in errors.items())


def session(ring, more="", **options):
    from cpymad.madx import Madx

    mad = Madx(stdout=False)
    mad.input(program(ring, **options) + more)
    return mad


def write_twiss(mad, path):
    mad.input(f'set, format=".13g"; select, flag=twiss, column={COLUMNS};')
    mad.input(f'twiss, tolerance=1e-12, file="{path}";')
    return path


def line(ring):
    import xtrack

    with session(ring) as mad:
        made = xtrack.Line.from_madx_sequence(mad.sequence.ring)
    made.particle_ref = xtrack.Particles(
        mass0=1875.612793e6, q0=1, p0c=970e6, anomalous_magnetic_moment=G
    )
    return made


def line_of_rbends():
    """With straight bodies, a solenoid and a kick."""
    import xtrack

    parts = {"k": xtrack.Multipole(ksl=[4e-5]), "sol": xtrack.UniformSolenoid(length=1, ks=0.01)}
    for i in range(6):
        parts[f"q{i}"] = xtrack.Quadrupole(length=0.2, k1=0.6)
        parts[f"b{i}"] = xtrack.RBend(
            length_straight=2, angle=math.tau / 6, rbend_model="straight-body"
        )
        parts[f"d{i}"] = xtrack.Drift(length=0.8)
    made = xtrack.Line(elements=parts)
    made.configure_bend_model(core="bend-kick-bend", edge="full")
    made.particle_ref = xtrack.Particles(mass0=1875.612793e6, q0=1, p0c=970e6)
    return made


def sliced(made, *patterns):
    import xtrack

    cuts = [xtrack.Strategy(xtrack.Uniform(2, mode="thick"), name=name) for name in patterns]
    made.slice_thick_elements([xtrack.Strategy(None), *cuts])
    return made


def write_xtrack(made, path, **options):
    twiss = made.twiss4d(strengths=True, **options)
    twiss.to_tfs(path, include=XTRACK_COLUMNS.split(), float_precision=13, numeric_column_width=1)
    return path


def write_all(folder):
    ccw, ptc = elements(-1), "ptc_create_universe; ptc_create_layout, model=2, method=6, nst=10"
    with session(ccw) as mad:
        write_twiss(mad, folder / "counter-clockwise.tfs")
    with session(ccw, errors=ERRORS) as mad:
        write_twiss(mad, folder / "misaligned.tfs")
        mad.input(f'select, flag=error, full; esave, file="{folder}/esave.tfs";')
    with session(against_the_beam(ccw), bv=-1) as mad:
        write_twiss(mad, folder / "bv.tfs")
    with session(against_the_beam(ccw), bv=-1, errors=ERRORS) as mad:
        write_twiss(mad, folder / "bv-misaligned.tfs")
    slicing = "select, flag=makethin, slice=2; makethin, sequence=ring; use, sequence=ring;"
    with session(elements(flat=True), f"b1, k0=1.001*twopi/12; {slicing}") as mad:
        write_twiss(mad, folder / "thin.tfs")
    for time in ("true", "false"):
        with session(elements(flat=True), f"{ptc}, exact, time={time};") as mad:
            mad.input(f'set, format=".13g"; select, flag=ptc_twiss, column={COLUMNS};')
            path = folder / f"ptc-time-{time}.tfs"
            mad.input(f'ptc_twiss, closed_orbit, icase=5, no=1, pt=1e-3, file="{path}";')
    write_xtrack(line(ccw), folder / "xtrack.tfs")
    write_xtrack(line(ccw), folder / "xtrack-reverse.tfs", reverse=True)
    write_xtrack(line_of_rbends(), folder / "xtrack-rbends.tfs")
    write_xtrack(sliced(line_of_rbends(), "b.*", "sol"), folder / "xtrack-sliced.tfs")


if __name__ == "__main__":
    KINDS.mkdir(exist_ok=True)
    write_all(KINDS)
