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
    triangle_entries,
    triangle_position,
    unpack_triangles,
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

    def without_covariate_shifts(
        self, block: RespondentBlock, state: Floats, weights: Floats, prior: NormalPrior
    ) -> "EStepSums":
        """Turn one block's moments of μ into those of the residual r = μ − Bᵀx.

        x holds a respondent's covariates, and B is `prior.regression`. In the result, `totals` is Σ
        (r, 1, rrᵀ + V) and `cross` is Σ x rᵀ. Without covariates nothing changes.

        `state` and `weights` must be those from which these sums were made. They may have several
        layers for each tile, such as one for each quadrature node.
        """
        if not len(prior.regression):
            return self
        assert block.covariates is not None
        covariates = block.covariates
        regression = prior.regression
        k = len(prior.mean)
        n_tiles, width = len(covariates), state.shape[2]

        # Each respondent's weight × μ and weight × Bᵀx, summed over the layers; (tiles, K, width).
        weights = weights.reshape(n_tiles, -1, 1, width)
        means = state[:, :k].reshape(*weights.shape[:2], k, -1)
        weighted_means = (means * weights).sum(axis=1)
        weighted_shifts = block.shifts(regression) * weights.sum(axis=1)

        cross_means = (covariates @ weighted_means.mT).sum(axis=0, dtype=float)  # Σ x μᵀ
        cross_shifts = (covariates @ weighted_shifts.mT).sum(axis=0, dtype=float)  # Σ x xᵀB
        cross_residuals = cross_means - cross_shifts
        # Σ μμᵀ − Σ rrᵀ = Bᵀ Σ x μᵀ + (Σ x rᵀ)ᵀ B
        explained = regression.T @ cross_means + cross_residuals.T @ regression

        totals = self.totals.copy()
        totals[:k] -= weighted_shifts.sum(axis=(0, 2), dtype=float)
        totals[k + 1 :] -= explained[triangle_entries(k, len(totals) - k - 1)]
        return self._replace(totals=totals, cross=cross_residuals)

    def __add__(self, other: "EStepSums") -> "EStepSums":  # type: ignore[override]
        """Add two sets of sums field by field, but take the maximum of `largest_means`."""
        largest = np.maximum(self.largest_means, other.largest_means)
        return EStepSums._make(map(operator.add, self, other))._replace(largest_means=largest)

    def __neg__(self) -> "EStepSums":
        """Negate every field but `largest_means`."""
        return EStepSums._make(-part for part in self)._replace(largest_means=self.largest_means)

    @classmethod
    def zeros(cls, table: ItemTable) -> "EStepSums":
        """Make sums that are all zero, in the shapes for the items and factors of this table."""
        n_items, n_factors = table.loadings.shape
        n_intercepts = table.n_intercepts
        triangle_size = triangle_position(n_factors, 0, table.n_dense)
        n_pair_rows = n_intercepts if table.kinds.needs_pair_sums else 0
        return cls(
            thresholds=np.zeros((n_items, n_intercepts, n_factors + 2)),
            pairs=np.zeros((n_items, n_pair_rows, n_intercepts)),
            working=np.zeros((n_items, n_factors)),
            curvature=np.zeros((n_items, triangle_size)),
            log_p=np.zeros(n_items),
            totals=np.zeros(n_factors + 1 + triangle_size),
            largest_means=np.zeros(n_factors + 1),
        )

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
        return unpack_triangles(self.totals[n_factors + 1 :], n_factors)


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
        """Add `correction[g]`, itself an `EStepSums`, to the sums of each group g, if given."""
        if correction is None:
            return self
        by_group = [sums + correction[g] for g, sums in enumerate(self.by_group)]
        return self._replace(by_group=by_group)


def typical_posterior_covariance(sample: Sample, parameters: Parameters) -> Floats:
    """The posterior covariance of a respondent who saw each item as often as is usual; (K, K).

    Each item adds the typical information about η in one answer, times the share who answered it.
    """
    information = parameters.kinds.typical_information(parameters.eta_variance)
    expected_information = information * sample.counts.sum(axis=1) / sample.size
    return parameters.posterior_covariance(expected_information)


