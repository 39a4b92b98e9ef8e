"""The covariance of the estimates in a survey, from its clusters' scores (Binder, 1983)."""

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

_SCORES_AT_ONCE = 4_000_000


def sandwich(
    covariance: Floats, information: Floats, of_scores: Floats, of_moments: Floats | None
) -> tuple[Floats, float]:
    """The design's covariance from that of a simple sample, and the sum of the design effects.

    Without a prior on the correlations the `covariance` is the inverse of the `information`, and
    this is the usual sandwich. With one, the design adds to it what it adds to the scores' spread.
    The last two arguments are `unit_deviations` and any `moment_deviations`.
    """
    known = np.nan_to_num(covariance)
    influences, simple = of_scores @ known, known @ information
    design_effects = len(known) + np.vdot(influences, of_scores) - np.trace(simple)
    if of_moments is not None:
        influences += of_moments
    return covariance - simple @ known + influences.T @ influences, float(design_effects)


def unit_deviations(
    sample: Sample, parameters: Parameters, numbering: Blocks, control: Control
) -> Floats:
    """`Units.deviations` of the weighted scores of all respondents, shape (units, P)."""
    assert sample.survey is not None
    units = sample.survey.merged(control.most_clusters)
    return units.deviations(
        score_totals(sample, parameters, numbering, units.of_respondents, control)
    )


def score_totals(
    sample: Sample, parameters: Parameters, numbering: Blocks, units: NDArray, control: Control
) -> Floats:
    """The weighted scores, summed by the rows' numbers in `units`; shape (units, P)."""
    size, pairs = rule_size(sample, parameters, control), prior_pairs(parameters, numbering)
    # A mean needs fewer nodes than a covariance does.
    size = size if parameters.n_factors <= 2 else size // 2
    task = Task(parameters, in_items(parameters, numbering), pairs, size, True, (), 1, control)
    every = sparse.eye_array(count(numbering), format="csr")
    by_group = (group_chain(parameters, numbering, g) for g in range(parameters.n_groups))
    chains = [(chain @ every[used]).T.astype(sample.dtype) for used, chain in by_group]
    totals = sample.add_up(_totals, None, task, chains, units.astype(np.int32), units.max() + 1)
    return totals.astype(np.float64)


def _totals(
    block: Block, _: None, task: Task, chains: list, units: NDArray, n_units: int
) -> tuple[None, Floats]:
    chain, totals = chains[task.parameters.group_of(block.group)], list[Floats]()
    length = max(_SCORES_AT_ONCE // chain.shape[1], 256)
    for run in [block] if block.cells.columns is None else block.in_runs(length, False):
        places = units[run.first_row :][: run.n_rows], np.arange(run.n_rows)
        members = sparse.csr_array((run.unpack(run.weights)[:, 0], places), (n_units, run.n_rows))
        totals = [sum(totals, members @ (chain @ marginal_scores(run, task)).T)]
    return None, totals[0]
