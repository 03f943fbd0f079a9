"""The reproduction passes, can fail, and is right about where the paper contradicts itself."""

import ast
import functools
import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import curve_fit

import spinkernel as sk
from spinkernel import paper
from spinkernel.cli import main
from spinkernel.paper import report
from spinkernel.paper.checks import AGREES, DISCREPANCIES, FAILS, KNOWN, Check, printed
from tests.judges import naive

DEGREE, XI, PSI = np.radians(1), -3.05366207e-6, 3.75845773e-6
WRONG_G = sk.cosy(G=-0.145)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", *map(str, arguments)])
    return stop.value.code


@pytest.fixture(scope="module")
def checks():
    return report.checks_of(paper.reproduce(sk.cosy()))


def test_the_command_reproduces_the_paper_and_writes_one_whole_report(tmp_path, capsys):
    folder = tmp_path / "new" / "folder"
    assert run("--out", folder, "--json") == 0
    rows = json.loads(capsys.readouterr().out)
    assert len({row["quantity"] for row in rows}) == len(rows) >= 130
    assert {row["verdict"] for row in rows} == {AGREES, KNOWN}
    for row in rows:
        assert abs(row["value"] - row["expected"]) <= row["tolerance"]
        as_printed = row["expected"] == row["paper"]
        assert as_printed == (row["reason"] is None) == (row["verdict"] == AGREES)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("<tr class=") == len(rows)
    assert page.count('src="data:image/png') == len(list(folder.glob("*.png"))) == 14
    assert not re.search(r'(src|href)="(?!data:|#)', page)


def test_with_a_wrong_g_the_command_fails(tmp_path, capsys, monkeypatch):
    wrong = functools.partial(sk.cosy, G=WRONG_G.G)
    monkeypatch.setattr("spinkernel.model.presets.cosy", wrong)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    assert run("--out", tmp_path) == 1
    table = capsys.readouterr().out
    assert re.search(r"\|f_s\| \[Hz\] +Table I +120764.75147311 +\S+ +fails", table)
    assert re.search(r"f_rev \[Hz\] +Table I +750197.93487176 +\S+ +agrees", table)
    # A known discrepancy is no excuse.
    for quantity in ("2 sin πν_s  ", "ε at (-1°, 0°) from the frequency", "Ω_driven / ∫B"):
        assert FAILS in next(line for line in table.splitlines() if quantity in line)
    assert 'class="fails"' in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("wrong", "quantity"),
    [
        ({"G": -0.14298727}, "ν_s at d = 0"),
        ({"edm_sign": "bmt"}, "one-turn matrix xy"),
    ],
)
def test_a_rounded_g_or_another_convention_fails(wrong, quantity):
    found = report.checks_of(paper.reproduce(sk.cosy(**wrong)))
    assert quantity in [check.quantity for check in found if check.verdict == FAILS]


def test_a_section_that_cannot_be_computed_fails(monkeypatch):
    monkeypatch.setattr(paper, "_TOPICS", {"Width": paper.resonance.width})
    (check,) = report.checks_of(paper.reproduce(sk.cosy(wf_e_integral=0)))
    assert check.verdict == FAILS
    assert "no resonance" in check.quantity


def test_no_known_discrepancy_would_pass_as_printed(checks):
    for check in checks:
        if check.discrepancy:
            assert Check(check.quantity, check.paper, check.value).verdict == FAILS


def test_each_number_names_its_place_in_the_paper_and_is_counted_once(checks):
    place = r"(text at )?Eq\. \(A?\d+\)|Table [IV]+|Fig\. \d+"
    assert [check.quantity for check in checks if not re.fullmatch(place, check.source)] == []
    counted = {check.quantity: check for check in checks if not check.repeats}
    assert report.summary([paper.Section("all", checks)]).startswith(f"{len(counted)} numbers")
    for check in checks:
        if check.repeats:
            ours, first = printed(check.paper), printed(counted[check.repeats].paper)
            assert abs(ours.value) == approx(abs(first.value), abs=ours.tolerance)
    # Only the cells of a matrix or a table, and exact zeros, are alike without being one number.
    alike = Counter((check.source, check.paper) for check in counted.values())
    twice = {source for (source, text), n in alike.items() if n > 1 and printed(text).value}
    assert twice == {"Eq. (18)", "Table V"}


def test_a_repeated_number_has_the_worst_of_its_verdicts():
    rows = [Check("a", "1.0", 1), Check("b", "1.0", 1), Check("a again", "1.0", 2, repeats="a")]
    summary = report.summary([paper.Section("all", rows)])
    assert summary == "2 numbers compared: 1 agree, 0 are known discrepancies, 1 fail."


