"""The commands about a real beam: twiss and coherence."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from .app import app
from .options import Quantity, large_scan_options, parse_scan, scan_option, setup_options
from .output import Output, output_options

if TYPE_CHECKING:
    from ..model.setup import Setup


@app.command("twiss")
@click.option("--around", is_flag=True, help="Print the optics behind every element too.")
@scan_option
@output_options
@setup_options(orbit="closed")
@large_scan_options
def twiss_command(
    setup: "Setup", output: Output, around: bool, scan: tuple[str, ...], **running: Any
) -> None:
    """The tunes, the chromaticities and the optics about the closed orbit."""
    from ..measure.twiss import twiss

    optics = twiss(setup, scan=parse_scan(setup, scan), **running)
    output.save(optics)
    shown = optics if around else optics.drop_dims("element")
    dataclasses.replace(output, out=None, plot=None).dataset(shown)
    output.draw(optics)


@app.command("coherence")
@click.option("--emittance-x", type=Quantity("m"), default=0.0, help="The beam's rms: 0.2µm.")
@click.option("--emittance-y", type=Quantity("m"), default=0.0, help="The beam's rms.")
@click.option("--momentum-spread", type=Quantity("1"), default=0.0, help="The rms of Δp/p.")
@scan_option
@output_options
@setup_options(orbit="closed")
@large_scan_options
def coherence_command(
    setup: "Setup",
    output: Output,
    emittance_x: float,
    emittance_y: float,
    momentum_spread: float,
    scan: tuple[str, ...],
    **running: Any,
) -> None:
    """The spin tune's shifts with amplitude, and for a beam its coherence time."""
    from ..measure.coherence import spin_coherence
    from ..model.bunch import Bunch

    bunch = Bunch(emittance_x=emittance_x, emittance_y=emittance_y, momentum_spread=momentum_spread)
    beam = bunch if emittance_x or emittance_y or momentum_spread else None
    output.dataset(spin_coherence(setup, beam, scan=parse_scan(setup, scan), **running))
