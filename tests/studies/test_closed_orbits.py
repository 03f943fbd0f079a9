"""Closed orbits, corrections and frozen-spin rings in studies and in saved files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import spinkernel as sk
from tests.studies.test_study import EXAMPLES, ORBIT, command

LATTICE = Path(__file__).parents[1] / "data" / "format-2" / "ring.tfs"
CORRECTION = sk.OrbitCorrection("BPM*", ["SH*", "SV*"], singular_values=12)
RING = sk.cosy(optics=True, edm=1e-18, correction=CORRECTION, **{"QAD1.dy": 2e-4})
SCAN = {"QAF1.dx": [0, 1e-4], "D3.roll": [1e-4, 2e-4, 3e-4]}


@pytest.fixture
def run(tmp_path):
    def study(text):
        (tmp_path / "study.toml").write_text(text)
        return sk.run_study(tmp_path / "study.toml")

    return study


def setup_of(result):
    return sk.Setup.from_json(result.attrs["setup"])


def test_a_corrected_ring_is_the_call_that_it_spells(run):
    text = """
        setup.optics = true
        setup.edm = 1e-18
        setup.QAD1.dy = 2e-4
        setup.correction = { monitors = "BPM*", steerers = ["SH*", "SV*"], singular_values = 12 }
        scan.QAF1.dx = [0, 1e-4]
        scan.D3.roll = [1e-4, 2e-4, 3e-4]
        measurement.function = "closed_orbit"
    """
    assert run(text).identical(sk.closed_orbit(RING, scan=SCAN))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('optics = true\norbit = "fixed"', lambda: sk.cosy(optics=True, orbit="fixed")),
        ('ring = "electric"\nedm = 1e-29', lambda: sk.edm_ring("electric", edm=1e-29)),
        (
            'ring = "prototype"\nfrozen = true\nmomentum = 250',
            lambda: sk.edm_ring("prototype", frozen=True, momentum=250),
        ),
        (
            'ring = "hybrid"\nE1.roll = 1e-6\nreversed = true\nflip_magnets = true',
            lambda: sk.edm_ring("hybrid", **{"E1.roll": 1e-6}).reversed(flip_magnets=True),
        ),
    ],
)
def test_so_is_each_built_in_ring(run, text, expected):
    slope = run(f'[measurement]\nfunction = "initial_slope"\n[setup]\n{text}')
    assert slope.identical(sk.initial_slope(expected()))


@pytest.mark.parametrize(
    ("first", "last", "orbit"),
    [
        ("format = 1", "", "fixed"),
        ("format = 1", 'orbit = "closed"', "closed"),
        ("format = 2", "", "closed"),
        ("", "", "closed"),
        ("", 'orbit = "fixed"', "fixed"),
    ],
)
def test_a_lattice_in_a_study_of_format_1_keeps_its_orbit_fixed(run, tmp_path, first, last, orbit):
    shutil.copy(LATTICE, tmp_path / "ring.tfs")
    result = run(f'{first}\n{ORBIT}[setup]\nlattice = "ring.tfs"\n{last}')
    assert setup_of(result).orbit == orbit
    assert result.equals(sk.spin_orbit(sk.read_tfs(LATTICE, orbit=orbit)))


def test_a_study_reads_a_sequence_of_a_madx_file_and_its_result_needs_no_file(run, tmp_path):
    (tmp_path / "ring.madx").write_text(
        "beam, particle=proton, pc=0.5; b: sbend, l=25, angle=pi, k1=-0.006;"
        "c: sbend, l=20, angle=pi, k1=-0.006; one: line=(b, b); two: line=(c, c);"
        "use, sequence=two; use, sequence=one;"
    )
    result = run(f'{ORBIT}[setup]\nlattice = "ring.madx"\nsequence = "two"\nparticle = "proton"')
    assert (setup_of(result).circumference, setup_of(result).orbit) == (40, "closed")
    (tmp_path / "ring.madx").unlink()
    sk.save(result, tmp_path / "orbit.nc")
    assert sk.run_study(tmp_path / "orbit.nc").identical(result)


def test_a_bunch_takes_its_slip_factor_from_the_lattice(run, tmp_path):
    tracked = run(
        'setup.optics = true\n[measurement]\nfunction = "track_bunch"\nturns = 100\n'
        "[measurement.bunch]\n"
        'particles = 8\ntime_spread = "50ns"\nsynchrotron_frequency = 300\nslip_factor = "lattice"'
    )
    bunch = sk.Bunch(
        particles=8, time_spread=5e-8, synchrotron_frequency=300, slip_factor="lattice"
    )
    assert tracked.equals(sk.track_bunch(sk.cosy(optics=True), bunch, 100))
    sk.save(tracked, tmp_path / "bunch.csv")
    assert sk.run_study(tmp_path / "bunch.csv").identical(tracked)


def test_the_example_leaves_less_orbit_than_there_was(capsys, tmp_path):
    example = EXAMPLES / "corrected-orbit.toml"
    assert command(capsys, example, "--out", tmp_path / "orbits.nc")[0] == 0
    orbits = sk.load(tmp_path / "orbits.nc")
    points = orbits[["tune_x"]].to_dataframe()[json.loads(orbits.attrs["scan"])["settings"]]
    free = sk.closed_orbit(sk.cosy(optics=True), scan=points)
    assert orbits.ok.all()
    assert orbits.y.std() < free.y.std() / 4


@pytest.mark.parametrize("ending", ["nc", "csv"])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        lambda data: data.sel(element="QAD1"),
        lambda data: data.isel({"element": [9, 2, 30], "D3.roll": 1}).transpose(),
    ],
)
def test_a_closed_orbit_is_saved_and_runs_again(tmp_path, ending, change):
    orbit, path = change(sk.closed_orbit(RING, scan=SCAN)), tmp_path / f"orbit.{ending}"
    sk.save(orbit, path)
    loaded = sk.load(path)
    assert loaded.identical(orbit)
    assert (loaded.ok.dtype, loaded.orbit_fault.dtype) == (bool, np.int8)
    assert sk.run_study(path).identical(orbit)


def test_a_mean_around_the_ring_is_refused(tmp_path):
    sk.save(sk.closed_orbit(RING).mean("element", keep_attrs=True), tmp_path / "mean.nc")
    with pytest.raises(sk.InputError, match="its element is gone"):
        sk.run_study(tmp_path / "mean.nc")


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_samples_with_no_orbit_are_saved_and_run_again(tmp_path, ending):
    scan = {"QAF1.field_error": [0, 30], "rf_phase": [0, np.pi / 2]}
    with pytest.warns(sk.ResultWarning, match="2 of 4 samples"):
        fills = sk.simulate_fill(sk.cosy(optics=True, wf_angle=0.01), 100, scan=scan)
    sk.save(fills, tmp_path / f"fills.{ending}")
    with pytest.warns(sk.ResultWarning, match="2 of 4 samples") as warned:
        assert sk.run_study(tmp_path / f"fills.{ending}").identical(fills)
    assert len(warned) == 1
    with pytest.warns(sk.ResultWarning, match="1 of 2 points") as warned:
        assert sk.strength_from_counts(fills).ok.values.tolist() == [True, False]
    assert len(warned) == 1
    assert len(sk.plot(fills).axes[0].lines) == 4