def eta_deviations(sample: Sample, parameters: Parameters) -> Floats:
    """The spread of each item's η in a typical posterior, scaled for its sharpness; shape (J,).

    That is √(aᵀVa × s), with V the posterior covariance of a typical respondent, and s ≥ 1 the
    item's information relative to a binary item's. It decides how many nodes the item needs.
    """
    loadings = parameters.loadings
    covariance = typical_posterior_covariance(sample, parameters)
    eta_variances = ((loadings @ covariance) * loadings).sum(axis=1)
    return np.sqrt(eta_variances * sharpness(parameters))


def sharpness(parameters: Parameters) -> Floats:
    """Each item's typical information about η over a binary item's largest, but at least 1; (J,).

    The log-likelihood of an item with more information curves within a shorter range of η.
    """
    typical = parameters.kinds.typical_information(parameters.eta_variance)
    return np.maximum(typical / _LOGISTIC_CURVATURE, 1)


def nodes_needed(sample: Sample, parameters: Parameters, control: Control) -> NDArray[np.int64]:
    """The number of Gauss-Hermite nodes for each item's integral over η, shape (J,).

    It is 2, doubled for each of `control.node_limits` that the posterior spread of the item's η
    exceeds. The spread is the largest among the reference group and the groups with other slopes.
    """
    has_slope_effects = parameters.dif[:, :, : parameters.n_factors].any(axis=(1, 2))
    groups = [0, *np.flatnonzero(has_slope_effects)]
    widest = np.max([eta_deviations(sample, parameters.of_group(g)) for g in groups], axis=0)
    n_doublings = np.searchsorted(control.node_limits, widest).astype(np.int64)
    return 2 << n_doublings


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
    """Take one Newton step for every respondent, and then make each group's sums for the M-step.

    `n_nodes` is the size of the quadrature rule over η, for all items or for each. The states are
    points if it is POINT. The log density is computed only `with_log`.

    A `damped` step takes the covariances half way, and its entropy is not that of the states it
    leaves. Sums are made for the slopes that are not zero and for those in the mask `wanted`
    (J, K), so only those can be stepped. By default all slopes on factors other than facets are
    wanted.
    """
    parameters = iterate.parameters
    group_models = [parameters.of_group(g) for g in range(parameters.n_groups)]
    tabulated = [model.tabulate(n_nodes, sample.dtype) for model in group_models]
    tables, constants = zip(*tabulated, strict=True)
    priors = [model.normal for model in group_models]
    if wanted is None:
        wanted = np.arange(parameters.n_factors) < parameters.n_dense
    needs_sums = ((parameters.loadings != 0) | wanted).astype(sample.dtype)

    states, sums_by_number = sample.map(
        _block_e_step, iterate.states, tables, priors, iterate.pending, needs_sums, with_log, damped
    )
    group_sums = [sums_by_number[g] for g in range(len(group_models))]
    total_log_density = 0.0
    if with_log:
        # The kernels leave out the part of log P that does not depend on η.
        total_log_density = float((sample.counts_by_group * constants).sum())
        total_log_density += sum(map(log_density, group_sums, priors))
    return EStep(Iterate(parameters, states), group_sums, total_log_density)


def log_density(sums: EStepSums, prior: NormalPrior) -> float:
    """The expected log density of one group's answers and factors, without its constants.

    That is Σ E log P − ½ Σ E (θ − m)ᵀ Ω (θ − m), for a prior with the mean m and the precision Ω.
    It lacks the prior's normalising constant, and the part of log P that does not depend on η.
    """
    mean, precision = prior.mean, prior.precision
    mean_terms = mean @ precision @ (sums.size * mean - 2 * sums.first_moments)
    quadratic_form = np.vdot(precision, sums.second_moments) + mean_terms
    return float(sums.log_p.sum() - quadratic_form / 2)


def item_models(counts: Floats, parameters: Parameters, sums: EStepSums) -> Floats:
    """Assemble each item's quadratic model of the expected log posterior; (J, K + C, K + C).

    The first K + C − 1 rows and columns hold minus the Hessian in the item's slopes and intercepts,
    and the last row and column hold the gradient. `counts` (J, C) are the weighted counts of the
    categories.
    """
    return quadratic_models(
        sums.thresholds,
        sums.pairs,
        sums.working,
        sums.curvature,
        counts,
        parameters.loadings,
        parameters.intercepts,
        parameters.kinds.for_kernels,
    )


