"""The filter with a radial magnetic field: driven oscillations and the resonance curve."""

import math

import numpy as np

import spinkernel as sk

from .checks import printed
from .ring import PSI
from .section import Section, legend_above
from .waves import slow_wave

_HARMONICS = (-2, -1, 0, 1, 2)
_GAIN = 1e3
_TURNS, _POINTS = 10_000, 101


def _radial(base: sk.Setup) -> sk.Setup:
    return base.replace(wf_angle=math.pi / 2, amplification=_GAIN)


def driven_oscillations(base: sk.Setup, section: Section) -> None:
    check, setup = section.check, _radial(base)
    caption = (
        "Driven oscillations at amplification 1000. On resonance, the five harmonics give the "
        "same points. At 200 Hz off, the spin follows Rabi's formula and not the paper's "
        "substitution (D6)."
    )
    on, off = section.figure("Figs. 4 and 5", "driven-oscillations", caption, 2, sharex=True)
    for size, harmonic in enumerate(_HARMONICS):
        tracked = sk.track(setup.replace(harmonic=harmonic), _TURNS, points=_POINTS, spin=(0, 1, 0))
        on.plot(tracked.time * 1e3, tracked.spin_y, "o", ms=7 - 1.4 * size, label=f"K = {harmonic}")

    tracked = sk.track(setup, _TURNS, points=_POINTS, spin=(0, 1, 0))
    wave, time = slow_wave(setup, tracked), tracked.time.values
    check("Table III", "driven a", "10000(2)e-4", wave.amplitude)
    check("Table III", "driven b at K = -1 [1/s]", "1409.7817(470)", wave.frequency)
    from_up = "driven c/π from p_y = +1"
    check("Table III", from_up, "0.4997(1)", wave.phase / math.pi)
    flipped = slow_wave(setup, sk.track(setup, _TURNS, points=_POINTS, spin=(0, -1, 0)))
    check(
        "Table III",
        "driven c/π from p_y = −1",
        "0.4997(1)",
        flipped.phase / math.pi,
        "D8",
        0.4997 - 1,
        repeats=from_up,
    )
    check("Table III", "driven d", "0.0000(1)", wave.offset)
    # The counter-rotating half of the field shakes the spin; 0.84760 is |sin 2πν| as printed.
    ripple = _GAIN * printed(PSI).value / (4 * 0.84760)
    expected = f"{ripple**2 / 4 * _POINTS / (_POINTS - 4):.1e}"
    residual = ((tracked.spin_y - wave.at(time)) ** 2).sum() / (_POINTS - 4)
    check("Table III", "driven SSE/ndf", "3.801e-07", residual, "D10", expected)
    per_field = wave.frequency / (_GAIN * setup.wf_fields[1])
    check("Eq. (46)", "Ω_driven / ∫B dz [1/(s·T·m)]", "88.249(3)", per_field, "D5", "88.249(3)e3")
    check("Eq. (47)", "ε_MDM", "3e-07", sk.resonance_strength(setup).strength)
    on.plot(time * 1e3, wave.at(time), color="black", lw=0.7, label="fit")
    on.set_ylabel("$p_y$")
    legend_above(on, 6)

    detuned = sk.track(setup.replace(detuning=200), _TURNS, points=_POINTS, spin=(0, 1, 0))
    beat = math.tau * 200
    rabi = math.hypot(wave.frequency, beat)
    off.plot(time * 1e3, detuned.spin_y, "o", ms=4, label="tracked, 200 Hz off")
    off.plot(time * 1e3, 1 - (wave.frequency / rabi) ** 2 * (1 - np.cos(rabi * time)), label="Rabi")
    substituted = np.cos(wave.frequency * np.sin(beat * time) / beat)
    off.plot(time * 1e3, substituted, "--", label="the paper's substitution")
    off.set(xlabel="time [ms]", ylabel="$p_y$")
    legend_above(off)


def width(base: sk.Setup, section: Section) -> None:
    fit = sk.resonance_width(_radial(base))
    section.check("Eq. (51)", "width Γ at K = -1 [Hz]", "0.4488(1)", fit.width.n)
    detuning, frequency = fit.data.detuning.values / _GAIN, fit.data.frequency.values / _GAIN
    slowest = frequency.min()
    in_hertz = f"{1.4105 / math.tau:.4f}({6 / math.tau:.0f})"
    as_printed = "driven frequency [Hz]"
    section.check("Eq. (52)", as_printed, "1.4105(6)", slowest / math.tau, "D5", in_hertz)
    section.check("Eq. (52)", "driven frequency [rad/s]", "1.4105(6)", slowest, repeats=as_printed)
    section.check("Eq. (54)", "Q", "2.7e5", fit.q_factor.n)

    caption = (
        "The Lorentz curve, and the frequency of the oscillation at unit amplification. The "
        "frequency is a hyperbola, so a parabola describes it only near the resonance."
    )
    curve, hyperbola = section.figure("Fig. 6", "resonance-width", caption, 1, 2)
    fit.plot(curve)
    near = abs(detuning) < fit.width.n / 2
    parabola = np.polynomial.Polynomial.fit(detuning[near], frequency[near], 2)
    hyperbola.plot(detuning, frequency, "o", ms=4, label="tracked")
    hyperbola.plot(detuning, np.hypot(slowest, math.tau * detuning), label="Rabi")
    hyperbola.plot(detuning, parabola(detuning), "--", label="parabola")
    hyperbola.set(xlabel="detuning / amplification [Hz]", ylabel="frequency [rad/s]")
    hyperbola.set_ylim(0, 1.1 * frequency.max())
    legend_above(hyperbola)
