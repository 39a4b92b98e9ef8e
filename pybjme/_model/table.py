"""The parameter table: whether each slope, intercept and covariance is estimated, and how."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

# FIXED: a slope is zero, an intercept does not exist, a covariance has the table's value.
# FREE: estimated. PENALISED: estimated, but a slope is zero if the data do not need it, and a
# covariance is drawn toward the table's value if it strays far from it.
# TIED: estimated, with one value for all the tied slopes of a factor.
FIXED, FREE, PENALISED, TIED = range(4)

Statuses = NDArray[np.int8]
# The two factors of each covariance. A second one that equals K stands for the first one's mean.
Pairs = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass(frozen=True)
class ParameterTable:
    """A model without its estimates."""

    kinds: ItemKinds
    slopes: Statuses  # (J, K)
    intercepts: Statuses  # (J, C − 1)
    # (K, K), symmetric. The variances are fixed. Free entries form blocks of correlated factors,
    # between which the covariances are zero.
    covariances: Statuses
    covariance_values: Floats  # (K, K)
    has_general: bool = False  # the first factor is a general one
    # (G, J, K + 1) if there are groups: each one's effects on the slopes and, last, on η. A slope
    # or an intercept whose effect is fixed is tied across the groups.
    dif: Statuses | None = None

    @classmethod
    def from_pattern(
        cls, kinds: ItemKinds, pattern: Floats, covariance: Floats | None = None
    ) -> "ParameterTable":
        """From a user's `pattern` of 0, 1 and NaN, and the factor covariance if it is fixed."""
        slopes = np.where(np.isnan(pattern), PENALISED, np.where(pattern == 1, FREE, FIXED))
        exists = kinds.has_intercept(int(kinds.n_categories.max()) - 1)
        identity = np.eye(pattern.shape[1])
        covariances = np.where((identity == 0) & (covariance is None), FREE, FIXED)
        statuses = (slopes, np.where(exists, FREE, FIXED), covariances)
        slopes, intercepts, covariances = (part.astype(np.int8) for part in statuses)
        values = identity if covariance is None else covariance
        return cls(kinds, slopes, intercepts, covariances, values)

    @classmethod
    def exploratory(cls, kinds: ItemKinds, n_factors: int) -> "ParameterTable":
        """Every slope penalised, and every correlation free."""
        return cls.from_pattern(kinds, np.full((len(kinds.types), n_factors), np.nan))

    @property
    def n_factors(self) -> int:
        """K."""
        return self.slopes.shape[1]

    @cached_property
    def penalised(self) -> NDArray[np.bool_]:
        """The slopes that the data may set to zero, shape (J, K)."""
        return self.slopes == PENALISED

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """The slopes that are always in the model, each with its own value; shape (J, K)."""
        return self.slopes == FREE

    @cached_property
    def tied(self) -> NDArray[np.bool_]:
        """The slopes that share their factor's one value, shape (J, K)."""
        return self.slopes == TIED

    @property
    def pattern(self) -> Floats:
        """The slopes as a user's pattern: 0 fixed, NaN penalised and 1 otherwise."""
        return np.where(self.penalised, np.nan, self.slopes != FIXED)

    @property
    def is_exploratory(self) -> bool:
        """Whether all slopes but the tied ones are penalised."""
        return bool((self.penalised | self.tied).all())

    @property
    def interchangeable(self) -> NDArray[np.intp]:
        """The factors whose order the slopes leave open."""
        own = np.flatnonzero(~self.tied.any(axis=0))[1 if self.has_general else 0 :]
        return own if self.is_exploratory else own[:0]

    @cached_property
    def fixed_covariance(self) -> Floats | None:
        """The factor covariance if no part of it is estimated."""
        return None if self.covariances.any() else self.covariance_values

    @property
    def is_orthogonal(self) -> bool:
        """Whether the covariance is fixed at the identity."""
        fixed = self.fixed_covariance
        return fixed is not None and np.array_equal(fixed, np.eye(self.n_factors))

    @property
    def group_covariances(self) -> Statuses:
        """Those of the groups after the first, in which all that is not zero is free."""
        is_zero = (self.covariances == FIXED) & (self.covariance_values == 0)
        return np.where(is_zero, FIXED, FREE).astype(np.int8)

    def penalty_weights(self, amount: Floats | float) -> Floats:
        """`amount` for penalised slopes, 0 for free ones, and infinity for those that an item's
        own step must not move.
        """  # noqa: D205
        return np.where(self.penalised, amount, np.where(self.free, 0.0, np.inf))

    def keeping(self, kept: NDArray[np.bool_]) -> "ParameterTable":
        """With the penalised slopes decided: free where `kept`, shape (J, K), and else zero."""
        slopes = np.where(self.penalised, np.where(kept, FREE, FIXED), self.slopes)
        return replace(self, slopes=slopes.astype(np.int8))

    def with_effects_decided(self) -> "ParameterTable":
        """With no effect penalised. Those that are not zero stay in the model."""
        return self if self.dif is None else replace(self, dif=np.zeros_like(self.dif))

    def without(self, dropped: NDArray[np.bool_]) -> "ParameterTable":
        """With the penalised slopes among `dropped`, shape (J, K), fixed at zero."""
        slopes = np.where(self.penalised & dropped, FIXED, self.slopes)
        return replace(self, slopes=slopes.astype(np.int8))

    def anchored_at(self, correlations: Floats) -> "ParameterTable":
        """With the free correlations penalised for straying from these."""
        free = self.covariances == FREE
        statuses = np.where(free, PENALISED, self.covariances).astype(np.int8)
        values = np.where(free, correlations, self.covariance_values)
        return replace(self, covariances=statuses, covariance_values=values)

    def with_uncorrelated_factor(self, slopes: Statuses) -> "ParameterTable":
        """With one more factor, last, whose slopes have these statuses, shape (J,)."""
        values = np.pad(self.covariance_values, (0, 1))
        values[-1, -1] = 1
        return replace(
            self,
            slopes=np.column_stack([self.slopes, slopes]).astype(np.int8),
            covariances=np.pad(self.covariances, (0, 1), constant_values=FIXED),
            covariance_values=values,
        )

    def with_acquiescence(self) -> "ParameterTable":
        """With a last factor on which all items have one slope."""
        return self.with_uncorrelated_factor(np.full(len(self.slopes), TIED, np.int8))

    def with_general_factor(self) -> "ParameterTable":
        """With one more, first factor, and with all factors uncorrelated."""
        general = np.full(len(self.slopes), np.nan if self.penalised.any() else 1)
        pattern = np.column_stack([general, self.pattern])
        table = self.from_pattern(self.kinds, pattern, np.eye(self.n_factors + 1))
        return replace(table, has_general=True)

    def in_groups(self, n_groups: int, may_differ: NDArray[np.bool_]) -> "ParameterTable":
        """With groups, in which the items that `may_differ`, shape (J,), have penalised effects."""
        is_open = np.pad(~self.tied, [(0, 0), (0, 1)], constant_values=True) & may_differ[:, None]
        dif = np.tile(np.where(is_open, PENALISED, FIXED).astype(np.int8), (n_groups, 1, 1))
        dif[0] = FIXED
        return replace(self, dif=dif)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> "ParameterTable":
        """The factors `order`, each multiplied by its sign."""
        both = np.ix_(order, order)
        return replace(
            self,
            slopes=self.slopes[:, order],
            dif=None if self.dif is None else self.dif[:, :, [*order, -1]],
            covariances=self.covariances[both],
            covariance_values=self.covariance_values[both] * np.outer(signs, signs) + 0.0,
        )

    def numbering(self, parameters: Parameters) -> "Numbering":
        """Number the parameters that were estimated in a fit that ended at `parameters`."""
        own = (parameters.loadings != 0) & ~self.tied
        estimated = np.hstack([own, self.intercepts != FIXED])
        of_items = _numbered(estimated, 0)
        for column in np.flatnonzero(self.tied.any(axis=0)):
            of_items[self.tied[:, column], column] = of_items.max() + 1
        # An empty factor correlates with nothing.
        used = parameters.in_use
        in_first = np.pad(np.tril((self.covariances != FIXED) & np.outer(used, used)), (0, 1))
        in_others = np.pad(
            np.tril((self.group_covariances != FIXED) & np.outer(used, used)), (0, 1)
        )
        in_others[:-1, -1] = used
        n_groups = parameters.n_groups
        k, m = np.argwhere(in_first).T
        first, second = np.argwhere(in_others if n_groups > 1 else in_first).T
        is_free: NDArray[np.bool_] = np.ones((n_groups, len(first)), bool)
        is_free[0] = in_first[first, second]
        of_priors = _numbered(is_free, of_items.max() + 1)
        shape = (n_groups, len(of_items), parameters.n_factors + 1)
        effects = np.zeros(shape, bool) if parameters.dif is None else parameters.dif != 0
        of_effects = _numbered(effects, of_items.max() + 1 + is_free.sum())
        return Numbering(of_items, (k, m), (first, second), of_priors, of_effects)


@dataclass(frozen=True)
class Numbering:
    """Where each parameter stands in a vector; −1 if it is not estimated.

    The items' come first, then each group's of the prior, and then the effects.
    """

    of_items: NDArray[np.intp]  # (J, K + C − 1): slopes and intercepts
    pairs: Pairs  # the covariances that are estimated in the first group
    any_pairs: Pairs  # the covariances and means that are estimated in any group
    of_priors: NDArray[np.intp]  # (G, len(any_pairs[0]))
    of_effects: NDArray[np.intp]  # (G, J, K + 1)

    def __len__(self) -> int:
        parts = (self.of_items, self.of_priors, self.of_effects)
        return 1 + max(int(part.max(initial=-1)) for part in parts)


def _numbered(estimated: NDArray[np.bool_], first: int) -> NDArray[np.intp]:
    return np.where(estimated, first + estimated.cumsum().reshape(estimated.shape) - 1, -1)
