"""A column's tally as answers: spellings merged, and blanks and missing codes taken out.

A "cell" is an entry as it was spelled, and a "value" is what `parse` makes of it. `fold` reduces
the spellings of one value to one, for instance by ignoring case.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from pybjme._errors import InputError
from pybjme._files.cells import MissingCodes, Value, fold, parse
from pybjme._responses.codebook import BLANK, as_code
from pybjme._responses.tally import Tally
from pybjme._wording import Option, arg


@dataclass(eq=False)
class Answers:
    """What one column holds, without its missing codes.

    Attributes
    ----------
    name, position
        The column's name, and its place in the table.
    tally
        The cells as they were spelled.
    locate
        From a value to where it first occurs, for a message.
    counts, texts, fractions
        The number of cells by answer; the answers that are text; and those that are fractions.
    removed
        Cells by code, for the codes that were read as missing.
    given, missing
        The missing codes in `missing=`; and all of them, with those that the file declares.
    order, order_is_given
        The declared order of the answers, and whether `categories=` or a codebook gave it. If not,
        it is that of the column's levels.
    right, wrong
        The options of a multiple-choice item that `key=` names; and the others, once it is scored.
    strays, foreign
        The answers to such an item that are probably no options. And those of `wrong` that are
        not its own options: the strays, and what only other items have.
    omitted
        Cells by code, for the codes that count as wrong but are no option, and not in `counts`.
    categories, left_out
        The answers lowest first, once the column is known to be an item; or why it is not one.
    assumed
        The scale that sum scores take for it, if none is declared and other items leave a doubt.
    """

    name: Hashable
    position: int
    tally: Tally
    given: MissingCodes
    missing: MissingCodes
    locate: Callable[[object], str]
    order: Sequence[Value] | None = None
    order_is_given: bool = False
    right: tuple[Value, ...] = ()
    wrong: tuple[Value, ...] = ()
    strays: tuple[Value, ...] = ()
    foreign: tuple[Value, ...] = ()
    categories: tuple[Value, ...] = ()
    assumed: tuple[Value, ...] = ()
    left_out: str = ""

    def __post_init__(self) -> None:
        """Add the `given` codes to `missing`, take any levels as the order, and count answers."""
        self.missing = self.given | self.missing if self.missing else self.given
        self.removed: dict[Value, int] = {}
        self.omitted: dict[Value, int] = {}
        if self.tally.levels is not None:
            self.order = [value for value in map(parse, self.tally.levels) if value is not None]
        # Whole numbers have only one spelling, so without missing codes there is nothing to merge.
        is_plain = not self.missing and set(map(type, self.tally.counts)) <= {int}
        self.recount(self.tally.counts if is_plain else self._merge_spellings())

    def _merge_spellings(self) -> dict[Value, int]:
        """Return the number of cells by answer, with all spellings of an answer counted together.

        Marks such as "NA" and the missing codes are counted in `self.removed` instead.
        """
        counts: dict[Value, int] = {}
        spelling: dict[Value, Value] = {}
        # The commonest spelling names the answer; ties must not depend on the order of the rows.
        for cell, n in sorted(self.tally.counts.items(), key=lambda pair: (-pair[1], str(pair[0]))):
            value = parse(cell)
            if value is None:
                if isinstance(cell, str) and cell.strip():
                    self.removed[cell.strip()] = self.removed.get(cell.strip(), 0) + n
            elif value in self.missing:
                self.removed[value] = self.removed.get(value, 0) + n
            else:
                value = spelling.setdefault(fold(value), value)
                counts[value] = counts.get(value, 0) + n
        return counts

    @property
    def total(self) -> int:
        """The number of cells that hold an answer."""
        return sum(self.counts.values())

    @property
    def is_whole(self) -> bool:
        """Whether every answer is a whole number."""
        return not (self.texts or self.fractions)

    @property
    def scale(self) -> frozenset[Value]:
        """The set of different answers, folded so that their spelling does not matter."""
        return frozenset(map(fold, self.counts))

    @property
    def given_order(self) -> Sequence[Value]:
        """The `order` if `order_is_given`, and otherwise no answers."""
        return self.order if self.order and self.order_is_given else ()

    def share(self, values: Iterable[Value]) -> float:
        """Return the share of the answered cells that hold one of these values."""
        return sum(self.counts[value] for value in values) / self.total

    def outside(self, allowed: Iterable[Value]) -> list[Value]:
        """Return this column's different answers that are none of `allowed`, in any spelling."""
        folded = set(map(fold, allowed))
        return [value for value in self.counts if fold(value) not in folded]

    def recount(self, counts: dict[Any, int]) -> None:
        """Replace `counts`, the number of cells by answer, and update `texts` and `fractions`."""
        self.counts = counts
        self.texts = [value for value in counts if isinstance(value, str)]
        self.fractions = [value for value in counts if isinstance(value, float)]

    def remove(self, codes: Sequence[Value]) -> None:
        """Add `codes` to the missing codes, and move their cells from `counts` to `removed`."""
        self.missing |= MissingCodes(tuple(codes))
        self.removed |= {value: n for value, n in self.counts.items() if value in self.missing}
        self.recount({value: n for value, n in self.counts.items() if value not in self.missing})

    def omit(self, codes: Iterable[Value]) -> None:
        """Move the cells of `codes` to `omitted`, even if a file has declared them as missing."""
        cells = [(BLANK, self.tally.n_blank), *self.tally.counts.items()]
        for code in codes:
            if fold(code) not in map(fold, self.omitted):
                self.omitted[code] = sum(
                    n for cell, n in cells if fold(as_code(cell)) == fold(code)
                )
        gone = set(map(fold, self.omitted))
        self.removed = {v: n for v, n in self.removed.items() if fold(as_code(v)) not in gone}
        self.recount({value: n for value, n in self.counts.items() if fold(value) not in gone})


