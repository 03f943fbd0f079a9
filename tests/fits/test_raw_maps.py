"""From slopes and polarisations to the strengths and the EDM."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.fits.raw.from_slopes import from_slopes
from spinkernel.fits.raw.least_squares import Rows
from tests.judges import naive

COSY = naive.Cosy()
PHI0, CHI0, SIZE = 3e-4, -2e-4, 0.7
F_REV = 750197.935


def simulated(reach=1.7e-3, phases=(0.4, 2.0), times=(0,), points=5):
    """Each row's rate in rad/s, and the cosine that its fill sees of it, from the closed forms."""
    side = np.linspace(-reach, reach, points)
    index = pd.MultiIndex.from_product([side, side, phases, times])
    rows = index.to_frame(False, ["wf_angle", "chi1", "rf_phase", "time"])
    tilt = rows.wf_angle - PHI0 + 1j * (rows.chi1 / (2 * np.sin(np.pi * COSY.tune)) + CHI0)
    return rows, abs(COSY.psi) / 2 * F_REV * np.abs(tilt), np.cos(rows.rf_phase - np.angle(tilt))


def polarisations(random, is_locked=False, noise=0.01, jitter=0.0, **campaign):
    rows, rate, cosine = simulated(times=np.arange(12.5, 1000, 25), **campaign)
    angle = np.arccos(cosine) + np.repeat(random.normal(0, jitter, len(rows) // 40), 40)
    free = np.cos(angle) * np.sin(rate * rows.time)
    locked = np.sin(np.clip(rate * np.cos(angle) * rows.time, -np.pi / 2, np.pi / 2))
    seen = SIZE * (locked if is_locked else free) + 0.02 + random.normal(0, noise, len(rows))
    return rows.assign(polarisation=seen, polarisation_err=noise)


def slopes(random, jitter=0.0, offset=0.0, **campaign):
    rows, rate, cosine = simulated(**campaign)
    angle = np.arccos(cosine) + random.normal(0, jitter, len(rows))
    seen = SIZE * rate * np.cos(angle) + offset + random.normal(0, 2e-5, len(rows))
    return rows.drop(columns="time").assign(slope=seen, slope_err=2e-5)


def true_strengths(fit):
    along = fit.data.chi1 / (2 * np.sin(np.pi * COSY.tune)) + CHI0
    return abs(COSY.psi) / (4 * np.pi) * np.hypot(fit.data.wf_angle - PHI0, along)


CAMPAIGNS = {
    "first rise": (polarisations, {}),
    "first rise, phase locked": (polarisations, {"is_locked": True}),
    "whole swings at one phase": (polarisations, {"reach": 0.01, "phases": [0.7]}),
    "slopes at two phases": (slopes, {}),
    "slopes with an offset": (slopes, {"phases": np.arange(6.0), "offset": 3e-4}),
    "slopes with unsteady phases": (slopes, {"phases": np.arange(6.0), "jitter": 0.05}),
}


@pytest.mark.parametrize("campaign", CAMPAIGNS)
def test_the_strengths_and_the_minimum_have_unit_pulls(campaign):
    random, (make, options) = np.random.default_rng(1), CAMPAIGNS[campaign]
    fits = [sk.fit_map(make(random, **options), polarisation=SIZE) for _ in range(24)]
    pulls = np.concatenate(
        [(f.data.strength - true_strengths(f)) / f.data.strength_err for f in fits]
    )
    assert pulls.size > 250
    assert (pulls.mean(), pulls.std()) == approx((0, 1), abs=0.17)
    minima = [((f.phi0.n - PHI0) / f.phi0.s, (f.chi0.n - CHI0) / f.chi0.s) for f in fits]
    assert np.sqrt(np.mean(np.square(minima))) == approx(1, abs=0.4)


def test_the_polarisation_is_found_from_the_bending_or_else_said_to_be_unknown():
    random = np.random.default_rng(2)
    fit = sk.fit_map(polarisations(random, noise=1e-3))
    assert (fit.scale.n, fit.phi0.n) == approx((1, PHI0), rel=0.01)
    assert "gives a polarisation of 0.70" in str(fit) or "of 0.69" in str(fit)
    fit = sk.fit_map(slopes(random))
    assert fit.scale.n == approx(SIZE**2, rel=0.05)
    assert "The polarisation is not known" in str(fit)
    assert sk.fit_map(fit.data).phi0.n == fit.phi0.n


def test_a_phase_that_differs_from_fill_to_fill_widens_the_errors():
    random = np.random.default_rng(3)
    fit = sk.fit_map(polarisations(random, is_locked=True, noise=1e-3, jitter=0.05, points=7))
    (note,) = (note for note in fit.notes if "rad rms" in note)
    assert float(note.split()[-3]) == approx(0.05, rel=0.35)
    assert abs(fit.phi0.n - PHI0) < 3 * fit.phi0.s


def test_decoherence_does_not_pass_for_a_low_polarisation():
    ring, grid = sk.cosy(edm=1e-18), np.linspace(-1e-3, 1e-3, 3)
    bunch = sk.Bunch(particles=2000, tune_spread=4e-10)
    scan = {"wf_angle": grid, "chi1": grid, "rf_phase": [0.3, 1.9]}
    spins = sk.track_bunch(ring, bunch, 450_000_000, points=31, spin=(0, 0, SIZE), scan=scan).spin_y
    seen = spins + np.random.default_rng(6).normal(0, 1e-3, spins.shape)
    fit = sk.fit_map(seen.to_dataset(name="polarisation").assign(polarisation_err=1e-3), ring)
    assert "decoherence" in str(fit)
    assert fit.scale.n == approx(1, abs=0.2)
    assert abs(fit.edm.n - 1e-18) < 3 * fit.edm.s < 1e-19


def test_tracked_slopes_and_spins_give_the_edm_at_any_amplification():
    ring, grid = sk.cosy(edm=1e-18, amplification=3), np.linspace(-2e-3, 2e-3, 4)
    scan = {"wf_angle": grid, "chi1": grid, "spin_azimuth": [0.3, 1.5]}
    for data in (sk.initial_slope(ring, scan=scan), sk.track(ring, 10**8, points=41, scan=scan)):
        fit = sk.fit_map(data)
        assert (fit.edm.n, fit.scale.n) == approx((1e-18, 1), rel=5e-3, abs=0)
        assert abs(fit.edm.n - 1e-18) < 3 * fit.edm.s


def test_without_errors_the_scatter_gives_them():
    data = polarisations(np.random.default_rng(4))
    given, found = sk.fit_map(data), sk.fit_map(data.drop(columns="polarisation_err"))
    assert found.data.strength_err.values == approx(given.data.strength_err.values, rel=0.1, abs=0)


def test_a_spoilt_point_is_left_out_and_named():
    data = polarisations(np.random.default_rng(5))
    data.loc[5:9, "polarisation"] = 0.0
    data.loc[:2, "polarisation"] = 0.2
    fit = sk.fit_map(data)
    assert fit.data.sizes["point"] == 24
    assert "1 of 25 points are left out, the first at wf_angle = -0.0017, chi1 = -0.0017" in str(
        fit
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d[(d.rf_phase < 1) & (d.time < 300)], "need fills at two values of rf_phase"),
        (lambda d: d.assign(rf_phase=np.pi * (d.rf_phase > 1))[d.time < 300], "nor opposite"),
        (lambda d: d.assign(polarisation=d.polarisation * 100), "is it in %"),
        (lambda d: d.assign(rf_phase=np.degrees(d.rf_phase)), "is it in degrees"),
        (lambda d: d.assign(time=-d.time), "none is above 0"),
        (lambda d: d.assign(spin_azimuth=d.rf_phase), "both rf_phase and spin_azimuth"),
        (lambda d: d.drop(columns="time"), "polarisation against time"),
        (lambda d: d.assign(ok=False), "every row"),
        (lambda d: d.assign(slope=1e-3, rf_phase=0.0), "one slope gives no strength"),
        (lambda d: d.assign(amplification=1.0 + (d.time > 500)), "varies with amplification"),
    ],
)
def test_raw_data_that_give_no_strength_are_named(spoil, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit_map(spoil(polarisations(np.random.default_rng(0))))


def test_the_true_spin_of_simulated_fills_is_no_measurement():
    with pytest.raises(sk.InputError, match="strength_from_counts"):
        sk.fit_map(sk.simulate_fill(sk.cosy(), 20))


def rows_of_slopes(phases, slopes, sigma):
    """One point for each row of ``slopes``."""
    point, phase = (x.ravel() for x in np.broadcast_arrays(np.c_[: len(slopes)], phases))
    sigma = np.broadcast_to(sigma, slopes.shape).ravel()
    return Rows(point, np.arange(point.size), phase, 0 * phase, slopes.ravel(), sigma)


def test_noise_across_a_weak_rate_does_not_lengthen_it():
    noisy = np.array([4.0, 0.0]) + np.random.default_rng(0).normal(size=(4000, 2))
    rates = from_slopes(rows_of_slopes([0, np.pi / 2], noisy, 1.0), 1.0)
    assert rates.values.mean() == approx(4, abs=0.05)  # the plain length is 4.13


def test_a_precise_slope_outweighs_a_rough_one():
    rows = rows_of_slopes([0, 0, np.pi / 2], np.array([[10.0, 10.5, 0.0]]), [0.1, 1.0, 1e-3])
    rates = from_slopes(rows, 1.0)
    assert (rates.values[0], rates.errors[0]) == approx((1010.5 / 101, 101**-0.5))


def test_the_effect_of_an_unsteady_phase_is_that_of_moving_each_phase():
    phases, step = np.array([0.2, 1.1]), 1e-6

    def rates(moved):
        slopes = 5 * np.cos(phases + moved - 0.7)
        return from_slopes(rows_of_slopes(phases, slopes[None], 1e-9), 1.0)

    changes = [(rates(moved).values[0] - 5) / step for moved in step * np.eye(2)]
    assert rates(0).per_jitter[0] == approx(np.hypot(*changes), rel=1e-4)


def test_the_jitter_of_many_slopes_is_found_whatever_their_phase():
    random, phases = np.random.default_rng(0), np.arange(12) * np.pi / 6
    slopes = np.cos(phases + random.normal(0, 0.05, (200, 12)) - np.pi / 4)
    rows = rows_of_slopes(phases, slopes + random.normal(0, 0.005, slopes.shape), 0.005)
    assert float(from_slopes(rows, 1.0).notes[-1].split()[-3]) == approx(0.05, rel=0.1)


@pytest.mark.parametrize("campaign", ["first rise", "whole swings at one phase"])
def test_rows_with_large_errors_hardly_count(campaign):
    random = np.random.default_rng(7)
    precise = polarisations(random, **CAMPAIGNS[campaign][1])
    rough = precise[::7].assign(polarisation_err=0.5)
    rough["polarisation"] += random.normal(0, 0.5, len(rough))
    alone, mixed = sk.fit_map(precise), sk.fit_map(pd.concat([precise, rough]))
    assert mixed.phi0.n == approx(alone.phi0.n, abs=0.3 * alone.phi0.s)
    assert mixed.phi0.s == approx(alone.phi0.s, rel=0.1)
