"""The E-step and the items' M-step, of which both the joint stage and the refinement are made.

A pass takes one Newton step for every respondent, and then sums over them for the items' step. A
respondent's factors θ have a Gaussian posterior N(μ, V), or in the joint stage are a point μ with
V = 0. Item j has the slopes aⱼ (`loadings`) and the linear predictor η = aⱼᵀθ, and P is the
probability of the answer that was given. Sums Σ over respondents are weighted.

A block's "state" has shape (tiles, rows, width), with a column for each respondent. Its rows are
the K means μ and then, unless it holds points, the triangle of V. A "triangle" is the packed lower
triangle of a symmetric matrix, without the entries between two facets. Shapes use J items, K
factors, C categories at most and, as an axis, P covariates.
"""

import operator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import ByGroup, Sample, States
from pybjme._kernels.items import proximal_newton_step, quadratic_models
from pybjme._kernels.layout import (
    Floats,
    ItemTable,
    NodeCounts,
    NormalPrior,
    symmetric,
    triangle_entries,
    triangle_position,
)
from pybjme._kernels.respondents import newton_step, restandardize
from pybjme._kernels.sweeps import item_sums, log_likelihoods, respondent_sums
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

POINT = 1  # the quadrature rule with one node, which gives the joint stage
_LOGISTIC_CURVATURE = 0.25  # the largest curvature in η that a binary item has


@dataclass(frozen=True)
class Iterate:
    """Parameters with the respondents' states; None stands for everyone at the prior mean."""

    parameters: Parameters
    states: States | None = None
    # A change (shift, scale) of the factors' origin and unit, to (θ − shift) / scale, that the
    # states will undergo in their next pass.
    pending: tuple[Floats, Floats] | None = None

    def restandardized(self, shift: Floats, scale: Floats) -> "Iterate":
        """Re-express the items and the states in terms of the factors (θ − shift) / scale.

        The items change now, and the states in their next pass. The factors' prior is not changed.
        """
        assert self.pending is None
        return Iterate(self.parameters.restandardized(shift, scale), self.states, (shift, scale))


class EStepSums(NamedTuple):
    """The weighted sums over respondents from which the M-step is taken.

    Here g is the gradient ∂ log P / ∂η and w the curvature −∂² log P / ∂η², both as expectations
    under the respondent's posterior. Sums can be added and negated.
    """

    # (J, C − 1, K + 2): for each intercept, its mixed curvatures with the K slopes and with η, and
    # then its gradient.
    thresholds: Floats
    pairs: Floats  # (J, C − 1, C − 1) from `Family.add_pair_sums`; empty if no family needs it
    # (J, K): Σ (g + w η) μ. The slopes' gradient is this minus `curvature` times the slopes.
    working: Floats
    curvature: Floats  # (J, triangle): Σ w (μμᵀ + V)
    log_p: Floats  # (J,): Σ E log P without the constants from `tabulate`; zero unless `with_log`
    totals: Floats  # (K + 1 + triangle,): Σ (μ, 1, μμᵀ + V)
    largest_means: Floats  # (K + 1,): no sum, but the largest |μₖ| of each factor, and of ‖μ‖
    entropy: float = 0.0  # Σ ½ log det V
    # (P, K): Σ x μᵀ. With covariates x and their effects B, μ stands for μ − Bᵀx here and in
    # `totals`.
    cross: Floats | float = 0.0

    def less_covariates(
        self, block: RespondentBlock, state: Floats, weights: Floats, prior: NormalPrior
    ) -> "EStepSums":
        """Allow for any covariates of the block, whose sums these are, as `block_sums` had it."""
        if not len(prior.regression):
            return self
        assert block.covariates is not None
        covariates, regression, n = block.covariates, prior.regression, len(prior.mean)
        weights = weights.reshape(len(covariates), -1, 1, state.shape[2])
        weighted = (state[:, :n].reshape(*weights.shape[:2], n, -1) * weights).sum(axis=1)
        shifts = block.shifts(regression) * weights.sum(axis=1)
        of_means, of_shifts = (
            (covariates @ v.mT).sum(axis=0, dtype=float) for v in (weighted, shifts)
        )
        taken = regression.T @ of_means + (of_means - of_shifts).T @ regression
        totals = self.totals.copy()
        totals[:n] -= shifts.sum(axis=(0, 2), dtype=float)
        totals[n + 1 :] -= taken[triangle_entries(n, len(totals) - n - 1)]
        return self._replace(totals=totals, cross=of_means - of_shifts)

    def __add__(self, other: "EStepSums") -> "EStepSums":  # type: ignore[override]
        """Add two sets of sums field by field, but take the maximum of `largest_means`."""
        largest = np.maximum(self.largest_means, other.largest_means)
        return EStepSums._make(map(operator.add, self, other))._replace(largest_means=largest)

    def __neg__(self) -> "EStepSums":
        """Negate every field but `largest_means`."""
        return EStepSums._make(-part for part in self)._replace(largest_means=self.largest_means)

    @classmethod
    def zeros(cls, table: ItemTable) -> "EStepSums":
        """Those of nobody."""
        (j, k), c = table.loadings.shape, table.n_intercepts
        n = triangle_position(k, 0, table.n_dense)
        shapes = (j, c, k + 2), (j, c * table.kinds.needs_pair_sums, c), (j, k), (j, n)
        return cls(*map(np.zeros, [*shapes, j, k + 1 + n, k + 1]))  # type: ignore[arg-type]

    @property
    def size(self) -> float:
        """The respondents' summed weight."""
        return float(self.totals[self.working.shape[1]])

    @property
    def first_moments(self) -> Floats:
        """The weighted sum of the posterior means, Σ μ; shape (K,)."""
        return self.totals[: self.working.shape[1]]

    @property
    def second_moments(self) -> Floats:
        """The weighted sum Σ (μμᵀ + V), with zeros between facets; shape (K, K)."""
        n_factors = self.working.shape[1]
        return symmetric(self.totals[n_factors + 1 :], n_factors)


