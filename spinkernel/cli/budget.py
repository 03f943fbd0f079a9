"""The command that ranks tolerances."""

from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from .app import app
from .options import Quantity, assignments, setup_options
from .output import Output, output_options

if TYPE_CHECKING:
    from ..model.setup import Setup

QUANTITIES = (
    *("edm", "edm_two_beams", "axis_x", "axis_y", "axis_z", "spin_tune", "strength"),
    *("tune_x", "tune_y", "chromaticity_x", "chromaticity_y", "synchrotron_tune"),
    *("compaction", "slip_factor", "shift_x", "shift_y", "shift_s", "shift_delta"),
    *("coherence_time", "half_life"),
)
_EXAMPLE = {"D*.roll": "0.1mrad", "D*.pitch": "0.1mrad", "wf_angle": "0.1mrad"}
_WITH_QUADRUPOLES = {"Q*.dy": "0.1mm", "WF.skew": "0.1mrad"}
_FROZEN_EXAMPLE = {"E*.roll": "1urad", "Q*.dx": "1um", "Q*.dy": "1um", "F*.b_x": "1nTm"}


@app.command("budget")
@click.option(
    "--tolerance",
    "tolerances",
    multiple=True,
    metavar="NAME=SIZE",
    help="A setting or a pattern, and its error: 'D*.roll=0.1mrad'. Repeat for more.  "
    "[default: an example that suits the ring]",
)
@click.option(
    "--quantity",
    type=click.Choice(QUANTITIES),
    metavar="NAME",
    default="edm",
    show_default=True,
    help="What the errors are ranked for: the fake edm, edm_two_beams, axis_x, axis_y, axis_z, "
    "spin_tune, strength, or a variable of twiss or coherence, such as tune_x or half_life.",
)
@click.option(
    "--distribution",
    type=click.Choice(["normal", "uniform"]),
    default="normal",
    show_default=True,
    help="A tolerance is a standard deviation, or a half width.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Of the random rings.")
@click.option("--emittance-x", type=Quantity("m"), help="Of the beam, for a coherence time.")
@click.option("--emittance-y", type=Quantity("m"), help="Likewise.")
@click.option("--momentum-spread", type=Quantity("1"), help="Likewise.")
@output_options
@setup_options(orbit="closed")
def budget_command(
    setup: "Setup",
    output: Output,
    tolerances: tuple[str, ...],
    quantity: str,
    distribution: str,
    seed: int,
    **beam: float | None,
) -> None:
    """Rank tolerances by their share in the fake EDM, the axis, a tune or the coherence time.

    With no other ring given it uses the COSY-like one, whose orbit answers to every error.
    --orbit fixed gives the paper's ring and the direct effects alone.
    """
    from ..budget.ranking import uncertainty_budget
    from ..model.bunch import Bunch

    given = assignments(tolerances, "--tolerance")
    if not given:
        chosen = click.get_current_context().meta["settings"]
        if "lattice" in chosen:
            raise InputError("a lattice needs its own tolerances, as --tolerance 'B*.roll=0.1mrad'")
        given = _EXAMPLE | (_WITH_QUADRUPOLES if setup.orbit == "closed" else {})
        given, source = (_FROZEN_EXAMPLE, "a design's") if "ring" in chosen else (given, "COSY's")
        note = f"These tolerances are an example, not {source} survey: give yours with --tolerance."
        setup = setup.replace(notes=[*setup.notes, note])
    sizes: dict[str, Any] = {name: size for name, size in beam.items() if size is not None}
    bunch = Bunch(**sizes) if sizes else None
    budget = uncertainty_budget(
        setup, given, quantity=quantity, distribution=distribution, seed=seed, bunch=bunch
    )
    output.save(budget.data)
    output.say(str(budget), budget.to_dict())
    output.draw(budget)
