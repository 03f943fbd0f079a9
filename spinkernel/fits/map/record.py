"""The record of a map's fit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.arrays import Floats
from ...model.setup import Setup
from ..record import Fit, Uncertain, reported
from .axes import Response


def curvature(setup: Setup) -> float:
    """ψ²/16π², which the theory gives both axes of the paraboloid."""
    return (setup.psi_wf / (4 * math.pi)) ** 2


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MapFit(Fit):
    """The result of ``fit_map``. A fitted number has its value in ``.n`` and its error in ``.s``.

    Attributes
    ----------
    phi0 : fitted number
        The ``wf_angle`` at which the filter lines up with the axis, in rad, with the other knobs
        at zero. It is as measured: ``known_tilt`` is still in it.
    chi0 : fitted number
        The axis's z component at the filter, with the knobs at zero.
    known_tilt : float
        The part of ``phi0`` that the solenoids or the known ring explain, in rad.
    edm : fitted number
        The EDM that explains the rest of ``phi0``, in e·cm.
    edm_systematic : float
        The given systematic errors, in e·cm.
    edm_limit : float
        The 95% limit on the size of the EDM, in e·cm, with the systematic error.
    scale, scale_chi : fitted number
        The two curvatures over the one that the filter's field should give.
    floor : fitted number
        The squared strength at the minimum.
    decay_rate : fitted number or None
        Of the in-plane polarisation, in 1/s, if the fills of raw data were fitted with one.
    scatter : float
        The rms spread of φ0 between several maps beyond their errors, in rad. It is 0 for one map.
    label : str or None
        The name of this map, if it is one of several.
    chi2_reduced : float
        χ²/ndf. It has no meaning in an unweighted fit.
    ndf : int
        The number of points less that of parameters.
    setup : Setup
        The ring, with the settings that the data state.
    response
        How the knobs move the filter and the axis in that ring.
    data : xarray.Dataset
        For each point: the knobs, ``strength``, its ``square``, and the square's ``model``.
    """

    phi0: Uncertain = reported("rad", "filter angle at the minimum")
    chi0: Uncertain = reported("rad", "tilt of the axis along the beam")
    known_tilt: float = reported("rad", "part of phi0 that is known to be no EDM")
    edm: Uncertain = reported("e·cm", "if nothing else tilts the axis")
    edm_systematic: float = reported("e·cm", "from the given systematic error")
    edm_limit: float = reported("e·cm", "|edm| is below this at 95%")
    scale: Uncertain = reported("", "A over ψ²/16π²")
    scale_chi: Uncertain = reported("", "B over ψ²/16π²")
    floor: Uncertain = reported("", "C, the squared strength at the minimum")
    decay_rate: Uncertain = reported("1/s", "of the in-plane polarisation", default=None)
    chi2_reduced: float = reported("", "χ²/ndf")
    ndf: int = reported()
    setup: Setup
    response: Response
    scatter: float = 0.0
    label: str | None = None

    title = "Paraboloid fit of the map"

    def __post_init__(self) -> None:
        if self.label is None:  # a campaign gives one warning for all its maps
            super().__post_init__()

    @property
    def maps(self) -> tuple[MapFit, ...]:
        """Each map's own fit, in the order of the data. For one map that is this fit."""
        return (self,)

    @property
    def knobs(self) -> tuple[str, ...]:
        """The settings that the map was taken over, such as ``("wf_angle", "chi1")``."""
        return self.response.knobs

    @property
    def covariance(self) -> Floats:
        """Of ``phi0`` and ``chi0``, in rad², of shape (2, 2)."""
        # uncertainties.covariance_matrix sums in an order that changes from run to run.
        phi, chi = self.phi0.s, self.chi0.s
        both = math.nan
        if phi > 0 and chi > 0:
            one, other = self.phi0 / phi, self.chi0 / chi
            plus, minus = (
                math.fsum(part * part for part in total.error_components().values())
                for total in (one + other, one - other)
            )
            both = (plus - minus) / 4 * phi * chi
        return np.array([[phi**2, both], [both, chi**2]])

    @property
    def minimum(self) -> tuple[float, float]:
        """The values of the first two ``knobs`` at which the strength is least."""
        first, second = self.response.settings_at(self.phi0.n, -self.chi0.n)
        return float(first), float(second)

    def squared_strength(self, wf_angle: Any, chi1: Any) -> Floats:
        """The fitted paraboloid.

        Parameters
        ----------
        wf_angle, chi1 : array_like
            Values of the first two ``knobs``, whichever they are, in their own units.

        Returns
        -------
        numpy.ndarray
            The squared strength, with any other knobs at zero.
        """
        values = map(np.asarray, (wf_angle, chi1))
        u, v = self.response.axes(dict(zip(self.knobs[:2], values, strict=True)))
        bowl = self.scale.n * (u - self.phi0.n) ** 2 + self.scale_chi.n * (v + self.chi0.n) ** 2
        return curvature(self.setup) * bowl + self.floor.n

    def to_dict(self) -> dict[str, Any]:
        """The numbers as JSON data.

        Returns
        -------
        dict
            What every fit gives, and ``covariance``, ``knobs`` and ``edm_sign``.
        """
        covariance = [
            [x if math.isfinite(x) else None for x in r] for r in self.covariance.tolist()
        ]
        about = {"knobs": [*self.knobs], "edm_sign": self.setup.edm_sign}
        return super().to_dict() | {"covariance": covariance} | about
