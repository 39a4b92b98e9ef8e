"""What a loading must gain, on its item's own quadratic model, to be kept."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import Block
from pybjme._engine.passes import POINT, Iterate, Sums, block_sums, typical_posterior
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import settle
from pybjme._kernels.layout import Floats, triangle_positions
from pybjme._model.parameters import Parameters


def loading_prices(sample: Sample, iterate: Iterate, control: Control) -> Floats:
    """BIC's price, raised for the information that the item models wrongly assume; shape (J, K).

    They count a factor as observed. Usually one multiple makes up for that. On a factor that is
    weak, or that few respondents were asked about, it would make any loading look significant.
    """
    parameters = iterate.parameters
    prices = np.log(np.maximum(sample.counts.sum(axis=1, keepdims=True), 2)) / 2
    multiples = np.full(parameters.loadings.shape, control.loading_price)
    poor = poorly_measured(sample, parameters, control)
    if poor.any():
        # A cross-loading must not vouch for itself by making the factor look better measured.
        is_main = np.eye(len(poor), dtype=bool)[np.abs(parameters.loadings).argmax(axis=1)]
        has_own_items = poor & (is_main.sum(axis=0) >= control.fewest_main_items)
        own = replace(parameters, loadings=parameters.loadings * (is_main | ~has_own_items))
        ratios = _information_ratios(*sample.add_up(_curvatures, None, own))
        multiples[:, poor] = np.maximum(ratios[:, poor], control.loading_price)
    return prices * multiples


def poorly_measured(sample: Sample, parameters: Parameters, control: Control) -> NDArray[np.bool_]:
    """The factors in use of which a typical respondent's answers tell little, shape (K,)."""
    # The share of each factor's own variance, given the others, that is left in the posterior.
    posterior_precision = np.linalg.inv(typical_posterior(sample, parameters))
    unknown = np.diag(parameters.prior.precisions[0]) / np.diag(posterior_precision)
    return (1 - unknown < control.poorly_measured) & parameters.loadings.any(axis=0)


def _curvatures(block: Block, _: None, parameters: Parameters) -> tuple[None, Floats]:
    """Each item's curvature in its loadings with the posteriors' spread, and without it."""
    parameters = parameters.of_group(block.group)
    table, _constants = parameters.tabulate(POINT, block.weights.dtype)
    state = settle(block, None, table, parameters.prior.normal())
    means, wanted = state[:, : parameters.n_factors].copy(), np.ones_like(table.loadings)
    both: list[Sums] = [block_sums(block, table, s, block.weights, wanted) for s in (state, means)]
    return None, np.array([sums.curvature for sums in both])


def _information_ratios(assumed: Floats, actual: Floats) -> Floats:
    """How many times larger a loading's variance is than its item's model has it, shape (J, K)."""
    n_factors = int(np.sqrt(2 * assumed.shape[1]))
    positions, ridge = triangle_positions(n_factors), 1e-3 * np.eye(n_factors)
    small, large = (np.linalg.inv(c[:, positions] + ridge) for c in (assumed, actual))
    return large.diagonal(axis1=1, axis2=2) / small.diagonal(axis1=1, axis2=2)
