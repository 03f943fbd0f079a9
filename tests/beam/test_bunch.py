"""Bunches and sweeps against closed forms and a literal loop."""

import numba
import numpy as np
import pytest
from pytest import approx
from scipy.special import j0

import spinkernel as sk
from spinkernel.model.bunch import drawn
from tests.judges import naive

MDM = sk.cosy(wf_angle=np.pi / 2, amplification=100)
STRENGTH = 100 * 2.9908856e-7
SECONDS_PER_RADIAN = 1 / (2 * np.pi * abs(MDM.f_wf))  # of RF phase


@pytest.mark.parametrize("clockwise", [False, True])
def test_synchrotron_motion_equals_a_literal_loop(clockwise):
    settings = {"wf_angle": 0.7, "edm": 1e-16, "amplification": 2e4, "harmonic": 1, "rf_phase": 1}
    bunch = sk.Bunch(particles=3, time_spread=8e-8, tune_spread=1e-4, synchrotron_frequency=900)
    ring, n = naive.Cosy(**settings, clockwise=clockwise), np.arange(2001)
    spins = []
    for amplitude, phase, offset in zip(*drawn(bunch)[:3], strict=True):
        late = amplitude * np.cos(2 * np.pi * (phase + 900 * n / ring.f_rev))
        momentum = np.diff(late) * ring.f_rev / bunch.slip_factor
        slope = naive.G * ring.gamma * ring.beta**2  # of Gγ/cos ξ, whose ξ grows with β
        slope = (slope + naive.G * ring.gamma * np.tan(ring.xi) ** 2) * np.cos(ring.xi)
        rf = 2 * np.pi * (1 + ring.tune) * (n + late * ring.f_rev) + 1
        spin = np.array([0, 0, 1.0])
        for turn in n[1:]:
            tune = ring.tune + offset + slope * momentum[turn - 1]
            spin = naive.rotation(ring.axis, ring.sense * 2 * np.pi * tune) @ spin
            spin = naive.rotation(ring.wf_axis, 2e4 * ring.psi * np.cos(rf[turn])) @ spin
        spins.append(spin)
    tracked = sk.track_bunch(sk.cosy(**settings, clockwise=clockwise), bunch, [2000])
    errors = [tracked[f"spin_{c}_err"].item() for c in "xyz"]
    assert naive.spins(tracked)[0] == approx(np.mean(spins, axis=0), abs=1e-8)
    assert errors == approx(np.std(spins, axis=0, ddof=1) / np.sqrt(3), abs=1e-8)


@pytest.mark.parametrize("method", ["turns", "averaged"])
@pytest.mark.parametrize("modulation", [0.8, 2.0, 3.5])
@pytest.mark.parametrize("slip_factor", [1e20, -0.58])
def test_a_modulated_phase_weakens_the_resonance_by_j0(modulation, slip_factor, method):
    # The spin phase swings too, unless the slip factor is so large that the momentum does not.
    relative = abs(1 - MDM.spin_tune * MDM.beta**2 / slip_factor / (MDM.spin_tune - 1))
    bunch = sk.Bunch(
        particles=16,
        time_amplitude=modulation * SECONDS_PER_RADIAN / relative,
        synchrotron_frequency=9e3,
        slip_factor=slip_factor,
    )
    tracked = sk.track_bunch(MDM, bunch, 100_000, points=21, spin=(0, 1, 0), method=method)
    expected = np.cos(2 * np.pi * STRENGTH * j0(modulation) * tracked.turn.values)
    assert tracked.spin_y.values == approx(expected, abs=3e-3)


def test_averaging_the_synchrotron_motion_keeps_the_in_plane_spin_too():
    bunch = sk.Bunch(particles=32, time_spread=2e-7, synchrotron_frequency=9e3, tune_spread=1e-6)
    exact, averaged = (
        naive.spins(sk.track_bunch(MDM, bunch, 30_011, points=9, method=method))
        for method in ("turns", "averaged")
    )
    assert averaged == approx(exact, abs=2e-3)


@pytest.mark.parametrize("spread", [0.5, 1.0, 1.5])
def test_a_spread_of_rf_phases_lowers_the_slope(spread):
    setup = sk.cosy(edm=1e-20)
    bunch = sk.Bunch(particles=40_000, time_spread=spread * SECONDS_PER_RADIAN)
    end = sk.track_bunch(setup, bunch, [750_000_000]).isel(turn=0)
    along_axis = end.spin_y + setup.xi * end.spin_x
    expected = np.exp(-(spread**2) / 2) * 4.305033e-6 * end.time
    assert abs(along_axis - expected) < 3 * end.spin_y_err < 0.04 * expected


