"""Climbing the variational bound: the posteriors, the items, then the factor distribution."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pybjme._engine.constraints import Constraints
from pybjme._engine.parameters import Parameters
from pybjme._engine.passes import Iterate, Swept, loading_models, step_items, sweep
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale
from pybjme._start.correlations import positive_definite

# A normal prior with standard deviation 5 keeps the slopes of twin items finite. It moves an
# ordinary slope by a few hundredths of its standard error.
SLOPE_PRECISION = 1 / 25
_SMALLEST_EIGENVALUE = 0.01
# Gauss-Hermite nodes by the largest posterior standard deviation of any η. The counts are even
# because a rule with a node at the centre rewards slopes for being too steep.
_NODES_UP_TO = ((0.7, 2), (1.3, 4), (2.0, 8), (np.inf, 16))
# Where this many nodes are needed, full steps of the posterior covariances can oscillate.
_DAMPED_FROM = 8


def nodes_needed(sample: Sample, parameters: Parameters) -> int:
    """The quadrature rule for these items, from a typical respondent's posterior covariance."""
    loadings, covariance = parameters.loadings, parameters.covariance
    typical = 0.25 / np.sqrt(1 + parameters.spread / parameters.n_categories**2)
    information = (loadings.T * (typical * sample.counts.sum(axis=1) / sample.size)) @ loadings
    posterior = np.linalg.inv(np.linalg.inv(covariance) + information)
    deviation = np.sqrt(((loadings @ posterior) * loadings).sum(axis=1).max())
    return next(n_nodes for limit, n_nodes in _NODES_UP_TO if deviation <= limit)


class Climb:
    """An iterate on its way up. A `rough` climb halves the nodes, enough to choose zeros."""

    def __init__(
        self, sample: Sample, iterate: Iterate, constraints: Constraints, rough: bool
    ) -> None:
        self.sample, self.iterate, self.constraints = sample, iterate, constraints
        self.rough, self._n_nodes, self.n_steps = rough, 2, 0
        self._plain = iterate.parameters  # where the last step ended, before momentum
        self._point, self._run = _flattened(iterate.parameters), 0
        self.ridge = np.full(constraints.pattern.shape, SLOPE_PRECISION)

    def step(self, lasso: Callable[[Floats, Floats], Floats]) -> float:
        """Iterate once under the L1 weights `lasso(loadings, models)`.

        Returns how far the parameters moved, in units of log-likelihood.
        """
        old, n = self.iterate.parameters, self.sample.size
        if self.n_steps % 4 == 0:
            # The rule only ever grows, or the climb could cycle between two of them.
            self._n_nodes = max(self._n_nodes, nodes_needed(self.sample, old))
        self.n_steps += 1
        n_nodes = max(self._n_nodes // 2, 2) if self.rough else self._n_nodes
        damped = self._n_nodes >= _DAMPED_FROM
        swept = sweep(self.sample, self.iterate, n_nodes, False, damped)
        models = loading_models(self.sample, swept)
        weights = lasso(old.loadings, models)
        stepped = step_items(swept, models, weights, self.ridge)
        sizes = np.abs(stepped.parameters.loadings)
        charges = (np.where(sizes > 0, weights, 0) * sizes).sum(axis=0) / n
        self.iterate = self._with_factor_distribution(stepped, swept, charges)

        new = self.iterate.parameters
        point = _flattened(new)
        curvatures = (
            models.diagonal(axis1=1, axis2=2)[:, : new.n_factors],
            swept.sums.thresholds[:, :, -2],
            np.full(new.covariance.size, n / 2),
        )
        metric = np.concatenate([part.ravel() for part in curvatures]) / 2
        pull, velocity = point - _flattened(old), point - self._point
        self._point, self._plain = point, new
        # Momentum builds while the steps agree with it (O'Donoghue and Candès, 2015).
        self._run = self._run + 1 if pull * metric @ velocity > 0 and not damped else 0
        if self._run > 1:
            ahead = _unflattened(point + (self._run - 1) / (self._run + 2) * velocity, new)
            if ahead is not None:
                self.iterate = replace(self.iterate, parameters=ahead)
        return float(max(metric @ pull**2, metric @ velocity**2))

    def bound(self) -> float:
        """Step the respondents, and return the lower bound on the marginal log-likelihood."""
        parameters = self._plain
        iterate = replace(self.iterate, parameters=parameters)
        swept = sweep(self.sample, iterate, max(self._n_nodes, 4))
        self.iterate = swept.iterate
        constant = (parameters.n_factors - np.linalg.slogdet(parameters.covariance)[1]) / 2
        return swept.log_density + swept.sums.entropy + self.sample.size * float(constant)

    def _with_factor_distribution(self, iterate: Iterate, swept: Swept, charges: Floats) -> Iterate:
        """Move the posteriors' mean and spread into the items, and their correlations into Σ."""
        mean = swept.sums.first_moments / self.sample.size
        scatter = swept.sums.second_moments / self.sample.size - mean[:, None] * mean
        covariance = self.constraints.covariance
        if covariance is None:
            if charges.any():
                # A wider factor has larger loadings, so more penalty: Σ = S − Σ diag(charges) Σ.
                plain = scatter
                for _ in range(3):
                    scatter = np.linalg.solve(np.eye(len(mean)) + scatter * charges, plain)
                    scatter = (scatter + scatter.T) / 2
            scale = np.sqrt(scatter.diagonal())
            inverse = iterate.parameters.loadings.any(axis=0) / scale  # empty factors stand apart
            covariance = scatter * (inverse[:, None] * inverse)
            covariance.flat[:: len(mean) + 1] = 1
            covariance = positive_definite(covariance, _SMALLEST_EIGENVALUE)
        else:
            none = np.zeros(len(mean))
            scale = best_scale(np.linalg.inv(covariance) * scatter, none, none, 1.0)
        moved = replace(iterate, parameters=replace(iterate.parameters, covariance=covariance))
        return moved.restandardized(mean, scale)


def _flattened(parameters: Parameters) -> Floats:
    parts = (parameters.loadings, parameters.intercepts, parameters.covariance)
    return np.concatenate([part.ravel() for part in parts])


def _unflattened(point: Floats, near: Parameters) -> Parameters | None:
    """`point` with the zeros of `near`, or None if it is too close to leaving the model."""
    first, second = near.loadings.size, near.loadings.size + near.intercepts.size
    loadings = point[:first].reshape(near.loadings.shape) * (near.loadings != 0)
    intercepts = point[first:second].reshape(near.intercepts.shape)
    covariance = point[second:].reshape(near.covariance.shape)
    slack = intercepts - near.intercepts / 2
    if ((slack[:, 1:] >= slack[:, :-1]) & near.has_intercept[:, 1:]).any():
        return None
    if np.linalg.eigvalsh(covariance - near.covariance / 2)[0] <= 0:
        return None
    return Parameters(loadings, intercepts, near.n_categories, covariance)
