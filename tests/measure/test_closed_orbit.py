"""The closed orbit of magnetic rings, against the judge, closed forms and its own invariants."""

import math
import pickle

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import spinkernel as sk
from spinkernel.kernels.lattice import findings
from spinkernel.model.dynamics import kernel_calls, one_turn, stage_table
from tests.judges.bridge import (
    drawn,
    every_error,
    hard_edged_turn,
    magnetic,
    orbit_of,
    small_ring,
    spin_matrices,
)
from tests.judges.lorentz import axis_and_tune
from tests.judges.optics import FOLDER

COSY = sk.cosy(optics=True)
STEERING = sk.OrbitCorrection("BPM*", "SV*")
KICKS = {"K0.kick_x": 3e-5, "K3.kick_y": 3e-5}


def with_gaps(name, folder):
    """One of the tables, with the two columns that it lacks for a closed orbit."""
    endings = {"*": " HGAP FINT", "$": " %le %le", "@": ""}
    lines = (FOLDER / name).read_text().splitlines()
    (folder / name).write_text("".join(f"{s}{endings.get(s[0], ' 0 0')}\n" for s in lines))
    return folder / name


def judged(setup):
    """The judge's orbit, axis and spin tune, in the limit of no gap."""
    judge, ring = magnetic(setup)

    def result(at_gap):
        orbits, matrix = at_gap.closed(ring)
        return np.hstack([*axis_and_tune(matrix), orbits[1:].ravel()])

    limit = judge._no_gap(result, 2)
    return limit[4:].reshape(-1, 4), limit[:3], limit[3]


@pytest.mark.parametrize(
    ("ring", "errors", "axis_error"),
    [
        (small_ring(edm=1e-18), every_error("[QB]*", 2e-5), 3e-9),
        (
            small_ring(twist=0.3, k2l=2.0, gradient=0.005, **KICKS),
            every_error("[QBSXK]*", 2e-5),
            1e-8,
        ),
        (small_ring(particle="proton", momentum=2000), every_error("[QB]*", 1e-5), 2e-8),
    ],
    ids=["deuterons", "coupled", "fast protons"],
)
def test_every_error_at_once_gives_the_judges_orbit_and_axis(ring, errors, axis_error):
    setup = ring.replace(**drawn(ring, errors, seed=1))
    orbit, axis, tune = judged(setup)
    ours = axis_and_tune(setup.one_turn_matrix)
    # What is left is of third order: a real end has a y³ term that grows as its gap shrinks.
    assert np.abs(orbit_of(setup) - orbit).max() < 1e-4 * np.abs(orbit).max()
    assert ours[0] == approx(axis, abs=axis_error) and ours[1] == approx(tune, abs=2e-9)
    fixed = axis_and_tune(setup.replace(orbit="fixed").one_turn_matrix)
    assert np.abs(fixed[0] - axis).max() > 300 * axis_error


def test_soft_ends_turn_the_spin_as_the_judges_do():
    ring = small_ring(soft=0.03)
    errors = drawn(ring, {"Q*.dy": 1e-4, "B*.roll": 1e-4, "B*.dy": 2e-4}, seed=1)
    orbit, axis, _ = judged(ring.replace(**errors))
    assert orbit_of(ring.replace(**errors))[:, 2] == approx(orbit[:, 2], abs=3e-7)
    assert axis_and_tune(ring.replace(**errors).one_turn_matrix)[0] == approx(axis, abs=5e-8)
    hard = small_ring(**errors).one_turn_matrix
    assert np.abs(axis_and_tune(hard)[0] - axis).max() > 2e-6


def test_a_soft_ends_share_of_a_protons_rotation_is_the_judges():
    # With a large G, the field along the path weighs as much as the one across it.
    def by_softness(turn):
        soft, hard = (small_ring(soft=s, particle="proton", momentum=700) for s in (0.03, 0.0))
        above = np.array([0, 0, 1e-4, 0])
        soft, hard = (turn(ring, above)[1] - turn(ring, -above)[1] for ring in (soft, hard))
        return soft - hard

    theirs = by_softness(hard_edged_turn)
    assert by_softness(spin_matrices) == approx(theirs, abs=0.02 * np.abs(theirs).max())


