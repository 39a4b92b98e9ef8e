"""Wald tests of the DIF effects that the search proposes, with their false discovery rate held."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._integration.uncertainty import Uncertainty, uncertainty
from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._model.parameters import Parameters
from pybjme._model.table import PENALISED, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of


class DifTests(NamedTuple):
    """The standard errors, and the effects to drop before the others are tested again."""

    uncertainty: Uncertainty
    failed: NDArray[np.bool_]


def wald_tests(
    sample: Sample, parameters: Parameters, table: ParameterTable, control: Control
) -> DifTests | None:
    """None if there is no effect to test, or the model is too large for standard errors."""
    is_open = (table.statuses["dif"] == PENALISED) & (parameters.dif != 0)
    if (
        not is_open.any()
        or count_parameters(numbering_of(table, parameters)) > MOST_PARAMETERS_WITH_GROUPS
    ):
        return None
    found = uncertainty(sample, parameters, table, control)
    df = sample.survey.residual_df(table.n_terms) if sample.survey else np.inf
    both = effect_tests(parameters, table, found.errors["dif"], sample.sizes_by_group, df)
    p_values, adjusted = np.nan_to_num(both, nan=1)
    # Two effects on one item can hide each other, so only the weaker one goes at a time.
    is_weakest = p_values == (p_values * is_open).max(axis=2, keepdims=True)
    return DifTests(found, is_open & is_weakest & (adjusted > control.flag_level))


def effect_tests(
    parameters: Parameters, table: ParameterTable, errors: Floats, sizes: Floats, df: float
) -> Floats:
    """The p values and their adjustment by Benjamini and Hochberg, shape (2, G, J, K + C).

    The adjustment is for all effects that could have been chosen. Those that were not count as if
    their p value were one. An effect that the model itself asks for gets none.
    `df` is that of the `errors`.
    """
    is_tested, both = (parameters.dif != 0) & (errors != 0), np.full((2, *errors.shape), np.nan)
    where = np.nonzero(is_tested)
    z = np.abs(parameters.dif[where] / errors[where])
    z *= [_flattening(parameters, sizes / sizes.sum(), *at) for at in zip(*where, strict=True)]
    both[0][where] = 2 * stdtr(df, -z)

    is_found = is_tested & ~table.by_group
    p_values = both[0][is_found]
    n_candidates = np.count_nonzero(table.effect_statuses * parameters.dif_possible)
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    raised = np.minimum(p_values[order] * n_candidates / np.arange(1, len(order) + 1), 1)
    adjusted[order] = np.fmin.accumulate(raised[::-1])[::-1]
    both[1][is_found] = adjusted
    return both


def _flattening(parameters: Parameters, shares: Floats, g: int, j: int, place: int) -> float:
    """What takes Wald's z of a single intercept to about that of the likelihood ratio.

    Where the effect narrows a category, the log-likelihood is much more curved at the estimate than
    on the way to zero. Among many small groups that would give three times too many such effects.
    """
    if place <= parameters.n_factors:
        return 1.0
    own, (nodes, weights) = parameters.of_group(g), hermite_rule(21).T
    eta = own.loadings[j] @ own.prior.means[0] + nodes[:, None] * np.sqrt(own.eta_variance[j])
    effect = parameters.dif[g, j, place] * parameters.effect_directions[j, own.n_factors :, place]
    kinds, step = own.kinds.of([j]), 0.01
    at, near, nearly_without, without = (
        np.maximum(weights @ kinds.probabilities(eta, intercepts)[:, 0], 1e-12)
        for intercepts in (own.intercepts[[j]] - t * effect for t in (0, step, 1 - step, 1))
    )
    # The answers' shares in this group and in the others. Without the effect both get their mean.
    both, sizes = np.array([at, without]), np.array([shares[g], 1 - shares[g]])
    of_ratio = sizes @ (both * np.log(both / (sizes @ both))).sum(axis=1)
    curvatures = (both * np.log(both / [near, nearly_without])).sum(axis=1) / step**2
    return float(np.sqrt(min(of_ratio * (1 / (sizes * np.abs(curvatures))).sum(), 1)))
