"""An axion field and a fixed frequency, against a tracking that has the time in every slice."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import spinkernel as sk
from tests.judges import naive

AXION = {"edm_amplitude": 1e-20, "wind": 1.0, "rf_phase": 0.6}


def lopsided(**settings):
    """Unequal cells give every harmonic a strength."""
    elements = []
    for i, share in enumerate([3, 1, 4, 1, 5, 2]):
        elements += [
            sk.Dipole(f"B{i}", math.tau * share / 16, length=10.0 * share, k1l=-0.005 * share),
            sk.Drift(f"L{i}", length=0.7 * i),
        ]
    beam = {"particle": "deuteron", "momentum": 970}
    return sk.Setup([*elements, sk.Axion(**AXION)], **beam).replace(**settings)


def literal_spin(ring, frequency, turns, slices=200):
    """From the vertical, with the field at the middle of each slice."""
    lengths = np.repeat([e.length / slices for e in ring.elements], slices)
    bends = np.repeat([getattr(e, "angle", 0.0) / slices for e in ring.elements], slices)
    bends, speed = bends * (-1 if ring.clockwise else 1), ring.beta * naive.C
    eta = 2 * ring.mass * AXION["edm_amplitude"] / naive.HBAR_C
    paths = np.cumsum(np.tile(lengths, turns)) - np.tile(lengths, turns) / 2
    field = np.cos(math.tau * frequency * paths / speed + AXION["rf_phase"])
    x = -eta * ring.beta * ring.gamma / 2 * np.tile(bends, turns) * field
    z = AXION["wind"] * np.tile(lengths, turns) / speed * field
    steps = Rotation.from_rotvec(
        np.column_stack([x, ring.G * ring.gamma * np.tile(bends, turns), z])
    )
    steps = steps.as_matrix()
    while len(steps) > 1:  # pairwise, so that NumPy does the looping
        paired = len(steps) // 2 * 2
        steps = np.concatenate([steps[1:paired:2] @ steps[0:paired:2], steps[paired:]])
    return steps[0][:, 1]


@pytest.mark.parametrize("orbit", ["fixed", "closed"])
@pytest.mark.parametrize("clockwise", [False, True])
@pytest.mark.parametrize("harmonic", [-2, -1, 0, 1, 3])
def test_the_spin_and_the_strength_are_those_of_a_literal_tracking(harmonic, clockwise, orbit):
    ring = lopsided(harmonic=harmonic, clockwise=clockwise, orbit=orbit)
    ring, turns = ring.replace(G=-0.16 / ring.gamma), 25  # the ripple has then come round 8 times
    literal = literal_spin(ring, (harmonic + ring.G * ring.gamma) * ring.f_rev, turns)[::2]
    ours = naive.spins(sk.track(ring, [turns], spin=(0, 1, 0)))[0, ::2]
    assert np.linalg.norm(ours - literal) < 1e-3 * np.linalg.norm(literal)
    strength = sk.resonance_strength(ring).strength.item()
    assert strength == approx(np.linalg.norm(literal) / (math.tau * turns), rel=2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fixed_frequency_stays_while_the_momentum_is_scanned(sign):
    frequency, momenta = sign * lopsided().f_wf, [970.0, 975.0]
    ring, scan = lopsided(rf_frequency=frequency), {"momentum": momenta}
    ours = naive.spins(sk.track(ring, [800], spin=(0, 1, 0), scan=scan))[:, 0, ::2]
    literal = [literal_spin(ring.replace(momentum=p), frequency, 800, 20)[::2] for p in momenta]
    # The ripple, which is one turn's kick, is not exact.
    assert ours == approx(np.array(literal), abs=np.linalg.norm(literal[0]) / 800)
    assert np.linalg.norm(literal[1]) < 0.5 * np.linalg.norm(literal[0])


def test_a_filter_at_a_fixed_frequency_is_detuned_by_a_solenoid():
    ring = sk.cosy(wf_angle=1.0, amplification=1e3)
    moved = ring.replace(chi1=0.05)
    detuned = sk.track(moved.replace(detuning=ring.f_wf - moved.f_wf), 5000, points=5)
    fixed = sk.track(ring.replace(rf_frequency=ring.f_wf), 5000, points=5, scan={"chi1": [0.05]})
    assert naive.spins(fixed)[0] == approx(naive.spins(detuned), abs=1e-9)


def test_a_smooth_ring_has_its_closed_forms_and_the_width_follows():
    arc = sk.Dipole("D", math.tau, length=180.0)
    ring = sk.Setup([arc, sk.Axion(wind=2.0)], particle="deuteron", momentum=970)
    wind = sk.resonance_strength(ring, method="averaged", scan={"harmonic": [0, 1]}).strength
    assert wind.values == approx([2.0 / (4 * math.pi * ring.f_rev), 0], abs=1e-18)
    ring = ring.replace(**{"AX.wind": 0.0, "AX.edm_amplitude": 1e-20})
    tilt = sk.spin_orbit(ring.replace(edm=1e-20)).axis_x.item()
    strength = sk.resonance_strength(ring).strength.item()
    assert strength == approx(abs(tilt * ring.spin_tune) / 2, rel=1e-6)
    assert sk.resonance_width(ring).width.n == approx(2 * strength * ring.f_rev, rel=1e-3)


def test_a_bunch_follows_the_axion_as_one_particle_does():
    ring = lopsided(amplification=100)
    bunch = sk.track_bunch(ring, sk.Bunch(particles=2), 90_000, points=4)
    assert naive.spins(bunch) == approx(naive.spins(sk.track(ring, 90_000, points=4)), abs=1e-10)
    assert abs(bunch.spin_y).max() > 0.1


def test_the_papers_sign_holds_for_the_oscillating_edm_too():
    paper = sk.track(lopsided(edm_sign="paper"), 100)
    opposite = sk.track(lopsided(**{"AX.edm_amplitude": -AXION["edm_amplitude"]}), 100)
    assert naive.spins(paper) == approx(naive.spins(opposite), abs=1e-15)
