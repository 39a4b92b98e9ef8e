"""The respondents' scores and their errors: the means and standard deviations of θ's posterior."""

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
    """Each respondent's posterior means and standard deviations of the factors.

    With few traits they are those of the true posterior, by quadrature. With more they are those
    of the closest normal distribution.
    """
    if iterate.parameters.kinds.has_guessing.any():
        # A guesser's posterior can have two modes, and a score must not depend on the fit's path.
        iterate = Iterate(iterate.parameters)
    if not moments_use_grids(iterate.parameters, control):
        return score(sample, iterate, SCORING_NODES)[1]
    without_states = replace(iterate, states=None)
    by_block = sample.add_up(_block_moments, iterate.states, without_states, control)
    return by_respondent(sample, by_block)


def _block_moments(
    block: RespondentBlock, state: Floats | None, iterate: Iterate, control: Control
) -> tuple[None, list[Scores]]:
    """A pass that lists a block's posterior means and standard deviations.

    All start as those of the Gaussian posterior. Where the true posterior may be skewed, they are
    replaced by its moments on a grid.
    """
    state, scores = gaussian_scores(block, state, iterate, SCORING_NODES)
    parameters = iterate.parameters.of_group(block.group)
    # A grid's small error depends on the order of its axes, which must not be the factors' own:
    # a fit puts those in another order after it has scored its respondents. So the traits are
    # taken by the summed sizes of their slopes, the largest first.
    order = np.arange(parameters.n_factors)
    order[: parameters.n_traits] = np.argsort(-np.abs(parameters.traits.loadings).sum(axis=0))
    posterior = Posterior(block, state, parameters).reordered(order)
    for rows, integral in on_grids_for_moments(posterior, scores.answered, control):
        means, variances = integral.nodes().moments()[:, :, order.argsort()]
        scores.means[rows] = means
        scores.errors[rows] = np.sqrt(variances)
    return None, [scores]
