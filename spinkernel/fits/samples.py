"""Taking flat samples, and the ring behind them, out of a user's data."""

import json
import sys
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray

from ..errors import InputError
from ..kernels.arrays import Floats, Integers
from ..model.description import is_setting, units_and_rules
from ..model.elements import Element
from ..model.numbers import settings_of
from ..model.presets import cosy
from ..model.setup import Setup, checked_setup
from ..scans.results import lost_settings, setup_of
from ..text import plain_text
from ..units import unit_size

PHASES = ("rf_phase", "spin_azimuth")
_MEASURED = ("strength", "slope", "polarisation", "time", "ok", "map", "fill")
CHOICES = ("particle", "edm_sign", "clockwise")  # of a setup, and no numbers
_OF_THE_DRIVER = ("rf_phase", "harmonic", "detuning", "sweep_rate", "amplification", "rf_frequency")
_OF_THE_FILTER = ("angle", "length", "e_integral", "b_integral")
_UNITS = {"time": "s", "slope": "1/s", "slope_err": "1/s"} | dict.fromkeys(
    ("spin_azimuth", "out_of_plane", "out_of_plane_err"), "rad"
)


def as_dataset(data: Any, needed: Sequence[str], function: str) -> xarray.Dataset:
    """A Dataset or a DataFrame as a Dataset that has the needed variables."""
    if isinstance(data, sys.modules["pandas"].DataFrame):
        columns = {name: data.index.get_level_values(name) for name in data.index.names if name}
        columns |= {name: data[name] for name in data}
        data = xarray.Dataset({str(name): ("point", c.to_numpy()) for name, c in columns.items()})
    if not isinstance(data, xarray.Dataset):
        raise InputError(f"{function} needs a Dataset or a DataFrame, not a {type(data).__name__}")
    if missing := [name for name in needed if name not in data.variables]:
        found = ", ".join(map(str, data.variables))
        raise InputError(f"{function} needs {' and '.join(missing)}, but the data have {found}")
    return data


def usable_points(
    data: xarray.Dataset, names: Sequence[str], error: str | None
) -> tuple[dict[str, Floats], list[str]]:
    """The named variables, flat, without the points that are not ``ok``, and a note on those."""
    wanted = [*names, *([error] if error else []), *(["ok"] if "ok" in data else [])]
    sizes = {dim: size for name in wanted for dim, size in data.variables[name].sizes.items()}
    flat = {name: data.variables[name].set_dims(sizes).values.reshape(-1) for name in wanted}
    ok = flat.pop("ok", np.ones(flat[names[0]].size, np.bool_)).astype(np.bool_)
    for name, values in flat.items():
        if values.dtype.kind not in "iuf":
            raise InputError(f"{name} must hold numbers, not values of type {values.dtype}")
        allowed = np.isfinite(values) & (values >= 0) if name == error else np.isfinite(values)
        if (bad := ok & ~allowed).any():
            wording = "finite and not negative" if name == error else "finite"
            index = int(np.argmax(bad))
            raise InputError(f"{name} must be {wording}, but point {index} has {values[index]}")
    if not (left_out := ok.size - np.count_nonzero(ok)):
        return {name: values.astype(np.float64) for name, values in flat.items()}, []
    notes = [f"{left_out} of {ok.size} points have ok=False and are left out."]
    return {name: values[ok].astype(np.float64) for name, values in flat.items()}, notes


def varying(data: xarray.Dataset, name: Any) -> bool:
    """Whether a variable takes more than one value."""
    values = data.variables[name].values
    return values.size > 1 and bool((values != values.flat[0]).any())


def labelled(name: str, values: Any) -> tuple[list[str], Integers]:
    """The distinct labels in the order in which they first come, and each value's place in them.

    Spaces of any kind and number count as one, since they look the same.
    """
    import pandas

    places, written = pandas.factorize(np.ravel(values))
    if (places < 0).any():
        raise InputError(f"{name} must name every row, but row {np.argmin(places)} has none")
    plain = [plain_text(f"{x:.15g}" if isinstance(x, float) else str(x)) for x in written]
    merged, labels = pandas.factorize(np.array(plain, object))
    return list(labels), merged[places]


def element_units() -> dict[str, str]:
    """The unit of each parameter that some kind of element has."""
    fields = (item for kind in Element._kinds.values() for item in settings_of(kind).items())
    return {name: field.metadata["unit"] for name, field in fields}


def stated_settings(data: xarray.Dataset, setup: Setup) -> list[str]:
    """The variables that are numeric settings of the ring."""
    return [name for name in map(str, data.variables) if is_setting(setup, name)]


