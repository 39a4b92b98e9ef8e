"""Samejima's graded response model: P(Y ≥ c) = σ(η + d_c), with falling intercepts.

σ is the logistic function, and η = aᵀθ the item's linear predictor. Categories count from 0, and
intercept t of an array is d_{t+1}. There are J items with at most C categories.

For a response in category c, u = σ(η + d_c) and l = σ(η + d_{c+1}), with u = 1 in the lowest
category and l = 0 in the highest. Then P = u (1 − l) (1 − exp(d_{c+1} − d_c)) has no cancellation,
∂ log P / ∂η = 1 − u − l, and −∂² log P / ∂η² = u (1 − u) + l (1 − l).

The kernels use the odds A = (1 − u) / u and B = l / (1 − l), with which P is that constant over
(1 + A) (1 + B). Adding δ to η turns them into A e^−δ and B e^δ. Nodes come in pairs η ± δ, so one
exponential serves both nodes of a pair.

A cell is one respondent's answer to one item, and its code is the category plus one, or 0 if it is
missing. Compiled code works on WIDTH cells at once, called lanes, which `load` and `store` move.
The workspace `terms` has a column for each cell of one item, with its CODE and the mean ETA and
standard deviation DEVIATION of its η. In compiled code P lacks the constant 1 − exp(d_{c+1} − d_c).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pybjme._families.normal import LOGISTIC_SCALE, normal_thresholds
from pybjme._families.protocol import ABSENT_COUNT, Counts
from pybjme._kernels.cell import (
    CODE,
    DEVIATION,
    ETA,
    FIRST_FAMILY_ROW,
    INVERSE_DEVIATION,
    LOG_P,
    add,
    divide,
)
from pybjme._kernels.compiling import helper
from pybjme._kernels.elementary import exp_pair, log
from pybjme._kernels.lanes import (
    PICKED_FROM,
    WIDTH,
    broadcast,
    load,
    maximum,
    minimum,
    pick,
    store,
    total,
    where,
)
from pybjme._kernels.layout import Floats, ItemTable

# Beyond this distance from a category's centre log P is a straight line to 17 digits, and up to
# it exp(2 × distance) fits in float32.
_LINEAR_BEYOND = 40.0

# This family's rows of `terms`.
_ROWS = range(FIRST_FAMILY_ROW, FIRST_FAMILY_ROW + 9)
(
    _ONE_MINUS_U,  # E (1 − u)
    _L,  # E l
    _U_CURVATURE,  # E u (1 − u)
    _L_CURVATURE,  # E l (1 − l)
    _A,  # A at the mean of η
    _B,  # B at the mean of η
    _BEYOND,  # how much of η was clipped off before A and B were computed
    _TWO_COSH,  # e^δ + e^−δ for the current pair of nodes
    _STEIN_SINH,  # (e^δ − e^−δ) × the standard node / DEVIATION, for that pair
) = _ROWS


@helper
def _clipped(z: Any) -> Any:
    """Limit the lanes z to ±_LINEAR_BEYOND, so that their exponentials cannot overflow."""
    return minimum(maximum(z, -_LINEAR_BEYOND), _LINEAR_BEYOND)


@helper
def _odds(table: ItemTable, j: int, code: Any, eta: Any) -> tuple[Any, Any, Any]:
    """Return the odds A = (1 − u) / u and B = l / (1 − l) of WIDTH answers to item j, at `eta`.

    For each code, `table.categories[j]` holds the centre of the category's two intercepts, and A
    and B where z = η + centre is zero. They are multiplied by e⁻ᶻ and eᶻ, with z clipped to
    ±_LINEAR_BEYOND. The third result is the part of z that was clipped off, which is usually 0. A
    missing answer has A = B = 0.
    """
    lookup = table.categories[j]
    centre, a, b = pick(lookup, 0, 0, code), pick(lookup, 1, 0, code), pick(lookup, 2, 0, code)
    # One `pick` chooses among PICKED_FROM codes, so an item with more needs further rounds.
    for first in range(PICKED_FROM, table.kinds.n_categories[j] + 1, PICKED_FROM):
        is_reached = maximum(code, first) == code  # code ≥ first; lanes can only test equality
        index = code - first
        centre = where(is_reached, pick(lookup, 0, first, index), centre)
        a = where(is_reached, pick(lookup, 1, first, index), a)
        b = where(is_reached, pick(lookup, 2, first, index), b)
    clipped = _clipped(eta + centre)
    up, down = exp_pair(clipped)
    return a * down, b * up, eta + centre - clipped


@helper
def _point_terms(terms: Floats, n_cells: int, with_log: bool) -> None:
    """Write the terms of `n_cells` cells whose η is known exactly, from their odds A and B.

    The rows written are 1 − u, l, u (1 − u) and l (1 − l), where u = 1 / (1 + A) and
    l = B / (1 + B). If `with_log`, LOG_P gets −log((1 + A) (1 + B)).
    """
    for offset in range(0, n_cells, WIDTH):
        a, b = load(terms, _A, offset), load(terms, _B, offset)
        p = 1 / ((1 + a) * (1 + b))
        u, one_minus_l = (1 + b) * p, (1 + a) * p
        store(terms, _ONE_MINUS_U, offset, a * u)
        store(terms, _L, offset, b * one_minus_l)
        store(terms, _U_CURVATURE, offset, a * u * u)
        store(terms, _L_CURVATURE, offset, b * one_minus_l * one_minus_l)
        if with_log:
            store(terms, LOG_P, offset, log(p))


@helper
def _add_node_pair(
    terms: Floats, n_cells: int, position: float, weight: float, is_first: bool, with_log: bool
) -> None:
    """Add one symmetric pair of quadrature nodes to the expectations in `terms`.

    The nodes are η ± δ with δ = `position` × DEVIATION. `position` is the negative one of two
    standard normal nodes, and each has this `weight`. The rows updated are the means of 1 − u, l,
    u (1 − u), l (1 − l) and, if `with_log`, log P. If `is_first` they are overwritten instead.

    With t = e^δ and D = 1 + A (A + t + 1 / t), the two values of 1 − u add up to
    A (2 A + t + 1 / t) / D, and differ by A (t − 1 / t) / D. The same holds for l and B. The
    curvatures come from those differences by Stein's identity, E f′(η) = E x f(η) / DEVIATION for
    the standard node x. The two values of P multiply to one over the product of the two D.
    """
    for offset in range(0, n_cells, WIDTH):
        up, down = exp_pair(maximum(position * load(terms, DEVIATION, offset), -_LINEAR_BEYOND))
        store(terms, _TWO_COSH, offset, up + down)
        store(
            terms,
            _STEIN_SINH,
            offset,
            (up - down) * position * load(terms, INVERSE_DEVIATION, offset),
        )
    for offset in range(0, n_cells, WIDTH):
        a, b = load(terms, _A, offset), load(terms, _B, offset)
        two_cosh, stein_sinh = load(terms, _TWO_COSH, offset), load(terms, _STEIN_SINH, offset)
        u_denominator, l_denominator = 1 + a * (a + two_cosh), 1 + b * (b + two_cosh)
        scale = weight / (u_denominator * l_denominator)
        u_scale, l_scale = a * l_denominator * scale, b * u_denominator * scale
        one_minus_u, lower = u_scale * (a + (a + two_cosh)), l_scale * (b + (b + two_cosh))
        u_curvature, l_curvature = u_scale * stein_sinh, l_scale * stein_sinh
        if not is_first:
            one_minus_u += load(terms, _ONE_MINUS_U, offset)
            lower += load(terms, _L, offset)
            u_curvature += load(terms, _U_CURVATURE, offset)
            l_curvature += load(terms, _L_CURVATURE, offset)
        store(terms, _ONE_MINUS_U, offset, one_minus_u)
        store(terms, _L, offset, lower)
        store(terms, _U_CURVATURE, offset, u_curvature)
        store(terms, _L_CURVATURE, offset, l_curvature)
        if with_log:
            before = broadcast(0, terms) if is_first else load(terms, LOG_P, offset)
            store(terms, LOG_P, offset, before - weight * log(u_denominator * l_denominator))


class Graded(NamedTuple):
    """The graded response model, as an implementation of the `Family` protocol."""

    code: int = 0

    @property
    def title(self) -> str:
        """The model's name in a sentence."""
        return "graded response"

    @property
    def needs_pair_sums(self) -> bool:
        """False, as the intercepts' Hessian needs no sums over pairs of categories."""
        return False

    @staticmethod
    def tabulate(
        intercepts: Floats, n_categories: int, categories: Floats, constants: Floats
    ) -> None:
        """Write one item's lookup table `categories`, and the `constants` of its log P.

        Column c + 1 is for category c. Row 0 gets the midpoint of its two intercepts, or the only
        one at either end. Rows 1 and 2 get A and B at η = −midpoint, so that one exponential a cell
        gives both however large the intercepts are. A missing cell's odds, in column 0, stay zero.
        `constants[c]` gets log(1 − exp(d_{c+1} − d_c)), and stays zero for the two end categories.
        """
        for c in range(n_categories):
            upper, lower = intercepts[max(c - 1, 0)], intercepts[min(c, n_categories - 2)]
            odds = math.exp((lower - upper) / 2)
            categories[0, c + 1] = (upper + lower) / 2
            categories[1, c + 1] = odds if c > 0 else 0.0
            categories[2, c + 1] = odds if c < n_categories - 1 else 0.0
            if 0 < c < n_categories - 1:
                constants[c] = math.log(-math.expm1(lower - upper))

    @staticmethod
    def cell_terms(table: ItemTable, j: int, n_cells: int, with_log: bool, terms: Floats) -> None:
        """Write the means of 1 − u, l, u (1 − u) and l (1 − l) for item j's cells to `terms`.

        They are taken over η ~ N(ETA, DEVIATION²) by the item's Gauss-Hermite rule, or at ETA if
        that has one node. If `with_log`, LOG_P gets the mean of log P without its constant. All are
        zero for a missing answer.
        """
        # Short loops, with `terms` between them, keep more cells in flight than one long one.
        for offset in range(0, n_cells, WIDTH):
            a, b, beyond = _odds(table, j, load(terms, CODE, offset), load(terms, ETA, offset))
            store(terms, _A, offset, a)
            store(terms, _B, offset, b)
            store(terms, _BEYOND, offset, beyond)
        n_nodes, rules = table.n_nodes[j], table.rules
        if n_nodes == 1:
            _point_terms(terms, n_cells, with_log)
        for node in range(n_nodes // 2):
            position, weight = rules[n_nodes, node, 0], rules[n_nodes, node, 1]
            _add_node_pair(terms, n_cells, position, weight, node == 0, with_log)
        if with_log:
            # Where η was clipped, log P goes on as a straight line.
            for offset in range(0, n_cells, WIDTH):
                gradient = load(terms, _ONE_MINUS_U, offset) - load(terms, _L, offset)
                add(terms, LOG_P, offset, gradient * load(terms, _BEYOND, offset))

    @staticmethod
    def node_likelihoods(
        table: ItemTable,
        j: int,
        code: Any,
        eta: Any,
        steps: Floats,
        linear: Floats,
        product: Floats,
    ) -> None:
        """Add log P of WIDTH answers to item j to running log-likelihoods, at pairs of nodes.

        The answers have the codes `code`. Node 2i lies at η = eta + steps[i], and node 2i + 1 at
        eta − steps[i]. Each node's log-likelihood is held as `linear` − log(`product`), in a row of
        those two, and loses log((1 + A) (1 + B)). The product A B is the same at all nodes.
        """
        a, b, _ = _odds(table, j, code, eta)
        one_plus_ab = 1 + a * b
        for pair in range(len(steps)):
            up, down = exp_pair(_clipped(load(steps, pair, 0)))
            divide(linear, product, 2 * pair, one_plus_ab + a * down + b * up)
            divide(linear, product, 2 * pair + 1, one_plus_ab + a * up + b * down)

    @staticmethod
    def node_gradients(
        table: ItemTable,
        j: int,
        code: Any,
        eta: Any,
        steps: Floats,
        shares: Floats,
        workspace: Floats,
        intercept_sums: Floats,
    ) -> Any:
        """Return Σ share × (1 − u − l), the gradient in η, over pairs of nodes for WIDTH answers.

        The answers have the codes `code`. Node 2i lies at η = eta + steps[i], and node 2i + 1 at
        eta − steps[i]. `shares` has a row of weights for each node. `steps[i]` is overwritten with
        the term of node 2i less that of node 2i + 1.

        The gradient of each intercept t, summed over nodes and lanes, is added to
        `intercept_sums[t]`: share × (1 − u) for an answer in category t + 1, just above it, and
        −share × l for one in category t, just below it. `workspace` is not used.
        """
        a, b, _ = _odds(table, j, code, eta)
        one_plus_ab = 1 + a * b
        one_minus_u_sum = l_sum = p_sum = broadcast(0, code)
        for pair in range(len(steps)):
            # At a node, 1 − u is (A + A B) P and l is (B + A B) P, without the constant of P.
            up, down = exp_pair(_clipped(load(steps, pair, 0)))
            a_plus, b_plus, a_minus, b_minus = a * down, b * up, a * up, b * down
            weight_plus = load(shares, 2 * pair, 0) / (one_plus_ab + a_plus + b_plus)
            weight_minus = load(shares, 2 * pair + 1, 0) / (one_plus_ab + a_minus + b_minus)
            gradient_plus = (a_plus - b_plus) * weight_plus
            gradient_minus = (a_minus - b_minus) * weight_minus
            store(steps, pair, 0, gradient_plus - gradient_minus)
            one_minus_u_sum += a_plus * weight_plus + a_minus * weight_minus
            l_sum += b_plus * weight_plus + b_minus * weight_minus
            p_sum += weight_plus + weight_minus
        one_minus_u_sum += a * b * p_sum
        l_sum += a * b * p_sum
        for t in range(table.kinds.n_categories[j] - 1):
            from_above = where(code == t + 2, one_minus_u_sum, 0)
            from_below = where(code == t + 1, l_sum, 0)
            intercept_sums[t] += total(from_above - from_below)
        return one_minus_u_sum - l_sum

    @staticmethod
    def eta_derivatives(terms: Floats, offset: int) -> tuple[Any, Any]:
        """Return ∂ log P / ∂η and −∂² log P / ∂η² for the WIDTH cells of `terms` at `offset`.

        They are 1 − u − l and u (1 − u) + l (1 − l), from the means that `cell_terms` wrote.
        """
        gradient = load(terms, _ONE_MINUS_U, offset) - load(terms, _L, offset)
        curvature = load(terms, _U_CURVATURE, offset) + load(terms, _L_CURVATURE, offset)
        return gradient, curvature

    @staticmethod
    def intercept_derivatives(terms: Floats, t: int, offset: int) -> tuple[Any, Any]:
        """Return ∂ log P / ∂d and −∂² log P / ∂d ∂η for intercept t and WIDTH cells at `offset`.

        They are 1 − u and u (1 − u) for an answer in category t + 1, just above the intercept, −l
        and l (1 − l) for one in category t, and zero otherwise. The constant of P is left out.
        """
        code = load(terms, CODE, offset)
        is_above, is_below = code == t + 2, code == t + 1
        gradient = where(is_above, load(terms, _ONE_MINUS_U, offset), 0)
        gradient -= where(is_below, load(terms, _L, offset), 0)
        curvature = where(is_above, load(terms, _U_CURVATURE, offset), 0)
        return gradient, where(is_below, load(terms, _L_CURVATURE, offset), curvature)

    @staticmethod
    def add_pair_sums(
        terms: Floats, n_categories: int, n_cells: int, weights: Floats, row: int, sums: Floats
    ) -> None:
        """Add nothing: two intercepts meet only in the constants, which need just the counts."""

    @staticmethod
    def intercept_model(
        intercepts: Floats,
        n_categories: int,
        counts: Floats,
        eta_curvatures: Floats,
        pair_sums: Floats,
        model: Floats,
    ) -> None:
        """Add one item's tridiagonal negative Hessian in its intercepts to `model` (C, C).

        An intercept enters u and l just as η does, so the diagonal gets `eta_curvatures`, the sums
        of −∂² log P / ∂d ∂η over the cells. Each inner category t also has the constant
        counts[t] log(1 − e^−gap), for the gap between intercepts t − 1 and t. Its curvature is
        added to the Hessian, and its gradient to the last row of `model`. A category without
        answers counts as ABSENT_COUNT.
        """
        last = len(model) - 1
        for t in range(n_categories - 1):
            model[t, t] += eta_curvatures[t]
            if t > 0:
                count = counts[t] if counts[t] > 0 else ABSENT_COUNT
                gap_gradient = 1 / math.expm1(intercepts[t - 1] - intercepts[t])
                gap_curvature = count * gap_gradient * (1 + gap_gradient)
                model[last, t - 1] += count * gap_gradient
                model[last, t] -= count * gap_gradient
                model[t - 1, t - 1] += gap_curvature
                model[t, t] += gap_curvature
                model[t, t - 1] = model[t - 1, t] = -gap_curvature

    @staticmethod
    def step_length(old: Floats, new: Floats, n_categories: int, eta_change: float) -> float:
        """Bound how far a step moves any logit η + d, or return infinity if it is unsafe.

        The bound is `eta_change` plus the largest change from the `old` intercepts to the `new`.
        A gap between two intercepts may at most halve in one step; more than that is unsafe.
        """
        largest_shift = 0.0
        for t in range(n_categories - 1):
            largest_shift = max(largest_shift, abs(new[t] - old[t]))
            if t > 0 and not new[t - 1] - new[t] >= (old[t - 1] - old[t]) / 2:
                return math.inf
        return largest_shift + eta_change

    def n_intercepts(self, n_categories: Counts) -> Counts:
        """Return each item's number of intercepts, which is one fewer than it has categories."""
        return n_categories - 1

    def n_term_rows(self, n_categories: int) -> int:
        """How many rows of `terms` this family needs, whatever the number of categories."""
        return len(_ROWS)

    def are_valid(self, intercepts: Floats, n_categories: Counts) -> NDArray[np.bool_]:
        """Whether each item's intercepts (J, C − 1) fall strictly; shape (J,)."""
        return gaps(intercepts, n_categories).min(axis=1, initial=1) > 0

    def eta_multiples(self, n_intercepts: int) -> Floats:
        """Return ones, since adding one to η is the same as adding one to every intercept."""
        return np.ones(n_intercepts)

    def probabilities(self, eta: Floats, intercepts: Floats, n_categories: Counts) -> Floats:
        """Return P(Y = c) = σ(η + d_c) − σ(η + d_{c+1}) at each η of shape (n, J); (n, J, C).

        It is computed as u (1 − l) (1 − exp(d_{c+1} − d_c)), which has no cancellation, and is zero
        past an item's last category. `intercepts` has shape (J, C − 1).
        """
        exists = np.arange(intercepts.shape[1] + 1) < n_categories[:, None]
        infinity = np.full((len(intercepts), 1), np.inf)
        cuts = np.hstack([infinity, np.where(exists[:, 1:], intercepts, -infinity), -infinity])
        upper, lower = np.where(exists, cuts[:, :-1], 0), cuts[:, 1:]
        constant = np.where(exists, -np.expm1(lower - upper), 0)
        return expit(eta[:, :, None] + upper) * expit(-eta[:, :, None] - lower) * constant

    def from_cut_points(self, cuts: Floats) -> Floats:
        """Return the `cuts` as intercepts, since P(Y ≥ c) is one half exactly at η = −d_c."""
        return cuts

    def draw(self, eta: Floats, intercepts: Floats, rng: np.random.Generator) -> NDArray[np.int8]:
        """Draw a category, counted from 0, for each η of shape (n, J).

        It is the number of thresholds −d that η plus a logistic error exceeds. All the items must
        have C categories.
        """
        latent = eta + rng.logistic(size=eta.shape)
        answers = np.zeros(eta.shape, np.int8)
        for intercept in intercepts.T:
            answers += latent > -intercept
        return answers

    def start_values(self, counts: Floats, communalities: Floats, n_categories: Counts) -> Floats:
        """Convert a normal factor model of the items to logistic start values; shape (J, C).

        Column 0 is the ratio of slope to standardised loading, 1.702 / √(1 − communality). The
        other columns are the intercepts: minus that ratio times the normal thresholds that
        reproduce the category `counts` (J, C).
        """
        scale = LOGISTIC_SCALE / np.sqrt(1 - communalities)
        return np.column_stack([scale, -scale[:, None] * normal_thresholds(counts)[:, :-1]])

    def residual_scale(
        self, eta_variance: Floats, intercepts: Floats, n_categories: Counts
    ) -> Floats:
        """Return 1.702 for each item: the normal error's deviation that mimics the logistic one."""
        return np.full(len(intercepts), LOGISTIC_SCALE)

    def typical_information(self, eta_variance: Floats, n_categories: Counts) -> Floats:
        """Approximate the mean of −∂² log P / ∂η² in one answer; shape (J,).

        It starts at the logistic curve's ¼, and falls as η spreads widely for the number of
        categories.
        """
        return 0.25 / np.sqrt(1 + eta_variance / n_categories**2)


def gaps(intercepts: Floats, n_categories: Counts) -> Floats:
    """Return the distances d_c − d_{c+1} between neighbouring intercepts; shape (J, C − 2).

    The entries past an item's last gap are 1.
    """
    exists = np.arange(1, intercepts.shape[1]) < n_categories[:, None] - 1
    return np.where(exists, -np.diff(intercepts), 1)
