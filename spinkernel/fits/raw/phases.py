"""What the phases of a point's fills can tell, and the error that an unsteady phase adds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...kernels.arrays import Floats, Integers
from ..record import formatted
from ..solving import widening
from .least_squares import Solved, direction

_SPREAD = 0.01  # the least mean square of cos(phase), whatever the phase's zero
_MOST_JITTER = 0.2  # rad
NEEDS_PHASES = "they need two phases that are neither equal nor opposite"


def told_apart(point: Integers, phase: Floats, rows: Any = 1.0) -> tuple[Any, Any]:
    """Which points can tell the cosine and the sine of the phase apart, and a constant as well.

    Each phase stands for so many ``rows``.
    """
    columns, rows = [np.cos(phase), np.sin(phase), 1.0], np.broadcast_to(rows, point.shape)
    share = rows / np.maximum(np.bincount(point, rows), 1)[point]
    moments = np.array([[np.bincount(point, share * a * b) for a in columns] for b in columns]).T
    has_two, has_three = (np.linalg.eigvalsh(moments[:, :n, :n])[:, 0] > _SPREAD for n in (2, 3))
    return has_two, has_three


def jitter_of(chi2_at: Callable[[float], float], freedom: int) -> float:
    """The random error of a fill's phase, in rad, that explains a high χ². 0 if none does.

    No feedback holds the phase exactly, and the polarisation alone does not show how well it did.
    """
    from scipy.optimize import brentq
    from scipy.special import chdtrc

    if freedom < 1 or chdtrc(freedom, chi2_at(0.0)) > 0.05:
        return 0.0
    aim = freedom / widening(freedom) ** 2  # the errors then come from the scatter
    if not (least := chi2_at(_MOST_JITTER)) < aim:
        return _MOST_JITTER if least < freedom else 0.0
    return float(
        brentq(lambda size: np.log(chi2_at(size) / aim), 0, _MOST_JITTER, xtol=1e-9, rtol=1e-3)
    )


def jitter_note(jitter: float) -> str:
    """What to say when the errors have been widened."""
    return (
        "The points scatter more than their errors say. The errors are widened as if each fill's "
        f"phase were off by {formatted(jitter)} rad rms."
    )


def per_jitter(point: Integers, found: Solved, information: Floats) -> Floats:
    """How much each point's rate scatters if the phase of each of its fills does so by 1 rad.

    Each fill belongs to a ``point``, and has so much ``information`` on its coefficients.
    """
    pull = np.einsum("pi,pij->pj", direction(found), found.covariance[:, :2])[point]
    x, z = found.values[point, :2].T
    # Shifting a fill's phase turns the vector that it sees.
    turned = z[:, None] * information[:, :, 0] - x[:, None] * information[:, :, 1]
    return np.sqrt(np.bincount(point, (pull * turned).sum(axis=1) ** 2))
