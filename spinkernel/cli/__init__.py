"""The ``spinkernel`` command. Its modules import the heavy libraries only when a command runs."""

import gc
import importlib
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from ..errors import InputError
from .app import app
from .encoding import spell_out_missing_signs

# Each module adds its own commands.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f".{_module.name}", __name__)

_BAD_INPUT, _INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and turn what can go wrong into one message and an exit status."""
    spell_out_missing_signs()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            status = app.main(arguments, prog_name="spinkernel", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            status = 0
        except click.ClickException as error:
            status = _fail(error.format_message(), _BAD_INPUT)
        except (InputError, OSError) as error:
            status = _fail(str(error), _BAD_INPUT)
        except MemoryError:
            status = _fail("out of memory: ask for fewer samples or points", _BAD_INPUT)
        except (click.Abort, KeyboardInterrupt) as error:
            if isinstance(error.__cause__, EOFError):  # which click takes for Ctrl-D at a prompt
                status = _fail(f"a file ends too early: {error.__cause__}", _BAD_INPUT)
            else:
                status = _fail("interrupted", _INTERRUPTED)
    sys.exit(status or 0)


def program() -> None:
    """``main`` in a process of its own."""
    # Importing makes many objects and little garbage: looking for it, then and at exit, would
    # take a fifth of a short run.
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


def _fail(message: str, status: int) -> int:
    click.echo(f"error: {message}", err=True)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)
