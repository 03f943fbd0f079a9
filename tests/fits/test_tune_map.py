"""Spin-tune mapping against the axis that the ring itself has."""

import numpy as np
import pandas as pd
import pytest

import spinkernel as sk
from tests.judges.optics import FOLDER

ERRORS = {"D3.pitch": 2e-3, "D8.roll": -1e-3, "D17.roll": 2e-3}


def tunes(setup, reach=0.02):
    grid = np.linspace(-reach, reach, 5)
    return sk.spin_orbit(setup, scan={"chi1": grid, "chi2": grid + reach / 7})


def points(setup):
    return tunes(setup)["spin_tune"].to_dataframe().reset_index()


def truth(setup):
    return sk.axis_around_ring(setup)["axis_z"].sel(element=["S1", "S2"]).values


@pytest.mark.parametrize("reach", [1e-3, 0.3, 1.5])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"clockwise": True},
        {"behind": {"S1": "D5", "WF": "D9"}},
        {"particle": "proton"},
        {"particle": "proton", "momentum": 1600, "clockwise": True},
    ],
)
def test_the_fit_is_exact_at_any_angle(settings, reach):
    setup = sk.cosy(**ERRORS, **settings)
    fit = sk.fit_tune_map(tunes(setup, reach))
    assert [fit.axis_z1.n, fit.axis_z2.n] == pytest.approx(truth(setup), abs=1e-11)
    assert fit.spin_tune.n == pytest.approx(setup.spin_tune, abs=1e-12)


def test_measured_changes_give_honest_errors_without_knowing_the_misalignments():
    setup, noise = sk.cosy(**ERRORS), np.random.default_rng(1)
    data = points(setup)
    change = data.pop("spin_tune") - setup.spin_tune
    pulls = []
    for _ in range(40):
        noisy = change + noise.normal(0, 1e-8, len(data))
        fit = sk.fit_tune_map(data.assign(spin_tune_change=noisy, spin_tune_change_err=1e-8))
        pulls += [
            (z.n - t) / z.s for z, t in zip((fit.axis_z1, fit.axis_z2), truth(setup), strict=True)
        ]
    assert abs(np.mean(pulls)) < 0.35 and 0.75 < np.std(pulls) < 1.25
    assert "cosy()" in fit.notes[0]
    drawn = fit.plot().axes[0].collections[0].get_offsets()
    assert np.asarray(drawn[:, 1]) == pytest.approx(noisy.to_numpy(), abs=1e-18)


def test_on_a_lattice_the_axis_is_measured_along_the_orbit():
    setup = sk.read_tfs(FOLDER / "offset.tfs")
    fit, (solenoid,) = sk.fit_tune_map(tunes(setup)), (e for e in setup.elements if e.name == "S1")
    assert fit.axis_z1.n == pytest.approx(truth(setup)[0] + solenoid.orbit[0][3], abs=1e-7)


