"""Birnbaum's three-parameter logistic model: P(right) = c + (1 − c) σ(η + d).

σ is the logistic function, η = aᵀθ the item's linear predictor, and c its lower asymptote. The item
has two categories, and two entries in its row of intercepts: d, and γ = logit c. There are J items.

With u = exp(η + d), the probability of any answer is (α + β u) / (1 + u):

| answer  | α     | β | κ     |
|---------|-------|---|-------|
| missing | 1     | 1 | 0     |
| wrong   | 1 − c | 0 | −c    |
| right   | c     | 1 | 1 − c |

Let s = u / (1 + u), and r = β u / (α + β u), which for a right answer is the probability that it
was known. Then ∂ log P / ∂η = r − s and ∂ log P / ∂γ = κ (1 − r). The curvature in η is
s (1 − s) − r (1 − r), and so is negative for a right answer far below the item's difficulty.

A cell is one respondent's answer to one item, and its code is 0 if missing, 1 if wrong and 2 if
right. Compiled code works on WIDTH cells at once, called lanes, which `load` and `store` move. The
workspace `terms` has a column for each cell of one item, with its CODE and the mean ETA and
standard deviation DEVIATION of its η.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from pybjme._families.graded import Graded
from pybjme._families.protocol import Counts
from pybjme._kernels.cell import (
    CODE,
    DEVIATION,
    ETA,
    FIRST_FAMILY_ROW,
    INVERSE_DEVIATION,
    LOG_P,
    divide,
)
from pybjme._kernels.compiling import helper
from pybjme._kernels.elementary import exp, exp_pair, log
from pybjme._kernels.lanes import WIDTH, broadcast, load, maximum, minimum, pick, store, total
from pybjme._kernels.layout import Floats, ItemTable

USUAL_ASYMPTOTE = 0.2  # one of five options
# The product of two exponentials of up to this size fits in float32.
_LARGEST_EXPONENT = 40.0
_LARGEST_ODDS = math.exp(_LARGEST_EXPONENT)
_INTERCEPT_COLUMN = 3  # of row 0 of an item's lookup table, after those of the three codes

# This family's rows of `terms`.
_ROWS = range(FIRST_FAMILY_ROW, FIRST_FAMILY_ROW + 4)
(
    _GRADIENT,  # E ∂ log P / ∂η
    _CURVATURE,  # E −∂² log P / ∂η²
    _GAMMA_GRADIENT,  # E ∂ log P / ∂γ
    _MIXED_CURVATURE,  # E −∂² log P / ∂γ ∂η
) = _ROWS


@helper
def _clipped(z: Any) -> Any:
    """Limit the lanes z to ±_LARGEST_EXPONENT, so that their exponentials cannot overflow."""
    return minimum(maximum(z, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)


@helper
def _cell_constants(table: ItemTable, j: int, code: Any, eta: Any) -> tuple[Any, Any, Any, Any]:
    """Return α, β and κ of WIDTH answers to item j, and their odds u = exp(η + d) at `eta`."""
    lookup = table.categories[j]
    alpha, beta, kappa = (
        pick(lookup, 0, 0, code),
        pick(lookup, 1, 0, code),
        pick(lookup, 2, 0, code),
    )
    return alpha, beta, kappa, exp(_clipped(eta + lookup[0, _INTERCEPT_COLUMN]))


@helper
def _at_odds(alpha: Any, beta: Any, odds: Any) -> tuple[Any, Any, Any]:
    """Return ∂ log P / ∂η = r − s, then 1 − r, and P, of answers with these α and β at `odds`.

    One division serves all three. The gradient of a missing answer is exactly zero.
    """
    u = minimum(odds, _LARGEST_ODDS)
    numerator, denominator = alpha + beta * u, 1 + u
    scale = 1 / (numerator * denominator)
    return (beta - alpha) * u * scale, alpha * denominator * scale, numerator * numerator * scale


class Guessing(NamedTuple):
    """The three-parameter logistic model, as an implementation of the `Family` protocol."""

    code: int = 2

    @property
    def title(self) -> str:
        """The model's name in a sentence."""
        return "three-parameter logistic"

    @property
    def needs_pair_sums(self) -> bool:
        """False, as the curvature in γ follows from its gradient and its mixed curvature."""
        return False

    @staticmethod
    def tabulate(
        intercepts: Floats, n_categories: int, categories: Floats, constants: Floats
    ) -> None:
        """Write α, β and κ for each code to the three rows of `categories`, and d after the α.

        No part of log P is left to the `constants`.
        """
        c = 1 / (1 + math.exp(-intercepts[1]))
        categories[0, 0], categories[0, 1], categories[0, 2] = 1.0, 1 - c, c
        categories[1, 0] = categories[1, 2] = 1.0
        categories[2, 1], categories[2, 2] = -c, 1 - c
        categories[0, _INTERCEPT_COLUMN] = intercepts[0]

    @staticmethod
    def cell_terms(table: ItemTable, j: int, n_cells: int, with_log: bool, terms: Floats) -> None:
        """Write the mean gradients and curvatures in η and γ for item j's cells to `terms`.

        They are taken over η ~ N(ETA, DEVIATION²) by the item's Gauss-Hermite rule, or at ETA if
        that has one node. With more, the curvatures come from the gradients by Stein's identity,
        E f′(η) = E x f(η) / DEVIATION for the standard node x. If `with_log`, LOG_P gets the mean
        of log P. All are zero for a missing answer.
        """
        n_nodes, rules = table.n_nodes[j], table.rules
        for offset in range(0, n_cells, WIDTH):
            code, eta = load(terms, CODE, offset), load(terms, ETA, offset)
            alpha, beta, kappa, odds = _cell_constants(table, j, code, eta)
            if n_nodes == 1:
                gradient, guessed, p = _at_odds(alpha, beta, odds)
                known = 1 - guessed
                curvature = gradient * (2 * known - gradient - 1)  # (r − s) (r + s − 1)
                mixed = known * guessed
                if with_log:
                    store(terms, LOG_P, offset, log(p))
            else:
                gradient = curvature = guessed = mixed = log_p = broadcast(0, terms)
                deviation = load(terms, DEVIATION, offset)
                for node in range(n_nodes // 2):
                    position, weight = rules[n_nodes, node, 0], rules[n_nodes, node, 1]
                    up, down = exp_pair(maximum(position * deviation, -_LARGEST_EXPONENT))
                    gradient_at, guessed_at, p_at = _at_odds(alpha, beta, odds * up)
                    gradient_opposite, guessed_opposite, p_opposite = _at_odds(
                        alpha, beta, odds * down
                    )
                    gradient += (gradient_at + gradient_opposite) * weight
                    guessed += (guessed_at + guessed_opposite) * weight
                    curvature -= (gradient_at - gradient_opposite) * (weight * position)
                    mixed -= (guessed_at - guessed_opposite) * (weight * position)
                    if with_log:
                        log_p += log(p_at * p_opposite) * weight
                curvature *= load(terms, INVERSE_DEVIATION, offset)
                mixed *= load(terms, INVERSE_DEVIATION, offset)
                store(terms, LOG_P, offset, log_p)
            store(terms, _GRADIENT, offset, gradient)
            store(terms, _CURVATURE, offset, curvature)
            store(terms, _GAMMA_GRADIENT, offset, kappa * guessed)
            store(terms, _MIXED_CURVATURE, offset, kappa * mixed)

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
        eta − steps[i]. Each node's likelihood is held as `linear` − log(`product`), in a row of
        those two, and is divided by (1 + u) / (α + β u).
        """
        alpha, beta, _, odds = _cell_constants(table, j, code, eta)
        for pair in range(len(steps)):
            up, down = exp_pair(_clipped(load(steps, pair, 0)))
            plus, minus = minimum(odds * up, _LARGEST_ODDS), minimum(odds * down, _LARGEST_ODDS)
            divide(linear, product, 2 * pair, (1 + plus) / (alpha + beta * plus))
            divide(linear, product, 2 * pair + 1, (1 + minus) / (alpha + beta * minus))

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
        """Return Σ share × (r − s), the gradient in η, over pairs of nodes for WIDTH answers.

        The answers have the codes `code`. Node 2i lies at η = eta + steps[i], and node 2i + 1 at
        eta − steps[i]. `shares` has a row of weights for each node. `steps[i]` is overwritten with
        the term of node 2i less that of node 2i + 1. The gradients in d and γ, summed over nodes
        and lanes, are added to `intercept_sums`. `workspace` is not used.
        """
        alpha, beta, kappa, odds = _cell_constants(table, j, code, eta)
        gradient_sum = guessed_sum = broadcast(0, code)
        for pair in range(len(steps)):
            up, down = exp_pair(_clipped(load(steps, pair, 0)))
            share_plus, share_minus = load(shares, 2 * pair, 0), load(shares, 2 * pair + 1, 0)
            gradient_plus, guessed_plus, _ = _at_odds(alpha, beta, odds * up)
            gradient_minus, guessed_minus, _ = _at_odds(alpha, beta, odds * down)
            store(steps, pair, 0, share_plus * gradient_plus - share_minus * gradient_minus)
            gradient_sum += share_plus * gradient_plus + share_minus * gradient_minus
            guessed_sum += share_plus * guessed_plus + share_minus * guessed_minus
        intercept_sums[0] += total(gradient_sum)
        intercept_sums[1] += total(kappa * guessed_sum)
        return gradient_sum

    @staticmethod
    def eta_derivatives(terms: Floats, offset: int) -> tuple[Any, Any]:
        """Return ∂ log P / ∂η and −∂² log P / ∂η² for the WIDTH cells of `terms` at `offset`."""
        return load(terms, _GRADIENT, offset), load(terms, _CURVATURE, offset)

    @staticmethod
    def intercept_derivatives(terms: Floats, t: int, offset: int) -> tuple[Any, Any]:
        """Return the gradient in d (t = 0) or γ (t = 1), and its mixed curvature with η.

        They are those of the WIDTH cells of `terms` at `offset`. The intercept d enters as η does.
        """
        return load(terms, _GRADIENT + 2 * t, offset), load(terms, _CURVATURE + 2 * t, offset)

    @staticmethod
    def add_pair_sums(
        terms: Floats, n_categories: int, n_cells: int, weights: Floats, row: int, sums: Floats
    ) -> None:
        """Add nothing, as `intercept_model` needs no further sums."""

    @staticmethod
    def intercept_model(
        intercepts: Floats,
        n_categories: int,
        counts: Floats,
        eta_curvatures: Floats,
        pair_sums: Floats,
        model: Floats,
    ) -> None:
        """Add one item's negative Hessian in d and γ to `model`, whose last row has the gradient.

        As d enters as η does, `eta_curvatures` are the curvature in d and the mixed one w. That in
        γ is c g − (1 − c) w for a right answer with the gradient g in γ, and c g + c for a wrong
        one, of which there are `counts[0]`.
        """
        c = 1 / (1 + math.exp(-intercepts[1]))
        model[0, 0] += eta_curvatures[0]
        model[0, 1] = model[1, 0] = eta_curvatures[1]
        model[1, 1] += c * (model[len(model) - 1, 1] + counts[0]) - (1 - c) * eta_curvatures[1]

    @staticmethod
    def step_length(old: Floats, new: Floats, n_categories: int, eta_change: float) -> float:
        """Bound how far a step from the `old` d and γ to the `new` moves the logit of s or of r.

        `eta_change` is the most that η moves. No step is forbidden.
        """
        return eta_change + abs(new[0] - old[0]) + abs(new[1] - old[1])

    def n_intercepts(self, n_categories: Counts) -> Counts:
        """Return two for each item: d and γ."""
        return np.full(len(n_categories), 2)

    def n_term_rows(self, n_categories: int) -> int:
        """How many rows of `terms` this family needs."""
        return len(_ROWS)

    def are_valid(self, intercepts: Floats, n_categories: Counts) -> NDArray[np.bool_]:
        """Return true for every item, since any d and γ give probabilities; shape (J,)."""
        return np.ones(len(intercepts), bool)

    def eta_multiples(self, n_intercepts: int) -> Floats:
        """Return a one and then zeros, since adding to η is the same as adding to d alone."""
        return np.eye(n_intercepts)[0]

    def probabilities(self, eta: Floats, intercepts: Floats, n_categories: Counts) -> Floats:
        """Return P of a wrong and of a right answer at each η of shape (n, J), and then zeros.

        The last axis has one entry more than `intercepts` has columns.
        """
        z, c = eta + intercepts[:, 0], expit(intercepts[:, 1])
        probabilities = np.zeros((*z.shape, intercepts.shape[1] + 1))
        probabilities[..., 0] = (1 - c) * expit(-z)
        probabilities[..., 1] = c + (1 - c) * expit(z)
        return probabilities

    def from_cut_points(self, cuts: Floats) -> Floats:
        """Return the `cuts` (J, 1) as d, beside the γ of the usual asymptote; shape (J, 2)."""
        return np.column_stack([cuts, np.full(len(cuts), logit(USUAL_ASYMPTOTE))])

    def draw(self, eta: Floats, intercepts: Floats, rng: np.random.Generator) -> NDArray[np.int8]:
        """Draw 1 for a right answer and 0 for a wrong one, for each η of shape (n, J)."""
        right = self.probabilities(eta, intercepts, np.full(len(intercepts), 2))[..., 1]
        return (rng.random(eta.shape) < right).astype(np.int8)

    def start_values(self, counts: Floats, communalities: Floats, n_categories: Counts) -> Floats:
        """Return the two-parameter model's start values, for `counts` without the lucky guesses."""
        return Graded().start_values(counts, communalities, n_categories)

    def residual_scale(
        self, eta_variance: Floats, intercepts: Floats, n_categories: Counts
    ) -> Floats:
        """Return the two-parameter model's scale, as a loading is that of knowing the answer."""
        return Graded().residual_scale(eta_variance, intercepts, n_categories)

    def typical_information(self, eta_variance: Floats, n_categories: Counts) -> Floats:
        """Approximate the mean of −∂² log P / ∂η² in one answer; shape (J,).

        At its difficulty an item has (1 − c) / (1 + c) of the information that it would have
        without guessing. The usual c is taken for all items.
        """
        share = (1 - USUAL_ASYMPTOTE) / (1 + USUAL_ASYMPTOTE)
        return share * Graded().typical_information(eta_variance, n_categories)
