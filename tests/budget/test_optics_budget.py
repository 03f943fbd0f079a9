"""Budgets over girders, and of the optics and the coherence, against sampling by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.budget.quantities import QUANTITIES
from spinkernel.cli import budget as command
from spinkernel.cli import main
from tests.model.test_girders import by_hand

OPTICS = sk.cosy(optics=True)
BUNCHED = OPTICS.replace(**{"CAV.voltage": 2e3})
BEAM = sk.Bunch(emittance_x=2e-7, emittance_y=2e-7, momentum_spread=5e-5)
RINGS = 4000  # a spread from so many is good to 1.1%


def normal(sizes, seed=1):
    draw = np.random.default_rng(seed)
    return pd.DataFrame({name: draw.normal(0, size, RINGS) for name, size in sizes.items()})


def test_girders_agree_with_their_elements_moved_by_hand():
    girders = {f"G{k}": [f"QAF{k}", f"D{3 * k - 2}", f"QAD{k}"] for k in (1, 2)}
    girders["G3"] = ["QSF1", "QSD1", "QSF2", "QSD2"]
    order = [element.name for element in OPTICS.elements]
    girders = {name: sorted(members, key=order.index) for name, members in girders.items()}
    ring = OPTICS.replace(knobs=[sk.Girder(*girder) for girder in girders.items()])
    sizes = {"dy": 2e-4, "roll": 1e-4, "pitch": 1e-4}
    budget = sk.uncertainty_budget(
        ring, {f"G*.{m}": s for m, s in sizes.items()}, quantity="axis_x"
    )

    moves = normal({f"{name}.{m}": size for name in girders for m, size in sizes.items()})
    # The elements' errors are linear in motions this small.
    slopes = {
        f"{name}.{m}": by_hand(OPTICS, members, {m: 1e-6})
        for name, members in girders.items()
        for m in sizes
    }
    slopes = pd.DataFrame(slopes).fillna(0).T / 1e-6
    tilts = sk.spin_orbit(OPTICS, scan=moves @ slopes).axis_x.values
    assert budget.ok and budget.spread == approx(tilts.std(), rel=0.035)
    shares = (np.linalg.lstsq(moves, tilts)[0] * np.tile([*sizes.values()], 3)) ** 2
    found = budget.data.first_order.sel(setting=list(moves)).values
    assert found == approx(shares / shares.sum(), abs=2e-3)


@pytest.mark.parametrize(
    ("quantity", "tolerances", "unit"),
    [
        ("tune_y", {"QAF": 1e-4, "QAD": 2e-4}, "1"),
        ("chromaticity_x", {"SXF": 1e-2, "SXD": 1e-2}, "1"),
        ("shift_x", {"SXF": 1e-2, "SXG": 1e-2}, "1/m"),
        ("coherence_time", {"SXF": 1e-2, "SXD": 1e-2, "SXG": 1e-2}, "s"),
    ],
)
def test_the_optics_and_the_coherence_agree_with_sampling(quantity, tolerances, unit):
    bunch = BEAM if unit == "s" else None
    budget = sk.uncertainty_budget(BUNCHED, tolerances, quantity=quantity, bunch=bunch)

    def measured(scan):
        optics = unit == "1" and sk.twiss(BUNCHED, scan=scan)
        return (optics or sk.spin_coherence(BUNCHED, bunch, scan=scan))[quantity].values

    rings = normal(tolerances)
    values = measured(rings)
    assert budget.ok and budget.unit == unit and budget.nominal == approx(measured(None), rel=1e-5)
    assert budget.spread == approx(values.std(), rel=0.035)
    shares = (np.linalg.lstsq(rings, values - values.mean())[0] * [*tolerances.values()]) ** 2
    found = budget.data.total.sel(setting=list(rings)).values
    assert found == approx(shares / shares.sum(), abs=0.02)


def test_a_time_is_ranked_by_the_command_and_run_again(tmp_path, capsys):
    words = "--quantity half_life --emittance-x 0.2um --set CAV.voltage=2kV --tolerance SXF=0.01"
    with pytest.raises(SystemExit, match="0"):
        main(["budget", *words.split(), "--json", "--out", str(tmp_path / "budget.nc")])
    printed = json.loads(capsys.readouterr().out)
    nominal = sk.spin_coherence(BUNCHED, sk.Bunch(emittance_x=2e-7)).half_life.item()
    assert printed["unit"] == "s" and printed["nominal"] == approx(nominal, rel=1e-5)
    assert sk.run_study(tmp_path / "budget.nc").spread == printed["spread"]


def test_the_command_offers_every_quantity():
    assert set(command.QUANTITIES) == set(QUANTITIES)


def test_lower_limits_and_rounding_are_not_trusted():
    best = sk.match(BUNCHED, ["SXF", "SXD", "SXG"], {f"shift_{p}": 0 for p in "xys"})
    with pytest.warns(sk.ResultWarning, match="only a lower limit"):
        assert not sk.uncertainty_budget(best, {"SXF": 1e-5}, quantity="half_life", bunch=BEAM).ok
    with pytest.warns(sk.ResultWarning, match="not clear of the rounding"):
        assert not sk.uncertainty_budget(OPTICS, {"QAF1.dy": 1e-9}, quantity="chromaticity_x").ok


@pytest.mark.parametrize(
    ("ring", "options", "message"),
    [
        (OPTICS, {"quantity": "half_life"}, "give bunch="),
        (OPTICS, {"quantity": "tune_x", "bunch": BEAM}, "only for the variables of spin_coh"),
        (OPTICS, {"bunch": BEAM}, "only for the variables of spin_coherence"),
        (OPTICS, {"quantity": "beta_x"}, "unknown quantity 'beta_x'"),
        (sk.cosy(), {"quantity": "tune_x"}, "tune_x needs"),
    ],
)
def test_bad_input_is_refused(ring, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.uncertainty_budget(ring, {"D1.roll": 1e-4}, **options)
