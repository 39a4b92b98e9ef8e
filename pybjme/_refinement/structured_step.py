"""The M-step of any model of the factors, by Fisher scoring with Marquardt's damping.

The complete-data likelihood has two normal regressions: that of the K factors θ on all observed
variables, and that of any outcomes on the covariates. Each has means, slopes and residual
covariances in every group, which are functions of the model's parameters.

The step also estimates an *origin* and a *unit* of θ, wherever the items can take them up. That is
parameter expansion (Liu, Rubin and Wu, 1998). `origins` (K, a) is a basis of the shifts of θ that
are open in this sense. `units` (K, b) has a column of ones and zeros for each set of factors that
can be stretched together. The *expanded vector* has the n estimated parameters, then the a shifts,
and then the logarithms of the b units.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, Blocks
from pybjme._model.factor_derivatives import ComplexSteps, derivatives
from pybjme._model.factor_model import FactorModel
from pybjme._model.frame import open_origins, open_units
from pybjme._model.normal import CrossProducts, NormalRegression, outer_products, scaled_inverse
from pybjme._model.parameters import Parameters
from pybjme._model.table import FREE, TIED, ParameterTable
from pybjme._model.vector import count_parameters, from_vector, number_parameters, to_vector
from pybjme._refinement.item_models import OriginTerms
from pybjme._refinement.saturated_step import FactorUpdate

# Tried in turn, as multiples of the information's diagonal, until a step gains.
_DAMPINGS = (1e-9, 0.01, 0.1, 1, 10, 100, 1e3, 1e4)


class FactorSums(NamedTuple):
    """Each group's sums of products for the two regressions, to which the model is fitted."""

    factors: CrossProducts  # for θ on all observed variables
    outcomes: CrossProducts | None  # for the outcomes on the covariates, if there are outcomes


class StructuredStep:
    """Takes steps of Fisher scoring in the expanded vector, for one parameter table."""

    def __init__(self, table: ParameterTable, control: Control) -> None:
        self._table = table
        self._smallest_eigenvalue = control.smallest_eigenvalue
        is_estimated = {name: np.isin(table.statuses[name], (FREE, TIED)) for name in FACTOR_BLOCKS}
        # For each block, its entries' places in the vector, or −1 for those that are fixed.
        self.numbering = number_parameters(table, is_estimated)
        self._complex_steps = ComplexSteps(self.numbering)
        self._units = open_units(table)
        # The parameters' curvatures at the first step, by which EM measures how far it moves.
        self.curvatures: Blocks = {}

    def take(self, old: Parameters, sums: FactorSums, origin_terms: OriginTerms) -> FactorUpdate:
        """Take one step from the `old` factors that does not lower the complete-data likelihood.

        It solves (I + damping × diag I) step = gradient with ever more damping, until the new model
        has proper covariances and loses nothing. If none does, the old model comes back.
        `origin_terms` are the gradient and the curvature of the items' log-likelihood in the
        origin.
        """
        n = count_parameters(self.numbering)
        origins = open_origins(self._table, old)
        shifts = slice(n, n + origins.shape[1])
        log_units = slice(shifts.stop, None)
        gradient, information = self.scoring_terms(old.factors, origins, sums)
        if not self.curvatures:
            self.curvatures = self._curvatures_by_block(information[:n, :n])
        gradient[shifts] += origin_terms.gradient @ origins
        information[shifts, shifts] += origins.T @ origin_terms.curvature @ origins

        diagonal = information.diagonal().copy()
        diagonal[diagonal <= 0] = 1e-12
        # A second-order loading near zero moves nothing, and would escape the damping.
        second_order = self.numbering["second_order"]
        second_order = second_order[second_order >= 0]
        diagonal[second_order] = np.maximum(diagonal[second_order], sums.factors.sizes.mean())

        unchanged = FactorUpdate(old.factors, np.zeros(old.n_factors), np.ones(old.n_factors))
        vector = to_vector(old.blocks, self.numbering)
        old_value = _log_likelihood(unchanged, sums, origin_terms)
        for damping in _DAMPINGS:
            step = np.linalg.solve(information + np.diag(damping * diagonal), gradient)
            factors = from_vector(vector + step[:n], old, self._table, self.numbering).factors
            unit = np.exp(self._units @ np.clip(step[log_units], -1, 1))
            trial = FactorUpdate(factors, origins @ step[shifts], unit)
            is_proper = factors.is_proper(self._smallest_eigenvalue)
            if is_proper and _log_likelihood(trial, sums, origin_terms) >= old_value:
                return trial
        return unchanged

    def scoring_terms(
        self, factors: FactorModel, origins: Floats, sums: FactorSums
    ) -> tuple[Floats, Floats]:
        """Return the gradient and the expected information in the expanded vector, at `factors`.

        They are those of the complete-data log-likelihood of both regressions, summed over groups.
        """
        n = count_parameters(self.numbering)
        # Complex steps give the derivatives of the regressions in the parameters. `numbers` has a
        # row for each group, with the parameter that each step belongs to, or −1 as padding.
        stepped = self._complex_steps.taken(factors)
        numbers = self._complex_steps.numbers
        in_expansion = _origin_and_unit_derivatives(factors.conditional, origins, self._units)
        size = n + len(in_expansion.means)
        expanded_numbers = np.hstack([numbers, np.tile(np.arange(n, size), (len(numbers), 1))])

        factor_derivatives = _concatenated(derivatives(stepped.conditional), in_expansion)
        factor_terms = factors.conditional.scoring_terms(factor_derivatives, sums.factors)
        parts = [(expanded_numbers, factor_terms)]
        if sums.outcomes is not None:
            outcome_derivatives = derivatives(stepped.of_outcomes)
            outcome_terms = factors.of_outcomes.scoring_terms(outcome_derivatives, sums.outcomes)
            parts.append((numbers, outcome_terms))

        # One more place at the end takes the padding.
        gradient = np.zeros(size + 1)
        information = np.zeros((size + 1, size + 1))
        for places, (group_gradients, group_informations) in parts:
            np.add.at(gradient, places, group_gradients)
            np.add.at(information, (places[:, :, None], places[:, None]), group_informations)
        return gradient[:-1], information[:-1, :-1]

    def _curvatures_by_block(self, information: Floats) -> Blocks:
        """Return each parameter's curvature with the others free, 1 / (I⁻¹)ᵢᵢ, laid out in blocks.

        A parameter that fills several entries has its curvature shared out among them. Fixed
        entries get zero, and blocks without an estimated parameter are left out.
        """
        variances = scaled_inverse(information).diagonal() if len(information) else np.zeros(0)
        all_numbers = np.concatenate([numbers[numbers >= 0] for numbers in self.numbering.values()])
        n_entries = np.bincount(all_numbers)
        curvatures = 1 / np.maximum(variances * n_entries, 1e-100)
        curvatures[variances <= 0] = 0
        curvatures = np.append(curvatures, 0)  # for the number −1
        return {
            name: curvatures[numbers]
            for name, numbers in self.numbering.items()
            if (numbers >= 0).any()
        }


