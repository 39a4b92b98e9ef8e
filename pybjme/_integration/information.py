"""Standard errors from the observed marginal information, by Louis's identity.

The information is the posterior mean of the complete-data information less the posterior covariance
of the complete-data score. Both are taken over the same nodes, so their errors cancel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import Block, make_blocks
from pybjme._engine.passes import POINT, Sums, eta_deviations, item_models
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import draw_weighted
from pybjme._integration.posterior import Nodes, Posterior
from pybjme._integration.prior_terms import PriorScores, prior_information
from pybjme._integration.rules import Rule, product_rule, spherical_rule
from pybjme._kernels.layout import Floats
from pybjme._kernels.nodes import score_deviations
from pybjme._model.parameters import Parameters
from pybjme._model.table import Numbering, ParameterTable
from pybjme._responses.parts import dense

_SCORES_AT_ONCE = 6_000_000

# The probability of each respondent of a block that they belong to no careless class.
Attentive = Callable[[Posterior], Floats]


class StandardErrors(NamedTuple):
    """NaN where a parameter is fixed or absent."""

    loadings: Floats  # (J, K)
    intercepts: Floats  # (J, C − 1)


class _Terms(NamedTuple):
    """The two parts of Louis's identity, summed over respondents."""

    sums: Sums
    missing: Floats  # the covariance of the scores: (P, P), or item by item (J, D, D)

    def __add__(self, other: "_Terms") -> "_Terms":  # type: ignore[override]
        return _Terms(self.sums + other.sums, self.missing + other.missing)


@dataclass(frozen=True)
class _Task:
    """What `_louis_terms` is to compute."""

    parameters: Parameters
    numbering: Numbering
    rule_size: int  # see `_rule_size`
    together: bool  # all parameters in one matrix, and not item by item
    unit: float  # the weight of an ordinary row
    attentive: Attentive | None


def standard_errors(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    control: Control,
    attentive: Attentive | None = None,
) -> StandardErrors:
    """Standard errors given the zeros. The weights include the `attentive` probabilities."""
    rows = draw_weighted(sample, control.information_answers, control.information_category_answers)
    numbering = table.numbering(parameters)
    variances, curvatures = sample.on_rows(
        rows, _variances, parameters, numbering, control, attentive
    )
    if rows.weights is not None:
        # Most of a subsample's error is in each parameter's own curvature, which is quickly had
        # from all respondents.
        of_all = _own_curvatures(sample, parameters)
        variances *= np.divide(curvatures, of_all, out=np.ones(of_all.shape), where=of_all > 0)
    return StandardErrors(*np.hsplit(np.sqrt(variances), [parameters.n_factors]))


def _own_curvatures(sample: Sample, parameters: Parameters) -> Floats:
    """The diagonal of the complete-data information, shape (J, K + C − 1)."""
    models = item_models(sample, parameters, sample.add_up(_gaussian_sums, None, parameters))
    return models.diagonal(axis1=1, axis2=2)[:, :-1]


def _gaussian_sums(block: Block, _: None, parameters: Parameters) -> tuple[None, Sums]:
    return None, Posterior.settled(block, None, parameters).gaussian_sums(4)


def _variances(
    drawn: LocalSample,
    parameters: Parameters,
    numbering: Numbering,
    control: Control,
    attentive: Attentive | None,
) -> tuple[Floats, Floats]:
    """The variances and `_own_curvatures` of the items' parameters, both (J, K + C − 1)."""
    estimated, n_factors = numbering.of_items >= 0, parameters.n_factors
    together = estimated.sum() + len(numbering.pairs[0]) <= control.joint_information_up_to
    is_skewed = eta_deviations(drawn, parameters).max() > control.node_limits[0]
    size = _rule_size(n_factors, is_skewed)
    sample = _repacked(drawn, together, int(estimated.sum()) * 4 * n_factors * size)
    unit = max(drawn.size / max(control.information_answers, drawn.n_rows), 1)
    total = sample.add_up(
        _louis_terms, None, _Task(parameters, numbering, size, together, unit, attentive)
    )

    complete = item_models(sample, parameters, total.sums)[:, :-1, :-1]
    complete += control.slope_precision * np.diag(np.arange(estimated.shape[1]) < n_factors)
    variances = np.full(estimated.shape, np.nan)
    if together:
        of_pairs = prior_information(parameters, numbering, total.sums)
        blocks = [model[np.ix_(own, own)] for model, own in zip(complete, estimated, strict=True)]
        information = sparse.block_diag([*blocks, of_pairs]).toarray() - total.missing
        # Tied parameters have one number, and their rows and columns add up.
        numbers = np.r_[
            numbering.of_items[estimated], len(numbering) - len(of_pairs) : len(numbering)
        ]
        merge = sparse.csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))))
        found = _inverse_diagonal(merge @ (merge @ information).T)
        variances[estimated] = found[numbering.of_items[estimated]]
    else:
        for j, own in enumerate(estimated):
            missing = total.missing[j, : own.sum(), : own.sum()]
            variances[j, own] = _inverse_diagonal(complete[j][np.ix_(own, own)] - missing)
        variances += _frame_variances(parameters, sample.size)
    return variances, _own_curvatures(drawn, parameters)


def _rule_size(n_factors: int, is_skewed: bool) -> int:
    """Nodes a factor if there are up to two factors, and otherwise spheres."""
    if n_factors <= 2:
        return (21 if n_factors == 1 else 9) if is_skewed else 5
    return 4 if is_skewed and n_factors <= 8 else 2


