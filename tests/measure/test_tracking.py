"""The turn-by-turn engine against the paper's equations, and what `track` accepts."""

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import spinkernel as sk
from tests.judges import naive

PSI = 3.75845773e-6


def random_settings(seed):
    random = np.random.default_rng(seed)
    return {
        "momentum": random.uniform(300, 3300),
        "edm": random.normal() * 10 ** random.uniform(-20, -15),
        "chi1": random.uniform(-1, 1),
        "chi2": random.uniform(-1, 1),
        "wf_angle": random.uniform(-np.pi, np.pi),
        "rf_phase": random.uniform(-7, 7),
        "harmonic": int(random.integers(-2, 3)),
        "detuning": random.choice([0, 300 * random.normal()]),
        "clockwise": bool(seed % 2),
    }


def with_kick(settings, kick):
    return settings | {"amplification": kick / abs(sk.cosy(**settings).psi_wf)}


@pytest.mark.parametrize(("seed", "kick"), list(enumerate([4e-6, 1e-4, 4e-3, 0.04, 0.3, 1] * 2)))
def test_tracking_equals_the_literal_equations(seed, kick):
    settings, spin = with_kick(random_settings(seed), kick), (0.6, -0.48, 0.64)
    tracked = sk.track(sk.cosy(**settings), 20_000, spin=spin, method="turns")
    expected = naive.Cosy(**settings).track(20_000, spin)[tracked.turn.values]
    assert np.abs(naive.spins(tracked) - expected).max() < 1e-10


@pytest.mark.parametrize("kick", [1.3, 7.0])
def test_kicks_beyond_the_polynomials_stay_right(kick):
    settings = with_kick(random_settings(3), kick)
    tracked = sk.track(sk.cosy(**settings), 2000, method="turns")
    assert np.abs(naive.spins(tracked) - naive.Cosy(**settings).track(2000)[::2]).max() < 1e-10


@pytest.mark.parametrize("tune", [1e-3, 1e-6, 0.5 - 1e-3, 0.5 - 1e-6, -0.5 + 1e-4])
@pytest.mark.parametrize("kick", [1e-3, 1.0])
def test_tunes_near_0_and_a_half_are_held_to_their_conditioning(tune, kick):
    settings = with_kick({"G": tune / sk.cosy().gamma, "wf_angle": 0.7, "rf_phase": 0.3}, kick)
    literal = naive.Cosy(**settings)
    expected = literal.track(20_000)[::20]
    literal.tune += 2**-53  # one rounding of the RF tune
    conditioning = np.abs(literal.track(20_000)[::20] - expected).max()
    tracked = sk.track(sk.cosy(**settings), 20_000, method="turns")
    assert np.abs(naive.spins(tracked) - expected).max() < 1e-10 + 2 * conditioning


@given(st.integers(0, 10**6), st.floats(-6, 0.5), st.sampled_from(["turns", "auto"]))
def test_the_length_of_the_spin_is_kept(seed, exponent, method):
    setup = sk.cosy(**with_kick(random_settings(seed), 10**exponent))
    tracked = sk.track(setup, 20_000, points=5, spin=(0.3, 0, 0.4), method=method)
    assert np.linalg.norm(naive.spins(tracked), axis=-1) == approx(0.5, abs=1e-11)


def test_a_fractional_turn_passes_the_elements_it_has_reached():
    settings = with_kick(random_settings(2), 0.1)
    ring = naive.Cosy(**settings)
    whole = ring.track(8)
    expected = {
        0.25: ring.arc(0.5) @ whole[0],
        7.5 - 2**-20: ring.arc(1 - 2**-19) @ whole[7],
        7.5: ring.first @ whole[7],
        7.875: ring.arc(0.75) @ ring.first @ whole[7],
        8: whole[8],
        3: whole[3],
    }
    for setup in (sk.cosy(**settings), sk.cosy(**settings).split_arcs()):
        tracked = sk.track(setup, list(expected))
        assert naive.spins(tracked) == approx(np.array(list(expected.values())), abs=1e-13)


@pytest.mark.parametrize("method", ["turns", "floquet"])
def test_every_sample_of_a_scan_is_bit_for_bit_the_single_run(method):
    rows = [with_kick(random_settings(2 * seed), 10 ** (-seed / 4 - 1)) for seed in range(19)]
    points = pd.DataFrame(rows).drop(columns="clockwise")
    turns = [0, 700.25, 1500]
    scanned = sk.track(sk.cosy(), turns, method=method, scan=points)
    assert scanned.time.dims == ("point", "turn")
    for index, row in enumerate(rows):
        single = sk.track(sk.cosy(**row), turns, method=method)
        assert (naive.spins(scanned)[index] == naive.spins(single)).all()
        assert (scanned.time[index] == single.time).all()


def test_results_do_not_depend_on_the_number_of_threads():
    scan = {"wf_angle": np.linspace(0, 1, 37), "amplification": [1, 1e3, 1e6]}

    def run():
        tracked = sk.track(sk.cosy(), 3000, points=4, method="turns", scan=scan)
        weak = {"wf_angle": scan["wf_angle"]}
        return tracked, sk.resonance_strength(sk.cosy(edm=1e-20), scan=weak)

    threads, many = numba.get_num_threads(), run()
    numba.set_num_threads(1)
    try:
        assert all(a.identical(b) for a, b in zip(run(), many, strict=True))
    finally:
        numba.set_num_threads(threads)


