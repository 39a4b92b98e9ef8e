"""The covariance of the estimates in a survey, from its clusters' gradients (Binder, 1983).

A respondent's *gradient* is that of their marginal log-likelihood. It is computed for their group's
model, and the `Chain` carries it to its columns, of which the first P are the numbered parameters.
A sampling *unit* is a cluster, or several merged ones, and there are U of them.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._integration.information_rule import InformationRule
from pybjme._integration.louis import InformationTask, marginal_gradients
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain
from pybjme._model.normal import NormalRegression
from pybjme._model.parameters import Parameters

_GRADIENTS_AT_ONCE = 4_000_000


class _GroupChain(NamedTuple):
    """What takes the gradients of one group's model to the chain's columns."""

    matrix: sparse.csr_array | sparse.csc_array  # (columns, the group's parameters)
    # With outcomes: some parameters' numbers, and the derivatives in them of the outcomes' model.
    outcome_derivatives: tuple[NDArray[np.intp], NormalRegression] | None


def sandwich(
    covariance: Floats,
    information: Floats,
    gradient_deviations: Floats,
    moment_deviations: Floats | None,
) -> tuple[Floats, float]:
    """The estimates' covariance under the survey's design, and the sum of the design effects.

    Let C be their `covariance` in a simple sample, and I the `information`. `gradient_deviations`
    is D (U, P) such that DᵀD is the design's covariance of the summed gradient. The result is
    C − C I C + (D C)ᵀ(D C), and the design effects add up to P + tr(C DᵀD) − tr(C I).

    Without a prior on the correlations C is the inverse of I, and this is the usual sandwich. With
    one, the design adds to C what it adds to the gradients' spread. Any `moment_deviations` (U, P)
    are the units' influences on the estimates through the covariates' moments, and add to D C.
    """
    influences = gradient_deviations @ covariance
    near_identity = covariance @ information
    design_trace = np.vdot(influences, gradient_deviations)
    design_effects = len(covariance) + design_trace - np.trace(near_identity)
    if moment_deviations is not None:
        influences += moment_deviations
    from_prior = covariance - near_identity @ covariance
    return from_prior + influences.T @ influences, float(design_effects)


def unit_deviations(
    sample: Sample, parameters: Parameters, chain: Chain, control: Control
) -> Floats:
    """D (U, columns) such that DᵀD is the design's covariance of the summed weighted gradient.

    The respondents' weighted gradients are summed within each sampling unit, and those totals are
    centred and scaled within their strata.
    """
    assert sample.survey is not None
    units = sample.survey.merged(control.most_clusters)
    rule = InformationRule.for_gradient_totals(sample, parameters, control)
    task = _gradient_task(parameters, chain, rule, control)
    group_chains = _group_chains(sample, parameters, chain)
    unit_numbers = units.of_respondents.astype(np.int32)
    totals = sample.add_up(_block_totals, None, task, group_chains, unit_numbers, len(units.strata))
    return units.deviations(totals.astype(np.float64))


def gradient_products(
    sample: Sample, parameters: Parameters, chain: Chain, control: Control
) -> Floats:
    """Σ w g gᵀ over the respondents' weights w and gradients g, shape (columns, columns).

    It estimates the information, and unlike Louis's difference it cannot be negative.
    """
    rule = InformationRule.for_gradient_products(sample, parameters, control)
    task = _gradient_task(parameters, chain, rule, control)
    return sample.add_up(_block_products, None, task, _group_chains(sample, parameters, chain))


def total_gradient(
    sample: Sample, parameters: Parameters, chain: Chain, control: Control
) -> Floats:
    """The gradient of the marginal log-likelihood in the chain's columns, shape (columns,)."""
    rule = InformationRule.for_gradient_products(sample, parameters, control)
    task = _gradient_task(parameters, chain, rule, control)
    return sample.add_up(_block_gradient, None, task, _group_chains(sample, parameters, chain))


def _gradient_task(
    parameters: Parameters, chain: Chain, rule: InformationRule, control: Control
) -> InformationTask:
    """The task of computing each respondent's gradient in all parameters, which needs no sketch."""
    return InformationTask(
        parameters=parameters,
        is_estimated=chain.item_parameter_mask,
        pairs=chain.pairs,
        rule=rule,
        in_one_matrix=True,
        n_random_columns=(),
        usual_weight=1,
        control=control,
    )


def _group_chains(sample: Sample, parameters: Parameters, chain: Chain) -> list[_GroupChain]:
    """For each group, the chain rule from its gradients to all of the chain's columns."""
    identity = sparse.eye_array(chain.n_columns, format="csr")
    group_chains = []
    for g in range(parameters.n_groups):
        numbers, jacobian = chain.of_group(g)
        matrix = (jacobian @ identity[numbers]).T.astype(sample.dtype)
        outcome_derivatives = chain.of_outcomes(g) if parameters.factors.n_outcomes else None
        group_chains.append(_GroupChain(matrix, outcome_derivatives))
    return group_chains


def _gradients_in_runs(
    block: RespondentBlock, task: InformationTask, group_chains: list[_GroupChain]
) -> Iterator[tuple[RespondentBlock, Floats]]:
    """Yield dense runs of a block's n respondents, with their unweighted gradients (n, columns).

    The gradients include those of the log-likelihood of any outcomes given the covariates.
    """
    matrix, outcome_derivatives = group_chains[task.parameters.group_of(block.group)]
    runs: Iterable[RespondentBlock] = [block]
    if block.cells.columns is not None:
        runs = block.in_runs(max(_GRADIENTS_AT_ONCE // matrix.shape[1], 256), False)
    for run in runs:
        gradients = (matrix @ marginal_gradients(run, task)).T
        if outcome_derivatives is not None:
            assert run.covariates is not None
            regression = task.parameters.of_group(block.group).factors.of_outcomes
            numbers, derivatives = outcome_derivatives
            gradients[:, numbers] += regression.respondent_gradients(
                derivatives, run.unpack(run.covariates)
            )
        yield run, gradients


def _block_products(
    block: RespondentBlock, _: None, task: InformationTask, group_chains: list[_GroupChain]
) -> tuple[None, Floats]:
    """A pass that gives a block's weighted sum of the outer products of its gradients."""
    by_run = (
        (gradients * run.unpack(run.weights)).T @ gradients
        for run, gradients in _gradients_in_runs(block, task, group_chains)
    )
    return None, reduce(np.add, by_run).astype(np.float64)


def _block_gradient(
    block: RespondentBlock, _: None, task: InformationTask, group_chains: list[_GroupChain]
) -> tuple[None, Floats]:
    """A pass that gives a block's weighted sum of its gradients."""
    by_run = (
        run.row_weights.astype(np.float64) @ gradients
        for run, gradients in _gradients_in_runs(block, task, group_chains)
    )
    return None, reduce(np.add, by_run)


def _block_totals(
    block: RespondentBlock,
    _: None,
    task: InformationTask,
    group_chains: list[_GroupChain],
    unit_numbers: NDArray,
    n_units: int,
) -> tuple[None, Floats]:
    """A pass that gives a block's weighted gradients summed by sampling unit, (U, columns)."""
    by_run = (
        run.weighted_totals(gradients, unit_numbers, n_units)
        for run, gradients in _gradients_in_runs(block, task, group_chains)
    )
    return None, reduce(np.add, by_run)
