"""Checkpoints, and results that stay on disk."""

import errno
import pickle
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spinkernel as sk
from spinkernel.beam.fills import simulate_fill
from spinkernel.measure.tracking import _Track
from spinkernel.scans import large, memory
from spinkernel.scans.grid import grid_of
from spinkernel.scans.pieces import cut, piece_samples

SETUP = sk.cosy(edm=1e-18, amplification=1e3)
SCAN = {"wf_angle": np.linspace(-0.1, 0.1, 16), "chi1": np.linspace(0, 0.02, 10)}


def tracked(**running):
    return sk.track(SETUP, 3000, points=7, scan=SCAN, **running)


def assert_same_bits(result, expected):
    assert result.identical(expected)
    for name in expected.variables:
        assert result[name].values.tobytes() == expected[name].values.tobytes(), name


def chunks_in(folder):
    """Each chunk file, and what would change if it were written again."""
    return {p: (p.stat().st_ino, p.stat().st_mtime_ns) for p in sorted(folder.glob("chunk-*"))}


@pytest.fixture
def filled(monkeypatch):
    """The number of samples of each batch that is tracked."""
    sizes, fill = [], _Track.fill

    def counting(self, batch, out, advance):
        sizes.append(len(out["spin_x"]))
        fill(self, batch, out, advance)

    monkeypatch.setattr(_Track, "fill", counting)
    return sizes


@pytest.fixture
def on_disk(monkeypatch):
    monkeypatch.setattr(large, "_MOST_LOADED_BYTES", 0)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "scan",
    [None, SCAN, pd.DataFrame({"D3.roll": np.linspace(0, 1e-3, 41), "momentum": range(950, 991)})],
    ids=["single", "grid", "points"],
)
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (sk.spin_orbit, {}),
        (sk.track, {"turns": [0, 7.5, 3, 10**6]}),
        (sk.track, {"turns": 100, "method": "turns"}),
        (sk.resonance_strength, {}),
        (sk.resonance_strength, {"method": "exact"}),
        (sk.initial_slope, {}),
    ],
)
def test_a_checkpoint_changes_no_bit(request, tmp_path, function, options, scan, lazy):
    if lazy:
        request.getfixturevalue("on_disk")
    expected = function(SETUP, scan=scan, **options)
    for _ in ("first run", "read back"):
        assert_same_bits(function(SETUP, scan=scan, checkpoint=tmp_path, **options), expected)


def fills(**running):
    """Twenty fills of one ring, whose noise is seeded by their places in the scan."""
    return simulate_fill(SETUP, 10, scan={"chi1": [0] * 4, "chi2": [0] * 5}, **running)


def test_a_sample_keeps_its_place_in_the_scan(tmp_path):
    assert_same_bits(fills(checkpoint=tmp_path), fills())


def test_large_pieces_are_boxes_of_the_same_numbers(tmp_path, on_disk):
    scan = {"chi2": [0, 0.1, 0.2], "chi1": np.linspace(0, 1, 170), "edm": np.arange(300) * 1e-18}
    result = sk.spin_orbit(SETUP, scan=scan, checkpoint=tmp_path)
    assert_same_bits(result, sk.spin_orbit(SETUP, scan=scan))


@pytest.mark.parametrize(
    ("samples", "points", "most"),
    [(5, 2, 8), (40, 2, 8), (300, 2, 16), (1000, 2, 32), (10**5, 2, 416), (10**5, 10**4, 64),
     (1000, 10**6, 2), (1000, 10**7, 1)],
)  # fmt: skip
def test_the_cut_keeps_blocks_whole_and_pieces_small(samples, points, most):
    grid = grid_of(SETUP, {"chi1": np.zeros(samples)})
    assert piece_samples(_Track(10**7, points, (0, 0, 1), "auto"), grid) == most
    pieces = cut(grid, most)
    assert [0, *(p.stop for p in pieces)] == [*(p.start for p in pieces), samples]


