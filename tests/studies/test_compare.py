"""Checking another code: here the slow, literal one of the tests."""

import json
from pathlib import Path

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.cli import main
from tests.judges import naive

SETTINGS = {"edm": 1e-17, "chi1": 0.2, "wf_angle": 0.4, "rf_phase": 0.3, "amplification": 1e4}
SETUP = sk.cosy(**SETTINGS)
TURNS = np.arange(601)
START = (0.6, 0.0, 0.8)


def other_code(spin=START, **changes):
    return naive.Cosy(**SETTINGS | changes).track(TURNS[-1], spin)


@pytest.fixture
def write(tmp_path):
    def write(spins, turns=TURNS, digits="%.17g"):
        path, rows = tmp_path / "other.txt", np.column_stack([turns, spins])
        np.savetxt(path, rows, ["%.17g", *[digits] * 3], header="Turn Sx Sy Sz")
        return path

    return write


def test_an_independent_code_agrees(write):
    order = np.random.default_rng(1).permutation(TURNS)
    result = sk.compare(write(other_code()[order], order), SETUP)
    assert (result.verdict, result.first_turn, result.notes) == ("agrees", None, ())
    assert 0 < result.max_deviation < 1e-11


ONE_TURN = 2 * np.pi * naive.Cosy(**SETTINGS).tune
CONVENTIONS = {
    "the x axis is mirrored": lambda: (other_code() * [-1, 1, 1], TURNS),
    "the y axis is mirrored": lambda: (other_code() * [1, -1, 1], TURNS),
    "are its y, z, x": lambda: (other_code()[:, [2, 0, 1]], TURNS),
    "are its x, z, −y": lambda: (other_code()[:, [0, 2, 1]] * [1, -1, 1], TURNS),
    "sense of rotation": lambda: (other_code(clockwise=True), TURNS),
    "edm_sign": lambda: (other_code(edm=-1e-17), TURNS),
    "opposite sign": lambda: (other_code(amplification=-1e4), TURNS),
    "a sine": lambda: (other_code(rf_phase=0.3 - np.pi / 2), TURNS),
    "phase on turn 1": lambda: (other_code(rf_phase=0.3 - ONE_TURN), TURNS),
    "count from 1": lambda: (other_code(), TURNS + 1),
    "after the first turn": lambda: (other_code((0, 0, 1))[1:], TURNS[:-1]),
}


@pytest.mark.parametrize("words", CONVENTIONS)
def test_a_convention_is_recognised(write, words):
    result = sk.compare(write(*CONVENTIONS[words]()), SETUP)
    assert result.verdict == "convention"
    assert len(result.convention) == 1 and words in result.convention[0]
    assert result.max_deviation < 1e-11 and result.raw_deviation > 1e-3


def test_conventions_that_a_run_cannot_tell_apart_are_both_named(write):
    ring = sk.cosy(amplification=0)
    result = sk.compare(write(naive.Cosy(clockwise=True, amplification=0).track(600)), ring)
    assert "sense of rotation" in result.convention[0]
    assert any("cannot tell" in note and "x axis is mirrored" in note for note in result.notes)


@pytest.mark.parametrize(
    "changes",
    [{"edm": 0}, {"edm": 1.01e-17}, {"amplification": 2e4}, {"chi1": 0.3}, {"rf_phase": 0.31}],
)
def test_a_real_difference_is_not_passed_off_as_a_convention(write, changes):
    result = sk.compare(write(other_code(**changes)), SETUP)
    assert (result.verdict, result.convention, result.first_turn) == ("differs", (), 1)


def test_a_single_row_fits_no_convention_by_chance(write):
    for turn in range(1, 9):
        result = sk.compare(write(other_code(chi1=1.0)[[turn]], [turn]), SETUP)
        assert (result.verdict, result.convention) == ("differs", ())


@pytest.mark.parametrize("mirror", [1, -1])
def test_one_wrong_row_is_found_also_behind_a_convention(write, mirror):
    spins = other_code() * [mirror, 1, 1]
    for row in (433, 434):  # only one of two neighbours is in the sample that is searched
        wrong = spins.copy()
        wrong[row, 1] += 0.5
        result = sk.compare(write(wrong), SETUP)
        assert (result.verdict, result.first_turn) == ("differs", row)
        assert len(result.convention) == (mirror < 0)
        assert result.max_deviation == pytest.approx(0.5)


@pytest.mark.parametrize("clockwise", [False, True])
def test_another_spin_tune_is_estimated(write, clockwise):
    theirs = naive.Cosy(G=naive.G + 1e-7, clockwise=clockwise)
    result = sk.compare(write(theirs.track(600)), sk.cosy(clockwise=clockwise))
    assert any(f"off by {1e-7 * theirs.gamma:+.3g}" in note for note in result.notes)


