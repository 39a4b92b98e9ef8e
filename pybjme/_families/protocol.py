"""All that the rest of the package knows about a kind of item."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats, ItemTable

Counts = NDArray[np.int64]

# A fold or a subsample can lack a category. Half a response keeps the intercepts finite and apart.
ABSENT_COUNT = 0.5


class Family(Protocol):
    """A model for an ordinal answer that depends on θ only through η = aᵀθ.

    An item with C categories has C − 1 intercepts. A family is a NamedTuple whose one field is its
    `code`, so that it can be an argument of a kernel and Numba compiles only the families in use.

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
        """Whether `add_pair_sums` has anything to add."""

    # Compiled.

    @staticmethod
    def tabulate(intercepts: Floats, n: int, categories: Floats, constants: Floats) -> None:
        """Prepare an item with n categories for `cell_terms`.

        `categories` is the family's to use, and has three rows with a column for each code.
        `constants` (C,) gets any part of log P that does not depend on η, which `cell_terms` then
        leaves out.
        """

    @staticmethod
    def cell_terms(table: ItemTable, j: int, size: int, with_log: bool, terms: Floats) -> None:
        """From the rows CODE, ETA and DEVIATION, write LOG_P and the family's own rows.

        All are expectations over η ~ N(ETA, DEVIATION²) by the item's rule, and zero where CODE is.
        LOG_P is needed only `with_log`.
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
        """Add log P of WIDTH cells to `linear` − log(`product`), at η plus and minus each step.

        Those two have a row for each node, and so two for each of `steps`. See `divide`.
        """

    @staticmethod
    def node_gradients(
        table: ItemTable,
        j: int,
        code: Any,
        eta: Any,
        steps: Floats,
        shares: Floats,
        room: Floats,
        sums: Floats,
    ) -> Any:
        """The sum over the same nodes of ∂ log P / ∂η times their `shares`.

        Each of `steps` is replaced by the first of its two terms less the second. `sums` (C − 1,)
        gets the sums for the intercepts, over all nodes and lanes. `room` has 2 C rows to use.
        """

    @staticmethod
    def eta_derivatives(terms: Floats, offset: int) -> tuple[Any, Any]:
        """∂ log P / ∂η and −∂² log P / ∂η² of WIDTH cells."""

    @staticmethod
    def intercept_derivatives(terms: Floats, t: int, offset: int) -> tuple[Any, Any]:
        """∂ log P / ∂dₜ and −∂² log P / ∂dₜ ∂η of WIDTH cells, without the constants' part."""

    @staticmethod
    def add_pair_sums(
        terms: Floats, n: int, size: int, weights: Floats, row: int, sums: Floats
    ) -> None:
        """Add to `sums` what else `intercept_model` needs, with cell weights `weights[row]`."""

    @staticmethod
    def intercept_model(
        intercepts: Floats, n: int, counts: Floats, with_eta: Floats, pairs: Floats, model: Floats
    ) -> None:
        """Add the intercepts' negative Hessian to `model`, and the constants' gradient to its last
        row. `with_eta` holds the sums of the second of the `intercept_derivatives`.
        """  # noqa: D205

    @staticmethod
    def step_length(old: Floats, new: Floats, n: int, eta_change: float) -> float:
        """A δ such that the curvature grows by at most e^δ in a step; infinite if it is unsafe."""

    # NumPy.

    def n_rows(self, n_categories: int) -> int:
        """How many rows of `terms` the family uses for itself."""

    def are_valid(self, intercepts: Floats, n_categories: Counts) -> NDArray[np.bool_]:
        """Whether each item's intercepts give probabilities, shape (J,)."""

    def eta_multiples(self, n_intercepts: int) -> Floats:
        """The change in each intercept that is the same as adding one to η, shape (C − 1,)."""

    def probabilities(self, eta: Floats, intercepts: Floats, n_categories: Counts) -> Floats:
        """P of every category at η of shape (n, J), zero past an item's last; shape (n, J, C)."""

    def from_cut_points(self, cuts: Floats) -> Floats:
        """Intercepts with which the answer passes from c − 1 to c near η = −cuts[:, c − 1]."""

    def draw(self, eta: Floats, intercepts: Floats, rng: np.random.Generator) -> NDArray[np.int8]:
        """Random answers, counted from 0, to items that all have C categories; shape (n, J)."""

    def start_values(self, counts: Floats, communalities: Floats, n_categories: Counts) -> Floats:
        """Slope over standardised loading, then intercepts that give `counts`; shape (J, C)."""

    def residual_scale(
        self, eta_variance: Floats, intercepts: Floats, n_categories: Counts
    ) -> Floats:
        """The standard deviation of the normal error that, added to η, acts as the item does."""

    def typical_information(self, eta_variance: Floats, n_categories: Counts) -> Floats:
        """Roughly the mean information about η in one answer, shape (J,)."""
