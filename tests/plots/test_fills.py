"""Pictures of scans of fills."""

import numpy as np
import pandas as pd
import pytest

import spinkernel as sk

RING = sk.cosy(edm=1e-18)


def asymmetry(fills):
    return ((fills.left - fills.right) / (fills.left + fills.right)).values


@pytest.mark.parametrize("as_scan", [dict, pd.DataFrame])
def test_a_few_fills_are_curves_named_by_their_settings(as_scan):
    fills = sk.simulate_fill(RING, 50, scan=as_scan({"momentum": [900.0, 970.0]}))
    upper, lower = sk.plot(fills).axes
    assert [line.get_xdata().tolist() for line in upper.lines] == fills.time.values.tolist()
    assert [line.get_ydata().tolist() for line in upper.lines] == asymmetry(fills).tolist()
    assert [line.get_ydata().tolist() for line in lower.lines] == fills.phase.values.tolist()
    assert [text.get_text() for text in upper.get_legend().texts] == ["900", "970"]
    assert upper.get_legend().get_title().get_text() == "momentum [MeV/c]"


def test_many_fills_are_the_rows_of_an_image():
    scan = {"wf_angle": [0.001, 0.002, 0.003], "chi1": [0, 0.001], "rf_phase": [0, 1.5]}
    fills = sk.simulate_fill(RING, 50, scan=scan)
    upper = sk.plot(fills.transpose(*scan, "turn")).axes[0]
    assert np.array_equal(upper.collections[0].get_array(), asymmetry(fills).reshape(12, 10))
    assert upper.get_yticklabels()[-1].get_text() == "0.003, 0.001, 1.5"
    assert upper.get_title() == "12 simulated fills"


def test_the_counts_alone_can_be_drawn():
    fill = sk.simulate_fill(RING, 50)
    assert len(sk.plot(fill[["left", "right"]]).axes) == 1
    assert len(sk.plot(fill.isel(turn=3)).axes) == 2
    with pytest.raises(sk.InputError, match="left and right"):
        sk.plot(fill[["left"]])
