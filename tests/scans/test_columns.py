"""Tables of points, however pandas holds them, and the labels of a result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spinkernel as sk
from spinkernel.scans import columns
from tests.scans.test_large_scans import SCAN, SETUP, assert_same_bits

NAMES = ["chi1", "D3.roll", "momentum"]
VALUES = np.random.default_rng(0).normal([0, 0, 970], 1e-3, (50, 3))

FORMS = {
    "by columns": lambda v: pd.DataFrame(dict(zip(NAMES, v.T, strict=True))),
    "by rows": lambda v: pd.DataFrame(v.copy(), columns=NAMES, copy=False),
    "backwards": lambda v: pd.DataFrame(v[::-1].copy(), columns=NAMES, copy=False).iloc[::-1],
    "in parts": lambda v: pd.DataFrame(dict(zip(NAMES, v.T.copy(), strict=True)), copy=False),
    "mixed": lambda v: pd.DataFrame(v, columns=NAMES).astype({"chi1": object}),
}


@pytest.fixture(params=["copied", "borrowed"])
def holding(request, monkeypatch):
    monkeypatch.setattr(columns, "_VALUES_AT_ONCE", 40)
    monkeypatch.setattr(columns, "_VALUES_PER_THREAD", 40)
    if request.param == "borrowed":
        monkeypatch.setattr(columns, "_MOST_COPIED_BYTES", 0)
    return request.param


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_a_table_gives_the_same(holding, form):
    scan = form(VALUES)
    result = sk.spin_orbit(SETUP, scan=scan)
    assert (np.transpose([result[name] for name in NAMES]) == VALUES).all()
    last = sk.spin_orbit(SETUP.replace(**dict(zip(NAMES, VALUES[-1], strict=True))))
    assert result.axis_x[-1].item() == last.axis_x.item()
    held = result["D3.roll"].values
    assert np.shares_memory(held, scan["D3.roll"].to_numpy()) == (holding == "borrowed")
    assert held.flags.writeable == (holding == "copied")


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("column", "bad"), [(0, np.inf), (1, np.nan), (1, -1e31), (2, -1.0)])
def test_a_bad_value_is_named_with_its_place(holding, form, column, bad):
    values = VALUES.copy()
    values[47, column] = bad
    with pytest.raises(sk.InputError, match=rf"{NAMES[column]} must be .*\(entry 47\)"):
        sk.spin_orbit(SETUP, scan=form(values))


def test_a_long_axis_is_copied_and_checked(holding):
    angles = np.linspace(0, 0.1, 300)
    result = sk.spin_orbit(SETUP, scan={"chi1": angles[::-1]})
    assert_same_bits(result, sk.spin_orbit(SETUP, scan={"chi1": angles[::-1].tolist()}))
    assert not np.shares_memory(result["chi1"].values, angles)
    angles[290] = np.nan
    with pytest.raises(sk.InputError, match=r"chi1 must be .*\(entry 290\)"):
        sk.spin_orbit(SETUP, scan={"chi1": angles})


def test_a_result_keeps_its_settings_when_the_table_changes(holding):
    if holding == "borrowed" and int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("pandas copies on writing only from version 3 on")
    scan = FORMS["by columns"](VALUES)
    result = sk.spin_orbit(SETUP, scan=scan)
    scan.iloc[:, :] = 1.0
    assert (result["chi1"].values == VALUES[:, 0]).all()


@pytest.mark.parametrize("scan", [None, SCAN, FORMS["by rows"](VALUES)])
def test_a_result_is_what_xarrays_own_constructor_gives(monkeypatch, scan):
    def results():
        return sk.track(SETUP, 4, scan=scan), sk.closed_orbit(sk.cosy(optics=True))

    direct = results()
    monkeypatch.setattr("spinkernel.scans.results._assembled", xr.Dataset)
    for ours, theirs in zip(direct, results(), strict=True):
        assert_same_bits(ours, theirs)
        assert (repr(ours), list(ours.variables)) == (repr(theirs), list(theirs.variables))
        assert list(ours.xindexes) == list(theirs.xindexes)
