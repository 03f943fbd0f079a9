"""What all fits share: a frozen record that prints, plots and says when it is wrong."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, TypeAlias

from ..errors import warn

if TYPE_CHECKING:
    import xarray

Uncertain: TypeAlias = Any  # an `uncertainties` value, with .n and .s


def reported(unit: str = "", meaning: str = "", **options: Any) -> Any:
    """Declare a field as one of the fit's numbers. It is not shown while it is None."""
    return field(metadata={"unit": unit, "meaning": meaning}, **options)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """Fitted numbers, with the ``data`` (and its ``model``) and the lmfit ``result`` behind them.

    A fitted number is a value of the package ``uncertainties``, with ``.n`` and its error ``.s``.

    Attributes
    ----------
    data : xarray.Dataset
        The points that were fitted, and the ``model`` at them.
    result
        lmfit's own result, for numbers that were scaled to order 1.
    problems : tuple of str
        Reasons not to trust the fit.
    notes : tuple of str
        How to read it.
    """

    data: xarray.Dataset
    result: Any
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    title = "Fit"

    def __post_init__(self) -> None:
        if self.problems:
            warn(f"{self.title} is not to be trusted: {'; '.join(self.problems)}")

    @property
    def ok(self) -> bool:
        """Whether nothing speaks against the fit."""
        return not self.problems

    def plot(self, ax: Any = None) -> Any:
        """Draw data, model and residuals, on a new figure or in place of ``ax``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from ..plots import plot

        return plot(self, ax=ax)

    def to_dict(self) -> dict[str, Any]:
        """The numbers as JSON data.

        Returns
        -------
        dict
            Each fitted number as its ``value`` and ``error``, with None for what is not finite,
            and ``ok``, ``problems`` and ``notes``.
        """
        numbers = {name: _as_json(value) for name, value, _, _ in self._numbers()}
        return numbers | {"ok": self.ok, "problems": [*self.problems], "notes": [*self.notes]}

    def __repr__(self) -> str:
        rows = [(name, f"{formatted(v)} {unit}", why) for name, v, unit, why in self._numbers()]
        names, values = (max(len(row[column]) for row in rows) for column in (0, 1))
        lines = [f"  {a:<{names}}  {b:<{values}}  {c}".rstrip() for a, b, c in rows]
        if details := self._details():
            widths = [max(map(len, column)) for column in zip(*details, strict=True)]
            lines += ["", *("  " + "  ".join(map(str.ljust, r, widths)).rstrip() for r in details)]
        alarms = [f"DO NOT TRUST THIS FIT: {problem}" for problem in self.problems]
        return "\n".join([self.title, *alarms, *lines, *(f"Note: {n}" for n in self.notes)])

    def _repr_html_(self) -> str:
        def cells(*texts: str) -> str:
            return "".join(f'<td style="text-align:left">{html.escape(t)}</td>' for t in texts)

        alarm = '<p style="background:#b00020;color:white;padding:.4em"><b>Do not trust this fit:'
        numbers = [cells(name, formatted(v), unit, why) for name, v, unit, why in self._numbers()]
        tables = filter(None, [numbers, [cells(*row) for row in self._details()]])
        return "".join(
            [
                f"<b>{html.escape(self.title)}</b>",
                *(f"{alarm}</b> {html.escape(problem)}</p>" for problem in self.problems),
                *(f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>" for rows in tables),
                *(f"<p><i>{html.escape(note)}</i></p>" for note in self.notes),
            ]
        )

    def _details(self) -> list[list[str]]:
        """A further table to show, with its headings in the first row."""
        return []

    def _numbers(self) -> Iterator[tuple[str, Any, str, str]]:
        for declared in fields(self):
            if (about := declared.metadata) and (value := getattr(self, declared.name)) is not None:
                yield declared.name, value, about["unit"], about["meaning"]


def formatted(value: Any, error: float | None = None) -> str:
    """A number in the one style of records, commands and plots.

    An error has two digits, and its value goes to the same place. ``value`` is a fitted number,
    or a plain one with or without its ``error``.

    >>> formatted(3.05366e-5, 1.23e-7), formatted(1000.4, 12.0), formatted(1.23456)
    ('(3.054 ± 0.012)e-05', '1000 ± 12', '1.235')
    """
    if hasattr(value, "nominal_value"):
        value, error = value.n, value.s
    if error is None:
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.8g} ± {error:.2g}"
    from uncertainties import ufloat

    text = f"{ufloat(value, error):.2ug}".replace("+/-", " ± ")
    return re.sub(r"^(\(?)-(?=[0.]+ )", r"\1", text)  # no minus on what rounds to 0


def _as_json(value: Any) -> Any:
    if hasattr(value, "nominal_value"):
        return {"value": _as_json(value.n), "error": _as_json(value.s)}
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value
