"""Girders, against a survey in the hall's coordinates with 4 × 4 matrices."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import spinkernel as sk

MOTIONS = ("dx", "dy", "ds", "roll", "pitch", "yaw")
OPTICS = sk.cosy(optics=True)
TILTED = Path(__file__).parents[1] / "data" / "lattices" / "tilted-xtrack.tfs"


def moved(dx=0.0, dy=0.0, ds=0.0, roll=0.0, pitch=0.0, yaw=0.0):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("ZXY", [roll, pitch, yaw]).as_matrix()
    matrix[:3, 3] = dx, dy, ds
    return matrix


def tilt_of(element):
    return moved(roll=getattr(element, "tilt", 0.0) if is_bend(element) else 0.0)


def is_bend(element):
    return isinstance(element, sk.Dipole | sk.ElectricBend)


def step(ring, element, share):
    rate = np.zeros((4, 4))
    angle = element.angle * (-1 if ring.clockwise else 1) if is_bend(element) else 0.0
    rate[0, 2], rate[2, 0], rate[2, 3] = angle, -angle, element.length
    return tilt_of(element) @ expm(share * rate) @ tilt_of(element).T


def by_hand(ring, names, motion):
    """The errors of the named elements, which are listed along the beam."""
    order = [element.name for element in ring.elements] * 2
    first = order.index(names[0])
    path = [ring[name] for name in order[first : order.index(names[-1], first) + 1]]
    place, left, centres = np.eye(4), sum(element.length for element in path) / 2, {}
    for element in path:
        centres[element.name] = place @ step(ring, element, 0.5) @ tilt_of(element)
        if 0 <= left <= element.length and element.length:
            middle = place @ step(ring, element, left / element.length)
        place, left = place @ step(ring, element, 1.0), left - element.length
    in_hall, errors = middle @ moved(**motion) @ np.linalg.inv(middle), {}
    for name in names:
        own = moved(**{m: getattr(ring[name], m, 0.0) for m in MOTIONS})
        whole = np.linalg.inv(centres[name]) @ in_hall @ centres[name] @ own
        values = *whole[:3, 3], *Rotation.from_matrix(whole[:3, :3]).as_euler("ZXY")
        errors |= {
            f"{name}.{m}": v for m, v in zip(MOTIONS, values, strict=True) if hasattr(ring[name], m)
        }
    return errors


def tilted():
    ring = sk.read_tfs(TILTED)
    magnets = [element for element in ring.elements if hasattr(element, "yaw")][:-1]
    first = next(i for i, e in enumerate(magnets) if is_bend(e) and e.tilt)
    return ring, [element.name for element in magnets[first : first + 4]]


CASES = {
    "straight": lambda: (OPTICS, ["QSF1", "BPM1", "QSD1", "QSF2"]),
    "bends": lambda: (OPTICS, ["QAF1", "D1", "QAD1", "D2", "D3"]),
    "clockwise": lambda: (OPTICS.reversed(flip_magnets=True), ["D3", "D1", "QAF1"]),
    "across the start": lambda: (OPTICS, ["D24", "QSD16", "WF", "QSF1"]),
    "electric": lambda: (sk.edm_ring("prototype"), ["QF1", "E1", "E2", "QD1"]),
    "tilted": tilted,
}


@pytest.mark.parametrize("case", CASES)
def test_a_girder_is_the_errors_written_by_hand(case):
    ring, names = CASES[case]()
    draw = np.random.default_rng(1).normal
    own = {f"{n}.{m}": draw(0, 1e-2) for n in names for m in MOTIONS if hasattr(ring[n], m)}
    ring = ring.replace(knobs=[sk.Girder("G1", sorted(names))], **own)
    for motion in [{m: 0.02} for m in MOTIONS] + [{m: draw(0, 0.1) for m in MOTIONS}]:
        mounted = ring.replace(**{f"G1.{name}": value for name, value in motion.items()})
        for name, expected in by_hand(ring, names, motion).items():
            element, parameter = name.rsplit(".", 1)
            assert getattr(mounted[element], parameter) == pytest.approx(expected, rel=0, abs=1e-13)
            assert mounted[name] == ring[name]
        assert mounted.replace(**{"G1.*": 0}) == ring


def test_a_ring_that_moves_as_a_whole_leaves_the_spin_tune_alone():
    """Errors of this size that do not fit together move it by some 1e-9."""
    ring = OPTICS.replace(knobs=[sk.Girder("hall", ["*"])], chi1=0.01)
    shifted = ring.replace(
        **{"hall.dx": 2e-4, "hall.dy": 3e-4, "hall.roll": 2e-5, "hall.pitch": 1e-5}
    )
    found = sk.closed_orbit(shifted)
    assert abs(found.y).max() > 3e-4 and abs(found.x).max() > 1e-4
    assert shifted.spin_tune == pytest.approx(ring.spin_tune, rel=0, abs=1e-12)


def test_a_girder_follows_a_scan_of_its_motion_its_elements_and_its_path():
    ring = OPTICS.replace(knobs=[sk.Girder("G1", ["QAF1", "D1"])], **{"G1.roll": 1e-3})
    scan = {
        "G1.pitch": [0, 1e-4],
        "QAF1.dy": [0, 1e-4],
        "D1.length": [1.7, 1.9],
        "G1.dx": [0, 1e-4],
    }
    found = sk.closed_orbit(ring, scan=scan)
    for at in np.ndindex(2, 2, 2, 2):
        point = {name: scan[name][index] for name, index in zip(scan, at, strict=True)}
        motion = {"roll": 1e-3, "pitch": point.pop("G1.pitch"), "dx": point.pop("G1.dx")}
        plain = OPTICS.replace(**point)
        one = sk.closed_orbit(plain.replace(**by_hand(plain, ["QAF1", "D1"], motion)))
        assert found.y.values[at] == pytest.approx(one.y.values, rel=0, abs=1e-13)


def test_a_girder_of_thin_bends_turns_about_their_middle():
    ring = sk.cosy(knobs=[sk.Girder("G1", ["D1", "D2", "D3"])], **{"G1.roll": 1e-8})
    turned = [(ring[name].roll, ring[name].pitch) for name in ("D1", "D2", "D3")]
    angles = np.pi / 12 * np.array([-1, 0, 1])
    assert turned == pytest.approx(1e-8 * np.c_[np.cos(angles), -np.sin(angles)], rel=0, abs=1e-16)
