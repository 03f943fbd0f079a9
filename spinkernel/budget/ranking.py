"""Which tolerance matters most for the fake EDM, the stable axis or the strength."""

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from ..fits.record import Fit, reported
from ..kernels.table import Floats
from ..measure.orbit import AXIS, spin_orbit
from ..measure.strength import resonance_strength
from ..model.caveats import caveats
from ..model.numbers import NOT_NEGATIVE, checked_number, checked_seed, settings_of
from ..model.setup import Setup, checked_setup, is_setting, orbit, units_and_rules
from ..model.tilt import tilt_from_solenoids, tilt_per_edm
from ..scans.results import provenance
from ..units import parse_quantity
from .expansion import expand

QUANTITIES = ("edm", *AXIS, "spin_tune", "strength")

_TRUSTED = 0.02  # the share of the variance that the expansion may miss
_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Budget(Fit):
    """The result of ``uncertainty_budget``.

    ``data`` holds each ``setting``'s ``tolerance`` and its Sobol indices ``first_order`` and
    ``total``, largest first. ``samples`` are values of the quantity in random rings, and
    ``result`` is the expansion of OpenTURNS.
    """

    quantity: str = reported()
    unit: str
    nominal: float = reported("", "with no error")
    mean: float = reported("", "over random rings")
    spread: float = reported("", "standard deviation")
    degree: int = reported("", "of the expansion")
    unexplained: float = reported("", "share of the variance that it misses")
    samples: Floats

    title = "Uncertainty budget"

    @property
    def groups(self) -> dict[str, float]:
        """The sum of the first-order indices under each name that was given, largest first."""
        names, shares = self.data["group"].values, self.data["first_order"].values
        sums = {str(name): float(shares[names == name].sum()) for name in dict.fromkeys(names)}
        return dict(sorted(sums.items(), key=lambda item: -item[1]))

    def to_dict(self) -> dict[str, Any]:
        ranking = self.data.to_dataframe().reset_index().to_dict("records")
        about = {"unit": self.unit, "edm_sign": self.data.attrs["edm_sign"]}
        return super().to_dict() | about | {"groups": self.groups, "ranking": ranking}

    def _numbers(self) -> Any:
        for name, value, _, meaning in super()._numbers():
            has_unit = name in ("nominal", "mean", "spread") and self.unit != "1"
            yield name, value, self.unit if has_unit else "", meaning

    def _ranking(self) -> str:
        rows = self.data.to_dataframe()
        width = max(map(len, ["setting", *rows.index, *self.groups]))
        lines = [f"  {'setting':<{width}}  {'tolerance':<16}  {'alone':>6}  {'total':>6}"]
        for name, row in rows.head(_SHOWN).iterrows():
            size = f"{row.tolerance:.3g} {'' if row.tolerance_unit == '1' else row.tolerance_unit}"
            lines.append(f"  {name:<{width}}  {size:<16}  {row.first_order:6.1%}  {row.total:6.1%}")
        if len(rows) > _SHOWN:
            lines.append(f"  … and {len(rows) - _SHOWN} more")
        if len(self.groups) < len(rows):
            lines.append("By name given")
            lines += [f"  {name:<{width + 18}}  {x:6.1%}" for name, x in self.groups.items()]
        return "\n".join(["Shares of the variance", *lines])

    def __repr__(self) -> str:
        numbers, mark, notes = super().__repr__().partition("\nNote: ")
        return f"{numbers}\n{self._ranking()}{mark}{notes}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<pre>{html.escape(self._ranking())}</pre>"


