"""The beam that a TWISS table is for: its particle, and the momentum of its orbit."""

import json
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Floats
from .tfs_format import TfsTable, number_in

_SCALES = {
    "MASS": ("mass", 1e3),
    "CHARGE": ("charge", 1),
    "PC": ("momentum", 1e3),
    "P0C": ("momentum", 1e-6),
}
_TUNES = {"Q1": "tune_x", "Q2": "tune_y", "QX": "tune_x", "QY": "tune_y"}  # PTC's are fractions
_PTC_HEADERS = {"ALPHA_C", "ORBIT_PT", "GAMMA_TR"}
_SAME_MOMENTUM = 1e-9  # relative
_TOO_ALIKE = 0.02  # the share by which two momentum offsets must differ for an orbit to tell


def header_of(table: TfsTable) -> dict[str, float]:
    given = table.headers
    found = {
        new: table.header(key) * scale for key, (new, scale) in _SCALES.items() if key in given
    }
    if "PARTICLE_ON_CO" in given:
        try:
            stored = json.loads(given["PARTICLE_ON_CO"].removeprefix('"').removesuffix('"'))
            found |= {"mass": stored["mass0"] * 1e-6, "charge": float(stored["q0"])}
        except (ValueError, KeyError, TypeError) as error:
            message = f"{table.source}: the header PARTICLE_ON_CO is damaged: {error!r}"
            raise InputError(message) from None
    tunes = {new: number_in(given[key]) for key, new in _TUNES.items() if key in given}
    return found | {name: tune for name, tune in tunes.items() if math.isfinite(tune)}


def momentum_ratio(
    table: TfsTable, frame: dict[str, Any], header: dict[str, float]
) -> tuple[float, list[str]]:
    """The orbit's momentum over the header's, and notes."""
    name, by_ptc = table.source, bool(_PTC_HEADERS & table.headers.keys())
    if "DELTAP" in table.headers and (deltap := table.header("DELTAP")):
        if by_ptc:
            return 1 + deltap, []
        raise InputError(
            f"{name} has DELTAP = {deltap:g}, which scales fields and momenta in ways that the "
            "table does not show. Write it for DELTAP=0, or with PTC_TWISS"
        )
    column = next((column for column in ("DELTA", "PT") if column in frame), None)
    if column is None or not frame[column].any():
        return 1.0, []
    values = frame[column]
    if np.ptp(values) > 1e-8:
        element = frame["NAME"][np.abs(np.diff(values)).argmax() + (column == "PT")]
        raise InputError(
            f"{name}: {column} changes at {element}, and only one energy can be modelled: "
            "switch off radiation and acceleration"
        )
    mean = float(values.mean())
    if column == "DELTA":
        return 1 + mean, []
    if not {"mass", "momentum"} <= header.keys() or not header["momentum"]:
        raise InputError(f"{name}: PT is not 0, so the header must give MASS and PC")
    square = 1 + mean * (2 * math.hypot(1, header["mass"] / header["momentum"]) + mean)
    if square <= 0:
        raise InputError(f"{name}: PT = {mean:g} leaves the beam no momentum")
    if by_ptc and abs(math.sqrt(square) - 1 - mean) > _SAME_MOMENTUM:
        return _by_the_orbit(frame, math.sqrt(square), 1 + mean, name)
    return math.sqrt(square), []


def _by_the_orbit(
    frame: dict[str, Any], with_time: float, without: float, name: str
) -> tuple[float, list[str]]:
    """PTC's PT is ΔE/pc with TIME=TRUE and Δp/p without. Only the orbit shows which it was."""
    gap = abs(with_time - without)
    cause = "PTC's PT is ΔE/pc with TIME=TRUE and Δp/p with TIME=FALSE, and its table does not say"
    remedy = "Give PTC_TWISS the offset as DELTAP"
    if gap < _TOO_ALIKE * abs(without - 1):
        return with_time, [
            f"{cause}. The first is taken, and the momenta differ by {gap:.1e}. {remedy}."
        ]
    offsets = _offsets_in_bends(frame)
    for ratio in (with_time, without):
        if len(offsets) and abs(np.median(offsets) - (ratio - 1)) < gap / 5:
            return ratio, []
    raise InputError(f"{name}: {cause} which, nor does its orbit. {remedy}")


def _offsets_in_bends(frame: dict[str, Any]) -> Floats:
    """Δp/p from each flat bend's deflection, by x'' = h·δ − (h² + k₁)·x."""
    if not {"ANGLE", "TILT", "K1L", "E1", "E2"} <= frame.keys():
        return np.empty(0)
    bends = np.flatnonzero((frame["ANGLE"] != 0) & (frame["L"] > 0) & (frame["TILT"] == 0))
    angle, length, k1l, e1, e2 = (frame[name][bends] for name in ("ANGLE", "L", "K1L", "E1", "E2"))
    x0, px0, x1, px1 = (frame[name][bends + step] for step in (-1, 0) for name in ("X", "PX"))
    h = angle / length
    k = h * h + k1l / length
    kick = px1 - px0 - h * (np.tan(e1) * x0 + np.tan(e2) * x1)
    half = np.sqrt(k + 0j) * length / 2
    lever = length * (np.sinc(half / math.pi) / np.cos(half)).real
    return (kick / lever + k * (x0 + x1) / 2) / h
