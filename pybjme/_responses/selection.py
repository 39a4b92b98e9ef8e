"""Columns by name, range, pattern or position."""

import fnmatch
import numbers
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from pybjme._errors import InputError
from pybjme._files.cells import tidy
from pybjme._responses.near_names import NearNames
from pybjme._wording import Option, arg, listing, show


class Selection(ABC):
    """A choice of columns that makes its own errors."""

    @abstractmethod
    def positions(self, columns: "Columns") -> list[int]:
        """Return the positions of the chosen ones among `columns`."""


class Columns:
    """The names of a table's columns, for looking them up.

    `left_out` says of the table's other columns why they are not among these, as in "is constant".
    `unchosen` names those that `items=` did not select.
    """

    def __init__(
        self,
        names: Sequence[Hashable],
        left_out: Mapping[Hashable, str] | None = None,
        unchosen: Sequence[Hashable] = (),
    ) -> None:
        self.names = names
        self._left_out = {tidy(str(name)): why for name, why in (left_out or {}).items()}
        self._unchosen = unchosen
        self._exact: dict[Hashable, list[int]] = {}
        self._as_text: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            self._exact.setdefault(name, []).append(j)
            self._as_text.setdefault(tidy(str(name)), []).append(j)

    def get(self, name: Any) -> int | None:
        """Return the position of the column of this name, or None; refuse a name that is repeated.

        The column 7 of a frame is the column "7" of its file.
        """
        if not isinstance(name, Hashable):
            return None
        positions = self._exact.get(name) or self._as_text.get(tidy(str(name)))
        if positions:
            refuse_repeated_names(self.names, positions)
        return positions[0] if positions else None

    def find(self, name: Any, argument: str) -> int:
        """Return a column's position, or refuse an argument that names no column."""
        position = self.get(name)
        if position is None and (why := self.why_absent(name)):
            raise InputError(f"{Option(argument)} names {show(name)}, but {why}")
        if position is None:
            raise InputError(
                f"{Option(argument)} names {show(name)}, but there is no such "
                f"column.{self.hint(name)} The columns are {listing(self.names)}."
            )
        return position

    def why_left_out(self, name: object) -> str:
        """Return the end of a message on why the column of this name was left out, or else ""."""
        why = self._left_out.get(tidy(str(name)))
        return f"{show(name)} {why}, so it cannot be fitted. Take it out." if why else ""

    def why_absent(self, name: object) -> str:
        """As `why_left_out`, but also for a column that `items=` did not select."""
        if tidy(str(name)) in (tidy(str(other)) for other in self._unchosen):
            return f"{arg.items:name} leaves out {show(name)}. Add it there, or take it out here."
        return self.why_left_out(name)

    def hint(self, name: object) -> str:
        """Return a sentence that suggests the closest column name, or "" if none is close."""
        close = NearNames(self._as_text).closest(name)
        return "" if close is None else f" Did you mean {show(close)}?"

    def select(self, wanted: Any, argument: str = "items") -> list[int]:
        """Return the positions of the wanted columns, in the order in which they were asked for."""
        positions = list(dict.fromkeys(self._match(wanted, argument)))
        if not positions:
            raise InputError(
                f"{Option(argument)(wanted)} selects no column. The columns are "
                f"{listing(self.names)}."
            )
        return positions

    def _match(self, wanted: Any, argument: str) -> list[int]:
        """Return the positions that one selector picks, perhaps none or with repeats.

        It may be a `Selection`, a name, text with commas, a range or wildcards, a regular
        expression, a slice or a list. A whole number is a position, unless some column is named by
        a whole number. `argument` is the option that messages name.
        """
        if isinstance(wanted, Selection):
            return wanted.positions(self)
        if (position := self.get(wanted)) is not None:
            return [position]
        if isinstance(wanted, str):
            return self._match_text(wanted, argument)
        if isinstance(wanted, re.Pattern):
            return [j for j, name in enumerate(self.names) if wanted.search(str(name))]
        if isinstance(wanted, slice):
            if isinstance(wanted.start, str) or isinstance(wanted.stop, str):
                return self._span(wanted.start, wanted.stop, argument)[:: wanted.step]
            return list(range(len(self.names))[wanted])
        if isinstance(wanted, Iterable):
            return self._match_list(wanted, argument)
        if isinstance(wanted, numbers.Integral) and not any(
            isinstance(name, numbers.Integral) for name in self.names
        ):
            if not -len(self.names) <= int(wanted) < len(self.names):
                raise InputError(
                    f"{Option(argument)} asks for position {wanted}, but the {len(self.names)} "
                    f"columns have positions 0 to {len(self.names) - 1}."
                )
            return [int(wanted) % len(self.names)]
        return [self.find(wanted, argument)]

    def _match_list(self, wanted: Iterable[Any], argument: str) -> list[int]:
        """Return the positions that a list picks: one Boolean for each column, or selectors.

        They come in the list's order, and for a set in the table's.
        """
        entries = list(wanted)
        if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
            if len(entries) != len(self.names):
                raise InputError(
                    f"{Option(argument)} has {len(entries)} booleans for {len(self.names)} "
                    "columns. Give one for each column, or give names."
                )
            return [j for j, keep in enumerate(entries) if keep]
        positions = [j for entry in entries for j in self.select(entry, argument)]
        return sorted(positions) if isinstance(wanted, set | frozenset) else positions

    def _match_text(self, text: str, argument: str) -> list[int]:
        """Return the positions that text picks: "a, b", a range "a:e", a pattern "q*" or a name."""
        if "," in text:
            return self._match_list([part for part in text.split(",") if part.strip()], argument)
        text = text.strip()
        if ":" in text:
            first, _, last = text.partition(":")
            return self._span(first or None, last or None, argument)
        if set(text) & set("*?["):
            return [j for j, name in enumerate(self.names) if fnmatch.fnmatchcase(str(name), text)]
        return [self.find(text, argument)]

    def _span(self, first: Any, last: Any, argument: str) -> list[int]:
        """Return the positions from the column `first` through `last`; None is an open end."""
        start = 0 if first is None else self.find(first, argument)
        stop = len(self.names) - 1 if last is None else self.find(last, argument)
        if start > stop:
            raise InputError(
                f"{Option(argument)} asks for {show(first)} to {show(last)}, but {show(last)} "
                "comes first in the table. Swap them."
            )
        return list(range(start, stop + 1))


