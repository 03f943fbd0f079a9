"""Options that commands share: the setup, and a scan over it."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..units import SETTINGS, parse_quantity
from .streaming import Command, streams_to_out

if TYPE_CHECKING:
    from ..model.setup import Setup

_BEAM = ("particle", "momentum", "mass", "charge", "G")  # a lattice checks these against its header
OF_A_CORRECTION = ("monitors", "steerers", "singular_values", "max_kick", "target")
READABLE_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class Quantity(click.ParamType):
    """A number that may carry a unit."""

    def __init__(self, unit: str) -> None:
        self.unit, self.name = unit, "number"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return "NUMBER" if self.unit == "1" else self.unit

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> float:
        return parse_quantity(str(value), self.unit, param.opts[0] if param else "the value")


class Numbers(click.ParamType):
    """Numbers separated by commas."""

    name = "a,b,…"

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> list[float]:
        name = param.opts[0] if param else "the value"
        return [parse_quantity(part, "1", name) for part in value.split(",")]


def with_options(command: Command, options: Iterable[Callable[[Command], Command]]) -> Command:
    """Apply click's decorators so that the help lists them in this order."""
    for option in reversed(list(options)):
        command = option(command)
    return command


def unit_of(setup: "Setup", name: str) -> str:
    """The unit of anything that can be set or scanned."""
    from ..model.description import units_and_rules
    from ..scans.grid import SPIN_AZIMUTH

    return "rad" if name == SPIN_AZIMUTH else units_and_rules(setup, [name])[name][0]


def assignments(texts: Iterable[str], option: str) -> dict[str, str]:
    """Split each ``NAME=VALUE``."""
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        name = name if "." in name or "[" in name else name.replace("-", "_")
        if not equals or not name:
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}")
        if name in found:
            raise InputError(f"{option} names {name} twice")
        found[name] = value
    return found


def correction_in(given: Mapping[str, Any]) -> dict[str, Any] | None:
    """The arguments of the ``OrbitCorrection`` that these options ask for, if any."""
    chosen = {name: given[name] for name in OF_A_CORRECTION if given.get(name) not in (None, ())}
    if chosen and not {"monitors", "steerers"} <= chosen.keys():
        raise InputError("an orbit correction needs both --monitors and --steerers")
    if "target" in chosen:
        wanted = assignments(chosen["target"], "--target").items()
        chosen["target"] = {name: parse_quantity(text, "m", name) for name, text in wanted}
    return chosen or None


def with_knob_options(setup: "Setup", knobs: Iterable[str], girders: Iterable[str]) -> "Setup":
    """With what ``--knob`` and ``--girder`` define."""
    tables: list[dict[str, Any]] = []
    for text in knobs:
        if not (found := re.fullmatch(r"\s*([^:=\[]+?)\s*(?:\[(.+?)\])?\s*:(.+)", text)):
            raise InputError(f"--knob takes the form 'snake [A]: chi1=2mrad, …', not {text!r}")
        weights = assignments(found[3].split(","), "--knob")
        tables.append({"name": found[1], "weights": weights, "unit": found[2] or "1"})
    for text in girders:
        name, _, members = (part.strip() for part in text.partition(":"))
        if not members:
            raise InputError(f"--girder takes the form 'G1: QAF1, D1, …', not {text!r}")
        tables.append({"name": name, "elements": [part.strip() for part in members.split(",")]})
    if not tables:
        return setup
    from ..studies.knob_tables import with_knobs

    return with_knobs(setup, tables)


