"""MkDocs hooks: the repository's Markdown as pages, the API reference, and formulas as MathML.

The site has the layout of the repository, so a relative link works in it as on a git host.
"""

import html
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

import pybjme

ROOT = Path(__file__).parents[2]
MODULES = ("datasets", "metrics", "plots", "r", "sklearn")
# The pages over which the names of pybjme.__all__ are spread.
TOPICS = {
    "fitting": ("Fitting", ["fit", "fit_published", "polychoric"]),
    "results": ("The fitted model", ["Fit", "Stability", "load"]),
    "data": ("Reading and simulating", ["read_responses", "Responses", "simulate", "Simulation"]),
    "errors": (
        "Errors and warnings",
        ["InputError", "DataWarning", "FitWarning", "ConvergenceWarning"],
    ),
}
LINK = re.compile(r"\]\(([^)#:\s]+)[)#]|<img src=\"([^\":]+)\"")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the reference, the pages of the navigation, and every file that those link to."""
    for name, text in reference_pages():
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    waiting = list(pages_in(config.nav))
    while waiting:
        name = waiting.pop()
        path = ROOT / name
        if name in files.src_uris or not path.is_file():  # MkDocs reports a missing one
            continue
        files.append(File.generated(config, name, abs_src_path=str(path)))
        if path.suffix == ".md":
            folder = posixpath.dirname(name)
            for link, image in LINK.findall(path.read_text("utf-8")):
                waiting.append(posixpath.normpath(posixpath.join(folder, link or image)))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Turn TeX into MathML, which browsers typeset without any script."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    return FORMULA.sub(typeset, content)


def pages_in(entry: Any) -> Iterator[str]:
    """The paths in a part of the navigation."""
    if isinstance(entry, str):
        yield entry
    else:
        for part in entry.values() if isinstance(entry, dict) else entry:
            yield from pages_in(part)


def reference_pages() -> Iterator[tuple[str, str]]:
    """Each page's name, and the directives from which mkdocstrings writes it."""
    placed = {name for _, names in TOPICS.values() for name in names}
    if left_out := set(pybjme.__all__) - placed:
        raise PluginError(f"Add {sorted(left_out)} to TOPICS in tools/site/hooks.py.")
    for page, (title, names) in TOPICS.items():
        yield page, "\n\n".join([f"# {title}", *(f"::: pybjme.{name}" for name in names)])
    for module in MODULES:
        yield module, f"::: pybjme.{module}\n    options:\n      heading_level: 1"
