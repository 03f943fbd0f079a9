"""From the spin tune at settings of two solenoids to the stable axis in them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import uncertainties
import xarray

from ..errors import InputError
from ..kernels.arrays import Floats
from ..model.description import as_it_stands
from ..model.dynamics.one_turn import orbit
from ..model.numbers import checked_flag
from ..model.setup import Setup
from .record import Fit, Uncertain, formatted, reported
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
from .solving import Solution, solve
from .tune_model import ReleasedChange, TuneModel

_ANGLES = ("chi1", "chi2")
_FIELDS = {"chi1": "S1.field_integral", "chi2": "S2.field_integral"}
_TUNE, _CHANGE = "spin_tune", "spin_tune_change"
_CALIBRATIONS = ("calibration1", "calibration2")
_MOST_CALIBRATION = 2  # either way
_SAME_RING = 0.01  # the largest difference of the fitted tune from the setup's
_UNEXPLAINED = 0.3  # of the data's spread, where there are no errors to judge by
_TuneModel, _Scaled = TuneModel, ReleasedChange  # as the pickles of earlier releases name them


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
    calibration1, calibration2 : fitted number or None
        Each solenoid's true rotation over its stated one, if ``calibrate`` was asked for.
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
    calibration1: Uncertain = reported("", "true rotation in S1 over the stated one", default=None)
    calibration2: Uncertain = reported("", "the same in S2", default=None)
    chi2_reduced: float = reported("", "χ²/ndf")
    ndf: int = reported()
    setup: Setup

    title = "Fit of the spin-tune map"


def _with_knobs_resolved(data: xarray.Dataset, setup: Setup) -> tuple[xarray.Dataset, Setup]:
    """The data with the whole values of the solenoids that knobs drive, in place of those knobs."""
    fields = {at: n for n in (*_FIELDS, *_FIELDS.values()) if (at := setup._addresses.find(n))}
    drives = setup._wiring.drives
    knobs = [k for k in drives if (setup[k] or k in data) and fields.keys() & drives[k].keys()]
    wholes: dict[str, Any] = {}
    for knob in knobs:
        if knob in data and varying(data, knob) and drives[knob].keys() - fields.keys():
            raise also_varies(knob, ", which drives more than S1 and S2")
        for place in drives[knob].keys() & fields.keys():
            own, turned = (
                data.variables.get(n, xarray.Variable((), setup[n])) for n in (fields[place], knob)
            )
            wholes[fields[place]] = wholes.get(fields[place], own) + drives[knob][place] * turned
    data = data.drop_vars([*wholes, *knobs], errors="ignore")
    data = data.assign({f"whole {name}": values for name, values in wholes.items()})
    data = data.rename_dims({name: f"{name} axis" for name in wholes if name in data.dims})
    data = data.rename({f"whole {name}": name for name in wholes})
    return data, as_it_stands(setup) if knobs else setup


def _ring(data: xarray.Dataset, given: Setup | None) -> tuple[xarray.Dataset, Setup, list[str]]:
    """The data with each solenoid's whole rotation as its angle, and the ring with both off."""
    data, setup, notes = ring_behind(data, given)
    data, setup = _with_knobs_resolved(data, setup)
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


