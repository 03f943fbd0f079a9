"""Measured maps as people save them, and the command that fits them."""

import io
import json
import re
import zipfile

import numpy as np
import openpyxl
import pytest

import spinkernel as sk
from spinkernel.cli import main
from spinkernel.tables.reading import Column, read_table
from tests.judges import naive

PHI0, CHI0 = 1.5e-3, -2.0e-3
HEADER = ["wf_angle [mrad]", "chi1 [mrad]", "strength", "strength_err"]


def simulated_rows():
    """The paper's paraboloid with 2% noise, as text."""
    ring, noise = naive.Cosy(), np.random.default_rng(5)
    rows = []
    for phi in (-4.125, -1.5, 1.25, 4.0, 6.5):
        for chi in (-6.5, -3.0, 0.0, 2.5):
            along = chi * 1e-3 / (2 * np.sin(np.pi * ring.tune)) + CHI0
            true = abs(ring.psi) / (4 * np.pi) * np.hypot(phi * 1e-3 - PHI0, along)
            measured = true * (1 + 0.02 * noise.normal())
            rows.append([str(phi), str(chi), f"{measured:.5e}", f"{0.02 * true:.2e}"])
    return rows


ROWS = simulated_rows()
NUMBERS = np.array(ROWS, float)


def table(header=HEADER, rows=ROWS, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in [header, *rows])


def scaled(*factors):
    return [[repr(float(value)) for value in row] for row in NUMBERS * factors]


def with_cell(row, column, text):
    rows = [list(cells) for cells in ROWS]
    rows[row][column] = text
    return rows


