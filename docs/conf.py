"""The manual's site. `make docs` builds it."""

from importlib import metadata

project = author = "harq-gym"
release = metadata.version(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxarg.ext",
]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
smartquotes = False  # they would turn --flag into a dash, and curl the quotes of "ts"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tutorial holds its output, and the tests run it

default_role = "code"  # docstrings quote names as Markdown does
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
