"""Scans whose batches are filled on several threads."""

import signal
import threading
import time

import numba
import numpy as np
import pandas as pd
import pytest

import spinkernel as sk
from spinkernel.kernels.runtime import kernel as jit
from spinkernel.kernels.runtime import threads as crew
from spinkernel.measure.tracking import _Track
from spinkernel.scans import pieces, threads
from spinkernel.scans.grid import grid_of
from spinkernel.scans.task import Task
from tests.scans.test_large_scans import SETUP, assert_same_bits

OWN_RINGS = {"chi1": np.linspace(1e-3, 2e-3, 1601)}


@pytest.fixture
def crew_of(monkeypatch):
    """Small batches, on so many threads. Returns the threads that have filled any."""
    fillers, fill = set(), threads.fill_chunk

    def noting(*arguments):
        fillers.add(threading.current_thread())
        fill(*arguments)

    def use(count):
        monkeypatch.setattr(Task, "gains_from_threads", True)
        monkeypatch.setattr(pieces, "_BATCH_SAMPLES", 300)
        monkeypatch.setattr(threads, "usable_threads", lambda: count)
        monkeypatch.setattr(threads, "fill_chunk", noting)
        return fillers

    return use


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize(
    "scan", [OWN_RINGS, {"wf_angle": np.linspace(0.1, 1, 43), "chi1": np.linspace(0, 0.1, 37)}]
)
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (sk.spin_orbit, {}),
        (sk.track, {"turns": 100, "points": 3, "method": "turns"}),
        (sk.track, {"turns": 10**6, "points": 3, "method": "floquet"}),
        (sk.resonance_strength, {}),
    ],
)
def test_threads_change_no_bit(crew_of, function, options, scan, count):
    expected = function(SETUP, scan=scan, **options)
    fillers = crew_of(count)
    assert_same_bits(function(SETUP, scan=scan, **options), expected)
    assert fillers and threading.main_thread() not in fillers


def test_closed_orbits_on_threads_are_the_same_and_warn_once_at_the_callers_line(crew_of):
    ring = sk.cosy(optics=True)
    name = next(e.name for e in ring.elements if isinstance(e, sk.Quadrupole))
    scan = pd.DataFrame({f"{name}.dy": np.linspace(-1e-3, 1e-3, 1500)})
    scan.iloc[[3, 1400]] = 1.0
    results = []
    for count in (1, 3):
        fillers = crew_of(count)
        with pytest.warns(sk.ResultWarning, match="2 of 1500 samples") as caught:
            results.append(sk.closed_orbit(ring, scan=scan))
        assert [warning.filename for warning in caught] == [__file__]
    assert fillers
    assert_same_bits(*results)


def test_a_scan_that_gains_nothing_from_threads_starts_none(crew_of, monkeypatch):
    usual, fillers = Task.gains_from_threads, crew_of(2)
    monkeypatch.setattr(Task, "gains_from_threads", usual)
    sk.resonance_strength(SETUP, scan=OWN_RINGS)
    sk.spin_orbit(sk.cosy(optics=True), scan=OWN_RINGS)
    assert not fillers
    sk.spin_orbit(SETUP, scan=OWN_RINGS)
    assert fillers


@pytest.mark.parametrize("shape", [(20_000,), (40_001,), (141, 141), (3, 7000), (1000, 1000)])
@pytest.mark.parametrize("count", [2, 3])
def test_the_threads_get_equal_shares(shape, count):
    grid = grid_of(SETUP, dict(zip(("chi1", "chi2"), map(np.zeros, shape), strict=False)))
    chunks, loads = threads.even_chunks(grid, 2**14, count), [0] * count
    assert [0, *(c.stop for c in chunks)] == [*(c.start for c in chunks), grid.size]
    for start, stop, _ in chunks:
        assert stop - start <= 2**14
        loads[loads.index(min(loads))] += stop - start
    assert max(loads) < 1.07 * grid.size / count


