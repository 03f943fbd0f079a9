"""The commands that read a user's file: fit and compare."""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..units import parse_quantity
from .app import app
from .options import (
    OF_A_CORRECTION,
    READABLE_FILE,
    Command,
    Numbers,
    Quantity,
    assignments,
    correction_in,
    setup_options,
    unit_of,
    with_knob_options,
)
from .output import Output, output_options

if TYPE_CHECKING:
    import xarray

    from ..model.setup import Setup

RingOf = Callable[["xarray.Dataset | None"], "Setup | None"]

# These may name elements that only a saved ring has.
_LATER = dict.fromkeys(("set", "survey", "knob", "girder", *OF_A_CORRECTION))
_DIFFERS = 1  # the exit status of compare, as of diff


def _file_and_ring(command: Command) -> Command:
    """Add FILE and the setup's options, and pass a ``ring_of`` that gives the setup for some data.

    A saved result brings its own setup, of which only the given options are changed. For other
    data the setup is None if no option was given.
    """

    @setup_options()
    @functools.wraps(command)
    def from_options(setup: "Setup", **others: Any) -> Any:
        return setup, others

    @functools.wraps(from_options)
    def with_ring(**arguments: Any) -> Any:
        for file in (arguments["file"], *arguments.get("more", ())):
            for option in ("out", "plot"):
                target = getattr(arguments["output"], option)
                if target is not None and target.exists() and target.samefile(file):
                    raise InputError(f"--{option} would overwrite {file}: give another name")

        @functools.cache
        def built(is_whole: bool) -> tuple["Setup", dict[str, Any], set[str]]:
            later = {} if is_whole or arguments["lattice"] else _LATER
            setup, others = from_options(**arguments | later)
            return setup, others, click.get_current_context().meta["settings"]

        def ring_of(data: "xarray.Dataset | None") -> "Setup | None":
            if data is not None and "setup" in data.attrs and not arguments["lattice"]:
                return _changed_setup(data, built(False)[0], built(False)[2])
            setup, _, given = built(not arguments["lattice"])
            return setup if given else None

        return command(ring_of=ring_of, **built(False)[1])

    return click.argument("file", type=READABLE_FILE)(with_ring)


def _changed_setup(saved: "xarray.Dataset", from_options: "Setup", names: set[str]) -> "Setup":
    from ..fits.raw.strengths import LEAVE_A_MAP_ALONE
    from ..scans.results import setup_of

    context = click.get_current_context()
    extra = assignments(context.params["set"], "--set")
    is_map = context.command.name == "fit" and "strength" in saved
    unused = LEAVE_A_MAP_ALONE if is_map else ()
    setup = setup_of(saved, unused={*names, *extra, *unused})
    assert setup is not None
    setup = with_knob_options(setup, context.params["knob"], context.params["girder"])
    if building := sorted(names & {"behind", "optics", "ring", "frozen"}):
        raise InputError(f"--{building[0]} cannot change a saved ring, which is built already")
    names = names - {"fields"} | (
        {"wf_e_integral", "wf_b_integral"} if "fields" in names else set()
    )
    changes = {name: getattr(from_options, name) for name in sorted(names)}
    if correction := correction_in(context.params):
        changes["correction"] = correction
    for name, text in extra.items():
        if name in changes:
            raise InputError(f"{name} is given both as an option and with --set")
        changes[name] = parse_quantity(text, unit_of(setup, name), name)
    if scanned := [name for name in changes if name in saved.variables]:
        raise InputError(f"{scanned[0]} was scanned in this file, so it cannot be set")
    setup = setup.replace(**changes)
    if (survey := context.params["survey"]) is not None:
        from ..lattices.survey import apply_survey

        setup = apply_survey(setup, survey)
    return setup


