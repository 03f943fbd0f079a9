"""A written ring must give our orbit in the other code, and come back with its axis."""

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.lattices.madx.writing import RESERVED
from spinkernel.model.elements.poles import POLES
from tests.judges.bridge import drawn, every_error, orbit_of, small_ring
from tests.lattices import peers
from tests.lattices.bmad_peer import KNOBS, found_by_bmad, needs_tao, recorded
from tests.lattices.test_any_lattice import axis

FORMATS = ["madx", pytest.param("bmad", marks=needs_tao)]


def corrected_cosy():
    ring = sk.cosy(optics=True, edm=1e-19, correction=sk.OrbitCorrection("BPM*", "S[HV]*"))
    errors = every_error("[DQ][0-9AS]*", 1e-4) | {"BPM*.dy": 1e-4}
    return ring.replace(**drawn(ring, errors, seed=1), SXG=0.1)


def every_kind():
    ring = small_ring(gradient=0.004, soft=0.02, twist=0.05, k2l=0.1, edm=1e-19)
    more = [
        sk.Quadrupole("THIN", 0.004, k2sl=0.3, kick_y=1e-5, dx=1e-4),
        sk.FieldRegion("F", b_x=2e-5, b_y=1e-5, length=0.2),
        sk.Cavity("CAV"),
    ]
    ring = ring.replace(elements=[*ring.elements, *more], **{"K0.kick_x": 2e-5, "Q3.k1sl": 1e-3})
    return ring.replace(**drawn(ring, every_error("[QBXKS][0-9]*", 3e-5), seed=2))


def from_madx():
    ring = peers.elements(-1)
    shape = {"l": 0.3, "tilt": 0.7}
    ring += [(name, "sbend", shape | {"angle": a}) for name, a in (("up", 0.03), ("down", -0.03))]
    with peers.session(ring, errors=peers.ERRORS | {"up": peers.ERRORS["b1"]}) as mad:
        return sk.read_lattice(mad)


RINGS = {
    "corrected": corrected_cosy,
    "every kind": every_kind,
    "reversed": lambda: every_kind().reversed(flip_magnets=True),
    "read": from_madx,
}


def their_orbit(path):
    if path.suffix == ".bmad":
        return found_by_bmad(path)[1:-1, :4]
    with peers.session([("x", "marker", {"l": 0})]) as mad:
        mad.call(str(path))
        twiss = mad.twiss(tolerance=1e-12)
        return np.column_stack([twiss.x, twiss.px, twiss.y, twiss.py])[1:-1]


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("kind", RINGS)
def test_a_ring_is_the_same_there_and_back(tmp_path, kind, ending):
    ring, path = RINGS[kind](), tmp_path / f"ring.{ending}"
    sk.write_lattice(ring, path)
    back, ours = sk.read_lattice(path), orbit_of(ring)
    assert axis(back) == pytest.approx(axis(ring), abs=2e-8) and not back.notes
    assert np.abs(ours).max() > 5e-4
    assert np.abs(their_orbit(path) - ours).max() < (1e-7 if ending == "madx" else 2e-8)


@needs_tao
def test_bmad_holds_multipoles_and_spin_maps(tmp_path):
    ring = sk.read_lattice(recorded()[0], knobs=KNOBS, behind={"S2": "B1"}, chi2=2.0, focus=1e-3)
    sizes = dict(zip(POLES, (1e-5, 1e-5, 1e-3, 1e-3, 0.1, 0.1, 10, 10), strict=True))
    more = {f"{n}.{pole}": size for n in ("B3", "KH", "SX", "S1") for pole, size in sizes.items()}
    ring = ring.replace(**more, **{"SNAKE.length": 0.1})
    sk.write_lattice(ring, path := tmp_path / "ring.bmad")
    assert axis(sk.read_lattice(path)) == pytest.approx(axis(ring), abs=2e-8)
    theirs = found_by_bmad(path)
    assert np.abs(theirs[1:-1, :4] - orbit_of(ring)).max() < 1e-7
    assert theirs[0, 4:] == pytest.approx(axis(ring), abs=1e-7)


@pytest.mark.parametrize("ending", FORMATS)
def test_a_name_stays_a_name(tmp_path, ending):
    names = ["stop", "call", "end", "use", "ring", "ptc_twiss", "Drift", "q0", "1st", "pi", "é"]
    names += ["a; title, 'b'", "two\nlines", "x" * 60, "x" * 61, "stop_1", "e", "quad", "t"]
    ring = every_kind()
    ring = ring.replace(elements=[*(sk.Drift(name, length=0.01) for name in names), *ring.elements])
    renamed = sk.write_lattice(ring, path := tmp_path / f"ring.{ending}")
    back = sk.read_lattice(path)
    wanted = [renamed.get(element.name, element.name).upper() for element in ring.elements]
    assert [element.name for element in back.elements[1:-2]] == wanted and "stop_1" not in renamed
    assert axis(back) == pytest.approx(axis(ring), abs=2e-8) and not back.notes


def test_every_command_of_madx_is_kept_clear_of():
    with peers.session([("x", "marker", {"l": 0})]) as mad:
        assert {name for name in mad.command if not name.startswith("ptc_")} <= RESERVED


@pytest.mark.parametrize("ending", FORMATS)
def test_a_cavity_keeps_its_voltage_on_the_stable_side(tmp_path, ending):
    sk.write_lattice(sk.cosy(optics=True, **{"CAV.voltage": 2e3}), path := tmp_path / f"r.{ending}")
    assert sk.read_lattice(path, rf=True)["CAV.voltage"] == pytest.approx(2e3)
    assert ("phi0=0.5" if ending == "bmad" else "harmon = 1.0;") in path.read_text()


@pytest.mark.parametrize(
    "make, name, message",
    [
        (lambda: sk.edm_ring("prototype"), "r.bmad", r"E1 \(ElectricBend\)"),
        (lambda: small_ring(**{"Q2.k2l": 0.1}), "r.madx", r"Q2 \(k2l, which TWISS"),
        (lambda: sk.cosy(optics=True, chi1=0.1), "r.madx", r"S1 \(a solenoid with no length"),
        (lambda: small_ring(G=-0.2), "r.bmad", "the particle cannot be written"),
        (lambda: sk.read_tfs(peers.KINDS / "misaligned.tfs"), "r.madx", "known only through"),
        (sk.cosy, "r.madx", "fixed orbit"),
        (small_ring, "r.txt", r"\.madx or \.bmad"),
        (small_ring, "missing/r.madx", "cannot write|folder"),
    ],
)
def test_what_cannot_be_written_is_named(tmp_path, make, name, message):
    with pytest.raises(sk.InputError, match=message):
        sk.write_lattice(make(), tmp_path / name)
    assert not list(tmp_path.iterdir())
