"""What all fits share: a record whatever happens, errors from few points, one style of number."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.collector import collecting_later
from spinkernel.fits import solving
from spinkernel.fits.record import formatted

TIME = np.linspace(0, 100, 11)


@pytest.mark.parametrize("shape", ["gaussian", "exponential"])
@pytest.mark.parametrize("in_plane", [1 + TIME / 1e3, 0.8 + 0.005 * np.cos(TIME), 0.8 + 0 * TIME])
def test_a_polarisation_that_does_not_decay_gives_a_record(in_plane, shape):
    with pytest.warns(sk.ResultWarning, match="hardly decays"):
        fit = sk.fit_coherence_time(pd.DataFrame({"time": TIME, "in_plane": in_plane}), shape=shape)
    assert not json.loads(json.dumps(fit.to_dict(), allow_nan=False))["ok"]


def test_every_fit_survives_being_aborted(monkeypatch):
    monkeypatch.setattr(solving, "_MOST_EVALUATIONS", 0.5)
    ring, grid = sk.cosy(edm=1e-18), np.linspace(-2e-3, 2e-3, 4)
    for fitted in (
        lambda: sk.fit_map(sk.resonance_strength(ring, scan={"wf_angle": grid, "chi1": grid})),
        lambda: sk.fit_tune_map(sk.spin_orbit(ring, scan={"chi1": grid, "chi2": grid})),
        lambda: sk.fit_slopes(sk.initial_slope(ring, scan={"rf_phase": range(6)})),
        lambda: sk.resonance_width(ring.replace(wf_angle=1.5), points=9),
    ):
        with pytest.warns(sk.ResultWarning, match="did not converge"):
            assert "DO NOT TRUST" in str(fitted())


def test_few_slopes_without_errors_hold_their_95_percent_interval():
    random, phase = np.random.default_rng(0), np.arange(6.0)
    slopes = (np.sin(phase + 0.3) + random.normal(0, 0.01, 6) for _ in range(200))
    fits = [sk.fit_slopes(pd.DataFrame({"rf_phase": phase, "slope": slope})) for slope in slopes]
    inside = [
        abs(x.n - t) < 1.96 * x.s for f in fits for x, t in ((f.amplitude, 1), (f.phase, 0.3))
    ]
    assert np.mean(inside) == approx(0.95, abs=0.03)


def test_fitting_the_points_of_a_fit_gives_it_again():
    fit = sk.fit_slopes(sk.initial_slope(sk.cosy(edm=1e-18), scan={"rf_phase": range(6)}))
    assert sk.fit_slopes(fit.data).amplitude.s == approx(fit.amplitude.s, rel=1e-9)


def test_a_number_that_rounds_to_zero_has_no_sign():
    assert (formatted(-1e-13, 1.1e-10), formatted(-0.2, 1.1)) == ("(0.0 ± 1.1)e-10", "-0.2 ± 1.1")


def test_a_dropped_fit_frees_its_arrays_without_the_garbage_collector():
    grid = np.linspace(-2e-3, 2e-3, 300)
    scan = {"wf_angle": grid, "chi1": grid}
    strengths = sk.resonance_strength(sk.cosy(edm=1e-18), method="averaged", scan=scan)
    sk.fit_map(strengths)
    with collecting_later():
        tracemalloc.start()
        sk.fit_map(strengths)
        left = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert left < strengths.strength.nbytes
