"""The resonance strength against the filter's angle and the solenoid's."""

import math
from typing import Any

import numpy as np
import pandas as pd

import spinkernel as sk

from .checks import printed
from .ring import PSI, XI
from .section import Section, legend_above
from .solenoids import STABLE_AXES
from .waves import driven_frequency, slow_wave, wave_at

# By the filter's angle and χ1 in degrees: from the slope, and from the frequency.
_STRENGTHS = {
    (-1, -1): ("745.563(3.910)e-11", "750.017(117)e-11"),
    (0, -1): ("539.778(1.695)e-11", "538.659(99)e-11"),
    (1, -1): ("750.455(3.312)e-11", "749.840(128)e-11"),
    (-1, 0): ("517.167(2.741)e-11", "521.890(1)e-11"),
    (0, 0): ("90.251(404)e-14", "91.312(5)e-14"),
    (1, 0): ("518.440(2.284)e-11", "521.681(1)e-11"),
    (-1, 1): ("748.511(3.249)e-11", "749.960(121)e-11"),
    (0, 1): ("540.799(3.136)e-11", "538.619(129)e-11"),
    (1, 1): ("749.413(3.891)e-11", "749.842(113)e-11"),
}
_TWO_SINE = "-0.968883216683076"
_DEGREE = math.radians(1)
_ENHANCED_EDM = 1e-17  # where nothing else drives the spin


def _at(base: sk.Setup, wf_angle: int, chi1: int, amplification: float = 1e3) -> sk.Setup:
    setup = base.replace(wf_angle=wf_angle * _DEGREE, chi1=chi1 * _DEGREE)
    edm = base.edm if wf_angle or chi1 else _ENHANCED_EDM
    return setup.replace(edm=edm, amplification=amplification)


def _printed_axes() -> tuple[Any, Any]:
    """The stable axis and the filter's at (−1°, −1°), from the paper's table."""
    stable = np.array([printed(text).value for text in STABLE_AXES[1, 0, 1e-20]])
    return stable, np.array([math.sin(_DEGREE), math.cos(_DEGREE), 0])


def nine_strengths(base: sk.Setup, section: Section) -> None:
    check, found = section.check, {}
    psi, xi = abs(printed(PSI).value), printed(XI).value
    for (wf_angle, chi1), texts in _STRENGTHS.items():
        setup = _at(base, wf_angle, chi1)
        for method, text in zip(("slope", "frequency"), texts, strict=True):
            strength = sk.resonance_strength(setup, method=method).strength * base.edm / setup.edm
            formula = psi * abs(math.sin(wf_angle * _DEGREE + xi)) / (4 * math.pi)
            low = ("D7", formula) if method == "frequency" and not chi1 else ()
            check(
                "Table VI", f"ε at ({wf_angle}°, {chi1}°) from the {method}", text, strength, *low
            )
        found[wf_angle, chi1] = strength

    two_sine = 2 * math.sin(math.pi * base.spin_tune)
    check("text at Eq. (92)", "2 sin πν_s", "1.0041", two_sine, "D4", printed(_TWO_SINE).value)
    check("Eq. (93)", "ε(−1°, −1°) / ε(1°, 1°)", "1.000", found[-1, -1] / found[1, 1])
    expected = np.linalg.norm(np.cross(*_printed_axes())) / math.sin(_DEGREE - xi)
    ratio = found[-1, -1] / found[-1, 0]
    check("Eq. (93)", "ε(−1°, −1°) / ε(−1°, 0°) = √2", "1.414", ratio, "D4", float(expected))


