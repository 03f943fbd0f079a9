"""Files of each released format, which every later release must open. Never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import spinkernel as sk

FORMAT_1 = Path(__file__).parent / "data" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
FORMAT_3 = FORMAT_1.with_name("format-3")
# Formats 1 and 2 lacked terms of the spin and of the maps whose share is the square of the orbit's
# slopes, which are up to 3e-4 in these files.
ON_AN_ORBIT = 1e-7


@pytest.mark.parametrize("name", ["lattice.nc", "elements.csv", "bunch.csv", "fill.csv"])
def test_a_result_opens_and_runs_again(name):
    stored, again = sk.load(FORMAT_1 / name), sk.run_study(FORMAT_1 / name)
    xr.testing.assert_allclose(
        stored, again, rtol=ON_AN_ORBIT if name == "lattice.nc" else 1e-9, atol=1e-12
    )


def test_a_study_runs():
    assert sk.run_study(FORMAT_1 / "study.toml").edm.n == pytest.approx(1e-18, rel=1e-4, abs=0)


@pytest.mark.parametrize("name", ["orbit.csv", "strength.nc", "bunch.csv", "frozen.nc"])
def test_a_result_of_format_2_opens_and_runs_again(name):
    stored, again = sk.load(FORMAT_2 / name), sk.run_study(FORMAT_2 / name)
    assert (stored.attrs["format"], stored.orbit_fault.dtype) == (2, np.int8)
    assert_close(stored, again)


def assert_close(stored, again, share=ON_AN_ORBIT):
    """To a share of each variable's largest value, since some are far smaller than others."""
    assert set(stored.variables) <= set(again.variables)
    for name, variable in stored.variables.items():
        if variable.dtype.kind != "f":
            assert variable.equals(again[name].variable)
        else:  # an error may itself be mere rounding
            size = np.abs(stored[str(name).removesuffix("_err")]).max()
            assert np.abs(again[name].variable - variable).max(skipna=False) <= share * size


def test_a_study_of_format_2_gives_its_saved_result():
    assert_close(sk.load(FORMAT_2 / "orbit.csv"), sk.run_study(FORMAT_2 / "study.toml"))


def test_a_fit_of_format_2_runs_again():
    fit = sk.run_study(FORMAT_2 / "fit.csv")
    assert_close(sk.load(FORMAT_2 / "fit.csv"), fit.data)
    assert (fit.edm.n, fit.edm_systematic) == pytest.approx((1e-18, 1e-19), rel=1e-4, abs=0)


def test_a_budget_of_format_2_runs_again():
    stored, again = sk.load(FORMAT_2 / "budget.csv"), sk.run_study(FORMAT_2 / "budget.csv")
    assert_close(stored, again.data.sel(setting=stored["setting"]))


