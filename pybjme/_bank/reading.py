"""From a table of item parameters, with a row for each of J items, to a `Calibration`."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pybjme._bank.calibration import Calibration
from pybjme._bank.columns import Column, TableColumns, sort_columns
from pybjme._bank.metric import discriminations, to_intercepts
from pybjme._errors import InputError
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._files.cells import parse, tidy
from pybjme._files.table import FileOptions
from pybjme._kernels.layout import Floats
from pybjme._limits import MAX_CATEGORIES, MAX_FACETS, MAX_FACTORS
from pybjme._model.blocks import Role
from pybjme._model.parameters import Parameters
from pybjme._naming import GENERAL, factor_names, item_names
from pybjme._responses import Codebook
from pybjme._responses.opening import open_source
from pybjme._responses.scales import declared_order, is_list
from pybjme._responses.selection import by_column
from pybjme._responses.sources import MemorySource
from pybjme._wording import arg, count, listing, show

# Other programs' names for the families. An upper asymptote is refused by its value, and not here.
_FAMILY_OF_NAME = {
    **dict.fromkeys(("gr", "grm", "1pl", "2pl"), "graded"),
    "4pl": "3pl",
    **dict.fromkeys(("gpc", "pc", "pcm"), "gpcm"),
    **{name: name for name in FAMILIES},
}
_ROUNDING = 0.005  # the most by which a table with two decimals is off


def read_calibration(source: Any, categories: Any, scaling: float, item_type: Any) -> Calibration:
    """Read a table or a file of items. The arguments are those of `item_bank`.

    The factors are standard and uncorrelated.
    """
    table = _as_frame(source)
    columns = sort_columns(table)
    items = _checked_names(columns.names or item_names(len(table)))
    factors, facets, roles, slopes = _read_slopes(columns, items)
    types = _read_types(columns, items, item_type)
    kinds, intercepts = _read_locations(columns, items, types, slopes[:, : len(factors)])
    asymptotes = _read_asymptotes(columns, items, types, kinds)
    if not (is_valid := kinds.are_valid(intercepts)).all():
        raise InputError(
            f"The thresholds of {_named(items, ~is_valid)} are out of order. A graded item's "
            "intercepts fall, and its difficulties rise if its slope is positive. Correct them, or "
            f"give {arg.item_type('gpcm')} if they are the steps of a partial credit item."
        )
    kinds, intercepts = _with_guessing(kinds, scaling * intercepts, asymptotes)
    plain = Parameters.plain(scaling * slopes, intercepts, kinds, np.eye(len(roles)))
    labels = {}
    if "label" in columns.single:
        texts = zip(items, columns.single["label"][1], strict=True)
        labels = {item: str(text) for item, text in texts if parse(text) is not None}
    steps = _read_categories(categories, items, kinds)
    codebook = Codebook(items, steps, labels, scales=dict(zip(items, steps, strict=True)))
    calibration = Calibration(codebook, factors, facets, replace(plain, roles=roles))
    return calibration.of_items(range(len(items)))  # without any facet that no item has


def _as_frame(source: Any) -> pd.DataFrame:
    """The table behind a frame, a path or anything else that holds named columns."""
    if isinstance(source, pd.DataFrame):
        table = source
    else:
        opened = open_source(source, FileOptions())
        if not opened.about.named:
            raise InputError("The table of items needs names for its columns, such as a, b1, b2.")
        if isinstance(opened, MemorySource):
            table = opened.blocks[0]
        else:
            opened.tally([0])  # this finds the rows' labels
            cells = [opened.column(j) for j in range(len(opened.names))]
            table = pd.concat(cells, axis=1, keys=opened.names).set_axis(opened.index)
        opened.about.log.close()
    if not len(table):
        raise InputError("The table of items has no rows. Give one row for each item.")
    return table


def _checked_names(names: list[Hashable]) -> tuple[Hashable, ...]:
    """The items' names, which are refused if one is blank or repeated."""
    items = tuple(tidy(name) if isinstance(name, str) else name for name in names)
    for row, item in enumerate(items, start=1):
        if item == "" or (not isinstance(item, str) and parse(item) is None):
            raise InputError(f"Row {row} of the table of items has no name. Give it one.")
    index = pd.Index(items, tupleize_cols=False)
    if len(repeated := index[index.duplicated()].unique()):
        raise InputError(f"The table has several rows for {listing(repeated)}. Keep one of each.")
    return items


