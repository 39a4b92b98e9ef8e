"""The priors of items with guessing in their quadratic models, and keeping those models concave.

A *model* is an item's negative Hessian in its K slopes and its intercepts, bordered by the gradient
as the last row and column. An item with guessing has the intercepts d and γ = logit c, in the rows
K and K + 1. There are J items.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pybjme._kernels.layout import Floats
from pybjme._model.normal import outer_products
from pybjme._model.parameters import Parameters

# Of a γ. The ridge is curved, and longer steps along its tangent made a steep item of a real test
# swing for 37 steps, where this takes 20.
_LONGEST_GAMMA_STEP = 0.2
# Of a slope or a d. The curvature is a difference that can cancel, and a hard item's d then leapt
# by 25 to where it has no curvature at all, and could not come back.
_LONGEST_STEP = 2.0
# The standard deviation of the prior beyond the limit of difficulty, in standardised thresholds.
_BEYOND_LIMIT = 0.25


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


def _easiness(parameters: Parameters) -> tuple[Floats, Floats]:
    """Each item's z = (aᵀμ + d) / s, and its s = √(aᵀΣa + π² / 3); both (J,).

    About the share Φ(z) of the respondents know the answer.
    """
    deviations = np.sqrt(parameters.eta_variance + np.pi**2 / 3)
    at_means = parameters.loadings @ parameters.prior.means[0] + parameters.intercepts[:, 0]
    return at_means / deviations, deviations


def _excess_difficulty(parameters: Parameters, n_answers: Floats) -> Floats:
    """How far each item's z lies under that at which one of its `n_answers` is known; (J,)."""
    return ndtri(1 / np.maximum(n_answers, 2)) - _easiness(parameters)[0]


def is_near_difficulty_limit(parameters: Parameters, n_answers: Floats) -> NDArray[np.bool_]:
    """Which items are beyond the limit of difficulty, or within its prior's deviation of it."""
    return _excess_difficulty(parameters, n_answers) > -_BEYOND_LIMIT


def with_difficulty_limit(
    models: Floats, parameters: Parameters, n_answers: Floats, n_groups: int = 1
) -> Floats:
    """Add the prior that bounds the difficulties to the `models` of one group, and return them.

    An item that is right no more often than by chance is most likely at an infinite difficulty,
    where no slope matters. The prior is flat while at least one of the item's `n_answers` (J,) is
    expected to be known, and falls off as a normal density beyond. `parameters` are the group's
    own, and each of the `n_groups` groups gets an equal part of the prior.
    """
    if not parameters.kinds.has_guessing.any():
        return models
    z, deviations = _easiness(parameters)
    excess = _excess_difficulty(parameters, n_answers)
    # The derivatives of z in the slopes and in d.
    covariances_with_eta = parameters.loadings @ parameters.covariance
    in_slopes = parameters.prior.means[0] - (z / deviations)[:, None] * covariances_with_eta
    gradients = np.column_stack([in_slopes, np.ones(len(z))]) / deviations[:, None]

    items = np.flatnonzero(parameters.kinds.has_guessing & (excess > 0))
    precision = 1 / (_BEYOND_LIMIT**2 * n_groups)
    rows = slice(parameters.n_factors + 1)
    models[items, rows, rows] += precision * outer_products(gradients[items])
    models[items, rows, -1] += precision * excess[items, None] * gradients[items]
    models[items, -1, rows] = models[items, rows, -1]
    return models


def made_concave(models: Floats, parameters: Parameters, n_groups: int = 1) -> Floats:
    """Raise the diagonal of one group's `models` in place, until a Newton step leads uphill.

    With guessing, an item's observed curvature can be negative, above all along the ridge on which
    its slopes, d and γ make up for each other. The rows are eliminated in turn, γ last, and a
    negative pivot has its sign turned. Every pivot is large enough to keep its step short, and that
    of γ is at least its prior's curvature, as it would be in Fisher scoring.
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
    longest_steps = np.append(np.full(k + 1, _LONGEST_STEP), _LONGEST_GAMMA_STEP)
    for step, row in enumerate(order):
        pivots = reduced[:, 0, 0]
        raised = np.maximum(np.abs(pivots), floors[:, step])
        raised = np.maximum(raised, np.abs(reduced[:, 0, -1]) / longest_steps[step])
        models[items, row, row] += raised - pivots
        # A slope whose sums were not made has a row of zeros.
        multiples = reduced[:, 1:, :1] / np.maximum(raised, 1e-9)[:, None, None]
        reduced = reduced[:, 1:, 1:] - multiples * reduced[:, :1, 1:]
    return models
