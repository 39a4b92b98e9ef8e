"""Sphinx's settings for the manual, which `make docs` builds in site/.

The pages are the repository's Markdown where it lies, so that a relative link works in the site as
it does on a git host. The site fetches nothing, and can be read and searched from the disk.
"""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import pybjme

HERE = Path(__file__).parent

project = "pybjme"
release = pybjme.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "*.md",
    "docs/**",
    "vignettes/*.md",
    "studies/results/*.md",
    "tests/*/README.md",
]
exclude_patterns = [".*", "build", "site"]
smartquotes_action = "D"  # dashes only, as quoted values must stay fit for pasting

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
autodoc_preserve_defaults = True
autodoc_mock_imports = ["sklearn"]
autodoc_default_options = {"members": True}
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pybjme {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # a browser cannot fetch the excerpts from the disk


def prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Give the README the table of contents, and unlink folders, which only a git host shows."""
    folder = (app.srcdir / name).parent
    source[0] = re.sub(
        r"\[([^\]]+)\]\(([\w./-]+)\)",
        lambda link: link[1] if (folder / link[2]).is_dir() else link[0],
        source[0],
    )
    if name == root_doc:
        source[0] += "\n" + (HERE / "contents.md").read_text("utf-8")
    elif name.startswith(("studies/", "tests/")):  # linked to, but in no table of contents
        source[0] = "---\norphan: true\n---\n" + source[0]


def hide_control(
    app: Sphinx, kind: str, name: str, obj: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str, Any] | None:
    """Leave the private argument `_control` out of a signature."""
    return (signature.replace(", _control=DEFAULT", ""), returns) if signature else None


def write_formula(writer: Any, node: nodes.Element) -> None:
    """Write TeX as MathML, which browsers typeset without any script."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    """Let the site open on the README."""
    if error is None:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    """Register the functions above."""
    app.connect("autodoc-process-signature", hide_control)
    app.connect("source-read", prepare_page)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("build-finished", add_index_page)
