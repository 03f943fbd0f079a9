"""What ``match`` returns is measured again, by the public functions or against a closed form."""

import numpy as np
import pytest

import spinkernel as sk
from tests.judges.bridge import drawn

OPTICS = sk.cosy(optics=True)
BUNCHED = OPTICS.replace(**{"CAV.voltage": 2e3})
BEAM = sk.Bunch(emittance_x=2e-7, emittance_y=2e-7, momentum_spread=5e-5)
SEXTUPOLES, NO_SHIFTS = ["SXF", "SXD", "SXG"], {"shift_x": 0, "shift_y": 0, "shift_s": 0}
ERRORS = drawn(OPTICS, {"Q*.dx": 2e-4, "Q*.dy": 2e-4, "Q*.roll": 2e-4}, seed=1)
RINGS = {
    "design": BUNCHED,
    "corrected": BUNCHED.replace(correction=sk.OrbitCorrection("BPM*", ["SH*", "SV*"]), **ERRORS),
    "reversed": BUNCHED.replace(**ERRORS).reversed(flip_magnets=True),
}


@pytest.mark.parametrize("kind", RINGS)
def test_two_tunes_and_two_chromaticities(kind):
    targets = {"tune_x": 3.65, "tune_y": 3.6, "chromaticity_x": 0.5, "chromaticity_y": -1}
    found = sk.twiss(sk.match(RINGS[kind], ["QAF", "QAD", "SXF", "SXD"], targets))
    for name, wanted in targets.items():
        assert found[name].item() == pytest.approx(wanted, abs=1e-9 if "tune" in name else 1e-5)


@pytest.mark.parametrize("kind", RINGS)
def test_three_families_undo_all_shifts_and_lengthen_the_time(kind):
    before = sk.spin_coherence(RINGS[kind], BEAM)
    after = sk.spin_coherence(sk.match(RINGS[kind], SEXTUPOLES, NO_SHIFTS), BEAM)
    assert max(abs(after[name]) for name in NO_SHIFTS) < 1e-6
    assert after.coherence_time > 10 * before.coherence_time


def test_a_long_time_is_reached():
    rings = (sk.match(BUNCHED, SEXTUPOLES, {"coherence_time": t}, bunch=BEAM) for t in (800, 2500))
    known, limit = (sk.spin_coherence(ring, BEAM) for ring in rings)
    assert known.coherence_time.item() == pytest.approx(800, rel=1e-3)
    assert limit.is_lower_limit and limit.coherence_time > 2500 * 0.999


def test_a_solenoid_gives_the_spin_tune_of_the_closed_form():
    """cos πν = cos πν0 · cos χ/2. At the start the tune has no slope."""
    ring = sk.match(sk.cosy(), "chi1", {"spin_tune": -0.2})
    ratio = np.cos(0.2 * np.pi) / np.cos(np.pi * sk.cosy().spin_tune)
    assert abs(ring.chi1) == pytest.approx(2 * np.arccos(ratio), abs=1e-10)


def test_settings_of_any_size_are_varied():
    assert sk.match(sk.cosy(), "edm", {"axis_x": -3.0537e-6}).edm == pytest.approx(
        1e-20, rel=1e-4, abs=0
    )
    electric = sk.match(sk.edm_ring("hybrid", momentum=690), "momentum", {"spin_tune": 0})
    assert electric.momentum == pytest.approx(sk.edm_ring("hybrid").momentum, rel=1e-11)
    at_2_kv = sk.twiss(BUNCHED).synchrotron_tune.item()
    ring = sk.match(OPTICS, "CAV.voltage", {"synchrotron_tune": at_2_kv})
    assert ring["CAV.voltage"] == pytest.approx(2e3, rel=1e-5)


def test_a_pattern_is_varied_as_one_and_an_integer_tune_is_crossed():
    ring = sk.match(OPTICS, ["QAF*.k1l", "QAD"], {"tune_x": 3.3, "tune_y": 4.2})
    found = sk.twiss(ring)
    assert (found.tune_x.item(), found.tune_y.item()) == pytest.approx((3.3, 4.2), abs=1e-9)
    assert ring["QAF1.k1l"] == ring["QAF7.k1l"] != OPTICS["QAF1.k1l"]


def test_a_target_out_of_reach_is_named_with_its_distance():
    with pytest.raises(
        sk.AccuracyError, match=r"where tune_x is 3\.6200\d+, 0\.08 from 3\.7, and none"
    ) as caught:
        sk.match(OPTICS, ["SXF", "SXD"], {"chromaticity_x": 0, "tune_x": 3.7})
    assert "chromaticity" not in str(caught.value)
    with pytest.raises(sk.AccuracyError, match=r"closest at QAF = .* Ask for at most 1"):
        sk.match(OPTICS, "QAF", {"tune_x": 3.65, "tune_y": 3.6})


@pytest.mark.parametrize(
    ("ring", "vary", "targets", "message"),
    [
        (OPTICS, [], {"tune_x": 3.6}, "vary must name"),
        (OPTICS, ["QAG"], {"tune_x": 3.6}, "unknown setting 'QAG'"),
        (OPTICS, ["QAF", "QAF"], {"tune_x": 3.6}, "twice"),
        (OPTICS, ["chi1", "S1.angle"], {"tune_x": 3.6}, "same setting"),
        (OPTICS, "harmonic", {"tune_x": 3.6}, "whole number"),
        (OPTICS, "wf_b_integral", {"tune_x": 3.6}, "not set"),
        (OPTICS, "QAF", {}, "targets must map"),
        (OPTICS, "QAF", {"beta_x": 10}, "unknown target 'beta_x'"),
        (OPTICS, "QAF", {"tune_x": np.nan}, "the target tune_x must be"),
        (OPTICS, "SXF", {"half_life": 100}, "give bunch="),
        (OPTICS.replace(QAF=1), "QAF", {"tune_x": 3.6}, "this ring is unstable"),
        (sk.cosy(), "chi1", {"tune_x": 3.6}, "tune_x needs"),
    ],
)
def test_bad_input_is_refused(ring, vary, targets, message):
    with pytest.raises(sk.InputError, match=message):
        sk.match(ring, vary, targets)
