"""From a map of resonance strengths to the stable axis and the EDM."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray
from uncertainties import umath

from ...errors import InputError, one_of
from ...kernels.arrays import Floats
from ...model.caveats import caveats
from ...model.numbers import checked_flag
from ...model.setup import Setup, checked_setup
from ..raw.phases import jitter_note, jitter_of
from ..raw.strengths import Measured, free_settings, measured_strengths
from ..record import Uncertain, formatted
from ..samples import as_points, ring_behind, stated_settings, varying
from .axes import Response, knobs_in, require_filter, response_to
from .campaign import combined
from .known import known_tilt, systematic_errors, upper_limit
from .paraboloid import FORMS, ParaboloidModel
from .parts import maps_in
from .record import MapFit, curvature
from .surface import Surface, fit_surface

if TYPE_CHECKING:
    from ...budget.ranking import Budget

_MOST_SCALE = 10  # either way: a filter's field is known to better than a factor of 3
_MOST_RAW_SCALE = 3  # either way: here a scale also tests what the fit assumes of the fills
_MOST_RATIO = 2  # of the two scales, either way, in which the field cancels
_LEAST_POLARISATION = 0.3  # that may hide in the scale
_RADIAL_FIELDS = (
    "Any radial magnetic field in the ring tilts the axis just as an EDM does, and this fit "
    "cannot tell them apart."
)
_TAKEN_OFF = "The known ring's own tilt is taken off: the EDM is only as good as that ring."


class Map(NamedTuple):
    label: str
    data: xarray.Dataset
    setup: Setup | None


def fit_map(
    data: Any,
    setup: Setup | None = None,
    *,
    form: str = "elliptic",
    weighted: bool | None = None,
    tilt_systematic: float | Budget = 0.0,
    edm_systematic: float | Budget = 0.0,
    known: Setup | None = None,
    polarisation: float | None = None,
) -> MapFit:
    """Fit one map of resonance strengths, or several, for the stable axis, the EDM and its limit.

    The model is strength² = A (u − φ0)² + B (v + χ0)² + C, where u is the filter's angle and v
    the tilt of the axis along the beam that the knobs give. In ``cosy()``, u = ``wf_angle`` and
    v = ``chi1`` / (2 sin πν). The tilt from every solenoid is taken off the EDM.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame, or a list or dict of them
        As from ``read_map`` or ``resonance_strength``. Two or more settings that tilt the axis or
        the filter vary in it, such as ``wf_angle`` (rad) and ``chi1`` (rad) or
        ``"S1.field_integral"`` (T·m). A setting that is constant in it replaces the setup's. It
        holds ``strength``; or ``slope`` (1/s) against ``rf_phase`` or ``spin_azimuth`` (rad); or
        the vertical ``polarisation`` against ``time`` (s), perhaps with the ``in_plane`` one; or
        the angle ``out_of_plane`` (rad) against ``time``. Errors go in ``strength_err`` and so on,
        and points with a false ``ok`` are left out. A list, a dict or a column ``map`` gives
        several maps, which share the tilt and each have their own scale and floor.
    setup : Setup, optional
        The ring. By default it is the data's own, or else ``known``, or else ``cosy()``. Its EDM
        is not used, and its misalignments are not taken off.
    form : {"elliptic", "circular"}
        ``"circular"`` holds A = B.
    weighted : bool, optional
        Whether to use the errors, which is the default if the data have any. Otherwise the errors
        come from the scatter about the fit.
    tilt_systematic : float or Budget
        A systematic error of the axis's sideways tilt, in rad. It enters ``edm_limit``.
    edm_systematic : float or Budget
        A systematic error in e·cm, such as a budget's ``spread``, added to that in quadrature.
        Either takes a result of ``uncertainty_budget`` for ``"edm"`` or ``"axis_x"`` as it is.
    known : Setup, optional
        The ring as a survey or a lattice has it. The whole tilt that it has with no EDM, the roll
        of its filter included, is taken off the EDM. Its solenoids are set as the map's ring has
        them, and its filter must stand in the same place.
    polarisation : float, optional
        For slopes and polarisations: the beam's polarisation at the start of a fill, from 0 to 1.
        It sets the scale of the strengths, and not the place of the minimum.

    Returns
    -------
    MapFit
        With ``phi0``, ``chi0``, ``edm`` and ``edm_limit``. If ``ok`` is false, ``problems`` says
        why, and there is a warning. Of several maps, ``maps`` has each one's own fit, and
        ``scatter`` the spread of φ0 beyond their errors, which enters the error and the limit.

    Examples
    --------
    >>> from spinkernel import cosy, resonance_strength
    >>> grid = np.radians(np.linspace(-0.1, 0.1, 5))
    >>> surveyed = cosy(**{"D3.roll": 1e-3})
    >>> ring = surveyed.replace(edm=1e-18)
    >>> strengths = resonance_strength(ring, scan={"wf_angle": grid, "chi1": grid})
    >>> print(f"{fit_map(strengths).edm.n:.3e} {fit_map(strengths, known=surveyed).edm.n:.3e}")
    3.163e-19 1.000e-18
    """
    maps = [Map(label, part, setup) for label, part in maps_in(data).items()]
    errors = {"tilt_systematic": tilt_systematic, "edm_systematic": edm_systematic}
    return fit_maps(
        maps, form=form, weighted=weighted, known=known, polarisation=polarisation, **errors
    )


def fit_maps(
    maps: Sequence[Map],
    *,
    form: str,
    tilt_systematic: float | Budget,
    edm_systematic: float | Budget,
    known: Setup | None,
    **choices: Any,
) -> MapFit:
    """``fit_map``, for maps that may each be given a ring of their own."""
    choices |= {
        "form": one_of("form", form, FORMS),
        "systematics": systematic_errors(tilt_systematic, edm_systematic),
        "known": None if known is None else checked_setup(known),
    }
    if len(maps) == 1:
        return _fit_one(None, maps[0].data, maps[0].setup, **choices)
    fits = []
    for label, data, setup in maps:
        try:
            fits.append(_fit_one(label, data, setup, **choices))
        except InputError as error:
            is_stray = math.prod(data.sizes.values()) == 1
            why = "only one row has this label: is it mistyped?" if is_stray else error
            raise InputError(f"map {label}: {why}") from None
    return combined(fits)


def _fit_one(
    label: str | None,
    data: xarray.Dataset,
    setup: Setup | None,
    *,
    form: str,
    weighted: bool | None,
    systematics: tuple[float, float],
    known: Setup | None,
    polarisation: float | None,
) -> MapFit:
    model, (tilt_error, edm_error) = ParaboloidModel(form), systematics
    free = free_settings(data)
    if (given := known if setup is None else setup) is not None:
        require_filter(checked_setup(given))
    data, setup, notes = ring_behind(data, setup, free, known)
    response = response_to(knobs_in(data, setup, free), setup)
    stated = [
        n for n in stated_settings(data, setup) if n in response.knobs or not varying(data, n)
    ]
    taken_off, more = known_tilt(response.ring, known, {n: response.ring[n] for n in stated})
    notes += more
    measured = measured_strengths(data, setup, response.knobs, polarisation)
    if not curvature(setup):
        raise InputError("the filter's field is 0: there is nothing to fit")
    points, surface, more = _fitted(model, response, measured, weighted)
    weighted, notes = "square_err" in surface.columns, notes + more
    phi0, chi0, solution, problems = surface.phi0, surface.chi0, surface.solution, surface.problems
    scales = [value / curvature(setup) for value in surface.curvatures]
    if impossible := _impossible(scales[0], scales[1], measured):
        problems.append(impossible)
    elif measured.has_scale and any(abs(x.n - 1) > 0.2 + 3 * x.s for x in scales):
        notes.append("The scale is far from 1: check the units, and the filter's field.")
    if not response.tilt_per_edm:
        notes.append("An EDM does not tilt this ring's axis at the filter, so the map shows none.")
    if response.knobs != ("wf_angle", "chi1"):
        notes.append(f"The map is over {' and '.join(response.knobs)}.")

    edm_per_tilt = 1 / response.tilt_per_edm if response.tilt_per_edm else math.nan
    edm = umath.tan(phi0 - taken_off) * edm_per_tilt
    systematic = math.hypot(tilt_error * edm_per_tilt, edm_error)
    notes = [*measured.notes, *notes, *caveats(setup, response.knobs)]
    notes += [*str(data.attrs.get("notes", "")).splitlines(), _RADIAL_FIELDS]
    notes += [] if known is None else [_TAKEN_OFF, *known.notes]
    units = dict(zip(response.knobs, response.units, strict=True))
    options = {"form": form, "weighted": weighted, "known": known and known.to_json()}
    call = "fit_map", options | {"tilt_systematic": tilt_error, "edm_systematic": edm_error}
    source = data.copy()
    source.attrs = measured.attributes
    return MapFit(
        phi0=phi0,
        chi0=chi0,
        known_tilt=taken_off,
        edm=edm,
        edm_systematic=systematic,
        edm_limit=upper_limit(edm.n, math.hypot(edm.s, systematic)),
        scale=scales[0],
        scale_chi=scales[1],
        floor=surface.floor,
        decay_rate=measured.decay,
        label=label,
        chi2_reduced=solution.chi2_reduced,
        ndf=solution.ndf,
        setup=setup,
        response=response,
        data=as_points(points | surface.columns, units, source, call, setup),
        result=solution.result,
        problems=(*measured.problems, *problems),
        notes=tuple(dict.fromkeys(notes)),
    )


def _fitted(
    model: ParaboloidModel, response: Response, measured: Measured, weighted: bool | None
) -> tuple[dict[str, Floats], Surface, list[str]]:
    """The points with their final errors, their surface, and notes."""
    points, notes = measured.points, list[str]()
    has_errors = "strength_err" in points
    if weighted is not None and checked_flag("weighted", weighted) and not has_errors:
        raise InputError("a weighted fit needs strength_err, which these data do not have")
    if not has_errors or (weighted is not None and not weighted):
        return points, fit_surface(model, response, points, False), notes
    if measured.per_jitter is not None:
        points, notes = _with_jitter(model, response, points, measured.per_jitter)
    surface = fit_surface(model, response, points, True)
    if surface.problems and weighted is None and not measured.has_errors:
        # The scatter within the fills says too little about the errors of their strengths.
        return measured.points, fit_surface(model, response, measured.points, False), []
    return points, surface, notes


def _with_jitter(
    model: ParaboloidModel, response: Response, points: dict[str, Floats], per_jitter: Floats
) -> tuple[dict[str, Floats], list[str]]:
    """The points, with errors that hold as much error of the phases as their scatter shows."""

    def at(jitter: float) -> dict[str, Floats]:
        return points | {"strength_err": np.hypot(points["strength_err"], jitter * per_jitter)}

    def chi2_at(jitter: float) -> float:
        return fit_surface(model, response, at(jitter), True).solution.result.chisqr

    jitter = jitter_of(chi2_at, per_jitter.size - len(model.param_names))
    return at(jitter), [jitter_note(jitter)] * bool(jitter)


def _impossible(scale: Uncertain, scale_chi: Uncertain, measured: Measured) -> str | None:
    """Why no filter can give these curvatures, if none can. It is nearly always a unit."""

    def is_below(small: Uncertain, large: Uncertain) -> bool:
        gap = large - small
        return bool(gap.n > 3 * gap.s)

    if not (scale.n > 0 and scale_chi.n > 0):
        return None
    has_scale = measured.has_scale
    least = 1 / _MOST_SCALE * (1 if has_scale else _LEAST_POLARISATION**2)
    shown = f"the scales are {formatted(scale)} and {formatted(scale_chi)}"
    if is_below(_MOST_RATIO * scale, scale_chi) or is_below(_MOST_RATIO * scale_chi, scale):
        return f"{shown}, and should be equal: check the units of the knobs, and the ring"
    if any(is_below(x, least) or is_below(_MOST_SCALE, x) for x in (scale, scale_chi)):
        more = "" if has_scale else ", and give the polarisation"
        return f"{shown}, and should be near 1: check the units and the filter's field{more}"
    mean = math.sqrt(scale.n * scale_chi.n)
    if measured.is_raw and (mean > _MOST_RAW_SCALE or (has_scale and mean < 1 / _MOST_RAW_SCALE)):
        return (
            f"{shown}, and should be near 1: check the units, the filter's field and the "
            "polarisation, or else the fills do not move as the fit assumes"
        )
    return None
