"""The plots show the numbers of the result, say their units, and say what is wrong."""

import io
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spinkernel as sk
from spinkernel.cli import main

SETUP = sk.cosy(edm=1e-18, amplification=1e3)
MDM = SETUP.replace(wf_angle=np.pi / 2)
GRID = np.linspace(-2e-3, 2e-3, 9)
POINTS = pd.DataFrame(
    np.random.default_rng(0).uniform(-2e-3, 2e-3, (40, 3)), columns=["wf_angle", "chi1", "chi2"]
)


def strengths(scan=None):
    return sk.resonance_strength(SETUP, method="averaged", scan=scan)


def drawn(result, ax=None):
    figure = sk.plot(result, ax)
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def labelled(ax, start):
    return next(line for line in ax.lines if line.get_label().startswith(start))


def texts(figure):
    return " ".join(text.get_text() for ax in figure.axes for text in ax.texts)


def test_a_track_shows_each_component_against_time():
    tracked = sk.track(MDM, 100)
    axes = drawn(tracked).axes
    assert axes[-1].get_xlabel() == "time [s]"
    assert [ax.get_ylabel() for ax in axes] == ["spin_y", "spin_x", "spin_z"]
    for ax in axes:
        assert_array_equal(ax.lines[0].get_data(), (tracked.time, tracked[ax.get_ylabel()]))


def test_a_precession_that_is_not_resolved_is_not_joined_by_lines():
    vertical, radial, _ = drawn(sk.track(MDM, 10_000, points=101)).axes
    assert (vertical.lines[0].get_linestyle(), radial.lines[0].get_linestyle()) == ("-", "None")


def test_each_track_of_a_short_scan_has_its_own_time():
    tracked = sk.track(MDM, 100, scan={"momentum": [970, 2000]})
    ax = drawn(tracked).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["970", "2000"]
    assert ax.get_legend().get_title().get_text() == "momentum [MeV/c]"
    assert_array_equal([line.get_xdata() for line in ax.lines], tracked.time)


@pytest.mark.parametrize(
    ("make", "labels"),
    [
        (lambda: sk.track(MDM, 50, scan={"detuning": GRID}), ("time [s]", "detuning [Hz]")),
        (lambda: sk.track(MDM, 50, scan={"momentum": 970 + GRID}), ("turn", "momentum [MeV/c]")),
        (lambda: sk.track(MDM, 50, scan=POINTS), ("time [s]", "point")),
        (lambda: sk.track(MDM, [7], scan={"chi1": GRID}), ("chi1 [rad]", "spin_y")),
        (lambda: sk.running_tune(sk.track(SETUP, 20)), ("time [s]", "spin_tune")),
        (lambda: sk.spin_orbit(SETUP, scan={"D3.roll": GRID}), ("D3.roll [rad]", "spin_tune")),
        (lambda: sk.spin_orbit(SETUP, scan={"chi1": GRID}).axis_z, ("chi1 [rad]", "axis_z")),
        (
            lambda: sk.initial_slope(SETUP, scan={"rf_phase": GRID}),
            ("rf_phase [rad]", "slope [1/s]"),
        ),
        (lambda: strengths({"edm": [1e-18, 2e-18], "chi1": GRID}), ("chi1 [rad]", "strength")),
        (lambda: strengths({"edm": [1e-18], "chi1": GRID}), ("chi1 [rad]", "strength")),
        (lambda: strengths(POINTS[["chi1"]]), ("chi1 [rad]", "strength")),
        (lambda: strengths(POINTS.assign(chi2=0)), ("wf_angle [rad]", "chi1 [rad]")),
        (
            lambda: strengths({"chi1": GRID, "chi2": GRID}).stack(n=[...]),
            ("chi1 [rad]", "chi2 [rad]"),
        ),
        (lambda: strengths(POINTS), ("point", "strength")),
    ],
)
def test_on_a_given_ax_the_axes_are_named_with_their_units(make, labels):
    figure, ax = plt.subplots()
    assert drawn(make(), ax) is figure
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels
    assert plt.get_fignums() == [figure.number]


