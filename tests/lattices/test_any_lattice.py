"""read_lattice: files and live objects, with their errors as settings."""

import gzip
import json
import sys

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.cli import main
from tests.judges import naive
from tests.lattices import peers
from tests.lattices.peers import ERRORS, KINDS
from tests.lattices.test_esave import orbit_of

CCW = peers.elements(-1)


def axis(setup):
    return naive.axes(sk.spin_orbit(setup))


def surveyed(design="counter-clockwise"):
    return sk.apply_survey(sk.read_tfs(KINDS / f"{design}.tfs"), KINDS / "esave.tfs")


def test_a_table_is_read_as_read_tfs_reads_it_whatever_its_name(saved):
    path = saved(gzip.compress((KINDS / "bv.tfs").read_bytes()), "ring.madx")
    assert sk.read_lattice(path, edm=1e-19) == sk.read_tfs(path, edm=1e-19)
    with pytest.raises(sk.InputError, match="leave out sequence"):
        sk.read_lattice(path, sequence="ring")


def test_what_is_no_lattice_is_refused_and_not_run(saved):
    with pytest.raises(sk.InputError, match="not a TFS table, a MAD-X file or xtrack's JSON"):
        sk.read_lattice(saved("element,dy\nQ1,1\n", "survey.csv"))
    with pytest.raises(sk.InputError, match="not a dict"):
        sk.read_lattice({})


@pytest.mark.parametrize(
    "module, name, content, extra",
    [("cpymad.madx", "ring.madx", "beam;", "madx"), ("xtrack", "ring.json", "{}", "xtrack")],
)
def test_a_missing_extra_is_named(saved, monkeypatch, module, name, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sk.InputError, match=rf'pip install "\.\[{extra}\]"'):
        sk.read_lattice(saved(content, name))


class TestMadx:
    @pytest.mark.parametrize("design, bv", [("counter-clockwise", 1), ("bv", -1)])
    def test_a_session_gives_what_its_esave_table_gives_and_stays_as_it_was(self, design, bv):
        ring = CCW if bv > 0 else peers.against_the_beam(CCW)
        with peers.session(ring, "twiss;", bv=bv, errors=ERRORS) as mad:
            mad.history, before = [], mad.table.twiss.y.copy()
            setup = sk.read_lattice(mad)
            assert mad.history == [] and (mad.table.twiss.reload("y") == before).all()
        assert setup["Q2.field_error"] == pytest.approx(2e-4 / (-0.06 * bv))
        assert axis(setup) == pytest.approx(axis(surveyed(design)), abs=1e-9)

    def test_a_file_is_run_in_its_folder_and_its_ring_outlives_it(self, saved):
        called = saved(peers.program(CCW, errors=ERRORS), "ring.seq")
        setup = sk.read_lattice(saved('call, file="ring.seq";\nstop;\n', "job"), sequence="RING")
        called.unlink()
        stored = sk.Setup.from_json(setup.to_json())
        assert axis(stored) == pytest.approx(axis(surveyed()), abs=1e-9)

    def test_the_command_line_takes_a_file_and_its_sequence(self, saved, capsys):
        path = saved(peers.program(CCW, errors=ERRORS), "ring.madx")
        with pytest.raises(SystemExit, match="0"):
            main(["orbit", "--lattice", str(path), "--sequence", "ring", "--json"])
        found = json.loads(capsys.readouterr().out)["axis_x"]
        assert found == pytest.approx(axis(surveyed())[0], abs=1e-9)

    def test_sliced_bends_keep_their_angle_and_corrections_their_kicks(self, tmp_path):
        ring = [*peers.elements(), ("m", "monitor", {"l": 0})]
        more = """b1, k0=1.001*twopi/12; select, flag=makethin, slice=3;
            makethin, sequence=ring, makedipedge; use, sequence=ring;
            select, flag=error, pattern="^q1..2"; efcomp, dkn={1e-5, 1e-4}, dks={2e-5, 3e-4};
            twiss; correct, plane=y, mode=svd;"""
        with mad_in(tmp_path, ring, more) as mad:
            setup, twiss = sk.read_lattice(mad), mad.twiss(tolerance=1e-12)
            theirs = np.column_stack([twiss.x, twiss.px, twiss.y, twiss.py])
        assert setup["B1..2.field_error"] == pytest.approx(1e-3)
        assert abs(setup["K.kick_y"] - 4e-5) > 1e-6
        assert np.abs(orbit_of(setup)[: len(theirs)] - theirs).max() < 3e-3 * np.abs(theirs).max()

    def test_misalignments_in_definitions_and_placements_count_once(self, saved):
        program = """beam, particle=proton, pc=0.5; b: sbend, l=25, angle=pi, k1=-0.006;
            q: quadrupole, l=1, k1=1e-3; p: q, dx=3e-4; v = 1e-4;
            half: sequence, l=27; b, at=12.5; q, at=26, dy:=2*v; endsequence;
            r: sequence, l=55; half, at=13.5; b, at=39.5; q, at=53; p, at=54.5; endsequence;"""
        setup = sk.read_lattice(saved(program, "r.madx"), sequence="r", particle="proton")
        assert [setup[name] for name in ("Q:1.dy", "Q:2.dy", "P.dx")] == [2e-4, 0, 3e-4]

    def test_a_line_in_a_file_can_be_named(self, saved):
        path = saved(peers.program(CCW).replace("use, sequence=ring;", ""), "ring.madx")
        assert sk.read_lattice(path, sequence="ring").circumference == pytest.approx(20.1)
        with pytest.raises(sk.InputError, match="has no sequence"):
            sk.read_lattice(path, sequence="other")

    def test_a_sequence_that_is_not_in_use_stays_so(self):
        from cpymad.madx import Madx

        with Madx(stdout=False) as mad:
            mad.input("""b: sbend, l=25, angle=pi, k1=-0.006; e: elseparator, l=1;
                r: sequence, l=52, refer=entry; b, at=0; e, at=25; b, at=1, from=e; endsequence;
                s: sequence, l=1; endsequence;""")
            with pytest.raises(sk.InputError, match="name one of r, s"):
                sk.read_lattice(mad)
            with pytest.raises(sk.InputError, match="give the momentum"):
                sk.read_lattice(mad, sequence="r")
            setup = sk.read_lattice(mad, sequence="r", momentum=970)
            assert not mad.sequence.r.is_expanded
            mad.input("e, ey=0.1;")
            with pytest.raises(sk.InputError, match=r"E \(ELSEPARATOR\)"):
                sk.read_lattice(mad, sequence="r", momentum=970)
        assert setup.spin_tune == pytest.approx(naive.G * setup.gamma, abs=1e-9)

    @pytest.mark.parametrize(
        "program, message",
        [
            ('call, file="missing.seq";', "MAD-X stopped.*missing.seq"),
            ("beam;", "has no sequence"),
            ("beam; q: quadrupole, l=1, k1=9; r: line=(q); use, sequence=r;", "no stable closed"),
        ],
    )
    def test_a_file_that_gives_no_ring_says_why(self, saved, program, message):
        with pytest.raises(sk.InputError, match=message):
            sk.read_lattice(saved(program, "ring.madx"))


