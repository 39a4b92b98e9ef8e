"""The model of the factors: their means and covariances, as functions of its parameters.

Its V variables are the K factors that have items, any second-order factors, and O observed
outcomes, in that order. In each of G groups, a variable is the sum of its regression on P
covariates x and on other variables v, and of a remainder. The remainder is made of any second-order
factors and a residual:

    v = regression · x + paths · v + s (second_order · v + residual)

The part in brackets has a variance of one, so second-order loadings and the residuals' covariances
are standardised. The scale s is whatever gives the variable its whole variance. No variable may
depend on itself, so all this can be worked out for one generation of variables after the other:
first those that depend on no other, then those that depend only on these, and so on.

A "whole" variance or covariance includes what the covariates and other variables explain. A
"saturated" model has no paths or second-order factors, and takes the factors' whole covariances
themselves as its parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, Blocks
from pybjme._model.normal import NormalRegression, as_correlations, diagonals, outer_products


class ObservedMoments(NamedTuple):
    """The sample moments of the covariates and then the outcomes, in each group."""

    means: Floats  # (G, P + O)
    covariances: Floats  # (G, P + O, P + O)


class FactorMoments(NamedTuple):
    """The moments that a model's parameters imply for all V variables, in each group."""

    means: Floats  # (G, V): the means where the covariates are at their means in that group
    effects: Floats  # (G, P, V): the covariates' effects, direct and indirect together
    conditional: Floats  # (G, V, V): the covariances given the covariates
    covariances: Floats  # (G, V, V): the whole covariances
    remainders: Floats  # (G, V): the variances s² that each variable's regression leaves
    # (G, V): the share of each remainder's variance that any second-order factors leave. A
    # saturated model has a single 1 here.
    residuals: Floats


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The parameters of the factors' distribution, and the moments that they imply.

    The first group is the reference, and a model without groups has only that one. When the model
    is differentiated by complex steps, its arrays are complex and have a further axis in front.
    """

    n_factors: int
    means: Floats  # (G, V): at the reference group's mean covariates
    # (G, V, V): the variables' whole variances, and off the diagonal the residuals' covariances.
    covariances: Floats
    regression: Floats  # (G, P, V)
    second_order: Floats  # (G, V, V): the row's loading on the column
    paths: Floats  # (G, V, V): the row's regression on the column
    observed: ObservedMoments | None = None
    n_outcomes: int = 0
    # Where `covariances` holds whole covariances off the diagonal too: nowhere (False), everywhere
    # (True), or in the entries of a mask. Unless it is False, the model is a saturated one.
    is_whole: bool | NDArray[np.bool_] = False
    # (P,): the reference group's mean covariates. None stands for the first row of
    # `observed.means`, which will not do for a model that was cut down to other groups.
    centre: Floats | None = None

    @classmethod
    def saturated(
        cls,
        means: Floats,
        covariances: Floats,
        regression: Floats | None = None,
        observed: ObservedMoments | None = None,
    ) -> Self:
        """The model whose parameters are the factors' moments themselves.

        Here the `means` are those at each group's own mean covariates.
        """
        (n_groups, n_factors), no_paths = means.shape, np.zeros(covariances.shape)
        if observed is None or regression is None:
            regression = np.zeros((n_groups, 0, n_factors))
        else:
            distances = observed.means - observed.means[0]
            means = means - (distances[:, None] @ regression)[:, 0]
        return cls(n_factors, means, covariances, regression, no_paths, no_paths, observed, 0, True)

    @classmethod
    def of_blocks(
        cls, n_factors: int, blocks: Blocks, observed: ObservedMoments | None, n_outcomes: int = 0
    ) -> Self:
        """The model that has the factors' blocks among these."""
        names = "means", "covariances", "regression", "second_order", "paths"
        means, covariances, regression, second_order, paths = (blocks[name] for name in names)
        return cls(
            n_factors, means, covariances, regression, second_order, paths, observed, n_outcomes
        )

    @property
    def blocks(self) -> Blocks:
        """The model's five arrays of parameters, by the name of their block."""
        return {name: getattr(self, name) for name in FACTOR_BLOCKS}

    def with_blocks(self, blocks: Blocks, **others: object) -> Self:
        """With other values for some or all blocks."""
        return replace(self, **blocks, **others)  # type: ignore[arg-type]

    @property
    def n_covariates(self) -> int:
        """The number P of covariates, which does not count the outcomes."""
        return self.regression.shape[-2]

    @property
    def n_variables(self) -> int:
        """The number V of factors, second-order factors and outcomes together."""
        return self.means.shape[-1]

    def of_groups(self, groups: slice) -> Self:
        """The model of some of the groups."""
        blocks = {name: values[groups] for name, values in self.blocks.items()}
        is_whole = self.is_whole if isinstance(self.is_whole, bool) else self.is_whole[groups]
        observed = self.observed and ObservedMoments(*(own[groups] for own in self.observed))
        return self.with_blocks(blocks, observed=observed, is_whole=is_whole, centre=self._centre)

    def with_correlations(self, where: NDArray[np.bool_]) -> Self:
        """The same saturated model, with the residuals' correlations in some entries (G, V, V)."""
        where = where & ~np.eye(self.n_variables, dtype=bool)
        mixed = np.where(where, as_correlations(self.moments.conditional), self.covariances)
        return replace(self, covariances=mixed, is_whole=~where)

    @cached_property
    def moments(self) -> FactorMoments:
        """The implied moments. They are NaN where a regression explains more than all there is."""
        n = self.n_covariates
        if not n and self.is_whole is True:
            whole = self.covariances
            return FactorMoments(
                self.means, self.regression, whole, whole, diagonals(whole), np.ones(1)
            )
        spreads: Floats = np.zeros((1, 0, 0))
        distances: Floats = np.zeros((1, 0))
        if self.observed is not None:
            assert self._centre is not None
            spreads = self.observed.covariances[..., :n, :n]
            distances = self.observed.means[:, :n] - self._centre
        with np.errstate(invalid="ignore"):
            if self.is_whole is False:
                effects, conditional, remainders, residuals = self._by_generations(spreads)
            else:
                effects, conditional, remainders = self._from_whole_covariances(spreads)
                residuals = np.ones(1)
        means = self.means + (distances[..., None, :] @ effects)[..., 0, :]
        if self.is_whole is True:
            covariances = self.covariances
        else:
            covariances = conditional + effects.mT @ spreads @ effects
        return FactorMoments(means, effects, conditional, covariances, remainders, residuals)

    @cached_property
    def marginal(self) -> NormalRegression:
        """The distribution of the K factors among all respondents of each group."""
        moments, k = self.moments, self.n_factors
        no_slopes = moments.effects[..., :0, :k]
        return NormalRegression(moments.means[..., :k], no_slopes, moments.covariances[..., :k, :k])

    @cached_property
    def conditional(self) -> NormalRegression:
        """That of the K factors given the covariates and the outcomes, each less its group's mean.

        This is a respondent's prior. To the integration, an outcome is thus one more covariate.
        """
        moments, k = self.moments, self.n_factors
        means, slopes = moments.means[..., :k], moments.effects[..., :k]
        covariances = moments.conditional[..., :k, :k]
        if not self.n_outcomes:
            return NormalRegression(means, slopes, covariances)
        outcomes, cross = self.of_outcomes, moments.conditional[..., -self.n_outcomes :, :k]
        on_outcomes = np.linalg.solve(outcomes.covariances, cross)
        return NormalRegression(
            means - (outcomes.means[..., None, :] @ on_outcomes)[..., 0, :],
            np.concatenate([slopes - outcomes.slopes @ on_outcomes, on_outcomes], axis=-2),
            covariances - cross.mT @ on_outcomes,
        )

    @cached_property
    def of_outcomes(self) -> NormalRegression:
        """That of the outcomes given the covariates, where all are less their group's means."""
        assert self.observed is not None
        moments, own = self.moments, slice(self.n_variables - self.n_outcomes, None)
        means = moments.means[..., own] - self.observed.means[:, self.n_covariates :]
        return NormalRegression(
            means, moments.effects[..., own], moments.conditional[..., own, own]
        )

    def is_proper(self, smallest: float) -> bool:
        """Whether the factors and outcomes have correlations with no eigenvalue under this."""
        moments, n = self.moments, self.n_variables
        seen = np.r_[: self.n_factors, n - self.n_outcomes : n]
        conditional = moments.conditional[:, seen[:, None], seen]
        if not (np.isfinite(conditional).all() and (diagonals(conditional) > 0).all()):
            return False
        return bool(np.linalg.eigvalsh(as_correlations(conditional)).min() >= smallest)

    @property
    def _centre(self) -> Floats | None:
        """The reference group's mean covariates, shape (P,), or None if nothing is observed."""
        if self.centre is None and self.observed is not None:
            return self.observed.means[0, : self.n_covariates]
        return self.centre

    def _from_whole_covariances(self, spreads: Floats) -> tuple[Floats, Floats, Floats]:
        """The `effects`, `conditional` and `remainders` of a saturated model."""
        conditional = self.covariances - self.regression.mT @ spreads @ self.regression
        variances = diagonals(conditional)
        if self.is_whole is not True:
            of_correlations = self.covariances * outer_products(np.sqrt(variances))
            conditional = np.where(self.is_whole, conditional, of_correlations)
        return self.regression, conditional, variances

    def _by_generations(self, spreads: Floats) -> tuple[Floats, ...]:
        """The same in general, with the `residuals`. `spreads` are the covariates' covariances.

        Each variable is written as a row of weights on the V residuals and the P covariates.
        """
        n, arrays = self.n_variables, [*self.blocks.values(), spreads]
        dtype = np.result_type(*arrays)
        stack = np.broadcast_shapes(*(array.shape[:-2] for array in arrays[1:]))
        sources = np.zeros((*stack, n + self.n_covariates, n + self.n_covariates), dtype)
        sources[..., :n, :n], sources[..., n:, n:] = self.covariances * (1 - np.eye(n)), spreads
        weights = np.zeros((*stack, n, n + self.n_covariates), dtype)
        remainders = np.zeros((*stack, n), dtype)

        for rows in generations(self._has_parent):
            predicted = self.paths[..., rows, :] @ weights
            predicted[..., n:] += self.regression[..., rows].mT
            remainder = self.second_order[..., rows, :] @ weights
            remainder[..., np.arange(len(rows)), rows] += 1
            # The residual's variance, which is still zero, brings the remainder's to one.
            sources[..., rows, rows] = 1 - (remainder @ sources * remainder).sum(axis=-1)
            with_sources = predicted @ sources
            explained = (with_sources * predicted).sum(axis=-1)
            shared = (with_sources * remainder).sum(axis=-1)
            # The whole variance is explained + 2 s shared + s².
            scale = np.sqrt(shared**2 + self.covariances[..., rows, rows] - explained) - shared
            scale = np.where(scale.real > 0, scale, np.nan)
            weights[..., rows, :] = predicted + scale[..., None] * remainder
            remainders[..., rows] = scale**2

        of_residuals = weights[..., :n]
        conditional = of_residuals @ sources[..., :n, :n] @ of_residuals.mT
        residuals = diagonals(sources)[..., :n]
        return weights[..., n:].mT, (conditional + conditional.mT) / 2, remainders, residuals

    @property
    def _has_parent(self) -> NDArray[np.bool_]:
        """Whether the row's variable depends on the column's in any group, shape (V, V)."""
        marks = (self.paths != 0) | (self.second_order != 0)
        return np.asarray(marks.reshape(-1, *marks.shape[-2:]).any(axis=0))


def generations(has_parent: NDArray[np.bool_]) -> Iterator[NDArray[np.intp]]:
    """Sets of variables, each of which depends only on the earlier sets.

    The variables on a loop, and those that depend on them, are in none.
    """
    is_left = np.ones(len(has_parent), bool)
    while len(rows := np.flatnonzero(is_left & ~has_parent[:, is_left].any(axis=1))):
        yield rows
        is_left[rows] = False
