"""The group that all commands join."""

import click

from ..version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="spinkernel %(version)s")
def app() -> None:
    """Spin dynamics in a storage ring with an RF Wien filter and solenoids.

    Start with `spinkernel map`. Numbers take units, as in --chi1 1deg or --wf-angle=-0.3mrad.
    """
