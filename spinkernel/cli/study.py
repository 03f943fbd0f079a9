"""The command that runs a study file, or a saved result again."""

from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from .app import app
from .options import READABLE_FILE, large_scan_options
from .output import Output, output_options


@app.command("run")
@click.argument("file", type=READABLE_FILE)
@output_options
@large_scan_options
def run_command(file: Path, output: Output, checkpoint: Path | None, client: Any) -> None:
    """Run a TOML study, or compute a saved result again."""
    from ..fits.record import Fit
    from ..studies.study import open_study

    if output.out is not None and output.out.exists() and output.out.samefile(file):
        raise InputError(f"--out would replace {file}, which is being run: name another file")
    study = open_study(file)
    measured = study.measure(checkpoint, client)
    if not isinstance(measured, Fit) and study.fit is None:
        output.dataset(measured)
        return
    # Saved first, so that a fit that fails costs no data.
    output.save(measured.data if isinstance(measured, Fit) else measured)
    fit = study.conclude(measured)
    output.say(str(fit), fit.to_dict())
    output.draw(fit)
