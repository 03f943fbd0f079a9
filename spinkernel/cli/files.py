"""The commands that read a user's file: fit and compare."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..units import parse_quantity
from .app import app
from .options import READABLE_FILE, Command, Numbers, Quantity, assignments, setup_options, unit_of
from .output import Output, output_options

if TYPE_CHECKING:
    import xarray

    from ..model.setup import Setup

_DIFFERS = 1  # the exit status of compare, as of diff


def _file_and_setup(without: Iterable[str] = ()) -> Callable[[Command], Command]:
    """Add FILE and the setup's options, and pass a ``setup`` that is None if none was given.

    A saved result brings its own setup, of which only the given options are changed.
    """

    def decorate(command: Command) -> Command:
        @setup_options(without=without)
        @functools.wraps(command)
        def with_setup(setup: "Setup", saved: "xarray.Dataset | None", **arguments: Any) -> Any:
            if saved is not None:
                return command(setup=_changed_setup(saved, setup), **arguments)
            given = click.get_current_context().meta["settings"]
            return command(setup=setup if given else None, **arguments)

        @functools.wraps(with_setup)
        def with_file(file: Path, **arguments: Any) -> Any:
            from ..storage.saving import is_saved_result, load

            for option in ("out", "plot"):
                target = getattr(arguments["output"], option)
                if target is not None and target.exists() and target.samefile(file):
                    raise InputError(f"--{option} would overwrite {file}: give another name")
            saved = load(file) if is_saved_result(file) and not arguments["lattice"] else None
            if saved is None or "setup" not in saved.attrs:
                return with_setup(file=file, saved=None, **arguments)
            # These two may name elements that only the saved ring has.
            return with_setup(file=file, saved=saved, **arguments | {"set": (), "survey": None})

        return click.argument("file", type=READABLE_FILE)(with_file)

    return decorate


def _changed_setup(saved: "xarray.Dataset", from_options: "Setup") -> "Setup":
    from ..scans.results import setup_of

    context, setup = click.get_current_context(), setup_of(saved)
    assert setup is not None
    names = context.meta["settings"]
    if "behind" in names:
        raise InputError("--behind cannot change a saved ring, which is built already")
    names = names - {"fields"} | (
        {"wf_e_integral", "wf_b_integral"} if "fields" in names else set()
    )
    changes = {name: getattr(from_options, name) for name in sorted(names)}
    for name, text in assignments(context.params["set"], "--set").items():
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
    "--form",
    type=click.Choice(["elliptic", "circular"]),
    default="elliptic",
    help="Two curvatures (the default), or one.",
)
@click.option(
    "--weighted/--unweighted", default=None, help="Use the errors.  [default: if there are any]"
)
@output_options
@_file_and_setup(without=["wf_angle", "chi1"])
def fit_command(
    file: Path, setup: "Setup | None", output: Output, angle_unit: str | None, **choices: Any
) -> None:
    """Fit a measured map for the stable axis, the EDM and its limit.

    FILE is a table (text or .xlsx) of wf_angle, chi1, strength and perhaps strength_err, or a
    saved result, which brings its own setup.
    """
    from ..fits.edm_map import fit_map
    from ..storage.maps import read_map

    fit = fit_map(read_map(file, angle_unit=angle_unit), setup, **choices)
    (phi, both), (_, chi) = fit.covariance
    lines = str(fit).splitlines()
    covariance = f"[[{phi:.4g}, {both:.4g}], [{both:.4g}, {chi:.4g}]] rad², of phi0 and chi0"
    first_note = next(i for i, line in enumerate(lines) if line.startswith("Note: "))
    lines[first_note:first_note] = [f"  {'covariance':<16}{covariance}"]
    output.save(fit)
    output.say("\n".join(lines), fit.to_dict())
    output.draw(fit)


@app.command("compare")
@click.option("--spin", type=Numbers(), help="Spin at turn 0: x,y,z.  [default: the table's]")
@click.option(
    "--tolerance",
    type=Quantity("1"),
    help="Of the distance between the spins.  [default: 1e-9, or the table's rounding]",
)
@output_options
@_file_and_setup()
def compare_command(file: Path, setup: "Setup | None", output: Output, **choices: Any) -> int:
    """Check another code's spin, turn by turn.

    FILE is a table (text or .xlsx) of turn, spin_x, spin_y and spin_z, or a saved result, which
    brings its own setup. The exit status is 1 if it differs by more than a convention.
    """
    from ..studies.comparison import compare

    result = compare(file, setup, **choices)
    output.save(result.data)
    output.say(str(result), result.to_dict())
    output.draw(result)
    return _DIFFERS if result.verdict == "differs" else 0
