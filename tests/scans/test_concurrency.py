"""Callers with threads or processes of their own."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import spinkernel as sk
from tests.scans.test_large_scans import SCAN, SETUP, assert_same_bits


def strengths(edm):
    return sk.resonance_strength(SETUP.replace(edm=edm), scan=SCAN)


EDMS = [1e-18, 2e-18, 3e-18, 4e-18]


def test_threads_call_at_once():
    with ThreadPoolExecutor(4) as pool:
        running = [pool.submit(strengths, edm) for edm in EDMS * 3]
        expected = [strengths(edm) for edm in EDMS]  # meanwhile, on numba's own threads
    for future, alone in zip(running, expected * 3, strict=True):
        assert_same_bits(future.result(), alone)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_a_pool_of_processes_calls_after_its_parent_has(start):
    expected = [strengths(edm) for edm in EDMS]
    with multiprocessing.get_context(start).Pool(2) as pool:
        results = pool.map_async(strengths, EDMS).get(timeout=300)
    for result, alone in zip(results, expected, strict=True):
        assert_same_bits(result, alone)


def test_every_fit_can_be_sent_back_from_a_worker():
    side = [-0.01, 0, 0.01]
    fits = [
        sk.fit_map(
            sk.resonance_strength(sk.cosy(edm=1e-18), scan={"wf_angle": side, "chi1": side})
        ),
        sk.fit_slopes(sk.initial_slope(sk.cosy(edm=1e-18), scan={"rf_phase": range(6)})),
        sk.resonance_width(sk.cosy(wf_angle=1)),
        sk.fit_tune_map(sk.spin_orbit(sk.cosy(), scan={"chi1": side, "chi2": side})),
        sk.fit_coherence_time(
            sk.track_bunch(sk.cosy(), sk.Bunch(tune_spread=3e-10), 1e9, points=9)
        ),
    ]
    assert [str(pickle.loads(pickle.dumps(fit))) for fit in fits] == [str(fit) for fit in fits]
