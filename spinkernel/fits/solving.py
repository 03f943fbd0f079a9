"""Driving lmfit, and taking flat samples out of a user's data."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import uncertainties
import xarray
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.table import Floats
from ..model.presets import cosy
from ..model.setup import Setup, checked_setup, is_setting
from ..scans.results import setup_of
from .record import Uncertain

_UNLIKELY = 1e-5  # probability of a χ² so high


class Solution(NamedTuple):
    result: Any  # lmfit's
    values: dict[str, Uncertain]  # correlated, and still scaled
    problems: list[str]

    @property
    def ndf(self) -> int:
        return int(self.result.nfree)

    @property
    def chi2_reduced(self) -> float:
        return float(self.result.chisqr / self.result.nfree)


def solve(model: Any, data: Floats, sigma: Floats | None, **independent: Floats) -> Solution:
    """Fit numbers of order 1, from the model's own guess.

    With no ``sigma`` the errors come from each point's own residual, since the scatter is seldom
    the same everywhere.
    """
    weights = None if sigma is None else 1 / sigma
    result = model.fit(
        data,
        model.guess(data, weights=weights, **independent),
        weights=weights,
        # Its steps, unlike those of leastsq, do not shrink with a parameter that is near 0.
        method="least_squares",
        fit_kws={"jac": "3-point", "xtol": 1e-14, "ftol": 1e-14, "gtol": None},
        scale_covar=sigma is None,
        calc_covar=False,
        **independent,
    )
    problems = [] if result.success else [f"it did not converge ({result.message})"]
    jacobian = np.asarray(result.jac)
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    best = [result.params[name].value for name in result.var_names]
    if not singular[-1] > 1e-9 * singular[0]:
        problems.append("the data do not determine every parameter")
        values = [uncertainties.ufloat(value, np.nan) for value in best]
        return Solution(result, dict(zip(result.var_names, values, strict=True)), problems)
    response = (right.T / singular) @ left.T / norms[:, None]
    if sigma is None:
        freedom = np.maximum(1 - (left**2).sum(axis=1), 1e-6)
        response = response * (np.maximum(np.abs(result.residual), 1e-16) / np.sqrt(freedom))
    else:
        problems += _misfit(result)
    values = uncertainties.correlated_values(best, response @ response.T)
    return Solution(result, dict(zip(result.var_names, values, strict=True)), problems)


def _misfit(result: Any) -> list[str]:
    from scipy.special import chdtrc

    if chdtrc(result.nfree, result.chisqr) >= _UNLIKELY:
        return []
    return [
        f"χ²/ndf = {result.chisqr:.4g}/{result.nfree}: the model does not describe the data, or "
        "the errors are too small"
    ]


def linear_solution(columns: ArrayLike, data: Floats, weights: Floats | None) -> Floats:
    """The least-squares coefficients of the columns."""
    rows = np.asarray(columns)
    weighted = rows if weights is None else rows * (weights * weights)
    # The normal equations lose digits that a start or a weight can spare, and are much faster.
    normal = weighted @ rows.T
    scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
    return scale * np.linalg.lstsq(normal * np.outer(scale, scale), scale * (weighted @ data))[0]


def as_dataset(data: Any, needed: Sequence[str], function: str) -> xarray.Dataset:
    """A Dataset or a DataFrame as a Dataset that has the needed variables."""
    if isinstance(data, sys.modules["pandas"].DataFrame):
        data = xarray.Dataset({str(name): ("point", data[name].to_numpy()) for name in data})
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
    arrays = xarray.broadcast(*(data[name] for name in wanted))
    flat = {name: array.values.reshape(-1) for name, array in zip(wanted, arrays, strict=True)}
    ok = flat.pop("ok", np.ones(flat[names[0]].size)).astype(np.bool_)
    for name, values in flat.items():
        if values.dtype.kind not in "iuf":
            raise InputError(f"{name} must hold numbers, not values of type {values.dtype}")
        allowed = np.isfinite(values) & ((values >= 0) if name == error else True)
        if (bad := ok & ~allowed).any():
            wording = "finite and not negative" if name == error else "finite"
            index = int(np.argmax(bad))
            raise InputError(f"{name} must be {wording}, but point {index} has {values[index]}")
    left_out = ok.size - np.count_nonzero(ok)
    notes = [f"{left_out} of {ok.size} points have ok=False and are left out."] if left_out else []
    return {name: values[ok].astype(np.float64) for name, values in flat.items()}, notes


def varying(data: xarray.Dataset, name: Any) -> bool:
    """Whether a variable takes more than one value."""
    values = data[name].values
    return values.size > 1 and bool((values != values.flat[0]).any())


def setup_behind(
    data: xarray.Dataset, given: Setup | None, free: Sequence[str]
) -> tuple[Setup, list[str]]:
    """The one setup of all the data, in which only the ``free`` settings may vary, and notes."""
    own = setup_of(data, None if given is None else checked_setup(given))
    setup = own or cosy()
    for name in map(str, data.variables):
        if name not in free and is_setting(setup, name):
            if varying(data, name):
                raise InputError(
                    f"the map also varies with {name}: fit one value at a time, with .sel()"
                )
            setup = setup.replace(**{name: data[name].values.flat[0]})
    return setup, [] if own else ["The ring is taken to be cosy()."]


def as_points(
    columns: dict[str, Floats], units: dict[str, str], source: xarray.Dataset
) -> xarray.Dataset:
    """The points of a fit as a Dataset, with the attributes of their source."""
    variables = {
        name: ("point", values, {"units": units.get(name, "1")}) for name, values in columns.items()
    }
    return xarray.Dataset(variables, attrs=source.attrs)
