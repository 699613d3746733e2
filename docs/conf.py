"""Sphinx's settings for the manual. `make docs` builds it into build/docs."""

import sys
from pathlib import Path

import dolfinx_grr

sys.path.insert(0, str(Path(__file__).parent / "site"))

project, release, copyright = "dolfinx_grr", dolfinx_grr.__version__, "The dolfinx_grr developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "api_pages", "gallery"]
exclude_patterns = ["site"]
myst_heading_anchors = 3

# Docstrings put names in single backticks, as Markdown does.
default_role = "literal"
autodoc_member_order, autodoc_preserve_defaults, autodoc_typehints = "bysource", True, "none"
napoleon_use_ivar, napoleon_numpy_docstring, toc_object_entries_show_parents = True, False, "hide"

html_theme, html_title, html_show_sourcelink = "furo", "dolfinx_grr", False
html_static_path, html_css_files = ["site/static"], ["manual.css"]
