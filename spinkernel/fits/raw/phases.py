"""What the phases of a point's fills can tell, and the error that an unsteady phase adds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ..record import formatted
from ..solving import widening
from .least_squares import Rows, Solved

_SPREAD = 0.01  # the least mean square of cos(phase), whatever the phase's zero
_MOST_JITTER = 0.2  # rad
NEEDS_PHASES = "they need two phases that are neither equal nor opposite"


def phase_columns(rows: Rows, used: Any = True) -> tuple[list[Floats], Any, Any]:
    """cos, sin and 1 of the phase; and which points can tell the first two, or all three, apart.

    The constant is 0 at a point whose phases cannot tell it from the other two.
    """
    columns = np.array([np.cos(rows.phase), np.sin(rows.phase), np.ones(rows.phase.size)])
    share = (
        used
        / np.maximum(np.bincount(rows.point, np.broadcast_to(used, rows.point.shape)), 1)[
            rows.point
        ]
    )
    moments = np.array(
        [[np.bincount(rows.point, share * a * b) for a in columns] for b in columns]
    ).T
    has_two, has_three = (np.linalg.eigvalsh(moments[:, :n, :n])[:, 0] > _SPREAD for n in (2, 3))
    return [columns[0], columns[1], columns[2] * has_three[rows.point]], has_two, has_three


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


def per_jitter(rows: Rows, found: Solved, slopes: list[Floats], weights: Floats) -> Floats:
    """How much each point's rate scatters if the phase of each of its fills does so by 1 rad.

    ``slopes`` are the derivatives of the model by the coefficients.
    """
    vector = found.values[:, :2]
    along = vector / np.maximum(np.hypot(*vector.T), 1e-300)[:, None]
    pull = np.einsum("pi,pij->jp", along, found.covariance[:, :2])[:, rows.point]
    x, z = vector[rows.point].T
    # Shifting a fill's phase turns the vector that it sees.
    moved = weights * (pull * slopes).sum(axis=0) * (z * slopes[0] - x * slopes[1])
    return np.sqrt(np.bincount(rows.points_of_fills, np.bincount(rows.fill, moved) ** 2))
