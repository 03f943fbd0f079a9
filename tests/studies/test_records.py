"""Budgets in studies, and saved fits and budgets that run again."""

import json

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from tests.judges.bridge import drawn
from tests.studies.test_study import EXAMPLES, command

GRID = np.linspace(-2e-3, 2e-3, 5)
MAP = {"wf_angle": GRID, "chi1": GRID}
RING = sk.cosy(edm=1e-18)
SURVEYED = sk.cosy(**{"D3.roll": 1e-3})
KNOBS = {"wf_angle": GRID, "S1.field_integral": 3 * GRID}
PHASES = {"rf_phase": np.linspace(0, 6, 8)}
BUNCH = sk.Bunch(particles=200, tune_spread=3e-10)


def from_counts():
    fills = sk.simulate_fill(RING, 300, scan=MAP | {"rf_phase": [0, np.pi / 2]})
    return sk.fit_map(sk.strength_from_counts(fills))


FITS = {
    "map": lambda: sk.fit_map(sk.resonance_strength(RING, scan=MAP)),
    "map at a selected setting": lambda: sk.fit_map(
        sk.resonance_strength(RING, scan=MAP | {"momentum": [900, 970]}).sel(momentum=900)
    ),
    "map with options": lambda: sk.fit_map(
        sk.resonance_strength(SURVEYED.replace(edm=1e-18), scan=KNOBS),
        form="circular",
        known=SURVEYED,
        edm_systematic=1e-19,
    ),
    "map from slopes": lambda: sk.fit_map(
        sk.initial_slope(RING, scan=MAP | PHASES), polarisation=1
    ),
    "map from counts": from_counts,
    "slopes": lambda: sk.fit_slopes(sk.initial_slope(RING, scan=PHASES)),
    "tunes": lambda: sk.fit_tune_map(
        sk.spin_orbit(sk.cosy(**{"D3.pitch": 1e-3}), scan={"chi1": 9 * GRID, "chi2": 9 * GRID})
    ),
    "decay": lambda: sk.fit_coherence_time(
        sk.track_bunch(RING, BUNCH, 7.5e8, points=11).isel(turn=slice(8))
    ),
}


@pytest.mark.parametrize("ending", ["nc", "csv"])
@pytest.mark.parametrize("kind", FITS)
def test_a_saved_fit_runs_again(tmp_path, capsys, kind, ending):
    fit, path = FITS[kind](), tmp_path / f"fit.{ending}"
    sk.save(fit, path)
    again = sk.run_study(path)
    assert again.to_dict() == fit.to_dict()
    assert command(capsys, path)[:2] == (0, f"{again}\n")


@pytest.mark.parametrize("known", ["true", '{ D3.roll = "1mrad" }'])
def test_a_study_maps_other_knobs_and_takes_off_a_known_ring(tmp_path, known):
    (tmp_path / "map.toml").write_text(
        """
        setup = { edm = 1e-18, D3.roll = "1mrad" }
        scan.wf_angle = { start = -2e-3, stop = 2e-3, count = 5 }
        scan.S1.field_integral = { start = -6e-3, stop = 6e-3, count = 5 }
        measurement.function = "resonance_strength"
        fit = { function = "fit_map", edm_systematic = 1e-19, known = KNOWN }
        """.replace("KNOWN", known)
    )
    fit = sk.run_study(tmp_path / "map.toml")
    assert (fit.edm.n, fit.edm_systematic) == approx((1e-18, 1e-19), rel=1e-4, abs=0)


def test_a_study_fits_a_map_of_tracks_and_that_fit_runs_again(tmp_path):
    (tmp_path / "map.toml").write_text(
        """
        setup.edm = 1e-18
        scan.wf_angle = { start = -2e-3, stop = 2e-3, count = 4 }
        scan.chi1 = { start = -2e-3, stop = 2e-3, count = 4 }
        scan.rf_phase = [0, "90deg"]
        measurement = { function = "track", turns = 1e8, points = 41 }
        fit = { function = "fit_map", polarisation = 1 }
        """
    )
    fit = sk.run_study(tmp_path / "map.toml")
    assert abs(fit.edm.n - 1e-18) < 3 * fit.edm.s < 1e-19
    sk.save(fit, tmp_path / "fit.nc")
    assert sk.run_study(tmp_path / "fit.nc").edm.n == fit.edm.n


