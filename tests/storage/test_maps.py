"""Tables of a map over other knobs, with stated settings, or of the raw data behind it."""

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, **options):
        (path := tmp_path / "map.csv").write_text("\n".join([header, *rows, ""]), "utf-8")
        return sk.read_map(path, **options)

    return read


@pytest.mark.parametrize(
    ("heading", "name", "size"),
    [
        ("S1.field_integral [T·m]", "S1.field_integral", 1),
        ("S1.field_integral (mT m)", "S1.field_integral", 1e-3),
        ("S1 Field Integral / Tmm", "S1.field_integral", 1e-3),
        ("snake.2_field_integral_mTm", "snake.2.field_integral", 1e-3),
        ("S1.FIELD_INTEGRAL [MT M]", "S1.field_integral", 1e-3),
        ("S1.angle [mrad]", "chi1", 1e-3),
        ("χ₂ [deg]", "chi2", np.pi / 180),
        ("MSV3.kick_y in µrad", "MSV3.kick_y", 1e-6),
        ("QT1.DY [mm]", "QT1.dy", 1e-3),
    ],
)
def test_any_setting_can_be_a_column(read, heading, name, size):
    data = read(f"wf_angle [mrad],{heading},strength", "1,2,3e-9", "2,5,4e-9")
    assert data[name].values == approx([2 * size, 5 * size], rel=1e-15)
    assert "notes" not in data.attrs


@pytest.mark.parametrize(
    "heading", ["χ²", "chi^2", "chi2/ndf", "chi2 (red.)", "time", "phase", "beam x"]
)
def test_what_only_looks_like_a_setting_is_listed_as_unused(read, heading):
    data = read(f"phi,chi,strength,{heading}", "1,2,3e-9,1.1", "2,5,4e-9,0.7", angle_unit="mrad")
    assert data.attrs["notes"] == f"Columns that are not used: {heading!r}."


def test_stated_settings_are_kept(read):
    header = "phi [mrad];chi [mrad];eps;momentum [GeV/c];particle;clockwise;chi2 [mrad]"
    data = read(header, "1;2;3e-9;0,7;Proton;yes;1")
    stated = [data[name].item() for name in ("momentum", "particle", "clockwise", "chi2")]
    assert stated == [approx(700), "proton", True, 1e-3]


@pytest.mark.parametrize("unit", ["[1/s]", "(s⁻¹)", "/ s^-1", "[/s]", "in 1e0/s"])
def test_slopes_are_read(read, unit):
    data = read(f"phi,chi,phase,slope {unit},error {unit}", "1,2,90,3e-4,1e-5", angle_unit="deg")
    assert [data[n].item() for n in ("rf_phase", "slope", "slope_err")] == [np.pi / 2, 3e-4, 1e-5]


def test_polarisations_are_read(read):
    data = read(
        "phi [mrad]\tchi [mrad]\tcycle\tT [MIN]\tP_y [1e-2]\tσ [1e-2]", "1\t2\ta7\t2\t-3,5\t1"
    )
    found = [data[name].item() for name in ("fill", "time", "polarisation", "polarisation_err")]
    assert found == ["a7", 120, approx(-0.035), 0.01]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("phi,chi [T m],strength,x", r"S1\.field_integral"),
        ("phi,S1.field_integral,strength,x", "it has no unit"),
        ("phi,snake,strength,x", r"no column chi1 among 'snake'.* or a Knob"),
        ("phi,chi,strength,chi2", "second solenoid or a χ²"),
        ("phi,chi,strength,momentum", "it has no unit"),
        ("phi,chi,p_y,x", "no column time"),
        ("phi,chi,p_y,time", "it has no unit"),
        ("phi,chi,phase,slope", "it has no unit"),
    ],
)
def test_what_is_unclear_is_named(read, header, message):
    with pytest.raises(sk.InputError, match=message):
        read(header, "1,2,0.3,4", "2,3,0.4,5", angle_unit="mrad")


def test_both_polarisations_and_the_angle_are_read(read):
    header = "phi;chi;t [s];P_v;σ(P_v);P_h [1e-2];dP_h [1e-2]"
    data = read(header, "1;2;3;0,1;0,02;65;3", angle_unit="mrad")
    found = [
        data[f"{name}{end}"].item() for name in ("polarisation", "in_plane") for end in ("", "_err")
    ]
    assert found == approx([0.1, 0.02, 0.65, 0.03])
    data = read("phi,chi,t [s],α [deg],error [deg]", "1,2,3,45,9", angle_unit="mrad")
    assert [data.out_of_plane.item(), data.out_of_plane_err.item()] == approx(
        [np.pi / 4, np.pi / 20]
    )


def test_spaces_of_any_kind_in_a_label_are_the_same(read):
    rows = (f"{label};{label};1;2;3;0,1" for label in ("run 1", "run\u00a01", "run \u202f1\u200b"))
    data = read("map;fill;phi;chi;t [s];p_y", *rows, angle_unit="mrad")
    assert {*data["map"].values, *data["fill"].values} == {"run 1"}


@pytest.mark.parametrize(
    "last", ["Total;3;7;7e-9", "Summe:;;;7e-9", "a;TOTAL;;7e-9", "mean;1,5;3,5;3e-9"]
)
def test_a_row_of_totals_is_named(read, last):
    with pytest.raises(sk.InputError, match=r"line 4: .* marks a row of totals"):
        read("map;phi;chi;strength", "a;1;2;3e-9", "a;2;5;4e-9", last, angle_unit="mrad")


def test_a_map_may_be_called_sum(read):
    data = read("map;phi;chi;strength", "sum;1;2;3e-9", "sum;2;5;4e-9", angle_unit="mrad")
    assert data.sizes["point"] == 2
