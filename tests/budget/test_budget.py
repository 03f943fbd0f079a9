"""The budget against SciPy's Sobol indices, closed forms and the map fit."""

import json
import math
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import constants, stats

import spinkernel as sk
from spinkernel.budget.chaos import fitted
from spinkernel.budget.expansion import expand, spread_evenly
from spinkernel.budget.sampling import sampled_indices
from spinkernel.cli import main
from tests.judges import naive


@pytest.mark.parametrize("quantity", ["axis_x", "strength"])
def test_48_inputs_agree_with_scipy(quantity):
    setup = sk.cosy(edm=4e-18)  # near enough to the tip of the cone for a curved strength
    given = {"D*.roll": 1e-4, "D*.pitch": "0.2mrad", "D12.roll": 4e-4, "D2.pitch": 8e-4}
    budget = sk.uncertainty_budget(setup, given, quantity=quantity)
    names, sizes = budget.data["setting"].values, budget.data["tolerance"].values
    assert len(names) == 48

    def model(x):
        axis = sk.spin_orbit(setup, scan=pd.DataFrame(x.T, columns=names))
        strength = abs(setup.psi_wf) / (4 * math.pi) * np.hypot(axis["axis_x"], axis["axis_z"])
        return (strength if quantity == "strength" else axis[quantity]).values

    peer = stats.sobol_indices(func=model, n=2**13, dists=[stats.norm(0, s) for s in sizes], rng=1)
    for ours, theirs in (("first_order", peer.first_order), ("total", peer.total_order)):
        assert budget.data[ours].values == pytest.approx(theirs, abs=0.02)
    assert budget.degree == (2 if quantity == "strength" else 1)
    assert names[0] == "D12.roll" and sizes[0] == 4e-4


@pytest.mark.parametrize("distribution, sigma", [("normal", 1), ("uniform", 3**-0.5)])
def test_the_spread_of_the_fake_edm_has_its_closed_form(distribution, sigma):
    setup = sk.cosy(edm=1e-19)
    given = {"D*.roll": 1e-4, "wf_angle": 5e-5}
    budget = sk.uncertainty_budget(setup, given, distribution=distribution)
    g, arc = naive.G * setup.gamma, math.tau / 24
    phases = g * (arc * (np.arange(24) + 0.5) - math.pi)
    per_roll = (1 + g) / g * math.sin(g * arc / 2) / math.sin(math.pi * g) * np.cos(phases)
    rolls, total = np.sum((1e-4 * per_roll) ** 2), np.sum((1e-4 * per_roll) ** 2) + 5e-5**2
    expected = sigma * math.sqrt(total) * 1e-19 / abs(setup.xi)
    assert budget.spread == pytest.approx(expected, rel=3e-3, abs=0)
    assert abs(budget.mean) < 1e-3 * expected and abs(budget.nominal) < 1e-26
    assert budget.groups["D*.roll"] == pytest.approx(rolls / total, abs=1e-4)
    assert "only part of the effect" in str(budget) and "only part" in budget.data.attrs["notes"]


def test_the_nominal_fake_edm_is_what_the_map_fit_finds():
    setup = sk.cosy(edm=1e-18, chi2=1e-4, behind={"S1": "D7"}, **{"D9.roll": 2e-4})
    grid = np.linspace(-2e-3, 2e-3, 5)
    fit = sk.fit_map(sk.resonance_strength(setup, scan={"wf_angle": grid, "chi1": grid}))
    budget = sk.uncertainty_budget(setup, {"wf_angle": 1e-5})
    assert budget.nominal == pytest.approx(fit.edm.n - 1e-18, rel=1e-3, abs=0)
    assert budget.notes == ()


def test_a_model_that_no_polynomial_describes_is_flagged():
    with pytest.warns(sk.ResultWarning, match="does not describe the model"):
        budget = sk.uncertainty_budget(sk.cosy(), {"chi1": 30.0}, quantity="spin_tune")
    assert not budget.ok and "DO NOT TRUST" in str(budget)
    assert "DO NOT TRUST" in budget.plot().axes[0].texts[0].get_text()


