"""Real particles, against the judges, against `track`, and against what a symplectic map keeps."""

import dataclasses
import tracemalloc

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import spinkernel as sk
from spinkernel.model.dynamics import particle_tracking
from tests.judges import naive
from tests.judges.bridge import (
    NINE,
    columns_of,
    drawn,
    electric,
    every_error,
    hard_edged_turn,
    small_ring,
    spin_matrices,
)

COSY = sk.cosy(optics=True, **{"CAV.voltage": 2e3})
BEAM = sk.Bunch(particles=21, emittance_x=2e-7, emittance_y=3e-7, momentum_spread=5e-5)
# The orbit reaches 1 to 2 mm. What is left beside a judge falls with the cube of that.
START = np.array([2e-4, -1.5e-5, 1.5e-4, 2.5e-5])


def misaligned(ring, pattern, size):
    return ring.replace(**drawn(ring, every_error(pattern, size), seed=1))


def with_cavity(ring):
    return ring.replace(elements=[sk.Cavity("CAV", 3e3), *ring.elements])


@pytest.mark.parametrize(
    ("ring", "delta", "spin_error"),
    [
        (small_ring(edm=1e-18), 0.0, 3e-9),
        (small_ring(twist=0.3, k2l=1.0, gradient=0.005), 1e-4, 3e-8),
        (small_ring(particle="proton", momentum=1500), -1e-4, 2e-8),
    ],
    ids=["deuterons", "coupled, off momentum", "protons"],
)
def test_a_particle_in_misaligned_magnets_follows_the_judge(ring, delta, spin_error):
    ring = misaligned(ring, "[QBSX]*", 1e-5)
    orbit, matrix = hard_edged_turn(ring, START, delta)
    ours, our_matrix = spin_matrices(ring, [*START, 0, delta])
    assert ours[:4] == approx(orbit, abs=5e-9)
    assert our_matrix == approx(matrix, abs=spin_error)
    assert np.abs(matrix - ring.one_turn_matrix).max() > 1000 * spin_error


@pytest.mark.parametrize("design", ["prototype", "electric", "hybrid"])
def test_a_particle_in_electric_fields_follows_the_judge_in_time_too(design):
    ring = misaligned(sk.edm_ring(design, frozen=True, edm=1e-19, clockwise=True), "[EQ]*", 5e-7)
    judge, elements = electric(ring)
    turn = judge.turn(elements, START / 8)
    ours, matrix = spin_matrices(ring, START / 8)
    assert ours[:4] == approx(turn.orbits[-1], abs=1e-9)
    assert ours[4] == approx(ring.circumference * (1 - turn.period * ring.f_rev), abs=1e-9)
    assert matrix == approx(turn.matrix, abs=1e-10)
    assert np.abs(turn.matrix - ring.one_turn_matrix).max() > 3e-7


@pytest.mark.parametrize(
    "ring",
    [
        misaligned(small_ring(twist=0.3, k2l=1.0, gradient=0.005, soft=0.03), "[QBSXK]*", 1e-4),
        misaligned(sk.edm_ring("prototype", frozen=True, **{"F1.b_z": 1e-3}), "[EQ]*", 1e-5),
        misaligned(sk.edm_ring("hybrid"), "[EQ]*", 1e-6),
    ],
    ids=["magnets", "both fields", "electric bends"],
)
def test_the_turn_is_symplectic(ring):
    ring, centre = with_cavity(ring), np.array([2e-3, 1e-4, -2e-3, 1e-4, 0.3, 1e-4])
    steps = np.diag([1e-5, 1e-6, 1e-5, 1e-6, 1e-3, 1e-6])
    points = centre + np.multiply.outer([1, -1, 2, -2], steps)
    beta, gamma = ring.beta, ring.gamma

    def canonical(state):
        """ζ goes with the energy, over β²E."""
        delta = state[..., 5:]
        energy = delta * (2 + delta) / (1 + np.hypot(beta * (1 + delta), 1 / gamma))
        return np.concatenate([state[..., :5], energy], axis=-1)

    given = pd.DataFrame(points.reshape(-1, 6), columns=NINE[:6])
    ends = columns_of(sk.track_particles(ring, given, [1]), NINE[:6]).reshape(points.shape)
    before, after = (8 * (s[0] - s[1]) - (s[2] - s[3]) for s in map(canonical, (points, ends)))
    matrix, form = np.linalg.solve(before, after).T, np.kron(np.eye(3), [[0, 1], [-1, 0]])
    assert np.abs(matrix.T @ form @ matrix - form).max() < 2e-9 * np.abs(matrix).max()