def test_a_single_value_is_written_out():
    assert "-0.160977192137641" in texts(drawn(sk.spin_orbit(SETUP)))
    assert "(not ok)" in texts(drawn(strengths().assign(ok=False)))


def test_a_map_is_neither_transposed_nor_scrambled_by_unsorted_values():
    result = strengths({"wf_angle": GRID[[3, 0, 8, 1, 5, 2, 7, 4, 6]], "chi1": GRID[1:]})
    mesh = drawn(result).axes[0].collections[0]
    corners = mesh.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    in_order = result.strength.sortby("wf_angle")
    expected = in_order.sel(wf_angle=centres[0, :, 0], chi1=centres[:, 0, 1], method="nearest")
    assert_array_equal(mesh.get_array(), expected.transpose("chi1", "wf_angle"))


def test_a_scan_over_decades_has_a_logarithmic_axis():
    edms = np.logspace(-24, -18, 7)
    assert drawn(strengths({"edm": edms})).axes[0].get_xscale() == "log"
    assert drawn(strengths({"chi1": GRID, "edm": edms})).axes[0].get_yscale() == "log"
    assert drawn(strengths({"edm": np.linspace(1e-24, 1e-18, 7)})).axes[0].get_xscale() == "linear"


def test_points_that_are_not_ok_are_crossed_out():
    result = strengths({"wf_angle": GRID, "chi1": GRID})
    result["ok"][2, 5] = False
    assert_array_equal(labelled(drawn(result).axes[0], "1 not ok").get_xydata(), [GRID[[2, 5]]])
    assert_array_equal(labelled(drawn(result.isel(chi1=5)).axes[0], "not ok").get_xdata(), GRID[2])
    listed = strengths(POINTS[["wf_angle", "chi1"]])
    listed["strength"][7] = np.nan
    crosses = labelled(drawn(listed).axes[0], "1 not ok").get_xydata()
    assert_array_equal(crosses, POINTS.values[7:8, :2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.plot(strengths(dict.fromkeys(POINTS, GRID))), "wf_angle, chi1, chi2: pick one"),
        (lambda: sk.plot(sk.track(MDM, 5, scan={"chi1": GRID, "chi2": GRID})), "at most 2"),
        (lambda: sk.plot(strengths()[["ok"]]), "nothing to plot"),
        (lambda: sk.plot(SETUP), "not a Setup"),
        (lambda: sk.plot(strengths(), ax="left"), "ax must be"),
    ],
)
def test_what_cannot_be_drawn_is_named_and_leaves_no_figure(call, message):
    with pytest.raises(sk.InputError, match=message):
        call()
    assert not plt.get_fignums()


@pytest.mark.parametrize("scan", [{"wf_angle": GRID, "chi1": GRID}, POINTS[["wf_angle", "chi1"]]])
def test_a_map_fit_shows_surface_contours_minimum_and_residuals(scan):
    fit = sk.fit_map(strengths(scan))
    figure = drawn(fit)
    surface, contours, _, residuals, _ = figure.axes
    assert surface.name == "3d"
    assert contours.get_xlabel() == "wf_angle [mrad]"
    assert_allclose(labelled(contours, "minimum").get_xydata(), [[0.3053662, 0]], atol=1e-5)
    pulls = (fit.data.square - fit.data.model) / fit.data.square_err
    assert_allclose(np.sort(residuals.collections[0].get_array()), np.sort(pulls))
    assert "TRUST" not in texts(figure)
    _, ax = plt.subplots()
    fit.plot(ax)
    assert_array_equal(labelled(ax, "minimum").get_xydata(), [np.multiply(fit.minimum, 1e3)])


@pytest.mark.parametrize("place", [lambda: None, plt.subplot])
def test_the_maps_legend_hides_no_point_and_leads_from_chi0_to_the_star(place):
    scan = {"wf_angle": GRID, "chi1": GRID}
    fit = sk.fit_map(sk.resonance_strength(SETUP.replace(chi2=1e-3), method="averaged", scan=scan))
    figure = sk.plot(fit, place())
    figure.canvas.draw()
    (ax,) = (ax for ax in figure.axes if ax.get_legend())
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.y1 - 1e-6 <= legend.y0 < legend.y1 <= ax.title.get_window_extent().y0
    assert ax.title.get_window_extent().y1 <= figure.bbox.y1
    star = labelled(ax, "minimum")
    factor = float(re.search(r"= (\S+) χ0", star.get_label())[1])
    assert star.get_ydata()[0] == pytest.approx(factor * fit.chi0.n * 1e3, rel=1e-3)
    assert abs(star.get_ydata()[0] - fit.chi0.n * 1e3) > 0.01


