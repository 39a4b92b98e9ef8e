"""The priors of the joint stage, which finds the posterior mode of scores and item parameters.

A respondent has K factor scores θ. Each of the J items has K loadings a and some intercepts d, and
its answers depend on θ through η = aᵀθ. λ is the `penalty`.
"""

import numpy as np

from pybjme._engine.passes import EStep, EStepSums
from pybjme._kernels.items import INTERCEPT_VARIANCE
from pybjme._kernels.layout import Floats
from pybjme._kernels.scale import best_scale
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable


class Priors:
    """Normal θ with mean zero, diffuse normal intercepts, and Laplace loadings with rate λ.

    Loadings that a pattern frees are normal with variance 1 / λ, so that the one λ holds the scale
    of every factor.

    `precision` (K, K) is that of θ. `lasso` and `ridge` (J, K) are the weights of |a| and ½ a² in
    minus the log prior, except that a loading which is neither penalised nor free has an infinite
    `lasso`, which keeps it out of the item step.
    """

    def __init__(
        self, parameters: Parameters, table: ParameterTable, penalty: float, sample_size: float
    ) -> None:
        """Set up the priors for models of the same shape and θ prior as `parameters`.

        `table` says which loadings are penalised or free, and `sample_size` is the respondents'
        summed weight.
        """
        self.sample_size = sample_size
        self.precision = parameters.prior.precisions[0]
        self.lasso = np.where(table.penalised, penalty, np.where(table.free, 0, np.inf))
        self.ridge = float(penalty) * table.free  # whole numbers would compile a second kernel
        self._laplace_rate = penalty * table.penalised
        self._intercept_precision = parameters.has_intercept / INTERCEPT_VARIANCE
        # The log of the normalising constants of all the priors: those of the penalised loadings,
        # the free loadings, the intercepts and every respondent's θ.
        log_det_2_pi_covariance = (
            parameters.n_factors * np.log(2 * np.pi) + parameters.prior.log_determinants[0]
        )
        self._log_constant = (
            table.penalised.sum() * np.log(penalty / 2)
            + table.free.sum() * np.log(penalty / (2 * np.pi)) / 2
            - parameters.has_intercept.sum() * np.log(2 * np.pi * INTERCEPT_VARIANCE) / 2
            - sample_size * log_det_2_pi_covariance / 2
        )

    def log_density(self, parameters: Parameters) -> float:
        """Return the log prior density of the loadings and intercepts, plus the constant of θ's.

        The rest of θ's log prior, −½ Σ θᵀ precision θ, is left to the pass over the respondents.
        """
        loadings = parameters.loadings
        squares = np.vdot(self.ridge, loadings**2)
        squares += np.vdot(self._intercept_precision, parameters.intercepts**2)
        absolute_values = np.vdot(self._laplace_rate, np.abs(loadings))
        return float(self._log_constant - absolute_values - squares / 2)

    def objective(self, expected: EStep) -> float:
        """Return the log joint density of answers, scores and item parameters after a pass.

        The pass, `expected`, supplies the log-likelihood and the quadratic part of θ's log prior.
        """
        return expected.log_density + self.log_density(expected.iterate.parameters)

    def optimal_location_scale(
        self, parameters: Parameters, sums: EStepSums
    ) -> tuple[Floats, Floats]:
        """Return the shift and scale, each (K,), for which (θ − shift) / scale is most probable.

        The items can absorb that change: the intercepts gain a multiple of aᵀshift, and the
        loadings are multiplied by the scale. The likelihood is then the same, so only the priors
        decide, and alternating steps of respondents and items would only creep to the optimum.

        The shift maximises the normal priors of θ and of the intercepts. Given that, the scale
        maximises those of θ and of the loadings. `sums` supplies Σ θ and Σ θθᵀ.
        """
        loadings = parameters.loadings
        score_sum = sums.first_moments
        multiples = parameters.kinds.eta_multiples

        # Derivatives of minus the intercepts' log prior in an item's aᵀshift, then in the shift.
        item_curvatures = (multiples**2 * self._intercept_precision).sum(axis=1)
        item_gradients = (parameters.intercepts * multiples * self._intercept_precision).sum(axis=1)
        intercept_hessian = (loadings.T * item_curvatures) @ loadings
        intercept_gradient = item_gradients @ loadings
        shift = np.linalg.solve(
            self.sample_size * self.precision + intercept_hessian,
            self.precision @ score_sum - intercept_gradient,
        )

        cross_terms = shift[:, None] * (score_sum - self.sample_size / 2 * shift)
        scatter = sums.second_moments - cross_terms - cross_terms.T  # Σ (θ − shift)(θ − shift)ᵀ
        lasso_costs = (self._laplace_rate * np.abs(loadings)).sum(axis=0)
        ridge_costs = (self.ridge * loadings**2).sum(axis=0)
        return shift, best_scale(self.precision * scatter, lasso_costs, ridge_costs, 0.0)