class EStep(NamedTuple):
    """The result of an E-step: the iterate with its new states, and each group's sums."""

    iterate: Iterate
    by_group: list[EStepSums]
    log_density: float  # Σ E log p(answers, θ), up to the prior's constant; 0 unless `with_log`

    @property
    def sums(self) -> EStepSums:
        """The sums of all groups, added together."""
        return sum(self.by_group[1:], self.by_group[0])

    def corrected(self, correction: ByGroup | None) -> "EStep":
        """With something added to each group's sums."""
        if correction is None:
            return self
        return self._replace(by_group=[s + correction[g] for g, s in enumerate(self.by_group)])


def typical_posterior(sample: Sample, parameters: Parameters) -> Floats:
    """The posterior covariance of a respondent who saw each item as often as is usual; (K, K)."""
    typical = parameters.kinds.typical_information(parameters.eta_variance)
    weighted = parameters.loadings.T * (typical * sample.counts.sum(axis=1) / sample.size)
    return np.linalg.inv(parameters.prior.precisions[0] + weighted @ parameters.loadings)


def eta_deviations(sample: Sample, parameters: Parameters) -> Floats:
    """The posterior standard deviation of each item's η in a typical respondent, shape (J,).

    Its square is multiplied by the item's `sharpness`.
    """
    loadings, posterior = parameters.loadings, typical_posterior(sample, parameters)
    return np.sqrt(((loadings @ posterior) * loadings).sum(axis=1) * sharpness(parameters))


def sharpness(parameters: Parameters) -> Floats:
    """Each item's typical information about η over a binary item's largest, but at least 1; (J,).

    The log-likelihood of an item with more information curves within a shorter range of η.
    """
    typical = parameters.kinds.typical_information(parameters.eta_variance)
    return np.maximum(typical / _LOGISTIC_CURVATURE, 1)


def nodes_needed(sample: Sample, parameters: Parameters, control: Control) -> NDArray[np.int64]:
    """Each item's quadrature rule over η, also where a group has steeper slopes; shape (J,)."""
    groups = [0, *np.flatnonzero(parameters.dif[:, :, : parameters.n_factors].any(axis=(1, 2)))]
    widest = np.max([eta_deviations(sample, parameters.of_group(g)) for g in groups], axis=0)
    return 2 << np.searchsorted(control.node_limits, widest).astype(np.int64)


