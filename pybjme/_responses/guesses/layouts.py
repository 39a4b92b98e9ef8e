"""Tables that do not have a row for each respondent and a column for each item."""

from collections.abc import Hashable
from itertools import takewhile

import numpy as np

from pybjme._files.cells import parse
from pybjme._responses.answers import Answers
from pybjme._responses.guesses.names import is_id_name
from pybjme._responses.sources import TableSource
from pybjme._wording import Message, Option, Term, arg, count, listing, show

_ITEM_WORDS = ("item", "item_id", "itemid", "question", "question_id", "variable")
_ANSWER_WORDS = ("response", "resp", "answer", "value", "score", "correct")
_FROM_LONG = Term(" (or use Responses.from_long)", "", "")
_LARGEST_MATRIX = 1000
_MARKS = frozenset("0123456789ABCDEFGHXabcdefghx.*_- ")  # that stand for one answer, or for none


def explain_refusal(message: str, source: TableSource, columns: list[Answers]) -> str:
    """Return the text with which to refuse a table, given the `message` of the first refusal.

    For a correlation matrix, strings of answers or a column for each option, a description of that
    layout replaces the message. Otherwise it gets a hint added if the table seems long or
    transposed.
    """
    layout = (
        _explain_matrix(source, columns)
        or _explain_answer_strings(columns)
        or _explain_option_columns(columns)
    )
    hint = long_hint(source.names) or transposed_hint(len(source.index), len(columns))
    return layout or Message(" ").join(filter(None, [message, hint]))


def long_hint(names: list[Hashable]) -> str | None:
    """Return advice on reading a table as long data, or None if its `names` do not suggest that.

    They do if they are at most eight, with usual names for a respondent, an item and a response.
    """
    if len(names) > 8:
        return None
    words = {str(name).casefold(): name for name in names}
    roles = {
        "respondent": next(filter(is_id_name, names), None),
        "item_column": next((words[word] for word in _ITEM_WORDS if word in words), None),
        "response_column": next((words[word] for word in _ANSWER_WORDS if word in words), None),
    }
    if None in roles.values():
        return None
    options = ", ".join(f"{Option(option)(name)}" for option, name in roles.items())
    return f"If each row is one answer, give {arg.long(True)}, {options}{_FROM_LONG}."


def transposed_hint(n_rows: int, n_columns: int) -> str | None:
    """Return advice to transpose a table of over two rows that is wider than long, or else None."""
    if not 2 < n_rows < n_columns:
        return None
    return "Are the rows items? Then transpose the table, so that each row is a respondent."


def _explain_matrix(source: TableSource, columns: list[Answers]) -> str | None:
    """Return a message if the numeric columns are a correlation or covariance matrix, else None.

    They are if they hold fractions and their first rows form a square that is symmetric up to
    rounding.
    """
    numeric = [column for column in columns if column.counts and not column.texts]
    n = len(numeric)
    # Rows of means, standard deviations and sample sizes may follow the matrix.
    if not 2 < n <= min(len(source.index), _LARGEST_MATRIX) or len(source.index) > n + 3:
        return None
    if not any(column.fractions for column in numeric):
        return None
    cells = np.array(
        [list(map(parse, source.column(c.position)[:n])) for c in numeric], dtype=float
    )
    if (np.abs(cells - cells.T) > 0.011).any():
        return None
    kind = "covariance" if (np.abs(cells) > 1).any() else "correlation"
    return (
        f"The data are a {kind} matrix of {n} variables. The model is fitted to the answers "
        "themselves: give a table with one row for each respondent and one column for each item."
    )


def _explain_answer_strings(columns: list[Answers]) -> str | None:
    """Return a message if a column packs five or more answers into one string, else None.

    Only tables of under six columns are looked at. The strings must have one length, and each of
    their last places must hold two to nine different marks.
    """
    if len(columns) >= 6:
        return None
    for column in columns:
        cells = [str(cell).strip() for cell in column.tally.counts]
        if len(cells) < 10 or len(set(map(len, cells))) > 1 or is_id_name(column.name):
            continue
        # An id may come first. Its places are constant, or run through all ten digits.
        places = [set(place) for place in zip(*cells, strict=True)][::-1]
        n = len(list(takewhile(lambda marks: 1 < len(marks) < 10 and marks <= _MARKS, places)))
        if n >= 5:
            return (
                f"Column {show(column.name)} holds strings such as {show(cells[0])}, which look "
                f"like {n} answers in a fixed-width layout, one character each. Put a separator "
                "between the answers, so that each item has a column."
            )
    return None


def _explain_option_columns(columns: list[Answers]) -> str | None:
    """Return a message if each option of a question seems to have a column, else None.

    That is so if at least four columns, and half of all, hold just one value and blanks.
    """
    n_rows = max(column.total for column in columns)
    ticked = [c.name for c in columns if len(c.counts) == 1 and c.total < n_rows]
    if len(ticked) < max(4, len(columns) / 2):
        return None
    return (
        f"{count(len(ticked), 'column')} ({listing(ticked, 3)}) each hold one value or a blank. "
        "That is the expanded layout, with a column for each option of a question. Export the "
        "data with one column for each question, which SurveyMonkey calls condensed. If the "
        "columns are check boxes, fill their blanks with 0 and the ticks with 1."
    )