@pytest.mark.parametrize("index", [0.1, 0.6])
def test_a_weakly_focusing_ring_has_its_closed_forms(index):
    radius, kick = 10.0, 1e-7
    length = math.tau * radius
    bend = sk.Dipole("D", math.tau, length=length, k1l=-index * length / radius**2)
    ring = sk.Setup([sk.Steerer("K"), bend], particle="proton", momentum=500, orbit="closed")
    orbit = sk.closed_orbit(ring.replace(**{"K.kick_y": kick}))
    tune = math.sqrt(index)
    assert (orbit.tune_x, orbit.tune_y) == approx((math.sqrt(1 - index), tune), abs=1e-8)
    assert orbit.y[0] == approx(kick * radius / (2 * tune * math.tan(math.pi * tune)), rel=1e-9)
    assert ring.slip_factor == approx(1 / (1 - index) - ring.gamma**-2, rel=1e-5)


def test_thin_lenses_have_their_closed_form_and_the_whole_part_of_the_tune():
    cells, focus, half = 40, 0.3, 2.0
    elements = []
    for i in range(2 * cells):
        elements += [sk.Quadrupole(f"Q{i}", focus * (-1) ** i), sk.Drift(f"L{i}", length=half)]
        elements.append(sk.Dipole(f"D{i}", math.pi / cells))
    orbit = sk.closed_orbit(sk.Setup(elements, particle="proton", momentum=500, orbit="closed"))
    tune = cells * math.asin(focus * half / 2) / math.pi
    assert tune > 3 and (orbit.tune_x, orbit.tune_y) == approx((tune, tune), abs=1e-9)


def test_the_cosy_like_ring_is_the_papers_until_it_has_errors():
    settings = {"edm": 1e-18, "chi1": 0.01, "chi2": -0.02}
    ours, papers = COSY.replace(**settings), sk.cosy(**settings)
    assert ours.one_turn_matrix == approx(papers.one_turn_matrix, abs=2e-15)
    assert (ours.f_rev, ours.psi_wf) == (papers.f_rev, papers.psi_wf)
    kinds = [type(element) for element in COSY.elements]
    assert (kinds.count(sk.Dipole), kinds.count(sk.Quadrupole)) == (24, 56)
    orbit = sk.closed_orbit(COSY)
    assert orbit.s[-1] == approx(183.572) and not orbit.y.any()
    assert (orbit.tune_x, orbit.tune_y) == approx((3.62, 3.58), abs=1e-4)
    grid = np.linspace(-2e-3, 2e-3, 5)
    strengths = sk.resonance_strength(
        COSY.replace(edm=1e-18), scan={"wf_angle": grid, "chi1": grid}
    )
    assert sk.fit_map(strengths).edm.n == approx(1e-18, rel=1e-5, abs=0)


def test_a_ring_that_moves_as_a_whole_takes_its_beam_along():
    raised = {f"{e.name}.dy": 1e-3 for e in COSY.elements if e.name[0] in "QD"}
    orbit = sk.closed_orbit(COSY.replace(**raised))
    assert orbit.y.values == approx(1e-3, abs=1e-15)
    assert np.abs([orbit.py, orbit.x, orbit.axis_x, orbit.axis_z]).max() < 1e-15


def test_a_quadrupole_rolled_by_a_right_angle_has_the_other_sign():
    base = COSY.replace(**{"QAD2.dy": 2e-4, "QSF1.k1l": 0.3})
    rolled = base.replace(**{"QSF1.k1l": -0.3, "QSF1.roll": math.pi / 2})
    assert orbit_of(rolled) == approx(orbit_of(base), abs=1e-16)
    assert rolled.one_turn_matrix == approx(base.one_turn_matrix, abs=1e-14)


def test_the_two_senses_are_mirror_images():
    errors = drawn(COSY, every_error("[QD]*", 1e-4), seed=2)
    odd = ("dx", "roll", "yaw")
    mirrored = {name: -v if name.endswith(odd) else v for name, v in errors.items()}
    one, other = COSY.replace(**errors), COSY.replace(clockwise=True, **mirrored)
    assert orbit_of(other) == approx(orbit_of(one) * [-1, -1, 1, 1], abs=1e-16)
    assert other.spin_tune == approx(one.spin_tune, abs=1e-15)


