"""Muraki's generalised partial credit model: P(Y = c) ∝ exp(c η + d_c), with d₀ = 0.

The intercepts are those of mirt's `gpcm`, and may lie in any order. This is an exponential family,
so ∂ log P / ∂η = y − E Y, −∂² log P / ∂η² = Var Y, and ∂ log P / ∂d_c = [y = c] − P_c.

Here η = aᵀθ is the item's linear predictor, y the answer given, P its probability, and P_c that of
category c, whose *logit* is c η + d_c. Categories count from 0, and intercept t of an array is
d_{t+1}. There are J items with at most C categories.

A cell is one respondent's answer to one item, and its code is y + 1, or 0 if it is missing.
Compiled code works on WIDTH cells at once, called lanes, which `load` and `store` move. The
workspace `terms` has a column for each cell of one item, with its CODE and the mean ETA and
standard deviation DEVIATION of its η.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._families.normal import LOGISTIC_SCALE, normal_weights, threshold_densities
from pybjme._families.protocol import Counts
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
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, broadcast, load, maximum, store, total, where
from pybjme._kernels.layout import Floats, ItemTable

# This family's rows of `terms` begin with E ∂ log P / ∂η and E −∂² log P / ∂η². Then each category
# c has three, from _BY_CATEGORY + 3 c on: E P_c, E ∂P_c / ∂η, and P_c's numerator at one node.
_GRADIENT, _CURVATURE, _BY_CATEGORY = range(FIRST_FAMILY_ROW, FIRST_FAMILY_ROW + 3)
_P, _P_DERIVATIVE, _NUMERATOR = range(_BY_CATEGORY, _BY_CATEGORY + 3)
# Smaller numerators add nothing to a sum of at least one, and their products would be subnormal.
_SMALLEST_LOGIT = -36.0


@helper
def _logits(table: ItemTable, j: int, answer: Any, eta: Any) -> tuple[Any, Any]:
    """Return the largest of item j's logits c η + d_c, and the logit of the category `answer`.

    Both are lanes. Category 0 has the logit 0, which a missing answer (−1) gets too.
    """
    largest_logit = answer_logit = category = broadcast(0, eta)
    for c in range(1, table.kinds.n_categories[j]):
        category += 1
        logit = category * eta + table.categories[j, 0, c]
        largest_logit = maximum(largest_logit, logit)
        answer_logit = where(answer == category, logit, answer_logit)
    return largest_logit, answer_logit


@helper
def _numerator(table: ItemTable, j: int, c: int, eta: Any, largest_logit: Any) -> Any:
    """Return exp(c η + d_c − largest_logit) for item j, the softmax numerator of category c.

    Subtracting the largest logit prevents overflow. The exponent is kept at or above −36.
    """
    return exp(maximum(c * eta + table.categories[j, 0, c] - largest_logit, _SMALLEST_LOGIT))


class PartialCredit(NamedTuple):
    """The generalised partial credit model, as an implementation of the `Family` protocol."""

    code: int = 1

    @property
    def title(self) -> str:
        """The model's name in a sentence."""
        return "generalised partial credit"

    @property
    def needs_pair_sums(self) -> bool:
        """True, as the intercepts' Hessian is made of the sums of P_c P_b over the cells."""
        return True

    @staticmethod
    def tabulate(
        intercepts: Floats, n_categories: int, categories: Floats, constants: Floats
    ) -> None:
        """Copy one item's intercepts so that `categories[0, c]` is d_c, with d₀ left at zero.

        No part of log P is free of η, so the `constants` stay zero.
        """
        for c in range(1, n_categories):
            categories[0, c] = intercepts[c - 1]

    @staticmethod
    def cell_terms(table: ItemTable, j: int, n_cells: int, with_log: bool, terms: Floats) -> None:
        """Write the means of y − E Y, Var Y, each P_c and each ∂P_c / ∂η for item j's cells.

        They are taken over η ~ N(ETA, DEVIATION²) by the item's Gauss-Hermite rule, and go to
        `terms`. If `with_log`, LOG_P gets the mean of log P. All are zero for a missing answer.

        With one node, ∂P_c / ∂η is P_c (c − E Y). With more, its mean is taken by Stein's identity
        as that of P_c x / DEVIATION, for the standard node x. Var Y is Σ (c − m) ∂P_c / ∂η for any
        m, since the derivatives add up to zero; m is E Y with one node, and y with more.
        """
        rule = table.rules[table.n_nodes[j]][: table.n_nodes[j]]  # rows of (node, weight)
        n_categories = table.kinds.n_categories[j]
        zero = broadcast(0, terms)
        for row in range(LOG_P, _BY_CATEGORY + 3 * n_categories):
            for offset in range(0, n_cells, WIDTH):
                store(terms, row, offset, zero)

        for node in range(len(rule)):
            for offset in range(0, n_cells, WIDTH):
                eta = load(terms, ETA, offset) + rule[node, 0] * load(terms, DEVIATION, offset)
                answer = load(terms, CODE, offset) - 1
                weight = where(answer == -1, zero, rule[node, 1])
                largest_logit, answer_logit = _logits(table, j, answer, eta)
                denominator = mean = category = zero
                for c in range(n_categories):
                    numerator = _numerator(table, j, c, eta, largest_logit)
                    store(terms, _NUMERATOR + 3 * c, offset, numerator)
                    denominator += numerator
                    mean += category * numerator
                    category += 1
                reciprocal = 1 / denominator
                mean *= reciprocal
                stein_factor = rule[node, 0] * load(terms, INVERSE_DEVIATION, offset)
                curvature = category = zero
                for c in range(n_categories):
                    p = load(terms, _NUMERATOR + 3 * c, offset) * (weight * reciprocal)
                    p_derivative = p * (category - mean if len(rule) == 1 else stein_factor)
                    add(terms, _P + 3 * c, offset, p)
                    add(terms, _P_DERIVATIVE + 3 * c, offset, p_derivative)
                    curvature += p_derivative * (category - (mean if len(rule) == 1 else answer))
                    category += 1
                add(terms, _GRADIENT, offset, weight * (answer - mean))
                add(terms, _CURVATURE, offset, curvature)
                if with_log:
                    log_p = answer_logit - largest_logit - log(denominator)
                    add(terms, LOG_P, offset, weight * log_p)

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
        those two. The answer's logit goes to the first and the softmax denominator to the second. A
        missing answer adds nothing.
        """
        for node in range(2 * len(steps)):
            sign = -1 if node % 2 else 1
            node_eta = eta + sign * load(steps, node // 2, 0)
            largest_logit, answer_logit = _logits(table, j, code - 1, node_eta)
            denominator = broadcast(0, code)
            for c in range(table.kinds.n_categories[j]):
                denominator += _numerator(table, j, c, node_eta, largest_logit)
            add(linear, node, 0, where(code == 0, 0, answer_logit - largest_logit))
            divide(linear, product, node, where(code == 0, 1, denominator))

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
        """Return Σ share × (y − E Y), the gradient in η, over pairs of nodes for WIDTH answers.

        The answers have the codes `code`. Node 2i lies at η = eta + steps[i], and node 2i + 1 at
        eta − steps[i]. `shares` has a row of weights for each node. `steps[i]` is overwritten with
        the term of node 2i less that of node 2i + 1. The gradient of d_c, Σ share × ([y = c] − P_c)
        over nodes and lanes, is added to `intercept_sums[c − 1]`. A missing answer adds nothing.
        """
        # The first rows of `workspace` sum each share × P_c, and the next hold P_c's numerator at
        # one node.
        n_categories = table.kinds.n_categories[j]
        zero = broadcast(0, code)
        share_sum = gradient_sum = previous_gradient = zero
        for c in range(n_categories):
            store(workspace, c, 0, zero)
        for node in range(2 * len(steps)):
            sign = -1 if node % 2 else 1
            node_eta = eta + sign * load(steps, node // 2, 0)
            share = where(code == 0, 0, load(shares, node, 0))
            largest_logit = _logits(table, j, code - 1, node_eta)[0]
            denominator = first_moment = zero
            for c in range(n_categories):
                numerator = _numerator(table, j, c, node_eta, largest_logit)
                store(workspace, n_categories + c, 0, numerator)
                denominator += numerator
                first_moment += c * numerator
            scale = share / denominator
            for c in range(n_categories):
                add(workspace, c, 0, load(workspace, n_categories + c, 0) * scale)
            gradient = share * (code - 1) - first_moment * scale
            if node % 2:
                store(steps, node // 2, 0, previous_gradient - gradient)
            share_sum += share
            gradient_sum += gradient
            previous_gradient = gradient
        for c in range(1, n_categories):
            observed = where(code == c + 1, share_sum, 0)
            intercept_sums[c - 1] += total(observed - load(workspace, c, 0))
        return gradient_sum

    @staticmethod
    def eta_derivatives(terms: Floats, offset: int) -> tuple[Any, Any]:
        """Return ∂ log P / ∂η and −∂² log P / ∂η² for the WIDTH cells of `terms` at `offset`.

        They are y − E Y and Var Y, as `cell_terms` wrote them.
        """
        return load(terms, _GRADIENT, offset), load(terms, _CURVATURE, offset)

    @staticmethod
    def intercept_derivatives(terms: Floats, t: int, offset: int) -> tuple[Any, Any]:
        """Return ∂ log P / ∂d_c and −∂² log P / ∂d_c ∂η, c = t + 1, for WIDTH cells at `offset`.

        They are [y = c] − P_c and ∂P_c / ∂η, from the means that `cell_terms` wrote to `terms`.
        """
        p = load(terms, _P + 3 * (t + 1), offset)
        gradient = where(load(terms, CODE, offset) == t + 2, 1 - p, 0 - p)
        return gradient, load(terms, _P_DERIVATIVE + 3 * (t + 1), offset)

    @staticmethod
    def add_pair_sums(
        terms: Floats, n_categories: int, n_cells: int, weights: Floats, row: int, sums: Floats
    ) -> None:
        """Add Σ weight × P_c P_b over one item's cells to `sums[c − 1, b]`, for all b < c.

        The cells' weights are `weights[row]`. Under a Gaussian posterior these are products of
        expectations, which overstate the curvature a little. That shortens a step and does not move
        the solution.
        """
        for c in range(1, n_categories):
            for b in range(c):
                lane_sum = broadcast(0, terms)
                for offset in range(0, n_cells, WIDTH):
                    p_product = load(terms, _P + 3 * c, offset) * load(terms, _P + 3 * b, offset)
                    lane_sum += p_product * load(weights, row, offset)
                sums[c - 1, b] += total(lane_sum)

    @staticmethod
    def intercept_model(
        intercepts: Floats,
        n_categories: int,
        counts: Floats,
        eta_curvatures: Floats,
        pair_sums: Floats,
        model: Floats,
    ) -> None:
        """Add one item's negative Hessian in its intercepts, Σ diag(P) − PPᵀ, to `model`.

        `pair_sums[c − 1, b]` holds Σ P_c P_b over the cells, for b < c. The diagonal P_c (1 − P_c)
        is the sum of P_c P_b over the other b. Row c − 1 of `model` is for d_c, as d₀ is fixed.
        """
        for c in range(1, n_categories):
            for b in range(c):
                model[c - 1, c - 1] += pair_sums[c - 1, b]
                if b > 0:
                    model[b - 1, b - 1] += pair_sums[c - 1, b]
                    model[c - 1, b - 1] = model[b - 1, c - 1] = -pair_sums[c - 1, b]

    @staticmethod
    def step_length(old: Floats, new: Floats, n_categories: int, eta_change: float) -> float:
        """Bound how far a step moves the difference of any two of an item's logits c η + d_c.

        That is the range of the changes from the `old` intercepts to the `new`, counting d₀'s zero,
        plus the highest category times `eta_change`, the most that η moves. No step is forbidden.
        """
        lowest = highest = 0.0
        for t in range(n_categories - 1):
            lowest, highest = min(lowest, new[t] - old[t]), max(highest, new[t] - old[t])
        return highest - lowest + (n_categories - 1) * eta_change

    def n_intercepts(self, n_categories: Counts) -> Counts:
        """Return each item's number of intercepts, which is one fewer than it has categories."""
        return n_categories - 1

    def n_term_rows(self, n_categories: int) -> int:
        """How many rows of `terms` this family needs: two, and three for each category."""
        return _BY_CATEGORY - FIRST_FAMILY_ROW + 3 * n_categories

    def are_valid(self, intercepts: Floats, n_categories: Counts) -> NDArray[np.bool_]:
        """Return true for every item, since any intercepts give probabilities; shape (J,)."""
        return np.ones(len(intercepts), bool)

    def eta_multiples(self, n_intercepts: int) -> Floats:
        """Return 1, 2, …, C − 1, since adding one to η is the same as adding c to each d_c."""
        return np.arange(1.0, n_intercepts + 1)

    def probabilities(self, eta: Floats, intercepts: Floats, n_categories: Counts) -> Floats:
        """Return P_c, the softmax of the logits c η + d_c, at each η of shape (n, J); (n, J, C).

        `intercepts` has shape (J, C − 1). The probabilities past an item's last category are zero.
        """
        categories = np.arange(intercepts.shape[1] + 1)
        padded = np.hstack([np.zeros((len(intercepts), 1)), intercepts])
        padded = np.where(categories < n_categories[:, None], padded, -np.inf)
        logits = eta[:, :, None] * categories + padded
        numerators = np.exp(logits - logits.max(axis=2, keepdims=True))
        return numerators / numerators.sum(axis=2, keepdims=True)

    def from_cut_points(self, cuts: Floats) -> Floats:
        """Return the intercepts (J, C − 1) that are the cumulative sums of each item's `cuts`.

        With them, categories c − 1 and c are equally likely at η = −cuts[:, c − 1].
        """
        return cuts.cumsum(axis=1)

    def draw(self, eta: Floats, intercepts: Floats, rng: np.random.Generator) -> NDArray[np.int8]:
        """Draw a category, counted from 0, for each η of shape (n, J).

        It is the number of cumulative probabilities that a uniform draw exceeds. All the items must
        have C categories.
        """
        n_categories = np.full(len(intercepts), intercepts.shape[1] + 1)
        cumulative = self.probabilities(eta, intercepts, n_categories).cumsum(axis=2)[:, :, :-1]
        return (rng.random(eta.shape)[:, :, None] > cumulative).sum(axis=2, dtype=np.int8)

    def start_values(self, counts: Floats, communalities: Floats, n_categories: Counts) -> Floats:
        """Return each item's ratio of slope to standardised loading, then its intercepts; (J, C).

        The model holds exactly if the factor is normal within each category, with one variance v
        and with means m_c that rise in equal steps. These values are those of that case. For a
        standardised loading λ, whose square is the communality, the step is λ Σ φ(τ) / Var Y, where
        φ(τ) are the normal densities at the thresholds of `counts` (J, C). The slope is the step
        over v, and d_c is log(share of c) − m_c² / 2v, less the same for category 0.
        """
        shares = counts / counts.sum(axis=1, keepdims=True)
        categories = np.arange(counts.shape[1])
        centred = categories - (shares @ categories)[:, None]
        variance = (shares * centred**2).sum(axis=1)
        mean_step = threshold_densities(counts).sum(axis=1) / variance  # for a loading of one
        within_variance = 1 - communalities * mean_step**2 * variance
        squared_means = (communalities * mean_step**2 / within_variance)[:, None] * centred**2
        logits = np.log(np.maximum(shares, 1e-300)) - squared_means / 2
        exists = categories[1:] < n_categories[:, None]
        intercepts = np.where(exists, logits[:, 1:] - logits[:, :1], 0)
        return np.column_stack([mean_step / within_variance, intercepts])

    def residual_scale(
        self, eta_variance: Floats, intercepts: Floats, n_categories: Counts
    ) -> Floats:
        """The standard deviation σ of the normal error that, added to η, acts as each item; (J,).

        The standardised loading, sd(η) / √(Var η + σ²), is taken to be the polyserial correlation
        of η and the answer, Cov(η, Y) / (sd(η) Σ φ(τ)). Here Cov(η, Y) = Var(η) E Var(Y | η), and
        φ(τ) are the normal densities at the thresholds of the answer's marginal distribution, for
        η ~ N(0, eta_variance). So √(Var η + σ²) = Σ φ(τ) / E Var(Y | η). σ is kept at or above a
        tenth of sd(η), and is 1.702 for a binary item.
        """
        # The variance of a steep item has narrow peaks, which Gauss-Hermite nodes would miss.
        nodes = np.linspace(-4.8, 4.8, 81)
        weights = normal_weights(nodes)
        p = self.probabilities(np.outer(nodes, np.sqrt(eta_variance)), intercepts, n_categories)
        categories = np.arange(p.shape[2])
        mean_variance = weights @ (p @ categories**2 - (p @ categories) ** 2)
        densities = threshold_densities(1e6 * np.tensordot(weights, p, 1)).sum(axis=1)
        total_deviation = densities / np.maximum(mean_variance, 1e-12)
        scale = np.sqrt(np.maximum(total_deviation**2 - eta_variance, 0.01 * eta_variance))
        # With two categories this is the graded model, and the two must agree.
        return np.where(n_categories == 2, LOGISTIC_SCALE, scale)

    def typical_information(self, eta_variance: Floats, n_categories: Counts) -> Floats:
        """Approximate the mean of −∂² log P / ∂η² = Var(Y | η) in one answer; shape (J,).

        It starts at the variance of equally likely categories, and falls as η spreads out.
        """
        uniform_variance = (n_categories**2 - 1) / 12  # Var Y if all categories are equally likely
        return uniform_variance / np.sqrt(1 + eta_variance * uniform_variance)
