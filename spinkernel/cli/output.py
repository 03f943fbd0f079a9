"""What a command does with its result: text or JSON, a data file and a plot."""

import functools
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..atomic import checked_destination, replacing
from ..errors import InputError
from .options import Command, with_options

if TYPE_CHECKING:
    import xarray

_ENDINGS = {"--out": (".nc", ".csv"), "--plot": (".png", ".pdf", ".svg")}
_SHOWN_ROWS = 40


@dataclass(frozen=True)
class Output:
    """Where the user wants the result. The paths are checked before any work is done."""

    as_json: bool
    out: Path | None
    plot: Path | None

    def __post_init__(self) -> None:
        for option, path in (("--out", self.out), ("--plot", self.plot)):
            if path is not None:
                checked_destination(path)
                if path.suffix.lower() not in _ENDINGS[option]:
                    raise InputError(
                        f"{option} must end in {' or '.join(_ENDINGS[option])}: {path}"
                    )

    def save(self, data: Any) -> None:
        """Write ``--out``, if it was asked for."""
        if self.out is not None:
            from ..storage.saving import save

            save(data, self.out)

    def draw(self, result: Any) -> None:
        """Write ``--plot``, if it was asked for."""
        if self.plot is not None:
            import matplotlib

            matplotlib.use("Agg")
            from ..plots import plot

            figure = plot(result)
            with replacing(self.plot) as temporary:
                figure.savefig(temporary, dpi=150)

    def say(self, text: str, numbers: Any) -> None:
        """Print the text, or with ``--json`` the numbers."""
        click.echo(json.dumps(_finite(numbers), allow_nan=False) if self.as_json else text)

    def dataset(self, data: "xarray.Dataset") -> None:
        """Save, print and draw the result of a scan."""
        from ..scans.memory import require_memory

        self.save(data)
        if self.as_json:
            require_memory(10 * data.nbytes, "this result as JSON", "use --out without --json")
        numbers = {str(n): data[n].values.tolist() for n in data.variables} if self.as_json else {}
        about = {"dims": list(map(str, _dims(data))), "edm_sign": data.attrs.get("edm_sign")}
        self.say(as_table(data), numbers | about)
        self.draw(data)


def output_options(command: Command) -> Command:
    """Add ``--json``, ``--out`` and ``--plot``, and pass the command their ``output``."""

    @functools.wraps(command)
    def with_output(as_json: bool, out: Path | None, plot: Path | None, **arguments: Any) -> Any:
        return command(output=Output(as_json, out, plot), **arguments)

    file = click.Path(path_type=Path)
    return with_options(
        with_output,
        [
            click.option("--json", "as_json", is_flag=True, help="Print only JSON."),
            click.option("--out", type=file, metavar="FILE", help="Save the data: .nc or .csv."),
            click.option("--plot", type=file, metavar="FILE", help="Draw: .png, .pdf or .svg."),
        ],
    )


def _dims(data: "xarray.Dataset") -> tuple[Any, ...]:
    return max((variable.dims for variable in data.data_vars.values()), key=len, default=())


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_table(data: "xarray.Dataset") -> str:
    """One row a sample; of a long result only the two ends are read and shown."""
    import numpy as np

    dims = _dims(data)
    shape = [data.sizes[dim] for dim in dims]
    count, half = math.prod(shape), _SHOWN_ROWS // 4
    shown = range(count) if count <= _SHOWN_ROWS else [*range(half), *range(count - half, count)]
    names = [name for name in (*data.coords, *data.data_vars) if name != "method"]
    units = [data[name].attrs.get("units", "1") for name in names]
    rows = [[f"{n}" if u == "1" else f"{n} [{u}]" for n, u in zip(names, units, strict=True)]]
    for index in shown:
        place = dict(zip(dims, np.unravel_index(index, shape), strict=True))
        values = (data[n].variable.isel(place, missing_dims="ignore").values.item() for n in names)
        rows.append([f"{v:.16g}" if isinstance(v, float) else str(v) for v in values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(c.rjust(w) for c, w in zip(row, widths, strict=True)) for row in rows]
    if count > _SHOWN_ROWS:
        lines.insert(half + 1, f"… {count - 2 * half} more rows: --out or --json gives them all")
    return "\n".join([*lines, *(f"Note: {n}" for n in data.attrs.get("notes", "").splitlines())])
