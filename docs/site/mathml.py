"""Formulas as MathML, which a browser draws with no script and no download."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def _writer(display):
    def write(translator, node):
        formula = convert(node.astext(), display=display)
        if unknown := re.findall(r">(\\[a-zA-Z]+)<", formula):
            logging.getLogger(__name__).warning(f"unknown in a formula: {unknown}", location=node)
        translator.body.append(formula)
        raise nodes.SkipNode

    return write, None


def setup(app):
    app.add_html_math_renderer("mathml", _writer("inline"), _writer("block"))
    return {"parallel_read_safe": True}
