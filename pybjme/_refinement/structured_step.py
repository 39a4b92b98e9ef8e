"""The M-step of any model of the factors, by Fisher scoring with Marquardt's damping.

The complete-data likelihood has two normal regressions: that of the factors on all observed
variables, and that of any outcomes on the covariates.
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
from pybjme._model.vector import count_parameters, from_vector, numbered, to_vector
from pybjme._refinement.item_models import OriginTerms
from pybjme._refinement.saturated_step import FactorUpdate

# Tried in turn, as multiples of the information's diagonal, until a step gains.
_DAMPINGS = (1e-9, 0.01, 0.1, 1, 10, 100, 1e3, 1e4)


class FactorSums(NamedTuple):
    """What the model is fitted to."""

    of_factors: CrossProducts
    of_outcomes: CrossProducts | None


class StructuredStep:
    """The steps for one table.

    The vector has the numbered parameters, then the open shifts of the factors' origin, and then
    the logarithms of their open units.
    """

    def __init__(self, table: ParameterTable, control: Control) -> None:
        self._table, self._smallest = table, control.smallest_eigenvalue
        marks = {name: np.isin(table.statuses[name], (FREE, TIED)) for name in FACTOR_BLOCKS}
        self.numbering = numbered(table, marks)
        self._steps, self._units = ComplexSteps(self.numbering), open_units(table)
        self.curvatures: Blocks = {}  # at the first step; see `Momentum.update`

    def take(self, old: Parameters, sums: FactorSums, of_items: OriginTerms) -> FactorUpdate:
        """One step that loses nothing."""
        n, origins = count_parameters(self.numbering), open_origins(self._table, old)
        shifts = slice(n, n + origins.shape[1])
        gradient, information = self.scoring_terms(old.factors, origins, sums)
        if not self.curvatures:
            self.curvatures = self._curvatures(information[:n, :n])
        gradient[shifts] += of_items.gradient @ origins
        information[shifts, shifts] += origins.T @ of_items.curvature @ origins

        # A second-order loading near zero moves nothing, and would escape the damping.
        damped, numbers = information.diagonal().copy(), self.numbering["second_order"]
        damped[damped <= 0] = 1e-12
        numbers = numbers[numbers >= 0]
        damped[numbers] = np.maximum(damped[numbers], sums.of_factors.sizes.mean())
        now = FactorUpdate(old.factors, np.zeros(old.n_factors), np.ones(old.n_factors))
        vector, height = to_vector(old.blocks, self.numbering), _objective(now, sums, of_items)
        for damping in _DAMPINGS:
            step = np.linalg.solve(information + np.diag(damping * damped), gradient)
            factors = from_vector(vector + step[:n], old, self._table, self.numbering).factors
            unit = np.exp(self._units @ np.clip(step[shifts.stop :], -1, 1))
            trial = FactorUpdate(factors, origins @ step[shifts], unit)
            if factors.is_proper(self._smallest) and _objective(trial, sums, of_items) >= height:
                return trial
        return now

    def scoring_terms(
        self, factors: FactorModel, origins: Floats, sums: FactorSums
    ) -> tuple[Floats, Floats]:
        """The gradient and the expected information, with these open `origins`."""
        stepped, numbers, n = (
            self._steps.taken(factors),
            self._steps.numbers,
            count_parameters(self.numbering),
        )
        of_frame = _frame_derivatives(factors.conditional, origins, self._units)
        size = n + len(of_frame.means)
        with_frame = np.hstack([numbers, np.tile(np.arange(n, size), (len(numbers), 1))])
        both = _joined(derivatives(stepped.conditional), of_frame)
        parts = [(with_frame, *factors.conditional.scoring_terms(both, sums.of_factors))]
        if sums.of_outcomes is not None:
            of_outcomes = derivatives(stepped.of_outcomes)
            parts.append(
                (numbers, *factors.of_outcomes.scoring_terms(of_outcomes, sums.of_outcomes))
            )

        # The last place takes the padding.
        gradient, information = np.zeros(size + 1), np.zeros((size + 1, size + 1))
        for places, gradients, informations in parts:
            np.add.at(gradient, places, gradients)
            np.add.at(information, (places[:, :, None], places[:, None]), informations)
        return gradient[:-1], information[:-1, :-1]

    def _curvatures(self, information: Floats) -> Blocks:
        """Each parameter's with the others free, shared out among the entries that have it."""
        variances = scaled_inverse(information).diagonal() if len(information) else np.zeros(0)
        every = np.concatenate([own[own >= 0] for own in self.numbering.values()])
        curvatures = np.append(1 / np.maximum(variances * np.bincount(every), 1e-100), 0)
        curvatures[:-1][variances <= 0] = 0
        return {name: curvatures[own] for name, own in self.numbering.items() if (own >= 0).any()}


def _objective(point: FactorUpdate, sums: FactorSums, of_items: OriginTerms) -> float:
    """The complete-data log-likelihood of the factors origin + unit × θ, and of the outcomes."""
    (factors, origin, unit), prior = point, point.factors.conditional
    expanded = replace(
        prior,
        means=origin + unit * prior.means,
        slopes=unit * prior.slopes,
        covariances=outer_products(unit) * prior.covariances,
    )
    value = expanded.log_likelihood(sums.of_factors)
    if sums.of_outcomes is not None:
        value += factors.of_outcomes.log_likelihood(sums.of_outcomes)
    return value + float(origin @ (of_items.gradient - of_items.curvature @ origin / 2))


def _frame_derivatives(prior: NormalRegression, origins: Floats, units: Floats) -> NormalRegression:
    """Those of the prior in the shifts of the origin, and then in the units' logarithms."""
    shifts = np.vstack([origins.T, 0 * units.T])[:, None]
    stretches = np.vstack([0 * origins.T, units.T])[:, None]
    return NormalRegression(
        shifts + stretches * prior.means,
        stretches[:, :, None] * prior.slopes,
        (stretches[:, :, None] + stretches[..., None]) * prior.covariances,
    )


def _joined(first: NormalRegression, second: NormalRegression) -> NormalRegression:
    return NormalRegression(
        np.concatenate([first.means, second.means]),
        np.concatenate([first.slopes, second.slopes]),
        np.concatenate([first.covariances, second.covariances]),
    )
