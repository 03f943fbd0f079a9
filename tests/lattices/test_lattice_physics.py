"""Lattices against the integration through fields in lorentz.py, and against xtrack."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import spinkernel as sk
from spinkernel.model.dynamics.stable_axis import one_turn
from spinkernel.model.elements.on_orbit import (
    OrbitDipole,
    OrbitKick,
    OrbitQuadrupole,
    OrbitSolenoid,
)
from spinkernel.model.particle import as_particle, beam_of
from tests.judges import lorentz, optics
from tests.judges.lorentz import Judge, Magnet, axis_and_tune

XTRACK = json.loads((optics.FOLDER / "xtrack.json").read_text())
ALL_ENDS = ("SBEND", "QUADRUPOLE", "SOLENOID")
PROTON = as_particle("proton")
FAST_PROTONS = Judge(PROTON.mass, PROTON.G, 10_000.0, gap=0.001)


def read(path, **options):
    return axis_and_tune(sk.read_tfs(path, **options).one_turn_matrix)


def gaps(one, other):
    """The largest difference in the axis, and that in the tune."""
    one, other = ((x["axis"], x["tune"]) if isinstance(x, dict) else x for x in (one, other))
    return np.abs(np.subtract(one[0], other[0])).max(), abs(one[1] - other[1])


def agree(one, other, axis, tune):
    found = gaps(one, other)
    assert found[0] < axis and found[1] < tune, found


def miss(element, matrix, judge):
    """The rotation that is left between an element's and the judge's."""
    particle = sk.Particle(judge.mass, 1, judge.G, 1)
    beam = beam_of(particle, judge.momentum, 0.0, -1.0)._replace(eta=judge.eta)
    ours = Rotation.from_quat(one_turn([element], beam)[:4], scalar_first=True)
    return (ours * Rotation.from_matrix(matrix).inv()).magnitude()


def crossing(judge, magnet, orbit=(6e-4, -2e-4, 4e-4, -1e-4)):
    """What a lattice element takes from a table, and the judge's rotation, for a gap of 0."""
    wide, narrow = (replace(judge, gap=g * judge.gap).through(magnet, orbit) for g in (2, 1))
    after, matrix = (2 * near - far for near, far in zip(narrow, wide, strict=True))
    return {"orbit": [orbit, after], "field_length": magnet.length}, matrix


def test_the_judge_gives_g_gamma_and_the_edm_tilt_in_an_ideal_ring():
    setup = sk.cosy(edm=1e-17, edm_sign="bmt", clockwise=True)
    axis, tune = Judge(eta=setup.eta).hard_edged(lorentz.fodo(0))
    assert tune == pytest.approx(setup.spin_tune, abs=1e-10)
    assert axis == pytest.approx([-math.sin(setup.xi), math.cos(setup.xi), 0], abs=1e-8)


@pytest.mark.parametrize("judge", [Judge(gap=0.001, eta=0.01), FAST_PROTONS], ids=["d", "p"])
@pytest.mark.parametrize("tilt", [0.0, 0.3, math.pi / 2])
def test_a_bend_with_face_angles_matches_the_judge(judge, tilt):
    magnet = Magnet("B", "SBEND", 3.0, 0.26, e1=0.13, e2=-0.05, tilt=tilt)
    table, matrix = crossing(judge, magnet)
    bend = OrbitDipole("B", 0.26, e1=0.13, e2=-0.05, tilt=tilt, **table)
    error = miss(bend, matrix, judge)
    assert error < (2e-9 if judge.G < 0 else 3e-7)  # of second order in the orbit
    assert miss(replace(bend, fringe=False), matrix, judge) > 200 * error


@pytest.mark.parametrize("ksi", [0.02, -1.0, 3.6, 9.0])
@pytest.mark.parametrize("judge", [Judge(gap=0.001), FAST_PROTONS], ids=["d", "p"])
def test_a_solenoid_matches_the_judge_up_to_a_snake_and_beyond(judge, ksi):
    table, matrix = crossing(judge, Magnet("S", "SOLENOID", 6.0, ksi))
    angle = -(1 + judge.G) * ksi
    error = miss(OrbitSolenoid("S", angle, **table), matrix, judge)
    assert error < 0.005 * miss(sk.Solenoid("S", angle), matrix, judge)


@pytest.mark.parametrize("kind, strength", [("QUADRUPOLE", 0.13), ("KICKER", 5e-4)])
@pytest.mark.parametrize("fringe", [True, False])
def test_a_straight_magnet_matches_the_judge(kind, strength, fringe):
    judge = Judge(gap=0.001, eta=0.01, blind=() if fringe else (kind,))
    table, matrix = crossing(judge, Magnet("M", kind, 0.3, strength, dx=1e-3, roll=0.1))
    assert miss(OrbitKick("M", fringe=fringe, **table), matrix, judge) < 1e-9


def test_thin_quadrupoles_and_steerers_have_the_signs_of_real_ones():
    judge, centred = Judge(gap=0.001, eta=0.01), (0, 0, 0, 0)
    errors = {"dx": 2e-4, "dy": -1e-4, "roll": 0.2}
    table, matrix = crossing(
        judge, Magnet("Q", "QUADRUPOLE", 0.05, 0.01, **errors), (1e-3, 0, 5e-4, 0)
    )
    assert miss(sk.Quadrupole("Q", 0.01, x=1e-3, y=5e-4, **errors), matrix, judge) < 2e-9
    table, _ = crossing(judge, Magnet("Q", "QUADRUPOLE", 0.05, 0.01), (1e-3, 0, 5e-4, 0))
    assert miss(OrbitQuadrupole("Q", 0.01, **errors, **table), matrix, judge) < 2e-9
    table, matrix = crossing(judge, Magnet("K", "KICKER", 0.1, 3e-5, roll=0.5), centred)
    _, kick_x, _, kick_y = table["orbit"][1]
    assert miss(sk.Steerer("K", kick_x, kick_y), matrix, judge) < 1e-11


