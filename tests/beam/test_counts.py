"""Strengths from counts, against the strength of the ring that was simulated."""

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.beam.fills import COUNTS

WALK = sk.TuneDrift(walk=5e-10)
LOCK = sk.PhaseLock()
# A spin that swings through the vertical loses its lock, and the analysis must cope with that.
pytestmark = pytest.mark.filterwarnings("ignore:the phase lock is lost")


def fills_of(setup, points=1, rate=1e5, feedback=None, duration=300, **options):
    scan = {"chi2": np.zeros(points), "rf_phase": [0.4, 0.4 + np.pi / 2]}
    options |= {"polarimeter": sk.Polarimeter(rate=rate), "feedback": feedback, "scan": scan}
    return sk.simulate_fill(setup, duration, spin=(0, 0, 0.75), **options)


def pulls(setup, found):
    true = sk.resonance_strength(setup.replace(detuning=0), method="averaged").strength.item()
    return ((found.strength - true) / found.strength_err).values


# An interval is 5 s, so 0.1 Hz is half a turn in it, and wf_angle = 0.15 drives by about 1 rad.
CASES = {
    "detuned": ({"wf_angle": 0.05, "detuning": -0.05}, {}),
    "detuned further": ({"wf_angle": 0.05, "detuning": 0.08}, {}),
    "beyond half a turn": ({"wf_angle": 0.05, "detuning": 0.15, "clockwise": True}, {"rate": 1e6}),
    "an unknown offset": ({"wf_angle": 0.05}, {"drift": sk.TuneDrift(offset=8e-8)}),
    "fast": ({"wf_angle": 0.15}, {"rate": 1e4}),
    "faster": ({"wf_angle": 0.3}, {"drift": WALK}),
    "fast and locked": ({"wf_angle": 0.08, "clockwise": True}, {"drift": WALK, "feedback": LOCK}),
    "a tilted axis": ({"chi1": 0.15}, {}),
    "locked to a pilot": ({"wf_angle": 0.01}, {"drift": WALK, "feedback": LOCK, "pilot": True}),
    "fast, with a pilot": ({"wf_angle": 0.3}, {"drift": WALK, "feedback": LOCK, "pilot": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_pulls_are_unit_and_cover(case):
    settings, options = CASES[case]
    setup = sk.cosy(**settings)
    fills = fills_of(setup, 400, seed=list(CASES).index(case), **options)
    found = pulls(setup, sk.strength_from_counts(fills))
    assert (found.mean(), found.std()) == approx((0, 1), abs=0.15)  # 3 and 4 of their errors
    assert np.mean(np.abs(found) < 1.96) == approx(0.95, abs=0.033)


@pytest.mark.parametrize(
    ("settings", "offset"),
    [
        ({"wf_angle": 0.4}, 0),
        ({"wf_angle": 0.7}, 0),  # looks like 0.19
        ({"wf_angle": 0.05, "detuning": 0.1}, 0),
        ({"wf_angle": 0.05}, 1.7e-7),
        ({"wf_angle": 0.05}, 3.2e-7),
    ],
)
def test_a_spin_too_fast_for_the_interval_is_not_ok(settings, offset):
    fills = fills_of(sk.cosy(**settings), 3, 1e7, drift=sk.TuneDrift(offset=offset))
    with pytest.warns(sk.ResultWarning, match="3 with a spin that turns too far"):
        found = sk.strength_from_counts(fills)
    assert not found.ok.any()
    assert np.isnan(found.strength).all()


def unrecorded(fills, setup):
    """As measured counts are: with no asymmetry, and with what is believed of the ring."""
    attributes = {} if setup is None else {"setup": setup.to_json()}
    return fills.drop_attrs().assign_attrs(attributes)


@pytest.mark.parametrize("settings", [{"wf_angle": 0.7}, {"amplification": 2000}])
def test_counts_with_no_record_are_not_ok_if_their_setup_allows_an_alias(settings):
    fills = fills_of(sk.cosy(edm=1e-18, **settings))
    with pytest.warns(sk.ResultWarning, match="turns too far"):
        assert not sk.strength_from_counts(unrecorded(fills, sk.cosy(**settings))).ok


def test_an_alias_that_the_setup_hides_shows_against_the_asymmetry_or_the_other_fills():
    scan = {"wf_angle": [0.05, 0.25, 0.7], "rf_phase": [0, np.pi / 2]}
    fills = sk.simulate_fill(sk.cosy(), 300, feedback=None, spin=(0, 0, 0.75), scan=scan)
    fills = unrecorded(fills, None).assign(frequency_correction=0.0, phase_correction=0.0)
    with pytest.warns(sk.ResultWarning, match="1 with a spin that turns too far"):
        found = sk.strength_from_counts(fills)
    assert found.ok.values.tolist() == [True, True, False]
    assert "No asymmetry was given" in found.attrs["notes"]
    with pytest.warns(sk.ResultWarning, match="turns too far"):
        assert not sk.strength_from_counts(fills.isel(wf_angle=2), asymmetry=0.31).ok


@pytest.mark.parametrize("case", CASES)
def test_counts_with_no_record_stay_ok_where_nothing_hints_at_an_alias(case):
    settings, options = CASES[case]
    fills = fills_of(sk.cosy(**settings), 5, **options)
    assert sk.strength_from_counts(unrecorded(fills, sk.cosy(**settings))).ok.all()


def test_without_the_feedbacks_corrections_only_a_slow_oscillation_is_ok():
    slow, fast = (sk.cosy(wf_angle=angle) for angle in (0.002, 0.08))
    counts = fills_of(slow, 5, feedback=LOCK, drift=WALK)[list(COUNTS)]
    assert np.abs(pulls(slow, sk.strength_from_counts(counts))).max() < 3
    counts = fills_of(fast, 5, feedback=LOCK, drift=WALK)[list(COUNTS)]
    with pytest.warns(sk.ResultWarning, match="5 with .*include frequency_correction"):
        sk.strength_from_counts(counts)


def test_fills_of_two_different_rings_are_not_taken_for_one_point():
    fills = fills_of(sk.cosy(wf_angle=0.05), drift=sk.TuneDrift(offset=1e-8))
    other = fills_of(sk.cosy(wf_angle=0.06), drift=sk.TuneDrift(offset=1e-8))
    with pytest.warns(sk.ResultWarning, match="one steady resonance does not describe"):
        assert not sk.strength_from_counts(fills.where(fills.rf_phase < 1, other)).ok


def test_a_bad_point_leaves_the_others_as_they_were():
    fills = fills_of(sk.cosy(wf_angle=0.05), 3)
    expected = sk.strength_from_counts(fills)
    fills["left"][1, 0, 7] = fills["right"][1, 0, 7] = 0
    with pytest.warns(sk.ResultWarning, match="1 of 3 points.*fewer than 20 counts"):
        found = sk.strength_from_counts(fills)
    assert found.ok.values.tolist() == [True, False, True]
    assert found.isel(chi2=[0, 2]).equals(expected.isel(chi2=[0, 2]))


def test_a_scanned_amplification_and_detuning_are_each_points_own():
    setup = sk.cosy(wf_angle=0.02)
    scan = {"amplification": [1, -4], "WF.detuning": [0, 0.14], "rf_phase": [0, np.pi / 2]}
    fills = sk.simulate_fill(setup, polarimeter=sk.Polarimeter(rate=1e7), feedback=None, scan=scan)
    found = sk.strength_from_counts(fills)
    assert np.abs(pulls(setup, found)).max() < 3
    assert (found.strength_err < 0.01 * found.strength).all()


def test_a_pilots_counts_are_used_and_must_be_complete():
    fills = fills_of(sk.cosy(wf_angle=0.05), 2, feedback=LOCK, drift=WALK, pilot=True)
    names = [f"pilot_{name}" for name in COUNTS]
    found, without = (sk.strength_from_counts(f) for f in (fills, fills.drop_vars(names)))
    assert 0 < abs((found.strength - without.strength) / found.strength_err).max() < 1
    with pytest.raises(sk.InputError, match="no pilot_left"):
        sk.strength_from_counts(fills.drop_vars("pilot_left"))