def _groups(setup: Setup, given: Mapping[str, Any]) -> dict[str, str]:
    """Each setting, and the given name that it takes its tolerance from."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("tolerances must map settings to sizes, as in {'D*.roll': '0.1mrad'}")
    plain = [name for name in given if is_setting(setup, name) or not set("*?[") & set(str(name))]
    every = [f"{e.name}.{p}" for e in setup.split_arcs().elements for p in settings_of(type(e))]
    groups = {name: name for name in plain}
    for pattern in (name for name in given if name not in plain):
        matches = [name for name in every if fnmatchcase(name, pattern)]
        if not matches:
            raise InputError(f"{pattern!r} matches no setting. It takes the form 'D*.roll'")
        for name in matches:
            if name not in plain and groups.setdefault(name, pattern) != pattern:
                raise InputError(f"{groups[name]!r} and {pattern!r} both match {name}: change one")
    return groups


def _size(name: str, given: Any, unit: str) -> float:
    label = f"the tolerance of {name}"
    size = parse_quantity(given, unit, label) if isinstance(given, str) else given
    return checked_number(label, size, NOT_NEGATIVE)


def _fake_edm(setup: Setup) -> Callable[[Any], Floats]:
    """What ``fit_map`` would find beyond the true EDM, knowing only the nominal setup."""

    angle, from_solenoids, per_edm = (
        setup["wf_angle"],
        tilt_from_solenoids(setup),
        tilt_per_edm(setup),
    )
    if not orbit(setup).has_axis or not per_edm:
        raise InputError("an EDM tilts no stable axis at this ring's filter, so none can be faked")

    def fake(points: Any) -> Floats:
        axis = spin_orbit(setup, scan=points)
        given = [
            name for name in ("wf_angle", f"{setup.elements[-1].name}.angle") if name in points
        ]
        turned = points[given[0]].to_numpy() - angle if given else 0.0
        seen = np.arctan2(-axis["axis_x"].values, axis["axis_y"].values) - turned
        return np.tan(seen - from_solenoids) / per_edm - setup.edm

    return fake


def _model(setup: Setup, quantity: str) -> Callable[[Any], Floats]:
    if quantity == "edm":
        return _fake_edm(setup)
    if quantity == "strength":
        return lambda at: resonance_strength(setup, method="averaged", scan=at)["strength"].values
    return lambda at: spin_orbit(setup, scan=at)[quantity].values


def uncertainty_budget(
    setup: Setup,
    tolerances: Mapping[str, float | str],
    *,
    quantity: str = "edm",
    distribution: str = "normal",
    seed: int = 0,
) -> Budget:
    """Rank independent errors of settings by their share in the variance of a ``quantity``.

    ``tolerances`` maps settings, or patterns such as ``"D*.roll"``, to numbers or to text such
    as ``"0.1mrad"``: standard deviations, or half widths if ``distribution="uniform"``.
    ``quantity`` is ``"edm"`` (the fake EDM), ``"axis_x"``, ``"axis_y"``, ``"axis_z"``,
    ``"spin_tune"`` or ``"strength"``. It needs the ``budget`` extra.
    """
    import pandas
    import xarray

    one_of("quantity", quantity, QUANTITIES)
    is_uniform = one_of("distribution", distribution, ("normal", "uniform")) == "uniform"
    seed = checked_seed(seed)
    groups = _groups(checked_setup(setup), tolerances)
    units = {name: unit for name, (unit, _) in units_and_rules(setup, list(groups)).items()}
    given = {name: _size(group, tolerances[group], units[name]) for name, group in groups.items()}
    names = [name for name, size in given.items() if size]
    if not names:
        raise InputError("every tolerance is 0: there is no budget")
    centres = [setup[name] for name in names]
    if None in centres:
        unset = names[centres.index(None)]
        raise InputError(f"{unset} is not set, so it has no tolerance: give it a value first")
    sizes, model = np.array([given[name] for name in names]), _model(setup, quantity)

    def at(standardised: Floats) -> Floats:
        values = model(pandas.DataFrame(standardised * sizes + centres, columns=names))
        if not np.isfinite(values).all():
            raise InputError(f"within these tolerances some rings have no {quantity}")
        return values

    found = expand(at, len(names), is_uniform, seed)
    options: dict[str, Any] = {"tolerances": {n: given[n] for n in names}, "quantity": quantity}
    options |= {"distribution": distribution, "seed": seed}
    columns = {
        "first_order": found.first_order,
        "total": found.total,
        "tolerance": sizes,
        "tolerance_unit": [units[name] for name in names],
        "group": [groups[name] for name in names],
    }
    notes = caveats(setup, names)
    data = xarray.Dataset(
        {name: ("setting", values) for name, values in columns.items()},
        {"setting": names},
        provenance(setup.replace(notes=notes), "uncertainty_budget", options),
    )
    problem = (
        f"the expansion does not describe the model: it misses {found.unexplained:.1%} of the "
        "variance, so the shares are rough. The mean and the spread do not depend on it"
    )
    return Budget(
        quantity=quantity,
        unit="e·cm" if quantity == "edm" else "1",
        nominal=float(at(np.zeros((1, len(names))))[0]) + 0.0,
        mean=float(found.values.mean()),
        spread=float(found.values.std(ddof=1)),
        degree=found.degree,
        unexplained=found.unexplained,
        samples=found.values,
        data=data.isel(setting=np.argsort(-found.total, kind="stable")),
        result=found.result,
        problems=(problem,) if not found.unexplained <= _TRUSTED else (),
        notes=tuple(notes),
    )
