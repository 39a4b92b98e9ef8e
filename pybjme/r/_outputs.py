"""A fit's report, its tables for a paper and its saved file, for R.

The functions of `OUTPUT_ACTIONS` take the fitted `responses` if R sent them again, or else None.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.fit import Fit, fit_of
from pybjme._errors import FitWarning, warn
from pybjme._report import paper_tables
from pybjme._report.paper import PaperTable, as_markdown, as_plain_text
from pybjme._responses import Responses
from pybjme._result.fit import results_of
from pybjme._result.over_waves import whole_results
from pybjme.r._advice import in_r_terms
from pybjme.r._assessment import how_to_get_answers, with_responses
from pybjme.r._values import Tagged, data_frame, strings


def _complete(responses: Responses | None, fit: Fit, weights: Any) -> Fit:
    """The fit with its responses, so that model fit can be computed; without them, a warning."""
    post = whole_results(results_of(fit)).post
    if responses is not None or weights is not None or post.source.responses is not None:
        return with_responses(fit, responses, weights)
    if "item_fit" not in post.known:
        warn(
            "This fit does not hold the answers, so the figures of model fit are left out. "
            + how_to_get_answers(fit),
            FitWarning,
        )
    return fit


def _report(responses: Responses | None, fit: Fit, path: str, weights: Any = None) -> None:
    """Write `Fit.report`, with the options in its notes and warnings as R spells them."""
    results = results_of(_complete(responses, fit, weights))
    notes = tuple(map(in_r_terms, results.record.notes))
    warnings = tuple(map(in_r_terms, results.record.warnings))
    fit_of(results.with_remarks(notes, warnings)).report(path)


def _save(responses: Responses | None, fit: Fit, path: str, weights: Any = None) -> None:
    """Write `Fit.save`."""
    _complete(responses, fit, weights).save(path)


def _paper_tables(responses: Responses | None, fit: Fit, weights: Any = None) -> dict[str, Tagged]:
    """The report's tables for a paper as R data frames, by name."""
    tables = paper_tables(_complete(responses, fit, weights))
    return {table.name: _r_table(table) for table in tables}


def _r_table(table: PaperTable) -> Tagged:
    """A table as a data frame of text, with its `title` and `note` as attributes.

    The attribute `markup` holds what plain text cannot: the headings and the note in Markdown, and
    for each row the column of its bold cell, counted from 1, or 0.
    """
    names = [as_plain_text(heading) for heading in table.head]
    cells = pd.DataFrame([list(map(as_plain_text, row)) for row in table.rows], dtype=object)
    cells = cells.replace(r"−(?=[\d.])", "-", regex=True)  # R reads a number only with a hyphen
    markup = {
        "head": pd.Series(strings(map(as_markdown, table.head)), names),
        "note": as_markdown(table.full_note),
        "bold": np.array([0 if column is None else column + 1 for column in table.bold]),
    }
    # The names are set apart from the cells, since a factor may be named like another column.
    attributes = {"names": strings(names), "title": table.title, "note": as_plain_text(table.note)}
    return Tagged(data_frame(cells), attributes | {"markup": markup})


OUTPUT_ACTIONS: dict[str, Callable[..., Any]] = {
    "report": _report,
    "save": _save,
    "paper_tables": _paper_tables,
}
