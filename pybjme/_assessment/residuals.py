"""One pass that sets every answer against the respondent's posterior.

It gives the sums behind item fit and local dependence, and each respondent's fit. All three are
conditional on the answers that were given, so they hold when answers are missing at random.
"""

import operator
from typing import Any, NamedTuple

import numpy as np

from pybjme._assessment.lookup import Curves, expectations, tabulate_curves
from pybjme._assessment.pair_sums import AnswerList, answer_lists
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import ByGroup, Sample
from pybjme._engine.scoring import SCORING_NODES, converge_posteriors
from pybjme._kernels.layout import (
    Floats,
    ItemTable,
    NormalPrior,
    posterior_covariances,
    symmetric,
    triangle_entries,
)
from pybjme._model.chain import Pairs
from pybjme._model.parameters import Parameters

# Answers are tallied in narrow bins, which are joined into groups once their sizes are known.
# No edge is at zero, where rounding would split those who gave no other answer.
BIN_EDGE, N_BINS = 4.0, 161
_PREDICTIVE_NODES = 6


class Residuals(NamedTuple):
    """What the pass returns."""

    # By the standardised η that the other answers predict, the sums of: 1, that η, the answer, its
    # expectation, its variance, the expectation's slope in η, and that slope times η.
    bins: Floats  # (7, J + K × items without loadings, N_BINS)
    # For pairs, with g the score of η: the score of a residual covariance, Σ gⱼ², Σ gⱼ²gₖ² and n.
    pairs: Floats  # (4, J, J), or empty
    by_group: ByGroup  # for each item Σ gⱼ, its number of answers and that of respondents; (3, J)
    persons: list[Floats]  # lz and the number of answers, shape (n, 2) for each run of respondents

    def __add__(self, other: "Residuals") -> "Residuals":  # type: ignore[override]
        return Residuals._make(map(operator.add, self, other))


def residual_sums(sample: Sample, parameters: Parameters, with_pairs: bool) -> Residuals:
    """Pass over all respondents, each under the model of their own group."""
    models = [
        (own.tabulate(SCORING_NODES, sample.dtype)[0], own.normal, tabulate_curves(parameters, g))
        for g, own in enumerate(map(parameters.of_group, range(parameters.n_groups)))
    ]
    return sample.add_up(_of_block, None, models, with_pairs)


def _of_block(
    block: RespondentBlock,
    _: None,
    models: list[tuple[ItemTable, NormalPrior, Curves]],
    with_pairs: bool,
) -> tuple[None, Residuals]:
    table, prior, curves = models[block.group if models[1:] else 0]
    states, n_factors = (
        block.unpack(converge_posteriors(block, None, table, prior)),
        len(prior.mean),
    )
    total = None
    for answers in answer_lists(block):
        state = states[answers.span].astype(np.float32)
        means = state[:, :n_factors] - prior.mean.astype(np.float32)
        found = _of_answers(answers, means, state[:, n_factors:], curves, with_pairs)
        total = found if total is None else total + found
    assert total is not None
    return None, total._replace(by_group=ByGroup({block.group: total.by_group[0]}))


def _of_answers(
    answers: AnswerList, means: Floats, triangles: Floats, curves: Curves, with_pairs: bool
) -> Residuals:
    directions = curves.directions.astype(np.float32)
    k, m = entries = triangle_entries(means.shape[1], triangles.shape[1])
    products = directions[:, k] * directions[:, m] * np.where(k == m, 1, 2).astype(np.float32)
    mean = (means @ directions.T).ravel()[answers.places]
    variance = np.maximum((triangles @ products.T).ravel()[answers.places], 0)
    curve = answers.items * curves.n_categories + answers.categories
    score, curvature, *of_log_p = expectations(
        curves.of_answers, curve, mean, variance, SCORING_NODES
    )
    covariances = posterior_covariances(triangles, means.shape[1])

    # Taking the answer's own term out of the posterior leaves what the others predict.
    rest_variance = variance / np.maximum(1 - variance * curvature, np.maximum(variance, 1e-3))
    rest_mean = mean - rest_variance * score
    place = _linear_prediction(answers, curves, entries)
    bins = _binned(answers, place, rest_mean, rest_variance, means, curves)
    persons = _person_fit(answers, [curvature, *of_log_p], directions, covariances, entries)
    pairs: Floats = np.zeros(0)
    if with_pairs:
        ridge = 1e-6 * np.diag(curves.deviations**2)
        roots = np.linalg.cholesky(covariances + ridge).astype(np.float32)
        pairs = _pair_scores(answers, score, curvature, directions, roots)
    weights, n_items = answers.weights[answers.rows], answers.shape[1]
    sums = [np.bincount(answers.items, values, n_items) for values in (weights * score, weights)]
    by_group = ByGroup({0: np.array([*sums, np.full(n_items, answers.weights.sum())])})
    return Residuals(bins, pairs, by_group, [persons.astype(np.float32)])


