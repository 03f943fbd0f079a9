"""The Floquet engine against 80-bit tracking and closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.kernels.drive import columns as row
from spinkernel.kernels.drive import floquet
from spinkernel.kernels.drive.fourier import SHORTEST
from tests.judges import naive

needs_80_bits = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no long double")
SPIN = (0.6, -0.48, 0.64)


def deviation(setup, turns, method):
    expected = naive.extended(setup, naive.axes(sk.spin_orbit(setup)), turns, SPIN)
    tracked = sk.track(setup, [turns], spin=SPIN, method=method)
    return np.abs(naive.spins(tracked)[0] - expected).max()


@needs_80_bits
@pytest.mark.parametrize(
    "settings",
    [
        {"edm": 1e-18, "amplification": 1e3},
        {"wf_angle": np.pi / 2, "amplification": 1e3, "rf_phase": 1.0},
        {"wf_angle": 1.0, "amplification": 1e4, "detuning": 200.0},
        {"chi1": 0.3, "chi2": -0.2, "edm": 1e-17, "amplification": 1e3, "clockwise": True},
    ],
    ids=["edm mode", "mdm mode", "detuned", "solenoids"],
)
def test_a_million_turns_equal_extended_precision(settings):
    assert deviation(sk.cosy(**settings), 10**6, "floquet") < 1e-10


@needs_80_bits
@pytest.mark.parametrize("tune", [0, 1 / 3, 0.5])
@pytest.mark.parametrize("offset", [1e-9, 1e-4, -1e-2])
@pytest.mark.parametrize("kick", [0.04, 1.0])
def test_near_rational_tunes_the_answer_is_right_or_refused(tune, offset, kick):
    setup = sk.cosy(G=(tune + offset) / sk.cosy().gamma, wf_angle=0.8, rf_phase=0.4)
    setup = setup.replace(amplification=kick / setup.psi_wf)
    try:
        assert deviation(setup, 20_000, "floquet") < 1e-10
    except sk.AccuracyError:
        assert sk.track(setup, [20_000]).attrs["method"] == "turns"


def test_a_refusal_says_why_and_auto_goes_turn_by_turn_for_that_sample_alone():
    setup = sk.cosy(wf_angle=0.8, amplification=1e4)
    scan = {"G": np.array([0.5, 0.2]) / setup.gamma}
    with pytest.raises(sk.AccuracyError, match=r"fractional RF tune 0\.5"):
        sk.track(setup, [10**6], method="floquet", scan=scan)
    tracked = sk.track(setup, [10**6], scan=scan)
    assert tracked.method.values.tolist() == ["turns", "floquet"]
    assert tracked.attrs["method"] == "mixed"
    by_turns = sk.track(setup, [10**6], method="turns", scan=scan)
    assert (naive.spins(tracked)[0] == naive.spins(by_turns)[0]).all()


def test_auto_takes_the_cheaper_engine():
    assert sk.track(sk.cosy(), 1000).attrs["method"] == "turns"
    assert sk.track(sk.cosy(), 10**6).attrs["method"] == "floquet"


def test_irregular_turns_equal_turn_by_turn_tracking():
    turns = np.random.default_rng(1).integers(0, 30_000, 77)
    setup = sk.cosy(wf_angle=0.4, chi1=0.2, amplification=3e3, detuning=-50)
    a, b = (naive.spins(sk.track(setup, turns, method=method)) for method in ("floquet", "turns"))
    assert np.abs(a - b).max() < 2e-11


@pytest.mark.parametrize("edm", [1e-20, 1e-24, 1e-26])
def test_a_real_fill_builds_up_as_the_resonance_tune_says(edm):
    setup, ring = sk.cosy(edm=edm), naive.Cosy(edm=edm)
    strength = abs(ring.psi * np.sin(ring.xi)) / (4 * np.pi)
    axis = np.array([np.sin(ring.xi), np.cos(ring.xi), 0])
    along = naive.spins(sk.track(setup, [750_000_000]))[0] @ axis
    assert along == approx(np.sin(2 * np.pi * strength * 750e6), rel=1e-6, abs=0)
    exact = sk.resonance_strength(setup, method="exact")
    assert exact.ok
    assert exact.strength == approx(strength, rel=1e-6, abs=0)


def test_off_resonance_the_exact_method_gives_the_rabi_tune():
    setup = sk.cosy(wf_angle=np.pi / 2, amplification=10, detuning=3.0)
    expected = np.hypot(2.9908856e-7, 3.0 / setup.f_rev / 10)
    assert sk.resonance_strength(setup, method="exact").strength == approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "turns", "message"),
    [
        ({}, 2e13, "at most 1e\\+13"),
        ({"amplification": 1e5}, 1e12, "rounding spoils the spin"),
        ({"sweep_rate": 1.0}, 100, "fixed frequency"),
    ],
)
def test_beyond_its_limits_the_engine_refuses(settings, turns, message):
    with pytest.raises(sk.AccuracyError, match=message):
        sk.track(sk.cosy(**settings), turns, method="floquet")


@pytest.mark.parametrize("method", ["exact", "frequency"])
def test_an_edm_below_the_limit_is_flagged(method):
    with pytest.warns(sk.ResultWarning, match="1e-13 rad"):
        assert not sk.resonance_strength(sk.cosy(edm=1e-29), method=method).ok


def random_table(count, seed):
    """Faint to strong kicks at any tilt and detuning, and many tunes near fractions."""
    rng = np.random.default_rng(seed)

    def sizes(low, high):
        return 10 ** rng.uniform(low, high, count)

    table, order = np.zeros((row.READOUT + 3, count)), rng.integers(1, 10, count)
    tune = rng.uniform(-0.5, 0.5, count)
    near = np.rint(tune * order) / order + rng.normal(size=count) * sizes(-9, -1)
    table[row.TUNE] = np.where(rng.random(count) < 0.5, near, tune)
    table[row.DETUNING] = rng.integers(-1, 2, count) * sizes(-12, -1)
    table[row.KICK], table[row.PHASE], tilt = sizes(-7, -2), rng.random(count), sizes(-8, 0)
    table[row.SIN_TILT], table[row.COS_TILT] = tilt, np.sqrt(1 - tilt**2)
    table[row.SPIN :] = np.reshape([*SPIN, 0.48, 0.6, 0.64], (6, 1))
    return table


@pytest.mark.parametrize("turns", [7, 1000, 750_000_000])
def test_the_shortest_series_errs_by_no_more_than_it_says(turns):
    table, turns = random_table(4000, seed=turns), np.array([turns])

    def tracked(harmonics):
        spins, samples = np.empty((4000, 1)), np.arange(4000)
        plan = floquet.plan(turns)
        return spins, floquet.track_by_doubling(
            table, turns, harmonics, samples, (spins,) * 3, plan
        )

    (short, said), (long, settled) = tracked(SHORTEST), tracked(16)
    rounding = 1e-15 * (1 + turns * (table[row.KICK] + 2 * np.pi * abs(table[row.DETUNING])))
    counted = (settled < 1e-4) & (said < 1e-4)
    assert (abs(short - long)[:, 0] <= said + settled + 3 * rounding)[counted].all()
    assert np.count_nonzero(counted & (said < 1e-11)) > 1000


@pytest.mark.parametrize("method", ["frequency", "slope", "exact", "averaged"])
def test_one_sample_by_itself_has_the_bits_that_it_has_in_a_scan(method):
    rng = np.random.default_rng(1)
    scan = pd.DataFrame(
        {
            "wf_angle": [0, *10 ** rng.uniform(-5, 0, 39)],
            "chi1": rng.integers(2, size=40) * rng.normal(0, 1e-3, 40),
            "amplification": 1000.0 ** rng.integers(2, size=40),
            "detuning": rng.integers(2, size=40) * 10 ** rng.uniform(-6, 0, 40),
        }
    )
    with warnings.catch_warnings(action="ignore", category=sk.ResultWarning):
        together = sk.resonance_strength(sk.cosy(), method=method, scan=scan)
        alone = [
            sk.resonance_strength(sk.cosy(**s), method=method) for s in scan.to_dict("records")
        ]
    for name in together:
        np.testing.assert_array_equal([one[name].item() for one in alone], together[name])
    assert together.ok.sum() > 20
