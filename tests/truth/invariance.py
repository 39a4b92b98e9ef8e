"""The configural and metric models of one graded factor, by plain maximum likelihood on a grid."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

_GRID = np.linspace(-6, 6, 61)
_MASSES = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


def log_likelihood_at_mode(codes, groups, weights, signs, has_equal_slopes, asymptotes=0):
    """Each group has its own intercepts, for the categories that it chose. −1 is no answer.

    Binary items may have fixed lower `asymptotes`. The mode is that under a normal prior on the
    slopes, whose standard deviation is 5.
    """
    asymptotes = np.broadcast_to(asymptotes, codes.shape[1])
    n_groups, n_items = groups.max() + 1, codes.shape[1]
    # For each group and item: who answered it, and the ranks of their answers.
    cells, starts = [], [np.tile(signs, n_groups) + 0.0, np.zeros(n_groups)]
    for g, j in np.ndindex(n_groups, n_items):
        rows = np.flatnonzero(codes[groups == g, j] >= 0)
        ranks = np.unique(codes[groups == g, j][rows], return_inverse=True)[1]
        cuts = 1.3 * logit(1 - np.bincount(ranks).cumsum()[:-1] / len(ranks))
        cells.append((rows, ranks))
        starts.append(np.r_[cuts[:1], np.log(-np.diff(cuts))])
    edges = np.cumsum([len(start) for start in starts])[:-1]

    def loss(point):
        slopes, log_spreads, *steps = np.split(point, edges)
        gradient, value = np.zeros(len(point)), 0.0
        of_slopes, of_spreads, *of_steps = np.split(gradient, edges)
        for g in range(n_groups):
            has_spread, first = has_equal_slopes and g > 0, 0 if has_equal_slopes else g * n_items
            theta = _GRID * np.exp(log_spreads[g] * has_spread)
            joint, curves = np.tile(_MASSES, (np.sum(groups == g), 1)), []
            for j in range(n_items):
                (rows, ranks), own = cells[g * n_items + j], steps[g * n_items + j]
                cuts = np.r_[np.inf, np.r_[own[:1], -np.exp(own[1:])].cumsum(), -np.inf]
                at_least = expit(cuts[:, None] + slopes[first + j] * theta)
                density = at_least * (1 - at_least) * (1 - asymptotes[j])
                at_least[1] += asymptotes[j] * (1 - at_least[1])
                p = at_least[ranks] - at_least[ranks + 1] + 1e-300
                joint[rows] *= p
                curves.append((density, p))
            value += weights[groups == g] @ np.log(joint.sum(axis=1))
            joint *= (weights[groups == g] / joint.sum(axis=1))[:, None]
            for j, (density, p) in enumerate(curves):
                (rows, ranks), own = cells[g * n_items + j], steps[g * n_items + j]
                upper, lower = (joint[rows] * density[ranks + n] / p for n in (0, 1))
                of_slopes[first + j] += (of_slope := ((upper - lower) @ theta).sum())
                of_spreads[g] += of_slope * slopes[first + j] * has_spread
                of_cuts = np.bincount(ranks, upper.sum(axis=1), len(density))
                of_cuts -= np.bincount(ranks + 1, lower.sum(axis=1), len(density))
                of_steps[g * n_items + j][:] = of_cuts[-2:0:-1].cumsum()[::-1]
                of_steps[g * n_items + j][1:] *= -np.exp(own[1:])
        return -value, -gradient

    def with_prior(point):
        slopes = point * (np.arange(len(point)) < edges[0])
        value, gradient = loss(point)
        return value + slopes @ slopes / 50, gradient + slopes / 25

    mode = minimize(with_prior, np.concatenate(starts), jac=True, method="L-BFGS-B").x
    return -loss(mode)[0]
