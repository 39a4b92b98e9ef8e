"""From tallies to a codebook: which columns are items, and what their categories are."""

from collections import Counter
from collections.abc import Hashable
from functools import partial
from itertools import pairwise

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, Value
from pybjme._files.table import Log
from pybjme._limits import MAX_ITEMS
from pybjme._responses import guesses
from pybjme._responses.answers import Answers
from pybjme._responses.categories import (
    categories_of,
    check_levels,
    declared_steps,
    refuse_non_categories,
)
from pybjme._responses.codebook import Codebook, Key
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.earlier import declare_earlier
from pybjme._responses.key import (
    check_order_of_long,
    correct_key,
    key_by_name,
    key_by_order,
    score_choices,
    with_corrections,
)
from pybjme._responses.known import check_new_items, declare_known, keep_constant
from pybjme._responses.long import LongCells
from pybjme._responses.omissions import check_blanks, declare_omitted, note_omitted
from pybjme._responses.options import Options
from pybjme._responses.scales import declare_orders, is_list, order_text
from pybjme._responses.selection import Columns
from pybjme._responses.shared_scales import assume_scales
from pybjme._responses.sources import TableSource
from pybjme._wording import arg, count, listing, show

# What is said of one item, and of several, with no different answers or with one.
_IDLE = {
    "has no answers": "nobody answered them",
    "is constant": "all their answers are the same (constant)",
}


def answers_in(
    table: TableSource | LongCells, options: Options, *taken: int | None
) -> list[Answers]:
    """Tally the columns that may be items, and return the `Answers` of each.

    These are the columns that `items=` selects, or else all, without the positions that are `taken`
    for another purpose, such as the ids or the weights.
    """
    names = table.names
    wanted = range(len(names)) if options.items is None else Columns(names).select(options.items)
    if not (positions := [j for j in wanted if j not in taken]):
        raise InputError("The data have no columns of answers. Give one column for each item.")
    if len(positions) > MAX_ITEMS:
        raise InputError(
            f"The data have {len(positions):,} columns to use as items, and the limit is "
            f"{MAX_ITEMS:,}. Choose fewer with {arg.items}, or transpose the table if its columns "
            "are respondents."
        )
    given, of_file = DeclaredMissing(options, names).of_items, table.about.missing
    return [
        Answers(
            names[j], j, tally, given[j], of_file.get(names[j], NO_CODES), partial(table.locate, j)
        )
        for j, tally in zip(positions, table.tally(positions), strict=True)
    ]


def decide(columns: list[Answers], table: TableSource | LongCells, options: Options) -> None:
    """Choose the items, unless the user has, and score them or put their categories in order.

    The `columns` are changed in place: an item gets its `categories`, and a column that is screened
    out gets a reason in `left_out`. One with fewer than two different answers gets neither. Notes
    and warnings go to the table's log.
    """
    names, about, log = table.names, table.about, table.about.log
    chosen = declare_orders(columns, options.categories, names)
    key, corrections = with_corrections(options.key)
    chosen |= key_by_name(key, corrections, columns, names)
    named_positions = set(map(Columns(names).get, options.named))
    chosen |= {column for column in columns if column.position in named_positions}
    known = set() if options.known is None else declare_known(columns, options.known, names)
    chosen |= known
    if options.items is None:
        guesses.screen_columns(columns, names, about, chosen)
    candidates = [column for column in columns if not column.left_out]
    key_by_order(key, candidates)
    correct_key(corrections, candidates, names, log)
    is_as_found = all(a.position < b.position for a, b in pairwise(candidates))
    if isinstance(table, LongCells) and is_as_found and not is_list(options.items):
        check_order_of_long(key, candidates, log)
    declare_omitted(options.omitted, candidates, names, options.known)
    guesses.believe_labels(candidates, about.value_labels, log)
    check_blanks(candidates, options.missing, log)
    if options.known is not None:
        check_new_items(candidates, known, options.known, log)
    carried = set()
    if options.earlier is not None:
        carried = declare_earlier(candidates, options.earlier, names)

    varying = [column for column in candidates if len(column.counts) > 1]
    for column in varying:
        refuse_non_categories(column)
    guesses.check_strays(candidates, log)
    score_choices(candidates, log)

    items = [column for column in candidates if len(column.counts) > 1]
    check_levels(items, log)
    for column in items:
        column.categories = categories_of(column, candidates)
    keep_constant(known)
    note_missing(candidates, log)
    note_omitted(candidates, log)
    _note_orders(items, log)
    assume_scales([item for item in items if item not in carried], log)
    idle = idle_items(candidates)
    for reason, why in _IDLE.items():
        if items and (named := [name for name in idle if idle[name] == reason]):
            log.warnings.append(f"Items left out of the fit because {why}: {listing(named, 40)}.")


def idle_items(columns: list[Answers]) -> dict[Hashable, str]:
    """Return "has no answers" or "is constant" by name, for the would-be items that do not vary."""
    reasons = list(_IDLE)
    idle = [c for c in columns if len(c.counts) < 2 and not c.left_out and not c.categories]
    return {column.name: reasons[len(column.counts)] for column in idle}


def make_codebook(items: list[Answers], labels: dict[Hashable, str]) -> Codebook:
    """Return the codebook of the items. One without `categories` has its answers as they came."""
    return Codebook(
        tuple(item.name for item in items),
        tuple(item.categories or tuple(item.counts) for item in items),
        {item.name: labels[item.name] for item in items if item.name in labels},
        {item.name: item.missing.codes for item in items if item.missing.codes},
        {item.name: item.missing.ranges for item in items if item.missing.ranges},
        keys={c.name: Key(c.right, c.wrong, tuple(c.omitted), c.foreign) for c in items if c.right},
        scales={item.name: declared_steps(item) for item in items if item.order},
        assumed={item.name: item.assumed for item in items if item.assumed},
    )


def note_missing(columns: list[Answers], log: Log) -> None:
    """Add a note to the log of the twelve commonest codes that were read as missing, if any."""
    removed: Counter[Value] = Counter()
    for column in columns:
        removed.update(column.removed)
    if removed:
        cells = [f"{show(code)} ({count(n, 'cell')})" for code, n in removed.most_common(12)]
        log.notes.append(
            f"Read as missing: {', '.join(cells)}{', ...' if len(removed) > 12 else ''}."
        )


def _note_orders(items: list[Answers], log: Log) -> None:
    """Add a note to the log for each order of answers that was declared, or recognised in text."""
    names_by_order: dict[tuple[str, tuple[Value, ...]], list[Hashable]] = {}
    for column in items:
        if column.texts or column.order is not None:
            how = "Recognised the order" if column.order is None else "Used the declared order"
            order = declared_steps(column) or column.categories
            names_by_order.setdefault((how, order), []).append(column.name)
    for (how, order), names in names_by_order.items():
        log.notes.append(f"{how} {order_text(order)} for {listing(names, 6)}.")
