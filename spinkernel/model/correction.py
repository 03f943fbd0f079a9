"""Which monitors and steerers correct the closed orbit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError
from .numbers import checked_count


@dataclass(frozen=True)
class OrbitCorrection:
    """Steerers that take the monitors' readings towards 0, anew in each sample.

    Give it to a setup with a closed orbit as ``correction=``. The kicks minimise the sum of the
    squared readings, and add to the steerers' own settings. Each monitor and each steerer works in
    its own ``planes``. The response is that of the sample's focusing with no misalignments, as a
    control room knows it.

    Parameters
    ----------
    monitors : str or list of str
        Names of ``Monitor`` elements, or patterns with ``*``, ``?`` and ``[…]``.
    steerers : str or list of str
        Names or patterns of steerers. A ``FieldRegion`` among them steers with an electric field.
    singular_values : int, optional
        Use only so many of the response's largest singular values, counted over both planes. By
        default all are used.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.cosy(optics=True, **{"QAD1.dy": 2e-4})
    >>> steered = ring.replace(correction=sk.OrbitCorrection("BPM*", "SV*"))
    >>> bool(sk.closed_orbit(steered).y.std() < sk.closed_orbit(ring).y.std() / 5)
    True
    """

    monitors: str | Sequence[str]
    steerers: str | Sequence[str]
    singular_values: int | None = None

    def __post_init__(self) -> None:
        for role in ("monitors", "steerers"):
            given = getattr(self, role)
            if isinstance(given, str):
                continue
            names = tuple(given) if hasattr(given, "__iter__") else ()
            if not names or not all(isinstance(name, str) for name in names):
                raise InputError(f"{role} must be a pattern or a list of names, not {given!r}")
            object.__setattr__(self, role, tuple(map(str, names)))
        if self.singular_values is not None:
            count = checked_count("singular_values", self.singular_values, 1)
            object.__setattr__(self, "singular_values", count)
