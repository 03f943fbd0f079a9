"""The commands that track a setup: map, track, orbit, width and slope."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from .app import app
from .options import (
    Command,
    Numbers,
    Quantity,
    evenly,
    large_scan_options,
    parse_scan,
    scan_option,
    setup_options,
    with_options,
)
from .output import Output, output_options

if TYPE_CHECKING:
    from ..fits.map.fitting import MapFit
    from ..model.setup import Setup

_COUNT = Quantity("1")
_spin_option = click.option(
    "--spin", type=Numbers(), default="0,0,1", show_default=True, help="Spin at turn 0: x,y,z."
)


def map_options(points: int) -> Callable[[Command], Command]:
    """Add ``--range`` and ``--points``, which ``map_scan`` reads."""
    reach = "Half the width of the map, which is centred on --wf-angle and --chi1."
    options = [
        click.option(
            "--range",
            "reach",
            type=Quantity("rad"),
            default="0.1deg",
            show_default=True,
            help=reach,
        ),
        click.option("--points", type=_COUNT, default=points, show_default=True, help="Each way."),
    ]
    return lambda command: with_options(command, options)


def map_scan(setup: "Setup", reach: float, points: float) -> dict[str, Any]:
    """A square grid of filter and solenoid angles."""
    if not reach > 0:
        raise InputError(f"--range must be above 0, not {reach}")
    offsets = evenly(-reach, reach, points, "--points", least=3)
    return {name: setup[name] + offsets for name in ("wf_angle", "chi1")}


def report_map(fit: "MapFit", setup: "Setup", output: Output, *heading: str, **more: Any) -> None:
    """Print a map's fit with the EDM that was put in, and draw it."""
    lines = str(fit).splitlines()
    below_edm = 1 + next(i for i, line in enumerate(lines) if line.split()[0] == "edm")
    lines.insert(below_edm, f"  {'edm put in':<16}{setup.edm:.8g} e·cm")
    output.say("\n".join([*heading, *lines]), fit.to_dict() | {"edm_input": setup.edm} | more)
    output.draw(fit)


@app.command("map")
@map_options(points=15)
@click.option(
    "--method",
    type=click.Choice(["frequency", "slope", "exact", "averaged"]),
    default="frequency",
    show_default=True,
    help="How each strength is found.",
)
@click.option(
    "--form",
    type=click.Choice(["elliptic", "circular"]),
    default="elliptic",
    show_default=True,
    help="Two curvatures, or one.",
)
@click.option("--weighted/--unweighted", default=True, help="Use the errors of the strengths.")
@output_options
@setup_options(edm="1e-18")
@large_scan_options
def map_command(
    setup: "Setup",
    output: Output,
    reach: float,
    points: float,
    method: str,
    form: str,
    weighted: bool,
    **running: Any,
) -> None:
    """Track a map over filter angle and solenoid, and fit it for the EDM."""
    from ..fits.map.fitting import fit_map
    from ..measure.strength import resonance_strength

    scan = map_scan(setup, reach, points)
    strengths = resonance_strength(setup, method=method, scan=scan, **running)
    output.save(strengths)
    report_map(fit_map(strengths, form=form, weighted=weighted), setup, output)


@app.command("track")
@click.option(
    "--turns",
    type=Numbers(),
    default="10000",
    show_default=True,
    help="A count of turns, or a list of turn numbers.",
)
@click.option("--points", type=_COUNT, help="Evenly spaced points.  [default: at most 1001]")
@_spin_option
@click.option(
    "--method",
    type=click.Choice(["auto", "turns", "floquet"]),
    default="auto",
    show_default=True,
    help="The engine.",
)
@scan_option
@output_options
@setup_options()
@large_scan_options
def track_command(
    setup: "Setup", output: Output, turns: list[float], scan: tuple[str, ...], **options: Any
) -> None:
    """Track the spin over many turns."""
    from ..measure.tracking import track

    wanted = turns[0] if len(turns) == 1 else turns
    output.dataset(track(setup, wanted, scan=parse_scan(setup, scan), **options))


@app.command("orbit")
@click.option("--around", is_flag=True, help="Behind every element, not just at the filter.")
@scan_option
@output_options
@setup_options()
@large_scan_options
def orbit_command(
    setup: "Setup", output: Output, around: bool, scan: tuple[str, ...], **running: Any
) -> None:
    """The spin tune and the stable spin axis, and the closed orbit if the ring has one."""
    from ..measure.closed_orbit import ORBIT, closed_orbit
    from ..measure.spin_axis import axis_around_ring, spin_orbit

    if around and (scan or any(running.values())):
        raise InputError("--around is for one ring: leave out --scan, --checkpoint and --scheduler")
    if around:
        shown = axis_around_ring(setup)
    else:
        shown = spin_orbit(setup, scan=parse_scan(setup, scan), **running)
    if scan or setup.orbit == "fixed":
        output.dataset(shown)
        return
    orbit = closed_orbit(setup)
    if around:
        for name in (*ORBIT, "kick_x", "kick_y"):
            shown[name] = orbit[name].sel(element=shown["element"].values).variable
    else:
        output.save(shown)
        output = dataclasses.replace(output, out=None)
        shown = shown.drop_vars(["ok", "orbit_fault"]).assign(orbit[["tune_x", "tune_y"]])
        for plane in "xy":
            shown[f"{plane}_max"] = (), abs(orbit[plane].values).max(), {"units": "m"}
    dataclasses.replace(output, plot=None).dataset(shown)
    output.draw(orbit)


@app.command("width")
@click.option("--points", type=_COUNT, default=41, show_default=True, help="Number of detunings.")
@output_options
@setup_options(without=["detuning"], wf_angle="90deg")
def width_command(setup: "Setup", output: Output, points: int) -> None:
    """The width of the resonance, from a Lorentz fit."""
    from ..measure.width import resonance_width

    fit = resonance_width(setup, points=points)
    output.save(fit.data)
    output.say(str(fit), fit.to_dict())
    output.draw(fit)


@app.command("slope")
@click.option(
    "--against",
    type=click.Choice(["rf_phase", "spin_azimuth"]),
    default="rf_phase",
    show_default=True,
    help="The phase that is varied over a full circle.",
)
@click.option("--points", type=_COUNT, default=24, show_default=True, help="Number of phases.")
@_spin_option
@output_options
@setup_options(edm="1e-20")
@large_scan_options
def slope_command(
    setup: "Setup", output: Output, against: str, points: float, spin: list[float], **running: Any
) -> None:
    """The initial slope of the vertical polarisation, and its fit against a phase."""
    from ..fits.record import formatted
    from ..fits.sinusoid import fit_slopes
    from ..measure.slope import initial_slope
    from ..model.description import has_driver

    here = initial_slope(setup, spin=spin)
    slope = {"value": here["slope"].item(), "error": here["slope_err"].item()}
    text = f"Initial slope at these settings: {formatted(slope['value'], slope['error'])} 1/s"
    if not has_driver(setup):  # so there is no RF phase to vary
        output.save(here)
        output.say(text, {"slope": slope, "ok": here["ok"].item()})
        return
    phases = evenly(0, math.tau * (1 - 1 / max(points, 1)), points, "--points", least=4)
    slopes = initial_slope(setup, spin=spin, scan={against: phases}, **running)
    output.save(slopes)
    fit = fit_slopes(slopes)
    output.say(f"{text}\n{fit}", {"slope": slope} | fit.to_dict())
    output.draw(fit)