def _named(items: tuple[Hashable, ...], mask: Any) -> str:
    """The items in the `mask` (J,), listed for a message."""
    return listing(items[j] for j in np.flatnonzero(mask))


def _numbers(column: Column, items: tuple[Hashable, ...]) -> Floats:
    """A column's finite numbers (J,), with NaN for its blanks. Anything else is refused."""
    name, cells = column
    values = [parse(cell) for cell in cells]
    for item, value in zip(items, values, strict=True):
        if value is not None and (isinstance(value, str | bool) or not np.isfinite(value)):
            raise InputError(
                f"Item {show(item)} has {show(value)} in the column {show(name)}. Give a finite "
                "number, or leave the cell blank."
            )
    return np.array(values, float)


def _read_slopes(
    columns: TableColumns, items: tuple[Hashable, ...]
) -> tuple[tuple[Hashable, ...], tuple[Hashable, ...], tuple[Role, ...], Floats]:
    """The names of the factors and of the facets, the roles of all, and the slopes on all.

    A blank slope is zero, unless all of an item's are blank.
    """
    numbered = columns.numbered["slope"]
    if not numbered and not columns.slopes:
        raise InputError(
            "The table of items has no slopes. Give them in a column a, or a1, a2, … for several "
            "factors. For Rasch items, add a column a of ones."
        )
    if (numbered and columns.slopes) or (None in numbered and len(numbered) > 1):
        names = [name for name, _ in (*numbered.values(), *columns.slopes.values())]
        raise InputError(
            f"The columns {listing(names)} name slopes in different ways. Use a, or a1, a2, …, or "
            "a_ and each factor's name."
        )
    in_order = [numbered[k] for k in sorted(numbered, key=lambda k: k or 0)]
    shown = columns.slopes or dict(zip(factor_names(len(in_order)), in_order, strict=True))
    if len(shown) > MAX_FACTORS or len(columns.facets) > MAX_FACETS:
        raise InputError(f"A bank has at most {MAX_FACTORS} factors and {MAX_FACETS} facets.")
    style = [columns.single["style"]] if "style" in columns.single else []
    roles: list[Role] = ["trait"] * len(shown)
    if len(shown) > 1 and next(iter(shown)) == GENERAL:
        roles[0] = "general"
    roles.extend("style" for _ in style)
    roles.extend("facet" for _ in columns.facets)
    all_columns = [*shown.values(), *style, *columns.facets.values()]
    slopes = np.column_stack([_numbers(column, items) for column in all_columns])
    if (is_blank := np.isnan(slopes[:, : len(shown)]).all(axis=1)).any():
        raise InputError(f"There is no slope for {_named(items, is_blank)}. Fill it in.")
    slopes = np.nan_to_num(slopes)
    n_facets = np.count_nonzero(slopes[:, len(shown) + len(style) :], axis=1)
    if (n_facets > 1).any():
        raise InputError(
            f"An item has at most one facet, unlike {_named(items, n_facets > 1)}. Give the others "
            "as factors."
        )
    return tuple(shown), tuple(columns.facets), tuple(roles), slopes


