"""Misaligned rings on their closed orbit: beside MAD-X, and beside an integration of the fields."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from counting import operations_of, share_of_peak
from release import ROOT

import spinkernel as sk
from spinkernel.cli.bench.speed import best_time
from spinkernel.kernels.lattice.closed_orbit import RINGS

sys.path.insert(0, str(ROOT))
from tests.judges.bridge import drawn, electric, in_madx

COSY = sk.cosy(optics=True, clockwise=True)
ERRORS = {"Q*.dx": 2e-4, "Q*.dy": 2e-4, "Q*.roll": 2e-4}
CORRECTION = sk.OrbitCorrection("BPM*", ["SH*", "SV*"])


def per_ring(ring, sizes, count=20_000, measure=sk.spin_orbit):
    points = pd.DataFrame(drawn(ring, sizes, seed=1, count=count))
    return best_time(lambda: measure(ring, scan=points)) / count


def test_beside_madx(seconds, report, one_thread):
    pytest.importorskip("cpymad")
    errors = drawn(COSY, ERRORS, seed=1)
    with in_madx(COSY.replace(**errors)) as mad:
        ours = sk.closed_orbit(COSY.replace(**errors)).y[-1].item()
        assert mad.twiss().y[-1] == pytest.approx(ours, abs=1e-7)
        seconds["MAD-X twiss"] = best_time(partial(mad.input, "twiss;"), 30)
    seconds["closed rings"] = per_ring(COSY, ERRORS)
    seconds["twiss of closed rings"] = per_ring(COSY, ERRORS, 4000, sk.twiss)
    seconds["shifts of closed rings"] = per_ring(COSY, ERRORS, measure=sk.spin_coherence)
    bunched = COSY.replace(**{"CAV.voltage": 2e3})
    seconds["shifts with a cavity"] = per_ring(bunched, ERRORS, measure=sk.spin_coherence)
    seconds["corrected rings"] = per_ring(COSY.replace(correction=CORRECTION), ERRORS)
    seconds["one closed ring"] = best_time(lambda: sk.spin_orbit(COSY.replace(**errors)), 100)
    # A second vector of samples costs what each does in a scan.
    scans = (pd.DataFrame([errors] * count) for count in (RINGS, 2 * RINGS))
    (one, _), (two, counted) = (operations_of(partial(sk.spin_orbit, COSY, scan=s)) for s in scans)
    assert counted.axis_x[0] == pytest.approx(sk.spin_orbit(COSY.replace(**errors)).axis_x.item())
    operations = two - one
    share = share_of_peak(operations, seconds["closed rings"])
    report(f"a closed ring takes {operations:,} multiplications and FMAs: {share:.0%} of the peak")


# Of 20,000 random slopes, some are too near 0 to be known to 1%.
@pytest.mark.filterwarnings(r"ignore:\d{1,3} of 20000 slopes are not known")
@pytest.mark.parametrize("design", ["prototype", "electric", "hybrid"])
def test_electric_rings(design, report, one_thread):
    ring, sizes = sk.edm_ring(design, frozen=True), dict.fromkeys(ERRORS, 1e-6) | {"E*.roll": 1e-6}
    one = ring.replace(**drawn(ring, sizes, seed=1))
    judge, elements = electric(one)
    assert judge.closed(elements).slope == pytest.approx(
        sk.initial_slope(one).slope.item(), rel=1e-3
    )
    integration = best_time(lambda: judge.closed(elements), 3)
    ours = per_ring(ring, sizes, measure=sk.initial_slope)
    magnetic = per_ring(COSY, dict.fromkeys(ERRORS, 1e-6) | {"D*.roll": 1e-6})
    fields = [sum(e.name[0] in "DEQ" for e in r.elements) for r in (ring, COSY)]
    rate = (fields[0] / ours) / (fields[1] / magnetic)
    report(
        f"{design}: {1 / ours:,.0f} rings a second, {integration / ours:,.0f} times the "
        f"integration's {1 / integration:.1f}; per bend or quadrupole {rate:.2f} of the magnetic "
        f"rate  (target 0.33: {'met' if rate >= 1 / 3 else 'MISSED'})"
    )


@pytest.mark.parametrize("orbit", ["fixed", "closed"])
def test_a_budget_grows_with_its_tolerances(orbit, report):
    took = []
    for count in (100, 1000):
        angle, index = 2 * np.pi / count, 0.3
        bend = partial(sk.Dipole, angle=angle, length=10 * angle, k1l=-index * angle / 10)
        elements = [*(bend(f"D{i}") for i in range(count)), sk.WienFilter()]
        ring = sk.Setup(elements, particle="deuteron", momentum=970, orbit=orbit)
        took.append(best_time(partial(sk.uncertainty_budget, ring, {"D*.roll": 1e-5}), 3))
    ratio = took[1] / took[0]
    report(
        f"a budget on a {orbit} orbit: {took[0]:.2f} s for 100 tolerances, {took[1]:.2f} s for "
        f"1000, {ratio:.1f} times  (target 12: {'met' if ratio <= 12 else 'MISSED'})"
    )
