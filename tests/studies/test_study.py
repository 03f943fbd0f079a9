"""Study files."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import spinkernel as sk
from spinkernel.cli import main
from spinkernel.scans import memory
from spinkernel.studies.calls import FITS, MEASUREMENTS

EXAMPLES = Path(__file__).parents[2] / "examples"
ORBIT = '[measurement]\nfunction = "spin_orbit"\n'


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


LATTICE = """@ PC %le 0.5
@ LENGTH %le 20
* NAME KEYWORD S L ANGLE TILT E1 E2 K0L K1L X PX Y PY
$ %s %s %le %le %le %le %le %le %le %le %le %le %le %le
"START" "MARKER" 0 0 0 0 0 0 0 0 0 0 0 0
"B.1" "SBEND" 10 10 3.141592653589793 0 0 0 3.141592653589793 0 0 0 0 0
"B.2" "SBEND" 20 10 3.141592653589793 0 0 0 3.141592653589793 0 0 0 0 0
"""


def test_a_lattice_and_a_survey_lie_beside_the_study(study, tmp_path):
    (tmp_path / "ring.tfs").write_text(LATTICE)
    (tmp_path / "survey.csv").write_text("element,roll\nB.1,0.3\n")
    text = """
        [setup]
        lattice = "ring.tfs"
        particle = "proton"
        behind = { S1 = "B.1" }
        chi1 = "1mrad"
        B.2.pitch = "1mrad"
        survey = { file = "survey.csv", angle_unit = "mrad" }
    """
    ring = sk.read_tfs(tmp_path / "ring.tfs", particle="proton", behind={"S1": "B.1"}, chi1=1e-3)
    expected = sk.spin_orbit(ring.replace(**{"B.1.roll": 3e-4, "B.2.pitch": 1e-3}))
    result = sk.run_study(study(ORBIT + text))
    assert result.equals(expected)
    sk.save(result, tmp_path / "orbit.nc")
    (tmp_path / "ring.tfs").unlink()
    assert sk.run_study(tmp_path / "orbit.nc").identical(result)


def test_a_tune_map_fit(study):
    text = ORBIT + '[fit]\nfunction = "fit_tune_map"\n[setup]\nD3.pitch = 1e-3\n[scan]\n'
    angles = [-0.02, -0.01, 0, 0.01, 0.02]
    fit = sk.run_study(study(f"{text}chi1 = {angles}\nchi2 = {angles}"))
    tunes = sk.spin_orbit(sk.cosy(**{"D3.pitch": 1e-3}), scan={"chi1": angles, "chi2": angles})
    assert fit.to_dict() == sk.fit_tune_map(tunes).to_dict()
    with pytest.raises(sk.InputError, match="two settings, such as chi1 and chi2"):
        sk.run_study(study(f"{text}chi1 = {angles}"))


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


BUDGET = '[measurement]\nfunction = "uncertainty_budget"\n'
MAP = 'measurement.function = "resonance_strength"\nscan = {wf_angle = [1], chi1 = [1]}\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"no \[measurement\]"),
        ("[measurment]", "'measurment'; did you mean 'measurement'"),
        ("edm = 1e-18\n" + ORBIT, r"'edm'.*below a \[setup\]"),
        ("format = 99\n" + ORBIT, "format 99.*upgrade"),
        pytest.param("[setup]\n" + "a." * 5000 + "b = 1", "nested", id="a long key"),
        pytest.param("[" + "'a' . " * 10**5 + "b]", "nested", id="a long table name"),
        pytest.param("a = " + "{a.a.a = " * 20 + "1" + "}" * 20, "nested", id="deep tables"),
        pytest.param("a = " + "[" * 5000 + "]" * 5000, "nested", id="deep lists"),
        pytest.param(ORBIT + "[setup]\nedm = 0x" + "f" * 5000, "300 digits", id="a long number"),
        (BUDGET, "needs the option tolerances"),
        (BUDGET + "tolerances = 1", "tolerances must be one table"),
        (BUDGET + "tolerances.D3.roll = [1]", "tolerance of D3.roll must be like"),
        (BUDGET + 'tolerances = {D3.roll = 1, "D3.roll" = 2}', "D3.roll is given twice"),
        (BUDGET + "tolerances.chi1 = 1\n[scan]\nchi2 = [1]", "makes its own scan"),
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
        (ORBIT + '[setup]\nring = "hybird"', "'hybird'; did you mean 'hybrid'"),
        (ORBIT + '[setup]\nring = "hybrid"\noptics = true', "optics is for the ring"),
        (ORBIT + "[setup]\nfrozen = true", "frozen is for a frozen-spin ring"),
        (ORBIT + '[setup]\noptics = "yes"', "optics must be True or False"),
        (ORBIT + '[setup]\norbit = "closed"', "needs optics = true"),
        (ORBIT + '[setup]\norbit = "free"', "unknown orbit 'free'"),
        (ORBIT + "[setup]\nflip_magnets = true", "needs reversed = true"),
        (ORBIT + '[setup.correction]\nmonitors = "B*"', "correction lacks steerers"),
        (ORBIT + '[setup.correction]\nmonitor = "B*"', "'monitor'; did you mean 'monitors'"),
        (ORBIT + '[setup.correction]\nmonitors = "B*"\nsteerers = "S*"', "needs optics = true"),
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
        (ORBIT + '[fit]\nfunction = "fit_map"', "of resonance_strength or .*, not of spin_orbit"),
        (MAP.replace("chi1", "rf_phase") + '[fit]\nfunction = "fit_map"', "scan of two settings"),
        (
            MAP.replace("resonance_strength", "initial_slope") + 'fit.function = "fit_map"',
            "rf_phase",
        ),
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
