"""A scan with 4 GB of output, in a process of its own so that its memory can be measured."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import spinkernel as sk

pytest.importorskip("resource")

_MOST_RESIDENT = 1.5e9  # bytes
_SIDE, _TURNS, _POINTS = 410, 10**6, 1001
_SPOTS = [(0, 0), (0, 409), (137, 288), (204, 205), (409, 0), (409, 409)]

# The scan, and then every value once more: saving reads them all back from the chunks.
_SCAN = f"""
import json, resource, sys, time
import numpy as np
import spinkernel as sk

folder, angles = sys.argv[1], np.radians(np.linspace(-0.1, 0.1, {_SIDE}))
started = time.perf_counter()
result = sk.track(
    sk.cosy(edm=1e-18, amplification=1e3), {_TURNS}, points={_POINTS},
    scan=dict(wf_angle=angles, chi1=angles), checkpoint=folder + "/chunks",
)
scanned = time.perf_counter()
sk.save(result, folder + "/result.nc")
if sys.platform == "linux":  # whose ru_maxrss starts at the parent's
    with open("/proc/self/status") as status:
        peak = 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS
print(json.dumps(dict(
    output_bytes=sum(variable.nbytes for variable in result.data_vars.values()),
    peak_resident_bytes=peak,
    scan_seconds=scanned - started,
    save_seconds=time.perf_counter() - scanned,
)))
"""


def test_four_gigabytes_stream_through_little_memory(benchmark, report):
    import xarray

    with tempfile.TemporaryDirectory() as folder:  # pytest's own would keep the 8 GB

        def scan():
            return json.loads(subprocess.check_output([sys.executable, "-c", _SCAN, folder]))

        figures = benchmark.pedantic(scan, rounds=1)
        benchmark.extra_info.update(figures)
        report("streaming: " + ", ".join(f"{name} {x:.3g}" for name, x in figures.items()))
        assert figures["output_bytes"] >= 4e9
        assert figures["peak_resident_bytes"] < _MOST_RESIDENT
        with xarray.open_dataset(Path(folder) / "result.nc", engine="h5netcdf") as saved:
            for row, column in _SPOTS:
                spot = saved.isel(wf_angle=row, chi1=column)
                angles = {name: spot[name].item() for name in ("wf_angle", "chi1")}
                setup = sk.cosy(edm=1e-18, amplification=1e3, **angles)
                alone = sk.track(setup, _TURNS, points=_POINTS)
                for name in alone.data_vars:
                    np.testing.assert_array_equal(spot[name].values, alone[name].values)
