"""A study: a setup, a scan, a measurement and perhaps a fit, in one TOML file."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, one_of, unknown
from ..model.bunch import Bunch
from ..model.drivers import RFSolenoid, WienFilter
from ..model.instruments import PhaseLock, Polarimeter, TuneDrift
from ..model.numbers import NOT_NEGATIVE, checked_flag, checked_number, settings_of
from ..model.particle import Particle, as_particle
from ..model.presets import cosy, with_fields
from ..model.setup import Setup
from ..scans.grid import Scan
from ..scans.runner import Checkpoint, Client
from ..storage.formats import require_known_format
from ..storage.saving import is_saved_result
from ..tables.sheets import checked_source, encoding_of
from ..units import SETTINGS
from ..version import FORMAT
from .calls import FITS, Call, fit_call, measurement_call
from .rerun import Rerun
from .study_values import quantity, require_keys, scan_from, settings_in, table

_TOP_KEYS = ("setup", "scan", "measurement", "fit", "format")
_CHOICES = ("particle", "clockwise", "edm_sign")
_SETUP_KEYS = (*_CHOICES, "fields", "survey", "driver", "behind", "lattice", "fringe")
_DRIVERS = {"WienFilter": WienFilter, "RFSolenoid": RFSolenoid}
_OPTION_UNITS = {
    "turns": "1",
    "points": "1",
    "spin": "1",
    "tilt_systematic": "rad",
    "duration": "s",
}
_RECORDS = {"bunch": Bunch, "polarimeter": Polarimeter, "drift": TuneDrift, "feedback": PhaseLock}
_LARGEST_STUDY = 2**26  # bytes


@dataclass(frozen=True)
class Study:
    """A study file, read and checked."""

    setup: Setup
    scan: Scan
    measurement: Call
    fit: Call | None

    def measure(self, checkpoint: Checkpoint, client: Client) -> Any:
        """The measurement's result."""
        return self.measurement.measure(self.setup, self.scan, checkpoint, client)

    def conclude(self, measured: Any) -> Any:
        """The fit of that result, if one is asked for."""
        return measured if self.fit is None else self.fit.function(measured, **self.fit.options)


def run_study(
    path: str | os.PathLike[str], *, checkpoint: Checkpoint = None, client: Client = None
) -> Any:
    """Run a TOML study, or compute a saved result (``.nc``, ``.csv``) again from its attributes.

    It returns the study's fit if there is one, and otherwise what the measurement returns. There
    is a warning if a saved result does not come out as it is in the file.
    """
    study = open_study(path)
    return study.conclude(study.measure(checkpoint, client))


def open_study(path: str | os.PathLike[str]) -> Study | Rerun:
    """What the file asks for, which its content tells."""
    source = checked_source(path)
    if is_saved_result(source):
        return Rerun(source)
    with _within(f"{path}:"):
        document = _document(source)
        for key in document:
            _require_top_key(key)
    require_known_format(source, _format_of(document, path))
    if "measurement" not in document:
        raise InputError(f'{path} has no [measurement] table, with a line like function = "track"')
    with _within(f"{path}, [setup]:"):
        setup = _setup(table(document.get("setup", {}), "it"), source.parent)
    with _within(f"{path}, [measurement]:"):
        measurement = measurement_call(*_named_options(document["measurement"]))
    scan = fit = None
    if "scan" in document:
        with _within(f"{path}, [scan]:"):
            if not measurement.can_scan:
                raise InputError(f"{measurement.name} makes its own scan: leave this table out")
            scan = scan_from(setup, table(document["scan"], "it"))
    if "fit" in document:
        with _within(f"{path}, [fit]:"):
            fit = fit_call(*_named_options(document["fit"]), measurement.name)
            _check_fit(fit, scan)
    return Study(setup, scan, measurement, fit)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place} {error}") from None


def _require_top_key(key: str) -> None:
    try:
        one_of("table", key, _TOP_KEYS)
    except InputError as error:
        raise InputError(f"{error}. Settings go below a [setup] line") from None


def _format_of(document: dict[str, Any], path: object) -> int:
    number = document.get("format", FORMAT)
    if type(number) is not int or number < 1:
        raise InputError(f"{path}: format must be a whole number such as {FORMAT}, not {number!r}")
    return number


def _document(source: Path) -> dict[str, Any]:
    if source.suffix.lower() in (".nc", ".csv", ".xlsx") or source.stat().st_size > _LARGEST_STUDY:
        raise InputError("this is neither a TOML study nor a result that spinkernel saved")
    raw = source.read_bytes()
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").replace("\N{NO-BREAK SPACE}", " ")
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else ""
        hint = (
            'Text, and a number with a unit, go in straight quotes: "0.1deg". A number has a '
            "digit on both sides of its decimal point"
        )
        shown = f", in {line.strip()[:100]!r}. {hint}" if line.strip() else ""
        raise InputError(f"this is not valid TOML: {error}{shown}") from None


