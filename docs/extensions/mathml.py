"""Typeset formulas as MathML, which browsers draw with no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert


def _typeset(node, display):
    """The converter sets "log" as a variable, which browsers run into its neighbours."""
    spaced = '<mo lspace="0.17em" rspace="0.17em">log</mo>'
    return convert(node.astext(), display=display).replace("<mi>log</mi>", spaced)


def inline(translator, node):
    translator.body.append(_typeset(node, "inline"))
    raise nodes.SkipNode


def block(translator, node):
    translator.body.append(_typeset(node, "block"))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
