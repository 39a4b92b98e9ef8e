"""Leaving out the respondents without a group or a covariate, before their answers are read."""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.table import Log, Table
from pybjme._responses.covariate_columns import covariates_of, with_formula
from pybjme._responses.group_column import Declared, groups_of
from pybjme._responses.long import numbered, roles_in
from pybjme._responses.options import BY_RESPONDENT, Options
from pybjme._responses.parts import Codes, map_parts, recode, rows_of
from pybjme._responses.respondents import ColumnName, Respondents, label_respondents
from pybjme._responses.responses import Responses
from pybjme._responses.selection import Columns
from pybjme._responses.sources import TableSource
from pybjme._responses.survey_columns import design_of_kept
from pybjme._responses.weights import given_weights
from pybjme._wording import arg, count, listing


def leave_out_unknown(
    source: TableSource, options: Options, items: Sequence[Hashable] = ()
) -> Options:
    """Take the rows out of the source, and return the options for those that remain.

    In scoring, `items` are those of the model.
    """
    options = with_formula(options, source.names)
    if not options.drop_unknown and options.kept is None:
        return options
    source.tally([0])  # for the rows' labels, and the blocks' sizes
    if options.long:
        respondent, item, _ = roles_in(source, options)
        owners, index = numbered(source, respondent)
        who, items = Respondents(index, source, owners), items or numbered(source, item)[1].tolist()
    else:
        who = Respondents(_labels(source, options), source)
    if options.drop_unknown:
        options = with_known(options, who, items or source.names, source.about.log)
    if (kept := options.kept) is not None and len(kept) == len(who.index):
        options = for_kept(options, who, items or source.names, kept)
        source.keep(kept if who.owners is None else kept[who.owners])
    return options


def with_known(options: Options, who: Respondents, names: Sequence[Hashable], log: Log) -> Options:
    """With the groups as `found`, and as `kept` those who have a group and all covariates."""
    groups = groups_of(options, who, names, log)
    kept = None if groups is None else groups.kept
    covariates = covariates_of(options, who, names, Log(), options.drop_unknown)
    if covariates and covariates.kept is not None and not covariates.kept.all():
        before = np.ones(len(who.index), bool) if kept is None else kept
        if not (kept := before & covariates.kept).any():
            raise InputError(f"No respondent has all of {arg.covariates}. Leave some of them out.")
        lacking = [name for name, own in covariates.variables.items() if own.values.hasnans]
        n_lacking = count(int((before & ~kept).sum()), "respondent")
        log.notes.append(f"Left out {n_lacking} without a value of {listing(lacking)}.")
        groups = groups and groups.within(kept)
    return replace(options, found=groups, kept=kept)


def for_kept(
    options: Options, who: Respondents, names: Sequence[Hashable], kept: np.ndarray
) -> Options:
    """With the options that hold a value for each respondent cut to those who are `kept`."""
    own: dict[str, Any] = {"design": design_of_kept(options, who, Declared(options, names), kept)}
    for name in BY_RESPONDENT:
        if (given := vars(options)[name]) is not None and not isinstance(given, ColumnName):
            is_weight = name.endswith("weights")
            given = (
                given_weights(given, who, name)
                if is_weight
                else who.from_array(given, "value", name)
            )
            own[name] = np.asarray(given)[kept]
    if isinstance(table := options.covariates, pd.DataFrame):
        columns = {name: who.from_array(table[name], "row", "covariates") for name in table}
        own["covariates"] = pd.DataFrame(columns)[kept].set_axis(who.index[kept])
    return replace(options, **own)


def _labels(source: TableSource, options: Options) -> pd.Index:
    """The labels of all rows, by which a Series may be indexed."""
    given = (vars(options)[name] for name in (*BY_RESPONDENT, "groups", "covariates"))
    if not any(isinstance(own, pd.Series | pd.DataFrame) for own in given):
        return source.index
    quiet, name = copy(source), options.respondent
    quiet.about = Table()
    position = None if name is None else Columns(source.names).find(name, "respondent")
    return label_respondents(quiet, position, list(range(len(source.names))), [0])[0]


def of_rows(responses: Responses, kept: np.ndarray) -> Responses:
    """Some respondents of data that are coded already."""
    return replace(
        responses,
        parts=rows_of(responses.parts, kept),
        index=responses.index[kept],
        weights=None if responses.weights is None else responses.weights[kept],
        survey=responses.survey and responses.survey.of_rows(kept),
        covariates=responses.covariates and replace(responses.covariates.of_rows(kept), kept=kept),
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
        raise InputError("No item varies among the respondents that are left. Check the data.")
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
