"""The bare ring and the Wien filter: kinematics, precession and one pass through the fields."""

import math
from typing import Any

import numpy as np
from scipy.constants import c as LIGHT_SPEED

import spinkernel as sk

from ..plots.style import GREY, PURPLE
from .checks import printed
from .section import Section, legend_above
from .waves import precession_frequency, wave_at

XI, PSI = "-3.05366207e-06", "-3.75845773e-06"

_ONE_TURN = (
    ("5.3063e-01", "-1.4333e-06", "-8.4760e-01"),
    ("-1.4333e-06", "1.0000e+00", "-2.5883e-06"),
    ("8.4760e-01", "2.5883e-06", "5.3063e-01"),
)
_XI_ROW, _F_S_ROW, _PSI_ROW = "ξ at 1e-20 e·cm [rad]", "|f_s| [Hz]", "ψ_WF of the setup [rad]"
_TEN_TURNS = np.arange(641) / 64


def kinematics(base: sk.Setup, section: Section) -> None:
    check = section.check
    check("Table I", "kinetic energy [MeV]", "235.97981668", base.kinetic_energy)
    check("Table I", "β", "0.45936891", base.beta)
    check("Table I", "γ", "1.12581478", base.gamma)
    check("Table I", "f_rev [Hz]", "750197.93487176", base.f_rev)
    check("Table I", _F_S_ROW, "120764.75147311", abs(base.spin_tune) * base.f_rev)
    check("Table I", "g factor", "1.71402546", 2 * (base["G"] + 1))
    check("Table I", "G", "-0.14298727", base["G"])
    check("Table I", "η at 1e-20 e·cm", "1.90102028e-06", base.eta)
    check("Table I", _XI_ROW, XI, base.xi)

    def omega(field: float, relative: bool) -> np.ndarray:
        return sk.thomas_bmt(
            base.particle, base.momentum, B=(0, field, 0), edm=base.edm, relative=relative
        )

    # The even field that turns the velocity about +y once a revolution.
    field = math.tau * base.f_rev / (omega(1, False) - omega(1, True))[1]
    total, relative = omega(field, False), omega(field, True)
    check("Eq. (6)", "B_y [T]", "1.1075e-01", field, "D2", -1.1075e-01)
    for source, name, vector, texts in (
        ("Eq. (7)", "Ω_tot {} [1/s]", total, ("-2.3171", "3954845.3298", "0.0000")),
        ("Eq. (8)", "Ω_Lab {} [1/s]", relative, ("-2.3171", "-758787.3121", "0.0000")),
        ("Eq. (9)", "Ω_Lab/2π {} [Hz]", relative / math.tau, ("-0.3688", "-120764.7515", "0.0000")),
    ):
        for component, text, value in zip("xyz", texts, vector, strict=True):
            is_f_s = (source, component) == ("Eq. (9)", "y")
            check(source, name.format(component), text, value, repeats=_F_S_ROW if is_f_s else None)
    tilt = math.atan(relative[0] / relative[1])
    check(
        "Table I",
        "tilt of Ω_Lab towards +x [rad]",
        XI,
        tilt,
        "D2",
        -printed(XI).value,
        repeats=_XI_ROW,
    )
    for (row, column), value in np.ndenumerate(base.one_turn_matrix):
        check(
            "Eq. (18)",
            f"one-turn matrix {'xyz'[row]}{'xyz'[column]}",
            _ONE_TURN[row][column],
            value,
        )


def idle_precession(base: sk.Setup, section: Section) -> None:
    caption = "Ten turns with the filter off and an EDM of 1e-20 e·cm, resolved inside the turn."
    columns = section.figure("Fig. 2", "idle-precession", caption, 2, 2, sharex=True).T
    for spin, (in_plane, vertical) in zip([(0, 0, 1), (1, 0, 0)], columns, strict=True):
        tracked = sk.track(base.replace(amplification=0), _TEN_TURNS, spin=spin)
        wave = wave_at(precession_frequency(base), tracked.time, tracked.spin_y)
        section.check(
            "Fig. 2",
            f"idle p_y amplitude from {spin}",
            XI.lstrip("-"),
            wave.amplitude,
            repeats=_XI_ROW,
        )
        _draw_in_plane(in_plane, tracked)
        in_plane.set_title(f"from {spin}", loc="left")
        legend_above(in_plane)
        vertical.plot(_TEN_TURNS, tracked.spin_y)
        vertical.set(xlabel="turn", ylabel="$p_y$")


def _draw_in_plane(ax: Any, tracked: Any) -> None:
    ax.plot(_TEN_TURNS, tracked.spin_x, label="$p_x$")
    ax.plot(_TEN_TURNS, tracked.spin_z, label="$p_z$")
    revolution = np.cos(math.tau * _TEN_TURNS)
    ax.plot(_TEN_TURNS, revolution, ":", color=GREY, lw=0.8, label="revolution")
    ax.set_ylabel("polarisation")


def wien_filter(base: sk.Setup, section: Section) -> None:
    check, speed = section.check, base.beta * LIGHT_SPEED
    electric, magnetic = base.wf_fields
    check("Table II", "∫B dz that matches 2200 V [T·m]", "1.59749820e-05", magnetic)
    real_electric, real_magnetic = sk.cosy(fields="no-ferrites").wf_fields
    check(
        "Eq. (25)",
        "∫E dz / (βc ∫B dz) without ferrites",
        "1.0015",
        real_electric / real_magnetic / speed,
    )

    length, before = base["wf_length"], np.array([0.0, 0.0, 1.0])
    omega = sk.thomas_bmt(
        base.particle, base.momentum, E=(electric / length, 0, 0), B=(0, magnetic / length, 0)
    )
    after = before + np.cross(omega, before) * length / speed
    stepped = math.atan2(np.cross(before, after)[1], before @ after)
    check("Eq. (34)", _PSI_ROW, PSI, base.psi_wf)
    check(
        "Eq. (32)",
        "|ψ_WF| from a Thomas-BMT step [rad]",
        PSI.lstrip("-"),
        abs(stepped),
        repeats=_PSI_ROW,
    )
    check("Eq. (33)", "|ψ_WF| / ∫B dz [rad/(T·m)]", "2.35271485e-01", abs(base.psi_wf) / magnetic)
    rest_voltage = base["mass"] * 1e6 / base["charge"]
    closed = -(1 + base["G"]) / (base.gamma * base.beta) ** 2 * electric / rest_voltage
    check("Eq. (34)", "ψ_WF in closed form [rad]", PSI, closed, repeats=_PSI_ROW)
    check("Table III", "|f_WF| at K = −1 [Hz]", "870962.6863", abs(base.f_wf))

    caption = "Spin, revolution and RF at K = −1. The beam meets the RF in step with the spin."
    ax = section.figure("Fig. 7", "frequencies", caption)
    _draw_in_plane(ax, sk.track(base.replace(amplification=1e3), _TEN_TURNS))
    rf = np.cos(math.tau * base.f_wf / base.f_rev * _TEN_TURNS)
    ax.plot(_TEN_TURNS, rf, color=PURPLE, lw=0.8, label="RF")
    whole = _TEN_TURNS % 1 == 0
    ax.plot(_TEN_TURNS[whole], rf[whole], "o", color=PURPLE, label="RF as the beam passes")
    ax.set_xlabel("turn")
    legend_above(ax, 5)