def test_fringes_undo_most_of_a_pitch_and_make_a_height_count():
    judge, ideal = Judge(gap=0.001), Magnet("B", "SBEND", 1.8, 0.26)
    table, upright = crossing(judge, ideal, (0, 0, 0, 0))
    bend = OrbitDipole("B", 0.26, **table)
    pitched = crossing(judge, replace(ideal, pitch=1e-4), (0, 0, 0, 0))[1]
    bare = miss(sk.Dipole("B", 0.26, pitch=1e-4), upright, judge)
    assert bare == pytest.approx((1 + judge.G) * 0.26e-4, rel=1e-3)
    assert miss(bend, pitched, judge) < 0.01 * bare
    assert miss(replace(bend, pitch=1e-4), pitched, judge) < 0.01 * bare
    raised = crossing(judge, replace(ideal, dy=3e-4), (0, 0, 0, 0))[1]
    assert miss(replace(bend, dy=3e-4), raised, judge) < 0.02 * miss(bend, raised, judge)


def test_a_rolled_bend_has_a_longitudinal_field_that_only_its_fringes_cancel():
    magnet, roll = Magnet("B", "SBEND", 1.8, 0.26, roll=2e-4), 2e-4
    judge, blind = Judge(gap=0.001), Judge(gap=0.001, blind=ALL_ENDS)
    table, whole = crossing(judge, magnet, (0, 0, 0, 0))
    body = crossing(blind, magnet, (0, 0, 0, 0))[1]
    hidden = (1 + judge.G) * roll * (1 - math.cos(0.26))
    bend = OrbitDipole("B", 0.26, **table)
    assert miss(replace(bend, fringe=False), body, judge) == pytest.approx(hidden, rel=0.01)
    assert miss(bend, whole, judge) < 0.03 * hidden


def test_offset_quadrupoles_give_xtracks_spin_without_fringes_and_the_judges_with():
    path = optics.FOLDER / "offset.tfs"
    agree(read(path, fringe=False), XTRACK["offset.tfs"], 2e-8, 1e-8)
    judged = Judge().hard_edged(optics.OFFSET)
    agree(read(path), judged, 2e-8, 1e-10)
    assert gaps(XTRACK["offset.tfs"], judged)[0] > 3e-6


def test_xtracks_own_table_with_tilted_bends_gives_its_spin():
    found = read(optics.FOLDER / "tilted-xtrack.tfs", fringe=False)
    agree(found, XTRACK["tilted-xtrack.tfs"], 2e-8, 1e-8)


def test_rolled_bends_with_solenoids_match_the_judge():
    # What is left is the roll itself, which no TWISS table shows.
    agree(
        read(optics.FOLDER / "rolled.tfs"), Judge(gap=0.004).hard_edged(optics.ROLLED), 2e-6, 2e-8
    )


def test_xtrack_is_the_judge_with_the_spin_blind_to_every_end_field():
    ring = optics.SOLENOIDS
    blind, seeing = (Judge(blind=ends).hard_edged(ring) for ends in (ALL_ENDS, ALL_ENDS[:2]))
    agree(XTRACK["solenoids"], blind, 1e-7, 3e-8)
    assert gaps(XTRACK["solenoids"], seeing)[0] > 10 * gaps(XTRACK["solenoids"], blind)[0]


def test_a_ring_with_a_snake_an_edm_and_tilts_matches_the_judge(tmp_path):
    ring = lorentz.fodo(5, offset=1e-4, tilt=1e-3, ksi=0.3, face=0.02)
    judge = Judge(gap=0.001, eta=sk.cosy(edm=1e-18).eta)
    orbits, matrix = judge.closed(ring)
    path = judge.write_table(tmp_path / "ring.tfs", ring, orbits)
    agree(read(path, edm=1e-18), axis_and_tune(matrix), 2e-8, 1e-8)


class TestLive:
    @pytest.mark.parametrize("seed", [11, 12])
    def test_other_seeds_give_xtracks_spin_from_either_table(self, seed, tmp_path):
        with optics.madx(lorentz.fodo(seed, bends=24, offset=2e-4)) as mad:
            paths = [optics.write_madx(mad, tmp_path / "madx.tfs"), tmp_path / "xtrack.tfs"]
            twiss, expected = optics.xtrack_spin(optics.xtrack_line(mad, 400))
        twiss.to_tfs(paths[1])  # with all its columns and headers, and only 8 digits
        for path in paths:
            agree(read(path, fringe=False), expected, 2e-8, 1e-8)

    def test_a_sliced_lattice_gives_the_spin_of_the_thick_one(self, tmp_path):
        ring = lorentz.fodo(0, bends=24, face=0.02)
        with optics.madx([Magnet("K", "KICKER", 0.0, 1e-4), *ring]) as mad:
            thick = optics.write_madx(mad, tmp_path / "thick.tfs")
            mad.input("select, flag=makethin, slice=16; makethin, sequence=ring, makedipedge;")
            mad.input("use, sequence=ring;")
            thin = optics.write_madx(mad, tmp_path / "thin.tfs")
        fringes = gaps(read(thick), read(thick, fringe=False))[0]
        for fringe in (True, False):
            agree(read(thin, fringe=fringe), read(thick, fringe=fringe), 0.01 * fringes, 1e-9)