def _log_likelihood(update: FactorUpdate, sums: FactorSums, origin_terms: OriginTerms) -> float:
    """Return the complete-data log-likelihood that a step maximises.

    It is that of the factors origin + unit × θ, where θ follows the update's model, plus that of
    any outcomes, plus the items' quadratic term in the origin.
    """
    factors, origin, unit = update
    prior = factors.conditional
    expanded = replace(
        prior,
        means=origin + unit * prior.means,
        slopes=unit * prior.slopes,
        covariances=outer_products(unit) * prior.covariances,
    )
    value = expanded.log_likelihood(sums.factors)
    if sums.outcomes is not None:
        value += factors.of_outcomes.log_likelihood(sums.outcomes)
    return value + float(origin @ (origin_terms.gradient - origin_terms.curvature @ origin / 2))


def _origin_and_unit_derivatives(
    prior: NormalRegression, origins: Floats, units: Floats
) -> NormalRegression:
    """Differentiate the means, slopes and covariances of origin + unit × θ, at origin 0 and unit 1.

    θ follows the regression `prior`. Each array gets a new first axis, with the derivatives in the
    a shifts of the origin and then those in the logarithms of the b units.
    """
    shifts = np.vstack([origins.T, 0 * units.T])[:, None]
    stretches = np.vstack([0 * origins.T, units.T])[:, None]
    return NormalRegression(
        shifts + stretches * prior.means,
        stretches[:, :, None] * prior.slopes,
        (stretches[:, :, None] + stretches[..., None]) * prior.covariances,
    )


def _concatenated(first: NormalRegression, second: NormalRegression) -> NormalRegression:
    """Join two stacks of a regression's derivatives along their first axis, that of parameters."""
    return NormalRegression(
        np.concatenate([first.means, second.means]),
        np.concatenate([first.slopes, second.slopes]),
        np.concatenate([first.covariances, second.covariances]),
    )
