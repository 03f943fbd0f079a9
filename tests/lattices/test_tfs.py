"""Reading TWISS tables: names, placing, the forms of the file, and what is refused."""

import gzip
import json
import math
import re
import subprocess
import sys

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.cli import main
from tests.judges import naive
from tests.judges.optics import FOLDER
from tests.lattices.peers import KINDS

OFFSET, XTRACK = FOLDER / "offset.tfs", FOLDER / "tilted-xtrack.tfs"
TEXT = OFFSET.read_text()
COLUMNS = "S L ANGLE TILT E1 E2 K0L K0SL K1L KSI LRAD X PX Y PY PT".split()  # noqa: SIM905
BEND = ("B", "SBEND", {"L": 10, "ANGLE": math.tau})


def table(*rows, without=None, header="@ PC %le 0.97\n"):
    """A MAD-X table whose orbit keeps the last values that were given."""
    columns = [name for name in COLUMNS if name != without]
    lines, kept = (
        [f"* NAME KEYWORD {' '.join(columns)}", "$ %s %s" + " %le" * len(columns)],
        {"S": 0},
    )
    for name, kind, cells in [("START", "MARKER", {}), *rows]:
        kept |= {k: v for k, v in cells.items() if k in COLUMNS[-5:]}
        kept["S"] += cells.get("L", 0)
        lines.append(
            f'"{name}" "{kind}" ' + " ".join(str((cells | kept).get(c, 0)) for c in columns)
        )
    return header + "\n".join(lines) + "\n"


def names(setup):
    return [element.name for element in setup.elements]


def test_a_lattice_takes_its_beam_and_conventions_from_the_table():
    for path in (OFFSET, XTRACK):
        setup = sk.read_tfs(path)
        assert (setup.clockwise, setup.edm_sign, names(setup)[-1]) == (True, "bmt", "WF")
        assert (setup.momentum, setup.circumference) == pytest.approx((970, 113.6))
        assert setup.chi1 == setup.chi2 == 0
    other = sk.read_tfs(OFFSET, momentum=500)
    assert other.spin_tune == pytest.approx(naive.G * other.gamma, abs=1e-7)
    assert "970 MeV/c" in other.notes[0]
    assert "face angles" not in str(sk.read_tfs(XTRACK).notes)
    assert "face angles" in str(sk.read_tfs(XTRACK, momentum=3000).notes)
    assert "does not show a bend's height" in str(other.notes)


def test_an_ideal_table_is_the_preset_ring_with_its_edm_and_rolls(saved):
    bends = [(f"D{i}", "SBEND", {"L": 2, "ANGLE": math.tau / 24}) for i in range(1, 25)]
    settings = {"edm": 1e-17, "chi1": 0.2, "chi2": -0.1, "D3.roll": 1e-3, "D4.field_error": 0.01}
    lattice = sk.read_tfs(saved(table(*bends)), behind={"S1": "D12", "S2": "D24"}, **settings)
    preset = sk.cosy(clockwise=True, edm_sign="bmt", **settings)
    assert lattice.one_turn_matrix == pytest.approx(preset.one_turn_matrix, abs=1e-14)
    scan = {"D7.roll": [0, 1e-3], "momentum": [500, 970]}
    ours, theirs = (naive.axes(sk.spin_orbit(ring, scan=scan)) for ring in (lattice, preset))
    assert ours == pytest.approx(theirs, abs=1e-13)
    ours, theirs = (naive.spins(sk.track(ring, [0.1, 0.3, 0.9])) for ring in (lattice, preset))
    assert ours == pytest.approx(theirs, abs=1e-13)


def test_a_map_on_a_lattice_finds_the_edm_on_top_of_the_fake_one():
    grid = np.linspace(-1e-3, 1e-3, 5)

    def fitted(edm):
        setup = sk.read_tfs(OFFSET, edm=edm, behind={"WF": "Q3"})
        return sk.fit_map(sk.resonance_strength(setup, scan={"wf_angle": grid, "chi1": grid}))

    fake = fitted(0)
    there = sk.axis_around_ring(sk.read_tfs(OFFSET)).sel(element="Q3")
    assert fake.phi0.n == pytest.approx(-there["axis_x"].item(), rel=1e-3)
    assert fitted(1e-18).edm.n - fake.edm.n == pytest.approx(1e-18, rel=1e-3, abs=0)


