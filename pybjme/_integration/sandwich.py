"""The covariance of the estimates in a survey, from its clusters' scores (Binder, 1983)."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._integration.louis import InformationTask, marginal_gradients
from pybjme._integration.rule_choice import InformationRule
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain
from pybjme._model.normal import NormalRegression
from pybjme._model.parameters import Parameters
from pybjme._responses.survey import SamplingUnits

_SCORES_AT_ONCE = 4_000_000


class _OfGroup(NamedTuple):
    """What takes a group's own scores to those of the numbered parameters; see `Chain`."""

    matrix: sparse.csr_array | sparse.csc_array
    of_outcomes: tuple[NDArray[np.intp], NormalRegression] | None


def sandwich(
    covariance: Floats, information: Floats, of_scores: Floats, of_moments: Floats | None
) -> tuple[Floats, float]:
    """The design's covariance from that of a simple sample, and the sum of the design effects.

    Without a prior on the correlations the `covariance` is the inverse of the `information`, and
    this is the usual sandwich. With one, the design adds to it what it adds to the scores' spread.
    The last two arguments are `unit_deviations` and any deviations of the estimates that come from
    the covariates' moments.
    """
    influences, simple = of_scores @ covariance, covariance @ information
    design_effects = len(covariance) + np.vdot(influences, of_scores) - np.trace(simple)
    if of_moments is not None:
        influences += of_moments
    return covariance - simple @ covariance + influences.T @ influences, float(design_effects)


def unit_deviations(
    sample: Sample, parameters: Parameters, chain: Chain, control: Control
) -> Floats:
    """`SamplingUnits.deviations` of all respondents' weighted gradients, in the chain's columns."""
    assert sample.survey is not None
    units = sample.survey.merged(control.most_clusters)
    return units.deviations(score_totals(sample, parameters, chain, units, control))


def score_totals(
    sample: Sample, parameters: Parameters, chain: Chain, units: SamplingUnits, control: Control
) -> Floats:
    """The weighted scores, summed within each of the `units`; with the chain's columns."""
    rule = InformationRule.for_gradient_totals(sample, parameters, control)
    task, chains = _task(sample, parameters, chain, rule, control)
    numbers = units.of_respondents.astype(np.int32)
    totals = sample.add_up(_totals, None, task, chains, numbers, len(units.strata))
    return totals.astype(np.float64)


def gradient_products(
    sample: Sample, parameters: Parameters, chain: Chain, control: Control
) -> Floats:
    """The weighted sum of the scores' outer products, which also estimates the information."""
    rule = InformationRule.for_gradient_products(sample, parameters, control)
    return sample.add_up(_products, None, *_task(sample, parameters, chain, rule, control))


def _task(
    sample: Sample, parameters: Parameters, chain: Chain, rule: InformationRule, control: Control
) -> tuple[InformationTask, list[_OfGroup]]:
    every, by_group = sparse.eye_array(chain.n_columns, format="csr"), []
    for g in range(parameters.n_groups):
        used, rows = chain.of_group(g)
        of_outcomes = chain.of_outcomes(g) if parameters.factors.n_outcomes else None
        by_group.append(_OfGroup((rows @ every[used]).T.astype(sample.dtype), of_outcomes))
    return InformationTask(
        parameters, chain.in_items, chain.pairs, rule, True, (), 1, control
    ), by_group


def _scores(
    block: RespondentBlock, task: InformationTask, chains: list[_OfGroup]
) -> Iterator[tuple[RespondentBlock, Floats]]:
    """Runs of a block's respondents, with their scores of shape (n, columns)."""
    matrix, of_outcomes = chains[task.parameters.group_of(block.group)]
    length = max(_SCORES_AT_ONCE // matrix.shape[1], 256)
    for run in [block] if block.cells.columns is None else block.in_runs(length, False):
        scores = (matrix @ marginal_gradients(run, task)).T
        if of_outcomes is not None:
            assert run.covariates is not None
            regression = task.parameters.of_group(block.group).factors.of_outcomes
            numbers, derivatives = of_outcomes
            scores[:, numbers] += regression.scores(derivatives, run.unpack(run.covariates))
        yield run, scores


def _products(
    block: RespondentBlock, _: None, task: InformationTask, chains: list
) -> tuple[None, Floats]:
    parts = ((own * run.unpack(run.weights)).T @ own for run, own in _scores(block, task, chains))
    return None, reduce(np.add, parts).astype(np.float64)


def _totals(
    block: RespondentBlock,
    _: None,
    task: InformationTask,
    chains: list,
    units: NDArray,
    n_units: int,
) -> tuple[None, Floats]:
    parts = (run.weighted_totals(own, units, n_units) for run, own in _scores(block, task, chains))
    return None, reduce(np.add, parts)
