"""Decide who is left out for want of a group or a covariate, and take their rows out.

For a table this happens before its answers are read, so that those who are left out have no say in
the items' categories. N is the number of respondents before that, and J the number of items.
"""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.table import Log, Table
from pybjme._responses import guesses
from pybjme._responses.covariate_columns import parse_covariates
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.long import roles_in
from pybjme._responses.options import BY_RESPONDENT, Options
from pybjme._responses.parts import Codes, map_parts, recode, rows_of
from pybjme._responses.respondent_columns import Mask, RespondentColumns
from pybjme._responses.respondents import Respondents, numbered
from pybjme._responses.responses import Responses
from pybjme._responses.sources import TableSource
from pybjme._responses.waves import read_occasions
from pybjme._wording import arg, count, listing


def leave_out_unknown(
    source: TableSource, options: Options, items: Sequence[Hashable] = (), kept: Mask | None = None
) -> RespondentColumns:
    """Take the rows of those who are left out from `source`, and return the others' columns.

    With `options.drop_unknown`, those without a group or a covariate are left out. Otherwise
    `kept` may be the mask of those whom a fit kept, which applies if the data have just so many
    respondents. In scoring, `items` are those of the model. The result holds only what had to be
    read for this; its method `parsed` completes it.
    """
    columns = RespondentColumns(kept=kept)
    if not options.drop_unknown and kept is None:
        return columns
    source.tally([0])  # for the rows' labels, and the blocks' sizes
    if options.long:
        respondent_position, item_position, _ = roles_in(source, options)
        respondent_of_row, index = numbered(source, respondent_position)
        respondents = Respondents(index, source, respondent_of_row)
        items = items or numbered(source, item_position)[1].tolist()
    elif options.waves is not None:
        respondents = read_occasions(source, options, source.names).respondents
    else:
        respondents = Respondents(_labels(source, options), source)
    declared = DeclaredMissing(options, items or source.names)
    if options.drop_unknown:
        columns, kept = choose_respondents(options, respondents, declared, source.about.log)
    if kept is not None and len(kept) == len(respondents.index):
        columns = columns_of_kept(columns, kept, options, respondents, declared)
        source.keep(respondents.mask_of_rows(kept))
    return columns


def choose_respondents(
    options: Options, respondents: Respondents, declared: DeclaredMissing, log: Log
) -> tuple[RespondentColumns, Mask | None]:
    """Decide who has a group and all covariates. The others are refused without `drop_unknown`.

    Returns the columns that were read for this, still uncut, and the mask of those who stay,
    shape (N,). The mask is None if everybody does.
    """
    columns = RespondentColumns().fetched(options, respondents, ["groups", "covariates"])
    columns = columns.with_groups(options, respondents, declared, log)
    has_group = None if columns.groups is None else columns.groups.kept
    if not columns.raw_covariates:
        return columns, has_group
    # The covariates are parsed again for those who stay, and only the remarks of that time count.
    covariates = parse_covariates(
        columns.raw_covariates, options, respondents, declared, Log(), options.drop_unknown
    )
    if covariates.kept is None or covariates.kept.all():
        return columns, has_group
    if has_group is None:
        has_group = np.ones(len(respondents.index), bool)
    kept = has_group & covariates.kept
    if not kept.any():
        raise InputError(f"No respondent has all of {arg.covariates}. Leave some of them out.")
    lacking = [name for name, column in covariates.variables.items() if column.values.hasnans]
    n_lacking = count(int((has_group & ~kept).sum()), "respondent")
    log.notes.append(f"Left out {n_lacking} without a value of {listing(lacking)}.")
    return columns, kept


def columns_of_kept(
    columns: RespondentColumns,
    kept: Mask,
    options: Options,
    respondents: Respondents,
    declared: DeclaredMissing,
) -> RespondentColumns:
    """Fetch all further columns that the options give, and cut the table to the mask `kept` (N,).

    Clusters and strata are parsed before the cut, as a design keeps the clusters that it empties.
    """
    columns = columns.fetched(options, respondents).with_units(respondents, declared, needed=kept)
    return columns.of_rows(kept, respondents)


def _labels(source: TableSource, options: Options) -> pd.Index:
    """Return the labels of all rows of a wide table, by which a given Series may be indexed.

    The column of ids is looked for only if some option is a Series or a frame, and nothing is
    logged.
    """
    given = (vars(options)[name] for name in (*BY_RESPONDENT, "groups", "covariates"))
    if not any(isinstance(value, pd.Series | pd.DataFrame) for value in given):
        return source.index
    quiet = copy(source)
    quiet.about = Table()
    position = options.id_position(source.names)
    return guesses.label_respondents(quiet, position, list(range(len(source.names))), [0])[0]


def responses_of_kept(responses: Responses, kept: Mask) -> Responses:
    """Return coded responses with only the respondents in the mask `kept`, shape (N,)."""
    columns = RespondentColumns.of(responses).of_rows(kept, Respondents(responses.index))
    all_items, choices = responses._long, responses.choices
    return replace(
        responses,
        parts=rows_of(responses.parts, kept),
        choices=None if choices is None else replace(choices, parts=rows_of(choices.parts, kept)),
        index=responses.index[kept],
        _long=None if all_items is None else responses_of_kept(all_items, kept),
        **columns.by_attribute(),
    )


def without_unused(responses: Responses, log: Log) -> Responses:
    """Return the responses without the categories that nobody chose and the items that do not vary.

    The log gets a warning of such items, and data in which no item varies are refused.
    """
    old = responses.codebook
    is_used = np.any(map_parts(_used, responses.parts), axis=0)[:, 1:]
    varies = is_used.sum(axis=1) > 1
    if idle := [old.items[j] for j in np.flatnonzero(~varies)]:
        log.warnings.append(f"Items left out of the fit as constant or empty: {listing(idle, 40)}.")
    if not (columns := np.flatnonzero(varies).tolist()):
        raise InputError("No item varies among the respondents that are left. Check the data.")
    categories = tuple(
        tuple(old.categories[j][c] for c in np.flatnonzero(is_used[j])) for j in columns
    )
    parts = recode(responses.parts, columns, (is_used[j].cumsum().tolist() for j in columns))
    codebook = replace(old.of_columns(columns), categories=categories)
    return replace(responses, codebook=codebook, parts=parts)


def _used(codes: Codes) -> np.ndarray:
    """Return the mask, shape (J, 128), of the codes that occur in each item of a part."""
    used = np.zeros((codes.shape[1], 128), bool)
    if isinstance(codes, np.ndarray):
        used[np.arange(codes.shape[1]), codes] = True
    else:
        used[codes.indices, codes.data] = True
    return used
