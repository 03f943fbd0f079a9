"""Maps over a knob give what the same maps give over the settings that it drives."""

import numpy as np
import pytest
from pytest import approx

import spinkernel as sk
from spinkernel.cli import main

SNAKE = sk.Knob("snake", {"chi1": 2e-3}, "A")
RING = sk.cosy(knobs=[SNAKE])
ANGLES, AMPERES = np.linspace(-2e-3, 2e-3, 5), np.linspace(-1, 1, 5)


def strengths(ring, **scan):
    return sk.resonance_strength(ring, method="averaged", scan={"wf_angle": ANGLES} | scan)


@pytest.mark.parametrize("weight", [2e-3, 2e-9, 20.0])
def test_a_map_over_a_knob_gives_the_edm(weight):
    ring = sk.cosy(knobs=[sk.Knob("snake", {"chi1": weight}, "A")], edm=1e-18, chi2=3e-4, snake=1)
    fit = sk.fit_map(strengths(ring, snake=ANGLES / weight))
    plain = sk.fit_map(strengths(sk.cosy(edm=1e-18, chi2=3e-4), chi1=ANGLES))
    assert fit.ok and fit.knobs == ("wf_angle", "snake") and fit.data.snake.units == "A"
    assert (fit.edm.n, fit.chi0.n) == approx((plain.edm.n, plain.chi0.n), rel=1e-7, abs=0)
    assert fit.minimum[1] * weight == approx(plain.minimum[1], rel=1e-7)


@pytest.mark.parametrize("is_known", [False, True])
def test_what_a_knob_adds_during_a_map_is_no_edm(is_known):
    knobs = [sk.Knob("K", {"S3.angle": 2e-3, "wf_angle": 1e-4})]
    arcs = sk.cosy().split_arcs().elements
    ring = sk.cosy().replace(elements=[*arcs[:5], sk.Solenoid("S3"), *arcs[5:]], knobs=knobs, K=1)
    data = strengths(ring.replace(edm=1e-18), chi1=ANGLES)
    assert sk.fit_map(data, known=ring if is_known else None).edm.n == approx(
        1e-18, rel=1e-4, abs=0
    )


def table(tmp_path, heading, size, delimiter=","):
    rows = strengths(RING.replace(edm=1e-18), snake=AMPERES).to_dataframe().reset_index()
    lines = [
        f"{r.wf_angle * 1e3},{r.snake / size},{r.strength},21.5,fine" for r in rows.itertuples()
    ]
    text = "\n".join([heading, *lines, ""]).replace(",", delimiter)
    (tmp_path / "map.csv").write_text(text.replace(".", ",") if delimiter == ";" else text)
    return tmp_path / "map.csv"


@pytest.mark.parametrize(
    ("heading", "size", "delimiter"),
    [
        ("phi [mrad],snake [A],strength,hall [K],beam [state]", 1, ","),
        ("phi [mrad],Snake (mA),strength,hall [K],beam [state]", 1e-3, ";"),
        ("phi,snake,strength,hall,beam\nmrad,kA,1,K,-", 1e3, "\t"),
    ],
)
def test_a_knob_is_read_from_a_column(tmp_path, heading, size, delimiter):
    data = sk.read_map(table(tmp_path, heading, size, delimiter))
    assert "beam" not in data and "unless the ring has such a knob" in data.notes
    fit = sk.fit_map(data, RING)
    assert fit.ok and fit.edm.n == approx(1e-18, rel=1e-5, abs=0)
    sk.save(fit, tmp_path / "fit.nc")
    assert sk.run_study(tmp_path / "fit.nc").edm.n == approx(fit.edm.n, rel=1e-9, abs=0)
    with pytest.raises(sk.InputError, match="needs a Knob of that name"):
        sk.fit_map(data)


def test_the_command_fits_such_a_column(tmp_path, capsys):
    path = table(tmp_path, "phi [mrad],snake [A],strength,hall,beam", 1)
    knob = ["--knob", "snake [A]: chi1=2mrad"]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(path), *knob, "--plot", str(tmp_path / "map.png")])
    assert "The map is over wf_angle and snake" in capsys.readouterr().out


@pytest.mark.parametrize("cell", ["n/a", "", "500 mA"])
def test_a_bad_cell_of_a_knob_is_named(tmp_path, cell):
    (tmp_path / "map.csv").write_text(f"phi [mrad],snake [A],strength\n1,2,3e-9\n2,{cell},4e-9\n")
    with pytest.raises(sk.InputError, match=r"line 3, column 'snake \[A\]'"):
        sk.read_map(tmp_path / "map.csv")


def test_a_wrong_unit_and_a_knob_that_changes_more_are_refused(tmp_path):
    with pytest.raises(sk.InputError, match="snake: the unit 'V' is not one of A, "):
        sk.fit_map(sk.read_map(table(tmp_path, "phi [mrad],snake [V],strength,a,b", 1)), RING)
    ring = sk.cosy(knobs=[sk.Knob("K", {"chi1": 2e-3, "wf_e_integral": 100})])
    with pytest.raises(sk.InputError, match=r"WF\.e_integral, which the knob K drives"):
        sk.fit_map(strengths(ring, K=AMPERES))


def test_a_tune_map_takes_the_whole_angles():
    angles, errors = np.linspace(-0.02, 0.02, 5), {"D3.roll": 1e-3}
    plain = sk.fit_tune_map(sk.spin_orbit(sk.cosy(**errors), scan={"chi1": angles, "chi2": angles}))
    for ring, scan in [
        (RING, {"snake": angles / 2e-3}),
        (RING.replace(snake=3), {"chi1": angles - 6e-3}),
    ]:
        fit = sk.fit_tune_map(sk.spin_orbit(ring.replace(**errors), scan=scan | {"chi2": angles}))
        assert (fit.axis_z1.n, fit.axis_z2.n) == approx(
            (plain.axis_z1.n, plain.axis_z2.n), rel=1e-6
        )


def test_a_knob_on_the_driver_counts_in_a_width_and_in_counts():
    knob = sk.Knob("rf", {"amplification": 1.0, "detuning": 1e-3})
    turned = sk.cosy(knobs=[knob], wf_angle=1e-3, rf=2)
    plain = sk.cosy(wf_angle=1e-3, amplification=3, detuning=2e-3)
    assert sk.resonance_width(turned).data.equals(sk.resonance_width(plain).data)
    one, other = (
        sk.strength_from_counts(sk.simulate_fill(r, 100, feedback=None)) for r in (turned, plain)
    )
    assert one.strength == other.strength
