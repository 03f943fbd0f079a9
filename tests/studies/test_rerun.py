"""Saved results that run again from themselves."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spinkernel as sk
from tests.studies.test_study import command

SETUP = sk.cosy(edm=1e-18, amplification=1e3, chi2=0.003)
SCAN = {"wf_angle": [0.01, 0.02, 0.03], "momentum": [960, 970]}
POINTS = pd.DataFrame({"D3.roll": [1e-3, 3e-3, 2e-3], "wf_angle": [0.1, 0.2, 0.3]})
RESULTS = {
    "orbit": lambda: sk.spin_orbit(SETUP),
    "points": lambda: sk.resonance_strength(SETUP, method="slope", turns=640, scan=POINTS),
    "slope": lambda: sk.initial_slope(SETUP, spin=(1, 0, 1), scan={"spin_azimuth": [1, 2]}),
    "count": lambda: sk.track(SETUP, 10**7, points=8, scan=SCAN),
    "list": lambda: sk.track(SETUP, [9, 2.5, 0], spin=(0.6, 0.8, 0), scan=POINTS),
    "turn 0": lambda: sk.track(SETUP, 0),
}


@pytest.mark.parametrize("ending", [".nc", ".csv"])
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_runs_again_from_itself(tmp_path, capsys, kind, ending):
    result, saved, again = RESULTS[kind](), tmp_path / f"a{ending}", tmp_path / "b.nc"
    sk.save(result, saved)
    assert command(capsys, saved, "--out", again)[0] == 0
    assert sk.load(again).identical(result)
    assert "would replace" in command(capsys, saved, "--out", saved)[2]


def test_a_resonance_curve_runs_again_but_not_a_part_of_it(tmp_path):
    fit = sk.resonance_width(sk.cosy(wf_angle=1), points=11)
    sk.save(fit, tmp_path / "curve.nc")
    assert sk.run_study(tmp_path / "curve.nc").data.identical(fit.data)
    sk.save(fit.data.isel(detuning=slice(7)), tmp_path / "curve.nc")
    with pytest.raises(sk.InputError, match="only a part"):
        sk.run_study(tmp_path / "curve.nc")


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("count", lambda data: data.sel(wf_angle=0.02)),
        ("count", lambda data: data.isel(wf_angle=[2, 0], turn=slice(1, 4))),
        ("count", lambda data: data.isel(turn=-1, momentum=0)),
        ("count", lambda data: data.isel(momentum=[1])),
        ("count", lambda data: data.transpose()),
        ("count", lambda data: data.stack(point=list(SCAN)).reset_index("point")),
        ("list", lambda data: data.isel(point=1)),
        ("list", lambda data: data.isel(point=[2, 1], turn=[1])),
        ("points", lambda data: data.swap_dims(point="wf_angle")),
    ],
)
def test_a_selection_runs_again_as_that_selection(tmp_path, kind, change):
    selection = change(RESULTS[kind]())
    sk.save(selection, tmp_path / "part.nc")
    again = sk.run_study(tmp_path / "part.nc")
    assert again.data_vars.keys() == selection.data_vars.keys()
    for name in (*selection.data_vars, *json.loads(selection.attrs["scan"])["settings"]):
        assert again[name].variable.identical(selection[name].variable)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.mean("wf_angle", keep_attrs=True), "wf_angle is gone"),
        (lambda data: data.isel(turn=0, drop=True), "turn is gone"),
        (lambda data: data.assign_coords(turn=data["turn"] + 1), "did not track"),
        (lambda data: xr.concat([data, data], "fill"), "dimension fill"),
        (lambda data: data.assign_attrs(call="[" * 10**5), "attribute call is damaged"),
        (lambda data: data.drop_attrs(), "lacks the attributes"),
        (lambda data: data.assign_attrs(call='{"function": "save", "options": {}}'), "cannot call"),
        (
            lambda data: data.assign_coords(wf_angle=("wf_angle", [1, 2, 3], {"units": "deg"})),
            "from rad to deg",
        ),
        (sk.running_tune, "derived from a result by running_tune"),
    ],
)
def test_a_derived_result_is_refused(tmp_path, change, message):
    sk.save(change(sk.track(SETUP, 4, scan=SCAN)), tmp_path / "derived.nc")
    with pytest.raises(sk.InputError, match=f"cannot be run again: .*{message}"):
        sk.run_study(tmp_path / "derived.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(spin_y=2 * d["spin_y"]), "spin_y differs by 1 of"),
        (lambda d: d.assign(spin_y=d["spin_y"].where(d["turn"] > 0)), "spin_y differs"),
        (lambda d: d.assign(size=d["spin_y"] ** 2), "track gives no such size"),
    ],
)
def test_changed_numbers_are_computed_anew_with_a_warning(tmp_path, change, message):
    result = RESULTS["count"]()
    sk.save(change(result), tmp_path / "changed.nc")
    with pytest.warns(sk.ResultWarning, match=f"does not reproduce .*{message}"):
        assert sk.run_study(tmp_path / "changed.nc").identical(result)


@pytest.mark.parametrize("name", ["map.nc", "map.csv", "track.nc", "track.csv"])
def test_a_file_of_format_1_still_runs(name):
    path = Path(__file__).parents[1] / "data" / "format-1" / name
    again, stored = sk.run_study(path), sk.load(path)
    for variable in stored.data_vars.keys() - {"strength_err"}:
        np.testing.assert_allclose(again[variable], stored[variable], rtol=1e-9)