# Tracks five chunks or a few more, and then stays in the next ones, as a long scan would.
STALLING = """
import signal, sys, time
from spinkernel.cli import main
from spinkernel.beam.fills import simulate_fill
from spinkernel.measure.tracking import _Track

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
fill = _Track.fill

def stalling(self, batch, out, advance):
    if batch.first < 5 * 8:
        return fill(self, batch, out, advance)
    while True:
        advance(0)
        time.sleep(0.02)

_Track.fill = stalling
main(sys.argv[1:])
"""
COMMAND = [
    *("track", "--turns", "3000", "--points", "7", "--edm", "1e-18", "--amplification", "1e3"),
    *("--scan", "wf_angle=-0.1:0.1:16", "--scan", "chi1=0:0.02:10"),
]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_killed_scan_resumes_without_redoing_chunks(tmp_path, filled, name, status):
    command = [sys.executable, "-c", STALLING, *COMMAND, "--checkpoint", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 300
            while len(chunks_in(tmp_path)) < 5:
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.02)
            process.send_signal(getattr(signal, name))
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == status
    finished = chunks_in(tmp_path)
    (tmp_path / ".0123456789ab.part.npz").write_bytes(b"half a chunk")
    resumed = tracked(checkpoint=tmp_path)
    assert 5 <= len(finished) < 20 and sum(filled) == 160 - 8 * len(finished)
    assert finished.items() <= chunks_in(tmp_path).items()
    assert not list(tmp_path.glob(".*"))
    assert_same_bits(resumed, tracked())


def test_a_damaged_chunk_alone_is_computed_again(tmp_path, filled):
    expected = tracked(checkpoint=tmp_path)
    first, second, third, fourth, fifth, *_ = chunks_in(tmp_path)
    first.write_bytes(first.read_bytes()[:-40])
    second.write_bytes(b"")
    third.unlink()
    shutil.copy(fifth, fourth)
    filled.clear()
    assert_same_bits(tracked(checkpoint=tmp_path), expected)
    assert sum(filled) == 4 * 8


def test_no_flipped_bit_reaches_the_result(tmp_path):
    expected = sk.track(SETUP, 2, checkpoint=tmp_path)
    (chunk,) = chunks_in(tmp_path)
    sound = chunk.read_bytes()
    for place in range(0, len(sound), 7):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << place % 8
        chunk.write_bytes(damaged)
        assert sk.track(SETUP, 2, checkpoint=tmp_path).equals(expected), place


def test_a_damaged_manifest_costs_no_chunk_and_admits_no_other_study(tmp_path, filled):
    expected = tracked(checkpoint=tmp_path)
    (tmp_path / "checkpoint.json").write_text('{"checkpoint fo')
    with pytest.raises(sk.InputError, match="not a checkpoint of this scan"):
        sk.track(SETUP, 5, checkpoint=tmp_path)
    filled.clear()
    assert_same_bits(tracked(checkpoint=tmp_path), expected)
    assert not filled


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"setup": SETUP.replace(edm=2e-18)}, "edm is 1e-18 there and 2e-18 here"),
        ({"setup": SETUP.replace(chi2=0.5)}, r"S2\.angle is 0\.0 there and 0\.5 here"),
        ({"setup": SETUP.replace(particle="proton")}, r"particle\.mass is 1875"),
        ({"setup": sk.cosy(edm=1e-18, amplification=1e3, behind={"S1": "D6"})}, "the ring is 5"),
        ({"turns": 6000}, "option turns is 3000 there and 6000 here"),
        ({"spin": (1, 0, 0)}, "option spin"),
        ({"scan": dict(reversed(SCAN.items()))}, "the scan is a grid of"),
        ({"scan": SCAN | {"chi1": SCAN["chi1"] + np.eye(10)[4] * 1e-17}}, "scan of chi1 is 10 val"),
    ],
)
def test_another_study_is_refused_with_what_differs(tmp_path, change, message):
    tracked(checkpoint=tmp_path)
    before = chunks_in(tmp_path)
    call = {"setup": SETUP, "turns": 3000, "points": 7, "scan": SCAN} | change
    with pytest.raises(sk.InputError, match=f"different study: .*{message}"):
        sk.track(**call, checkpoint=tmp_path)
    assert chunks_in(tmp_path) == before


@pytest.mark.parametrize("name", ["thesis.tex", ".hidden", "checkpoint.json"])
def test_what_is_no_checkpoint_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(sk.InputError, match=f"not empty .*{name}"):
        tracked(checkpoint=tmp_path)
    with pytest.raises(sk.InputError, match="is a file"):
        tracked(checkpoint=tmp_path / name)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [(name, "{}")]


@pytest.mark.parametrize("path", [True, "", 3])
def test_a_checkpoint_is_a_path(path):
    with pytest.raises(sk.InputError, match="path of a folder"):
        tracked(checkpoint=path)


