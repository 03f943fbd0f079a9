"""The filter with a vertical magnetic field: the EDM's build-up, and the running spin tune."""

import math
from typing import Any

import numpy as np

import spinkernel as sk

from ..fits.record import formatted
from .section import Section, legend_above
from .waves import precession_frequency, slow_wave, wave_at

_SLOPE = "4305.059(5.268)e-6"
_SLOPE_FITS = {
    "rf_phase": ("4309.884(2.945)e-6", "15711.584(6.254)e-4", "8.516(2.075)e-6"),
    "spin_azimuth": ("4304.623(2.290)e-6", "-17.686(3.637)e-4", "0.367(1.280)e-6"),
}


def _slope_fit(setup: sk.Setup, against: str, count: int) -> Any:
    phases = np.linspace(0, math.tau, count, endpoint=False)
    return sk.fit_slopes(sk.initial_slope(setup, scan={against: phases}))


def vertical_buildup(base: sk.Setup, section: Section) -> None:
    check, setup = section.check, base.replace(amplification=1e3)
    caption = (
        "At amplification 1000: the build-up with its fitted line; the angle α out of the plane, "
        "which does not depend on the polarisation P; and four EDMs."
    )
    rise, angle, several = section.figure("Figs. 8 and 11(a)", "build-up", caption, 3, sharex=True)
    tracked = sk.track(setup, 10_000, points=501)
    time, fast = tracked.time.values, precession_frequency(setup)
    wave = wave_at(fast, time, tracked.spin_y, sloped=True)
    slope_row = "slope B of the full-wave fit [1/s]"
    check("Fig. 8", slope_row, _SLOPE, wave.slope)
    check(
        "Eq. (58)", "slope at unit amplification [1/s]", "4.305(2)e-6", sk.initial_slope(base).slope
    )
    rise.plot(time * 1e3, tracked.spin_y, ".", ms=3, label="tracked")
    rise.plot(
        time * 1e3, wave.offset + wave.slope * time, label=f"slope {formatted(wave.slope)} /s"
    )
    rise.set_ylabel("$p_y$")

    for polarisation, size in ((1.0, 5), (0.5, 2)):
        partly = sk.track(setup, 10_000, points=501, spin=(0, 0, polarisation))
        alpha = np.arctan2(partly.spin_y, np.hypot(partly.spin_x, partly.spin_z))
        rate = wave_at(fast, time, alpha, sloped=True).slope
        check(
            "Fig. 8",
            f"dα/dt at polarisation {polarisation} [rad/s]",
            _SLOPE,
            rate,
            repeats=slope_row,
        )
        angle.plot(time * 1e3, alpha, ".", ms=size, label=f"P = {polarisation}")
    angle.set_ylabel("α [rad]")

    edms = [1e-20, 2e-20, 5e-20, 1e-19]
    scanned = sk.track(setup, 10_000, points=501, scan={"edm": edms})
    for edm in edms:
        several.plot(time * 1e3, scanned.spin_y.sel(edm=edm), ".", ms=2, label=f"{edm:g} e·cm")
    several.set(xlabel="time [ms]", ylabel="$p_y$")
    for ax in (rise, angle, several):
        legend_above(ax)


def slopes_and_phases(base: sk.Setup, section: Section) -> None:
    check, setup = section.check, base.replace(amplification=1e3, clockwise=True)
    caption = "Initial slopes at amplification 1000, against the RF phase and the spin's azimuth."
    axes = section.figure("Fig. 10", "slopes", caption, 1, 2)
    for ax, (against, (amplitude, phase, offset)) in zip(axes, _SLOPE_FITS.items(), strict=True):
        fit = _slope_fit(setup, against, 25)
        check("Table IV", f"slopes against {against}: a [1/s]", amplitude, fit.amplitude.n)
        check("Table IV", f"slopes against {against}: b [rad]", phase, fit.phase.n)
        check("Table IV", f"slopes against {against}: c, clockwise [1/s]", offset, fit.offset.n)
        fit.plot(ax)
    offset, clockwise = _SLOPE_FITS["rf_phase"][2], "slopes against rf_phase: c, clockwise [1/s]"
    mirrored = _slope_fit(setup.replace(clockwise=False), "rf_phase", 25).offset.n
    check(
        "Table IV",
        "slopes against rf_phase: c, anticlockwise [1/s]",
        offset,
        mirrored,
        "D1",
        -8.516e-6,
        repeats=clockwise,
    )


