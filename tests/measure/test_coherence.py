"""The spin tune's shifts and the coherence time, against tracking, the judge and closed forms."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy.spatial.transform import Rotation

import spinkernel as sk
from spinkernel.beam import particles
from spinkernel.model.bunch import Normals
from tests.judges import naive
from tests.judges.bridge import NINE, drawn, every_error, hard_edged_turn, small_ring

COSY = sk.cosy(optics=True, **{"CAV.voltage": 2e3})
BEAM = sk.Bunch(particles=64, emittance_x=2e-7, emittance_y=3e-7, momentum_spread=5e-5)
SHIFTS = ("shift_x", "shift_y", "shift_s")


def bunched(ring, voltage=2e5):
    return ring.replace(elements=[sk.Cavity("CAV", voltage), *ring.elements])


def tracked_tunes(ring, starts, turns):
    """Each particle's mean rotation about the axis beyond the first one's, per turn."""
    is_frozen = abs(ring.spin_tune) < 1e-6
    axis = np.array([0.0, 1.0, 0.0]) if is_frozen else naive.axes(sk.spin_orbit(ring))
    first = np.cross(axis, [0, 0, 1.0])
    first /= np.linalg.norm(first)
    given = starts | dict(zip(NINE[6:], first, strict=True))
    spins = naive.spins(sk.track_particles(ring, given, turns, points=turns + 1))
    phasors = spins @ first + 1j * (spins @ np.cross(axis, first))
    steps = np.diff(np.unwrap(np.angle(phasors[1:] / phasors[0])))
    window = np.hanning(turns) ** 3  # which keeps the swings of the phase out of the mean
    return steps @ window / window.sum() / math.tau * (-1 if ring.clockwise else 1)


def one_mode_each(ring):
    """The closed orbit and three particles with an action of 1e-8 m or a δ of 1e-4."""
    normals = np.zeros((2, 4), complex)
    normals[0, 1] = normals[1, 2] = 2**0.5
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            particles, "normals_of", lambda _: Normals(normals, np.full(4, 1e-99), np.eye(4)[3])
        )
        beam = sk.Bunch(particles=4, emittance_x=1e-8, emittance_y=1e-8, momentum_spread=1e-4)
        start = sk.track_particles(ring, beam, [0]).isel(turn=0)
    return {name: start[name].values for name in NINE[:6]}


def misaligned(ring, size):
    return ring.replace(**drawn(ring, every_error("[QBE]*", size), seed=4))


@pytest.mark.parametrize(
    "make",
    [
        lambda: bunched(small_ring(k2l=0.3, soft=0.03)),
        lambda: bunched(misaligned(small_ring(k2l=0.3, twist=0.2), 1e-4)),
        lambda: bunched(
            misaligned(small_ring(k2l=0.3, correction=sk.OrbitCorrection("M*", "K*")), 1e-4)
        ).reversed(flip_magnets=True),
        lambda: bunched(small_ring(particle="proton", momentum=700)),
        lambda: bunched(sk.edm_ring("prototype", frozen=True), 1e4),
    ],
    ids=["soft ends", "coupled", "corrected, reversed", "protons", "frozen spin"],
)
def test_the_shifts_are_those_of_a_long_tracking(make):
    ring = make()
    found = sk.spin_coherence(ring)
    tracked = tracked_tunes(ring, one_mode_each(ring), 20_000) / 1e-8
    assert found.ok
    assert [found[name].item() for name in SHIFTS] == approx(tracked, rel=5e-3)


def test_a_coasting_beams_shifts_are_those_of_a_long_tracking():
    ring = misaligned(small_ring(k2l=0.3, twist=0.2), 1e-4)
    found, tracked = sk.spin_coherence(ring), tracked_tunes(ring, one_mode_each(ring), 10_000)
    assert [found.shift_x, found.shift_y] == approx(tracked[:2] / 1e-8, rel=5e-3)
    delta = -1e-4 * np.sign(ring.slip_factor)
    assert found.shift_delta * delta + found.shift_s * delta**2 == approx(tracked[2], rel=1e-5)


@pytest.mark.parametrize(
    "ring",
    [small_ring(), small_ring(soft=0.03), small_ring(particle="proton", momentum=700, soft=0.03)],
    ids=["hard ends", "soft ends", "protons"],
)
def test_the_pitch_term_is_the_judges(ring):
    optics, action = sk.twiss(ring).isel(element=-1), 1e-8
    beta, alpha, advance = (
        optics.beta_y.item(),
        optics.alpha_y.item(),
        math.tau * optics.tune_y.item(),
    )
    mode = math.sqrt(2 * action / beta) * np.array([0, 0, beta, 1j - alpha])
    rest = hard_edged_turn(ring, np.zeros(4))
    turns = [hard_edged_turn(ring, (mode * 1j**k).real) for k in range(4)]
    extra = np.array([Rotation.from_matrix(rest[1].T @ m).as_rotvec() for _, m in turns])
    # The vertical motion moves the centre of the horizontal one, and that turns the spin too.
    moved = [hard_edged_turn(ring, 1e-7 * step) for step in np.eye(4)[:2]]
    matrix = np.array([(end - rest[0])[:2] for end, _ in moved]).T / 1e-7
    by_x = [Rotation.from_matrix(rest[1].T @ m).as_rotvec()[1] / 1e-7 for _, m in moved]
    centre = np.linalg.solve(np.eye(2) - matrix, np.mean([e - rest[0] for e, _ in turns], 0)[:2])
    shift = -(extra[:, 1].mean() + centre @ by_x) / math.tau
    for sign in (1, -1):
        wave = np.mean((extra[:, 2] + 1j * extra[:, 0]) * (-sign * 1j) ** np.arange(4))
        shift -= (
            abs(wave) ** 2
            / math.tan(-(math.tau * ring.spin_tune + sign * advance) / 2)
            / 8
            / math.pi
        )
    assert sk.spin_coherence(ring).shift_y == approx(shift / action, rel=3e-3)


def test_a_flat_magnetic_ring_has_its_closed_forms():
    ring = small_ring(k2l=0.3, gradient=0.005)
    coasting, optics = sk.spin_coherence(ring), sk.twiss(ring)
    first = ring.G * ring.gamma * ring.beta**2
    assert coasting.shift_delta == approx(first, rel=1e-5)
    assert coasting.shift_s == approx(first / (2 * ring.gamma**2), rel=1e-4)
    assert coasting.shift_x == approx(0, abs=1e-6)
    longer = -math.tau * optics.chromaticity_x / optics.s[-1]
    expected = -first * longer / optics.slip_factor
    assert sk.spin_coherence(bunched(ring)).shift_x == approx(expected.item(), rel=1e-4)


@pytest.mark.parametrize("index", [0.2, 0.45])
def test_a_smooth_electric_ring_has_its_closed_forms(index):
    radius = 50.0
    bend = sk.ElectricBend("E", math.tau, length=math.tau * radius, index=index)
    magic = sk.edm_ring("electric").momentum
    ring = sk.Setup([bend], particle="proton", momentum=magic, orbit="closed")
    g, m, beta = ring.gamma**-2, index, ring.beta
    square, k, n = 1 + g - m, 2 / ring.gamma, 1 + g + m * g
    d = (1 + g) / square
    a, u, scale = (2 - m) * g + m * (1 + m) / 2 + square, 1 - d, k / (square**0.5 * radius)
    coasting_x = scale * ((a - m * (1 + m) / 2) / square - beta**2 / 2 - square)
    bunched_x = scale * ((a + m * (5 * g + square) / 2) / n - beta**2 / 2 - square)
    top = 2 * g * u**2 + m * g * d * u + m * (1 + m) * d**2 / 2 - m * g * u * (d - 1.5 * u)
    assert sk.spin_coherence(ring).shift_x == approx(coasting_x, rel=3e-3)
    found = sk.spin_coherence(bunched(ring, 1e3))
    assert found.shift_x == approx(bunched_x, rel=3e-3)
    assert found.shift_s == approx(k / 2 * (top / n - (beta * u) ** 2 / 2), rel=3e-3)
    assert abs(found.shift_y) < 1e-3 * abs(found.shift_x)


def test_a_tracked_bunch_loses_its_polarisation_as_the_formula_says():
    # Strong sextupoles and a wide beam bring the time down to some thousand turns.
    ring = bunched(small_ring(particle="proton", momentum=1500, k2l=0.5))
    beam = sk.Bunch(particles=400, emittance_x=1e-6, emittance_y=2e-6, momentum_spread=1e-4)
    found = sk.spin_coherence(ring, beam)
    turns = np.rint(np.array([found.half_life, found.coherence_time]) * ring.f_rev).astype(int)
    mean = sk.track_particles(ring, beam, turns).mean("particle")
    in_plane = np.hypot(mean.spin_x, mean.spin_z).values
    assert in_plane == approx([0.5, 1 / math.e], abs=2 / beam.particles**0.5)
    same_particles = sk.track_bunch(ring, beam, turns)
    assert in_plane == approx(same_particles.in_plane.values, abs=0.01)


@pytest.mark.parametrize("clockwise", [False, True])
@pytest.mark.parametrize("voltage", [0.0, 2e3])
def test_a_driven_bunch_is_that_of_its_tracked_particles(voltage, clockwise):
    settings = {"wf_angle": 1.5, "amplification": 100, "rf_phase": 0.7, "CAV.voltage": voltage}
    ring = COSY.replace(clockwise=clockwise, **settings)
    beam = dataclasses.replace(BEAM, particles=8, momentum_spread=1e-4 if voltage else 1e-5)
    tracked = sk.track_particles(ring, beam, 10_000, points=5).spin_y.mean("particle").values
    assert sk.track_bunch(ring, beam, 10_000, points=5).spin_y.values == approx(tracked, abs=3e-4)
    assert np.abs(sk.track(ring, 10_000, points=5).spin_y.values - tracked).max() > 1e-3


@pytest.mark.parametrize("voltage", [0.0, 2e3])
def test_the_fit_of_a_bunchs_decay_gives_the_time(voltage):
    ring, beam = (
        COSY.replace(**{"CAV.voltage": voltage}),
        dataclasses.replace(BEAM, particles=40_000),
    )
    time = sk.spin_coherence(ring, beam).coherence_time.item()
    decay = sk.track_bunch(ring, beam, int(2 * time * ring.f_rev), points=21, method="averaged")
    fit = sk.fit_coherence_time(decay)
    assert fit.ok and fit.coherence_time.s < 0.01 * time
    assert fit.coherence_time.n == approx(time, abs=3 * fit.coherence_time.s)
    with pytest.warns(sk.ResultWarning, match="followed to near 1/e"):
        assert not sk.fit_coherence_time(decay.isel(turn=slice(7))).ok


def test_a_fill_loses_its_polarisation_in_that_time():
    beam = dataclasses.replace(BEAM, particles=2000)
    time = sk.spin_coherence(COSY, beam).coherence_time.item()
    fill = sk.simulate_fill(COSY, 1.2 * time, bunch=beam, feedback=None)
    assert np.interp(time, fill.time, fill.in_plane) == approx(1 / math.e, abs=0.03)


def on_a_resonance():
    """ν = 3 − Qy + 1e-5, by the choice of G."""
    return (3 - sk.twiss(COSY).tune_y.item() + 1e-5) / COSY.gamma


def test_a_resonance_is_named_and_spoils_no_other_sample():
    scan = {"G": [COSY.G, on_a_resonance()]}
    with pytest.warns(sk.ResultWarning, match="1 of 2 samples.*ν = k − Qy"):
        assert sk.spin_coherence(COSY, BEAM, scan=scan).ok.values.tolist() == [True, False]
    with pytest.warns(sk.ResultWarning, match="too near a spin resonance"):
        tracked = sk.track_bunch(COSY, BEAM, 10, scan=scan)
    assert tracked.ok.values.tolist() == [True, False] and tracked.spin_z[1].isnull().all()


def without_shifts():
    families = ["SXF", "SXG", "SXD"]
    found = sk.spin_coherence(COSY, scan=pd.DataFrame(np.eye(4, 3, -1), columns=families))
    at_zero, *each = np.column_stack([found[name] for name in SHIFTS])
    strengths = np.linalg.solve((np.array(each) - at_zero).T, -at_zero)
    return COSY.replace(**dict(zip(families, strengths, strict=True)))


def test_where_all_shifts_vanish_the_time_is_a_lower_limit_that_tracking_keeps():
    ring = without_shifts()
    found = sk.spin_coherence(ring, BEAM)
    assert found.is_lower_limit and "lower limit" in found.attrs["notes"]
    assert 10 * sk.spin_coherence(COSY, BEAM).coherence_time < found.coherence_time < np.inf
    orbit_and_beam = sk.track_particles(ring, dataclasses.replace(BEAM, particles=12), [0])
    starts = {name: np.r_[0, orbit_and_beam[name].values[:, 0]] for name in NINE[:6]}
    spread = tracked_tunes(ring, starts, 60_000).std()
    assert found.coherence_time < 1 / (math.tau * spread * ring.f_rev)
    with pytest.warns(sk.ResultWarning, match="next order"):
        turns = int(found.coherence_time.item() * ring.f_rev)
        assert not sk.track_bunch(ring, BEAM, turns, points=2, method="averaged").ok
    assert sk.track(ring, 10).ok


def test_it_is_saved_and_run_again(tmp_path):
    found = sk.spin_coherence(COSY, BEAM, scan={"SX1.k2l": [0, 0.1], "CAV.voltage": [0, 2e3]})
    for name in ("times.nc", "times.csv"):
        sk.save(found, tmp_path / name)
        xr.testing.assert_equal(sk.run_study(tmp_path / name), sk.load(tmp_path / name))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sk.spin_coherence(sk.cosy()), "holds its orbit fixed"),
        (lambda: sk.spin_coherence(COSY, sk.Bunch()), "no emittance"),
        (lambda: sk.track_bunch(sk.cosy(), BEAM, 9), "needs a ring with orbit='closed'"),
        (lambda: sk.simulate_fill(sk.cosy(), 9, bunch=BEAM), "needs a ring with orbit='closed'"),
        (lambda: sk.track_bunch(COSY, sk.Bunch(momentum_spread=2e-3), 9), "fit its bucket"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(sk.InputError, match=message):
        attempt()