def workbook(*sheets, change=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    if change:
        change(book.worksheets[-1])
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def with_calculated_formula():
    """As a spreadsheet program saves it: openpyxl stores no value beside a formula."""
    plain = workbook(CELLS, change=lambda sheet: sheet.cell(2, 1, "=-33/8"))
    with (
        zipfile.ZipFile(io.BytesIO(plain)) as old,
        zipfile.ZipFile(out := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb"</f><v\s*(/>|></v>)", b"</f><v>-4.125</v>", old.read(name))
            )
    return out.getvalue()


def in_percent(sheet):
    for row, (_, _, strength, error) in enumerate(NUMBERS, 2):
        sheet.cell(row, 4, error / strength).number_format = "0.0%"


CLEAN = table()
CELLS = [HEADER, *NUMBERS.tolist()]
MICRO = table(["wf_angle (µrad)", "chi1/°", *HEADER[2:]], scaled(1e3, 0.18 / np.pi, 1, 1))
RELATIVE = [[*row[:3], repr(100 * float(row[3]) / float(row[2]))] for row in ROWS]
BARE = ["wf_angle", "chi1", "strength", "strength_err"]
NANO = scaled(1, 1, 1e9, 1e9)

FORMS = {
    "tabs": table(delimiter="\t"),
    "semicolons": table(delimiter=";"),
    "decimal commas": table(delimiter=";").replace(".", ","),
    "decimal commas and tabs": table(delimiter="\t").replace(".", ","),
    "quoted decimal commas": table(rows=[[f'"{c}"'.replace(".", ",") for c in r] for r in ROWS]),
    "aligned": "".join("".join(f"{c:>18}" for c in row) + "\n" for row in [HEADER, *ROWS]),
    "single spaces": table(["phi / mrad", "chi1 (mrad)", "eps", "sigma"], delimiter=" "),
    "aligned, long names": table(
        ["WF angle [mrad]", "solenoid angle [mrad]", "resonance strength", "error"], delimiter="   "
    ),
    "savetxt": "# " + table(delimiter=" "),
    "xlsx": workbook(CELLS),
    "xlsx, text cells": workbook([HEADER, *ROWS]),
    "xlsx, offset, second sheet": workbook(
        [["log"]], [["Run 5"], [], *([None, *r] for r in CELLS)]
    ),
    "xlsx, formula": with_calculated_formula(),
    "xlsx, percent format": workbook(CELLS, change=in_percent),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": MICRO.encode("utf-16"),
    "UTF-16 without a mark": MICRO.encode("utf-16-be"),
    "Windows-1252": MICRO.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "comments": "# wf_angle chi1 strength\n" + CLEAN.replace("\n1.25", "\n# day 2, 3\n1.25"),
    "comments behind rows": table(rows=[[*r[:3], r[3] + " # fill 1, 2"] for r in ROWS]),
    "title": "Map of strength against wf_angle and chi1\nRun 5\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "extra columns": table(["run", *HEADER, "remark"], [["7", *r, '"a, b"'] for r in ROWS]),
    "remarks on some rows": table([*HEADER, "remark"], [[*ROWS[0], "beam lost"], *ROWS[1:]]),
    "ditto marks": table([*HEADER, "remark"], [[*row, '"'] for row in ROWS]),
    "line break in a heading": table(['"wf_angle\n[mrad]"', *HEADER[1:]]),
    "column order": table(HEADER[::-1], [row[::-1] for row in ROWS]),
    "case and spaces": table([" WF_ANGLE  [MRAD] ", "Chi1[mrad]", " Strength", "STRENGTH ERR "]),
    "aliases": table(["phi_WF [mrad]", "chi_sol [mrad]", "epsilon", "sigma"]),
    "Greek": table(["φ in mrad", "χ₁_mrad", "|ε|", "σ(ε)"]),
    "plus-minus": table([*HEADER[:3], "+/-"]),
    "degrees": table(["wf_angle (deg)", "chi1 °", *HEADER[2:]], scaled(*[0.18 / np.pi] * 2, 1, 1)),
    "Greek mu": MICRO.replace("µ", "\N{GREEK SMALL LETTER MU}"),
    "row of units": table(BARE, [["mrad", "[mrad]", "1e-9", "1e-9"], *NANO]),
    "row of dashes": table(rows=[["-", "-", "", ""], *ROWS]),
    "units in cells": table(BARE, [[f"{a} mrad", f"{b}mrad", c, d] for a, b, c, d in ROWS]),
    "Unicode minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "Fortran": CLEAN.replace("e-", "D-"),
    "times ten": CLEAN.replace("e-09", "×10⁻⁹"),
    "scale factor": table([*HEADER[:2], "strength [10^-9]", "error / 1e-9"], NANO),
    "error in percent": table([*HEADER[:3], "error (%)"], RELATIVE),
    "two files joined": table(rows=ROWS[:7]) + table(rows=ROWS[7:]),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "map.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="module")
def clean_fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "map.csv"
    path.write_text(CLEAN)
    return sk.fit_map(sk.read_map(path))


def test_the_clean_file_gives_the_axis_that_was_put_in(clean_fit):
    assert abs(clean_fit.phi0.n - PHI0) < 3 * clean_fit.phi0.s < 1e-4
    assert abs(clean_fit.chi0.n - CHI0) < 3 * clean_fit.chi0.s < 1e-4


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_fit(write, clean_fit, form):
    measured = sk.read_map(write(FORMS[form]))
    read = np.column_stack([measured[name].values for name in BARE])
    np.testing.assert_allclose(read, NUMBERS * [1e-3, 1e-3, 1, 1], rtol=1e-14)
    fit = sk.fit_map(measured)
    assert fit.phi0.n == pytest.approx(clean_fit.phi0.n, rel=1e-8, abs=0)
    assert fit.chi0.s == pytest.approx(clean_fit.chi0.s, rel=1e-8, abs=0)


REFUSED = {
    "no unit": (table(BARE), r"column 1 \('wf_angle'\): it has no unit.*--angle-unit"),
    "unknown unit": (table(["wf_angle [A]", *HEADER[1:]]), "unit 'A' cannot be used"),
    "strength in Hz": (table([*HEADER[:2], "strength [Hz]", "err"]), "revolution frequency"),
    "times a factor": (table([*HEADER[:2], "strength ×10^9", "err"]), "were multiplied, or"),
    "factor on one": (table([*HEADER[:2], "strength [1e-9]", "err"]), "what this error is in"),
    "both in percent": (table([*HEADER[:2], "eps [%]", "err [%]"]), "what this error is in"),
    "squared": (table([*HEADER[:2], "ε²", "err"]), "no column strength"),
    "negated": (table(["-phi [mrad]", *HEADER[1:]]), "no column wf_angle"),
    "two matches": (
        table([*HEADER[:3], "epsilon"]),
        "column 3 .* and column 4 .* both be strength",
    ),
    "empty cell": (table(rows=with_cell(3, 2, "")), r"line 5, column 3 \('strength'\): .* empty"),
    "text": (table(rows=with_cell(0, 1, "n/a")), "line 2, column 2 .*'n/a' is not a finite"),
    "NaN": (table(rows=with_cell(4, 2, "nan")), "line 6, column 3 .* not a finite"),
    "overflow": (table(rows=with_cell(4, 2, "1e999")), "line 6, column 3 .* not a finite"),
    "underscore": (table(rows=with_cell(4, 0, "1_5")), "line 6, column 1 .* not a finite"),
    "error value": (table(rows=with_cell(4, 0, "#DIV/0!")), "line 6, column 1 .*#DIV/0!"),
    "zero error": (table(rows=with_cell(5, 3, "0")), "line 7, column 4 .* above 0"),
    "negative error": (table(rows=with_cell(5, 3, "-1e-11")), "line 7, column 4 .* above 0"),
    "thousands": (table(rows=with_cell(1, 0, '"1,250"')), "line 3, .* can be 1.25 or 1250"),
    "thousands, dots": (
        table(delimiter=";").replace(".", ",").replace("1,25;", "1.250;"),
        "line 10, .* can be 1.25 or 1250",
    ),
    "other unit in a cell": (table(rows=with_cell(1, 0, "1 deg")), "line 3, .* cell is in deg"),
    "bare decimal commas": (CLEAN.replace(".", ","), "line 2: 8 cells.* decimal mark"),
    "missing cell": (table([*HEADER, "run"], [[*ROWS[0], "1"], [*ROWS[1][1:], "2"]]), "line 3: 4"),
    "footer": (CLEAN + "end of run\n", "line 22: 1 cell"),
    "row above the header": (",".join(ROWS[0]) + "\n" + CLEAN, "line 1: .* above the header"),
    "second header": (CLEAN + CLEAN.replace("mrad", "deg"), "line 22: a second header"),
    "second header, commented": (CLEAN + "# " + CLEAN.replace("mrad", "deg"), "a second header"),
    "cut in a row": (CLEAN[:-14], "line 21: 3 cells.* cut off"),
    "cut in an exponent": (CLEAN[:-2], "line 21, column 4 .* cut off"),
    "cut in a number": (CLEAN[:-6], "line 21, column 4 .* cut off"),
    "no header": (table(ROWS[0]), "no header line"),
    "no rows": (table(rows=[]), "no rows"),
    "nothing": ("", "is empty"),
    "binary": (bytes(range(256)), "not a table"),
    "two sheets": (workbook(CELLS, CELLS), "'Sheet' and sheet 'Sheet1' both"),
    "uncalculated formula": (
        workbook(CELLS, change=lambda sheet: sheet.cell(3, 2, "=1+1")),
        "line 3, column B .* save its values",
    ),
    "cut workbook": (workbook(CELLS)[:2000], "cut off"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_ambiguous_or_broken_is_named(write, case):
    content, message = REFUSED[case]
    with pytest.raises(sk.InputError, match=message):
        sk.read_map(write(content))


def test_angle_unit_serves_only_columns_without_one(write):
    measured = sk.read_map(write(table([BARE[0], *HEADER[1:]])), angle_unit="deg")
    np.testing.assert_allclose(measured.wf_angle, np.radians(NUMBERS[:, 0]), rtol=1e-15)
    np.testing.assert_allclose(measured.chi1, NUMBERS[:, 1] / 1e3, rtol=1e-15)
    with pytest.raises(sk.InputError, match="angle_unit: the unit 'grad'"):
        sk.read_map(write(CLEAN), angle_unit="grad")


def test_a_first_row_of_powers_of_ten_is_no_row_of_units(write):
    measured = sk.read_map(write(table(rows=[["1.0D0", "1.0D0", "1.0D-09", "1.0D-11"], *ROWS])))
    assert measured.strength.values.tolist() == [1e-9, *NUMBERS[:, 2]]


def test_what_is_not_used_is_listed(write):
    rows = [[*row, "7", "TRUE" if index else "false"] for index, row in enumerate(ROWS)]
    rows[2][0] = "# " + rows[2][0]
    measured = sk.read_map(write(table([*HEADER, "run", "ok"], rows)))
    assert measured.attrs["notes"].splitlines() == [
        "Rows that are commented out are not used: line 4.",
        "Columns that are not used: 'run'.",
    ]
    assert sk.fit_map(measured).data.sizes["point"] == len(ROWS) - 2


def test_text_columns_lengths_and_grouped_digits(write):
    columns = [Column("name", None), Column("dx", "m", required=False), Column("roll", "rad")]
    content = "Name;dx;roll [µrad];by\nNA;1.234,5;1 000;x\n007;2;0,5;y\n"
    read = read_table(write(content), columns, {"m": "mm"})
    assert read.values["name"].tolist() == ["NA", "007"]
    np.testing.assert_allclose(read.values["dx"], [1.2345, 0.002], rtol=1e-15)
    np.testing.assert_allclose(read.values["roll"], [1e-3, 5e-7], rtol=1e-15)
    assert (read.unused, read.lines) == (["by"], [2, 3])


@pytest.fixture
def fit_command(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["fit", *map(str, arguments)])
        printed = capsys.readouterr()
        if stop.value.code:
            return stop.value.code, printed.err
        return json.loads(printed.out) if "--json" in arguments else printed.out

    return run


def is_report_of(fit, printed):
    # uncertainties adds up a covariance in no fixed order, so its last digit varies.
    np.testing.assert_allclose(printed["covariance"], fit.covariance, rtol=1e-12)
    return printed == fit.to_dict() | {"covariance": printed["covariance"]}


def test_the_command_reports_the_fit(write, fit_command, clean_fit, tmp_path):
    path = write(table(BARE))
    status, message = fit_command(path)
    assert status == 2 and "--angle-unit" in message
    text = fit_command(path, "--angle-unit", "mrad", "--plot", tmp_path / "map.png")
    assert all(word in text for word in ("phi0", "covariance", "χ²/ndf", "95%", "radial"))
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert is_report_of(clean_fit, fit_command(path, "--angle-unit=mrad", "--json"))


def test_the_commands_options_reach_the_fit(write, fit_command, tmp_path):
    path, out = write(CLEAN), tmp_path / "out.csv"
    choices = ["--tilt-systematic=1mrad", "--form=circular", "--unweighted", "--json"]
    fit = sk.fit_map(
        sk.read_map(path),
        sk.cosy(momentum=980),
        form="circular",
        weighted=False,
        tilt_systematic=1e-3,
    )
    assert is_report_of(fit, fit_command(path, "--momentum=980", "--out", out, *choices))
    assert is_report_of(fit, fit_command(out, *choices))
    status, message = fit_command(out, "--out", out)
    assert status == 2 and "would overwrite" in message


def test_a_saved_result_keeps_its_setup_but_for_the_given_options(fit_command, tmp_path):
    ring = [*sk.cosy().elements[:-1], sk.Dipole("X", 0.0), sk.WienFilter()]
    setup = sk.cosy(elements=ring, particle="proton", momentum=800, edm=1e-18)
    grid = np.linspace(-1e-3, 1e-3, 4)
    strengths = sk.resonance_strength(setup, scan={"wf_angle": grid, "chi1": grid, "chi2": [0]})
    sk.save(strengths, path := tmp_path / "map.nc")
    assert fit_command(path, "--json")["edm"]["value"] == pytest.approx(1e-18, rel=1e-4, abs=0)
    changed = fit_command(path, "--json", "--edm-sign=bmt", "--set", "X.roll=1mrad")
    assert changed["edm"]["value"] == pytest.approx(-1e-18, rel=1e-4, abs=0)
    status, message = fit_command(path, "--chi2=1deg")
    assert status == 2 and "chi2 was scanned" in message
    sk.save(sk.spin_orbit(setup), path)
    assert "is not a map" in fit_command(path)[1]
