"""The driven rate at each point of a map, from polarisations or angles against time."""

import math

import numpy as np

from ...errors import InputError
from .from_frequency import from_frequencies
from .from_rise import from_rises
from .least_squares import Rates, Rows
from .nested import Fills, fills_of

_LEAST_LENGTH = 4  # errors, below which a polarisation has no direction to speak of


def from_polarisations(
    rows: Rows, in_plane: Rows | None, detuning: float, polarisation: float | None
) -> Rates:
    """By the frequency if nearly all points swing, or most do and it serves more than the rise."""
    fills = _switched_on(rows)
    swings = from_frequencies(fills, detuning)
    share = swings.rates.ok.mean()
    if share >= 0.9:
        return _without_in_plane(swings.rates, in_plane)
    found, has_phases = [], bool(np.ptp(rows.phase))
    if in_plane is not None:
        angles = _angles(fills, fills_of(in_plane))
        found.append(from_rises(angles, swings, detuning, None, is_angle=True))
    # A polarisation that soon decays into the noise has no angle, but still has its vertical part.
    if has_phases and (in_plane is None or np.count_nonzero(angles.weights) < rows.time.size / 2):
        rises = from_rises(fills, swings, detuning, polarisation, is_angle=False)
        found.append(_without_in_plane(rises, in_plane))
    best = min(found, key=_typical_error, default=None)
    if best is None or share > max(best.ok.mean(), 0.5):
        return _without_in_plane(swings.rates, in_plane)
    return best


def from_angles(rows: Rows, detuning: float) -> Rates:
    """The angle's sine swings as the vertical polarisation does, which gives the fit its start."""
    fills = _switched_on(rows)
    swings = from_frequencies(fills._replace(values=np.sin(fills.values)), detuning)
    return from_rises(fills, swings._replace(decay=0.0), detuning, None, is_angle=True)


def _switched_on(rows: Rows) -> Fills:
    if not rows.time.max() > 0:
        raise InputError("time counts from when the filter is switched on, but none is above 0")
    return fills_of(rows)


def _typical_error(rates: Rates) -> float:
    """Relative to the rate. It is infinite unless most points have one."""
    errors = 0.0 if rates.errors is None else rates.errors
    return float(np.median(np.where(rates.ok, errors / np.maximum(rates.values, 1e-100), np.inf)))


def _without_in_plane(rates: Rates, in_plane: Rows | None) -> Rates:
    unused = ["The in-plane polarisation is not used for that."] * (in_plane is not None)
    return rates._replace(notes=rates.notes[:1] + unused + rates.notes[1:])


def _angles(vertical: Fills, in_plane: Fills) -> Fills:
    """arctan(vertical / in-plane), in which each fill's own polarisation cancels."""
    from scipy.ndimage import convolve1d

    y, p, is_used = vertical.values, in_plane.values, vertical.weights > 0
    of_y, of_p = (1 / np.where(is_used, fills.weights, 1.0) for fills in (vertical, in_plane))
    noise = np.maximum(of_y, of_p)
    if not vertical.has_errors:  # a second difference has √6 of the noise, and its median 0.67
        noise = (np.median(np.abs(np.diff(y[is_used], 2))) / (0.67 * math.sqrt(6))) ** 2
    squared = np.maximum(y * y + p * p, 1e-100)
    across = np.maximum(p * p * of_y + y * y * of_p, 1e-200) / squared  # the variance that turns it
    # The length comes from the neighbours too, or rows that noise has lengthened would count most.
    sums, counts = (convolve1d(x * is_used, np.ones(5), mode="constant") for x in (squared, 1.0))
    length = sums / np.maximum(counts, 1) - 2 * noise
    weights = np.where(is_used & (length > _LEAST_LENGTH**2 * noise), (length - noise) / across, 0)
    return vertical._replace(values=np.arctan2(y, np.abs(p)), weights=weights)
