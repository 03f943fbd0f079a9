"""A map's strengths: as they are given, or from the slopes or polarisations of its fills."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray

from ...errors import InputError
from ...kernels.arrays import Floats
from ...model.description import as_it_stands
from ...model.numbers import Rule, checked_number
from ...model.setup import Setup
from ..record import formatted
from ..samples import PHASES, labelled, usable_points, varying
from .from_curves import from_angles, from_polarisations
from .from_slopes import from_slopes
from .least_squares import NO_POLARISATION, Rates, Rows, grouped

SHARED = "strength_shared_"  # with a number: a part of strength_err that moves all points at once
_MEASURED = ("strength", "slope", "polarisation", "spin_y", "out_of_plane")
LEAVE_A_MAP_ALONE = (*PHASES, "harmonic", "rf_frequency", "amplification", "wf_length")
_WIDEST_PHASES = 8 * math.pi
_FRACTION = Rule("above 0 and at most 1", lambda value: (value > 0) & (value <= 1))


class Measured(NamedTuple):
    points: dict[str, Floats]  # the knobs, the strength and perhaps its error
    has_errors: bool  # that were given, and not found from a scatter
    has_scale: bool  # False if the strengths are too small by an unknown polarisation
    notes: list[str]
    problems: list[str]
    attributes: dict[str, Any]  # of the points
    per_jitter: Floats | None = None  # see Rates
    decay: Any = None
    is_raw: bool = False


def _measured(data: xarray.Dataset) -> str:
    name = next((name for name in _MEASURED if name in data.variables), None)
    if name == "spin_y" and "left" in data.variables:
        raise InputError(
            "the spin_y of a simulated fill is the truth, and no measurement: fit "
            "strength_from_counts(fills)"
        )
    if name is None or (name in _MEASURED[2:] and "time" not in data.variables):
        raise InputError(
            "fit_map needs strength, or slope against a phase, or polarisation against time, or "
            f"out_of_plane against time, but the data have {', '.join(map(str, data.variables))}"
        )
    return name


def free_settings(data: xarray.Dataset) -> tuple[str, ...]:
    """The settings that may vary in such data, or be lost, without being knobs."""
    is_raw = _measured(data) != "strength"
    return tuple(n for n in LEAVE_A_MAP_ALONE if not (is_raw and n == "amplification"))


def measured_strengths(
    data: xarray.Dataset, setup: Setup, knobs: Sequence[str], polarisation: float | None
) -> Measured:
    """One strength for each point of the map."""
    name = _measured(data)
    error = f"{name}_err" if f"{name}_err" in data.variables else None
    scatter = [] if error else [f"There is no {name}_err, so the errors come from the scatter."]
    if name == "strength":
        if polarisation is not None:
            raise InputError("polarisation is for slopes or polarisations: a strength needs none")
        shared = [n for n in map(str, data.variables) if n.startswith(SHARED) and error]
        points, notes = usable_points(data, [*knobs, name, *shared], error)
        has_scale = NO_POLARISATION not in str(data.attrs.get("notes"))
        return Measured(points, bool(error), has_scale, notes + scatter, [], data.attrs)
    if polarisation is not None:
        polarisation = checked_number("polarisation", polarisation, _FRACTION)
    setup = as_it_stands(setup)
    if not setup["amplification"]:
        raise InputError("amplification must not be 0 here: a strength has it divided out")
    settings, rows, in_plane, notes = _rows(data, knobs, name, error)
    if polarisation is not None and name == "out_of_plane":
        raise InputError("polarisation is for slopes or polarisations: an angle needs none")
    # A slope is that of the first instant, before a detuning or a sweep has had any effect.
    detuning = math.tau * abs(setup["detuning"])
    if name == "slope":
        rates = from_slopes(rows, polarisation)
    elif setup["sweep_rate"]:
        raise InputError("a strength needs fills at a fixed RF frequency: sweep_rate must be 0")
    elif setup["rf_frequency"] is not None or "rf_frequency" in data.variables:
        raise InputError(
            "with an rf_frequency, each point's detuning rests on a spin tune that no ring "
            "predicts well enough: give the detuning in its place, which is 0 on resonance, or fit "
            "strength_from_counts(fills)"
        )
    elif name == "out_of_plane":
        rates = from_angles(rows, detuning)
    else:
        rates = from_polarisations(rows, in_plane, detuning, polarisation)
    if detuning and name != "slope":
        notes.append(f"The detuning of {formatted(setup['detuning'])} Hz is taken out.")
    per_rate = 1 / (math.tau * setup.f_rev * abs(setup["amplification"]))
    points = settings | {"strength": rates.values * per_rate}
    if rates.errors is not None:
        shifts = [] if rates.shared is None else rates.shared * per_rate
        points["strength_err"] = np.hypot.reduce([rates.errors * per_rate, *shifts])
        points |= {f"{SHARED}{number}": shift for number, shift in enumerate(shifts, 1)}
    left_out, problems = _left_out(rates, settings)
    notes += [*rates.notes, *left_out, *scatter]
    kept = [*str(data.attrs.get("notes", "")).splitlines(), *notes]
    attributes = {key: value for key, value in data.attrs.items() if key not in ("call", "scan")}
    return Measured(
        points={name: values[rates.ok] for name, values in points.items()},
        has_errors=bool(error),
        has_scale=rates.has_scale,
        notes=notes,
        problems=problems,
        attributes=attributes | {"derived": "fit_map", "notes": "\n".join(kept)},
        per_jitter=None if rates.per_jitter is None else rates.per_jitter[rates.ok] * per_rate,
        decay=rates.decay,
        is_raw=True,
    )


def _rows(
    data: xarray.Dataset, knobs: Sequence[str], name: str, error: str | None
) -> tuple[dict[str, Floats], Rows, Rows | None, list[str]]:
    """The knobs at each point, the rows, those of the in-plane part if any, and notes."""
    phases = [phase for phase in PHASES if phase in data.variables and varying(data, phase)]
    if len(phases) > 1:
        raise InputError("the data vary with both rf_phase and spin_azimuth: keep one constant")
    labels = [label for label in ("fill", "harmonic") if label in data.variables]
    for label in labels:
        variable = data.variables[label]
        numbers = labelled(label, variable.values)[1]
        data = data.assign({label: (variable.dims, numbers.reshape(variable.shape))})
    times = [] if name == "slope" else ["time"]
    both = ["in_plane"] * (name == "polarisation" and "in_plane" in data.variables)
    if both and ("in_plane_err" in data.variables) != bool(error):
        raise InputError("give both polarisation_err and in_plane_err, or neither")
    both += ["in_plane_err"] * bool(both and error)
    flat, notes = usable_points(data, [*knobs, *phases, *labels, *times, name, *both], error)
    if not flat[name].size:
        raise InputError("every row has ok=False: there is nothing to fit")
    for column in (name, *both[:1]):
        _require_plausible(column, flat[column], flat.get(f"{column}_err"))
    point, first = grouped([flat[knob] for knob in knobs])
    phase = flat[phases[0]] if phases else np.zeros(point.size)
    if np.ptp(phase) > _WIDEST_PHASES:
        raise InputError(f"{phases[0]} is in rad, but spans {np.ptp(phase):g}: is it in degrees?")
    rows = Rows(
        point=point,
        fill=grouped([point, phase, *(flat[label] for label in labels)])[0],
        phase=phase,
        time=flat.get("time", np.zeros(point.size)),
        values=flat[name],
        sigma=_sigma(flat.get(f"{name}_err")),
    )
    in_plane = None
    if both:
        in_plane = rows._replace(values=flat["in_plane"], sigma=_sigma(flat.get("in_plane_err")))
    notes = [note.replace("points", "rows") for note in notes]
    if times and (lone := np.count_nonzero(np.bincount(rows.fill) == 1)):
        notes.append(
            f"{lone} of {rows.fill.max() + 1} fills have only one row, which says nothing: check "
            "their labels and phases."
        )
    return {knob: flat[knob][first] for knob in knobs}, rows, in_plane, notes


def _sigma(errors: Floats | None) -> Floats | None:
    """A tracked slope of exactly 0 has no error, and must not take all the weight."""
    return None if errors is None else np.maximum(errors, 1e-6 * errors.max())


def _require_plausible(name: str, values: Floats, errors: Floats | None) -> None:
    if errors is not None and (errors < 0).any():
        raise InputError(f"{name}_err must not be negative, but reaches {errors.min():g}")
    if errors is not None and not errors.any():
        raise InputError(f"{name}_err is 0 everywhere: leave it out")
    most = np.abs(values).max()
    if name == "out_of_plane" and np.quantile(np.abs(values), 0.95) > 2:
        raise InputError(f"{name} is in rad, within ±π/2, but reaches {most:g}: is it in degrees?")
    if name != "slope" and np.quantile(np.abs(values), 0.75) > 2:
        raise InputError(f"{name} is at most 1, but reaches {most:g}: is it in %?")


def _left_out(rates: Rates, settings: dict[str, Floats]) -> tuple[list[str], list[str]]:
    """A note on each reason for which points have no strength, and a problem if many have none."""
    notes, size = [], rates.values.size
    for reason, bad in rates.failures.items():
        if count := np.count_nonzero(bad):
            where = ", ".join(f"{knob} = {v[np.argmax(bad)]:.6g}" for knob, v in settings.items())
            notes.append(f"{count} of {size} points are left out, the first at {where}: {reason}.")
    if (kept := np.count_nonzero(rates.ok)) < min(size, 6):
        raise InputError(
            f"too few points have a strength. {' '.join(notes)} Rows make one point only if their "
            "settings are equal, and one fill only if their phases are too"
        )
    return notes, [f"only {kept} of {size} points have a strength"] * bool(kept < size / 2)