def most_nodes(control: Control) -> int:
    """The most nodes that an item can get: 2, doubled for each of `control.node_limits`."""
    return 2 << len(control.node_limits)


def e_step(
    sample: Sample,
    iterate: Iterate,
    n_nodes: NodeCounts,
    with_log: bool = True,
    damped: bool = False,
    wanted: NDArray[np.bool_] | None = None,
) -> EStep:
    """Step the respondents, then sum them out. States are points if `n_nodes` is POINT.

    A `damped` step takes the covariances half way, and its entropy is not that of the states it
    leaves. If `wanted` (J, K) is given, only those loadings and the non-zero ones can be stepped
    from the sums.
    """
    parameters = iterate.parameters
    groups = [parameters.of_group(g) for g in range(parameters.n_groups)]
    tables, constants = zip(*(own.tabulate(n_nodes, sample.dtype) for own in groups), strict=True)
    priors = [own.normal for own in groups]
    is_dense = np.arange(parameters.n_factors) < parameters.n_dense
    marks = (parameters.loadings != 0) | (is_dense if wanted is None else wanted)
    request = (tables, priors, iterate.pending, marks.astype(sample.dtype), with_log, damped)
    states, by_group = sample.map(_e_step, iterate.states, *request)
    parts, value = [by_group[g] for g in range(len(groups))], 0.0
    if with_log:
        value = float((sample.counts_by_group * constants).sum())
        value += sum(map(log_density, parts, priors))
    return EStep(Iterate(parameters, states), parts, value)


def log_density(sums: EStepSums, prior: NormalPrior) -> float:
    """E log P(Y, θ) without the families' constants and that of θ's prior."""
    mean, precision, _ = prior
    of_mean = mean @ precision @ (sums.size * mean - 2 * sums.first_moments)
    squares = np.vdot(precision, sums.second_moments) + of_mean
    return float(sums.log_p.sum() - squares / 2)


def item_models(counts: Floats, parameters: Parameters, sums: EStepSums) -> Floats:
    """Each item's gradient and curvature; see `quadratic_models`."""
    items = (parameters.loadings, parameters.intercepts, parameters.kinds.for_kernels)
    return quadratic_models(*sums[:4], counts, *items)


def step_items(
    expected: EStep, models: Floats, lasso: Floats, ridge: Floats, table: ParameterTable
) -> Iterate:
    """One proximal Newton step on models with the intercepts solved out, under penalties (J, K).

    The table's tied loadings step first, together. Their `lasso` must be infinite, and so must
    that of the fixed ones.
    """
    old = expected.iterate.parameters
    held = _tied_values(models, old.loadings, table.ties) + table.values["loadings"]
    items = (old.loadings, old.intercepts, old.kinds.for_kernels)
    loadings, intercepts = proximal_newton_step(
        models, *items, lasso, ridge, held, expected.sums.largest_means
    )
    new = replace(old, loadings=loadings, intercepts=intercepts)
    return replace(expected.iterate, parameters=new)


def _tied_values(models: Floats, loadings: Floats, ties: list[tuple]) -> Floats:
    """The tied loadings at the maximum of their items' summed models; zero elsewhere."""
    values, k = np.zeros(loadings.shape), loadings.shape[1]
    gradients = models[:, :k, -1].copy()
    for items, factors in ties:
        rows, places = np.unique(items, return_inverse=True)
        signs = np.zeros((len(rows), k))
        signs[places, factors] = np.where(loadings[items, factors] < 0, -1, 1)
        old, curvatures = loadings[rows] * np.abs(signs), models[rows, :k, :k]
        bent = (curvatures @ signs[..., None])[..., 0]
        size = (np.vdot(signs, gradients[rows]) + np.vdot(bent, old)) / np.vdot(bent, signs)
        gradients[rows] -= (curvatures @ (size * signs - old)[..., None])[..., 0]
        values[rows] += size * signs
    return values


