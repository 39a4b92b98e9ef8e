"""The covariance of the estimates in a survey, from its clusters' scores (Binder, 1983)."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import Block
from pybjme._engine.sample import Sample
from pybjme._integration.information import rule_size
from pybjme._integration.louis import Task, marginal_scores
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import group_chain, in_items, prior_pairs
from pybjme._model.parameters import Parameters
from pybjme._model.table import count
from pybjme._responses.survey import Units

_SCORES_AT_ONCE = 4_000_000


def sandwich(
    covariance: Floats, information: Floats, of_scores: Floats, of_moments: Floats | None
) -> tuple[Floats, float]:
    """The design's covariance from that of a simple sample, and the sum of the design effects.

    Without a prior on the correlations the `covariance` is the inverse of the `information`, and
    this is the usual sandwich. With one, the design adds to it what it adds to the scores' spread.
    The last two arguments are `unit_deviations` and any `moment_deviations`.
    """
    influences, simple = of_scores @ covariance, covariance @ information
    design_effects = len(covariance) + np.vdot(influences, of_scores) - np.trace(simple)
    if of_moments is not None:
        influences += of_moments
    return covariance - simple @ covariance + influences.T @ influences, float(design_effects)


def unit_deviations(
    sample: Sample, parameters: Parameters, numbering: Blocks, control: Control
) -> Floats:
    """`Units.deviations` of the weighted scores of all respondents, shape (units, P)."""
    assert sample.survey is not None
    units = sample.survey.merged(control.most_clusters)
    return units.deviations(score_totals(sample, parameters, numbering, units, control))


def score_totals(
    sample: Sample, parameters: Parameters, numbering: Blocks, units: Units, control: Control
) -> Floats:
    """The weighted scores, summed within each of the `units`; shape (units, P)."""
    size = rule_size(sample, parameters, control)
    # A mean needs fewer nodes than a covariance does.
    size = size if parameters.n_factors <= 2 else (size + 1) // 2
    task, chains = _task(sample, parameters, numbering, size, control)
    numbers = units.of_respondents.astype(np.int32)
    totals = sample.add_up(_totals, None, task, chains, numbers, len(units.strata))
    return totals.astype(np.float64)


def score_products(
    sample: Sample, parameters: Parameters, numbering: Blocks, control: Control
) -> Floats:
    """The weighted sum of the scores' outer products, which also estimates the information."""
    size = rule_size(sample, parameters, control) * (1 if parameters.n_factors <= 2 else 4)
    return sample.add_up(_products, None, *_task(sample, parameters, numbering, size, control))


def _task(
    sample: Sample, parameters: Parameters, numbering: Blocks, size: int, control: Control
) -> tuple[Task, list]:
    """With each group's matrix from its own scores to those of the numbered parameters."""
    estimated, pairs = in_items(parameters, numbering), prior_pairs(parameters, numbering)
    every = sparse.eye_array(count(numbering), format="csr")
    by_group = (group_chain(parameters, numbering, g) for g in range(parameters.n_groups))
    chains = [(chain @ every[used]).T.astype(sample.dtype) for used, chain in by_group]
    return Task(parameters, estimated, pairs, size, True, (), 1, control), chains


def _scores(block: Block, task: Task, chains: list) -> Iterator[tuple[Block, Floats]]:
    """Runs of a block's respondents, with their scores of shape (n, P)."""
    chain = chains[task.parameters.group_of(block.group)]
    length = max(_SCORES_AT_ONCE // chain.shape[1], 256)
    for run in [block] if block.cells.columns is None else block.in_runs(length, False):
        yield run, (chain @ marginal_scores(run, task)).T


def _products(block: Block, _: None, task: Task, chains: list) -> tuple[None, Floats]:
    parts = ((own * run.unpack(run.weights)).T @ own for run, own in _scores(block, task, chains))
    return None, reduce(np.add, parts).astype(np.float64)


def _totals(
    block: Block, _: None, task: Task, chains: list, units: NDArray, n_units: int
) -> tuple[None, Floats]:
    parts = (run.weighted_totals(own, units, n_units) for run, own in _scores(block, task, chains))
    return None, reduce(np.add, parts)
