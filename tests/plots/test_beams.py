"""Pictures of tracked particles, of the optics and of coherence times."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import spinkernel as sk

RING = sk.cosy(optics=True, **{"CAV.voltage": 2e3})
BEAM = sk.Bunch(particles=6, emittance_x=1e-7, emittance_y=1e-7, momentum_spread=5e-5)


def test_particles_show_three_planes_and_the_polarisation_of_those_that_are_left():
    with pytest.warns(sk.ResultWarning, match="1 of 2 particles"):
        tracked = sk.track_particles(RING, {"y": [1e-3, 0.5], "spin_y": 0.6, "spin_z": 0.8}, 20)
    across, up, _, polarisation = sk.plot(tracked).axes
    assert (across.get_xlabel(), up.get_ylabel()) == ("x [mm]", "py [mrad]")
    assert np.sort(up.lines[0].get_xdata()) == approx(np.sort(1e3 * tracked.y, None), nan_ok=True)
    assert polarisation.lines[1].get_ydata()[1:] == approx(tracked.spin_y.values[0, 1:])
    assert polarisation.get_title() == "1 of 2 are lost"


def test_the_beams_of_a_scan_have_a_key_and_each_part_can_be_drawn():
    tracked = sk.track_particles(RING, BEAM, 5, scan={"chi1": [0, 0.1]})
    assert sk.plot(tracked).axes[-1].get_ylabel() == "chi1 [rad]"
    for part in (tracked.isel(particle=0), tracked.isel(chi1=1, turn=2)):
        assert sk.plot(part).axes[3].get_ylabel() == "polarisation"
    figure, ax = plt.subplots()
    assert sk.plot(tracked.isel(chi1=0), ax) is figure and len(ax.lines) == 2


def test_the_optics_is_beta_above_the_dispersion_below_the_magnets():
    optics = sk.twiss(RING)
    beta, dispersion = sk.plot(optics).axes
    assert (beta.get_ylabel(), dispersion.get_ylabel()) == ("β [m]", "dispersion [m]")
    assert beta.lines[1].get_ydata() == approx(optics.beta_y.values)
    assert dispersion.lines[0].get_ydata() == approx(optics.dispersion_x.values)
    assert [strip.get_label() for strip in beta.child_axes] == ["magnets"]
    scanned = sk.plot(sk.twiss(RING, scan={"QAF": [0, 1e-3]})).axes
    assert [ax.get_ylabel() for ax in scanned] == ["beta_x [m]", "beta_y [m]", "dispersion_x [m]"]


def test_the_coherence_time_is_a_curve_over_one_knob_and_a_map_over_two():
    side = np.linspace(-0.04, 0.04, 9)
    found = sk.spin_coherence(RING, BEAM, scan={"SXF": side, "SXD": side})
    (curve,) = sk.plot(found.isel(SXD=4)).axes
    assert curve.get_ylabel() == "coherence_time [s]"
    assert curve.lines[0].get_ydata() == approx(found.coherence_time.values[:, 4])
    image, bar = sk.plot(found).axes
    assert image.collections[0].get_array().data == approx(found.coherence_time.values.T)
    assert bar.get_ylabel() == "coherence_time [s]"
    wide = sk.spin_coherence(RING, BEAM, scan={"SXG": np.linspace(0, 2, 9)})
    assert sk.plot(wide).axes[0].get_yscale() == "log"
    shifts = sk.plot(sk.spin_coherence(RING, scan={"SXF": side}))
    assert [ax.get_ylabel().split()[0][6:] for ax in shifts.axes] == ["x", "y", "s", "delta"]
