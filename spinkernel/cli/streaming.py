"""Letting a result that is larger than memory reach its ``--out`` file."""

import functools
from collections.abc import Callable
from typing import Any

import click

from ..errors import InputError

Command = Callable[..., Any]


def streams_to_out(command: Command) -> Command:
    """Give an oversize scan a checkpoint beside ``--out``, until that file is complete."""

    @functools.wraps(command)
    def streaming(**arguments: Any) -> Any:
        from ..scans.checkpoint import remove_checkpoint
        from ..scans.memory import OutputTooLarge

        output = arguments["output"]
        try:
            return command(**arguments)
        except OutputTooLarge as error:
            if output.out is None or output.as_json:
                raise InputError(f"{error}. --out FILE.nc does that, without --json") from None
        folder = output.out.with_name(f"{output.out.name}.checkpoint")
        click.echo(f"spinkernel: too large for memory, so streaming through {folder}", err=True)
        try:
            result = command(**arguments | {"checkpoint": folder})
        finally:
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()
        remove_checkpoint(folder)
        return result

    return streaming
