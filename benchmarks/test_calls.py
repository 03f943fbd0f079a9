"""What surrounds the kernels: whole calls on one thread beside two, and their memory."""

import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest

import spinkernel as sk
from spinkernel.cli.bench.speed import best_time, using_threads
from spinkernel.scans import threads as batches


def verdict(ratio, target):
    return f"{ratio:.2f} times as fast (target {target}: {'met' if ratio >= target else 'MISSED'})"


def second_thread(function, rounds):
    """The times on one thread and on two, taken in turn, once their results are the same.

    The busy cores tell a thread that waits from two that slow each other on a shared host.
    """
    if numba.get_num_threads() < 2:
        pytest.skip("needs two cores")
    results, times = {}, {1: [], 2: []}
    for _ in range(rounds + 1):
        for threads, taken in times.items():
            with using_threads(threads):
                results.pop(threads, None)
                start, used = time.perf_counter(), time.process_time()
                results[threads] = function()
                taken.append((time.perf_counter() - start, time.process_time() - used))
    assert results[1].identical(results[2])
    (one, _), (two, used) = min(times[1]), min(times[2])
    # A shared host slows a core for seconds at a time, so neighbours in time are compared.
    ratio = np.median([alone / both for (alone, _), (both, _) in zip(*times.values(), strict=True)])
    return (
        f"{one:.3g} s on one thread and {two:.3g} s on two, with {used / two:.2f} cores busy: "
        f"{verdict(ratio, 1.8)}"
    )


@pytest.mark.parametrize(
    ("function", "options", "rounds"),
    [
        (sk.track, {"turns": 10_000, "points": 11, "method": "turns"}, 3),
        (sk.track, {"turns": 750_000_000, "points": 11, "method": "floquet"}, 8),
        (sk.resonance_strength, {}, 3),
        (sk.spin_orbit, {}, 100),
    ],
    ids=["turns", "floquet", "strength", "spin_orbit"],
)
def test_two_threads_on_a_million_rings(report, function, options, rounds):
    setup, scan = sk.cosy(edm=1e-18), {"chi1": np.linspace(1e-3, 2e-3, 10**6)}
    found = second_thread(lambda: function(setup, scan=scan, **options), rounds)
    report(f"{function.__name__}({options.get('method', '')}) of a million rings takes {found}")


@pytest.mark.parametrize("job", ["spin_orbit", "spin_orbit with a checkpoint", "closed_orbit"])
def test_python_threads_beside_prange_alone(report, monkeypatch, tmp_path, job):
    folders = (tmp_path / str(number) for number in itertools.count())
    million, moved = np.linspace(1e-3, 2e-3, 10**6), np.linspace(0, 1e-3, 20_000)

    def call():
        if job == "closed_orbit":
            return sk.closed_orbit(sk.cosy(optics=True), scan={"QAF1.dy": moved})
        folder = next(folders) if "checkpoint" in job else None
        return sk.spin_orbit(sk.cosy(edm=1e-18), scan={"chi1": million}, checkpoint=folder)

    times = []
    for choice in [lambda *_: 1, batches._threads_for] * 8:
        monkeypatch.setattr(batches, "_threads_for", choice)
        times.append(best_time(call, 1))
    ratio = np.median(np.divide(times[::2], times[1::2]))
    report(f"a large {job}, with Python threads between the kernels, is {verdict(ratio, 1)}")


def test_two_threads_on_particles(report):
    ring = sk.cosy(optics=True)
    beam = sk.Bunch(particles=1920, emittance_x=2e-7, emittance_y=2e-7, momentum_spread=5e-5)
    found = second_thread(lambda: sk.track_particles(ring, beam, [500]), 20)
    report(f"1920 particles through 500 turns take {found}")


def misaligned_quadrupoles(rings, order):
    """The ring, and a table that lies in memory by rows ("C") or by columns ("F")."""
    setup = sk.cosy(optics=True)
    quadrupoles = [e.name for e in setup.elements if isinstance(e, sk.Quadrupole)]
    names = [f"{name}.{error}" for name in quadrupoles for error in ("dx", "dy", "roll")]
    values = np.empty((rings, len(names)), order=order)
    np.random.default_rng(0).standard_normal(out=values)
    values *= 1e-4
    return setup, pd.DataFrame(values, columns=names, copy=False)


@pytest.mark.parametrize("order", ["F", "C"])
def test_two_threads_on_closed_orbits(report, order):
    setup, scan = misaligned_quadrupoles(20_000, order)
    found = second_thread(lambda: sk.spin_orbit(setup, scan=scan), 40)
    report(f"20,000 closed orbits, from a table in {order} order, take {found}")


def million_closed_orbits(order):
    setup, scan = misaligned_quadrupoles(10**6, order)
    setup = setup.replace(correction=sk.OrbitCorrection("BPM*", ["SH*", "SV*"]))
    start = time.perf_counter()
    assert sk.spin_orbit(setup, scan=scan).ok.all()
    seconds = time.perf_counter() - start
    status = Path("/proc/self/status").read_text().splitlines()
    peak = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return seconds, peak - 8 * int(scan.size)


@pytest.mark.parametrize("order", ["F", "C"])
def test_the_memory_of_a_million_closed_orbits(report, order):
    done = subprocess.run([sys.executable, __file__, order], check=True, capture_output=True)
    seconds, beyond = json.loads(done.stdout)
    report(
        f"a million corrected rings, from a table in {order} order, take {seconds:.3g} s and "
        f"{beyond / 1e6:.0f} MB beyond their settings, Python included (target 1000)"
    )
    assert beyond < 1e9


if __name__ == "__main__":
    print(json.dumps(million_closed_orbits(sys.argv[1])))
