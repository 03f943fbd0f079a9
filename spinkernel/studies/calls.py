"""The functions that a study or a saved result may name, and checking a call of one."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..errors import InputError, one_of
from ..model.setup import Setup
from ..scans.grid import Scan

BUDGET = "uncertainty_budget"
# Public functions, and their modules. A file can call nothing else.
MEASUREMENTS = {
    "spin_orbit": "measure.spin_axis",
    "closed_orbit": "measure.closed_orbit",
    "twiss": "measure.twiss",
    "spin_coherence": "measure.coherence",
    "track_particles": "beam.particles",
    "track": "measure.tracking",
    "resonance_strength": "measure.strength",
    "initial_slope": "measure.slope",
    "resonance_width": "measure.width",
    "track_bunch": "beam.bunches",
    "simulate_fill": "beam.fills",
    BUDGET: "budget.ranking",
}


class FitEntry(NamedTuple):
    module: str
    measurements: tuple[str, ...]  # whose results it fits
    column: str  # that only this fit's points have


FITS = {
    "fit_map": FitEntry(
        "fits.map.fitting", ("resonance_strength", "initial_slope", "track"), "square"
    ),
    "fit_slopes": FitEntry("fits.sinusoid", ("initial_slope",), "slope"),
    "fit_coherence_time": FitEntry("fits.coherence", ("track_bunch",), "in_plane"),
    "fit_tune_map": FitEntry("fits.tune_map", ("spin_orbit",), "spin_tune_change"),
}

_NOT_OPTIONS = ("setup", "scan", "checkpoint", "client")


@dataclass(frozen=True)
class Call:
    """A function with the options that a file gives it."""

    function: Callable[..., Any]
    options: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def can_scan(self) -> bool:
        return "scan" in inspect.signature(self.function).parameters

    def measure(self, setup: Setup, scan: Scan, checkpoint: Any, client: Any) -> Any:
        """Call a measurement."""
        if self.can_scan:
            running = {"scan": scan, "checkpoint": checkpoint, "client": client}
            return self.function(setup, **self.options, **running)
        if checkpoint is not None or client is not None:
            raise InputError(
                f"{self.name} makes its own scan: it takes no checkpoint and no cluster"
            )
        return self.function(setup, **self.options)


def measurement_call(name: Any, options: Mapping[str, Any]) -> Call:
    """The named measurement, if it takes these options."""
    return _call(MEASUREMENTS[one_of("measurement", name, MEASUREMENTS)], name, options)


def fit_call(name: Any, options: Mapping[str, Any], measurement: str | None = None) -> Call:
    """The named fit, if it takes these options and the result of the given measurement."""
    module, fitted, _ = FITS[one_of("fit", name, FITS)]
    if measurement not in (None, *fitted):
        raise InputError(f"{name} fits a result of {' or '.join(fitted)}, not of {measurement}")
    return _call(module, name, options)


def _call(module: str, name: str, options: Mapping[str, Any]) -> Call:
    function = getattr(importlib.import_module(f"..{module}", __package__), name)
    _, *rest = inspect.signature(function).parameters.values()
    allowed = {
        parameter.name: parameter for parameter in rest if parameter.name not in _NOT_OPTIONS
    }
    for option in options:
        if not allowed:
            raise InputError(f"{name} takes no options, so leave out {option!r}")
        one_of(f"option of {name}", option, allowed)
    for option, parameter in allowed.items():
        if parameter.default is parameter.empty and option not in options:
            raise InputError(f"{name} needs the option {option}")
    return Call(function, options)
