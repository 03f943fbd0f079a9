"""Fills with a sweep, an axion, a fixed frequency, and rings of different periods in one scan."""

import json

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.beam.fills import COUNTS

QUADRATURE = {"rf_phase": [0, np.pi / 2]}
TRUTH = ("spin_y", "in_plane", "true_phase", "tune_offset", "time")
SHORT = sk.Polarimeter(interval=0.02, rate=1e13, analysing_power=1)
SWEEP = {"detuning": -150, "sweep_rate": 1500, "rf_phase": 0.7}
FIXED = {"rf_phase": 0.7, "wf_angle": 1.0, "amplification": 30}
AXION = sk.Axion(edm_amplitude=5e-19, wind=60)
DRIVEN = {
    "a swept solenoid": sk.cosy(driver=sk.RFSolenoid(angle=2e-4), **SWEEP),
    "a sweep, clockwise": sk.cosy(wf_angle=1, amplification=50, clockwise=True, **SWEEP),
    "an axion": sk.cosy(driver=AXION, rf_phase=0.7, detuning=5),
    "a swept axion": sk.cosy(driver=AXION, clockwise=True, **SWEEP),
    "a fixed frequency": sk.cosy(rf_frequency=sk.cosy().f_wf + 9, **FIXED),
    "its negative": sk.cosy(rf_frequency=9 - sk.cosy().f_wf, **FIXED),
    "its negative, swept": sk.cosy(rf_frequency=-99 - sk.cosy().f_wf, sweep_rate=999, **FIXED),
}


@pytest.mark.parametrize("case", DRIVEN)
def test_the_counts_are_those_of_a_spin_that_is_tracked_turn_by_turn(case):
    setup, spin = DRIVEN[case], (0.5, 0.3, -0.6)
    fill = sk.simulate_fill(setup, 0.2, polarimeter=SHORT, feedback=None, spin=spin)
    turns = np.arange(10 * int(fill.turn[1] - fill.turn[0]))
    tracked, time = sk.track(setup, turns, spin=spin, method="turns"), turns / setup.f_rev
    p_x, p_y = (tracked[name].values.reshape(10, -1) for name in ("spin_x", "spin_y"))
    assert np.ptp(p_y) > 0.3
    assert fill.spin_y.values == approx(p_y.mean(axis=1), abs=2e-4)
    # The driver's own phase sorts the counts of the upper and the lower detector.
    rf = (setup.f_wf + setup["sweep_rate"] * time / 2) * time + setup["rf_phase"] / (2 * np.pi)
    quarters = np.rint(4 * rf).reshape(10, -1) % 4
    for quarter in range(4):
        up, down = (fill[f"{side}_{quarter}"].values for side in ("up", "down"))
        expected = p_x.mean(axis=1, where=quarters == quarter)
        assert (up - down) / (up + down) == approx(expected, abs=1.5e-3)


def test_a_slow_sweep_of_a_bunch_and_its_pilot_ends_as_froissart_and_stora_say():
    solenoid = sk.cosy(driver=sk.RFSolenoid(field_integral=1e-4))
    options = {"polarimeter": sk.Polarimeter(interval=0.1), "feedback": None, "spin": (0, 1, 0)}
    sweep, bunch = solenoid.replace(detuning=-60, sweep_rate=40), sk.Bunch(particles=2)
    fill = sk.simulate_fill(sweep, 3, bunch=bunch, pilot=True, **options)
    strength = sk.resonance_strength(solenoid).strength.item()
    left = 2 * np.exp(-((np.pi * strength * sweep.f_rev) ** 2) / 40) - 1
    assert left < 0.8
    assert fill.spin_y[-1] == approx(left, abs=0.05)
    assert fill.pilot_spin_y.values == approx(1, abs=1e-9)
    with pytest.raises(sk.InputError, match="sweep_rate must be 0"):
        sk.strength_from_counts(fill)


def test_a_feedback_that_undoes_a_search_is_named():
    with pytest.warns(sk.ResultWarning, match="works against the sweep"):
        sk.simulate_fill(sk.cosy(), 0.1, polarimeter=SHORT, scan={"sweep_rate": [0, 1]})
    assert "locks the spin to the axion" in sk.simulate_fill(sk.cosy(driver=sk.Axion()), 9).notes


