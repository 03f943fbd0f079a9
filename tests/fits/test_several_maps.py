"""Several maps in one fit: one tilt, a scale and a floor for each, and their scatter."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy import stats
from uncertainties import ufloat

import spinkernel as sk
from spinkernel.fits.map.scatter import limit_of, mean_of
from tests.fits.campaigns import EDM_PER_RAD, PER_RAD, fills, strengths

PHI0, SCALES = 3e-4, [0.5, 0.8, 1.0, 1.3, 1.7, 2.0]
GRID = np.linspace(-2e-3, 2e-3, 5)


def six_maps(scatter=0.0):
    random = np.random.default_rng(1)
    tilts = random.normal(PHI0, scatter, 6)
    return [
        strengths(random, t, scale=s, floor=s * 5e-4) for t, s in zip(tilts, SCALES, strict=True)
    ]


def mapped(ring, **scan):
    return sk.resonance_strength(
        ring, method="averaged", scan=scan or {"wf_angle": GRID, "chi1": GRID}
    )


def test_maps_share_the_tilt_and_each_has_its_own_scale_and_floor():
    maps = six_maps()
    fit = sk.fit_map(maps)
    assert abs(fit.phi0.n - PHI0) < 3 * fit.phi0.s
    assert fit.phi0.s < 0.7 * np.mean([own.phi0.s for own in fit.maps])
    assert fit.edm.n == approx(fit.phi0.n * EDM_PER_RAD, rel=1e-6, abs=0)
    assert fit.chi2_reduced == approx(1, abs=0.3)
    for own, scale, data in zip(fit.maps, SCALES, maps, strict=True):
        assert abs(own.scale.n - scale) < 3.5 * own.scale.s
        assert abs(own.floor.n - (scale * 5e-4 * PER_RAD) ** 2) < 3.5 * own.floor.s
        assert own.phi0.n == sk.fit_map(data).phi0.n
    assert [own["label"] for own in json.loads(json.dumps(fit.to_dict()))["maps"]] == list("123456")
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
    assert fit._repr_html_().count("<table>") == 2


def test_a_list_a_dict_a_column_and_a_dimension_are_the_same_campaign():
    maps = six_maps()[:3]
    table = pd.concat(data.assign(map=f"run {i}") for i, data in enumerate(maps))
    grids = [data.set_index(["wf_angle", "chi1"]).to_xarray() for data in maps]
    odd = table.assign(
        map=np.where(table.chi1 < 0, table["map"], table["map"].str.replace(" ", "\u00a0"))
    )
    ways = [
        dict(zip("abc", maps, strict=True)),
        table,
        odd,
        xr.concat(grids, "map"),
        [table[:50], maps[2]],
    ]
    assert [sk.fit_map(way).phi0.n for way in ways] == approx(
        [sk.fit_map(maps).phi0.n] * 5, rel=1e-9
    )
    assert [own.label for own in sk.fit_map(ways[-1]).maps] == ["1: run 0", "1: run 1", "2"]
    one = sk.fit_map([maps[0]])
    assert (one.maps, one.scatter, one.phi0.n) == ((one,), 0, sk.fit_map(maps[0]).phi0.n)


def test_maps_on_different_grids_may_be_joined_along_a_dimension():
    ring = sk.cosy(edm=1e-18)
    maps = [mapped(ring).strength, mapped(ring, wf_angle=1.5 * GRID, chi1=GRID[1:]).strength]
    fit = sk.fit_map(xr.concat(maps, "map", join="outer").to_dataset())
    assert [own.data.sizes["point"] for own in fit.maps] == [25, 20]


def test_a_scatter_is_estimated_and_enters_the_error_and_the_limit():
    calm, fit = sk.fit_map(six_maps()), sk.fit_map(six_maps(3e-4))
    own = np.array([one.phi0.n for one in fit.maps])
    assert fit.scatter == approx(own.std(ddof=1), rel=0.02)
    assert fit.scatter_chi < fit.scatter / 5 and calm.scatter < fit.scatter / 5
    # With a large scatter the errors of the maps do not matter, and Student's interval remains.
    assert 1.96 * fit.phi0.s == approx(stats.t.ppf(0.975, 5) * stats.sem(own), rel=0.02)
    student = stats.t(5, own.mean(), stats.sem(own))
    limit = fit.edm_limit / EDM_PER_RAD
    assert student.cdf(limit) - student.cdf(-limit) == approx(0.955, abs=0.01)
    systematic = sk.fit_map(six_maps(3e-4), tilt_systematic=0.01)
    assert systematic.edm_limit == approx(1.96 * 0.01 * EDM_PER_RAD, rel=0.01, abs=0)


@pytest.mark.parametrize("count", [2, 5, 20])
@pytest.mark.parametrize("scatter", [0, 3])
def test_the_limit_covers_and_the_pulls_are_unit(count, scatter):
    random, pulls, misses = np.random.default_rng(count), [], []
    for _ in range(300):
        errors = random.uniform(0.7, 1.4, count)
        measured = list(map(ufloat, random.normal(30, np.hypot(errors, scatter)), errors))
        mean = mean_of(measured).value
        pulls.append((mean.n - 30) / mean.s)
        misses.append(limit_of(measured, 0) < 30)
    assert np.mean(misses) < 0.075
    if (
        count > 2
    ):  # two maps that agree by chance hide their scatter, which only the limit allows for
        assert np.std(pulls) == approx(1, abs=0.17)


def test_the_error_of_the_paraboloids_form_does_not_average_away():
    ring = sk.cosy(edm=1e-17)
    maps = [mapped(ring, wf_angle=(20 + i / 99) * GRID, chi1=20 * GRID) for i in range(9)]
    fit = sk.fit_map(maps)
    assert fit.edm.s > 1.2 * fit.maps[0].edm.s / 3
    assert abs(fit.edm.n - 1e-17) < 2 * fit.edm.s


@pytest.mark.parametrize("name", ["fit.nc", "fit.csv"])
@pytest.mark.parametrize("ring", [{}, {"clockwise": True, "optics": True}])
def test_maps_with_other_solenoids_and_knobs_agree_and_are_fitted_again(tmp_path, name, ring):
    known = sk.cosy(**ring, **{"D3.roll": 5e-4})
    true = known.replace(edm=1e-18)
    maps = [
        mapped(true),
        mapped(true.replace(chi2=5e-4)),
        mapped(true.replace(chi1=3e-4), wf_angle=GRID, chi2=GRID),
    ]
    fit = sk.fit_map(maps, known=known)
    assert fit.edm.n == approx(1e-18, rel=2e-4, abs=0)
    assert max(fit.scatter, fit.scatter_chi) < 2e-7
    sk.save(fit, tmp_path / name)
    again = sk.run_study(tmp_path / name)
    assert (again.edm.n, again.edm.s) == approx((fit.edm.n, fit.edm.s), rel=1e-6, abs=0)


def test_raw_maps_each_have_their_own_polarisation_and_decay():
    random = np.random.default_rng(0)
    kinds = [(0.7, 1e-3, "vertical"), (0.4, 4e-3, "vertical"), (0.6, 2e-3, "angle")]
    maps = [fills(random, size=p, decay=d, measured=m, reach=3e-3, times=40) for p, d, m in kinds]
    fit = sk.fit_map(pd.concat(data.assign(map=i) for i, data in enumerate(maps)))
    assert [own.decay_rate.n for own in fit.maps] == approx([1e-3, 4e-3, 2e-3], rel=0.1)
    assert abs(fit.phi0.n - PHI0) < 3 * fit.phi0.s < 4e-5


def test_a_bad_map_is_named_in_one_warning():
    maps = six_maps()
    maps[1]["strength_err"] /= 5
    with pytest.warns(sk.ResultWarning, match="map 2: χ²/ndf") as caught:
        fit = sk.fit_map(maps)
    assert len(caught) == 1 and not fit.ok
    assert "DO NOT TRUST" in fit.plot().axes[0].texts[0].get_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: [], "given none"),
        (lambda m: [m[0], 3], "needs a Dataset"),
        (lambda m: [m[0], m[1][:4]], "map 2: .*collinear"),
        (lambda m: m[0].assign(map=["typo"] + 24 * ["a"]), "map typo: only one row"),
        (lambda m: [m[0], m[1], m[1]], "2 and 3 hold the same strengths"),
        (lambda m: [m[0], m[1].assign(momentum=975.0)], "differ in momentum"),
        (lambda m: [m[0], m[1].assign(edm_sign="bmt")], "tilts the axis differently"),
        (lambda m: pd.concat([m[0].assign(map=1), m[1]]), "row 25 has none"),
    ],
)
def test_what_is_no_campaign_is_named(spoil, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit_map(spoil(six_maps()))


def test_the_plot_shows_each_maps_tilt_beside_the_common_one():
    fit = sk.fit_map(six_maps(1e-4))
    for ax, name in zip(fit.plot().axes, ("phi0", "chi0"), strict=False):
        own = [1e3 * getattr(one, name).n for one in fit.maps]
        assert ax.containers[-1][0].get_xdata().tolist() == approx(own)
        assert ax.lines[0].get_xdata()[0] == approx(1e3 * getattr(fit, name).n)


def test_repeated_points_do_not_hide_each_other():
    data = six_maps()[2]
    fit = sk.fit_map(pd.concat([data, data.assign(strength=data.strength * 1.01)]))
    ax = next(ax for ax in fit.plot().axes if "Residuals" in ax.get_title())
    dots = np.asarray(ax.collections[0].get_offsets())
    gaps = np.hypot(*(dots[:, None] - dots).T) + 9 * np.eye(50)
    assert gaps.min() > 0.3  # mrad, on a grid of 1.5
    assert abs(dots / 1.5 - np.rint(dots / 1.5)).max() < 0.25
