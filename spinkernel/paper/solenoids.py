"""Static solenoids: what they do to the spin tune and to the stable axis."""

import math
from typing import Any

import numpy as np
import pandas as pd

import spinkernel as sk

from .checks import printed
from .ring import XI
from .section import Section, legend_above

# By χ1 and χ2 in degrees, and the EDM.
STABLE_AXES = {
    (0, 0, 0.0): ("0.000000e+00", "1.000000e+00", "0.000000e+00"),
    (0, 0, 1e-20): ("-3.053662e-06", "1.000000e+00", "4.255557e-17"),
    (1, 0, 1e-20): ("-3.053167e-06", "9.998378e-01", "1.801136e-02"),
    (0, 1, 1e-20): ("-8.728505e-03", "9.998378e-01", "1.575676e-02"),
    (1, 1, 1e-20): ("-8.724615e-03", "9.993921e-01", "3.375307e-02"),
    (1, -1, 1e-20): ("8.723460e-03", "9.999594e-01", "2.254871e-03"),
    (-1, 1, 1e-20): ("-8.729567e-03", "9.999594e-01", "-2.254871e-03"),
    (-1, -1, 1e-20): ("8.718511e-03", "9.993922e-01", "-3.375307e-02"),
}

_DEGREE = math.radians(1)
_DEGREES = np.linspace(-1, 1, 21)
_LINES = {"χ2 = 0": (1, 0), "χ1 = 0": (0, 1), "χ2 = χ1": (1, 1), "χ2 = −χ1": (1, -1)}


def _along(setup: sk.Setup, line: str) -> Any:
    chi1, chi2 = np.outer(_LINES[line], _DEGREES * _DEGREE)
    return sk.spin_orbit(setup, scan=pd.DataFrame({"chi1": chi1, "chi2": chi2}))


def tune_shift(base: sk.Setup, section: Section) -> None:
    section.check(
        "Eq. (85)", "solenoid rotation [rad/(T·m)]", "-0.264872", base.solenoid_angle(1.0)
    )
    caption = "The shift of the spin tune, and its residuals against the small-angle formula."
    columns = section.figure("Fig. 15", "tune-shift", caption, 2, 4, sharex=True).T
    cases = [("χ2 = 0", 0), ("χ2 = 0", base.edm), ("χ2 = χ1", 0), ("χ2 = −χ1", base.edm)]
    for (line, edm), (top, bottom) in zip(cases, columns, strict=True):
        setup = base.replace(edm=edm)
        orbit, angle = _along(setup, line), math.pi * setup.spin_tune
        shift, chi1, chi2 = orbit.spin_tune - setup.spin_tune, orbit.chi1, orbit.chi2
        squares = 2 * chi1 * chi2 + math.cos(angle) * (chi1**2 + chi2**2)
        formula = squares / (8 * math.pi * math.sin(angle))
        top.plot(_DEGREES, shift, "o", ms=4, label="exact")
        top.plot(_DEGREES, formula, label="formula")
        top.set_title(f"{line}\n{edm:g} e·cm", loc="right", fontsize=10)
        bottom.plot(_DEGREES, shift - formula, "o", ms=4)
        bottom.set_xlabel("χ1 [deg]")
    columns[0, 0].legend(fontsize=9)
    columns[0, 0].set_ylabel("Δν")
    columns[0, 1].set_ylabel("exact − formula")


def stable_axis(base: sk.Setup, section: Section) -> None:
    check, clockwise = section.check, base.replace(clockwise=True)
    for (chi1, chi2, edm), texts in STABLE_AXES.items():
        orbit = sk.spin_orbit(clockwise.replace(chi1=chi1 * _DEGREE, chi2=chi2 * _DEGREE, edm=edm))
        for component, text in zip("xyz", texts, strict=True):
            name = f"c_{component} at ({chi1}°, {chi2}°, {edm:g}), clockwise"
            noise = ("D9", "0e-16") if text == "4.255557e-17" else ()
            check("Table V", name, text, orbit[f"axis_{component}"], *noise)
    text = STABLE_AXES[1, 0, 1e-20][2]
    mirrored = sk.spin_orbit(base.replace(chi1=_DEGREE)).axis_z
    check(
        "Table V",
        "c_z at (1°, 0°, 1e-20), anticlockwise",
        text,
        mirrored,
        "D1",
        -printed(text).value,
        repeats="c_z at (1°, 0°, 1e-20), clockwise",
    )
    radial = sk.spin_orbit(base.replace(chi2=_DEGREE)).axis_x
    appendix, table = f"{printed(XI).value + _DEGREE / 2:.3e}", STABLE_AXES[0, 1, 1e-20][0]
    check("Eq. (A3)", "c_x at (0°, 1°) by the appendix", appendix, radial, "D3", table)

    caption = "The stable axis at the filter, in the clockwise ring of the paper's table."
    rows = section.figure("Fig. 16", "stable-axis", caption, 2, 3, sharex=True)
    for row, lines in zip(rows, (list(_LINES)[:2], list(_LINES)[2:]), strict=True):
        for line in lines:
            orbit = _along(clockwise, line)
            for ax, component in zip(row, "xyz", strict=True):
                style = "-" if line == lines[0] else "--"
                ax.plot(_DEGREES, orbit[f"axis_{component}"], style, label=line)
                ax.set_ylabel(f"$c_{component}$")
        legend_above(row[-1])
    for ax in rows[-1]:
        ax.set_xlabel("solenoid angle [deg]")
