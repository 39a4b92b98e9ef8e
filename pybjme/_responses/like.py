"""New respondents, coded as the fitted ones were, or as an item bank says."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, MissingCodes, Value, fold, parse
from pybjme._files.table import Log
from pybjme._naming import item_names
from pybjme._option_table import CHANGE_ON_A_BANK, READING, SCORING
from pybjme._responses import guesses
from pybjme._responses.answers import Answers, advise_missing
from pybjme._responses.codebook import Codebook, as_labelled
from pybjme._responses.covariate_columns import with_formula
from pybjme._responses.covariates import CovariateTerms
from pybjme._responses.deciding import make_codebook, note_missing
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.groups import Groups
from pybjme._responses.long import LongCells
from pybjme._responses.near_names import NearNames
from pybjme._responses.omissions import note_omitted
from pybjme._responses.opening import open_source
from pybjme._responses.options import Options, refuse_unknown
from pybjme._responses.parts import recode
from pybjme._responses.read import finish, regrouped, with_remarks
from pybjme._responses.respondent_columns import Mask
from pybjme._responses.responses import Responses, item_columns
from pybjme._responses.scored import keys_for_scores
from pybjme._responses.selection import Columns
from pybjme._responses.sources import TableSource
from pybjme._responses.tally import Tally
from pybjme._responses.unknown import leave_out_unknown
from pybjme._responses.wave_columns import stacked
from pybjme._responses.waves import read_occasions
from pybjme._wording import Option, arg, count, listing, show


class _Rules(NamedTuple):
    """How strictly data are held to a codebook."""

    lenient: bool = False  # an answer that the codebook lacks is read as missing, with a warning
    is_bank: bool = False  # the codebook is a bank's, and not that of fitted data
    # The data may lack items, which are then left out. They may not have items of their own.
    any_subset: bool = False


def read_like(
    source: Any,
    codebook: Codebook,
    missing: Any = None,
    fitted: Groups | None = None,
    same_rows: bool = False,
    terms: CovariateTerms | None = None,
    **reading: Any,
) -> Responses:
    """Code new respondents with a stored codebook, whatever the other rows hold.

    Columns are matched by name, and those of an array by position. `missing` adds to the stored
    missing codes, and `reading` has the options of `read_responses` that are not about the items.
    Without `groups` among them, the column of the `fitted` groups is taken if the data have it,
    and so are the columns of the fit's `terms`.
    With `same_rows` these are the fitted data, and the rows that the fit left out are left out.
    """
    weights = reading.pop("weights", None) if same_rows else None
    _refuse_other_options(reading)
    kept = None
    if same_rows and fitted:
        reading |= {"groups": None, "drop_unknown": False}
        kept = fitted.kept
    elif same_rows and terms:
        reading |= {"drop_unknown": False}
        kept = terms.kept
    options = Options(missing=missing, fitted=fitted, terms=terms, weights=weights, **reading)
    return _read(source, codebook, options, _Rules(), same_rows, kept)


def read_leniently(source: Any, codebook: Codebook) -> Responses:
    """Code new respondents with a stored codebook, reading answers that it lacks as missing."""
    return _read(source, codebook, Options(), _Rules(lenient=True))


def read_for_bank(source: Any, codebook: Codebook, items: Any, **reading: Any) -> Responses:
    """Code answers to some of a bank's items. The result has only those items.

    They are the selected `items`, and all other columns are ignored. Without a selection they are
    those that the data have, and a column that might be a misnamed item is refused. A Series is one
    respondent.
    """
    if reading.get("waves") is not None:
        raise InputError(
            f"A bank scores each row by itself. Leave {arg.waves} out. {CHANGE_ON_A_BANK}"
        )
    return _read_for_bank(source, codebook, items, reading, {})


def read_waves_for_bank(source: Any, codebook: Codebook, items: Any, **reading: Any) -> Responses:
    """Code answers as `read_for_bank` does, from data that must have `waves`."""
    of_waves = {name: reading.pop(name, None) for name in ("waves", "wave_order")}
    has_occasions = isinstance(source, Responses) and source.occasions is not None
    if of_waves["waves"] is None and not has_occasions:
        raise InputError(
            f"A change needs {arg.waves}. Give the column of each row's wave, and that of the ids "
            f"as {arg.respondent}. Or list the waves that end the columns' names."
        )
    responses = _read_for_bank(source, codebook, items, reading, of_waves)
    return replace(responses, occasions=source.occasions) if has_occasions else responses


def _read_for_bank(
    source: Any, codebook: Codebook, items: Any, reading: dict[str, Any], of_waves: dict[str, Any]
) -> Responses:
    """Check the options of `reading`, and code the answers with those and the ones `of_waves`."""
    for name in ("groups", "covariates", "drop_unknown"):
        if (value := reading.pop(name, None)) is not None and value is not False:
            raise InputError(
                f"A bank's scores depend on the answers alone. Leave {Option(name)} out, or score "
                "with the fit."
            )
    _refuse_other_options(reading)
    if isinstance(source, pd.Series):
        source = source.to_frame().T.infer_objects()
    if items is not None:
        codebook = codebook.of_columns(Columns(codebook.items).select(items))
    rules = _Rules(is_bank=True, any_subset=items is None)
    return _read(source, codebook, Options(**reading, **of_waves), rules)


def _refuse_other_options(reading: dict[str, Any]) -> None:
    """Refuse the options of reading that do not apply to scoring, and any that are unknown."""
    for name in reading:
        if name in READING and name not in SCORING:
            raise InputError(
                f"{Option(name)} does not apply to scoring, which uses the model's items as they "
                "were fitted and ignores other columns. Leave it out."
            )
    refuse_unknown(reading, SCORING, "Scoring")


def _read(
    data: Any,
    codebook: Codebook,
    options: Options,
    rules: _Rules,
    same_rows: bool = False,
    kept: Mask | None = None,
) -> Responses:
    """Code any kind of data with the `codebook`, and add the columns about their respondents.

    With `same_rows` these are the fitted data: their groups are not read again, and `kept` may be
    the mask of the respondents whom the fit kept.
    """
    columns_of_terms = tuple(options.terms.codings) if options.terms else ()
    all_items = codebook.items
    given = DeclaredMissing(replace(options, covariate_names=columns_of_terms), all_items).of_items
    if isinstance(data, Responses):
        return _recode(regrouped(data, options), codebook, given, rules)
    source = open_source(data, options)
    if np.ndim(options.waves):
        source, options = stacked(source, options)
    fitted_column = options.group_column if options.groups is None and not same_rows else None
    if fitted_column is not None and Columns(source.names).get(fitted_column) is not None:
        options = replace(options, groups=fitted_column)
    options = with_formula(options, source.names)
    respondent_columns = leave_out_unknown(source, options, codebook.items, kept)
    table = LongCells(source, options) if options.long else source
    names, log, columns = table.names, table.about.log, Columns(table.names)
    # A frame made of an array has only the names 0, 1, 2, ...
    has_no_names = names == list(range(len(names))) and all(
        columns.get(i) is None for i in codebook.items
    )
    chosen = None if options.long else options.id_position(names)
    roles = [chosen]
    if options.waves is not None and not options.long:
        roles.append(columns.find(options.waves, "waves"))
    is_named = table.about.named and not has_no_names
    if rules.any_subset and (options.long or is_named):
        wide = None if options.long else source
        subset, positions = _subset(names, codebook, wide, roles)
        codebook, given = codebook.of_columns(subset), [given[j] for j in subset]
    elif options.long:
        positions = _among_long(names, codebook, log)
    elif is_named:
        positions = _by_name(names, codebook.items)
    else:
        positions = _by_place(len(names), codebook)
    present = {j: p for j, p in enumerate(positions) if p >= 0}
    answers = []
    for (j, p), tally in zip(present.items(), table.tally(list(present.values())), strict=True):
        item = codebook.items[j]
        of_file = table.about.missing.get(names[p], NO_CODES)
        stored = codebook.missing_of(j) | of_file
        answers.append(Answers(item, j, tally, given[j], stored, partial(table.locate, p)))
    codebook, encoder = _admit(answers, codebook, log, rules)
    note_missing(answers, log)
    note_omitted(answers, log)

    parts = table.parts(positions, encoder)
    if isinstance(table, LongCells):
        read = Responses(codebook, parts, table.index)
        return finish(
            read, source, options, respondent_columns, all_items, table.respondents, table.occasions
        )
    if options.waves is not None:
        occasions, _, respondents = read_occasions(source, options, [*all_items, options.waves])
        read = Responses(codebook, parts, occasions.index)
        return finish(read, source, options, respondent_columns, all_items, respondents, occasions)
    others = sorted(set(range(len(names))).difference(positions))
    id_positions = [j for j in others if names[j] == codebook.id_column]
    index, _ = guesses.label_respondents(source, chosen, others, id_positions, is_scoring=True)
    read = Responses(codebook, parts, index)
    return finish(read, source, options, respondent_columns, all_items)


def _admit(
    columns: list[Answers], codebook: Codebook, log: Log, rules: _Rules
) -> tuple[Codebook, Codebook]:
    """Check new answers against the codebook, and return it with the new data's missing codes.

    An answer that the codebook lacks is refused, or made missing if the `rules` are lenient. Each
    column's `position` is its item's number in the codebook. The columns are changed in place.

    The second codebook encodes these answers. It differs if they are scored 0 and 1 already.
    """
    keys = dict(codebook.keys)
    for column in columns:
        if key := keys.get(column.name):
            column.omit([code for code in key.omitted if code not in column.given])
            keys[column.name] = replace(key, omitted=tuple(column.omitted))
        if column.tally.many:
            raise InputError(f"Item {column.name!r} has too many different values. Recode it.")
    encoder = replace(codebook, keys=keys | keys_for_scores(columns, keys, log))
    for column in columns:
        column.order, column.order_is_given = list(encoder.answers_of(column.position)), True
    guesses.believe_labels(columns, {}, log)
    for column in columns:
        if rules.is_bank and column.texts and column.name not in keys:
            column.order = as_labelled(codebook.categories[column.position], column.counts)
            codebook = codebook.respelled(column.position, column.order)
    unseen = {c: values for c in columns if (values := c.outside(c.order or ()))}
    for column, values in unseen.items():
        if not rules.lenient:
            lacks = "is not on its scale" if rules.is_bank else "the fitted data did not have"
            if rules.is_bank and advise_neighbour(codebook, column.position, values[0]):
                lacks = "the bank lacks"
            raise InputError(
                f"Item {show(column.name)} has the code {show(values[0])}{column.locate(values[0])}"
                f", which {lacks}: its codes are {listing(column.order or ())}. "
                + _cure(column, columns, unseen, codebook, rules)
            )
        column.remove(values)
    if pairs := [f"{listing(values)} in {show(column.name)}" for column, values in unseen.items()]:
        lacked = "; ".join(pairs[:8])
        log.warnings.append(f"Scored as missing, since the fitted data lacked them: {lacked}.")
    if any(0 in c.given and 1 in c.given for c in columns) and not any(c.counts for c in columns):
        log.warnings.append(
            f"All answers are in {arg.missing:name}, so the scores say nothing. Leave 0 and 1 out "
            "of it if they stand for wrong and right."
        )
    new = make_codebook(columns, {})
    missing, ranges = codebook.missing | new.missing, codebook.missing_ranges | new.missing_ranges
    codebook = replace(codebook, missing=missing, missing_ranges=ranges, keys=keys)
    return codebook, replace(codebook, keys=encoder.keys)


def _cure(
    column: Answers,
    columns: list[Answers],
    unseen: dict[Answers, list[Value]],
    codebook: Codebook,
    rules: _Rules,
) -> str:
    """Say what to do about the first of a column's `unseen` answers.

    To declare them all as missing is advised only where they may well be no answers.
    """
    value = unseen[column][0]
    neighbour = advise_neighbour(codebook, column.position, value)
    if neighbour and (rules.is_bank or column.name in codebook.scales):
        return neighbour
    are_text = {isinstance(code, str) for code in column.order or ()}
    if are_text.isdisjoint(isinstance(answer, str) for answer in column.counts):
        cure = "Recode the answers to those."
        if rules.is_bank and column.name not in codebook.keys:
            cure += (
                " Or make the bank from its table of items with all these answers, lowest first, "
                f"as its {arg.categories}."
            )
        return f'{cure} Only a code for "no answer" belongs in {arg.missing}.'
    return f"Recode it to one of those, or declare it with {advise_missing(columns, unseen)}."


def advise_neighbour(codebook: Codebook, j: int, answer: Value) -> str:
    """Return advice on a step of item j's scale that has no threshold; "" for any other answer."""
    for step, neighbour in codebook.unchosen(j).items():
        if fold(step) == fold(answer):
            return (
                "Nobody gave that answer when the item was estimated, so it has no threshold. "
                f"Count it with its neighbour, by recoding it to {show(neighbour)}."
            )
    return ""


