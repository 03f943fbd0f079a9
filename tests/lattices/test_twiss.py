"""The rows that a table gives, whatever wrote it and however it is stored."""

import bz2
import gzip
import lzma
import math
import re

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.lattices.twiss.table import read_twiss
from tests.judges import naive
from tests.judges.optics import FOLDER
from tests.lattices.peers import KINDS

OFFSET = FOLDER / "offset.tfs"
TEXT = OFFSET.read_text()
NUMBER = re.compile(r"(?<= )-?\d[\d.]*(e[-+]\d+)?(?=\s)")


def rewritten(write, text=TEXT):
    return NUMBER.sub(lambda number: write(float(number[0])), text)


def axis(path, **options):
    return naive.axes(sk.spin_orbit(sk.read_tfs(path, **options)))


@pytest.mark.parametrize("packing", [gzip, bz2, lzma])
def test_a_compressed_table_is_read_whole_or_refused(saved, packing):
    packed = packing.compress(TEXT.encode())
    assert sk.read_tfs(saved(packed)) == sk.read_tfs(OFFSET)
    with pytest.raises(sk.InputError, match="cut off or damaged"):
        sk.read_tfs(saved(packed[:-20]))


def test_hexadecimal_numbers_are_exact(saved):
    assert sk.read_tfs(saved(rewritten(lambda x: x.hex().upper()))) == sk.read_tfs(OFFSET)


def test_json_cells_with_quotes_inside_are_passed_over(saved):
    path = FOLDER / "tilted-xtrack.tfs"
    cell = r'"[[{\"__complex__\": [1.0, 2e-3]}, {\"a b\": []}]]"'
    text = re.sub(r'^ "', f' {cell} "', path.read_text(), flags=re.MULTILINE)
    text = text.replace("* NAME", "* SPIN_EIGENVECTORS NAME").replace("$ %s", "$ %s %s")
    assert sk.read_tfs(saved(text)) == sk.read_tfs(path)


def test_six_significant_digits_are_enough(saved):
    text = TEXT.replace(" 113.6", " 113.60004")  # so that the positions are rounded too
    path = saved(rewritten("{:.6g}".format, text))
    assert axis(path) == pytest.approx(axis(OFFSET), abs=2e-9)
    assert sk.read_tfs(path).spin_tune == pytest.approx(sk.read_tfs(OFFSET).spin_tune, abs=1e-11)
    assert "only 6 significant digits" in sk.read_tfs(path).notes[0]


@pytest.mark.parametrize(
    "write, message",
    [
        ("{:.6f}".format, "rounded to 6 decimals.*SET, FORMAT"),
        ("{:.2f}".format, "rounded to 2 decimals"),
        (lambda x: repr(round(x, 6)), "rounded to 6 decimals"),
        ("{:.4g}".format, "only 4 significant digits"),
    ],
    ids=range(4),
)
def test_an_orbit_that_is_rounded_away_is_refused(saved, write, message):
    with pytest.raises(sk.InputError, match=message):
        sk.read_tfs(saved(rewritten(write)))


def test_an_orbit_that_is_rounded_a_little_says_so(saved):
    path = saved(rewritten("{:.9f}".format))
    assert axis(path) == pytest.approx(axis(OFFSET), abs=1e-8)
    assert "rounded to 9 decimals" in sk.read_tfs(path).notes[0]


@pytest.mark.parametrize(
    "start, message",
    [
        ("12:00 INFO a line of a log\n" * 5000, "not a TFS table"),
        ("@ NAME %s TRACK\n* NUMBER TURN X\n" + "1 2 3\n" * 20_000, "lacks the column"),
    ],
    ids=range(2),
)
def test_a_wrong_file_is_refused_before_its_end_is_read(saved, start, message):
    with pytest.raises(sk.InputError, match=message):
        sk.read_tfs(saved(gzip.compress(start.encode() * 3)[:-20]))


def test_ptcs_pt_is_read_as_its_orbit_shows_it_was_meant(saved):
    energy = math.hypot(970, naive.MASS) + 0.97
    with_time, without = (KINDS / f"ptc-time-{time}.tfs" for time in ("true", "false"))
    assert sk.read_tfs(with_time).gamma == pytest.approx(energy / naive.MASS, rel=1e-12)
    assert sk.read_tfs(without).momentum == pytest.approx(970.97, rel=1e-12)
    with pytest.raises(sk.InputError, match=r"TIME=FALSE.*DELTAP"):
        sk.read_tfs(saved(re.sub(r" 0\.001$", " 0.0015", without.read_text(), flags=re.MULTILINE)))
    stated = re.sub(r"(DELTAP +%le +)0", r"\g<1>0.001", without.read_text())
    assert sk.read_tfs(saved(stated)).momentum == pytest.approx(970.97, rel=1e-12)


def test_xtracks_slices_of_solenoids_and_straight_bends_are_the_whole_magnets():
    whole, sliced = KINDS / "xtrack-rbends.tfs", KINDS / "xtrack-sliced.tfs"
    assert axis(sliced) == pytest.approx(axis(whole), abs=1e-9)
    assert sk.read_tfs(sliced)["b3.angle"] == pytest.approx(math.tau / 6)


@pytest.mark.parametrize(
    "forwards, backwards", [("counter-clockwise", "bv"), ("xtrack", "xtrack-reverse")]
)
def test_a_table_that_runs_against_the_beam_gives_the_beams_own_rows(forwards, backwards):
    real, turned = (read_twiss(KINDS / f"{name}.tfs") for name in (forwards, backwards))
    assert "runs against the beam" in turned.notes[-1]
    columns = "ANGLE TILT E1 E2 K0SL K1L K1SL K2L KSI KS HKICK VKICK ROT_S_RAD"
    for one, other in zip(real.rows[1:-1], turned.rows[1:-1], strict=True):
        assert (one.name, one.length) == (other.name, pytest.approx(other.length))
        assert np.abs(one.orbit - other.orbit).max() < 1e-9  # MAD-X's maps are of second order
        for column in set(columns.split()) & one.cells.keys():
            assert one.cells[column] == pytest.approx(other.cells[column]), (one.name, column)
    assert turned.header == pytest.approx(real.header)


def test_faces_that_madx_let_focus_the_wrong_way_are_refused(saved):
    text = re.sub(r" 0\.2 0\.3 ", " -0.2 -0.3 ", re.sub(" +", " ", (KINDS / "bv.tfs").read_text()))
    with pytest.raises(sk.InputError, match=r"wrong way.*K0=ANGLE/L"):
        sk.read_tfs(saved(text))


def test_a_cell_that_a_padded_row_lacks_is_found_among_columns_that_are_not_used(saved):
    lines = [line.split() for line in TEXT.splitlines() if line[0] not in "@$"]
    padded = ["".join(f"{cell:>24}" for cell in [*cells, *"0000"]) for cells in lines]
    padded[0] = " ".join([*lines[0], *"ABCD"])
    whole = "@ PC %le 0.97\n" + "\n".join(padded)
    assert (axis(saved(whole)) == axis(OFFSET)).all()
    with pytest.raises(sk.InputError, match="line 12 has 21 values for 22 columns"):
        sk.read_tfs(saved(whole.replace(padded[10], padded[10][:72] + " " * 24 + padded[10][96:])))
