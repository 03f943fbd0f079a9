"""Survey tables: every entry is applied, said to have no effect, or refused."""

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.model.elements.base import MOTIONS
from tests.judges.geometry import Motion, about, along
from tests.judges.optics import FOLDER


@pytest.fixture
def survey(tmp_path):
    def apply(text, setup=None, **options):
        (tmp_path / "survey.csv").write_text(text, encoding="utf-8")
        return sk.apply_survey(setup or sk.cosy(), tmp_path / "survey.csv", **options)

    return apply


def test_entries_are_converted_and_added(survey):
    text = (
        "Name;Roll [mrad];pitch [µrad];field error [%]\nd3;0,2;-50;0,1\nD7;-0,1;0;0\nWF;1,5;0;0\n"
    )
    setup = survey(text, sk.cosy(**{"D3.roll": 1e-4}))
    found = [setup[n] for n in ("D3.roll", "D3.pitch", "D3.field_error", "D7.roll", "WF.roll")]
    assert found == pytest.approx([3e-4, -5e-5, 1e-3, -1e-4, 1.5e-3])


@pytest.mark.parametrize("clockwise", [True, False])
def test_madx_names_turn_a_magnet_about_its_entry(survey, clockwise):
    parts = [sk.Dipole("B", 0.5, length=2.0), sk.Quadrupole("Q", 0.1, length=0.4)]
    ring = sk.Setup(parts, particle="proton", momentum=500, clockwise=clockwise)
    errors = "1e-3 2e-3 -3e-3 0.02 -0.03 0.05"
    setup = survey(
        f"NAME DX DY DS DPHI DTHETA DPSI\nB {errors}\nQ {errors}\n",
        ring,
        angle_unit="rad",
        length_unit="m",
    )
    # MAD-X's survey matrix, and where it takes three points of each magnet
    turn = about("y", -0.03) @ about("x", -0.02) @ about("z", 0.05)
    for name, length, angle in (("B", 2.0, 0.5 if clockwise else -0.5), ("Q", 0.4, 0.0)):
        motion = Motion(*(setup[f"{name}.{part}"] for part in MOTIONS))
        centre, axes = along(length / 2, angle / 2)
        for point in np.eye(3):
            ours = centre + axes @ (motion.axes @ axes.T @ (point - centre) + motion.shift)
            assert ours == pytest.approx(turn @ point + [1e-3, 2e-3, -3e-3], abs=1e-15)


def test_the_caveats_reach_results_once(survey):
    text = "element,pitch [mrad]\nD3,0.2\n"
    notes = sk.spin_orbit(survey(text, survey(text))).attrs["notes"]
    assert notes.count("only part of the effect") == notes.count("overstated") == 1


def test_an_offset_without_effect_is_said_to_have_none(survey):
    setup = survey("element,dx [mm],yaw [mrad]\nD1,0.1,0\nD2,0.2,0.1\nS1,0.3,0\n")
    assert setup.one_turn_matrix == pytest.approx(sk.cosy().one_turn_matrix, abs=1e-14)
    assert setup.notes[1].endswith("dx has no effect on the spin in D1, D2, S1.")
    assert setup.notes[2].endswith("yaw has no effect on the spin in D2.")


def test_a_lattice_feels_the_offsets_of_its_magnets(survey):
    lattice = sk.read_tfs(FOLDER / "offset.tfs", orbit="fixed")
    setup = survey("element,dx [mm],dy [mm]\nQ1,0.1,0.2\nB1,0.3,0.4\n", lattice)
    felt = lattice.replace(**{"Q1.dx": 1e-4, "Q1.dy": 2e-4, "B1.dy": 4e-4})
    assert (setup.one_turn_matrix == felt.one_turn_matrix).all()
    assert setup.notes[-1].endswith("dx has no effect on the spin in B1.")


def test_a_column_can_be_ignored_by_name(survey):
    setup = survey("element,roll [mrad],Remarks,s [m]\nD1,1,,3\n", ignore=["s [m]"])
    assert setup["D1.roll"] == 1e-3
    assert "'Remarks', 's [m]'" in setup.notes[-1]


@pytest.mark.parametrize(
    "text, message",
    [
        ("element,roll [mrad]\nD25,1\n", "line 2.*unknown element 'D25'"),
        ("element,roll [mrad]\nD1,1\nd1,2\n", "line 3.*on line 2 too"),
        ("element,roll [mrad],twist [mrad]\nD1,1,1\n", "'twist \\[mrad\\]' cannot be applied"),
        ("element,field_error\nWF,1\n", "field_error of WF, a WienFilter, cannot be modelled"),
        ("element,roll\nD1,1\n", "no unit"),
        ("element,roll [mm]\nD1,1\n", "'mm' cannot be used"),
        ("element,pitch [mrad],dphi [mrad]\nD1,1,1\n", "keep one"),
    ],
)
def test_what_cannot_be_applied_is_named(survey, text, message):
    with pytest.raises(sk.InputError, match=message):
        survey(text)
