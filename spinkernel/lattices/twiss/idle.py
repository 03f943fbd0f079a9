"""Elements of kinds that we lack, which are drifts as long as they are switched off."""

import dataclasses

from .magnets import KNOWN
from .rows import INDEX, Row, listed, not_modelled

# The column that shows whether it is on. Nothing else shows it on an orbit through the centre.
_SWITCHES = dict.fromkeys(("SROTATION", "XROTATION", "YROTATION"), "ANGLE")
_SWITCHES["BEAMBEAM"] = "BBCHARGE"
# These would kick or shift any orbit.
_UNIFORM = {"ELSEPARATOR", "TRANSLATION", "XYSHIFT", "SLMONITOR", "BLMONITOR", "IMONITOR"}
# These may have a field that is 0 on the orbit, or at this moment.
_UNEVEN = {
    *("CRABCAVITY", "TWCAVITY", "RFMULTIPOLE", "HACDIPOLE", "VACDIPOLE", "ACDIPOLE", "EXCITER"),
    *("WIRE", "NLLENS", "NONLINEARLENS", "ELENS"),
}
_NO_KICK, _NO_SHIFT = 1e-12, 1e-9  # rad, m


def without_idle(rows: list[Row], source: str) -> tuple[list[Row], list[str]]:
    """The rows with drifts for those elements, and notes. One that is on is an error."""
    foreign = [row for row in rows if row.kind not in KNOWN]
    if active := [f"{row.name} ({row.kind})" for row in foreign if not _is_off(row)]:
        hint = ". If they are off and the table cannot show it, use read_lattice"
        raise not_modelled(source, active, hint * (INDEX not in rows[0].cells))
    unsure = [row.name for row in foreign if row.kind in _UNEVEN and "VOLT" not in row.cells]
    unsure += [row.name for row in foreign if row.kind in ("RFMULTIPOLE", "WIRE", "NLLENS")]
    note = f"These leave the orbit alone, and are taken as off: {listed([*dict.fromkeys(unsure)])}."
    drifts = [row if row.kind in KNOWN else dataclasses.replace(row, kind="DRIFT") for row in rows]
    return drifts, [note] if unsure else []


def _is_off(row: Row) -> bool:
    if row.kind in _SWITCHES:
        return not row.by_xtrack and not row[_SWITCHES[row.kind]]
    if row.kind not in _UNIFORM | _UNEVEN or row.cells.get("VOLT"):
        return False
    before, after = row.orbit
    kick, shift = after[1::2] - before[1::2], after[::2] - before[::2] - row.length * before[1::2]
    return abs(kick).max() <= _NO_KICK and abs(shift).max() <= _NO_SHIFT + 1e-4 * abs(after).max()
