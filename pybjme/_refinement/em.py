"""Maximising the variational bound: the posteriors, the items, then the factors' distribution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.passes import (
    EStep,
    Iterate,
    e_step,
    loading_models,
    nodes_needed,
    step_items,
)
from pybjme._engine.sample import ByGroup, Sample
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, PENALISED, ParameterTable
from pybjme._refinement.momentum import Momentum, flattened
from pybjme._refinement.prior_step import has_strayed, step_prior


class Expectation(NamedTuple):
    """An E-step, with each item's quadratic model in its loadings."""

    step: EStep
    models: Floats


class VariationalEM:
    """EM with Gaussian posteriors. A `coarse` run halves the nodes, which does to choose zeros."""

    def __init__(
        self,
        sample: Sample,
        iterate: Iterate,
        table: ParameterTable,
        control: Control,
        coarse: bool,
    ) -> None:
        self.sample, self.table, self.control, self.coarse = sample, table, control, coarse
        self.iterate = iterate  # where the next step begins, which momentum may have moved on
        self.estimates = iterate.parameters  # where the last step ended
        self.ridge = np.full(table.slopes.shape, control.slope_precision)
        self.n_steps, self.n_nodes = 0, 2
        self.is_anchored = False
        self._correction: ByGroup | None = None
        self._momentum = Momentum(iterate.parameters)

    @property
    def has_choices(self) -> bool:
        """Whether any loading is penalised."""
        return bool(self.table.penalised.any())

    def step(self, lasso: Floats) -> float:
        """Iterate once under L1 weights of shape (J, K); see `maximise`."""
        return self.maximise(self.expect(np.isfinite(lasso)), lasso)

    def correct(self, correction: ByGroup | None) -> None:
        """From now on add this to the sums of every E-step; see `Correction`."""
        self._correction, self._momentum = correction, Momentum(self.iterate.parameters)

    def expect(self, wanted: NDArray[np.bool_] | None = None) -> Expectation:
        """Update the posteriors, and sum the respondents out for the `wanted` loadings.

        By default those are all that the table allows.
        """
        if self.n_steps % 4 == 0 and self._correction is None:
            # The rule only ever grows, or the iteration could cycle between two of them.
            needed = nodes_needed(self.sample, self.iterate.parameters, self.control)
            self.n_nodes = max(self.n_nodes, needed)
        self.n_steps += 1
        n_nodes = max(self.n_nodes // 2, 2) if self.coarse else self.n_nodes
        wanted = self.table.slopes != FIXED if wanted is None else wanted
        step = e_step(self.sample, self.iterate, n_nodes, False, self._is_damped, wanted)
        if self._correction is not None:
            step = step.corrected(self._correction)
        return self._expectation(step)

    def choose_effects(self, expectation: Expectation) -> Expectation:
        """One group has no differential item functioning to choose."""
        return expectation

    def maximise(self, expectation: Expectation, lasso: Floats) -> float:
        """Step the parameters. Returns how far they moved, in units of log-likelihood."""
        (step, models), old = expectation, self.iterate.parameters
        moved = step_items(step, models, lasso, self.ridge, self.table.tied)
        moved = self._after_items(moved, step, lasso)
        self.estimates = moved.parameters
        if not self.is_anchored and (self.table.covariances == PENALISED).any():
            correlations = self.estimates.prior.mean_correlations(self._group_sizes())
            used = self.estimates.in_use
            self.is_anchored = has_strayed(correlations, used, self.table, self.control)
        self._curvatures = self._all_curvatures(expectation)
        ahead, distance = self._momentum.update(
            old, self.estimates, self._curvatures, allowed=not self._is_damped
        )
        self.iterate = replace(moved, parameters=ahead)
        return distance

    def largest_move(self, since: Parameters) -> float:
        """How far a parameter is from `since`, at most, in standard errors given θ."""
        change = flattened(self.estimates) - flattened(since)
        return float(np.sqrt((change**2 * self._curvatures).max()))

    def bound(self) -> float:
        """Step the respondents, and return the lower bound on the marginal log-likelihood."""
        iterate = replace(self.iterate, parameters=self.estimates)
        step = e_step(self.sample, iterate, max(self.n_nodes, 4), wanted=self.table.tied)
        self.iterate = step.iterate
        constants = (self.estimates.n_factors - self.estimates.prior.log_determinants) / 2
        return step.log_density + step.sums.entropy + float(self._group_sizes() @ constants)

    def _expectation(self, step: EStep) -> Expectation:
        return Expectation(step, loading_models(self.sample, step))

    def _after_items(self, moved: Iterate, step: EStep, lasso: Floats) -> Iterate:
        """The rest of the M-step."""
        sizes = np.abs(moved.parameters.loadings)
        penalties = (np.where(np.isfinite(lasso), lasso, 0) * sizes).sum(axis=0)
        return step_prior(moved, step.sums, self.table, penalties, self.control, self.is_anchored)

    def _group_sizes(self) -> Floats:
        return np.array([self.sample.size])

    def _effect_curvatures(self) -> Floats:
        return np.zeros(0)

    def _all_curvatures(self, expectation: Expectation) -> Floats:
        """Roughly those of the log-likelihood, in the order of `flattened`."""
        (step, models), n_factors = expectation, self.estimates.n_factors
        parts = (
            models.diagonal(axis1=1, axis2=2)[:, :n_factors],
            np.abs(step.sums.thresholds[:, :, -2]),
            self._group_sizes().repeat(n_factors),
            self._group_sizes().repeat(n_factors**2) / 2,
            self._effect_curvatures(),
        )
        return np.concatenate([part.ravel() for part in parts])

    @property
    def _is_damped(self) -> bool:
        return self.n_nodes >= self.control.damped_from
