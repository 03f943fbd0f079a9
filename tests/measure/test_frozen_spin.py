"""Electric rings, against closed forms and an integration through their fields."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.constants import c, e, hbar
from scipy.spatial.transform import Rotation

import spinkernel as sk
from tests.judges.bridge import drawn, electric, every_error, orbit_of

CELLS = 96
RINGS = {
    "prototype": sk.edm_ring("prototype"),
    "crossed": sk.edm_ring("prototype", frozen=True),
    "electric": sk.edm_ring("electric"),
    "hybrid": sk.edm_ring("hybrid"),
}


def smooth(radius, index=0.0, k1l=0.0, e_y=0.0, b_x=0.0, **settings):
    """Bends all round, with thin alternating magnetic quadrupoles and mean stray fields."""
    length, elements = math.tau * radius / CELLS, []
    for i in range(CELLS):
        elements += [
            sk.ElectricBend(f"E{i}", math.tau / CELLS, length=length, index=index),
            sk.FieldRegion(f"F{i}", e_y=e_y * length, b_x=b_x * length),
            sk.Quadrupole(f"Q{i}", k1l * (-1) ** i),
        ]
    about = {"particle": "proton", "momentum": 1, "clockwise": True, "orbit": "closed"}
    return sk.Setup(elements, **about).frozen().replace(**settings)


def both_slopes(ring):
    return [sk.initial_slope(beam).slope.item() for beam in (ring, ring.reversed())]


@pytest.mark.parametrize(("radius", "index"), [(50.0, 0.2), (20.0, 0.6), (95.0, 1.3)])
class TestASmoothRing:
    def test_the_tunes(self, radius, index):
        ring = smooth(radius, index)
        for beam in (ring, ring.reversed()):
            orbit = sk.closed_orbit(beam)
            assert orbit.tune_x == approx(math.sqrt(2 - ring.beta**2 - index), abs=1e-8)
            assert orbit.tune_y == approx(math.sqrt(index), abs=1e-8)

    @pytest.mark.parametrize("edm", [1e-22, 1e-29])
    def test_an_edm_lifts_the_two_spins_in_opposite_ways(self, radius, index, edm):
        ring = smooth(radius, index, edm=edm)
        field = 1e6 * ring.momentum * ring.beta / radius
        slope = 2 * edm * 1e-2 * e * field / hbar  # the spin turns as d × E, and E is along -x
        assert both_slopes(ring) == approx([-slope, slope], rel=1e-9, abs=0)

    def test_a_radial_b_acts_as_an_edm_unless_the_focusing_is_magnetic(self, radius, index):
        ring = smooth(radius, index, b_x=1e-9)
        slope = c * c / (1e6 * ring.mass) * ring.G * 1e-9
        assert both_slopes(ring) == approx([slope, -slope], rel=1e-7)
        height = c * radius**2 * 1e-9 / (1e6 * ring.momentum * index)
        heights = [sk.closed_orbit(beam).y.mean() for beam in (ring, ring.reversed())]
        assert heights == approx([height, -height], rel=1e-3)
        with pytest.warns(sk.ResultWarning, match="below its rounding"):
            zero = sk.initial_slope(smooth(radius, k1l=2 / radius, b_x=1e-9))
        assert not zero.ok and abs(zero.slope) < zero.slope_err < 1e-8 * slope

    def test_a_vertical_e_is_the_same_for_both_beams_or_harmless(self, radius, index):
        ring = smooth(radius, k1l=2 / radius, e_y=1.0)
        slope = -c / (1e6 * ring.mass) * ring.G / ring.beta
        assert both_slopes(ring) == approx([slope, slope], rel=1e-7)
        lifted = sk.track(smooth(radius, index, e_y=1.0), [1]).spin_y.item() * ring.f_rev
        assert abs(lifted) < 1e-8 * abs(slope)


def rotation_of(setup):
    return Rotation.from_matrix(setup.one_turn_matrix).as_rotvec()


@pytest.mark.parametrize("name", RINGS)
def test_every_error_at_once_gives_the_judges_orbit_and_spin(name):
    stray = {f"F*.{field}_{axis}": size for field, size in (("e", 1), ("b", 1e-9)) for axis in "xy"}
    sizes = every_error("[EQ]*", 1e-6) | (stray if name != "electric" else {})
    setup = RINGS[name].replace(edm=1e-22, **drawn(RINGS[name], sizes, seed=1))
    judge, ring = electric(setup)
    turn, orbit = judge.closed(ring), sk.closed_orbit(setup)
    assert orbit_of(setup) == approx(turn.orbits[1:], abs=1e-7 * np.abs(turn.orbits).max())
    assert rotation_of(setup) == approx(turn.rotation, abs=1e-5 * np.abs(turn.rotation).max())
    assert rotation_of(setup)[0] == approx(turn.rotation[0], rel=5e-5, abs=0)
    ideal = judge.tunes(electric(RINGS[name])[1])
    assert (orbit.tune_x, orbit.tune_y) == approx(ideal, abs=1e-4)
    if name != "prototype":
        found = sk.initial_slope(setup)
        assert found.ok and abs(found.slope + turn.rotation[0] * setup.f_rev) < found.slope_err


def test_the_geometric_phase_is_of_second_order_and_the_judges():
    slopes = []
    for size in (1e-7, 2e-7):
        errors = {"E5.roll": size, "E17.field_error": 30 * size}
        setup = RINGS["electric"].replace(**errors)
        judge, ring = electric(setup)
        slopes.append(sk.initial_slope(setup).slope.item())
        assert slopes[-1] == approx(judge.closed(ring).slope, rel=1e-4, abs=0)
    assert slopes[1] == approx(4 * slopes[0], rel=1e-2, abs=0)


def test_two_beams_in_the_hybrid_ring_leave_the_judges_second_order():
    hybrid = RINGS["hybrid"]
    setup = hybrid.replace(**drawn(hybrid, every_error("[EQ]*", 1e-6), seed=2))
    one, other = (
        -electric(setup, backwards=way)[0].closed(electric(setup)[1]).rotation[0] * setup.f_rev
        for way in (False, True)
    )
    ours = both_slopes(setup)
    assert abs(one - other) < 1e-5 * abs(one)
    assert ours[0] - ours[1] == approx(one - other, rel=3e-3, abs=0)


def test_an_edm_of_1e_29_stands_out_of_a_misaligned_ring():
    ring = RINGS["electric"]
    setup = ring.replace(**drawn(ring, every_error("[EQ]*", 1e-5), seed=3))
    with_it, without = sk.initial_slope(setup, scan={"edm": [1e-29, 0]}).slope.values
    ideal = sk.initial_slope(ring.replace(edm=1e-29)).slope.item()
    assert with_it - without == approx(ideal, rel=1e-4, abs=0)


def test_a_bend_that_is_all_magnetic_is_a_dipole():
    def ring(bend):
        elements = [sk.Quadrupole("Q", -0.05, length=0.3, dy=1e-5)]
        elements += [e for name in "ABCD" for e in (bend(name), sk.Drift(f"L{name}", length=3))]
        setup = sk.Setup(elements, particle="proton", momentum=300, orbit="closed", edm=1e-18)
        return setup.replace(**drawn(setup, every_error("[AC]", 2e-5), seed=4))

    crossed = ring(lambda name: sk.ElectricBend(name, np.pi / 2, length=5, magnetic=1))
    plain = ring(lambda name: sk.Dipole(name, np.pi / 2, length=5))
    assert orbit_of(crossed) == approx(orbit_of(plain), abs=1e-10)
    assert rotation_of(crossed) == approx(rotation_of(plain), abs=2e-8)


def test_the_slip_factor_of_an_electric_ring_is_the_judges():
    ring = RINGS["prototype"]
    periods = []
    for step in (-1e-6, 1e-6):
        # In the same fields, a faster particle is one whose ring is too weak.
        faster = ring.replace(momentum=ring.momentum * (1 + step))
        weaker = ring.momentum * ring.beta / (faster.momentum * faster.beta) - 1
        errors = {f"{e.name}.field_error": weaker for e in ring.elements if e.name[0] in "EQ"}
        judge, elements = electric(faster.replace(**errors))
        periods.append(judge.closed(elements).period)
    assert ring.slip_factor == approx((periods[1] - periods[0]) * ring.f_rev / 2e-6, rel=1e-5)


class TestFreezing:
    def test_protons_by_their_momentum(self):
        ring = RINGS["electric"]
        assert ring.momentum == approx(ring.mass / math.sqrt(ring.G), rel=1e-15)
        assert abs(ring.spin_tune) < 1e-15

    def test_deuterons_by_crossed_fields(self):
        energy, deuteron = 270.0092, sk.cosy().particle
        momentum = math.sqrt(energy * (energy + 2 * deuteron.mass))
        ring = sk.edm_ring("prototype", particle="Deuteron", momentum=momentum, frozen=True)
        share = ring["E1.magnetic"]
        assert (1 - share) / share * ring.beta * c == approx(-12.004e6 / 0.4600636, rel=1e-4)
        assert abs(ring.replace(orbit="fixed").spin_tune) < 1e-15
        assert ring.replace(momentum=900).frozen().momentum == approx(momentum, rel=1e-13)

    @pytest.mark.parametrize(
        ("attempt", "message"),
        [
            (lambda: sk.edm_ring("electric", particle="deuteron"), "no momentum freezes a deut"),
            (lambda: sk.cosy().frozen("magnetic"), "has no ElectricBend"),
            (lambda: RINGS["crossed"].reversed(), "E16 bends with a magnetic field"),
            (
                lambda: sk.track_bunch(RINGS["hybrid"], sk.Bunch(tune_spread=1e-9), 10),
                "cannot be modelled where the spin is frozen",
            ),
            (lambda: sk.edm_ring("final"), "unknown design"),
            (lambda: sk.resonance_strength(RINGS["hybrid"]), "this ring has none"),
            (lambda: RINGS["hybrid"].replace(wf_angle=1), "this ring has none"),
            (lambda: sk.initial_slope(smooth(50.0, -0.1)), "unstable in the vertical"),
        ],
    )
    def test_what_cannot_be_done_is_said(self, attempt, message):
        with pytest.raises(sk.InputError, match=message):
            attempt()


@pytest.mark.parametrize("orbit", ["fixed", "closed"])
@pytest.mark.parametrize("momentum", [300, 690, 720])
def test_xi_is_the_tilt_of_an_electric_rings_axis(orbit, momentum):
    ring = sk.edm_ring("electric", momentum=momentum, edm=1e-19, orbit=orbit)
    assert sk.spin_orbit(ring).axis_x == approx(-math.sin(ring.xi), rel=1e-10)


def test_xi_in_a_ring_with_both_kinds_of_bend():
    bends = [sk.ElectricBend("E", 2.0, length=20), sk.Dipole("D", math.tau - 2.0, length=20)]
    for clockwise in (False, True):
        ring = sk.Setup(bends, particle="proton", momentum=300, edm=1e-19, clockwise=clockwise)
        assert sk.spin_orbit(ring).axis_x == approx(-ring.xi, rel=1e-9)


@pytest.mark.parametrize("driver", [[], [sk.WienFilter(amplification=0)]])
def test_near_the_magic_momentum_the_true_slope_is_that_of_the_track(driver):
    bends = [sk.ElectricBend(f"E{i}", np.pi / 4, length=50) for i in range(8)]
    ring = sk.Setup([*bends, *driver], particle="proton", momentum=700.7, edm=1e-24)
    for spin in ((0, 0, 1), (0.6, 0, 0.8)):
        before, after = sk.track(ring, [0, 1], spin=spin).spin_y.values
        found = sk.initial_slope(ring, spin=spin)
        assert found.ok and found.slope == approx((after - before) * ring.f_rev, rel=1e-3)
    assert sk.initial_slope(ring.replace(momentum=300)).slope == 0  # the mean over the precession
