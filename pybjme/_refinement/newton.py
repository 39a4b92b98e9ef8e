"""From near the maximum of the true likelihood to that maximum, by quasi-Newton steps.

Each step takes the exact gradient. The first curvature is the sum of the outer products of the
respondents' gradients (Berndt, Hall, Hall and Hausman, 1974), which cannot be negative, and the
BFGS formula improves it from step to step. Steps are taken in `RidgeCoordinates`. The zeros stay as
they are, and so does the probability that each respondent is careless. P is the number of estimated
parameters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pybjme._control import Control
from pybjme._engine.guessing import is_near_difficulty_limit, with_difficulty_limit
from pybjme._engine.passes import Iterate
from pybjme._integration.correction import exact_sums
from pybjme._integration.correlation_prior import correlation_precision
from pybjme._integration.rule_choice import GradientRule
from pybjme._integration.sandwich import gradient_products
from pybjme._integration.uncertainty import (
    asymptote_precisions,
    information_subsample,
)
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain, in_table_metric, item_numbers, items_jacobian
from pybjme._model.factor_model import FactorModel
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._model.vector import count_parameters, from_vector, numbering_of, to_vector
from pybjme._refinement.em import Progress
from pybjme._refinement.exact_gradient import PosteriorGradient
from pybjme._refinement.momentum import is_safe_extrapolation, standardized_changes
from pybjme._refinement.ridge_coordinates import RidgeCoordinates

_MOST_STEPS = 60  # under one rule
_SHORTEST_REACH = 0.1  # logits
_ROUGH_TOLERANCE = 0.4  # standard errors; a rough rule's maximum is about that far off


class _Point(NamedTuple):
    """Parameters with the posteriors there, and the gradient (P,) of the log posterior."""

    iterate: Iterate
    gradient: Floats  # in the coordinates, and not in the parameters themselves


class NewtonFinish:
    """Maximises the likelihood over the parameters that are estimated at the `start`."""

    def __init__(self, start: Progress, table: ParameterTable, control: Control) -> None:
        self._start = start
        self._sample = start.attentive
        self._control = control
        self._table = table.without_careless_classes()
        self._first = replace(start.parameters, shares=start.parameters.shares[:, :0])
        self._numbering = numbering_of(self._table, self._first)
        self._covariance: Floats  # the inverse curvature in the coordinates
        self._start_afresh(self._first)
        self._n_steps = 0
        self._gradient = PosteriorGradient(
            self._sample, start.everyone, self._table, self._numbering, control
        )

    def run(self, tolerance: float) -> Progress:
        """Step until no estimate moves by more than `tolerance` standard errors.

        The long first steps make do with a rough rule, which costs a fraction of the full one.
        """
        start, control = self._start, self._control
        rule = GradientRule.first(self._sample, self._first, control)
        iterate = replace(start.iterate, parameters=self._first)
        rough_tolerance = max(tolerance, _ROUGH_TOLERANCE)
        iterate, _ = self._climb(iterate, rule.rough(), rough_tolerance, adapts=False)
        moves = standardized_changes(self._first, iterate.parameters, start.curvatures)
        rule = rule.after_move(np.abs(moves).max(), control)
        rule = rule.adapted(self._sample, iterate.parameters, control)
        iterate, converged = self._climb(iterate, rule, tolerance, adapts=True)
        parameters = replace(iterate.parameters, shares=start.parameters.shares)
        iterate = replace(iterate, parameters=parameters)
        n_steps = start.n_steps + self._n_steps
        return replace(start, iterate=iterate, n_steps=n_steps, converged=converged)

    def _climb(
        self, iterate: Iterate, rule: GradientRule, tolerance: float, adapts: bool
    ) -> tuple[Iterate, bool]:
        """Take steps. Return where they end, and whether the last was that short.

        A step that loses is not taken, and halves the reach of the next. When even short ones lose,
        the curvature is computed anew, and if that does not help the climb ends.

        A rule that an item has outgrown rewards its slope for growing further, and can hide the
        maximum altogether. So one that `adapts` gets the nodes that it needs after every step.
        """
        point = self._evaluate(iterate, rule)
        reach = 1.0
        is_fresh = False  # whether the curvature was computed anew since the last step that gained
        last_step = self._n_steps + _MOST_STEPS
        while self._n_steps < last_step:
            self._n_steps += 1
            step: Floats = self._covariance @ point.gradient
            move = np.abs(step / np.sqrt(self._covariance.diagonal())).max(initial=0)
            parameters, step = self._moved(point.iterate.parameters, step, reach)
            if move < tolerance:
                return replace(point.iterate, parameters=parameters), True
            new = self._evaluate(replace(point.iterate, parameters=parameters), rule)
            self._covariance = _bfgs_update(self._covariance, step, point.gradient - new.gradient)
            # The gain along the step, by the trapezoid rule.
            if (point.gradient + new.gradient) @ step > 0:
                point, reach, is_fresh = new, min(2 * reach, 1), False
                old_rule = rule
                if adapts:
                    rule = rule.adapted(self._sample, parameters, self._control)
                if not rule.has_nodes_of(old_rule):
                    point = self._evaluate(point.iterate, rule)
                    last_step = self._n_steps + _MOST_STEPS
                continue
            reach /= 2
            if reach < _SHORTEST_REACH:
                if is_fresh:
                    break
                self._start_afresh(point.iterate.parameters)
                point = self._evaluate(point.iterate, rule)
                reach, is_fresh = 0.5, True
        return point.iterate, False

    def _start_afresh(self, parameters: Parameters) -> None:
        """Choose the coordinates at these `parameters`, and compute the inverse curvature there."""
        population = parameters.pooled(self._sample.sizes_by_group)
        # An item that hardly anyone knows has no ridge, and the coordinates would bend its prior.
        has_ridge = ~is_near_difficulty_limit(population, self._sample.counts.sum(axis=1))
        self._coordinates = RidgeCoordinates(population, self._table, self._numbering, has_ridge)
        self._covariance = self._covariance_at(parameters)

    def _evaluate(self, iterate: Iterate, rule: GradientRule) -> _Point:
        """Settle the posteriors at the iterate's parameters, and take the exact gradient there."""
        parameters = iterate.parameters
        states, by_group = exact_sums(self._sample, iterate, self._start.n_nodes, rule)
        gradient = self._gradient.at(parameters, by_group)
        return _Point(Iterate(parameters, states), spsolve(self._jacobian(parameters).T, gradient))

    def _jacobian(self, parameters: Parameters) -> sparse.csc_array:
        """The derivatives of the coordinates in the estimated parameters, shape (P, P)."""
        return self._coordinates.jacobian(to_vector(parameters.blocks, self._numbering))

    def _covariance_at(self, parameters: Parameters) -> Floats:
        """The inverse of the gradients' outer products and the priors, in the coordinates; (P, P).

        With few respondents for P parameters the products are nearly singular by chance. So those
        between two items are shrunk by n / (n + P), for a subsample of n rows.
        """
        sample, control, numbering = self._sample, self._control, self._numbering
        chain = Chain(parameters, self._table, numbering)
        rows = information_subsample(sample, parameters, chain.n_parameters, control)
        curvature = sample.on_rows(rows, gradient_products, parameters, chain, control)
        owners = np.full(chain.n_parameters + 1, -1)  # each parameter's item, or −1
        owners[item_numbers(numbering)] = np.arange(len(parameters.loadings))[:, None]
        owners[numbering["dif"]] = np.arange(len(parameters.loadings))[:, None]
        is_apart = owners[:-1] != owners[:-1, None]
        curvature[is_apart] *= len(rows.rows) / (len(rows.rows) + chain.n_parameters)

        precisions = {name: np.zeros(numbers.shape) for name, numbers in numbering.items()}
        precisions["loadings"] += control.slope_precision
        precisions["dif"] += control.effect_precision
        diagonal = to_vector(precisions, numbering) + asymptote_precisions(parameters, numbering)
        curvature += np.diag(diagonal + 1e-6 * curvature.diagonal() + 1e-9)
        curvature += self._precision_of_limits(parameters)
        used, precision = correlation_precision(
            parameters, self._table, numbering, sample.sizes_by_group
        )
        curvature[np.ix_(used, used)] += precision
        jacobian = self._jacobian(parameters)
        return jacobian @ (jacobian @ np.linalg.inv(curvature)).T

    def _precision_of_limits(self, parameters: Parameters) -> Floats:
        """The curvature of the prior that bounds the items' difficulties, shape (P, P)."""
        n_groups, n_items, n_per_item = parameters.item_values_by_group.shape
        models = np.zeros((n_groups, n_items, n_per_item + 1, n_per_item + 1))
        n_answers = self._sample.counts.sum(axis=1)
        for g in range(n_groups):
            with_difficulty_limit(models[g], parameters.of_group(g), n_answers, n_groups)
        curvatures = models[..., :-1, :-1].reshape(-1, n_per_item, n_per_item)
        n_parameters = count_parameters(self._numbering)
        jacobian = items_jacobian(parameters, self._table, self._numbering, n_parameters)
        return (jacobian.T @ sparse.block_diag(list(curvatures)) @ jacobian).toarray()

    def _moved(self, old: Parameters, step: Floats, reach: float) -> tuple[Parameters, Floats]:
        """The parameters after as much of the `step` as is safe, and that much of it.

        An item with guessing moves by at most `reach`. The whole step is halved until no other
        moves by twice that, the intercepts stay in order, and the factors' covariances positive
        definite.
        """
        table, numbering = self._table, self._numbering
        like = replace(old, factors=in_table_metric(old.factors, table))
        vector = to_vector(like.blocks, numbering)
        for _ in range(30):
            moved, step = self._coordinates.moved(vector, step, reach)
            new = from_vector(moved, like, table, numbering)
            if not table.is_structured:
                prior, slopes = new.prior, new.conditional.slopes
                factors = FactorModel.saturated(
                    prior.means, prior.covariances, slopes, new.observed
                )
                new = replace(new, factors=factors)
            change = np.abs(new.item_values_by_group - old.item_values_by_group).max()
            if change <= 2 * reach and is_safe_extrapolation(old, new):
                return new, step
            step = step / 2
        return old, 0 * step


def _bfgs_update(covariance: Floats, step: Floats, fall: Floats) -> Floats:
    """The inverse curvature nearest to `covariance` by which this `step` makes the gradient `fall`.

    It stays as it is if the log posterior did not curve downward along the step.
    """
    curvature = step @ fall
    if not curvature > 0:
        return covariance
    predicted = covariance @ fall
    cross = np.outer(predicted, step) / curvature
    along = np.outer(step, step) * (1 + fall @ predicted / curvature) / curvature
    return covariance - cross - cross.T + along
