"""The manual as a site: ``make docs``. It fetches nothing, and its pages need no network."""

import sys
from pathlib import Path

import nbdask

sys.path.insert(0, str(Path(__file__).parent))

project = "nbdask"
release = nbdask.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generate"]
source_suffix = {".md": "markdown"}

# The anchors of headings are those that a git host makes, so one link works in both.
myst_heading_anchors = 3
highlight_language = "text"
# Smart quotes would turn the "--" of an option into a dash.
smartquotes = False

default_role = "py:obj"
# The docstrings give the types in words. The annotations name private classes.
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"nbdask {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False
