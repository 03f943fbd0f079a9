"""Closed orbits, corrections and frozen-spin rings on the command line."""

import json

import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.cli import main

MOVED = ["--set", "QAD1.dy=0.2mm"]
RING = sk.cosy(optics=True, **{"QAD1.dy": 2e-4})


@pytest.fixture
def printed(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main([*map(str, arguments), "--json"])
        return json.loads(capsys.readouterr().out)

    return run


def test_orbit_shows_the_axis_and_the_closed_orbit(printed, tmp_path):
    files = ["--plot", tmp_path / "orbit.png", "--out", tmp_path / "orbit.nc"]
    found, orbit = printed("orbit", "--optics", *MOVED, *files), sk.closed_orbit(RING)
    assert found["axis_x"] == sk.spin_orbit(RING).axis_x == sk.load(tmp_path / "orbit.nc").axis_x
    assert (found["tune_y"], found["y_max"]) == (orbit.tune_y, abs(orbit.y).max())
    assert (tmp_path / "orbit.png").stat().st_size > 10_000
    labels = [axes.get_ylabel() for axes in sk.plot(orbit).axes]
    assert labels == ["closed orbit [mm]", "stable axis [mrad]"]


def test_a_correction_and_the_orbit_around_the_ring(printed):
    steering = ["--monitors", "BPM*", "--steerers", "SV*", "--singular-values", 9]
    found = printed("orbit", "--around", *MOVED, *steering)
    orbit = sk.closed_orbit(RING.replace(correction=sk.OrbitCorrection("BPM*", "SV*", 9)))
    for name in ("y", "kick_y", "axis_z"):
        assert found[name] == approx(orbit[name].sel(element=found["element"]).values, abs=1e-15)


def test_a_frozen_ring_has_one_slope(printed):
    found = printed("slope", "--ring", "prototype", "--frozen", "--edm", "1e-29")
    ring = sk.edm_ring("prototype", frozen=True, edm=1e-29)
    assert found["ok"] and found["slope"]["value"] == sk.initial_slope(ring).slope


def test_the_budget_gives_the_whole_effect_unless_told_otherwise(printed):
    rolls = ["budget", "--tolerance", "D*.roll=0.2mrad"]
    whole, direct = printed(*rolls), printed(*rolls, "--orbit", "fixed")
    assert whole["spread"] < direct["spread"] / 2 and direct["notes"] and not whole["notes"]
    assert "Q*.dy" in printed("budget")["groups"]
    two = printed("budget", "--ring", "electric", "--quantity", "edm_two_beams")
    assert two["groups"]["F*.b_x"] == approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--monitors", "BPM*"], "both --monitors and --steerers"),
        (["--optics", "--ring", "hybrid"], "give one"),
        (["--frozen"], "goes with --ring"),
        (["--optics", "--set", "QAF1.k1l=1"], "unstable in the horizontal plane"),
    ],
)
def test_bad_rings_are_named(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["orbit", *arguments])
    assert message in capsys.readouterr().err


def test_twiss_prints_the_ring_and_saves_every_element(printed, tmp_path):
    files = ["--out", tmp_path / "optics.csv", "--plot", tmp_path / "optics.png"]
    shown, optics = printed("twiss", *MOVED, *files), sk.twiss(RING)
    assert shown["chromaticity_y"] == optics.chromaticity_y.item() and "beta_x" not in shown
    assert sk.load(tmp_path / "optics.csv").equals(optics) and (tmp_path / "optics.png").exists()
    around = printed("twiss", "--around", "--scan", "QAD1.dy=0,0.2mm")
    assert around["beta_y"][1] == approx(optics.beta_y.values, rel=1e-8)


def test_coherence_gives_the_shifts_and_with_a_beam_the_time(printed, tmp_path):
    assert printed("coherence", *MOVED)["shift_y"] == sk.spin_coherence(RING).shift_y.item()
    beam = ["--emittance-x", "0.2µm", "--momentum-spread", "5e-5", "--set", "CAV.voltage=2kV"]
    shown = printed("coherence", *beam, "--scan", "SXF=0,0.1", "--plot", tmp_path / "time.png")
    ring = sk.cosy(optics=True, SXF=0.1, **{"CAV.voltage": 2e3})
    found = sk.spin_coherence(ring, sk.Bunch(emittance_x=2e-7, momentum_spread=5e-5))
    assert shown["half_life"][1] == approx(found.half_life.item(), rel=1e-5)
