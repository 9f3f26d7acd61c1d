"""Sphinx settings."""

import elnoise

project = "elnoise"
author = "The elnoise developers"
release = elnoise.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build", "measured/*.md"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
numpydoc_show_class_members = False