def mad_in(folder, ring, more):
    """CORRECT writes files where it runs."""
    return peers.session(ring, f'chdir, dir="{folder}"; {more}')


class TestXtrack:
    @pytest.fixture
    def line(self):
        line = peers.line(CCW)
        line.configure_bend_model(core="bend-kick-bend", edge="full", num_multipole_kicks=30)
        for name, anchor in (("b1", 0.5), ("q2", 0.0), ("q4", 0.1)):
            line.set(name, shift_x=1e-4, shift_y=2e-4, shift_s=-3e-4, rot_shift_anchor=anchor)
            line.set(name, rot_x_rad=1e-4, rot_y_rad=-5e-5, rot_s_rad_no_frame=8e-5)
        line["b3"].knl[0], line["b4"].k0 = 1e-4, 1.0001 * line["b4"].h
        line["q3"].knl[1], line["q3"].ksl[0] = 3e-4, 1e-5
        return line

    @pytest.mark.parametrize("patterns", [(), ("b[1-4]", "q2")], ids=["whole", "sliced"])
    def test_a_line_gives_xtracks_orbit_and_stays_as_it_was(self, line, patterns):
        line = peers.sliced(line, *patterns) if patterns else line
        before = str(line.to_dict())
        setup = sk.read_lattice(line)
        assert str(line.to_dict()) == before
        assert setup["q3.field_error"] == pytest.approx(-5e-3)
        twiss = line.twiss4d()
        theirs = np.column_stack([twiss.x, twiss.px, twiss.y, twiss.py])[1:]
        second_order = 1e-6 if patterns else 1e-7  # which a face that is a row of its own lacks
        assert np.abs(orbit_of(setup)[: len(theirs)] - theirs).max() < second_order

    def test_a_straight_bend_has_its_errors_also_when_sliced(self, line):
        line = peers.line_of_rbends()
        line.set("b1", shift_y=1e-4, rot_x_rad=1e-4)
        line["b2"].knl[0] = 1e-4
        twiss, orbit = line.twiss4d(), orbit_of(sk.read_lattice(peers.sliced(line, "b.*")))
        theirs = [twiss[name][0] for name in ("x", "px", "y", "py")]
        assert orbit[-1] == pytest.approx(theirs, abs=1e-9)

    def test_a_small_design_tilt_of_a_bend_is_pointed_out(self, line):
        assert not sk.read_lattice(line).notes
        line["b0"].rot_s_rad = 1e-4
        assert "rot_s_rad_no_frame" in sk.read_lattice(line).notes[0]

    def test_json_gives_the_same_ring_and_prints_nothing(self, line, saved, tmp_path, capsys):
        line.to_json(tmp_path / "line.json")
        capsys.readouterr()
        assert sk.read_lattice(tmp_path / "line.json") == sk.read_lattice(line)
        assert capsys.readouterr() == ("", "")
        with pytest.raises(sk.InputError, match="not a line that xtrack can load"):
            sk.read_lattice(saved('{"elements": ', "cut.json"))
