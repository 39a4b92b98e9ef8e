"""The priors of the joint stage."""

import numpy as np

from pybjme._engine.constraints import Constraints
from pybjme._engine.parameters import Parameters
from pybjme._engine.passes import Sums, Swept
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale


class Priors:
    """Normal θ, normal intercepts, and Laplace loadings with rate λ.

    Loadings that a pattern frees are normal with variance 1 / λ, so that the one λ holds the scale
    of every factor.
    """

    def __init__(
        self, like: Parameters, constraints: Constraints, penalty: float, n: float
    ) -> None:
        self.n, self.precision = n, np.linalg.inv(like.covariance)
        self.lasso, self.ridge = constraints.charge(penalty), penalty * constraints.free
        self._rate = penalty * constraints.penalised
        self._intercept_precision = like.has_intercept / INTERCEPT_VARIANCE
        self._constant = (
            constraints.penalised.sum() * np.log(penalty / 2)
            + constraints.free.sum() * np.log(penalty / (2 * np.pi)) / 2
            - like.has_intercept.sum() * np.log(2 * np.pi * INTERCEPT_VARIANCE) / 2
            - n * np.linalg.slogdet(2 * np.pi * like.covariance)[1] / 2
        )

    def log_density(self, parameters: Parameters) -> float:
        """The log priors of the loadings and intercepts, and the constant of θ's."""
        loadings = parameters.loadings
        squares = np.vdot(self.ridge, loadings**2)
        squares += np.vdot(self._intercept_precision, parameters.intercepts**2)
        return float(self._constant - np.vdot(self._rate, np.abs(loadings)) - squares / 2)

    def objective(self, swept: Swept) -> float:
        """The log joint posterior where a sweep ended."""
        return swept.log_density + self.log_density(swept.iterate.parameters)

    def best_frame(self, parameters: Parameters, sums: Sums) -> tuple[Floats, Floats]:
        """The origin and unit of θ that suit the priors. Block steps only creep toward them."""
        loadings, first = parameters.loadings, sums.first_moments
        held = (loadings.T * self._intercept_precision.sum(axis=1)) @ loadings
        pull = (parameters.intercepts * self._intercept_precision).sum(axis=1) @ loadings
        shift = np.linalg.solve(self.n * self.precision + held, self.precision @ first - pull)
        crossed = shift[:, None] * (first - self.n / 2 * shift)
        scatter = self.precision * (sums.second_moments - crossed - crossed.T)
        linear, quadratic = self._rate * np.abs(loadings), self.ridge * loadings**2
        return shift, best_scale(scatter, linear.sum(axis=0), quadratic.sum(axis=0), 0.0)
