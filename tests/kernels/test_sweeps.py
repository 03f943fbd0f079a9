"""A swept frequency in long strides, against every turn and against Froissart and Stora."""

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.measure import engines
from tests.judges import naive

SPIN = (0.6, -0.48, 0.64)
RAMP = {"detuning": -20.0, "sweep_rate": 10.0}


def deviation(setup, turns, **options):
    fast = sk.track(setup, turns, spin=SPIN, **options)
    slow = sk.track(setup, turns, spin=SPIN, method="turns", **options)
    return np.abs(naive.spins(fast) - naive.spins(slow)).max(), fast.attrs["method"]


@pytest.mark.parametrize(
    "setup",
    [
        sk.cosy(wf_angle=1.0, amplification=5, **RAMP),
        sk.cosy(wf_angle=1.0, amplification=300, chi1=0.3, clockwise=True, rf_phase=1.0, **RAMP),
        sk.cosy(driver=sk.RFSolenoid(angle=3e-5), detuning=30.0, sweep_rate=-15.0),
        sk.cosy(driver=sk.Axion(wind=10.0), **RAMP),
        sk.cosy(optics=True, wf_angle=1.0, **RAMP, **{"QAF1.dy": 1e-4}).reversed(flip_magnets=True),
    ],
    ids=["filter", "strong", "downwards", "axion", "reversed, on a closed orbit"],
)
def test_strides_equal_every_turn(setup):
    found, method = deviation(setup, [0, 1, 77, 1_000_003, 1_499_999, 2_000_000, 3_000_001])
    assert method == "floquet"
    assert found < 1e-7


def test_a_ramp_of_100_s_follows_froissart_and_stora():
    steady, rates = sk.cosy(driver=sk.RFSolenoid(angle=1e-5)), np.array([2.0, 4.0, 12.0])
    strength = sk.resonance_strength(steady).strength.item() * steady.f_rev
    for rate in rates:
        ramp = steady.replace(detuning=-50 * rate, sweep_rate=rate)
        end = sk.track(ramp, [round(100 * ramp.f_rev)], spin=(0, 1, 0))
        assert end.attrs["method"] == "floquet"
        # The ramp starts and ends at a finite distance, where the axis is tilted by this much.
        tilt = strength / (50 * rate)
        expected = 2 * np.exp(-((np.pi * strength) ** 2) / rate) - 1
        assert end.spin_y.item() == approx(expected, abs=2 * tilt)


def test_each_sample_takes_its_own_engine_and_is_the_same_alone():
    setup = sk.cosy(wf_angle=1.0, detuning=-5.0)
    scanned = sk.track(setup, 3_000_000, points=4, scan={"sweep_rate": [0, 0.3, 4, 1e8]})
    assert scanned.method.values.tolist() == ["floquet", "floquet", "floquet", "turns"]
    for rate in scanned.sweep_rate.values:
        alone = sk.track(setup.replace(sweep_rate=rate), 3_000_000, points=4)
        assert (naive.spins(alone) == naive.spins(scanned.sel(sweep_rate=rate))).all()


@pytest.mark.parametrize("tune", [0.0, 1 / 3, 0.5])
def test_across_a_rational_tune_the_answer_is_right_on_either_engine(tune):
    setup = sk.cosy(G=(tune + 2e-5) / sk.cosy().gamma, wf_angle=0.8, amplification=1e3, **RAMP)
    assert deviation(setup, 3_000_000, points=4)[0] < 1e-7


def test_strides_that_are_too_long_are_noticed(monkeypatch):
    setup = sk.cosy(wf_angle=1.0, amplification=5, **RAMP)
    monkeypatch.setattr(engines, "_SWEEP_ATTEMPTS", ((1, -3),))
    assert deviation(setup, 3_000_000, points=4) == (0.0, "turns")