def test_a_wrong_sign_is_noticed():
    data = points(sk.cosy(**ERRORS))
    with pytest.warns(sk.ResultWarning, match="sign of the tune"):
        assert not sk.fit_tune_map(data.assign(spin_tune=-data["spin_tune"])).ok
    data["spin_tune_change"] = sk.cosy().spin_tune - data.pop("spin_tune")
    with pytest.warns(sk.ResultWarning, match="does not describe"):
        sk.fit_tune_map(data)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda d: d.drop(columns="chi2"), "needs chi2"),
        (lambda d: d.drop(columns="spin_tune"), "one of spin_tune and"),
        (lambda d: d.assign(chi2=d["chi1"]), "collinear"),
        (lambda d: d.assign(chi1=d["chi1"] * 1e3), "in rad"),
        (lambda d: d.head(3), "3 usable points"),
        (lambda d: d.assign(spin_tune=-0.16), "nothing to fit"),
        (lambda d: d.assign(spin_tune_err=0.0), "above 0"),
        (lambda d: pd.concat([d.assign(momentum=970), d.assign(momentum=900)]), "with momentum"),
    ],
)
def test_bad_data_are_refused(spoil, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit_tune_map(spoil(points(sk.cosy())))


def misaligned(length):
    """The ring as designed, and with errors of 1e-4 on its magnets."""
    ideal = sk.cosy(optics=True, **{"S1.length": length, "S2.length": length})
    draw, magnets = (
        np.random.default_rng(0).normal,
        [e for e in ideal.elements if e.name[0] in "DQ"],
    )
    errors = {f"{e.name}.{kind}": 1e-4 * draw() for e in magnets for kind in ("dx", "dy", "roll")}
    return ideal, ideal.replace(**errors)


def along_the_orbit(ring):
    at = sk.closed_orbit(ring).sel(element=["S1", "S2"])
    return (at.axis_z + at.py * at.axis_y + at.px * at.axis_x).values


ONE_SIDED = dict.fromkeys(("chi1", "chi2"), np.linspace(0, 0.1, 5))


@pytest.mark.parametrize("length", [0, 1])
@pytest.mark.parametrize("calibrate", [False, True])
def test_a_one_sided_map_is_unbiased_on_a_closed_orbit(length, calibrate):
    ideal, ring = misaligned(length)
    data, true = sk.spin_orbit(ring, scan=ONE_SIDED), along_the_orbit(ring)
    fit = sk.fit_tune_map(data, calibrate=calibrate)
    assert [fit.axis_z1.n, fit.axis_z2.n] == pytest.approx(true, abs=1e-9)
    # An orbit that the setup does not know leaves terms of third order, which fall with the range.
    data = sk.spin_orbit(ring, scan={name: chi / 5 for name, chi in ONE_SIDED.items()})
    blind = sk.fit_tune_map(data.assign(spin_tune_err=1e-9), ideal, calibrate=calibrate)
    assert [blind.axis_z1.n, blind.axis_z2.n] == pytest.approx(true, abs=2.5e-7)


def test_a_corrected_ring_and_a_solenoid_whose_errors_are_known_give_the_axis():
    errors = {"S1.pitch": 1e-3, "S2.field_error": 0.02}
    corrected = misaligned(0)[1].replace(correction=sk.OrbitCorrection("BPM*", "S[HV]*"), **errors)
    for ring, true in ((sk.cosy(**ERRORS, **errors), truth), (corrected, along_the_orbit)):
        fit = sk.fit_tune_map(sk.spin_orbit(ring, scan=ONE_SIDED))
        assert [fit.axis_z1.n, fit.axis_z2.n] == pytest.approx(true(ring), abs=1e-9)


@pytest.mark.parametrize("settings", [{}, {"clockwise": True, "behind": {"S1": "D5"}}])
def test_solenoids_that_are_off_by_2_percent_are_calibrated(settings, tmp_path):
    ring = sk.cosy(**ERRORS, **settings, **{"S1.field_error": 0.02, "S2.field_error": -0.015})
    data, true = sk.spin_orbit(ring, scan=ONE_SIDED), [*truth(ring), 1.02, 0.985]
    for setup in (ring, sk.cosy(**settings, **ERRORS)):
        fit = sk.fit_tune_map(data, setup, calibrate=True)
        found = [fit.axis_z1.n, fit.axis_z2.n, fit.calibration1.n, fit.calibration2.n]
        assert found == pytest.approx(true, abs=1e-10)
    sk.save(fit, tmp_path / "fit.nc")
    assert sk.run_study(tmp_path / "fit.nc").calibration1.n == pytest.approx(1.02)
    with pytest.warns(sk.ResultWarning, match="give calibrate=True"):
        assert "calibration1" not in sk.fit_tune_map(data, setup).to_dict()


def test_calibrations_have_honest_errors():
    ring, noise = sk.cosy(**ERRORS, **{"S1.field_error": 0.02}), np.random.default_rng(2)
    data, true, pulls = points(ring).assign(spin_tune_err=1e-8), [*truth(ring), 1.02, 1], []
    for _ in range(25):
        noisy = data.assign(spin_tune=noise.normal(data.spin_tune, 1e-8))
        fit = sk.fit_tune_map(noisy, calibrate=True)
        found = fit.axis_z1, fit.axis_z2, fit.calibration1, fit.calibration2
        pulls += [(x.n - t) / x.s for x, t in zip(found, true, strict=True)]
    assert (np.mean(pulls), np.std(pulls)) == pytest.approx((0, 1), abs=0.25)


def test_a_calibration_that_cannot_be_is_named():
    data = points(sk.cosy(**ERRORS))
    with pytest.raises(sk.InputError, match="three or more values"):
        sk.fit_tune_map(data[:10], calibrate=True)
    with pytest.warns(sk.ResultWarning, match="check their units"):
        sk.fit_tune_map(data.assign(chi1=data.chi1 * 5), calibrate=True)
