"""Kicks and multipoles in every magnet, against thin slices, a tilt, and the judge."""

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.model.elements.poles import POLES
from tests.judges import naive
from tests.judges.bridge import orbit_of, small_ring

SIZES = dict(zip(POLES, (2e-5, -3e-5, 2e-3, 3e-3, 0.4, -0.5, 300.0, 200.0), strict=True))
SLICES = 60


def off_axis(**settings):
    return small_ring(twist=0.3, k2l=0.1, **{"K0.kick_x": 1e-4, "K1.kick_y": 1e-4}).replace(
        **settings
    )


def axis(setup):
    return naive.axes(sk.spin_orbit(setup))


def sliced(ring, name, poles):
    """The magnet in many pieces, with a thin lens in the middle of each."""
    elements = []
    for e in ring.elements:
        if e.name != name:
            elements.append(e)
            continue
        for i in range(2 * SLICES):
            own = {key: getattr(e, key) / (2 * SLICES) for key in ("length", "k1l", "k2l")}
            if hasattr(e, "angle"):
                own["angle"] = e.angle / (2 * SLICES)
            if isinstance(e, sk.Dipole):
                own |= {"e1": e.e1 * (i == 0), "e2": e.e2 * (i == 2 * SLICES - 1)}
            elements.append(type(e)(f"piece{i}", **own))
            if i % 2 == 0:
                lens = {"k1l": 0.0} | {key: value / SLICES for key, value in poles.items()}
                elements.append(sk.Quadrupole(f"lens{i}", **lens))
    return ring.replace(elements=elements)


@pytest.mark.parametrize("name", ["Q2", "X2", "K4", "B2", "S1"])
def test_each_pole_acts_along_the_magnet(name):
    ring = off_axis()
    plain = sliced(ring, name, {})
    before = orbit_of(ring)[-1], axis(ring), orbit_of(plain)[-1], axis(plain)
    for pole, size in SIZES.items():
        ours = ring.replace(**{f"{name}.{pole}": ring[f"{name}.{pole}"] + size})
        theirs = sliced(ring, name, {pole: size})
        after = orbit_of(ours)[-1], axis(ours), orbit_of(theirs)[-1], axis(theirs)
        moves = [np.subtract(a, b) for a, b in zip(after, before, strict=True)]
        assert np.abs(moves[2]).max() > 1e-8, pole
        for found, wanted in (moves[0::2], moves[1::2]):
            # Two kicks stand for the higher orders, which is too few for more in a long bend.
            assert np.abs(found - wanted).max() < 2e-3 * np.abs(wanted).max() + 1e-11, pole


def test_a_strong_skew_gradient_is_a_rolled_quadrupole():
    ring, roll = off_axis(), 0.3
    long = ring.replace(**{"Q2.length": 2.0})
    rolled = long.replace(**{"Q2.roll": roll})
    skew = long.replace(**{"Q2.k1l": 0.1 * np.cos(2 * roll), "Q2.k1sl": -0.1 * np.sin(2 * roll)})
    assert np.abs(orbit_of(skew) - orbit_of(rolled)).max() < 2e-5 * np.abs(orbit_of(rolled)).max()
    assert axis(skew) == pytest.approx(axis(rolled), abs=2e-8)


def test_a_kick_in_a_quadrupole_is_a_shift():
    ring = off_axis()
    kicked = ring.replace(**{"Q2.kick_x": 2e-5, "Q2.kick_y": 1e-5})
    shifted = ring.replace(**{"Q2.dx": 2e-4, "Q2.dy": -1e-4})
    assert np.abs(orbit_of(kicked) - orbit_of(shifted)).max() < 1e-9
    assert axis(kicked) == pytest.approx(axis(shifted), abs=2e-9)


@pytest.mark.parametrize("orbit", ["closed", "fixed"])
def test_poles_are_stored_and_turn_round_with_the_beam(orbit):
    names = ("Q2", "X2", "K4", "B2", "S1")
    poles = {f"{name}.{pole}": size for name in names for pole, size in SIZES.items()}
    poles |= {f"{name}.{error}": 3e-4 for name in names for error in ("dx", "dy", "pitch", "yaw")}
    ring = off_axis(orbit=orbit).replace(**poles | {"Q2.k1l": 0.1})
    assert sk.Setup.from_json(ring.to_json()) == ring
    x, y, z = axis(ring)
    assert axis(ring.reversed(flip_magnets=True)) == pytest.approx([-x, y, -z], abs=1e-8)


def test_a_moved_solenoid_is_the_same_rigid_body_in_slices():
    errors = {f"S1.{name}": 1e-3 for name in ("dx", "dy", "ds", "roll", "pitch", "yaw")}
    whole = off_axis(**errors)
    in_slices = whole.replace(**{"S1.k3l": 1e-20})
    assert np.abs(orbit_of(in_slices) - orbit_of(whole)).max() < 1e-13
    assert axis(in_slices) == pytest.approx(axis(whole), abs=1e-12)


def test_an_rf_solenoid_has_no_poles():
    with pytest.raises(sk.InputError, match="unknown parameter of RFS 'k1l'"):
        sk.cosy(driver=sk.RFSolenoid()).replace(**{"RFS.k1l": 0.1})
