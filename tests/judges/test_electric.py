"""The electric judge against closed forms for a smooth ring, and against its own invariants."""

import math
from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.constants import c, e, hbar

from tests.judges import lorentz
from tests.judges.electric import ElectricJudge, Element, _between_plates
from tests.judges.geometry import Motion, transfer_matrices

FORWARDS, BACKWARDS = ElectricJudge(), ElectricJudge(backwards=True)
MASS, G = 1e6 * FORWARDS.mass, FORWARDS.G
RADIUS, CELLS = 50.0, 24
CELL = math.tau * RADIUS / CELLS
BETA = 1 / math.sqrt(1 + G)
FIELD = MASS / math.sqrt(G) * BETA / RADIUS
PER_TESLA = c * c / MASS * G  # the slope from a radial B
ORBIT = np.array([6e-4, -2e-4, 4e-4, -1e-4])
MOTION = Motion(2e-4, -3e-4, 5e-4, roll=4e-4, pitch=-2e-4, yaw=3e-4)
BEND = Element("E", "BEND", 3.0, 0.3, index=0.4, motion=MOTION, field_error=1e-4)
ELEMENTS = [
    BEND,
    replace(BEND, magnetic=0.4),
    Element("Q", "EQUAD", 0.4, 0.1, motion=MOTION),
    Element("Q", "QUADRUPOLE", 0.4, 0.1, motion=MOTION),
    Element("F", "REGION", 0.0, e=(1e5, -2e5, 3e5), b=(2e-3, 1e-3, 2e-2), motion=MOTION),
]


