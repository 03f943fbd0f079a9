"""The command that ranks tolerances."""

from typing import TYPE_CHECKING

import click

from ..errors import InputError
from .app import app
from .options import assignments, setup_options
from .output import Output, output_options

if TYPE_CHECKING:
    from ..model.setup import Setup

_EXAMPLE = {"D*.roll": "0.1mrad", "D*.pitch": "0.1mrad", "wf_angle": "0.1mrad"}


@app.command("budget")
@click.option(
    "--tolerance",
    "tolerances",
    multiple=True,
    metavar="NAME=SIZE",
    help="A setting or a pattern, and its error: 'D*.roll=0.1mrad'. Repeat for more.  "
    "[default for COSY: 0.1mrad on D*.roll, D*.pitch and wf_angle]",
)
@click.option(
    "--quantity",
    type=click.Choice(["edm", "axis_x", "axis_y", "axis_z", "spin_tune", "strength"]),
    default="edm",
    show_default=True,
    help="What the errors are ranked for; edm is the fake EDM.",
)
@click.option(
    "--distribution",
    type=click.Choice(["normal", "uniform"]),
    default="normal",
    show_default=True,
    help="A tolerance is a standard deviation, or a half width.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Of the random rings.")
@output_options
@setup_options()
def budget_command(
    setup: "Setup",
    output: Output,
    tolerances: tuple[str, ...],
    quantity: str,
    distribution: str,
    seed: int,
) -> None:
    """Rank tolerances by their share in the fake EDM, the axis or the strength."""
    from ..budget.ranking import uncertainty_budget

    given = assignments(tolerances, "--tolerance")
    if not given:
        if "lattice" in click.get_current_context().meta["settings"]:
            raise InputError("a lattice needs its own tolerances, as --tolerance 'B*.roll=0.1mrad'")
        note = "These tolerances are an example, not COSY's survey: give yours with --tolerance."
        given, setup = _EXAMPLE, setup.replace(notes=[*setup.notes, note])
    budget = uncertainty_budget(
        setup, given, quantity=quantity, distribution=distribution, seed=seed
    )
    output.save(budget.data)
    output.say(str(budget), budget.to_dict())
    output.draw(budget)