@pytest.mark.parametrize("ring", [small_ring(twist=0.1, k2l=1.0, **KICKS), "rolled.tfs"])
def test_the_other_beam_retraces_the_orbit_in_flipped_magnets(ring, tmp_path):
    ring = ring if isinstance(ring, sk.Setup) else sk.read_tfs(with_gaps(ring, tmp_path))
    setup = ring.replace(**drawn(ring, every_error("[QB]*", 2e-5), seed=3))
    back = setup.reversed(flip_magnets=True)
    static = len(setup.elements) - (setup.elements[-1].name == "WF")
    there = np.roll(orbit_of(setup)[:static], 1, axis=0)[::-1] * [-1, 1, 1, -1]
    assert orbit_of(back)[:static] == approx(there, abs=2e-9)
    facing = np.diag([-1, 1, -1])
    assert facing @ back.one_turn_matrix @ facing == approx(setup.one_turn_matrix.T, abs=2e-9)
    assert back.reversed(flip_magnets=True) == setup
    with pytest.raises(sk.InputError, match="flip_magnets=True"):
        setup.reversed()


@pytest.mark.parametrize("name", ["offset.tfs", "rolled.tfs"])
def test_a_tables_own_orbit_stays_the_reference(name, tmp_path):
    path = with_gaps(name, tmp_path)
    closed, fixed = sk.read_tfs(path), sk.read_tfs(path, orbit="fixed")
    assert "lacks HGAP, FINT" in sk.read_tfs(FOLDER / name).notes[-1]
    assert (closed.orbit, closed.notes) == ("closed", fixed.notes)
    assert closed.one_turn_matrix == approx(fixed.one_turn_matrix, abs=1e-14)
    orbit = sk.closed_orbit(closed).sel(element="B3")
    table = next(element.orbit[1] for element in fixed.elements if element.name == "B3")
    assert [orbit[name] for name in ("x", "px", "y", "py")] == approx(table, abs=1e-16)
    assert sk.Setup.from_json(closed.to_json()) == closed == pickle.loads(pickle.dumps(closed))


def test_a_sample_does_not_depend_on_threads_neighbours_or_calls(monkeypatch):
    ring = small_ring(k2l=0.5, correction=sk.OrbitCorrection("M*", ["K1", "K3", "K4"]))
    points = pd.DataFrame(drawn(ring, {"Q*.dx": 1e-4, "Q*.dy": 1e-4}, seed=4, count=2100))
    points *= np.geomspace(1e-4, 3, len(points))[:, None]  # some settle sooner than others
    points["B2.k1l"] = -0.03 * (points.index % 50 == 49)  # and some need more slices
    whole, threads = sk.spin_orbit(ring, scan=points), numba.get_num_threads()
    assert whole.ok.all()
    monkeypatch.setattr(stage_table, "_STAGES_PER_CALL", 5000)
    try:
        numba.set_num_threads(1)
        shuffled = sk.spin_orbit(ring, scan=points[::-7])
    finally:
        numba.set_num_threads(threads)
    xr.testing.assert_equal(shuffled, whole.isel(point=slice(None, None, -7)))
    alone = sk.spin_orbit(ring.replace(**points.iloc[-1]))
    assert alone.axis_x == approx(whole.axis_x[-1].item(), abs=1e-17)


def test_the_orbit_is_solved_once_for_settings_that_only_the_spin_feels(monkeypatch):
    solved, kernel = [], kernel_calls.closed_orbit_block

    def counting(blocks, vectors, asked, *rest, **options):
        solved.append(rest[-4].shape[1] * (asked & 1))
        kernel(blocks, vectors, asked, *rest, **options)

    monkeypatch.setattr(kernel_calls, "closed_orbit_block", counting)
    scan = {"edm": [0, 1e-18], "QAD1.dy": [0, 1e-4, 2e-4], "chi1": [0, 0.1], "wf_angle": [0, 1]}
    found = sk.spin_orbit(COSY, scan=scan)
    assert sum(solved) == 3 + 2  # the scan's two ends are also checked for a large orbit
    last = COSY.replace(**{name: values[-1] for name, values in scan.items()})
    assert found.axis_x[-1, -1, -1, -1] == sk.spin_orbit(last).axis_x


def test_every_measurement_feels_the_orbit(tmp_path):
    ring = COSY.replace(edm=1e-19, **drawn(COSY, {"Q*.dy": 2e-4}, seed=5))
    axis = sk.spin_orbit(ring)
    tilt = math.hypot(axis.axis_x, axis.axis_z)
    strength = sk.resonance_strength(ring, checkpoint=tmp_path / "kept").strength
    assert strength == approx(abs(ring.psi_wf) * tilt / (4 * math.pi), rel=1e-6)
    around = sk.axis_around_ring(ring)
    assert around.axis_x[1:].values == approx(sk.closed_orbit(ring).axis_x[:-1].values, abs=1e-14)
    start = [axis[name].item() for name in ("axis_x", "axis_y", "axis_z")]
    share = around.s.sel(element="D7") / around.s[-1]
    tracked = sk.track(ring.replace(amplification=0), [3 + share.item()], spin=start)
    assert tracked.spin_x.item() == approx(around.axis_x.sel(element="D7").item(), abs=1e-14)


