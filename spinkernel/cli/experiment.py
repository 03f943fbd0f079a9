"""``spinkernel experiment``: a simulated campaign, analysed blind."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..atomic import checked_destination
from ..errors import InputError
from .app import app
from .measurements import map_options, map_scan, report_map
from .options import Quantity, large_scan_options, setup_options, with_options
from .output import Output, output_options

if TYPE_CHECKING:
    import xarray

    from ..model.setup import Setup

_NUMBERS = {
    "--duration": ("s", "1000", "Of one fill."),
    "--polarisation": ("1", "0.75", "In the plane, at the start of a fill."),
    "--rate": ("1", "1e4", "Polarimeter events a second."),
    "--analysing-power": ("1", "0.4", "Asymmetry over polarisation."),
    "--tune-walk": ("1", "5e-10", "Random walk of the spin tune in one second."),
}


def _number_options(command: Any) -> Any:
    options = (
        click.option(flag, type=Quantity(unit), default=default, show_default=True, help=text)
        for flag, (unit, default, text) in _NUMBERS.items()
    )
    return with_options(command, options)


def _polarisations(counts: "xarray.Dataset", analysing_power: float) -> "xarray.Dataset":
    """The vertical polarisation that the left-right asymmetry shows, and its counting error."""
    import xarray

    left, right = counts["left"], counts["right"]
    total = (left + right).clip(min=1)
    variance = 4 * left.clip(min=1) / total * right.clip(min=1) / total / total
    columns = {
        "polarisation": (left - right) / total / analysing_power,
        "polarisation_err": variance**0.5 / abs(analysing_power),
    }
    columns = {name: values.assign_attrs(units="1") for name, values in columns.items()}
    return xarray.Dataset(columns, attrs=counts.attrs | {"derived": "spinkernel experiment"})


@app.command("experiment")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Of noise.")
@click.option("--feedback/--no-feedback", default=True, help="Lock the filter to the precession.")
@click.option("--pilot", is_flag=True, help="Lock it to a second bunch, which it leaves alone.")
@click.option(
    "--raw",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Save each fill's vertical polarisation against time, for the command fit: .nc or .csv.",
)
@map_options(points=7)
@_number_options
@output_options
@setup_options(without=["sweep_rate"], edm="1e-18")
@large_scan_options
def experiment_command(
    setup: "Setup",
    output: Output,
    feedback: bool,
    pilot: bool,
    raw: Path | None,
    reach: float,
    points: float,
    polarisation: float,
    rate: float,
    analysing_power: float,
    tune_walk: float,
    **options: Any,
) -> None:
    """Simulate fills over a map at the real field, and find the EDM from their counts."""
    from ..beam.counts import strength_from_counts
    from ..beam.fills import COUNTS, PILOT, simulate_fill
    from ..fits.map.fitting import fit_map
    from ..model.instruments import PhaseLock, Polarimeter, TuneDrift
    from ..scans.results import setup_of
    from ..storage.saving import save

    if raw is not None:
        checked_destination(raw)
        if raw.suffix.lower() not in (".nc", ".csv") or raw == output.out:
            raise InputError(f"--raw must end in .nc or .csv, and differ from --out: {raw}")
    phases = [setup["rf_phase"], setup["rf_phase"] + math.pi / 2]
    fills = simulate_fill(
        setup,
        polarimeter=Polarimeter(rate=rate, analysing_power=analysing_power),
        drift=TuneDrift(walk=tune_walk),
        feedback=PhaseLock() if feedback else None,
        pilot=pilot,
        spin=(0, 0, polarisation),
        scan=map_scan(setup, reach, points) | {"rf_phase": phases},
        **options,
    )
    # The analysis, and the file, get the counts, what the feedback did, and a ring with no EDM.
    simulated = setup_of(fills)
    assert simulated is not None
    read = PILOT * pilot  # the bunch that the feedback reads
    counts = dict.fromkeys(prefix + name for prefix in ("", read) for name in COUNTS)
    seen = [*counts, "frequency_correction", "phase_correction"]
    blind = fills[seen].assign_attrs(setup=simulated.replace(edm=0).to_json())
    if raw is not None:
        # These data do not show the feedback, which has taken any detuning away.
        ring = simulated.replace(edm=0, **{"detuning": 0.0} if feedback else {})
        save(_polarisations(blind, analysing_power).assign_attrs(setup=ring.to_json()), raw)
    strengths = strength_from_counts(blind)
    output.save(strengths)
    # Near the vertical the phase means little, and no feedback can hold it.
    phase, in_plane = (
        fills[f"{read}true_phase"].values,
        fills[f"{read}in_plane"].values > abs(polarisation) / 2,
    )
    spread = math.sqrt((phase[in_plane] ** 2).sum() / max(in_plane.sum(), 1))
    count = fills["left"].size // fills.sizes["turn"]
    heading = f"{count} simulated fills; the in-plane phase strays by {spread:.2g} rad rms"
    report_map(fit_map(strengths), setup, output, heading, fills=count, phase_spread=spread)
