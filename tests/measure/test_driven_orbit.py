"""A driver that shakes the beam, against tracked particles and a literal integration."""

import math

import numpy as np
import pytest
import xarray as xr
from pytest import approx

import spinkernel as sk
from tests.judges import naive
from tests.judges.bridge import drawn, every_error, magnetic, small_ring

COSY = sk.cosy(optics=True)
RADIAL = math.pi / 2  # the filter's angle at which its magnetic field is level
UNMATCHED = {
    "RF dipole": {"angle": RADIAL, "e_integral": 0.0, "b_integral": 2e-5},
    "electric field": {"angle": RADIAL, "b_integral": 0.0},
    "weak magnet": {"angle": 1.0, "b_integral": 1.2e-5, "harmonic": 1},
    "skew": {"angle": 0.1, "skew": 0.05, "harmonic": 0},
}


def strength_of(ring, **options):
    return sk.resonance_strength(ring, **options).strength.item()


def literal_strength(ring, turns=80):
    """Each turn goes through the judge's fields, while the RF rises and falls smoothly."""
    rf, static = ring.elements[-1], ring.replace(elements=ring.elements[:-1])
    (judge, magnets), speed = magnetic(static), ring.beta * naive.C
    b = rf.e_integral / speed if rf.b_integral is None else rf.b_integral
    B = b * np.array([-math.sin(rf.angle), math.cos(rf.angle), 0])
    E = rf.e_integral * np.array([math.cos(rf.angle + rf.skew), math.sin(rf.angle + rf.skew), 0])
    kick = (E + np.cross([0, 0, speed], B))[:2] / (ring.beta * ring.momentum * 1e6)
    twist = naive.omega(ring.mass, 1, ring.G, 0, ring.momentum, E, B) / speed
    envelope = np.sin(np.pi * np.arange(1, turns + 1) / (turns + 1)) ** 4
    orbit, spin = np.zeros(4), np.array([0.0, 1.0, 0.0])
    for turn, size in enumerate(envelope, start=1):
        orbits, matrix = judge.turn(magnets, orbit)
        orbit, field = orbits[-1].copy(), size * math.cos(math.tau * turn * ring.f_wf / ring.f_rev)
        orbit[::2] += rf.length * (orbit[1::2] + field * kick / 2)
        orbit[1::2] += field * kick
        angle = np.linalg.norm(twist)
        spin = naive.rotation(twist / angle, field * angle) @ matrix @ spin
    return math.hypot(spin[0], spin[2]) / (math.tau * envelope.sum())


@pytest.mark.parametrize("kind", UNMATCHED)
def test_the_strength_is_that_of_a_literal_tracking(kind):
    ring = small_ring(soft=0.03)
    ring = ring.replace(elements=[*ring.elements, sk.WienFilter(length=0.5, **UNMATCHED[kind])])
    ours = strength_of(ring)
    assert ours == approx(literal_strength(ring), rel=2e-3)
    assert abs(strength_of(ring.replace(orbit="fixed")) / ours - 1) > 0.05


def misaligned(ring, size=1e-4):
    return ring.replace(**drawn(ring, every_error("[QDE]*", size), seed=3))


def with_driver(ring, driver):
    return ring.replace(elements=[*ring.elements, driver])


DIPOLE = sk.WienFilter(**UNMATCHED["RF dipole"])
SHAKEN = {
    "RF dipole": lambda: sk.cosy(optics=True, driver=DIPOLE),
    "coupled": lambda: misaligned(COSY.replace(chi1=0.1, wf_angle=0.7, wf_b_integral=1e-5)),
    "corrected, reversed": lambda: misaligned(
        COSY.replace(correction=sk.OrbitCorrection("BPM*", "S[HV]*"), **{"WF.skew": 0.3})
    ).reversed(flip_magnets=True),
    "tilted solenoid": lambda: sk.cosy(optics=True, driver=sk.RFSolenoid(angle=4e-6, yaw=0.3)),
    "electric": lambda: with_driver(
        sk.edm_ring("prototype", momentum=200), sk.WienFilter(length=1e-3, angle=1, b_integral=0)
    ),
}


