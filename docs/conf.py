"""The manual as a site: `make docs`. Its sources are the README, this folder and the notebooks."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import jaxpp

project, release = "jaxpp", jaxpp.__version__
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run them
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Fields", "params_style")]

html_theme, html_title = "furo", "jaxpp"
html_show_copyright = False
html_math_renderer = "mathml"


def _typeset(translator: Any, node: nodes.Element) -> None:
    """As MathML, so that the site needs no network."""
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{align*}")  # the converter knows only the second
    formula = convert(latex, display="block" if is_block else "inline")
    translator.body.append(f'<div class="math">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def _as_rest(app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Adapt a docstring, which is written to be read as it is in `help`."""
    text = "\n".join(lines)
    # An indented paragraph, such as a model's equations, keeps its lines.
    text = re.sub(r"\n\n(?=    )", "\n\n::\n\n", text)
    # Only a list of arguments may have several names in one entry.
    lines[:] = text.replace("\nAttributes:\n", "\nFields:\n").split("\n")


def _is_idle(app: Sphinx, what: str, name: str, thing: Any, skip: bool, options: Any) -> bool:
    """Whether to leave a member out, as a tuple's field is if it has no words of its own."""
    return skip or (thing.__doc__ or "").startswith("Alias for field")


def _front_page(app: Sphinx, error: Exception | None) -> None:
    page = '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html">\n'
    Path(app.outdir, "index.html").write_text(page)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-process-docstring", _as_rest, priority=400)  # before Napoleon
    app.connect("autodoc-skip-member", _is_idle)
    app.connect("build-finished", _front_page)