def large_edm(base: sk.Setup, section: Section) -> None:
    check, setup = section.check, base.replace(edm=1e-15, amplification=1e4, clockwise=True)
    tracked = sk.track(setup, 2000, points=2001)
    wave, time = slow_wave(setup, tracked), tracked.time.values
    fit = _slope_fit(setup, "rf_phase", 24)
    check("text at Eq. (65)", "ξ at 1e-15 e·cm [rad]", "-0.296373", setup.xi)
    check("Eq. (65)", "cos ξ at 1e-15 e·cm", "0.9564", math.cos(setup.xi))
    check("Eq. (66)", "slow oscillation: a", "0.9560(38)", wave.amplitude)
    check("Eq. (66)", "slow oscillation: ω [1/s]", "4114.3813(11.8908)", wave.frequency)
    check("Eq. (66)", "slow oscillation: φ [rad]", "-0.0034(82)", wave.phase)
    check(
        "Eq. (63)", "slow oscillation: slope aω [1/s]", "3933(19)", wave.amplitude * wave.frequency
    )
    check("Fig. 12", "large slopes: a [1/s]", "3959.122(35.344)", fit.amplitude.n)
    check("Fig. 12", "large slopes: b + 658·2π [rad]", "4135.901(9)", fit.phase.n + 658 * math.tau)
    check("Fig. 12", "large slopes: c, clockwise [1/s]", "39.861(25.995)", fit.offset.n)

    caption = (
        "An EDM of 1e-15 e·cm at amplification 10000. The slow oscillation has the amplitude "
        "cos ξ, and the fast one the envelope sin ξ · cos ωt. Right: the initial slopes."
    )
    oscillation, slopes = section.figure("Figs. 11(b) and 12", "large-edm", caption, 1, 2)
    oscillation.plot(time * 1e3, tracked.spin_y, ".", ms=1.5, label="tracked")
    oscillation.plot(time * 1e3, wave.at(time), label="fit")
    envelope = math.sin(setup.xi) * np.cos(wave.frequency * time)
    for sign, name in ((1, "envelope"), (-1, None)):
        oscillation.plot(time * 1e3, wave.at(time) + sign * envelope, "k", lw=0.7, label=name)
    oscillation.set(xlabel="time [ms]", ylabel="$p_y$")
    legend_above(oscillation)
    fit.plot(slopes)


def running_tune(base: sk.Setup, section: Section) -> None:
    check = section.check
    off = sk.running_tune(sk.track(base.replace(amplification=0), 30, scan={"edm": [0, base.edm]}))
    on = sk.running_tune(sk.track(base, 30))
    without, with_edm = off.spin_tune.median("turn").values
    check("Eq. (77)", "ν_s at d = 0", "-1.609771846321990e-01", without)
    check("Eq. (77)", "ν_s at 1e-20 e·cm", "-1.609771846329495e-01", with_edm)
    # Subtracting the two would leave the fourth digit to their rounding.
    tilt = math.asin(off.axis_x.sel(edm=base.edm).median().item())
    check(
        "Eq. (77)",
        "their difference, as ν_s (cos ξ − 1)",
        "7.505e-13",
        -2 * with_edm * math.sin(tilt / 2) ** 2,
    )
    change = on.spin_tune.values - with_edm
    wave = wave_at(precession_frequency(base), on.time, change)
    check("Eq. (79)", "amplitude of the running tune", "5.7(2)e-7", wave.amplitude)
    check("Eq. (79)", "|ψ_WF| / 2π", "6.0e-7", abs(base.psi_wf) / math.tau)

    caption = "The running spin tune and axis, with the filter off and on at unit amplification."
    (tune_off, tune_on), axis_panels = section.figure(
        "Fig. 13", "running-tune", caption, 2, 2, sharex=True
    )
    for edm in off.edm.values:
        tune_off.plot(off.turn, off.spin_tune.sel(edm=edm) - without, ".-", label=f"{edm:g} e·cm")
    tune_off.set_ylabel("filter off: ν − Gγ")
    tune_on.plot(on.turn, change, drawstyle="steps-mid", label="tracked")
    fine = np.linspace(0, on.turn.max().item(), 400)
    tune_on.plot(fine, wave.at(fine / base.f_rev), lw=0.8, label="wave at $f_s$")
    tune_on.set_ylabel("filter on: ν − $ν_s$")
    stable = sk.spin_orbit(base)
    for ax, name in zip(axis_panels, ("axis_x", "axis_z"), strict=True):
        ax.plot(off.turn, off[name].sel(edm=base.edm) - stable[name], ".-", label="filter off")
        ax.plot(on.turn, on[name] - stable[name], ".-", label="filter on")
        ax.set(xlabel="turn", ylabel=f"running − stable {name}")
    for ax in (tune_off, tune_on, *axis_panels):
        legend_above(ax)
