"""Collects the timings of one run, and prints their ratios beside the targets."""

import pytest
from release import RELEASE, ROOT, extract_release, seconds_in

from spinkernel.cli.bench.speed import using_threads

SECONDS = {}  # for one unit of work
LINES = []

# What is compared: the slower, the faster, and the ratio aimed at.
RATIOS = [
    ("NumPy loop", "turns, 1 thread", None),
    ("SciPy Rotation", "turns, 1 thread", None),
    ("plain loop, 1 thread", "turns, 1 thread", 20),
    ("ImpactX", "turns, 1 thread", 10),
    ("xtrack", "turns, 1 thread", 300),
    ("FMA peak", "turns, real field, per operation", 0.75),
    ("FMA peak", "turns, per operation", 0.75),
    ("turns, 1 thread", "turns, all threads", 1.8),
    ("plain loop, 1024 × 20,000 × 101", "track, 1024 × 20,000 × 101", 18),
    ("plain loop, 1024 × 20,000 × 1001", "track, 1024 × 20,000 × 1001", 18),
    ("plain loop, one sample", "turns, one sample", 1),
    ("turns, real field, all threads", "Floquet map", 10_000),
    ("ramp, turns", "ramp, auto", 100),
    ("tracking for the fits", "oscillation fits", 1),
    ("misaligned rings in SciPy", "misaligned rings", 5),
    ("MAD-X twiss", "closed rings", 300),
    ("MAD-X twiss", "corrected rings", None),
    ("MAD-X twiss", "one closed ring", 5),
    ("MAD-X twiss", "twiss of closed rings", 100),
    ("MAD-X twiss", "shifts of closed rings", 150),
    ("MAD-X twiss", "shifts with a cavity", 150),
    ("particles in xtrack", "particles", 25),
    ("plain bunch", "bunch", 8),
    ("fill, turn by turn", "fill with feedback", 200),
    ("import numba, lmfit, xarray", "spinkernel map", 1 / 1.5),
    ("import numba, lmfit, xarray", "spinkernel map, compiling", 1 / 5),
]


def pytest_addoption(parser):
    parser.addoption("--figure", help="draw the growth of time and memory into this file")


@pytest.fixture
def timed(benchmark):
    """Time a function, and keep its best time for one unit of `work`."""

    def measure(name, function, work=1, rounds=5):
        benchmark.pedantic(function, rounds=rounds, warmup_rounds=1)
        SECONDS[name] = benchmark.stats.stats.min / work
        return SECONDS[name]

    return measure


@pytest.fixture(scope="session")
def release_tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    if not extract_release(folder):
        pytest.skip(f"needs git and a clone whose history has the release {RELEASE}")
    return folder


@pytest.fixture
def against_release(release_tree, tmp_path):
    """The best seconds of `timed_code` on the release and on the working tree, taken in turn.

    Each round runs `setup_code` in a fresh interpreter, with `tmp_path` as its working folder.
    """

    def measure(setup_code, timed_code, rounds=3):
        times = [
            [seconds_in(tree, setup_code, timed_code, tmp_path) for tree in (release_tree, ROOT)]
            for _ in range(rounds)
        ]
        released, ours = map(min, zip(*times, strict=True))
        return released, ours

    return measure


@pytest.fixture
def seconds():
    return SECONDS


@pytest.fixture
def report():
    """Add a line to the summary."""
    return LINES.append


@pytest.fixture
def one_thread():
    with using_threads(1):
        yield


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios of this run")
    for slower, faster, target in RATIOS:
        if slower in SECONDS and faster in SECONDS:
            ratio = SECONDS[slower] / SECONDS[faster]
            verdict = (
                f"  (target {target:.3g}: {'met' if ratio >= target else 'MISSED'})"
                if target
                else ""
            )
            times = f"{SECONDS[slower]:.3g} s / {SECONDS[faster]:.3g} s"
            terminalreporter.line(f"{slower} / {faster} = {times} = {ratio:,.2f}{verdict}")
    for line in LINES:
        terminalreporter.line(line)