def _person_fit(
    answers: AnswerList,
    of_log_p: list[Floats],
    directions: Floats,
    covariances: Floats,
    entries: Pairs,
) -> Floats:
    """The standardised log-likelihood and the number of answers, shape (n, 2).

    Under the model, the posterior mean of log P less its expectation averages zero. Its variance
    is that at a known θ, less what estimating θ takes away: a linear term like that of Snijders's
    correction, and a quadratic one that matters on short tests.
    """
    (curvature, log_p, slope, variance), (n_rows, n_factors, _) = of_log_p, covariances.shape
    (k, m), gradient = entries, answers.matrix(slope) @ directions
    hessian = answers.matrix(curvature) @ (directions[:, k] * directions[:, m])
    turned = symmetric(hessian, n_factors) @ covariances
    left = ((covariances @ gradient[:, :, None])[:, :, 0] * gradient).sum(axis=1)
    left += (turned * turned.mT).sum(axis=(1, 2)) / 2
    known = np.bincount(answers.rows, variance, n_rows)
    spread = np.sqrt(np.maximum(known - left, known / 4))
    lz = np.bincount(answers.rows, log_p, n_rows) / np.where(spread > 0, spread, np.nan)
    return np.column_stack([lz, np.bincount(answers.rows, minlength=n_rows)])


def _pair_scores(
    answers: AnswerList, score: Floats, curvature: Floats, directions: Floats, roots: Floats
) -> Floats:
    """The `pairs` of `Residuals`, from the Cholesky factors of the posterior covariances."""
    # E gⱼgₖ under the posterior, to first order in the covariance of the two η.
    products = answers.pair_sums(score)
    for column in roots.transpose(2, 0, 1):
        products += answers.pair_sums(curvature * (column @ directions.T).ravel()[answers.places])
    squares, ones = score**2, np.ones_like(score)
    sums = (answers.pair_sums(squares, ones), answers.pair_sums(squares), answers.pair_sums(ones))
    return np.stack([products, *sums])


def _linear_prediction(answers: AnswerList, curves: Curves, entries: Pairs) -> Floats:
    """Each cell's u, predicted linearly from the respondent's other answers.

    The cell's own answer leaves a trace in the posterior from which it was taken out. On a short
    test many respondents share one prediction, and that trace would sort them into different bins
    by the very answer that is being judged. It leaves none here.
    """
    directions, precision, n_factors = curves.directions, curves.precision, len(curves.precision)
    k, m = entries
    products = directions[:, k] * directions[:, m]
    pulls = curves.linear_gradients[answers.items, answers.categories]
    weights = curves.linear_precisions[answers.items]
    covariances = np.linalg.inv(
        precision + symmetric(answers.matrix(weights) @ products, n_factors)
    )
    means = (covariances @ (answers.matrix(pulls) @ directions)[:, :, None])[:, :, 0]
    mean = (means @ directions.T).ravel()[answers.places]
    variance = ((covariances[:, k, m] * np.where(k == m, 1, 2)) @ products.T).ravel()[
        answers.places
    ]
    return (mean - variance * pulls) / (1 - variance * weights)


def _binned(
    answers: AnswerList,
    place: Floats,
    mean: Floats,
    variance: Floats,
    traits: Floats,
    curves: Curves,
) -> Floats:
    n_items, n_traits, columns = answers.shape[1], curves.n_traits, answers.items
    expected, square, slope = expectations(
        curves.of_items, columns, mean, variance, _PREDICTIVE_NODES
    )
    cells: list[Any]
    weights, cells = (
        answers.weights[answers.rows],
        [answers.categories, expected, square, slope, mean],
    )
    if len(curves.unloaded):
        own = np.flatnonzero(np.isin(columns, curves.unloaded))
        first = n_items + n_traits * np.searchsorted(curves.unloaded, columns[own])
        along = (traits / curves.deviations)[answers.rows[own], :n_traits]
        columns = np.concatenate([columns, (first[:, None] + np.arange(n_traits)).ravel()])
        place, again = np.concatenate([place, along.ravel()]), np.repeat(own, n_traits)
        weights, *cells = (np.concatenate([v, v[again]]) for v in (weights, *cells))
    observed, expected, square, slope, mean = cells
    bins = np.clip((place + BIN_EDGE) * (N_BINS / 2 / BIN_EDGE), 0, N_BINS - 1).astype(np.intp)
    bins += columns * N_BINS
    size = (n_items + n_traits * len(curves.unloaded)) * N_BINS
    terms = (1, place, observed, expected, square - expected**2, slope, slope * mean)
    sums = np.array([np.bincount(bins, weights * term, size) for term in terms], np.float64)
    return sums.reshape(len(terms), -1, N_BINS)
