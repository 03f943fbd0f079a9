"""A pickle names the modules of its classes, so those of a release must still be found."""

import gzip
import pickle
from pathlib import Path

import pandas as pd
import pytest

import spinkernel as sk

RELEASED = Path(__file__).parent / "data" / "released"


def loaded(name):
    return pickle.loads(gzip.decompress((RELEASED / f"253faa4-{name}.pickle.gz").read_bytes()))


def test_the_setups_of_a_release_load_and_run():
    old = loaded("setups")
    assert old["bunch"] == sk.Bunch(particles=7, time_spread=5e-8)
    assert old["hybrid"] == sk.edm_ring("hybrid")
    correction = sk.OrbitCorrection("BPM*", "SV*")
    today = {
        "corrected": sk.cosy(optics=True, correction=correction, **{"QAD1.dy": 2e-4}),
        "table": sk.read_tfs(RELEASED.with_name("format-2") / "ring.tfs"),
    }
    for name, setup in today.items():
        then, now = (sk.spin_orbit(ring.replace(edm=1e-18)) for ring in (old[name], setup))
        assert then.axis_x.item() == pytest.approx(now.axis_x.item(), rel=1e-6)
        assert sk.Setup.from_json(old[name].to_json()) == old[name]


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="was pickled with pandas 3")
def test_the_fits_of_a_release_load_and_show_themselves():
    pytest.importorskip("openturns")
    old = loaded("fits")
    assert old["map"].edm.n == pytest.approx(1e-18, rel=1e-5, abs=0)
    assert old["tune_map"].axis_z2.n == pytest.approx(8.83548e-5, rel=1e-5)
    result = old["tune_map"].result
    assert result.eval() == pytest.approx(result.best_fit, abs=1e-12)
    assert old["budget"].spread == pytest.approx(1.494e-19, rel=1e-3, abs=0)
    for fit in old.values():
        assert fit.ok and fit.title in repr(fit) and fit.to_dict()
    assert old["map"].plot().axes
