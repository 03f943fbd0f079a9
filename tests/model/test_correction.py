"""Orbit correction, against least squares done by hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.model.dynamics import kernel_calls
from tests.judges.bridge import drawn

COSY = sk.cosy(optics=True)
MONITORS = [f"BPM{i}" for i in range(1, 29)]
STEERERS = [f"SV{i}" for i in range(1, 21)]
ERRORS = drawn(COSY, {"Q*.dy": 2e-5, "D*.roll": 2e-5, "BPM*.dy": 1e-5}, seed=1)


def by_hand(ring, rank):
    kicks = pd.DataFrame(1e-9 * np.eye(20), columns=[f"{name}.kick_y" for name in STEERERS])
    design = ring.replace(**dict.fromkeys(ERRORS, 0.0))
    response = sk.closed_orbit(design, scan=kicks).y.sel(element=MONITORS).values.T / 1e-9
    offsets = [ring[f"{name}.dy"] for name in MONITORS]
    readings = sk.closed_orbit(ring).y.sel(element=MONITORS).values - offsets
    left, sizes, right = np.linalg.svd(response, full_matrices=False)
    return -right[:rank].T @ (left[:, :rank].T @ readings / sizes[:rank])


@pytest.mark.parametrize("rank", [None, 7])
def test_the_kicks_are_those_of_least_squares(rank):
    ring = COSY.replace(**ERRORS)
    steered = ring.replace(correction=sk.OrbitCorrection("BPM*", STEERERS, rank))
    orbit = sk.closed_orbit(steered)
    kicks = orbit.kick_y.sel(element=STEERERS).values
    assert kicks == approx(by_hand(ring, rank), abs=1e-11) and not orbit.kick_x.any()
    by_settings = ring.replace(**{f"{n}.kick_y": k for n, k in zip(STEERERS, kicks, strict=True)})
    assert by_settings.one_turn_matrix == approx(steered.one_turn_matrix, abs=1e-15)


def test_each_focusing_has_its_own_response():
    ring, strengths = COSY.replace(**ERRORS), [-0.14928, -0.155, -0.14928]
    steered = ring.replace(correction={"monitors": "BPM*", "steerers": "SV*"})
    kicks = sk.closed_orbit(steered, scan={"QAD4.k1l": strengths}).kick_y.sel(element=STEERERS)
    for found, k1l in zip(kicks.values, strengths, strict=True):
        assert found == approx(by_hand(ring.replace(**{"QAD4.k1l": k1l}), None), abs=1e-11)


def test_as_many_steerers_as_monitors_leave_only_the_offsets_despite_sextupoles():
    errors = drawn(COSY, {"Q*.dx": 2e-4, "Q*.dy": 2e-4, "Q*.roll": 1e-3, "SX*.k2l": 0.3}, seed=2)
    monitors = ["BPM5", "BPM7", "BPM20"]
    correction = sk.OrbitCorrection(monitors, ["S[HV]3", "S[HV]4", "S[HV]12"])
    ring = COSY.replace(correction=correction, **errors, **{"BPM5.dx": 1e-4, "SH3.kick_x": 1e-4})
    orbit = sk.closed_orbit(ring).sel(element=monitors)
    assert np.array([orbit.x, orbit.y]) == approx(np.diag([1e-4, 0, 0])[:2], abs=1e-16)
    assert sk.Setup.from_json(ring.to_json()) == ring


def test_an_electric_ring_is_steered_by_electric_fields():
    ring = sk.edm_ring("electric")
    ring = ring.replace(**drawn(ring, {"Q*.dx": 1e-6, "Q*.dy": 1e-6}, seed=3))
    steered = ring.replace(correction=sk.OrbitCorrection("BPM*", "F*"))
    orbit = sk.closed_orbit(steered)
    assert orbit.y.std() < sk.closed_orbit(ring).y.std() / 10
    # Magnetic steerers would lift the spin by Gγ times their summed kick.
    magnetic = ring.G * ring.gamma * abs(orbit.kick_y.sum()) * ring.f_rev
    assert abs(sk.track(steered, [1]).spin_y.item()) * ring.f_rev < 1e-6 * magnetic
    back = steered.reversed()
    assert back.correction is None
    assert sk.closed_orbit(back).y[-1] == approx(orbit.y[-1].item(), rel=1e-8)


@pytest.mark.parametrize(
    ("ring", "arguments", "message"),
    [
        (COSY, ("DPOS*", "SV*"), r"'DPOS\*' matches no monitor"),
        (COSY, (["BPM1", "BMP2"], "SV*"), "did you mean 'BPM2'"),
        (COSY, ("BPM*", "Q*"), r"'Q\*' matches no steerer"),
        (COSY, ("BPM*", []), "pattern or a list"),
        (COSY, ("BPM*", "SV*", 0), "singular_values must be"),
        (sk.cosy(), ("BPM*", "SV*"), "needs orbit='closed'"),
    ],
)
def test_a_bad_correction_is_named(ring, arguments, message):
    with pytest.raises(sk.InputError, match=message):
        ring.replace(correction=sk.OrbitCorrection(*arguments))


def fodo(cells, focusing, defocusing, **settings):
    elements, angle = [], np.pi / cells
    for i in range(2 * cells):
        elements += [
            sk.Quadrupole(f"Q{i}", (focusing, defocusing)[i % 2], length=0.4),
            *(sk.Monitor(f"M{i}"), sk.Steerer(f"K{i}"), sk.Sextupole(f"X{i}", 0.0)),
            sk.Drift(f"L{i}", length=1.2),
            sk.Dipole(f"B{i}", angle, length=2.2, e1=angle / 2, e2=angle / 2),
        ]
    correction = sk.OrbitCorrection("M*", "K*")
    ring = sk.Setup(elements, particle="proton", momentum=700, orbit="closed")
    return ring.replace(correction=correction, **settings)


def test_the_corrected_orbit_is_found_where_there_is_no_uncorrected_one():
    ring = fodo(24, 0.33, -0.32, **{f"X{i}.k2l": 12.0 * (-1) ** i for i in range(48)})
    ring = ring.replace(**drawn(ring, {"Q*.dx": 1.5e-3, "Q*.dy": 1.5e-3}, seed=5))
    with pytest.raises(sk.InputError):
        sk.closed_orbit(ring.replace(correction=None))
    at_monitors = sk.closed_orbit(ring).sel(element=[f"M{i}" for i in range(48)])
    assert abs(at_monitors.x).max() < 1e-14 and abs(at_monitors.y).max() < 1e-14


@pytest.mark.parametrize("flaw", [{"K5.field_error": -0.9}, {"K5.roll": 0.8}])
def test_a_poor_steerer_does_not_stop_the_correction(flaw):
    ring = fodo(6, 0.3, -0.18, **{"Q5.dy": 1e-4})
    poor, good = sk.closed_orbit(ring.replace(**flaw)), sk.closed_orbit(ring)
    assert poor.y.values == approx(good.y.values, abs=1e-14) and abs(good.y).max() > 1e-6


@pytest.mark.parametrize("error", [-1.0, -2.0], ids=["dead", "reversed"])
def test_a_correction_that_fails_names_the_steerer(error):
    ring = fodo(6, 0.3, -0.18, **{"Q5.dy": 1e-4, "K5.field_error": error})
    with pytest.raises(sk.InputError, match=r"correction.*K5"):
        sk.closed_orbit(ring)


def test_a_scan_of_the_focusing_takes_little_memory_and_comes_back_to_python(monkeypatch):
    ring, sizes, kernel = fodo(60, 0.33, -0.32), [], kernel_calls.closed_orbit_block
    sk.spin_orbit(ring)

    def counted(*arguments):
        sizes.append(arguments[-4].shape[1])
        kernel(*arguments)

    monkeypatch.setattr(kernel_calls, "closed_orbit_block", counted)
    tracemalloc.start()
    try:
        assert sk.spin_orbit(ring, scan={"Q1.k1l": np.linspace(-0.32, -0.31, 12)}).ok.all()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Eight numbers for each sample, steerer and element would take 130 MB.
    assert peak < 30e6 and max(sizes) < 12
