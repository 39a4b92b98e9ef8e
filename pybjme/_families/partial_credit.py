"""Muraki's generalised partial credit model: P(Y = c) ∝ exp(c η + d_c), with d₀ = 0.

The intercepts are those of mirt's `gpcm`, and may lie in any order. This is an exponential family,
so ∂ log P / ∂η = y − E Y, −∂² log P / ∂η² = Var Y, and ∂ log P / ∂d_c = [y = c] − P_c.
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
    INVERSE_DEVIATION,
    LOG_P,
    OWN_ROWS,
    add,
    divide,
)
from pybjme._kernels.compiling import helper
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, broadcast, load, maximum, store, total, where
from pybjme._kernels.layout import Floats, ItemTable

# After these two rows each category c has three, from _BY_CATEGORY + 3 c on: E P_c, E ∂P_c / ∂η,
# and room for the numerator of P_c at one node.
_SLOPE, _CURVATURE, _BY_CATEGORY = range(OWN_ROWS, OWN_ROWS + 3)
_P, _P_SLOPE, _NUMERATOR = range(_BY_CATEGORY, _BY_CATEGORY + 3)
# Smaller numerators add nothing to a sum of at least one, and their products would be subnormal.
_SMALLEST_LOGIT = -36.0


@helper
def _logits(table: ItemTable, j: int, answer: Any, eta: Any) -> tuple[Any, Any]:
    """The largest logit, and that of the answer."""
    top = own = score = broadcast(0, eta)
    for c in range(1, table.kinds.n_categories[j]):
        score += 1
        logit = score * eta + table.categories[j, 0, c]
        top, own = maximum(top, logit), where(answer == score, logit, own)
    return top, own


@helper
def _numerator(table: ItemTable, j: int, c: int, eta: Any, top: Any) -> Any:
    """That of P_c, relative to the largest."""
    return exp(maximum(c * eta + table.categories[j, 0, c] - top, _SMALLEST_LOGIT))


class PartialCredit(NamedTuple):
    """See `Family` for what each function does."""

    code: int = 1

    @property
    def title(self) -> str:
        return "generalised partial credit"

    @property
    def needs_pair_sums(self) -> bool:
        return True

    @staticmethod
    def tabulate(intercepts: Floats, n: int, categories: Floats, constants: Floats) -> None:
        for c in range(1, n):
            categories[0, c] = intercepts[c - 1]

    @staticmethod
    def cell_terms(table: ItemTable, j: int, size: int, with_log: bool, terms: Floats) -> None:
        rule, n = table.rules[table.n_nodes[j]][: table.n_nodes[j]], table.kinds.n_categories[j]
        zero = broadcast(0, terms)
        for row in range(LOG_P, _BY_CATEGORY + 3 * n):
            for offset in range(0, size, WIDTH):
                store(terms, row, offset, zero)

        for node in range(len(rule)):
            for offset in range(0, size, WIDTH):
                eta = load(terms, ETA, offset) + rule[node, 0] * load(terms, DEVIATION, offset)
                answer = load(terms, CODE, offset) - 1
                weight = where(answer == -1, zero, rule[node, 1])
                top, own = _logits(table, j, answer, eta)
                denominator = mean = score = zero
                for c in range(n):
                    numerator = _numerator(table, j, c, eta, top)
                    store(terms, _NUMERATOR + 3 * c, offset, numerator)
                    denominator += numerator
                    mean += score * numerator
                    score += 1
                reciprocal = 1 / denominator
                mean *= reciprocal
                stein = rule[node, 0] * load(terms, INVERSE_DEVIATION, offset)
                curvature = score = zero
                for c in range(n):
                    p = load(terms, _NUMERATOR + 3 * c, offset) * (weight * reciprocal)
                    p_slope = p * (score - mean if len(rule) == 1 else stein)
                    add(terms, _P + 3 * c, offset, p)
                    add(terms, _P_SLOPE + 3 * c, offset, p_slope)
                    curvature += p_slope * (score - (mean if len(rule) == 1 else answer))
                    score += 1
                add(terms, _SLOPE, offset, weight * (answer - mean))
                add(terms, _CURVATURE, offset, curvature)
                if with_log:
                    add(terms, LOG_P, offset, weight * (own - top - log(denominator)))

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
        for node in range(2 * len(steps)):
            here = eta + (1 - node % 2 * 2) * load(steps, node // 2, 0)
            (top, own), denominator = _logits(table, j, code - 1, here), broadcast(0, code)
            for c in range(table.kinds.n_categories[j]):
                denominator += _numerator(table, j, c, here, top)
            add(linear, node, 0, where(code == 0, 0, own - top))
            divide(linear, product, node, where(code == 0, 1, denominator))

    @staticmethod
    def node_gradients(
        table: ItemTable,
        j: int,
        code: Any,
        eta: Any,
        steps: Floats,
        shares: Floats,
        room: Floats,
        sums: Floats,
    ) -> Any:
        # The first rows of `room` sum each P_c, and the next hold its numerator at one node.
        size, zero = table.kinds.n_categories[j], broadcast(0, code)
        mass = slopes = last = zero
        for c in range(size):
            store(room, c, 0, zero)
        for node in range(2 * len(steps)):
            here = eta + (1 - node % 2 * 2) * load(steps, node // 2, 0)
            share = where(code == 0, 0, load(shares, node, 0))
            top, denominator, mean = _logits(table, j, code - 1, here)[0], zero, zero
            for c in range(size):
                numerator = _numerator(table, j, c, here, top)
                store(room, size + c, 0, numerator)
                denominator, mean = denominator + numerator, mean + c * numerator
            scale = share / denominator
            for c in range(size):
                add(room, c, 0, load(room, size + c, 0) * scale)
            slope = share * (code - 1) - mean * scale
            if node % 2:
                store(steps, node // 2, 0, last - slope)
            mass, slopes, last = mass + share, slopes + slope, slope
        for c in range(1, size):
            sums[c - 1] += total(where(code == c + 1, mass, 0) - load(room, c, 0))
        return slopes

    @staticmethod
    def eta_derivatives(terms: Floats, offset: int) -> tuple[Any, Any]:
        return load(terms, _SLOPE, offset), load(terms, _CURVATURE, offset)

    @staticmethod
    def intercept_derivatives(terms: Floats, t: int, offset: int) -> tuple[Any, Any]:
        p = load(terms, _P + 3 * (t + 1), offset)
        slope = where(load(terms, CODE, offset) == t + 2, 1 - p, 0 - p)
        return slope, load(terms, _P_SLOPE + 3 * (t + 1), offset)

    @staticmethod
    def add_pair_sums(
        terms: Floats, n: int, size: int, weights: Floats, row: int, sums: Floats
    ) -> None:
        # Σ P_c P_b for b < c. Under a Gaussian posterior these are products of expectations, which
        # overstate the curvature a little. That shortens a step and does not move the solution.
        for c in range(1, n):
            for b in range(c):
                running = broadcast(0, terms)
                for offset in range(0, size, WIDTH):
                    both = load(terms, _P + 3 * c, offset) * load(terms, _P + 3 * b, offset)
                    running += both * load(weights, row, offset)
                sums[c - 1, b] += total(running)

    @staticmethod
    def intercept_model(
        intercepts: Floats, n: int, counts: Floats, with_eta: Floats, pairs: Floats, model: Floats
    ) -> None:
        # diag(P) − PPᵀ, whose diagonal P_c (1 − P_c) is the sum of P_c P_b over the other b.
        for c in range(1, n):
            for b in range(c):
                model[c - 1, c - 1] += pairs[c - 1, b]
                if b > 0:
                    model[b - 1, b - 1] += pairs[c - 1, b]
                    model[c - 1, b - 1] = model[b - 1, c - 1] = -pairs[c - 1, b]

    @staticmethod
    def step_length(old: Floats, new: Floats, n: int, eta_change: float) -> float:
        # The largest change in the difference of two logits.
        lowest = highest = 0.0
        for t in range(n - 1):
            lowest, highest = min(lowest, new[t] - old[t]), max(highest, new[t] - old[t])
        return highest - lowest + (n - 1) * eta_change

    def n_rows(self, n_categories: int) -> int:
        return _BY_CATEGORY - OWN_ROWS + 3 * n_categories

    def are_valid(self, intercepts: Floats, n_categories: Counts) -> NDArray[np.bool_]:
        return np.ones(len(intercepts), bool)

    def eta_multiples(self, n_intercepts: int) -> Floats:
        return np.arange(1.0, n_intercepts + 1)

    def probabilities(self, eta: Floats, intercepts: Floats, n_categories: Counts) -> Floats:
        scores = np.arange(intercepts.shape[1] + 1)
        padded = np.hstack([np.zeros((len(intercepts), 1)), intercepts])
        padded = np.where(scores < n_categories[:, None], padded, -np.inf)
        logits = eta[:, :, None] * scores + padded
        numerators = np.exp(logits - logits.max(axis=2, keepdims=True))
        return numerators / numerators.sum(axis=2, keepdims=True)

    def from_cut_points(self, cuts: Floats) -> Floats:
        return cuts.cumsum(axis=1)

    def draw(self, eta: Floats, intercepts: Floats, rng: np.random.Generator) -> NDArray[np.int8]:
        n_categories = np.full(len(intercepts), intercepts.shape[1] + 1)
        at_most = self.probabilities(eta, intercepts, n_categories).cumsum(axis=2)[:, :, :-1]
        return (rng.random(eta.shape)[:, :, None] > at_most).sum(axis=2, dtype=np.int8)

    def start_values(self, counts: Floats, communalities: Floats, n_categories: Counts) -> Floats:
        # The model holds exactly if the factor is normal within each category, with one variance
        # and with means that rise in equal steps. These values are those of that case.
        shares, scores = counts / counts.sum(axis=1, keepdims=True), np.arange(counts.shape[1])
        centred = scores - (shares @ scores)[:, None]
        variance = (shares * centred**2).sum(axis=1)
        step = threshold_densities(counts).sum(axis=1) / variance  # for a loading of one
        within = 1 - communalities * step**2 * variance
        squared_means = (communalities * step**2 / within)[:, None] * centred**2
        logits = np.log(np.maximum(shares, 1e-300)) - squared_means / 2
        exists = scores[1:] < n_categories[:, None]
        return np.column_stack([step / within, np.where(exists, logits[:, 1:] - logits[:, :1], 0)])

    def residual_scale(
        self, eta_variance: Floats, intercepts: Floats, n_categories: Counts
    ) -> Floats:
        # The standardised loading is the polyserial correlation of η and the answer,
        # Cov(η, Y) / (sd(η) Σ φ(τ)), where Cov(η, Y) = Var(η) E Var(Y | η).
        # The variance of a steep item has narrow peaks, which Gauss-Hermite nodes would miss.
        nodes = np.linspace(-4.8, 4.8, 81)
        weights = normal_weights(nodes)
        p = self.probabilities(np.outer(nodes, np.sqrt(eta_variance)), intercepts, n_categories)
        scores = np.arange(p.shape[2])
        mean_variance = weights @ (p @ scores**2 - (p @ scores) ** 2)
        densities = threshold_densities(1e6 * np.tensordot(weights, p, 1)).sum(axis=1)
        ratio = densities / np.maximum(mean_variance, 1e-12)
        scale = np.sqrt(np.maximum(ratio**2 - eta_variance, 0.01 * eta_variance))
        # With two categories this is the graded model, and the two must agree.
        return np.where(n_categories == 2, LOGISTIC_SCALE, scale)

    def typical_information(self, eta_variance: Floats, n_categories: Counts) -> Floats:
        uniform = (n_categories**2 - 1) / 12  # Var Y if all categories are equally likely
        return uniform / np.sqrt(1 + eta_variance * uniform)
