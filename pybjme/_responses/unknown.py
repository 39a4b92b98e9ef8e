"""Leaving out the respondents without a group, before any of their answers is looked at."""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.table import Log, Table
from pybjme._responses.group_column import groups_of
from pybjme._responses.long import numbered, roles_in
from pybjme._responses.options import Options
from pybjme._responses.parts import Codes, map_parts, recode, rows_of
from pybjme._responses.respondents import ColumnName, Respondents, label_respondents
from pybjme._responses.responses import Responses
from pybjme._responses.selection import Columns
from pybjme._responses.sources import Source
from pybjme._responses.weights import given_weights
from pybjme._wording import listing


def leave_out_unknown(source: Source, options: Options, items: Sequence[Hashable] = ()) -> Options:
    """Take the rows out of the source, and return the options for those that remain.

    In scoring, `items` are those of the model.
    """
    if not options.drop_unknown and options.kept is None:
        return options
    source.tally([0])  # for the rows' labels, and the blocks' sizes
    if options.long:
        respondent, item, _ = roles_in(source, options)
        owners, index = numbered(source, respondent)
        who, items = Respondents(index, source, owners), items or numbered(source, item)[1].tolist()
    else:
        who = Respondents(_labels(source, options), source)
    groups, kept = None, options.kept
    if options.drop_unknown:
        groups = groups_of(options, who, items or source.names, source.about.log)
        kept = None if groups is None else groups.kept
    if kept is not None and len(kept) == len(who.index):
        if options.weights is not None and not isinstance(options.weights, ColumnName):
            options = replace(options, weights=given_weights(options.weights, who)[kept])
        source.keep(kept if who.owners is None else kept[who.owners])
    return replace(options, found=groups)


def _labels(source: Source, options: Options) -> pd.Index:
    """The labels of all rows, by which a Series may be indexed."""
    if not any(isinstance(given, pd.Series) for given in (options.groups, options.weights)):
        return source.index
    quiet, name = copy(source), options.respondent
    quiet.about = Table()
    given = None if name is None else Columns(source.names).find(name, "respondent")
    return label_respondents(quiet, given, list(range(len(source.names))), [0])[0]


def of_rows(responses: Responses, kept: np.ndarray) -> Responses:
    """Some respondents of data that are coded already."""
    return replace(
        responses,
        parts=rows_of(responses.parts, kept),
        index=responses.index[kept],
        weights=None if responses.weights is None else responses.weights[kept],
        _long=responses._long and of_rows(responses._long, kept),
    )


def without_unused(responses: Responses, log: Log) -> Responses:
    """Without the categories that nobody chose, and the items that are then constant."""
    old = responses.codebook
    is_used = np.any(map_parts(_used, responses.parts), axis=0)[:, 1:]
    varies = is_used.sum(axis=1) > 1
    if idle := [old.items[j] for j in np.flatnonzero(~varies)]:
        log.warnings.append(f"Items left out of the fit as constant or empty: {listing(idle, 40)}.")
    if not (columns := np.flatnonzero(varies).tolist()):
        raise InputError("No item varies among the respondents with a group. Check the groups.")
    categories = tuple(
        tuple(old.categories[j][c] for c in np.flatnonzero(is_used[j])) for j in columns
    )
    parts = recode(responses.parts, columns, (is_used[j].cumsum().tolist() for j in columns))
    codebook = replace(old.of_columns(columns), categories=categories)
    return replace(responses, codebook=codebook, parts=parts)


def _used(codes: Codes) -> np.ndarray:
    """Which codes occur in each item, shape (J, 128)."""
    used = np.zeros((codes.shape[1], 128), bool)
    if isinstance(codes, np.ndarray):
        used[np.arange(codes.shape[1]), codes] = True
    else:
        used[codes.indices, codes.data] = True
    return used