def point_likelihoods(
    sample: Sample, iterate: Iterate, items: NDArray[np.intp] | None = None
) -> tuple[States, Floats]:
    """The log-likelihood with the respondents at their points, by respondent and by item.

    The first result holds, for each block, every respondent's sum of log P over the `items`
    (by default all), without the part that does not depend on η. The second, of shape (J,), is each
    item's weighted sum over respondents with that part. It is complete only for the `items`.
    """
    assert iterate.pending is None
    table, constants = iterate.parameters.tabulate(POINT, sample.dtype)
    by_respondent, by_item = sample.map(block_log_likelihoods, iterate.states, table, items)
    return by_respondent, by_item + (sample.counts * constants).sum(axis=1)


def block_log_likelihoods(
    block: RespondentBlock, points: Floats, table: ItemTable, items: NDArray[np.intp] | None = None
) -> tuple[Floats, Floats]:
    """Sum log P over one block's answers to the `items` (by default all), at the given `points`.

    Returns each respondent's sum, shape (tiles, 1, width), and each item's weighted sum, shape
    (J,). Both lack the part of log P that does not depend on η. If `points` has several layers for
    each tile, so has the first result.
    """
    items = np.arange(len(table.loadings)) if items is None else items
    return log_likelihoods(block.cells, table, points, block.weights, items)


def block_sums(
    block: RespondentBlock,
    table: ItemTable,
    state: Floats,
    weights: Floats,
    wanted: Floats,
    with_log: bool = False,
) -> EStepSums:
    """Make the M-step's sums over one block's respondents, at this `state` and with these weights.

    Sums are made for the slopes that are not zero in `wanted` (J, K), which must include all that
    are not zero in `table`. The field `log_p` is filled only `with_log`.
    """
    return EStepSums(*item_sums(block.cells, table, state, weights, wanted, with_log))


def step_respondents(
    block: RespondentBlock, state: Floats, table: ItemTable, prior: NormalPrior
) -> tuple[Floats, float]:
    """Take one safeguarded Newton step on the log posterior of each respondent in a block.

    The means move uphill, and a Gaussian state's covariances V become the inverse curvatures.
    Returns the new state, and the weighted sum of ½ log det V.
    """
    sums = respondent_sums(block.cells, table, state)
    if len(prior.regression):
        # Covariates move the prior mean by Bᵀx, which adds precision × Bᵀx to the gradient.
        sums[:, : len(prior.mean)] += block.shifts(prior.regression @ prior.precision)
    return newton_step(state, sums, block.weights, prior, table.logit_slopes)


def starting_state(
    block: RespondentBlock,
    state: Floats | None,
    table: ItemTable,
    prior: NormalPrior,
    pending: tuple[Floats, Floats] | None,
) -> Floats:
    """A block's state with any pending change made, or a first state if there is none."""
    if state is not None:
        return state if pending is None else restandardize(state, *pending)
    n_factors = len(prior.mean)
    n_rows = n_factors + (table.n_nodes[0] != POINT) * triangle_position(
        n_factors, 0, table.n_dense
    )
    state = np.zeros((len(block.weights), n_rows, block.weights.shape[2]), block.weights.dtype)
    # Items must not be fitted to respondents who are still on their way out from the origin.
    at_means = table._replace(n_nodes=np.full_like(table.n_nodes, POINT))
    for _ in range(2):
        state = step_respondents(block, state, at_means, prior)[0]
    return state


def _e_step(
    block: RespondentBlock,
    state: Floats | None,
    tables: tuple[ItemTable, ...],
    priors: list[NormalPrior],
    pending: tuple[Floats, Floats] | None,
    wanted: Floats,
    with_log: bool,
    damped: bool,
) -> tuple[Floats, ByGroup]:
    group = block.group if tables[1:] else 0
    table, prior = tables[group], priors[group]
    old = starting_state(block, state, table, prior, pending)
    state, entropy = step_respondents(block, old, table, prior)
    if damped:
        covariances = slice(len(prior.mean), None)
        state[:, covariances] = (old[:, covariances] + state[:, covariances]) / 2
    sums = block_sums(block, table, state, block.weights, wanted, with_log)
    sums = sums.less_covariates(block, state, block.weights, prior)
    return state, ByGroup({group: sums._replace(entropy=entropy)})
