"""The public surface of the package as plain data.

At a release, ``python -m tests.released > tests/data/released/<commit>.json`` pins it.
"""

import dataclasses
import inspect
import json
import tempfile
import warnings
from pathlib import Path

import click
import numpy as np
import xarray as xr

import spinkernel as sk
from spinkernel.cli.app import app

FORMAT_1 = Path(__file__).parent / "data" / "format-1"


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's
        return []
    return [
        {"name": p.name, "kind": p.kind.name}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in found
    ]


def members(thing):
    """The public names of an object or a class, with the parameters of its methods."""
    if isinstance(thing, xr.Dataset):
        names = [*(f"[{name}]" for name in thing.variables), *(f"@{key}" for key in thing.attrs)]
        return dict.fromkeys(sorted(names))
    kind = thing if inspect.isclass(thing) else type(thing)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = {*dir(thing), *fields} - set(dir(Exception))
    return {
        name: parameters(member) if inspect.isroutine(member := getattr(kind, name, 0)) else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def returned():
    """One result of each kind, by the function that gives it."""
    ring, grid = sk.cosy(edm=1e-18), np.linspace(-2e-3, 2e-3, 5)
    strengths = sk.resonance_strength(ring, scan={"wf_angle": grid, "chi1": grid})
    slopes = sk.initial_slope(ring, scan={"rf_phase": np.linspace(0, 6, 7)})
    bunch = sk.track_bunch(ring, sk.Bunch(particles=200, tune_spread=1e-8), 10**8, points=21)
    fill = sk.simulate_fill(ring.replace(wf_angle=0.01), 200)
    with tempfile.TemporaryDirectory() as folder:
        sk.save(sk.track(ring, 3), Path(folder, "track.csv"))
        compared = sk.compare(Path(folder, "track.csv"))
    return {
        "cosy": ring,
        "spin_orbit": sk.spin_orbit(ring),
        "axis_around_ring": sk.axis_around_ring(ring),
        "track": sk.track(ring, 3),
        "running_tune": sk.running_tune(sk.track(ring, 3)),
        "resonance_strength": strengths,
        "resonance_width": sk.resonance_width(ring.replace(wf_angle=1.0)),
        "initial_slope": slopes,
        "track_bunch": bunch,
        "simulate_fill": fill,
        "strength_from_counts": sk.strength_from_counts(fill),
        "fit_map": sk.fit_map(strengths),
        "fit_slopes": sk.fit_slopes(slopes),
        "fit_coherence_time": sk.fit_coherence_time(bunch),
        "fit_tune_map": sk.fit_tune_map(sk.spin_orbit(ring, scan={"chi1": grid, "chi2": grid})),
        "compare": compared,
        "read_map": sk.read_map(FORMAT_1 / "map.csv"),
        "uncertainty_budget": sk.uncertainty_budget(ring, {"D1.roll": 1e-4}),
    }


def options(command):
    """Each flag with its choices, and each argument by its place."""
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    found = {f"argument {place}": {"required": p.required} for place, p in enumerate(arguments)}
    for p in command.params:
        if isinstance(p, click.Option):
            about = {"required": p.required, "is_flag": p.is_flag, "multiple": p.multiple}
            about["choices"] = dict.fromkeys(getattr(p.type, "choices", ()))
            found |= dict.fromkeys([*p.opts, *p.secondary_opts], about)
    return found


def surface():
    exports = {name: getattr(sk, name) for name in sk.__all__}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.ResultWarning)
        results = returned()
    return {
        "exports": {name: parameters(thing) for name, thing in exports.items()},
        "classes": {name: members(x) for name, x in exports.items() if inspect.isclass(x)},
        "results": {name: members(result) for name, result in results.items()},
        "commands": {name: options(command) for name, command in app.commands.items()},
    }


if __name__ == "__main__":
    rows = (
        f' "{part}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in entries.items())
        + "\n }"
        for part, entries in surface().items()
    )
    print("{\n" + ",\n".join(rows) + "\n}")
