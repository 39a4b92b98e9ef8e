"""What the items and their categories are.

J is the number of items, j an item's position, and C the largest number of categories. A cell's
code is its category's number plus 1, or 0 if the answer is missing.
"""

import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import MissingCodes, fold, parse, stated_number, tidy
from pybjme._limits import MAX_CATEGORIES
from pybjme._wording import show

# A float is a category only where it was declared as one, as on a scale of half points.
Category = int | str | bool | float

# The code of an empty cell, and what programs write for one when they make a text file.
BLANK = ""
_SPELLED_BLANKS = frozenset({"na", "nan", "<na>", "null", "#n/a", "#null!", "\\n"})


def as_code(cell: object) -> Category:
    """Return a cell's value, `BLANK` if it is empty, or its text if it is a mark such as "-"."""
    if (value := parse(cell)) is not None:
        return value
    mark = tidy(cell) if isinstance(cell, str) else BLANK
    return BLANK if mark.casefold() in _SPELLED_BLANKS else mark


@dataclass(frozen=True)
class Key:
    """The options of a multiple-choice item that score 1, and those that score 0.

    The codes in `omitted`, of which `BLANK` may be one, score 0 too. They are no options, and so
    have no part in the chance of a blind guess. Nor have those of `wrong` that are `foreign`:
    stray marks, and the options of other items, which new respondents may still give.
    """

    right: tuple[Category, ...]
    wrong: tuple[Category, ...]
    omitted: tuple[Category, ...] = ()
    foreign: tuple[Category, ...] = ()

    @property
    def distractors(self) -> tuple[Category, ...]:
        """The item's own wrong options."""
        return tuple(option for option in self.wrong if option not in self.foreign)

    @property
    def options(self) -> tuple[Category, ...]:
        """The right and the wrong options in order: numbers by size, and then text."""
        options = (*self.right, *self.wrong)
        return tuple(sorted(options, key=lambda option: (isinstance(option, str), fold(option))))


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
        All the steps of an item whose order was declared, used or not.
    assumed
        The scale that was taken for an item without a declared one, where the other items leave a
        doubt. Of whole numbers only the two ends are listed.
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
    assumed: dict[Hashable, tuple[Category, ...]] = field(default_factory=dict, compare=False)
    unused: dict[Hashable, tuple[Category, ...]] = field(default_factory=dict)

    @property
    def n_categories(self) -> NDArray[np.int64]:
        """The number of categories of each item, shape (J,)."""
        return np.array([len(codes) for codes in self.categories], dtype=np.int64)

    @property
    def unused_intercepts(self) -> tuple[tuple[int, int], ...]:
        """The pairs (j, c − 1) of item and intercept, for each `unused` category number c."""
        return tuple(
            (j, self.categories[j].index(code) - 1)
            for j, item in enumerate(self.items)
            for code in self.unused.get(item, ())
        )

    @property
    def has_key(self) -> NDArray[np.bool_]:
        """Which items are multiple choice, shape (J,)."""
        return np.array([item in self.keys for item in self.items])

    @property
    def right_options(self) -> dict[Hashable, tuple[Category, ...]]:
        """The options that score 1, for the multiple-choice items."""
        return {item: key.right for item, key in self.keys.items()}

    def whole_scale(self, j: int) -> tuple[Category, ...]:
        """Return every step of item j's answer scale, lowest first, whether or not it was chosen.

        Unless their steps were declared, whole numbers have all those between the two ends.
        """
        item, chosen = self.items[j], self.categories[j]
        if item in self.scales:
            return self.scales[item]
        steps = self.assumed.get(item, chosen)
        if all(type(step) is int for step in steps):
            low, high = int(steps[0]), int(steps[-1])
            if low < high < low + MAX_CATEGORIES:
                return tuple(range(low, high + 1))
            return tuple(sorted({*steps, *chosen})) if item in self.assumed else chosen
        # The other items may spell a step differently.
        spellings = {fold(code): code for code in chosen}
        return tuple(spellings.get(fold(step), step) for step in steps)

    def as_numbers(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return what each category counts as in a sum score, and the ends of each item's scale.

        The first has the shape (J, C) and is padded with zeros. The second, shape (2, J), has the
        numbers of the lowest and the highest step of the whole scale, whether or not those were
        chosen.
        """
        values = np.zeros((len(self.items), self.n_categories.max()))
        ends = np.zeros((2, len(self.items)))
        for j, chosen in enumerate(self.categories):
            scale = self.whole_scale(j)
            numbers = _numbers_of(scale)
            values[j, : len(chosen)] = [numbers[scale.index(code)] for code in chosen]
            ends[:, j] = numbers[0], numbers[-1]
        return values, ends

    def with_whole_scales(self) -> "Codebook":
        """Return a codebook whose categories are each item's `whole_scale`, chosen or not.

        An item whose scale has more than `MAX_CATEGORIES` steps keeps its categories.
        """
        scales = [self.whole_scale(j) for j in range(len(self.items))]
        categories = tuple(
            scale if len(scale) <= MAX_CATEGORIES else chosen
            for scale, chosen in zip(scales, self.categories, strict=True)
        )
        return replace(
            self, categories=categories, scales=dict(zip(self.items, scales, strict=True))
        )

    def respelled(self, j: int, categories: tuple[Category, ...]) -> "Codebook":
        """Return the codebook in which item j has as many other codes for its `categories`."""
        item = self.items[j]
        new = dict(zip(self.categories[j], categories, strict=True))
        by_item: dict[str, Any] = {
            name: steps | {item: tuple(new.get(step, step) for step in steps[item])}
            for name in ("scales", "assumed", "unused")
            if item in (steps := getattr(self, name))
        }
        all_categories = (*self.categories[:j], categories, *self.categories[j + 1 :])
        return replace(self, categories=all_categories, **by_item)

    def unchosen(self, j: int) -> dict[Category, Category]:
        """Return the steps of item j's declared or assumed scale that are none of its categories.

        Each comes with the nearest step that is one, or with the lower of two.
        """
        if self.items[j] not in self.scales and self.items[j] not in self.assumed:
            return {}
        scale = self.whole_scale(j)
        chosen = [c for c, step in enumerate(scale) if step in self.categories[j]]
        return {
            step: scale[min(chosen, key=lambda other: abs(other - c))]
            for c, step in enumerate(scale)
            if chosen and c not in chosen
        }

    def missing_of(self, j: int) -> MissingCodes:
        """Return the codes that are missing in item j."""
        item = self.items[j]
        return MissingCodes(self.missing.get(item, ()), self.missing_ranges.get(item, ()))

    def answers_of(self, j: int) -> dict[Category, int]:
        """Return the answers that item j can have, each with its category number plus 1.

        For a multiple-choice item the answers are its options, and the categories their scores.
        """
        codes = {category: c for c, category in enumerate(self.categories[j], start=1)}
        if key := self.keys.get(self.items[j]):
            scores = dict.fromkeys(key.wrong, 0) | dict.fromkeys(key.right, 1)
            return {option: codes[score] for option, score in scores.items() if score in codes}
        return codes

    @property
    def all_answers(self) -> set[Category]:
        """The answers that any of the items can have."""
        return {answer for j in range(len(self.items)) for answer in self.answers_of(j)}

    def code_of_omission(self, j: int) -> int:
        """Return the code of an omitted answer to item j, which is that of a wrong one."""
        return self.categories[j].index(0) + 1 if 0 in self.categories[j] else 0

    def code_of_blank(self, j: int) -> int:
        """Return the code of an empty cell in item j, which is 0 unless it counts as omitted."""
        key = self.keys.get(self.items[j])
        return self.code_of_omission(j) if key and BLANK in key.omitted else 0

    def encode(self, j: int, cells: Collection[Any]) -> list[int]:
        """Return the codes of some cells of item j: 0 if missing, else the category plus 1."""
        key = self.keys.get(self.items[j])
        if not (key and key.omitted):
            return self._encode_answers(j, cells)
        omitted = set(map(fold, key.omitted))
        is_omitted = [fold(as_code(cell)) in omitted for cell in cells]
        others = [cell for cell, skip in zip(cells, is_omitted, strict=True) if not skip]
        codes = iter(self._encode_answers(j, others))
        return [self.code_of_omission(j) if skip else next(codes) for skip in is_omitted]

    def _encode_answers(self, j: int, cells: Collection[Any]) -> list[int]:
        """Return the codes of some cells of item j, of which none counts as omitted."""
        answers, missing = self.answers_of(j), self.missing_of(j)
        if not missing and list(cells) == list(answers):
            return list(answers.values())
        code_of_answer = {fold(answer): code for answer, code in answers.items()}
        try:
            return [
                0 if v is None or v in missing else code_of_answer[fold(v)]
                for v in map(parse, cells)
            ]
        except KeyError as error:
            raise InputError(
                f"Item {show(self.items[j])} has the code {show(error.args[0])}, which it did not "
                "have when the data were opened. Read them again."
            ) from None

    def of_columns(self, columns: list[int]) -> "Codebook":
        """Return the codebook of the items at the positions `columns`, in that order."""
        items = tuple(self.items[j] for j in columns)
        narrowed: dict[str, Any] = {
            name: {item: by_item[item] for item in items if item in by_item}
            for name, by_item in vars(self).items()
            if isinstance(by_item, dict)
        }
        categories = tuple(self.categories[j] for j in columns)
        positions = self.positions
        if positions:
            positions = tuple(positions[j] for j in columns)
        return replace(self, items=items, categories=categories, positions=positions, **narrowed)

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
                if key.omitted:
                    entry["key"]["omitted"] = list(key.omitted)
                if key.foreign:
                    entry["key"]["foreign"] = list(key.foreign)
            if item in self.unused:
                entry["unused"] = list(self.unused[item])
            if item in self.scales:
                entry["scale"] = list(self.scales[item])
            if item in self.assumed:
                entry["assumed"] = list(self.assumed[item])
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
            has_positions = width is not None and None not in positions
            if has_positions and not all(
                type(position) is int and position in range(width or 0) for position in positions
            ):
                raise ValueError("an item's position is outside the table")

            def by_item(name: str, read: Callable[[dict[str, Any]], Any]) -> dict[Hashable, Any]:
                """Return `read` of the entry of each item whose field `name` is not empty."""
                return {item: read(entry) for item, entry in entries.items() if entry.get(name)}

            return cls(
                items=tuple(entries),
                categories=categories,
                labels=by_item("label", lambda entry: str(entry["label"])),
                missing=by_item("missing", lambda entry: _codes_from_json(entry["missing"])),
                missing_ranges=by_item("missing_ranges", _ranges_from_json),
                id_column=_name_from_json(saved.get("id_column")),
                positions=tuple(positions) if has_positions else None,
                n_columns=width,
                keys=by_item("key", _key_from_json),
                scales=by_item("scale", _scale_from_json),
                assumed=by_item("assumed", _assumed_from_json),
                unused=by_item("unused", _unused_from_json),
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"The saved list of items is damaged ({error!r}). Save the model again."
            ) from error


def as_labelled(
    categories: tuple[Category, ...], answers: Collection[Category]
) -> tuple[Category, ...]:
    """Return numbered `categories`, each as the one of the `answers` that states its number.

    So 1 becomes "1 - Never". They come back as they are unless every answer is such a label, and
    states a category that no other does.
    """
    labels = {stated_number(answer): answer for answer in answers if isinstance(answer, str)}
    if len(labels) < len(answers) or not set(labels) <= set(categories):
        return categories
    return tuple(labels.get(code, code) if type(code) is int else code for code in categories)


def _numbers_of(scale: tuple[Category, ...]) -> list[float]:
    """Return what a scale's steps count as: the numbers that they state, or else 1, 2, 3, ….

    The stated numbers are used if every step has one and they rise. A label such as "0 - Not at
    all" states 0.
    """
    stated = [stated_number(step) if isinstance(step, str) else step for step in scale]
    numbers = [float(number) for number in stated if number is not None]
    if len(numbers) == len(scale) and all(low < high for low, high in pairwise(numbers)):
        return numbers
    return [float(place) for place in range(1, len(scale) + 1)]


def _name_to_json(name: object) -> Any:
    """Return a column's name as JSON data: a tuple as a list, and what JSON lacks as text."""
    if isinstance(name, np.number | np.bool_ | np.str_):
        name = name.item()
    if isinstance(name, tuple):
        return [_name_to_json(level) for level in name]
    if isinstance(name, float) and math.isfinite(name):
        return name
    return name if name is None or isinstance(name, str | int) else str(name)


def _name_from_json(name: Any) -> Hashable:
    """Return a saved column name, with lists turned back into tuples."""
    return tuple(map(_name_from_json, name)) if isinstance(name, list) else name


def _codes_from_json(codes: Any) -> tuple[Category, ...]:
    """Return a saved list of codes as a tuple, or raise TypeError if it is anything else."""
    if not isinstance(codes, list) or not all(isinstance(code, Category) for code in codes):
        raise TypeError("codes must be a list of numbers, booleans or strings")
    return tuple(codes)


def _scale_from_json(entry: dict[str, Any]) -> tuple[Category, ...]:
    """Return a saved item's declared scale; raise ValueError if it lacks one of the categories."""
    if not set(entry["categories"]) <= set(scale := _codes_from_json(entry["scale"])):
        raise ValueError("an item's scale lacks one of its categories")
    return scale


def _assumed_from_json(entry: dict[str, Any]) -> tuple[Category, ...]:
    """Return a saved item's assumed scale, or raise ValueError if a category lies outside it.

    A scale of whole numbers is saved as its two ends, and any other with all its steps.
    """
    scale, chosen = _codes_from_json(entry["assumed"]), entry["categories"]
    if all(type(step) is int for step in scale):
        is_within = scale[0] <= min(chosen) and max(chosen) <= scale[-1]
    else:
        is_within = set(map(fold, chosen)) <= set(map(fold, scale))
    if not is_within:
        raise ValueError("an item's assumed scale lacks one of its categories")
    return scale


def _unused_from_json(entry: dict[str, Any]) -> tuple[Category, ...]:
    """Return a saved item's unused categories, or raise ValueError unless all are inner ones."""
    if not set(unused := _codes_from_json(entry["unused"])) <= set(entry["categories"][1:-1]):
        raise ValueError("an unused category is none of the item's inner ones")
    return unused


def _key_from_json(entry: dict[str, Any]) -> Key:
    """Return a saved item's right and wrong options; raise ValueError unless it scores 0 and 1."""
    if entry["categories"] != [0, 1]:
        raise ValueError("an item with a key has other categories than 0 and 1")
    key = entry["key"]
    lists = key["right"], key["wrong"], key.get("omitted", []), key.get("foreign", [])
    return Key(*map(_codes_from_json, lists))


def _ranges_from_json(entry: dict[str, Any]) -> tuple[tuple[float, float], ...]:
    """Return a saved item's ranges of missing codes, each as its two ends."""
    return tuple(_range_from_json(*ends) for ends in entry["missing_ranges"])


def _range_from_json(low: Any, high: Any) -> tuple[float, float]:
    """Return the ends of a saved range of missing codes, where None stands for an infinite end."""
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)