def codes_in(given: Any, option: str) -> tuple[Value, ...]:
    """Return the different parsed codes that an option such as "missing" gives for one item.

    `given` is one code, several or None, and blanks are dropped. Nested lists, functions, and for
    "key" a dict are refused.
    """
    cells = cells_in(given)
    is_nested = any(callable(cell) or _are_several(cell) for cell in cells)
    if is_nested or (option == "key" and isinstance(given, Mapping)):
        raise InputError(
            f"{Option(option)} holds {given!r}. Give a code, a list of codes, or a dict of such "
            "lists by item."
        )
    return tuple(dict.fromkeys(value for value in map(parse, cells) if value is not None))


def cells_in(given: Any) -> list[Any]:
    """Return an argument that is one code, several codes or None as a list, without parsing."""
    if _are_several(given):
        return list(given)
    return [] if given is None else [given]


def _are_several(given: Any) -> bool:
    """Return whether an argument is a collection of codes, as opposed to one code or one text."""
    return np.iterable(given) and not isinstance(given, str | bytes)


def advise_missing(columns: Sequence[Answers], codes: Mapping[Answers, Iterable[Value]]) -> str:
    """Return the text of a `missing=` argument that adds `codes` to those that were given.

    `codes` has the further codes of some of the `columns`. A code is declared for all columns
    unless it is an answer in another one, and then it is declared by item. So the advice can be
    typed as it stands.
    """
    wanted = [
        dict.fromkeys([*c.given.codes, *sorted(codes.get(c, ()), key=by_size)]) for c in columns
    ]
    all_codes = {code: None for column_codes in wanted for code in column_codes}
    answers: set[Value] = set()
    for column, column_codes in zip(columns, wanted, strict=True):
        answers |= column.scale.difference(map(fold, column_codes))
    shared = sorted((code for code in all_codes if fold(code) not in answers), key=by_size)
    if len(shared) == len(all_codes):
        return f"{arg.missing(shared)}"
    by_items: dict[str, list[Value]] = {"*": shared} if shared else {}
    unshared = [[code for code in column_codes if fold(code) in answers] for column_codes in wanted]
    # Neighbours in the table have the same difference between their position and their place here.
    runs = groupby(enumerate(columns), lambda pair: (unshared[pair[0]], pair[1].position - pair[0]))
    for (run_codes, _), run in runs:
        if run_codes:
            by_items |= dict.fromkeys(selectors([str(c.name) for _, c in run]), run_codes)
    return f"{arg.missing(by_items)}"


def advise_omitted(codes: Mapping[Answers, Iterable[Value]]) -> str:
    """Return a further sentence on how to count `codes` as wrong; "" if their items have no key."""
    keyed = {column: list(codes[column]) for column in codes if column.right}
    if not any(keyed.values()):
        return ""
    return f" To count an omitted answer as wrong, give {omitted_with(keyed)} instead."


def omitted_with(codes: Mapping[Answers, Iterable[Value]]) -> str:
    """Return the text of an `omitted=` argument that adds `codes` to those that the items have."""
    further = sorted({code for column in codes for code in codes[column]}, key=by_size)
    wanted = dict.fromkeys([*(code for column in codes for code in column.omitted), *further])
    return f"{arg.omitted(list(wanted))}"


def by_size(code: Value) -> tuple[bool, Value]:
    """Return a key that sorts numbers by size, and then text."""
    return isinstance(code, str), code


def selectors(names: list[str]) -> list[str]:
    """Return the keys that select these neighbouring columns: ["first:last"], or else their names.

    A range is used for three or more, unless a colon or a comma in its ends would spoil it.
    """
    ends = names[0] + names[-1]
    is_range = len(names) > 2 and ":" not in ends and "," not in ends
    return [f"{names[0]}:{names[-1]}"] if is_range else names
