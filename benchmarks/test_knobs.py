"""Matching, knobs and girders beside the settings that they drive, and a limited correction."""

import numpy as np
import pandas as pd

import spinkernel as sk
from spinkernel.cli.bench.speed import best_time

RINGS = 20_000
COSY = sk.cosy(optics=True)
NOISE = 1.15  # between two timings of the same work


def per_ring(ring, scan):
    return best_time(lambda: sk.spin_orbit(ring, scan=scan)) / len(scan)


def random(names, size, count):
    values = np.random.default_rng(1).normal(0, size, (count, len(names)))
    return pd.DataFrame(values, columns=names)


def test_two_tunes_and_two_chromaticities(report):
    targets = {"tune_x": 3.65, "tune_y": 3.6, "chromaticity_x": 0, "chromaticity_y": 0}
    seconds = best_time(lambda: sk.match(COSY, ["QAF", "QAD", "SXF", "SXD"], targets), 10)
    report(f"matching two tunes and two chromaticities takes {seconds * 1e3:.1f} ms")
    assert seconds < 0.1


def test_a_knob_costs_no_more_than_its_settings(report, one_thread):
    knob = random(["QAF"], 1e-3, RINGS)
    magnets = [element for element in COSY.elements if element.name.startswith("QAF")]
    by_hand = pd.DataFrame({f"{e.name}.k1l": e.k1l + knob["QAF"] for e in magnets})
    assert (
        sk.spin_orbit(COSY, scan=knob).spin_tune == sk.spin_orbit(COSY, scan=by_hand).spin_tune
    ).all()
    ratio = per_ring(COSY, knob) / per_ring(COSY, by_hand)
    report(f"a scan of a knob takes {ratio:.2f} times as long as one of its settings")
    assert ratio < NOISE


def test_a_girder_adds_little_to_its_elements_errors(report, one_thread):
    """It also has to find those errors, which here are only drawn."""
    pairs = {f"G{k}": [f"QSF{k}", f"QSD{k}"] for k in range(1, 17)}
    ring = COSY.replace(knobs=[sk.Girder(*pair) for pair in pairs.items()])
    moves = random(
        [f"{name}.{motion}" for name in pairs for motion in ("dy", "pitch")], 1e-4, RINGS
    )
    driven = [f"{e}.{m}" for pair in pairs.values() for e in pair for m in ("dy", "ds", "pitch")]
    ratio = per_ring(ring, moves) / per_ring(ring, random(driven, 1e-4, RINGS))
    report(f"a scan of girders takes {ratio:.2f} times as long as one of their elements' errors")
    assert ratio < 1.5


def test_a_limit_on_the_kicks(report, one_thread):
    errors = random([f"{e.name}.dy" for e in COSY.elements if e.name[0] == "Q"], 2e-4, RINGS // 10)
    free, unreached, reached = (
        per_ring(COSY.replace(correction=sk.OrbitCorrection("BPM*", "S[HV]*", max_kick=k)), errors)
        for k in (None, 1e-2, 1e-4)
    )
    report(
        f"a corrected ring takes {free * 1e6:.0f} µs, {unreached * 1e6:.0f} µs within a limit on "
        f"its kicks, and {reached * 1e6:.0f} µs if it reaches that limit"
    )
    assert unreached < NOISE * free