def test_a_checkpoint_is_resumed_and_its_version_is_told(tmp_path):
    folder = Path(shutil.copytree(FORMAT_1 / "checkpoint", tmp_path / "checkpoint"))
    manifest = json.loads((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(json.dumps(manifest | {"begun by spinkernel": "0.0"}))
    (kept,) = folder.glob("*.npz")
    setup, scan, inode = sk.cosy(edm=1e-18), {"chi1": np.arange(16) / 1024}, kept.stat().st_ino
    with pytest.warns(sk.ResultWarning, match=r"begun by spinkernel 0\.0"):
        resumed = sk.track(setup, 100, points=3, scan=scan, checkpoint=folder)
    xr.testing.assert_allclose(resumed, sk.track(setup, 100, points=3, scan=scan), atol=1e-13)
    assert (kept.stat().st_ino, len(list(folder.glob("*.npz")))) == (inode, 2)


def test_a_checkpoint_of_a_table_is_resumed_on_its_fixed_orbit_and_no_other(tmp_path):
    folder = Path(shutil.copytree(FORMAT_1 / "table-checkpoint", tmp_path / "checkpoint"))
    manifest = json.loads((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(json.dumps(manifest | {"begun by spinkernel": "0.0"}))
    (kept,) = folder.glob("*.npz")
    table, inode = FORMAT_1 / "table.tfs", kept.stat().st_ino
    options = {"points": 3, "scan": {"B.dy": np.arange(16) / 2**14}}
    setup = sk.read_tfs(table, edm=1e-18, orbit="fixed")
    changes = [{"K.kick_y": 0}, {"Q.dy": 1e-4}, {"B.k2l": 1}, {"WF.roll": 0.1}, {"edm": 0}]
    for other in (sk.read_tfs(table, edm=1e-18), *(setup.replace(**c) for c in changes)):
        with pytest.raises(sk.InputError, match="belongs to a different study"):
            sk.track(other, 100, checkpoint=folder, **options)
    with pytest.warns(sk.ResultWarning, match=r"begun by spinkernel 0\.0"):
        resumed = sk.track(setup, 100, checkpoint=folder, **options)
    xr.testing.assert_allclose(resumed, sk.track(setup, 100, **options), atol=1e-13)
    assert (kept.stat().st_ino, len(list(folder.glob("*.npz")))) == (inode, 2)


@pytest.mark.parametrize(
    ("name", "ring", "setting"),
    [
        ("optics-checkpoint", lambda: sk.cosy(optics=True), "QAD1.dy"),
        ("table-checkpoint", lambda: sk.read_tfs(FORMAT_2 / "ring.tfs"), "B1.dy"),
    ],
)
def test_a_checkpoint_of_format_2_is_resumed_on_its_own_ring_alone(tmp_path, name, ring, setting):
    folder, scan = (
        Path(shutil.copytree(FORMAT_2 / name, tmp_path / name)),
        {setting: np.arange(16) / 2**16},
    )
    (kept,) = folder.glob("*.npz")
    inode, other = kept.stat().st_ino, {"CAV.voltage": 1} if "optics" in name else {"B1.roll": 1e-9}
    with pytest.raises(sk.InputError, match="belongs to a different study"):
        sk.spin_orbit(ring().replace(**other), scan=scan, checkpoint=folder)
    with pytest.warns(sk.ResultWarning, match=r"begun by spinkernel 0\.2"):
        resumed = sk.spin_orbit(ring(), scan=scan, checkpoint=folder)
    xr.testing.assert_allclose(resumed, sk.spin_orbit(ring(), scan=scan), atol=1e-8)
    assert (kept.stat().st_ino, len(list(folder.glob("*.npz")))) == (inode, 2)


@pytest.mark.parametrize(
    "name", ["particles.nc", "coherence.csv", "optics.nc", "axion.csv", "pilot.csv", "campaign.csv"]
)
def test_a_result_of_format_3_opens_and_runs_again(name):
    stored, again = sk.load(FORMAT_3 / name), sk.run_study(FORMAT_3 / name)
    assert stored.attrs["format"] == 3
    # The shifts and the chromaticities are second differences, so they have fewer digits.
    share = 1e-4 if name in ("coherence.csv", "optics.nc") else 1e-8
    assert_close(stored, again.data if name == "campaign.csv" else again, share)


@pytest.mark.filterwarnings("ignore:.*begun by spinkernel")
def test_a_checkpoint_of_format_3_is_resumed(tmp_path):
    folder = Path(shutil.copytree(FORMAT_3 / "checkpoint", tmp_path / "checkpoint"))
    (kept,) = folder.glob("*.npz")
    ring, inode = (
        sk.Setup.from_json((FORMAT_3 / "ring.json").read_text("utf-8")),
        kept.stat().st_ino,
    )
    beam = sk.Bunch(particles=3, emittance_x=1e-7, emittance_y=1e-7, momentum_spread=2e-5)
    scan = {"SF": np.arange(16) / 64}
    resumed = sk.spin_coherence(ring, beam, scan=scan, checkpoint=folder)
    assert_close(resumed, sk.spin_coherence(ring, beam, scan=scan), 1e-4)
    assert (kept.stat().st_ino, len(list(folder.glob("*.npz")))) == (inode, 2)
