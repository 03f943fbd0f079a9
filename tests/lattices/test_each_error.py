"""One error at a time, on magnets of every shape: the orbit must move as the other code's does."""

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.lattices.twiss.table import read_twiss
from tests.lattices import peers
from tests.lattices.test_esave import orbit_of

MOTIONS = ["shift_x", "shift_y", "shift_s", "rot_x_rad", "rot_y_rad", "rot_s_rad_no_frame"]
ERRORS = {
    "a kick probes the optics": {"k": "efcomp, dkn={2e-4}, dks={-3e-4};"},
    "a sextupole's skew error": {"sx": "efcomp, dks={0, 0, 0.05};"},
    "an idle quadrupole's skew error": {"idle": "efcomp, dkn={0, 1e-4}, dks={0, 2e-4};"},
    "a multipole's k2l": {"m": "efcomp, dkn={0, 0, 0.1};"},
    "a multipole's k2sl": {"m": "efcomp, dks={0, 0, 0.1};"},
    "a multipole's k3l": {"m": "efcomp, dkn={0, 0, 0, 100};"},
    "a multipole's k3sl": {"m": "efcomp, dks={0, 0, 0, 100};"},
}


def assert_moves_alike(ours, theirs, share):
    """Each is a pair of orbits, without the error and with it."""
    ours, theirs = ours[1] - ours[0], theirs[1] - theirs[0]
    assert np.abs(theirs).max() > 1e-9
    assert np.abs(ours[: len(theirs)] - theirs).max() < share * np.abs(theirs).max()


def xtracks_orbit(line):
    twiss = line.twiss4d()
    return np.column_stack([twiss.x, twiss.px, twiss.y, twiss.py])[1:]


@pytest.fixture(scope="module")
def aligned():
    line = peers.line(peers.elements(-1))
    line.configure_bend_model(core="bend-kick-bend", edge="full", num_multipole_kicks=30)
    return line, orbit_of(sk.read_lattice(line)), xtracks_orbit(line)


@pytest.mark.parametrize("motions", [*zip(MOTIONS), MOTIONS], ids=[*MOTIONS, "all"])
def test_a_misalignment_in_xtrack(aligned, motions):
    line, ours, theirs = aligned
    line.set("b1", **{name: 1e-5 * (name in motions) for name in MOTIONS})
    moved = orbit_of(sk.read_lattice(line))
    assert_moves_alike((ours, moved), (theirs, xtracks_orbit(line)), 1e-3)


def ring_of_every_shape(bv):
    """Its steerer is strong enough for the higher multipoles to matter."""
    ring = peers.elements(-1)
    ring[0][2].update(hkick=5e-4, vkick=4e-4)
    for name, _, values in ring:
        if name == "b2":
            values.update(k2=1.0, hgap=0.05, fint=0.7, fintx=0.1)
    more = [
        ("edge", "dipedge", {"h": 0.2, "e1": 0.1, "tilt": 0.2}),
        ("idle", "quadrupole", {"l": 0.1}),
        ("m", "multipole", {"lrad": 0.0}),
        ("skewed", "multipole", {"knl": [0, 2e-3, 2.0], "ksl": [0, 3e-3, 1.0]}),
    ]
    return more + (ring if bv > 0 else peers.against_the_beam(ring))


def madxs_orbit(mad, path):
    return np.array([row.orbit[1] for row in read_twiss(peers.write_twiss(mad, path)).rows])


@pytest.fixture(scope="module", params=[1, -1], ids=["BV=1", "BV=-1"])
def design(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("design") / "ring.tfs"
    with peers.session(ring_of_every_shape(request.param), bv=request.param) as mad:
        theirs = madxs_orbit(mad, path)
        yield mad, sk.read_tfs(path, orbit="closed"), theirs


@pytest.mark.parametrize("error", ERRORS)
def test_an_error_in_madx(design, tmp_path, error):
    mad, ring, theirs = design
    mad.input("use, sequence=ring;")  # which takes the last error away
    mad.input(peers.with_errors(ERRORS[error]))
    mad.input(f'select, flag=error, full; esave, file="{tmp_path}/errors.tfs";')
    moved = orbit_of(sk.apply_survey(ring, tmp_path / "errors.tfs"))
    theirs = theirs, madxs_orbit(mad, tmp_path / "moved.tfs")
    assert_moves_alike((orbit_of(ring), moved), theirs, 1e-3)


@pytest.mark.parametrize(
    "bv, motion, forwards",
    [(1, "dx=2e-5, dy=-1e-5, dphi=2e-5, dpsi=1e-5", None), (-1, "dpsi=-1e-5", "dpsi=1e-5")],
    ids=["BV=1", "BV=-1"],
)
def test_a_misaligned_bend_with_a_design_tilt(tmp_path, bv, motion, forwards):
    """MAD-X's own orbit is wrong under BV=-1, so it gets the same hardware in the beam's order."""
    shape = {"l": 0.3, "tilt": 0.7, "e1": 0.0, "e2": 0.0}
    ring = peers.elements(-1)
    ring += [(name, "sbend", shape | {"angle": a}) for name, a in (("up", 0.03), ("down", -0.03))]
    with peers.session(ring) as mad:
        theirs = [madxs_orbit(mad, tmp_path / "design.tfs")]
        mad.input(peers.with_errors({"up": f"ealign, {forwards or motion};"}))
        theirs.append(madxs_orbit(mad, tmp_path / "moved.tfs"))
    with peers.session(ring if bv > 0 else peers.against_the_beam(ring), bv=bv) as mad:
        ours = [orbit_of(sk.read_lattice(mad))]
        mad.input(peers.with_errors({"up": f"ealign, {motion};"}))
        ours.append(orbit_of(sk.read_lattice(mad)))
    assert_moves_alike(ours, theirs, 1e-3)
