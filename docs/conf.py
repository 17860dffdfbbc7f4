"""The manual, which `make docs` builds."""

import re

import torchalqc

project, release = "torchalqc", torchalqc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "torchalqc", False
myst_heading_anchors, default_role = 3, "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings, autodoc_typehints = False, "none"
napoleon_use_ivar, napoleon_use_param = True, False


def keep_bars(app, what, name, thing, options, lines):
    """In a docstring |x| is an absolute value, and not a substitution."""
    lines[:] = [re.sub(r"(?<!`)\|(\S+?)\|", r"\\|\1\\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_bars)