@pytest.mark.parametrize("harmonic", [-2, 0, 1, 2])
def test_the_other_harmonics_give_the_same_numbers_as_the_paper_says(harmonic):
    setup = sk.cosy(edm=1e-20, amplification=1e3, harmonic=harmonic, clockwise=True)
    radial = setup.replace(wf_angle=np.pi / 2, clockwise=False)
    tracked = sk.track(radial, 10_000, points=101, spin=(0, 1, 0))
    phases = np.linspace(0, 2 * np.pi, 25, endpoint=False)
    slopes = sk.fit_slopes(sk.initial_slope(setup, scan={"rf_phase": phases}))
    for text, value in (
        ("1409.7817(470)", paper.waves.slow_wave(radial, tracked).frequency),
        ("0.4488(1)", sk.resonance_width(radial).width.n),
        ("4309.884(2.945)e-6", slopes.amplitude.n),
    ):
        assert Check("", text, value).verdict == AGREES


def test_the_docs_explain_every_discrepancy_and_count_right(checks):
    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text(encoding="utf-8")
    assert {check.discrepancy for check in checks} - {None} == set(DISCREPANCIES)
    assert set(DISCREPANCIES) <= set(re.findall(r"^### (D\d+)", page, re.MULTILINE))
    assert report.summary([paper.Section("all", checks)]) in page


@pytest.mark.parametrize(
    ("text", "value", "tolerance"),
    [
        ("1409.7817(470)", 1409.7817, 0.141),
        ("4305.059(5.268)e-6", 4305.059e-6, 15.804e-6),
        ("10000(2)e-4", 1, 6e-4),
        ("-3.05366207e-06", -3.05366207e-6, 5e-15),
        ("0.0000", 0, 5e-5),
        ("2.7e5", 270000, 5000),
    ],
)
def test_the_tolerance_is_half_a_digit_or_three_errors(text, value, tolerance):
    assert printed(text) == approx((value, tolerance), rel=1e-6, abs=0)
    verdicts = [Check("", text, value + k * tolerance).verdict for k in (-1.01, -0.99, 0.99, 1.01)]
    assert verdicts == [FAILS, AGREES, AGREES, FAILS]


def test_a_known_discrepancy_fails_away_from_its_corrected_value():
    verdicts = [Check("", "1.25", v, "D1", -1.25).verdict for v in (-1.254, -1.256, 1.25, np.nan)]
    assert verdicts == [KNOWN, FAILS, FAILS, FAILS]
    lost = Check("", "1.25", np.inf)
    assert (lost.to_dict()["value"], lost.written(lost.value)) == (None, "inf")


