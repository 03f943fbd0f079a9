"""A lattice's variables as knobs: turning one must equal reading the lattice with it changed."""

import numpy as np
import pytest

import spinkernel as sk
from tests.lattices import peers
from tests.lattices.test_any_lattice import axis
from tests.lattices.test_esave import orbit_of

WIRED = """kq = -0.3; kd := 2 * kq; ks = 0; bump = 0; snake = 0.01; sq = 0.01; db = 0; lean = 0;
    q1, k1 := bv * kq; q3, k1 := bv * kd / 2, tilt := 0.01 + lean; sx, k2 := 0.5 + 3 * ks;
    k, hkick := 5e-5 + bump, vkick := 4e-5 - 2 * bump; sol, ks := snake; skew, k1s := sq;
    b2, k0 := -twopi / 12 + db; use, sequence=ring;
    select, flag=error, range=q1; efcomp, dkn={0, 1e-3}; ealign, dy=1e-4;"""
STEPS = {"kq": 2e-3, "ks": 0.3, "bump": 2e-5, "snake": 1e-3, "sq": 1e-3, "db": 1e-5, "lean": 1e-3}


def assert_turns_alike(ring, name, step, again):
    for measure in (orbit_of, axis):
        before = np.array(measure(ring))
        ours, theirs = (measure(r) - before for r in (ring.replace(**{name: step}), again))
        assert np.abs(theirs).max() > 1e-11, name
        assert np.abs(ours - theirs).max() < 3e-3 * np.abs(theirs).max(), name


@pytest.mark.parametrize("bv", [1, -1])
def test_madx_variables(bv):
    listed = peers.elements(-1) if bv > 0 else peers.against_the_beam(peers.elements(-1))
    with peers.session(listed, f"sense = {bv}; " + WIRED.replace("bv", "sense"), bv=bv) as mad:
        before = dict(mad.globals.defs)
        ring = sk.read_lattice(mad, knobs=[*STEPS, sk.Girder("G1", ["Q0", "B0"])])
        assert dict(mad.globals.defs) == before
        assert ring.knobs[0].weights.keys() == {"Q1.k1l", "Q3.k1l"}
        assert sk.read_lattice(mad, knobs="KD", KD=1e-3)["Q3"].k1l == pytest.approx(-0.0599)
        assert dict(mad.globals.defs) == before
        assert sk.Setup.from_json(ring.to_json()) == ring
        for name, step in STEPS.items():
            mad.globals[name] += step
            assert_turns_alike(ring, name, step, sk.read_lattice(mad))
            mad.globals[name] = before[name]


@pytest.mark.parametrize(
    "wiring, knobs, message",
    [
        ("q1, k1 := -0.3 + a * a * a;", ["a"], "variable a does not act linearly on K1L of Q1"),
        ("q1, k1 := -0.3 + sqrt(a);", ["a"], "variable a does not act linearly"),
        ("q1, k1 := -0.3 + (a + 0.01) * (b + 0.01);", ["a", "b"], "product of some of a, b"),
        ("q1, k1 = -0.3 + a;", ["a"], "variable a changes nothing.*:="),
        ("b1, e1 := 0.3 + a;", ["a"], "variable a changes E1 of B1"),
        ("", ["aa"], "unknown variable 'aa'"),
    ],
)
def test_a_variable_that_is_no_knob_is_refused_by_name(saved, wiring, knobs, message):
    path = saved(peers.program(peers.elements()) + f"a = 0; b = 0; {wiring}", "ring.madx")
    with pytest.raises(sk.InputError, match=message):
        sk.read_lattice(path, knobs=knobs)


def test_a_table_has_no_variables():
    with pytest.raises(sk.InputError, match="no variable kq"):
        sk.read_lattice(peers.KINDS / "bv.tfs", knobs=["kq"])


def test_xtrack_variables():
    line = peers.line(peers.elements(-1))
    steps = {"kq": 2e-3, "bump": 2e-5, "snake": 1e-3, "db": 1e-5, "tip": 1e-4}
    line.vars.update(dict.fromkeys([*steps, "square"], 0.0))
    line["q1"].k1, line["q2"].k1 = "-0.3 + kq", "-0.3 - 2 * kq + square ** 2"
    line["k"].ksl[0], line["sol"].ks = "4e-5 + bump", "0.01 + snake"
    line["b2"].knl[0], line["q4"].rot_x_rad, line["q4"].rot_shift_anchor = "db", "tip", 0.05
    peers.sliced(line, "q2")
    ring = sk.read_lattice(line, knobs=list(steps))
    for name, step in steps.items():
        line[name] = step
        assert_turns_alike(ring, name, step, sk.read_lattice(line))
        line[name] = 0.0
    with pytest.raises(sk.InputError, match="variable square does not act linearly on K1L of q2"):
        sk.read_lattice(line, knobs=["square"])


def test_a_lattices_magnets_are_of_our_kinds():
    elements = sk.read_tfs(peers.KINDS / "counter-clockwise.tfs").elements
    kinds = (sk.Dipole, sk.Quadrupole, sk.Sextupole, sk.Steerer, sk.Solenoid)
    assert [sum(isinstance(e, kind) for e in elements) for kind in kinds] == [6, 7, 1, 1, 1]
