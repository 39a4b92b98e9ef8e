"""The interface of an item family: all that the rest of the package knows about a kind of item.

P is the probability of an answer. It depends on the factors θ only through η = aᵀθ, where a holds
the item's loadings, and on the item's intercepts dₜ. There are J items with at most C categories.

A cell is one respondent's answer to one item, and its code is the category number plus one, or 0 if
it is missing. Compiled functions work on WIDTH cells at once, called lanes. The workspace `terms`
has a column for each cell of one item, and the rows that `_kernels/cell.py` names. The *constants*
are any part of a category's log P that does not depend on η.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats, ItemTable

Counts = NDArray[np.int64]

# A fold or a subsample can lack a category. Half a response keeps the intercepts finite and apart.
ABSENT_COUNT = 0.5


class Family(Protocol):
    """A model for an ordinal answer that depends on θ only through η = aᵀθ.

    An item with C categories has C − 1 intercepts. Any further parameters of the family follow them
    in the same row and count as intercepts too, so that a row can be longer than the shapes here
    say. A family is a NamedTuple whose one field is its `code`, so that it can be an argument of a
    kernel and Numba compiles only the families in use.

    The compiled functions work on one item. The others work on all J items of the family at once:
    `intercepts` has shape (J, C − 1), and its entries past an item's last are to be ignored.
    """

    @property
    def code(self) -> int:
        """A number that no other family has."""

    @property
    def title(self) -> str:
        """The model's name in a sentence."""

    @property
    def needs_pair_sums(self) -> bool:
        """Whether the intercepts' Hessian needs the sums over cells from `add_pair_sums`."""

    # Compiled into the kernels, for one item at a time.

    @staticmethod
    def tabulate(
        intercepts: Floats, n_categories: int, categories: Floats, constants: Floats
    ) -> None:
        """Turn one item's intercepts into the lookup table for the other compiled functions.

        `categories` arrives as zeros and is the family's to use. It has three rows, with a column
        for each code. `constants` (C,) gets any part of each category's log P that does not depend
        on η, which the other compiled functions then leave out.
        """

    @staticmethod
    def cell_terms(table: ItemTable, j: int, n_cells: int, with_log: bool, terms: Floats) -> None:
        """Compute log P and the pieces of its derivatives for `n_cells` cells of item j.

        It reads the rows CODE, ETA, DEVIATION and INVERSE_DEVIATION of `terms`, and writes the
        family's rows and, if `with_log`, LOG_P. All are expectations over η ~ N(ETA, DEVIATION²) by
        the item's quadrature rule, and zero for a missing answer.
        """

    @staticmethod
    def node_likelihoods(
        table: ItemTable,
        j: int,
        code: Any,
        eta: Any,
        steps: Floats,
        linear: Floats,
        product: Floats,
    ) -> None:
        """Add log P of WIDTH answers to item j to running log-likelihoods, at pairs of nodes.

        The answers have the codes `code`. Node 2i lies at η = eta + steps[i], and node 2i + 1 at
        eta − steps[i]. A node's log-likelihood is held as `linear` − log(`product`), which
        `cell.divide` updates without a logarithm. Those two have the shape (2 × steps, WIDTH). The
        part of log P that does not depend on η is left out, and a missing answer adds nothing.
        """

    @staticmethod
    def node_gradients(
        table: ItemTable,
        j: int,
        code: Any,
        eta: Any,
        steps: Floats,
        shares: Floats,
        workspace: Floats,
        intercept_sums: Floats,
    ) -> Any:
        """Return Σ share × ∂ log P / ∂η over pairs of nodes, for WIDTH answers to item j.

        The answers have the codes `code`. Node 2i lies at η = eta + steps[i], and node 2i + 1 at
        eta − steps[i]; `shares` has a row of weights for each node. `steps[i]` is overwritten with
        the term of node 2i less that of node 2i + 1. Σ share × ∂ log P / ∂dₜ over all nodes and
        lanes, without the constants' part, is added to `intercept_sums` (C − 1,). `workspace` has
        2 C rows to use.
        """

    @staticmethod
    def eta_derivatives(terms: Floats, offset: int) -> tuple[Any, Any]:
        """Return ∂ log P / ∂η and −∂² log P / ∂η² for the WIDTH cells of `terms` at `offset`."""

    @staticmethod
    def intercept_derivatives(terms: Floats, t: int, offset: int) -> tuple[Any, Any]:
        """Return ∂ log P / ∂dₜ and −∂² log P / ∂dₜ ∂η for the WIDTH cells of `terms` at `offset`.

        The first lacks the derivative of the constants, which `intercept_model` adds.
        """

    @staticmethod
    def add_pair_sums(
        terms: Floats, n_categories: int, n_cells: int, weights: Floats, row: int, sums: Floats
    ) -> None:
        """Add to `sums` (C − 1, C − 1) any further sums over cells that the Hessian needs.

        They run over one item's `n_cells` columns of `terms`, weighted by `weights[row]`, and come
        back to `intercept_model` as its `pair_sums`.
        """

    @staticmethod
    def intercept_model(
        intercepts: Floats,
        n_categories: int,
        counts: Floats,
        eta_curvatures: Floats,
        pair_sums: Floats,
        model: Floats,
    ) -> None:
        """Add one item's negative Hessian in its intercepts to `model` (C, C).

        The last row of `model` holds the intercepts' gradient, and gets that of the constants
        added. `counts` (C,) are the weighted counts of the categories, `eta_curvatures` (C − 1,)
        the sums of −∂² log P / ∂dₜ ∂η over the cells, and `pair_sums` those from `add_pair_sums`.
        """

    @staticmethod
    def step_length(old: Floats, new: Floats, n_categories: int, eta_change: float) -> float:
        """Return a δ such that an item's curvature grows by at most the factor e^δ in a step.

        The step takes the intercepts from `old` to `new`, and moves no η by more than `eta_change`.
        The result is infinite if the family forbids the step.
        """

    # Plain NumPy, for all the family's items at once.

    def n_intercepts(self, n_categories: Counts) -> Counts:
        """How many entries of its row of intercepts each item uses; shape (J,)."""

    def n_term_rows(self, n_categories: int) -> int:
        """How many rows of `terms`, from FIRST_FAMILY_ROW on, an item of this family needs."""

    def are_valid(self, intercepts: Floats, n_categories: Counts) -> NDArray[np.bool_]:
        """Whether each item's intercepts give every category a positive probability; (J,)."""

    def eta_multiples(self, n_intercepts: int) -> Floats:
        """The change in each intercept that is the same as adding one to η, shape (C − 1,)."""

    def probabilities(self, eta: Floats, intercepts: Floats, n_categories: Counts) -> Floats:
        """P of every category at η of shape (n, J), zero past an item's last; shape (n, J, C)."""

    def from_cut_points(self, cuts: Floats) -> Floats:
        """Return intercepts, shape (J, C − 1), that put the categories' borders at given points.

        The answer passes from category c − 1 to c near η = −cuts[:, c − 1].
        """

    def draw(self, eta: Floats, intercepts: Floats, rng: np.random.Generator) -> NDArray[np.int8]:
        """Draw an answer for each η of shape (n, J), as a category number from 0; shape (n, J).

        All the items must have C categories.
        """

    def start_values(self, counts: Floats, communalities: Floats, n_categories: Counts) -> Floats:
        """Return start values for items with these category `counts` (J, C); shape (J, C).

        `communalities` (J,) are the shares of the items' latent normal responses' variance that the
        factors explain. Column 0 is the ratio of an item's slopes to its standardised loadings. The
        other columns are intercepts that roughly reproduce the counts.
        """

    def residual_scale(
        self, eta_variance: Floats, intercepts: Floats, n_categories: Counts
    ) -> Floats:
        """Return the standard deviation σ of the normal error that, added to η, acts as the item.

        With it a slope a on a factor of unit variance has the standardised loading
        a / √(eta_variance + σ²). `eta_variance` and the result have shape (J,).
        """

    def typical_information(self, eta_variance: Floats, n_categories: Counts) -> Floats:
        """Approximate the mean of −∂² log P / ∂η² in one answer, given Var η; shape (J,)."""
