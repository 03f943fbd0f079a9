"""From the spin tune at settings of two solenoids to the stable axis in them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import lmfit
import numpy as np
import uncertainties
import xarray

from ..errors import InputError
from ..kernels.arrays import Floats
from ..model.description import batched, beam, static
from ..model.dynamics.one_turn import orbit
from ..model.dynamics.stable_axis import one_turn
from ..model.setup import Setup
from .record import Fit, Uncertain, reported
from .samples import (
    also_varies,
    as_dataset,
    as_points,
    is_from,
    ring_behind,
    stated_settings,
    usable_points,
    varying,
)
from .solving import linear_solution, solve

_ANGLES = ("chi1", "chi2")
_FIELDS = {"chi1": "S1.field_integral", "chi2": "S2.field_integral"}
_TUNE, _CHANGE = "spin_tune", "spin_tune_change"
_SAME_RING = 0.01  # the largest difference of the fitted tune from the setup's
_UNEXPLAINED = 0.3  # of the data's spread, where there are no errors to judge by


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TuneMapFit(Fit):
    """The result of ``fit_tune_map``. Its ``data`` hold ``spin_tune_change`` and its ``model``.

    Attributes
    ----------
    axis_z1, axis_z2 : fitted number
        The stable axis's z component at S1 and at S2, with both solenoids off. On a lattice it is
        the component along the orbit there, which is what a solenoid measures.
    spin_tune : fitted number
        With both solenoids off. Its error is NaN if only changes were given.
    chi2_reduced : float
        χ²/ndf. It has no meaning if the tunes have no errors.
    ndf : int
        The number of points less that of parameters.
    setup : Setup
        The ring, with both solenoids off.
    """

    axis_z1: Uncertain = reported("", "axis along the beam at S1, both solenoids off")
    axis_z2: Uncertain = reported("", "the same at S2")
    spin_tune: Uncertain = reported("", "with both solenoids off")
    chi2_reduced: float = reported("", "χ²/ndf")
    ndf: int = reported()
    setup: Setup

    title = "Fit of the spin-tune map"


def _change(
    chi1: Floats, chi2: Floats, z1: float, z2: float, tune: float, coupling: float, sense: float
) -> Floats:
    """The exact change of the tune, formed without a difference of nearly equal numbers."""
    cosine, sine = math.cos(math.pi * tune), math.sin(math.pi * tune)
    c1, s1, c2, s2 = (f(chi / 2) for chi in (chi1, chi2) for f in (np.cos, np.sin))
    fall = (  # of cos πν
        cosine * (np.sin((chi1 + chi2) / 4) ** 2 + np.sin((chi1 - chi2) / 4) ** 2)
        + sense * sine * (z1 * s1 * c2 + z2 * c1 * s2)
        + coupling * s1 * s2
    )
    root = np.sqrt(np.maximum(sine * sine + fall * (2 * cosine - fall), 0))
    return 2 / math.pi * np.arctan(fall / (sine + np.copysign(root, sine)))


def _coupling(ring: Setup) -> float:
    """cos π(ν₁ − ν₂) in a flat ring, for the precessions of the two arcs between the solenoids."""
    # On the fixed orbit, since a thick solenoid as strong as this may leave no closed one.
    angles = np.array([0, math.pi, -math.pi])
    both = batched(ring, {"chi1": angles[:, None], "chi2": angles})
    w, *vector = one_turn(static(both), beam(both))[:4]
    half = math.pi * ring.spin_tune
    along = beam(ring).sense * np.dot(np.array(vector)[:, 0, 0], orbit(ring).axis)
    sign = np.sign(w[0, 0] * math.cos(half) + along * math.sin(half))  # q and -q are one rotation
    return float(sign * (w[1, 2] + w[2, 1] - w[1, 1] - w[2, 2]) / 4)


class _Scaled(NamedTuple):
    """Parameters and data are in units of ``reach`` and ``unit``, so of order 1."""

    tune: float
    reach: float
    unit: float
    coupling: float
    sense: float

    def change(self, chi1: Floats, chi2: Floats, z1: float, z2: float, shift: float = 0) -> Floats:
        z1, z2, tune = z1 * self.reach, z2 * self.reach, self.tune + shift * self.unit
        return shift + _change(chi1, chi2, z1, z2, tune, self.coupling, self.sense) / self.unit


class _TuneModel(lmfit.Model):
    def __init__(self, ring: Setup, tune: float, reach: float, unit: float, is_absolute: bool):
        scaled = _Scaled(tune, reach, unit, _coupling(ring), beam(ring).sense)
        names = ["z1", "z2", "shift"] if is_absolute else ["z1", "z2"]
        super().__init__(scaled.change, independent_vars=list(_ANGLES), param_names=names)
        self.slope = beam(ring).sense * reach / (math.tau * unit)

    def guess(self, data: Floats, weights: Floats | None, chi1: Floats, chi2: Floats) -> Any:
        columns = [self.slope * chi1, self.slope * chi2, np.ones_like(chi1)]
        rest = data - self.func(chi1, chi2, 0.0, 0.0)
        start = linear_solution(columns[: len(self.param_names)], rest, weights)
        return self.make_params(**dict(zip(self.param_names, start, strict=True)))


def _ring(data: xarray.Dataset, given: Setup | None) -> tuple[xarray.Dataset, Setup, list[str]]:
    """The data with each solenoid's whole rotation as its angle, and the ring with both off."""
    data, setup, notes = ring_behind(data, given)
    if missing := [a for a, f in _FIELDS.items() if not {a, f} & set(data.variables)]:
        as_dataset(data, missing, "fit_tune_map")
    for name in stated_settings(data, setup):
        if name not in (*_FIELDS, *_FIELDS.values()) and varying(data, name):
            raise also_varies(name)
    ring = setup.replace(**dict.fromkeys((*_FIELDS, *_FIELDS.values()), 0.0))
    if not orbit(ring).has_axis:
        raise InputError("with its solenoids off this ring has an integer tune, and no axis to fit")
    for names in _FIELDS.items():
        angle, field = (data.variables.get(n, xarray.Variable((), setup[n])) for n in names)
        if field.values.any():
            whole = angle + field * ring.solenoid_angle(1.0)
            data = data.drop_vars(names, errors="ignore").assign({"whole": whole})
            data = data.rename_dims({d: f"{d} axis" for d in names if d in data.dims})
            data = data.rename(whole=names[0])
    return data, ring, notes


