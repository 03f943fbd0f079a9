"""The harmonics and the voltages of a table's RF cavities."""

import math

from ...errors import InputError
from ...model.elements import Cavity
from .rows import Row, listed

_IN_TUNE, _OUT_OF_TUNE = 1e-6, 1e-3  # relative: a frequency's distance from its harmonic
_SAME_PHASE = 1e-3  # turns of the RF


def cavity_of(row: Row, f_rev: float) -> Cavity:
    """Switched off. ``f_rev`` is that of the table's own beam, in Hz."""
    return Cavity(row.name, harmonic=max(1, round(_harmonic(row, f_rev))), length=row.length)


def _harmonic(row: Row, f_rev: float) -> float:
    return row.cells.get("HARMON") or row.cells.get("FREQ", 0.0) * 1e6 / f_rev


def _volts(row: Row, charge: float) -> float:
    """MAD-X takes VOLT as the gain in MeV, whatever the particle's charge."""
    return row.cells["VOLTAGE"] if "VOLTAGE" in row.cells else row["VOLT"] * 1e6 / abs(charge)


def voltages(
    rows: list[Row], f_rev: float, charge: float, source: str
) -> tuple[dict[str, float], list[str]]:
    """The settings that switch the cavities on, and notes."""
    cavities = [row for row in rows if row.kind == "RFCAVITY"]
    if any(row.by_xtrack and "VOLTAGE" not in row.cells for row in cavities):
        raise InputError(
            f"{source} is a table of xtrack, which has no voltages: give the Line itself to "
            "read_lattice, or leave out rf and set the cavity's voltage and harmonic"
        )
    if not (live := [row for row in cavities if _volts(row, charge)]):
        raise InputError(f"{source} has no cavity with a voltage: leave out rf")
    _check_phases(live, f_rev, charge)
    notes = []
    if detuned := [row.name for row in live if _detuning(row, f_rev) > _IN_TUNE]:
        notes.append(
            "These cavities are put on the nearest harmonic of f_rev, so the shift of the "
            f"momentum that their frequency asks for is left out: {listed(detuned)}."
        )
    if abs(charge) != 1 and "VOLTAGE" not in live[0].cells:
        notes.append(f"MAD-X takes VOLT as a gain of energy, so it is divided by {abs(charge):g}.")
    return {f"{row.name}.voltage": abs(_volts(row, charge)) for row in live}, notes


def _detuning(row: Row, f_rev: float) -> float:
    harmonic = _harmonic(row, f_rev)
    if (detuning := abs(harmonic / max(1, round(harmonic)) - 1)) > _OUT_OF_TUNE:
        raise row.error(
            f"its frequency is {harmonic:.6g} times the beam's f_rev, and must be a whole "
            "multiple: give it a harmonic number, or leave out rf and set its voltage and harmonic"
        )
    return detuning


def _check_phases(live: list[Row], f_rev: float, charge: float) -> None:
    """Our cavities all cross zero together, and in the same direction."""
    if len(live) == 1:
        return
    phases = [row["LAG"] + 0.5 * (_volts(row, charge) < 0) for row in live]
    if len({round(_harmonic(row, f_rev)) for row in live}) > 1:
        common = round(2 * phases[0]) / 2  # no shift of the bunch suits two frequencies
    else:
        common = phases[0]
    for row, phase in zip(live, phases, strict=True):
        if abs(math.remainder(phase - common, 1)) > _SAME_PHASE:
            raise row.error(
                "its voltage does not cross zero with that of the other cavities, which cannot be "
                "modelled: leave out rf, and set the voltage that they have together"
            )
