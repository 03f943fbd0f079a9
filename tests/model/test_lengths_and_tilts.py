"""Settings of a placed element that must not change the rest of the ring."""

import pytest
from pytest import approx

import spinkernel as sk
from tests.judges.bridge import small_ring

ERRORS = {"D3.roll": 2e-4, "QAD1.dy": 2e-4}
COSY = sk.cosy(optics=True, **ERRORS)


def test_a_shorter_filter_leaves_the_ring_its_length():
    built = sk.closed_orbit(sk.cosy(optics=True, driver=sk.WienFilter(length=0.5), **ERRORS))
    scanned = sk.closed_orbit(COSY, scan={"wf_length": [0.5]}).isel(wf_length=0)
    for orbit in (sk.closed_orbit(COSY.replace(wf_length=0.5)), scanned):
        assert orbit.tune_x == approx(built.tune_x.item(), abs=1e-9)
        assert orbit.y.values == approx(built.y.values, abs=1e-13)
        assert orbit.s[-1] == approx(COSY.circumference, abs=1e-9)


def test_a_longer_solenoid_takes_the_room_beside_it_or_is_refused():
    before, after = (sk.closed_orbit(COSY.replace(**{"S1.length": size})) for size in (0, 1.0))
    assert after.s[-1] == approx(before.s[-1].item(), abs=1e-9)
    assert after.tune_y == approx(before.tune_y.item(), abs=1e-9)
    with pytest.raises(sk.InputError, match="S1"):
        sk.closed_orbit(COSY.replace(**{"S1.length": 9.0}))


@pytest.mark.parametrize("tilt", ["pitch", "yaw"])
def test_a_thin_solenoids_tilt_acts_as_that_of_a_short_one(tilt):
    ring = small_ring(twist=1e-3)

    def change(length):
        short = ring.replace(**{"S1.length": length})
        found = sk.closed_orbit(short, scan={f"S1.{tilt}": [0, 2e-3]}).isel(element=20)
        return [found[name].diff(f"S1.{tilt}").item() for name in ("x", "y", "axis_x", "axis_z")]

    # The two differ by the coupling, which is as small as the solenoid's angle.
    short = change(0.01)
    assert change(0.0) == approx(short, abs=1e-3 * max(map(abs, short)))
    assert max(map(abs, short)) > 1e-6
    thin = ring.replace(**{"S1.length": 0.0, f"S1.{tilt}": 2e-3})
    assert "couple the planes" in sk.spin_orbit(thin).attrs["notes"]


def test_a_changed_length_is_held_against_the_circumference():
    ring = sk.cosy(optics=True)
    ring = ring.replace(circumference=sum(element.length for element in ring.elements))
    assert "differ" not in sk.spin_orbit(ring).attrs.get("notes", "")
    longer = ring.replace(**{"L30.length": ring["L30"].length + 0.01}).replace(edm=1e-20)
    assert "differ from the circumference by up to 0.01 m" in sk.spin_orbit(longer).notes


def test_a_moved_quadrupole_with_no_strength_gets_a_note():
    ring = sk.cosy(optics=True)
    ring = ring.replace(elements=[sk.Quadrupole("OFF", 0.0), *ring.elements])
    moved = ring.replace(**{"OFF.dy": 1e-4, "QAF1.dy": 1e-4})
    assert "These settings have no effect here: OFF.dy." in sk.spin_orbit(moved).notes
