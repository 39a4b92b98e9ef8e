"""The family and the number of categories of every item in a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._families import FAMILIES
from pybjme._families.protocol import Counts, Family
from pybjme._kernels.cell import OWN_ROWS
from pybjme._kernels.layout import Floats, KernelKinds


@dataclass(frozen=True, eq=False)
class ItemKinds:
    """Passes each question about the items on to their families, and joins the answers."""

    n_categories: Counts  # (J,)
    types: tuple[str, ...]  # each item's key in FAMILIES
    # (item, intercept) for the categories that nobody chose. The solvers push such an intercept
    # down until its category has no probability, and it is no estimate.
    unused: tuple[tuple[int, int], ...] = ()

    @classmethod
    def graded(cls, n_categories: Counts) -> "ItemKinds":
        """Items of the default family."""
        return cls(n_categories, ("graded",) * len(n_categories))

    def of(self, items: Sequence[int]) -> "ItemKinds":
        """Some of the items."""
        unused = tuple((new, c) for j, c in self.unused for new, i in enumerate(items) if i == j)
        return ItemKinds(self.n_categories[items], tuple(self.types[j] for j in items), unused)

    @cached_property
    def members(self) -> dict[Family, NDArray[np.intp]]:
        """The items of each family that has any."""
        types = np.array(self.types)
        found = {family: np.flatnonzero(types == name) for name, family in FAMILIES.items()}
        return {family: items for family, items in found.items() if len(items)}

    @property
    def title(self) -> str:
        """The model's name in a sentence."""
        return " and ".join(family.title for family in self.members)

    @property
    def common_scale(self) -> int:
        """The number of categories that most items have."""
        return int(np.bincount(self.n_categories).argmax())

    @cached_property
    def for_kernels(self) -> KernelKinds:
        """The same in the form that compiled code takes."""
        most = int(self.n_categories.max())
        return KernelKinds(
            tuple(self.members),
            np.array([FAMILIES[name].code for name in self.types]),
            self.n_categories,
            OWN_ROWS + max(family.n_rows(most) for family in self.members),
            any(family.needs_pair_sums for family in self.members),
        )

    def has_intercept(self, n_intercepts: int) -> NDArray[np.bool_]:
        """Which entries of a table of intercepts are parameters, shape (J, C − 1)."""
        return np.arange(n_intercepts) < self.n_categories[:, None] - 1

    @cached_property
    def is_estimated(self) -> NDArray[np.bool_]:
        """As `has_intercept`, without the intercepts of `unused` categories."""
        marks = self.has_intercept(int(self.n_categories.max()) - 1)
        for place in self.unused:
            marks[place] = False
        return marks

    @cached_property
    def eta_multiples(self) -> Floats:
        """See `Family.eta_multiples`; shape (J, C − 1)."""
        most = int(self.n_categories.max()) - 1
        rows = [np.tile(f.eta_multiples(most), (len(own), 1)) for f, own in self.members.items()]
        return self._joined(rows)

    @cached_property
    def logit_ranges(self) -> Floats:
        """The most that a difference of two of an item's logits moves with η, shape (J, 1)."""
        exists = self.has_intercept(self.eta_multiples.shape[1])
        return (self.eta_multiples * exists).max(axis=1, keepdims=True)

    def are_valid(self, intercepts: Floats) -> NDArray[np.bool_]:
        """See `Family.are_valid`; shape (J,)."""
        return self._ask("are_valid", intercepts)

    def probabilities(self, eta: Floats, intercepts: Floats) -> Floats:
        """See `Family.probabilities`; shape (n, J, C)."""
        by_item = [
            f.probabilities(eta[:, own], intercepts[own], self.n_categories[own]).swapaxes(0, 1)
            for f, own in self.members.items()
        ]
        return self._joined(by_item).swapaxes(0, 1)

    def start_values(
        self, counts: Floats, communalities: Floats, added: float = 0.5
    ) -> tuple[Floats, Floats]:
        """See `Family.start_values`; shapes (J,) and (J, C − 1).

        The count that is `added` to each category keeps the intercepts finite and apart.
        """
        counts = counts + added * (np.arange(counts.shape[1]) < self.n_categories[:, None])
        both = self._ask("start_values", counts, communalities)
        return both[:, 0], np.ascontiguousarray(both[:, 1:])

    def residual_scale(self, eta_variance: Floats, intercepts: Floats) -> Floats:
        """See `Family.residual_scale`; shape (J,)."""
        return self._ask("residual_scale", eta_variance, intercepts)

    def typical_information(self, eta_variance: Floats) -> Floats:
        """See `Family.typical_information`; shape (J,)."""
        return self._ask("typical_information", eta_variance)

    def _ask(self, method: str, *by_item: NDArray) -> Any:
        """Call each family's `method` with its own rows of the arrays, and of `n_categories`."""
        arrays, members = (*by_item, self.n_categories), self.members.items()
        return self._joined([getattr(f, method)(*[a[own] for a in arrays]) for f, own in members])

    def _joined(self, parts: list[NDArray]) -> Any:
        """The families' answers, each with one row for each of its items, in the items' order."""
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts)[np.argsort(np.concatenate(list(self.members.values())))]
