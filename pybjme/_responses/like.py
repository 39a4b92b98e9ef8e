"""New respondents, coded as the fitted ones were."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from pybjme._errors import InputError
from pybjme._files.cells import fold
from pybjme._files.table import FILE_OPTIONS, FileOptions
from pybjme._naming import item_names
from pybjme._option_table import READING, SCORING
from pybjme._responses.answers import Answers, Locate, MissingCodes, declared_missing, interpret
from pybjme._responses.codebook import Codebook
from pybjme._responses.deciding import note_missing
from pybjme._responses.encoding import Recoding, encode_cells, known_answers, stored_missing
from pybjme._responses.groups import groups_of
from pybjme._responses.log import Log, advise_missing
from pybjme._responses.long import LongCells, long_roles
from pybjme._responses.no_answer import believe_labels
from pybjme._responses.opening import open_source
from pybjme._responses.respondents import Respondents, empty_row_notes, label_respondents
from pybjme._responses.responses import Responses, with_groups
from pybjme._responses.selection import Columns, refuse_unknown
from pybjme._responses.sources import Source
from pybjme._responses.tally import Tally
from pybjme._wording import Option, arg, count, listing, show


def read_like(
    source: Any,
    codebook: Codebook,
    missing: Any = None,
    usual_groups: Hashable | None = None,
    **reading: Any,
) -> Responses:
    """Code new respondents with a stored codebook, whatever the other rows hold.

    Columns are matched by name, and those of an array by position. `missing` adds to the stored
    missing codes, and `reading` has the options of `read_responses` that are not about the items.
    Without `groups` among them, the column `usual_groups` is taken if the data have it.
    """
    for name in reading:
        if name in READING and name not in SCORING:
            raise InputError(
                f"{Option(name)} does not apply to scoring, which uses the model's items as they "
                "were fitted and ignores other columns. Leave it out."
            )
    refuse_unknown(reading, SCORING, "Scoring")
    options = FileOptions(**{name: reading[name] for name in FILE_OPTIONS if name in reading})
    respondent, item, response = map(reading.get, ("respondent", "item_column", "response_column"))
    roles = long_roles(reading.get("long", False), respondent, item, response)
    coder, groups = _Coder(codebook, missing), reading.get("groups")
    if isinstance(source, Responses):
        options.allow("Responses")
        if respondent is not None or roles:
            raise InputError(
                f"{arg.respondent} and {arg.long} do not apply to Responses. Leave them out."
            )
        return with_groups(replace(_recode(source, coder), groups=source.groups), groups)
    table = open_source(source, options)
    if groups is None and usual_groups is not None:
        groups = None if Columns(table.names).get(usual_groups) is None else usual_groups
    return _code(LongCells(table, roles) if roles else table, coder, respondent, groups)


def read_leniently(source: Any, codebook: Codebook) -> Responses:
    """As `read_like`, but an answer that the codebook lacks is read as missing, with a warning."""
    coder = _Coder(codebook, None, skips_unseen=True)
    if isinstance(source, Responses):
        return _recode(source, coder)
    return _code(open_source(source, FileOptions()), coder)


class _Coder:
    """A stored codebook, and the missing codes that new data add to it."""

    def __init__(self, codebook: Codebook, missing: Any, skips_unseen: bool = False) -> None:
        self.codebook, self.skips_unseen = codebook, skips_unseen
        self.given = declared_missing(missing, codebook.items)
        self.columns: list[Answers] = []

    def add(self, j: int, tally: Tally, own: MissingCodes) -> None:
        """Take the new answers to item j, with the missing codes that their file declares."""
        item, stored = self.codebook.items[j], stored_missing(self.codebook, j)
        if tally.many:
            raise InputError(f"Item {item!r} has too many different values. Recode it.")
        column = interpret(item, j, tally, self.given[j], stored | own)
        column.order, column.order_is_given = list(known_answers(self.codebook, j)), True
        self.columns.append(column)

    def finish(self, log: Log, locate: Locate) -> Codebook:
        """Deal with answers that the fit never saw, and return the codebook for the new data."""
        believe_labels(self.columns, {}, log)
        unseen = {}
        for column in self.columns:
            known = set(map(fold, column.order or ()))
            if values := [value for value in column.counts if fold(value) not in known]:
                unseen[column.position] = values
        concerned = [column for column in self.columns if column.position in unseen]
        if concerned and not self.skips_unseen:
            column, value = concerned[0], unseen[concerned[0].position][0]
            raise InputError(
                f"Item {show(column.name)} has the code {show(value)}"
                f"{locate(column.position, value)}, which the fitted data did not have: its codes "
                f"are {listing(column.order or ())}. Recode it to one of those, or declare it with "
                f"{advise_missing(self.columns, unseen)}."
            )
        if concerned:
            pairs = [f"{listing(unseen[c.position])} in {show(c.name)}" for c in concerned[:8]]
            log.warn(f"Scored as missing, since the fitted data lacked them: {'; '.join(pairs)}.")
        for column in concerned:
            column.remove(unseen[column.position])
        note_missing(self.columns, log)
        codebook, having = self.codebook, [column for column in self.columns if column.missing]
        return replace(
            codebook,
            missing=codebook.missing | {c.name: c.missing.codes for c in having},
            missing_ranges=codebook.missing_ranges | {c.name: c.missing.ranges for c in having},
        )


def _code(
    table: Source | LongCells, coder: _Coder, respondent: Hashable | None = None, groups: Any = None
) -> Responses:
    names, log, codebook = table.names, Log.of(table.about), coder.codebook
    columns = Columns(names)
    # A frame made of an array has only the names 0, 1, 2, ...
    bare = names == list(range(len(names))) and all(columns.get(i) is None for i in codebook.items)
    if isinstance(table, LongCells):
        positions = _among_long(names, codebook, log)
    elif table.about.named and not bare:
        positions = _by_name(columns, codebook)
    else:
        positions = _by_place(len(names), codebook)
    found = {j: position for j, position in enumerate(positions) if position >= 0}
    for j, tally in zip(found, table.tally(list(found.values())), strict=True):
        coder.add(j, tally, table.user_missing(found[j]))
    codebook = coder.finish(log, lambda j, value: table.locate(found[j], value))

    if isinstance(table, LongCells):
        respondents = table.respondents
    else:
        others = sorted(set(range(len(names))).difference(positions))
        given = None if respondent is None else columns.find(respondent, "respondent")
        known = [j for j in others if names[j] == codebook.id_column]
        respondents = Respondents(label_respondents(table, given, others, known, log)[0], table)
    parts, groups = table.parts(positions, codebook), groups_of(groups, respondents)
    log.notes += empty_row_notes(parts, respondents.index)
    return Responses(codebook, parts, respondents.index, *log.close(), groups=groups)


def _among_long(names: Sequence[Hashable], codebook: Codebook, log: Log) -> list[int]:
    """Find the model's items among those of long data; -1 stands for one that was not asked."""
    columns = Columns(names)
    places = [-1 if (j := columns.get(item)) is None else j for item in codebook.items]
    if max(places) < 0:
        raise InputError(
            f"The new data have the items {listing(names, 6)}, and none of the model's, "
            f"{listing(codebook.items, 6)}. Rename them."
        )
    if extra := sorted(set(range(len(names))).difference(places)):
        log.note(f"Not in the model, so ignored: {listing(names[j] for j in extra)}.")
    return places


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


