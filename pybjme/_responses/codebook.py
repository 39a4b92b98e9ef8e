"""What the items and their categories are."""

import math
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import MissingCodes, fold, parse
from pybjme._limits import MAX_CATEGORIES
from pybjme._wording import show

# A float is a category only where it was declared as one, as on a scale of half points.
Category = int | str | bool | float


@dataclass(frozen=True)
class Key:
    """The options of a multiple-choice item that score 1, and those that score 0."""

    right: tuple[Category, ...]
    wrong: tuple[Category, ...]


@dataclass(frozen=True)
class Codebook:
    """The map from answers to category numbers, which all folds and all later scoring share.

    Attributes
    ----------
    items
        Item names, in the order of the columns of the codes.
    categories
        For each item its original codes, lowest first. Position c is category number c.
    labels
        Question text, for the items that have one.
    missing, missing_ranges
        The codes, and the closed ranges of codes, that were declared as "no answer", by item.
    id_column
        The column that labelled the respondents, if one did.
    positions, n_columns
        Where the items stood among how many columns, to find them in an array of that width.
    keys
        How the multiple-choice items are scored. Their categories are the scores 0 and 1.
    scales
        All the steps of an item whose order was declared, used or not. They are not saved.
    unused
        The categories that nobody chose, which partial credit items keep for their spacing.
    """

    items: tuple[Hashable, ...]
    categories: tuple[tuple[Category, ...], ...]
    labels: dict[Hashable, str] = field(default_factory=dict)
    missing: dict[Hashable, tuple[Category, ...]] = field(default_factory=dict)
    missing_ranges: dict[Hashable, tuple[tuple[float, float], ...]] = field(default_factory=dict)
    id_column: Hashable | None = None
    positions: tuple[int, ...] | None = None
    n_columns: int | None = None
    keys: dict[Hashable, Key] = field(default_factory=dict)
    scales: dict[Hashable, tuple[Category, ...]] = field(default_factory=dict, compare=False)
    unused: dict[Hashable, tuple[Category, ...]] = field(default_factory=dict)

    @property
    def n_categories(self) -> NDArray[np.int64]:
        """The number of categories of each item, shape (J,)."""
        return np.array([len(codes) for codes in self.categories], dtype=np.int64)

    @property
    def unused_intercepts(self) -> tuple[tuple[int, int], ...]:
        """The item's and the intercept's number for each category that is `unused`."""
        return tuple(
            (j, self.categories[j].index(code) - 1)
            for j, item in enumerate(self.items)
            for code in self.unused.get(item, ())
        )

    @property
    def right_options(self) -> dict[Hashable, tuple[Category, ...]]:
        """The options that score 1, for the multiple-choice items."""
        return {item: key.right for item, key in self.keys.items()}

    def as_numbers(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return what each category counts as, shape (J, C), and each item's ends, shape (2, J).

        Rising numbers count as themselves, and other codes as 1, 2, …. An item that lacks only one
        end of the most usual scale has that scale's ends.
        """
        values, ends = np.zeros((len(self.items), self.n_categories.max())), []
        for row, codes in zip(values, self.categories, strict=True):
            own = np.array(codes)
            is_rising = own.dtype.kind in "biuf" and (np.diff(own.astype(float)) > 0).all()
            row[: len(codes)] = own if is_rising else 1 + np.arange(len(codes))
            ends.append((row[0], row[len(codes) - 1]))
        usual = Counter(ends).most_common(1)[0][0]
        lacks = (np.array(ends) - usual) * [1, -1]
        is_part = (lacks >= 0).all(axis=1) & (lacks.sum(axis=1) <= 1) & (self.n_categories > 2)
        return values, np.where(is_part[:, None], usual, ends).T

    def with_whole_scales(self) -> "Codebook":
        """Return it with every whole number between the ends of an item whose codes are those."""
        values, ends = self.as_numbers()
        categories = list(self.categories)
        for j, (codes, (low, high)) in enumerate(zip(self.categories, ends.T, strict=True)):
            is_own = all(type(code) is int for code in codes) and codes == tuple(
                values[j, : len(codes)]
            )
            if is_own and high - low < MAX_CATEGORIES:
                categories[j] = tuple(range(int(low), int(high) + 1))
        return replace(self, categories=tuple(categories))

    def missing_of(self, j: int) -> MissingCodes:
        """Return the codes that are missing in item j."""
        item = self.items[j]
        return MissingCodes(self.missing.get(item, ()), self.missing_ranges.get(item, ()))

    def answers_of(self, j: int) -> dict[Category, int]:
        """Return the answers that item j can have, each with its category number plus 1."""
        codes = {category: c for c, category in enumerate(self.categories[j], start=1)}
        if key := self.keys.get(self.items[j]):
            scores = dict.fromkeys(key.wrong, 0) | dict.fromkeys(key.right, 1)
            return {option: codes[score] for option, score in scores.items() if score in codes}
        return codes

    def encode(self, j: int, cells: Collection[Any]) -> list[int]:
        """Return the codes of some cells of item j: 0 if missing, else the category plus 1."""
        answers, missing = self.answers_of(j), self.missing_of(j)
        if not missing and list(cells) == list(answers):
            return list(answers.values())
        known = {fold(answer): code for answer, code in answers.items()}
        try:
            return [0 if v is None or v in missing else known[fold(v)] for v in map(parse, cells)]
        except KeyError as error:
            raise InputError(
                f"Item {show(self.items[j])} has the code {show(error.args[0])}, which it did not "
                "have when the data were opened. Read them again."
            ) from None

    def of_columns(self, columns: list[int]) -> "Codebook":
        """Return the codebook of some of the items."""
        items = tuple(self.items[j] for j in columns)
        kept: dict[str, Any] = {
            name: {item: own[item] for item in items if item in own}
            for name, own in vars(self).items()
            if isinstance(own, dict)
        }
        categories = tuple(self.categories[j] for j in columns)
        positions = self.positions and tuple(self.positions[j] for j in columns)
        return replace(self, items=items, categories=categories, positions=positions, **kept)

    def to_json(self) -> dict[str, Any]:
        """Return the codebook as strict JSON data, as docs/file-format.md describes it."""
        items = []
        for j, item in enumerate(self.items):
            ranges = self.missing_ranges.get(item, ())
            entry = {
                "name": _name_to_json(item),
                "categories": list(self.categories[j]),
                "label": self.labels.get(item),
                "missing": list(self.missing.get(item, ())),
                "missing_ranges": [[None if math.isinf(x) else x for x in ends] for ends in ranges],
                "position": None if self.positions is None else self.positions[j],
            }
            if key := self.keys.get(item):
                entry["key"] = {"right": list(key.right), "wrong": list(key.wrong)}
            if item in self.unused:
                entry["unused"] = list(self.unused[item])
            items.append(entry)
        id_column = _name_to_json(self.id_column)
        return {"items": items, "n_columns": self.n_columns, "id_column": id_column}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Codebook":
        """Rebuild a codebook from what `to_json` returned; raise `InputError` if it is damaged."""
        try:
            entries = {_name_from_json(entry["name"]): entry for entry in saved["items"]}
            if not entries or len(entries) != len(saved["items"]):
                raise ValueError("the item names are absent or repeated")
            categories = tuple(_codes_from_json(e["categories"]) for e in entries.values())
            if not all(2 <= len(set(c)) == len(c) <= MAX_CATEGORIES for c in categories):
                raise ValueError("an item's categories are too few, too many or repeated")
            positions = [entry.get("position") for entry in entries.values()]
            width = saved.get("n_columns")
            placed = width is not None and None not in positions
            if placed and not all(type(p) is int and p in range(width or 0) for p in positions):
                raise ValueError("an item's position is outside the table")
            return cls(
                tuple(entries),
                categories,
                {item: str(e["label"]) for item, e in entries.items() if e.get("label")},
                {i: _codes_from_json(e["missing"]) for i, e in entries.items() if e.get("missing")},
                {
                    item: tuple(_range_from_json(*ends) for ends in e["missing_ranges"])
                    for item, e in entries.items()
                    if e.get("missing_ranges")
                },
                _name_from_json(saved.get("id_column")),
                tuple(positions) if placed else None,
                width,
                {item: _key_from_json(e) for item, e in entries.items() if e.get("key")},
                unused={i: _unused_from_json(e) for i, e in entries.items() if e.get("unused")},
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"The saved list of items is damaged ({error!r}). Save the model again."
            ) from error


def _name_to_json(name: object) -> Any:
    if isinstance(name, np.number | np.bool_ | np.str_):
        name = name.item()
    if isinstance(name, tuple):
        return [_name_to_json(level) for level in name]
    if isinstance(name, float) and math.isfinite(name):
        return name
    return name if name is None or isinstance(name, str | int) else str(name)


def _name_from_json(name: Any) -> Hashable:
    return tuple(map(_name_from_json, name)) if isinstance(name, list) else name


def _codes_from_json(codes: Any) -> tuple[Category, ...]:
    if not isinstance(codes, list) or not all(isinstance(code, Category) for code in codes):
        raise TypeError("codes must be a list of numbers, booleans or strings")
    return tuple(codes)


def _unused_from_json(entry: dict[str, Any]) -> tuple[Category, ...]:
    if not set(unused := _codes_from_json(entry["unused"])) <= set(entry["categories"][1:-1]):
        raise ValueError("an unused category is none of the item's inner ones")
    return unused


def _key_from_json(entry: dict[str, Any]) -> Key:
    if entry["categories"] != [0, 1]:
        raise ValueError("an item with a key has other categories than 0 and 1")
    return Key(_codes_from_json(entry["key"]["right"]), _codes_from_json(entry["key"]["wrong"]))


def _range_from_json(low: Any, high: Any) -> tuple[float, float]:
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)
