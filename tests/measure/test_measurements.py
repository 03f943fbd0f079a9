"""Strengths, slopes and widths against the paper's exact values, and their honesty."""

import warnings

import lmfit
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.kernels.drive.sinusoid_fit import fit_oscillations
from tests.judges import naive

METHODS = ["frequency", "slope", "exact", "averaged"]
DEGREES = np.radians([-1, 0, 1])
NINE_STRENGTHS = 1e-11 * np.array(
    [[750.112, 522.073, 750.112], [538.699, 0.0913315, 538.699], [749.985, 521.890, 749.985]]
)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.ResultWarning)
        return function(*arguments, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("amplification", "tolerance"), [(1, 1.5e-6), (1e3, 1e-4)])
def test_the_nine_strengths(method, amplification, tolerance):
    setup = sk.cosy(edm=1e-20, amplification=amplification)
    found = sk.resonance_strength(setup, method=method, scan={"wf_angle": DEGREES, "chi1": DEGREES})
    assert found.ok.all()
    assert found.strength.values == approx(NINE_STRENGTHS, rel=tolerance, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_points_ever_closer_to_the_minimum_are_right(method):
    distance = np.logspace(-4, -12, 9)
    setup = sk.cosy(edm=1e-18, amplification=1e3)
    found = sk.resonance_strength(setup, method=method, scan={"wf_angle": distance - setup.xi})
    assert found.strength.values == approx(2.9908856e-7 * distance, rel=1e-4, abs=0)


@pytest.mark.parametrize("method", METHODS)
def test_no_resonance_is_a_strength_of_zero(method):
    found = sk.resonance_strength(sk.cosy(), method=method)
    assert (found.strength, found.ok) == (0, True)


@pytest.mark.parametrize("method", ["frequency", "slope", "averaged"])
def test_a_point_is_right_within_its_error_or_flagged(method):
    random, count = np.random.default_rng(5), 1500
    rational = random.choice([0, 1 / 3, 0.5, 0.16, 0.25], count)
    tune = rational + random.choice([-1, 1], count) * 10 ** random.uniform(-7, -1, count)
    points = pd.DataFrame(
        {
            "G": tune / sk.cosy().gamma,
            "wf_angle": random.choice([-1, 1], count) * 10 ** random.uniform(-3, 0.5, count),
            "amplification": 10 ** random.uniform(1, 5.4, count),
            "rf_phase": random.uniform(0, 6.3, count),
        }
    )
    exact = quietly(sk.resonance_strength, sk.cosy(), method="exact", scan=points)
    found = quietly(sk.resonance_strength, sk.cosy(), method=method, scan=points)
    both = (found.ok & exact.ok).values
    assert count / 3 < both.sum() < 0.95 * count  # these settings are hard on purpose
    miss = np.abs(found.strength - exact.strength) / np.hypot(
        found.strength_err, exact.strength_err
    )
    assert miss[both].max() < 3


@pytest.mark.parametrize("method", ["frequency", "slope", "averaged"])
def test_off_resonance_the_strength_is_still_the_strength(method):
    setup = sk.cosy(wf_angle=np.pi / 2, amplification=10)
    found = sk.resonance_strength(setup, method=method, scan={"detuning": [-7, 0.1, 2]})
    assert found.strength.values == approx(2.9908856e-7, rel=3e-4)


def test_a_detuning_of_one_revolution_frequency_is_the_next_harmonic():
    setup = sk.cosy(wf_angle=np.pi / 2)
    found = sk.resonance_strength(setup.replace(detuning=setup.f_rev))
    assert found.strength == approx(2.9908856e-7, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "choices",
    [
        {"spin": (0, 0, 1), "turns": 1000},
        {"turns": 100},
        {"turns": 10**9, "points": 10},
    ],
    ids=["a spin that hardly moves", "too short", "too few points"],
)
def test_a_poor_choice_of_run_is_flagged(choices):
    setup = sk.cosy(edm=1e-20, chi1=DEGREES[2], amplification=1e3)
    with pytest.warns(sk.ResultWarning, match="1 of 1 strengths"):
        assert not sk.resonance_strength(setup, **choices).ok


def test_the_papers_own_run_is_honoured():
    setup = sk.cosy(edm=1e-20, wf_angle=DEGREES[0], chi1=DEGREES[0], amplification=1e3)
    found = sk.resonance_strength(setup, turns=200_000, points=100, spin=(0, 0, 1))
    assert abs(found.strength - 750.112e-11) < found.strength_err < 1e-4 * found.strength


@pytest.mark.parametrize("points", [40, 65])
def test_the_batched_fit_equals_lmfit(points):
    random, t = np.random.default_rng(points), np.arange(points)
    truth = random.uniform((0.5, 0.2, -3, -1), (2, 1.5, 3, 1), (11, 4))
    model = lmfit.Model(lambda t, a, omega, phase, c: a * np.sin(omega * t + phase) + c)
    series = np.array([model.func(t, *row) for row in truth]) + random.normal(0, 0.01, (11, points))
    batch = fit_oscillations(series, truth[:, 1] * 1.005, 5)
    for i, row in enumerate(truth):
        start = dict(zip(model.param_names, row, strict=True))
        single = model.fit(
            series[i], t=t, fit_kws={"xtol": 1e-15, "ftol": 1e-15, "epsfcn": 1e-16}, **start
        )
        a, omega, phase, _ = single.params.values()
        error = batch.frequency_leverage[i] * np.sqrt(batch.residual[i] / (points - 4))
        assert (batch.frequency[i], batch.amplitude[i]) == approx((omega.value, a.value), rel=1e-7)
        assert batch.slope[i] == approx(a * omega * np.cos(phase.value), abs=1e-6)
        assert (error, batch.residual[i]) == approx((omega.stderr, single.chisqr), rel=1e-3)


def test_the_batched_slope_equals_lmfits_line():
    t = np.arange(65.0)
    series = 1e-3 * t + np.random.default_rng(0).normal(0, 1e-4, 65)
    batch = fit_oscillations(series[None], np.array([1e-30]), 0)
    single = lmfit.models.QuadraticModel().fit(series, x=t, a=1e-6, b=1e-3, c=1e-4).params["b"]
    error = batch.slope_leverage[0] * np.sqrt(batch.residual[0] / 62)
    assert (batch.slope[0], error) == approx((single.value, single.stderr), rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "expected", "tolerance"),
    [
        ({"edm": 1e-20}, 4.305033e-6, 2e-7),
        ({"edm": 1e-20, "amplification": 1e3}, 4305.033e-6, 3e-5),
        ({"edm": 1e-15, "amplification": 1e4}, 3938, 2e-3),
    ],
)
def test_initial_slopes_of_the_paper(settings, expected, tolerance):
    assert sk.initial_slope(sk.cosy(**settings)).slope == approx(expected, rel=tolerance, abs=0)


