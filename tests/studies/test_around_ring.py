"""compare, on DataFrames and on another code's orbit and axis around the ring."""

import json

import numpy as np
import pandas as pd
import pytest

import spinkernel as sk
from spinkernel.cli import main
from tests.lattices import peers
from tests.lattices.bmad_peer import KNOBS, recorded

RING = sk.cosy(optics=True, **{"QAF1.dy": 2e-4, "QAD2.dx": 2e-4, "D3.roll": 1e-4})
ALL = ["x", "px", "y", "py", "axis_x", "axis_y", "axis_z"]


def frame():
    return sk.closed_orbit(RING)[ALL].to_dataframe()


def test_tracked_spins_in_a_dataframe():
    ring = sk.cosy(chi1=0.3, amplification=1e4)
    spins = sk.track(ring, 50).to_dataframe()
    assert sk.compare(spins, ring).verdict == "agrees"
    spins.loc[20, "spin_y"] += 1e-6
    assert sk.compare(spins, ring).first_turn == 20
    spins.loc[7, "spin_x"] = np.nan
    with pytest.raises(sk.InputError, match=r"the DataFrame, line 7.*spin_x.*not a finite"):
        sk.compare(spins, ring)


def test_bmads_orbit_and_axis_with_its_repeated_names():
    tao, theirs = recorded()
    ring = sk.read_lattice(tao, knobs=KNOBS)
    table = pd.DataFrame(theirs, columns=[*ALL[:4], "n0_x", "n0_y", "n0_z"])
    table["name"] = [element.name.partition(":")[0] for element in ring.elements[:-1]]
    result = sk.compare(table, ring)
    assert (result.verdict, result.first_element) == ("differs", "RAISE")  # a patch's own frame
    table[["n0_x", "n0_y", "n0_z"]] *= -1
    result = sk.compare(table.drop(columns="y"), ring, tolerance=1e-7)
    assert result.convention == ("the axis points the other way",)
    assert result.verdict == "convention" and result.data.sizes["element"] == len(table)


def test_madxs_and_xtracks_own_tables():
    with peers.session(peers.elements(), errors=peers.ERRORS) as mad:
        ring, twiss = sk.read_lattice(mad), mad.twiss(tolerance=1e-12).dframe()
    assert sk.compare(twiss[["name", "s", *ALL[:4]]], ring).verdict == "agrees"
    line = peers.line(peers.elements())
    result = sk.compare(line.twiss4d().to_pandas()[["name", *ALL[:4]]], sk.read_lattice(line))
    assert result.convention == ("a row is at its element's entry",)


def test_rows_are_placed_by_s_and_a_difference_is_found_where_it_is():
    table = frame()
    assert sk.compare(table.reset_index(drop=True)[::3], RING).verdict == "agrees"
    table.loc["D7", "axis_z"] += 3e-6
    result = sk.compare(table, RING)
    assert (result.first_element, result.first_turn) == ("D7", None)
    assert result.max_deviation == pytest.approx(3e-6) and "at D7" in repr(result)
    assert "differs from D7" in sk.plot(result).axes[0].get_title()


def test_files_and_the_command_line(tmp_path, capsys):
    table = frame()[["y"]].rename(columns={"y": "y [mm]"}) * 1e3
    table.to_csv(path := tmp_path / "orbit.csv")
    result = sk.compare(path, RING)
    assert result.verdict == "agrees"
    sk.save(result, tmp_path / "comparison.nc")
    sk.save(sk.closed_orbit(RING), saved := tmp_path / "orbit.nc")
    assert sk.compare(saved).max_deviation == 0
    with pytest.raises(SystemExit, match="1"):
        main(["compare", str(path), "--optics", "--json"])
    assert json.loads(capsys.readouterr().out)["first_element"]


def test_the_axis_on_a_fixed_orbit():
    ring = sk.cosy(chi1=0.01)
    axis = sk.axis_around_ring(ring)
    assert sk.compare(axis.to_dataframe(), ring).verdict == "agrees"
    assert sk.compare(axis, ring.replace(chi1=0.0101)).verdict == "differs"


@pytest.mark.parametrize(
    "change, setup, message",
    [
        (lambda table: table, None, "give the setup"),
        (lambda table: table, sk.cosy(), "this ring's is fixed"),
        (lambda table: table[ALL].rename(index="no{}".format), RING, "no row of the DataFrame"),
        (lambda table: table[ALL].reset_index(drop=True), RING, "column"),
    ],
)
def test_a_table_that_cannot_be_compared(change, setup, message):
    with pytest.raises(sk.InputError, match=message):
        sk.compare(change(frame()), setup)