def test_a_scan_that_was_refused_does_not_hold_the_folder(tmp_path):
    with pytest.raises(sk.InputError, match="amplification"):
        sk.resonance_strength(SETUP.replace(amplification=0), scan=SCAN, checkpoint=tmp_path)
    assert sk.resonance_strength(SETUP, scan=SCAN, checkpoint=tmp_path).ok.all()


def test_a_full_disk_loses_no_finished_chunk(tmp_path, monkeypatch, filled):
    savez = np.savez

    def filling_up(stream, **members):
        if len(chunks_in(tmp_path)) >= 6:
            stream.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(stream, **members)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling_up)
        with pytest.raises(sk.InputError, match=r"No space left.*finished chunks are safe"):
            tracked(checkpoint=tmp_path)
    finished = len(chunks_in(tmp_path))
    assert finished >= 6 and not list(tmp_path.glob(".*"))
    filled.clear()
    resumed = tracked(checkpoint=tmp_path)
    assert sum(filled) == 160 - 8 * finished
    assert_same_bits(resumed, tracked())


def test_an_output_beyond_memory_or_disk_is_refused_before_any_work(tmp_path):
    scan = dict.fromkeys(("chi1", "chi2", "edm", "wf_angle"), np.zeros(10**4))
    with pytest.raises(sk.InputError, match=r"GB of memory.*checkpoint"):
        sk.track(SETUP, 1000, scan=scan)
    with pytest.raises(sk.InputError, match=r"GB more, and its disk has"):
        sk.track(SETUP, 1000, scan=scan, checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def lazy_and_loaded(tmp_path_factory):
    scan = {"momentum": np.linspace(900, 1000, 7), "chi1": np.linspace(0, 0.1, 7)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large, "_MOST_LOADED_BYTES", 0)
        lazy = sk.track(SETUP, 6, scan=scan, checkpoint=tmp_path_factory.mktemp("lazy"))
    return lazy, sk.track(SETUP, 6, scan=scan)


POSITION = st.integers(-7, 6)
SELECTION = st.one_of(POSITION, st.lists(POSITION, min_size=1), st.slices(7))


@given(st.fixed_dictionaries(dict.fromkeys(("momentum", "chi1", "turn"), SELECTION)))
def test_a_result_on_disk_is_indexed_like_one_in_memory(lazy_and_loaded, selection):
    lazy, loaded = lazy_and_loaded
    assert_same_bits(lazy.isel(selection), loaded.isel(selection))


def test_a_result_on_disk_is_copied_changed_and_saved(lazy_and_loaded, tmp_path):
    lazy, loaded = lazy_and_loaded
    assert_same_bits(pickle.loads(pickle.dumps(lazy)), loaded)
    assert_same_bits(lazy.transpose(), loaded.transpose())
    points = dict.fromkeys(("momentum", "turn"), xr.Variable("pick", [5, 0, 5]))
    assert_same_bits(lazy.isel(points), loaded.isel(points))
    changed = lazy.copy(deep=True)
    changed["spin_x"][0, 0, 0] = 9.0
    assert changed["spin_x"].values[0, 0, 0] == 9 and lazy["spin_x"].values[0, 0, 0] == 0
    for name in ("lazy.nc", "lazy.csv"):
        sk.save(lazy, tmp_path / name)
        assert sk.load(tmp_path / name).identical(loaded)


def test_an_oversize_result_is_read_from_its_chunks(tmp_path, monkeypatch):
    expected = tracked()
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 10_000)
    monkeypatch.setattr(memory, "available_bytes", lambda: 10_000)
    monkeypatch.chdir(tmp_path)
    result = tracked(checkpoint="chunks")
    monkeypatch.chdir("chunks")
    next(tmp_path.glob("chunks/*-152-160.npz")).unlink()
    assert_same_bits(result.isel(wf_angle=slice(15)), expected.isel(wf_angle=slice(15)))
    with pytest.raises(sk.InputError, match="missing or damaged: run the scan again"):
        result.load()


def test_runs_share_one_checkpoint(tmp_path, filled):
    expected = tracked()
    for attempt in range(5):
        folder = tmp_path / str(attempt)
        with ThreadPoolExecutor(3) as pool:
            for future in [pool.submit(tracked, checkpoint=folder) for _ in range(3)]:
                assert_same_bits(future.result(), expected)
        filled.clear()
        assert_same_bits(tracked(checkpoint=folder), expected)
        assert not filled and len(list(folder.iterdir())) == 21
