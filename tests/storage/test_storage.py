"""save and load, in both forms."""

import csv
import json
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from xarray.core import indexing

import spinkernel as sk
from spinkernel.storage import long_csv, netcdf
from spinkernel.version import FORMAT

FORMAT_1 = Path(__file__).parents[1] / "data" / "format-1"
SETUP = sk.cosy(edm=1e-18, chi1=0.1, amplification=1e4)
STAMP = {"version": sk.__version__, "format": FORMAT}
FORMULAS = ["=1+1", "+x", "-x", "@SUM(A1)", " =x", "\t=x", "'=x", "a;=x", 'a,"=x', "a\n=x", "#a"]
GRID = [-1e-3, 0, 1e-3]

RESULTS = {
    "no dimension": lambda: sk.spin_orbit(SETUP),
    "one sample's turns": lambda: sk.track(SETUP, [0, 1.5, 10**12]),
    "grid": lambda: sk.track(SETUP, 4, scan={"momentum": [970, 900, 970], "D3.roll": [0, 1e-3]}),
    "points": lambda: sk.track(
        SETUP, 2, scan=pd.DataFrame({"momentum": [900, 970], "chi1": [0.1, 0.2]})
    ),
    "flags": lambda: sk.resonance_strength(SETUP, method="averaged", scan={"chi1": GRID}),
    "selected": lambda: sk.track(SETUP, 3, scan={"chi1": GRID, "edm": [0]}).isel(chi1=1),
    "transposed": lambda: sk.track(SETUP, 3, scan={"momentum": [900, 970]}).transpose("turn", ...),
    "odd": lambda: xr.Dataset(
        {
            "a/b c%41": ("element", [np.nan, np.inf, -np.inf, -0.0, 5e-324, 0.1 + 0.2]),
            "=count": (("element", "k"), np.arange(12).reshape(6, 2) + 2**62),
            "ok": ("k", [True, False], {"units": "s", "flag": None}),
        },
        {
            "element": ["NA", "", "1.50", "é φ", " x ", "nan"],
            "Q 1.roll": ("k", np.float32([0.1, 2])),
        },
        STAMP | {"notes": "a\nb", "empty": "", "yes": True, "coordinates": "x", "layout": [1, 2]},
    ),
}


@pytest.fixture(params=["nc", "csv"])
def path(request, tmp_path):
    return tmp_path / f"result.{request.param}"


def assert_same(loaded, saved):
    xr.testing.assert_identical(loaded, saved)
    assert list(loaded.data_vars) == list(saved.data_vars)
    for name, variable in saved.variables.items():
        assert loaded[name].dtype.kind == variable.dtype.kind
        if variable.dtype.kind != "U":
            assert loaded[name].values.tobytes() == variable.values.tobytes()


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("slab", [None, 3])
def test_a_result_comes_back_bit_for_bit(path, name, slab, monkeypatch):
    if slab:
        monkeypatch.setattr(netcdf, "_SLAB_ENTRIES", slab)
        monkeypatch.setattr(long_csv, "_SLAB_ROWS", slab)
    result = RESULTS[name]()
    sk.save(result, path)
    assert_same(sk.load(path), result)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")), st.floats(allow_nan=False))
def test_any_text_and_number_come_back_from_a_table(tmp_path_factory, text, number):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    data = xr.Dataset({"x": ("element", [number])}, {"element": [text]}, STAMP | {"notes": text})
    sk.save(data, path)
    assert_same(sk.load(path), data)


RESERVED = {
    **{"scale_factor": 1e3, "add_offset": 5.0, "missing_value": 0, "_FillValue": 2},
    **{"valid_max": 1, "valid_range": [0, 1], "least_significant_digit": 0, "_Unsigned": "true"},
    **{"bounds": "x", "calendar": "noleap", "dtype": "bool", "endian": "big", "_Encoding": "ascii"},
    **{"coordinates": "flag", "DIMENSION_LABELS": "a", "CLASS": "b", "grid_mapping": "count"},
}


