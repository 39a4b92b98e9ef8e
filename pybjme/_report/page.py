"""Fills in the templates. They hold the words and the layout, and escape all that they show."""

import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from pybjme import __version__
from pybjme._appearance import (
    ACCENT,
    FAINT,
    INK,
    WARM,
    caption,
    category_colours,
    option_colours,
)
from pybjme._report.figures import category_lines, picture
from pybjme._report.filters import FILTERS
from pybjme._report.findings import findings, with_error
from pybjme._report.paper import PaperTable
from pybjme._result.differing import differing_by_size, items_by_group
from pybjme._result.fit import FitTables, results_of
from pybjme._result.headline import headline, model_title
from pybjme._result.over_waves import whole_results
from pybjme._result.sorting import by_main_factor, main_factors, sorting_loadings
from pybjme._wording import count, in_a_row, listing, plain, show

_MOST_COLUMNS = 12  # with more factors a grid is mostly blank, and wider than a page


def report_bytes(fit: FitTables) -> bytes:
    """A fit's report in UTF-8: one HTML page that runs no script and fetches nothing."""
    return _render("page.html", fit, paper_tables=[], **findings(fit)).encode(errors="replace")


def paper_tables(fit: FitTables) -> list[PaperTable]:
    """The tables with which a fit's report ends. The page is filled in without drawing a plot."""
    tables: list[PaperTable] = []
    _render("page.html", fit, paper_tables=tables, picture=lambda *_, **__: "", **findings(fit))
    return tables


def notebook_view(fit: FitTables) -> str:
    """The tables that need no computing, as HTML whose style does not touch the notebook's."""
    return _render("notebook.html", fit)


def _render(template: str, fit: FitTables, **values: Any) -> str:
    """Fill in a template with `values`, and with the variables that all templates read.

    Indentation and blank lines are removed from the HTML.
    """
    record = results_of(fit).record
    whole = whole_results(results_of(fit)).record
    sorting = sorting_loadings(record)
    values |= {
        "fit": fit,
        "record": record,
        # The model of all waves has a fit's groups, survey and covariates. Without waves it is the
        # record itself.
        "whole": whole,
        "group_names": whole.grouping.groups.labels if whole.grouping else (),
        "wave_names": [plain(wave) for wave in fit.waves or ()],
        "items": record.codebook.items,
        "factors": record.factors,
        "headline": headline(record),
        "model_title": model_title(record),
        "has_general": record.table.has_general,
        "is_narrow": len(record.factors) <= _MOST_COLUMNS,
        "order": by_main_factor(sorting).tolist(),
        "main": main_factors(sorting).tolist(),
        "differing": differing_by_size(record),
        "by_group": items_by_group(record),
    }
    lines = _environment().get_template(template).render(values).split("\n")
    # A sentence that is wrapped in a template is one line of the page.
    return re.sub(r"(?<!>)\n", " ", "\n".join(filter(None, map(str.strip, lines)))) + "\n"


class _Bytecode(jinja2.FileSystemBytecodeCache):
    """Keeps the compiled templates if it can. Compiling takes longer than filling them in."""

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        """Read a compiled template. A damaged file is ignored, so that it is compiled again."""
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        """Write a compiled template, unless the folder cannot be written."""
        with suppress(OSError):
            Path(self.directory).mkdir(exist_ok=True)
            super().dump_bytecode(bucket)


@cache
def _environment() -> jinja2.Environment:
    """The Jinja environment, with the templates' filters, drawing functions and colours."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pybjme._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        extensions=["jinja2.ext.do"],
        bytecode_cache=_Bytecode(str(Path(__file__).with_name("__pycache__")), "%s.jinja.pyc"),
    )
    for function in (*FILTERS, with_error, caption, count, in_a_row, listing, plain, show):
        environment.filters[function.__name__.lstrip("_")] = function
    environment.globals.update(picture=picture, category_lines=category_lines, zip=zip)
    environment.globals.update(category_colours=category_colours, option_colours=option_colours)
    environment.globals.update(PaperTable=PaperTable)
    environment.globals.update(ACCENT=ACCENT, FAINT=FAINT, INK=INK, WARM=WARM, version=__version__)
    return environment