@pytest.mark.parametrize("digits", ["%.6f", "%.5e"])
def test_the_tolerance_follows_the_printed_digits(write, digits):
    path = write(other_code(), digits=digits)
    assert (sk.compare(path, SETUP).verdict, sk.compare(path, SETUP).tolerance) == ("agrees", 2e-6)
    assert sk.compare(path, SETUP, tolerance=1e-9).verdict == "differs"


def test_a_spin_that_never_moves_does_not_agree(write):
    assert sk.compare(write(np.tile([0, 0, 1], (601, 1))), SETUP).verdict == "differs"


def test_an_effect_below_the_tolerance_is_pointed_out(write):
    result = sk.compare(write(naive.Cosy().track(600)), sk.cosy(edm=1e-26))
    assert result.verdict == "agrees"
    assert any(note.startswith("The EDM moves the spin by only") for note in result.notes)


def test_a_table_without_turn_0_needs_the_spin(write):
    path = write(other_code()[10::10], TURNS[10::10])
    assumed = sk.compare(path, SETUP)
    assert assumed.verdict == "differs" and "no turn 0" in assumed.notes[0]
    assert sk.compare(path, SETUP, spin=START).verdict == "agrees"


@pytest.mark.parametrize(
    ("turns", "spin", "message"),
    [
        ([0, 1, 1], START, "line 4, .* also on line 3"),
        ([0, -1], START, "line 3, .* 0 or more"),
        ([0], START, "only turn 0"),
        ([0, 1], (0, 0, 0), "zero vector"),
    ],
)
def test_bad_tables_are_named(write, turns, spin, message):
    with pytest.raises(sk.InputError, match=message):
        sk.compare(write([spin] * len(turns), turns))


def test_a_saved_track_brings_its_setup_and_spin(tmp_path):
    tracked = sk.track(SETUP, [5, 7.5, 10**6], scan={"spin_azimuth": [1], "chi2": [0.1, 0.2]})
    sk.save(tracked.isel(chi2=1), path := tmp_path / "a.nc")
    assert sk.compare(path).verdict == "agrees"
    sk.save(tracked, path)
    with pytest.raises(sk.InputError, match="a scan over chi2"):
        sk.compare(path)


def test_the_plot_shows_the_deviation(write):
    spins = other_code()
    spins[300:, 0] += 1e-3
    top, bottom = sk.plot(sk.compare(write(spins), SETUP)).axes
    assert "differs from turn 300" in top.get_title()
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), 1e-3 * (TURNS >= 300), atol=1e-11)


def test_the_command(tmp_path, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, capsys.readouterr().out

    reference, plain = tmp_path / "ref.csv", tmp_path / "plain.csv"
    run("track", "--chi1=5deg", "--turns=100", "--out", reference)
    status, text = run("compare", reference, "--json", "--out", tmp_path / "both.nc")
    assert (status, json.loads(text)["max_deviation"]) == (0, 0)
    assert "other_y" in sk.load(tmp_path / "both.nc")
    status, text = run("compare", reference, "--clockwise")
    assert status == 0 and "sense of rotation" in text

    lines = reference.read_text().splitlines(keepends=True)
    plain.write_text("".join(line for line in lines if not line.startswith("#")))
    assert run("compare", plain, "--chi1=5deg", "--tolerance=1e-20")[0] == 0
    status, text = run("compare", plain)
    assert status == 1 and "DIFFERS" in text and "on turn 1\n" in text


KINDS = Path(__file__).parents[1] / "data" / "lattices" / "kinds"
OTHER_RINGS = {
    "closed lattice": lambda: sk.read_tfs(KINDS / "misaligned.tfs"),
    "fixed lattice": lambda: sk.read_tfs(KINDS / "xtrack.tfs"),
    "reversed lattice": lambda: sk.read_tfs(KINDS / "misaligned.tfs").reversed(flip_magnets=True),
    "electric, with no driver": lambda: sk.edm_ring("prototype"),
}


@pytest.mark.parametrize("kind", OTHER_RINGS)
def test_every_verdict_is_reached_on_a_lattice_and_on_a_ring_with_no_driver(write, kind):
    ring = OTHER_RINGS[kind]().replace(edm=1e-17)

    def compared(theirs, signs=(1, 1, 1)):
        tracked = sk.track(theirs, TURNS[:41], spin=START)
        spins = np.column_stack([tracked.spin_x, tracked.spin_y, tracked.spin_z])
        result = sk.compare(write(spins * signs, TURNS[:41]), ring)
        return result.verdict, *result.convention

    assert compared(ring) == ("agrees",)
    assert compared(ring, (-1, 1, 1)) == ("convention", "the x axis is mirrored")
    assert compared(ring.replace(edm=2e-17)) == ("differs",)