def _setup(entries: dict[str, Any], folder: Path) -> Setup:
    own = {key: entries.pop(key) for key in _SETUP_KEYS if key in entries}
    if "particle" in own:
        own["particle"] = _particle(own["particle"])
    if "lattice" in own:
        setup = _lattice(own, entries, folder)
    elif "fringe" in own:
        raise InputError("fringe is for the dipoles of a lattice file, and there is no lattice")
    else:
        driver = _DRIVERS[one_of("driver", own.get("driver", "WienFilter"), _DRIVERS)]
        setup = cosy(driver=driver(), behind=table(own.get("behind", {}), "behind"))
    if "fields" in own:
        setup = with_fields(setup, own["fields"])
    written = settings_in(setup, entries, _SETUP_KEYS)
    numbers = {name: quantity(value, unit, name) for name, (value, unit) in written.items()}
    setup = setup.replace(**{key: own[key] for key in _CHOICES if key in own}, **numbers)
    return _surveyed(setup, own["survey"], folder) if "survey" in own else setup


def _surveyed(setup: Setup, given: Any, folder: Path) -> Setup:
    from ..lattices.survey import apply_survey

    options = dict(given) if isinstance(given, dict) else {"file": given}
    for key, value in options.items():
        one_of("key of survey", key, ("file", "angle_unit", "length_unit", "ignore"))
        texts = value if key == "ignore" and isinstance(value, list) else [value]
        if not all(isinstance(text, str) for text in texts):
            raise InputError(f"the survey's {key} must be text, in quotes, not {value!r}")
    require_keys(options, ["file"], "survey")
    return apply_survey(setup, _file(options.pop("file"), "survey", folder), **options)


def _lattice(own: dict[str, Any], entries: dict[str, Any], folder: Path) -> Setup:
    source = _file(own["lattice"], "lattice", folder)
    if "driver" in own:
        raise InputError("driver is for the built-in ring: leave it out with a lattice")
    from ..lattices.tfs import read_tfs

    # The reader checks the beam against the table's header.
    given: dict[str, Any] = {
        key: own[key] for key in ("particle", "fringe", "behind") if key in own
    }
    for name in entries.keys() & {"momentum", "mass", "charge", "G"}:
        given[name] = quantity(entries[name], SETTINGS[name].unit, name)
    return read_tfs(source, **given)


def _file(name: Any, key: str, folder: Path) -> Path:
    if not isinstance(name, str):
        raise InputError(f"{key} must be the name of a file, in quotes, not {name!r}")
    return checked_source(folder / Path(name).expanduser())


def _particle(given: Any) -> Particle:
    if not isinstance(given, dict):
        return as_particle(given)
    units = {name: field.metadata["unit"] for name, field in settings_of(Particle).items()}
    for key in given:
        one_of("key of particle", key, [*units, "name"])
    require_keys(given, ("mass", "charge", "G", "spin"), "particle")
    numbers = {k: quantity(v, units[k], f"particle.{k}") for k, v in given.items() if k in units}
    return Particle(name=str(given.get("name", "")), **numbers)


def _named_options(given: Any) -> tuple[Any, dict[str, Any]]:
    options = table(given, "it")
    if "function" not in options:
        for key in difflib.get_close_matches("function", options, n=1):
            raise unknown("key", key, ["function"])
        raise InputError("the key function is missing: it names what to call")
    for name in options.keys() & _OPTION_UNITS:
        value, unit = options[name], _OPTION_UNITS[name]
        if isinstance(value, list):
            options[name] = [quantity(entry, unit, name) for entry in value]
        else:
            options[name] = quantity(value, unit, name)
    for name in options.keys() & _RECORDS:
        if isinstance(entries := options[name], dict):
            for key, field in settings_of(_RECORDS[name]).items():
                if key in entries:
                    entries[key] = quantity(entries[key], field.metadata["unit"], f"{name}.{key}")
    return options.pop("function"), options


def _check_fit(fit: Call, scan: Scan) -> None:
    """What would otherwise fail only after the scan has run."""
    scanned = set() if scan is None else set(scan)
    if fit.name == "fit_map":
        from ..fits.paraboloid import FORMS

        one_of("form", fit.options.get("form", "elliptic"), FORMS)
        checked_flag("weighted", fit.options.get("weighted", True))
        checked_number("tilt_systematic", fit.options.get("tilt_systematic", 0.0), NOT_NEGATIVE)
    choices = FITS[fit.name].scans
    if not any(set(names) <= scanned for names in choices):
        raise InputError(f"{fit.name} needs a scan of {' or '.join(map(' and '.join, choices))}")