def smooth(index=0.0, k1l=0.0, e_y=0.0, b_x=0.0, magnetic=0.0, radius=RADIUS):
    """Bends all round, with thin alternating magnetic quadrupoles and mean stray fields."""
    bend = Element("E", "BEND", CELL * radius / RADIUS, math.tau / CELLS, index, magnetic)
    stray = Element("F", "REGION", 0.0, e=(0, e_y * CELL, 0), b=(b_x * CELL, 0, 0))
    lenses = [Element("Q", "QUADRUPOLE", 0.0, sign * k1l, span=0.1) for sign in (1, -1)]
    return [bend, stray, lenses[0], bend, stray, lenses[1]] * (CELLS // 2)


@pytest.mark.parametrize(("judge", "index"), [(FORWARDS, 0.2), (BACKWARDS, 0.2), (FORWARDS, 1.3)])
def test_the_tunes_of_a_smooth_ring(judge, index):
    expected = np.sqrt([2 - BETA**2 - index, index])
    assert judge.tunes(smooth(index)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("edm", [1e-22, 1e-29])
def test_an_edm_turns_the_two_beams_spins_in_opposite_ways(edm):
    one, other = (replace(j, edm=edm).closed(smooth(0.2)) for j in (FORWARDS, BACKWARDS))
    slope = 2 * edm * 1e-2 * e * FIELD / hbar  # the spin turns as d × E, and E points along -x
    assert (one.slope, other.slope) == pytest.approx((-slope, slope), rel=1e-12, abs=0)
    assert abs(one.rotation[1]) < 3e-14


def test_a_radial_b_against_electric_focusing_acts_as_an_edm():
    one, other = (judge.closed(smooth(0.2, b_x=1e-9)) for judge in (FORWARDS, BACKWARDS))
    slope = PER_TESLA * 1e-9
    assert (one.slope, other.slope) == pytest.approx((slope, -slope), rel=1e-6)
    phase = math.pi * math.sqrt(0.2) / CELLS  # the orbit peaks at the kicks
    height = BETA * c * RADIUS * 1e-9 / (FIELD * 0.2) * phase / math.tan(phase)
    assert (one.orbits[0, 2], other.orbits[0, 2]) == pytest.approx((height, -height), rel=1e-4)


@pytest.mark.parametrize("judge", [FORWARDS, BACKWARDS])
def test_a_vertical_e_against_magnetic_focusing_is_the_same_for_both_beams(judge):
    slope = judge.closed(smooth(k1l=0.04, e_y=1.0)).slope
    assert slope == pytest.approx(-PER_TESLA / (BETA * c), rel=1e-6)


def test_a_stray_field_is_harmless_against_focusing_of_its_own_kind():
    assert abs(FORWARDS.closed(smooth(k1l=0.04, b_x=1e-9)).slope) < 1e-6 * PER_TESLA * 1e-9
    assert abs(FORWARDS.closed(smooth(0.2, e_y=1.0)).slope) < 1e-6 * PER_TESLA / (BETA * c)


def test_crossed_fields_freeze_deuterons_in_both_directions():
    judge = ElectricJudge(1875.612793, -0.14298727202056769, 1042.0, spin=1)
    gamma = math.hypot(1, judge.p)
    electric = gamma**2 * judge.G / (1 + judge.G)  # the share of the bending
    ring = smooth(-0.5, magnetic=1 - electric, radius=8.0)
    for beam in judge, replace(judge, backwards=True, flip_magnets=True):
        assert np.abs(beam.closed(ring).rotation).max() < 1e-13


@pytest.mark.parametrize("element", ELEMENTS)
def test_finer_steps_change_only_the_rounding(element):
    coarse, fine = (
        ElectricJudge(edm=1e-17, phase_step=step).through(element, ORBIT) for step in (0.02, 0.005)
    )
    assert coarse[0] == pytest.approx(fine[0], abs=3e-15)
    assert coarse[1] == pytest.approx(fine[1], abs=3e-15)


@pytest.mark.parametrize("element", ELEMENTS[:4])
def test_time_reversal_retraces_the_path_and_undoes_the_spin(element):
    after, there, time = FORWARDS.through(element, ORBIT)
    mirror = np.array([-1, 1, 1, -1])
    home, back, again = replace(BACKWARDS, flip_magnets=True).through(element, mirror * after)
    facing = np.diag([-1, 1, -1])
    assert mirror * home == pytest.approx(ORBIT, abs=1e-13)
    assert facing @ back @ facing @ there == pytest.approx(np.eye(3), abs=1e-13)
    assert again == pytest.approx(time, rel=1e-12, abs=0)


@pytest.mark.parametrize("element", ELEMENTS)
def test_each_map_is_symplectic(element):
    matrix = transfer_matrices(lambda orbit: FORWARDS.through(element, orbit)[0], ORBIT)
    form = np.kron(np.eye(2), [[0, 1], [-1, 0]])
    assert matrix.T @ form @ matrix == pytest.approx(form, abs=1e-7)  # third order at magnets' ends


def test_without_an_anomaly_the_spin_stays_along_the_path_in_a_magnet():
    after, matrix, _ = ElectricJudge(G=0.0, momentum=700.0).through(ELEMENTS[3], ORBIT)
    before, after = ([o[1], o[3], math.sqrt(1 - o[1] ** 2 - o[3] ** 2)] for o in (ORBIT, after))
    assert matrix @ before == pytest.approx(after, abs=1e-14)


@pytest.mark.parametrize(
    ("ours", "kind"), [(replace(BEND, magnetic=1.0), "SBEND"), (ELEMENTS[3], "QUADRUPOLE")]
)
def test_hard_magnetic_ends_are_the_limit_of_the_other_judges_soft_ones(ours, kind):
    judge = replace(FORWARDS, momentum=700.0, edm=1e-17)

    def misses(scale):
        motion, orbit = Motion(*np.multiply(astuple(MOTION), scale)), scale * ORBIT
        magnet = lorentz.Magnet("M", kind, ours.length, ours.strength, motion=motion)
        hard = judge.through(replace(ours, motion=motion, field_error=0.0), orbit)
        a, b, c = (
            lorentz.Judge(judge.mass, G, 700.0, judge.eta, gap).through(magnet, orbit)
            for gap in (0.002, 0.003, 0.004)
        )
        return np.array([np.abs(6 * a[i] - 8 * b[i] + 3 * c[i] - hard[i]).max() for i in (0, 1)])

    # A soft end's kick of third order has no such limit, so that order is all that may be left.
    far, near = misses(1.0), misses(0.5)
    assert ((near < far / 7) | (far < 1e-10)).all(), (far, near)


def test_an_index_of_one_is_coulombs_field_also_off_the_plane():
    from_centre = np.array([10.2, 0.5, 1.0])
    distance = np.linalg.norm(from_centre)
    potential, field = _between_plates(1.0, 0.1, 1.0, 0.2, 0.5, 1.0)
    assert potential == pytest.approx(10 - 100 / distance, abs=1e-12)
    assert field == pytest.approx(-100 * from_centre / distance**3, abs=1e-12)