def _build_setup(given: dict[str, Any], defaults: dict[str, str], usual_orbit: str) -> "Setup":
    from ..model.description import is_setting
    from ..model.presets import cosy, edm_ring, with_fields

    lattice, survey = given.pop("lattice", None), given.pop("survey", None)
    if (sequence := given.pop("sequence", None)) is not None and lattice is None:
        raise InputError("--sequence goes with --lattice")
    if (rf := given.pop("rf", False)) and lattice is None:
        raise InputError("--rf goes with --lattice. In a built-in ring, --set a cavity's voltage")
    fields, extra = given.pop("fields", None), assignments(given.pop("set", ()), "--set")
    fringe, optics = given.pop("fringe", None), given.pop("optics", None)
    design, frozen = given.pop("ring", None), given.pop("frozen", None)
    correction = correction_in(given)
    given = {name: value for name, value in given.items() if name not in OF_A_CORRECTION}
    beam = {name: given[name] for name in _BEAM if name in given}
    if sum(choice is not None for choice in (lattice, design, optics)) > 1:
        raise InputError("--lattice, --ring and --optics each choose the ring: give one")
    if frozen and design is None:
        raise InputError("--frozen goes with --ring")
    behind = assignments(given.pop("behind", ()), "--behind")
    if lattice is None:
        if fringe is not None:
            raise InputError("--fringe and --no-fringe go with --lattice")
        if design is None:
            if optics is None:
                optics = given.get("orbit", usual_orbit) == "closed" or correction is not None
            setup = cosy(behind=behind, optics=optics)
        elif behind:
            raise InputError("--behind places WF, S1 or S2, and a frozen-spin ring has none")
        else:
            setup = edm_ring(design, frozen=bool(frozen), **beam)
    else:
        from ..lattices.any_lattice import read_lattice

        orbit = given.get("orbit", "closed" if correction else None)
        beam |= {} if orbit is None else {"orbit": orbit}
        named = given.get("knob", ())  # a bare name is a variable of the lattice
        beam["knobs"] = [text.strip() for text in named if ":" not in text]
        given["knob"] = [text for text in named if ":" in text]
        setup = read_lattice(
            lattice, sequence=sequence, fringe=fringe is not False, behind=behind, rf=rf, **beam
        )
    if fields is not None:
        setup = with_fields(setup, fields)
    setup = with_knob_options(setup, given.pop("knob", ()), given.pop("girder", ()))
    if twice := sorted(given.keys() & extra.keys()):
        raise InputError(f"{twice[0]} is given both as an option and with --set")
    given |= {name: parse_quantity(v, unit_of(setup, name), name) for name, v in extra.items()}
    usual = {name: parse_quantity(v, SETTINGS[name].unit, name) for name, v in defaults.items()}
    usual = {name: value for name, value in usual.items() if is_setting(setup, name)}
    setup = setup.replace(**usual).replace(**given, correction=correction)
    if survey is not None:
        from ..lattices.survey import apply_survey

        setup = apply_survey(setup, survey)
    return setup


def setup_options(
    *, without: Iterable[str] = (), orbit: str = "fixed", **defaults: str
) -> Callable[[Command], Command]:
    """Add the settings as options, and pass the command their ``setup``.

    ``defaults`` replace those of ``cosy()``, and ``orbit="closed"`` makes the COSY-like ring the
    usual one. The context's ``meta["settings"]`` names the options that the user gave.
    """
    numeric = [name for name in SETTINGS if name not in without]
    options = [
        click.option(
            f"--{name.replace('_', '-')}",
            name,
            type=Quantity(SETTINGS[name].unit),
            help=SETTINGS[name].meaning
            + (f".  [default: {defaults[name]}]" if name in defaults else "."),
        )
        for name in numeric
    ]
    others = {
        "--particle": {"metavar": "NAME", "help": "deuteron, proton or helium-3."},
        "--clockwise/--anticlockwise": {"default": None, "help": "The orbit turns about -y or +y."},
        "--edm-sign": {"type": click.Choice(["paper", "bmt"]), "help": "Sign of the EDM's tilt."},
        "--fields": {
            "type": click.Choice(["ideal", "no-ferrites", "ferrites"]),
            "help": "Field integrals of the Wien filter.",
        },
        "--set": {"multiple": True, "metavar": "NAME=VALUE", "help": "Any setting: D3.roll=1mrad."},
        "--knob": {
            "multiple": True,
            "metavar": "NAME: …",
            "help": "A setting that turns others: 'snake [A]: chi1=2mrad, chi2=-1mrad'. A bare "
            "name is a variable of the --lattice.",
        },
        "--girder": {
            "multiple": True,
            "metavar": "NAME: …",
            "help": "Elements that move as one: 'G1: QAF1, D1'.",
        },
        "--behind": {
            "multiple": True,
            "metavar": "NAME=OTHER",
            "help": "Place WF, S1 or S2: S1=D6.",
        },
        "--lattice": {
            "type": READABLE_FILE,
            "help": "A TWISS table, a MAD-X file (which is run), a Bmad file or xtrack's JSON.",
        },
        "--sequence": {"metavar": "NAME", "help": "The lattice's sequence, if it has several."},
        "--rf": {"is_flag": True, "default": None, "help": "Switch the lattice's cavities on."},
        "--optics/--no-optics": {
            "default": None,
            "help": "The COSY-like ring with quadrupoles, or the paper's with none.",
        },
        "--ring": {
            "type": click.Choice(["prototype", "electric", "hybrid"]),
            "help": "A frozen-spin proton ring, in place of COSY.",
        },
        "--frozen": {
            "is_flag": True,
            "default": None,
            "help": "Freeze that ring's spin with added magnetic bending.",
        },
        "--orbit": {
            "type": click.Choice(["fixed", "closed"]),
            "help": "Whether the orbit answers to errors.  [default: closed, given optics]",
        },
        "--monitors": {
            "multiple": True,
            "metavar": "PATTERN",
            "help": "Correct the orbit at these.",
        },
        "--steerers": {"multiple": True, "metavar": "PATTERN", "help": "Correct it with these."},
        "--singular-values": {"type": int, "help": "Use only so many in the correction."},
        "--max-kick": {"type": Quantity("rad"), "help": "The most that a steerer can give."},
        "--target": {
            "multiple": True,
            "metavar": "NAME=VALUE",
            "help": "A reading to correct to: BPM5.x=1mm.  [default: 0]",
        },
        "--fringe/--no-fringe": {"default": None, "help": "The lattice's dipole fringe fields."},
        "--survey": {"type": READABLE_FILE, "help": "A table of misalignments."},
    }
    options += [click.option(flag, **about) for flag, about in others.items()]  # type: ignore[arg-type]
    names = [*numeric, *(flag[2:].partition("/")[0].replace("-", "_") for flag in others)]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_setup(**arguments: Any) -> Any:
            values = {name: arguments.pop(name) for name in names}
            given = {name: value for name, value in values.items() if value not in (None, ())}
            click.get_current_context().meta["settings"] = set(given)
            return command(setup=_build_setup(given, defaults, orbit), **arguments)

        return with_options(with_setup, options)

    return decorate


