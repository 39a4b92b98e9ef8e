"""One point in a model's parameter space: the values of all its parameters.

Shapes use J items, K factors, C categories at most, G groups, P covariates, O outcomes and F
facets. A respondent's factors are θ, and an item's linear predictor is η = aᵀθ, where the slopes a
are its row of `loadings`. An "effect" is what a group adds to an item's parameter (DIF).

Each factor has a role. The order is any general factor, the traits, any style (acquiescence), and
any facets, which are narrow factors of a few items each. All but the facets are "dense".
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.special import expit

from pybjme._families.kinds import ItemKinds
from pybjme._kernels.cell import tabulate
from pybjme._kernels.lanes import PICKED_FROM
from pybjme._kernels.layout import Floats, ItemTable, NodeCounts, NormalPrior, hermite_rules
from pybjme._model.blocks import (
    BLOCKS,
    FACTOR_BLOCKS,
    Blocks,
    Role,
    insertion_point,
    reorder_factors,
    take_along,
    with_factors,
)
from pybjme._model.factor_model import FactorModel, ObservedMoments
from pybjme._model.normal import NormalRegression, as_correlations, outer_products


@dataclass(frozen=True)
class Parameters:
    """The values of all parameter blocks: the items' in fields, and the factors' in `factors`.

    The first group is the reference, and a model without groups has only that one.
    """

    kinds: ItemKinds
    roles: tuple[Role, ...]  # of the K factors
    loadings: Floats  # (J, K)
    intercepts: Floats  # (J, C − 1); entries past an item's last are ignored
    dif: Floats  # (G, J, K + C): what a group adds to an item's slopes, its η and its intercepts
    shares: Floats  # (G, classes): of careless respondents; see `_integration/careless.py`
    factors: FactorModel
    # What factors that were dropped from this model, as by `traits`, add to the variance of each η.
    other_variance: Floats | float = 0.0

    @classmethod
    def plain(
        cls, loadings: Floats, intercepts: Floats, kinds: ItemKinds, covariance: Floats
    ) -> Self:
        """Build a one-group model of traits with zero means, in which nobody is careless."""
        n_items, k = loadings.shape
        dif, shares = np.zeros((1, n_items, k + 1 + intercepts.shape[1])), np.zeros((1, 0))
        factors = FactorModel.saturated(np.zeros((1, k)), covariance[None])
        return cls(kinds, ("trait",) * k, loadings, intercepts, dif, shares, factors)

    @classmethod
    def graded(
        cls,
        loadings: Floats,
        intercepts: Floats,
        n_categories: NDArray[np.int64],
        covariance: Floats,
    ) -> Self:
        """Build the paper's model: graded items, and one group of traits with zero means."""
        return cls.plain(loadings, intercepts, ItemKinds.graded(n_categories), covariance)

    @cached_property
    def blocks(self) -> Blocks:
        """All arrays of parameters, the items' and the factors', by the name of their block."""
        return {
            name: getattr(self.factors if name in FACTOR_BLOCKS else self, name) for name in BLOCKS
        }

    def with_blocks(self, blocks: Blocks, roles: tuple[Role, ...] | None = None) -> Self:
        """Return a copy with new values for some or all blocks.

        `roles` is needed if the new blocks have a different set or order of factors.
        """
        if not roles:
            roles = self.roles
        factors = self.factors
        factor_blocks = {name: blocks[name] for name in FACTOR_BLOCKS if name in blocks}
        if factor_blocks:
            factors = factors.with_blocks(factor_blocks, n_factors=len(roles))
        fields: Any = {name: blocks[name] for name in blocks if name not in FACTOR_BLOCKS}
        return replace(self, **fields, roles=roles, factors=factors)

    @property
    def prior(self) -> NormalRegression:
        """The factors' marginal distribution in each group, not conditioned on any covariates."""
        return self.factors.marginal

    @property
    def conditional(self) -> NormalRegression:
        """The factors' distribution in each group, given a respondent's covariates and outcomes."""
        return self.factors.conditional

    @cached_property
    def normal(self) -> NormalPrior:
        """The first group's conditional prior as the kernels take it: mean, precision, slopes."""
        prior = self.conditional
        mean = np.ascontiguousarray(prior.means[0])
        slopes = np.ascontiguousarray(prior.slopes[0])
        return NormalPrior.of(mean, prior.precisions[0], slopes)

    @property
    def regression(self) -> Floats:
        """The slopes of the first group's factors on the covariates and outcomes; (P + O, K)."""
        return self.conditional.slopes[0]

    @property
    def observed(self) -> ObservedMoments | None:
        """The moments of the covariates and outcomes, if there are any."""
        return self.factors.observed

    def with_observed(self, moments: ObservedMoments | None) -> Self:
        """Return a copy with a saturated model of the factors, and these covariates' `moments`.

        The factors keep their marginal means and covariances, but lose any paths, second-order
        factors and outcomes. The covariates' effects are zero. With None there are no covariates.
        """
        effects = None if moments is None else np.zeros((*moments.means.shape, self.n_factors))
        factors = FactorModel.saturated(self.prior.means, self.covariances, effects, moments)
        return replace(self, factors=factors)

    @property
    def n_factors(self) -> int:
        """The number K of factors of all roles, which is the number of columns of `loadings`."""
        return len(self.roles)

    @property
    def n_traits(self) -> int:
        """The number of factors that users see: the traits, and any general factor."""
        return self.roles.count("general") + self.roles.count("trait")

    @property
    def n_dense(self) -> int:
        """The number of factors that are not facets. They come first."""
        return self.n_factors - self.roles.count("facet")

    @property
    def has_facets(self) -> bool:
        """Whether any factor is a facet."""
        return "facet" in self.roles

    @property
    def n_dimensions(self) -> int:
        """The dimension of the integral over θ: the dense factors, and one for all facets."""
        if self.has_facets:
            return self.n_dense + 1
        return self.n_dense

    @property
    def acquiescence_slope(self) -> float:
        """The first item's slope on the style factor, whose slopes are tied; zero without one."""
        return float(self.loadings[0, self.roles.index("style")]) if "style" in self.roles else 0.0

    @cached_property
    def traits(self) -> Self:
        """The model with only the factors that users see: the traits and any general factor.

        What the dropped factors add to the variance of η goes into `other_variance`, so that the
        standardised loadings stay the same.
        """
        kept = self.reordered(np.arange(self.n_traits), np.ones(self.n_traits))
        other_variance = self.other_variance + self.eta_variance - kept.eta_variance
        return replace(kept, other_variance=other_variance)

    @property
    def in_use(self) -> NDArray[np.bool_]:
        """Which factors have a slope that is not zero, shape (K,)."""
        return np.asarray(self.loadings.any(axis=0))

    @property
    def n_groups(self) -> int:
        """The number of groups, which is one in a model without any."""
        return len(self.dif)

    @property
    def dif_possible(self) -> NDArray[np.bool_]:
        """A mask of the effects that a group can have on each item, shape (J, K + C).

        A slope can have one if its shared value is not zero. The shift of η is possible for any
        item with an intercept. A single intercept can have one only if the item has several, as it
        would otherwise repeat the shift.
        """
        is_one_of_several = self.has_intercept & (self.n_categories[:, None] > 2)
        return np.column_stack([self.loadings != 0, self.has_intercept[:, 0], is_one_of_several])

    @cached_property
    def effect_directions(self) -> Floats:
        """The Jacobian of each item's slopes and intercepts in its effects; (J, K + C − 1, K + C).

        An effect on a slope or an intercept moves just that value. The shift of η, in column K,
        moves all of the item's intercepts by its family's `eta_multiples`.
        """
        n_items, k = self.loadings.shape
        n_values = self.n_factors + self.intercepts.shape[1]
        without_shift = np.insert(np.eye(n_values), k, 0, axis=1)
        directions = np.tile(without_shift, (n_items, 1, 1))
        directions[:, k:, k] = self.kinds.eta_multiples * self.has_intercept
        return directions

    def in_groups(self, n_groups: int) -> Self:
        """Repeat the first group's parameters in `n_groups` groups. There must be no covariates."""
        return self.with_blocks(take_along(self.blocks, "group", [0] * n_groups))

    def group_of(self, group: int) -> int:
        """The index of a respondent's group in this model: 0 if the model pools the groups."""
        return group if self.n_groups > 1 else 0

    def of_group(self, group: int) -> Self:
        """The one-group model that holds in a group, with its effects added to the items.

        Its factors have that group's means and covariances, and so need not be standardised.
        """
        return self if self.n_groups == 1 else self._group_models[group]

    @cached_property
    def _group_models(self) -> list[Self]:
        """A one-group model for each group, with its items, factors and careless shares."""
        slopes, intercepts = np.split(self.item_values_by_group, [self.n_factors], axis=2)
        no_effects = self.dif[:1]  # the reference group has none
        return [
            type(self)(
                self.kinds,
                self.roles,
                slopes[g].copy(),
                intercepts[g].copy(),
                no_effects,
                self.shares[g : g + 1],
                self._group_factors(g),
                self.other_variance,
            )
            for g in range(self.n_groups)
        ]

    def _group_factors(self, group: int) -> FactorModel:
        """The model of the factors in one group alone.

        A model that is not saturated and has covariates or outcomes keeps its structure. Any other
        becomes a saturated model with the group's moments.
        """
        rows = slice(group, group + 1)
        observed = self.observed
        if observed is not None:
            is_saturated = self.factors.is_whole is True  # it can also be False, or a mask
            if not is_saturated:
                return self.factors.of_groups(rows)
            observed = ObservedMoments(observed.means[rows], observed.covariances[rows])
        prior = self.prior
        return FactorModel.saturated(
            prior.means[rows], prior.covariances[rows], self.conditional.slopes[rows], observed
        )

    @property
    def item_values_by_group(self) -> Floats:
        """Each group's slopes and then intercepts, with its effects added; (G, J, K + C − 1)."""
        k = self.n_factors
        slope_effects, eta_shifts, intercept_effects = np.split(self.dif, [k, k + 1], axis=2)
        intercepts = self.intercepts + eta_shifts * self.kinds.eta_multiples + intercept_effects
        return np.concatenate([self.loadings + slope_effects, intercepts], axis=2)

    @cached_property
    def has_slope(self) -> NDArray[np.bool_]:
        """A mask of the slopes that have a non-zero shared value or group effect; shape (J, K)."""
        return (self.loadings != 0) | self.dif[:, :, : self.n_factors].any(axis=0)

    def pooled(self, sizes: Floats) -> Self:
        """Merge the groups into one, which has the shared item parameters and no covariates.

        The factors get the mean and covariance (within plus between groups) of the mixture of the
        groups, which are weighted by their `sizes` (G,).
        """
        mean = np.average(self.prior.means, axis=0, weights=sizes)
        moments = self.covariances + outer_products(self.prior.means - mean)
        return self.with_covariance(np.average(moments, axis=0, weights=sizes), mean)

    @property
    def n_categories(self) -> NDArray[np.int64]:
        """The number of categories of each item, shape (J,)."""
        return self.kinds.n_categories

    @property
    def has_intercept(self) -> NDArray[np.bool_]:
        """Which entries of `intercepts` are parameters, shape (J, C − 1)."""
        return self.kinds.has_intercept(self.intercepts.shape[1])

    @property
    def is_estimated_threshold(self) -> NDArray[np.bool_]:
        """Which entries of `intercepts` are estimates, other than of a lower asymptote."""
        return self.kinds.is_estimated & ~self.kinds.is_asymptote

    @property
    def asymptotes(self) -> Floats:
        """Each item's lower asymptote c, which is zero without guessing; shape (J,)."""
        return (expit(self.intercepts) * self.kinds.is_asymptote).sum(axis=1)

    @property
    def shown_asymptotes(self) -> Floats:
        """The `asymptotes`, with a fixed one as it was given and not by way of its logit; (J,)."""
        prior = self.kinds.asymptote_prior
        return np.where(prior.is_fixed, prior.modes, self.asymptotes)

    @property
    def covariances(self) -> Floats:
        """The factors' covariance in each group, shape (G, K, K)."""
        return self.prior.covariances

    @property
    def covariance(self) -> Floats:
        """The factor covariance in the reference group, shape (K, K)."""
        return self.covariances[0]

    @cached_property
    def correlations(self) -> Floats:
        """The factor correlations in the reference group, shape (K, K)."""
        return as_correlations(self.covariance)

    @cached_property
    def eta_variance(self) -> Floats:
        """The variance aᵀΣa of each item's η in the reference group, shape (J,)."""
        return ((self.loadings @ self.covariance) * self.loadings).sum(axis=1)

    def posterior_covariance(self, information: Floats) -> Floats:
        """The covariance (K, K) of θ in the reference group, after answers to the items.

        They carry this `information` (J,) about each item's η. It is (Σ⁻¹ + Σⱼ Iⱼ aⱼaⱼᵀ)⁻¹.
        """
        from_answers = (self.loadings.T * information) @ self.loadings
        return np.linalg.inv(self.prior.precisions[0] + from_answers)

    @cached_property
    def response_scale(self) -> Floats:
        """The standard deviation of each item's latent response, shape (J,).

        The latent response is η, plus what any dropped factors add, plus the normal error that acts
        as the item's family does. That error can depend on where the respondents are on the item.
        """
        variance = self.eta_variance + self.other_variance
        eta_means = self.loadings @ self.prior.means[0]
        at_means = self.intercepts + eta_means[:, None] * self.kinds.eta_multiples
        return np.sqrt(self.kinds.residual_scale(variance, at_means) ** 2 + variance)

    @property
    def communalities(self) -> Floats:
        """The share of each item's latent response variance that is due to η, shape (J,)."""
        return self.eta_variance / self.response_scale**2

    @property
    def standardized(self) -> Floats:
        """Loadings of unit-variance factors on unit-variance latent responses, shape (J, K)."""
        return self.loadings * np.sqrt(np.diag(self.covariance)) / self.response_scale[:, None]

    @property
    def residual_loadings(self) -> Floats:
        """The facets' loadings on what the other factors leave of each item, shape (J, F).

        With λ the standardised loading on a facet and h² the communality, that is
        λ / √(1 − h² + λ²).
        """
        facet_loadings = self.standardized[:, self.n_dense :]
        return facet_loadings / np.sqrt(1 - self.communalities[:, None] + facet_loadings**2)

    @property
    def explained(self) -> Floats:
        """The variance that each factor explains, as psych shares it out; shape (K,).

        It is the diagonal of Φ ΛᵀΛ, with Φ the factor correlations and Λ the standardised loadings.
        The entries add up to the sum of the communalities.
        """
        return (self.correlations * (self.standardized.T @ self.standardized)).sum(axis=0)

    def probabilities(self, theta: Floats) -> Floats:
        """The probability of every category of every item at `theta` (n, K); shape (n, J, C).

        It is zero past an item's last category. The groups' effects are not applied.
        """
        return self.kinds.probabilities(theta @ self.loadings.T, self.intercepts)

    def expected_answers(self, j: int, eta: Floats) -> Floats:
        """Item j's expected category number, counted from 0, at each value of its η; (n,)."""
        probabilities = self.kinds.of([j]).probabilities(eta[:, None], self.intercepts[[j]])[:, 0]
        return probabilities @ np.arange(probabilities.shape[1])

    def category_curves(self, j: int, k: int, theta: Floats) -> Floats:
        """The probabilities of item j's categories along factor k, shape (len(theta), categories).

        Factor k takes the values `theta`, and all other factors are zero.
        """
        eta = theta[:, None] * self.loadings[j, k]
        curves = self.kinds.of([j]).probabilities(eta, self.intercepts[[j]])
        return curves[:, 0, : self.n_categories[j]]

    def with_covariance(self, covariance: Floats, mean: Floats | None = None) -> Self:
        """A one-group model with the shared items, whose factors have this covariance and mean.

        The mean is zero by default. Any covariates and structure among the factors are dropped.
        """
        mean = np.zeros(self.n_factors) if mean is None else mean
        factors = FactorModel.saturated(mean[None], covariance[None])
        return replace(self, dif=self.dif[:1], shares=self.shares[:1], factors=factors)

    def restandardized(self, shift: Floats, scale: Floats) -> Self:
        """Rewrite the items so that they give the same curves for the factors (θ − shift) / scale.

        Slopes are multiplied by `scale` (K,), and aᵀ`shift` goes into the intercepts. The groups'
        effects change likewise. The model of the factors is left for the caller to change.
        """
        k = self.n_factors
        intercepts = self.intercepts + (self.loadings @ shift)[:, None] * self.kinds.eta_multiples
        dif = self.dif.copy()
        dif[:, :, k] += dif[:, :, :k] @ shift
        dif[:, :, :k] *= scale
        return replace(self, loadings=self.loadings * scale, intercepts=intercepts, dif=dif)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> Self:
        """The model whose factor i is this one's factor `order[i]` times `signs[i]`.

        Factors that are not in `order` are dropped.
        """
        roles = tuple(self.roles[k] for k in order)
        return self.with_blocks(reorder_factors(self.blocks, order, signs), roles)

    def with_factors(self, role: Role, slopes: Floats) -> Self:
        """Add a factor with this role for each column of `slopes`, shape (J, n_new).

        The new factors have mean zero and variance one, and are uncorrelated with all others. They
        are placed after the existing factors of their role.
        """
        n_new = slopes.shape[1]
        first, roles = insertion_point(role, self.roles, n_new)
        blocks = with_factors(self.blocks, first, n_new)
        new_factors = np.arange(first, first + n_new)
        blocks["loadings"][:, new_factors] = slopes
        blocks["covariances"][:, new_factors, new_factors] = 1
        return self.with_blocks(blocks, roles)

    def with_factor(self, role: Role, slopes: Floats | float) -> Self:
        """Add one standard, uncorrelated factor, with a slope for each item or one for all."""
        return self.with_factors(role, np.full(len(self.loadings), slopes, float)[:, None])

    def with_facets(self, slopes: Floats) -> Self:
        """Add a standard, uncorrelated facet for each column of `slopes`, shape (J, F)."""
        return self.with_factors("facet", slopes) if slopes.size else self

    def tabulate(self, n_nodes: NodeCounts, dtype: DTypeLike) -> tuple[ItemTable, Floats]:
        """Put the shared item parameters into the form that the compiled kernels take.

        `n_nodes` is the size of the Gauss-Hermite rule over η, for all items or for each. Returns
        the table, in the precision `dtype`, and the part of each category's log probability that
        does not depend on η, shape (J, C). The kernels leave that part out.
        """
        n_items, n_intercepts = self.intercepts.shape
        # There is a code for each of the C categories and one for a missing answer. Their number is
        # rounded up to a multiple of `PICKED_FROM`.
        n_codes = -(-(n_intercepts + 2) // PICKED_FROM) * PICKED_FROM
        kinds = self.kinds.for_kernels
        categories = np.zeros((n_items, 3, n_codes))  # rounded afterwards, so one kernel serves all
        constants = tabulate(self.intercepts, kinds, categories)  # this also fills `categories`
        categories = categories.astype(dtype, copy=False)
        loadings = self.loadings.astype(dtype, order="C")
        if self.has_facets:
            # The kernels make room for one facet an item, and would count each NaN as a further
            # one.
            np.nan_to_num(loadings[:, self.n_dense :], copy=False)
        logit_slopes = (loadings * self.kinds.logit_ranges).astype(dtype)
        n_nodes = np.full(n_items, n_nodes)
        rules = hermite_rules(n_nodes.max(), loadings.dtype)
        table = ItemTable(
            loadings, categories, kinds, n_nodes, rules, logit_slopes, self.n_dense, n_intercepts
        )
        return table, np.ascontiguousarray(constants[:, : self.n_categories.max()])
