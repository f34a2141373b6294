"""Build the manual with ``python -m sphinx -W docs build/manual``."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import hierdo  # noqa: E402

project = "hierdo"
release = hierdo.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True

html_show_copyright = False
html_theme_options = {"description": "PDEs in many variables", "page_width": "1100px"}
