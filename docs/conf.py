"""Sphinx's settings for `make docs`."""

import re

project = html_title = "sb3-lifelong"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False


def _links_from_docs(app, relative_path, parent, content):
    """The README is read as a page of this folder, so its links to other files of the project start one level up."""
    content[0] = re.sub(r"\]\((?!http|docs/|#)", "](../", content[0])


def setup(app):
    app.connect("include-read", _links_from_docs)