def by_column(
    settings: Mapping[Any, Any], names: Sequence[Hashable] | Columns, argument: str
) -> Iterator[tuple[int, Any]]:
    """Yield (position, setting) for each column that a key of the dict `settings` selects."""
    columns = names if isinstance(names, Columns) else Columns(names)
    for wanted, setting in settings.items():
        for j in columns.select(wanted, argument):
            yield j, setting


def near_misses(names: Sequence[Hashable], known: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    """Map each of the `names` that is not `known` to an absent known one that is nearly it."""
    among_names, among_known = Columns(names), Columns(known)
    absent = NearNames(name for name in known if among_names.get(name) is None)
    pairs = ((name, absent.same(name)) for name in names if among_known.get(name) is None)
    return {name: meant for name, meant in pairs if meant is not None}


def refuse_repeated_names(names: Sequence[Hashable], positions: Iterable[int]) -> None:
    """Refuse the columns at `positions` if two of them have the same name."""
    seen: dict[Hashable, int] = {}
    for j in positions:
        if seen.setdefault(names[j], j) != j:
            raise InputError(
                f"Columns {seen[names[j]] + 1} and {j + 1} have the duplicate name "
                f"{show(names[j])}. Rename or remove one of them."
            )


def selected_items(items: tuple[Hashable, ...], selection: Any, option: str) -> np.ndarray:
    """A mask (J,) of the `items` that the user's `option` selects; None or [] selects none."""
    mask = np.zeros(len(items), bool)
    is_empty = (
        isinstance(selection, Sized) and not isinstance(selection, str) and not len(selection)
    )
    if selection is not None and not is_empty:
        mask[Columns(items).select(selection, option)] = True
    return mask
