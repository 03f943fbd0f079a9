"""Swings that decay or are detuned, as the vertical polarisation, as an angle or as both."""

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.fits.raw import motion
from tests.fits.campaigns import PER_RAD, fills, spins, tilts

PHI0, CHI0, QUARTER = 3e-4, -2e-4, 1 / 200  # the last is the decay in a quarter of a fill


@pytest.mark.parametrize("decay", [0, 1e-3, 0.01, 0.3, -1e-3])
@pytest.mark.parametrize("detuning", [0, 1e-9, 2e-4, -5e-3])
def test_the_closed_forms_are_the_matrix_exponential(decay, detuning):
    rate, angle = np.array([1e-6, 1e-3, 5e-3, 0.1]), np.array([0.3, 2.0, -1.0, 4.0])
    y, in_plane = spins(rate, angle, decay, detuning, 40, 20)
    given = decay, 2 * np.pi * detuning, np.tile(np.arange(20, 800, 40.0), (4, 1))
    along, across = (np.c_[rate * f(angle)] for f in (np.cos, np.sin))
    assert np.array(motion.spin(along, across, *given)) == approx(np.array([y, in_plane]), abs=1e-9)
    first, second = motion.vertical(np.c_[rate**2], *given)
    assert along * first + across * second == approx(y, abs=1e-9)


CASES = {
    "one phase": {"phases": [0.3]},
    "two phases": {},
    "too slow to swing": {"reach": 2e-3},
    "no decay, slow": {"reach": 3e-3, "decay": 0.0},
    "the angle": {"measured": "angle", "reach": 3e-3},
    "the angle at one phase": {"measured": "angle", "phases": [0.3]},
    "both polarisations": {"measured": "both", "reach": 2e-3},
    "detuned": {"detuning": 1e-3, "decay": 1e-3, "phases": [0.3]},
    "detuned and slow": {"detuning": -5e-4, "reach": 2e-3},
    "detuned the other way": {"detuning": 5e-4, "reach": 2e-3},
    "a decay for each point": {"decay": lambda rate: rate / 4},
    "the same, slow": {"decay": lambda rate: rate / 2, "reach": 4e-3},
}


@pytest.mark.parametrize("case", CASES)
def test_the_strengths_are_the_true_ones_and_not_the_slower_swings(case):
    options, random = (
        {"decay": QUARTER, "times": 40, "noise": 0.01} | CASES[case],
        np.random.default_rng(1),
    )
    ring, pulls = sk.cosy(detuning=options.get("detuning", 0)), []
    knobs, tilt = tilts(options.get("reach", 8e-3), 5, PHI0, CHI0)
    for _ in range(4):
        fit = sk.fit_map(fills(random, **options), ring)
        found = fit.data.to_dataframe().merge(knobs.assign(true=PER_RAD * abs(tilt)))
        pulls += list((found.strength - found.true) / found.strength_err)
        assert abs(fit.phi0.n - PHI0) < 3.5 * fit.phi0.s < 1e-4
        assert abs(fit.scale.n - 1) < 3.5 * fit.scale.s < 0.1
        if not callable(decay := options["decay"]):
            assert abs(fit.decay_rate.n - decay) < 3.5 * fit.decay_rate.s < QUARTER / 10
    assert len(pulls) > 70
    assert np.sqrt(np.mean(np.square(pulls))) == approx(1, abs=0.3)


def test_the_whole_fill_is_used():
    data = fills(np.random.default_rng(0), reach=4e-3, decay=1e-3)
    whole, start = sk.fit_map(data), sk.fit_map(data[data.time < 200])
    assert "whole course" in str(whole)
    assert whole.phi0.s < start.phi0.s / 3


def test_an_error_of_the_whole_map_reaches_the_scale_and_survives_a_file(tmp_path):
    random = np.random.default_rng(2)
    maps = (fills(random, reach=5e-4, times=20, noise=0.002) for _ in range(20))
    fits = [sk.fit_map(data, polarisation=0.7) for data in maps]
    assert np.std([(fit.scale.n - 1) / fit.scale.s for fit in fits]) == approx(1, abs=0.35)
    sk.save(fits[0], tmp_path / "fit.csv")
    again = sk.run_study(tmp_path / "fit.csv")
    assert (again.phi0.n, again.scale.s) == approx((fits[0].phi0.n, fits[0].scale.s), rel=1e-9)