def test_a_bunch_takes_its_slip_factor_from_the_lattice():
    assert (COSY.slip_factor + COSY.gamma**-2) ** -0.5 == approx(2.2501, abs=1e-4)  # MAD-X's γ_t
    about = {"particles": 20, "time_spread": 5e-8, "synchrotron_frequency": 100.0}
    own, given, other = (
        sk.track_bunch(ring, sk.Bunch(slip_factor=slip, **about), 3000, points=3).spin_x.values
        for ring, slip in ((COSY, "lattice"), (sk.cosy(), COSY.slip_factor), (sk.cosy(), -0.3))
    )
    assert own == approx(given, abs=1e-9) and own != approx(other, abs=1e-5)
    with pytest.raises(sk.InputError, match="needs a lattice with its optics"):
        sk.track_bunch(sk.cosy(), sk.Bunch(slip_factor="lattice"), 10)


class TestBadRings:
    @pytest.mark.parametrize(
        ("settings", "cause"),
        [
            ({"QAF1.k1l": 1.0}, r"unstable in the horizontal plane \(x\)"),
            ({"QAD1.k1l": -0.02}, r"unstable in the vertical plane \(y\)"),
            ({"SV1.kick_y": 0.025}, r"orbit in the vertical plane \(y\) that leaves the range"),
            ({"QAD1.dy": 200.0}, r"orbit in the vertical plane \(y\) that leaves the range"),
            # A steerer that is wired the wrong way round
            (
                {"SV3.field_error": -2, "QAD1.dy": 1e-4, "correction": STEERING},
                r"does not settle in the vertical plane \(y\)",
            ),
        ],
    )
    def test_one_ring_is_an_error_that_names_the_plane(self, settings, cause):
        ring = COSY.replace(**settings)
        for use in (sk.closed_orbit, sk.resonance_strength, sk.axis_around_ring):
            with pytest.raises(sk.InputError, match=cause):
                use(ring)

    def test_an_integer_tune_is_named(self):
        bend = sk.Dipole("D", math.tau, length=60, k1l=-1e-12)
        with pytest.raises(sk.InputError, match="integer tune, or no focusing, in the horizontal"):
            sk.spin_orbit(sk.Setup([bend], particle="proton", momentum=500, orbit="closed"))

    def test_a_sum_resonance_is_found_though_each_plane_is_stable(self):
        ring = small_ring(**{f"Q{i}.k1l": (0.0905, -0.108)[i % 2] for i in range(12)})
        tunes = sk.closed_orbit(ring)
        assert tunes.tune_x + tunes.tune_y == approx(3, abs=0.002)
        with pytest.raises(sk.InputError, match="through their coupling"):
            sk.closed_orbit(ring.replace(**{"Q1.roll": 0.1}))

    @pytest.mark.parametrize(
        ("measure", "name"),
        [
            (sk.spin_orbit, "axis_x"),
            (sk.closed_orbit, "y"),
            (sk.resonance_strength, "strength"),
            (sk.initial_slope, "slope"),
            (lambda ring, scan: sk.track(ring, [1, 2.5], scan=scan), "spin_y"),
            (
                lambda ring, scan: sk.track_bunch(ring, sk.Bunch(particles=4), 9, scan=scan),
                "spin_y",
            ),
        ],
    )
    def test_in_a_scan_the_others_go_on(self, measure, name):
        ring = COSY.replace(**{"QAD3.dy": 1e-4})
        with pytest.warns(sk.ResultWarning, match="1 of 3 samples.*horizontal") as caught:
            found = measure(ring, scan={"QAF1.k1l": [0.16, 1.0, 0.17]})
        assert len(caught) == 1 and found.ok.values.tolist() == [True, False, True]
        assert found[name][1].isnull().all() and found.orbit_fault[1] == 1
        good = measure(ring, scan={"QAF1.k1l": [0.16, 0.17]})
        assert (found[name][::2].values == good[name].values).all()

    @pytest.mark.parametrize(
        ("attempt", "message"),
        [
            (lambda: sk.closed_orbit(sk.cosy()), "holds its orbit fixed"),
            (lambda: sk.cosy(orbit="closed"), r"needs cosy\(optics=True\)"),
            (lambda: COSY.replace(orbit="open"), "unknown orbit"),
            (lambda: sk.spin_orbit(COSY, scan={"orbit": ["fixed"]}), "cannot be scanned"),
            (lambda: sk.spin_orbit(COSY.replace(**{"QAF1.x": 1e-3})), "finds that place itself"),
            (lambda: sk.spin_orbit(COSY, scan={"QAF1.length": [0, 1]}), "must stay above 0"),
        ],
    )
    def test_what_cannot_be_done_is_named(self, attempt, message):
        with pytest.raises(sk.InputError, match=message):
            attempt()


