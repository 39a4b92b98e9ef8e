"""Samejima's graded response model: P(Y ≥ c) = σ(η + d_c), with falling intercepts.

For a response in category c, u = σ(η + d_c) and l = σ(η + d_{c+1}), with u = 1 in the lowest
category and l = 0 in the highest. Then P = u (1 − l) (1 − exp(d_{c+1} − d_c)) has no cancellation,
∂ log P / ∂η = 1 − u − l, and −∂² log P / ∂η² = u (1 − u) + l (1 − l).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pybjme._families.normal import LOGISTIC_SCALE, normal_thresholds
from pybjme._families.protocol import Counts
from pybjme._kernels.cell import (
    CODE,
    DEVIATION,
    ETA,
    INVERSE_DEVIATION,
    LOG_P,
    OWN_ROWS,
    add,
    add_log_ratio,
)
from pybjme._kernels.compiling import helper
from pybjme._kernels.elementary import exp, log
from pybjme._kernels.lanes import WIDTH, broadcast, load, maximum, minimum, store, total, where
from pybjme._kernels.layout import Floats, ItemTable

# Beyond this distance from a category's centre log P is a straight line to 17 digits, and up to
# it exp(2 × distance) fits in float32.
_LINEAR_BEYOND = 40.0
# A fold or a subsample can lack a category. Half a response keeps its two intercepts apart.
ABSENT_COUNT = 0.5

_ROWS = range(OWN_ROWS, OWN_ROWS + 7)
_ONE_MINUS_U, _L, _U_CURVATURE, _L_CURVATURE, _CENTRED, _U_RATIO, _L_RATIO = _ROWS


@helper
def _category(table: ItemTable, j: int, code: Any) -> tuple[Any, Any, Any]:
    """The centre of each cell's category, and its ratios for u and for l; see `tabulate`."""
    number = centre = ratio = broadcast(0, code)
    for c in range(table.kinds.n_categories[j]):
        number += 1
        here = code == number
        centre = where(here, table.categories[j, c, 0], centre)
        ratio = where(here, table.categories[j, c, 1], ratio)
    # A ratio of zero gives u = 1 or l = 0. A missing cell has both, and so adds nothing.
    return centre, where(code == 1, 0, ratio), where(code == number, 0, ratio)


@helper
def _clipped(z: Any) -> Any:
    return minimum(maximum(z, -_LINEAR_BEYOND), _LINEAR_BEYOND)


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
        # A category is described by the midpoint of its two intercepts and exp(−half their gap),
        # so that one exponential a cell gives both u and l however large the intercepts are.
        for c in range(n):
            upper, lower = intercepts[max(c - 1, 0)], intercepts[min(c, n - 2)]
            categories[c, 0] = (upper + lower) / 2
            categories[c, 1] = math.exp((lower - upper) / 2)
            if 0 < c < n - 1:
                constants[c] = math.log(-math.expm1(lower - upper))

    @staticmethod
    def cell_terms(table: ItemTable, j: int, size: int, with_log: bool, terms: Floats) -> None:
        rule, zero = table.rule, broadcast(0, terms)
        # Short loops, with `terms` between them, keep more cells in flight than one long one.
        for offset in range(0, size, WIDTH):
            centre, u_ratio, l_ratio = _category(table, j, load(terms, CODE, offset))
            store(terms, _CENTRED, offset, load(terms, ETA, offset) + centre)
            store(terms, _U_RATIO, offset, u_ratio)
            store(terms, _L_RATIO, offset, l_ratio)
            for row in range(LOG_P, _CENTRED):
                store(terms, row, offset, zero)

        for node in range(len(rule)):
            position, weight = rule[node, 0], rule[node, 1]
            for offset in range(0, size, WIDTH):
                z = load(terms, _CENTRED, offset) + position * load(terms, DEVIATION, offset)
                clipped = _clipped(z)
                e = exp(0 - clipped)
                u_odds = load(terms, _U_RATIO, offset) * e
                l_ratio = load(terms, _L_RATIO, offset)
                reciprocal = 1 / ((1 + u_odds) * (l_ratio + e))
                u = (l_ratio + e) * reciprocal
                l_scale = (1 + u_odds) * reciprocal
                one_minus_u, lower = weight * u_odds * u, weight * l_ratio * l_scale
                add(terms, _ONE_MINUS_U, offset, one_minus_u)
                add(terms, _L, offset, lower)
                if len(rule) == 1:
                    u_slope, l_slope = u, e * l_scale
                else:
                    l_slope = position * load(terms, INVERSE_DEVIATION, offset)
                    u_slope = 0 - l_slope
                add(terms, _U_CURVATURE, offset, one_minus_u * u_slope)
                add(terms, _L_CURVATURE, offset, lower * l_slope)
                if with_log:
                    log_p = weight * log(e * reciprocal) + (one_minus_u - lower) * (z - clipped)
                    add(terms, LOG_P, offset, where(load(terms, CODE, offset) == 0, 0, log_p))

    @staticmethod
    def node_likelihoods(
        table: ItemTable, j: int, code: Any, n: int, etas: Floats, linear: Floats, product: Floats
    ) -> None:
        centre, u_ratio, l_ratio = _category(table, j, code)
        for node in range(n):
            # With e = exp(x), P is e / ((1 + u_ratio e) (l_ratio + e)).
            x = _clipped(0 - centre - load(etas, node, 0))
            e = exp(x)
            add_log_ratio(linear, product, node, x, (1 + u_ratio * e) * (l_ratio + e))

    @staticmethod
    def node_slopes(
        table: ItemTable,
        j: int,
        code: Any,
        n: int,
        etas: Floats,
        shares: Floats,
        room: Floats,
        sums: Floats,
    ) -> None:
        centre, u_ratio, l_ratio = _category(table, j, code)
        above = below = broadcast(0, code)
        for node in range(n):
            e = exp(_clipped(0 - centre - load(etas, node, 0)))
            u_odds = u_ratio * e
            scale = load(shares, node, 0) / ((1 + u_odds) * (l_ratio + e))
            one_minus_u, lower = u_odds * (l_ratio + e) * scale, l_ratio * (1 + u_odds) * scale
            store(etas, node, 0, one_minus_u - lower)
            above, below = above + one_minus_u, below + lower
        for t in range(table.kinds.n_categories[j] - 1):
            sums[t] += total(where(code == t + 2, above, 0) - where(code == t + 1, below, 0))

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
