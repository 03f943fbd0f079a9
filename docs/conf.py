"""Sphinx's settings. The source folder is the whole repository, so that a relative link between
the README, the pages and the notebooks is the same on the site as on a git host."""

import sys
from pathlib import Path

import spinkernel

sys.path.insert(0, str(Path(__file__).parent / "site"))

project, release = "spinkernel", spinkernel.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx-mathjax-offline",  # the site carries its own MathJax, and needs no network
    # Ours, in docs/site
    "contents",
    "reference",
]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebooks; the site shows their committed output

default_role = "autolink"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types, with their units
autodoc_member_order = "groupwise"
autosummary_generate = False
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False
