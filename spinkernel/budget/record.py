"""A budget's result, and how it prints."""

from __future__ import annotations

import html
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..fits.record import Fit, reported
from ..kernels.arrays import Floats

_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Budget(Fit):
    """The result of ``uncertainty_budget``.

    Attributes
    ----------
    quantity, unit : str
        What was ranked, and its unit.
    nominal : float
        The quantity with no error.
    mean, spread : float
        Its mean and its standard deviation over 16,384 simulated rings.
    samples : numpy.ndarray
        Its value in each of those rings.
    data : xarray.Dataset
        For each ``setting``, largest first: its ``tolerance``, and its Sobol indices
        ``first_order`` (alone) and ``total`` (with its interactions).
    degree : int
        Of the expansion that gives the indices, or 0 if they come from sampling.
    unexplained : float
        The share of the variance that the expansion misses, or the error of sampled indices.
    ok : bool
        Whether that is at most 2%, and the spread stands clear of the model's own error.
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

    @property  # type: ignore[misc]
    def result(self) -> Any:
        """The expansion as an object of OpenTURNS, which the ``budget`` extra installs.

        It is made on demand. For over 53 tolerances it is the linear part.
        """
        stored = vars(self)
        if isinstance(stored["result"], partial):
            stored["result"] = stored["result"]()
        return stored["result"]

    @result.setter
    def result(self, value: Any) -> None:
        vars(self)["result"] = value

    @property
    def groups(self) -> dict[str, float]:
        """The sum of the first-order indices under each name that was given, largest first."""
        return self._summed("first_order")

    def _summed(self, index: str) -> dict[str, float]:
        sums: dict[str, float] = defaultdict(float)
        for name, share in zip(self.data["group"].values, self.data[index].values, strict=True):
            sums[str(name)] += float(share)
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
            lines.append("By name given; a total counts an interaction once for each partner")
            alone = self.groups
            lines += [
                f"  {name:<{width + 18}}  {alone[name]:6.1%}  {total:6.1%}"
                for name, total in self._summed("total").items()
            ]
        return "\n".join(["Shares of the variance", *lines])

    def __repr__(self) -> str:
        numbers, mark, notes = super().__repr__().partition("\nNote: ")
        return f"{numbers}\n{self._ranking()}{mark}{notes}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<pre>{html.escape(self._ranking())}</pre>"