def fit_tune_map(data: Any, setup: Setup | None = None, *, calibrate: bool = False) -> TuneMapFit:
    """Fit the spin tune against ``chi1`` and ``chi2`` for the axis's z component at S1 and S2.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
        ``chi1`` and ``chi2`` (rad), or ``"S1.field_integral"`` and ``"S2.field_integral"`` (T·m),
        and either the signed ``spin_tune`` or ``spin_tune_change``, its change from both solenoids
        off. The errors, if any, are in ``spin_tune_err`` or ``spin_tune_change_err``.
    setup : Setup, optional
        The ring, which says where the solenoids are and what they do to its orbit. By default it
        is the data's own, or else ``cosy()``.
    calibrate : bool
        Whether to fit each solenoid's true rotation over its stated one too. That takes three or
        more values of each. A solenoid's ``field_error`` in the setup is then not used.

    Returns
    -------
    TuneMapFit
        With ``axis_z1``, ``axis_z2`` and ``spin_tune``, and perhaps ``calibration1`` and
        ``calibration2``.

    Examples
    --------
    >>> from spinkernel import cosy, spin_orbit
    >>> grid = np.linspace(-0.02, 0.02, 5)
    >>> tunes = spin_orbit(cosy(**{"D3.pitch": 1e-3}), scan={"chi1": grid, "chi2": grid})
    >>> print(f"{fit_tune_map(tunes).axis_z2.n:.4e}")
    -2.1324e-04
    """
    data, calibrate = as_dataset(data, [], "fit_tune_map"), checked_flag("calibrate", calibrate)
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
    names = ["z1", "z2", *["shift"] * is_absolute]
    if lack := _lack(chi1, chi2, is_absolute, calibrate):
        raise InputError(lack)
    if sigma is not None and not sigma.all():
        raise InputError(f"{error} must be above 0, but point {np.argmin(sigma)} has 0")
    tune = points[name][np.argmin(np.hypot(chi1, chi2))] if is_absolute else ring.spin_tune
    values = points[name] - tune if is_absolute else points[name]
    reach, unit = np.hypot(chi1, chi2).max(), np.abs(values).max()
    if not unit:
        raise InputError(f"{name} is the same at every point: there is nothing to fit")

    # No setup knows the closed orbit exactly, and its slope in a solenoid adds terms in χ².
    is_wide = ring.orbit == "closed" and _shows_second_order(chi1, chi2, is_absolute)
    of_orbit = ["square1", "square2", "product"] * is_wide
    if ring.orbit == "closed" and not is_wide:
        notes.append("These few points cannot check the setup's orbit, which is taken as exact.")

    def solved(calibrate: bool) -> Solution:
        stated = ring.replace(**{"S1.field_error": 0, "S2.field_error": 0}) if calibrate else ring
        # A calibration has the same effect as the two squares.
        more = [*_CALIBRATIONS, *of_orbit[2:]] if calibrate else of_orbit
        model = TuneModel(stated, tune, reach, unit, [*names, *more])
        return _solved(model, chi1, chi2, values / unit, None if sigma is None else sigma / unit)

    solution = solved(calibrate)
    found, problems, fitted = solution.values, solution.problems, solution.result.best_fit * unit
    shift = found["shift"] * unit if is_absolute else uncertainties.ufloat(0.0, math.nan)
    if abs(tune + shift.n - ring.spin_tune) > _SAME_RING:
        problems.append(
            f"the tune is {tune + shift.n:.6g}, and the setup's {ring.spin_tune:.6g}: check the "
            "setup, and the sign of the tune"
        )
    if sigma is None and np.std(values - fitted) > _UNEXPLAINED * np.std(values):
        problems.append("the model does not describe the data: check signs, units and the setup")
    if calibrate:
        if not _are_possible(found[name].n for name in _CALIBRATIONS):
            problems.append(f"{_shown(found)}: check their units and signs")
    elif not _lack(chi1, chi2, is_absolute, True):
        calibrated = solved(True).values
        if _needs_calibration(found, calibrated):
            problems.append(f"{_shown(calibrated)}, which moves the axis: give calibrate=True")
    if not is_absolute:
        notes.append("The spin tune is not fitted: it is the setup's.")
    columns = {"chi1": chi1, "chi2": chi2, _CHANGE: values - shift.n, "model": fitted - shift.n}
    if is_absolute:
        columns[_TUNE] = points[_TUNE]
    if sigma is not None:
        columns[f"{_CHANGE}_err"] = sigma
    call = "fit_tune_map", {"calibrate": True} if calibrate else {}
    return TuneMapFit(
        axis_z1=found["z1"] * reach,
        axis_z2=found["z2"] * reach,
        spin_tune=tune + shift,
        calibration1=found.get("calibration1"),
        calibration2=found.get("calibration2"),
        chi2_reduced=solution.chi2_reduced,
        ndf=solution.ndf,
        setup=ring,
        data=as_points(columns, dict.fromkeys(_ANGLES, "rad"), data, call, ring),
        result=solution.result,
        problems=tuple(problems),
        notes=(*left_out, *notes, *ring.notes),
    )


def _solved(
    model: TuneModel, chi1: Floats, chi2: Floats, values: Floats, sigma: Floats | None
) -> Solution:
    """What the ring adds depends a little on the calibrations, so the fit is made again at them."""
    factors = np.ones(2)
    for _ in range(3):
        excess = model.excess(factors[0] * chi1, factors[1] * chi2)
        solution = solve(model, values, sigma, chi1=chi1, chi2=chi2, excess=excess)
        if _CALIBRATIONS[0] not in solution.values or not excess.any():
            break
        factors = np.array([solution.values[name].n for name in _CALIBRATIONS])
        if not _are_possible(factors):
            break
    return solution


def _shows_second_order(chi1: Floats, chi2: Floats, is_absolute: bool) -> bool:
    x, y = (chi / np.abs(chi).max() for chi in (chi1, chi2))
    columns = np.array([x, y, x * x, y * y, x * y, *[np.ones_like(x)] * is_absolute])
    return bool(x.size > len(columns) == np.linalg.matrix_rank(columns, rtol=1e-7))


def _are_possible(calibrations: Any) -> bool:
    return all(1 / _MOST_CALIBRATION < factor < _MOST_CALIBRATION for factor in calibrations)


def _shown(found: dict[str, Uncertain]) -> str:
    first, second = (formatted(found[name]) for name in _CALIBRATIONS)
    return f"the solenoids turn the spin {first} and {second} times as far as stated"


def _needs_calibration(plain: dict[str, Uncertain], calibrated: dict[str, Uncertain]) -> bool:
    """Whether a calibration clearly moves the axis, which the residuals alone may not show."""
    for z, name in zip(("z1", "z2"), _CALIBRATIONS, strict=True):
        move, factor = abs(calibrated[z].n - plain[z].n), calibrated[name]
        is_clear = move > 5 * calibrated[z].s or abs(factor.n - 1) > max(5 * factor.s, 1e-3)
        if is_clear and move > max(plain[z].s, 1e-7):  # rounding moves exact data by less
            return True
    return False


def _lack(chi1: Floats, chi2: Floats, is_absolute: bool, calibrate: bool) -> str | None:
    """Why these points cannot be fitted, if they cannot."""
    if chi1.size < (needed := 3 + is_absolute + 2 * calibrate):
        return f"the map has {chi1.size} usable points, and needs {needed}"
    angles = np.column_stack([chi1, chi2])
    if np.linalg.matrix_rank(angles - is_absolute * angles.mean(axis=0), rtol=1e-7) < 2:
        return "the map's points are collinear: vary chi1 and chi2 independently"
    if np.abs(angles).max() > math.pi:
        return f"chi1 and chi2 are in rad, up to π, but reach {np.abs(angles).max():g}"
    if calibrate and min(np.unique(chi).size for chi in angles.T) < 3:
        return "a calibration needs three or more values each of chi1 and chi2"
    return None
