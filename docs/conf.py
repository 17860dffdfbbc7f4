"""The manual, which `make docs` builds."""

import re

import torchalqc

project, release = "torchalqc", torchalqc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "torchalqc", False
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # fits 100 columns
myst_heading_anchors, default_role, smartquotes_action = 3, "literal", "D"  # x' is no quote
toc_object_entries_show_parents = "hide"
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    # Inherited members are shown, except those from these classes.
    "inherited-members": "Module, Part, ReleasedNames, Env, tuple, BaseException",
}
autodoc_inherit_docstrings, autodoc_typehints = False, "none"
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]


def keep_bars(app, what, name, thing, options, lines):
    """In a docstring |x| is an absolute value, and not a substitution."""
    lines[:] = [re.sub(r"(?<!`)\|(\S+?)\|", r"\\|\1\\|", line) for line in lines]


def skip_fields(app, what, name, thing, skip, options):
    """A named tuple's docstring lists its fields already."""
    return skip or (thing.__doc__ or "").startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-docstring", keep_bars)
