"""The command line, as a user meets it."""

import json
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.cli import main
from spinkernel.cli.app import app


@pytest.fixture
def run(capsys):
    def command(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return stop.value.code, *capsys.readouterr()

    return command


def test_map_gives_back_the_papers_edm(run):
    status, out, _ = run("map --json")
    fit = json.loads(out)
    assert status == 0
    assert fit["phi0"]["value"] == approx(0.3053662e-3, rel=1e-6, abs=0)
    assert fit["edm"]["value"] == approx(1e-18, rel=1e-6, abs=0)
    assert "edm put in      2e-18" in run("map --edm 2e-18")[1]


def test_options_take_units(run):
    line = "orbit --json --chi1 1deg --chi2=-0.3mrad --momentum 1.2GeV/c --set D3.roll=50µrad"
    setup = sk.cosy(chi1=np.radians(1), chi2=-3e-4, momentum=1200, **{"D3.roll": 5e-5})
    assert json.loads(run(line)[1])["axis_x"] == approx(
        sk.spin_orbit(setup).axis_x.item(), abs=1e-18
    )


def test_elements_can_be_placed(run):
    expected = sk.spin_orbit(sk.cosy(chi1=0.1, behind={"S1": "D6"})).axis_x.item()
    assert json.loads(run("orbit --json --chi1 0.1 --behind S1=D6")[1])["axis_x"] == expected


def test_track_scans_and_saves(run, tmp_path):
    line = "track --json --turns 7,9 --spin 1,0,0 --scan chi1=0:1deg:3 --scan harmonic=-1,1 --out"
    printed = json.loads(run(line, tmp_path / "track.nc")[1])
    scan = {"chi1": np.radians([0, 0.5, 1]), "harmonic": [-1, 1]}
    expected = sk.track(sk.cosy(), [7, 9], spin=(1, 0, 0), scan=scan)
    assert printed["dims"] == ["chi1", "harmonic", "turn"]
    assert printed["spin_z"] == expected.spin_z.values.tolist()
    assert sk.load(tmp_path / "track.nc").identical(expected)


def test_width_and_slope_default_to_the_papers(run):
    assert json.loads(run("width --json")[1])["width"]["value"] == approx(0.448751, abs=1e-6)
    slope = json.loads(run("slope --json")[1])
    assert (slope["slope"]["value"], slope["amplitude"]["value"]) == approx(
        [4.305033e-6] * 2, abs=1e-12
    )


@pytest.mark.parametrize("command", ["map", "track", "orbit", "width", "slope"])
def test_every_command_prints_saves_and_plots(run, tmp_path, command):
    status, out, _ = run(command, "--out", tmp_path / "a.csv", "--plot", tmp_path / "a.png")
    assert (status, bool(out)) == (0, True)
    assert sk.load(tmp_path / "a.csv").attrs["version"] == sk.__version__
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("default::spinkernel.errors.ResultWarning")
def test_a_warning_stays_out_of_the_json(run):
    status, out, err = run("orbit --G 0 --json")
    assert (status, json.loads(out)["axis_y"]) == (0, None)
    assert "warning: 1 of 1 samples have no stable axis" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("map --edm nan", "--edm must be a finite number"),
        ("map --edm 1e999", "--edm must be a finite number"),
        ("map --chi1 1Hz", "the unit 'Hz' is not one of rad"),
        ("map --emd 1", "--edm"),
        ("map --points 2", "--points must be a whole number, 3 or more"),
        ("map --range 0", "--range must be above 0"),
        ("map --points 1e6", "GB of memory"),
        ("map --momentum 0", "momentum must be a finite number above 0"),
        ("map --out nowhere/map.nc", "there is no folder"),
        ("map --out map.xyz", "must end in .nc or .csv"),
        ("track --turns -5", "turns must be"),
        ("track --spin 0,0,0", "zero vector"),
        ("track --scan chi=0:1:3", "did you mean"),
        ("track --scan chi1=0:1", "START:STOP:COUNT"),
        ("track --scan chi1=0:1:0", "1 or more"),
        ("orbit --set D3.roll", "NAME=VALUE"),
        ("orbit --chi1 1 --set chi1=2", "both"),
        ("width --wf-angle 0", "no resonance"),
        ("mapp", "No such command"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys; from spinkernel.cli import main\n"
        f"for line in [['--help'], ['--version'], *([c, '-h'] for c in {list(app.commands)})]:\n"
        "    try: main(line)\n"
        "    except SystemExit as stop: assert stop.code == 0\n"
        "sys.exit(sorted({'numba', 'lmfit', 'xarray', 'numpy'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"spinkernel {sk.__version__}" in done.stdout


def test_every_exported_name_exists_and_is_documented():
    assert [name for name in sk.__all__ if not getattr(sk, name).__doc__] == []


def test_a_first_run_says_that_it_compiles_and_a_second_does_not(tmp_path):
    command = [sys.executable, "-m", "spinkernel", "orbit"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(command, capture_output=True, text=True, env=environment) for _ in range(2)
    )
    assert ("compiling" in first.stderr, second.stderr) == (True, "")
    assert first.stdout == second.stdout != ""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_days_of_work_show_a_bar_and_stop_on_ctrl_c():
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = [sys.executable, "-m", "spinkernel", "track", "--turns=1e13", "--method=turns"]
    with subprocess.Popen(
        command, stderr=theirs, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        try:
            shown, deadline = b"", time.monotonic() + 200
            while b"track:" not in shown and time.monotonic() < deadline:
                shown += os.read(ours, 1000) if select.select([ours], [], [], 1)[0] else b""
            assert b"track:" in shown
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)


def test_bench_reports_rates_of_results_that_agree(run):
    numbers = json.loads(run("bench --json")[1])
    assert 0 < numbers["deviation"] < 1e-10
    assert all(value > 0 for value in numbers.values())


def test_the_docs_name_every_command():
    shell = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8")
    assert [name for name in app.commands if f"| `{name}" not in shell] == []