def test_the_error_is_that_of_the_first_batch_that_has_one(crew_of, monkeypatch):
    later_has_failed = threading.Event()

    def failing(self, batch, out, advance):
        if batch.first:
            later_has_failed.set()
        else:
            assert later_has_failed.wait(60)
            time.sleep(0.05)
        raise sk.InputError(f"from sample {batch.first} on")

    crew_of(2)
    monkeypatch.setattr(_Track, "fill", failing)
    with pytest.raises(sk.InputError, match="from sample 0 on"):
        sk.track(SETUP, 10, scan=OWN_RINGS)


def note_thread(index, threads):
    threads[index] = numba.get_thread_id()


@pytest.mark.skipif(numba.get_num_threads() < 2, reason="needs two cores")
@pytest.mark.parametrize("helpers", [1, 2])
def test_blocks_run_on_all_of_numbas_threads(helpers):
    kernel, seen = jit.Kernel(note_thread), np.full((3, 4096), -1)
    crew.share_out(lambda ids: kernel(ids.size, ids), seen, helpers)
    for ids in seen:
        assert set(ids) == set(range(numba.get_num_threads()))


def count_visit(index, visits):
    visits[index] += 1


def test_every_block_runs_once_however_they_are_shared_out():
    kernel = jit.Kernel(count_visit)
    for blocks in (0, 1, 2, 3, 31, 65, 4099):
        visits = np.zeros(blocks + 200, np.int64)
        kernel(blocks, visits)
        assert visits.tolist() == [1] * blocks + [0] * 200


@pytest.mark.parametrize(
    "call",
    [
        lambda: sk.track(SETUP, 10**4, method="turns", scan=OWN_RINGS),
        lambda: sk.track(SETUP, 10**9, points=3, scan=OWN_RINGS),
        lambda: sk.spin_orbit(sk.cosy(optics=True), scan={"QAF1.dy": np.linspace(0, 1e-3, 99)}),
        lambda: sk.track_particles(sk.cosy(optics=True), {"x": np.linspace(0, 1e-3, 99)}, 99),
    ],
    ids=["turns", "floquet", "closed orbits", "particles"],
)
def test_scans_ask_for_the_parallel_loop_the_first_time(monkeypatch, call):
    asked, compiled = [], jit.Kernel.compiled

    def noting(kernel, *, parallel):
        asked.append(parallel)
        return compiled(kernel, parallel=False)

    monkeypatch.setattr(jit, "usable_threads", lambda: 2)
    monkeypatch.setattr(jit.Kernel, "compiled", noting)
    call()
    assert any(asked)


def idle(index):
    pass


@pytest.fixture
def ctrl_c():
    before, alive = signal.signal(signal.SIGINT, signal.default_int_handler), threading.enumerate()
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)
    assert not [
        t for t in threading.enumerate() if t not in alive and t.name.startswith("spinkernel")
    ]


def test_ctrl_c_stops_threads_that_only_call_kernels(ctrl_c):
    kernel, ended = jit.Kernel(idle), []

    def work(job):
        kernel(1)
        if job == 1:
            ctrl_c()
        for _ in range(3000):
            kernel(1)
            time.sleep(0.01)
        ended.append(job)

    with pytest.raises(KeyboardInterrupt):
        crew.share_out(work, range(4), 2)
    assert not ended


def test_a_kernel_compiles_where_ctrl_c_reaches_it(ctrl_c, monkeypatch):
    kernel, compiling = jit.Kernel(idle), []

    def interrupted(signature):
        compiling.append(threading.current_thread())
        ctrl_c()

    for parallel in (False, True):
        monkeypatch.setattr(kernel.compiled(parallel=parallel), "compile", interrupted)
    with pytest.raises(KeyboardInterrupt):
        crew.share_out(lambda job: kernel(1), range(4), 2)
    assert compiling == [threading.main_thread()]


def test_the_callers_floating_point_rules_hold_on_the_threads():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        crew.share_out(lambda job: np.ones(1) / job, [1, 0], 2)
