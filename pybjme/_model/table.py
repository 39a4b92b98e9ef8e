"""The parameter table: whether each parameter of each block is estimated, and how.

The table gives every parameter a status, a value and a label, each as one array for each block.
Shapes use J items, K factors, F facets, C categories at most, G groups, P covariates, H
second-order factors, and V variables (the factors, the second-order factors and the outcomes):

- `loadings` (J, K) and `intercepts` (J, C − 1) are the item parameters that all groups share.
- `dif` (G, J, K + C) has the "effects": what a group adds to an item's K slopes, to its linear
  predictor, and to each of its intercepts.
- `shares` (G, classes) has the shares of careless respondents.
- `means` (G, V), `covariances` (G, V, V), `regression` (G, P, V), `second_order` (G, V, V) and
  `paths` (G, V, V) are the model of the factors. In the last two, the row depends on the column.

Group 0 is the reference. A factor's role is general, trait, style or facet, in that order.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import DEFAULT
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import (
    FACTOR_BLOCKS,
    Blocks,
    Role,
    in_any_group,
    insertion_point,
    reorder_factors,
    take_along,
    with_factors,
    with_zeros,
)
from pybjme._model.definitions import Definition
from pybjme._model.normal import as_correlations, diagonals, outer_products
from pybjme._model.parameters import Parameters

# FIXED: at its value in the table. FREE: estimated.
# PENALISED: estimated if the data need it, and otherwise zero.
# TIED: estimated, with one size along the block's first axis. That holds for the slopes of all
# items on a style, and for a covariate's effect in all groups.
FIXED, FREE, PENALISED, TIED = range(4)

Marks = NDArray[np.bool_]  # a mask
Members = Marks  # (J, F): the items of each facet. An item is in one at most.


class Label(NamedTuple):
    """The name that a model gives to the parameters with one label number."""

    name: str  # empty if the model gave none
    sign: int = 1  # the label stands for this multiple of its first parameter


class NamedStructure(NamedTuple):
    """What `model` or `fixed` says of the K traits, whose order is kept, and of any labels."""

    keys: Floats  # (J, K): 1 for a named item, −1 for a reversed one, and otherwise 0
    # Whether the model was a mapping or a fit, whose keys say what each sum is made of.
    is_key: bool
    # (J + K, K + H): the signs of any markers among the items and the traits, for each trait and
    # each second-order factor. A marker is an indicator that sets its factor's direction.
    markers: Floats
    second_order: tuple[Hashable, ...] = ()  # the H names
    labels: tuple[Label, ...] = ()  # label number n is `labels[n − 1]`
    definitions: tuple[Definition, ...] = ()
    banked: Marks | None = None  # (J,): the items that the option `fixed` holds
    # (J, 1 + K): if the model was a fit, the signs of its loadings on any general factor and on
    # the traits.
    carried: Floats | None = None

    @classmethod
    def of_keys(
        cls, keys: Floats, is_key: bool, second_order: tuple[Hashable, ...] = ()
    ) -> "NamedStructure":
        """Build the structure of a model that has these keys, but no markers or labels."""
        n_items, n_traits = keys.shape
        markers = np.zeros((n_items + n_traits, n_traits + len(second_order)))
        return cls(keys, is_key, markers, second_order)

    def of_traits(self, traits: NDArray[np.intp]) -> "NamedStructure":
        """Keep the keys and markers of some traits only. There must be no second-order factors."""
        rows = np.concatenate([np.arange(len(self.keys)), len(self.keys) + traits])
        return self._replace(
            keys=self.keys[:, traits],
            markers=self.markers[np.ix_(rows, traits)],
            carried=None if self.carried is None else self.carried[:, [0, *(1 + traits)]],
        )

    @property
    def is_signed(self) -> Marks:
        """Which traits' keys state their signs (K,): a fit's, and those with a reversed item."""
        return ((self.keys.min(axis=0) < 0) & self.is_key) | (self.carried is not None)

    @property
    def directions(self) -> Floats:
        """Weights (J, K) with which each trait's slopes are to have a positive sum.

        They are the signs of the trait's marker items if it has any, and otherwise its keys. If
        the model was a fit, they are that fit's signs for the items of the key, or without any
        such for all items.
        """
        markers, signs = self.markers[: len(self.keys), : self.keys.shape[1]], self.keys
        if self.carried is not None:
            signs = self.carried[:, 1:] * np.where(self.keys.any(axis=0), self.keys != 0, True)
        return np.where(markers.any(axis=0), markers, signs)


@dataclass(frozen=True)
class ParameterTable:
    """A model without its estimates. The blocks have the shapes of `Parameters.blocks`."""

    kinds: ItemKinds
    roles: tuple[Role, ...]
    statuses: Blocks
    # What a fixed parameter is fixed at. For a free correlation it is the centre of any prior. An
    # intercept has NaN unless it is fixed. In `dif` a value is that of the group's whole slope or
    # intercept (the shared value plus the effect), and NaN leaves a fixed effect at zero.
    values: Blocks
    # Numbers from 1, or 0 for none. Estimated parameters with one label are equal, except that a
    # slope keeps its sign. In `dif` a label too is that of the group's whole slope or intercept.
    labels: Blocks
    n_outcomes: int = 0
    # If this is false, the factors' moments are themselves the parameters, and have an M-step in
    # closed form. Their estimated covariances then include what the covariates explain, and only
    # the fixed ones are residual correlations; see `FactorModel.is_whole`.
    is_structured: bool = False
    # The prior on the correlations counts as this many respondents for each real respondent.
    prior_weight: float = 0.0
    min_loading: float = 0.0  # a penalised slope is zero if it is smaller, standardised
    named: NamedStructure | None = None

    @classmethod
    def from_pattern(
        cls, kinds: ItemKinds, pattern: Floats, covariance: Floats | None = None
    ) -> "ParameterTable":
        """Build the table of one group of traits from a user's `pattern` of slopes, shape (J, K).

        A slope is fixed at zero where the pattern has 0, free where it has 1, and penalised where
        it has NaN. The means are fixed at zero. If a `covariance` is given, the factors' variances
        and correlations are fixed at it. Otherwise the variances are one, and the correlations
        free.
        """
        n_items, k = pattern.shape
        identity = np.eye(k)
        covariance_statuses = np.full((1, k, k), FIXED)
        if covariance is None:
            covariance_statuses[0, identity == 0] = FREE
        statuses = {
            "loadings": np.where(np.isnan(pattern), PENALISED, np.where(pattern == 1, FREE, FIXED)),
            "intercepts": np.where(kinds.is_estimated, FREE, FIXED),
            "means": np.full((1, k), FIXED),
            "covariances": covariance_statuses,
            "dif": np.full((1, n_items, k + 1 + kinds.row_length), FIXED),
            "shares": np.full((1, 0), FIXED),
            "regression": np.full((1, 0, k), FIXED),
            "second_order": np.full((1, k, k), FIXED),
            "paths": np.full((1, k, k), FIXED),
        }
        values = {name: np.zeros(block.shape) for name, block in statuses.items()}
        values["intercepts"][:] = np.nan
        values["dif"][:] = np.nan
        if covariance is None:
            values["covariances"][0] = identity
        else:
            values["covariances"][0] = np.where(identity, covariance, as_correlations(covariance))
        labels = {name: np.zeros(block.shape, np.int32) for name, block in statuses.items()}
        return cls(kinds, ("trait",) * k, statuses, values, labels)

    @classmethod
    def exploratory(cls, kinds: ItemKinds, n_factors: int) -> "ParameterTable":
        """Build the one-group table with every slope penalised and every correlation free."""
        return cls.from_pattern(kinds, np.full((len(kinds.types), n_factors), np.nan))

    @property
    def n_factors(self) -> int:
        """The number K of factors of all roles."""
        return len(self.roles)

    @property
    def n_variables(self) -> int:
        """The number V of factors, second-order factors and outcomes together."""
        return self.statuses["means"].shape[1]

    @property
    def n_groups(self) -> int:
        """The number of groups, which is one in a model without any."""
        return len(self.statuses["means"])

    @property
    def n_terms(self) -> int:
        """The number of covariate columns that have an estimated effect on some variable."""
        return int(self.statuses["regression"].any(axis=(0, 2)).sum())

    def having(self, role: Role) -> NDArray[np.intp]:
        """The indices of the factors that have this role."""
        return np.flatnonzero(np.array(self.roles) == role)

    @property
    def shown_variables(self) -> NDArray[np.intp]:
        """The indices of the variables that users see, which are all but a style and the facets."""
        hidden = np.concatenate([self.having("style"), self.having("facet")])
        return np.delete(np.arange(self.n_variables), hidden)

    @property
    def second_order_variables(self) -> slice:
        """The positions of the second-order factors among the variables."""
        return slice(self.n_factors, self.n_variables - self.n_outcomes)

    def is_present(self, block: str) -> Marks:
        """A mask of the parameters of a block that are estimated, or fixed at a non-zero value."""
        return (self.statuses[block] != FIXED) | (np.nan_to_num(self.values[block]) != 0)

    def in_any_group(self, block: str) -> Marks:
        """A mask of a block's entries that are not fixed at zero in at least one group.

        The block's first axis must be that of the groups, and the mask lacks that axis.
        """
        return in_any_group(self.is_present(block))

    @property
    def has_general(self) -> bool:
        """Whether the first factor is a general one."""
        return "general" in self.roles

    @property
    def has_regressions(self) -> bool:
        """Whether there are outcomes, or any variable is regressed on more than covariates."""
        return bool(self.n_outcomes or self.is_present("paths").any())

    @cached_property
    def is_related(self) -> Marks:
        """Which pairs of variables can correlate in the reference group, given the covariates.

        Two variables can if they have a common ancestor, or ancestors whose residuals may covary.
        Ancestors are reached by paths and second-order loadings, and include the variable itself.
        The shape is (V, V).
        """
        n = self.n_variables
        has_parent = self.is_present("paths")[0] | self.is_present("second_order")[0]
        has_ancestor = has_parent | np.eye(n, dtype=bool)
        if has_ancestor.sum() > n:
            # Each squaring doubles the length of the chains that are followed.
            for _ in range(n.bit_length()):
                has_ancestor = has_ancestor @ has_ancestor
        return has_ancestor @ self.is_present("covariances")[0] @ has_ancestor.T

    def general_factor(self, parameters: Parameters) -> int | None:
        """The index of the general factor, or None if there is none.

        That is the factor that was asked to be general, or one that is so by a bifactor pattern in
        a model that is not exploratory. Such a one is uncorrelated with every other trait, loads on
        at least half of the items of each, and loads on three quarters of all items that have a
        slope. An ordinary factor with many cross-loadings can meet the first two conditions. A
        weak loading counts only if the pattern asks for it. Of several candidates, that with the
        most items is taken.
        """
        n_traits = parameters.n_traits
        if self.has_general:
            return 0
        if self.is_exploratory or n_traits < 2:
            return None
        sizes = np.abs(parameters.traits.standardized)
        # The lasso leaves a tiny slope almost everywhere, which makes no factor general.
        has_slope = sizes > np.where(self.penalised[:, :n_traits], DEFAULT.weak_loading, 0)
        n_items_by_trait = has_slope.sum(axis=0)
        n_common_items = has_slope.astype(int).T @ has_slope
        covers_half = 2 * n_common_items >= n_items_by_trait  # the row covers half of the column
        is_uncorrelated = ~self.is_related[:n_traits, :n_traits]
        spans_all_others = (is_uncorrelated & covers_half).sum(axis=1) == n_traits - 1
        is_broad = 4 * n_items_by_trait >= 3 * has_slope.any(axis=1).sum()
        candidates = np.flatnonzero(is_broad & spans_all_others)
        if not len(candidates):
            return None
        return int(candidates[n_items_by_trait[candidates].argmax()])

    @property
    def prior_share(self) -> float:
        """The weight of the correlations' prior, as a share of that of the prior and the data."""
        return self.prior_weight / (1 + self.prior_weight)

    @property
    def facets(self) -> Members:
        """A mask of the items that belong to each facet, shape (J, F)."""
        return self.is_present("loadings")[:, self.having("facet")]

    @cached_property
    def penalised(self) -> Marks:
        """A mask of the slopes that the data may set to zero, shape (J, K)."""
        return self.statuses["loadings"] == PENALISED

    @cached_property
    def free(self) -> Marks:
        """A mask of the slopes that are always estimated and are tied to no other, shape (J, K)."""
        return (self.statuses["loadings"] == FREE) & ~self.tied

    @cached_property
    def tied(self) -> Marks:
        """A mask of the estimated slopes that are tied to others, by status or label; (J, K)."""
        return (self.statuses["loadings"] == TIED) | (self.shared_labels["loadings"] > 0)

    @cached_property
    def ties(self) -> list[tuple[NDArray[np.intp], ...]]:
        """The sets of slopes that share one absolute value, each as indices (items, factors).

        A set is either all slopes of one factor with the status TIED, or all with one label.
        """
        has_tied_status = self.statuses["loadings"] == TIED
        # These are negative, so that they differ from all labels.
        factor_keys = -1 - np.arange(self.n_factors)
        keys = np.where(has_tied_status, factor_keys, self.shared_labels["loadings"])
        return [np.nonzero(keys == key) for key in np.unique(keys[self.tied])]

    @cached_property
    def shared_labels(self) -> Blocks:
        """The labels that join two or more estimated parameters, with 0 in place of all others."""
        if self.named is None or not self.named.labels:
            return self.labels
        estimated_labels = {
            name: labels * (self.statuses[name] != FIXED) for name, labels in self.labels.items()
        }
        # A covariance stands in two places, but is one parameter.
        counted = estimated_labels | {"covariances": np.tril(estimated_labels["covariances"])}
        counts = np.bincount(np.concatenate([labels.ravel() for labels in counted.values()]))
        return {name: labels * (counts[labels] > 1) for name, labels in estimated_labels.items()}

    @property
    def stated_means(self) -> Marks:
        """A mask of the means that have a label, shape (G, V).

        A named model gives a label to each mean that it fixes, which tells those from the means
        that are fixed by default.
        """
        return self.labels["means"] > 0

    @cached_property
    def by_group(self) -> Marks:
        """A mask of the effects for which the model states a label or a value; (G, J, K + C).

        Such an entry says what the slope or intercept is in that group, and the effect is whatever
        leads there from the shared value.
        """
        return (self.labels["dif"] > 0) | ~np.isnan(self.values["dif"])

    @cached_property
    def effect_statuses(self) -> NDArray:
        """The statuses of `dif`, with FIXED for the effects that have a stated label or value."""
        return self.statuses["dif"] * ~self.by_group

    @cached_property
    def constrained_items(self) -> Marks:
        """Which items have a fixed or tied intercept, or a label or value for one group; (J,)."""
        is_fixed = ~np.isnan(self.values["intercepts"])
        is_tied = self.shared_labels["intercepts"] > 0
        return (is_fixed | is_tied).any(axis=1) | self.by_group.any(axis=(0, 2))

    @property
    def banked(self) -> Marks:
        """Which items have the parameters of a bank, shape (J,)."""
        if self.named is None or self.named.banked is None:
            return np.zeros(len(self.kinds.types), bool)
        return self.named.banked

    @property
    def wholly_fixed(self) -> Marks:
        """Which items have all their slopes and intercepts fixed, and so set a scale; (J,)."""
        statuses = np.hstack([self.statuses["loadings"], self.statuses["intercepts"]])
        return np.asarray(~statuses.any(axis=1) & ~self.by_group.any(axis=(0, 2)))

    @property
    def fixes_items(self) -> bool:
        """Whether the items have any constraint other than zeros and equal slopes."""
        return bool(self.constrained_items.any() or self.values["loadings"].any())

    @property
    def pattern(self) -> Floats:
        """The slopes as a user's pattern: 0 for a fixed zero, NaN if penalised, and otherwise 1."""
        return np.where(self.penalised, np.nan, self.is_present("loadings"))

    @property
    def is_exploratory(self) -> bool:
        """Whether all the traits' slopes are penalised."""
        return bool(self.penalised[:, self.having("trait")].all())

    @property
    def covariance_values(self) -> Floats:
        """The table's values for the reference group's K factors, as a covariance matrix.

        The table holds variances on the diagonal and correlations off it, which are scaled here.
        """
        values = self.values["covariances"][0, : self.n_factors, : self.n_factors]
        deviations = np.sqrt(diagonals(values))
        return np.where(np.eye(len(values)), values, values * outer_products(deviations))

    @cached_property
    def fixed_covariance(self) -> Floats | None:
        """The reference group's covariance matrix (K, K) if the table fixes it, or else None.

        It counts as fixed if no correlation between factors is estimated, and no factor depends on
        another variable by a path or a second-order loading.
        """
        k = self.n_factors
        is_estimated = np.triu(self.statuses["covariances"][0, :k, :k], 1).any()
        has_parents = (self.is_present("paths") | self.is_present("second_order"))[0, :k].any()
        return None if is_estimated or has_parents else self.covariance_values

    @property
    def is_orthogonal(self) -> bool:
        """Whether the reference group's factor covariance is fixed at the identity."""
        fixed = self.fixed_covariance
        return fixed is not None and np.array_equal(fixed, np.eye(self.n_factors))

    def with_statuses(self, **statuses: NDArray) -> "ParameterTable":
        """Return a copy with new arrays of statuses for the blocks that the keywords name."""
        return replace(self, statuses=self.statuses | statuses)

    def deciding(self, block: str, where: Marks | bool, status: int) -> "ParameterTable":
        """Return a copy in which a block's penalised parameters in the mask `where` have `status`.

        Parameters that are not penalised keep their status.
        """
        old_statuses = self.statuses[block]
        new_statuses = np.where((old_statuses == PENALISED) & where, status, old_statuses)
        return self.with_statuses(**{block: new_statuses})

    def with_zeros_of(self, block: str, estimates: Floats) -> "ParameterTable":
        """Free a block's penalised parameters, but fix those whose `estimates` are zero."""
        return self.deciding(block, estimates != 0, FREE).deciding(block, True, FIXED)

    def with_choices_of(self, parameters: Parameters) -> "ParameterTable":
        """Close the choice of slopes and effects: those that the `parameters` have are free."""
        with_slopes = self.with_zeros_of("loadings", parameters.loadings)
        return with_slopes.with_zeros_of("dif", parameters.dif)

    def has_model_of(self, other: "ParameterTable") -> bool:
        """Whether both have the same statuses, values, labels and prior on the correlations."""
        columns = (self.statuses, self.values, self.labels)
        other_columns = (other.statuses, other.values, other.labels)
        return self.prior_weight == other.prior_weight and all(
            np.array_equal(blocks[name], other_blocks[name], equal_nan=True)
            for blocks, other_blocks in zip(columns, other_columns, strict=True)
            for name in blocks
        )

    def changed(self, change: Callable[[Blocks], Blocks], **fields: object) -> "ParameterTable":
        """Return a copy with `change` applied to the statuses, the values and the labels alike.

        Any keywords give new values for other fields.
        """
        columns = {name: change(getattr(self, name)) for name in ("statuses", "values", "labels")}
        return replace(self, **columns, **fields)  # type: ignore[arg-type]

    def with_factors(self, role: Role, statuses: NDArray) -> "ParameterTable":
        """Add a factor with this role for each column of the slopes' `statuses`, shape (J, n_new).

        In every group the new factors are fixed at mean zero and variance one, and uncorrelated
        with all others. They are placed after the existing factors of their role.
        """
        n_new = statuses.shape[1]
        first, roles = insertion_point(role, self.roles, n_new)
        # The inserted zeros mean FIXED, a value of zero and no label.
        table = self.changed(lambda blocks: with_factors(blocks, first, n_new), roles=roles)
        new_factors = np.arange(first, first + n_new)
        table.statuses["loadings"][:, new_factors] = statuses
        table.values["covariances"][:, new_factors, new_factors] = 1
        table.values["dif"][:, :, new_factors] = np.nan
        return table

    def with_factor(self, role: Role, status: int) -> "ParameterTable":
        """Add one standard, uncorrelated factor, on which all items' slopes have this `status`."""
        return self.with_factors(role, np.full((len(self.kinds.types), 1), status))

    def with_facets(self, members: Members) -> "ParameterTable":
        """Add a facet for each column of the mask `members` (J, F), with slopes for its items.

        Two items identify only one slope, so the slopes of a facet with two items are tied. A
        facet's mean in a group after the first is penalised: it is in the model if the data need
        it. Its variance is one in every group, as a few items hardly tell it from their slopes.
        """
        if not members.size:
            return self
        status_by_facet = np.where(members.sum(axis=0) == 2, TIED, FREE)
        table = self.with_factors("facet", np.where(members, status_by_facet, FIXED))
        table.statuses["means"][1:, self.n_factors : table.n_factors] = PENALISED
        return table

    def with_general_factor(self) -> "ParameterTable":
        """Build a bifactor table from this one's pattern of slopes, with all factors uncorrelated.

        The slopes on the added general factor are penalised if any others are, and otherwise free.
        """
        table = self.from_pattern(self.kinds, self.pattern, np.eye(self.n_factors))
        return table.with_factor("general", PENALISED if self.penalised.any() else FREE)

    def with_variables(self, n_second_order: int, n_outcomes: int) -> "ParameterTable":
        """Add second-order factors and then outcomes, after the existing variables.

        The second-order factors are fixed at mean zero and variance one. The outcomes' means and
        variances are free. Nothing relates the new variables to the others yet.
        """
        first, n_new = self.n_variables, n_second_order + n_outcomes
        table = self.changed(
            lambda blocks: with_zeros(blocks, first, n_new, ("variable",)), n_outcomes=n_outcomes
        )
        new = np.arange(first, first + n_new)
        table.values["covariances"][:, new, new] = 1
        outcomes = new[n_second_order:]
        table.statuses["means"][:, outcomes] = FREE
        table.statuses["covariances"][:, outcomes, outcomes] = FREE
        return table

    def with_careless_classes(self) -> "ParameterTable":
        """Add penalised shares of careless respondents to every group.

        One class answers at random. There is also one for each category of the most common scale,
        whose members give that answer throughout.
        """
        shape = self.n_groups, 1 + self.kinds.modal_n_categories
        return self._with_block("shares", np.full(shape, PENALISED))

    def without_careless_classes(self) -> "ParameterTable":
        """Drop the careless classes, which leaves the model of the attentive respondents."""
        return self._with_block("shares", np.full((self.n_groups, 0), FIXED))

    def with_covariates(self, n_terms: int) -> "ParameterTable":
        """Regress the traits and any general factor on `n_terms` covariates.

        Each effect is tied to be the same in all groups.
        """
        statuses = np.full((self.n_groups, n_terms, self.n_variables), FIXED)
        statuses[:, :, np.flatnonzero(np.isin(self.roles, ("general", "trait")))] = TIED
        return self._with_block("regression", statuses)

    def _with_block(self, name: str, statuses: NDArray) -> "ParameterTable":
        """Replace a block by one of any shape with these statuses, zero values and no labels."""
        return replace(
            self,
            statuses=self.statuses | {name: statuses},
            values=self.values | {name: np.zeros(statuses.shape)},
            labels=self.labels | {name: np.zeros(statuses.shape, np.int32)},
        )

    def in_groups(self, n_groups: int, may_differ: Marks) -> "ParameterTable":
        """Extend a one-group table to `n_groups` groups, of which the first is the reference.

        In each later group the means are free, and so are the variances and all covariances that
        the first group does not fix at zero. The items in the mask `may_differ` (J,) have penalised
        effects there, except on tied slopes.
        """
        table = self.changed(lambda blocks: take_along(blocks, "group", [0] * n_groups))
        statuses = table.statuses
        statuses["means"][1:] = FREE
        statuses["covariances"][1:, self.values["covariances"][0] != 0] = FREE
        table.values["covariances"][1:] *= np.eye(self.n_variables)
        statuses["dif"][1:, may_differ] = PENALISED
        slope_effects = statuses["dif"][:, :, : self.n_factors]  # a view
        slope_effects[:, self.tied] = FIXED
        return table

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> "ParameterTable":
        """The table whose factor i is this one's factor `order[i]` times `signs[i]`."""
        return replace(
            self,
            roles=tuple(self.roles[k] for k in order),
            statuses=reorder_factors(self.statuses, order),
            values=reorder_factors(self.values, order, signs),
            labels=reorder_factors(self.labels, order),
        )

    def of_answers(self) -> "ParameterTable":
        """The table of the answers alone, without covariates, outcomes and `:=` definitions.

        If any factor is regressed on another variable, the paths and any second-order factors are
        dropped too, and free correlations among all traits take their place.
        """
        n_latent = self.n_variables - self.n_outcomes
        has_paths = self.is_present("paths")[:, :n_latent].any()
        kept_variables = np.arange(self.n_factors if has_paths else n_latent)
        named = None if self.named is None else self.named._replace(definitions=())

        def without_observed(blocks: Blocks) -> Blocks:
            """Cut the factors' blocks down to the kept variables, and to no covariates."""
            factor_blocks = {name: blocks[name] for name in FACTOR_BLOCKS}
            factor_blocks = take_along(factor_blocks, "variable", kept_variables)
            return blocks | take_along(factor_blocks, "covariate", [])

        table = self.changed(without_observed, n_outcomes=0, named=named)
        if has_paths:
            is_trait = np.array(self.roles) == "trait"
            is_trait_pair = np.outer(is_trait, is_trait) & ~np.eye(self.n_factors, dtype=bool)
            # Zero means FIXED, a value of zero and no label.
            for column in (table.statuses, table.values, table.labels):
                column["paths"][:] = 0
                column["covariances"][:, is_trait_pair] = 0
            table.statuses["covariances"][:, is_trait_pair] = FREE
        return table