def test_the_emittance_does_not_drift_in_a_million_turns():
    ring, window = sk.cosy(optics=True), np.arange(20_000)
    optics = sk.twiss(ring).isel(element=-1)
    tracked = sk.track_particles(ring, {"x": 3e-3, "y": 3e-3}, np.r_[window, 980_000 + window])
    weights = np.hanning(window.size) ** 2
    for plane in "xy":
        beta, alpha = optics[f"beta_{plane}"].item(), optics[f"alpha_{plane}"].item()
        q, p = (tracked[name].values.reshape(2, -1) for name in (plane, f"p{plane}"))
        first, last = (q**2 + (alpha * q + beta * p) ** 2) @ weights
        assert last == approx(first, rel=1e-5)


@pytest.mark.parametrize(
    "ring",
    [
        misaligned(sk.cosy(optics=True, wf_angle=1, amplification=100, edm=1e-18), "[QD]*", 1e-4),
        misaligned(COSY, "Q*", 1e-4).replace(correction=sk.OrbitCorrection("BPM*", "S[HV]*")),
        misaligned(COSY, "Q*", 1e-4).replace(chi1=0.1).reversed(flip_magnets=True),
        misaligned(sk.edm_ring("prototype", frozen=True, edm=1e-20), "[EQ]*", 1e-5),
    ],
    ids=["driven", "corrected", "reversed", "electric"],
)
def test_a_particle_on_the_closed_orbit_stays_there_and_has_the_spin_of_track(ring):
    orbit = sk.closed_orbit(ring).isel(element=-1)
    start = {name: orbit[name].item() for name in NINE[:6] if name in orbit}
    tracked = sk.track_particles(ring, start, 2000, points=5).isel(particle=0)
    for name in start.keys() - {"zeta"}:
        assert tracked[name].values == approx(start[name], abs=1e-10)
    assert naive.spins(tracked) == approx(naive.spins(sk.track(ring, 2000, points=5)), abs=1e-7)


def test_a_late_particle_meets_the_rf_at_its_own_phase():
    ring, late = sk.cosy(optics=True, wf_angle=1.0, amplification=100), 2e-7
    zeta = -late * ring.f_rev * ring.circumference
    tracked = sk.track_particles(ring, {"zeta": zeta}, [500]).isel(particle=0)
    shifted = sk.track(ring.replace(rf_phase=2 * np.pi * ring.f_wf * late), [500])
    assert naive.spins(tracked) == approx(naive.spins(shifted), abs=1e-10)
    assert abs(shifted.spin_y - sk.track(ring, [500]).spin_y) > 0.01


def test_a_particle_does_not_depend_on_threads_neighbours_or_calls(monkeypatch):
    ring = misaligned(COSY, "[QD]*", 1e-4).replace(wf_angle=0.5)
    whole = sk.track_particles(ring, dataclasses.replace(BEAM, particles=150), 40, points=5)
    starts = whole.isel(turn=0)[list(NINE)].to_dataframe()[list(NINE)]
    again, threads = sk.track_particles(ring, starts, 40, points=5), numba.get_num_threads()
    monkeypatch.setattr(particle_tracking, "_FIRST_STAGES", 3000)
    try:
        numba.set_num_threads(1)
        some = sk.track_particles(ring, starts[::-7], 40, points=5)
    finally:
        numba.set_num_threads(threads)
    assert (columns_of(some) == columns_of(again)[::-7]).all()
    assert columns_of(again) == approx(columns_of(whole), abs=1e-12)


def test_a_wide_beam_lives_in_the_cosy_like_ring_and_keeps_its_shape():
    beam = sk.Bunch(particles=400, emittance_x=1e-6, emittance_y=1e-6, momentum_spread=3e-4)
    optics = sk.twiss(COSY).isel(element=-1)
    tracked = sk.track_particles(COSY, beam, 1500, points=7)
    assert (tracked.lost_turn == -1).all()
    size = np.sqrt(1e-6 * optics.beta_x + (3e-4 * optics.dispersion_x) ** 2).item()
    for name, rms in (("x", size), ("y", (1e-6 * optics.beta_y.item()) ** 0.5), ("delta", 3e-4)):
        assert tracked[name].std("particle").values == approx(rms, rel=0.12)


