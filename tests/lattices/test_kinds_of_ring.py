"""Rings that turn the other way, have idle elements or thin bends, or hold ions."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import spinkernel as sk
from tests.judges import lorentz, naive
from tests.judges.lorentz import Judge, axis_and_tune
from tests.lattices import peers
from tests.lattices.peers import KINDS
from tests.lattices.test_tfs import BEND, table


def axis(setup):
    return naive.axes(sk.spin_orbit(setup))


def test_a_counter_clockwise_ring_with_an_edm_matches_the_judge(tmp_path):
    ring = [
        replace(m, strength=-m.strength, e1=-0.02, e2=-0.01) if m.kind == "SBEND" else m
        for m in lorentz.fodo(5, offset=1e-4, tilt=1e-3, ksi=0.02)
    ]
    judge = Judge(gap=0.001, eta=sk.cosy(edm=1e-18).eta)
    orbits, matrix = judge.closed(ring)
    setup = sk.read_tfs(judge.write_table(tmp_path / "ring.tfs", ring, orbits), edm=1e-18)
    assert not setup.clockwise
    assert axis(setup) == pytest.approx(axis_and_tune(matrix)[0], abs=3e-8)
    assert setup.spin_tune == pytest.approx(-axis_and_tune(matrix)[1], abs=1e-8)
    with pytest.raises(sk.InputError, match="is counter-clockwise"):
        sk.read_tfs(tmp_path / "ring.tfs", clockwise=True)


@pytest.mark.parametrize(
    "forwards, backwards", [("counter-clockwise", "bv"), ("xtrack", "xtrack-reverse")]
)
def test_a_table_against_the_beam_gives_the_beams_own_axis_and_edm(forwards, backwards):
    real, turned = (sk.read_tfs(KINDS / f"{n}.tfs", edm=1e-18) for n in (forwards, backwards))
    assert (turned.clockwise, turned.orbit) == (False, real.orbit)
    assert axis(turned) == pytest.approx(axis(real), abs=2e-9)
    assert abs(axis(turned)[0] - axis(real.replace(edm=-1e-18))[0]) > 5e-4


def test_thin_bends_whose_field_is_not_their_angle_give_the_tune_of_a_flat_ring(saved):
    setup = sk.read_tfs(KINDS / "thin.tfs")
    assert setup.spin_tune == pytest.approx(naive.G * setup.gamma, abs=1e-10)  # px³ is left
    angles = [element.angle for element in setup.elements if isinstance(element, sk.Dipole)]
    assert angles == pytest.approx([math.tau / 12] * 12, abs=1e-8)
    half = {"K0L": 1.001 * math.pi, "LRAD": 1}
    kicked = [("B", "MULTIPOLE", half | {"PX": 1e-3}), ("C", "MULTIPOLE", half | {"PX": -1e-3})]
    with pytest.raises(sk.InputError, match=r"multipole's ANGLE.*read_lattice"):
        sk.read_tfs(saved(table(*kicked, ("K", "KICKER", {"PX": 0}))))


@pytest.mark.parametrize("kind", ["ELSEPARATOR", "SROTATION", "TRANSLATION", "CRABCAVITY", "WIRE"])
def test_an_element_that_is_off_is_a_drift(saved, kind):
    def ring(kind, **cells):
        rows = [("K", "KICKER", {"PY": 1e-12}), ("E", kind, {"L": 1, **cells})]
        return saved(table(*rows, ("K2", "KICKER", {"PY": 0}), BEND))

    idle = sk.read_tfs(ring(kind))
    assert idle.elements == sk.read_tfs(ring("DRIFT")).elements
    assert ("taken as off: E" in str(idle.notes)) == (kind in ("CRABCAVITY", "WIRE"))
    with pytest.raises(sk.InputError, match=rf"E \({kind}\)"):
        sk.read_tfs(ring(kind, ANGLE=0.1, PY=1e-9))


def test_a_solenoid_turns_the_spin_less_on_an_orbit_of_more_momentum(saved):
    header = f"@ MASS %le {naive.MASS / 1e3}\n@ PC %le 0.97\n"
    energy = (math.hypot(1.01 * 970, naive.MASS) - math.hypot(970, naive.MASS)) / 970
    text = table(("S1", "SOLENOID", {"L": 1, "KSI": 0.02}), BEND, header=header)
    setup = sk.read_tfs(saved(text.replace(" 0\n", f" {energy}\n")))  # PT is the last column
    assert setup.momentum == pytest.approx(1.01 * 970)
    tesla_metres = 0.02 * 970e6 / 299_792_458  # KSI is for the design's rigidity
    assert abs(setup.chi1) == pytest.approx(abs(setup.solenoid_angle(tesla_metres)))


def test_an_ion_may_be_given_per_nucleon(saved):
    header = "@ MASS %le 0.93125\n@ CHARGE %le 0.2596153846\n@ PC %le 0.09\n"
    path = saved(table(BEND, header=header))
    share, whole = sk.Particle(931.25, 54 / 208, -0.1, 0.5), sk.Particle(193_700, 54, -0.1, 0.5)
    rings = [sk.read_tfs(path, particle=ion) for ion in (share, whole)]
    assert [ring.momentum for ring in rings] == pytest.approx([90, 208 * 90])
    assert [ring.spin_tune for ring in rings] == pytest.approx(
        [-0.1 * np.hypot(1, 90 / 931.25)] * 2
    )
    with pytest.raises(sk.InputError, match=re.escape("has 193700 MeV and 53 e")):
        sk.read_tfs(path, particle=replace(whole, charge=53))


def test_a_table_that_was_read_fixed_is_closed_by_reading_it_again():
    path = KINDS / "misaligned.tfs"
    with pytest.raises(sk.InputError, match=r"its orbit fixed.*again with orbit='closed'"):
        sk.spin_orbit(sk.read_tfs(path, orbit="fixed").replace(orbit="closed"))
    closed = sk.read_tfs(path, orbit="closed")
    assert (axis(closed.replace(orbit="fixed").replace(orbit="closed")) == axis(closed)).all()


def test_sliced_rectangular_bends_are_the_same_ring_against_the_beam():
    """MAKETHIN turns their faces into DIPEDGE rows, on which BV does not act."""
    ring = [("k", "kicker", {"hkick": 5e-5, "vkick": 4e-5})]
    for i in range(6):
        ring += [
            (f"q{i}", "quadrupole", {"l": 0.2, "k1": 0.6}),
            (f"b{i}", "rbend", {"l": 2.0, "angle": math.tau / 6}),
        ]
    slicing = "select, flag=makethin, slice=4; makethin, sequence=ring, makedipedge;"
    found = []
    for bv, listed in ((1, ring), (-1, peers.against_the_beam(ring))):
        with peers.session(listed, f"{slicing} use, sequence=ring;", bv=bv) as mad:
            setup = sk.read_lattice(mad, orbit="closed", **{"K.kick_y": 1e-4})
        assert not any("tunes" in note for note in setup.notes)
        found.append(axis(setup))
    assert found[1] == pytest.approx(found[0], abs=1e-9)