def test_a_tune_spread_damps_the_in_plane_polarisation():
    tracked = sk.track_bunch(
        sk.cosy(), sk.Bunch(particles=20_000, tune_spread=4e-10), 7.5e8, points=11
    )
    expected = np.exp(-((2 * np.pi * 4e-10 * tracked.turn) ** 2) / 2)
    assert (abs(tracked.in_plane - expected) <= 3 * tracked.in_plane_err + 1e-14).all()
    assert tracked.in_plane_err.max() < 0.006


def test_the_coherence_time_and_its_error_over_many_bunches():
    expected, pulls = np.sqrt(2) / (2 * np.pi * 4e-10 * MDM.f_rev), []
    for seed in range(60):
        bunch = sk.Bunch(particles=1000, tune_spread=4e-10, seed=seed)
        fit = sk.fit_coherence_time(sk.track_bunch(sk.cosy(), bunch, 1.2e9, points=25))
        pulls.append((fit.coherence_time.n - expected) / fit.coherence_time.s)
    assert (np.mean(pulls), np.std(pulls)) == approx((0, 1), abs=0.3)
    assert len(fit.plot().axes) == 2


@pytest.mark.parametrize(
    ("spread", "shape", "problem"), [(0, "gaussian", "hardly"), (4e-10, "exponential", "not exp")]
)
def test_a_coherence_fit_that_does_not_fit_says_so(spread, shape, problem):
    tracked = sk.track_bunch(sk.cosy(), sk.Bunch(tune_spread=spread), 1e9, points=21)
    with pytest.warns(sk.ResultWarning, match=problem):
        assert not sk.fit_coherence_time(tracked, shape=shape).ok


def test_a_bunch_is_the_same_for_any_thread_count_and_in_a_scan():
    bunch = sk.Bunch(particles=100, time_spread=1e-7, tune_spread=1e-6, synchrotron_frequency=300)
    scanned = sk.track_bunch(MDM, bunch, 2000, points=3, scan={"harmonic": [1, -1]})
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        single = sk.track_bunch(MDM, bunch, 2000, points=3)
    finally:
        numba.set_num_threads(threads)
    assert single.equals(scanned.sel(harmonic=-1, drop=True))


@pytest.mark.parametrize("adiabaticity", [0.1, 0.7, 3.0])
@pytest.mark.parametrize(
    "setup",
    [MDM, sk.cosy(driver=sk.RFSolenoid(angle=4 * np.pi * STRENGTH), clockwise=True)],
    ids=["filter", "solenoid"],
)
def test_froissart_stora(setup, adiabaticity):
    rate, reach = np.pi**2 * STRENGTH**2 / adiabaticity, 400 * STRENGTH
    setup = setup.replace(detuning=-reach * setup.f_rev, sweep_rate=rate * setup.f_rev**2)
    end = sk.track(setup, [round(2 * reach / rate)], spin=(0, 1, 0))
    assert end.spin_y.item() == approx(2 * np.exp(-adiabaticity) - 1, abs=0.01)


def test_a_sweep_equals_a_literal_loop():
    ring = naive.Cosy(wf_angle=0.5, chi1=0.3, clockwise=True)
    wave = naive.rf_wave(5000, ring.tune, 0.4, sweep=3e5 / ring.f_rev**2).astype(float)
    expected = naive.kicked(ring.matrix, ring.wf_axis, 1e4 * ring.psi * wave, (0, 0, 1))
    setup = sk.cosy(wf_angle=0.5, chi1=0.3, clockwise=True, amplification=1e4, rf_phase=0.4)
    tracked = sk.track(setup.replace(sweep_rate=3e5), 5000)
    assert np.abs(naive.spins(tracked) - expected[::5]).max() < 1e-10


def test_an_rf_solenoid_has_the_strength_of_its_field_integral():
    setup = sk.cosy(driver=sk.RFSolenoid(field_integral=1e-4))
    expected = 0.2648721157e-4 / (4 * np.pi)
    assert sk.resonance_strength(setup).strength == approx(expected, rel=1e-6, abs=0)


SLOW = sk.Bunch(time_spread=1e-7, synchrotron_frequency=100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.Bunch(particles=1), "particles must be a whole number, 2 or more"),
        (lambda: sk.Bunch(tune_spread=-1), "tune_spread must be"),
        (lambda: sk.Bunch(seed=-1), "seed must be"),
        (lambda: sk.Bunch(time_spread=1, time_amplitude=1), "not both"),
        (lambda: sk.track_bunch(MDM, 100, 10), "bunch must be a Bunch"),
        (lambda: sk.track_bunch(MDM, {"particle": 5}, 10), "did you mean 'particles'"),
        (lambda: sk.track_bunch(MDM, sk.Bunch(), [1.5]), "whole turns"),
        (lambda: sk.track_bunch(MDM, SLOW, 10, method="averaged"), "50 times faster"),
        (lambda: sk.track_bunch(MDM, SLOW, 10, method="floquet"), "no synchrotron motion"),
    ],
)
def test_bad_bunches_are_named(call, message):
    with pytest.raises(sk.InputError, match=message):
        call()