def _read_types(columns: TableColumns, items: tuple[Hashable, ...], given: Any) -> tuple[str, ...]:
    """Each item's family, from the option `item_type` and the table; "" where neither says.

    mirt marks a partial credit item by its category scores ak0, ak1, … and an intercept d0 of zero.
    """
    stated: list[set[str]] = [set() for _ in items]
    by_position = dict.fromkeys(range(len(items)), given) if given is not None else {}
    if isinstance(given, Mapping | pd.Series):
        by_position = dict(by_column(dict(given), items, "item_type"))
    cells = list(columns.single["type"][1]) if "type" in columns.single else []
    for j, name in [*by_position.items(), *enumerate(cells)]:
        if parse(name) is None:
            continue
        family = _FAMILY_OF_NAME.get(re.sub(r"[\W_]", "", str(name).casefold()))
        if family is None:
            raise InputError(
                f"Item {show(items[j])} has the type {show(name)}. Give one of {listing(FAMILIES)}."
            )
        stated[j].add(family)

    marks = [(c or 0, column) for c, column in columns.numbered["category_score"].items()]
    if 0 in columns.numbered["intercept"]:
        marks.append((0, columns.numbered["intercept"].pop(0)))
    for expected, column in marks:
        values = _numbers(column, items)
        if (is_other := np.abs(values - expected) > 0).any():
            raise InputError(
                f"{show(column[0])} is not {expected} for {_named(items, is_other)}. A bank takes "
                "partial credit items as mirt's gpcm writes them, and no nominal ones."
            )
        for j in np.flatnonzero(~np.isnan(values)):
            stated[j].add("gpcm")
    if any(is_torn := [len(families) > 1 for families in stated]):
        raise InputError(
            f"The type of {_named(items, is_torn)} is given both in one way and in another. "
            f"Correct the table or {arg.item_type:name}."
        )
    return tuple(families.pop() if families else "" for families in stated)


def _read_rows(numbered: dict[int | None, Column], items: tuple[Hashable, ...]) -> Floats:
    """Columns such as b1, b2, … side by side, with NaN after each item's last; (J, MAX − 1).

    A bare column such as b is the first, as mirt writes binary items beside others.
    """
    rows = np.full((len(items), MAX_CATEGORIES - 1), np.nan)
    for number, column in numbered.items():
        if number is not None and not 0 < number < MAX_CATEGORIES:
            raise InputError(
                f"The column {show(column[0])} has a number outside 1 to {MAX_CATEGORIES - 1}. "
                "Number an item's thresholds from 1."
            )
        values, place = _numbers(column, items), (number or 1) - 1
        if (is_twice := ~np.isnan(values + rows[:, place])).any():
            raise InputError(
                f"Both {show(numbered[None][0])} and {show(numbered[1][0])} are filled in for "
                f"{_named(items, is_twice)}. Give each threshold whole, in the numbered columns."
            )
        rows[:, place] = np.fmax(rows[:, place], values)
    is_blank = np.isnan(rows)
    if (has_gap := (is_blank[:, :-1] & ~is_blank[:, 1:]).any(axis=1)).any():
        raise InputError(
            f"A threshold of {_named(items, has_gap)} is blank, and a later one is not. Only an "
            "item's last columns may be blank."
        )
    return rows


