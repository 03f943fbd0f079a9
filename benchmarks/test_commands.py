"""Whole commands, from the start of the interpreter."""

import os
import subprocess
import sys
import time

import pytest


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)


def test_importing_the_libraries(timed):
    timed(
        "import numba, lmfit, xarray", lambda: python("-c", "import numba, lmfit, xarray"), rounds=9
    )


@pytest.mark.parametrize("command", ["--help", "map", "experiment", "budget", "reproduce"])
def test_with_a_warm_cache(timed, report, tmp_path, command):
    name, more = f"spinkernel {command}", ["--out", tmp_path] if command == "reproduce" else []
    rounds = 9 if command == "map" else 2
    took = timed(name, lambda: python("-m", "spinkernel", command, *more), rounds=rounds)
    report(f"{name}: {took:.3g} s")


@pytest.mark.parametrize("command", ["map", "experiment", "budget"])
def test_the_first_run(report, seconds, tmp_path, command):
    name, times = f"spinkernel {command}, compiling", []
    for attempt in range(3 if command == "map" else 1):
        cache, start = tmp_path / str(attempt), time.perf_counter()
        python("-m", "spinkernel", command, NUMBA_CACHE_DIR=str(cache))
        times.append(time.perf_counter() - start)
        assert any(cache.rglob("*.nbc"))
    seconds[name] = min(times)
    report(f"{name}: {seconds[name]:.3g} s")