def _subset(
    names: Sequence[Hashable],
    codebook: Codebook,
    wide: TableSource | None = None,
    roles: Sequence[int | None] = (),
) -> tuple[list[int], list[int]]:
    """Return the positions of the items that the data have, in the codebook and among `names`.

    Any other name is refused, except in a `wide` table what is plainly no item, and the ids and
    waves, whose positions are the `roles`.
    """
    places = enumerate(map(Columns(names).get, codebook.items))
    found = {j: place for j, place in places if place is not None}
    others = sorted(set(range(len(names))).difference(found.values(), roles))
    if not found:
        raise InputError(
            f"The data have {listing(names, 6)}, and none of the bank's items, "
            f"{listing(codebook.items, 6)}. Rename them, or for long data give {arg.long(True)}."
        )
    if wide is not None and others:
        others = [j for j in others if names[j] != codebook.id_column]
        others = guesses.possible_items(wide, others, codebook.all_answers)
    if others:
        absent = Columns([item for j, item in enumerate(codebook.items) if j not in found])
        hint = absent.hint(names[others[0]])
        twin = NearNames(codebook.items).same(names[others[0]])
        if twin is not None and absent.get(twin) is None:
            hint = f" {show(names[others[0]])} may be a second column of {show(twin)}."
        raise InputError(
            f"The bank has no item {listing(names[j] for j in others)}.{hint} Rename or remove "
            f"that, or choose the items to score with {arg.items}."
        )
    return list(found), list(found.values())


