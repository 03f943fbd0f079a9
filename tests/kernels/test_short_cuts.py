"""Each quick way through the lattice's kernels, against the long way that it stands for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import spinkernel as sk
from spinkernel.kernels.lattice import findings as found
from spinkernel.model.dynamics import faults, kernel_calls, one_turn
from spinkernel.model.dynamics.stage_table import program_of
from spinkernel.model.elements.poles import POLES
from spinkernel.model.particle import beam_of
from tests.judges.bridge import drawn, every_error, small_ring

TABLE = Path(__file__).parents[1] / "data" / "format-2" / "ring.tfs"
COSY = sk.cosy(optics=True, edm=1e-19)
STEERING = sk.OrbitCorrection("BPM*", ["SH*", "SV*"])
RINGS = {
    "corrected": lambda: COSY.replace(correction=STEERING, momentum_offset=1e-4),
    "bunched": lambda: COSY.replace(**{"CAV.voltage": 2e3, "D*.k1l": 1e-3}),
    "reversed": lambda: small_ring(twist=0.05, k2l=0.5, soft=0.02).reversed(flip_magnets=True),
    "electric": lambda: sk.edm_ring("prototype", frozen=True),
    "table": lambda: sk.read_tfs(TABLE),
}
MAGNETS = "[QBDE][!P]*"
SAMPLES = 70  # so that each thread's block has several vectors


def moved(ring, sizes):
    return pd.DataFrame([drawn(ring, sizes, seed=seed) for seed in range(SAMPLES)])


@pytest.mark.parametrize("angle", [0.25, -0.25])
@pytest.mark.parametrize("k1l", [0.0, 0.02])
@pytest.mark.parametrize("delta", [0.0, 1e-5])
def test_a_rough_bend_leaves_out_only_the_third_order(angle, k1l, delta):
    ends = {"e1": 0.4, "e2": -0.2, "hgap": 0.05, "fint": 0.6, "fintx": 0.3}
    bend = sk.Dipole("D", angle, length=1.0, k1l=k1l, **ends)
    program = program_of([bend], beam_of(COSY.particle, 970.0, 0.0))
    directions = np.random.default_rng(0).normal(size=(8, 6, 1))

    def flaw(size):
        starts = size * directions
        starts[:, 5] = delta
        room = kernel_calls.room_for(program, ())
        exact, rough = (kernel_calls.probe(program, room, starts, a)[0] for a in (0, found.ROUGH))
        return np.abs(exact - rough)[:, :4].max()

    assert flaw(2e-3) / flaw(1e-3) == approx(8, rel=0.03)
    assert flaw(1e-4) < 30 * 1e-4**3


@pytest.mark.parametrize("kind", RINGS)
@pytest.mark.parametrize("others", [{}, {f"{MAGNETS}.field_error": 1e-6}])
def test_a_scan_that_prepares_only_the_frames_gives_each_ring_its_own_bits(kind, others):
    ring = RINGS[kind]()
    motions = {n: size for n, size in every_error(MAGNETS, 2e-6).items() if "field" not in n}
    scan = moved(ring, motions | others | ({"BPM*.dy": 2e-6} if ring.correction else {}))
    together = sk.closed_orbit(ring, scan=scan)
    for index in (20, SAMPLES - 1):
        alone = sk.closed_orbit(ring.replace(**scan.iloc[index]))
        assert together.y[index].values.tolist() == alone.y.values.tolist()


@pytest.mark.parametrize("kind", RINGS)
def test_a_ring_too_large_to_keep_its_stages_gives_the_same_bits(kind, monkeypatch):
    ring = RINGS[kind]()
    scan, particle = moved(ring, every_error(MAGNETS, 2e-6)), {"x": 1e-3, "y": 1e-3, "zeta": 0.1}

    def results():
        tracked = sk.track_particles(ring, particle, [3], scan=scan)
        return sk.twiss(ring, scan=scan), sk.spin_orbit(ring, scan=scan), tracked

    kept = results()
    monkeypatch.setattr(kernel_calls, "_MOST_KEPT_BYTES", 0)
    for first, second in zip(kept, results(), strict=True):
        assert first.ok.all()
        xr.testing.assert_identical(first, second)


@pytest.mark.parametrize("pole", [name for name in POLES if name != "k1l"])
def test_a_bend_feels_each_pole_that_is_its_only_one(pole):
    ring, start = COSY.replace(**{"D1.k1l": 1e-3}), {"x": 2e-3, "y": 1e-3}
    values = sk.track_particles(ring, start, [1], scan={f"D1.{pole}": [0, 1e-4]}).x.values.flat
    for value, together in zip((0, 1e-4), values, strict=True):
        alone = sk.track_particles(ring.replace(**{f"D1.{pole}": value}), start, [1])
        assert alone.x.item() == together
    assert values[0] != values[1]


def test_only_a_large_ring_prepares_its_stages_in_each_turn():
    def is_large(count):
        bends = [sk.Dipole(f"D{i}", 2 * np.pi / count, length=1.0) for i in range(count)]
        program = program_of(bends, beam_of(COSY.particle, 970.0, 0.0))
        return bool(kernel_calls.requests_of(program, 16) & found.NO_ROOM)

    assert is_large(3000) and not is_large(1000)


@pytest.mark.parametrize("value", [np.nan, np.inf, -3.0, -2.0, 0.03, 2.0, 3.0])
def test_one_ring_gets_the_fault_that_it_gets_beside_another(value):
    sound = one_turn.solution(COSY.replace(**{"QAF1.dy": 1e-4})).findings
    seen = set()
    for row in range(len(sound)):
        findings = sound.copy()
        findings[row] = value
        alone = faults.faults_of(findings, faults.MOST_REACH)
        assert alone[0] == faults.faults_of(np.hstack([findings, sound]), faults.MOST_REACH)[0]
        seen.add(alone[0])
    assert len(seen) > 2
