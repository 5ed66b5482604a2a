"""The manual's site. `make docs` builds it."""

from importlib import metadata

from docutils import nodes  # type: ignore[import-untyped]
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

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
html_math_renderer = "mathml"  # see `setup`; the default, MathJax, needs the network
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


def write_mathml(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write a formula as MathML, which browsers draw with no script."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext().strip(), display="block" if is_block else "inline")
    if "\\" in mathml:  # latex2mathml passes on a command that it does not know
        logging.getLogger(__name__).warning("unknown TeX in %s", node.astext(), location=node)
    translator.body.append(mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