@pytest.mark.parametrize("scale", [0.25, 4])
@pytest.mark.parametrize("reach", [3e-3, 0.02])
def test_raw_data_whose_scale_is_several_times_off_are_not_ok(scale, reach):
    with pytest.warns(sk.ResultWarning, match="should be near 1"):
        fit = sk.fit_map(fills(np.random.default_rng(0), scale=scale, reach=reach, decay=1e-3))
    assert fit.scale.n == approx(scale, rel=0.05)


def test_each_fills_own_polarisation_cancels_in_the_angle():
    random = np.random.default_rng(3)
    data = fills(random, reach=2e-3, decay=1e-3, measured="both", noise=0.005)
    measured = ["polarisation", "polarisation_err", "in_plane", "in_plane_err"]
    data[measured] *= np.repeat(random.uniform(0.6, 1.3, (50, 1)), 80, axis=0)
    for table in (data, data.drop(columns=measured[1::2])):
        fit = sk.fit_map(table)
        assert abs(fit.phi0.n - PHI0) < 3 * fit.phi0.s < 5e-6
        assert fit.scale.n == approx(1, abs=0.01)


@pytest.mark.parametrize("seconds", [700, 4000])
@pytest.mark.parametrize("settings", [{"detuning": 1e-3}, {"detuning": 4e-4, "clockwise": True}])
def test_a_stated_detuning_is_taken_out_of_tracked_strengths(settings, seconds):
    ring, grid = sk.cosy(edm=1e-18, **settings), np.linspace(-2e-3, 2e-3, 4)
    scan = {"wf_angle": grid, "chi1": grid, "rf_phase": [0, np.pi / 2]}
    fit = sk.fit_map(sk.track(ring, int(seconds * ring.f_rev), points=40, scan=scan))
    true = sk.resonance_strength(ring, scan=fit.data[["wf_angle", "chi1"]].to_dataframe()).strength
    assert fit.data.strength.values == approx(true.values, rel=5e-3, abs=0)
    assert true.size == 16


@pytest.mark.parametrize(
    ("measured", "spoil", "message"),
    [
        ("angle", lambda d: d.assign(out_of_plane=np.degrees(d.out_of_plane)), "in degrees"),
        ("angle", lambda d: d.drop(columns="time"), "out_of_plane against time"),
        ("angle", lambda d: d[(d.rf_phase < 1) & (d.time < 100)], "less than half a period"),
        ("both", lambda d: d.assign(in_plane=100 * d.in_plane), "in_plane is at most 1"),
        ("both", lambda d: d.drop(columns="in_plane_err"), "or neither"),
        ("both", lambda d: d.assign(in_plane_err=-0.1), "must not be negative"),
        ("both", lambda d: d.assign(sweep_rate=1e-6), "sweep_rate must be 0"),
        ("both", lambda d: d.assign(fill=None), "row 0 has none"),
    ],
)
def test_what_gives_no_strength_is_named(measured, spoil, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit_map(spoil(fills(np.random.default_rng(0), measured=measured)))


def test_a_no_break_space_in_a_label_does_not_split_a_fill():
    data = fills(np.random.default_rng(0)).assign(fill="cycle 1")
    odd = data.assign(fill=np.where(data.time < 400, "cycle 1", "cycle\u00a01 "))
    assert sk.fit_map(odd).phi0.n == sk.fit_map(data).phi0.n
    odd.loc[7, "fill"] = "cylce 1"
    assert "1 of 51 fills have only one row" in str(sk.fit_map(odd))


@pytest.mark.parametrize("measured", ["vertical", "both"])
def test_slow_swings_that_soon_decay_into_the_noise_are_fitted(measured):
    data = fills(np.random.default_rng(0), reach=2e-3, noise=0.07, decay=QUARTER, measured=measured)
    fit = sk.fit_map(data)
    assert abs(fit.phi0.n - PHI0) < 3 * fit.phi0.s < 2e-4
