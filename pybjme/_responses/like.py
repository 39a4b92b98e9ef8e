"""New respondents, coded as the fitted ones were."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pybjme._errors import InputError
from pybjme._files.formats import FileOptions
from pybjme._naming import item_names
from pybjme._responses.answers import MissingCodes, declared_missing, interpret
from pybjme._responses.codebook import Codebook
from pybjme._responses.deciding import note_missing
from pybjme._responses.encoding import encode_cells, stored_missing
from pybjme._responses.log import Log
from pybjme._responses.opening import open_source
from pybjme._responses.recoding import Recoding
from pybjme._responses.respondents import empty_row_notes, label_respondents
from pybjme._responses.responses import Responses
from pybjme._responses.selection import Columns
from pybjme._wording import count, listing


def read_like(
    source: Any,
    codebook: Codebook,
    missing: Any = None,
    *,
    respondent: Hashable | None = None,
    **file_options: Any,
) -> Responses:
    """Code new respondents with a stored codebook, whatever the other rows hold.

    Columns are matched by name, and those of an array by position. `missing` adds to the stored
    missing codes, and `file_options` are those of `read_responses`.
    """
    options = FileOptions(**file_options)
    if isinstance(source, Responses):
        options.allow("Responses")
        if respondent is not None:
            raise InputError("respondent= does not apply to Responses. Leave it out.")
        return _recode(source, codebook, missing)
    table = open_source(source, options)
    names, log = table.names, Log(list(table.about.notes), list(table.about.warnings))
    columns = Columns(names)
    # A frame made of an array has only the names 0, 1, 2, ...
    bare = names == list(range(len(names))) and all(columns.get(i) is None for i in codebook.items)
    named = table.about.named and not bare
    positions = _by_name(columns, codebook) if named else _by_place(len(names), codebook)
    codebook = _with_missing(codebook, missing, [table.user_missing(j) for j in positions])
    answers = []
    for j, (position, tally) in enumerate(zip(positions, table.tally(positions), strict=True)):
        encode_cells(tally.counts, codebook, j, partial(table.locate, position))
        if tally.many:
            raise InputError(
                f"Item {codebook.items[j]!r} has too many different values. Recode it."
            )
        answers.append(interpret(names[position], position, tally, stored_missing(codebook, j)))
    note_missing(answers, log)

    others = sorted(set(range(len(names))).difference(positions))
    given = None if respondent is None else columns.find(respondent, "respondent")
    known = [j for j in others if names[j] == codebook.id_column]
    index, _ = label_respondents(table, given, others, known, log)
    parts = table.parts(positions, codebook)
    log.notes += empty_row_notes(parts, index)
    return Responses(codebook, parts, index, *log.close())


def _by_name(columns: Columns, codebook: Codebook, cure: str = "") -> list[int]:
    found = [columns.get(item) for item in codebook.items]
    if absent := [item for item, j in zip(codebook.items, found, strict=True) if j is None]:
        taken = set(found)
        spare = Columns([name for j, name in enumerate(columns.names) if j not in taken])
        raise InputError(
            f"The new data lack {count(len(absent), 'item')} of the model: {listing(absent)}."
            f"{spare.hint(absent[0])} Rename the columns, or add an empty column for an item that "
            f"was not asked.{cure}"
        )
    return [j for j in found if j is not None]


def _by_place(width: int, codebook: Codebook) -> list[int]:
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


def _with_missing(codebook: Codebook, missing: Any, own: Sequence[MissingCodes]) -> Codebook:
    """Add the caller's and the file's missing codes to the stored ones."""
    given = declared_missing(missing, codebook.items)
    codes = {
        item: stored_missing(codebook, j) | given[j] | own[j]
        for j, item in enumerate(codebook.items)
        if given[j] or own[j]
    }
    return replace(
        codebook,
        missing=codebook.missing | {item: both.codes for item, both in codes.items()},
        missing_ranges=codebook.missing_ranges | {i: both.ranges for i, both in codes.items()},
    )


def _recode(responses: Responses, codebook: Codebook, missing: Any) -> Responses:
    codebook = _with_missing(codebook, missing, [MissingCodes()] * len(codebook.items))
    coded = responses._long or responses
    old, columns = coded.codebook, Columns(coded.items)
    cure = " If reading left it out as constant or empty, pass the data itself."
    if responses._long:
        places = [-1 if (j := columns.get(item)) is None else j for item in codebook.items]
        if max(places) < 0:
            raise InputError(
                f"The new data have the items {listing(old.items, 6)}, and none of the model's, "
                f"{listing(codebook.items, 6)}. Rename them."
            )
    elif responses._is_named or old.positions is None:
        places = _by_name(columns, codebook, cure)
    else:
        wanted = _by_place(old.n_columns or 0, codebook)
        places = _by_name(Columns(old.positions), replace(codebook, items=tuple(wanted)), cure)
    codes = [
        encode_cells(old.categories[place], codebook, j) if place >= 0 else []
        for j, place in enumerate(places)
    ]
    parts = tuple(map(Recoding.of(places, codes).apply, coded.parts))
    notes = responses.notes
    if responses._long and (extra := sorted(set(range(len(old.items))).difference(places))):
        notes += (f"Not in the model, so ignored: {listing(old.items[j] for j in extra)}.",)
    return Responses(codebook, parts, responses.index, notes, responses.warnings, responses.weights)