def against_rf_phase(base: sk.Setup, section: Section) -> None:
    caption = (
        "Two of the nine points at amplification 1000. The amplitude and the slope follow the RF "
        "phase; the frequency does not."
    )
    columns = section.figure("Figs. 17 and 18", "strength-and-phase", caption, 4, 2).T
    scan = {"rf_phase": np.linspace(0, math.tau, 36, endpoint=False)}
    amplitudes = []
    for point, (oscillation, *panels) in zip([(-1, -1), (0, 0)], columns, strict=True):
        real = _at(base, *point, amplification=1)
        amplitudes.append(slow_wave(real, _two_periods(real)).amplitude)

        setup = _at(base, *point)
        frequency, tracked = driven_frequency(setup), _two_periods(setup, scan)
        waves = [wave_at(frequency, tracked.time, values) for values in tracked.spin_y.values]
        oscillation.plot(tracked.time, tracked.spin_y[0], ".", label="tracked at RF phase 0")
        oscillation.plot(tracked.time, waves[0].at(tracked.time), label="fit")
        oscillation.set(xlabel="time [s]", ylabel="$p_y$")
        oscillation.set_title(f"({point[0]}°, {point[1]}°), {setup.edm:g} e·cm", loc="left")
        legend_above(oscillation)
        to_frequency = math.tau * setup.f_rev * setup["amplification"]
        curves = {
            "amplitude": [wave.amplitude for wave in waves],
            "initial slope [1/s]": sk.initial_slope(setup, scan=scan).slope,
            "ω [rad/s]": sk.resonance_strength(setup, scan=scan).strength * to_frequency,
        }
        for ax, (name, values) in zip(panels, curves.items(), strict=True):
            ax.plot(scan["rf_phase"], values, "o", ms=4)
            ax.set(xlabel="rf_phase [rad]", ylabel=name)
        panels[-1].set_ylim(0, 1.3 * frequency)

    # In the RF's frame the spin circles the filter's axis as seen across the stable one.
    stable, kick = _printed_axes()
    across = kick - (kick @ stable) * stable
    expected = stable[1] * math.sqrt(1 - across[2] ** 2 / (across @ across))
    ratio = amplitudes[0] / amplitudes[1]
    section.check("Eq. (92)", "a(−1°, −1°) / a(0°, 0°) = 1/√2", "0.707", ratio, "D4", expected)


def _two_periods(setup: sk.Setup, scan: Any = None) -> Any:
    stride = round(2 * math.tau * setup.f_rev / driven_frequency(setup) / 200)
    return sk.track(setup, 200 * stride, points=201, scan=scan)


def edm_map(base: sk.Setup, section: Section) -> None:
    check, setup = section.check, base.replace(edm=1e-18)
    # As many random points as the paper's 194 degrees of freedom imply.
    angles = np.random.default_rng(0).uniform(-0.1, 0.1, (198, 2)) * _DEGREE
    points = pd.DataFrame(angles, columns=["wf_angle", "chi1"])
    strengths = sk.resonance_strength(setup, scan=points)
    first = sk.fit_map(strengths, form="elliptic", weighted=False)
    second = sk.fit_map(strengths, form="circular", weighted=True)
    check("text at Eq. (97)", "|ξ| at 1e-18 e·cm [mrad]", "0.3054", abs(setup.xi) * 1e3)
    check("Eq. (95)", "ν_s at 1e-18 e·cm", "-0.160977192137641", setup.spin_tune)
    check(
        "Eq. (95)", "2 sin πν_s at 1e-18 e·cm", _TWO_SINE, 2 * math.sin(math.pi * setup.spin_tune)
    )
    curvature = (setup.psi_wf / (4 * math.pi)) ** 2
    for name, fit, phi0, of_phi0, of_zeros in (
        ("first", first, "0.3054(2)", "Eq. (97)", "text at Eq. (96)"),
        ("second", second, "0.30534(5)", "Eq. (101)", "text at Eq. (101)"),
    ):
        check(of_phi0, f"{name} fit: φ0 [mrad]", phi0, fit.phi0.n * 1e3)
        check(of_zeros, f"{name} fit: χ0 [mrad]", "0.000", fit.chi0.n * 1e3)
        check(of_zeros, f"{name} fit: C / A [mrad²]", "0.000", fit.floor.n / curvature * 1e6)
    check("text at Eq. (96)", "first fit: B / A", "1.000", first.scale_chi.n / first.scale.n)
    check("Eq. (100)", "second fit: A over ψ²/16π²", "9.9954e-01", second.scale.n, "D7", 1.0)
    check("Eq. (A5)", "φ0 = ξ by the appendix [mrad]", "-0.3054", second.phi0.n * 1e3, "D3", 0.3054)

    caption = "The map at 1e-18 e·cm, at 198 random points, and their spin tunes."
    values, tunes = section.figure("Figs. 19 and 20", "map", caption, 1, 2)
    sk.plot(strengths, values)
    shift = sk.spin_orbit(setup, scan=points).spin_tune - setup.spin_tune
    tunes.plot(points.chi1, shift, ".")
    tunes.set(xlabel="chi1 [rad]", ylabel="ν − ν(chi1 = 0)")
    section.fit_figure(
        "Fig. 21(a)", "map-first-fit", "The first fit: two curvatures, and no weights.", first
    )
    section.fit_figure(
        "Fig. 21(b)", "map-second-fit", "The second fit: one curvature, weighted.", second
    )