def test_the_reproduction_takes_its_physics_from_the_public_interface():
    imported = {
        node.module
        for path in Path(paper.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level == 2
    }
    assert imported == {"atomic", "fits.record", "plots.style", "version"}


@pytest.mark.parametrize("inside", ["", "folder"])
def test_a_file_in_the_folders_place_is_left_alone(inside, tmp_path, capsys):
    (tmp_path / "taken").write_text("kept")
    assert run("--out", tmp_path / "taken" / inside) == 2
    assert "taken" in capsys.readouterr().err
    assert (tmp_path / "taken").read_text() == "kept"


def test_d1_the_printed_matrix_gives_the_opposite_c_z_to_the_table():
    literal = naive.Cosy(edm=1e-20, chi1=DEGREE)
    assert naive.Cosy(edm=1e-20).matrix[0, 2] == approx(-8.4760e-01, abs=5e-6)
    assert literal.axis[2] == approx(-1.801136e-02, abs=5e-9)
    for clockwise, c_z in ((False, -1.801136e-02), (True, 1.801136e-02)):
        setup = sk.cosy(edm=1e-20, chi1=DEGREE, clockwise=clockwise)
        assert sk.spin_orbit(setup).axis_z.item() == approx(c_z, abs=5e-9)


def test_d2_thomas_bmt_tilts_the_axis_against_the_papers_xi():
    def omega(field):
        return naive.omega(naive.MASS, 1, naive.G, 1.90102028e-6, 970, (0, 0, 0), (0, field, 0))

    assert omega(-0.110745) == approx([-2.3171, 3954845.3298, 0], rel=2e-5)
    assert omega(+0.110745)[1] < 0
    for sign, tilt in (("bmt", -2.3171 / -758787.3121), ("paper", XI)):
        axis_x = sk.spin_orbit(sk.cosy(edm=1e-20, edm_sign=sign)).axis_x.item()
        assert axis_x == approx(tilt, rel=2e-5, abs=0)


def test_d3_the_signs_are_the_main_texts_and_not_the_appendixs():
    assert sk.spin_orbit(sk.cosy(edm=1e-20, chi2=1e-4)).axis_x.item() == approx(
        XI - 0.5e-4, abs=1e-12
    )
    scan = {"wf_angle": [-XI, XI]}
    at_minus_xi, at_xi = sk.resonance_strength(
        sk.cosy(edm=1e-20), method="averaged", scan=scan
    ).strength
    assert at_minus_xi < 1e-8 * at_xi


def test_d4_the_sine_is_not_one_and_chi0_is_a_tilt_along_z():
    assert 2 * np.sin(np.pi * sk.cosy().spin_tune) == approx(-0.96888, abs=5e-6)
    setup, grid = sk.cosy(**{"S1.field_integral": 1e-3}), np.linspace(-1e-3, 1e-3, 5)
    fit = sk.fit_map(sk.resonance_strength(setup, scan={"wf_angle": grid, "chi1": grid}))
    c_x, _, c_z = naive.Cosy(chi1=-0.264872e-3).axis
    assert (fit.chi0.n, 0) == approx((c_z, c_x), abs=1e-8)


def test_d5_the_units():
    setup = sk.cosy(wf_angle=np.pi / 2)
    strength = sk.resonance_strength(setup).strength.item()
    assert strength == approx(PSI / (4 * np.pi), rel=1e-8, abs=0)  # a pure number
    in_rad_per_second = 2 * np.pi * strength * setup.f_rev
    assert in_rad_per_second == approx(1.4105, abs=3 * 0.0006)
    assert in_rad_per_second / (1e3 * setup.wf_fields[1]) == approx(88.249, abs=0.003)


def test_d6_the_papers_arctangent_is_wrong_beyond_a_quarter():
    literal = naive.Cosy(momentum=3000, amplification=0)
    _, b, c = literal.track(2)
    by_the_paper = -np.arctan(abs(np.linalg.norm(np.cross(b, c)) / (b @ c))) / (2 * np.pi)
    ours = sk.running_tune(sk.track(sk.cosy(momentum=3000, amplification=0), 2)).spin_tune.item()
    assert (ours, by_the_paper) == approx((naive.G * literal.gamma, -0.5 - ours))
    assert ours == approx(-0.2697, abs=5e-5)


def test_d6_off_resonance_the_motion_is_rabis():
    setup = sk.cosy(wf_angle=np.pi / 2, amplification=1e3, detuning=200)
    tracked = sk.track(setup, 10_000, spin=(0, 1, 0))
    driven, beat, time = 1409.7936, 2 * np.pi * 200, tracked.time.values
    rabi = np.hypot(driven, beat)
    assert tracked.spin_y.values == approx(
        1 - (driven / rabi) ** 2 * (1 - np.cos(rabi * time)), abs=5e-3
    )
    assert abs(tracked.spin_y - np.cos(driven * np.sin(beat * time) / beat)).max() > 1


def test_d6_three_quarters_of_a_turn_have_passed_s1():
    literal = naive.Cosy(chi1=0.1)
    ours = naive.spins(sk.track(sk.cosy(chi1=0.1), [0.75]))[0]
    assert ours == approx((literal.arc(0.5) @ literal.first)[:, 2], abs=1e-14)
    assert abs(ours - literal.arc(1.5)[:, 2]).max() > 0.04


@pytest.mark.parametrize(("wf_angle", "in_table"), [(-1, 521.890e-11), (1, 521.681e-11)])
def test_d7_a_fit_to_under_a_radian_comes_out_low_like_the_table(wf_angle, in_table):
    settings = {"edm": 1e-20, "wf_angle": wf_angle * DEGREE}
    literal = naive.Cosy(**settings)
    ours = sk.resonance_strength(sk.cosy(**settings)).strength.item()
    assert ours == approx(literal.strength, rel=1e-8, abs=0)
    assert 3e-4 < 1 - in_table / ours < 4.1e-4
    tracked = sk.track(sk.cosy(**settings, amplification=1e3), 20_000, points=200)
    angle = 2 * np.pi * 1e3 * ours * tracked.turn.values
    assert angle[-1] < 1
    start = (-wf_angle, 1, 0, 0)
    fitted, _ = curve_fit(
        lambda x, a, w, p, b: a * np.sin(w * x + p) + b, angle, tracked.spin_y, start
    )
    assert 1e-4 < 1 - abs(fitted[1]) < 4e-4


def test_d8_the_printed_fit_starts_with_the_spin_up():
    setup = sk.cosy(wf_angle=np.pi / 2, amplification=1e3)
    for start in (1, -1):
        tracked = sk.track(setup, 10_000, points=101, spin=(0, start, 0))
        as_printed = np.sin(1409.7817 * tracked.time.values + 0.4997 * np.pi)
        assert tracked.spin_y.values == approx(start * as_printed, abs=2e-3)
