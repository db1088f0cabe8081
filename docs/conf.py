"""The manual as a site: `make site`."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

project = html_title = "tiled_nlgmm"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, default_role, napoleon_use_rtype = "none", "code", False


def _as_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw it themselves, so the site fetches no script."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
