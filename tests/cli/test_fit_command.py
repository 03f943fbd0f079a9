"""``spinkernel fit``: from raw data, with a known ring, and with a budget."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.cli import main
from tests.fits import campaigns

GRID = np.linspace(-2e-3, 2e-3, 5)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        return err if stop.value.code else json.loads(out)

    return command


def write_map(ring, **columns):
    strengths = sk.resonance_strength(ring, scan={"wf_angle": GRID, "chi1": GRID}).strength
    rows = strengths.to_series().reset_index().assign(**columns)
    rows.rename(columns={n: f"{n} [rad]" for n in rows if n != "strength"}).to_csv(
        "map.csv", index=False
    )


@pytest.mark.filterwarnings("ignore:the phase lock is lost")
def test_a_campaigns_polarisations_give_its_edm_with_unit_pulls(run):
    pulls = []
    for seed in range(10):
        run(f"experiment --points 4 --seed {seed} --raw raw.nc")
        raw = sk.load("raw.nc")
        assert set(raw.data_vars) == {"polarisation", "polarisation_err"}
        assert sk.Setup.from_json(raw.attrs["setup"]).edm == 0
        rows = raw.to_dataframe().reset_index().drop(columns="turn")
        rows.rename(columns={"time": "t [s]"}).to_csv("raw.csv", index=False)
        fit = run("fit raw.csv --angle-unit rad")
        assert fit["ok"] and fit["edm"]["error"] < 1e-18 / 5
        pulls.append((fit["edm"]["value"] - 1e-18) / fit["edm"]["error"])
    assert abs(np.mean(pulls)) < 0.9 and 0.5 < np.std(pulls) < 1.6
    assert run("fit raw.nc")["edm"] == approx(fit["edm"], rel=1e-9, abs=0)
    assert "must end in" in run("experiment --raw raw.txt")


def test_saved_fills_are_fitted_by_their_counts(run):
    scan = {"wf_angle": GRID[::2], "chi1": GRID[::2], "rf_phase": [0, np.pi / 2]}
    fills = sk.simulate_fill(sk.cosy(edm=1e-18), 300, scan=scan)
    sk.save(fills, "fills.nc")
    assert run("fit fills.nc")["edm"]["value"] == sk.fit_map(sk.strength_from_counts(fills)).edm.n


def test_known_takes_off_the_tilt_of_a_survey(run, tmp_path):
    (tmp_path / "survey.csv").write_text("element,roll [mrad]\nD3,0.5\nWF,0.2\n")
    write_map(sk.apply_survey(sk.cosy(edm=1e-18, chi2=1e-3), "survey.csv"), chi2=1e-3)
    assert run("fit map.csv --survey survey.csv")["edm"]["value"] < 7e-19
    fit = run("fit map.csv --survey survey.csv --known")
    assert fit["edm"]["value"] == approx(1e-18, rel=1e-5, abs=0)
    assert "--known needs the ring" in run("fit map.csv --known")
    assert "chi2 is a column" in run("fit map.csv --chi2 0")


def test_a_dropped_setting_must_be_given_again(run):
    scan = {"wf_angle": GRID, "chi1": GRID, "chi2": [0, 1e-3]}
    strengths = sk.resonance_strength(sk.cosy(edm=1e-18), scan=scan)
    sk.save(strengths.sel(chi2=1e-3, drop=True), "map.nc")
    assert "chi2 was scanned, but its value is gone" in run("fit map.nc")
    assert run("fit map.nc --chi2 1mrad")["edm"]["value"] == approx(1e-18, rel=1e-5, abs=0)


def test_a_saved_budget_is_a_systematic_error(run):
    write_map(sk.cosy())
    spread = run("budget --tolerance D3.roll=0.1mrad --out budget.nc")["spread"]
    fit = run("fit map.csv --budget budget.nc --edm-systematic 1e-19 --out fit.nc")
    assert fit["edm_systematic"] == approx(np.hypot(spread, 1e-19), rel=1e-9, abs=0)
    assert "is not a budget" in run("fit map.csv --budget fit.nc")


def write_table(rows, name):
    units = dict.fromkeys(
        ("wf_angle", "chi1", "rf_phase", "out_of_plane", "out_of_plane_err"), "rad"
    )
    rows.rename(columns={n: f"{n} [{u}]" for n, u in (units | {"time": "s"}).items()}).to_csv(
        name, index=False
    )


def test_several_files_or_a_column_give_a_campaign(run):
    random = np.random.default_rng(0)
    maps = [
        campaigns.strengths(random, 3e-4, -2e-4, scale=0.8),
        campaigns.fills(random, measured="both", times=30),
    ]
    maps.append(campaigns.fills(random, measured="angle", decay=1e-3, times=30))
    for rows, name in zip(maps, "abc", strict=True):
        write_table(rows, f"{name}.csv")
    expected = approx(sk.fit_map(maps).edm.n, rel=1e-6, abs=0)
    fit = run("fit a.csv b.csv c.csv --out all.nc --plot all.png")
    assert [own["label"] for own in fit["maps"]] == ["a.csv", "b.csv", "c.csv"]
    assert fit["edm"]["value"] == expected
    assert run("fit all.nc")["edm"]["value"] == expected
    write_table(
        pd.concat([maps[0].assign(map="x"), campaigns.strengths(random, 3e-4).assign(map="y")]),
        "d.csv",
    )
    assert [own["label"] for own in run("fit d.csv")["maps"]] == ["x", "y"]
    assert "given twice" in run("fit a.csv ./a.csv")
    assert "would overwrite b.csv" in run("fit a.csv b.csv --out b.csv")


def test_each_saved_file_of_a_campaign_brings_its_own_ring(run):
    ring, scan = sk.cosy(edm=1e-18, **{"D3.roll": 5e-4}), {"wf_angle": GRID, "chi1": GRID}
    for name, changes in {"a": {}, "b": {"chi2": 1e-3}, "c": {"D4.roll": 1e-4}}.items():
        sk.save(sk.resonance_strength(ring.replace(**changes), scan=scan), f"{name}.nc")
    for line in ("fit a.nc b.nc --known --out both.nc", "fit both.nc --known"):
        assert run(line)["edm"]["value"] == approx(1e-18, rel=1e-4, abs=0)
    assert "--known needs one ring" in run("fit a.nc c.nc --known")