def test_attributes_that_netcdf_reserves_change_no_number(path):
    columns = {"y": [0.0, 2.0], "count": [0, 2], "flag": [True, False], "text": ["a", "bc"]}
    variables = {name: ("x", values, RESERVED) for name, values in columns.items()}
    variables["text_letters"] = ("x", [1.0, 2.0], {"units": "days since 2020-01-01"})
    data = xr.Dataset(variables, {"x": ("x", [0.0, 2.0], RESERVED)}, STAMP | RESERVED)
    sk.save(data, path)
    assert_same(sk.load(path), data)
    if path.suffix == ".nc":
        with xr.open_dataset(path) as opened:
            assert opened["y"].values.tolist() == opened["count"].values.tolist() == [0, 2]


def test_such_an_attribute_in_an_older_file_changes_none_but_packed_data_are_unpacked(tmp_path):
    data = xr.Dataset({"y": ("x", [0.0, 2.0], {"scale_factor": 1e3})}, attrs={"format": 1})
    data.to_netcdf(tmp_path / "old.nc", engine="h5netcdf", encoding={"y": {"_FillValue": None}})
    assert_same(sk.load(tmp_path / "old.nc"), data)
    packing = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}
    data["y"].attrs = {}
    data.to_netcdf(tmp_path / "packed.nc", engine="h5netcdf", encoding={"y": packing})
    assert sk.load(tmp_path / "packed.nc")["y"].values.tolist() == [0, 2]


def test_other_programs_read_both_forms(tmp_path):
    result = RESULTS["grid"]()
    sk.save(result, tmp_path / "a.csv")
    sk.save(result, tmp_path / "a.nc")
    table = pd.read_csv(tmp_path / "a.csv", comment="#", dtype=str)
    assert list(table)[:4] == ["momentum [MeV/c]", "D3.roll [rad]", "turn", "time [s]"]
    assert list(map(float, table["spin_y"])) == result.spin_y.values.ravel().tolist()
    with xr.open_dataset(tmp_path / "a.nc") as opened:
        xr.testing.assert_identical(opened, result)
    stored = re.search("^# setup: (.*)", (tmp_path / "a.csv").read_text(), re.M)[1]
    assert json.loads(stored) == json.loads(SETUP.to_json())


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_is_a_formula_for_a_spreadsheet(tmp_path, delimiter):
    notes = {"notes": "a,=x;@y, -z", "more": ",".join(FORMULAS)}
    data = xr.Dataset({"=v": ("element", np.ones(11))}, {"element": FORMULAS}, STAMP | notes)
    sk.save(data, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert [cell for cell in cells if re.match(r"\s*[=+@-]", cell)] == []
    assert_same(sk.load(tmp_path / "a.csv"), data)


def test_a_fit_saves_its_data_and_the_setup_that_it_used(path):
    protons = sk.cosy(particle="proton", edm=1e-18)
    strengths = sk.resonance_strength(protons, scan={"wf_angle": GRID, "chi1": GRID})
    fit = sk.fit_map(strengths.drop_attrs(), protons)
    sk.save(fit, path)
    assert sk.fit_map(sk.load(path)).edm.n == fit.edm.n == pytest.approx(1e-18, rel=1e-4, abs=0)


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_files_of_format_1_are_still_read(ending):
    tracked = sk.load(FORMAT_1 / f"track.{ending}")
    assert tracked.spin_y.dims == ("momentum", "D3.roll", "turn")
    assert sk.Setup.from_json(tracked.attrs["setup"]) == SETUP
    again = sk.track(SETUP, 4, scan={"momentum": [900, 970], "D3.roll": [0, 1e-3]})
    xr.testing.assert_allclose(tracked, again, rtol=0, atol=1e-14)
    strengths = sk.read_map(FORMAT_1 / f"map.{ending}")
    assert strengths.ok.dtype == bool
    assert sk.fit_map(strengths).edm.n == pytest.approx(1e-18, rel=1e-4, abs=0)


def test_a_newer_format_is_refused(path, monkeypatch):
    monkeypatch.setattr("spinkernel.storage.saving.FORMAT", 99)
    sk.save(RESULTS["flags"](), path)
    with pytest.raises(sk.InputError, match=r"has format 99.*upgrade"):
        sk.load(path)


def test_a_file_cut_off_anywhere_is_refused(path):
    sk.save(RESULTS["points"](), path)
    whole = path.read_bytes()
    for size in [*range(0, len(whole), len(whole) // 40), *range(len(whole) - 30, len(whole))]:
        path.write_bytes(whole[:size])
        with pytest.raises(sk.InputError, match=r"cut off|not a result"):
            sk.load(path)


def test_foreign_files_are_refused(tmp_path):
    xr.Dataset({"x": 1.0}).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    for name, message in [("a.nc", "no format"), ("a.csv", "read_map"), ("b.nc", "no such file")]:
        with pytest.raises(sk.InputError, match=message):
            sk.load(tmp_path / name)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: rows[:-1], "29 rows, and was saved with 30"),
        (lambda rows: [*rows[:-2], rows[-1], rows[-2]], r"turn on line \d+ differs"),
        (lambda rows: [*rows[:-1], rows[-1] + ",7"], "9 cells, not 8"),
        (lambda rows: [*rows[:-1], rows[-1] + "x"], "x' for spin_z"),
        (lambda rows: [row.replace("[rad]", "[mrad]") for row in rows], "header is no longer"),
    ],
)
def test_an_edited_table_is_not_misread(tmp_path, edit, message):
    path = tmp_path / "a.csv"
    sk.save(RESULTS["grid"](), path)
    path.write_text("\n".join(edit(path.read_text().splitlines())) + "\n")
    with pytest.raises(sk.InputError, match=message):
        sk.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_that_an_editor_saved_again_loads(tmp_path, encoding):
    path, result = tmp_path / "a.csv", RESULTS["grid"]()
    sk.save(result, path)
    lines = path.read_text().splitlines()
    lines = [line if line[0] == "#" else "; ".join(line.split(",")[::-1]) for line in lines]
    path.write_bytes("\r\n".join(["sep=;", *lines, ";;", ""]).encode(encoding))
    assert_same(sk.load(path), result)


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        ([1], "a.nc", "a Dataset or a fit"),
        (xr.Dataset({"x": 1.0}), "a.txt", "must end in"),
        (xr.Dataset({"x": 1.0}), "nowhere/a.nc", "no folder"),
        (xr.Dataset({"x": 1j}), "a.csv", "complex"),
        (xr.Dataset({"x": 1.0}, attrs={"a": object()}), "a.nc", "attribute 'a'"),
        (xr.Dataset({"x": ("k", [])}), "a.csv", "empty"),
    ],
)
def test_what_cannot_be_saved_is_named(tmp_path, data, name, message):
    with pytest.raises(sk.InputError, match=message):
        sk.save(data, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_old_file(tmp_path):
    script = """
import resource, xarray, numpy, spinkernel
data = xarray.Dataset({"x": ("k", numpy.arange(1e5))})
for limit in (500, 3000, 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for name in ("a.nc", "a.csv"):
        try:
            spinkernel.save(data, name)
        except OSError as error:
            print(error)
"""
    for name in ("a.nc", "a.csv"):
        (tmp_path / name).write_text("old")
    run = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stdout.count(b"cannot write a.")) == (0, 6), run.stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old", "old"]