def test_awkward_names_are_kept_and_repeats_are_numbered(saved):
    given = ["NA", "NULL", "nan", "MQ.1R2.B1", "A B", "M#1", "D", "D:1", "D", "WF", "S1", "007"]
    path = saved(table(BEND, *((name, "MARKER", {}) for name in given)))
    setup = sk.read_tfs(path, behind={"S1": "NA"})
    expected = ["NA", "S1", *given[1:6], "D:2", "D:1", "D:3", "WF:1", "S1:1", "007", "WF"]
    assert names(setup) == ["START", "B", *expected]
    assert (
        sk.read_tfs(saved(table(("MB.A1", *BEND[1:]))), **{"MB.A1.roll": 0.1})["MB.A1.roll"] == 0.1
    )


def test_thin_kicks_turn_the_spin_and_a_cavity_does_not(saved):
    half = ("B", "MULTIPOLE", {"K0L": math.pi, "LRAD": 1})
    rows = [("K", "VKICKER", {"PY": 1e-6}), ("C", "RFCAVITY", {"L": 1}), half]
    setup = sk.read_tfs(saved(table(*rows, ("M", "MULTIPOLE", {"PY": 0}), half)), fringe=False)
    g = naive.G * setup.gamma
    kick, turn = (1 + g) * 1e-6, -math.pi * g
    slope = naive.G * (setup.gamma - 1) * math.pi * 1e-6
    steps = [[-kick, 0, 0], [0, turn, slope], [kick, 0, 0], [0, turn, 0]]
    matrices = [naive.rotation(v / np.linalg.norm(v), np.linalg.norm(v)) for v in np.array(steps)]
    assert setup.one_turn_matrix == pytest.approx(np.linalg.multi_dot(matrices[::-1]), abs=1e-11)


def test_a_skew_dipole_multipole_is_a_vertical_bend(saved):
    def dogleg(kind, down, up):
        rows = [("V1", kind, down), ("S1", "SOLENOID", {}), ("V2", kind, up), BEND]
        return sk.read_tfs(saved(table(*rows)), fringe=False, chi1=0.3).one_turn_matrix

    thin = dogleg("MULTIPOLE", {"K0SL": -0.05}, {"K0SL": 0.05})
    bends = ({"L": 1, "ANGLE": angle, "TILT": math.pi / 2} for angle in (0.05, -0.05))
    assert thin == pytest.approx(dogleg("SBEND", *bends), abs=1e-15)
    g = naive.G * sk.cosy().gamma
    down, turn = naive.rotation((1, 0, 0), 0.05 * g), naive.rotation((0, 1, 0), -math.tau * g)
    assert thin == pytest.approx(turn @ down.T @ naive.rotation((0, 0, 1), 0.3) @ down, abs=1e-14)