@pytest.mark.parametrize("kind", SHAKEN)
def test_both_engines_give_the_spin_of_a_tracked_particle(kind):
    ring = SHAKEN[kind]().replace(rf_phase=0.4)
    start, axis = sk.closed_orbit(ring).isel(element=-1), naive.axes(sk.spin_orbit(ring))
    given = {name: start[name].item() for name in ("x", "px", "y", "py")}
    given |= dict(zip(("spin_x", "spin_y", "spin_z"), axis, strict=True))
    tracked = naive.spins(sk.track_particles(ring, given, [20_000]))[0, 0]
    for method in ("turns", "floquet"):
        ours = naive.spins(sk.track(ring, [20_000], spin=axis, method=method))[0]
        assert np.linalg.norm(ours - tracked) < 2e-3 * np.linalg.norm(tracked - axis)


def test_the_driven_amplitude_has_its_closed_form_and_vanishes_at_the_match():
    ring = COSY.replace(wf_angle=RADIAL)
    matched = ring.wf_fields[1]
    orbit = sk.closed_orbit(ring, scan={"wf_b_integral": [matched, 1.1 * matched]})
    optics = sk.twiss(ring).isel(element=-1)
    beta, alpha, half = optics.beta_y.item(), optics.alpha_y.item(), ring.wf_length / 2
    kick = 0.1 * matched * naive.C / 970e6
    phasor, advance = (
        np.exp(1j * math.tau * ring.f_wf / ring.f_rev),
        math.tau * optics.tune_y.item(),
    )
    twist = np.array([[alpha, beta], [-(1 + alpha**2) / beta, -alpha]])
    matrix = math.cos(advance) * np.eye(2) + math.sin(advance) * twist
    expected = np.linalg.solve(np.eye(2) - matrix / phasor, [half * kick, kick])[0]
    assert orbit.driven_y[1, -1] == approx(abs(expected), rel=1e-5)
    assert orbit.driven_y[0].max() < 1e-12 * abs(expected)


def test_a_slow_tilted_solenoid_moves_the_beam_as_a_steady_one_does():
    tilted = {"angle": 1e-4, "yaw": 0.01}
    slow = sk.cosy(optics=True, driver=sk.RFSolenoid(rf_frequency=1e-3, **tilted))
    steady = slow.replace(elements=[*slow.elements[:-1], sk.Solenoid("RFS", length=1e-3, **tilted)])
    moved = abs(sk.closed_orbit(steady).y.values)
    assert sk.closed_orbit(slow).driven_y.values == approx(moved, abs=1e-3 * moved.max())


def test_a_drive_on_the_betatron_tune_is_not_ok_and_spoils_no_other_sample():
    ring = sk.cosy(optics=True, driver=DIPOLE)
    on_the_tune = (sk.twiss(ring).tune_y.item() - 3) * ring.f_rev
    with pytest.warns(sk.ResultWarning, match="betatron tune in the vertical"):
        tracked = sk.track(ring, 10, scan={"rf_frequency": [ring.f_wf, on_the_tune]})
    assert tracked.ok.values.tolist() == [True, False]


def test_a_fixed_orbit_says_that_it_leaves_the_shaking_out():
    assert "shakes the beam" in sk.track(sk.cosy(driver=DIPOLE), 1).attrs["notes"]
    assert "notes" not in sk.track(sk.cosy(), 1).attrs


def test_the_budget_of_a_skew_is_the_edm_that_a_map_finds():
    side = np.linspace(-3e-3, 3e-3, 5)
    strengths = sk.resonance_strength(
        COSY.replace(**{"WF.skew": 1e-3}), scan={"wf_angle": side, "chi1": side}
    )
    budget = sk.uncertainty_budget(COSY, {"WF.skew": 1e-3, "WF.pitch": 1e-3, "WF.yaw": 1e-3})
    assert budget.spread == approx(abs(sk.fit_map(strengths).edm.n), rel=0.02)


def test_it_is_saved_and_run_again(tmp_path):
    ring = COSY.replace(rf_frequency=871e3, **{"WF.pitch": 1e-3})
    sk.save(sk.track(ring, 1000, points=3, scan={"WF.skew": [0, 0.1]}), tmp_path / "shaken.nc")
    xr.testing.assert_equal(sk.run_study(tmp_path / "shaken.nc"), sk.load(tmp_path / "shaken.nc"))
