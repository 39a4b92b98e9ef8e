"""One pass that sets every answer against the respondent's posterior.

It gives the sums behind item fit and local dependence, and each respondent's fit. All three are
conditional on the answers that were given, so they hold when answers are missing at random.

There are J items, K factors θ, and n respondents in a run. A cell is one given answer, and P is its
probability. u is the item's linear predictor η = aᵀθ, standardised: u = directionsⱼ ·
(θ − its mean). A cell's gradient g and curvature are the means of ∂ log P / ∂u and −∂² log P / ∂u²
under the respondent's normal posterior. A triangle is a packed symmetric matrix, and `entries`
lists its rows and columns.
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
    triangle_entries,
    unpack_triangles,
)
from pybjme._model.chain import Pairs
from pybjme._model.parameters import Parameters

# Answers are tallied in narrow bins, which are joined into groups once their sizes are known.
# No edge is at zero, where rounding would split those who gave no other answer.
BIN_EDGE, N_BINS = 4.0, 161
_PREDICTIVE_NODES = 6


class Residuals(NamedTuple):
    """The sums for item fit and local dependence, and the person fit. They add field by field."""

    # By the standardised η that the other answers predict, the sums of: 1, that η, the answer, its
    # expectation, its variance, the expectation's slope in η, and that slope times η.
    bins: Floats  # (7, J + K × items without loadings, N_BINS)
    # Over those who answered both items: the gradient of a residual covariance, Σ gⱼ², Σ gⱼ²gₖ², n.
    pairs: Floats  # (4, J, J), or empty
    by_group: ByGroup  # for each item Σ gⱼ, its number of answers and that of respondents; (3, J)
    persons: list[Floats]  # lz and the number of answers, shape (n, 2) for each run of respondents

    def __add__(self, other: "Residuals") -> "Residuals":  # type: ignore[override]
        return Residuals._make(map(operator.add, self, other))


def residual_sums(sample: Sample, parameters: Parameters, with_pairs: bool) -> Residuals:
    """Collect the sums for item fit, person fit and, if `with_pairs`, local dependence.

    It takes one pass over all respondents, each under the model of their group.
    """
    models = [
        (
            model.tabulate(SCORING_NODES, sample.dtype)[0],
            model.normal,
            tabulate_curves(parameters, g),
        )
        for g, model in enumerate(map(parameters.of_group, range(parameters.n_groups)))
    ]
    return sample.add_up(_block_residuals, None, models, with_pairs)


def _block_residuals(
    block: RespondentBlock,
    _: None,
    models: list[tuple[ItemTable, NormalPrior, Curves]],
    with_pairs: bool,
) -> tuple[None, Residuals]:
    """Find one block's normal posteriors, and add up the residual sums of its runs of respondents.

    `models` has each group's item table, prior and curves, or one entry for all groups.
    """
    table, prior, curves = models[block.group if len(models) > 1 else 0]
    states = block.unpack(converge_posteriors(block, None, table, prior))
    n_factors = len(prior.mean)
    total = None
    for answers in answer_lists(block):
        state = states[answers.span].astype(np.float32)
        means = state[:, :n_factors] - prior.mean.astype(np.float32)
        residuals = _run_residuals(answers, means, state[:, n_factors:], curves, with_pairs)
        total = residuals if total is None else total + residuals
    assert total is not None
    return None, total._replace(by_group=ByGroup({block.group: total.by_group[0]}))


def _run_residuals(
    answers: AnswerList, means: Floats, triangles: Floats, curves: Curves, with_pairs: bool
) -> Residuals:
    """The sums for item fit, local dependence and person fit from one run of respondents.

    `means` (n, K) are their posterior means less the prior's, and `triangles` their packed
    posterior covariances. The sums by group are filed under 0, for the caller to relabel.
    """
    directions = curves.directions.astype(np.float32)
    k, m = entries = triangle_entries(means.shape[1], triangles.shape[1])
    products = directions[:, k] * directions[:, m] * np.where(k == m, 1, 2).astype(np.float32)
    # The posterior mean and variance of each cell's u.
    mean = (means @ directions.T).ravel()[answers.places]
    variance = np.maximum((triangles @ products.T).ravel()[answers.places], 0)
    curve = answers.items * curves.n_categories + answers.categories
    gradient, curvature, *log_p_terms = expectations(
        curves.answer_table, curve, mean, variance, SCORING_NODES
    )
    covariances = posterior_covariances(triangles, means.shape[1])

    # Taking the answer's own term out of the posterior leaves what the others predict.
    rest_variance = variance / np.maximum(1 - variance * curvature, np.maximum(variance, 1e-3))
    rest_mean = mean - rest_variance * gradient
    predicted = _linear_prediction(answers, curves, entries)
    bins = _item_fit_bins(answers, predicted, rest_mean, rest_variance, means, curves)
    persons = _person_fit(answers, [curvature, *log_p_terms], directions, covariances, entries)
    pairs: Floats = np.zeros(0)
    if with_pairs:
        ridge = 1e-6 * np.diag(curves.deviations**2)
        roots = np.linalg.cholesky(covariances + ridge).astype(np.float32)
        pairs = _pair_gradient_sums(answers, gradient, curvature, directions, roots)
    weights = answers.weights[answers.rows]
    n_items = answers.shape[1]
    sums = [np.bincount(answers.items, values, n_items) for values in (weights * gradient, weights)]
    by_group = ByGroup({0: np.array([*sums, np.full(n_items, answers.weights.sum())])})
    return Residuals(bins, pairs, by_group, [persons.astype(np.float32)])


def _person_fit(
    answers: AnswerList,
    cell_terms: list[Floats],
    directions: Floats,
    covariances: Floats,
    entries: Pairs,
) -> Floats:
    """Each respondent's standardised log-likelihood lz and number of answers, shape (n, 2).

    `cell_terms` has four posterior means for each cell: of the curvature, of log P less its
    expectation, of that expectation's slope in u, and of the variance of log P. lz is the sum of
    the second over its standard deviation, and averages zero under the model.

    Its variance is that at a known θ, less what estimating θ takes away: a linear term like that of
    Snijders's correction, and a quadratic one that matters on short tests. At least a quarter of
    the variance is kept.
    """
    curvature, log_p, slope, variance = cell_terms
    n_rows, n_factors, _ = covariances.shape
    k, m = entries
    gradient = answers.matrix(slope) @ directions
    hessian = answers.matrix(curvature) @ (directions[:, k] * directions[:, m])
    hessian_times_covariance = unpack_triangles(hessian, n_factors) @ covariances
    lost_variance = ((covariances @ gradient[:, :, None])[:, :, 0] * gradient).sum(axis=1)
    lost_variance += (hessian_times_covariance * hessian_times_covariance.mT).sum(axis=(1, 2)) / 2
    variance_at_theta = np.bincount(answers.rows, variance, n_rows)
    deviation = np.sqrt(np.maximum(variance_at_theta - lost_variance, variance_at_theta / 4))
    lz = np.bincount(answers.rows, log_p, n_rows) / np.where(deviation > 0, deviation, np.nan)
    return np.column_stack([lz, np.bincount(answers.rows, minlength=n_rows)])


def _pair_gradient_sums(
    answers: AnswerList, gradient: Floats, curvature: Floats, directions: Floats, roots: Floats
) -> Floats:
    """The weighted sums for local dependence, over those who answered both items; (4, J, J).

    They are of gⱼgₖ + curvatureⱼ curvatureₖ Cov(uⱼ, uₖ), of gⱼ², of gⱼ²gₖ² and of 1. `gradient` and
    `curvature` have an entry for each cell, and `roots` (n, K, K) are the Cholesky factors of the
    posterior covariances.
    """
    # E gⱼgₖ under the posterior, to first order in the covariance of the two η.
    products = answers.pair_sums(gradient)
    for column in roots.transpose(2, 0, 1):
        products += answers.pair_sums(curvature * (column @ directions.T).ravel()[answers.places])
    squares, ones = gradient**2, np.ones_like(gradient)
    sums = (answers.pair_sums(squares, ones), answers.pair_sums(squares), answers.pair_sums(ones))
    return np.stack([products, *sums])


def _linear_prediction(answers: AnswerList, curves: Curves, entries: Pairs) -> Floats:
    """Each cell's u, predicted linearly from the respondent's other answers; shape (cells,).

    Every answer is taken as a normal measurement of its u. That gives a normal posterior, from
    which the cell's measurement is removed exactly.

    The cell's own answer leaves a trace in the usual posterior from which it was taken out. On a
    short test many respondents share one prediction, and that trace would sort them into different
    bins by the very answer that is being judged. It leaves none here.
    """
    directions, precision = curves.directions, curves.precision
    n_factors = len(precision)
    k, m = entries
    products = directions[:, k] * directions[:, m]
    gradients = curves.linear_gradients[answers.items, answers.categories]
    precisions = curves.linear_precisions[answers.items]
    covariances = np.linalg.inv(
        precision + unpack_triangles(answers.matrix(precisions) @ products, n_factors)
    )
    means = (covariances @ (answers.matrix(gradients) @ directions)[:, :, None])[:, :, 0]
    mean = (means @ directions.T).ravel()[answers.places]
    triangles = covariances[:, k, m] * np.where(k == m, 1, 2)  # off the diagonal, counted twice
    variance = (triangles @ products.T).ravel()[answers.places]
    return (mean - variance * gradients) / (1 - variance * precisions)


def _item_fit_bins(
    answers: AnswerList,
    predicted: Floats,
    mean: Floats,
    variance: Floats,
    traits: Floats,
    curves: Curves,
) -> Floats:
    """Tally the cells for item fit, by item and by the bin of their `predicted` u.

    `mean` and `variance` (cells,) are those of u given the respondent's other answers, and give the
    answer's expectation. The result (7, rows, N_BINS) has the weighted sums of: 1, the predicted u,
    the answer, its expectation, its variance, the expectation's slope in u, and that slope times
    the mean of u.

    The first J rows are the items. An item without loadings has a further row for each trait, which
    is binned by the respondents' centred posterior means `traits` (n, K), standardised.
    """
    n_items, n_traits = answers.shape[1], curves.n_traits
    table_rows = answers.items
    expected, square, slope = expectations(
        curves.item_table, table_rows, mean, variance, _PREDICTIVE_NODES
    )
    weights = answers.weights[answers.rows]
    cells: list[Any] = [answers.categories, expected, square, slope, mean]
    if len(curves.unloaded):
        unloaded_cells = np.flatnonzero(np.isin(table_rows, curves.unloaded))
        first_rows = n_items + n_traits * np.searchsorted(
            curves.unloaded, table_rows[unloaded_cells]
        )
        trait_scores = (traits / curves.deviations)[answers.rows[unloaded_cells], :n_traits]
        table_rows = np.concatenate(
            [table_rows, (first_rows[:, None] + np.arange(n_traits)).ravel()]
        )
        predicted = np.concatenate([predicted, trait_scores.ravel()])
        repeated = np.repeat(unloaded_cells, n_traits)
        weights, *cells = (np.concatenate([v, v[repeated]]) for v in (weights, *cells))
    observed, expected, square, slope, mean = cells
    bins = np.clip((predicted + BIN_EDGE) * (N_BINS / 2 / BIN_EDGE), 0, N_BINS - 1).astype(np.intp)
    bins += table_rows * N_BINS
    size = (n_items + n_traits * len(curves.unloaded)) * N_BINS
    terms = (1, predicted, observed, expected, square - expected**2, slope, slope * mean)
    sums = np.array([np.bincount(bins, weights * term, size) for term in terms], np.float64)
    return sums.reshape(len(terms), -1, N_BINS)