def _repacked(drawn: LocalSample, together: bool, scores_a_row: int) -> LocalSample:
    """In small blocks, so that all threads have work; dense if all items' scores are multiplied."""
    codes, weights = drawn.take()
    step = 64 if together and 256 * scores_a_row > _SCORES_AT_ONCE else 256 if together else 2048
    blocks = []
    for first in range(0, len(weights), step):
        rows = slice(first, first + step)
        own = dense(codes[rows]) if together else codes[rows]
        blocks += make_blocks(own, weights[rows], first, drawn.dtype, may_be_sparse=not together)
    return LocalSample(blocks, drawn.n_categories, drawn.workers)


def _louis_terms(block: Block, _: None, task: _Task) -> tuple[None, _Terms]:
    n_factors, terms = task.parameters.n_factors, []
    posterior = Posterior.settled(block, None, task.parameters)
    for part, _copies in posterior.expanded(task.unit) if n_factors > 2 else [(posterior, None)]:
        for piece in part.in_pieces(_SCORES_AT_ONCE):
            nodes = piece.at(_rule(piece.block, n_factors, task.rule_size))
            shares = nodes.shares()
            terms.append(_Terms(nodes.sums(shares), _score_covariance(nodes, shares[0], task)))
    return None, sum(terms[1:], terms[0])


def _rule(block: Block, n_factors: int, size: int) -> Rule:
    """In a long test nearly all information on the factors' origin and unit is missing, and what is
    left would be lost in the error of plain random points.
    """  # noqa: D205
    return (product_rule if n_factors <= 2 else spherical_rule)(block, n_factors, size)


def _score_covariance(nodes: Nodes, shares: Floats, task: _Task) -> Floats:
    """Summed over the respondents of one tile. Parts of a score that are free of θ drop out."""
    block, parameters, dtype = nodes.posterior.block, nodes.posterior.parameters, shares.dtype
    table, _ = parameters.tabulate(POINT, dtype)
    numbering, together = task.numbering, task.together
    n_estimated = (numbering.of_items >= 0).sum(axis=1)
    n_of_items, most, width = int(n_estimated.sum()), int(n_estimated.max()), shares.shape[1]
    scores = np.empty(
        (n_of_items + len(numbering.pairs[0]) if together else most, shares.size), dtype
    )
    means = np.zeros((n_of_items if together else 0, width), dtype)
    own = np.zeros((0 if together else len(n_estimated), most, most))
    arrays = (nodes.thetas, shares, block.weights[0], n_estimated, scores.ravel(), means, own)
    score_deviations(block.cells, table, *arrays)
    if not together:
        return own
    of_prior = PriorScores(nodes, numbering)
    scores[n_of_items:] = of_prior.deviations(shares)
    covariance = (scores @ scores.T).astype(np.float64)
    covariance[n_of_items:, n_of_items:] -= of_prior.rule_error()
    if task.attentive is not None:
        # The class is missing too, and the score of a careless respondent is zero.
        marginal = np.vstack([means, of_prior.means(shares)])[:, : block.n_rows]
        marginal[:n_of_items] += _constant_scores(block, parameters)[numbering.of_items >= 0]
        doubt = nodes.posterior.weights * (1 - task.attentive(nodes.posterior))
        covariance += (marginal * doubt) @ marginal.T
    return covariance


def _constant_scores(block: Block, parameters: Parameters) -> Floats:
    """The scores of the part of log P that is free of η, shape (J, K + C − 1, n)."""
    (n_items, n_intercepts), step = parameters.intercepts.shape, 1e-7
    slopes = np.zeros((n_items, parameters.n_factors + n_intercepts, n_intercepts + 2))
    for t, move in enumerate(step * np.eye(n_intercepts), parameters.n_factors):
        moved = (replace(parameters, intercepts=parameters.intercepts + m) for m in (move, -move))
        upper, lower = (each.tabulate(POINT, np.float64)[1] for each in moved)
        slopes[:, t, 1:] = (upper - lower) / (2 * step)
    codes = dense(block.codes(np.arange(block.n_rows)))
    return np.take_along_axis(slopes, codes.T[:, None], axis=2)


def _frame_variances(parameters: Parameters, size: float) -> Floats:
    """What an item's own information leaves out, shape (J, K + C − 1).

    With the other items held fixed, so are the factors' origin and unit. In a test long enough to
    be taken item by item, those are as uncertain as the mean and variance of θ itself.
    """
    of_origin = parameters.eta_variance[:, None] * parameters.kinds.eta_multiples**2
    return np.hstack([parameters.loadings**2 / 2, of_origin]) / size


def _inverse_diagonal(information: Floats) -> Floats:
    """Variances, NaN for parameters that lean on a direction without information."""
    from scipy.linalg import lapack

    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-12))
    scaled = information * np.outer(scale, scale)
    root, failed = lapack.dpotrf(scaled, lower=True)
    if not failed:
        inflation = (lapack.dtrtri(root, lower=True)[0] ** 2).sum(axis=0)
        if inflation.max() < 1e4:
            return inflation * scale**2
    values, vectors = np.linalg.eigh(scaled)
    informed = values > 1e-6
    variances = (vectors[:, informed] ** 2 / values[informed]).sum(axis=1) * scale**2
    return np.where((vectors[:, ~informed] ** 2).sum(axis=1) > 1e-4, np.nan, variances)
