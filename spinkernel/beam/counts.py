"""Resonance strengths from polarimeter counts alone.

In the frame that turns with the RF, the vertical polarisation grows as ``a·X + b·Z``, where X and Z
are the in-plane components and √(a² + b²) is the driven frequency. That holds at any detuning,
and the polarimeter measures all three, so the left-right asymmetry is a linear regression on the
integrated up-down asymmetries. Polarisation and analysing power cancel.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, warn
from ..kernels.polarimetry import BIN_MEAN
from ..kernels.table import Floats
from ..scans.results import setup_of
from .fills import COUNTS

if TYPE_CHECKING:
    import xarray

_POOLED = ("rf_phase", "spin_azimuth")
_FEWEST_COUNTS = 20  # in an interval, for Gaussian errors
_MOST_NOISE = 0.2  # of the information in the worse direction


def strength_from_counts(fills: "xarray.Dataset") -> "xarray.Dataset":
    """``strength``, ``strength_err`` and ``ok`` from the counts of ``simulate_fill``.

    Fills along ``rf_phase`` or ``spin_azimuth`` make one point together. A locked fill sees only
    one component of the resonance, so a point needs two, about π/2 apart. Only the counts, the
    turn numbers and the amplification are read.

    >>> from spinkernel import cosy, simulate_fill
    >>> fills = simulate_fill(cosy(edm=1e-18), scan={"rf_phase": [0, np.pi / 2]})
    >>> print(f"{strength_from_counts(fills).strength:.0e}")
    9e-11
    """
    import xarray

    if not isinstance(fills, xarray.Dataset) or not {*COUNTS, "turn"} <= set(fills.variables):
        raise InputError(f"strength_from_counts needs a Dataset with turn, {', '.join(COUNTS)}")
    turns = np.atleast_1d(fills["turn"].values)
    if turns.size < 4 or np.ptp(np.diff(turns)) or turns[1] <= turns[0]:
        raise InputError("strength_from_counts needs 4 or more intervals in a row, with no gaps")
    pooled = [dim for dim in _POOLED if dim in fills.dims]
    ordered = fills[list(COUNTS)].transpose(..., *pooled, "turn")
    point = ordered["left"].isel(dict.fromkeys([*pooled, "turn"], 0), drop=True)
    counts = np.array([ordered[name].values for name in COUNTS], dtype=np.float64)
    counts = counts.reshape(len(COUNTS), point.size, -1, turns.size)
    if not (counts >= 0).all():
        raise InputError("the counts must be numbers, 0 or more, but some are negative or NaN")
    with np.errstate(all="ignore"):  # what is not finite is not ok
        angle, error, ok = _driven_angle(counts)
    per_angle = 1 / (math.tau * (turns[1] - turns[0]) * abs(_amplification(fills, point)))
    values = {"strength": angle, "strength_err": error}
    result = xarray.Dataset(
        {name: point.copy(data=v.reshape(point.shape)) * per_angle for name, v in values.items()}
        | {"ok": point.copy(data=ok.reshape(point.shape))},
        attrs=fills.attrs | {"derived": "strength_from_counts"},
    )
    for name in result.data_vars:
        result[name].attrs = {"units": "1"}
    if bad := ok.size - np.count_nonzero(ok):
        warn(
            f"{bad} of {ok.size} points have no reliable strength (ok=False): each needs fills at "
            "two phases about π/2 apart, an in-plane polarisation that can be followed, and "
            f"{_FEWEST_COUNTS} counts or more in an interval"
        )
    return result


def _amplification(
    fills: "xarray.Dataset", point: "xarray.DataArray"
) -> "float | xarray.DataArray":
    if "amplification" in point.coords:
        return point["amplification"]
    setup = setup_of(fills)
    return setup["amplification"] if setup else 1.0


def _driven_angle(counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Per interval, its error, and whether to trust it. Counts are (10, points, fills, times)."""
    left, right, up, down = counts[0], counts[1], counts[2:6], counts[6:]
    sideways, upright = left + right, (up + down).sum(axis=0)
    vertical, difference = (left - right) / sideways, up - down
    in_plane = (difference[:2] - difference[2:]) * 2 / (BIN_MEAN * upright)
    vertical_variance = (1 - vertical**2) / sideways
    in_plane_variance = 2 / (BIN_MEAN**2 * upright)

    # Up to the middle of each interval; centring gives each fill an offset of its own.
    integrals = np.cumsum(in_plane, axis=-1) - in_plane / 2
    integrals -= integrals.mean(axis=-1, keepdims=True)
    normal = np.einsum("ipft,jpft->pij", integrals, integrals)
    # Summed noise in the integrals would pass for signal, and pull the result towards 0.
    times = counts.shape[-1]
    later = times - 0.5 - np.arange(times)
    noise = (in_plane_variance * (later - 0.25 - later**2 / times)).sum(axis=(1, 2))
    enough = np.minimum(sideways, upright).min(axis=(1, 2)) >= _FEWEST_COUNTS
    normal = np.where(enough[:, None, None], normal, np.eye(2))
    ok = enough & (noise < _MOST_NOISE * np.linalg.eigvalsh(normal)[:, 0])
    normal = np.where(ok[:, None, None], normal - noise[:, None, None] * np.eye(2), np.eye(2))
    response = np.einsum("pij,jpft->ipft", np.linalg.inv(normal), integrals)
    rates = (response * vertical).sum(axis=(2, 3))
    squared = (rates**2).sum(axis=0)

    # An error of one interval's in-plane asymmetry stays in all later integrals.
    carried = np.cumsum(response[..., ::-1], axis=-1)[..., ::-1] - response / 2
    covariance = np.einsum("ipft,jpft->ijp", response * vertical_variance, response)
    covariance += squared * np.einsum("ipft,jpft->ijp", carried * in_plane_variance, carried)
    along = np.einsum("ip,ijp,jp->p", rates, covariance, rates) / squared
    across = np.trace(covariance) - along  # noise across the vector only lengthens it
    angle, error = np.sqrt(np.maximum(squared - across, 0)), np.sqrt(along)
    return np.where(ok, angle, np.nan), np.where(ok, error, np.nan), ok