def test_small_swings_have_the_synchrotron_tune_on_both_sides_of_transition():
    for ring in (COSY, COSY.replace(particle="proton", momentum=3000)):
        optics, energy = sk.twiss(ring), ring.gamma * ring.mass * 1e6
        tune = np.sqrt(2e3 * abs(optics.slip_factor.item()) / (2 * np.pi * ring.beta**2 * energy))
        assert optics.synchrotron_tune == approx(tune, rel=1e-4)
        zeta = sk.track_particles(ring, {"zeta": 0.01}, [round(0.5 / tune)]).zeta.item()
        assert zeta == approx(-0.01, rel=1e-3)
    assert optics.slip_factor > 0


def test_it_is_checkpointed_saved_and_run_again(tmp_path):
    scan = {"CAV.voltage": [1e3, 2e3], "QAF1.dy": [0, 1e-4, 2e-4]}
    expected = sk.track_particles(COSY, BEAM, 30, points=3, scan=scan)
    for _ in range(2):
        kept = sk.track_particles(COSY, BEAM, 30, points=3, scan=scan, checkpoint=tmp_path / "c")
        xr.testing.assert_equal(kept, expected)
    for name in ("tracked.nc", "tracked.csv"):
        sk.save(expected, tmp_path / name)
        xr.testing.assert_equal(sk.load(tmp_path / name), expected)
        xr.testing.assert_equal(sk.run_study(tmp_path / name), expected)


def test_a_long_run_takes_no_memory_and_comes_back_to_python_often(monkeypatch):
    calls, kernel = [], particle_tracking.tracking_block

    def interrupted(*arguments, **options):
        if len(calls) == 3:
            raise KeyboardInterrupt
        calls.append(kernel(*arguments, **options))

    sk.track_particles(COSY, BEAM, 2)
    monkeypatch.setattr(particle_tracking, "tracking_block", interrupted)
    tracemalloc.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            sk.track_particles(COSY, BEAM, 10**11, points=3)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_lost_particles_are_marked_and_the_others_go_on():
    ring, x = COSY.replace(**{"SX1.k2l": 30.0}), [1e-4, 0.02, 5.0, -1e-4]
    with pytest.warns(sk.ResultWarning, match="2 of 4 particles left the range") as caught:
        tracked = sk.track_particles(ring, {"x": x}, 200)
    assert len(caught) == 1 and tracked.lost_turn.values[[0, 2, 3]].tolist() == [-1, 1, -1]
    is_gone = (tracked.turn >= tracked.lost_turn) & (tracked.lost_turn > 0)
    assert all((tracked[name].isnull() == is_gone).all() for name in NINE)
    alone = sk.track_particles(ring, {"x": x[::3]}, 200)
    assert (columns_of(alone) == columns_of(tracked)[::3]).all()


def at_transition():
    gamma = sk.twiss(COSY).compaction.item() ** -0.5
    return COSY.replace(momentum=COSY.mass * np.sqrt(gamma**2 - 1))


@pytest.mark.parametrize(
    ("ring", "particles", "turns", "message"),
    [
        (sk.cosy, BEAM, 5, "holds its orbit fixed"),
        (at_transition, BEAM, 5, "at transition"),
        (COSY.replace, sk.Bunch(momentum_spread=2e-3), 5, "does not fit its bucket"),
        (COSY.replace, sk.Bunch(particles=10**9, emittance_x=1e-9), 1000, "memory"),
        (COSY.replace, sk.Bunch(tune_spread=1e-9), 5, "from the ring"),
        (COSY.replace, {"xp": 0.0}, 5, "unknown coordinate"),
        (COSY.replace, {"x": [0, 0], "y": [0, 0, 0]}, 5, "one for each particle"),
        (COSY.replace, {"delta": -1.0}, 5, "above -1"),
        (lambda: COSY.replace(momentum_offset=1e-4), BEAM, 5, "beside a cavity that is on"),
    ],
)
def test_bad_input_is_refused_with_its_cause(ring, particles, turns, message):
    with pytest.raises(sk.InputError, match=message):
        sk.track_particles(ring(), particles, turns)
