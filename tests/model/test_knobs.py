"""A knob, and a pattern, are the same as the settings that they stand for, written by hand."""

import pickle

import numpy as np
import pytest
import xarray as xr

import spinkernel as sk

SXA = sk.Knob("SXA", {"SX[1-4].k2l": 1.0})
SNAKE = sk.Knob("snake", {"chi1": 2e-3, "chi2": -1e-3}, unit="A")
OPTICS = sk.cosy(optics=True)
RING = OPTICS.replace(knobs=[SXA, SNAKE, sk.Girder("G1", ["QAF1", "D1"])])


def test_a_knob_adds_to_the_own_values_in_any_order():
    own, turned = {"SX2.k2l": 0.25, "chi1": 0.5}, {"SXA": 0.5, "snake": 4.0}
    ring = RING.replace(**own, **turned)
    assert ring == RING.replace(**own).replace(**turned) == RING.replace(**turned).replace(**own)
    by_hand = {"SX1.k2l": 0.5, "SX2.k2l": 0.75, "SX3.k2l": 0.5, "SX4.k2l": 0.5}
    assert ring.elements == OPTICS.replace(**by_hand, chi1=0.508, chi2=-0.004).elements
    assert (ring["SXA"], ring.SXA, ring["SX2.k2l"], ring["SX2"].k2l) == (0.5, 0.5, 0.25, 0.75)
    assert (ring["chi1"], ring["S1.angle"], ring.chi1) == (0.5, 0.5, 0.508)
    assert ring.replace(SXA=1 / 3).replace(SXA=0, snake=0) == RING.replace(**own)


def test_a_knob_drives_the_beam_the_driver_and_other_knobs():
    both = sk.Knob(
        "both", {"snake": 2.0, "momentum": 5.0, "G": 1e-3, "detuning": 0.5, "D3.roll": 1e-4}
    )
    ring = sk.cosy(knobs=[both, SNAKE], both=2, snake=1)
    G = ring["G"] + 2e-3
    by_hand = sk.cosy(chi1=0.01, chi2=-5e-3, momentum=980, G=G, detuning=1, **{"D3.roll": 2e-4})
    assert (ring.spin_tune, ring.f_wf) == (by_hand.spin_tune, by_hand.f_wf)
    assert ring.replace(particle="proton").G == sk.cosy(particle="proton").G + 2e-3


def test_a_scan_of_knobs_is_the_loop_of_replace():
    ring = RING.replace(**{"QAF2.dx": 1e-3, "SXA": 0.1, "G1.dy": 1e-4})
    scan = {"SXA": [0, 0.3], "SX1.k2l": [0, -0.2], "snake": [0, 3], "QAD*.dy": [0, 1e-5]}
    found = sk.twiss(ring, scan=scan)
    assert found.snake.units == "A" and found["QAD*.dy"].units == "m"
    for at in np.ndindex(2, 2, 2, 2):
        one = sk.twiss(ring.replace(**{n: scan[n][i] for n, i in zip(scan, at, strict=True)}))
        for name in ("tune_x", "tune_y"):
            assert found[name].values[at] == pytest.approx(one[name].item(), rel=1e-10)


def test_a_pattern_sets_every_match_that_is_not_named():
    ring = sk.cosy(**{"D2.roll": 1e-4, "D[1-3].roll": 2e-4})
    assert ring == sk.cosy(**{"D1.roll": 2e-4, "D2.roll": 1e-4, "D3.roll": 2e-4})
    assert ring["D[13].roll"] == 2e-4
    assert OPTICS.replace(**{"SX?": 0.1}) == OPTICS.replace(SXF=0.1, SXG=0.1, SXD=0.1)
    for wrong, message in [
        (lambda: ring["D*.roll"], "differ"),
        (lambda: ring.replace(**{"X*.roll": 1}), "matches no setting"),
        (lambda: ring.replace(**{"D1*.roll": 1, "D*1.roll": 1}), "both match D1.roll"),
        (lambda: sk.spin_orbit(ring, scan={"D1.*": [1]}), "matches settings in m and in"),
        (lambda: sk.spin_orbit(ring, scan={"D*.length": [-1]}), "0 or more"),
    ]:
        with pytest.raises(sk.InputError, match=message):
            wrong()


def test_other_choices_keep_the_ring_as_it_is():
    ring = RING.replace(**{"SXA": 0.5, "SX1.k2l": 0.125, "snake": 2, "G1.roll": 1e-4})
    noted = ring.replace(notes="a note", correction=sk.OrbitCorrection("BPM*", "SV*"))
    fewer = ring.replace(knobs=[SXA, sk.Knob("new", {"SX1.k2l": 1})])
    rebuilt = ring.replace(elements=ring.elements)
    assert noted.elements == fewer.elements == rebuilt.elements == ring.elements
    assert (noted.SXA, fewer.SXA, fewer.new, rebuilt.SXA) == (0.5, 0.5, 0, 0)
    assert (fewer["SX1.k2l"], fewer["chi1"], rebuilt["SX1.k2l"]) == (0.125, 4e-3, 0.625)


