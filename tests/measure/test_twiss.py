"""The linear optics, against MAD-X, closed forms and orbits off momentum."""

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from tests.judges.bridge import drawn, electric, in_madx

COSY = sk.cosy(optics=True, clockwise=True)
SEXTUPOLES = drawn(COSY, {"SX*.k2l": 0.1}, seed=1)
IN_MADX = {"beta": "bet", "alpha": "alf", "phase": "mu"}


@pytest.mark.parametrize(
    "errors", [{}, drawn(COSY, {"Q*.roll": 3e-3}, seed=2)], ids=["flat", "coupled"]
)
def test_every_function_is_that_of_madx(errors):
    ring = COSY.replace(**SEXTUPOLES, **errors)
    ours = sk.twiss(ring)
    with in_madx(ring) as mad:
        table, exits = mad.twiss(), slice(1, -1)
        for plane in "xy":
            for name, theirs in IN_MADX.items():
                expected = table[theirs + plane][exits]
                assert ours[f"{name}_{plane}"].values == approx(expected, abs=2e-6)
            for name in (plane, f"p{plane}"):
                per_delta = table[f"d{name}"][exits] * ring.beta
                assert ours[f"dispersion_{name}"].values == approx(per_delta, abs=2e-6)
        summary = table.summary
        assert (ours.tune_x, ours.tune_y) == approx((summary.q1, summary.q2), abs=1e-8)
        assert ours.compaction == approx(summary.alfa, abs=1e-7)
        high, low = (dict(mad.twiss(pt=step * ring.beta).summary) for step in (1e-4, -1e-4))
        assert ours.chromaticity_x == approx((high["q1"] - low["q1"]) / 2e-4, abs=5e-5)
        assert ours.chromaticity_y == approx((high["q2"] - low["q2"]) / 2e-4, abs=5e-5)
    assert (abs(ours.dispersion_y).max() > 0.1) == bool(errors)


def test_a_weakly_focusing_ring_has_its_closed_forms():
    radius, index = 10.0, 0.36
    length = 2 * np.pi * radius
    bend = sk.Dipole("D", 2 * np.pi, length=length, k1l=-index * length / radius**2)
    ring = sk.Setup([bend], particle="proton", momentum=500, orbit="closed", clockwise=True)
    found = sk.twiss(ring).isel(element=0)
    assert (found.beta_x, found.beta_y) == approx((radius / 0.8, radius / 0.6), rel=1e-7)
    assert (found.phase_x, found.phase_y) == approx((0.8, 0.6), rel=1e-7)
    assert (found.dispersion_x, found.compaction) == approx((radius / 0.64, 1 / 0.64), rel=1e-7)
    assert found.synchrotron_tune == 0


@pytest.mark.parametrize(
    "ring",
    [
        COSY.replace(**SEXTUPOLES, **drawn(COSY, {"Q*.dx": 1e-4, "Q*.dy": 1e-4}, seed=3), chi1=0.1),
        sk.edm_ring("prototype", frozen=True),
        sk.edm_ring("hybrid").reversed(),
    ],
    ids=["misaligned", "both fields", "electric, reversed"],
)
def test_the_derivatives_are_those_of_orbits_off_momentum(ring):
    step, optics = 2e-6, sk.twiss(ring)
    orbits = sk.closed_orbit(ring, scan={"momentum_offset": [-step, step]})
    slopes = (
        orbits[["x", "px", "y", "tune_x", "tune_y"]].diff("momentum_offset").squeeze() / step / 2
    )
    for name in ("x", "px", "y"):
        assert optics[f"dispersion_{name}"].values == approx(slopes[name].values, abs=1e-5)
    assert optics.chromaticity_x == approx(slopes.tune_x.item(), abs=1e-3)
    assert optics.chromaticity_y == approx(slopes.tune_y.item(), abs=1e-3)


def test_an_electric_ring_has_the_judges_tunes():
    ring = sk.edm_ring("electric", clockwise=True)
    judge, elements = electric(ring)
    optics = sk.twiss(ring)
    assert (optics.tune_x, optics.tune_y) == approx(judge.tunes(elements), abs=1e-6)


def test_with_a_cavity_on_the_orbit_has_the_momentum_that_keeps_the_period():
    ring = COSY.replace(**{"SH3.kick_x": 2e-4})
    optics = sk.twiss(ring)
    lengthening = 2e-4 * optics.dispersion_x.sel(element="SH3").item() / ring.circumference
    delta = sk.closed_orbit(ring.replace(**{"CAV.voltage": 2e3})).delta.values
    assert delta == approx(-lengthening / optics.slip_factor.item(), rel=5e-3)