@app.command("fit")
@click.option(
    "--angle-unit", metavar="UNIT", help="Of angles whose header names none: mrad, deg, …"
)
@click.option(
    "--tilt-systematic",
    type=Quantity("rad"),
    default=0.0,
    help="Systematic error of the axis's tilt. It enters the limit.",
)
@click.option(
    "--edm-systematic", type=Quantity("e·cm"), default=0.0, help="The same, as a fake EDM."
)
@click.option(
    "--budget",
    type=READABLE_FILE,
    help="A budget that --out saved. Its spread is a systematic error too.",
)
@click.option(
    "--known",
    is_flag=True,
    help="Take off the whole tilt that the ring has with no EDM: that of --survey, --lattice and "
    "--set, or of a saved result's own ring.",
)
@click.option(
    "--polarisation",
    type=Quantity("1"),
    help="At the start of a fill. It sets the scale of slopes and polarisations.",
)
@click.option(
    "--form",
    type=click.Choice(["elliptic", "circular"]),
    default="elliptic",
    help="Two curvatures (the default), or one.",
)
@click.option(
    "--weighted/--unweighted", default=None, help="Use the errors.  [default: if there are any]"
)
@output_options
@_file_and_ring
@click.argument("more", metavar="[FILE]...", type=READABLE_FILE, nargs=-1)
def fit_command(
    file: Path,
    more: tuple[Path, ...],
    ring_of: RingOf,
    output: Output,
    angle_unit: str | None,
    known: bool,
    budget: Path | None,
    **choices: Any,
) -> None:
    """Fit a measured map for the stable axis, the EDM and its limit.

    FILE is a table (text or .xlsx), or a saved result, which brings its own setup. A table has
    the settings that were turned, such as wf_angle and chi1, and for each point the strength, or
    the slope against rf_phase, or the vertical polarisation or the angle out of the plane against
    time. Several files, or a column named map, give several maps that share the tilt.
    """
    from ..fits.map.fitting import Map, fit_maps
    from ..fits.map.parts import maps_in
    from ..fits.record import formatted
    from ..storage.maps import read_map

    files = (file, *more)
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("a file is given twice, and would count twice")
    is_clear = len({path.name for path in files}) == len(files)
    data = {p.name if is_clear else str(p): read_map(p, angle_unit=angle_unit) for p in files}
    parts = maps_in(data if more else next(iter(data.values())))
    maps = [Map(label, part, ring_of(part)) for label, part in parts.items()]
    context = click.get_current_context()
    given = {*context.meta["settings"], *assignments(context.params["set"], "--set")}
    if twice := sorted(given & {str(name) for part in parts.values() for name in part.variables}):
        raise InputError(f"{twice[0]} is a column of this file, so it cannot be set")
    if budget is not None:
        choices |= _with_budget(budget, choices["tilt_systematic"], choices["edm_systematic"])
    fit = fit_maps(maps, known=_known([one.setup for one in maps]) if known else None, **choices)
    phi, both, _, chi = map(formatted, fit.covariance.flat)
    lines = str(fit).splitlines()
    covariance = f"[[{phi}, {both}], [{both}, {chi}]] rad², of phi0 and chi0"
    end = next(i for i, line in enumerate(lines) if not line or line.startswith("Note: "))
    lines.insert(end, f"  {'covariance':<16}{covariance}")
    output.save(fit)
    output.say("\n".join(lines), fit.to_dict())
    output.draw(fit)


def _known(rings: list["Setup | None"]) -> "Setup":
    """The one ring that all maps were taken in. Their solenoids and their EDMs may differ."""
    from ..model.dynamics.edm_tilt import powered_solenoids

    given = [ring for ring in rings if ring is not None]
    if len(given) < len(rings):
        raise InputError("--known needs the ring that is known: give --survey, --lattice or --set")
    bare = [r.replace(edm=0.0, **dict.fromkeys(powered_solenoids(r), 0.0)) for r in given]
    if any(ring.elements[:-1] != bare[0].elements[:-1] for ring in bare):
        raise InputError("--known needs one ring, but these files were saved with different ones")
    return given[0]


def _with_budget(path: Path, tilt: float, edm: float) -> dict[str, float]:
    """The systematic errors, with the spread of a saved budget added in quadrature."""
    from ..budget.ranking import uncertainty_budget
    from ..fits.map.known import systematic_errors
    from ..scans.results import setup_of
    from ..storage.saving import load

    saved = load(path)
    call, setup = json.loads(saved.attrs.get("call", "{}")), setup_of(saved)
    if call.get("function") != "uncertainty_budget" or setup is None:
        raise InputError(f"{path} is not a budget: save one with spinkernel budget --out")
    # The file holds the ranking and the call, from which the same seed gives the same spread.
    more_tilt, more_edm = systematic_errors(0.0, uncertainty_budget(setup, **call["options"]))
    tilt, edm = systematic_errors(tilt, edm)
    return {
        "tilt_systematic": math.hypot(tilt, more_tilt),
        "edm_systematic": math.hypot(edm, more_edm),
    }


@app.command("compare")
@click.option("--spin", type=Numbers(), help="Spin at turn 0: x,y,z.  [default: the table's]")
@click.option(
    "--tolerance",
    type=Quantity("1"),
    help="Of the distance between the spins.  [default: 1e-9 or the rounding; 1e-6 round a ring]",
)
@output_options
@_file_and_ring
def compare_command(file: Path, ring_of: RingOf, output: Output, **choices: Any) -> int:
    """Check another code's spins, or its orbit and axis.

    FILE is a table (text or .xlsx) of turn, spin_x, spin_y and spin_z; or one of element or s, and
    any of x, px, y, py, axis_x, axis_y and axis_z; or a saved result, which brings its own setup.
    The exit status is 1 if it differs by more than a convention.
    """
    from ..storage.saving import is_saved_result, load
    from ..studies.comparison import compare

    result = compare(file, ring_of(load(file) if is_saved_result(file) else None), **choices)
    output.save(result.data)
    output.say(str(result), result.to_dict())
    output.draw(result)
    return _DIFFERS if result.verdict == "differs" else 0
