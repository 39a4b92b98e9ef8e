"""One point in a model's parameter space."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pybjme._families.kinds import ItemKinds
from pybjme._kernels.cell import tabulate
from pybjme._kernels.lanes import PICKED_FROM
from pybjme._kernels.layout import Floats, ItemTable, NodeCounts, Normal, hermite_rules
from pybjme._model.blocks import BLOCKS, Blocks, Role, for_groups, of_factors, place_of, with_factor
from pybjme._model.paths import PathModel
from pybjme._model.prior import CovariateMoments, LatentPrior, as_correlations


@dataclass(frozen=True)
class Parameters:
    """The values of all blocks. In group g, θ has the mean X[g] B.

    The first group is the reference, and a model without groups has only that one. A respondent's
    covariates, less their means in the group, move θ by `regression`. The `covariances` include
    what that explains, so covariates change the meaning of no other block.
    """

    kinds: ItemKinds
    roles: tuple[Role, ...]  # of the K factors
    design: Floats  # X, shape (G, P): a column of ones, and one for each group after the first
    loadings: Floats  # (J, K)
    intercepts: Floats  # (J, C − 1); entries past an item's last are ignored
    coefficients: Floats  # B, shape (P, K)
    covariances: Floats  # (G, K, K)
    dif: Floats  # (G, J, K + C): what a group adds to an item's slopes, its η and its intercepts
    shares: Floats  # (G, classes): of careless respondents; see `_integration/careless.py`
    regression: Floats  # (covariates, K)
    paths: Floats  # (G, Q): those of any `path_model`, which the `conditional` prior follows
    covariates: CovariateMoments | None = None
    path_model: PathModel | None = None
    # What factors that are left out add to the variance of each η; see `traits`.
    other_variance: Floats | float = 0.0

    @classmethod
    def plain(
        cls, loadings: Floats, intercepts: Floats, kinds: ItemKinds, covariance: Floats
    ) -> Self:
        """One group, in which all factors are traits and nobody is careless."""
        j, k = loadings.shape
        prior = np.zeros((1, k)), covariance[None]
        rest = (
            np.zeros((1, j, k + 1 + intercepts.shape[1])),
            np.zeros((1, 0)),
            np.zeros((0, k)),
            np.zeros((1, 0)),
        )
        return cls(kinds, ("trait",) * k, np.ones((1, 1)), loadings, intercepts, *prior, *rest)

    @classmethod
    def graded(
        cls,
        loadings: Floats,
        intercepts: Floats,
        n_categories: NDArray[np.int64],
        covariance: Floats,
    ) -> Self:
        """The paper's model: a plain one with graded items."""
        return cls.plain(loadings, intercepts, ItemKinds.graded(n_categories), covariance)

    @property
    def blocks(self) -> Blocks:
        """The values by the name of their block."""
        return {name: getattr(self, name) for name in BLOCKS}

    def with_blocks(self, blocks: Blocks, **others: object) -> Self:
        """With other values for some or all blocks."""
        return replace(self, **blocks, **others)  # type: ignore[arg-type]

    @cached_property
    def prior(self) -> LatentPrior:
        """The factors' distribution in each group."""
        return LatentPrior(self.design @ self.coefficients, self.covariances)

    @cached_property
    def conditional(self) -> LatentPrior:
        """The same among respondents whose covariates are at their group's means."""
        if self.covariates is None:
            return self.prior
        explained = self.covariates.explained(self.regression)
        return LatentPrior(self.prior.means, self.covariances - explained)

    @property
    def normal(self) -> Normal:
        """The prior of a respondent in the first group, for the kernels."""
        prior, regression = self.conditional, np.ascontiguousarray(self.regression)
        return Normal(prior.means[0], prior.precisions[0], regression)

    @property
    def adjusted_means(self) -> Floats:
        """The groups' means at the reference group's mean covariates, shape (G, K)."""
        if self.covariates is None:
            return self.prior.means
        apart = self.covariates.means - self.covariates.means[0]
        return self.prior.means - apart @ self.regression

    def with_covariates(self, moments: CovariateMoments | None) -> Self:
        """The same items and factors, with covariates that have no effect yet, or without any."""
        n_covariates = 0 if moments is None else moments.means.shape[1]
        regression = np.zeros((n_covariates, self.n_factors))
        return replace(self, regression=regression, covariates=moments)

    @property
    def n_factors(self) -> int:
        """The columns of `loadings`."""
        return len(self.roles)

    @property
    def n_traits(self) -> int:
        """K, as users count the factors."""
        return self.roles.count("general") + self.roles.count("trait")

    @property
    def n_dense(self) -> int:
        """The factors before the facets."""
        return self.n_factors - self.roles.count("facet")

    @property
    def has_facets(self) -> bool:
        """Whether any factor is one."""
        return "facet" in self.roles

    @property
    def n_dimensions(self) -> int:
        """Those of the integral over θ, in which all facets count as one."""
        return self.n_dense + self.has_facets

    @property
    def acquiescence_slope(self) -> float:
        """Zero if there is no such factor."""
        return float(self.loadings[0, self.roles.index("style")]) if "style" in self.roles else 0.0

    @cached_property
    def traits(self) -> Self:
        """The factors that users see. The others still count in the standardised metric."""
        kept = self.reordered(np.arange(self.n_traits), np.ones(self.n_traits))
        return replace(
            kept, other_variance=self.other_variance + self.eta_variance - kept.eta_variance
        )

    @property
    def in_use(self) -> NDArray[np.bool_]:
        """Which factors are not empty, shape (K,)."""
        return np.asarray(self.loadings.any(axis=0))

    @property
    def n_groups(self) -> int:
        """G."""
        return len(self.design)

    @property
    def dif_possible(self) -> NDArray[np.bool_]:
        """The effects that can be other than zero, as the shared slope is; shape (J, K + C)."""
        is_one_of_several = self.has_intercept & (self.n_categories[:, None] > 2)
        return np.column_stack([self.loadings != 0, self.has_intercept[:, 0], is_one_of_several])

    @cached_property
    def effect_directions(self) -> Floats:
        """How each effect moves its item's slopes and intercepts, shape (J, K + C − 1, K + C)."""
        (n_items, k), n = self.loadings.shape, self.n_factors + self.intercepts.shape[1]
        directions = np.tile(np.insert(np.eye(n), k, 0, axis=1), (n_items, 1, 1))
        directions[:, k:, k] = self.kinds.eta_multiples * self.has_intercept
        return directions

    def in_groups(self, n_groups: int) -> Self:
        """The same model in each of several groups."""
        design = np.column_stack([np.ones(n_groups), np.eye(n_groups)[:, 1:]])
        return self.with_blocks(for_groups(self.blocks, n_groups), design=design)

    def with_means(self, means: Floats) -> Self:
        """With the coefficients that give the groups these means, shape (G, K)."""
        return replace(self, coefficients=np.linalg.solve(self.design, means) + 0.0)

    def group_of(self, group: int) -> int:
        """The number of a respondent's group in this model, which may pool the groups."""
        return group if self.n_groups > 1 else 0

    def of_group(self, group: int) -> Self:
        """The one-group model that holds in a group. Its factors need not be standard."""
        if self.n_groups == 1:
            return self
        own, k = self._alone(self.prior.means[group], self.covariances[group]), self.n_factors
        slopes, shifts, singly = np.hsplit(self.dif[group], [k, k + 1])
        intercepts = self.intercepts + shifts * self.kinds.eta_multiples + singly
        blocks = {"loadings": self.loadings + slopes, "intercepts": intercepts}
        blocks |= {"shares": self.shares[[group]], "regression": self.regression}
        blocks |= {"paths": self.paths[[group]]}
        moments = self.covariates and CovariateMoments(*(v[[group]] for v in self.covariates))
        return own.with_blocks(blocks, covariates=moments)

    def pooled(self, sizes: Floats) -> Self:
        """The one-group model with the shared items, and the moments of all groups together."""
        mean = np.average(self.prior.means, axis=0, weights=sizes)
        apart = self.prior.means - mean
        moments = self.covariances + apart[:, :, None] * apart[:, None]
        return self._alone(mean, np.average(moments, axis=0, weights=sizes))

    def _alone(self, mean: Floats, covariance: Floats) -> Self:
        blocks = {"coefficients": mean[None], "covariances": covariance[None], "dif": self.dif[:1]}
        blocks |= {
            "shares": self.shares[:1],
            "regression": self.regression[:0],
            "paths": self.paths[:1],
        }
        return self.with_blocks(blocks, design=np.ones((1, 1)), covariates=None)

    @property
    def n_categories(self) -> NDArray[np.int64]:
        """Of each item, shape (J,)."""
        return self.kinds.n_categories

    @property
    def has_intercept(self) -> NDArray[np.bool_]:
        """Which entries of `intercepts` are parameters, shape (J, C − 1)."""
        return self.kinds.has_intercept(self.intercepts.shape[1])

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
        """The variance of each item's η, shape (J,)."""
        return ((self.loadings @ self.covariance) * self.loadings).sum(axis=1)

    @cached_property
    def response_scale(self) -> Floats:
        """The standard deviation of each item's latent response, η plus its error; shape (J,)."""
        variance = self.eta_variance + self.other_variance
        return np.sqrt(self.kinds.residual_scale(variance, self.intercepts) ** 2 + variance)

    @property
    def communalities(self) -> Floats:
        """The share of each latent response's variance that is η's, shape (J,)."""
        return self.eta_variance / self.response_scale**2

    @property
    def standardized(self) -> Floats:
        """Loadings of unit-variance factors on unit-variance latent responses, shape (J, K)."""
        return self.loadings * np.sqrt(np.diag(self.covariance)) / self.response_scale[:, None]

    @property
    def residual_loadings(self) -> Floats:
        """The facets' loadings on what the other factors leave of each item, shape (J, F)."""
        own = self.standardized[:, self.n_dense :]
        return own / np.sqrt(1 - self.communalities[:, None] + own**2)

    @property
    def explained(self) -> Floats:
        """The communalities' sum, shared out among the factors as psych does, shape (K,)."""
        return (self.correlations * (self.standardized.T @ self.standardized)).sum(axis=0)

    def probabilities(self, theta: Floats) -> Floats:
        """P of every category at θ of shape (n, K), zero past an item's last; shape (n, J, C)."""
        return self.kinds.probabilities(theta @ self.loadings.T, self.intercepts)

    def category_curves(self, j: int, k: int, theta: Floats) -> Floats:
        """P of item j's categories at the values `theta` of factor k, shape (len(theta), Cⱼ)."""
        eta = theta[:, None] * self.loadings[j, k]
        curves = self.kinds.of([j]).probabilities(eta, self.intercepts[[j]])
        return curves[:, 0, : self.n_categories[j]]

    def with_covariance(self, covariance: Floats) -> Self:
        """The same items, and one group whose factors have this covariance."""
        return self._alone(np.zeros(self.n_factors), covariance)

    def restandardized(self, shift: Floats, scale: Floats) -> Self:
        """The same item curves for the factors (θ − shift) / scale."""
        intercepts = self.intercepts + (self.loadings @ shift)[:, None] * self.kinds.eta_multiples
        dif, k = self.dif.copy(), self.n_factors
        dif[:, :, k] += dif[:, :, :k] @ shift
        dif[:, :, :k] *= scale
        return replace(self, loadings=self.loadings * scale, intercepts=intercepts, dif=dif)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> Self:
        """The same model with the factors `order`, each multiplied by its sign."""
        roles = tuple(self.roles[k] for k in order)
        return self.with_blocks(of_factors(self.blocks, order, signs), roles=roles)

    def with_factor(self, role: Role, loadings: Floats | float) -> Self:
        """With one more standard factor that is uncorrelated with all others."""
        k, roles = place_of(role, self.roles)
        blocks = with_factor(self.blocks, k)
        blocks["loadings"][:, k], blocks["covariances"][:, k, k] = loadings, 1
        return self.with_blocks(blocks, roles=roles)

    def with_facets(self, slopes: Floats) -> Self:
        """With a facet for each column of `slopes`, shape (J, F)."""
        return reduce(lambda model, own: model.with_factor("facet", own), slopes.T, self)

    def tabulate(self, n_nodes: NodeCounts, dtype: DTypeLike) -> tuple[ItemTable, Floats]:
        """The kernels' table, and the part of log P that they leave out, shape (J, C)."""
        n_items, n_intercepts = self.intercepts.shape
        n_codes = -(-(n_intercepts + 2) // PICKED_FROM) * PICKED_FROM
        kinds, categories = self.kinds.for_kernels, np.zeros((n_items, 3, n_codes), dtype)
        constants = tabulate(self.intercepts, kinds, categories)
        loadings = self.loadings.astype(dtype, order="C")
        logit_slopes = (loadings * self.kinds.logit_ranges).astype(dtype)
        n_nodes = np.full(n_items, n_nodes)
        rules = n_nodes, hermite_rules(n_nodes.max(), loadings.dtype)
        sizes = self.n_dense, n_intercepts
        return ItemTable(loadings, categories, kinds, *rules, logit_slopes, *sizes), constants
