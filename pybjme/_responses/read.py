"""The one path from any source to `Responses`: tally, decide the codebook, encode."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from pybjme._errors import InputError
from pybjme._files.table import FileOptions
from pybjme._limits import MAX_COLUMNS, MAX_ITEMS
from pybjme._option_table import READING
from pybjme._responses.deciding import ItemOptions, answers_in, decide, make_codebook
from pybjme._responses.encoding import Recoding
from pybjme._responses.groups import groups_of
from pybjme._responses.layouts import explain_refusal, long_hint
from pybjme._responses.log import Log
from pybjme._responses.long import long_roles, read_long
from pybjme._responses.odd_rows import check_previews, check_zero_rows
from pybjme._responses.opening import open_source
from pybjme._responses.respondents import (
    Respondents,
    column_named,
    empty_row_notes,
    label_respondents,
    too_late,
)
from pybjme._responses.responses import Responses, labelled, with_groups
from pybjme._responses.selection import Columns, refuse_repeated_names, refuse_unknown
from pybjme._responses.sources import Source
from pybjme._responses.weights import weights_of
from pybjme._wording import arg, listing, show


def read_responses(
    source: Any,
    items: Any = None,
    missing: Any = None,
    *,
    weights: Any = None,
    categories: Any = None,
    respondent: Hashable | None = None,
    labels: Mapping[Any, str] | None = None,
    sheet: str | int | None = None,
    table: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    key: Any = None,
    long: bool = False,
    item_column: Hashable | None = None,
    response_column: Hashable | None = None,
    groups: Any = None,
) -> Responses:
    """Read a table with one row for each respondent and one column for each item.

    Parameters
    ----------
    source : path, open file, DataFrame, array of shape (N, J) or Responses
        CSV or TSV (also compressed), xlsx, SPSS, Stata, SAS, .rds, .rda, Feather, Parquet (a file
        or a folder) or .npy; a pandas, Polars or Dask frame; a NumPy, masked, memory-mapped or
        Dask array, whose columns are named item1, item2, ... Large Parquet and memory-mapped data
        are read block by block, and must stay in place until the fit is done.
    items : optional
        The columns to use, in this order: names, a range ``"A1:O5"``, a pattern ``"q_*"``, a
        compiled regular expression, positions counted from 0, or a list of any of these. By
        default ids, dates, free text and background variables are left out, and listed.
    missing : code, list of codes or dict, optional
        Codes that mean "no answer", such as ``[-9, 99]``. The keys of a dict select columns as
        `items` does. Blanks, NaN and such marks as NA are always missing.
    weights : column name, Series or array of shape (N,), optional
        Case weights: finite, zero or more, and not all zero. A Series is aligned by its index.
    categories : list, list of lists or dict, optional
        The answers of a scale, lowest first. A list applies to each column that has those
        answers; the keys of a dict select columns as `items` does.
    respondent : column name, optional
        The ids that label the respondents. By default a frame's own index, or an id column.
    labels : dict, optional
        Question text by item, for the report and plots. It replaces any that the file has.
    sheet : str or int, optional
        The sheet of a workbook that has several tables, by name or by position from 0.
    table : str, optional
        The object in an R file, or the file in an archive, that has several.
    separator, encoding : str, optional
        Those of a text file, if they are not found correctly.
    header_line : int, optional
        The line that holds the column names, counted from 1; 0 if there are none.
    key : list, str or dict, optional
        The right options of multiple-choice items, which are scored 1 and all others 0: one for
        each item in order, as in ``["B", "D", "A"]`` or ``"BDA"``, or a dict whose keys select
        columns as `items` does. An entry may be a list of several right options. Items without
        an entry, or with None, are not scored.
    long : bool
        True if each row is one answer, as for `Responses.from_long`.
    item_column, response_column : column name, optional
        In long data, the columns that say which item was answered, and how. They are "item" and
        "response" by default, and `respondent` is "respondent".
    groups : column name, Series or array of shape (N,), optional
        Each respondent's group, for a fit that compares groups. None may be missing.

    Returns
    -------
    Responses
        Its `summary` says what was read, recoded and left out.

    Raises
    ------
    InputError
        If the data cannot be used. The message names the place and the cure.

    Warns
    -----
    DataWarning
        If an item is left out, a label is read as "no answer", or a code or a row looks wrong.

    Examples
    --------
    >>> read_responses({"id": ["a", "b", "c"], "q1": [1, 2, 9], "q2": [2, 1, 2]}, missing=9)
    <Responses: 3 respondents, 2 items>
    """
    # Unless items are chosen, all columns but the ids and the weights count as items.
    max_columns = MAX_ITEMS + 2 if items is None else MAX_COLUMNS
    file_options = FileOptions(sheet, table, separator, encoding, header_line, max_columns)
    options = ItemOptions(items, missing, categories, key)
    roles = long_roles(long, respondent, item_column, response_column)
    if isinstance(source, Responses):
        file_options.allow("Responses")
        late = {"missing": missing, "categories": categories, "key": key, "respondent": respondent}
        read = _narrow(source, items, weights, late | {"long": long or None})
        read = with_groups(read, groups)
    elif roles:
        read = read_long(open_source(source, file_options), roles, options, weights, groups)
        read = _narrow(read, None, None, {})
    else:
        read = _read(open_source(source, file_options), options, weights, respondent, groups)
    return labelled(read, labels)


def read_with(source: Any, function: str, **reading: Any) -> Responses:
    """Read on behalf of a `function` that passes on its further arguments."""
    refuse_unknown(reading, READING, function)
    return read_responses(source, **reading)


def _read(
    source: Source, options: ItemOptions, weights: Any, respondent: Any, groups: Any
) -> Responses:
    names, about = source.names, source.about
    log, columns = Log.of(about), Columns(names)
    id_position = None if respondent is None else columns.find(respondent, "respondent")
    weight_position = column_named(weights, "weights", source)
    roles = (id_position, weight_position, column_named(groups, "groups", source))
    wanted = range(len(names)) if options.items is None else columns.select(options.items)
    positions = [j for j in wanted if j not in roles]
    if not positions:
        raise InputError("The data have no columns of answers. Give one column for each item.")

    answers = answers_in(source, positions, options.missing)
    try:
        decision = decide(answers, names, about, options, log, source.locate)
        if decision.shortage:
            one_column = f" Give {arg.separator} if the file has more columns." * (len(names) == 1)
            raise InputError(
                f"{decision.shortage} Check the data, or choose the items with {arg.items}."
                f"{one_column if about.lines else ''}"
            )
    except InputError as error:
        raise InputError(explain_refusal(str(error), source, answers)) from None
    if hint := long_hint(names):
        log.warn(f"The columns {listing(names)} were read as a wide table. {hint}")
    kept = [item.position for item in decision.items]
    used = {names[j] for j in kept}
    refuse_repeated_names(names, (j for j, name in enumerate(names) if name in used))

    others = sorted(set(range(len(names))).difference(kept, roles[1:]))
    if unused := sorted(set(others).difference(positions, [id_position])):
        log.note(f"Not among the chosen items: {listing(names[j] for j in unused)}.")
    index, id_column = label_respondents(source, id_position, others, decision.id_positions, log)
    respondents = Respondents(index, source)
    weights = weights_of(weights, respondents)
    if weight_position is not None:
        span = f"from {weights.min():.7g} to {weights.max():.7g}"
        log.note(f"Respondents are weighted by {show(names[weight_position])}, {span}.")
    codebook = make_codebook(decision.items, decision.categories, about.labels)
    codebook = replace(codebook, id_column=id_column, positions=tuple(kept), n_columns=len(names))
    parts = source.parts(kept, codebook)
    log.notes += empty_row_notes(parts, index)
    check_zero_rows(decision.items, codebook, parts, log)
    check_previews(source, log)
    found = groups_of(groups, respondents)
    return Responses(
        codebook, parts, index, *log.close(), weights, groups=found, _is_named=about.named
    )


def _narrow(responses: Responses, items: Any, weights: Any, late: dict[str, Any]) -> Responses:
    """Apply what can still be applied to data that are coded already."""
    for name, value in late.items():
        if value is not None:
            raise too_late(name, value)
    if items is not None:
        columns = Columns(responses.items).select(items)
        codebook = responses.codebook.of_columns(columns)
        recoding = Recoding.keeping(columns, codebook.n_categories)
        responses = replace(
            responses,
            codebook=codebook,
            parts=tuple(map(recoding.apply, responses.parts)),
            notes=(*responses.notes, f"Then narrowed to {listing(codebook.items)}."),
            _long=None,
        )
    if responses.n_items < 2:
        raise InputError(
            f"At least two items with varying answers are needed, but the data have "
            f"{responses.n_items}. Check the data and {arg.items}."
        )
    if weights is not None:
        responses = replace(responses, weights=weights_of(weights, Respondents(responses.index)))
    return responses
