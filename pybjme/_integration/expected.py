"""The expected information, from respondents who are drawn from the fitted model.

With many factors and few respondents the estimates lie near their bounds, where the observed
information is often negative. The outer products of the respondents' own gradients cannot be, but
need many more respondents than parameters. Simulated ones can be as many as that takes. Each has a
real respondent's group, covariates and weight, and answers the items that the real one did.
"""

from functools import partial

import numpy as np

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock, make_blocks
from pybjme._engine.sample import LocalSample
from pybjme._integration.sandwich import gradient_products
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain
from pybjme._model.parameters import Parameters
from pybjme._responses.parts import dense

# The inverse of the products of n respondents' gradients is too large by about n / (n − P).
RESPONDENTS_A_PARAMETER = 20
_MOST_RESPONDENTS = 20_000


def expected_information(
    sample: LocalSample, parameters: Parameters, chain: Chain, n_inverted: int, control: Control
) -> Floats:
    """The information in the chain's columns, for a model without careless classes.

    It is precise enough to be inverted for `n_inverted` parameters. The seed is fixed, so the same
    sample gives the same matrix.
    """
    wanted = min(RESPONDENTS_A_PARAMETER * n_inverted, _MOST_RESPONDENTS)
    draw = partial(_drawn_like, n_copies=-(-wanted // sample.n_rows), rng=np.random.default_rng(0))
    blocks: list[RespondentBlock] = []
    for block in sample.blocks:
        blocks += draw(block, parameters, first_row=sum(drawn.n_rows for drawn in blocks))
    simulated = LocalSample(blocks, sample.n_categories, sample.workers)
    return gradient_products(simulated, parameters, chain, control)


def _drawn_like(
    block: RespondentBlock,
    parameters: Parameters,
    first_row: int,
    n_copies: int,
    rng: np.random.Generator,
) -> list[RespondentBlock]:
    """Blocks with `n_copies` simulated respondents for each of `block`, who share its weight."""
    model = parameters.of_group(block.group)
    rows = np.arange(block.n_rows).repeat(n_copies)
    prior, covariates = model.conditional, block.covariates_of(rows)
    theta = rng.multivariate_normal(prior.means[0], prior.covariances[0], len(rows))
    if model.observed is None:  # the block may have covariates that this model leaves out
        covariates = None
    else:
        theta += covariates @ prior.slopes[0]
    at_most = model.probabilities(theta).cumsum(axis=2)
    categories = (at_most < rng.random((*at_most.shape[:2], 1))).sum(axis=2)
    codes = (1 + np.minimum(categories, model.n_categories - 1)) * (dense(block.codes(rows)) > 0)
    return make_blocks(
        codes.astype(np.int8),
        block.row_weights[rows] / n_copies,
        first_row,
        block.weights.dtype,
        group=block.group,
        covariates=covariates,
    )