def step_items(
    expected: EStep, models: Floats, lasso: Floats, ridge: Floats, table: ParameterTable
) -> Iterate:
    """Take one proximal Newton step in every item's slopes and intercepts, and return the iterate.

    `models` are the items' quadratic models with the intercepts profiled out. `lasso` and `ridge`
    (J, K) are the penalties on the slopes. The table's tied slopes step first, together. Their
    `lasso` must be infinite, and so must that of the fixed ones, which makes the kernel set them to
    the values that are worked out here.
    """
    old = expected.iterate.parameters
    prescribed_slopes = (
        _step_tied_slopes(models, old.loadings, table.ties) + table.values["loadings"]
    )
    loadings, intercepts = proximal_newton_step(
        models,
        old.loadings,
        old.intercepts,
        old.kinds.for_kernels,
        lasso,
        ridge,
        prescribed_slopes,
        expected.sums.largest_means,
    )
    new = replace(old, loadings=loadings, intercepts=intercepts)
    return replace(expected.iterate, parameters=new)


def _step_tied_slopes(models: Floats, loadings: Floats, ties: list[tuple]) -> Floats:
    """The tied slopes at the maximum of their items' summed quadratic models; zero elsewhere.

    Each of the `ties` is a pair of indices (items, factors) of slopes that share one size, and keep
    their present signs s. With an item's gradient g, its curvature H and its present tied slopes a,
    the best size is Σ (sᵀg + sᵀHa) / Σ sᵀHs, summed over the tie's items. The ties are solved one
    after the other, each with the gradients that the earlier steps leave. The result has shape
    (J, K).
    """
    k = loadings.shape[1]
    new_slopes = np.zeros(loadings.shape)
    gradients = models[:, :k, -1].copy()
    for items, factors in ties:
        rows, row_indices = np.unique(items, return_inverse=True)
        signs = np.zeros((len(rows), k))
        signs[row_indices, factors] = np.where(loadings[items, factors] < 0, -1, 1)
        old_slopes = loadings[rows] * np.abs(signs)
        curvatures = models[rows, :k, :k]
        curvature_times_signs = (curvatures @ signs[..., None])[..., 0]
        numerator = np.vdot(signs, gradients[rows]) + np.vdot(curvature_times_signs, old_slopes)
        size = numerator / np.vdot(curvature_times_signs, signs)
        gradients[rows] -= (curvatures @ (size * signs - old_slopes)[..., None])[..., 0]
        new_slopes[rows] += size * signs
    return new_slopes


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
    """The state from which a block's next step starts.

    An existing `state` gets any `pending` change (shift, scale) of the factors' origin and unit.
    Without one, a first state is made by two Newton steps from θ = 0 with the one-node rule. It
    holds points if the table has that rule, and otherwise Gaussian posteriors.
    """
    if state is not None:
        return state if pending is None else restandardize(state, *pending)
    n_factors = len(prior.mean)
    n_rows = n_factors
    if table.n_nodes[0] != POINT:
        n_rows += triangle_position(n_factors, 0, table.n_dense)
    n_tiles, _, width = block.weights.shape
    state = np.zeros((n_tiles, n_rows, width), block.weights.dtype)
    # Items must not be fitted to respondents who are still on their way out from the origin.
    one_node_table = table._replace(n_nodes=np.full_like(table.n_nodes, POINT))
    for _ in range(2):
        state = step_respondents(block, state, one_node_table, prior)[0]
    return state


def _block_e_step(
    block: RespondentBlock,
    state: Floats | None,
    tables: tuple[ItemTable, ...],
    priors: list[NormalPrior],
    pending: tuple[Floats, Floats] | None,
    wanted: Floats,
    with_log: bool,
    damped: bool,
) -> tuple[Floats, ByGroup]:
    """Step one block's respondents once, and return their new state and their sums by group.

    `tables` and `priors` have an entry for each group of the model. If there is only one, every
    block counts as group 0. A `damped` step averages the old and the new covariances.
    """
    group = block.group if len(tables) > 1 else 0
    table, prior = tables[group], priors[group]
    old_state = starting_state(block, state, table, prior, pending)
    state, entropy = step_respondents(block, old_state, table, prior)
    if damped:
        covariance_rows = slice(len(prior.mean), None)
        state[:, covariance_rows] = (old_state[:, covariance_rows] + state[:, covariance_rows]) / 2
    sums = block_sums(block, table, state, block.weights, wanted, with_log)
    sums = sums.without_covariate_shifts(block, state, block.weights, prior)
    return state, ByGroup({group: sums._replace(entropy=entropy)})
