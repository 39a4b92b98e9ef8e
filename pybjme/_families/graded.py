"""Samejima's graded response model: P(Y ≥ c) = σ(η + d_c), with falling intercepts.

For a response in category c, u = σ(η + d_c) and l = σ(η + d_{c+1}), with u = 1 in the lowest
category and l = 0 in the highest. Then P = u (1 − l) (1 − exp(d_{c+1} − d_c)) has no cancellation,
∂ log P / ∂η = 1 − u − l, and −∂² log P / ∂η² = u (1 − u) + l (1 − l).

The kernels use the odds A = (1 − u) / u and B = l / (1 − l), with which P is that constant over
(1 + A) (1 + B). Adding δ to η turns them into A e^−δ and B e^δ. Nodes come in pairs η ± δ, so one
exponential serves both nodes of a pair.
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
    INVERSE_DEVIATION,
    LOG_P,
    OWN_ROWS,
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

_ROWS = range(OWN_ROWS, OWN_ROWS + 9)
_ONE_MINUS_U, _L, _U_CURVATURE, _L_CURVATURE, _A, _B, _BEYOND, _BOTH, _RISE = _ROWS


@helper
def _clipped(z: Any) -> Any:
    return minimum(maximum(z, -_LINEAR_BEYOND), _LINEAR_BEYOND)


@helper
def _odds(table: ItemTable, j: int, code: Any, eta: Any) -> tuple[Any, Any, Any]:
    """A and B, and how far η lies beyond where they were clipped; see `tabulate`."""
    own = table.categories[j]
    centre, a, b = pick(own, 0, 0, code), pick(own, 1, 0, code), pick(own, 2, 0, code)
    for first in range(PICKED_FROM, table.kinds.n_categories[j] + 1, PICKED_FROM):
        here, rest = maximum(code, first) == code, code - first
        centre = where(here, pick(own, 0, first, rest), centre)
        a, b = where(here, pick(own, 1, first, rest), a), where(here, pick(own, 2, first, rest), b)
    clipped = _clipped(eta + centre)
    up, down = exp_pair(clipped)
    return a * down, b * up, eta + centre - clipped


@helper
def _at_point(terms: Floats, size: int, with_log: bool) -> None:
    for offset in range(0, size, WIDTH):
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
def _add_pair(
    terms: Floats, size: int, position: float, weight: float, is_first: bool, with_log: bool
) -> None:
    """Add the terms at the nodes ±`position`, which is negative. Each has this weight.

    With t = e^δ and D = 1 + A (A + t + 1 / t), the two values of 1 − u add up to
    A (2 A + t + 1 / t) / D, and differ by A (t − 1 / t) / D. The same holds for l and B.
    """
    for offset in range(0, size, WIDTH):
        up, down = exp_pair(maximum(position * load(terms, DEVIATION, offset), -_LINEAR_BEYOND))
        store(terms, _BOTH, offset, up + down)
        store(terms, _RISE, offset, (up - down) * position * load(terms, INVERSE_DEVIATION, offset))
    for offset in range(0, size, WIDTH):
        a, b = load(terms, _A, offset), load(terms, _B, offset)
        both, rise = load(terms, _BOTH, offset), load(terms, _RISE, offset)
        of_u, of_l = 1 + a * (a + both), 1 + b * (b + both)
        scale = weight / (of_u * of_l)
        u_scale, l_scale = a * of_l * scale, b * of_u * scale
        one_minus_u, lower = u_scale * (a + (a + both)), l_scale * (b + (b + both))
        u_bend, l_bend = u_scale * rise, l_scale * rise
        if not is_first:
            one_minus_u += load(terms, _ONE_MINUS_U, offset)
            lower += load(terms, _L, offset)
            u_bend += load(terms, _U_CURVATURE, offset)
            l_bend += load(terms, _L_CURVATURE, offset)
        store(terms, _ONE_MINUS_U, offset, one_minus_u)
        store(terms, _L, offset, lower)
        store(terms, _U_CURVATURE, offset, u_bend)
        store(terms, _L_CURVATURE, offset, l_bend)
        if with_log:
            before = broadcast(0, terms) if is_first else load(terms, LOG_P, offset)
            store(terms, LOG_P, offset, before - weight * log(of_u * of_l))


class Graded(NamedTuple):
    """See `Family` for what each function does."""

    code: int = 0

    @property
    def title(self) -> str:
        return "graded response"

    @property
    def needs_pair_sums(self) -> bool:
        return False

    @staticmethod
    def tabulate(intercepts: Floats, n: int, categories: Floats, constants: Floats) -> None:
        # A code gets the midpoint of its two intercepts, and A and B there, so that one exponential
        # a cell gives both however large the intercepts are. A missing cell's odds stay zero.
        for c in range(n):
            upper, lower = intercepts[max(c - 1, 0)], intercepts[min(c, n - 2)]
            odds = math.exp((lower - upper) / 2)
            categories[0, c + 1] = (upper + lower) / 2
            categories[1, c + 1] = odds if c > 0 else 0.0
            categories[2, c + 1] = odds if c < n - 1 else 0.0
            if 0 < c < n - 1:
                constants[c] = math.log(-math.expm1(lower - upper))

    @staticmethod
    def cell_terms(table: ItemTable, j: int, size: int, with_log: bool, terms: Floats) -> None:
        # Short loops, with `terms` between them, keep more cells in flight than one long one.
        for offset in range(0, size, WIDTH):
            a, b, beyond = _odds(table, j, load(terms, CODE, offset), load(terms, ETA, offset))
            store(terms, _A, offset, a)
            store(terms, _B, offset, b)
            store(terms, _BEYOND, offset, beyond)
        n, rules = table.n_nodes[j], table.rules
        if n == 1:
            _at_point(terms, size, with_log)
        for node in range(n // 2):
            _add_pair(terms, size, rules[n, node, 0], rules[n, node, 1], node == 0, with_log)
        for offset in range(0, size if with_log else 0, WIDTH):
            slope = load(terms, _ONE_MINUS_U, offset) - load(terms, _L, offset)
            add(terms, LOG_P, offset, slope * load(terms, _BEYOND, offset))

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
        a, b, _ = _odds(table, j, code, eta)
        rest = 1 + a * b
        for pair in range(len(steps)):
            up, down = exp_pair(_clipped(load(steps, pair, 0)))
            divide(linear, product, 2 * pair, rest + a * down + b * up)
            divide(linear, product, 2 * pair + 1, rest + a * up + b * down)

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
        a, b, _ = _odds(table, j, code, eta)
        rest = 1 + a * b
        above = below = mass = broadcast(0, code)
        for pair in range(len(steps)):
            # At a node, 1 − u is (A + A B) P and l is (B + A B) P, without the constant of P.
            up, down = exp_pair(_clipped(load(steps, pair, 0)))
            a_plus, b_plus, a_minus, b_minus = a * down, b * up, a * up, b * down
            plus = load(shares, 2 * pair, 0) / (rest + a_plus + b_plus)
            minus = load(shares, 2 * pair + 1, 0) / (rest + a_minus + b_minus)
            store(steps, pair, 0, (a_plus - b_plus) * plus - (a_minus - b_minus) * minus)
            above += a_plus * plus + a_minus * minus
            below += b_plus * plus + b_minus * minus
            mass += plus + minus
        above, below = above + a * b * mass, below + a * b * mass
        for t in range(table.kinds.n_categories[j] - 1):
            sums[t] += total(where(code == t + 2, above, 0) - where(code == t + 1, below, 0))
        return above - below

    @staticmethod
    def eta_derivatives(terms: Floats, offset: int) -> tuple[Any, Any]:
        slope = load(terms, _ONE_MINUS_U, offset) - load(terms, _L, offset)
        return slope, load(terms, _U_CURVATURE, offset) + load(terms, _L_CURVATURE, offset)

    @staticmethod
    def intercept_derivatives(terms: Floats, t: int, offset: int) -> tuple[Any, Any]:
        code = load(terms, CODE, offset)
        above, below = code == t + 2, code == t + 1
        slope = where(above, load(terms, _ONE_MINUS_U, offset), 0)
        slope -= where(below, load(terms, _L, offset), 0)
        curvature = where(above, load(terms, _U_CURVATURE, offset), 0)
        return slope, where(below, load(terms, _L_CURVATURE, offset), curvature)

    @staticmethod
    def add_pair_sums(
        terms: Floats, n: int, size: int, weights: Floats, row: int, sums: Floats
    ) -> None:
        """Two intercepts meet only in the constants, which need nothing but the counts."""

    @staticmethod
    def intercept_model(
        intercepts: Floats, n: int, counts: Floats, with_eta: Floats, pairs: Floats, model: Floats
    ) -> None:
        last = len(model) - 1
        for t in range(n - 1):
            model[t, t] += with_eta[t]
            if t > 0:
                count = counts[t] if counts[t] > 0 else ABSENT_COUNT
                slope = 1 / math.expm1(intercepts[t - 1] - intercepts[t])
                bend = count * slope * (1 + slope)
                model[last, t - 1] += count * slope
                model[last, t] -= count * slope
                model[t - 1, t - 1] += bend
                model[t, t] += bend
                model[t, t - 1] = model[t - 1, t] = -bend

    @staticmethod
    def step_length(old: Floats, new: Floats, n: int, eta_change: float) -> float:
        # A gap between two intercepts may at most halve in one step.
        shift = 0.0
        for t in range(n - 1):
            shift = max(shift, abs(new[t] - old[t]))
            if t > 0 and not new[t - 1] - new[t] >= (old[t - 1] - old[t]) / 2:
                return math.inf
        return shift + eta_change

    def n_rows(self, n_categories: int) -> int:
        return len(_ROWS)

    def are_valid(self, intercepts: Floats, n_categories: Counts) -> NDArray[np.bool_]:
        return gaps(intercepts, n_categories).min(axis=1, initial=1) > 0

    def eta_multiples(self, n_intercepts: int) -> Floats:
        return np.ones(n_intercepts)

    def probabilities(self, eta: Floats, intercepts: Floats, n_categories: Counts) -> Floats:
        exists = np.arange(intercepts.shape[1] + 1) < n_categories[:, None]
        edge = np.full((len(intercepts), 1), np.inf)
        cuts = np.hstack([edge, np.where(exists[:, 1:], intercepts, -edge), -edge])
        upper, lower = np.where(exists, cuts[:, :-1], 0), cuts[:, 1:]
        constant = np.where(exists, -np.expm1(lower - upper), 0)
        return expit(eta[:, :, None] + upper) * expit(-eta[:, :, None] - lower) * constant

    def from_cut_points(self, cuts: Floats) -> Floats:
        return cuts

    def draw(self, eta: Floats, intercepts: Floats, rng: np.random.Generator) -> NDArray[np.int8]:
        latent, answers = eta + rng.logistic(size=eta.shape), np.zeros(eta.shape, np.int8)
        for intercept in intercepts.T:
            answers += latent > -intercept
        return answers

    def start_values(self, counts: Floats, communalities: Floats, n_categories: Counts) -> Floats:
        scale = LOGISTIC_SCALE / np.sqrt(1 - communalities)
        return np.column_stack([scale, -scale[:, None] * normal_thresholds(counts)[:, :-1]])

    def residual_scale(
        self, eta_variance: Floats, intercepts: Floats, n_categories: Counts
    ) -> Floats:
        return np.full(len(intercepts), LOGISTIC_SCALE)

    def typical_information(self, eta_variance: Floats, n_categories: Counts) -> Floats:
        return 0.25 / np.sqrt(1 + eta_variance / n_categories**2)


def gaps(intercepts: Floats, n_categories: Counts) -> Floats:
    """The distances between neighbouring intercepts, 1 past the last; shape (J, C − 2)."""
    exists = np.arange(1, intercepts.shape[1]) < n_categories[:, None] - 1
    return np.where(exists, -np.diff(intercepts), 1)