def fit_tune_map(data: Any, setup: Setup | None = None) -> TuneMapFit:
    """Fit the spin tune against ``chi1`` and ``chi2`` for the axis's z component at S1 and S2.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
        ``chi1`` and ``chi2`` (rad), or ``"S1.field_integral"`` and ``"S2.field_integral"`` (T·m),
        and either the signed ``spin_tune`` or ``spin_tune_change``, its change from both solenoids
        off. The errors, if any, are in ``spin_tune_err`` or ``spin_tune_change_err``.
    setup : Setup, optional
        The ring, which says where the solenoids are. By default it is the data's own, or else
        ``cosy()``.

    Returns
    -------
    TuneMapFit
        With ``axis_z1``, ``axis_z2`` and ``spin_tune``.

    Examples
    --------
    >>> from spinkernel import cosy, spin_orbit
    >>> grid = np.linspace(-0.02, 0.02, 5)
    >>> tunes = spin_orbit(cosy(**{"D3.pitch": 1e-3}), scan={"chi1": grid, "chi2": grid})
    >>> print(f"{fit_tune_map(tunes).axis_z2.n:.4e}")
    -2.1324e-04
    """
    data = as_dataset(data, [], "fit_tune_map")
    given = [name for name in (_TUNE, _CHANGE) if name in data.variables]
    given = given[:1] if is_from(data, "fit_tune_map") else given
    if len(given) != 1:
        have = ", ".join(map(str, data.variables))
        raise InputError(f"fit_tune_map needs one of {_TUNE} and {_CHANGE}; the data have {have}")
    name, is_absolute = given[0], given == [_TUNE]
    errors = [n for n in (f"{_TUNE}_err", f"{_CHANGE}_err") if n in data.variables]
    error = f"{name}_err" if len(errors) > 1 else next(iter(errors), None)
    data, ring, notes = _ring(data, setup)
    points, left_out = usable_points(data, [*_ANGLES, name], error)
    chi1, chi2, sigma = points["chi1"], points["chi2"], points[error] if error else None
    _require_a_map(chi1, chi2, is_absolute)
    if sigma is not None and not sigma.all():
        raise InputError(f"{error} must be above 0, but point {np.argmin(sigma)} has 0")
    tune = points[name][np.argmin(np.hypot(chi1, chi2))] if is_absolute else ring.spin_tune
    values = points[name] - tune if is_absolute else points[name]
    reach, unit = np.hypot(chi1, chi2).max(), np.abs(values).max()
    if not unit:
        raise InputError(f"{name} is the same at every point: there is nothing to fit")

    model = _TuneModel(ring, tune, reach, unit, is_absolute)
    solution = solve(
        model, values / unit, None if sigma is None else sigma / unit, chi1=chi1, chi2=chi2
    )
    found, problems, fitted = solution.values, solution.problems, solution.result.best_fit * unit
    shift = found["shift"] * unit if is_absolute else uncertainties.ufloat(0.0, math.nan)
    if abs(tune + shift.n - ring.spin_tune) > _SAME_RING:
        problems.append(
            f"the tune is {tune + shift.n:.6g}, and the setup's {ring.spin_tune:.6g}: check the "
            "setup, and the sign of the tune"
        )
    if sigma is None and np.std(values - fitted) > _UNEXPLAINED * np.std(values):
        problems.append("the model does not describe the data: check signs, units and the setup")
    if not is_absolute:
        notes.append("The spin tune is not fitted: it is the setup's.")
    columns = {"chi1": chi1, "chi2": chi2, _CHANGE: values - shift.n, "model": fitted - shift.n}
    if is_absolute:
        columns[_TUNE] = points[_TUNE]
    if sigma is not None:
        columns[f"{_CHANGE}_err"] = sigma
    return TuneMapFit(
        axis_z1=found["z1"] * reach,
        axis_z2=found["z2"] * reach,
        spin_tune=tune + shift,
        chi2_reduced=solution.chi2_reduced,
        ndf=solution.ndf,
        setup=ring,
        data=as_points(columns, dict.fromkeys(_ANGLES, "rad"), data, ("fit_tune_map", {}), ring),
        result=solution.result,
        problems=tuple(problems),
        notes=(*left_out, *notes, *ring.notes),
    )


def _require_a_map(chi1: Floats, chi2: Floats, is_absolute: bool) -> None:
    if chi1.size < 3 + is_absolute:
        raise InputError(f"the map has {chi1.size} usable points, and needs {3 + is_absolute}")
    angles = np.column_stack([chi1, chi2])
    if np.linalg.matrix_rank(angles - is_absolute * angles.mean(axis=0), rtol=1e-7) < 2:
        raise InputError("the map's points are collinear: vary chi1 and chi2 independently")
    if np.abs(angles).max() > math.pi:
        raise InputError(f"chi1 and chi2 are in rad, up to π, but reach {np.abs(angles).max():g}")
