"""The magnetic judge against textbook maps and plain geometry."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from tests.judges.geometry import Motion, about, transfer_matrices
from tests.judges.lorentz import Judge, Magnet, fodo

JUDGE = Judge(gap=0.001)
ORBIT = np.array([6e-4, -2e-4, 4e-4, -1e-4])


def behind(magnet, orbit=ORBIT):
    return JUDGE.through(magnet, orbit)[0]


def matrix_of(magnet):
    return transfer_matrices(lambda orbit: behind(magnet, orbit), np.zeros(4))


def lens(k_x, k_y, length):
    return expm(length * np.array([[0, 1, 0, 0], [-k_x, 0, 0, 0], [0, 0, 0, 1], [0, 0, -k_y, 0]]))


@pytest.mark.parametrize(
    ("kind", "kick"), [("HKICKER", (1e-4, 0)), ("VKICKER", (0, 1e-4)), ("KICKER", (0, 1e-4))]
)
@pytest.mark.parametrize("length", [0.0, 0.3])
def test_steerers_kick_with_madxs_signs(kind, kick, length):
    after = behind(Magnet("K", kind, length, 1e-4, field_error=0.1), np.zeros(4))
    assert after[1::2] == pytest.approx(1.1 * np.array(kick), abs=1e-13)
    assert after[::2] == pytest.approx(after[1::2] * length / 2, abs=1e-12)


def test_a_thin_sextupole_kicks_with_madxs_signs():
    x, y = 2e-3, 1e-3
    after = behind(Magnet("SX", "SEXTUPOLE", 0.0, 0.5), (x, 0, y, 0))
    assert after[1::2] == pytest.approx([-0.25 * (x * x - y * y), 0.5 * x * y], rel=1e-5)


def test_a_bend_with_a_gradient_has_the_textbook_matrix():
    bend, h = Magnet("B", "SBEND", 2.0, 0.3, e1=0.1, e2=0.1, k1l=0.08), 0.15
    face = np.eye(4)
    face[1, 0] = h * math.tan(0.1)
    face[3, 2] = -face[1, 0]
    limit = 2 * matrix_of(bend) - matrix_of(replace(bend, gap=0.002))
    assert limit == pytest.approx(face @ lens(h * h + 0.04, -0.04, 2.0) @ face, abs=1e-6)


def test_fint_times_hgap_is_a_quarter_of_the_gap():
    bend, h = Magnet("B", "SBEND", 2.0, 0.3, e1=0.15, e2=0.15, gap=0.02), 0.15
    face = np.eye(2)
    face[1, 0] = -h * math.tan(0.15 - 2 * 0.005 * h * (1 + math.sin(0.15) ** 2) / math.cos(0.15))
    expected = face @ [[1, 2.0], [0, 1]] @ face
    assert matrix_of(bend)[3, 2] == pytest.approx(expected[1, 0], abs=3e-6)  # of 4.6e-4


def test_a_gradient_bend_is_symplectic_to_second_order():
    bend = Magnet("B", "SBEND", 2.0, 0.3, e1=0.2, e2=0.1, k1l=0.3)
    matrix = transfer_matrices(lambda orbit: behind(bend, orbit), ORBIT)
    form = np.kron(np.eye(2), [[0, 1], [-1, 0]])
    third_order = 0.15 * (ORBIT @ ORBIT)  # k1 r²; a missing second-order field leaves 1e-5
    assert matrix.T @ form @ matrix == pytest.approx(form, abs=third_order)


def test_a_sector_bend_turned_about_its_centre_of_curvature_only_acts_later():
    radius, turn = 7.0, 1e-3
    bend = Magnet("B", "SBEND", 0.3 * radius, 0.3, k1l=0.1)
    motion = Motion(dx=radius * (math.cos(turn) - 1), ds=radius * math.sin(turn), yaw=-turn)
    before = Magnet("A", "SBEND", turn * radius, turn, field_error=-1.0)  # only turns the frame
    back = replace(before, length=-turn * radius, strength=-turn)
    moved = JUDGE.turn([replace(bend, motion=motion)], ORBIT)
    expected = JUDGE.turn([before, bend, back], ORBIT)
    assert moved[0][-1] == pytest.approx(expected[0][-1], abs=1e-11)
    assert moved[1] == pytest.approx(expected[1], abs=1e-11)


def test_a_ray_on_a_moved_quadrupoles_axis_goes_straight():
    motion = Motion(1e-3, -2e-3, 5e-3, roll=0.3, pitch=2e-3, yaw=-1e-3)
    u = about("z", 0.3) @ [math.sin(-1e-3), -math.sin(2e-3) * math.cos(1e-3), 0]
    slope = u[:2] / math.sqrt(1 - u @ u)
    x, y = np.array([1e-3, -2e-3]) - (0.25 + 5e-3) * slope
    after = behind(Magnet("Q", "QUADRUPOLE", 0.5, 0.3, motion=motion), (x, u[0], y, u[1]))
    assert after[1::2] == pytest.approx(u[:2], abs=1e-15)


def test_the_tunes_are_those_of_the_textbook_matrices():
    ring, cell = fodo(0), np.eye(4)
    for m in ring[:8]:
        k = m.strength / m.length
        focusing = {"QUADRUPOLE": (k, -k), "SBEND": (k * k, 0), "DRIFT": (0, 0)}[m.kind]
        cell = lens(*focusing, m.length) @ cell
    tunes = [6 * math.acos(np.trace(cell[i : i + 2, i : i + 2]) / 2) / math.tau for i in (0, 2)]
    ring = [m for m in ring if m.kind != "SOLENOID"]
    assert JUDGE.hard_edged_tunes(ring) == pytest.approx(np.mod(tunes, 1), abs=1e-7)
