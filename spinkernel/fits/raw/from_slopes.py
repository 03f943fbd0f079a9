"""The driven rate at each point of a map, from the initial slopes against the phase.

The rate at which the filter drives the spin is 2π · strength · f_rev. A fill that starts in the
ring's plane sees one component of it, so its slope is a sinusoid in the phase.
"""

import numpy as np

from ...errors import InputError
from ..record import formatted
from .least_squares import (
    NO_POLARISATION,
    Rates,
    Rows,
    Solved,
    length,
    misfits,
    solved,
)
from .phases import NEEDS_PHASES, jitter_note, jitter_of, per_jitter, told_apart


def from_slopes(rows: Rows, polarisation: float | None) -> Rates:
    """The amplitude of each point's slopes, with an offset where three phases allow for one."""
    if not np.ptp(rows.phase):
        raise InputError(
            "one slope gives no strength: each point needs slopes at two or more values of "
            "rf_phase or of spin_azimuth"
        )
    has_two, has_three = told_apart(rows.point, rows.phase)
    columns = [np.cos(rows.phase), np.sin(rows.phase), 1.0 * has_three[rows.point]]
    found = solved(rows.point, columns, rows.values, rows.weights)
    usable, freedom = has_two & found.determined, np.bincount(rows.point) - 2 - has_three
    x, z = found.values[rows.point, :2].T
    steepness, jitter = z * columns[0] - x * columns[1], 0.0
    if (sigma := rows.sigma) is not None:

        def at(jitter: float) -> Solved:
            return solved(
                rows.point, columns, rows.values, np.hypot(sigma, jitter * steepness) ** -2
            )

        jitter = jitter_of(lambda size: at(size).chi2[usable].sum(), int(freedom[usable].sum()))
        found = at(jitter)
    has_errors, spare = sigma is not None, usable & (freedom > 0)
    variance = 1.0 if has_errors else found.chi2[spare].sum() / max(freedom[spare].sum(), 1)
    size = (polarisation or 1.0) * np.exp(-(jitter**2) / 2)  # the mean cosine of the jitter
    values, errors = (x / size for x in length(found, variance))
    failures = {
        NEEDS_PHASES: ~usable,
        "their slopes are no sinusoid in the phase": usable
        & misfits(has_errors, found.chi2, freedom),
    }
    note = "Each strength is the amplitude of the slopes against the phase"
    notes = [f"{note}, over a polarisation of {formatted(polarisation)}."]
    notes = notes if polarisation else [f"{note}.", NO_POLARISATION]
    rates = Rates(values, errors if variance else None, failures, bool(polarisation), notes)
    if jitter:
        return rates._replace(notes=[*notes, jitter_note(jitter)])
    information = np.einsum("ir,jr,r->rij", columns, columns, rows.weights)
    return rates._replace(per_jitter=per_jitter(rows.point, found, information) / size)
