"""Fills, the polarimeter, the feedback and a whole simulated campaign."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

import spinkernel as sk
from spinkernel.beam.fills import COUNTS
from spinkernel.cli import main
from spinkernel.kernels.drive.polarimetry import poisson

EDM = sk.cosy(edm=1e-18)
BUILD_UP = 4.305033e-4  # 1/s
QUADRATURE = {"rf_phase": [0, np.pi / 2]}
DRIFT = sk.TuneDrift(offset=5e-9, rate=1e-11, walk=3e-10)


@pytest.mark.parametrize("mean", [0, 0.3, 12, 499, 501, 3e4, 1e9])
def test_counts_are_poisson_quantiles(mean):
    normals = np.linspace(-4.5, 4.5, 1001)
    expected = stats.poisson.ppf(stats.norm.cdf(normals), mean)
    difference = np.array([poisson(mean, z) for z in normals]) - expected
    assert np.count_nonzero(difference) <= 1
    assert np.abs(difference).max() <= 1


@pytest.mark.parametrize("clockwise", [False, True])
def test_a_chain_of_stretches_is_one_long_track(clockwise):
    setup = sk.cosy(wf_angle=0.2, chi1=0.05, detuning=0.03, rf_phase=1, clockwise=clockwise)
    spin = (0.5, 0.3, -0.6)
    fill = sk.simulate_fill(setup, 50, feedback=None, spin=spin)
    stretch = int(fill.turn[1] - fill.turn[0])
    turns = fill.turn.values[-1] + np.rint(np.linspace(-0.5, 0.5, 4001) * stretch)
    turns += np.arange(4001) % 6  # or the points fall on nearly the same RF phase
    tracked, orbit = sk.track(setup, turns, spin=spin), sk.spin_orbit(setup)
    along = sum(tracked[f"spin_{c}"] * orbit[f"axis_{c}"] for c in "xyz").values
    assert fill.spin_y[-1] == approx(orbit.axis_y.item() * np.trapezoid(along) / 4000, abs=1e-6)
    # The phase of the laboratory's p_x against the RF.
    sense = -1 if clockwise else 1
    rf = 2 * np.pi * ((setup.f_wf / setup.f_rev * turns) % 1) + 1
    basis = np.column_stack([np.sin(sense * rf), np.cos(rf), np.ones_like(rf)])
    cosine, sine, _ = np.linalg.lstsq(basis, tracked.spin_x.values)[0]
    expected = sense * (np.arctan2(sine, cosine) - np.arctan2(0.5, -0.6)) + 1
    assert np.exp(1j * fill.true_phase[-1].item()) == approx(np.exp(1j * expected), abs=2e-3)


@pytest.mark.parametrize("clockwise", [False, True])
def test_the_polarimeter_sees_the_polarisation_with_poisson_noise(clockwise):
    polarimeter = sk.Polarimeter(rate=4e4, analysing_power=0.3, interval=0.5)
    setup = EDM.replace(clockwise=clockwise, detuning=2e-3)
    fill = sk.simulate_fill(setup, polarimeter=polarimeter, feedback=None, spin=(0.4, 0.5, 0.4))
    total = sum(fill[name] for name in COUNTS).values
    assert (total.mean(), total.var()) == approx((2e4, 2e4), rel=0.1)
    sideways = fill.left + fill.right
    vertical = ((fill.left - fill.right) / sideways - 0.3 * fill.spin_y) * np.sqrt(sideways)
    phase = np.angle(np.exp(1j * (fill.phase - fill.true_phase))) / fill.phase_err
    for pulls in (vertical.values, phase.values):
        assert (pulls.mean(), pulls.std()) == approx((0, 1), abs=0.07)
    assert len(sk.plot(fill).axes) == 2


@pytest.mark.parametrize("clockwise", [False, True])
def test_with_a_drifting_tune_only_feedback_keeps_the_build_up(clockwise):
    setup = EDM.replace(clockwise=clockwise)
    free = sk.simulate_fill(setup, drift=sk.TuneDrift(rate=1e-10), feedback=None)
    locked = sk.simulate_fill(setup, drift=DRIFT, seed=1)
    # Left alone the phase grows as t², and the build-up ends in a Fresnel spiral.
    unit = 1 / np.sqrt(2 * 1e-10 * setup.f_rev)
    lost = BUILD_UP * unit * special.fresnel(free.time.values / unit)[1]
    kept = np.sin(BUILD_UP * locked.time.values[-1])
    assert abs(free.spin_y.values) == approx(lost, abs=1e-3)
    assert lost.max() < kept / 10
    assert abs(locked.spin_y.values[-1]) == approx(kept, rel=0.03)
    assert locked.true_phase.std() < 0.2
    slip = 2 * np.pi * 5 * (locked.tune_offset * setup.f_rev - locked.frequency_correction).values
    left = np.cumsum(slip) - slip / 2 - locked.phase_correction.values
    assert locked.true_phase.values == approx(left, abs=0.01)


def test_a_tune_offset_advances_the_phase():
    fill = sk.simulate_fill(sk.cosy(), 100, drift=sk.TuneDrift(offset=3e-9), feedback=None)
    assert fill.true_phase.values == approx(2 * np.pi * 3e-9 * fill.turn.values, abs=1e-5)


def test_a_users_own_controller_gets_delayed_readings_and_a_memory_for_each_fill():
    readings = []

    def own(reading):
        reading.memory["calls"] = reading.memory.get("calls", 0) + 1
        readings.append((reading.memory["calls"], reading.time, reading.phase))
        return sk.PhaseLock()(reading)

    options = {"drift": DRIFT, "polarimeter": sk.Polarimeter(delay=2), "scan": QUADRATURE}
    fills = sk.simulate_fill(EDM, 100, feedback=own, **options)
    assert fills.equals(sk.simulate_fill(EDM, 100, **options))
    assert readings[-1] == approx((17, fills.time[16].item(), fills.phase[1, 16].item()))
    assert (fills.phase_correction[:, :3] == 0).all()
    assert (fills.phase_correction[:, 3] != 0).all()


def test_each_fill_has_its_own_seeded_noise():
    fills = sk.simulate_fill(EDM, 50, drift=DRIFT, seed=4, scan={"chi2": [0, 0]})
    assert fills.isel(chi2=0, drop=True).equals(sk.simulate_fill(EDM, 50, drift=DRIFT, seed=4))
    assert (fills.left[0] != fills.left[1]).any()


def test_a_fill_of_a_bunch_follows_track_bunch():
    bunch = sk.Bunch(particles=40, tune_spread=3e-10, time_spread=9e-8, synchrotron_frequency=250)
    fill = sk.simulate_fill(EDM, bunch=bunch, feedback=None).isel(turn=-1)
    turns = int(fill.turn) + np.arange(0, 3000, 7)  # one synchrotron period
    tracked = sk.track_bunch(EDM, bunch, turns, method="averaged").mean("turn")
    for name in ("spin_y", "in_plane"):
        assert fill[name].item() == approx(tracked[name].item(), abs=1e-3)


@pytest.mark.filterwarnings("ignore:the phase lock is lost")
@pytest.mark.parametrize("feedback", [sk.PhaseLock(), None], ids=["locked", "free"])
@pytest.mark.parametrize("tilt", [3e-4, 3e-3])
def test_strengths_from_counts_have_honest_errors(feedback, tilt):
    setup = sk.cosy(wf_angle=0.6 * tilt, chi1=0.8 * tilt, amplification=2)
    fills = sk.simulate_fill(
        setup,
        drift=sk.TuneDrift(walk=2e-10),
        feedback=feedback,
        spin=(0, 0, 0.7),
        scan={"chi2": np.zeros(400)} | QUADRATURE,
    )
    found = sk.strength_from_counts(fills)
    pulls = (found.strength - sk.resonance_strength(setup).strength) / found.strength_err
    assert (pulls.mean(), pulls.std()) == approx((0, 1), abs=0.15)
    some, blind = fills.isel(chi2=slice(20)), sk.cosy(amplification=2).to_json()
    for known in ([], ["frequency_correction", "phase_correction"]):
        again = sk.strength_from_counts(some[[*COUNTS, *known]].assign_attrs(setup=blind))
        shift = (again.strength.values - found.strength.values[:20]) / again.strength_err.values
        assert shift == approx(0, abs=0.01 if known else 0.4)


def test_one_locked_fill_does_not_pretend_to_know_the_strength():
    with pytest.warns(sk.ResultWarning, match="two phases"):
        found = sk.strength_from_counts(sk.simulate_fill(EDM, feedback=None))
    assert np.isnan(found.strength)


def experiment(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments), "--json"])
    assert stop.value.code == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.filterwarnings("default::spinkernel.errors.ResultWarning")
def test_pulls_of_the_edm_over_200_campaigns(capsys):
    command = ["experiment", "--edm=2e-18", "--points=5", "--seed"]
    found = [experiment(capsys, *command, seed) for seed in range(200)]
    pulls = [(one["edm"]["value"] - 2e-18) / one["edm"]["error"] for one in found]
    print(f"pulls: mean {np.mean(pulls):.3f}, width {np.std(pulls):.3f}")
    assert np.mean(pulls) == approx(0, abs=0.2)
    assert np.std(pulls) == approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:the phase lock is lost")
@pytest.mark.parametrize("name", ["map.csv", "map.nc"])
def test_the_campaigns_map_is_blind_and_fits_to_the_same_edm(capsys, tmp_path, name):
    simulated = experiment(capsys, "experiment", "--points=4", "--out", tmp_path / name)
    assert sk.Setup.from_json(sk.load(tmp_path / name).attrs["setup"]).edm == 0
    assert experiment(capsys, "fit", tmp_path / name)["edm"] == approx(
        simulated["edm"], abs=0, rel=1e-9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 1}, "no longer than the duration"),
        ({"spin": (0, 1, 1)}, "at most 1 long"),
        ({"spin": (0, 1, 0)}, "no phase to lock"),
        ({"feedback": sk.PhaseLock}, "feedback must be"),
        ({"feedback": lambda reading: 0.1}, "two numbers"),
        ({"feedback": lambda reading: (np.nan, 0)}, "must be a finite number"),
        ({"feedback": lambda reading: None, "checkpoint": "unused"}, "cannot tell"),
        ({"drift": 1e-9}, "drift must be a TuneDrift"),
        ({"bunch": 0}, "bunch must be a Bunch"),
        ({"polarimeter": {"analysing_power": 2}}, "at most 1"),
        (
            {"polarimeter": {"interval": 2e-4}, "scan": {"momentum": [100]}, "duration": 1},
            "100 turns",
        ),
    ],
)
def test_bad_fills_are_named(options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.simulate_fill(EDM, **options)


def test_fills_are_the_same_through_a_checkpoint(tmp_path):
    options = {"drift": DRIFT, "scan": {"chi1": np.linspace(0, 1e-3, 21)} | QUADRATURE}
    kept = sk.simulate_fill(EDM, 30, checkpoint=tmp_path / "fills", **options)
    assert kept.identical(sk.simulate_fill(EDM, 30, **options))


@pytest.mark.parametrize("name", ["fills.nc", "fills.csv"])
def test_saved_fills_run_again_whole_but_not_in_part(tmp_path, name):
    bunch = sk.Bunch(particles=4, tune_spread=1e-9)
    fills = sk.simulate_fill(EDM, 30, drift=DRIFT, bunch=bunch, seed=3, scan=QUADRATURE)
    sk.save(fills, tmp_path / name)
    assert sk.run_study(tmp_path / name).identical(fills)
    sk.save(fills.isel(rf_phase=[1]), tmp_path / name)
    with pytest.raises(sk.InputError, match="part of a scan of fills"):
        sk.run_study(tmp_path / name)


def test_a_study_can_track_a_bunch(tmp_path):
    (tmp_path / "bunch.toml").write_text(
        '[measurement]\nfunction = "track_bunch"\nturns = 1e9\npoints = 9\n'
        'bunch = { tune_spread = 3e-10, time_spread = "50ns" }\n'
        '[fit]\nfunction = "fit_coherence_time"\n'
    )
    tracked = sk.track_bunch(
        sk.cosy(), sk.Bunch(tune_spread=3e-10, time_spread=5e-8), 1e9, points=9
    )
    expected = sk.fit_coherence_time(tracked).coherence_time.n
    assert sk.run_study(tmp_path / "bunch.toml").coherence_time.n == approx(expected)
