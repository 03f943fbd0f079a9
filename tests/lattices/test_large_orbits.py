"""A lattice whose own orbit is so large that the quadrupoles' end fields matter."""

import math
import re

import numpy as np
import pytest

import spinkernel as sk
from tests.lattices import peers

COORDINATES = ("x", "px", "y", "py")
SHIFT = {"q0": "ealign, dx=1e-6, dy=1e-6;"}


@pytest.fixture(autouse=True)
def _room_for_ptcs_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kicked(kick):
    """Short, strong quadrupoles between gentle bends."""
    ring = [("k", "hkicker", {"kick": kick})]
    for i in range(24):
        ring += [
            (f"q{i}", "quadrupole", {"l": 0.05, "k1": 4.6 * (-1) ** i}),
            (f"b{i}", "sbend", {"l": 5.0, "angle": math.tau / 24}),
        ]
    return ring


def by_ptc(mad, fringe):
    """The orbit at the end, and the tunes."""
    mad.input(
        "ptc_create_universe; ptc_create_layout, model=2, method=6, nst=10, exact;"
        f"ptc_setswitch, fringe={fringe}; ptc_align; ptc_twiss, closed_orbit, icase=4; ptc_end;"
    )
    return np.array([mad.table.ptc_twiss[name][-1] for name in (*COORDINATES, "mu1", "mu2")])


def end_of(setup):
    orbit = sk.closed_orbit(setup)
    return np.array([orbit[name].values[-1] for name in COORDINATES])


def test_a_small_orbit_needs_no_note():
    with peers.session(kicked(1e-4)) as mad:
        setup = sk.read_lattice(mad)
    assert setup.orbit == "closed" and not setup.notes


def test_a_large_orbit_answers_as_ptc_with_end_fields_and_its_note_has_their_tune_shift():
    with peers.session(kicked(3e-3)) as mad:
        design, without, with_ends = sk.read_lattice(mad), by_ptc(mad, False), by_ptc(mad, True)
    with peers.session(kicked(3e-3), errors=SHIFT) as mad:
        ours, theirs = end_of(sk.read_lattice(mad)) - end_of(design), by_ptc(mad, True) - with_ends
    assert ours == pytest.approx(theirs[:4], abs=2e-3 * np.abs(ours).max())
    noted = float(re.search(r"move a tune by ([\d.e-]+)\.", " ".join(design.notes))[1])
    assert noted == pytest.approx(np.abs(with_ends - without)[4:].max(), rel=0.1)


def test_a_larger_one_stays_fixed_and_takes_no_errors():
    with peers.session(kicked(1.2e-2)) as mad:
        setup = sk.read_lattice(mad)
    assert setup.orbit == "fixed" and "switch off its bumps" in " ".join(setup.notes)
    with pytest.raises(sk.InputError, match="the setup's notes say why") as refused:
        sk.spin_orbit(setup.replace(orbit="closed"))
    assert "column" not in str(refused.value)
    with (
        peers.session(kicked(1.2e-2), errors=SHIFT) as mad,
        pytest.raises(sk.InputError, match="own orbit is so large"),
    ):
        sk.read_lattice(mad)
