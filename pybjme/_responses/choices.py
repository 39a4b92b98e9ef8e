"""Which option each respondent chose in the multiple-choice items, kept beside their scores."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from pybjme._limits import MAX_CATEGORIES
from pybjme._responses.codebook import Category, Codebook
from pybjme._responses.long import LongCells
from pybjme._responses.parts import Parts
from pybjme._responses.sources import TableSource


@dataclass(frozen=True)
class Choices:
    """The chosen options of some `items`, in parts that have the rows of the responses' parts.

    A cell holds the option's place in `Key.options` plus 1, the next number for an omission, and 0
    for a missing answer.
    """

    items: tuple[Hashable, ...]
    parts: Parts


class _OptionCodebook(Codebook):
    """A codebook of multiple-choice items that encodes the options, and not their scores."""

    def answers_of(self, j: int) -> dict[Category, int]:
        """Return the options of item j, each with its place plus 1."""
        options = self.keys[self.items[j]].options
        return {option: code for code, option in enumerate(options, start=1)}

    def code_of_omission(self, j: int) -> int:
        """Return the code after that of item j's last option."""
        return len(self.keys[self.items[j]].options) + 1


def read_choices(
    table: TableSource | LongCells, positions: Sequence[int], codebook: Codebook
) -> Choices | None:
    """Encode the options of the codebook's multiple-choice items; None if it has none.

    `positions` are those of all its items in the tallied `table`. Data on disk stay there. An item
    with more options than a cell can number, as an open question may have, is passed over.
    """
    keys = codebook.keys
    chosen = [
        j
        for j, item in enumerate(codebook.items)
        if item in keys and len(keys[item].options) <= MAX_CATEGORIES
    ]
    if not chosen:
        return None
    options = _OptionCodebook(**vars(codebook.of_columns(chosen)))
    return Choices(options.items, table.parts([positions[j] for j in chosen], options))