@pytest.mark.parametrize(
    "tolerances, options, message",
    [
        ({}, {}, "must map settings"),
        ({"Q*.roll": 1}, {}, "matches no setting"),
        ({"D3.rol": 1}, {}, "did you mean 'roll'"),
        ({"D*.roll": 1, "D1*.roll": 2}, {}, "both match D1.roll"),
        ({"chi1": 1e-3, "S1.angle": 1e-3}, {}, "same setting"),
        ({"chi1": -1}, {}, "tolerance of chi1 must be"),
        ({"chi1": "1mm"}, {}, "unit 'mm'"),
        ({"chi1": 0}, {}, "every tolerance is 0"),
        ({"wf_b_integral": 1e-7}, {}, "is not set"),
        ({"D*.field_error": 1e-4}, {}, "do not change the quantity"),
        ({"chi1": 1}, {"quantity": "tilt"}, "unknown quantity"),
    ],
)
def test_bad_tolerances_are_refused(tolerances, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.uncertainty_budget(sk.cosy(), tolerances, **options)


@pytest.mark.parametrize("given", [{"chi2": 1e-3}, {"D*.[rpy]*": 1e-4}], ids=["few", "many"])
def test_openturns_is_called_only_for_the_result_and_is_named_if_missing(monkeypatch, given):
    monkeypatch.setitem(sys.modules, "openturns", None)
    budget = pickle.loads(pickle.dumps(sk.uncertainty_budget(sk.cosy(), given, quantity="axis_z")))
    assert budget.ok and budget.to_dict()["ranking"] and "Shares" in repr(budget)
    with pytest.raises(sk.InputError, match=r"\.\[budget\]"):
        _ = budget.result


INTERRUPTED = """
import signal, spinkernel as sk
signal.signal(signal.SIGINT, signal.default_int_handler)
ring = sk.cosy(edm=4e-18)
sk.uncertainty_budget(ring, {"D1.roll": 1e-4}, quantity="strength")  # loads and compiles
for _ in range(3):
    try:
        print("running", flush=True)
        for _ in range(20):
            sk.uncertainty_budget(ring, {"D*.roll": 1e-4, "D*.pitch": 2e-4}, quantity="strength")
    except KeyboardInterrupt:
        print("interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_raises_keyboard_interrupt_and_python_lives_on():
    command = [sys.executable, "-c", INTERRUPTED]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            for delay in (0.05, 0.2, 0.4):
                assert process.stdout.readline() == "running\n"
                time.sleep(delay)
                process.send_signal(signal.SIGINT)
                assert process.stdout.readline() == "interrupted\n"
            assert process.wait(60) == 0
        finally:
            process.kill()


@pytest.mark.parametrize("uniform", [False, True])
def test_the_expansion_is_the_one_that_openturns_fits(uniform):
    import openturns as ot

    def model(x):
        return np.sin(x[:, 0]) * (1 + x[:, 2]) + 0.3 * x[:, 1] ** 2 * x[:, 2] + np.cos(x[:, 1])

    design, test = np.split(spread_evenly(3, uniform, np.random.default_rng(0))[:510], [500])
    ours = fitted(model, design, 4, uniform)
    handed = ours.in_openturns()
    about = handed.getDistribution(), handed.getOrthogonalBasis(), math.comb(3 + 4, 4)
    fit = ot.LeastSquaresExpansion(design, model(design)[:, None], *about)
    fit.run()
    for theirs in (fit.getResult(), handed):
        sobol = ot.FunctionalChaosSobolIndices(theirs)
        shares = [(sobol.getSobolIndex(i), sobol.getSobolTotalIndex(i)) for i in range(3)]
        assert np.transpose(ours.shares()) == pytest.approx(np.array(shares), abs=1e-12)
        assert ours.at(test) == pytest.approx(np.ravel(theirs.getMetaModel()(test)), abs=1e-12)


@pytest.mark.parametrize("inputs", [3, 60])
def test_the_result_predicts_a_linear_model(inputs):
    slopes, generator = np.arange(inputs), np.random.default_rng(0)
    test = spread_evenly(inputs, True, generator)
    values = test @ slopes
    result = expand(lambda x: x @ slopes, test, values, True, generator).result()
    predicted = np.ravel(result.getMetaModel()(test[:5]))
    assert values.mean() + values.std() * predicted == pytest.approx(values[:5], abs=1e-9)


def test_the_command_ranks_saves_and_draws(capsys, tmp_path):
    files = ["--out", str(tmp_path / "b.nc"), "--plot", str(tmp_path / "b.png")]
    with pytest.raises(SystemExit, match="0"):
        main(["budget", "--orbit", "fixed", "--json", *files])
    printed = json.loads(capsys.readouterr().out)
    assert len(printed["ranking"]) == 49 and printed["ranking"][0]["setting"] == "wf_angle"
    assert sk.load(tmp_path / "b.nc")["total"][0] == printed["ranking"][0]["total"]
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


def test_on_a_closed_orbit_many_tolerances_have_the_shares_of_their_responses():
    ring = sk.cosy(optics=True, correction=sk.OrbitCorrection("BPM*", "SV*"))
    budget = sk.uncertainty_budget(ring, {"Q*.dy": "0.2mm", "BPM*.dy": "0.1mm"}, quantity="axis_x")
    names, sizes = budget.data["setting"].values, budget.data["tolerance"].values
    each = sk.spin_orbit(ring, scan=pd.DataFrame(np.diag(sizes), columns=names)).axis_x.values
    assert budget.ok and budget.degree == 1 and not budget.notes
    assert budget.spread == pytest.approx(np.linalg.norm(each), rel=5e-3)
    assert budget.data["total"].values == pytest.approx(each**2 / (each**2).sum(), abs=1e-6)
    assert budget.result.getMetaModel().getInputDimension() == 84


@pytest.mark.parametrize("uniform", [False, True])
def test_the_stencil_and_sampling_give_a_quadratics_known_indices(uniform):
    def model(x):
        return x[:, 0] + 2 * x[:, 1] * x[:, 59] + x[:, 2] ** 2 - variance

    variance, square = (1 / 3, 4 / 45) if uniform else (1.0, 2.0)
    parts = np.array([variance, 4 * variance**2, square])
    parts /= parts.sum()
    generator = np.random.default_rng(0)
    test = spread_evenly(60, uniform, generator)
    found = expand(model, test, model(test), uniform, generator)
    sampled = sampled_indices(model, test, model(test))
    assert found.degree == 2 and found.unexplained < 1e-20
    for (alone, total), error in ((found.shares(), 1e-12), (sampled[:2], 3 * sampled.error)):
        assert alone[[0, 1, 2, 59]] == pytest.approx([parts[0], 0, parts[2], 0], abs=error)
        assert total[[0, 1, 2, 59]] == pytest.approx([*parts, parts[1]], abs=error)


class TestFrozenSpin:
    def test_a_radial_b_survives_the_second_beam(self):
        ring = sk.edm_ring("electric", edm=1e-29)
        # The spin turns by G·q·∫B dz / (m·v) a turn, and by 2d·∫E dz / (ħ·v) for an EDM d.
        volts = math.tau * 1e6 * ring.momentum * ring.beta
        per_tesla_metre = ring.G * constants.c**2 / (1e6 * ring.mass) * constants.hbar
        expected = math.sqrt(20) * 1e-9 * per_tesla_metre / (2e-2 * constants.e * volts)
        for quantity in ("edm", "edm_two_beams"):
            budget = sk.uncertainty_budget(ring, {"F*.b_x": "1nTm"}, quantity=quantity)
            assert budget.ok and budget.spread == pytest.approx(expected, rel=3e-3, abs=0)
            assert abs(budget.nominal) < 1e-40

    def test_in_the_hybrid_ring_the_second_beam_leaves_the_second_order(self):
        ring, given = sk.edm_ring("hybrid"), {"E[1-4].roll": 1e-6, "Q[FD][1-3].dx": 1e-6}
        one = sk.uncertainty_budget(ring, given)
        two = sk.uncertainty_budget(ring, given, quantity="edm_two_beams")
        assert (one.degree, two.degree, two.ok) == (1, 2, True)
        assert two.spread < 1e-6 * one.spread and two.data["first_order"].sum() < 0.01

    def test_what_cancels_altogether_is_no_number_to_trust(self):
        ring = sk.edm_ring("prototype", frozen=True)
        with pytest.warns(sk.ResultWarning, match="cancel to within the model's own accuracy"):
            budget = sk.uncertainty_budget(ring, {"E*.roll": "1urad"}, quantity="edm_two_beams")
        assert not budget.ok and "flipped for the second beam" in budget.notes[0]

    def test_two_beams_need_frozen_spin(self):
        with pytest.raises(sk.InputError, match=r"spin tune is -0\.856"):
            sk.uncertainty_budget(
                sk.edm_ring("prototype"), {"E*.roll": 1}, quantity="edm_two_beams"
            )


def test_a_tolerance_that_loses_the_orbit_is_named():
    with pytest.raises(sk.InputError, match=r"some rings have no orbit.*unstable"):
        sk.uncertainty_budget(sk.cosy(optics=True), {"QAF1.k1l": 0.1})
