"""A lattice's cavities: off unless asked for, and then with the other code's synchrotron tune."""

import math

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.cli import main
from tests.lattices import peers


def ring(*cavities):
    named = [(f"c{i}", "rfcavity", {"l": 0.4} | given) for i, given in enumerate(cavities)]
    return [*named, *peers.elements(flat=True)]


def madxs_synchrotron_tune(mad):
    twiss = mad.twiss(rmatrix=True)
    matrix = [[twiss[f"re{i}{j}"][-1] for j in range(1, 7)] for i in range(1, 7)]
    return np.abs(np.angle(np.linalg.eigvals(matrix))).min() / math.tau


@pytest.mark.parametrize("charge", [1, 2])
def test_madx_gives_the_same_synchrotron_tune(charge, tmp_path):
    particle = sk.Particle(1875.612793, charge, -0.14, 1)
    cavities = ring({"volt": 2e-3, "harmon": 2}, {"volt": -1e-3, "harmon": 4, "lag": 0.5})
    with peers.session(cavities, f"beam, charge={charge}; use, sequence=ring;") as mad:
        off, on = (sk.read_lattice(mad, particle=particle, rf=rf) for rf in (False, True))
        tunes = []
        for lag in (0.0, 0.5):  # one of the two is the stable side
            mad.input(f"c0, lag={lag}; c1, lag={lag + 0.5};")
            tunes.append(madxs_synchrotron_tune(mad))
        mad.input(f'set, format=".15g"; twiss, file="{tmp_path}/ring.tfs";')
    assert off.elements[1] == sk.Cavity("C0", 0.0, 2, length=0.4)
    assert (on["C1.voltage"], on["C1.harmonic"]) == (1e3 / charge, 4)
    assert float(sk.twiss(on).synchrotron_tune) == pytest.approx(max(tunes), rel=1e-4)
    assert (
        sk.read_tfs(tmp_path / "ring.tfs", particle=particle, rf=True)["C0.voltage"] * charge == 2e3
    )


def test_xtrack_gives_the_same_synchrotron_tune_also_when_sliced(tmp_path):
    line = peers.line(ring({"volt": 2e-3, "freq": 1.0}))
    line["c0"].frequency = 3 * sk.read_lattice(line).f_rev
    line["c0"].phase = math.pi * (line.twiss4d().slip_factor > 0)
    theirs = line.twiss().qs
    with pytest.raises(sk.InputError, match="has no voltages: give the Line itself"):
        sk.read_tfs(peers.write_xtrack(line, tmp_path / "ring.tfs"), rf=True)
    assert sk.read_lattice(line, momentum=500)["c0.harmonic"] == 3
    for made in (line.copy(), peers.sliced(line, "c0")):
        ours = sk.twiss(sk.read_lattice(made, rf=True)).synchrotron_tune
        assert float(ours) == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize(
    "cavities, message",
    [
        ([{"harmon": 1}], "no cavity with a voltage"),
        ([{"volt": 1e-3, "freq": 10.0}], r"C0 \(RFCAVITY\).*whole multiple"),
        ([{"volt": 1e-3}], r"C0 \(RFCAVITY\).*give it a harmonic number"),
        ([{"volt": 1e-3, "harmon": 1, "lag": lag} for lag in (0, 0.5)], "C1.*cross zero"),
    ],
)
def test_rf_that_cannot_be_modelled_is_refused_only_if_asked_for(cavities, message):
    with peers.session(ring(*cavities)) as mad:
        assert sk.read_lattice(mad)["C0.voltage"] == 0
        with pytest.raises(sk.InputError, match=message):
            sk.read_lattice(mad, rf=True)


def test_the_command_line_and_a_study_switch_the_cavities_on(saved):
    path = saved(peers.program(ring({"volt": 2e-3, "harmon": 1})), "ring.madx")
    out = path.with_name("orbit.nc")
    with pytest.raises(SystemExit, match="0"):
        main(["orbit", "--lattice", str(path), "--rf", "--out", str(out)])
    assert sk.Setup.from_json(sk.load(out).attrs["setup"])["C0.voltage"] == 2e3
    study = '[setup]\nlattice = "ring.madx"\nrf = true\n[measurement]\nfunction = "spin_orbit"'
    result = sk.run_study(saved(study, "study.toml"))
    assert sk.Setup.from_json(result.attrs["setup"])["C0.voltage"] == 2e3
