"""One pass that sets every answer against the respondent's posterior.

It gives the sums behind item fit and local dependence, and each respondent's fit. All three are
conditional on the answers that were given, so they hold when answers are missing at random.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.pair_sums import AnswerList, answer_lists
from pybjme._engine.blocks import Block
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import SCORING_NODES, settle
from pybjme._kernels.layout import Floats, ItemTable, Normal, hermite_rule, triangle_positions
from pybjme._model.parameters import Parameters

# Curves are looked up on a grid of each item's standardised η.
_LIMIT, _N_POINTS = 6.0, 401
_SPACING = 2 * _LIMIT / (_N_POINTS - 1)
# Answers are tallied in narrow bins, which are joined into groups once their sizes are known.
BIN_EDGE, N_BINS = 4.0, 160
_PREDICTIVE_NODES = 6


class Residuals(NamedTuple):
    """What the pass returns."""

    # By the standardised η that the other answers predict, the sums of: 1, that η, the answer, its
    # expectation, its variance, the expectation's slope in η, and that slope times η.
    bins: Floats  # (7, J + K × items without loadings, N_BINS)
    # For pairs, with g the score of η: the score of a residual covariance, Σ gⱼ², Σ gⱼ²gₖ² and n.
    pairs: Floats  # (4, J, J), or empty
    persons: list[Floats]  # lz and the number of answers, shape (n, 2) for each run of respondents

    def __add__(self, other: "Residuals") -> "Residuals":  # type: ignore[override]
        return Residuals(
            self.bins + other.bins, self.pairs + other.pairs, self.persons + other.persons
        )


@dataclass(frozen=True)
class _Curves:
    """Functions of u, which is η standardised. Derivatives are in u."""

    directions: Floats  # (J, K): u = directions · (θ − its mean)
    deviations: Floats  # (K,), of the factors
    # By item, category and grid point: ∂ log P, −∂² log P, log P less its expectation, the
    # slope of that expectation, and the variance of log P.
    of_answers: Floats  # (J × C × points, 5)
    # By item and grid point: the expected answer, its square, and the expectation's slope.
    of_items: Floats  # (J × points, 3)
    n_categories: int
    unloaded: NDArray[np.intp]
    n_traits: int


def residual_sums(
    sample: Sample, parameters: Parameters, n_traits: int, with_pairs: bool
) -> Residuals:
    """Pass over one group. The first `n_traits` factors are not response styles."""
    table, _ = parameters.tabulate(SCORING_NODES, sample.dtype)
    curves = _tabulate(parameters, n_traits)
    return sample.add_up(_of_block, None, table, parameters.prior.normal(), curves, with_pairs)


def unloaded_items(parameters: Parameters, n_traits: int) -> NDArray[np.intp]:
    """They have no η of their own, and are tallied along every factor, after all other items."""
    return np.flatnonzero(~parameters.loadings[:, :n_traits].any(axis=1))


def _tabulate(parameters: Parameters, n_traits: int) -> _Curves:
    sd = np.sqrt(parameters.eta_variance)
    eta = np.outer(np.linspace(-_LIMIT, _LIMIT, _N_POINTS), sd)
    eta += parameters.loadings @ parameters.prior.means[0]
    p = np.ascontiguousarray(
        parameters.kinds.probabilities(eta, parameters.intercepts).transpose(1, 2, 0)
    )
    log_p, scores = np.log(np.maximum(p, 1e-300)), np.arange(p.shape[1], dtype=float)
    expected = (p * log_p).sum(axis=1, keepdims=True)
    centred = log_p - expected

    def slope(values: Floats) -> Floats:
        return np.gradient(values, _SPACING, axis=-1)

    first, variance = slope(log_p), (p * centred**2).sum(axis=1, keepdims=True)
    columns = np.broadcast_arrays(first, -slope(first), centred, slope(expected), variance)
    of_items = (scores @ p, scores**2 @ p, slope(scores @ p))
    return _Curves(
        parameters.loadings / np.where(sd > 0, sd, 1)[:, None],
        np.sqrt(parameters.covariance.diagonal()),
        np.stack(columns, axis=-1, dtype=np.float32).reshape(-1, 5),
        np.stack(of_items, axis=-1, dtype=np.float32).reshape(-1, 3),
        p.shape[1],
        unloaded_items(parameters, n_traits),
        n_traits,
    )


def _of_block(
    block: Block, _: None, table: ItemTable, prior: Normal, curves: _Curves, with_pairs: bool
) -> tuple[None, Residuals]:
    states, n_factors = block.unpack(settle(block, None, table, prior)), len(prior.mean)
    total = None
    for answers in answer_lists(block):
        state = states[answers.span].astype(np.float32)
        means = state[:, :n_factors] - prior.mean.astype(np.float32)
        found = _of_answers(answers, means, state[:, n_factors:], curves, with_pairs)
        total = found if total is None else total + found
    assert total is not None
    return None, total


def _of_answers(
    answers: AnswerList, means: Floats, triangles: Floats, curves: _Curves, with_pairs: bool
) -> Residuals:
    directions = curves.directions.astype(np.float32)
    k, m = np.tril_indices(means.shape[1])
    products = directions[:, k] * directions[:, m] * np.where(k == m, 1, 2).astype(np.float32)
    mean = (means @ directions.T).ravel()[answers.places]
    variance = np.maximum((triangles @ products.T).ravel()[answers.places], 0)
    curve = answers.items * curves.n_categories + answers.categories
    score, curvature, *of_log_p = _expected(curves.of_answers, curve, mean, variance, SCORING_NODES)
    covariances = triangles[:, triangle_positions(means.shape[1])]

    # Taking the answer's own term out of the posterior leaves what the others predict.
    rest_variance = variance / np.maximum(1 - variance * curvature, np.maximum(variance, 1e-3))
    rest_mean = mean - rest_variance * score
    bins = _binned(answers, rest_mean, rest_variance, means, curves)
    persons = _person_fit(answers, [curvature, *of_log_p], directions, covariances)
    pairs = np.zeros(0)
    if with_pairs:
        ridge = 1e-6 * np.diag(curves.deviations**2)
        roots = np.linalg.cholesky(covariances + ridge).astype(np.float32)
        pairs = _pair_scores(answers, score, curvature, directions, roots)
    return Residuals(bins, pairs, [persons.astype(np.float32)])


def _person_fit(
    answers: AnswerList, of_log_p: list[Floats], directions: Floats, covariances: Floats
) -> Floats:
    """The standardised log-likelihood and the number of answers, shape (n, 2).

    Under the model, the posterior mean of log P less its expectation averages zero. Its variance
    is that at a known θ, less what estimating θ takes away: a linear term like that of Snijders's
    correction, and a quadratic one that matters on short tests.
    """
    (curvature, log_p, slope, variance), (n_rows, n_factors, _) = of_log_p, covariances.shape
    k, m = np.tril_indices(n_factors)
    gradient = answers.matrix(slope) @ directions
    hessian = answers.matrix(curvature) @ (directions[:, k] * directions[:, m])
    turned = hessian[:, triangle_positions(n_factors)] @ covariances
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


def _expected(
    table: Floats, curve: NDArray[np.intp], mean: Floats, variance: Floats, n_nodes: int
) -> Floats:
    """The table's columns for each cell's curve, averaged over a normal u; shape (columns, cells)."""
    centre, width = (mean + (_LIMIT + _SPACING / 2)) / _SPACING, np.sqrt(variance) / _SPACING
    total, first = np.zeros((len(mean), table.shape[1]), np.float32), curve * _N_POINTS
    for node, weight in hermite_rule(n_nodes).tolist():
        points = np.clip(centre + node * width, 0, _N_POINTS - 1).astype(np.intp)
        values = table.take(first + points, axis=0)
        values *= weight
        total += values
    return np.ascontiguousarray(total.T)


def _binned(
    answers: AnswerList, mean: Floats, variance: Floats, traits: Floats, curves: _Curves
) -> Floats:
    n_items, n_traits, columns = answers.shape[1], curves.n_traits, answers.items
    expected, square, slope = _expected(curves.of_items, columns, mean, variance, _PREDICTIVE_NODES)
    weights, cells = answers.weights[answers.rows], [answers.categories, expected, square, slope]
    if len(curves.unloaded):
        own = np.flatnonzero(np.isin(columns, curves.unloaded))
        first = n_items + n_traits * np.searchsorted(curves.unloaded, columns[own])
        along = (traits / curves.deviations)[answers.rows[own], :n_traits]
        columns = np.concatenate([columns, (first[:, None] + np.arange(n_traits)).ravel()])
        mean, again = np.concatenate([mean, along.ravel()]), np.repeat(own, n_traits)
        weights, *cells = (np.concatenate([v, v[again]]) for v in (weights, *cells))
    observed, expected, square, slope = cells
    bins = np.clip((mean + BIN_EDGE) * (N_BINS / 2 / BIN_EDGE), 0, N_BINS - 1).astype(np.intp)
    bins += columns * N_BINS
    size = (n_items + n_traits * len(curves.unloaded)) * N_BINS
    terms = (1, mean, observed, expected, square - expected**2, slope, slope * mean)
    return np.stack([np.bincount(bins, weights * t, size) for t in terms]).reshape(7, -1, N_BINS)
