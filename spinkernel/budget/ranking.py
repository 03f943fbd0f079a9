"""Which tolerance matters most for the fake EDM, the stable axis, the optics or the coherence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from ..kernels.arrays import Floats
from ..model.bunch import Bunch, stored_bunch
from ..model.caveats import caveats
from ..model.description import units_and_rules
from ..model.numbers import NOT_NEGATIVE, as_record, checked_number, checked_seed
from ..model.setup import Setup, checked_setup
from ..scans.results import provenance
from ..units import parse_quantity
from .expansion import TRUSTED, expand, spread_evenly
from .quantities import QUANTITIES, Values, quantity_of
from .record import Budget


def _groups(setup: Setup, given: Mapping[str, Any]) -> dict[str, str]:
    """Each setting, and the given name that it takes its tolerance from."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("tolerances must map settings to sizes, as in {'D*.roll': '0.1mrad'}")
    return setup._addressing(given)._addresses.givers(given)


def _size(name: str, given: Any, unit: str) -> float:
    label = f"the tolerance of {name}"
    size = parse_quantity(given, unit, label) if isinstance(given, str) else given
    return checked_number(label, size, NOT_NEGATIVE)


def uncertainty_budget(
    setup: Setup,
    tolerances: Mapping[str, float | str],
    *,
    quantity: str = "edm",
    distribution: str = "normal",
    seed: int = 0,
    bunch: Bunch | None = None,
) -> Budget:
    """Rank independent errors of settings by their share in the variance of a quantity.

    On a closed orbit this is the errors' whole effect, after the setup's ``correction`` if it has
    one.

    Parameters
    ----------
    setup : Setup
        The ring. Each error is centred on the setting's value there.
    tolerances : mapping of str to float or str
        Settings, or patterns such as ``"Q*.dy"``, and their sizes: numbers in the setting's unit,
        or text such as ``"0.2mm"``. Each match is an error of its own. Errors that go together
        are those of a `Knob` or a `Girder`, such as ``"G*.dy"``.
    quantity : str, optional
        ``"edm"`` is the fake EDM in e·cm: from the tilt of the axis or, if the spin is frozen, from
        its slope. ``"edm_two_beams"`` is the one in half the difference of the slopes of two
        counter-rotating beams. The others are ``"axis_x"``, ``"axis_y"``, ``"axis_z"``,
        ``"spin_tune"`` and ``"strength"``, the variables of `twiss` that are one number a ring,
        such as ``"tune_x"``, and the shifts and times of `spin_coherence`.
    distribution : {"normal", "uniform"}, optional
        Whether a size is a standard deviation, or a half width.
    seed : int, optional
        Picks the simulated rings.
    bunch : Bunch, optional
        The beam, for a variable of `spin_coherence`. A time needs one.

    Returns
    -------
    Budget
        Its ``spread`` is the quantity's standard deviation, ``data`` has each setting's share,
        ``groups`` sums those under each given name, and ``plot()`` draws them.

    Examples
    --------
    >>> import spinkernel as sk
    >>> budget = sk.uncertainty_budget(sk.cosy(optics=True), {"Q*.dy": "0.2mm"})
    >>> print(f"{budget.spread:.1e} {budget.unit}")
    1.4e-19 e·cm
    """
    import pandas
    import xarray

    one_of("quantity", quantity, QUANTITIES)
    is_uniform = one_of("distribution", distribution, ("normal", "uniform")) == "uniform"
    generator = np.random.default_rng(seed := checked_seed(seed))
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
    bunch = None if bunch is None else as_record("bunch", Bunch, bunch)
    sizes, model = np.array([given[name] for name in names]), quantity_of(setup, quantity, bunch)

    def at(standardised: Floats) -> Values:
        settings = np.empty(standardised.shape, order="F")
        for first in range(0, len(settings), 256):  # in strips, which transpose within the cache
            settings[first : first + 256] = standardised[first : first + 256] * sizes + centres
        return model(pandas.DataFrame(settings, columns=names, copy=False))

    test = spread_evenly(len(names), is_uniform, generator)
    values, errors, limits = at(test)
    if not np.ptp(values):
        raise InputError("these tolerances do not change the quantity at all: there is no budget")
    unit, blur = QUANTITIES[quantity], float(np.sqrt(np.mean(errors**2)))
    is_noise = blur**2 > TRUSTED * values.var()
    how = {"is_noise": is_noise, "may_sample": model.has_high_orders}
    found = expand(lambda x: at(x).value, test, values, is_uniform, generator, **how)
    first_order, total = found.shares()

    options: dict[str, Any] = {"tolerances": {n: given[n] for n in names}, "quantity": quantity}
    options |= {"distribution": distribution, "seed": seed}
    options |= {} if bunch is None else {"bunch": stored_bunch(bunch)}
    columns = {
        "first_order": first_order,
        "total": total,
        "tolerance": sizes,
        "tolerance_unit": [units[name] for name in names],
        "group": [groups[name] for name in names],
    }
    notes = list(dict.fromkeys([*caveats(setup, names), *model.notes]))
    if not found.degree:
        notes.append(
            "Terms beyond the second order matter here, so the shares come from sampling and not "
            f"from an expansion. Their standard errors are up to {found.unexplained:.1%}."
        )
    data = xarray.Dataset(
        {name: ("setting", column) for name, column in columns.items()},
        {"setting": names},
        provenance(setup.replace(notes=notes), "uncertainty_budget", options),
    )
    problems = []
    if limits > TRUSTED:
        problems.append(
            f"in {limits:.0%} of the rings the time is only a lower limit, so these are the shares "
            "in that limit: rank the shifts, or take larger tolerances"
        )
    if is_noise and unit != "e·cm":
        problems.append(f"the spread is not clear of the rounding, which is about {blur:.1e}")
    elif is_noise:
        problems.append(
            f"the errors cancel to within the model's own accuracy, {blur:.1e} {unit}, which "
            "rounding and the third order in the orbit set. All that is known is that they fake "
            f"less than about {values.std() + blur:.1e} {unit}"
        )
    elif not found.unexplained <= TRUSTED:
        problems.append(
            f"the expansion does not describe the model: it misses {found.unexplained:.1%} of the "
            "variance, so the shares are rough. The mean and the spread do not depend on it"
        )
    return Budget(
        quantity=quantity,
        unit=unit,
        nominal=float(at(np.zeros((1, len(names)))).value[0]) + 0.0,
        mean=float(values.mean()),
        spread=float(values.std(ddof=1)),
        degree=found.degree,
        unexplained=found.unexplained,
        samples=values,
        data=data.isel(setting=np.argsort(-total, kind="stable")),
        result=found.result,
        problems=tuple(problems),
        notes=tuple(notes),
    )
