"""The gradient of the log posterior in a model's estimated parameters, from an exact E-step.

By Fisher's identity the gradient of the marginal log-likelihood is the posterior mean of the
complete-data one. The priors are those that EM uses. Only that of the correlations acts a little
differently: EM shrinks them in closed form, which is not quite the maximum that this gradient has.
There are G groups and K factors, and the P estimated parameters have their places in a `numbering`.
"""

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import EStepSums
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, Blocks
from pybjme._model.chain import in_table_metric, items_jacobian
from pybjme._model.factor_derivatives import ComplexSteps, derivatives
from pybjme._model.normal import CrossProducts, as_correlations, diagonals, outer_products
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters, to_vector
from pybjme._refinement.factor_step import factor_products, outcome_products, residual_products
from pybjme._refinement.item_models import models_by_group
from pybjme._refinement.m_step import neutral_centres
from pybjme._refinement.saturated_step import pull_on_residuals


class PosteriorGradient:
    """Turns the sums of exact E-steps into gradients, for one table and one numbering.

    `attentive` has the respondents weighted by their probability of not being careless, and
    `everyone` has them as they are, which is how their outcomes count.
    """

    def __init__(
        self,
        attentive: Sample,
        everyone: Sample,
        table: ParameterTable,
        numbering: Blocks,
        control: Control,
    ) -> None:
        self._sample = attentive
        self._table = table
        self._numbering = numbering
        self._control = control
        self._outcome_sums = outcome_products(everyone, table.n_outcomes)
        self._complex_steps = ComplexSteps({name: numbering[name] for name in FACTOR_BLOCKS})

    def at(self, parameters: Parameters, by_group: list[EStepSums]) -> Floats:
        """The gradient (P,), from each group's sums under the true posteriors at `parameters`."""
        return (
            self._of_items(parameters, by_group)
            + self._of_factors(parameters, by_group)
            + self._of_normal_priors(parameters)
        )

    def _of_items(self, parameters: Parameters, by_group: list[EStepSums]) -> Floats:
        """The part that comes from the answers given θ, with the priors of items with guessing."""
        gradients = models_by_group(self._sample, parameters, by_group)[:, :, -1, :-1]
        n_parameters = count_parameters(self._numbering)
        jacobian = items_jacobian(parameters, self._table, self._numbering, n_parameters)
        return gradients.ravel() @ jacobian

    def _of_factors(self, parameters: Parameters, by_group: list[EStepSums]) -> Floats:
        """The part that comes from the distribution of θ and of any outcomes."""
        gradient = np.zeros(count_parameters(self._numbering) + 1)  # the last takes the number −1
        numbers = self._complex_steps.numbers
        if not numbers.size:
            return gradient[:-1]
        sums = factor_products(residual_products(self._sample, parameters, by_group), parameters)
        sums = self._with_correlation_prior(sums, parameters)
        factors = in_table_metric(parameters.factors, self._table)
        stepped = self._complex_steps.taken(factors)
        terms = factors.conditional.scoring_terms(derivatives(stepped.conditional), sums)
        np.add.at(gradient, numbers, terms[0])
        if self._outcome_sums is not None:
            in_outcomes = derivatives(stepped.of_outcomes)
            terms = factors.of_outcomes.scoring_terms(in_outcomes, self._outcome_sums)
            np.add.at(gradient, numbers, terms[0])
        return gradient[:-1]

    def _with_correlation_prior(self, sums: CrossProducts, parameters: Parameters) -> CrossProducts:
        """The sums of θ, moved so that their gradient includes that of the correlations' prior.

        The prior counts as `prior_weight` respondents for each real one, whose factors have the
        table's correlations in place of the groups' average.
        """
        table = self._table
        if not table.prior_weight:
            return sums
        sizes, covariances = sums.sizes, parameters.covariances
        average = np.tensordot(sizes / sizes.sum(), as_correlations(covariances), 1)
        scales = outer_products(np.sqrt(diagonals(covariances)))
        pull = table.prior_weight * (table.covariance_values - average) * scales
        change = pull_on_residuals(pull, parameters)
        return sums._replace(squares=sums.squares + sizes[:, None, None] * change)

    def _of_normal_priors(self, parameters: Parameters) -> Floats:
        """The gradient of the normal priors of the slopes and of the groups' effects."""
        control, table = self._control, self._table
        blocks = {name: np.zeros(block.shape) for name, block in parameters.blocks.items()}
        is_estimated = (self._numbering["loadings"] >= 0) & ~table.tied
        centres = neutral_centres(parameters.loadings, is_estimated)
        blocks["loadings"] = (
            control.slope_precision * (centres - parameters.loadings) * is_estimated
        )
        blocks["dif"] = -control.effect_precision * parameters.dif * ~table.by_group
        return to_vector(blocks, self._numbering)
