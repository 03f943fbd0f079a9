"""Timing the same code on the last release and on the working tree."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

RELEASE = "253faa4"
NOISE = 0.1  # the share by which two times that were taken in turn may differ by chance
ROOT = Path(__file__).parents[1]

# The arguments are the two pieces of code. The first call compiles, and is not counted.
_TIMER = """
import os, sys, time, timeit
import spinkernel
assert spinkernel.__file__.startswith(os.environ["PYTHONPATH"]), spinkernel.__file__
names = {}
exec(sys.argv[1], names)
timer, times = timeit.Timer(sys.argv[2], "import gc; gc.enable()", globals=names), []
timer.timeit(1)
start = time.perf_counter()
while len(times) < 2 or time.perf_counter() - start < 1:
    times.append(timer.timeit(1))
print(min(times))
"""


def extract_release(folder):
    """Write the release's package into `folder`, and say whether the git history has it."""
    try:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "spinkernel"], cwd=ROOT, check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return True


def seconds_in(tree, setup_code, timed_code, scratch):
    """The best time of `timed_code` in a fresh interpreter that imports spinkernel from `tree`."""
    done = subprocess.run(
        [sys.executable, "-c", _TIMER, setup_code, timed_code],
        cwd=scratch,
        env=os.environ | {"PYTHONPATH": str(tree)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout.splitlines()[-1])


def verdict(released, ours):
    """Both times in seconds, and whether ours meets the target."""
    outcome = "met" if ours <= (1 + NOISE) * released else "MISSED"
    return (
        f"{ours:.3g} s, which is {ours / released:.2f} of the release's {released:.3g} s  "
        f"(target: no slower than the release, within noise: {outcome})"
    )
