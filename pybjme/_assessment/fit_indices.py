"""Cai and Monroe's C2, which for binary items is M2, and the indices that are made from it.

With e the residual moments, Ξ their covariance and Δ their Jacobian, C2 is the maximum of
2 vᵀe − vᵀΞv over all v ⊥ Δ. Projected conjugate gradients find it from products with Ξ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chndtr, chndtrinc

from pybjme._assessment.curves import ImpliedMoments
from pybjme._assessment.jacobian import Jacobian, weighted
from pybjme._assessment.missingness import Missingness, find_missingness
from pybjme._assessment.moment_covariance import MomentCovariance
from pybjme._assessment.pair_sums import answer_lists
from pybjme._control import Control
from pybjme._engine.blocks import Block
from pybjme._engine.sample import Sample
from pybjme._engine.subsample import draw
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

_STEP_LIMIT = 500
_INTERVAL = (0.95, 0.05)  # the usual 90 % interval of the RMSEA


class ModelTest(NamedTuple):
    """C2 of the model and of independent items. Those of separate groups can be added."""

    c2: float = np.nan
    df: float = np.nan
    null_c2: float = np.nan
    null_df: float = np.nan
    size: float = np.nan  # the mean number of respondents to a pair of items
    obstacle: str = ""  # why there is no test

    def indices(self) -> dict[str, float]:
        """The test, the RMSEA with its interval, CFI and TLI."""
        c2, df, null_c2, null_df, size, _ = self
        if self.obstacle:
            names = ("p_value", "rmsea", "rmsea_low", "rmsea_high", "cfi", "tli")
            return {"c2": c2, "df": df, **dict.fromkeys(names, np.nan)}
        excess, null_ratio = max(c2 - df, 0), null_c2 / null_df
        limits = [_noncentrality(c2, df, share) for share in _INTERVAL]
        rmsea, low, high = np.sqrt(np.array([excess, *limits]) / (df * max(size - 1, 1)))
        return {
            "c2": c2,
            "df": df,
            "p_value": float(chdtrc(df, c2)),
            "rmsea": rmsea,
            "rmsea_low": low,
            "rmsea_high": high,
            "cfi": 1 - excess / max(null_c2 - null_df, excess) if excess else 1.0,
            "tli": (null_ratio - c2 / df) / (null_ratio - 1) if null_ratio > 1 else np.nan,
        }


def model_test_of_groups(
    sample: Sample,
    groups: NDArray[np.intp],
    parameters: Parameters,
    table: ParameterTable,
    control: Control,
) -> ModelTest:
    """The sum of the groups' tests. `groups` has each row's.

    Each allows its group parameters of its own, so it tests the zeros and not the equalities.
    """
    tests = []
    for g in range(parameters.n_groups):
        own = table.of_group(g)
        tests.append(
            model_test(sample.reweighted(1.0 * (groups == g)), parameters.of_group(g), own, control)
        )
    # A group that is too small to have degrees of freedom adds nothing.
    tests = [test for test in tests if test.df != 0] or tests
    if hindered := [test for test in tests if test.obstacle]:
        return hindered[0]
    c2, df, null_c2, null_df, size = np.sum([test[:5] for test in tests], axis=0).tolist()
    return ModelTest(c2, df, null_c2, null_df, size / len(tests))


def model_test(
    sample: Sample, parameters: Parameters, table: ParameterTable, control: Control
) -> ModelTest:
    """C2 for one group, from every answer that was given."""
    implied, size, counts = ImpliedMoments(parameters), sample.size, sample.counts
    sizes = counts.sum(axis=1)
    products, pair_sizes, sums = sample.add_up(_pair_moments, None, implied.means)
    shifts = sums.diagonal() / np.maximum(sizes, 1e-12)
    variances = np.maximum(products.diagonal() / np.maximum(sizes, 1e-12) - shifts**2, 1e-12)
    if (
        _selection(sums - pair_sizes * shifts[:, None], variances, pair_sizes)
        > control.selection_limit
    ):
        return ModelTest(obstacle="which items respondents answered depends on their answers")
    missingness = _missingness(sample, control)
    if missingness.error > control.missingness_largest_error:
        return ModelTest(obstacle="the answers are missing in too many different blocks")
    expected_sizes = size * missingness.pair_rates
    used = (expected_sizes >= control.fewest_respondents) & (pair_sizes > 0)
    np.fill_diagonal(used, False)
    pair_sizes, n_pairs = pair_sizes * used, used.sum() / 2

    if not n_pairs:
        fewest = control.fewest_respondents
        return ModelTest(
            df=0.0, obstacle=f"no pair of items has {fewest} respondents, by their weights"
        )
    jacobian = Jacobian(implied, table, sizes, pair_sizes)
    scale, precision = _normal_theory(implied, missingness, used)
    root = jacobian.inverse_root(scale, precision)
    if n_pairs <= root.shape[1]:
        return ModelTest(df=0.0, obstacle="the pairs of items leave no degrees of freedom")
    n_points = control.c2_points_a_factor * parameters.n_factors // len(missingness.shares)
    n_points = max(n_points, control.c2_fewest_points)
    covariance = MomentCovariance(implied, missingness, n_points)

    def multiply(pairs: Floats) -> Floats:
        sample.workers.tick()
        product = covariance.times(jacobian.margin_weights(pairs), pairs)
        return used * jacobian.net_of_margins(*product)

    def precondition(pairs: Floats) -> Floats:
        step = root @ (root.T @ jacobian.transposed_times(weighted(pairs, scale, precision)))
        return weighted(pairs - jacobian.times(step), scale, precision)

    residuals = jacobian.net_of_margins(
        counts - sizes[:, None] * implied.shares, used * products - pair_sizes * implied.covariances
    )
    c2 = _quadratic_form(residuals / np.sqrt(size), multiply, precondition, control.c2_tol)

    # For independent items Ξ is diagonal, and C2 is the sum of n r² over the pairs.
    centred = products - sums * shifts - (sums * shifts).T + pair_sizes * np.outer(shifts, shifts)
    null_c2 = ((centred**2 / np.outer(variances, variances))[used] / pair_sizes[used]).sum() / 2
    df = float(n_pairs - root.shape[1])
    return ModelTest(c2, df, float(null_c2), float(n_pairs), float(pair_sizes[used].mean()))


def _selection(sums: Floats, variances: Floats, pair_sizes: Floats) -> float:
    """How far an item's mean moves among those who also answered another, in standard deviations.

    It is a root mean square over the pairs, less what chance could add.
    """
    used = (pair_sizes > 0) & ~np.eye(len(sums), dtype=bool)
    squared_z = (sums**2 / variances[:, None])[used] / pair_sizes[used]
    excess = squared_z.sum() - used.sum() - 3 * np.sqrt(2 * used.sum() * len(sums))
    return float(np.sqrt(max(excess, 0) / max(pair_sizes[used].sum(), 1e-12)))


def _missingness(sample: Sample, control: Control) -> Missingness:
    rates = sample.counts.sum(axis=1) / sample.size
    if rates.min() > 1 - 1e-6:
        return Missingness(np.ones(1), np.ones((1, len(rates))), 0.0)
    found = sample.on_rows(draw(sample, control.pilot_answers), find_missingness, control)
    # A subsample shows which answers go together, but each item's own rate is known exactly.
    drawn = found.shares @ found.rates
    corrected = np.where(drawn > 0, found.rates * rates / np.maximum(drawn, 1e-12), rates)
    return found._replace(rates=np.minimum(corrected, 1))


def _pair_moments(block: Block, _: None, means: Floats) -> tuple[None, Floats]:
    """Σ xⱼxₖ, Σ 1 and Σ xⱼ over those who answered both items, shape (3, J, J)."""
    total = np.zeros((3, len(means), len(means)))
    for answers in answer_lists(block):
        centred = answers.categories - means[answers.items]
        ones = np.ones(len(centred))
        total[0] += answers.pair_sums(centred)
        total[1] += answers.pair_sums(ones)
        total[2] += answers.pair_sums(centred, ones)
    return None, total


def _normal_theory(
    implied: ImpliedMoments, missingness: Missingness, used: Floats
) -> tuple[Floats, Floats]:
    """The arguments of `weighted`. They affect only how soon the iteration ends."""
    rates = np.maximum(missingness.shares @ missingness.rates, 1e-12)
    pair_rates = np.maximum(missingness.pair_rates, 1e-24)
    covariances = implied.covariances * pair_rates
    np.fill_diagonal(covariances, np.maximum(implied.variances, 1e-9) * rates)
    return used * np.sqrt(np.outer(rates, rates) / pair_rates), np.linalg.inv(covariances)


def _quadratic_form(
    residuals: Floats,
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    tol: float,
) -> float:
    """Conjugate gradients, which end once two steps in a row add under `tol` of the value."""
    direction = precondition(residuals)
    value, last_gain, length = 0.0, np.inf, np.vdot(residuals, direction)
    for _ in range(_STEP_LIMIT):
        product = multiply(direction)
        curvature = np.vdot(direction, product)
        if length <= 1e-12 * value or curvature <= 0:
            break
        gain = length**2 / curvature / 2  # the matrices hold each pair twice
        value += gain
        if gain + last_gain < tol * value:
            break
        residuals = residuals - length / curvature * product
        turned = precondition(residuals)
        new_length = np.vdot(residuals, turned)
        direction, length, last_gain = turned + new_length / length * direction, new_length, gain
    return float(value)


def _noncentrality(c2: float, df: float, share: float) -> float:
    """The noncentrality at which this share of the distribution lies under `c2`."""
    if c2 - df > 5000:  # SciPy's search fails far out, where the distribution is normal
        z = 1.6448536 * (1 if share < 0.5 else -1)
        return c2 - df + 2 * z**2 + z * float(np.sqrt(4 * c2 - 2 * df + 4 * z**2))
    return float(chndtrinc(c2, df, share)) if chndtr(c2, df, 0) > share else 0.0
