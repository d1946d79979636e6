"""The site: sphinx-build -W docs build/site. It reads the docstrings of the installed package."""

import re

from sphinx.util import logging

project = html_title = "torch_p2e"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = html_copy_source = False
smartquotes_action = "D"  # dashes only, since straight quotes mark string arguments

# As on GitHub, so that one link works in both places and a broken one fails the build.
myst_heading_anchors = 3

# The notebook is stored with its outputs, and the tests run it.
nb_execution_mode = "off"

default_role = "code"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"


def link_pages(app, what, name, obj, options, lines):
    """Docstrings name pages by their paths, which also serves those who read them in an editor."""
    lines[:] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`/\1`", line) for line in lines]


def reject_accidental_types(app, what, name, obj, options, lines):
    if any(line.startswith(":type:") for line in lines):
        logging.getLogger(__name__).warning(f"{name}: what precedes a colon in its first line is read as its type")


def setup(app):
    app.connect("autodoc-process-docstring", reject_accidental_types)
    app.connect("autodoc-process-docstring", link_pages)
