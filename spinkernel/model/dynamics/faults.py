"""Whether a sample's closed orbit can be trusted, and if not, why."""

import math
from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.lattice import findings as found
from ..elementwise import copysign, maximum
from ..numbers import Value

MOST_REACH = 0.02  # rad: the maps leave out its square, as a share of the orbit
NEAR_BETATRON = 1e-3  # in tune

_PLANES = ("horizontal plane (x)", "vertical plane (y)")
FAULTS = (
    "",
    *(f"is unstable in the {plane}" for plane in _PLANES),
    "is unstable in both planes (x and y), through their coupling",
    *(f"has an integer tune, or no focusing, in the {plane}" for plane in _PLANES),
    *(f"has no closed orbit that can be found: it does not settle in the {p}" for p in _PLANES),
    *(
        f"has an orbit in the {plane} that leaves the range where the model holds (slopes of "
        f"{MOST_REACH} rad, and that share of a bend's radius)"
        for plane in _PLANES
    ),
    *(f"has an orbit correction that does not settle in the {plane}" for plane in _PLANES),
    "is at transition, where no cavity can hold the beam: change the momentum, or switch it off",
    "is unstable in the longitudinal plane: its cavities' voltage is too high",
    *(
        f"is shaken by its RF driver within {NEAR_BETATRON} of the betatron tune in the {plane}, "
        "where the response depends on the beam's own spread of tunes"
        for plane in _PLANES
    ),
    "is too near a spin resonance, which spin_coherence names, to give each particle a spin tune: "
    "use track_particles",
    "has such small shifts of the spin tune that the next order may part the spins within this "
    "run: keep it shorter than a third of spin_coherence's lower limit",
)
SPIN_RESONANCE, NEXT_ORDER = 16, 17
_UNSTABLE, _COUPLED, _INTEGER, _UNSETTLED, _TOO_LARGE = 1, 3, 4, 6, 8
CORRECTION_FAILS, _TRANSITION, _OVERFOCUSED, SHAKEN = 10, 12, 13, 14
_BLUR = 2e-7  # of a trace, which is found by differences
_NEAR_TRANSITION = 1e-3  # the slip factor, as a share of 1/γ²


def cosines_of(trace_x: Value, trace_y: Value, coupling: Value) -> tuple[Value, Value, Value]:
    """cos 2πQ of both normal modes, and the square whose root parts them."""
    apart, both = trace_x - trace_y, trace_x + trace_y
    square = apart * apart + 4 * coupling
    root = copysign(np.sqrt(maximum(square, 0)), apart)
    return (both + root) / 4, (both - root) / 4, square


def mode_cosines(traces: Floats) -> tuple[Floats, Floats]:
    """The same for rows of traces, with the modes on a first axis."""
    *cosines, square = cosines_of(*traces[:3])
    return np.stack(cosines), square


def _instability(traces: Floats) -> Any:
    cosines, square = mode_cosines(traces)
    fault = np.where(square < -(_BLUR**2), _COUPLED, 0)
    if np.abs(cosines).max() < 1 - _BLUR:
        return fault
    for plane in (1, 0):
        fault[np.abs(cosines[plane] - 1) <= _BLUR] = _INTEGER + plane
    for plane in (1, 0):
        fault[np.abs(cosines[plane]) > 1 + _BLUR] = _UNSTABLE + plane
    return fault


def _is_sound(sample: list[float], most_reach: float) -> bool:
    """The usual answer for a single ring, which numbers give much sooner than arrays of one."""
    if any(sample[found.MISS : found.MISS + 2]) or not math.isfinite(sum(sample[: found.REACH])):
        return False
    if max(sample[found.REACH : found.REACH + 2]) > most_reach:
        return False
    first, second, square = cosines_of(*sample[found.TRACES : found.TRACES + 3])
    return bool(square >= 0 and abs(first) < 1 - _BLUR and abs(second) < 1 - _BLUR)


def faults_of(findings: Floats, most_reach: float) -> Any:
    """Each sample's place in ``FAULTS``, as far as the transverse planes tell."""
    if findings.shape[1] == 1 and _is_sound(findings[:, 0].tolist(), most_reach):
        return np.zeros(1, np.int64)
    with np.errstate(all="ignore"):
        miss, reach = findings[found.MISS : found.MISS + 2], findings[found.REACH : found.REACH + 2]
        fault = _instability(findings[found.TRACES :])
        # The design orbit closes even where the particles beside it are thrown out in one turn.
        is_thrown = ~np.isfinite(findings[found.TRACES : found.TRACES + 2])
        fault = np.where(is_thrown.any(axis=0), _UNSTABLE + ~is_thrown[0], fault)
        is_settled = (miss == 0).all(axis=0) & np.isfinite(findings[: found.TRACES]).all(axis=0)
        is_lost = ~is_settled | (reach > most_reach).any(axis=0)
        if is_lost.any():
            first = findings[found.FIRST_REACH : found.FIRST_REACH + 2]
            reach = np.where(is_settled, reach, np.nan_to_num(first, nan=1.0))
            is_large = (reach > most_reach).any(axis=0)
            sizes = np.where(is_large | ~np.isfinite(miss).all(axis=0), reach, miss)
            late = np.where(is_large, _TOO_LARGE, _UNSETTLED) + (sizes[1] > sizes[0])
            # A matrix that was taken far outside the range says nothing.
            early = _instability(findings[found.FIRST_TRACES :]) * (first < MOST_REACH).all(axis=0)
            fault = np.where(is_lost, np.where(early, early, late), fault)
    return fault


def with_longitudinal_faults(fault: Any, findings: Floats, length_over_gamma2: Floats) -> Any:
    """Those of samples with a cavity on. They come first unless the optics itself is at fault."""
    slip, focus = np.abs(findings[found.SLIP]), findings[found.FOCUS]
    may_be = (focus > 0) & ((fault == 0) | (fault >= _UNSETTLED))
    fault = np.where(may_be & (slip * focus > 4), _OVERFOCUSED, fault)
    return np.where(may_be & (slip < _NEAR_TRANSITION * length_over_gamma2), _TRANSITION, fault)
