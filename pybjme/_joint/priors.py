"""The priors of the joint stage."""

import numpy as np

from pybjme._engine.passes import EStep, EStepSums
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable


class Priors:
    """Normal θ, normal intercepts, and Laplace loadings with rate λ.

    Loadings that a pattern frees are normal with variance 1 / λ, so that the one λ holds the scale
    of every factor.
    """

    def __init__(self, like: Parameters, table: ParameterTable, penalty: float, n: float) -> None:
        self.n, self.precision = n, like.prior.precisions[0]
        self.lasso = np.where(table.penalised, penalty, np.where(table.free, 0, np.inf))
        self.ridge = penalty * table.free
        self._rate = penalty * table.penalised
        self._intercept_precision = like.has_intercept / INTERCEPT_VARIANCE
        self._constant = (
            table.penalised.sum() * np.log(penalty / 2)
            + table.free.sum() * np.log(penalty / (2 * np.pi)) / 2
            - like.has_intercept.sum() * np.log(2 * np.pi * INTERCEPT_VARIANCE) / 2
            - n * (like.n_factors * np.log(2 * np.pi) + like.prior.log_determinants[0]) / 2
        )

    def log_density(self, parameters: Parameters) -> float:
        """The log priors of the loadings and intercepts, and the constant of θ's."""
        loadings = parameters.loadings
        squares = np.vdot(self.ridge, loadings**2)
        squares += np.vdot(self._intercept_precision, parameters.intercepts**2)
        return float(self._constant - np.vdot(self._rate, np.abs(loadings)) - squares / 2)

    def objective(self, expected: EStep) -> float:
        """The log joint posterior where a pass ended."""
        return expected.log_density + self.log_density(expected.iterate.parameters)

    def optimal_location_scale(
        self, parameters: Parameters, sums: EStepSums
    ) -> tuple[Floats, Floats]:
        """The origin and unit of θ that suit the priors. Block steps only creep toward them."""
        loadings, first = parameters.loadings, sums.first_moments
        multiples = parameters.kinds.eta_multiples
        held = (loadings.T * (multiples**2 * self._intercept_precision).sum(axis=1)) @ loadings
        pulls = parameters.intercepts * multiples * self._intercept_precision
        pull = pulls.sum(axis=1) @ loadings
        shift = np.linalg.solve(self.n * self.precision + held, self.precision @ first - pull)
        crossed = shift[:, None] * (first - self.n / 2 * shift)
        scatter = self.precision * (sums.second_moments - crossed - crossed.T)
        linear, quadratic = self._rate * np.abs(loadings), self.ridge * loadings**2
        return shift, best_scale(scatter, linear.sum(axis=0), quadratic.sum(axis=0), 0.0)
