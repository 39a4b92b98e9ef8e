"""Find the column names among the first rows of a file, below titles and above question text.

A row's width is its number of cells. Arguments called `below` hold the rows under the one that is
judged, and `above` the cells of the row over it.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from pybjme._errors import InputError
from pybjme._files.cells import parse, tidy
from pybjme._files.table import Log
from pybjme._wording import arg, count, listing

Row = tuple[int, list[str]]  # a line's number and its cells

# What SurveyMonkey puts in its second row under a question that has no parts.
_PLACEHOLDERS = ("Response", "Open-Ended Response")


@dataclass
class Header:
    """The top of a table.

    Attributes
    ----------
    names
        One for each column, blank where it has none; None if the file has no names at all.
    width
        The number of cells in a row.
    last_line
        The last line that is not data.
    labels
        Question text, one for each column, if the file has any.
    metadata
        The places of the columns that the file marks as not being questions.
    """

    names: list[str] | None
    width: int
    last_line: int
    labels: list[str] = field(default_factory=list)
    metadata: list[int] = field(default_factory=list)


def find_header(rows: list[Row], name: str, header_line: int | None, log: Log) -> Header:
    """Return the `Header` of a table, from its first `rows` that are not blank.

    `header_line` is the line of the names, 0 if there are none, or None to guess. `name` is the
    file's, for messages. The log gets a note of every line that is set aside.
    """
    rows = [(line, [tidy(cell) for cell in cells]) for line, cells in rows]
    if header_line == 0:
        return Header(None, _usual_width(rows), 0)
    if header_line is None:
        top = _first_full_row(rows)
    elif (top := next((i for i, row in enumerate(rows) if row[0] == header_line), -1)) < 0:
        raise InputError(
            f"{arg.header_line(header_line)}, but that line of {name} holds no names. Lines count "
            "from 1, and 0 says that the file has no names."
        )
    line, names = rows[top]
    below = [row for row in rows[top + 1 :] if row[1] != names]
    # Question text often repeats the names, which then seem to recur as answers do.
    answers = [cells for _, cells in rows[top + 1 :]]
    if answers and (_is_survey_row(answers[0]) or any(map(_is_import_row, answers[:2]))):
        del answers[0]
    if header_line is None and _is_data(names, answers):
        return _no_header(rows, top, name, log)
    has_question_row = (
        header_line is None and top > 0 and _heads_groups(rows[top - 1][1], names, below)
    )
    if has_question_row:
        top -= 1
    if top:
        log.notes.append(
            f"Skipped {count(top, 'title line')} above the names on line {rows[top][0]}."
        )
    if has_question_row:
        log.notes.append(f"Lines {rows[top][0]} and {line} were read as the columns' names.")
        return _named_by_groups(rows[top][1], names, line)
    return _with_further_rows(_aligned(names, below), line, below, log)


def _usual_width(rows: list[Row]) -> int:
    """Return the commonest width of the rows that have several cells, the larger on a tie; or 1."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _filled(cells: list[str]) -> int:
    """Return the number of cells that are not empty."""
    return len(cells) - cells.count("")


def _is_text(cell: str) -> bool:
    """Return whether a cell is text, and no blank, number or Boolean."""
    return isinstance(parse(cell), str)


def _first_full_row(rows: list[Row]) -> int:
    """Return the position of the first row that is no title, or 0 if none is found.

    Titles are the rows that fill at most half of the used columns, and short rows or comments that
    have a better header under them.
    """
    width = _usual_width(rows)
    n_used_columns = len({j for _, cells in rows for j, cell in enumerate(cells[:width]) if cell})
    for i, (_, cells) in enumerate(rows):
        following = rows[i + 1][1] if i + 1 < len(rows) else []
        # SurveyMonkey names only the first column of each question.
        if _filled(cells) > n_used_columns / 2 or any(cell in _PLACEHOLDERS for cell in following):
            doubtful = (
                len(cells) != width
                or cells[0].startswith("#")
                or _filled(cells) < n_used_columns - 1
            )
            if not (doubtful and _is_better_header(following, cells, rows[i + 2 :], width)):
                return i
    return 0


def _is_better_header(cells: list[str], above: list[str], below: list[Row], width: int) -> bool:
    """Return whether the row `cells` is the real header, and `above` a title with separators."""
    return (
        len(cells) == width
        and (len(above) != width or _filled(cells) > _filled(above) or above[0].startswith("#"))
        and not any(cell in _PLACEHOLDERS for cell in cells)
        and sum(map(_is_text, cells)) > 0.8 * _filled(cells) > 0
        and not _is_data(cells, [row for _, row in below])
        # Names are short, whereas the question text under a header is not.
        and (any(" " in cell for cell in above) or above[0].startswith("#"))
    )