@pytest.mark.parametrize("kind", ["magnets", "electric", "table"])
def test_a_loop_of_replaces_gives_the_rings_that_their_stored_setups_give(kind, tmp_path):
    ring = {
        "magnets": lambda: small_ring(twist=0.3, k2l=2.0, gradient=0.005, **KICKS),
        "electric": lambda: sk.edm_ring("prototype", **{"F1.b_x": 1e-6, "F2.b_z": 1e-4}),
        "table": lambda: sk.read_tfs(with_gaps("offset.tfs", tmp_path)),
    }[kind]()
    names = [e.name for e in ring.elements if hasattr(e, "field_error")]
    errors = [f"{name}.{error}" for name in names for error in ("dy", "pitch", "field_error")]
    rng, chained = np.random.default_rng(1), ring
    for is_zero in (0.0, 0.0, 0.3):
        values = rng.normal(0, 1e-6, len(errors)) * (rng.random(len(errors)) >= is_zero)
        settings = dict(zip(errors, values.tolist(), strict=True))
        setup, chained = ring.replace(**settings), chained.replace(**settings)
        stored = sk.Setup.from_json(setup.to_json())
        assert stored == setup and stored.to_json() == setup.to_json() == chained.to_json()
        assert sk.closed_orbit(setup).identical(sk.closed_orbit(stored))


@pytest.mark.parametrize("errors", [{"Q*.dy": 2e-4}, every_error("[QB]*", 2e-4)])
def test_the_spin_tune_moves_with_the_square_of_the_errors_as_the_judges_does(errors):
    ring = small_ring()
    sizes = drawn(ring, errors, seed=2)
    both = [ring.replace(**{name: sign * size for name, size in sizes.items()}) for sign in (1, -1)]
    ours = np.mean([axis_and_tune(setup.one_turn_matrix)[1] for setup in both])
    design = axis_and_tune(ring.one_turn_matrix)[1]
    theirs = np.mean([judged(setup)[2] for setup in both]) - judged(ring)[2]
    assert ours - design == approx(theirs, rel=0.01, abs=0) and abs(theirs) > 1e-10


def test_an_orbit_that_errors_make_large_gets_the_note_on_the_third_order():
    ring = small_ring()
    assert "third order" not in sk.spin_orbit(ring, scan={"Q3.dy": [1e-4]}).attrs.get("notes", "")
    assert "third order" in sk.spin_orbit(ring, scan={"Q3.dy": [1e-4, 3e-2]}).attrs["notes"]


@pytest.mark.parametrize("voltage", [0, 2e3])
def test_the_note_on_the_third_order_has_the_shift_of_the_tunes(voltage):
    ring = sk.cosy(optics=True, **{"QAF1.dy": 0.025, "CAV.voltage": voltage})
    solved = one_turn.solution(ring.replace(), findings.COUNT_CROSSINGS)
    shift = np.abs(solved.tunes() - solved.second_order_tunes()).max()
    assert one_turn.third_order_tune_shift(ring) == approx(shift, rel=1e-3)
    assert f"move a tune by {shift:.2g}" in sk.spin_orbit(ring).attrs["notes"]


def test_square_and_slanted_faces_side_by_side_keep_their_own_bits():
    """A wedge at a square face would round x anew, which shows where x is tiny."""
    ring, start = sk.cosy(optics=True, **{"D1.k1l": 1e-3}), {"py": 1e-4}
    faces = pd.DataFrame({"D1.e1": [0, 0.1, 0, 0.1], "D1.e2": [0, 0, 0.1, 0.1]})
    together = sk.track_particles(ring, start, [200], scan=faces)
    for index, sample in enumerate(faces.to_dict("records")):
        alone = sk.track_particles(ring.replace(**sample), start, [200])
        assert together.x[index].item() == alone.x.item()
