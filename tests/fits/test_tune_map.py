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
