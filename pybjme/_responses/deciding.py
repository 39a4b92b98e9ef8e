"""From tallies to a codebook: which columns are items, and what their categories are."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pybjme._errors import InputError
from pybjme._files.cells import Value
from pybjme._files.table import Table
from pybjme._limits import MAX_ITEMS
from pybjme._responses.answers import Answers, Locate, declared_missing, interpret
from pybjme._responses.categories import categories_of, check_levels, refuse_non_categories
from pybjme._responses.codebook import Codebook, Key
from pybjme._responses.key import key_by_name, key_by_order, score_choices
from pybjme._responses.log import Log
from pybjme._responses.names import Names
from pybjme._responses.no_answer import believe_labels
from pybjme._responses.scales import declare_orders
from pybjme._responses.screening import Screening, why_too_few
from pybjme._responses.strays import check_strays
from pybjme._wording import arg, count, listing, show

if TYPE_CHECKING:
    from pybjme._responses.long import LongCells
    from pybjme._responses.sources import Source


@dataclass
class Decision:
    """The columns that are items, with their categories; and the ids among the others."""

    items: list[Answers]
    categories: list[tuple[Value, ...]]
    id_positions: list[int]
    shortage: str | None  # why there are too few items for a fit, if so


def answers_in(table: "Source | LongCells", positions: list[int], missing: Any) -> list[Answers]:
    """Tally the columns that may be items, unless there are more than the limit."""
    if len(positions) > MAX_ITEMS:
        raise InputError(
            f"The data have {len(positions):,} columns to use as items, and the limit is "
            f"{MAX_ITEMS:,}. Choose fewer with {arg.items}, or transpose the table if its columns "
            "are respondents."
        )
    names, given = table.names, declared_missing(missing, table.names)
    tallies = zip(positions, table.tally(positions), strict=True)
    return [interpret(names[j], j, t, given[j], table.user_missing(j)) for j, t in tallies]


@dataclass(frozen=True)
class ItemOptions:
    """What a user may say about the items; see `read_responses`."""

    items: Any = None
    missing: Any = None
    categories: Any = None
    key: Any = None


def decide(
    columns: list[Answers],
    names: Sequence[Hashable],
    about: Table,
    options: ItemOptions,
    log: Log,
    locate: Locate,
) -> Decision:
    """Choose the items, unless the user has, and score them or put their categories in order."""
    declared = declare_orders(columns, options.categories, names)
    declared |= key_by_name(options.key, columns, names)
    screening = None
    if options.items is None:
        screening = Screening(columns, Names(names, about.labels, about.metadata), declared)
    reasons = screening.reasons if screening else {}
    candidates = [column for column in columns if column.position not in reasons]
    key_by_order(options.key, candidates)
    believe_labels(candidates, about.value_labels, log)

    varying = [column for column in candidates if len(column.counts) > 1]
    for column in varying:
        refuse_non_categories(column, locate)
    numbers = [column for column in varying if column.is_whole]
    rated = [column for column in numbers if column.order is None and not column.right]
    choices = [column for column in numbers if column.right and not column.order_is_given]
    check_strays(rated, choices, candidates, log, locate)
    score_choices(candidates, log)

    items = [column for column in varying if len(column.counts) > 1]
    check_levels(items, log)
    orders = [categories_of(column, candidates, locate) for column in items]
    if screening:
        screening.report(log)
    note_missing(candidates, log)
    _note_orders(items, orders, log)
    if items:
        _warn_of_idle_items(candidates, log)
    ids = [j for j, reason in reasons.items() if reason in ("ids", "row names")]
    return Decision(items, orders, ids, why_too_few(items, screening) if len(items) < 2 else None)


def make_codebook(
    items: list[Answers], categories: list[tuple[Value, ...]], labels: dict[Hashable, str]
) -> Codebook:
    """Write down the items."""
    return Codebook(
        tuple(item.name for item in items),
        tuple(categories),
        {item.name: labels[item.name] for item in items if item.name in labels},
        {item.name: item.missing.codes for item in items if item.missing.codes},
        {item.name: item.missing.ranges for item in items if item.missing.ranges},
        keys={item.name: Key(item.right, item.wrong) for item in items if item.right},
    )


def note_missing(columns: list[Answers], log: Log) -> None:
    """Note the codes that were read as missing."""
    removed: Counter[Value] = Counter()
    for column in columns:
        if column.removed:
            removed.update(column.removed)
    if removed:
        cells = [f"{show(code)} ({count(n, 'cell')})" for code, n in removed.most_common(12)]
        log.note(f"Read as missing: {', '.join(cells)}{', ...' if len(removed) > 12 else ''}.")


def _note_orders(items: list[Answers], orders: list[tuple[Value, ...]], log: Log) -> None:
    groups: dict[tuple[str, tuple[Value, ...]], list[Hashable]] = {}
    for column, order in zip(items, orders, strict=True):
        if column.texts or column.order is not None:
            how = "Recognised the order" if column.order is None else "Used the declared order"
            groups.setdefault((how, order), []).append(column.name)
    for (how, order), names in groups.items():
        log.note(f"{how} {' < '.join(map(str, order))} for {listing(names, 6)}.")


def _warn_of_idle_items(columns: list[Answers], log: Log) -> None:
    for n, why in ((0, "nobody answered them"), (1, "all their answers are the same (constant)")):
        if idle := [column.name for column in columns if len(column.counts) == n]:
            log.warn(f"Items left out of the fit because {why}: {listing(idle, 40)}.")