def _read_locations(
    columns: TableColumns, items: tuple[Hashable, ...], types: tuple[str, ...], slopes: Floats
) -> tuple[ItemKinds, Floats]:
    """The items' kinds and intercepts, from each item's intercepts or else its difficulties.

    Where an item has both they must agree. `slopes` are those on the factors that users see. Any
    guessing is left out, so that such an item is a graded one.
    """
    difficulties = _read_rows(columns.numbered["difficulty"], items)
    as_intercepts = _intercept_columns(columns, items, slopes, difficulties[:, 0], "3pl" in types)
    intercepts = _read_rows(as_intercepts, items)
    n_difficulties, n_intercepts = ((~np.isnan(x)).sum(axis=1) for x in (difficulties, intercepts))
    n_thresholds = np.maximum(n_difficulties, n_intercepts)
    if not n_thresholds.all():
        raise InputError(
            f"There is no difficulty or intercept for {_named(items, n_thresholds == 0)}. Give "
            "them in the columns b1, b2, … or d1, d2, …."
        )
    if "n_categories" in columns.single:
        column = columns.single["n_categories"]
        if (differs := np.abs(_numbers(column, items) - n_thresholds - 1) > 0).any():
            raise InputError(
                f"{show(column[0])} is not one more than the number of thresholds of "
                f"{_named(items, differs)}. Correct either."
            )
    if (is_flat := (n_intercepts == 0) & ~slopes.any(axis=1)).any():
        raise InputError(
            f"The slope of {_named(items, is_flat)} is zero, so a difficulty says nothing. Give "
            "intercepts in the columns d1, d2, …."
        )
    plain_types = tuple("gpcm" if name == "gpcm" else "graded" for name in types)
    kinds = ItemKinds(n_thresholds.astype(np.int64) + 1, plain_types)
    difficulties, intercepts = (x[:, : n_thresholds.max()] for x in (difficulties, intercepts))
    implied = to_intercepts(kinds, slopes, difficulties)
    is_close = _agree(intercepts, implied, slopes, difficulties) | np.isnan(intercepts)
    is_consistent = (n_difficulties == n_intercepts) & is_close.all(axis=1)
    if (is_torn := (n_difficulties > 0) & (n_intercepts > 0) & ~is_consistent).any():
        raise InputError(
            f"The difficulties and the intercepts of {_named(items, is_torn)} disagree. Keep one "
            "kind. If b is a location and d1, d2, … are the categories' distances from it, give "
            "b − d1, b − d2, … as b1, b2, …."
        )
    chosen = np.where(n_intercepts[:, None] > 0, intercepts, implied)
    return kinds, np.where(kinds.has_intercept(chosen.shape[1]), chosen, 0.0)


def _agree(intercepts: Floats, implied: Floats, slopes: Floats, difficulties: Floats) -> Any:
    """Where `intercepts` are those that are `implied` by the difficulties, up to rounding."""
    sizes = np.abs(discriminations(slopes))[:, None] + np.abs(np.nan_to_num(difficulties))
    return np.abs(intercepts - implied) <= _ROUNDING * (1 + sizes.cumsum(axis=1))


def _intercept_columns(
    columns: TableColumns,
    items: tuple[Hashable, ...],
    slopes: Floats,
    first_difficulties: Floats,
    is_said_to_guess: bool,
) -> dict[int | None, Column]:
    """The columns of intercepts, which are d, d1, d2, … or, as flexMIRT has them, c, c1, c2, ….

    A bare c is guessing if it stands beside a d or a b1, or beside a bare b of which it is not the
    intercept. It is then taken out of the numbered columns, and left as `columns.single["c"]`.
    """
    called_d, called_c = columns.numbered["intercept"], columns.numbered["c"]
    if None in called_c:
        c, b = _numbers(called_c[None], items)[:, None], first_difficulties[:, None]
        implied = -discriminations(slopes)[:, None] * b
        differs = ~np.isnan(c + b) & ~_agree(c, implied, slopes, b)
        is_only_c = len(called_c) == 1 and not {"guessing", "logit_guessing"} & set(columns.single)
        is_implied = is_only_c and (is_said_to_guess or 1 in columns.numbered["difficulty"])
        if called_d or differs.any() or is_implied:
            columns.single["c"] = called_c.pop(None)
        elif is_only_c and ((c > 0) & (c < 1) & ~np.isnan(b)).all():
            raise InputError(
                f"The column {show(called_c[None][0])} could hold guessing or intercepts. Name it "
                "g for the one, or d for the other."
            )
    if called_d and called_c:
        names = [name for name, _ in (*called_d.values(), *called_c.values())]
        raise InputError(f"The columns {listing(names)} hold intercepts twice. Keep one set.")
    return called_d or called_c


