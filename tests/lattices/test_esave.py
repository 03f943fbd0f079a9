"""MAD-X's tables of errors as surveys, against the orbit that MAD-X finds with them."""

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.lattices.twiss.table import read_twiss
from tests.judges import naive
from tests.lattices.peers import KINDS
from tests.lattices.test_tfs import table

DESIGN, ESAVE = KINDS / "counter-clockwise.tfs", KINDS / "esave.tfs"


def orbit_of(setup):
    orbit = sk.closed_orbit(setup)
    return np.column_stack([orbit[name] for name in ("x", "px", "y", "py")])


def errors(*rows, columns="DY"):
    return f"* NAME {columns}\n$ %s{' %le' * len(columns.split())}\n" + "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    "design, misaligned", [("counter-clockwise", "misaligned"), ("bv", "bv-misaligned")]
)
def test_the_errors_give_madxs_orbit(design, misaligned):
    ring = sk.read_tfs(KINDS / f"{design}.tfs")
    theirs = np.array([row.orbit[1] for row in read_twiss(KINDS / f"{misaligned}.tfs").rows])
    ours = orbit_of(sk.apply_survey(ring, ESAVE))[: len(theirs)]
    assert np.abs(ours - theirs).max() < 2e-3 * np.abs(orbit_of(ring)[: len(theirs)] - theirs).max()


def test_errors_that_shaped_the_tables_orbit_are_not_counted_twice():
    with pytest.raises(sk.InputError, match="would count twice"):
        sk.apply_survey(sk.read_tfs(KINDS / "misaligned.tfs"), ESAVE)


def test_field_errors_become_the_settings_that_give_those_fields(saved):
    rows = "B0 1e-3 2e-3 0 0", "Q0 0 6e-4 3e-4 0", "SX 0 0 0 1e-3"
    path = saved(errors(*rows, columns="K0L K1L K1SL K2L"))
    ring = sk.apply_survey(sk.read_tfs(DESIGN), path)
    size = 1 + ring["B0.field_error"]
    assert [-size * ring["B0.angle"], size * ring["B0.k1l"]] == pytest.approx(
        [-np.pi / 3 + 1e-3, -0.04 + 2e-3]
    )
    gradient = complex(ring["Q0.k1l"], ring["Q0.k1sl"]) * (1 + ring["Q0.field_error"])
    assert gradient == pytest.approx(-0.06 + 6e-4 + 3e-4j)
    assert ring["SX.field_error"] == pytest.approx(0.01)


def test_a_monitors_reading_error_is_an_offset_the_other_way(saved):
    ring = sk.cosy(optics=True)
    name = next(element.name for element in ring.elements if isinstance(element, sk.Monitor))
    path = saved(errors(f"{name} 0.1 0.3", columns="DY MREY"))
    assert sk.apply_survey(ring, path, length_unit="mm")[f"{name}.dy"] == pytest.approx(-2e-4)


def test_a_reading_error_is_in_the_sequences_frame_also_against_the_beam(saved):
    ring = sk.read_tfs(KINDS / "bv.tfs")
    ring = ring.replace(elements=[sk.Monitor("M"), *ring.elements])
    path = saved(errors("M 1e-4 3e-4 1e-4 3e-4", columns="DX MREX DY MREY"))
    moved = sk.apply_survey(ring, path)
    assert [moved["M.dx"], moved["M.dy"]] == pytest.approx([2e-4, -2e-4])  # x is opposite, y is not


def test_a_repeated_name_is_placed_by_its_order_or_refused(saved):
    parts = [sk.Quadrupole(f"Q:{i}", 0.1, length=1) for i in (1, 2, 3)]
    ring = sk.Setup(parts, particle="proton", momentum=500)
    placed = sk.apply_survey(ring, saved(errors("Q 0", "Q 1e-4", "Q 0")))
    assert [element.dy for element in placed.elements] == [0, 1e-4, 0]
    with pytest.raises(sk.InputError, match=r"Q 3 times and the table 1 times.*FULL"):
        sk.apply_survey(ring, saved(errors("Q 1e-4")))


@pytest.mark.parametrize(
    "content, message",
    [
        (errors("B0 1", columns="K4L"), r"line 3: no setting of B0.*ignore=\['K4L'\]"),
        (errors("B9 1"), "line 3: unknown element 'B9'"),
        (errors("B0 1 1", columns="DY TWIST"), "TWIST cannot be applied"),
        (errors("B0 nan"), "DY must be a finite number"),
        (errors(), "has no rows"),
        (DESIGN.read_text(), "is a TWISS table"),
    ],
    ids=range(6),
)
def test_what_cannot_be_applied_is_named(saved, content, message):
    with pytest.raises(sk.InputError, match=message):
        sk.apply_survey(sk.read_tfs(DESIGN), saved(content))


def test_a_column_can_be_left_out_and_errors_are_no_lattice(saved):
    path = saved(errors("B0 1e-4 1", columns="DY K4L"))
    assert sk.apply_survey(sk.read_tfs(DESIGN), path, ignore="k4l")["B0.dy"] == 1e-4
    with pytest.raises(sk.InputError, match="give it as a survey"):
        sk.read_tfs(ESAVE)


def test_a_bends_height_comes_through_the_errors_and_not_through_the_table(saved):
    bends = [(f"B{i}", "SBEND", {"L": 3.6, "ANGLE": np.pi / 6}) for i in range(12)]
    ring = sk.read_tfs(saved(table(*bends)))
    raised = sk.apply_survey(ring, saved(errors("B0 5e-4"), "errors.tfs"))
    assert "bend's height" in str(ring.notes) and "bend's height" not in str(raised.notes)
    # The two ends have the fields ±h·dy along the path, and the bend's precession lies between.
    arc, end = -naive.G * ring.gamma * np.pi / 6, (1 + naive.G) * np.pi / 6 / 3.6 * 5e-4
    steps = [((0, 1, 0), 11 * arc), ((0, 0, 1), -end), ((0, 1, 0), arc), ((0, 0, 1), end)]
    by_hand = np.linalg.multi_dot([naive.rotation(*step) for step in steps])
    assert raised.one_turn_matrix == pytest.approx(by_hand, abs=1e-12)
