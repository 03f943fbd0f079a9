"""Whatever a lattice has either acts as in its own code, or is named."""

import math
import re

import numpy as np
import pytest

import spinkernel as sk
from tests.lattices import peers
from tests.lattices.peers import KINDS
from tests.lattices.test_each_error import xtracks_orbit
from tests.lattices.test_esave import orbit_of

PARTS = """beam, particle=proton, pc=0.5; d: drift, l=1; k: kicker, hkick=1e-5, vkick=1e-5;
    b: sbend, l=25, angle=pi, k1=-0.006; q: quadrupole, l=1, k1=0.01; p: q; t: multipole;"""
PLACED = (
    "r: sequence, l=54; k, at=0; b, at=12.5; t, at=25; q, at=26; b, at=39.5; p, at=53; endsequence;"
)
USED = f"{PARTS} {PLACED} use, sequence=r;"


def read(saved, program):
    return sk.read_lattice(saved(program, "ring.madx"), particle="proton")


def end_in_madx(program):
    with peers.session([("x", "marker", {"l": 0})], f"beam; {program}") as mad:
        twiss = mad.twiss(tolerance=1e-12)
        return [twiss[name][-1] for name in ("x", "px", "y", "py")]


@pytest.mark.parametrize(
    "program, note",
    [
        (f'{PARTS} q, dy=4.4e-5; {PLACED} use, sequence=r; set, format="10.3f";', None),
        (f"{PARTS} q, dy=2e-4; {PLACED} q, dy=1e-3; use, sequence=r;", "ignores these.*Q .DY"),
        (f"{PARTS} q, dy=1e-3; r: line=(k, b, q, b, p); use, sequence=r;", "ignores these.*Q .DY"),
        (f"{USED} q, ktap=0.05; b, ktap=1e-5;", None),
        (f"{USED} ealing, dy=1;", "MAD-X warns.*unknown: ealing"),
        (
            f"""{PARTS} h: sequence, l=27; b, at=12.5; q, at=26, dy=1e-4; endsequence;
            r: sequence, l=55; q, at=0.5; h, at=14.5; h, at=41.5; endsequence; use, sequence=r;""",
            None,
        ),
    ],
    ids=["format", "changed", "line", "taper", "warning", "nested"],
)
def test_a_madx_file_gives_madxs_orbit(saved, program, note):
    ring = read(saved, program)
    assert orbit_of(ring)[-1] == pytest.approx(end_in_madx(program), abs=2e-8)
    assert len(ring.notes) == bool(note)
    assert not note or re.search(note, ring.notes[0])


@pytest.mark.parametrize(
    "ending",
    [
        "stop; ealign, dy=9e-4;",
        "if (1 == 1) { exit; }\n! and else\nelse { a = 1; }\nealign, dy=9e-4;",
        "m: macro = { quit; };\nexec, m; ealign, dy=9e-4;",
        'call, file="stop.seq"; ealign, dy=9e-4;',
    ],
)
def test_nothing_runs_after_a_stop(saved, ending):
    saved("stop;\n", "stop.seq")
    ring = read(saved, f"{USED} select, flag=error, range=q; ealign, dy=2e-4;\n{ending}\n")
    assert ring["Q.dy"] == 2e-4 and not ring.notes


def test_fields_that_twiss_leaves_out_act_and_are_named(saved):
    more = "q, knl={0, 0, 0.3}; b, k1s=1e-5; select, flag=error, range=p; efcomp, dkn={1e-5};"
    ring = read(saved, USED + more)
    assert (ring["Q.k2l"], ring["B:1.k1sl"], ring["P.kick_x"]) == pytest.approx((0.3, 25e-5, -1e-5))
    assert "TWISS leaves them out" in ring.notes[0] and "P (K0L)" in ring.notes[0]
    assert "orbit differs from MAD-X's own" in ring.notes[1]


