"""Real particles in the COSY-like ring: tracking beside xtrack, and a beam's coherence."""

import subprocess
import sys
from functools import partial
from itertools import groupby

import numpy as np
import pytest
from counting import operations_of, share_of_peak

import spinkernel as sk
from spinkernel.cli.bench.speed import best_time

RING = sk.cosy(optics=True, clockwise=True, amplification=0)
BEAM = {"emittance_x": 2e-7, "emittance_y": 2e-7, "momentum_spread": 5e-5}
COORDINATES = ("x", "px", "y", "py", "delta")


def starts(count):
    drawn = sk.track_particles(RING, sk.Bunch(particles=count, **BEAM), [0]).isel(turn=0)
    return {name: drawn[name].values for name in COORDINATES}


def in_xtrack(xt):
    """Its fastest way: straight-body bends, one step a magnet, and drifts merged."""
    cheapest, elements = {"integrator": "uniform", "num_multipole_kicks": 1}, []
    for is_magnet, run in groupby(
        RING.elements, lambda e: isinstance(e, sk.Dipole | sk.Quadrupole)
    ):
        if not is_magnet:
            elements.append(xt.Drift(length=sum(e.length for e in run)))
        for e in run if is_magnet else ():
            if isinstance(e, sk.Quadrupole):
                elements.append(xt.Quadrupole(length=e.length, k1=e.k1l / e.length, **cheapest))
                continue
            chord = e.length * np.sinc(e.angle / 2 / np.pi)
            shape = {"length_straight": chord, "angle": e.angle, "rbend_model": "straight-body"}
            elements.append(xt.RBend(**shape, model="bend-kick-bend", **cheapest))
    line = xt.Line(elements=elements)
    line.particle_ref = xt.Particles(
        mass0=RING.mass * 1e6, p0c=970e6, anomalous_magnetic_moment=RING.G
    )
    line.configure_spin("auto")
    line.build_tracker()
    return line


def test_xtrack(timed):
    line, given, turns = in_xtrack(pytest.importorskip("xtrack")), starts(200), 50

    def run(given=given):
        particles = line.build_particles(**given)
        particles.spin_z = 1
        line.track(particles, num_turns=turns)
        return particles

    def ours(given):
        return sk.track_particles(RING, given, [turns]).isel(turn=0)

    # xtrack leaves out the quadrupoles' ends, so the orbits agree only at small amplitudes.
    small = {name: values / 100 for name, values in given.items()}
    assert run(small).x == pytest.approx(ours(small).x.values, abs=1e-9)
    # Its spin feels no end fields, and off momentum this coarse model misses the tune Gγ.
    flat = small | dict.fromkeys(("y", "py", "delta"), np.zeros(200))
    assert run(flat).spin_x == pytest.approx(ours(flat).spin_x.values, abs=2e-8)
    timed("particles in xtrack", run, 200 * turns, rounds=20)


def test_tracking(timed, report, one_thread):
    given, turns = starts(960), 1000
    took = timed("particles", partial(sk.track_particles, RING, given, [turns]), 960 * turns, 10)
    one = {name: values[0] for name, values in given.items()}
    first, second = (
        operations_of(partial(sk.track_particles, RING, one, [count]))[0] for count in (1, 2)
    )
    report(
        f"a particle's turn takes {second - first:,} multiplications and FMAs: "
        f"{share_of_peak(second - first, took):.0%} of the peak"
    )


def test_a_beam_through_a_fill(report):
    ring = sk.cosy(optics=True, edm=1e-18, **{"CAV.voltage": 2e3})
    beam, turns = sk.Bunch(particles=10_000, **BEAM), round(1000 * ring.f_rev)
    for points in (101, 1001):
        took = best_time(
            partial(sk.track_bunch, ring, beam, turns, points=points, method="averaged")
        )
        report(
            f"10,000 particles through 1000 s, with {points} points: {took:.3f} s  "
            f"(target 0.2 s: {'met' if took < 0.2 else 'MISSED'})"
        )


MILLION = """
import time, numpy as np, spinkernel as sk
ring, side = sk.cosy(optics=True, **{"CAV.voltage": 2e3}), np.linspace(-0.1, 0.1, 100)
beam = sk.Bunch(emittance_x=2e-7, emittance_y=2e-7, momentum_spread=5e-5)
sk.spin_coherence(ring, beam, scan={"SXF": side})
start = time.perf_counter()
assert sk.spin_coherence(ring, beam, scan=dict.fromkeys(["SXF", "SXD", "SXG"], side)).ok.all()
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak.split()[1]) / 1000)
"""


def test_a_million_settings_of_the_sextupoles(report):
    printed = subprocess.run([sys.executable, "-c", MILLION], capture_output=True, check=True)
    took, megabytes = map(float, printed.stdout.split())
    report(
        f"coherence times of a million settings: {took:.1f} s and {megabytes:.0f} MB  "
        f"(target 1000 MB: {'met' if megabytes < 1000 else 'MISSED'})"
    )