def _among_long(names: Sequence[Hashable], codebook: Codebook, log: Log) -> list[int]:
    """Return the position of each of the model's items among the `names` of long data's items.

    It is −1 for an item that was not asked. Data that have none of the items are refused.
    """
    columns = Columns(names)
    places = [-1 if (j := columns.get(item)) is None else j for item in codebook.items]
    if max(places) < 0:
        raise InputError(
            f"The new data have the items {listing(names, 6)}, and none of the model's, "
            f"{listing(codebook.items, 6)}. Rename them."
        )
    if extra := sorted(set(range(len(names))).difference(places)):
        log.notes.append(f"Not in the model, so ignored: {listing(names[j] for j in extra)}.")
    return places


def _by_name(names: Sequence[Hashable], items: Sequence[Hashable], cure: str = "") -> list[int]:
    """Return each item's position among `names`, or refuse absent items, with `cure` as advice."""
    positions = list(map(Columns(names).get, items))
    if absent := [item for item, j in zip(items, positions, strict=True) if j is None]:
        taken = set(positions)
        spare = Columns([name for j, name in enumerate(names) if j not in taken])
        raise InputError(
            f"The new data lack {count(len(absent), 'item')} of the model: {listing(absent)}."
            f"{spare.hint(absent[0])} Rename the columns, or add an empty column for an item that "
            f"was not asked.{cure}"
        )
    return [j for j in positions if j is not None]


