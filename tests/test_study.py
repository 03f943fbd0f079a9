"""Study files, and saved results that run again."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import spinkernel as sk
from spinkernel.cli import main
from spinkernel.files.calls import FITS, MEASUREMENTS
from spinkernel.scans import memory

EXAMPLES = Path(__file__).parents[1] / "examples"
ORBIT = '[measurement]\nfunction = "spin_orbit"\n'
SETUP = sk.cosy(edm=1e-18, amplification=1e3, chi2=0.003)
SCAN = {"wf_angle": [0.01, 0.02, 0.03], "momentum": [960, 970]}
POINTS = pd.DataFrame({"D3.roll": [1e-3, 3e-3, 2e-3], "wf_angle": [0.1, 0.2, 0.3]})


@pytest.fixture
def study(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return tmp_path / "study.toml"

    return write


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["run", *map(str, arguments)])
    return stop.value.code, *capsys.readouterr()


def test_the_papers_map(capsys, tmp_path):
    example = EXAMPLES / "edm-map.toml"
    status, out, _ = command(capsys, example, "--json", "--out", tmp_path / "map.nc")
    assert status == 0
    assert json.loads(out)["phi0"]["value"] == pytest.approx(0.3053662e-3, rel=1e-6, abs=0)
    assert sk.load(tmp_path / "map.nc")["strength"].shape == (15, 15)
    assert sk.run_study(example).edm.n == pytest.approx(1e-18, rel=1e-5, abs=0)


def test_the_tables_name_public_functions():
    assert {*MEASUREMENTS, *FITS} <= set(sk.__all__)


def test_a_study_is_the_call_that_it_spells(study):
    text = """
        [setup]
        particle = "proton"
        momentum = "0.5 GeV/c"
        edm = 1e-18
        chi1 = "2mrad"
        clockwise = true
        edm_sign = "bmt"
        fields = "ferrites"
        behind = { S1 = "D6" }
        D3.roll = "1 mrad"
        "D4.pitch" = 0.002
        [scan]
        wf_angle = { start = 0, stop = "90deg", count = 3 }
        D5.roll = [0, "1mrad"]
        spin_azimuth = ["180°"]
        [measurement]
        function = "track"
        turns = 1e4
        points = 3
        spin = [1, 0, 0]
        method = "turns"
    """
    settings = {"momentum": 500, "edm": 1e-18, "chi1": 2e-3, "D3.roll": 1e-3, "D4.pitch": 2e-3}
    choices = {"particle": "proton", "clockwise": True, "edm_sign": "bmt", "fields": "ferrites"}
    setup = sk.cosy(**settings, **choices, behind={"S1": "D6"})
    scan = {
        "wf_angle": [0, math.pi / 4, math.pi / 2],
        "D5.roll": [0, 1e-3],
        "spin_azimuth": [math.pi],
    }
    expected = sk.track(setup, 10_000, points=3, spin=(1, 0, 0), method="turns", scan=scan)
    assert sk.run_study(study(text)).identical(expected)


def test_a_particle_by_its_numbers_and_another_driver(study):
    text = """
        [setup]
        particle = { mass = "0.1056583755 GeV", charge = -1, G = 1.16592e-3, spin = 0.5 }
        momentum = 3094
        driver = "RFSolenoid"
        RFS.angle = "1 µrad"
        [measurement]
        function = "resonance_strength"
    """
    result = sk.run_study(study(text))
    assert result["strength"].item() == pytest.approx(1e-6 / (4 * math.pi), rel=1e-6, abs=0)
    tune = 1.16592e-3 * math.hypot(1, 3094 / 105.6583755)
    assert sk.Setup.from_json(result.attrs["setup"]).spin_tune == pytest.approx(tune, rel=1e-12)


def test_random_points_follow_their_distributions_and_their_seed(study):
    rings = sk.run_study(EXAMPLES / "rolled-dipoles.toml")
    assert rings["axis_x"].dims == ("point",) and rings.sizes["point"] == 1000
    assert stats.kstest(rings["D3.roll"], stats.norm(0, 1e-4).cdf).pvalue > 0.01
    assert stats.kstest(rings["D20.roll"], stats.uniform(-2e-4, 4e-4).cdf).pvalue > 0.01
    assert abs(np.corrcoef(rings["D3.roll"], rings["D11.roll"])[0, 1]) < 0.1
    # A study must give the same points for ever, whatever else it scans.
    assert rings["D3.roll"][0] == pytest.approx(0.0001589357537657544, rel=1e-14, abs=0)
    text = ORBIT + "[scan]\npoints = 2\nseed = %d\nchi1 = [0, 1]\nD3.roll = {mean=0, sigma=1e-4}"
    assert (sk.run_study(study(text % 1))["D3.roll"] == rings["D3.roll"][:2]).all()
    assert (sk.run_study(study(text % 2))["D3.roll"] != rings["D3.roll"][:2]).all()


def test_a_slope_fit_and_a_width(study):
    slopes = """
        setup.edm = 1e-20
        scan.rf_phase = { start = 0, stop = 6, count = 12 }
        measurement.function = "initial_slope"
        fit.function = "fit_slopes"
    """
    assert sk.run_study(study(slopes)).amplitude.n == pytest.approx(4.305033e-6, rel=1e-5, abs=0)
    width = study('setup.wf_angle = "90deg"\n[measurement]\nfunction = "resonance_width"')
    assert sk.run_study(width).width.n == pytest.approx(0.448751, rel=1e-5)
    with pytest.raises(sk.InputError, match="takes no checkpoint"):
        sk.run_study(width, checkpoint=width.parent / "chunks")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_study_as_editors_save_it(study, encoding, end):
    text = ("# é\n" + ORBIT + '[setup]\nchi1 =\xa0"1°"\nchi2 = "3 µrad"').replace("\n", end)
    expected = sk.spin_orbit(sk.cosy(chi1=math.radians(1), chi2=3e-6))
    assert sk.run_study(study(text, encoding)).identical(expected)


MAP = 'measurement.function = "resonance_strength"\nscan = {wf_angle = [1], chi1 = [1]}\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"no \[measurement\]"),
        ("[measurment]", "'measurment'; did you mean 'measurement'"),
        ("edm = 1e-18\n" + ORBIT, r"'edm'.*below a \[setup\]"),
        ("format = 2\n" + ORBIT, "format 2.*upgrade"),
        ("[[measurement]]", "one table"),
        ('[measurement]\nfuncton = "track"', "'functon'; did you mean 'function'"),
        ('[measurement]\nfunction = "trak"', "'trak'; did you mean 'track'"),
        ('[measurement]\nfunction = "save"', "unknown measurement 'save'"),
        ('[measurement]\nfunction = "track"', "needs the option turns"),
        ('[measurement]\nfunction = "track"\nturn = 5', "'turn'; did you mean 'turns'"),
        ('[measurement]\nfunction = "track"\nturns = [1, true]', "turns must be a number"),
        (ORBIT + 'checkpoint = "x"', "takes no options"),
        (ORBIT + "[setup]\nwf_angel = 1", r"\[setup\].*'wf_angel'; did you mean 'wf_angle'"),
        (ORBIT + '[setup]\nlatice = "a"', "'latice'; did you mean 'lattice'"),
        (ORBIT + "[setup]\npartcle = {mass = 1}", "'partcle'; did you mean 'particle'"),
        (ORBIT + "[setup]\nparticle = {mas = 1}", "'mas'; did you mean 'mass'"),
        (ORBIT + "[setup]\nparticle = {mass = 1, charge = 1, spin = 1}", "lacks G"),
        (ORBIT + "[setup]\nD3.rol = 1", "'rol'; did you mean 'roll'"),
        (ORBIT + '[setup]\nD3.roll = 1\n"D3.roll" = 2', "D3.roll is given twice"),
        (ORBIT + "[setup]\nchi1 = 1deg", r"line 4.*'chi1 = 1deg'.*quotes"),
        (ORBIT + '[setup]\nchi1 = "1,5deg"', "chi1 = '1,5deg'"),
        (ORBIT + '[setup]\nchi1 = "1Hz"', "the unit 'Hz'"),
        (ORBIT + "[setup]\nchi1 = true", "chi1 must be a number"),
        (ORBIT + "[setup]\nchi1 = nan", "finite"),
        (ORBIT + '[setup]\nclockwise = "no"', "clockwise must be True or False"),
        (ORBIT + "[setup]\nfringe = false", "no lattice"),
        (ORBIT + '[setup]\nlattice = "gone.tfs"', r"gone\.tfs: there is no such file"),
        (ORBIT + "[scan]", "scan is empty"),
        (ORBIT + "[scan]\nchi1 = []", "chi1 is empty"),
        (ORBIT + "[scan]\nchi1 = 1", r"belongs in \[setup\]"),
        (ORBIT + "[scan]\nsed = 1", "'sed'; did you mean 'seed'"),
        (ORBIT + "[scan]\nchi = {start = 1}", "'chi'; did you mean 'chi[12]'"),
        (ORBIT + "[scan]\nD3.roll = {strat = 1}", "'strat'; did you mean 'start'"),
        (ORBIT + "[scan]\nchi1 = {start = 1, stop = 2}", "lacks count"),
        (ORBIT + "[scan]\nchi1 = {start = 1, high = 2}", "mixture"),
        (ORBIT + "[scan]\nchi1 = {start = 1, stop = 2, count = 2.5}", "whole number"),
        (ORBIT + "[scan]\nchi1 = {start = 1, stop = 2, count = 1}", "2 or more"),
        (ORBIT + "[scan]\nchi1 = {start = 1, stop = 2, count = 1e15}", "GB of memory"),
        (ORBIT + "[scan]\npoints = 3\nchi1 = {low = 1, high = 2}", "needs points and seed"),
        (ORBIT + "[scan]\npoints = 3\nseed = 1\nchi1 = {low = 2, high = 1}", "not be below"),
        (ORBIT + "[scan]\npoints = 3\nseed = 1\nchi1 = {mean = 2, sigma = -1}", "0 or more"),
        (ORBIT + "[scan]\npoints = 3\nchi1 = [1, 2]", "points is 3, but chi1 has 2"),
        (ORBIT + "[scan]\nseed = 3\nchi1 = [1, 2]", "there are none"),
        (ORBIT + '[fit]\nfunction = "fit_map"', "of resonance_strength, not of spin_orbit"),
        (MAP + '[fit]\nfunction = "fit_map"\nform = "round"', "unknown form 'round'"),
        (MAP + '[fit]\nfunction = "fit_map"\nweigted = true', "did you mean 'weighted'"),
    ],
)
def test_a_faulty_study_says_what_is_wrong(study, text, message):
    with pytest.raises(sk.InputError, match=rf"study\.toml.*{message}"):
        sk.run_study(study(text))


def test_a_fit_that_fails_costs_no_data(study, capsys, tmp_path):
    path = study(MAP + '[fit]\nfunction = "fit_map"')
    status, _, error = command(capsys, path, "--out", tmp_path / "map.nc")
    assert status == 2 and "error: " in error
    assert sk.load(tmp_path / "map.nc")["strength"].size == 1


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


def test_an_oversize_scan_reaches_its_out_file(study, capsys, tmp_path, monkeypatch):
    path = study(ORBIT + "[scan]\nchi1 = { start = 0, stop = 1, count = 50 }\nchi2 = [0, 1, 2]")
    expected = sk.run_study(path)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "_ALWAYS_FITS", 4000)
        patch.setattr(memory, "available_bytes", lambda: 4000)
        status, _, error = command(capsys, path)
        assert status == 2 and "--out" in error
        status, _, error = command(capsys, path, "--out", tmp_path / "large.nc")
        assert status == 0 and "streaming" in error
    assert sk.load(tmp_path / "large.nc").identical(expected)
    assert {file.name for file in tmp_path.iterdir()} == {"study.toml", "large.nc"}
