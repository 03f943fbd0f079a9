"""Scans on a real Dask cluster: two worker processes on this machine."""

import json
import logging
import os
import signal
import socket
import sys
import time

import numpy as np
import pandas as pd
import pytest

import spinkernel as sk
from spinkernel.cli import main
from spinkernel.scans import cluster
from spinkernel.scans.progress import Progress
from tests.scans.test_large_scans import (
    COMMAND,
    SCAN,
    SETUP,
    assert_same_bits,
    chunks_in,
    fills,
    tracked,
)

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(**workers, **quiet) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


def test_particles_on_a_cluster_are_those_of_this_machine(client):
    ring, scan = sk.cosy(optics=True), {"CAV.voltage": [1e3, 2e3, 3e3]}
    beam = sk.Bunch(particles=5, emittance_x=1e-7, momentum_spread=1e-5)
    expected = sk.track_particles(ring, beam, 20, points=3, scan=scan)
    assert_same_bits(
        sk.track_particles(ring, beam, 20, points=3, scan=scan, client=client), expected
    )


def at_half_way(monkeypatch, action):
    """Call ``action`` once, when half of the next scan is done."""
    reach, pending = Progress.reach, [action]

    def reaching(self, done):
        reach(self, done)
        if done >= 0.5 and pending:
            pending.pop()()

    monkeypatch.setattr(Progress, "reach", reaching)


def wait_until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def executing(client):
    return sum(client.run(lambda dask_worker: len(dask_worker.active_keys)).values())


@pytest.mark.parametrize("function", [sk.spin_orbit, sk.resonance_strength, sk.initial_slope])
@pytest.mark.parametrize("scan", [None, SCAN, pd.DataFrame({"D3.roll": np.linspace(0, 1e-3, 41)})])
def test_a_cluster_changes_no_bit(client, function, scan):
    assert_same_bits(function(SETUP, scan=scan, client=client), function(SETUP, scan=scan))


def test_a_sample_keeps_its_place_in_the_scan(client):
    assert_same_bits(fills(client=client), fills())


def test_both_workers_share_a_bounded_number_of_chunks(client, monkeypatch):
    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    before, held, submit = executed(), [], client.submit

    def submitting(*arguments, **options):
        held.append(submit(*arguments, **options))
        assert sum(not future._cleared for future in held) <= 8 + 1
        return held[-1]

    monkeypatch.setattr(client, "submit", submitting)
    assert_same_bits(tracked(client=client), tracked())
    assert len(held) == 20 + 1
    assert [count > before[worker] for worker, count in executed().items()] == [True, True]


def test_a_workers_input_error_arrives_as_such(client):
    with pytest.raises(sk.AccuracyError, match="needs a fixed frequency"):
        scan = {"sweep_rate": np.arange(200) // 199}
        sk.track(SETUP, 100, method="floquet", scan=scan, client=client)
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_ctrl_c_stops_the_chunks_that_are_running(client, monkeypatch):
    def interrupted(*_):
        wait_until(lambda: executing(client) == 2 and len(client.who_has()) > 1)
        time.sleep(0.2)
        raise KeyboardInterrupt

    monkeypatch.setattr(distributed, "wait", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sk.track(SETUP, 10**12, method="turns", scan=SCAN, client=client)  # hours a chunk
    wait_until(lambda: not client.cluster.scheduler.tasks and not executing(client))


def test_a_checkpoint_moves_between_a_cluster_and_this_process(client, monkeypatch, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    at_half_way(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        tracked(client=client, checkpoint=tmp_path)
    finished = chunks_in(tmp_path)
    assert 10 <= len(finished) <= 11
    assert_same_bits(tracked(checkpoint=tmp_path), tracked())
    assert finished.items() <= chunks_in(tmp_path).items()


def test_a_worker_of_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(sk.InputError, match=r"the client has 0\.0\.1"):
        tracked(client=client)


def test_the_command_line_uses_a_scheduler(client, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*COMMAND, "--json", "--scheduler", client.scheduler.address])
    assert json.loads(capsys.readouterr().out)["spin_y"] == tracked()["spin_y"].values.tolist()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_worker_killed_half_way_changes_no_bit(client, monkeypatch):
    scan = {"wf_angle": np.linspace(0, 0.1, 320)}
    expected = sk.track(SETUP, 50_000, points=5, method="turns", scan=scan)
    victim = min(client.run(os.getpid).values())
    at_half_way(monkeypatch, lambda: os.kill(victim, signal.SIGKILL))
    result = sk.track(SETUP, 50_000, points=5, method="turns", scan=scan, client=client)
    assert_same_bits(result, expected)
    wait_until(lambda: len(client.nthreads()) == 2)
    assert victim not in client.run(os.getpid).values()


def test_only_a_running_client_is_taken(client):
    with pytest.raises(sk.InputError, match=r"must be a dask\.distributed\.Client, not a str"):
        tracked(client=client.scheduler.address)
    with cluster.connect(client.scheduler.address) as closed:
        pass
    with pytest.raises(sk.InputError, match="this one is closed"):
        tracked(client=closed)


def test_an_address_where_nothing_answers_is_an_input_error(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(sk.InputError, match="no Dask scheduler answers"):
            cluster.connect(address).__enter__()
        for malformed in ("", address.replace("tcp", "foo"), f"{address}x", f"{address}000"):
            with pytest.raises(sk.InputError, match="address is like"):
                cluster.connect(malformed).__enter__()


def test_without_dask_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sk.InputError, match=r'pip install "\.\[dask\]"'):
        tracked(client=object())
