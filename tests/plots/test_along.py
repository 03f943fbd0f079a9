"""Pictures against s show the ring's magnets, and say which curve is which sample."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import spinkernel as sk

RING = sk.cosy(optics=True, **{"QAF1.dy": 2e-4})


def drawn(result):
    figure = sk.plot(result)
    figure.savefig(io.BytesIO(), dpi=30)
    return figure.axes


def boxes(axes):
    (strip,) = axes[0].child_axes
    return [path.get_extents().extents for path in strip.collections[0].get_paths()]


def test_the_strip_has_each_magnet_in_its_place_even_for_a_few_elements():
    orbit = sk.closed_orbit(RING)
    for shown in (orbit, orbit.sel(element=["BPM1", "BPM2"]), sk.axis_around_ring(RING)):
        found = boxes(drawn(shown))
        for name, bottom, top in [("QAF1", 0, 1), ("QAD3", -1, 0), ("D5", -0.5, 0.5)]:
            end = orbit.s.sel(element=name).item()
            expected = [end - RING[name].length, bottom, end, top]
            assert sum(np.allclose(box, expected) for box in found) == 1
    assert len(boxes(drawn(sk.axis_around_ring(sk.cosy())))) == 24 + 2
    assert not drawn(orbit.drop_attrs())[0].child_axes


def test_a_few_curves_have_a_legend_of_their_values():
    orbit = sk.closed_orbit(RING, scan={"QAD1.dy": [0, 1e-4], "QAF": [0, 1e-3, 2e-3]})
    x, y, *_ = drawn(orbit.transpose("element", ...))
    assert x.get_legend().get_title().get_text() == "QAD1.dy [m],\nQAF [1/m]"
    (line,) = (line for line in y.lines if line.get_label() == "0.0001, 0.001")
    assert y.get_ylabel() == "y [mm]"
    np.testing.assert_allclose(line.get_ydata(), 1e3 * orbit.y[1, 1])


def test_many_curves_are_coloured_by_their_value():
    shifts = np.linspace(0, 1e-4, 60)
    y, bar = drawn(sk.closed_orbit(RING, scan={"QAD1.dy": shifts})[["y"]])
    assert bar.get_ylabel() == "QAD1.dy [m] (50 of 60 curves)" and bar.get_ylim() == (0, 1e-4)
    assert tuple(y.lines[49].get_color()) == plt.get_cmap("viridis")(1.0)
    points = pd.DataFrame({"QAD1.dy": shifts[:8], "QAD2.dy": shifts[:8]})
    assert drawn(sk.closed_orbit(RING, scan=points))[-1].get_ylabel() == "sample"


@pytest.mark.parametrize("scan", [None, {"BPM1.dy": [0, 1e-4]}])
def test_readings_are_drawn_as_dots(scan):
    line = drawn(sk.closed_orbit(RING, scan=scan)[["reading_y"]])[0].lines[0]
    assert line.get_marker() == "." and np.isfinite(line.get_ydata()).sum() == 28
