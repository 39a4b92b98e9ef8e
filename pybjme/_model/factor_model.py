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
        """Build the model whose parameters are the factors' means and whole covariances.

        The argument `means` (G, K) holds each group's means at that group's mean covariates. They
        are stored as they would be at the reference group's. The model has covariates only if both
        `regression` (G, P, K) and `observed` are given.
        """
        n_groups, n_factors = means.shape
        no_paths = np.zeros(covariances.shape)
        if observed is None or regression is None:
            regression = np.zeros((n_groups, 0, n_factors))
        else:
            covariate_offsets = observed.means - observed.means[0]
            means = means - (covariate_offsets[:, None] @ regression)[:, 0]
        return cls(
            n_factors,
            means,
            covariances,
            regression,
            second_order=no_paths,
            paths=no_paths,
            observed=observed,
            is_whole=True,
        )

    @classmethod
    def of_blocks(
        cls, n_factors: int, blocks: Blocks, observed: ObservedMoments | None, n_outcomes: int = 0
    ) -> Self:
        """Build the general (not saturated) model from a dict that has its five blocks."""
        return cls(
            n_factors,
            blocks["means"],
            blocks["covariances"],
            blocks["regression"],
            blocks["second_order"],
            blocks["paths"],
            observed,
            n_outcomes,
        )

    @property
    def blocks(self) -> Blocks:
        """The model's five arrays of parameters, by the name of their block."""
        return {name: getattr(self, name) for name in FACTOR_BLOCKS}

    def with_blocks(self, blocks: Blocks, **fields: object) -> Self:
        """Return a copy with new values for some or all blocks, and for any other `fields`."""
        return replace(self, **blocks, **fields)  # type: ignore[arg-type]

    @property
    def n_covariates(self) -> int:
        """The number P of covariates, which does not count the outcomes."""
        return self.regression.shape[-2]

    @property
    def n_variables(self) -> int:
        """The number V of factors, second-order factors and outcomes together."""
        return self.means.shape[-1]

    def of_groups(self, groups: slice) -> Self:
        """Return the model of some groups, still centred at the reference group's covariates."""
        blocks = {name: values[groups] for name, values in self.blocks.items()}
        is_whole = self.is_whole if isinstance(self.is_whole, bool) else self.is_whole[groups]
        observed = None
        if self.observed is not None:
            observed = ObservedMoments(
                self.observed.means[groups], self.observed.covariances[groups]
            )
        return self.with_blocks(blocks, observed=observed, is_whole=is_whole, centre=self._centre)

    def with_correlations(self, where: NDArray[np.bool_]) -> Self:
        """Re-express a saturated model so that some entries of `covariances` are correlations.

        The off-diagonal entries in the mask `where` (G, V, V) then hold the correlations given the
        covariates. The implied moments stay the same.
        """
        is_correlation = where & ~np.eye(self.n_variables, dtype=bool)
        correlations = as_correlations(self.moments.conditional)
        mixed = np.where(is_correlation, correlations, self.covariances)
        return replace(self, covariances=mixed, is_whole=~is_correlation)

    @cached_property
    def moments(self) -> FactorMoments:
        """The means, covariate effects and covariances that the parameters imply in each group.

        With B the covariates' total effects and S their covariances, the whole covariances are the
        conditional ones plus Bᵀ S B. A group's means are the parameter `means` plus (its mean
        covariates − the reference group's) B. Moments are NaN where a regression explains more than
        the variable's whole variance.
        """
        n_covariates = self.n_covariates
        if not n_covariates and self.is_whole is True:
            whole = self.covariances
            return FactorMoments(
                self.means, self.regression, whole, whole, diagonals(whole), np.ones(1)
            )
        covariate_covariances: Floats = np.zeros((1, 0, 0))
        covariate_offsets: Floats = np.zeros((1, 0))
        if self.observed is not None:
            assert self._centre is not None
            covariate_covariances = self.observed.covariances[..., :n_covariates, :n_covariates]
            covariate_offsets = self.observed.means[:, :n_covariates] - self._centre
        with np.errstate(invalid="ignore"):
            if self.is_whole is False:
                effects, conditional, remainders, residuals = self._solve_by_generations(
                    covariate_covariances
                )
            else:
                effects = self.regression
                conditional, remainders = self._saturated_conditional(covariate_covariances)
                residuals = np.ones(1)
        means = self.means + (covariate_offsets[..., None, :] @ effects)[..., 0, :]
        if self.is_whole is True:
            covariances = self.covariances
        else:
            covariances = conditional + effects.mT @ covariate_covariances @ effects
        return FactorMoments(means, effects, conditional, covariances, remainders, residuals)

    @cached_property
    def marginal(self) -> NormalRegression:
        """The K factors' means and whole covariances in each group, with no predictors."""
        moments = self.moments
        k = self.n_factors
        no_slopes = moments.effects[..., :0, :k]
        return NormalRegression(moments.means[..., :k], no_slopes, moments.covariances[..., :k, :k])

    @cached_property
    def conditional(self) -> NormalRegression:
        """The regression of the K factors on the covariates and outcomes: a respondent's prior.

        The P + O predictors are centred at their sample means in the group. To the integration, an
        outcome is thus one more covariate. The outcomes y are conditioned on by the usual formulas
        of the normal distribution, with the slopes Cov(y | x)⁻¹ Cov(y, factors | x).
        """
        moments = self.moments
        k = self.n_factors
        means = moments.means[..., :k]
        slopes = moments.effects[..., :k]
        covariances = moments.conditional[..., :k, :k]
        if not self.n_outcomes:
            return NormalRegression(means, slopes, covariances)
        outcomes = self.of_outcomes
        cross_covariances = moments.conditional[..., -self.n_outcomes :, :k]
        outcome_slopes = np.linalg.solve(outcomes.covariances, cross_covariances)
        covariate_slopes = slopes - outcomes.slopes @ outcome_slopes
        return NormalRegression(
            means - (outcomes.means[..., None, :] @ outcome_slopes)[..., 0, :],
            np.concatenate([covariate_slopes, outcome_slopes], axis=-2),
            covariances - cross_covariances.mT @ outcome_slopes,
        )

    @cached_property
    def of_outcomes(self) -> NormalRegression:
        """The implied regression of the O outcomes on the P covariates, in each group.

        Both are centred at their sample means in the group, so the regression's `means` are the
        outcomes' implied means minus their observed ones.
        """
        assert self.observed is not None
        moments = self.moments
        outcomes = slice(self.n_variables - self.n_outcomes, None)
        means = moments.means[..., outcomes] - self.observed.means[:, self.n_covariates :]
        return NormalRegression(
            means, moments.effects[..., outcomes], moments.conditional[..., outcomes, outcomes]
        )

    def is_proper(self, smallest: float) -> bool:
        """Whether the factors and outcomes have a valid covariance matrix, given the covariates.

        In every group it must be finite, with positive variances, and its correlation matrix must
        have no eigenvalue under `smallest`. Second-order factors are left out of that matrix.
        """
        first_outcome = self.n_variables - self.n_outcomes
        checked = np.r_[: self.n_factors, first_outcome : self.n_variables]
        conditional = self.moments.conditional[:, checked[:, None], checked]
        if not (np.isfinite(conditional).all() and (diagonals(conditional) > 0).all()):
            return False
        return bool(np.linalg.eigvalsh(as_correlations(conditional)).min() >= smallest)

    @property
    def _centre(self) -> Floats | None:
        """The reference group's mean covariates, shape (P,), or None if nothing is observed."""
        if self.centre is None and self.observed is not None:
            return self.observed.means[0, : self.n_covariates]
        return self.centre

    def _saturated_conditional(self, covariate_covariances: Floats) -> tuple[Floats, Floats]:
        """A saturated model's covariances given the covariates (G, V, V), and their diagonals.

        They are the whole covariances minus Bᵀ S B, where B is `regression` and S holds the
        covariates' covariances. An entry that is stored as a correlation is instead multiplied by
        the two conditional standard deviations.
        """
        explained = self.regression.mT @ covariate_covariances @ self.regression
        conditional = self.covariances - explained
        variances = diagonals(conditional)
        if self.is_whole is not True:
            from_correlations = self.covariances * outer_products(np.sqrt(variances))
            conditional = np.where(self.is_whole, conditional, from_correlations)
        return conditional, variances

    def _solve_by_generations(self, covariate_covariances: Floats) -> tuple[Floats, ...]:
        """Solve the equations of the general model, for parents before their children.

        Each variable is written as a row of weights on V + P sources: the V residuals, and the P
        covariates. Returns, as in `FactorMoments`:

        - the covariates' total effects (G, P, V);
        - the covariances given the covariates (G, V, V);
        - the variances s² of the remainders (G, V);
        - the variances of the standardised residuals (G, V).
        """
        n = self.n_variables
        n_sources = n + self.n_covariates
        arrays = [*self.blocks.values(), covariate_covariances]
        dtype = np.result_type(*arrays)
        # The groups, and any complex steps before them. All arrays but the first, `means`, are
        # stacks of matrices.
        stack_shape = np.broadcast_shapes(*(array.shape[:-2] for array in arrays[1:]))
        source_covariances = np.zeros((*stack_shape, n_sources, n_sources), dtype)
        source_covariances[..., :n, :n] = self.covariances * (1 - np.eye(n))
        source_covariances[..., n:, n:] = covariate_covariances
        weights = np.zeros((*stack_shape, n, n_sources), dtype)
        remainder_variances = np.zeros((*stack_shape, n), dtype)

        for rows in generations(self._has_parent):
            # The weights of regression · x + paths · v, and of second_order · v + residual.
            predicted = self.paths[..., rows, :] @ weights
            predicted[..., n:] += self.regression[..., rows].mT
            remainder = self.second_order[..., rows, :] @ weights
            remainder[..., np.arange(len(rows)), rows] += 1

            # The residual's variance, which is still zero, brings the remainder's to one.
            variance_so_far = (remainder @ source_covariances * remainder).sum(axis=-1)
            source_covariances[..., rows, rows] = 1 - variance_so_far

            # The whole variance is explained + 2 s covariance + s², which is solved for s.
            covariances_with_sources = predicted @ source_covariances
            explained = (covariances_with_sources * predicted).sum(axis=-1)
            covariance = (covariances_with_sources * remainder).sum(axis=-1)
            whole_variance = self.covariances[..., rows, rows]
            scale = np.sqrt(covariance**2 + whole_variance - explained) - covariance
            scale = np.where(scale.real > 0, scale, np.nan)
            weights[..., rows, :] = predicted + scale[..., None] * remainder
            remainder_variances[..., rows] = scale**2

        effects = weights[..., n:].mT
        residual_weights = weights[..., :n]
        conditional = residual_weights @ source_covariances[..., :n, :n] @ residual_weights.mT
        residual_variances = diagonals(source_covariances)[..., :n]
        return effects, (conditional + conditional.mT) / 2, remainder_variances, residual_variances

    @property
    def _has_parent(self) -> NDArray[np.bool_]:
        """Whether the row's variable has a path or loading on the column's in any group; (V, V)."""
        depends = (self.paths != 0) | (self.second_order != 0)
        return np.asarray(depends.reshape(-1, *depends.shape[-2:]).any(axis=0))


def generations(has_parent: NDArray[np.bool_]) -> Iterator[NDArray[np.intp]]:
    """Sort variables topologically: yield sets of them that depend only on the earlier sets.

    `has_parent[i, j]` says that variable i depends directly on variable j. The variables on a loop,
    and those that depend on them, are in no set.
    """
    is_waiting = np.ones(len(has_parent), bool)
    while True:
        has_waiting_parent = has_parent[:, is_waiting].any(axis=1)
        ready = np.flatnonzero(is_waiting & ~has_waiting_parent)
        if not len(ready):
            return
        yield ready
        is_waiting[ready] = False
