"""Sphinx set-up. Build with ``python -m sphinx -W docs docs/_build``; it needs no network."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "arviz-mcis"
release = version = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "api_reference",
    "repository_links",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

# Docstrings put names of arguments and functions in single backticks.
default_role = "code"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries = False

html_theme = "alabaster"
html_title = project
html_show_copyright = False
html_theme_options = {
    "description": "Markov chain importance sampling for ArviZ",
    "page_width": "1140px",
}