def _recode(responses: Responses, coder: _Coder) -> Responses:
    coded, log, codebook = responses._long or responses, Log(), coder.codebook
    old = coded.codebook
    cure = " If reading left it out as constant or empty, pass the data itself."
    if responses._long:
        places = _among_long(old.items, codebook, log)
    elif responses._is_named or old.positions is None:
        places = _by_name(Columns(old.items), codebook, cure)
    else:
        wanted = _by_place(old.n_columns or 0, codebook)
        places = _by_name(Columns(old.positions), replace(codebook, items=tuple(wanted)), cure)
    found = {j: place for j, place in enumerate(places) if place >= 0}
    scored = {j for j, place in found.items() if _is_scored(old, place, coder, j)}
    for j, place in found.items():
        if j not in scored:
            coder.add(j, Tally(dict.fromkeys(old.categories[place], 1)), MissingCodes())
    # Only the categories are known here, so the notes on numbers of cells would be wrong.
    about_cells = Log()
    codebook = coder.finish(about_cells, lambda *_: "")
    codes: list[list[int]] = [[] for _ in places]
    for j, place in found.items():
        answers = old.categories[place]
        codes[j] = (
            [int(a) + 1 for a in answers] if j in scored else encode_cells(answers, codebook, j)
        )
    parts = tuple(map(Recoding.of(places, codes).apply, coded.parts))
    notes, warnings = (*responses.notes, *log.notes), responses.warnings + about_cells.close()[1]
    return Responses(codebook, parts, responses.index, notes, warnings, responses.weights)


def _is_scored(old: Codebook, place: int, coder: _Coder, j: int) -> bool:
    """Whether an item of data that were read already has been scored by the model's key."""
    item = coder.codebook.items[j]
    theirs, ours = old.keys.get(old.items[place]), coder.codebook.keys.get(item)
    if not (theirs and ours):
        return False
    if set(map(fold, theirs.right)) != set(map(fold, ours.right)) or coder.given[j]:
        raise InputError(
            f"Item {show(item)} was scored already, so the model's key, {listing(ours.right)}, and "
            "further missing codes cannot be applied. Pass the answers themselves."
        )
    return True
