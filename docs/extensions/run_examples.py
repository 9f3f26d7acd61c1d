"""Run each page's ``python`` blocks as the manual is built, and show what they print and draw."""

import base64
import contextlib
import io
import tempfile
import warnings

import matplotlib
from docutils import nodes
from matplotlib import pyplot
from sphinx.errors import ExtensionError

import elnoise

DPI = 150  # sharp on dense screens
SHOWN_DPI = 96  # a CSS inch


def _images():
    """The open figures as image nodes. They are closed, so that each shows once."""
    for figure in map(pyplot.figure, pyplot.get_fignums()):
        picture, axes = io.BytesIO(), figure.axes[0]
        figure.savefig(picture, format="png", dpi=DPI)
        pyplot.close(figure)
        words = filter(None, [axes.get_title(), axes.get_ylabel(), axes.get_xlabel()])
        image = nodes.image(
            uri=f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}",
            alt=f"Plot: {'; '.join(words)}",
            width=f"{figure.get_figwidth() * SHOWN_DPI:.0f}px",
        )
        yield nodes.paragraph("", "", image)


def _run(block, namespace):
    """Run one block, and put its output and figures after it."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(block.astext(), namespace)
    parent, text = block.parent, printed.getvalue().rstrip()
    after = parent.index(block) + 1
    if after < len(parent) and parent[after].get("language") == "text":
        del parent[after]  # the output as the source shows it, for readers of the Markdown
    output = nodes.literal_block(text, text, language="text", classes=["output"])
    parent[after:after] = [output, *_images()] if text else list(_images())


def run_page(app, doctree):
    """Run a page's blocks in order, in a folder of their own."""
    blocks = [b for b in doctree.findall(nodes.literal_block) if b.get("language") == "python"]
    namespace = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", elnoise.ELNoiseWarning)
        for block in blocks:
            try:
                _run(block, namespace)
            except Exception as error:
                raise ExtensionError(f"{block.source}:{block.line} fails", error) from error


def setup(app):
    matplotlib.use("Agg")
    app.connect("doctree-read", run_page, priority=400)  # before Sphinx collects the images
