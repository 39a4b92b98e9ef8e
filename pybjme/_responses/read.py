"""The one path from any source to `Responses`: tally, decide the codebook, encode."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.table import Log
from pybjme._limits import MAX_CATEGORIES, MAX_COLUMNS, MAX_ITEMS
from pybjme._option_table import READING
from pybjme._responses import guesses
from pybjme._responses.answers import Answers
from pybjme._responses.choices import read_choices
from pybjme._responses.covariate_columns import with_formula
from pybjme._responses.deciding import answers_in, decide, idle_items, make_codebook
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.known import KnownCategories
from pybjme._responses.long import LongCells
from pybjme._responses.opening import open_source
from pybjme._responses.options import BY_RESPONDENT, Options, refuse_unknown
from pybjme._responses.parts import recode
from pybjme._responses.respondent_columns import RespondentColumns
from pybjme._responses.respondents import (
    ColumnName,
    Respondents,
    column_named,
    empty_row_notes,
    too_late,
)
from pybjme._responses.responses import Responses, item_columns
from pybjme._responses.selection import Columns, Selection, refuse_repeated_names
from pybjme._responses.sources import TableSource
from pybjme._responses.unknown import (
    choose_respondents,
    columns_of_kept,
    leave_out_unknown,
    responses_of_kept,
    without_unused,
)
from pybjme._responses.wave_columns import stacked
from pybjme._responses.waves import Occasions, read_occasions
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
    omitted: Any = None,
    long: bool = False,
    item_column: Hashable | None = None,
    response_column: Hashable | None = None,
    groups: Any = None,
    drop_unknown: bool = False,
    covariates: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    waves: Any = None,
    wave_order: Any = None,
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
        Codes that mean "no answer", or in `groups` "no group", such as ``[-9, 99]``. The keys of a
        dict select columns as `items` does. Blanks, NaN and such marks as NA are missing anyway.
    weights : column name, Series or array of shape (N,), optional
        Frequencies: finite, zero or more, and not all zero. A Series is aligned by its index.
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
    key : list, str, dict, table or path, optional
        The right options of multiple-choice items, which are scored 1 and all others 0: one for
        each item in order, as in ``["B", "D", "A"]`` or ``"BDA"``, or a dict whose keys select
        columns as `items` does. A table or its file has a column of right options, which may
        follow one of the items' names. An entry may be a list of several right options. Items
        without an entry, or with None, are not scored.
    omitted : code, list of codes or dict, optional
        Codes that count as wrong in the items with a key, but are no option, such as ``[8, ""]``.
        The empty text stands for a blank. The keys of a dict select columns as `items` does.
    long : bool
        True if each row is one answer, as for `Responses.from_long`.
    item_column, response_column : column name, optional
        In long data, the columns that say which item was answered, and how. They are "item" and
        "response" by default, and `respondent` is "respondent".
    groups : column name, Series or array of shape (N,), optional
        Each respondent's group, for a fit that compares groups. A blank, a mark such as NA or a
        code in `missing` means that there is none. With ``missing={"region": [""]}`` only an
        empty cell does so in that column.
    drop_unknown : bool
        Leave out the respondents without a group or a covariate, who are otherwise refused. A note
        counts them.
    covariates : column names, formula, or table of shape (N, P), optional
        What the factors are to be regressed on; see `fit`. These columns are never items.
    sampling_weights, clusters, strata : column name, Series or array of shape (N,), optional
        The design of a survey; see `fit`.
    waves, wave_order : optional
        For respondents who answered on several occasions; see `fit`.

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
    given = locals()
    # Unless items are chosen, all columns but the ids and the weights count as items.
    max_columns = MAX_ITEMS + 2 if items is None else MAX_COLUMNS
    options = Options(**{name: given[name] for name in READING}, max_columns=max_columns)
    if isinstance(categories, KnownCategories):
        declared, known, named, earlier = categories
        options = replace(options, categories=declared, known=known, named=named, earlier=earlier)
    has_either = isinstance(source, Responses) and (source.groups or source.covariates)
    if drop_unknown and groups is None and covariates is None and not has_either:
        raise InputError(
            f"{arg.drop_unknown} needs groups or covariates. Give {arg.groups} or "
            f"{arg.covariates}, or leave {arg.drop_unknown} out."
        )
    if isinstance(source, Responses):
        read = _narrow(source, options)
    else:
        opened = open_source(source, options)
        if np.ndim(waves):
            opened, options = stacked(opened, options)
        options = with_formula(options, opened.names)
        respondent_columns = leave_out_unknown(opened, options)
        read_layout = read_long if long else _read_wide
        read = read_layout(opened, options, respondent_columns)
    _refuse_too_few(read.items)
    return labelled(read, labels)


def read_with(source: Any, function: str, **reading: Any) -> Responses:
    """Call `read_responses` for a `function` that passes on its further arguments.

    An argument that is no reading option is refused in that function's name.
    """
    refuse_unknown(reading, READING, function)
    has_occasions = isinstance(source, Responses) and source.occasions is not None
    if function != "fit" and (has_occasions or reading.get("waves") is not None):
        raise waves_refusal(function)
    return read_responses(source, **reading)


def waves_refusal(function: str) -> InputError:
    """Return the error for data with waves in a `function` that cannot allow for them."""
    return InputError(
        f"{function} takes every row for another respondent, and so no {arg.waves}. Give it the "
        "rows of one wave."
    )


def _read_wide(
    source: TableSource, options: Options, respondent_columns: RespondentColumns
) -> Responses:
    """Read a table with a row for each respondent: choose its items, code them, and label the rows.

    `respondent_columns` holds what was read of the respondents ahead of the answers.
    """
    names, about, log = source.names, source.about, source.about.log
    id_position = options.id_position(names)
    role_positions = [
        column_named(vars(options)[name], name, source)
        for name in (*BY_RESPONDENT, "groups", "waves")
    ]
    if isinstance(options.covariates, str):
        role_positions += map(Columns(names).get, options.covariate_names)
    role_positions += map(Columns(names).get, options.without_wave)
    answers = answers_in(source, options, id_position, *role_positions)
    try:
        decide(answers, source, options)
        items = [column for column in answers if column.categories]
        cure = ""
        if about.lines and len(names) == 1:
            cure = f" Give {arg.separator} if the file has more columns."
        _refuse_too_few([item.name for item in items], _list_left_out(answers), cure)
    except InputError as error:
        raise InputError(guesses.explain_refusal(error.advice, source, answers)) from None
    if hint := guesses.long_hint(names):
        log.warnings.append(f"The columns {listing(names)} were read as a wide table. {hint}")
    item_positions = [item.position for item in items]
    item_names = {item.name for item in items}
    refuse_repeated_names(names, (j for j, name in enumerate(names) if name in item_names))

    others = sorted(set(range(len(names))).difference(item_positions, role_positions))
    if unused := sorted(set(others).difference((c.position for c in answers), [id_position])):
        log.notes.append(f"Not among the chosen items: {listing(names[j] for j in unused)}.")
    ids = [column.position for column in answers if column.left_out in ("ids", "row names")]
    occasions = id_column = None
    if options.waves is None:
        index, id_column = guesses.label_respondents(source, id_position, others, ids)
        respondents = Respondents(index, source)
    else:
        occasions, _, respondents = read_occasions(source, options, names)
        index = occasions.index
    codebook = make_codebook(items, about.labels)
    codebook = replace(
        codebook, id_column=id_column, positions=tuple(item_positions), n_columns=len(names)
    )
    read = Responses(codebook, source.parts(item_positions, codebook), index, _is_named=about.named)
    choices = read_choices(source, item_positions, codebook)
    unchosen = _unchosen(options, names, unused)
    read = replace(read, choices=choices, _idle=idle_items(answers), _unchosen=unchosen)
    guesses.check_zero_rows(items, read.parts, log)
    guesses.check_previews(source)
    return finish(read, source, options, respondent_columns, names, respondents, occasions)


def _unchosen(
    options: Options, names: Sequence[Hashable], unused: list[int]
) -> tuple[Hashable, ...]:
    """Return the `names` at the `unused` positions, unless a model chose the items for the user."""
    return () if isinstance(options.items, Selection) else tuple(names[j] for j in unused)


def _list_left_out(columns: list[Answers]) -> str:
    """Return a sentence on the first eight columns that are no items, and why; "" if none is."""
    reasons = [f"{show(column.name)} ({column.left_out})" for column in columns if column.left_out]
    if not reasons:
        return ""
    more = ", ..." if len(reasons) > 8 else ""
    return f" Left out: {', '.join(reasons[:8])}{more}."


def read_long(
    source: TableSource, options: Options, respondent_columns: RespondentColumns
) -> Responses:
    """Read data with one row for each answer, however few of their items vary.

    `respondent_columns` holds what was read of the respondents ahead of the answers.
    """
    cells = LongCells(source, options)
    answers = answers_in(cells, options)
    decide(answers, cells, options)

    def coded(columns: list[Answers]) -> Responses:
        """Return the responses to these items alone."""
        book = make_codebook(columns, {})
        return Responses(book, cells.parts([c.position for c in columns], book), cells.index)

    # A few new respondents make most items constant, so all items are kept aside for scoring.
    items = [column for column in answers if column.categories]
    all_items = coded([column for column in answers if len(column.counts) <= MAX_CATEGORIES])
    read = all_items if len(items) == all_items.n_items else coded(items)
    guesses.check_zero_rows(items, read.parts, source.about.log)
    choices = read_choices(cells, [column.position for column in items], read.codebook)
    unused = sorted(set(range(len(cells.names))).difference(c.position for c in answers))
    read = replace(read, choices=choices, _long=all_items, _idle=idle_items(answers))
    read = replace(read, _unchosen=_unchosen(options, cells.names, unused))
    return finish(
        read, source, options, respondent_columns, cells.names, cells.respondents, cells.occasions
    )


def finish(
    read: Responses,
    source: TableSource,
    options: Options,
    respondent_columns: RespondentColumns,
    names: Sequence[Hashable],
    respondents: Respondents | None = None,
    occasions: Occasions | None = None,
) -> Responses:
    """Return the coded answers `read` with the columns about their respondents, and the log.

    `respondent_columns` holds what was read ahead of the answers, and is completed here. `names`
    are the columns that the keys of `missing=` select. By default the `respondents` are the table's
    rows. With `occasions`, those get the columns. The log's warnings are raised.
    """
    if respondents is None:
        respondents = Respondents(read.index, source)
    log = source.about.log
    parsed = respondent_columns.parsed(options, respondents, DeclaredMissing(options, names), log)
    columns = parsed.by_attribute()
    if occasions is None:
        log.notes += empty_row_notes((read._long or read).parts, read.index)
    else:
        log.notes.append(f"The waves are, in this order: {listing(occasions.waves)}.")
        columns = {"occasions": replace(occasions, columns=columns)}
    notes, warnings = log.close()
    return replace(read, notes=notes, warnings=warnings, **columns)


def _narrow(responses: Responses, options: Options) -> Responses:
    """Return coded responses with the columns about respondents and the `items` of `options`.

    If that leaves respondents out, categories that nobody then chose and items that are then
    constant go too.
    """
    n_given = responses.n_respondents
    responses = regrouped(responses, options, "missing", "categories", "key", "omitted")
    all_columns = list(range(responses.n_items))
    columns = (
        all_columns if options.items is None else item_columns(responses).select(options.items)
    )
    if columns != all_columns:
        codebook = responses.codebook.of_columns(columns)
        parts = recode(responses.parts, columns, (range(1, n + 1) for n in codebook.n_categories))
        notes = (*responses.notes, f"Then narrowed to {listing(codebook.items)}.")
        unused = sorted(set(all_columns).difference(columns))
        earlier = responses._unchosen  # noqa: SLF001
        unchosen = earlier + _unchosen(options, responses.items, unused)
        responses = replace(
            responses, codebook=codebook, parts=parts, notes=notes, _long=None, _unchosen=unchosen
        )
    if responses.n_respondents == n_given:
        return responses
    log = Log()
    return with_remarks(without_unused(responses, log), log)


def regrouped(responses: Responses, options: Options, *late: str) -> Responses:
    """Return coded responses with the weights, groups, covariates or design that `options` gives.

    These replace any that the responses have, and with `drop_unknown` those who lack a group or a
    covariate are left out. Options that need the original table are refused, as are those that
    `late` names. If nothing is given, the very same object is returned.
    """
    options.allow("Responses")
    if responses.occasions is not None:
        late += (*BY_RESPONDENT, "groups", "covariates")
    for name in (*late, "respondent", "long", "waves"):
        if (value := vars(options)[name]) is not None and (name != "long" or value):
            raise too_late(name, value)
    groups = responses.groups
    if groups and isinstance(options.groups, ColumnName) and groups.column == options.groups:
        options = replace(options, groups=None)
    options = with_formula(options, None)
    respondents = Respondents(responses.index)
    declared = DeclaredMissing(options, responses.items)
    log = Log()
    given, kept = choose_respondents(options, respondents, declared, log)
    if kept is not None:
        given = columns_of_kept(given, kept, options, respondents, declared)
        responses = responses_of_kept(responses, kept)
        respondents = Respondents(responses.index)
    given = given.parsed(options, respondents, declared, log)
    if all(column is None for column in given.by_attribute().values()):
        return responses
    columns = RespondentColumns.of(responses).updated(given)
    return with_remarks(replace(responses, **columns.by_attribute()), log)


def with_remarks(responses: Responses, log: Log) -> Responses:
    """Raise the warnings of a later step, and add them and its notes to the responses."""
    notes, warnings = log.close()
    return replace(responses, notes=responses.notes + notes, warnings=responses.warnings + warnings)


def _refuse_too_few(items: Sequence[Hashable], why: str = "", cure: str = "") -> None:
    """Refuse fewer than two items. `why` and `cure` are further sentences for the message."""
    if len(items) < 2:
        left = f"only {show(items[0])} is" if items else "none is"
        raise InputError(
            f"At least two items with varying answers are needed, but {left} left.{why} Check the "
            f"data, or choose the items with {arg.items}.{cure}"
        )


def labelled(responses: Responses, labels: Mapping[Any, str] | None) -> Responses:
    """Return the responses with the question text in `labels=`."""
    if labels is None:
        return responses
    if not isinstance(labels, Mapping | pd.Series):
        raise InputError(f"{arg.labels} must give the question text by the items' names.")
    by_text = {str(name): text for name, text in dict(labels).items() if not pd.isna(text)}
    by_item = {item: str(by_text[str(item)]) for item in responses.items if str(item) in by_text}
    if not by_item:
        raise InputError(
            f"{arg.labels} has text for {listing(by_text)}, but the items are "
            f"{listing(responses.items)}. Use the items' names as keys."
        )
    return replace(
        responses, codebook=replace(responses.codebook, labels=responses.labels | by_item)
    )