def scan_option(command: Command) -> Command:
    """Add ``--scan``; ``parse_scan`` reads what it gives."""
    text = "Vary a setting: chi1=-1deg:1deg:21 or harmonic=-1,0,1. Repeat for a grid."
    return click.option("--scan", multiple=True, metavar="NAME=VALUES", help=text)(command)


def parse_scan(setup: "Setup", texts: Iterable[str]) -> dict[str, Any] | None:
    """The ``scan=`` of a measurement."""
    scan: dict[str, Any] = {}
    for name, text in assignments(texts, "--scan").items():
        unit, bounds = unit_of(setup, name), text.split(":")
        if len(bounds) == 1:
            scan[name] = [parse_quantity(part, unit, name) for part in text.split(",")]
        elif len(bounds) == 3:
            start, stop = (parse_quantity(part, unit, name) for part in bounds[:2])
            count = parse_quantity(bounds[2], "1", f"the count of {name}")
            scan[name] = evenly(start, stop, count, f"the count of {name}")
        else:
            raise InputError(f"--scan takes {name}=START:STOP:COUNT or {name}=A,B,…, not {text!r}")
    return scan or None


def evenly(start: float, stop: float, count: float, name: str, least: int = 1) -> Any:
    """``numpy.linspace`` for a count that a user typed."""
    import numpy as np

    from ..model.numbers import checked_count
    from ..scans.memory import require_memory

    whole = checked_count(name, count, least)
    require_memory(32 * whole, f"{whole} values", f"lower {name}")
    return np.linspace(start, stop, whole)


def large_scan_options(command: Command) -> Command:
    """Add ``--checkpoint`` and ``--scheduler``, and pass ``checkpoint`` and ``client``.

    It goes below ``output_options``.
    """

    @functools.wraps(command)
    def with_client(scheduler: str | None, **arguments: Any) -> Any:
        with ExitStack() as stack:
            client = None
            if scheduler is not None:
                from ..scans.cluster import connect

                client = stack.enter_context(connect(scheduler))
            return streams_to_out(command)(client=client, **arguments)

    keep = "Keep finished chunks in this folder, and resume from it."
    return with_options(
        with_client,
        [
            click.option("--checkpoint", type=click.Path(path_type=Path), help=keep),
            click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler."),
        ],
    )
