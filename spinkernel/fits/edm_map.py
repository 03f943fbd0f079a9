"""From a map of resonance strengths to the stable axis and the EDM."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray
from uncertainties import umath

from ..errors import InputError, one_of
from ..kernels.table import Floats
from ..model.numbers import NOT_NEGATIVE, checked_flag, checked_number
from ..model.setup import Setup, batched, beam, orbit, units_and_rules
from ..model.tilt import PROBE, tilt, tilt_from_solenoids, tilt_per_edm
from .paraboloid import FORMS, ParaboloidModel, errors_of_squares, with_small_angle_error
from .record import Fit, Uncertain, reported
from .solving import as_dataset, as_points, setup_behind, solve, usable_points

_ANGLES = ("wf_angle", "chi1")
_LEAVE_THE_MAP_ALONE = (*_ANGLES, "rf_phase", "harmonic", "amplification", "wf_length")
_WIDEST = 0.2  # rad, where the paraboloid is 1% off
_RADIAL_FIELDS = (
    "Any radial magnetic field in the ring tilts the axis just as an EDM does, and this fit "
    "cannot tell them apart."
)


class _Response(NamedTuple):
    """How the stable axis at the filter answers to small changes."""

    phi_per_chi1: float
    chi_per_chi1: float
    tilt_per_edm: float
    phi_from_chi2: float


def _response(setup: Setup) -> _Response:
    ring = setup.replace(edm=0.0, chi1=0.0)
    probed = batched(ring, {"chi1": np.array([PROBE, -PROBE])})
    phi, z = tilt(probed), beam(ring).sense * orbit(probed).axis[2]
    return _Response(
        phi_per_chi1=(phi[0] - phi[1]) / (2 * PROBE),
        chi_per_chi1=(z[0] - z[1]) / (2 * PROBE),
        tilt_per_edm=tilt_per_edm(ring),
        phi_from_chi2=tilt_from_solenoids(ring),
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MapFit(Fit):
    """The result of ``fit_map``. In its ``data``, ``model`` is the fitted strength squared."""

    phi0: Uncertain = reported("rad", "filter angle at the minimum")
    chi0: Uncertain = reported("rad", "tilt of the axis along the beam")
    edm: Uncertain = reported("e·cm", "if nothing else tilts the axis")
    edm_systematic: float = reported("e·cm", "from the given systematic error of the tilt")
    edm_limit: float = reported("e·cm", "|edm| is below this at 95%")
    scale: Uncertain = reported("", "A over ψ²/16π²")
    scale_chi: Uncertain = reported("", "B over ψ²/16π²")
    floor: Uncertain = reported("", "C, the squared strength at the minimum")
    chi2_reduced: float = reported("", "χ²/ndf")
    ndf: int = reported()
    setup: Setup
    response: _Response

    title = "Paraboloid fit of the map"

    @property
    def covariance(self) -> Floats:
        """Of ``phi0`` and ``chi0``, in rad², of shape (2, 2)."""
        # uncertainties.covariance_matrix sums in an order that changes from run to run.
        phi, chi = self.phi0.derivatives, self.chi0.derivatives
        both = math.fsum(phi[x] * chi[x] * x.s**2 for x in phi.keys() & chi.keys())
        return np.array([[self.phi0.s**2, both], [both, self.chi0.s**2]])

    @property
    def minimum(self) -> tuple[float, float]:
        """The ``wf_angle`` and ``chi1`` at which the strength is least."""
        chi1 = -self.chi0.n / self.response.chi_per_chi1
        return self.phi0.n + self.response.phi_per_chi1 * chi1, chi1

    def squared_strength(self, wf_angle: Any, chi1: Any) -> Floats:
        """The fitted paraboloid."""
        u, v = _axes(self.response, np.asarray(wf_angle), np.asarray(chi1))
        bowl = self.scale.n * (u - self.phi0.n) ** 2 + self.scale_chi.n * (v + self.chi0.n) ** 2
        return _curvature(self.setup) * bowl + self.floor.n

    def to_dict(self) -> dict[str, Any]:
        covariance = [
            [x if math.isfinite(x) else None for x in r] for r in self.covariance.tolist()
        ]
        return super().to_dict() | {"covariance": covariance, "edm_sign": self.setup.edm_sign}


def _axes(response: _Response, wf_angle: Floats, chi1: Floats) -> tuple[Floats, Floats]:
    return wf_angle - response.phi_per_chi1 * chi1, response.chi_per_chi1 * chi1


def _curvature(setup: Setup) -> float:
    return (setup.psi_wf / (4 * math.pi)) ** 2


def _require_a_surface(model: ParaboloidModel, u: Floats, v: Floats) -> None:
    parameters = len(model.param_names)
    if u.size <= parameters:
        raise InputError(
            f"the map has too few usable points: {u.size}, and this form needs {parameters + 1}"
        )
    u, v = ((x - x.mean()) / (np.ptp(x) or 1) for x in (u, v))
    if np.linalg.matrix_rank(np.column_stack([u, v]), rtol=1e-7) < 2:
        raise InputError("the map's points are collinear: vary wf_angle and chi1 independently")
    if np.linalg.matrix_rank(np.column_stack(model.columns(u, v)), rtol=1e-7) < parameters:
        raise InputError(
            "the map's points do not determine a paraboloid: they lie on two lines or on one "
            "ellipse. Use at least three values each of wf_angle and chi1"
        )


def _upper_limit(value: float, error: float) -> float:
    """The size that the true value is below at 95%, for a Gaussian error and a flat prior."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    if not (math.isfinite(value) and 0 < error < math.inf):
        return math.nan
    pull = abs(value) / error
    return abs(value) + error * brentq(lambda k: ndtr(k) - ndtr(-k - 2 * pull) - 0.95, 1.6, 2.0)


