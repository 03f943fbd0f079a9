"""What a saved file says about how it was made, and whether a new run agrees with it."""

import json
import re
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import xarray

from ..errors import InputError, warn
from ..model.setup import Setup
from ..scans.slabs import slabs
from ..storage.saving import load
from ..version import __version__
from .calls import MEASUREMENTS, Call, measurement_call

TOLERANCE = 1e-9  # of a variable's largest value: other processors round differently
# On an orbit, the optics comes from differences of neighbouring particles, which lose digits. And
# before format 3, the spin there lacked terms of second order, and the maps some of third.
_ORBIT_TOLERANCE = 1e-6
_SHIFT_TOLERANCE = 1e-3  # chromaticities and the spin tune's shifts are second differences
_LEAST_SIZES = {"shift": 1e-3, "chromaticity": 1e-2}  # their rounding stays where they vanish
_USES_SHIFTS = re.compile("twiss|coherence|half_life|chromaticity|shift_|emittance_")  # in a call
_SLAB_ENTRIES = 2**22
_UNRECORDED = "it lacks the attributes setup, call and scan that a simulated result has"


class NotRepeatable(InputError):
    """A saved result does not hold what it takes to compute it again."""


class Recorded:
    """A saved file's ``data``, with what its attributes record."""

    def __init__(self, path: Path) -> None:
        self.path, self.data = path, load(path)

    def refuse(self, reason: str) -> NoReturn:
        raise NotRepeatable(f"{self.path} cannot be run again: {reason}") from None

    def entry(self, attribute: str, key: str, kind: type) -> Any:
        """One entry of an attribute that holds JSON."""
        if attribute not in self.data.attrs:
            self.refuse(_UNRECORDED)
        try:
            value = json.loads(self.data.attrs[attribute])[key]
        except (KeyError, TypeError, ValueError, RecursionError):
            value = None
        if not isinstance(value, kind):
            self.refuse(f"its attribute {attribute} is damaged")
        return value

    def setup(self) -> Setup:
        if not isinstance(self.data.attrs.get("setup"), str):
            self.refuse(_UNRECORDED)
        return Setup.from_json(self.data.attrs["setup"])

    def call(self) -> Call:
        """The measurement that gave the data."""
        if "derived" in self.data.attrs:
            self.refuse(f"it was derived from a result by {self.data.attrs['derived']}")
        function, options = self.entry("call", "function", str), self.entry("call", "options", dict)
        if function not in MEASUREMENTS:
            self.refuse(f"it is a result of {function}, which a study cannot call")
        if function == "resonance_width":
            options = {"points": self.data.sizes.get("detuning", 0)} | options
        return measurement_call(function, options)

    def _tolerance(self) -> float:
        if '"orbit": ' not in self.data.attrs.get("setup", ""):  # a closed one, or a table's
            return TOLERANCE
        uses_shifts = _USES_SHIFTS.search(self.data.attrs.get("call", ""))
        return _SHIFT_TOLERANCE if uses_shifts else _ORBIT_TOLERANCE

    def check(self, result: xarray.Dataset, function: str) -> None:
        """Warn if a new result differs. The attributes survive arithmetic, so only numbers tell."""
        findings, tolerance = [], self._tolerance()
        for name, stored in self.data.data_vars.items():
            if name not in result or set(result[name].dims) != set(stored.dims):
                findings.append(f"{function} gives no such {name}")
            elif not str(name).endswith("_err"):  # an error may itself be mere rounding
                least = _LEAST_SIZES.get(str(name).partition("_")[0], 0.0)
                gap = departure(stored.variable, result[name].variable, least)
                if not gap <= tolerance:
                    findings.append(f"{name} differs by {gap:.2g} of its largest value")
        if findings:
            version = self.data.attrs.get("version")
            other = f", or spinkernel {version} computed it otherwise" * (version != __version__)
            warn(
                f"this run does not reproduce {self.path}: {'; '.join(findings)}. The data were "
                f"changed after they were computed{other}"
            )


def departure(stored: xarray.Variable, new: xarray.Variable, least_size: float = 0.0) -> float:
    """The largest difference over the largest value. A NaN equals only a NaN."""
    if stored.sizes != new.sizes:
        return np.inf
    new = new if new.dims == stored.dims else new.transpose(*stored.dims)
    difference, size = 0.0, least_size
    for box in slabs(stored.shape, _SLAB_ENTRIES):
        was, now = stored[box].values, new[box].values
        if was.dtype.kind not in "biuf" or now.dtype.kind not in "biuf":
            if np.array_equal(was, now):
                continue
            return np.inf
        was, now = was.astype(np.float64), now.astype(np.float64)
        differs = (was != now) & ~(np.isnan(was) & np.isnan(now))
        gaps = np.abs(was[differs] - now[differs])
        difference = max(difference, np.where(np.isnan(gaps), np.inf, gaps).max(initial=0.0))
        size = max(size, np.abs(now[np.isfinite(now)]).max(initial=0.0))
    return float(difference / size if size else np.inf if difference else 0.0)
