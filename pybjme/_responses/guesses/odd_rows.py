"""Rows that are probably not respondents: absentees stored as zeros, and previews of a survey.

In a part's codes, 0 is a missing answer and 1 the lowest category. A "zero" here is the answer 0,
and so the code 1 in an item whose categories start at 0.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._files.table import Log
from pybjme._responses.answers import Answers, advise_missing
from pybjme._responses.parts import Codes, Part, map_parts, some_parts
from pybjme._responses.sources import TableSource
from pybjme._wording import count, show

_FEWEST_ANSWERS = 5  # for a row of zeros to stand out
_SAMPLE_ROWS, _SAMPLE_PARTS = 4000, 3
_RUN_CELLS = 1 << 18
# Qualtrics' columns, and what they hold for a row that is no real response.
_PREVIEWS = {
    "DistributionChannel": ("preview", "test"),
    "Status": ("Survey Preview", "Survey Test", "Spam"),
}


def check_zero_rows(items: Sequence[Answers], parts: Sequence[Part], log: Log) -> None:
    """Warn of rows of zeros, if hardly any other row comes close to them.

    Where "never" throughout is an honest answer, many others say it nearly throughout. A sample of
    the rows decides whether all are gone through.
    """
    from_zero = np.array([c.categories[0] == 0 and c.categories[0] is not False for c in items])
    if from_zero.sum() < _FEWEST_ANSWERS:
        return
    count_rows = partial(_count_rows, from_zero=from_zero)
    sampled_parts = [part for part, _ in some_parts(parts, _SAMPLE_PARTS)]
    row_counts = np.sum(map_parts(partial(count_rows, most=_SAMPLE_ROWS), sampled_parts), axis=0)
    if _stand_out(row_counts) and (
        len(sampled_parts) < len(parts) or max(p.n_rows for p in sampled_parts) > _SAMPLE_ROWS
    ):
        row_counts = np.sum(map_parts(count_rows, parts), axis=0)
    if not _stand_out(row_counts):
        return
    n_rows, _, n_cells = row_counts.tolist()
    zeros = {item: item.counts.get(0, 0) for item in items if not item.right}
    cure = "remove their rows"
    if sum(zeros.values()) == n_cells:
        cure += f" or give {advise_missing(items, {item: [0] for item in zeros})}"
    log.warnings.append(
        f"{count(n_rows, 'row')} have the code 0 for every item, and hardly any other row comes "
        "close. They were fitted as answers, which inflates all correlations. If these "
        f"respondents were absent, {cure}."
    )


def _stand_out(row_counts: NDArray[np.int64]) -> bool:
    """Return whether the rows of zeros are at least 5, and over ten times those that come close.

    `row_counts` is what `_count_rows` returns.
    """
    zero_rows, nearly, _ = row_counts
    return bool(zero_rows >= 5 and zero_rows > 10 * nearly)


def _count_rows(codes: Codes, from_zero: NDArray[np.bool_], most: int = 0) -> NDArray[np.int64]:
    """Return the number of rows of zeros, of other rows with three quarters zeros, and of zeros.

    The last counts only the cells in the rows of zeros. Rows with under five answers do not count.
    `from_zero` is the mask of the items whose lowest answer is 0. Unless `most` is 0, at most so
    many evenly spaced rows are looked at.
    """
    if most:
        stride = -(-codes.shape[0] // most)  # rounded up
        codes = codes[::stride]
    row_counts = np.zeros(3, dtype=np.int64)
    step = max(1, _RUN_CELLS // codes.shape[1]) if isinstance(codes, np.ndarray) else codes.shape[0]
    for start in range(0, codes.shape[0], step):
        run: Any = codes[start : start + step]
        answers = (run > 0).sum(axis=1)
        zeros = (run[:, from_zero] == 1).sum(axis=1)
        enough = answers >= _FEWEST_ANSWERS
        only = enough & (zeros == answers)
        nearly = enough & ~only & (zeros >= 0.75 * answers)
        row_counts += only.sum(), nearly.sum(), zeros[only].sum()
    return row_counts


def check_previews(source: TableSource) -> None:
    """Warn of the rows that a survey's own authors made in trying it."""
    for name, marks in _PREVIEWS.items():
        if name in source.names:
            column = source.column(source.names.index(name))
            if len(rows := np.flatnonzero(column.isin(marks))):
                source.about.log.warnings.append(
                    f"{count(len(rows), 'row')} of previews, tests or spam stayed among the "
                    f"respondents: {show(name)} is {show(column.iloc[rows[0]])} (first in "
                    f"{source.place(int(rows[0]))}). Remove these rows from the data."
                )
                return
