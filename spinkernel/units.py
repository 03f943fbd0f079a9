"""The named settings with their units, and numbers written with a unit."""

import math
import re
from typing import NamedTuple

from .errors import InputError


class Setting(NamedTuple):
    unit: str
    meaning: str


SETTINGS = {
    "momentum": Setting("MeV/c", "Beam momentum"),
    "momentum_offset": Setting("1", "The closed orbit's Δp/p, in fields that stay"),
    "edm": Setting("e·cm", "Electric dipole moment"),
    "chi1": Setting("rad", "Spin rotation in solenoid S1"),
    "chi2": Setting("rad", "Spin rotation in solenoid S2"),
    "wf_angle": Setting("rad", "Rotation of the Wien filter about the beam"),
    "rf_phase": Setting("rad", "RF phase at turn 0"),
    "harmonic": Setting("1", "Harmonic K of the RF frequency"),
    "detuning": Setting("Hz", "RF frequency minus the resonance"),
    "rf_frequency": Setting("Hz", "A fixed RF frequency, in place of harmonic and detuning"),
    "sweep_rate": Setting("Hz/s", "Rate of change of the RF frequency"),
    "amplification": Setting("1", "Factor on the RF field"),
    "circumference": Setting("m", "Length of the orbit"),
    "wf_length": Setting("m", "Length of the Wien filter"),
    "wf_e_integral": Setting("V", "Electric field integral of the Wien filter"),
    "wf_b_integral": Setting("T·m", "Magnetic field integral of the Wien filter"),
    "mass": Setting("MeV", "Mass of the particle"),
    "charge": Setting("e", "Charge of the particle"),
    "G": Setting("1", "Magnetic anomaly of the particle"),
}

_DEGREE = math.pi / 180
# For each unit of the package, what else may be written and its size. Case tells m from M.
_SPELLINGS: dict[str, dict[str, float]] = {
    "rad": {"mrad": 1e-3, "µrad": 1e-6, "urad": 1e-6, "nrad": 1e-9, "prad": 1e-12}
    | dict.fromkeys(("deg", "°", "degree", "degrees"), _DEGREE),
    "Hz": {"µHz": 1e-6, "uHz": 1e-6, "mHz": 1e-3, "kHz": 1e3, "MHz": 1e6},
    "Hz/s": {"mHz/s": 1e-3, "kHz/s": 1e3},
    "s": {"ns": 1e-9, "µs": 1e-6, "us": 1e-6, "ms": 1e-3, "min": 60.0, "h": 3600.0},
    "m": {"nm": 1e-9, "µm": 1e-6, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "km": 1e3},
    "V": {"mV": 1e-3, "kV": 1e3, "MV": 1e6},
    "T·m": {
        "Tm": 1.0,
        "mTm": 1e-3,
        "Tmm": 1e-3,
        "µTm": 1e-6,
        "uTm": 1e-6,
        "nTm": 1e-9,
        "pTm": 1e-12,
    },
    "MeV": {"GeV": 1e3, "MeV/c2": 1.0, "GeV/c2": 1e3},
    "MeV/c": {"MeV": 1.0, "GeV/c": 1e3, "GeV": 1e3},
    "1/m": {"m^-1": 1.0},
    "1/m²": dict.fromkeys(("1/m^2", "1/m2", "m^-2"), 1.0),
    "e·cm": {"ecm": 1.0},
    "1": {"%": 1e-2, "ppm": 1e-6},
}
_PREFIXES = {"µ": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)\s*(.*)")


def unit_size(written: str, unit: str) -> float:
    """How many of the package's ``unit`` one ``written`` unit is.

    >>> unit_size("mrad", "rad")
    0.001
    """
    sizes = {unit: 1.0} | _SPELLINGS.get(unit, {})
    if unit not in _SPELLINGS and unit.isalpha() and unit != "e":  # a knob's own, such as A
        sizes |= {prefix + unit: size for prefix, size in _PREFIXES.items()}
    plain = re.sub(r"[\s·.*]", "", written).replace("\N{GREEK SMALL LETTER MU}", "µ")
    if unit == "rad":
        plain = plain.lower()
    if written != unit and plain not in sizes:
        allowed = ", ".join(name for name in sizes if name != "1")
        raise InputError(f"the unit {written!r} is not one of {allowed}")
    return sizes.get(plain, 1.0)


def parse_quantity(text: str, unit: str, name: str) -> float:
    """The number in ``text`` in the package's ``unit``, which a bare number is taken to be in.

    >>> parse_quantity("-0.3mrad", "rad", "wf_angle")
    -0.0003
    """
    match = _QUANTITY.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    value = float(match[1].lower().replace("d", "e")) if match else math.nan
    if not match or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, with a unit if you like, not {text!r}")
    try:
        return value * unit_size(match[2], unit) if match[2] else value
    except InputError as error:
        raise InputError(f"{name} = {text!r}: {error}") from None
