"""The judge's rings in MAD-X and xtrack.

``python -m tests.judges.optics`` writes the tables in tests/data/lattices.
"""

import json
from pathlib import Path

from tests.judges import lorentz

FOLDER = Path(__file__).parents[1] / "data" / "lattices"
G = -0.14298727202056769
COLUMNS = "name,keyword,s,l,angle,tilt,e1,e2,k0l,k0sl,k1l,ksi,lrad,x,px,y,py,pt"
XTRACK_COLUMNS = "name element_type s length angle rot_s_rad k1l ks x px y py delta"
STRENGTHS = {"SBEND": "angle", "QUADRUPOLE": "k1", "SOLENOID": "ks", "KICKER": "vkick"}

OFFSET = lorentz.fodo(1, offset=2e-4)
ROLLED = lorentz.fodo(2, offset=1e-4, roll=1e-4, ksi=0.02)
TILTED = lorentz.fodo(3, offset=2e-4, tilt=2e-4)
SOLENOIDS = lorentz.fodo(1, offset=2e-4, tilt=2e-4, ksi=0.02)


def madx(ring):
    """A MAD-X session that holds the ring with its errors."""
    from cpymad.madx import Madx

    mad = Madx(stdout=False)
    mad.input("beam, particle=ion, mass=1.875612793, charge=1, pc=0.97;")
    for m in {magnet.name: magnet for magnet in ring}.values():
        per_metre = m.length if m.kind in ("QUADRUPOLE", "SOLENOID") else 1
        strength = f", {STRENGTHS[m.kind]}={m.strength / per_metre}" if m.strength else ""
        bend = f", e1={m.e1}, e2={m.e2}, tilt={m.tilt}" if m.kind == "SBEND" else ""
        mad.input(f"{m.name}: {m.kind}, l={m.length}{strength}{bend};")
    mad.input(f"ring: line=({','.join(m.name for m in ring)}); use, sequence=ring;")
    for m in ring:
        if m.dx or m.dy or m.roll:
            mad.input(f"select, flag=error, clear; select, flag=error, range={m.name};")
            mad.input(f"ealign, dx={m.dx}, dy={m.dy}, dpsi={m.roll};")
    return mad


def write_madx(mad, path):
    mad.input(f'set, format=".15g"; select, flag=twiss, column={COLUMNS};')
    mad.input(f'twiss, tolerance=1e-12, file="{path}";')
    return path


def xtrack_line(mad, kicks=80):
    import xtrack

    line = xtrack.Line.from_madx_sequence(mad.sequence.ring, apply_madx_errors=True)
    line.particle_ref = xtrack.Particles(
        mass0=1875.612793e6, q0=1, p0c=970e6, anomalous_magnetic_moment=G
    )
    line.configure_spin("auto")
    for element in line.elements:
        if hasattr(element, "num_multipole_kicks"):
            element.integrator, element.num_multipole_kicks = "uniform", kicks
    return line


def xtrack_spin(line):
    """xtrack's twiss, and its axis and tune from three spins tracked on the closed orbit."""
    twiss = line.twiss4d(strengths=True)
    start = {name: twiss[name][0] for name in ("x", "px", "y", "py")}
    spins = line.build_particles(**start | {"zeta": [0, 0, 0]})
    spins.spin_x, spins.spin_y, spins.spin_z = [1, 0, 0], [0, 1, 0], [0, 0, 1]
    line.track(spins)
    axis, tune = lorentz.axis_and_tune([spins.spin_x, spins.spin_y, spins.spin_z])
    return twiss, {"axis": axis.tolist(), "tune": tune}


def write_xtrack(twiss, path):
    kept = [*XTRACK_COLUMNS.split(), "particle_on_co", "p0c", "line_length", "values_at"]
    twiss.to_tfs(path, include=kept, float_precision=15, numeric_column_width=1)
    return path


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with madx(ROLLED) as session:
        write_madx(session, FOLDER / "rolled.tfs")
    with madx(OFFSET) as session:
        write_madx(session, FOLDER / "offset.tfs")
        recorded = {"offset.tfs": xtrack_spin(xtrack_line(session, 400))[1]}
    with madx(TILTED) as session:
        table, recorded["tilted-xtrack.tfs"] = xtrack_spin(xtrack_line(session, 400))
        write_xtrack(table, FOLDER / "tilted-xtrack.tfs")
    with madx(SOLENOIDS) as session:
        recorded["solenoids"] = xtrack_spin(xtrack_line(session, 400))[1]
    (FOLDER / "xtrack.json").write_text(json.dumps(recorded, indent=1) + "\n")
