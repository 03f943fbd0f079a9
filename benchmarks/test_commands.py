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


@pytest.mark.parametrize("command", ["map", "experiment"])
def test_the_first_run(report, tmp_path, command):
    start = time.perf_counter()
    python("-m", "spinkernel", command, NUMBA_CACHE_DIR=str(tmp_path))
    report(f"spinkernel {command}, compiling: {time.perf_counter() - start:.3g} s")
    assert any(tmp_path.iterdir())