def test_a_budget_of_two_beams_runs_from_a_study_and_again(tmp_path):
    (tmp_path / "budget.toml").write_text(
        'setup.ring = "electric"\n[measurement]\nfunction = "uncertainty_budget"\n'
        'quantity = "edm_two_beams"\ntolerances = { F1.b_x = 1e-12, E1.roll = "1urad" }'
    )
    budget, tolerances = sk.run_study(tmp_path / "budget.toml"), {"F1.b_x": 1e-12, "E1.roll": 1e-6}
    expected = sk.uncertainty_budget(sk.edm_ring("electric"), tolerances, quantity="edm_two_beams")
    sk.save(budget, tmp_path / "budget.nc")
    assert sk.run_study(tmp_path / "budget.nc").to_dict() == budget.to_dict() == expected.to_dict()


def test_a_fit_that_format_1_saved_is_known_by_its_columns(tmp_path):
    fit = FITS["map"]()
    del fit.data.attrs["fit"]
    sk.save(fit, tmp_path / "fit.nc")
    assert sk.run_study(tmp_path / "fit.nc").edm.n == fit.edm.n


def test_a_saved_fit_whose_points_were_changed_gives_the_recorded_ones(tmp_path):
    fit = FITS["map"]()
    sk.save(fit.data.assign(strength=2 * fit.data["strength"]), tmp_path / "fit.nc")
    with pytest.warns(sk.ResultWarning, match="does not reproduce.*strength differs by 1"):
        assert sk.run_study(tmp_path / "fit.nc").data.equals(fit.data)


@pytest.mark.parametrize("measure", [sk.twiss, sk.spin_coherence])
def test_another_rounding_is_not_taken_for_changed_data(tmp_path, measure):
    errors = drawn(sk.cosy(optics=True), {"Q*.dx": 2e-4, "Q*.dy": 2e-4}, seed=1)
    ring = sk.cosy(optics=True, **errors)
    beside = measure(ring.replace(**{name: np.nextafter(e, 1) for name, e in errors.items()}))
    name = "shift_y" if "shift_y" in beside else "chromaticity_y"
    assert beside[name].item() != approx(measure(ring)[name].item(), rel=1e-9)
    beside.attrs["setup"] = ring.to_json()
    sk.save(beside, tmp_path / "rounded.nc")
    sk.run_study(tmp_path / "rounded.nc")  # a warning would be an error here
    sk.save(beside.assign({name: 1.01 * beside[name]}), tmp_path / "changed.nc")
    with pytest.warns(sk.ResultWarning, match=f"{name} differs by 0.01"):
        sk.run_study(tmp_path / "changed.nc")


@pytest.fixture(scope="module")
def budget():
    tolerances = {"D1?.roll": "0.1mrad", "chi1": 1e-4}
    return sk.uncertainty_budget(RING, tolerances, distribution="uniform", seed=3)


def test_a_study_is_the_budget_that_it_spells(tmp_path, budget):
    (tmp_path / "budget.toml").write_text(
        'setup.edm = 1e-18\n[measurement]\nfunction = "uncertainty_budget"\nseed = 3\n'
        'distribution = "uniform"\ntolerances = { "D1?".roll = "0.1mrad", chi1 = 1e-4 }'
    )
    assert sk.run_study(tmp_path / "budget.toml").to_dict() == budget.to_dict()


def test_the_example_ranks_the_worst_dipole_first(capsys, tmp_path):
    example, plot = EXAMPLES / "alignment-budget.toml", tmp_path / "budget.png"
    status, out, _ = command(capsys, example, "--json", "--plot", plot)
    ranking = json.loads(out)["ranking"]
    assert (status, len(ranking), plot.exists()) == (0, 25, True)
    worst = next(row for row in ranking if row["setting"].startswith("D"))
    assert (worst["setting"], worst["tolerance"]) == ("D3.roll", approx(3e-4))


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_a_saved_budget_runs_again(tmp_path, budget, ending):
    sk.save(budget, tmp_path / f"budget.{ending}")
    again = sk.run_study(tmp_path / f"budget.{ending}")
    assert again.to_dict() == budget.to_dict()
    assert again.data.identical(budget.data)


def test_a_part_of_a_budget_gives_the_whole_and_a_changed_one_a_warning(tmp_path, budget):
    part = budget.data.isel(setting=[3, 0])
    sk.save(part, tmp_path / "part.nc")
    assert sk.run_study(tmp_path / "part.nc").spread == budget.spread
    sk.save(part.assign(total=part["total"] / 2), tmp_path / "part.nc")
    with pytest.warns(sk.ResultWarning, match="total differs"):
        sk.run_study(tmp_path / "part.nc")
