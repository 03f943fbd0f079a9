"""Kinematics, Thomas-BMT, the ring and its settings."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx

import spinkernel as sk
from tests.judges import naive

ANGLE = st.floats(-3.2, 3.2)
DEGREE = np.radians(1)


def test_kinematics_of_the_papers_table():
    setup = sk.cosy(edm=1e-20)
    assert setup.kinetic_energy == approx(235.97981668, abs=5e-9)
    assert (setup.beta, setup.gamma) == approx((0.45936891, 1.12581478), abs=5e-9)
    assert setup.f_rev == approx(750197.93487176, abs=5e-9)
    assert (setup.eta, setup.xi) == approx((1.90102028e-6, -3.05366207e-6), abs=5e-15)
    assert setup.psi_wf == approx(-3.75845773e-6, abs=5e-15)
    assert setup.wf_fields == approx((2200, 1.59749820e-5), abs=5e-14)
    assert setup.solenoid_angle(1.0) == approx(-0.2648721157, abs=5e-11)
    assert setup.f_wf == approx(-750197.93487176 - 120764.75147311, abs=1e-8)


@pytest.mark.parametrize(
    ("edm", "tune"),
    [(0, -0.16097718463219900), (1e-20, -0.16097718463294954), (1e-18, -0.16097719213764096)],
)
def test_spin_tunes_of_the_paper(edm, tune):
    """Against Gγ / cos ξ in 40-digit arithmetic."""
    assert sk.cosy(edm=edm).spin_tune == approx(tune, abs=1e-16)


@pytest.mark.parametrize(
    ("chi1", "chi2", "axis"),
    [
        (1, 0, (-3.053167e-06, 9.998378e-01, 1.801136e-02)),
        (0, 1, (-8.728505e-03, 9.998378e-01, 1.575676e-02)),
        (1, -1, (8.723460e-03, 9.999594e-01, 2.254871e-03)),
    ],
)
def test_the_papers_stable_axes_are_those_of_a_clockwise_ring(chi1, chi2, axis):
    setup = sk.cosy(edm=1e-20, chi1=chi1 * DEGREE, chi2=chi2 * DEGREE, clockwise=True)
    assert naive.axes(sk.spin_orbit(setup)) == approx(axis, rel=3e-7)


@pytest.mark.parametrize(
    ("name", "mass", "G"), [("proton", 938.272089, 1.79284734), ("helium-3", 2808.3916, -4.184154)]
)
def test_named_particles(name, mass, G):
    setup = sk.cosy(particle=name, momentum=3000)
    assert (setup.mass, setup.G) == approx((mass, G), rel=3e-7)
    for clockwise in (False, True):
        assert setup.replace(clockwise=clockwise).spin_tune == approx(G * setup.gamma, rel=3e-7)


def test_eta_takes_spin_and_charge_from_the_particle():
    helion = sk.cosy(particle="helium-3", edm=1e-20)
    assert helion.eta == approx(2 * helion.mass * 1e-20 / (2 * 197.32698046e-13 * 0.5), rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_thomas_bmt_for_any_fields(seed):
    random = np.random.default_rng(seed)
    particle = sk.Particle(random.uniform(100, 3000), random.choice([-1, 2]), random.normal(), 0.5)
    E, B = 1e7 * random.normal(size=3), random.normal(size=3)
    eta = sk.cosy(particle=particle, edm=1e-14).eta
    expected = naive.omega(particle.mass, particle.charge, particle.G, eta, 700, E, B)
    assert sk.thomas_bmt(particle, 700, E=E, B=B, edm=1e-14) == approx(expected, rel=1e-12)


def test_the_papers_tilt_is_opposite_to_its_own_thomas_bmt():
    omega = sk.thomas_bmt("deuteron", 970, B=(0, -0.110745, 0), edm=1e-20, relative=True)
    by_bmt = sk.spin_orbit(sk.cosy(edm=1e-20, edm_sign="bmt"))
    assert by_bmt.axis_x == approx(omega[0] / omega[1], rel=1e-10)
    assert sk.spin_orbit(sk.cosy(edm=1e-20)).axis_x == -by_bmt.axis_x
    assert by_bmt.attrs["edm_sign"] == "bmt"


@pytest.mark.parametrize("fields", ["ideal", "no-ferrites", "ferrites"])
def test_filter_angle_follows_from_its_field_integrals(fields):
    setup = sk.cosy(fields=fields)
    e, b = setup.wf_fields
    omega = naive.omega(naive.MASS, 1, naive.G, 0, 970, (e, 0, 0), (0, b, 0))
    assert setup.psi_wf == approx(omega[1] / (setup.beta * naive.C), rel=1e-13)


@given(
    st.one_of(st.sampled_from([0, 0.5, 1, -0.5, 1e-9, 1 - 1e-9]), st.floats(-2.2, 2.2)),
    st.one_of(st.just(np.pi), ANGLE),
    ANGLE,
    st.booleans(),
)
def test_axis_and_tune_rebuild_the_one_turn_matrix(g_gamma, chi1, chi2, clockwise):
    G = g_gamma / sk.cosy().gamma
    setup = sk.cosy(G=G, chi1=chi1, chi2=chi2, clockwise=clockwise)
    sense = -1 if clockwise else 1
    arc = naive.rotation((0, 1, 0), sense * np.pi * g_gamma)
    matrix = naive.rotation((0, 0, 1), chi2) @ arc @ naive.rotation((0, 0, 1), chi1) @ arc
    assume(np.abs(matrix - np.eye(3)).max() > 1e-13)
    orbit = sk.spin_orbit(setup)
    assert orbit.axis_y >= 0
    assert abs(orbit.spin_tune - g_gamma) <= 0.5 + 1e-15
    rebuilt = naive.rotation(naive.axes(orbit), sense * 2 * np.pi * float(orbit.spin_tune))
    assert rebuilt == approx(matrix, abs=1e-14)
    assert setup.one_turn_matrix == approx(matrix, abs=1e-14)


def test_a_full_snake_has_half_integer_tune_and_an_axis_in_the_plane():
    orbit = sk.spin_orbit(sk.cosy(chi1=np.pi))
    assert (abs(orbit.spin_tune), orbit.axis_y) == approx((0.5, 0), abs=1e-15)


@pytest.mark.parametrize("g_gamma", [0, 1, -3])
def test_an_integer_tune_has_no_axis_and_says_so(g_gamma):
    with pytest.warns(sk.ResultWarning, match="no stable axis"):
        orbit = sk.spin_orbit(sk.cosy(G=g_gamma / sk.cosy().gamma))
    assert np.isnan(naive.axes(orbit)).all()
    assert orbit.spin_tune == approx(g_gamma, abs=1e-15)


@given(st.floats(-12, -6), st.floats(500, 3000))
def test_a_tiny_solenoid_is_not_lost(exponent, momentum):
    setup = sk.cosy(momentum=momentum, chi1=10**exponent)
    expected = 10**exponent / (2 * np.sin(np.pi * setup.G * setup.gamma))
    assert sk.spin_orbit(setup).axis_z == approx(expected, rel=1e-11, abs=0)


@given(ANGLE, st.floats(-1e-16, 1e-16), st.floats(-2, 2))
def test_reversing_the_charge_with_every_field_and_the_edm_changes_nothing(angle, edm, integral):
    def spins(sign):
        setup = sk.cosy(charge=sign, edm=sign * edm, wf_e_integral=sign * 2200, wf_angle=angle)
        setup = setup.replace(amplification=1e4, **{"S1.field_integral": sign * integral})
        return naive.spins(sk.track(setup, 500, points=3))

    assert (spins(1) == spins(-1)).all()


def test_reversing_the_charge_alone_reverses_kick_and_tilt():
    plus, minus = sk.cosy(edm=1e-20), sk.cosy(edm=1e-20, charge=-1)
    assert (minus.psi_wf, minus.xi, minus.spin_tune) == (-plus.psi_wf, -plus.xi, plus.spin_tune)


def test_a_setup_is_frozen_and_survives_json_and_pickle():
    setup = sk.cosy(particle="proton", chi1=0.1, **{"D3.roll": 1e-4})
    with pytest.raises(dataclasses.FrozenInstanceError):
        setup.momentum = 1
    assert sk.Setup.from_json(setup.to_json()) == setup == pickle.loads(pickle.dumps(setup))
    assert (setup.chi1, setup["D3.roll"], setup["D4.roll"]) == (0.1, 1e-4, 0)
    assert setup.replace(chi1=0) != setup


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"edm": np.nan}, "edm must be a finite number, not nan"),
        ({"chi1": np.inf}, "chi1 must be a finite"),
        ({"chi1": "1deg"}, "chi1 must be a finite number, not '1deg'"),
        ({"chi1": None}, "chi1 must be a finite number, not None"),
        ({"chi1": [1, 2]}, "scan= takes many"),
        ({"chi1": 1j}, "chi1 must be a finite"),
        ({"momentum": 0}, "momentum must be a finite number above 0"),
        ({"momentum": 1e200}, "at most 1e"),
        ({"harmonic": 0.5}, "harmonic must be a whole number"),
        ({"charge": 0}, "other than 0"),
        ({"wf_angel": 1}, "did you mean 'wf_angle'"),
        ({"clockwize": True}, "did you mean 'clockwise'"),
        ({"clockwise": "no"}, "True or False"),
        ({"edm_sign": "BMT"}, "did you mean 'bmt'"),
        ({"particle": "deutron"}, "did you mean 'deuteron'"),
        ({"fields": "ferrite"}, "did you mean 'ferrites'"),
        ({"D3.rol": 1}, "did you mean 'roll'"),
        ({"D33.roll": 1}, "unknown element 'D33'"),
        ({"chi1": 1, "S1.angle": 2}, "the same setting"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(sk.InputError, match=message):
        sk.cosy(**settings)


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([], "at least one element"),
        ([sk.Drift("a", length=1), sk.WienFilter(), sk.RFSolenoid()], "not 2"),
        ([sk.Drift("a"), sk.Drift("a"), sk.WienFilter()], "two elements are named 'a'"),
        ([sk.Drift("a"), sk.WienFilter()], "no length"),
        (["D1"], "made of elements"),
    ],
)
def test_bad_rings_are_named(elements, message):
    with pytest.raises(sk.InputError, match=message):
        sk.Setup(elements, particle="proton", momentum=1)


def test_a_copy_is_stored_as_the_same_ring_built_anew():
    ring = sk.Setup([sk.Dipole("100% {D}", 2 * np.pi, length=9.0)], particle="proton", momentum=9)
    loop = [{"dx": 1e-4, "roll": 0.1}, {"roll": -0.2, "dx": 3e-5}, {"dx": 0.0, "roll": 0.0}]
    loop += [{"dx": 1e-4, "fintx": 0.0}, {"dx": 1e-4, "fintx": None}, {"dx": np.float64(0.1)}]
    for changes in loop:
        copy = ring.replace(**{f"100% {{D}}.{name}": value for name, value in changes.items()})
        built = sk.Dipole("100% {D}", 2 * np.pi, length=9.0, **changes)
        assert copy.to_json() == ring.replace(elements=[built]).to_json()
        assert sk.Setup.from_json(copy.to_json()) == copy
