"""Each element against Thomas-BMT in SI units, and whole rings against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import spinkernel as sk
from spinkernel.model.elements.base import cos_sin
from spinkernel.model.particle import as_particle
from tests.judges import naive

PROTON = as_particle("proton")
MAGIC = PROTON.mass / math.sqrt(PROTON.G)
DIPOLES = [f"D{i}" for i in range(1, 25)]


def ring_of(*elements, **settings):
    usual = {"particle": "deuteron", "momentum": 970, "circumference": 100}
    return sk.Setup([*elements, sk.WienFilter(amplification=0)], **usual | settings)


@pytest.mark.parametrize("clockwise", [False, True])
def test_24_ideal_dipoles_equal_two_arcs(clockwise):
    arcs = sk.cosy(edm=1e-18, chi1=0.3, chi2=-0.1, clockwise=clockwise)
    split = arcs.split_arcs()
    assert len(split.elements) == 27
    assert np.abs(split.one_turn_matrix - arcs.one_turn_matrix).max() < 1e-14
    assert abs(split.spin_tune - arcs.spin_tune) < 1e-14


@pytest.mark.parametrize("clockwise", [False, True])
@pytest.mark.parametrize("roll", [1e-12, 1e-4, 0.02])
def test_rolling_every_dipole_tilts_the_axis_as_derived(roll, clockwise):
    setup = sk.cosy(clockwise=clockwise, **{f"{name}.roll": roll for name in DIPOLES})
    g = naive.G * setup.gamma
    # The field turns the spin by 1 + Gγ, and the frame turns back by 1 about y.
    tangent = -(1 + g) * math.sin(roll) / ((1 + g) * math.cos(roll) - 1)
    x, y, z = naive.axes(sk.spin_orbit(setup))
    assert x / y == pytest.approx(tangent, rel=1e-13, abs=0)
    assert abs(z) < 1e-14 * abs(x)


def test_the_series_for_small_angles_loses_no_digit():
    angles = np.r_[np.geomspace(1e-30, 3, 3000), np.linspace(-6e-3, 6e-3, 3001)]
    for ours, exact in zip(cos_sin(angles), (np.cos, np.sin), strict=True):
        truth = exact(angles.astype(np.longdouble))
        assert (np.abs(ours - truth) <= np.spacing(np.abs(ours))).all()


def test_a_sample_does_not_depend_on_its_neighbours():
    points = pd.DataFrame({"D3.roll": [1e-4, 0.5, 4.9e-3], "D9.pitch": [1.0, -2e-3, 5.1e-3]})
    together = naive.axes(sk.spin_orbit(sk.cosy(), scan=points))
    alone = [naive.axes(sk.spin_orbit(sk.cosy(**row))) for row in points.to_dict("records")]
    assert np.array_equal(together, alone)


@pytest.mark.parametrize("clockwise", [False, True])
def test_a_field_region_is_thomas_bmt_in_the_turning_frame(clockwise):
    e, b = np.array([2e6, -1e6, 3e5]), np.array([0.02, -0.3, 0.1])
    setup = ring_of(sk.FieldRegion("F", *e, *b), edm=1e-16, clockwise=clockwise)
    speed = setup.beta * naive.C
    spin = naive.omega(naive.MASS, 1, naive.G, setup.eta, 970, e, b) / speed
    spin[1] -= (e[0] - speed * b[1]) / (970e6 * setup.beta)
    assert setup.one_turn_matrix == pytest.approx(Rotation.from_rotvec(spin).as_matrix(), abs=1e-14)


def test_misaligned_bends_are_their_turned_fields():
    errors = {"roll": 0.02, "pitch": -0.03, "field_error": 0.01}
    turn, beta = Rotation.from_euler("xz", [-0.03, 0.02]), sk.cosy().beta
    b, e = turn.apply([0, -0.505 * 970e6 / naive.C, 0]), turn.apply([0.505 * 970e6 * beta, 0, 0])
    for bend, fields in ((sk.Dipole, [0, 0, 0, *b]), (sk.ElectricBend, [*e, 0, 0, 0])):
        ours = ring_of(bend("B", 0.5, **errors), edm=1e-16).one_turn_matrix
        region = ring_of(sk.FieldRegion("B", *fields, angle=0.5), edm=1e-16).one_turn_matrix
        assert ours == pytest.approx(region, abs=1e-14)


@pytest.mark.parametrize("clockwise", [False, True])
def test_a_magic_proton_is_frozen_and_its_edm_lifts_it(clockwise):
    bends = [sk.ElectricBend(f"E{i}", math.tau / 8) for i in range(8)]
    setup = ring_of(*bends, particle="proton", momentum=MAGIC, clockwise=clockwise)
    assert abs(setup.spin_tune) < 1e-15
    assert naive.spins(sk.track(setup, [10**6]))[0] == pytest.approx([0, 0, 1], abs=1e-8)

    tracked = sk.track(setup.replace(edm=1e-24), [10**6])
    field = (-1 if clockwise else 1) * MAGIC * 1e6 * setup.beta * math.tau / 100  # V/m along x
    rate = 2 * 1e-26 * field / 6.582119569e-16  # 2dE/ħ, about -x
    rise = tracked["spin_y"].item()
    assert rise == pytest.approx(math.sin(rate * tracked["time"].item()), rel=1e-8, abs=0)


def test_an_electric_ring_has_its_own_tune():
    setup = ring_of(sk.ElectricBend("E", math.tau), particle="proton", momentum=200)
    expected = PROTON.G * setup.gamma - (1 + PROTON.G) / setup.gamma
    assert setup.spin_tune == pytest.approx(expected, abs=1e-14)


def test_a_given_matrix_acts_as_given_and_must_be_a_rotation():
    matrix = Rotation.random(rng=1).as_matrix()
    setup = ring_of(sk.SpinRotation("R", matrix))
    assert setup.one_turn_matrix == pytest.approx(matrix, abs=1e-15)
    assert sk.Setup.from_json(setup.to_json()) == setup
    for wrong in (-matrix, 2 * matrix, np.eye(2)):
        with pytest.raises(sk.InputError, match=r"R\.matrix must"):
            sk.SpinRotation("R", wrong)


def test_the_axis_around_the_ring_is_that_of_a_filter_placed_there():
    settings = {"chi1": 0.2, "edm": 1e-17, "D5.roll": 1e-3}
    around = sk.axis_around_ring(sk.cosy(**settings))
    assert list(around["element"].values[[0, 1, 13, -1]]) == ["WF", "D1", "S1", "S2"]
    assert around["s"].sel(element="D6") == pytest.approx(183.572 / 4)
    for name in ("D1", "D5", "S1", "D20", "S2"):
        there = sk.spin_orbit(sk.cosy(behind={"WF": name}, **settings))
        assert naive.axes(around.sel(element=name)) == pytest.approx(naive.axes(there), abs=1e-14)


def test_the_axis_around_a_ring_follows_its_lengths_and_may_be_missing():
    parts = [sk.Dipole("B", math.tau, length=7), sk.Drift("O", length=3)]
    assert list(sk.axis_around_ring(ring_of(*parts, circumference=None))["s"]) == [0, 7, 10]
    with pytest.warns(sk.ResultWarning, match="no stable axis"):
        assert np.isnan(sk.axis_around_ring(ring_of(*parts).replace(G=0))["axis_y"]).all()


def test_the_axis_is_drawn_in_mrad():
    around = sk.axis_around_ring(sk.cosy(chi1=0.01))
    lines = {line.get_label(): line for line in sk.plot(around).axes[0].lines}
    assert lines["axis_z"].get_ydata() == pytest.approx(1e3 * around["axis_z"].values)