def _read_asymptotes(
    columns: TableColumns, items: tuple[Hashable, ...], types: tuple[str, ...], kinds: ItemKinds
) -> Floats:
    """Each item's lower asymptote (J,), which is zero for a blank. An upper one is refused.

    `types` are the items' stated families, and `kinds` has their numbers of categories.
    """
    single = columns.single
    if "upper" in single and (has_other := np.abs(_numbers(single["upper"], items) - 1) > 0).any():
        raise InputError(
            f"The column {show(single['upper'][0])} gives {_named(items, has_other)} an upper "
            "asymptote other than 1, which pybjme's items do not have. Leave those items out."
        )
    if "guessing" in single and "c" in single:
        raise InputError(
            f"The column {show(single['c'][0])} does not hold the items' intercepts, and "
            f"{show(single['guessing'][0])} holds their guessing. Keep one of the two."
        )
    values = np.full(len(items), np.nan)
    if column := single.get("guessing") or single.get("c"):
        values = _numbers(column, items)
    elif column := single.get("logit_guessing"):
        values = expit(_numbers(column, items))
    stated = np.array(types)
    if (is_blank := (stated == "3pl") & np.isnan(values)).any():
        raise InputError(
            f"There is no guessing for {_named(items, is_blank)}, of the type '3pl'. Give it in a "
            "column g."
        )
    if column is None:
        return np.zeros(len(items))
    values, name = np.nan_to_num(values), show(column[0])
    if (is_outside := (values < 0) | (values >= 1)).any():
        raise InputError(
            f"The column {name} is read as guessing, and for {_named(items, is_outside)} it is not "
            "at least 0 and under 1. Give probabilities, or name it d if it holds intercepts."
        )
    cannot_guess = (kinds.n_categories > 2) | np.isin(stated, ("graded", "gpcm"))
    if (is_torn := cannot_guess & (values > 0)).any():
        raise InputError(
            f"The column {name} gives {_named(items, is_torn)} a lower asymptote, which only an "
            "item with one threshold and no other type than '3pl' has. Correct either."
        )
    return values


def _with_guessing(
    kinds: ItemKinds, intercepts: Floats, asymptotes: Floats
) -> tuple[ItemKinds, Floats]:
    """The kinds and the rows of intercepts, with guessing for the `asymptotes` (J,) above zero."""
    guesses = asymptotes > 0
    types = tuple("3pl" if g else name for name, g in zip(kinds.types, guesses, strict=True))
    kinds = replace(kinds, types=types)
    intercepts = np.pad(intercepts, [(0, 0), (0, kinds.row_length - intercepts.shape[1])])
    intercepts[kinds.is_asymptote] = logit(asymptotes[guesses])
    return kinds, intercepts


def _read_categories(
    given: Any, items: tuple[Hashable, ...], kinds: ItemKinds
) -> tuple[tuple, ...]:
    """Each item's answers, lowest first, from the option `categories`.

    That is one list, a dict of lists by item, or several lists of different lengths, of which an
    item takes the one that fits it. A binary item that gets none has 0 and 1.
    """
    sizes = kinds.n_categories.tolist()
    orders: dict[int, list] = {}
    if isinstance(given, Mapping | pd.Series):
        by_position = by_column(dict(given), items, "categories")
        orders = {j: declared_order(order) for j, order in by_position}
    elif given is not None:
        entries = list(given) if is_list(given) else given
        is_nested = is_list(entries) and entries and all(map(is_list, entries))
        scales = [declared_order(order) for order in (entries if is_nested else [entries])]
        by_length = {len(scale): scale for scale in scales}
        if any(scale != by_length[len(scale)] for scale in scales):
            raise InputError(
                f"{arg.categories:name} has different lists of the same length, so it is not clear "
                "which items have which. Give them by item."
            )
        orders = {j: by_length.get(size, scales[0]) for j, size in enumerate(sizes)}
    if any(is_unknown := [j not in orders and size > 2 for j, size in enumerate(sizes)]):
        example = list(range(1, sizes[is_unknown.index(True)] + 1))
        raise InputError(
            f"The table does not say how the answers to {_named(items, is_unknown)} are coded. "
            f"List them lowest first, as in {arg.categories(example)}."
        )
    steps = tuple(tuple(orders.get(j, (0, 1))) for j in range(len(items)))
    for item, order, size in zip(items, steps, sizes, strict=True):
        if len(order) != size:
            raise InputError(
                f"Item {show(item)} has {count(size - 1, 'threshold')} and so {size} categories, "
                f"but {arg.categories:name} gives it {len(order)}: {listing(order)}. Give its own "
                "answers by item, or add a list of its length."
            )
    return steps
