"""The family and the number of categories of every item in a model.

There are J items with at most C categories. An item's answer depends on the factors θ through
η = aᵀθ, by the formula of its family, such as the graded model. Its other parameters are its row of
intercepts. It has one fewer of those than categories, and with guessing also γ, the logit of its
lower asymptote. So shapes that say C − 1 are two wide for binary items of which any has guessing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from pybjme._families import FAMILIES
from pybjme._families.asymptotes import PRIOR_WEIGHT, AsymptotePrior
from pybjme._families.guessing import USUAL_ASYMPTOTE
from pybjme._families.protocol import Counts, Family
from pybjme._kernels.cell import FIRST_FAMILY_ROW
from pybjme._kernels.layout import Floats, KernelKinds

_MOST_KNOWN_VARIANCE = 0.7  # at the start, of an item with guessing: a slope of 2.6


@dataclass(frozen=True, eq=False)
class ItemKinds:
    """The families and the numbers of categories of a set of items, which may be mixed.

    Its methods hand each family the rows of its items, and join the results in the items' order.
    """

    n_categories: Counts  # (J,)
    types: tuple[str, ...]  # each item's key in FAMILIES
    # (item, intercept) for the categories that nobody chose. The solvers push such an intercept
    # down until its category has no probability, and it is no estimate.
    unused: tuple[tuple[int, int], ...] = ()
    given_prior: AsymptotePrior | None = None  # of the lower asymptotes, if not the usual one

    @classmethod
    def graded(cls, n_categories: Counts) -> "ItemKinds":
        """Describe items that all follow the default family, the graded response model."""
        return cls(n_categories, ("graded",) * len(n_categories))

    def of(self, items: Sequence[int]) -> "ItemKinds":
        """Return the kinds of the listed items, numbered anew in the order of the list."""
        unused = tuple(
            (new_number, intercept)
            for unused_item, intercept in self.unused
            for new_number, item in enumerate(items)
            if item == unused_item
        )
        types = tuple(self.types[j] for j in items)
        prior = None if self.given_prior is None else self.given_prior.of(items)
        return ItemKinds(self.n_categories[items], types, unused, prior)

    @cached_property
    def has_guessing(self) -> NDArray[np.bool_]:
        """Which items have a lower asymptote, shape (J,)."""
        return np.array(self.types) == "3pl"

    @cached_property
    def asymptote_prior(self) -> AsymptotePrior:
        """The prior of the items' lower asymptotes, with zeros for the items that have none."""
        if self.given_prior is not None:
            return self.given_prior
        return AsymptotePrior(USUAL_ASYMPTOTE * self.has_guessing, PRIOR_WEIGHT * self.has_guessing)

    def with_fixed_asymptotes(self, asymptotes: Floats) -> "ItemKinds":
        """Return these kinds with the lower asymptotes fixed at the given ones, shape (J,)."""
        weights = np.where(self.has_guessing, np.inf, 0)
        return replace(self, given_prior=AsymptotePrior(asymptotes * self.has_guessing, weights))

    @cached_property
    def n_intercepts(self) -> Counts:
        """How many entries of its row of intercepts each item uses, shape (J,)."""
        return self._call_families("n_intercepts")

    @cached_property
    def row_length(self) -> int:
        """The length of a row of intercepts: the most that any item has."""
        return int(self.n_intercepts.max())

    @cached_property
    def is_asymptote(self) -> NDArray[np.bool_]:
        """Which entries of the table of intercepts hold a γ; shape (J, C − 1)."""
        return self.has_guessing[:, None] & (np.arange(self.row_length) == 1)

    @cached_property
    def members(self) -> dict[Family, NDArray[np.intp]]:
        """The indices of each family's items, for the families that have any."""
        types = np.array(self.types)
        by_family = {family: np.flatnonzero(types == name) for name, family in FAMILIES.items()}
        return {family: items for family, items in by_family.items() if len(items)}

    @property
    def modal_n_categories(self) -> int:
        """The most frequent number of categories among the items; in a tie, the smallest."""
        return int(np.bincount(self.n_categories).argmax())

    @cached_property
    def for_kernels(self) -> KernelKinds:
        """The families in use and each item's family and size, as compiled code takes them."""
        max_categories = int(self.n_categories.max())
        n_family_rows = max(family.n_term_rows(max_categories) for family in self.members)
        return KernelKinds(
            families=tuple(self.members),
            codes=np.array([FAMILIES[name].code for name in self.types]),
            n_categories=self.n_categories,
            n_intercepts=self.n_intercepts,
            n_term_rows=FIRST_FAMILY_ROW + n_family_rows,
            needs_pair_sums=any(family.needs_pair_sums for family in self.members),
        )

    def has_intercept(self, n_intercepts: int) -> NDArray[np.bool_]:
        """Mark the entries of a table of intercepts that exist; shape (J, n_intercepts).

        The rest of an item's row is padding.
        """
        return np.arange(n_intercepts) < self.n_intercepts[:, None]

    @cached_property
    def is_estimated(self) -> NDArray[np.bool_]:
        """The mask of intercepts that exist, and are not `unused` or a fixed γ; (J, C − 1)."""
        is_fixed = self.is_asymptote & self.asymptote_prior.is_fixed[:, None]
        mask = self.has_intercept(self.row_length) & ~is_fixed
        for item_and_intercept in self.unused:
            mask[item_and_intercept] = False
        return mask

    @cached_property
    def eta_multiples(self) -> Floats:
        """The change in each intercept that is the same as adding one to η; shape (J, C − 1).

        That is 1, 1, 1, … for a graded item and 1, 2, 3, … for a partial credit item, also past the
        item's last intercept. For a γ it is 0.
        """
        rows = [
            np.tile(family.eta_multiples(self.row_length), (len(items), 1))
            for family, items in self.members.items()
        ]
        return self._in_item_order(rows)

    @cached_property
    def logit_ranges(self) -> Floats:
        """The most that a difference of two of an item's logits moves per unit of η; (J, 1).

        It is the largest of the `eta_multiples` among the intercepts that the item has.
        """
        exists = self.has_intercept(self.eta_multiples.shape[1])
        return (self.eta_multiples * exists).max(axis=1, keepdims=True)

    def are_valid(self, intercepts: Floats) -> NDArray[np.bool_]:
        """Whether each item's `intercepts` (J, C − 1) give proper probabilities; shape (J,)."""
        return self._call_families("are_valid", intercepts)

    def probabilities(self, eta: Floats, intercepts: Floats) -> Floats:
        """Return every category's probability at each η of shape (n, J); shape (n, J, C).

        `intercepts` has shape (J, C − 1). The probabilities past an item's last category are zero.
        """
        by_item = []
        for family, items in self.members.items():
            part = family.probabilities(eta[:, items], intercepts[items], self.n_categories[items])
            by_item.append(part.swapaxes(0, 1))
        return self._in_item_order(by_item).swapaxes(0, 1)[..., : self.n_categories.max()]

    def start_values(
        self, counts: Floats, communalities: Floats, added: float = 0.5
    ) -> tuple[Floats, Floats]:
        """Return the slopes' scales (J,) and the intercepts (J, C − 1) from which a fit starts.

        An item's scale times its standardised loadings gives its slopes. The intercepts roughly
        reproduce the category `counts` (J, C), given the share of each item's variance that the
        factors explain, `communalities` (J,). The count that is `added` to each category keeps the
        intercepts finite and apart. With guessing, the loadings and the communalities are those of
        the answers, which the guesses attenuate.
        """
        has_category = np.arange(counts.shape[1]) < self.n_categories[:, None]
        counts = counts + added * has_category
        if not self.has_guessing.any():
            values = self._call_families("start_values", counts, communalities)
            return values[:, 0], np.ascontiguousarray(values[:, 1:])
        prior = self.asymptote_prior
        of_knowing = communalities / prior.attenuations(counts) ** 2
        # An error in a hard item's small loading must not make it a step.
        of_knowing = np.minimum(of_knowing, np.maximum(communalities, _MOST_KNOWN_VARIANCE))
        values = self._call_families("start_values", prior.known_counts(counts), of_knowing)
        intercepts = np.zeros((len(values), max(self.row_length, values.shape[1] - 1)))
        intercepts[:, : values.shape[1] - 1] = values[:, 1:]
        asymptotes = np.where(prior.is_fixed, prior.modes, prior.assumed(counts))
        intercepts[self.has_guessing, 1] = logit(np.maximum(asymptotes[self.has_guessing], 1e-12))
        return values[:, 0] * np.sqrt((of_knowing + 1e-12) / (communalities + 1e-12)), intercepts

    def residual_scale(self, eta_variance: Floats, intercepts: Floats) -> Floats:
        """The standard deviation σ of the normal error that, added to η, acts as each item.

        With it a slope a on a factor of unit variance has the standardised loading
        a / √(eta_variance + σ²). `eta_variance` and the result have shape (J,).
        """
        return self._call_families("residual_scale", eta_variance, intercepts)

    def typical_information(self, eta_variance: Floats) -> Floats:
        """Approximate each item's mean of −∂² log P / ∂η², given Var η; shape (J,)."""
        return self._call_families("typical_information", eta_variance)

    def _call_families(self, method: str, *by_item: NDArray) -> Any:
        """Call the method named `method` of every family, and join the results by item.

        A family gets its items' rows of each array in `by_item`, and last those of `n_categories`.
        """
        arrays = (*by_item, self.n_categories)
        parts = []
        for family, items in self.members.items():
            arguments = [array[items] for array in arrays]
            parts.append(getattr(family, method)(*arguments))
        return self._in_item_order(parts)

    def _in_item_order(self, parts: list[NDArray]) -> Any:
        """Stack one array for each family in `members` and sort the rows by item.

        Each of the `parts` has a row for each of its family's items.
        """
        if len(parts) == 1:
            return parts[0]
        item_of_row = np.concatenate(list(self.members.values()))
        return np.concatenate(parts)[np.argsort(item_of_row)]