def test_a_large_map_is_thinned_but_keeps_its_outlier():
    fine = np.linspace(-2e-3, 2e-3, 100)
    result = strengths({"wf_angle": fine, "chi1": fine})
    result["strength"][17, 71] *= 1.5
    _, contours, _, residuals, _ = sk.fit_map(result, weighted=False).plot().axes
    assert "4000 of 10000" in contours.get_title()
    assert_allclose(residuals.collections[0].get_offsets()[-1], 1e3 * fine[[17, 71]])


def test_a_fit_that_is_not_to_be_trusted_says_so():
    noise = np.random.default_rng(1).normal(size=9)
    with pytest.warns(sk.ResultWarning):
        outside = sk.fit_map(strengths({"wf_angle": GRID + 0.05, "chi1": GRID}))
        flat = sk.fit_slopes(pd.DataFrame({"rf_phase": np.arange(9.0), "slope": noise}))
    for fit in (outside, flat):
        assert "DO NOT TRUST" in texts(drawn(fit))
        assert "DO NOT TRUST" in texts(drawn(fit, plt.subplots()[1]))


@pytest.mark.parametrize(
    "place", [lambda: None, plt.subplot, lambda: plt.axes((0.2, 0.2, 0.6, 0.6))]
)
def test_the_resonance_curve_has_the_fits_width_and_its_residuals(place):
    fit = sk.resonance_width(MDM)
    top, bottom = drawn(fit, place()).axes
    x, y = labelled(top, "fit").get_data()
    assert np.ptp(x[y > 0.5]) == pytest.approx(0.44875, abs=2 * (x[1] - x[0]))
    assert bottom.get_xlabel() == "detuning / amplification [Hz]"
    residuals = bottom.containers[0].lines[0].get_ydata()
    assert_array_equal(residuals, fit.data.amplitude - fit.data.model)


def test_the_slope_fit_shows_its_points_and_its_model():
    fit = sk.fit_slopes(sk.initial_slope(SETUP, scan={"rf_phase": np.linspace(0, 6, 12)}))
    top, bottom = drawn(fit).axes
    x, y = labelled(top, "fit").get_data()
    assert_array_equal(y, fit.slope_at(x))
    assert_array_equal(top.containers[0].lines[0].get_data(), (fit.data.rf_phase, fit.data.slope))
    assert (bottom.get_xlabel(), bottom.get_ylabel()) == ("rf_phase [rad]", "data − fit [1/s]")


def test_a_figure_can_still_be_pickled():
    assert pickle.loads(pickle.dumps(sk.plot(strengths()))).axes[0].get_ylabel() == "strength"


@pytest.mark.parametrize("command", ["map", "track", "orbit", "width", "slope"])
def test_each_command_draws(command, tmp_path):
    with pytest.raises(SystemExit) as stop:
        main([command, "--plot", str(tmp_path / "plot.png")])
    assert stop.value.code == 0
    assert plt.imread(tmp_path / "plot.png").std() > 0.05


@pytest.mark.parametrize(
    "scan", [None, {"chi1": GRID}, {"chi1": GRID, "chi2": GRID}], ids=["value", "curve", "map"]
)
def test_a_status_code_is_no_panel(scan):
    result = sk.spin_orbit(sk.cosy(optics=True), scan=scan)
    for shown in (result, result.astype(float)):  # as `where` leaves it
        labels = {ax.get_ylabel() for ax in sk.plot(shown).axes} - {"chi2 [rad]"}
        assert labels == {"spin_tune", "axis_x", "axis_y", "axis_z"}
    assert "orbit_fault" in [ax.get_ylabel() for ax in sk.plot(result.orbit_fault).axes]
