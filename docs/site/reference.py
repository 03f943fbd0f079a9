"""Writes docs/api: a page for each export, and for each record that an export returns."""

import importlib
import inspect
import pkgutil
import re
import shutil
from pathlib import Path

import spinkernel

# By the package that defines an export. Any other package gets a heading of its own name.
_HEADINGS = {
    "model": "Rings and their parts",
    "lattices": "Lattices and surveys",
    "measure": "Measurements",
    "fits": "Fits",
    "beam": "A real beam",
    "budget": "Budgets",
    "storage": "Files",
    "studies": "Studies and comparisons",
    "plots": "Plots",
    "errors": "Errors and warnings",
}


def _classes():
    """The full name of every class in the library, by its own name."""
    found = {}
    for module in pkgutil.walk_packages(spinkernel.__path__, "spinkernel."):
        if module.name.split(".")[1] not in ("__main__", "cli", "paper"):
            for name, kind in inspect.getmembers(importlib.import_module(module.name)):
                if inspect.isclass(kind) and kind.__module__ == module.name:
                    found[name] = f"{module.name}.{name}"
    return found


def _returned(export, classes):
    """The records that a function returns, unless they are exported themselves."""
    annotation = export.__annotations__.get("return") if inspect.isfunction(export) else ""
    names = re.findall(r"\w+", str(annotation))
    return [classes[name] for name in names if name in classes and name not in spinkernel.__all__]


def _page(path, records=()):
    thing, name = pkgutil.resolve_name(path), path.rpartition(".")[2]
    lines = [name, "=" * len(name), ""]
    if not inspect.isclass(thing):
        lines += [f".. autofunction:: {path}"]
    elif issubclass(thing, Exception):
        lines += [f".. autoexception:: {path}"]
    else:
        lines += [f".. autoclass:: {path}", "   :members:", "   :inherited-members: tuple"]
    lines += [f"\nThe result is described under :class:`~{record}`." for record in records]
    return "\n".join(lines)


def _index(groups):
    lines = ["Functions and classes", "=" * 21, "", ".. currentmodule:: spinkernel", ""]
    lines += ["``import spinkernel as sk`` gives these names. ``help()`` shows the same text.", ""]
    for heading, paths in groups.items():
        lines += [heading, "-" * len(heading), "", ".. autosummary::", "   :nosignatures:", ""]
        lines += [f"   ~{path.removeprefix('spinkernel.')}" for path in paths]
        lines += ["", ".. toctree::", "   :hidden:", ""]
        lines += [*(f"   {path}" for path in paths), ""]
    return "\n".join(lines)


def _write_pages(app):
    classes, pages, records = _classes(), {}, set()
    groups = {heading: [] for heading in _HEADINGS.values()}
    for name in sorted(spinkernel.__all__):
        export, path = getattr(spinkernel, name), f"spinkernel.{name}"
        package, returned = export.__module__.split(".")[1], _returned(export, classes)
        groups.setdefault(_HEADINGS.get(package, package.capitalize()), []).append(path)
        pages[path] = _page(path, returned)
        records.update(returned)
    groups["Records that functions return"] = sorted(records)
    pages |= {path: _page(path) for path in records} | {"index": _index(groups)}
    folder = Path(app.confdir, "api")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text + "\n", encoding="utf-8")


def _from_the_package(app, env, node, text):
    """A record's docstring names an export as the user does, with no module."""
    if node["refdomain"] == "py" and node["reftarget"] in spinkernel.__all__:
        target, kind = f"spinkernel.{node['reftarget']}", node["reftype"]
        page = node.get("refdoc", env.docname)
        return env.domains["py"].resolve_xref(env, page, app.builder, kind, target, node, text)
    return None


def setup(app):
    app.connect("builder-inited", _write_pages)
    app.connect("missing-reference", _from_the_package)
    return {"parallel_read_safe": True}