def _by_place(width: int, codebook: Codebook) -> list[int]:
    """Return the positions of the model's items in a table of `width` columns without names.

    A table as wide as the fitted one has them where that had them, and one with just a column for
    each item has them in order. Any other is refused, as is one that could be read in both ways.
    """
    n = len(codebook.items)
    if width == codebook.n_columns and codebook.positions is not None:
        positions, made_up = list(codebook.positions), item_names(width)
        from_array = codebook.items == tuple(made_up[j] for j in positions)
        if width == n and positions != sorted(positions) and not from_array:
            raise InputError(
                "The model has its items in another order than the fitted table had, so columns "
                "without names could be in either. Give a table with names."
            )
        return positions
    if width == n:
        return list(range(n))
    raise InputError(
        f"The new data have {count(width, 'column')} without names, but the model has {n} items: "
        f"{listing(codebook.items)}. Give those columns in that order, or a table with names."
    )


def _recode(
    responses: Responses, codebook: Codebook, given: list[MissingCodes], rules: _Rules
) -> Responses:
    """Return responses that were coded already in the codes of the model's `codebook`.

    Their categories stand for their cells, and are checked as new answers are. `given` has further
    missing codes for each of the model's items. An item that was scored with the model's key keeps
    its scores.
    """
    coded = responses._long or responses
    log = Log()
    old = coded.codebook
    cure = " If reading left it out as constant or empty, pass the data itself."
    if rules.any_subset and (responses._is_named or old.positions is None):
        # An item that reading left out as constant still has answers, which would be lost.
        is_idle = item_columns(coded).why_left_out
        _by_name(old.items, list(filter(is_idle, codebook.items)), cure)
        subset, places = _subset(old.items, codebook)
        codebook, given = codebook.of_columns(subset), [given[j] for j in subset]
    elif responses._long:
        places = _among_long(old.items, codebook, log)
    elif responses._is_named or old.positions is None:
        places = _by_name(old.items, codebook.items, cure)
    else:
        places = _by_name(old.positions, _by_place(old.n_columns or 0, codebook), cure)
    answers, scores = [], {}
    for j, (item, place) in enumerate(zip(codebook.items, places, strict=True)):
        if place < 0:
            continue
        data_key, model_key = old.keys.get(old.items[place]), codebook.keys.get(item)
        if model_key and _omissions_differ(old, place, codebook, j):
            raise InputError(
                f"Item {show(item)} was read with other codes in {arg.omitted:name} than the model "
                "has, so its omissions cannot be scored alike. Pass the answers themselves."
            )
        if not (data_key and model_key):
            tally = Tally(dict.fromkeys(old.categories[place], 1))
            answers.append(Answers(item, j, tally, given[j], codebook.missing_of(j), lambda _: ""))
        elif set(map(fold, data_key.right)) == set(map(fold, model_key.right)) and not given[j]:
            scores[j] = [int(score) + 1 for score in old.categories[place]]
        else:
            raise InputError(
                f"Item {show(item)} was scored already, so the model's key, "
                f"{listing(model_key.right)}, and further missing codes cannot be applied. Pass "
                "the answers themselves."
            )
    codebook, encoder = _admit(answers, codebook, log, rules)
    codes = scores | {c.position: encoder.encode(c.position, c.tally.counts) for c in answers}
    parts = recode(coded.parts, places, (codes.get(j, ()) for j in range(len(places))))
    remarks = responses.notes, responses.warnings
    read = Responses(codebook, parts, responses.index, *remarks, responses.weights)
    read = replace(read, groups=responses.groups, covariates=responses.covariates)
    return with_remarks(read, log)


def _omissions_differ(first: Codebook, i: int, second: Codebook, j: int) -> bool:
    """Whether item i of one codebook counts a code as wrong that is missing in j of the other."""
    for book, place, other, other_place in ((first, i, second, j), (second, j, first, i)):
        key, other_key = book.keys.get(book.items[place]), other.keys.get(other.items[other_place])
        shared = other_key.omitted if other_key else ()
        for code in key.omitted if key else ():
            is_missing = parse(code) is None or code in other.missing_of(other_place)
            if is_missing and code not in shared:
                return True
    return False
