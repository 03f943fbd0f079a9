"""Knobs, girders and a limited correction in a study and on the command line, against Python."""

import json

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.cli import main

OPTICS = sk.cosy(optics=True)
KNOBS = [
    sk.Knob("both", {"snake": 2.0}),
    sk.Knob("snake", {"chi1": 2e-3, "D[12].roll": 1e-4}, "A"),
    sk.Girder("G1", ["QAF1", "D1"]),
]
RING = OPTICS.replace(
    knobs=[*OPTICS.knobs, *KNOBS],
    correction=sk.OrbitCorrection(["BPM*"], ["SV*"], max_kick=2e-5, target={"BPM5.y": 1e-3}),
    snake=0.5,
    **{"G1.dy": 2e-4, "QS*.roll": 1e-4},
)
STUDY = """
[setup]
optics = true
snake = "500 mA"
G1.dy = "0.2mm"
"QS*".roll = "0.1mrad"
correction = { monitors = ["BPM*"], steerers = ["SV*"], max_kick = 2e-5, target.BPM5.y = "1mm" }
knobs = [
    { name = "both", weights = { snake = "2 A" } },
    { name = "snake", unit = "A", weights = { chi1 = "2mrad", "D[12]".roll = 1e-4 } },
    { name = "G1", elements = ["QAF1", "D1"] },
]
[scan]
points = 3
seed = 1
G1.pitch = { mean = 0, sigma = "0.1mrad" }
grid.both = [0, 1]
[measurement]
function = "spin_orbit"
"""


def test_a_study_has_them(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    result = sk.run_study(tmp_path / "study.toml")
    assert sk.Setup.from_json(result.attrs["setup"]) == RING
    rows = result["G1.pitch"].to_series().to_frame()
    assert result.identical(sk.spin_orbit(RING, scan=[rows, {"both": [0, 1]}]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"2mrad"', '"2mm"', "the weight of chi1 in snake"),
        ("elements =", "element =", "a Girder, with a name and elements"),
        ('"D1"]', '"D99"]', "unknown element 'D99'"),
        ("G1.dy", "G2.dy", "unknown setting or element 'G2'"),
        ("points = 3", "", "crossed with a list of points"),
    ],
)
def test_a_bad_study_is_refused(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(sk.InputError, match=message):
        sk.run_study(tmp_path / "study.toml")


def test_a_command_has_them(tmp_path, capsys):
    options = {
        "--knob": ["both: snake=2", "snake [A]: chi1=2mrad, D[12].roll=1e-4"],
        "--girder": ["G1: QAF1, D1"],
        "--set": ["snake=500mA", "G1.dy=0.2mm", "QS*.roll=0.1mrad"],
        "--monitors": ["BPM*"],
        "--steerers": ["SV*"],
        "--max-kick": ["2e-5"],
        "--target": ["BPM5.y=1mm"],
        "--scan": ["both=0,1"],
        "--out": [str(tmp_path / "orbit.nc")],
    }
    words = [f"{option}={text}" for option, texts in options.items() for text in texts]
    with pytest.raises(SystemExit, match="0"):
        main(["orbit", *words])
    result = sk.load(tmp_path / "orbit.nc")
    assert sk.Setup.from_json(result.attrs["setup"]) == RING
    assert np.array_equal(result["both"], [0, 1])
    for option, text in (("--knob", "snake=2"), ("--girder", "G1")):
        with pytest.raises(SystemExit, match="2"):
            main(["orbit", option, text])
        assert f"{option} takes the form" in capsys.readouterr().err


def test_a_bare_name_is_a_variable_of_the_lattice(tmp_path):
    (tmp_path / "ring.madx").write_text(
        "beam, particle=proton, pc=0.5; kb = -0.006; b: sbend, l=25, angle=pi, k1:=kb;\n"
        "r: line=(b, b); use, sequence=r;"
    )
    (tmp_path / "study.toml").write_text(
        'measurement.function = "twiss"\n[setup]\nlattice = "ring.madx"\nparticle = "proton"\n'
        'knobs = ["kb", { name = "twice", weights.kb = 2 }]\ntwice = 1e-4'
    )
    words = ["--lattice", str(tmp_path / "ring.madx"), "--particle", "proton", "--knob", "kb"]
    with pytest.raises(SystemExit, match="0"):
        main(["twiss", *words, "--set", "kb=2e-4", "--out", str(tmp_path / "twiss.nc")])
    # In a smooth ring of radius R, the vertical tune is R √(−k1).
    for result in (sk.run_study(tmp_path / "study.toml"), sk.load(tmp_path / "twiss.nc")):
        assert result.tune_y.item() == pytest.approx(25 / np.pi * np.sqrt(0.0058), rel=1e-6)


def test_a_saved_ring_takes_a_girder_and_a_correction(tmp_path, capsys):
    ring = OPTICS.replace(
        knobs=[*OPTICS.knobs, KNOBS[2]],
        correction=sk.OrbitCorrection(["BPM*"], ["SV*"], max_kick=2e-5),
        **{"G1.dy": 2e-4},
    )
    grid = np.linspace(-1e-3, 1e-3, 3)
    sk.save(sk.resonance_strength(OPTICS, scan={"wf_angle": grid, "chi1": grid}), tmp_path / "m.nc")
    words = "--girder G1:QAF1,D1 --set G1.dy=0.2mm --monitors BPM* --steerers SV* --max-kick 2e-5"
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(tmp_path / "m.nc"), *words.split(), "--known", "--json"])
    tilt = json.loads(capsys.readouterr().out)["known_tilt"]
    assert tilt == pytest.approx(-sk.spin_orbit(ring).axis_x.item(), rel=1e-6)
    with pytest.raises(SystemExit, match="2"):
        main(["fit", str(tmp_path / "m.nc"), "--optics"])
    assert "--optics cannot change a saved ring" in capsys.readouterr().err
