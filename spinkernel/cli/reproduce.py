"""The command that recomputes the paper."""

from pathlib import Path

import click

from ..atomic import checked_destination
from ..errors import InputError
from .app import app
from .output import Output


@app.command("reproduce")
@click.option(
    "--out",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="reproduction",
    show_default=True,
    metavar="DIR",
    help="The folder for the figures and report.html.",
)
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
def reproduce_command(folder: Path, as_json: bool) -> int:
    """Recompute the paper's numbers and figures. Exits 1 if a number fails."""
    import matplotlib

    matplotlib.use("Agg")
    from ..model.presets import cosy
    from ..paper import report, reproduce
    from ..paper.checks import FAILS

    folder = folder.expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    checked_destination(folder / report.REPORT)
    sections = reproduce(cosy())
    report.write(sections, folder)
    checks = report.checks_of(sections)
    text = f"{report.as_text(sections)}\nReport: {folder / report.REPORT}"
    Output(as_json, None, None).say(text, [check.to_dict() for check in checks])
    return int(any(check.verdict == FAILS for check in checks))
