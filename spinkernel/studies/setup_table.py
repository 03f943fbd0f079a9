"""The ring that a study's ``[setup]`` table describes."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError, one_of
from ..model.correction import OrbitCorrection
from ..model.drivers import RFSolenoid, WienFilter
from ..model.layouts import EDM_DESIGNS
from ..model.numbers import checked_flag, settings_of
from ..model.particle import Particle, as_particle
from ..model.presets import cosy, edm_ring, with_fields
from ..model.setup import Setup
from ..tables.sheets import checked_source
from ..units import SETTINGS
from .knob_tables import with_knobs
from .study_values import flattened, quantity, require_keys, settings_in, table

_CHOICES = ("particle", "clockwise", "edm_sign", "orbit", "correction")
# The keys that only one kind of ring takes.
_OF_COSY, _OF_DESIGN = ("optics", "driver"), ("frozen",)
_OF_LATTICE = ("fringe", "sequence", "rf")
_SETUP_KEYS = (
    *_CHOICES,
    *("ring", "lattice", *_OF_COSY, *_OF_DESIGN, *_OF_LATTICE),
    *("fields", "behind", "knobs", "survey", "reversed", "flip_magnets"),
)
_DRIVERS = {"WienFilter": WienFilter, "RFSolenoid": RFSolenoid}


def setup_from(entries: dict[str, Any], folder: Path, file_format: int) -> Setup:
    """The ring, with the files that it names taken from ``folder``."""
    own = {key: entries.pop(key) for key in _SETUP_KEYS if key in entries}
    if "particle" in own:
        own["particle"] = _particle(own["particle"])
    if "correction" in own:
        own["correction"] = _correction(own["correction"])
    if file_format == 1 and "lattice" in own and "correction" not in own:
        own.setdefault("orbit", "fixed")  # as it was when that format was written
    if "lattice" in own and isinstance(knobs := own.get("knobs"), list):
        own["variables"] = [knob for knob in knobs if isinstance(knob, str)]
        own["knobs"] = [knob for knob in knobs if not isinstance(knob, str)]
    setup = _ring(own, entries, folder)
    if "fields" in own:
        setup = with_fields(setup, own["fields"])
    if "knobs" in own:
        setup = with_knobs(setup, own["knobs"])
    written = settings_in(setup, entries, _SETUP_KEYS)
    numbers = {name: quantity(value, unit, name) for name, (value, unit) in written.items()}
    setup = setup.replace(**{key: own[key] for key in _CHOICES if key in own}, **numbers)
    if "survey" in own:
        setup = _surveyed(setup, own["survey"], folder)
    if checked_flag("reversed", own.get("reversed", False)):
        return setup.reversed(flip_magnets=own.get("flip_magnets", False))
    _forbid(own, ["flip_magnets"], "the other beam, which needs reversed = true")
    return setup


def _ring(own: dict[str, Any], entries: dict[str, Any], folder: Path) -> Setup:
    def picked(*keys: str) -> dict[str, Any]:
        return {key: own[key] for key in keys if key in own}

    # A table's header is checked against the beam, and a frozen spin depends on it.
    beam = picked("particle")
    for name in entries.keys() & {"momentum", "mass", "charge", "G"}:
        beam[name] = quantity(entries[name], SETTINGS[name].unit, name)
    if "lattice" in own:
        source = _file(own["lattice"], "lattice", folder)
        _forbid(own, ["ring", *_OF_COSY, *_OF_DESIGN], "a built-in ring, and there is a lattice")
        from ..lattices.any_lattice import read_lattice

        choices = picked(*_OF_LATTICE, "behind", "orbit", "correction")
        return read_lattice(source, knobs=own.get("variables", ()), **beam, **choices)
    _forbid(own, _OF_LATTICE, "a lattice file, and there is no lattice")
    if one_of("ring", own.get("ring", "cosy"), ("cosy", *EDM_DESIGNS)) != "cosy":
        _forbid(own, [*_OF_COSY, "behind"], f'the ring "cosy", not for {own["ring"]!r}')
        return edm_ring(own["ring"], **beam, **picked(*_OF_DESIGN))
    _forbid(own, _OF_DESIGN, 'a frozen-spin ring, such as ring = "prototype"')
    if own.get("optics", False) is False and ("correction" in own or own.get("orbit") == "closed"):
        raise InputError("the paper's ring has no focusing: a closed orbit needs optics = true")
    driver = _DRIVERS[one_of("driver", own.get("driver", "WienFilter"), _DRIVERS)]
    return cosy(driver=driver(), behind=table(own.get("behind", {}), "behind"), **picked("optics"))


def _forbid(own: dict[str, Any], keys: Iterable[str], purpose: str) -> None:
    for key in keys:
        if key in own:
            raise InputError(f"{key} is for {purpose}: leave it out")


def _correction(given: Any) -> OrbitCorrection:
    options = table(given, "correction")
    for key in options:
        one_of(
            "key of correction",
            key,
            ("monitors", "steerers", "singular_values", "max_kick", "target"),
        )
    require_keys(options, ("monitors", "steerers"), "correction")
    if "max_kick" in options:
        options["max_kick"] = quantity(options["max_kick"], "rad", "max_kick")
    wanted = flattened(table(options.get("target", {}), "target"))
    options["target"] = {name: quantity(value, "m", f"the target {name}") for name, value in wanted}
    return OrbitCorrection(**options)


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