class Computed(xr.backends.BackendArray):
    """Entry (i, j) is i + j / 4, made when it is asked for."""

    dtype = np.dtype(float)

    def __init__(self, shape):
        self.shape = shape

    def __getitem__(self, key):
        def part(key):
            return np.add.outer(
                np.arange(self.shape[0])[key[0]], np.arange(self.shape[1])[key[1]] / 4
            )

        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, part)


def test_a_result_on_disk_is_saved_and_opened_in_little_memory(tmp_path, monkeypatch):
    shape = (1000, 4000)
    variable = xr.Variable(("point", "turn"), indexing.LazilyIndexedArray(Computed(shape)))
    data = xr.Dataset({"Q 1/x": variable}, {"method": ("point", ["turns"] * 1000)})
    monkeypatch.setattr(netcdf, "_SLAB_ENTRIES", 2**16)
    monkeypatch.setattr(netcdf, "fits", lambda size: False)
    sk.save(data.isel(turn=[0]), tmp_path / "imports.nc")
    sk.load(tmp_path / "imports.nc").close()
    tracemalloc.start()
    try:
        sk.save(data, tmp_path / "a.nc")
        with sk.load(tmp_path / "a.nc") as loaded:
            sk.save(loaded, tmp_path / "b.nc")
        with sk.load(tmp_path / "b.nc") as loaded:
            corner, method = loaded["Q 1/x"][-2:, -1].values, loaded.method[-1].item()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (corner.tolist(), method) == ([998 + 3999 / 4, 999 + 3999 / 4], "turns")
    assert peak < variable.nbytes / 8
