"""Several maps of one ring: one tilt, and a scale and a floor for each."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from uncertainties import umath

from ...errors import InputError
from ...model.dynamics.edm_tilt import along_beam_from_solenoids
from ..record import Uncertain, formatted, reported
from .known import other_beam, upper_limit
from .parts import joined
from .record import MapFit
from .scatter import limit_of, mean_of

_SAME_RESPONSE = 0.01  # of the axis to an EDM
_FEW_MAPS = 5


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CampaignFit(MapFit):
    """The result of ``fit_map`` for several maps. It has all that a ``MapFit`` has.

    ``phi0``, ``chi0`` and ``known_tilt`` hold for the solenoids of the first map. ``scale``,
    ``scale_chi`` and ``floor`` are the means over the maps, and ``data`` has a coordinate ``map``.

    Attributes
    ----------
    scatter, scatter_chi : float
        The rms spread of φ0 and of χ0 between the maps beyond their errors, in rad.
    own_fits : tuple of MapFit
        The same as ``maps``.
    tilts : tuple of (fitted number, fitted number)
        Each map's φ0 and χ0, as they would be with the solenoids of the first.
    """

    scatter: float = reported("rad", "of phi0 between the maps, beyond their errors", default=0.0)
    scatter_chi: float = reported("rad", "the same of chi0", default=0.0)
    own_fits: tuple[MapFit, ...]
    tilts: tuple[tuple[Uncertain, Uncertain], ...]

    title = "Paraboloid fit of several maps"

    @property
    def maps(self) -> tuple[MapFit, ...]:
        """Each map's own fit, in the order of the data. Its ``label`` names it."""
        return self.own_fits

    def to_dict(self) -> dict[str, Any]:
        """The numbers as JSON data.

        Returns
        -------
        dict
            What the fit of one map gives, and under ``maps`` that of each, with its ``label``.
        """
        maps = [{"label": fit.label} | fit.to_dict() for fit in self.maps]
        return super().to_dict() | {"maps": maps}

    def _details(self) -> list[list[str]]:
        rows = [["map", "phi0 [mrad]", "chi0 [mrad]", "scale", "χ²/ndf"]]
        for fit, (phi0, chi0) in zip(self.maps, self.tilts, strict=True):
            numbers = 1e3 * phi0, 1e3 * chi0, fit.scale, fit.chi2_reduced
            rows.append([str(fit.label), *map(formatted, numbers)])
        return rows


def combined(fits: Sequence[MapFit]) -> CampaignFit:
    """The common tilt of the maps' own fits."""
    first = fits[0]
    _require_one_ring(fits)
    along = [along_beam_from_solenoids(fit.response.ring) for fit in fits]
    tilts = tuple(
        (fit.phi0 - (fit.known_tilt - first.known_tilt), fit.chi0 - (own - along[0]))
        for fit, own in zip(fits, along, strict=True)
    )
    problems = [f"map {fit.label}: {problem}" for fit in fits for problem in fit.problems]
    usable = [pair for pair in tilts if all(0 < x.s < math.inf for x in pair)]
    if len(usable) < 2:
        raise InputError(f"fewer than two of the maps have a minimum: {'; '.join(problems)}")
    phi, chi = (mean_of(values) for values in zip(*usable, strict=True))

    per_tilt = 1 / (first.response.tilt_per_edm or math.nan)
    edms = [umath.tan(phi0 - first.known_tilt) * per_tilt for phi0, _ in usable]
    edm, systematic = umath.tan(phi.value - first.known_tilt) * per_tilt, first.edm_systematic
    limit = upper_limit(edm.n, math.hypot(edm.s, systematic))
    if math.isfinite(limit):
        limit = max(limit, limit_of(edms, systematic))
    ndf = sum(fit.ndf for fit in fits) + 2 * (len(usable) - 1)
    chi2 = sum(fit.chi2_reduced * fit.ndf for fit in fits) + phi.chi2 + chi.chi2
    calls = [json.loads(fit.data.attrs["fit"])["options"] for fit in fits]
    is_alike = len({call["weighted"] for call in calls}) == 1
    return CampaignFit(
        phi0=phi.value,
        chi0=chi.value,
        known_tilt=first.known_tilt,
        edm=edm,
        edm_systematic=systematic,
        edm_limit=limit,
        scale=sum(fit.scale for fit in fits) / len(fits),
        scale_chi=sum(fit.scale_chi for fit in fits) / len(fits),
        floor=sum(fit.floor for fit in fits) / len(fits),
        chi2_reduced=chi2 / ndf,
        ndf=ndf,
        scatter=phi.scatter,
        scatter_chi=chi.scatter,
        own_fits=tuple(fits),
        tilts=tilts,
        setup=first.setup,
        response=first.response,
        data=joined(fits, calls[0] | ({} if is_alike else {"weighted": None})),
        result=tuple(fit.result for fit in fits),
        problems=tuple(problems),
        notes=_notes(fits, phi.scatter),
    )


def _require_one_ring(fits: Sequence[MapFit]) -> None:
    first = fits[0]
    for fit in fits[1:]:
        both = f"the maps {first.label} and {fit.label}"
        if name := other_beam(first.setup, fit.setup):
            raise InputError(f"{both} differ in {name}, and so in their tilt: fit them apart")
        responses = first.response.tilt_per_edm, fit.response.tilt_per_edm
        if not math.isclose(*responses, rel_tol=_SAME_RESPONSE):
            raise InputError(
                f"an EDM tilts the axis differently in {both}, as with another edm_sign or a "
                "strong solenoid: fit them apart"
            )
    seen: dict[bytes, MapFit] = {}
    for fit in fits:
        if (other := seen.setdefault(fit.data["strength"].values.tobytes(), fit)) is not fit:
            raise InputError(
                f"the maps {other.label} and {fit.label} hold the same strengths, which would "
                "count twice"
            )


def _notes(fits: Sequence[MapFit], scatter: float) -> tuple[str, ...]:
    """Those of the campaign, and those that all its maps have."""
    notes = [f"The {len(fits)} maps share the tilt. The scales and the floor are their means."]
    if scatter:
        notes.append(
            "The maps scatter more than their errors, which enters the error and the limit."
        )
    if len(fits) < _FEW_MAPS:
        notes.append(
            "So few maps say little about their scatter. The limit allows for one that they hide "
            "by chance, and the error does not."
        )
    shared = [note for note in fits[0].notes if all(note in fit.notes for fit in fits)]
    own = [f"Map {fit.label}: {note}" for fit in fits for note in fit.notes if note not in shared]
    # What every map says with numbers of its own would bury the rest.
    shown = [note for note in own if len(own) <= 8 or "left out" in note or "scale" in note]
    more = ["Each map's own fit has further notes."] * (len(shown) < len(own))
    return *notes, *shown, *more, *shared