def test_an_orbit_off_momentum_has_the_tune_of_its_own_energy(saved):
    text = table(BEND, header="@ PC %le 0.97\n@ MASS %le 1.875612793\n")
    setup = sk.read_tfs(saved(re.sub(r" 0\n", " 1e-3\n", text)))
    energy = math.hypot(970, naive.MASS) + 0.97
    assert setup.spin_tune == pytest.approx(naive.G * energy / naive.MASS, abs=1e-14)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-16"),
        TEXT.encode("utf-8-sig"),
        TEXT.replace("no-title", "Jülich's ring").encode("cp1252"),
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n\r\n"),
        re.sub(" +", "\t", TEXT).replace('"', ""),
        TEXT.replace(' "Q3"', '# a remark\n "Q3"').rstrip(),
        TEXT.replace("\n", "\0\n"),
    ],
    ids=range(8),
)
def test_the_form_of_the_file_does_not_matter(saved, content):
    assert sk.read_tfs(saved(content)) == sk.read_tfs(OFFSET)


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "not a TFS table"),
        ("name,s\n1,2\n", "not a TFS table"),
        (TEXT + TEXT, "a second table"),
        (TEXT[:-60], r"line \d+ has \d+ values for 18 columns"),
        (TEXT[: TEXT.index(' "Q7"')], "cut off: its rows cover"),
        (re.sub(r'.*"Q3".*\n', "", TEXT), "S advances by"),
        (XTRACK.read_text().rpartition(' "_end')[0], "cut off"),
        (XTRACK.read_text().replace("ROT_S_RAD", "OTHER"), "b0 .*column ROT_S_RAD"),
        (TEXT.replace('"QUADRUPOLE"', '"ELSEPARATOR"'), r"Q0 \(ELSEPARATOR\), Q1 .* 2 more"),
        (table(BEND, without="PY"), "lacks the column PY"),
        (table(BEND, without="TILT"), r"B \(SBEND\).*column TILT"),
        (table(BEND, ("S", "SOLENOID", {"L": 1}), without="KSI"), "column KSI"),
        (table(BEND, ("C", "RFCAVITY", {}), without="PT"), "column PT"),
        (table(BEND, ("C", "RFCAVITY", {"PT": 1e-4})), "PT changes at C"),
        (table(("B", "MULTIPOLE", {"K0L": math.tau})), "LRAD"),
        (table(BEND, ("K", "KICKER", {"PX": 1e-4})), "not closed"),
        (table(BEND, ("K", "KICKER", {"PX": 1e-4}), ("M", "MARKER", {"PX": 0})), "M .*no field"),
        (table(("B", "SBEND", {"L": 1, "ANGLE": -math.pi})), "add up to -3.14"),
        (table(BEND, ("K", "KICKER", {"X": "nan"})), "line 6: X must be a finite number"),
        (table(BEND, header=""), "give the momentum"),
        (table(BEND, header="@ MASS %le 0.938\n"), "mass of 938 MeV"),
        (table(BEND, header="@ CHARGE %le -1\n"), "charge of -1 e"),
        (table(BEND, header="@ DELTAP %le 1e-3\n"), "DELTAP"),
    ],
    ids=range(23),
)
def test_a_bad_table_is_refused_with_its_cause(saved, content, message):
    with pytest.raises(sk.InputError, match=message):
        sk.read_tfs(saved(content))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"particle": "proton"}, "proton has 938"),
        ({"clockwise": False}, "is clockwise"),
        ({"fringe": "no"}, "True or False"),
        ({"behind": {"S1": "Q1"}}, "has this solenoid already"),
        ({"behind": {"WF": "q1"}}, "did you mean 'Q1'"),
        ({"behind": {"Q1": "Q2"}}, "element to place"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.read_tfs(OFFSET, **options)


def test_a_lattice_cannot_be_turned_round_later():
    with pytest.raises(sk.InputError, match="is clockwise"):
        sk.spin_orbit(sk.read_tfs(OFFSET).replace(clockwise=False))


def test_a_stored_lattice_loads_in_a_fresh_process():
    stored = sk.read_tfs(FOLDER / "rolled.tfs").to_json()
    code = "import sys, spinkernel; print(spinkernel.Setup.from_json(sys.stdin.read()).to_json())"
    assert (
        subprocess.check_output([sys.executable, "-c", code], input=stored, text=True)
        == stored + "\n"
    )


def test_the_command_line_takes_a_lattice(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["orbit", "--around", "--lattice", str(OFFSET), "--no-fringe", "--json"])
    recorded = json.loads((FOLDER / "xtrack.json").read_text())["offset.tfs"]["axis"]
    assert json.loads(capsys.readouterr().out)["axis_z"][-1] == pytest.approx(recorded[2], abs=2e-8)


def test_a_stored_lattice_gives_the_same_bits():
    setup = sk.read_tfs(KINDS / "misaligned.tfs", **{"Q1.dy": 1e-4})
    assert (sk.Setup.from_json(setup.to_json()).one_turn_matrix == setup.one_turn_matrix).all()
