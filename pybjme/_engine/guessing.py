"""The lower asymptotes' prior in the items' quadratic models, and keeping those models concave.

A *model* is an item's negative Hessian in its K slopes and its intercepts, bordered by the gradient
as the last row and column. An item with guessing has the intercepts d and γ = logit c, in the rows
K and K + 1. There are J items.
"""

import numpy as np

from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

# Of a γ. The ridge is curved, and longer steps along its tangent made a steep item of a real test
# swing for 37 steps, where this takes 20.
_LONGEST_STEP = 0.2


def with_asymptote_prior(models: Floats, parameters: Parameters, n_groups: int = 1) -> Floats:
    """Add the prior of each γ to one group's `models` in place, and return them.

    All `n_groups` groups share an item's γ, so each gets an equal part of its prior. A γ that is
    fixed is cut off from the item's other parameters, and gets no gradient.
    """
    kinds = parameters.kinds
    if not kinds.has_guessing.any():
        return models
    row = parameters.n_factors + 1
    prior = kinds.asymptote_prior
    gradients, curvatures = prior.derivatives(parameters.intercepts[:, 1])
    models[:, row, row] += curvatures / n_groups
    models[:, row, -1] += gradients / n_groups
    models[:, -1, row] = models[:, row, -1]
    models[prior.is_fixed, row] = models[prior.is_fixed, :, row] = 0
    models[prior.is_fixed, row, row] = 1
    return models


def made_concave(models: Floats, parameters: Parameters, n_groups: int = 1) -> Floats:
    """Raise the diagonal of one group's `models` in place, until a Newton step leads uphill.

    With guessing, an item's observed curvature can be negative, above all along the ridge on which
    its slopes, d and γ make up for each other. The rows are eliminated in turn, γ last, and a
    negative pivot has its sign turned. That of γ is at least its prior's curvature, as it would be
    in Fisher scoring, and large enough to keep its step short.
    """
    items = np.flatnonzero(parameters.kinds.has_guessing)
    if not len(items):
        return models
    k = parameters.n_factors
    order = np.r_[k, :k, k + 1]
    reduced = models[np.ix_(items, order, np.r_[order, -1])]
    floors = np.zeros((len(items), k + 2))
    prior_curvatures = parameters.kinds.asymptote_prior.derivatives(parameters.intercepts[:, 1])[1]
    floors[:, -1] = prior_curvatures[items] / n_groups
    for step, row in enumerate(order):
        pivots = reduced[:, 0, 0]
        raised = np.maximum(np.abs(pivots), floors[:, step])
        if step == k + 1:
            raised = np.maximum(raised, np.abs(reduced[:, 0, -1]) / _LONGEST_STEP)
        models[items, row, row] += raised - pivots
        # A slope whose sums were not made has a row of zeros.
        multiples = reduced[:, 1:, :1] / np.maximum(raised, 1e-9)[:, None, None]
        reduced = reduced[:, 1:, 1:] - multiples * reduced[:, :1, 1:]
    return models