def test_a_ring_with_fewer_elements_loses_the_knobs_that_name_nothing():
    plain = OPTICS.replace(
        elements=[e for e in OPTICS.elements if not e.name.startswith(("SX", "SG"))]
    )
    assert [knob.name for knob in plain.knobs] == ["QAF", "QAD", "QSF", "QSD"]


def test_a_setup_with_knobs_is_stored_whole(tmp_path):
    ring = RING.replace(**{"SXA": 0.1, "SX1.k2l": 0.2, "G1.pitch": 1e-4, "D1.dy": 1e-5})
    for copy in (sk.Setup.from_json(ring.to_json()), pickle.loads(pickle.dumps(ring))):
        assert copy == ring and hash(copy) == hash(ring)
        assert copy.replace(SXA=0.7, **{"G1.pitch": 0}) == ring.replace(SXA=0.7, **{"G1.pitch": 0})
    assert "knobs" not in sk.cosy().to_json() and "dials" not in RING.to_json()
    result = sk.spin_orbit(ring, scan={"snake": [0, 1], "[QD]*.dy": [0, 1e-5], "G1.dx": [1e-4]})
    for name in ("result.nc", "result.csv"):
        sk.save(result, tmp_path / name)
        xr.testing.assert_identical(sk.load(tmp_path / name), result)


@pytest.mark.parametrize("correction", [None, sk.OrbitCorrection("BPM*", ["SH*", "SV*"])])
def test_the_other_beam_has_the_same_knobs(correction):
    mixed = {"SV1.kick_y": 1e-4, "SH1.kick_x": 1e-4, "D2.e1": 0.01, "D3.d?": 1e-4, "G1.roll": 1e-4}
    knobs = [*RING.knobs, sk.Knob("mixed", mixed | {"SXA": 0.1, "wf_angle": 0.1})]
    turned = {"SXA": 0.3, "snake": 2.0, "mixed": 1.5}
    ring = RING.replace(knobs=knobs, correction=correction, **{"SX1.k2l": 0.1, "D1.dx": 1e-4})
    other = ring.replace(**turned).reversed(flip_magnets=True)
    assert [other[name] for name in turned] == list(turned.values())
    if correction is None:
        assert other.reversed(flip_magnets=True).elements == ring.replace(**turned).elements
    for same in (
        other.replace(mixed=0).replace(**turned),
        *[ring.reversed(True).replace(**turned)] * (not correction),
    ):
        for a, b in zip(same.elements, other.elements, strict=True):
            assert vars(a) == pytest.approx(vars(b), abs=1e-15)


def test_the_spin_is_frozen_with_what_the_knobs_add():
    ring = sk.edm_ring("hybrid", knobs=[sk.Knob("ramp", {"momentum": 2.0})]).replace(ramp=1)
    assert abs(ring.spin_tune) > 1e-3 > 1e-12 > abs(ring.frozen().spin_tune)


@pytest.mark.parametrize(
    ("knobs", "message"),
    [
        (lambda: [sk.Knob("K", {})], "at least one setting"),
        (lambda: [sk.Knob("K", {"chi1": "1"})], "weight of chi1 in K"),
        (lambda: [sk.Knob("K*", {"chi1": 1})], "without"),
        (lambda: [sk.Knob("K", {"XY*.k2l": 1})], "in the knob K: .* matches no setting"),
        (lambda: [sk.Knob("K", {"SX1.k22l": 1})], "in the knob K: .*did you mean 'k2l'"),
        (lambda: [sk.Knob("K", {"wf_b_integral": 1})], "not set"),
        (lambda: [sk.Knob("A", {"B": 1}), sk.Knob("B", {"A": 1})], "A → B → A"),
        (lambda: [sk.Knob("chi1", {"chi2": 1})], "taken by a setting"),
        (lambda: [sk.Knob("D1.roll", {"chi2": 1})], "taken by a setting"),
        (lambda: [sk.Knob("D1", {"chi2": 1})], "taken by an element"),
        (lambda: [sk.Knob("spin_tune", {"chi2": 1})], "taken by a word"),
        (lambda: [SXA, sk.Girder("SXA", ["D1"])], "taken by another knob"),
        (lambda: [sk.Girder("G1", ["D1", "QAF99"])], "girder G1: unknown element 'QAF99'"),
        (
            lambda: [sk.Girder("G1", ["D?"]), sk.Girder("G2", ["D2"])],
            "D2 is on two girders, G1 and G2",
        ),
        (lambda: [sk.Girder("G1", [])], "needs the names"),
        (lambda: ["SXA"], "must be a Knob"),
    ],
)
def test_bad_knobs_are_refused(knobs, message):
    with pytest.raises(sk.InputError, match=message):
        OPTICS.replace(knobs=knobs())


def test_a_knob_keeps_the_rules_of_what_it_drives():
    ring = OPTICS.replace(knobs=[sk.Knob("rf", {"CAV.voltage": 1e3})])
    for wrong in (lambda: ring.replace(rf=-1), lambda: sk.twiss(ring, scan={"rf": [1, -1, 1]})):
        with pytest.raises(sk.InputError, match=r"CAV\.voltage, which the knob rf drives, must be"):
            wrong()
