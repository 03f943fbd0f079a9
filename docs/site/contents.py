"""The site's table of contents, which is added to the README as Sphinx reads it."""

import re
import shutil
from pathlib import Path

_REFERENCE = ["docs/api/index", "docs/reference", "docs/cli"]


def _toctree(caption, pages):
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```\n"])


def _add_contents(app, name, source):
    """Pages come in the order of the README's table, and then those that it does not list."""
    if name != app.config.root_doc:
        return
    found = sorted(app.env.found_docs)
    listed = re.findall(r"^\| \[.*?\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
    pages = dict.fromkeys([*listed, *(page for page in found if re.fullmatch(r"docs/[^/]+", page))])
    source[0] += _toctree("Manual", [page for page in pages if page not in _REFERENCE])
    source[0] += _toctree("Reference", _REFERENCE)
    source[0] += _toctree("Notebooks", [page for page in found if page.startswith("notebooks/")])


def _add_front_door(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_front_door)
    return {"parallel_read_safe": True}