def test_the_initial_slope_is_that_of_the_literal_vertical_spin():
    settings = {"wf_angle": 0.02, "chi1": 0.01, "rf_phase": 1.0, "amplification": 20}
    ring = naive.Cosy(**settings)
    along = ring.axis[1] * (ring.track(5000) @ ring.axis)
    expected = np.polyfit(np.arange(5001) / ring.f_rev, along, 2)[1]
    assert sk.initial_slope(sk.cosy(**settings)).slope == approx(expected, rel=1e-4)


@pytest.mark.parametrize(("name", "phase"), [("rf_phase", np.pi / 2), ("spin_azimuth", 0)])
@pytest.mark.parametrize("amplification", [1, 1e3])
def test_slopes_against_a_phase(name, phase, amplification):
    scan = {name: np.linspace(0, 2 * np.pi, 24, endpoint=False)}
    fit = sk.fit_slopes(
        sk.initial_slope(sk.cosy(edm=1e-20, amplification=amplification), scan=scan)
    )
    assert fit.ok
    assert fit.amplitude.n == approx(4.305033e-6 * amplification, rel=3e-5)
    assert fit.phase.n == approx(phase, abs=4e-6 * amplification)


def test_fit_slopes_names_what_it_cannot_fit():
    setup, phases = sk.cosy(edm=1e-20), [0, 1, 2, 3]
    for scan, message in [
        ({"chi1": phases}, "vary with chi1"),
        ({"rf_phase": phases, "chi2": [0, 1]}, "vary with rf_phase, chi2"),
        ({"rf_phase": phases[:3]}, "at least 4"),
    ]:
        with pytest.raises(sk.InputError, match=message):
            sk.fit_slopes(sk.initial_slope(setup, scan=scan))


@pytest.mark.parametrize(("amplification", "tolerance"), [(1, 1.2e-6), (1e3, 2e-4)])
@pytest.mark.parametrize("harmonic", [-1, 2])
def test_the_width_of_the_paper(amplification, tolerance, harmonic):
    fit = sk.resonance_width(
        sk.cosy(wf_angle=np.pi / 2, amplification=amplification, harmonic=harmonic)
    )
    assert fit.ok
    assert fit.width.n == approx(0.448751, rel=tolerance)
    assert abs(fit.centre.n) < 1e-6 * amplification
    assert fit.q_factor.n == approx(120764.75 / 0.448751, rel=tolerance)


def test_the_edm_resonance_has_a_width_at_the_real_field():
    assert sk.resonance_width(sk.cosy(edm=1e-20)).width.n == approx(
        0.448751 * 3.053662e-6, rel=2e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.resonance_width(sk.cosy()), "no resonance"),
        (lambda: sk.resonance_strength(sk.cosy(amplification=0)), "must not be 0"),
        (lambda: sk.resonance_strength(sk.cosy(sweep_rate=1)), "set sweep_rate to 0"),
        (lambda: sk.resonance_strength(sk.cosy(), method="exact", turns=9), "tracks no spin"),
        (lambda: sk.resonance_strength(sk.cosy(), method="slop"), "did you mean 'slope'"),
        (lambda: sk.resonance_strength(sk.cosy), "setup must be a Setup"),
        (lambda: sk.spin_orbit(sk.cosy(), scan={"spin_azimuth": [0]}), "no initial spin"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(sk.InputError, match=message):
        call()