def _recurring(cells: list[str], below: list[list[str]]) -> int:
    """Return how many of a row's filled cells occur again in their column of the rows `below`."""
    return sum(
        any(j < len(row) and row[j] == cell for row in below)
        for j, cell in enumerate(cells)
        if cell
    )


def _is_data(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether the row `cells` holds answers like the rows `below`, rather than names.

    A row of mostly text does if over half of its cells recur in their columns. A row of mostly
    numbers does if it has marks such as NA or repeats, and otherwise unless its numbers rise for
    long or are unlike the answers below. After a first cell of text that does not recur, any rise
    is enough to make them names.
    """
    values = [parse(cell) for cell in cells if cell]
    numbers = [value for value in values if not isinstance(value, str)]
    if len(numbers) <= len(values) / 2:
        repeats = len(set(values)) < len(values)
        below = [row for row in below if repeats or row != cells]
        return _recurring(cells, below) > len(values) / 2
    # Items may be named by their numbers. Those rise, as answers seldom do for long.
    if None in numbers or len(set(numbers)) < len(numbers):
        return True
    rising = all(a < b for a, b in pairwise(numbers))  # type: ignore[operator]
    if len(numbers) < len(values) and re.fullmatch(r"\D+", cells[0] or "-") is not None:
        return _recurring(cells[:1], below) > 0 or not (rising or _is_beyond(numbers, below))
    return not ((rising and len(numbers) > 7) or _is_beyond(numbers, below))


def _is_beyond(numbers: list, below: list[list[str]]) -> bool:
    """Return whether a row of distinct numbers cannot be answers like those `below` it.

    That takes 20 rows, and most columns must be narrow, with at most 12 different cells. The
    numbers that no narrow column holds must then outnumber the other columns.
    """
    columns = [set(column) for column in zip(*below, strict=False)]
    answers = {parse(cell) for column in columns if len(column) <= 12 for cell in column}
    n_narrow = sum(len(column) <= 12 for column in columns)
    n_unseen = sum(number not in answers for number in numbers)
    return len(below) >= 20 and n_unseen > len(columns) - n_narrow and n_narrow > len(columns) / 2


def _no_header(rows: list[Row], top: int, name: str, log: Log) -> Header:
    """Return the header of a file without names, whose first full row is `rows[top]`.

    It refuses a file that seems to have names for only some columns. The log says that the first
    row was read as answers: as a warning if its cells all differ, as names would.
    """
    width = _usual_width(rows)
    # A mostly empty row of full length is a respondent who gave few answers, not a title.
    while top and len(cells := rows[top - 1][1]) == width:
        if _is_text(cells[0]) and not any(cells[1:]) and " " in cells[0]:
            break
        top -= 1
    line, cells = rows[top]
    if sum(map(_is_text, cells)) > 1 and not _is_data(cells, [row for _, row in rows[top + 1 :]]):
        raise InputError(
            f"Most columns have no name on line {line} of {name}. Name them, or give the line "
            f"of the names with {arg.header_line} (0 if there are none)."
        )
    above = rows[top - 1][1] if top else []
    if sum(_is_text(cell) and " " not in cell for cell in above) > max(1, len(above) / 2):
        raise InputError(
            f"Line {line} of {name} has {count(len(cells), 'cell')}, but there are "
            f"{count(_filled(above), 'name')} above it. Name every column; if the numbers have "
            "decimal commas, save the file with semicolons between the cells."
        )
    if top:
        log.notes.append(f"Skipped {count(top, 'title line')}.")
    text = (
        f"Line {line} of {name} ({listing(cells, 4)}) was read as answers, so the columns are "
        "named item1, item2, ..."
    )
    if len(set(cells)) == len(cells):
        log.warnings.append(f"{text} Give {arg.header_line(line)} if it holds names, else 0.")
    else:
        log.notes.append(text)
    return Header(None, width, line - 1)


def _aligned(names: list[str], below: list[Row]) -> list[str]:
    """Return the names, adjusted to the cells of the rows `below`.

    It removes a leading comment sign, single quotes around all names, and spare empty names at the
    end. It adds an empty first name if the rows start with row names.
    """
    if len(names) > 1 and names[0].startswith("# "):  # numpy.savetxt
        names = [names[0][2:], *names[1:]]
    elif len(names) == _usual_width(below) + 1 and names[0] == "#":
        names = names[1:]
    if all(re.fullmatch(r"('.*')?", name) for name in names):
        names = [name[1:-1] for name in names]
    width = _usual_width(below) if below else len(names)
    longer = [cells for _, cells in below if len(cells) == width]
    if width == len(names) + 1 and any(cells[-1] for cells in longer):
        first = [cells[0] for cells in longer]
        if len(set(first)) == len(first):  # R's write.table gives the row names no header
            return ["", *names]
    while len(names) > width and not names[-1]:
        names = names[:-1]
    return names


def _heads_groups(above: list[str], names: list[str], below: list[Row]) -> bool:
    """Whether a row is no title: it names the columns that the next leaves blank, and questions.

    SurveyMonkey puts a question over the first of its statements, and the ids' names beside it.
    """
    if len(above) != len(names) or len(names) != _usual_width(below) or _filled(above) < 2:
        return False
    unnamed = [j for j, name in enumerate(names) if not name]
    are_words = all(re.search(r"[^\W\d]{2}", cell) for cell in above if cell)
    return bool(unnamed) and are_words and all(above[j] for j in unnamed)


def _named_by_groups(above: list[str], statements: list[str], line: int) -> Header:
    """Return the header of two rows: questions `above`, each over the first of its `statements`.

    A column's label is "question - statement". Its name is the statement if that is there and
    unique, and otherwise the label. `line` is that of the statements.
    """
    questions: Iterator[str] = accumulate(above, lambda before, cell: cell or before)
    labels = [" - ".join(filter(None, pair)) for pair in zip(questions, statements, strict=True)]
    uses = Counter(statements)
    names = [
        s if s and uses[s] == 1 else label for s, label in zip(statements, labels, strict=True)
    ]
    return Header(names, len(names), line, labels)


def _with_further_rows(names: list[str], line: int, below: list[Row], log: Log) -> Header:
    """Return the header with the `names` on `line`, and any rows that survey tools put under them.

    A row of question text gives the labels, and the names that are blank. A row of Qualtrics'
    import ids marks the columns that are no questions.
    """
    header = Header(names, len(names), line)
    rows = [cells for _, cells in below]
    import_row = next((i for i, cells in enumerate(rows[:2]) if _is_import_row(cells)), None)
    if import_row == 1 or (import_row is None and rows and _is_question_text(rows[0], rows[1:])):
        header.last_line = below[0][0]
        labels = ["" if text in _PLACEHOLDERS else text for text in rows[0]]
        header.labels = (labels + [""] * header.width)[: header.width]
        is_legacy = "ResponseID" in labels  # older Qualtrics calls its metadata V1 to V10
        header.names = [
            label if not name or (is_legacy and re.fullmatch(r"V\d+", name)) else name
            for name, label in zip(names, header.labels, strict=True)
        ]
        log.notes.append(f"Line {header.last_line} was read as question text, not as answers.")
    if import_row is not None:
        header.last_line, ids = below[import_row][0], rows[import_row][: header.width]
        log.notes.append(f"Skipped the Qualtrics import ids on line {header.last_line}.")
        if any("QID" in cell for cell in ids):  # the id of every question, and of nothing else
            header.metadata = [j for j, cell in enumerate(ids) if "QID" not in cell]
    return header


def _is_import_row(cells: list[str]) -> bool:
    """Return whether a row holds Qualtrics' import ids, such as {"ImportId":"QID1"}."""
    return any(re.match(r"""\{\s*["']ImportId""", cell) for cell in cells)


def _is_survey_row(cells: list[str]) -> bool:
    """Whether a row has words that only a survey tool's second header has."""
    return not {"Start Date", "Response ID", "ResponseID", *_PLACEHOLDERS}.isdisjoint(cells)


def _is_question_text(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether the row `cells`, under the names, holds questions and not answers.

    It does if it has a survey tool's words. Otherwise it must be all text that is mostly different.
    And in over half of the closed columns, which hold few values or only numbers `below`, its cell
    must be none of those columns' answers.
    """
    if _is_survey_row(cells):
        return True
    texts = [cell for cell in cells if _is_text(cell)]
    if len(texts) < _filled(cells) or len(set(texts)) <= max(1, 0.7 * len(texts)):
        return False
    # A respondent's text answers occur again further down; questions do not.
    columns = [set(column) - {""} for column in zip(*below, strict=False)]
    closed = [
        (cell, column)
        for cell, column in zip(cells, columns, strict=False)
        if column and (len(column) <= len(below) / 3 or not any(map(_is_text, column)))
    ]
    answers = set().union(*(column for _, column in closed))
    return sum(bool(cell) and cell not in answers for cell, _ in closed) > len(closed) / 2
