"""One ring gives one EDM, however it is written, and whatever was turned to map it."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import spinkernel as sk

GRID = np.linspace(-2e-3, 2e-3, 5)
SCAN = {"wf_angle": GRID, "chi1": GRID}
RING = sk.cosy(edm=1e-18)
PER_TESLA_METRE = RING.solenoid_angle(1.0)


def mapped(ring, scan=SCAN):
    return sk.resonance_strength(ring, method="averaged", scan=scan)


def edm(size=1e-18, rel=2e-5):
    return approx(size, rel=rel, abs=0)


def renamed(ring, **names):
    elements = [dataclasses.replace(e, name=names.get(e.name, e.name)) for e in ring.elements]
    return ring.replace(elements=elements)


def table(result):
    return result.to_dataframe().drop(columns="method", errors="ignore").reset_index()


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    tilt=st.floats(-5e-4, 5e-4),
    chi2=st.floats(-6e-4, 6e-4),
    roll=st.floats(-1e-3, 1e-3),
    beam=st.sampled_from([("deuteron", 970), ("proton", 700), ("helium-3", 1500)]),
    clockwise=st.booleans(),
    place=st.sampled_from(["D4", "D12"]),
)
def test_one_ring_written_in_several_ways_gives_one_edm(
    tmp_path_factory, tilt, chi2, roll, beam, clockwise, place
):
    bare = sk.cosy(particle=beam[0], momentum=beam[1], clockwise=clockwise, behind={"S1": place})
    true = tilt / bare.replace(edm=1e-22).xi * 1e-22
    known = bare.replace(**{"D3.roll": roll / 5, "WF.roll": roll / 3})
    ring, per_field = known.replace(edm=true), bare.solenoid_angle(1.0)
    scan = {"wf_angle": 2 * GRID, "chi1": 2 * GRID}
    in_fields = {"WF.angle": 2 * GRID, "S1.field_integral": 2 * GRID / per_field}
    halves = {"chi2": chi2 / 2, "S2.field_integral": chi2 / 2 / per_field}
    names = {"S1": "snake", "S2": "cooler"}
    other = renamed(ring, **names).replace(**{"cooler.angle": chi2})
    sliced = mapped(ring, scan | {"chi2": [chi2, 0.01]}).isel(chi2=0)
    path = tmp_path_factory.mktemp("ring") / "map.csv"
    in_milli = {"wf_angle": "phi [mrad]", "chi1": "s1.field_integral [mT m]", "chi2": "χ₂ [mrad]"}
    rows = table(sliced).drop(columns="strength_err")
    rows = rows.assign(chi1=rows.chi1 / per_field)
    rows[list(in_milli)] *= 1e3
    rows.rename(columns=in_milli).to_csv(path, index=False)
    ways = [
        (mapped(ring.replace(chi2=chi2), scan), known),
        (mapped(ring.replace(**halves), in_fields), known.replace(chi2=chi2)),
        (mapped(other, {"snake.angle": 2 * GRID, "wf_angle": 2 * GRID}), renamed(known, **names)),
        (sliced, known),
        (sliced.to_dataframe(), known),
        (sk.read_map(path), known),
    ]
    fits = [sk.fit_map(data, known=ring, weighted=False) for data, ring in ways]
    assert [fit.edm.n for fit in fits] == approx([fits[0].edm.n] * 6, abs=0.01 * fits[0].edm.s)
    assert (
        abs(fits[0].edm.n - true)
        < 3 * fits[0].edm.s
        < 2e-6 / abs(bare.replace(edm=1e-22).xi) * 1e-22
    )
    axis_z = sk.spin_orbit(ring.replace(chi2=chi2)).axis_z.item()
    assert [fit.chi0.n for fit in fits] == approx([axis_z] * 6, abs=1e-6)


def test_any_solenoid_is_taken_off_wherever_it_stands():
    elements = list(RING.split_arcs().elements)
    elements.insert(3, sk.Solenoid("cooler", field_integral=2e-3))
    ring = RING.replace(elements=elements)
    fit = sk.fit_map(mapped(ring))
    assert fit.edm.n == edm()
    assert fit.known_tilt == approx(-sk.spin_orbit(ring.replace(edm=0)).axis_x.item(), rel=1e-5)


@pytest.mark.parametrize(
    "scan",
    [
        {"wf_angle": GRID, "S1.field_integral": GRID / PER_TESLA_METRE},
        {"wf_angle": GRID, "chi2": GRID},
        {"chi1": 2 * GRID, "chi2": GRID},
        {"WF.roll": GRID, "D3.pitch": 4 * GRID},
        {"wf_angle": GRID, "chi1": GRID, "chi2": [0, 1e-3]},
    ],
    ids=" ".join,
)
def test_a_map_over_any_knobs_has_its_minimum_where_the_strength_vanishes(scan):
    fit = sk.fit_map(mapped(RING, scan))
    assert (fit.edm.n, fit.scale.n, fit.scale_chi.n) == approx((1e-18, 1, 1), rel=1e-4, abs=0)
    assert fit.knobs == tuple(scan)
    least = mapped(RING.replace(**dict(zip(fit.knobs, fit.minimum, strict=False))), None)
    assert least.strength < 1e-5 * fit.data.strength.max()
    corner = {knob: scan[knob][0] for knob in fit.knobs[:2]}
    there = mapped(RING.replace(**corner), None).strength.item()
    assert fit.squared_strength(*corner.values()) == approx(there**2, rel=1e-4, abs=0)


def test_the_plot_is_in_the_units_of_the_knobs():
    fields = GRID / PER_TESLA_METRE
    fit = sk.fit_map(mapped(RING, {"wf_angle": GRID, "S1.field_integral": fields}))
    contours = fit.plot().axes[1]
    assert contours.get_ylabel() == "S1.field_integral [mT·m]"
    assert contours.collections[1].get_offsets()[:, 1].max() == approx(1e3 * fields.max())


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ({"wf_angle": GRID, "WF.roll": GRID}, "in one direction only"),
        ({"wf_angle": GRID, "D3.field_error": GRID}, "D3.field_error does not tilt"),
        (SCAN | {"D3.field_error": [0, 0.1]}, "also varies with D3.field_error"),
        (SCAN | {"edm": [0, 1e-18]}, "also varies with edm"),
    ],
)
def test_settings_that_make_no_map_are_named(scan, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit_map(mapped(RING, scan))


@pytest.mark.parametrize("clockwise", [False, True])
def test_chi0_is_the_axis_along_the_beam_in_both_senses(clockwise):
    ring = sk.cosy(clockwise=clockwise, **{"D8.roll": 1e-3})
    assert sk.fit_map(mapped(ring)).chi0.n == approx(sk.spin_orbit(ring).axis_z.item(), rel=1e-5)


def test_a_surveyed_roll_of_the_filter_fakes_an_edm_unless_it_is_known(tmp_path):
    (path := tmp_path / "survey.csv").write_text("element,roll [mrad]\nWF,0.2\n")
    strengths = mapped(sk.apply_survey(RING, path))
    beyond = mapped(RING, SCAN | {"wf_angle": GRID + 2e-4}).assign_coords(wf_angle=GRID)
    assert sk.fit_map(strengths).edm.n == edm(sk.fit_map(beyond).edm.n, 1e-9)
    fit = sk.fit_map(strengths, known=sk.apply_survey(sk.cosy(), path))
    assert (fit.edm.n, fit.known_tilt) == (edm(), approx(-2e-4))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (sk.cosy(clockwise=True), "clockwise"),
        (sk.cosy(momentum=900), "momentum = 900"),
        (sk.cosy(behind={"WF": "D6"}), "stands elsewhere"),
        (sk.cosy(behind={"WF": "D24"}), "stands elsewhere"),  # only S2 is now behind it
        (sk.cosy(behind={"S2": "D6"}), "S2 stands elsewhere"),
        (renamed(sk.cosy(chi1=1e-3), S1="cooler"), "cooler on, which the map's ring lacks"),
        (renamed(sk.cosy(), S2="other"), "solenoid S2 on"),
        ("cosy", "must be a Setup"),
    ],
)
def test_a_known_ring_must_be_the_maps_ring(known, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit_map(mapped(RING.replace(chi2=1e-3)), known=known)


@pytest.mark.parametrize("chi2", [0, 5e-4])
@pytest.mark.parametrize("in_known", [{"chi2": 1e-3}, {"S2.field_integral": 2e-3}])
def test_a_known_ring_takes_every_solenoid_from_the_map(chi2, in_known):
    fit = sk.fit_map(mapped(RING.replace(chi2=chi2)), known=sk.cosy(**in_known))
    assert fit.edm.n == edm()
    assert "run with the map's S2" in str(fit)


def test_a_known_ring_may_have_its_optics_and_an_idle_solenoid_elsewhere():
    for known in (sk.cosy(optics=True), sk.cosy(behind={"S2": "D6"})):
        assert sk.fit_map(mapped(RING), known=known).edm.n == edm()


def test_a_setting_that_was_dropped_is_not_replaced_by_a_default():
    scanned = mapped(RING, SCAN | {"chi2": [0, 1e-3], "rf_phase": [0, 1]})
    dropped = scanned.sel(chi2=1e-3, rf_phase=1, drop=True)
    with pytest.raises(sk.InputError, match="chi2 was scanned, but its value is gone"):
        sk.fit_map(dropped)
    for fit in (
        sk.fit_map(dropped.assign_coords(chi2=1e-3)),
        sk.fit_map(dropped, sk.cosy(chi2=1e-3)),
    ):
        assert sk.fit_map(fit.data).edm.n == fit.edm.n == edm()


def test_the_other_readers_of_a_result_refuse_a_dropped_setting_too(tmp_path):
    momenta = {"momentum": [970, 2000]}
    tunes = sk.spin_orbit(RING, scan={"chi1": GRID, "chi2": GRID} | momenta)
    slopes = sk.initial_slope(RING, scan={"rf_phase": range(6)} | momenta)
    sk.save(sk.track(RING, 5, scan=momenta).sel(momentum=2000, drop=True), tmp_path / "track.nc")
    for refused in (
        lambda: sk.fit_tune_map(tunes.sel(momentum=2000, drop=True)),
        lambda: sk.fit_slopes(slopes.sel(momentum=2000, drop=True)),
        lambda: sk.compare(tmp_path / "track.nc"),
    ):
        with pytest.raises(sk.InputError, match="momentum was scanned"):
            refused()


def test_what_a_table_states_is_used_or_refused():
    protons = table(mapped(sk.cosy(edm=1e-18, particle="proton", momentum=700, clockwise=True)))
    stated = protons.assign(particle="proton", momentum=700.0, clockwise=True)
    assert sk.fit_map(stated).edm.n == edm(rel=1e-4)
    with pytest.raises(sk.InputError, match=r"state cooler\.angle, which this ring does not have"):
        sk.fit_map(stated.assign(**{"cooler.angle": 1e-3}))
    with pytest.raises(sk.InputError, match="the same setting"):
        sk.fit_map(stated.assign(**{"S1.angle": stated.chi1}))
    slopes = sk.initial_slope(RING, scan={"rf_phase": range(6), "wf_angle": [0, 1e-3]})
    with pytest.raises(sk.InputError, match="vary with rf_phase, wf_angle"):
        sk.fit_slopes(table(slopes))


def test_a_coordinate_in_another_unit_is_converted():
    strengths = mapped(RING)
    in_mrad = strengths.assign_coords(wf_angle=("wf_angle", GRID * 1e3, {"units": "mrad"}))
    assert sk.fit_map(in_mrad).edm.n == edm(sk.fit_map(strengths).edm.n, 1e-12)


def test_a_tune_map_takes_its_solenoids_in_either_unit():
    ring, fields = sk.cosy(**{"D3.pitch": 1e-3}), 10 * GRID / PER_TESLA_METRE
    truth = sk.axis_around_ring(ring).axis_z.sel(element=["S1", "S2"]).values
    for setup, scan in [
        (ring, {"S1.field_integral": fields, "S2.angle": 10 * GRID}),
        (ring.replace(**{"S2.field_integral": 0.01}), {"chi1": 10 * GRID, "chi2": 10 * GRID}),
    ]:
        fit = sk.fit_tune_map(sk.spin_orbit(setup, scan=scan))
        assert [fit.axis_z1.n, fit.axis_z2.n] == approx(truth, abs=1e-11)
        assert sk.fit_tune_map(fit.data).spin_tune.n == approx(ring.spin_tune, abs=1e-12)


@pytest.mark.parametrize("momentum", [490, 500, 520, 560, 700])
@pytest.mark.parametrize("chi2", [0, 3e-4])
def test_a_right_fit_near_an_integer_tune_is_ok_and_its_error_holds(momentum, chi2):
    ring = sk.cosy(edm=1e-18, particle="proton", momentum=momentum, chi2=chi2)
    grid = np.linspace(-2e-3, 2e-3, 9)
    fit = sk.fit_map(mapped(ring, {"wf_angle": grid, "chi1": grid}))
    assert abs(fit.edm.n - 1e-18) < 2 * fit.edm.s < 1e-19


@pytest.mark.parametrize("name", ["rf_frequency", "WF.rf_frequency"])
def test_a_frequency_that_follows_the_tune_is_no_knob_and_gives_no_detuning(name, tmp_path):
    ring, side = sk.cosy(edm=1e-18), np.linspace(-2e-3, 2e-3, 4)
    scan, phases = {"wf_angle": side, "chi1": side}, {"rf_phase": [0, np.pi / 2]}
    tunes = sk.spin_orbit(ring, scan={"chi1": side}).spin_tune.values
    tuned = {name: ("chi1", (tunes - 1) * ring.f_rev)}
    for data in (
        sk.resonance_strength(ring, scan=scan),
        sk.initial_slope(ring, scan=scan | phases),
    ):
        assert sk.fit_map(data.assign(tuned)).edm.n == approx(1e-18, rel=1e-5, abs=0)
    tracked = sk.track(ring, 10**9, points=30, scan=scan | phases)
    for arguments in ((tracked.assign(tuned),), (tracked, ring.replace(**{name: ring.f_wf}))):
        with pytest.raises(sk.InputError, match="give the detuning in its place"):
            sk.fit_map(*arguments)
    table = tracked.spin_y.to_dataframe().reset_index()[[*scan, *phases, "time", "spin_y"]]
    table = table.rename(columns={"time": "time [s]"}).assign(rf_frequency=870962.7)
    table.to_csv(tmp_path / "raw.csv", index=False)
    fit = sk.fit_map(sk.read_map(tmp_path / "raw.csv", angle_unit="rad"))
    assert "rf_frequency" in str(fit.notes)
    assert fit.edm.n == approx(1e-18, rel=0.01, abs=0)


@pytest.mark.parametrize("role", ["setup", "known"])
def test_an_axion_makes_no_map_but_has_slopes(role):
    ring, side = sk.cosy(driver=sk.Axion(edm_amplitude=1e-22)), np.linspace(-2e-3, 2e-3, 4)
    table = sk.resonance_strength(sk.cosy(), scan={"wf_angle": side, "chi1": side}).drop_attrs()
    with pytest.raises(
        sk.InputError, match="needs a WienFilter, and this ring's driver is an Axion"
    ):
        sk.fit_map(table, **{role: ring})
    slopes = sk.initial_slope(ring, scan={"AX.rf_phase": np.arange(6.0)})
    rate = 2 * np.pi * ring.f_rev * sk.resonance_strength(ring).strength.item()
    assert sk.fit_slopes(slopes).amplitude.n == approx(rate, rel=1e-5)


def test_a_skew_of_the_filter_fakes_an_edm_unless_it_is_known():
    known, side = sk.cosy(optics=True, **{"WF.skew": 1e-3}), np.linspace(-2e-3, 2e-3, 4)
    data = sk.resonance_strength(known.replace(edm=1e-18), scan={"wf_angle": side, "chi1": side})
    assert abs(sk.fit_map(data).edm.n - 1e-18) > 2e-18
    assert sk.fit_map(data, known=known).edm.n == approx(1e-18, rel=1e-5, abs=0)