@pytest.mark.parametrize("bv", [1, -1])
def test_a_moved_decapole_is_where_the_codes_part(bv):
    ring = peers.elements(-1) if bv > 0 else peers.against_the_beam(peers.elements(-1))
    ring.insert(9, ("t", "multipole", {"knl": [0, 0, 0, 0, 2e5]}))
    with peers.session(ring, bv=bv, errors={"t": "ealign, dx=5e-3, dy=1e-3;"}) as mad:
        notes = " ".join(sk.read_lattice(mad).notes)
    assert notes.count("They part at T.") == 2


def test_a_live_session_keeps_kicks_and_says_what_it_cannot_see():
    program = f"{PARTS} k, cvkick=2e-5; q, dy=1e-4; {PLACED}"
    with peers.session([("x", "marker", {"l": 0})], program) as mad:
        ring = sk.read_lattice(mad, sequence="r", particle="proton")
    assert orbit_of(ring)[-1] == pytest.approx(end_in_madx(f"{program} use, sequence=r;"), abs=1e-9)
    assert "present values, which are used for Q" in ring.notes[0]


def test_an_esave_table_fits_the_other_beam_too():
    ring, errors = sk.read_tfs(KINDS / "counter-clockwise.tfs"), KINDS / "esave.tfs"
    later = orbit_of(sk.apply_survey(ring.reversed(True), errors))
    assert later == pytest.approx(orbit_of(sk.apply_survey(ring, errors).reversed(True)), abs=1e-13)


class TestXtrack:
    @pytest.fixture
    def xt(self):
        import xtrack

        return xtrack

    def line(self, xt, **changed):
        parts = {"k": xt.Multipole(knl=[2e-5], ksl=[3e-5]), "free": xt.Drift(length=0.4)}
        for i in range(6):
            parts[f"q{i}"] = xt.Quadrupole(length=0.2, k1=-0.3)
            parts[f"b{i}"] = xt.Bend(length=2, angle=math.tau / 6, k1=-0.02)
            parts[f"d{i}"] = xt.Drift(length=1.0)
        line = xt.Line(elements=parts | changed)
        line.particle_ref = xt.Particles(mass0=1875.612793e6, q0=1, p0c=970e6)
        return line

    def test_every_field_gives_xtracks_orbit_and_tunes(self, xt):
        bend, many = {"length": 2, "angle": math.tau / 6, "k1": -0.02}, {"num_multipole_kicks": 20}
        line = self.line(
            xt,
            b0=xt.Bend(**bend, ksl=[0, 2e-3], edge_entry_angle_fdown=0.02, **many),
            b1=xt.Magnet(**bend, k0_from_h=True, edge_entry_angle=0.1, edge_exit_angle_fdown=-0.01),
            q2=xt.Quadrupole(length=0.2, k1=-0.3, knl=[0, 0, 3.0], shift_y=1e-3, **many),
            d2=xt.Sextupole(length=1.0, k2=0.1, ksl=[0, 2e-3], shift_x=1e-3, **many),
            d3=xt.UniformSolenoid(length=1.0, ks=0.05, knl=[0, 0.02], **many),
            free=xt.Drift(length=-0.1),
        )
        ring, theirs = sk.read_lattice(line), xtracks_orbit(line)
        assert np.abs(orbit_of(ring)[:-1] - theirs).max() < 1e-3 * np.abs(theirs).max()
        assert not ring.notes  # so the tunes are the same too

    def test_a_change_of_the_frame_is_refused(self, xt):
        for element in (xt.Translation(shift_y=1e-3), xt.Rotation(rot_x_rad=1e-4)):
            with pytest.raises(sk.InputError, match=rf"free \({type(element).__name__}\)"):
                sk.read_lattice(self.line(xt, free=element))

    def test_a_high_order_is_where_the_codes_part(self, xt):
        line = self.line(xt, d2=xt.Multipole(knl=[0] * 6 + [1e11], shift_x=5e-3))
        assert " ".join(sk.read_lattice(line).notes).count("They part at d2.") == 2
