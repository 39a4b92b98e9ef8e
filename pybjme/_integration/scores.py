"""The means and standard deviations of the respondents' true posteriors."""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import SCORING_NODES, Scores, by_respondent, gaussian_scores, score
from pybjme._integration.posterior import Posterior
from pybjme._integration.rule_choice import moments_use_grids, on_grids_for_moments
from pybjme._kernels.layout import Floats


def posterior_moments(sample: Sample, iterate: Iterate, control: Control) -> Scores:
    """By quadrature with few traits, and otherwise those of the closest normal distribution."""
    if not moments_use_grids(iterate.parameters, control):
        return score(sample, iterate, SCORING_NODES)[1]
    pieces = sample.add_up(_of_block, iterate.states, replace(iterate, states=None), control)
    return by_respondent(sample, pieces)


def _of_block(
    block: RespondentBlock, state: Floats | None, at: Iterate, control: Control
) -> tuple[None, list[Scores]]:
    state, scores = gaussian_scores(block, state, at, SCORING_NODES)
    model = at.parameters.of_group(block.group)
    # A grid's small error depends on the order of its axes, which must not be the factors' own:
    # a fit puts those in another order after it has scored its respondents.
    order = np.arange(model.n_factors)
    order[: model.n_traits] = np.argsort(-np.abs(model.traits.loadings).sum(axis=0))
    posterior = Posterior(block, state, model).reordered(order)
    for rows, integral in on_grids_for_moments(posterior, scores.answered, control):
        means, variances = integral.nodes().moments()[:, :, order.argsort()]
        scores.means[rows], scores.errors[rows] = means, np.sqrt(variances)
    return None, [scores]
