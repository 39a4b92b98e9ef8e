"""The item parameters and the distribution of the factors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pybjme._families.kinds import ItemKinds
from pybjme._kernels.cell import tabulate
from pybjme._kernels.layout import Floats, ItemTable, hermite_rule
from pybjme._model.prior import LatentPrior


@dataclass(frozen=True)
class Parameters:
    """One point in the parameter space of a multidimensional item response model."""

    loadings: Floats  # (J, K)
    intercepts: Floats  # (J, C − 1); entries past an item's last are ignored
    kinds: ItemKinds
    prior: LatentPrior
    has_acquiescence: bool = False  # the last factor is that style, and not a trait
    # What factors that are left out add to the variance of each η; see `traits`.
    other_variance: float = 0.0
    # (G, J, K + 1) if there are groups: what each adds to an item's slopes and, last, to its η.
    dif: Floats | None = None

    @classmethod
    def graded(
        cls,
        loadings: Floats,
        intercepts: Floats,
        n_categories: NDArray[np.int64],
        covariance: Floats,
    ) -> Self:
        """The paper's model: graded items and one group."""
        kinds, prior = ItemKinds.graded(n_categories), LatentPrior.centred(covariance)
        return cls(loadings, intercepts, kinds, prior)

    @property
    def n_factors(self) -> int:
        """The columns of `loadings`."""
        return self.loadings.shape[1]

    @property
    def n_traits(self) -> int:
        """K, as users count the factors."""
        return self.n_factors - 1 if self.has_acquiescence else self.n_factors

    @property
    def acquiescence_slope(self) -> float:
        """Zero if there is no such factor."""
        return float(self.loadings[0, -1]) if self.has_acquiescence else 0.0

    @cached_property
    def traits(self) -> Self:
        """Without acquiescence, which still counts in the standardised metric."""
        if not self.has_acquiescence:
            return self
        kept = self.reordered(np.arange(self.n_traits), np.ones(self.n_traits))
        return replace(kept, has_acquiescence=False, other_variance=self.acquiescence_slope**2)

    def with_acquiescence(self, slope: float) -> Self:
        """The inverse of `traits`. A slope of zero adds nothing."""
        if not slope:
            return self
        extended = self.extended(np.full((len(self.loadings), 1), slope))
        return replace(extended, has_acquiescence=True, other_variance=0.0)

    @property
    def in_use(self) -> NDArray[np.bool_]:
        """Which factors are not empty, shape (K,)."""
        return np.count_nonzero(self.loadings, axis=0) > 0

    @property
    def n_groups(self) -> int:
        """G."""
        return len(self.prior.means)

    @property
    def dif_possible(self) -> NDArray[np.bool_]:
        """The effects that can be other than zero, as the shared slope is; shape (J, K + 1)."""
        return np.pad(self.loadings != 0, [(0, 0), (0, 1)], constant_values=True)

    def in_groups(self, n_groups: int) -> Self:
        """The same model in each of several groups."""
        prior = LatentPrior(
            *(part.repeat(n_groups, 0) for part in (self.prior.means, self.prior.covariances))
        )
        return replace(self, prior=prior, dif=np.zeros((n_groups, *self.dif_possible.shape)))

    def group_of(self, group: int) -> int:
        """The number of a respondent's group in this model, which may know no groups."""
        return 0 if self.dif is None else group

    def of_group(self, group: int) -> Self:
        """The one-group model that holds in a group. Its factors need not be standard."""
        if self.dif is None:
            return self
        return replace(
            self,
            loadings=self.loadings + self.dif[group, :, :-1],
            intercepts=self.intercepts + self.dif[group, :, -1:] * self.kinds.eta_multiples,
            prior=self.prior.of_group(group),
            dif=None,
        )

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
        return self.prior.covariance

    @property
    def correlations(self) -> Floats:
        """The factor correlations in the reference group, shape (K, K)."""
        return self.prior.correlations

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
        return replace(self, prior=LatentPrior.centred(covariance))

    def restandardized(self, shift: Floats, scale: Floats) -> Self:
        """The same item curves for the factors (θ − shift) / scale."""
        intercepts = self.intercepts + (self.loadings @ shift)[:, None] * self.kinds.eta_multiples
        dif = self.dif
        if dif is not None:
            dif = np.dstack([dif[:, :, :-1] * scale, dif[:, :, -1] + dif[:, :, :-1] @ shift])
        return replace(self, loadings=self.loadings * scale, intercepts=intercepts, dif=dif)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> Self:
        """The same model with the factors `order`, each multiplied by its sign."""
        # Adding zero turns -0.0 into 0.0.
        loadings = np.ascontiguousarray(self.loadings[:, order] * signs) + 0.0
        dif = None if self.dif is None else self.dif[:, :, [*order, -1]] * [*signs, 1] + 0.0
        return replace(self, loadings=loadings, prior=self.prior.reordered(order, signs), dif=dif)

    def extended(self, loadings: Floats) -> Self:
        """With further factors, last and uncorrelated with all others, that have these loadings."""
        prior = self.prior.extended(loadings.shape[1])
        return replace(self, loadings=np.hstack([self.loadings, loadings]), prior=prior)

    def tabulate(self, n_nodes: int, dtype: DTypeLike) -> tuple[ItemTable, Floats]:
        """The kernels' table, and the part of log P that they leave out, shape (J, C)."""
        n_items, n_intercepts = self.intercepts.shape
        kinds, categories = self.kinds.for_kernels, np.zeros((n_items, n_intercepts + 1, 2), dtype)
        constants = tabulate(self.intercepts, kinds, categories)
        loadings = self.loadings.astype(dtype, order="C")
        logit_slopes = (loadings * self.kinds.logit_ranges).astype(dtype)
        rule = hermite_rule(n_nodes).astype(dtype)
        return ItemTable(loadings, categories, kinds, rule, logit_slopes), constants
