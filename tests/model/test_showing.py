"""A setup in a notebook: what it prints, what it completes, and its table of elements."""

from pathlib import Path

import numpy as np
import pytest

import spinkernel as sk
from tests.judges.bridge import drawn

DESIGN = sk.cosy(optics=True)
MOUNTED = DESIGN.replace(knobs=[*DESIGN.knobs, sk.Girder("G<1>", ["QSF1", "QSD1"])])
RING = MOUNTED.replace(SXF=0.25, **{"G<1>.dx": 1e-4, "QAF1.dy": 2e-4, "QAD2.dy": -3e-4})
TABLE = Path(__file__).parents[1] / "data" / "lattices" / "kinds" / "misaligned.tfs"


def test_the_repr_tells_errors_and_knobs_from_the_design():
    assert "error" not in repr(DESIGN) and repr(MOUNTED) == repr(DESIGN)
    assert repr(RING) == repr(DESIGN)[:-1] + (
        ", SXF=0.25, G<1>.dx=0.0001, 4 errors (largest: QSF1.dx=0.0001, QAD2.dy=-0.0003)>"
    )
    assert repr(sk.cosy(**{"D3.roll": 1e-4})).endswith("1 error (largest: D3.roll=0.0001)>")
    assert "F2.b_x=1e-09" in repr(sk.edm_ring("hybrid", **{"F2.b_x": 1e-9}))
    assert "table's orbit" in repr(sk.read_tfs(TABLE))


def test_the_html_has_the_beam_the_tunes_the_knobs_and_the_largest_errors():
    text, optics = RING._repr_html_(), sk.twiss(RING)
    for part in (
        "deuteron at 970 MeV/c",
        f"Qx = {optics.tune_x:.5f}, Qy = {optics.tune_y:.5f}, spin tune = {RING.spin_tune:.9g}",
        "0.25 1/m², on SX[1357].k2l",
        "G&lt;1&gt;.dx = 0.0001 m, under QSF1, QSD1",
        "QAD2.dy = -0.0003 m, QAF1.dy = 0.0002 m",
    ):
        assert part in text
    assert "spin tune = -0.16097" in sk.cosy()._repr_html_()
    assert "none: this ring is unstable" in DESIGN.replace(QAF=1)._repr_html_()


def test_a_large_ring_is_shown_briefly():
    ring = sk.edm_ring("electric")
    names = [e.name for e in ring.elements if e.name.startswith("Q")]
    ring = ring.replace(knobs=[sk.Girder(f"G{name}", [name]) for name in names])
    ring = ring.replace(**drawn(ring, {"[QE]*.d[xy]": 1e-6}, seed=1), **{"G*.roll": 1e-6})
    assert len(names) == 40 and len(repr(ring)) < 600 and len(ring._repr_html_()) < 4000


@pytest.mark.parametrize("ring", [RING, sk.cosy()], ids=["optics", "arcs"])
def test_every_key_that_completes_is_in_the_ring(ring):
    keys = ring._ipython_key_completions_()
    assert {"D3", "D3.roll", "chi1", "WF"} <= set(keys) and len(set(keys)) == len(keys)
    for key in keys:
        assert key in ring
        assert ring[key] is None or isinstance(ring[key], float | int) or ring[key].name == key
    assert "D*.roll" in ring
    assert not any(key in ring for key in ("D99", "D3.rol", "X*.dy", "", "particle", 3, None))


def test_knobs_complete_too():
    assert {"SXF", "G<1>.yaw"} <= set(RING._ipython_key_completions_()) and "SXF" in dir(RING)


def test_the_table_has_each_element_with_its_place_and_its_whole_settings():
    table, orbit = RING.to_dataframe(), sk.closed_orbit(RING)
    assert list(table.index) == list(orbit.element.values) and (table.s == orbit.s.values).all()
    assert table.loc["QSF1", ["kind", "girder", "dx"]].tolist() == ["Quadrupole", "G<1>", 1e-4]
    assert table.k2l["SX1"] == 0.25 and np.isnan(table.k1l["BPM1"])
    assert table.attrs["units"]["k1l"] == "1/m"
    paper, around = sk.cosy().to_dataframe(), sk.axis_around_ring(sk.cosy())
    assert paper.s["D7"] == around.s.sel(element="D7") and paper.s["WF"] == sk.cosy().circumference
    assert "Quadrupole" in set(sk.read_tfs(TABLE).to_dataframe().kind)
