"""The manual as a site: ``python run.py docs``. pages.py adds what is no file of its own."""

import sys
from pathlib import Path

import skfem_cubpyr

sys.path.insert(0, str(Path(__file__).parent))

project = "skfem-cubpyr"
author = "the skfem-cubpyr developers"
copyright = f"2026, {author}"
release = skfem_cubpyr.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # the site carries MathJax, and so needs no network
    "pages",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # spelled out, they fill a screen; the docstrings say what is taken
maximum_signature_line_length = 100
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
napoleon_google_docstring = False
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