@pytest.mark.parametrize(
    ("ring", "scan"),
    [
        ({}, {"momentum": [900.0, 970.0, 1100.0]}),
        ({"optics": True, "clockwise": True}, {"momentum": [1000.0]}),
        ({}, {"sweep_rate": [0.0, 1.0, 300.0]}),
    ],
)
def test_a_scan_is_a_loop_of_single_fills(ring, scan):
    setup = sk.cosy(wf_angle=0.5, amplification=10, detuning=3, **ring)
    options = {"polarimeter": SHORT, "feedback": None, "drift": sk.TuneDrift(rate=1e-5)}
    options["bunch"] = sk.Bunch(particles=3, tune_spread=1e-6)
    fills, ((name, values),) = sk.simulate_fill(setup, 0.1, scan=scan, **options), scan.items()
    for value in values:
        alone = sk.simulate_fill(setup.replace(**{name: value}), 0.1, **options)
        among = fills.sel({name: value})
        for variable in TRUTH:
            assert among[variable].values == approx(alone[variable].values, abs=1e-10)
        if name == "momentum":
            assert among.interval_turns == alone.turn[1] - alone.turn[0]


@pytest.mark.parametrize("name", ["fills.nc", "fills.csv"])
def test_fills_of_different_periods_give_their_strengths_and_run_again(tmp_path, name):
    setup, momenta = sk.cosy(wf_angle=2e-3), {"momentum": [700.0, 1300.0]}
    polarimeter = sk.Polarimeter(rate=1e8)
    fills = sk.simulate_fill(setup, 100, polarimeter=polarimeter, scan=momenta | QUADRATURE)
    assert fills.time.values == approx(np.tile(np.arange(2.5, 100, 5), (2, 1)), rel=1e-6)
    sk.save(fills, tmp_path / name)
    assert sk.run_study(tmp_path / name).identical(fills)
    true = sk.resonance_strength(setup, scan=momenta).strength.values
    for some, expected in ((sk.load(tmp_path / name), true), (fills.isel(momentum=1), true[1])):
        assert sk.strength_from_counts(some).strength.values == approx(expected, rel=5e-3, abs=0)


@pytest.mark.parametrize("clockwise", [False, True])
@pytest.mark.parametrize("feedback", [None, sk.PhaseLock()], ids=["free", "locked"])
@pytest.mark.parametrize("kind", ["fixed", "negative", "axion"])
def test_the_lock_and_the_strength_hold_for_every_driver(kind, feedback, clockwise):
    ring = sk.cosy(wf_angle=3e-3, clockwise=clockwise)
    if kind == "axion":
        ring = sk.cosy(driver=sk.Axion(edm_amplitude=2e-23, wind=5e-3), clockwise=clockwise)
    # Without feedback the spin slips by 4 rad an interval, which only a known detuning explains.
    detuning, sign = (0.13 if feedback is None else 3e-3), -1 if kind == "negative" else 1
    setup = ring.replace(
        rf_frequency=sign * ring.f_wf + detuning, amplification=1 if feedback else 9
    )
    options = {"feedback": feedback, "polarimeter": sk.Polarimeter(rate=1e7), "scan": QUADRATURE}
    fills = sk.simulate_fill(setup, 200, drift=sk.TuneDrift(offset=1e-9), **options)
    if feedback:
        assert fills.true_phase[:, 0].values == approx(0, abs=0.1)
        needed = sign * 1e-9 * ring.f_rev - detuning
        assert fills.frequency_correction[0, -1] == approx(needed, rel=0.15)
    found = sk.strength_from_counts(fills[[*COUNTS, "frequency_correction", "phase_correction"]])
    true = sk.resonance_strength(ring).strength
    assert abs(found.strength - true) < 3.5 * found.strength_err < 0.05 * true


def test_a_bunch_with_no_emittances_is_stored_as_the_releases_store_it():
    fill = sk.simulate_fill(sk.cosy(), 10, bunch=sk.Bunch(particles=2))
    assert "emittance_x" not in json.loads(fill.attrs["call"])["options"]["bunch"]