def fit_map(
    data: xarray.Dataset,
    setup: Setup | None = None,
    *,
    form: str = "elliptic",
    weighted: bool | None = None,
    tilt_systematic: float = 0.0,
) -> MapFit:
    """Fit strength² = A (wf_angle − φ0)² + B (chi1 / (2 sin πν) + χ0)² + C, and find the EDM.

    ``data`` holds ``wf_angle``, ``chi1``, ``strength`` and perhaps ``strength_err``, as from
    ``resonance_strength`` or ``read_map``. ``setup`` defaults to the data's own, or else to
    ``cosy()``; its EDM is not used. ``form="circular"`` holds A = B. The fit is ``weighted`` by
    default if there are errors. ``tilt_systematic`` (rad) enters ``edm_limit``.

    >>> from spinkernel import cosy, resonance_strength
    >>> grid = np.radians(np.linspace(-0.1, 0.1, 5))
    >>> strengths = resonance_strength(cosy(edm=1e-18), scan={"wf_angle": grid, "chi1": grid})
    >>> fit = fit_map(strengths)
    >>> print(f"{fit.phi0.n:.4e} {fit.edm.n:.4e}")
    3.0537e-04 1.0000e-18
    """
    model = ParaboloidModel(one_of("form", form, FORMS))
    tilt_systematic = checked_number("tilt_systematic", tilt_systematic, NOT_NEGATIVE)
    data = as_dataset(data, [*_ANGLES, "strength"], "fit_map")
    has_errors = "strength_err" in data
    weighted = has_errors if weighted is None else checked_flag("weighted", weighted)
    if weighted and not has_errors:
        raise InputError("a weighted fit needs strength_err, which these data do not have")
    setup, notes = setup_behind(data, setup, _LEAVE_THE_MAP_ALONE)
    units_and_rules(setup, _ANGLES)  # raises if the ring has no filter or no S1
    error = "strength_err" if has_errors else None
    if not has_errors:
        notes.append("There is no strength_err, so the errors come from the scatter about the fit.")
    points, left_out = usable_points(data, [*_ANGLES, "strength"], error)
    response = _response(setup)
    if not abs(response.chi_per_chi1) > 1e-6:
        raise InputError("in this ring chi1 does not tilt the axis along the beam at the filter")
    u, v = _axes(response, points["wf_angle"], points["chi1"])
    _require_a_surface(model, u, v)
    unit = np.abs(points["strength"]).max()
    if not unit or not _curvature(setup):
        raise InputError("every strength is 0, or the filter's field is: there is nothing to fit")

    # Noise adds its variance to a square, which would lift the minimum.
    sigma = points.get("strength_err", np.zeros_like(u)) / unit
    squares = (points["strength"] / unit) ** 2 - sigma**2
    span = max(np.ptp(u), np.ptp(v)) / 2
    scaled = {"u": (u - u.mean()) / span, "v": (v - v.mean()) / span}
    reach = float(np.hypot(u, v).max())
    errors = errors_of_squares(model, squares, sigma, reach, **scaled) if weighted else None
    solution = solve(model, squares, errors, **scaled)

    found, problems = with_small_angle_error(model, solution, span, **scaled), solution.problems
    phi0, chi0 = found["u0"] * span + u.mean(), -(found["v0"] * span + v.mean())
    a, b = found["a"], found["a" if model.is_circular else "b"]
    if min(a.n - 3 * a.s, b.n - 3 * b.s) <= 0:
        problems.append("the map has no significant minimum")
    elif not (u.min() <= phi0.n <= u.max() and v.min() <= -chi0.n <= v.max()):
        problems.append("the minimum lies outside the map, so it is extrapolated")
    if reach > _WIDEST:
        problems.append(f"angles reach {reach:.2g} rad, where the map is no paraboloid (units?)")
    per_curvature = (unit / span) ** 2 / _curvature(setup)
    if abs(a.n * per_curvature - 1) > 0.2 + 3 * a.s * per_curvature:
        notes.append("The scale is far from 1: check the units, and the filter's field.")
    edm_per_tilt = 1 / response.tilt_per_edm if response.tilt_per_edm else math.nan
    edm = umath.tan(phi0 - response.phi_from_chi2) * edm_per_tilt
    systematic = tilt_systematic * abs(edm_per_tilt)
    columns = points | {"square": squares * unit**2, "model": solution.result.best_fit * unit**2}
    given_notes = str(data.attrs.get("notes", "")).splitlines()
    if errors is not None:
        columns["square_err"] = errors * unit**2
    return MapFit(
        phi0=phi0,
        chi0=chi0,
        edm=edm,
        edm_systematic=systematic,
        edm_limit=_upper_limit(edm.n, math.hypot(edm.s, systematic)),
        scale=a * per_curvature,
        scale_chi=b * per_curvature,
        floor=found["c"] * unit**2,
        chi2_reduced=solution.chi2_reduced,
        ndf=solution.ndf,
        setup=setup,
        response=response,
        data=as_points(columns, dict.fromkeys(_ANGLES, "rad"), data),
        result=solution.result,
        problems=tuple(problems),
        notes=tuple(dict.fromkeys([*left_out, *notes, *setup.notes, *given_notes, _RADIAL_FIELDS])),
    )
