"""The site's settings. Its sources are the whole checkout, so that links also work outside it."""

import torch_apda

project = html_title = "torch_apda"
release = torch_apda.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]
include_patterns = ["index.md", "docs/*.md", "examples/*.ipynb"]
exclude_patterns = [".*", "build", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them

default_role = "py:obj"  # so that `TV` in a docstring is a link
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["static"], ["tables.css"]
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ?", True