def _usual_name(setup: Setup, name: str) -> str:
    """``chi1`` for ``S1.angle``. The case of an element's name counts only if it has to."""
    element, _, parameter = name.rpartition(".")
    if name in ("chi1", "chi2", "wf_angle"):
        units_and_rules(setup, [name])  # raises if the ring has no such element
    if not element and not is_setting(setup, name):
        alike = [k for k in setup._addresses.knob_units if k.casefold() == name.casefold()]
        return alike[0] if len(alike) == 1 and name not in _MEASURED else name
    if not element or parameter not in element_units():
        return name
    if not is_setting(setup, name):
        names = (e.name for e in setup.split_arcs().elements)
        alike = [other for other in names if other.casefold() == element.casefold()]
        element = alike[0] if len(alike) == 1 else element
        try:
            units_and_rules(setup, [name := f"{element}.{parameter}"])
        except InputError as error:
            raise InputError(
                f"the data state {name}, which this ring does not have: give the ring, or rename "
                f"the column ({error})"
            ) from None
    short = {"S1.angle": "chi1", "S2.angle": "chi2"}.get(name, name)
    if element == setup.elements[-1].name and parameter in (*_OF_THE_DRIVER, *_OF_THE_FILTER):
        short = parameter if parameter in _OF_THE_DRIVER else f"wf_{parameter}"
    return short if is_setting(setup, short) else name


def _in_usual_form(data: xarray.Dataset, setup: Setup) -> xarray.Dataset:
    """With the settings under their usual names, and in the package's units."""
    names: dict[str, str] = {}
    for name in map(str, data.variables):
        if (first := names.setdefault(_usual_name(setup, name), name)) != name:
            raise InputError(f"{first} and {name} are the same setting: give one")
    if renamed := {name: usual for usual, name in names.items() if name != usual}:
        data = data.rename(renamed)
    units = {
        n: unit for n, (unit, _) in units_and_rules(setup, stated_settings(data, setup)).items()
    }
    return in_units(data, units | _UNITS)


def in_units(data: xarray.Dataset, units: dict[str, str]) -> xarray.Dataset:
    """With the named variables converted, where their attributes name another unit."""
    for name, unit in units.items():
        variable = data.variables.get(name)
        if variable is not None and (written := variable.attrs.get("units") or unit) != unit:
            try:
                values = variable.values * unit_size(str(written), unit)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            data = data.assign({name: (variable.dims, values, {"units": unit})})
    return data


def ring_behind(
    data: xarray.Dataset,
    given: Setup | None,
    unused: Collection[str] = (),
    default: Setup | None = None,
) -> tuple[xarray.Dataset, Setup, list[str]]:
    """The data in their usual form, their ring at every value that they hold constant, and notes.

    The ring is the ``given`` one, the data's own, the ``default``, or else ``cosy()``. Its
    ``unused`` settings may have been lost from the data.
    """
    own = setup_of(data, None, unused) if given is None else checked_setup(given)
    setup = own or default or cosy()
    data = _in_usual_form(data, setup)
    stated = [*(name for name in CHOICES if name in data.variables), *stated_settings(data, setup)]
    if mixed := [name for name in stated if name in CHOICES and varying(data, name)]:
        raise also_varies(mixed[0])
    constant = {
        name: data.variables[name].values.flat[:1].tolist()[0]
        for name in stated
        if data.variables[name].size and not varying(data, name)
    }
    notes = [] if own or default else ["The ring is taken to be cosy()."]
    return data, setup.replace(**constant), notes


def also_varies(name: str, why: str = "") -> InputError:
    """The error for a setting that a fit needs to be constant."""
    return InputError(f"the map also varies with {name}{why}: fit one value at a time, with .sel()")


def is_from(data: xarray.Dataset, function: str) -> bool:
    """Whether these are the points of such a fit."""
    return f'"{function}"' in str(data.attrs.get("fit"))


def as_points(
    columns: dict[str, Floats],
    units: dict[str, str],
    source: xarray.Dataset,
    call: tuple[str, dict[str, Any]],
    setup: Setup | None = None,
) -> xarray.Dataset:
    """The points of a fit as a Dataset, with the attributes and the selections of their source.

    They name the fit's function and options, its ``call``, so that a saved fit can be made again.
    Unless they hold the whole scan of the fit's ``setup``, that setup takes the scan's place.
    """
    variables = {
        name: ("point", values, {"units": units.get(name, "1")}) for name, values in columns.items()
    }
    fit = json.dumps({"function": call[0], "options": call[1]})
    points = xarray.Dataset(variables, attrs=source.attrs | {"fit": fit})
    selected = [n for n in lost_settings(points) if n in source and not varying(source, n)]
    for name in selected:
        variable = source.variables[name]
        points.coords[name] = ((), variable.values.flat[0], variable.attrs)
    if setup is not None and (lost_settings(points) or setup_of(points) != setup):
        kept = {name: value for name, value in points.attrs.items() if name not in ("call", "scan")}
        points.attrs = kept | {"setup": setup.to_json(), "edm_sign": setup.edm_sign}
    return points
