"""Matching, knobs and girders beside the settings that they drive, and a limited correction."""

from functools import partial

import numpy as np
import pandas as pd
from release import NOISE

import spinkernel as sk
from spinkernel.cli.bench.speed import best_time

RINGS = 20_000
COSY = sk.cosy(optics=True)


def per_ring(*jobs):
    """The best time for each ring and its scan, taken in turn."""
    calls = [partial(sk.spin_orbit, ring, scan=scan) for ring, scan in jobs]
    times = [[best_time(call, 1) for call in calls] for _ in range(7)]
    return np.min(times, axis=0) / [len(scan) for _, scan in jobs]


def at_most(value, target):
    return f"  (target {target:.3g}: {'met' if value <= target else 'MISSED'})"


def random(names, size, count):
    values = np.random.default_rng(1).normal(0, size, (count, len(names)))
    return pd.DataFrame(values, columns=names)


def test_two_tunes_and_two_chromaticities(report):
    targets = {"tune_x": 3.65, "tune_y": 3.6, "chromaticity_x": 0, "chromaticity_y": 0}
    seconds = best_time(lambda: sk.match(COSY, ["QAF", "QAD", "SXF", "SXD"], targets), 10)
    report(
        f"matching two tunes and two chromaticities takes {seconds:.3f} s{at_most(seconds, 0.1)}"
    )


def test_a_knob_costs_no_more_than_its_settings(report, one_thread):
    knob = random(["QAF"], 1e-3, RINGS)
    magnets = [element for element in COSY.elements if element.name.startswith("QAF")]
    by_hand = pd.DataFrame({f"{e.name}.k1l": e.k1l + knob["QAF"] for e in magnets})
    assert (
        sk.spin_orbit(COSY, scan=knob).spin_tune == sk.spin_orbit(COSY, scan=by_hand).spin_tune
    ).all()
    ratio = np.divide(*per_ring((COSY, knob), (COSY, by_hand)))
    report(
        f"a scan of a knob takes {ratio:.2f} times as long as one of its settings"
        + at_most(ratio, 1 + NOISE)
    )


def test_a_girder_adds_little_to_its_elements_errors(report, one_thread):
    """It also has to find those errors, which here are only drawn."""
    pairs = {f"G{k}": [f"QSF{k}", f"QSD{k}"] for k in range(1, 17)}
    ring = COSY.replace(knobs=[sk.Girder(*pair) for pair in pairs.items()])
    moves = random(
        [f"{name}.{motion}" for name in pairs for motion in ("dy", "pitch")], 1e-4, RINGS
    )
    driven = [f"{e}.{m}" for pair in pairs.values() for e in pair for m in ("dy", "ds", "pitch")]
    ratio = np.divide(*per_ring((ring, moves), (ring, random(driven, 1e-4, RINGS))))
    report(f"a scan of girders takes {ratio:.2f} times as long as one of their elements' errors")


def test_a_limit_on_the_kicks(report, one_thread):
    errors = random([f"{e.name}.dy" for e in COSY.elements if e.name[0] == "Q"], 2e-4, RINGS // 10)
    corrections = (sk.OrbitCorrection("BPM*", "S[HV]*", max_kick=k) for k in (None, 1e-2, 1e-4))
    free, unreached, reached = per_ring(
        *((COSY.replace(correction=c), errors) for c in corrections)
    )
    report(
        f"a corrected ring takes {free * 1e6:.0f} µs, {unreached * 1e6:.0f} µs within a limit on "
        f"its kicks, and {reached * 1e6:.0f} µs if it reaches that limit"
    )
