"""The paraboloid: the EDM comes back, and the errors mean what they say."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import uncertainties
from pytest import approx
from scipy.stats import norm

import spinkernel as sk

GRID = np.radians(np.linspace(-0.1, 0.1, 9))
SCAN = {"wf_angle": GRID, "chi1": GRID}
K, TWO_SINE = 3.75845773e-6 / (4 * np.pi), -0.968883216683076


def simulated_map(random, phi0=-2.5e-3, chi0=4e-3, relative=0.02, absolute=0.0):
    phi, chi = (a.ravel() for a in np.meshgrid(*[np.linspace(-0.01, 0.01, 9)] * 2))
    true = K * np.hypot(phi - phi0, chi / TWO_SINE + chi0)
    sigma = np.hypot(relative * true, absolute * K)
    noisy = np.abs(true + sigma * random.normal(size=true.size))
    return pd.DataFrame({"wf_angle": phi, "chi1": chi, "strength": noisy, "strength_err": sigma})


@pytest.mark.parametrize("form", ["elliptic", "circular"])
@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("amplification", [1, 1e3])
def test_the_papers_map_gives_back_its_edm(form, weighted, amplification):
    strengths = sk.resonance_strength(sk.cosy(edm=1e-18, amplification=amplification), scan=SCAN)
    fit = sk.fit_map(strengths, form=form, weighted=weighted)
    assert fit.ok
    assert (fit.phi0.n, fit.edm.n, fit.scale.n) == approx((0.3053662e-3, 1e-18, 1), rel=3e-5, abs=0)
    assert abs(fit.chi0.n) < 1e-8


@pytest.mark.parametrize(
    "settings",
    [
        {"edm": -1e-18},
        {"edm": 1e-18, "edm_sign": "bmt"},
        {"edm": 1e-18, "clockwise": True},
        {"edm": 1e-18, "chi2": 5e-4},
        {"edm": 3e-18, "particle": "proton", "momentum": 700},
        {"edm": 1e-18, "behind": {"S1": "D5"}},
    ],
)
def test_the_edm_comes_back_with_its_sign_in_any_ring(settings):
    fit = sk.fit_map(sk.resonance_strength(sk.cosy(**settings), scan=SCAN))
    assert (fit.edm.n, fit.scale_chi.n) == approx((settings["edm"], 1), rel=1e-4, abs=0)
    wf_angle, chi1 = fit.minimum
    least = sk.resonance_strength(
        fit.setup.replace(wf_angle=wf_angle, chi1=chi1), method="averaged"
    )
    assert least.strength < 1e-7 * K


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize(("reach", "points"), [(2e-3, 9), (2e-3, 150), (0.05, 150)])
def test_the_error_covers_the_small_angle_form_however_many_points(reach, points, weighted):
    side = np.linspace(-reach, reach, points)
    setup = sk.cosy(edm=reach * 5e-16)
    strengths = sk.resonance_strength(setup, method="exact", scan={"wf_angle": side, "chi1": side})
    edm = sk.fit_map(strengths, weighted=weighted).edm
    assert abs(edm.n - setup.edm) < 2 * edm.s < 3 * reach**2 * setup.edm


def test_the_fit_does_not_look_at_the_setups_edm():
    strengths = sk.resonance_strength(sk.cosy(edm=1e-18), scan=SCAN)
    assert sk.fit_map(strengths, sk.cosy(edm=-7e-17)).edm.n == sk.fit_map(strengths).edm.n


def test_a_selected_slice_is_fitted_with_its_own_settings():
    strengths = sk.resonance_strength(sk.cosy(edm=1e-18), scan=SCAN | {"momentum": [970, 2000]})
    assert sk.fit_map(strengths.sel(momentum=2000)).edm.n == approx(1e-18, rel=1e-4, abs=0)
    with pytest.raises(sk.InputError, match="also varies with momentum"):
        sk.fit_map(strengths)


@pytest.mark.parametrize(
    "noise",
    [
        {},
        {"chi0": 5e-3 / -TWO_SINE + 1e-5},
        {"chi0": 5e-3 / -TWO_SINE + 1e-5, "relative": 0, "absolute": 1e-3},
    ],
    ids=["2%", "2% with a point at the minimum", "constant with a point at the minimum"],
)
def test_pulls_over_a_thousand_noisy_maps(noise):
    random, setup = np.random.default_rng(7), sk.cosy()
    truth = np.array([-2.5e-3, noise.get("chi0", 4e-3), 0, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.ResultWarning)  # the rare map with a high χ²
        fits = [sk.fit_map(simulated_map(random, **noise), setup) for _ in range(1000)]
    found = [(fit.phi0, fit.chi0, fit.floor, fit.scale) for fit in fits]
    pulls = (np.array([[x.n for x in row] for row in found]) - truth) / np.array(
        [[x.s for x in row] for row in found]
    )
    print(f"pulls of phi0, chi0, floor, scale: {pulls.mean(axis=0)}, widths {pulls.std(axis=0)}")
    assert pulls[:, :2].mean(axis=0) == approx([0, 0], abs=0.1)
    assert pulls[:, :2].std(axis=0) == approx([1, 1], abs=0.1)
    assert np.mean([fit.chi2_reduced for fit in fits]) == approx(1, abs=0.05)


def test_without_errors_the_scatter_gives_them():
    random = np.random.default_rng(3)
    maps = (simulated_map(random).drop(columns="strength_err") for _ in range(300))
    fits = [sk.fit_map(points, sk.cosy()) for points in maps]
    assert np.std([(fit.phi0.n + 2.5e-3) / fit.phi0.s for fit in fits]) == approx(1, abs=0.15)


def test_the_limit_holds_95_percent_with_the_systematic_error():
    fit = sk.fit_map(simulated_map(np.random.default_rng(0), phi0=1e-5), tilt_systematic=3e-5)
    assert fit.edm_systematic == approx(3e-5 / 3.05366207e-6 * 1e-20, rel=1e-6, abs=0)
    spread = norm(fit.edm.n, np.hypot(fit.edm.s, fit.edm_systematic))
    assert spread.cdf(fit.edm_limit) - spread.cdf(-fit.edm_limit) == approx(0.95)
    expected = np.array(uncertainties.covariance_matrix([fit.phi0, fit.chi0]))
    assert fit.covariance == approx(expected, rel=1e-9, abs=0)
    assert json.loads(json.dumps(fit.to_dict()))["edm"] == {"value": fit.edm.n, "error": fit.edm.s}


def test_points_that_are_not_ok_are_left_out_and_counted():
    points = simulated_map(np.random.default_rng(0)).assign(ok=True)
    points.loc[:2, ["strength", "ok"]] = np.nan, False
    fit = sk.fit_map(points)
    assert fit.phi0.n == sk.fit_map(points[3:]).phi0.n
    assert "3 of 81 points" in str(fit)


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda m: m.assign(strength_err=m.strength_err / 5), "does not describe"),
        (
            lambda m: m.assign(strength=m.strength.max() * 1.1 - m.strength),
            "no significant minimum",
        ),
        (lambda m: m[m.wf_angle > 0], "outside the map"),
        (lambda m: m.assign(wf_angle=m.wf_angle * 1e3, chi1=m.chi1 * 1e3), "units"),
        (lambda m: m.assign(wf_angle=m.wf_angle / 1e3), "should be equal"),
        (lambda m: m.assign(wf_angle=np.degrees(m.wf_angle) / 10), "should be equal"),
        (lambda m: m.assign(wf_angle=m.wf_angle / 17.45, chi1=m.chi1 / 17.45), "should be near 1"),
        (lambda m: m.assign(strength=m.strength / 9, strength_err=m.strength_err / 9), "near 1"),
    ],
)
def test_a_bad_fit_shouts(spoil, problem):
    with pytest.warns(sk.ResultWarning, match=problem):
        fit = sk.fit_map(spoil(simulated_map(np.random.default_rng(0))))
    assert not fit.ok
    assert "DO NOT TRUST" in str(fit)
    assert "Do not trust" in fit._repr_html_()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m[:5], "too few"),
        (lambda m: m[m.wf_angle == m.chi1], "collinear"),
        (lambda m: m[m.chi1 == 0], "collinear"),
        (lambda m: m[m.chi1.abs() == 0.01], "do not determine"),
        (lambda m: m.drop(columns="chi1"), "needs chi1"),
        (lambda m: m.assign(strength=m.strength.where(m.index != 4)), "point 4 has nan"),
        (lambda m: m.assign(strength_err=-m.strength_err), "not negative"),
        (lambda m: m.values, "needs a Dataset"),
    ],
)
def test_a_map_that_cannot_be_fitted_is_named(spoil, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit_map(spoil(simulated_map(np.random.default_rng(0))))


@pytest.mark.parametrize("points", [3, 4])
def test_a_small_map_without_errors_has_unit_pulls_and_a_limit_that_holds(points):
    random, setup, phi0 = np.random.default_rng(points), sk.cosy(), -3.4e-3
    side = np.linspace(-0.008, 0.002, points)
    phi, chi = (a.ravel() for a in np.meshgrid(side, side))
    true = K * np.hypot(phi - phi0, chi / TWO_SINE - 2e-3)
    fits = []
    for _ in range(150):
        noisy = true * (1 + 0.03 * random.normal(size=true.size))
        fits.append(
            sk.fit_map(pd.DataFrame({"wf_angle": phi, "chi1": chi, "strength": noisy}), setup)
        )
    assert np.std([(fit.phi0.n - phi0) / fit.phi0.s for fit in fits]) == approx(1, abs=0.2)
    assert np.mean([fit.edm_limit < 3.4e-3 / 3.05366e-4 * 1e-18 for fit in fits]) < 0.08


def test_a_budget_serves_as_the_systematic_error():
    points = simulated_map(np.random.default_rng(0))
    fake, tilt, tune = (
        sk.uncertainty_budget(sk.cosy(), {"D3.roll": 1e-4}, quantity=quantity)
        for quantity in ("edm", "axis_x", "spin_tune")
    )
    for given in (
        {"edm_systematic": fake.spread},
        {"edm_systematic": fake},
        {"tilt_systematic": fake},
        {"tilt_systematic": tilt},
    ):
        assert sk.fit_map(points, **given).edm_systematic == approx(fake.spread, rel=1e-6, abs=0)
    for given, message in [
        ({"tilt_systematic": fake.spread}, "give it as edm_systematic"),
        ({"edm_systematic": tilt.spread}, "give it as tilt_systematic"),
        ({"edm_systematic": tune}, "not one of spin_tune"),
    ]:
        with pytest.raises(sk.InputError, match=message):
            sk.fit_map(points, **given)


def test_a_large_map_agrees_with_a_plain_least_squares_solution():
    random = np.random.default_rng(2)
    phi, chi = random.uniform(-0.01, 0.01, (2, 30_000))
    true = K * np.hypot(phi + 2.5e-3, chi / TWO_SINE + 4e-3)
    noisy = true * (1 + 0.02 * random.normal(size=true.size))
    points = {"wf_angle": phi, "chi1": chi, "strength": noisy, "strength_err": 0.02 * true}
    fit = sk.fit_map(pd.DataFrame(points))
    columns = np.column_stack([phi**2, phi, chi**2, chi, np.ones_like(phi)])
    error = fit.data.square_err.values
    a, b, *_ = np.linalg.lstsq(columns / error[:, None], fit.data.square.values / error)[0]
    assert fit.phi0.n == approx(-b / (2 * a), rel=1e-10)
    assert fit.result.ndata == 30_000


def test_an_edm_far_below_the_maps_width_keeps_its_digits():
    fit = sk.fit_map(sk.resonance_strength(sk.cosy(edm=1e-25), method="averaged", scan=SCAN))
    assert fit.edm.n == approx(1e-25, rel=1e-5, abs=0)


def test_a_filter_with_another_field_is_still_trusted():
    points = simulated_map(np.random.default_rng(0))
    points[["strength", "strength_err"]] *= 1.7
    assert "The scale is far from 1" in str(sk.fit_map(points))


@pytest.mark.filterwarnings("error")
def test_the_covariance_uses_nothing_deprecated():
    fit = sk.fit_map(simulated_map(np.random.default_rng(0)))
    assert fit.covariance[0, 0] == fit.phi0.s**2


def test_the_noise_is_taken_off_each_square_and_enters_its_error():
    """Points that lie one error above and below the truth have the mean square μ² + σ²."""
    exact = simulated_map(np.random.default_rng(0), relative=0)
    sigma = 1e-3 * K
    both = pd.concat(exact.assign(strength=exact.strength + s * sigma) for s in (-1, 1))
    fit = sk.fit_map(both.assign(strength_err=sigma))
    assert abs(fit.floor.n) < 1e-6 * sigma**2
    # The variance of the square of a Gaussian number, from its moments.
    spread = norm(exact.strength.values / sigma)
    variance = spread.moment(4) - spread.moment(2) ** 2
    assert fit.data.square_err.values[:81] / sigma**2 == approx(np.sqrt(variance), rel=1e-3)


def test_a_floor_lifts_the_fitted_surface():
    points, floor = simulated_map(np.random.default_rng(0), relative=0), (2e-3 * K) ** 2
    squares = points.strength.values**2 + floor
    fit = sk.fit_map(points[["wf_angle", "chi1"]].assign(strength=np.sqrt(squares)))
    assert fit.floor.n == approx(floor, rel=1e-6, abs=0)
    assert fit.squared_strength(points.wf_angle, points.chi1) == approx(squares, rel=1e-6, abs=0)


def test_the_two_systematic_errors_add_in_quadrature():
    points = simulated_map(np.random.default_rng(0))
    fit = sk.fit_map(points, tilt_systematic=3 * 3.05366207e-6, edm_systematic=4e-20)
    assert fit.edm_systematic == approx(5e-20, rel=1e-6, abs=0)


def test_a_large_edm_goes_with_the_tangent_of_its_tilt():
    scan = {"wf_angle": GRID + 0.091, "chi1": GRID}
    strengths = sk.resonance_strength(sk.cosy(edm=3e-16), method="averaged", scan=scan)
    assert sk.fit_map(strengths).edm.n == approx(3e-16, rel=1e-4, abs=0)
