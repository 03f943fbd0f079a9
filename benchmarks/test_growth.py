"""Time and peak memory against samples and turns, each case in a process of its own."""

import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numba
import numpy as np

import spinkernel as sk
from spinkernel.cli.bench.speed import best_time

SAMPLES = [10**power for power in range(7)]
TURNS = [10**power for power in range(3, 9)]
TURNS_OF = {"turns": 10_000, "floquet": 750_000_000}


def case(method, samples, turns, threads):
    numba.set_num_threads(int(threads))
    scan = {"chi1": np.linspace(1e-3, 2e-3, int(samples))}

    def run():
        return sk.track(sk.cosy(edm=1e-18), int(turns), points=11, method=method, scan=scan)

    seconds, result = best_time(run, 3 if int(samples) * int(turns) > 1e9 else 9), run()
    assert abs(sum(result[name][-1, -1] ** 2 for name in result) - 1) < 1e-6
    status = Path("/proc/self/status").read_text().splitlines()
    peak = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return {"seconds": seconds, "peak": peak, "output": result.nbytes}


def measured(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def test_growth(report, request):
    threads = numba.get_num_threads()
    by_samples = {m: [measured(m, n, TURNS_OF[m], threads) for n in SAMPLES] for m in TURNS_OF}
    by_turns = {m: [measured(m, 64, n, threads) for n in TURNS] for m in TURNS_OF}
    for method, runs in by_samples.items():
        growth = max(b["seconds"] / a["seconds"] for a, b in pairwise(runs))
        largest = runs[-1]
        report(
            f"{method}: ten times the samples take at most {growth:.2f} times as long (target 11); "
            f"a million take {largest['seconds']:.3g} s and {largest['peak'] / 1e6:.0f} MB for "
            f"{largest['output'] / 1e6:.0f} MB of output"
        )
        peaks = [run["peak"] / 1e6 for run in by_turns[method]]
        report(
            f"{method}: from 1e3 to 1e8 turns the peak is {min(peaks):.0f} to {max(peaks):.0f} MB"
        )
        assert all(run["peak"] < 2 * run["output"] + 500e6 for run in runs + by_turns[method])
    if figure := request.config.getoption("--figure"):
        draw(by_samples, by_turns, figure)


def draw(by_samples, by_turns, path):
    from matplotlib.figure import Figure

    from spinkernel.plots.style import COLOURS

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    samples, turns, memory = figure.subplots(1, 3)
    for method, colour, marker in zip(TURNS_OF, COLOURS, "os", strict=False):
        style = {"color": colour, "marker": marker, "markersize": 4}
        label = f"{method}, {TURNS_OF[method]:,} turns"
        samples.loglog(SAMPLES, [r["seconds"] for r in by_samples[method]], label=label, **style)
        turns.loglog(TURNS, [r["seconds"] for r in by_turns[method]], label=method, **style)
        memory.semilogx(
            SAMPLES, [r["peak"] / 1e6 for r in by_samples[method]], label=method, **style
        )
    memory.semilogx(SAMPLES, [r["output"] / 1e6 for r in by_samples["turns"]], "k:", label="output")
    samples.set(xlabel="samples", ylabel="time of track() [s]")
    turns.set(xlabel="turns, for 64 samples", ylabel="time of track() [s]")
    memory.set(xlabel="samples", ylabel="peak resident memory [MB]")
    samples.margins(y=0.25)
    for axes in (samples, turns, memory):
        axes.legend(loc="upper left", fontsize="small")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    print(json.dumps(case(*sys.argv[1:])))
