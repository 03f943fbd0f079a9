"""Both engines beside the obvious ways to do their job. Results are compared before timing."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import spinkernel as sk
from spinkernel.cli.bench.baselines import only_fmas
from spinkernel.cli.bench.speed import SpeedJob
from spinkernel.kernels.drive.sinusoid_fit import fit_oscillations
from spinkernel.kernels.drive.turn_by_turn import operations_per_turn

FILL = 750_000_000
SIDE = np.radians(np.linspace(-0.1, 0.1, 100))


def checked(job, other=None):
    spins = job.plain() if other is None else other(job)
    assert np.abs(spins - job.as_spins(job.tracked())).max() < max(1e-10, 1e-15 * job.turns)
    return job


def numpy_loop(job):
    """The paper's way: one sample, one matrix a turn."""
    spins, (a, b, c) = job.start(), job.axes[0]
    cross, spin = np.array([[0, -c, b], [c, 0, -a], [-b, a, 0]]), spins[0, 0]
    for turn in range(1, job.turns + 1):
        angle = job.kicks[0] * np.cos(job.steps[0] * turn)
        kick = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
        spin = kick @ job.rings[0] @ spin
    spins[0, 1] = spin
    return spins


def scipy_loop(job):
    spins, rings = job.start(), Rotation.from_matrix(job.rings)
    spin = spins[:, 0]
    for turn in range(1, job.turns + 1):
        kicks = Rotation.from_rotvec(job.axes * (job.kicks * np.cos(job.steps * turn))[:, None])
        spin = kicks.apply(rings.apply(spin))
    spins[:, 1] = spin
    return spins


@pytest.mark.parametrize(
    ("name", "loop", "samples", "turns"),
    [("NumPy loop", numpy_loop, 1, 10_000), ("SciPy Rotation", scipy_loop, 1024, 500)],
)
def test_python_loops(timed, name, loop, samples, turns):
    job = checked(SpeedJob(samples, turns, points=2), loop)
    timed(name, lambda: loop(job), job.work, rounds=3)


def test_plain_loop_on_one_thread(timed, one_thread):
    job = checked(SpeedJob(1024, 10_000))
    timed("plain loop, 1 thread", job.plain, job.work)


def test_fma_peak(timed):
    timed("FMA peak", lambda: only_fmas(10**8), only_fmas(10**8))


@pytest.mark.parametrize(("field", "amplification"), [("", 1e3), (", real field", 1)])
def test_turns_on_one_thread(timed, seconds, one_thread, field, amplification):
    checked(SpeedJob(1024, 2000, amplification=amplification))
    job = SpeedJob(1024, 10**6, amplification=amplification)
    per_turn = timed(f"turns{field}, 1 thread", job.tracked, job.work)
    seconds[f"turns{field}, per operation"] = per_turn / operations_per_turn(job.kicks)[0]


@pytest.mark.parametrize(("field", "amplification"), [("", 1e3), (", real field", 1)])
def test_turns_on_all_threads(timed, field, amplification):
    job = SpeedJob(1024, 10**6, amplification=amplification)
    timed(f"turns{field}, all threads", job.tracked, job.work, rounds=10)


@pytest.mark.parametrize("points", [101, 1001])
@pytest.mark.parametrize("way", ["plain loop", "track"])
def test_a_short_scan_as_users_call_it(timed, way, points):
    job = checked(SpeedJob(1024, 20_000, points))
    function, rounds = (job.tracked, 30) if way == "track" else (job.plain, 5)
    timed(f"{way}, 1024 × 20,000 × {points}", function, rounds=rounds)


@pytest.mark.parametrize("way", ["plain loop", "turns"])
def test_one_sample(timed, one_thread, way):
    job = checked(SpeedJob(1, 10**6))
    timed(f"{way}, one sample", job.tracked if way == "turns" else job.plain, job.work)


def test_a_map_of_real_fills(timed, report):
    setup, scan = sk.cosy(edm=1e-20), {"wf_angle": SIDE, "chi1": SIDE}
    corner = setup.replace(wf_angle=SIDE[0], chi1=SIDE[-1])
    by_turns = sk.track(corner, FILL, points=101, method="turns")
    mapped = sk.track(setup, FILL, points=101, scan=scan).isel(wf_angle=0, chi1=-1)
    assert max(abs(mapped[name] - by_turns[name]).max() for name in by_turns) < 4e-16 * FILL
    per_turn = timed(
        "Floquet map", lambda: sk.track(setup, FILL, points=101, scan=scan), 1e4 * FILL
    )
    report(f"100 × 100 fills of 750 million turns, 101 points: {per_turn * 1e4 * FILL:.3g} s")


@pytest.mark.parametrize("part", ["tracking for the fits", "oscillation fits"])
def test_the_fits_of_a_scan_beside_its_tracking(timed, part):
    setup, scan = sk.cosy(), {"wf_angle": np.linspace(8e-4, 1.4e-3, 10_000)}

    def tracking():
        return sk.track(setup, 2**35, points=65, spin=(0, 1, 0), scan=scan)

    series = tracking().spin_y.values
    expected = 2 * np.pi * 2**29 * sk.resonance_strength(setup, method="exact", scan=scan).strength

    def fitting():
        return fit_oscillations(series, expected.values * 1.001, 3)

    assert fitting().frequency == pytest.approx(expected.values, rel=1e-5)
    timed(part, fitting if part == "oscillation fits" else tracking)


@pytest.mark.parametrize("method", ["frequency", "slope", "exact", "averaged", "fit_map"])
def test_a_million_strengths(timed, report, method):
    setup, side = sk.cosy(edm=1e-18), np.radians(np.linspace(-0.1, 0.1, 1000))

    def strengths(method="frequency"):
        return sk.resonance_strength(setup, method=method, scan={"wf_angle": side, "chi1": side})

    found = strengths("frequency" if method == "fit_map" else method)
    assert sk.fit_map(found).edm.n == pytest.approx(1e-18, rel=1e-5, abs=0)
    function = (lambda: sk.fit_map(found)) if method == "fit_map" else (lambda: strengths(method))
    report(f"a million strengths, {method}: {timed(method, function, rounds=2):.3g} s")


@pytest.mark.parametrize("method", ["turns", "auto"])
def test_a_ramp_of_100_s(timed, one_thread, method):
    ramp = sk.cosy(driver=sk.RFSolenoid(angle=1e-5), detuning=-200, sweep_rate=4)
    turns = round(100 * ramp.f_rev)
    if method == "auto":
        fast, slow = (sk.track(ramp, turns, points=101, method=m) for m in ("auto", "turns"))
        assert max(abs(fast[name] - slow[name]).max() for name in slow) < 1e-6
    timed(f"ramp, {method}", lambda: sk.track(ramp, turns, points=101, method=method), rounds=1)
