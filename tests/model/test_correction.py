"""Orbit correction, against least squares done by hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import lsq_linear

import spinkernel as sk
from spinkernel.model.dynamics import kernel_calls
from tests.judges.bridge import drawn

COSY = sk.cosy(optics=True)
MONITORS = [f"BPM{i}" for i in range(1, 29)]
STEERERS = [f"SV{i}" for i in range(1, 21)]
ERRORS = drawn(COSY, {"Q*.dy": 2e-5, "D*.roll": 2e-5, "BPM*.dy": 1e-5}, seed=1)


def by_hand(ring, rank):
    kicks = pd.DataFrame(1e-9 * np.eye(20), columns=[f"{name}.kick_y" for name in STEERERS])
    design = ring.replace(**dict.fromkeys(ERRORS, 0.0))
    response = sk.closed_orbit(design, scan=kicks).y.sel(element=MONITORS).values.T / 1e-9
    offsets = [ring[f"{name}.dy"] for name in MONITORS]
    readings = sk.closed_orbit(ring).y.sel(element=MONITORS).values - offsets
    left, sizes, right = np.linalg.svd(response, full_matrices=False)
    return -right[:rank].T @ (left[:, :rank].T @ readings / sizes[:rank])


@pytest.mark.parametrize("rank", [None, 7])
def test_the_kicks_are_those_of_least_squares(rank):
    ring = COSY.replace(**ERRORS)
    steered = ring.replace(correction=sk.OrbitCorrection("BPM*", STEERERS, rank))
    orbit = sk.closed_orbit(steered)
    kicks = orbit.kick_y.sel(element=STEERERS).values
    assert kicks == approx(by_hand(ring, rank), abs=1e-11) and not orbit.kick_x.any()
    by_settings = ring.replace(**{f"{n}.kick_y": k for n, k in zip(STEERERS, kicks, strict=True)})
    assert by_settings.one_turn_matrix == approx(steered.one_turn_matrix, abs=1e-15)


def test_each_focusing_has_its_own_response():
    ring, strengths = COSY.replace(**ERRORS), [-0.14928, -0.155, -0.14928]
    steered = ring.replace(correction={"monitors": "BPM*", "steerers": "SV*"})
    kicks = sk.closed_orbit(steered, scan={"QAD4.k1l": strengths}).kick_y.sel(element=STEERERS)
    for found, k1l in zip(kicks.values, strengths, strict=True):
        assert found == approx(by_hand(ring.replace(**{"QAD4.k1l": k1l}), None), abs=1e-11)


def test_as_many_steerers_as_monitors_leave_only_the_offsets_despite_sextupoles():
    errors = drawn(COSY, {"Q*.dx": 2e-4, "Q*.dy": 2e-4, "Q*.roll": 1e-3, "SX*.k2l": 0.3}, seed=2)
    monitors = ["BPM5", "BPM7", "BPM20"]
    correction = sk.OrbitCorrection(monitors, ["S[HV]3", "S[HV]4", "S[HV]12"])
    ring = COSY.replace(correction=correction, **errors, **{"BPM5.dx": 1e-4, "SH3.kick_x": 1e-4})
    orbit = sk.closed_orbit(ring).sel(element=monitors)
    assert np.array([orbit.x, orbit.y]) == approx(np.diag([1e-4, 0, 0])[:2], abs=1e-16)
    assert sk.Setup.from_json(ring.to_json()) == ring


def test_an_electric_ring_is_steered_by_electric_fields():
    ring = sk.edm_ring("electric")
    ring = ring.replace(**drawn(ring, {"Q*.dx": 1e-6, "Q*.dy": 1e-6}, seed=3))
    steered = ring.replace(correction=sk.OrbitCorrection("BPM*", "F*"))
    orbit = sk.closed_orbit(steered)
    assert orbit.y.std() < sk.closed_orbit(ring).y.std() / 10
    # Magnetic steerers would lift the spin by Gγ times their summed kick.
    magnetic = ring.G * ring.gamma * abs(orbit.kick_y.sum()) * ring.f_rev
    assert abs(sk.track(steered, [1]).spin_y.item()) * ring.f_rev < 1e-6 * magnetic
    back = steered.reversed()
    assert back.correction is None
    assert sk.closed_orbit(back).y[-1] == approx(orbit.y[-1].item(), rel=1e-8)


@pytest.mark.parametrize(
    ("ring", "arguments", "message"),
    [
        (COSY, ("DPOS*", "SV*"), r"'DPOS\*' matches no monitor"),
        (COSY, (["BPM1", "BMP2"], "SV*"), "did you mean 'BPM2'"),
        (COSY, ("BPM*", "Q*"), r"'Q\*' matches no steerer"),
        (COSY, ("BPM*", []), "pattern or a list"),
        (COSY, ("BPM*", "SV*", 0), "singular_values must be"),
        (sk.cosy(), ("BPM*", "SV*"), "needs orbit='closed'"),
    ],
)
def test_a_bad_correction_is_named(ring, arguments, message):
    with pytest.raises(sk.InputError, match=message):
        ring.replace(correction=sk.OrbitCorrection(*arguments))


def fodo(cells, focusing, defocusing, **settings):
    elements, angle = [], np.pi / cells
    for i in range(2 * cells):
        elements += [
            sk.Quadrupole(f"Q{i}", (focusing, defocusing)[i % 2], length=0.4),
            *(sk.Monitor(f"M{i}"), sk.Steerer(f"K{i}"), sk.Sextupole(f"X{i}", 0.0)),
            sk.Drift(f"L{i}", length=1.2),
            sk.Dipole(f"B{i}", angle, length=2.2, e1=angle / 2, e2=angle / 2),
        ]
    correction = sk.OrbitCorrection("M*", "K*")
    ring = sk.Setup(elements, particle="proton", momentum=700, orbit="closed")
    return ring.replace(correction=correction, **settings)


def test_the_corrected_orbit_is_found_where_there_is_no_uncorrected_one():
    ring = fodo(24, 0.33, -0.32, **{f"X{i}.k2l": 12.0 * (-1) ** i for i in range(48)})
    ring = ring.replace(**drawn(ring, {"Q*.dx": 1.5e-3, "Q*.dy": 1.5e-3}, seed=5))
    with pytest.raises(sk.InputError):
        sk.closed_orbit(ring.replace(correction=None))
    at_monitors = sk.closed_orbit(ring).sel(element=[f"M{i}" for i in range(48)])
    assert abs(at_monitors.x).max() < 1e-14 and abs(at_monitors.y).max() < 1e-14


@pytest.mark.parametrize("flaw", [{"K5.field_error": -0.9}, {"K5.roll": 0.8}])
def test_a_poor_steerer_does_not_stop_the_correction(flaw):
    ring = fodo(6, 0.3, -0.18, **{"Q5.dy": 1e-4})
    poor, good = sk.closed_orbit(ring.replace(**flaw)), sk.closed_orbit(ring)
    assert poor.y.values == approx(good.y.values, abs=1e-14) and abs(good.y).max() > 1e-6


@pytest.mark.parametrize("error", [-1.0, -2.0], ids=["dead", "reversed"])
def test_a_correction_that_fails_names_the_steerer(error):
    ring = fodo(6, 0.3, -0.18, **{"Q5.dy": 1e-4, "K5.field_error": error})
    with pytest.raises(sk.InputError, match=r"correction.*K5"):
        sk.closed_orbit(ring)


def test_a_scan_of_the_focusing_takes_little_memory_and_comes_back_to_python(monkeypatch):
    ring, sizes, kernel = fodo(60, 0.33, -0.32), [], kernel_calls.closed_orbit_block
    sk.spin_orbit(ring)

    def counted(*arguments):
        sizes.append(arguments[-4].shape[1])
        kernel(*arguments)

    monkeypatch.setattr(kernel_calls, "closed_orbit_block", counted)
    tracemalloc.start()
    try:
        assert sk.spin_orbit(ring, scan={"Q1.k1l": np.linspace(-0.32, -0.31, 12)}).ok.all()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Eight numbers for each sample, steerer and element would take 130 MB.
    assert peak < 30e6 and max(sizes) < 12


def test_a_monitor_reads_at_its_middle_along_its_own_axes():
    """The same ring with a marker there has the orbit that the monitor should see."""
    ring = COSY.replace(**ERRORS, **{"QAF1.dx": 2e-4}, momentum_offset=1e-3)
    place = [e.name for e in ring.elements].index("L30")
    before, free, after = ring.elements[:place], ring["L30"].length, ring.elements[place + 1 :]
    halves = [sk.Drift(name, length=free / 2) for name in "AB"]
    middle = sk.closed_orbit(ring.replace(elements=[*before, *halves, *after])).sel(element="A")
    monitors = sk.Monitor("M", length=free, dx=1e-4, dy=-2e-4), sk.Monitor("N", "y")
    ring, rolls = ring.replace(elements=[*before, *monitors, *after]), np.array([0, 0.3, np.pi / 2])
    orbit = sk.closed_orbit(ring, scan={"M.roll": rolls})
    seen = (middle.x.item() - 1e-4 + 1j * (middle.y.item() + 2e-4)) * np.exp(-1j * rolls)
    read = orbit.sel(element="M")
    assert read.reading_x.values + 1j * read.reading_y.values == approx(seen, rel=0, abs=1e-14)
    assert orbit.reading_x.sel(element=["N", "QAF1"]).isnull().all()
    assert orbit.reading_y.count("element").values.tolist() == [30] * 3
    assert "no effect but on their readings" in orbit.notes
    ring = ring.replace(**{"M.roll": 0.3}, momentum_offset=0)
    one, other = (sk.closed_orbit(r).sel(element="M") for r in (ring, ring.reversed(True)))
    assert abs(other.reading_x + one.reading_x) + abs(other.reading_y - one.reading_y) < 1e-11


def test_rolled_monitors_are_brought_to_their_targets(tmp_path):
    target = {"BPM[57].x": 1e-3, "BPM7.x": -5e-4, "BPM20.y": 2e-4}
    monitors = ["BPM5", "BPM7", "BPM20"]
    correction = sk.OrbitCorrection(monitors, ["S[HV]3", "S[HV]4", "S[HV]12"], target=target)
    ring = COSY.replace(correction=correction, SXF=0.3, **ERRORS, **{"BPM5.dx": 1e-4})
    orbit = sk.closed_orbit(ring, scan={"BPM*.roll": [0, 0.05]})
    read = orbit.sel(element=monitors)
    assert read.reading_x.values == approx(np.tile([1e-3, -5e-4, 0], (2, 1)), abs=1e-15)
    assert read.reading_y.values == approx(np.tile([0, 0, 2e-4], (2, 1)), abs=1e-15)
    assert read.y.values[1, 0] - ERRORS["BPM5.dy"] == approx(1e-3 * np.sin(0.05), abs=1e-15)
    sk.save(orbit, tmp_path / "orbit.nc")
    assert sk.run_study(tmp_path / "orbit.nc").identical(orbit)


def test_an_orbit_that_the_steerers_can_make_is_a_target_that_they_find():
    golden = sk.closed_orbit(COSY.replace(**{"SV3.kick_y": 1e-4, "SH8.kick_x": -2e-4}))
    correction = sk.OrbitCorrection("BPM*", ["SH*", "SV*"], target=golden)
    orbit = sk.closed_orbit(COSY.replace(correction=correction))
    assert np.array([orbit.kick_x, orbit.kick_y]) == approx(
        np.array([golden.kick_x, golden.kick_y]), abs=1e-15
    )
    assert repr(correction).endswith("target=<56 readings>)")
    plain = COSY.replace(correction=sk.OrbitCorrection("BPM*", "SV*")).to_json()
    assert "target" not in plain and "max_kick" not in plain


def test_limited_kicks_are_those_of_bounded_least_squares():
    names = [f"{name}.kick_y" for name in STEERERS]
    probes = sk.closed_orbit(COSY, scan=pd.DataFrame(1e-9 * np.eye(20), columns=names))
    response = probes.y.sel(element=MONITORS).values.T / 1e-9
    ring = COSY.replace(**ERRORS)
    start = sk.closed_orbit(ring).reading_y.sel(element=MONITORS).values
    free = abs(by_hand(ring, None)).max()
    for share in (0.02, 0.3, 0.7):
        limit = share * free
        best = lsq_linear(response, -start / limit, (-1, 1), "bvls", tol=1e-14).x * limit
        correction = sk.OrbitCorrection("BPM*", STEERERS, max_kick=limit)
        # A steerer's own setting counts towards the limit, so it changes nothing here.
        orbit = sk.closed_orbit(ring.replace(correction=correction), scan={names[2]: [0, 2 * free]})
        assert orbit.kick_y.sel(element=STEERERS).values == approx(np.array([best] * 2), abs=1e-11)
        assert abs(orbit.kick_y).max().item() == approx(limit, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("ring", "errors", "arguments"),
    [
        (COSY.replace(SXF=1.0, SXD=-1.0), 3e-4, ("BPM*", ["SH*", "SV*"])),
        (COSY.replace(**{"CAV.voltage": 2e3}).reversed(True), 2e-4, ("BPM*", ["SH*", "SV*"], 12)),
        (COSY, 2e-4, ("BPM[1-5]", ["SH*", "SV*"])),
        (sk.edm_ring("prototype"), 1e-5, ("BPM*", "F*")),
    ],
    ids=["sextupoles", "reversed, with few singular values", "few monitors", "electric"],
)
def test_a_limit_holds_in_every_sample_of_a_scan(ring, errors, arguments):
    scan = pd.DataFrame(drawn(ring, {"Q*.dx": errors, "Q*.dy": errors}, seed=1, count=12))
    free = sk.closed_orbit(ring.replace(correction=sk.OrbitCorrection(*arguments)), scan=scan)
    needed = np.fmax(abs(free.kick_x), abs(free.kick_y)).max("element").values
    limit = np.median(needed)
    ring = ring.replace(correction=sk.OrbitCorrection(*arguments, max_kick=limit))
    orbit = sk.closed_orbit(ring, scan=scan)
    given = np.fmax(abs(orbit.kick_x), abs(orbit.kick_y)).max("element").values
    assert orbit.ok.all() and given == approx(np.minimum(needed, limit), rel=1e-12, abs=0)
    assert (orbit.y[needed < limit] == free.y[needed < limit]).all()
    worst = needed.argmax()
    assert (sk.closed_orbit(ring.replace(**scan.iloc[worst])).y == orbit.y[worst]).all()
    assert sk.Setup.from_json(ring.to_json()) == ring


@pytest.mark.parametrize("singular_values", [None, 12])
def test_a_tight_limit_settles_and_still_helps(singular_values):
    """Here guessing which steerers are at the limit goes in circles for some rings."""
    scan = pd.DataFrame(drawn(COSY, {"Q*.dx": 2e-4, "Q*.dy": 2e-4}, seed=1, count=40))
    correction = sk.OrbitCorrection("BPM*", "S[HV]*", singular_values, max_kick=2e-5)
    orbits = [sk.closed_orbit(r, scan=scan) for r in (COSY, COSY.replace(correction=correction))]
    before, after = ((o.reading_x**2 + o.reading_y**2).sum("element") for o in orbits)
    assert orbits[1].ok.all() and (after < before).all()
    assert abs(orbits[1].kick_y).max() == 2e-5


def test_a_checkpoint_from_before_the_readings_goes_on_without_them(tmp_path, monkeypatch):
    scan = {"QAF1.dy": [0, 1e-4]}
    with monkeypatch.context() as earlier:
        earlier.setattr("spinkernel.scans.checkpoint.was_begun_without", lambda *_: True)
        sk.closed_orbit(COSY, scan=scan, checkpoint=tmp_path)
    whole = sk.closed_orbit(COSY, scan=scan).drop_vars(["reading_x", "reading_y"])
    assert sk.closed_orbit(COSY, scan=scan, checkpoint=tmp_path).identical(whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_kick": 0}, "max_kick must be a finite number above 0"),
        ({"target": [1e-3]}, "target must map"),
        ({"target": {"BPM1": 1e-3}}, "a monitor and a plane"),
        ({"target": {"BPM1.x": "1mm"}}, "the target BPM1.x must be"),
        ({"target": {"BPM20.x": 1e-3}}, "does not read the target 'BPM20.x'"),
        ({"target": {"BPM*.x": 1e-3, "BPM[12].x": 0}}, "two patterns"),
    ],
)
def test_a_bad_limit_or_target_is_named(options, message):
    with pytest.raises(sk.InputError, match=message):
        COSY.replace(correction=sk.OrbitCorrection("BPM?", "SV*", **options))


def test_a_kick_that_the_correction_undoes_gets_a_note():
    ring = COSY.replace(correction=sk.OrbitCorrection("BPM*", "SV*"), **{"QAD1.dy": 1e-4})
    found = sk.closed_orbit(ring, scan={"SV3.kick_y": [0, 1e-5]})
    assert found.y[0].values == approx(found.y[1].values, rel=0, abs=1e-15)
    assert "undoes them as far as it can: SV3.kick_y." in found.notes
    for free in ("SV3.kick_x", "SH3.kick_y", "SH3.kick_x"):
        assert "undoes" not in sk.closed_orbit(ring.replace(**{free: 1e-5})).attrs.get("notes", "")
