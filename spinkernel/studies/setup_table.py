"""The ring that a study's ``[setup]`` table describes."""

from pathlib import Path
from typing import Any

from ..errors import InputError, one_of
from ..model.drivers import RFSolenoid, WienFilter
from ..model.numbers import settings_of
from ..model.particle import Particle, as_particle
from ..model.presets import cosy, with_fields
from ..model.setup import Setup
from ..tables.sheets import checked_source
from ..units import SETTINGS
from .study_values import quantity, require_keys, settings_in, table

_CHOICES = ("particle", "clockwise", "edm_sign")
_SETUP_KEYS = (*_CHOICES, "fields", "survey", "driver", "behind", "lattice", "fringe")
_DRIVERS = {"WienFilter": WienFilter, "RFSolenoid": RFSolenoid}


def setup_from(entries: dict[str, Any], folder: Path) -> Setup:
    """The ring, with the files that it names taken from ``folder``."""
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