def test_a_mapping_is_an_outer_product_in_its_own_order_across_chunks():
    scan = {"rf_phase": [0, 1, 2], "chi1": np.linspace(0, 1, 90), "spin_azimuth": np.arange(200)}
    tracked = sk.track(sk.cosy(amplification=1e4), [5], scan=scan)
    assert tracked.spin_x.dims == ("rf_phase", "chi1", "spin_azimuth", "turn")
    assert tracked.chi1.attrs["units"] == "rad"
    ring = naive.Cosy(amplification=1e4, rf_phase=2, chi1=1)
    assert naive.spins(tracked)[2, -1, 7, 0] == approx(ring.track(5, (np.cos(7), 0, np.sin(7)))[5])


def test_a_run_longer_than_one_kernel_call_is_continued():
    setup = sk.cosy(wf_angle=0.3, chi1=0.1)
    by_turns, at_once = (sk.track(setup, 3e7, points=7, method=m) for m in ("turns", "floquet"))
    assert np.abs(naive.spins(by_turns) - naive.spins(at_once)).max() < 3e7 * 4e-16


@pytest.mark.parametrize(
    ("turns", "points", "expected"),
    [
        (0, None, [0]),
        (3, None, [0, 1, 2, 3]),
        (1500, None, range(0, 1501, 2)),
        (2e4, None, range(0, 20_001, 20)),
        (1, 5, [0, 0.25, 0.5, 0.75, 1]),
        (np.array([4, 2, 4], np.int8), None, [4, 2, 4]),
    ],
)
def test_which_turns_are_reported(turns, points, expected):
    tracked = sk.track(sk.cosy(), turns, points=points)
    assert tracked.turn.values.tolist() == list(expected)
    assert tracked.time.values == approx(np.array(expected) / 750197.93487176)
    angle = 2 * np.pi * -0.160977184632199 * np.array(expected)
    assert tracked.spin_x.values == approx(np.sin(angle), abs=1e-5)


@pytest.mark.parametrize(
    "values",
    [[0, 1], (0, 1), range(2), np.float32([0, 1]), np.arange(4.0)[::2] / 2, pd.Series([0, 1])],
)
def test_any_kind_of_array_works(values):
    expected = sk.track(sk.cosy(), 9, scan={"chi1": np.array([0.0, 1.0])})
    assert sk.track(sk.cosy(), np.int32(9), scan={"chi1": values}).identical(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"turns": -1}, "turns must be a finite number, 0 or more"),
        ({"turns": [1, np.nan]}, r"not nan \(entry 1\)"),
        ({"turns": []}, "turns must be a count or a list"),
        ({"turns": [1, 2], "points": 3}, "leave it out"),
        ({"points": 1}, "points must be a whole number, 2 or more"),
        ({"points": 1e13}, "GB of memory"),
        ({"spin": (0, 0, 0)}, "zero vector"),
        ({"spin": (0, 1)}, "three components"),
        ({"method": "flocket"}, "did you mean 'floquet'"),
        ({"scan": {}}, "scan is empty"),
        ({"scan": {"chi1": []}}, "chi1 is empty"),
        ({"scan": pd.DataFrame({"chi1": np.zeros(0)})}, "chi1 is empty"),
        ({"scan": {"chi1": 1}}, "must be 1-D"),
        ({"scan": {"chi": [1]}}, "did you mean 'chi[12]'"),
        ({"scan": {"momentum": [1, -1]}}, r"above 0, not -1.0 \(entry 1\)"),
        ({"scan": [1, 2]}, "scan must be a mapping"),
        ({"scan": {"spin_azimuth": [1]}, "spin": (0, 1, 0)}, "no in-plane part"),
        ({"scan": dict.fromkeys(("chi1", "chi2", "edm"), np.zeros(10**4))}, "GB of memory"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(sk.InputError, match=message):
        sk.track(sk.cosy(), **{"turns": 10} | arguments)


@pytest.mark.parametrize("settings", [{}, {"G": 0.3}, {"particle": "proton", "clockwise": True}])
def test_the_running_tune_of_an_idle_ring_is_its_spin_tune(settings):
    setup, scan = sk.cosy(amplification=0, edm=1e-17, **settings), {"chi1": [0.1, 0.5]}
    running = sk.running_tune(sk.track(setup, 6, scan=scan))
    orbit = sk.spin_orbit(setup, scan=scan)
    assert running.turn.values.tolist() == [0, 1, 2, 3, 4]
    for name in orbit:
        assert np.abs(running[name] - orbit[name]).max() < 1e-14


def test_the_filter_modulates_the_running_tune_by_its_kick():
    running = sk.running_tune(sk.track(sk.cosy(), 200))
    expected = PSI / (2 * np.pi)
    assert np.ptp(running.spin_tune.values) / 2 == approx(expected, rel=1e-3)


def test_the_running_tune_needs_consecutive_turns_and_a_moving_spin():
    with pytest.raises(sk.InputError, match="three turns in a row"):
        sk.running_tune(sk.track(sk.cosy(), 100, points=11))
    with pytest.warns(sk.ResultWarning, match="NaN"):
        assert sk.running_tune(sk.track(sk.cosy(), 3, spin=(0, 1, 0))).spin_tune.isnull().all()
