"""Workbooks whose formulas have no results, and files that are large but hold little or nothing."""

import re
import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

import spinkernel as sk
from spinkernel.tables import layout, sheets
from spinkernel.tables.reading import Column, read_table

COLUMNS = [Column("element", None), Column("roll", "rad")]
HEADER = ["element", "roll [mrad]", "remark"]
ASKS, CALCULATED = 'calcId="124519" fullCalcOnLoad="1"', 'calcId="191029"'
LOG = "2026-01-01 18:00:00 INFO bpm 17 x=0.123 y=0.456 status ok\n"


@pytest.fixture
def workbook(tmp_path):
    def write(rows, stored="", calculation=ASKS, formatted=()):
        """Every formula gets the ``stored`` result, which openpyxl cannot write."""
        book, plain, path = openpyxl.Workbook(), tmp_path / "plain.xlsx", tmp_path / "survey.xlsx"
        for row in rows:
            book.active.append(row)
        for cell in formatted:
            book.active[cell].number_format = "0.0"
        book.save(plain)
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                text = re.sub(
                    "<calcPr [^>]*>", f"<calcPr {calculation}/>", source.read(name).decode()
                )
                target.writestr(name, re.sub("</f><v ?(/>|></v>)", f"</f><v>{stored}</v>", text))
        return path

    return write


@pytest.mark.parametrize(
    ("stored", "calculation"),
    [("0", ASKS), ("", ASKS), ("", CALCULATED), ("7", 'calcMode="manual" calcCompleted="0"')],
)
@pytest.mark.parametrize(("row", "column"), [(["D1", "=0.35-0.1"], "B"), (['="D"&1', 1], "A")])
def test_a_formula_that_was_never_calculated_is_refused(workbook, stored, calculation, row, column):
    with pytest.raises(sk.InputError, match=rf"line 2, column {column}.*'=.*recalculate"):
        read_table(workbook([HEADER, row], stored, calculation), COLUMNS)


def test_so_are_the_other_cells_of_an_array_formula(workbook):
    rows = [["element", "remark", "roll [mrad]"], ["D1", ArrayFormula("B2:C2", "={1,2}"), 0]]
    with pytest.raises(sk.InputError, match=r"column C.*\{1,2\}.*recalculate"):
        read_table(workbook(rows, "0"), COLUMNS)


@pytest.mark.parametrize(("stored", "calculation"), [(0, CALCULATED), (2, CALCULATED), (2, ASKS)])
def test_a_formulas_result_is_read(workbook, stored, calculation):
    path = workbook([HEADER, ["D1", "=X1"], ["D2", 0]], stored, calculation)
    assert read_table(path, COLUMNS).values["roll"].tolist() == [stored * 1e-3, 0]


def test_a_formula_in_a_column_that_is_not_used_does_no_harm(workbook):
    path = workbook([HEADER, ["D1", 3, "=B2*2"]], "0")
    assert read_table(path, COLUMNS).values["roll"].tolist() == [3e-3]


def test_empty_cells_with_a_format_take_no_memory(workbook):
    path = workbook([HEADER, ["D1", 3], [], ["D2", 4]], formatted=["XFD2", "F20000"])
    tracemalloc.start()
    try:
        table = read_table(path, COLUMNS)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (table.lines, table.values["roll"].tolist()) == ([2, 4], [3e-3, 4e-3])
    assert peak < 5e6


@pytest.fixture
def small_beginning(monkeypatch):
    monkeypatch.setattr(sheets, "_BEGINNING", 2**12)


@pytest.mark.usefixtures("small_beginning")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (LOG, "no header line"),
        ("element,pitch\nD1,3\n", "no column roll"),
        ("element,roll [mrad]\nD1,3,4\n", "line 2: 3 cells"),
        ('{"element": "D1"}, ', "first line is over"),
        ("\x01\x02\x03\x04", "not a table in text"),
    ],
)
def test_a_wrong_file_is_refused_from_its_beginning(tmp_path, monkeypatch, line, message):
    monkeypatch.setattr(sheets, "_BYTES_PER_BYTE", 1e12)  # it cannot be read whole
    (tmp_path / "wrong.txt").write_text(line * 2**13)
    with pytest.raises(sk.InputError, match=message):
        read_table(tmp_path / "wrong.txt", COLUMNS)


def test_a_log_whose_every_line_names_a_column_is_searched_once(tmp_path, monkeypatch):
    asked, missing = [], layout.Header.missing
    monkeypatch.setattr(layout.Header, "missing", lambda *a: asked.append(1) or missing(*a))
    (tmp_path / "log.txt").write_text(LOG * 500)  # "ok" is a column of a map
    with pytest.raises(sk.InputError, match="no column strength"):
        sk.read_map(tmp_path / "log.txt")
    assert 500 < len(asked) < 20 * 500


@pytest.mark.usefixtures("small_beginning")
def test_a_wrong_workbook_is_refused_from_its_beginning(workbook, monkeypatch):
    path = workbook([[number] for number in range(2100)])
    monkeypatch.setattr(sheets, "_BYTES_PER_XML_BYTE", 1e12)  # it cannot be read whole
    with pytest.raises(sk.InputError, match="no header line"):
        read_table(path, COLUMNS)


@pytest.mark.usefixtures("small_beginning")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("comments", [0, 30, 68, 300])
def test_a_large_table_is_read_whole_wherever_its_beginning_ends(tmp_path, encoding, comments):
    rows = "".join(f'D{i},{i},"𝜑 in two\nlines"\n' for i in range(1000))
    text = f"# {LOG}" * comments + "element,roll [rad],remark\n" + rows
    (tmp_path / "survey.csv").write_text(text, encoding)
    assert read_table(tmp_path / "survey.csv", COLUMNS).values["roll"].tolist() == [*range(1000)]
