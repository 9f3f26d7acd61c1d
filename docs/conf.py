"""Sphinx settings."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import elnoise

sys.path.append(str(Path(__file__).parent / "extensions"))

project = "elnoise"
author = "The elnoise developers"
release = elnoise.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "mathml", "run_examples"]
exclude_patterns = ["_build", "measured/*.md"]
html_theme = "furo"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"  # a name in backticks links to its entry, if it has one
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# numpydoc would send words such as "str" to other projects' manuals, which needs a network.
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS}
numpydoc_xref_aliases |= {name: f"elnoise.{name}" for name in elnoise.__all__ if name[0].isupper()}
