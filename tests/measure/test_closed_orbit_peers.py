"""The COSY-like ring against MAD-X's tunes, orbit, response and correction."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.model.dynamics.one_turn import solution
from tests.judges.bridge import drawn, in_madx

COSY = sk.cosy(optics=True, clockwise=True)
MONITORS = [f"BPM{i}" for i in range(1, 29)]


def at(table, column, names):
    rows = [name.partition(":")[0].upper() for name in table.name]
    return table[column][[rows.index(name) for name in names]]


def test_tunes_and_orbit_with_sextupoles_and_coupling():
    sizes = {"Q*.dx": 1e-4, "Q*.dy": 1e-4, "Q*.roll": 1e-3, "SX*.k2l": 0.3, "SH*.kick_x": 2e-5}
    for ring in (COSY, COSY.replace(**drawn(COSY, sizes, seed=1))):
        ours = sk.closed_orbit(ring)
        with in_madx(ring) as mad:
            table = mad.twiss(tolerance=1e-12)
            # MAD-X's maps end at second order. The tests of large orbits hold the rest to PTC.
            tunes = solution(ring).second_order_tunes()
            assert tunes == approx([table.summary.q1, table.summary.q2], abs=1e-6)
            for name in ("x", "px", "y", "py"):
                theirs = at(table, name, MONITORS)
                assert ours[name].sel(element=MONITORS).values == approx(theirs, abs=2e-8)


def test_the_slip_factor_and_the_response_to_a_steerer():
    with in_madx(COSY) as mad:
        table = mad.twiss()
        assert COSY.slip_factor == approx(table.summary.alfa - COSY.gamma**-2, abs=1e-6)
        beta, phase = (at(table, name, ["SV3", *MONITORS]) for name in ("bety", "muy"))
        half = np.pi * table.summary.q2
    expected = np.sqrt(beta[0] * beta[1:]) * np.cos(2 * np.pi * abs(phase[1:] - phase[0]) - half)
    kicked = sk.closed_orbit(COSY, scan=pd.DataFrame({"SV3.kick_y": [1e-8]})).y[0]
    assert kicked.sel(element=MONITORS).values / 1e-8 == approx(
        expected / (2 * np.sin(half)), rel=1e-7
    )


def test_the_correction(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # CORRECT leaves a scratch file
    ring = COSY.replace(**drawn(COSY, {"Q*.dy": 1e-4}, seed=2))
    ours = sk.closed_orbit(ring.replace(correction=sk.OrbitCorrection("BPM*", "SV*")))
    with in_madx(ring) as mad:
        mad.twiss()
        mad.input("correct, flag=ring, mode=lsq, plane=y, cond=0;")
        theirs = at(mad.twiss(), "y", MONITORS)
    assert ours.y.sel(element=MONITORS).values == approx(theirs, abs=1e-9)


@pytest.mark.parametrize("faces", ["e1=0.3, e2=0.1, k1=-0.01", "e1=0.2, h1=0.5, h2=-0.2, k1=0"])
def test_the_sextupole_term_of_a_pole_face_gives_madxs_chromaticity(faces, tmp_path):
    from cpymad.madx import Madx

    (tmp_path / "ring.madx").write_text(
        f"beam, particle=proton, pc=0.7; b: sbend, l=3, angle=pi/6, {faces}; d: drift, l=1;"
        "qf: quadrupole, l=0.3, k1=0.6; qd: quadrupole, l=0.3, k1=-0.5;"
        "cell: line=(qf,d,b,d,qd,d,b,d); ring: line=(6*cell); use, sequence=ring;"
    )
    ring = sk.read_lattice(tmp_path / "ring.madx", particle="proton")
    with Madx(stdout=False) as mad:
        mad.call(str(tmp_path / "ring.madx"))
        summary = mad.twiss().summary
        theirs = summary.dq1 * ring.beta, summary.dq2 * ring.beta
    ours = sk.twiss(ring)
    assert (ours.chromaticity_x, ours.chromaticity_y) == approx(theirs, abs=1e-4)
