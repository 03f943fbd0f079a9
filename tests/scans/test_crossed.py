"""A DataFrame that is crossed with a grid is the same as the DataFrame of all those points."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spinkernel as sk

RING = sk.cosy(optics=True, knobs=[sk.Knob("snake", {"chi1": 2e-3}, "A")])
ROWS = pd.DataFrame(
    np.random.default_rng(1).normal(0, 1e-4, (5, 2)), columns=["QAF1.dy", "D*.roll"]
)
GRID = {"snake": [0.0, 1, 2], "momentum": [970.0, 975]}


def test_it_equals_the_list_of_all_its_points():
    every = ROWS.merge(pd.MultiIndex.from_product(GRID.values(), names=GRID).to_frame(), "cross")
    crossed, listed = (sk.track(RING, [1, 100], scan=scan) for scan in ([ROWS, GRID], every))
    assert crossed.spin_y.dims == ("point", "snake", "momentum", "turn")
    assert crossed["D*.roll"].dims == ("point",) and crossed.time.dims == ("momentum", "turn")
    np.testing.assert_allclose(crossed.spin_y.values.reshape(30, 2), listed.spin_y, atol=1e-15)
    assert sk.spin_orbit(RING, scan=(ROWS, {})).identical(sk.spin_orbit(RING, scan=ROWS))


@pytest.mark.parametrize("count", [5, 50_000])  # whose pieces are runs of samples, and boxes
def test_it_is_resumed_from_a_checkpoint(tmp_path, count):
    rolls = np.random.default_rng(1).normal(0, 1e-4, (count, 2))
    scan = [pd.DataFrame(rolls, columns=["D1.roll", "D2.roll"]), {"chi1": [0, 0.1, 0.2]}]
    whole = sk.spin_orbit(sk.cosy(), scan=scan)
    for _ in range(2):
        assert sk.spin_orbit(sk.cosy(), scan=scan, checkpoint=tmp_path).identical(whole)
        next(tmp_path.glob("chunk*")).unlink()


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_it_is_saved_and_run_again_whole_or_in_part(tmp_path, ending):
    result, path = sk.spin_orbit(RING, scan=[ROWS, GRID]), tmp_path / f"result.{ending}"
    for part in (
        result,
        result.isel(point=1),
        result.sel(snake=1),
        result.isel(point=[3, 0]).transpose(),
    ):
        sk.save(part, path)
        xr.testing.assert_identical(sk.run_study(path), part)


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ([GRID, ROWS], r"\[DataFrame, mapping\] to cross the two, not a list \[dict, DataFrame\]"),
        ([ROWS, {"QAF1.dy": [0]}], "more than one column named 'QAF1.dy'"),
        ([ROWS[:0], GRID], "is empty"),
        ([pd.DataFrame(), GRID], "is empty"),
        ([ROWS, {"snake": 1}], "must be 1-D"),
    ],
)
def test_a_bad_crossing_is_refused(scan, message):
    with pytest.raises(sk.InputError, match=message):
        sk.spin_orbit(RING, scan=scan)
