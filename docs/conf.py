"""Sphinx's settings for the manual. Build it from the repository's root:

    sphinx-build -W -c docs . build/manual

The root is the source folder, so that one relative link between a page and a notebook works both
on a git host and in the site.
"""

from docutils import nodes
from docutils.utils.math import MathError, latex2mathml, unichar2tex
from sphinx.util import logging

import oedcone

project = "oedcone"
release = oedcone.__version__
language = "en"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]

root_doc = "docs/index"
include_patterns = ["docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # The site shows the stored outputs. The tests run the notebooks.

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "str, BaseException"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types in words.
autosummary_generate = False
napoleon_google_docstring = False
# Sphinx would otherwise link a word in a type, such as "table", to any attribute of that name.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"oedcone {release}"
html_static_path = ["site/manual.css"]
html_css_files = ["manual.css"]
html_extra_path = ["site/index.html"]
html_copy_source = False
html_show_copyright = False
html_math_renderer = "mathml"
copybutton_exclude = ".gp, .go"  # Copy an example without its prompts and its output.


def write_mathml(translator, node):
    """Typeset a formula as MathML, which browsers show without a script or a network."""
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().translate(unichar2tex.uni2tex_table)
    try:
        mathml = latex2mathml.tex2mathml(latex, as_block=is_block)
    except MathError as error:
        logging.getLogger(__name__).warning("%s in %s", error, node.astext(), location=node)
    else:
        # Space as TeX does: a little after a function's name, and none around a slash.
        mathml = mathml.replace("<mo>&ApplyFunction;", '<mo rspace="0.17em">&ApplyFunction;')
        mathml = mathml.replace('<mo stretchy="false">/', '<mo lspace="0" rspace="0">/')
        translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
