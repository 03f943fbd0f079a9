"""A pilot bunch, which holds the phase while the spin swings through the vertical."""

import json

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.cli import main

SWINGING = sk.cosy(wf_angle=1e-2)
OPTIONS = {"duration": 600, "spin": (0, 0, 0.75), "drift": sk.TuneDrift(offset=1e-9, walk=2e-10)}


@pytest.mark.parametrize("clockwise", [False, True])
def test_with_a_pilot_the_spin_swings_freely_through_the_vertical(clockwise):
    setup = SWINGING.replace(clockwise=clockwise)
    fill = sk.simulate_fill(setup, pilot=True, **OPTIONS)
    rate = abs(setup.psi_wf) / 2 * 1e-2 * setup.f_rev
    assert abs(fill.spin_y.values) == approx(0.75 * abs(np.sin(rate * fill.time.values)), abs=0.02)
    assert abs(fill.pilot_spin_y).max() < 1e-9
    assert fill.pilot_in_plane.values == approx(0.75, abs=1e-3)
    assert fill.pilot_true_phase.std() < 0.1
    pulls = (fill.pilot_phase - fill.pilot_true_phase) / fill.pilot_phase_err
    assert pulls.std() == approx(1, abs=0.2)
    assert len(sk.plot(fill).axes) == 3


def test_both_bunches_have_one_drift_and_each_its_own_noise():
    options = OPTIONS | {"feedback": None, "bunch": sk.Bunch(particles=3, tune_spread=1e-10)}
    both = sk.simulate_fill(sk.cosy(), pilot=True, **options)
    alone = sk.simulate_fill(sk.cosy(), **options)
    assert both[list(alone.data_vars)].equals(alone)
    assert both.pilot_true_phase.values == approx(both.true_phase.values, abs=1e-4)
    assert abs(np.corrcoef(both.left, both.pilot_left)[0, 1]) < 0.3


def test_a_lost_lock_warns_and_a_spin_that_rests_at_the_vertical_does_not():
    with pytest.warns(sk.ResultWarning, match="lock is lost in 1 of 2 fills.*needs pilot=True"):
        sk.simulate_fill(SWINGING, **OPTIONS, scan={"wf_angle": [1e-4, 5e-2]})
    with pytest.warns(sk.ResultWarning, match="lock is lost in 1 of 1 fills, as when the tune"):
        sk.simulate_fill(SWINGING, 200, pilot=True, drift=sk.TuneDrift(offset=1e-7))
    assert abs(sk.simulate_fill(sk.cosy(wf_angle=1.5e-3)).spin_y[-20:]).min() > 0.99


def test_fills_with_a_pilot_are_the_same_from_a_checkpoint_and_from_a_file(tmp_path):
    options = OPTIONS | {"duration": 30, "pilot": True, "scan": {"rf_phase": [0, 1.5]}}
    fills = sk.simulate_fill(SWINGING, **options)
    assert sk.simulate_fill(SWINGING, checkpoint=tmp_path / "kept", **options).identical(fills)
    sk.save(fills, tmp_path / "fills.csv")
    assert sk.run_study(tmp_path / "fills.csv").identical(fills)


def test_an_experiment_with_a_pilot_maps_where_the_spin_swings(capsys):
    with pytest.raises(SystemExit):
        main(["experiment", "--pilot", "--points=4", "--range=8mrad", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["ok"] and found["phase_spread"] < 0.2
    assert abs(found["edm"]["value"] - 1e-18) < 3 * found["edm"]["error"] < 1e-19
