"""Which of a bank's fixed items these respondents answer differently.

An item is tested for changes in a few *directions*: a shift of its linear predictor η = aᵀθ, each
of its slopes a on the traits and, unless it is binary, a stretch of its intercepts about their
middle. The test is the score test, with all that the fit estimated solved out. An item that has
moved also moves the factors' mean, and so makes all others look moved. So the clearest item is
freed before the others are tested again, for as long as the false discovery rate allows. The model
is fitted anew after one, two, four, … such items, and in between they are solved out. The last fit
says how far they have moved.

There are J items with K slopes and W intercepts each. The P *columns* are the parameters that the
fit estimated, followed by the directions of all bank items.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from pybjme._control import Control
from pybjme._engine.sample import LocalSample, Sample
from pybjme._families.normal import normal_weights
from pybjme._integration.information import information
from pybjme._integration.sandwich import total_gradient, unit_deviations
from pybjme._integration.uncertainty import information_subsample
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.normal import scaled_inverse
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._refinement.dif_tests import benjamini_hochberg
from pybjme._refinement.pipeline import estimate

_GRID = np.linspace(-4.5, 4.5, 61)
# A direction with less than this share of its information left beside the estimated parameters is
# one that those take up entirely, as the mean does the shift of a single bank item.
_LEAST_SHARE_LEFT = 1e-3


class _Quadratic(NamedTuple):
    """The log-likelihood near the estimates, in the directions of the bank items alone."""

    gradient: Floats  # (D,)
    information: Floats  # (D, D)
    # (D, D): the covariance of the gradient if nothing has moved. It exceeds the information by
    # what a survey's design and the errors of the bank's own estimates add.
    covariance: Floats

    def solved_out(self, places: NDArray[np.intp]) -> "_Quadratic":
        """The same with the parameters at `places` at their maximum, which leaves zeros there."""
        inverse = scaled_inverse(self.information[np.ix_(places, places)])
        regression = self.information[:, places] @ inverse
        one_sided = self.covariance - regression @ self.covariance[places]
        return _Quadratic(
            self.gradient - regression @ self.gradient[places],
            self.information - regression @ self.information[places],
            one_sided - one_sided[:, places] @ regression.T,
        )

    def blind_to(self, moves: Floats, scales: Floats) -> "_Quadratic":
        """The same with no gradient and no information along the columns of `moves` (D, n).

        They are projected out, in the metric in which direction d has the weight `scales[d]`.
        """
        weighted = moves.T * scales
        kept = np.eye(len(moves)) - moves @ np.linalg.pinv(weighted @ moves) @ weighted
        return _Quadratic(
            self.gradient @ kept, kept.T @ self.information @ kept, kept.T @ self.covariance @ kept
        )


def find_drift(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    bank_covariances: dict[int, Floats],
    control: Control,
    tol: float,
) -> dict[str, Floats]:
    """Test the bank items of a fit, and estimate those that have moved.

    `bank_covariances` has, by item, the sampling covariance of the bank's non-zero slopes and
    intercepts, where that is known. Returns arrays with a row for each item:

    - "tests" (J, 4): χ², its degrees of freedom, the p value and the adjusted one. They are NaN for
      a new item, and for a bank item that cannot be tested.
    - "values" (J, K + W): the slopes and intercepts when the items that failed are estimated.
    - "effect_sizes" (J,): for an item that has moved, the mean absolute change of its expected
      answer, with the sign of the mean change; otherwise zero.
    """
    # The zeros and the groups' effects stay those of the fit.
    for block in ("loadings", "dif"):
        table = table.deciding(block, parameters.blocks[block] != 0, FREE)
        table = table.deciding(block, True, FIXED)
    design_df = sample.survey.residual_df(table.n_terms) if sample.survey else np.inf
    n_banked = int(table.banked.sum())
    tests = np.full((len(parameters.loadings), 4), np.nan)
    freed, freed_table = parameters, table
    while True:
        is_held = freed_table.banked
        covariances = {j: matrix for j, matrix in bank_covariances.items() if is_held[j]}
        quadratic = _quadratic_model(sample, freed, freed_table, covariances, control)
        is_new = np.zeros(len(tests), bool)
        tests[is_held, :3], is_new[is_held] = _stepwise_tests(
            *quadratic, design_df, control.flag_level, n_banked
        )
        is_new = _leaving_a_scale(is_new, tests[:, 0], freed_table)
        if not is_new.any():
            break
        freed, freed_table = _refit(sample, freed, freed_table, is_new, control, tol)

    is_tested = ~np.isnan(tests[:, 2])
    tests[is_tested, 3] = benjamini_hochberg(tests[is_tested, 2], int(is_tested.sum()))
    has_failed = _leaving_a_scale(tests[:, 3] <= control.flag_level, tests[:, 0], table)
    if (has_failed != (table.banked & ~freed_table.banked)).any():
        # The rate's threshold rises with each discovery, and none is made beyond half of the items.
        freed = _refit(sample, parameters, table, has_failed, control, tol)[0]
    effect_sizes = _effect_sizes(parameters, freed, has_failed, sample.sizes_by_group, control)
    values = np.hstack([freed.loadings, freed.intercepts])
    return {"tests": tests, "values": values, "effect_sizes": effect_sizes}


def _refit(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    items: NDArray[np.bool_],
    control: Control,
    tol: float,
) -> tuple[Parameters, ParameterTable]:
    """Estimate these bank `items` too, and return the estimates and the table that has them free.

    A lower asymptote stays the bank's, as no direction of the test changes it.
    """
    table = _freeing(table, items, table.kinds.is_estimated & ~table.kinds.is_asymptote)
    assert table.named is not None
    table = replace(table, named=table.named._replace(banked=table.banked & ~items))
    return estimate(sample, parameters, table, control, tol).parameters, table


def _leaving_a_scale(
    has_failed: NDArray[np.bool_], chi_squares: Floats, table: ParameterTable
) -> NDArray[np.bool_]:
    """The mask of the items that failed, less the least clear one of a factor on which all did.

    A factor without any fixed item would have no origin and no unit.
    """
    has_failed = has_failed.copy()
    for has_slope in (table.values["loadings"] != 0).T:
        items = np.flatnonzero(has_slope & table.banked)
        if len(items) and has_failed[items].all():
            has_failed[items[chi_squares[items].argmin()]] = False
    return has_failed


def _freeing(
    table: ParameterTable, items: NDArray[np.bool_], intercepts: NDArray[np.bool_]
) -> ParameterTable:
    """The table in which these bank `items` have their non-zero slopes and `intercepts` estimated.

    The slopes on facets stay fixed, as two items cannot tell them apart.
    """
    is_dense = np.array(table.roles) != "facet"
    slopes = items[:, None] & (table.values["loadings"] != 0) & is_dense
    intercepts = items[:, None] & intercepts
    values = {
        "loadings": np.where(slopes, 0, table.values["loadings"]),
        "intercepts": np.where(intercepts, np.nan, table.values["intercepts"]),
    }
    return replace(table, values=table.values | values).with_statuses(
        loadings=np.where(slopes, FREE, table.statuses["loadings"]),
        intercepts=np.where(intercepts, FREE, table.statuses["intercepts"]),
    )


def _quadratic_model(
    sample: Sample,
    parameters: Parameters,
    table: ParameterTable,
    bank_covariances: dict[int, Floats],
    control: Control,
) -> tuple[_Quadratic, NDArray[np.intp], Floats]:
    """The quadratic model in the D directions of the bank items, with the estimates solved out.

    With it come each direction's item (D,), and its information before anything was solved out.
    """
    all_free = _freeing(table, table.banked, table.kinds.is_estimated)
    chain = Chain(parameters, all_free, numbering_of(all_free, parameters))
    rows = information_subsample(sample, parameters, chain.n_parameters, control)
    observed = sample.on_rows(rows, _information, parameters, chain, control)
    gradient = total_gradient(sample, parameters, chain, control)

    to_columns, items = _columns(parameters, table, chain)
    with_parameters = to_columns.T @ observed  # (P, the chain's parameters)
    in_columns = with_parameters @ to_columns
    covariance = in_columns
    if sample.survey is not None:
        deviations = unit_deviations(sample, parameters, chain, control) @ to_columns
        covariance = deviations.T @ deviations
    # An error e in the bank's estimates adds (information) e to the gradient.
    numbers = item_numbers(chain.numbering)
    exists = np.hstack([parameters.loadings != 0, parameters.has_intercept])
    in_bank = [np.zeros((len(in_columns), 0))]
    for j, item_covariance in bank_covariances.items():
        item_parameters = numbers[j, exists[j]]
        has_number = item_parameters >= 0
        values, vectors = np.linalg.eigh(item_covariance[np.ix_(has_number, has_number)])
        root = vectors * np.sqrt(np.maximum(values, 0))
        in_bank.append(with_parameters[:, item_parameters[has_number]] @ root)
    from_bank = np.hstack(in_bank)
    whole = _Quadratic(to_columns.T @ gradient, in_columns, covariance + from_bank @ from_bank.T)

    n_estimated = len(in_columns) - len(items)
    reduced = whole.solved_out(np.arange(n_estimated))
    kept = slice(n_estimated, None)
    quadratic = _Quadratic(
        reduced.gradient[kept], reduced.information[kept, kept], reduced.covariance[kept, kept]
    )
    scales = np.abs(in_columns.diagonal()[kept])
    # Where an item is far from its maximum, the observed information in these is not quite zero.
    return quadratic.blind_to(_changes_of_scale(parameters, table), scales), items, scales


def _information(
    sample: LocalSample, parameters: Parameters, chain: Chain, control: Control
) -> Floats:
    """The observed information in all the chain's parameters, as one matrix."""
    return information(sample, parameters, chain, True, control)[0]


def _columns(
    parameters: Parameters, table: ParameterTable, chain: Chain
) -> tuple[sparse.csr_array, NDArray[np.intp]]:
    """The derivatives of the chain's parameters in the P columns, and each direction's item.

    The chain has the bank items' parameters beside those that the fit estimated.
    """
    numbers = item_numbers(chain.numbering)
    of_bank = numbers[table.banked]
    estimated = np.setdiff1d(np.arange(count_parameters(chain.numbering)), of_bank)
    rows, columns, values = [estimated], [np.arange(len(estimated))], [np.ones(len(estimated))]
    items: list[int] = []
    for j in np.flatnonzero(table.banked).tolist():
        has_number = numbers[j] >= 0
        for direction in _directions(parameters, j):
            rows.append(numbers[j, has_number])
            columns.append(np.full(has_number.sum(), len(estimated) + len(items)))
            values.append(direction[has_number])
            items.append(j)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    shape = chain.n_parameters, len(estimated) + len(items)
    return sparse.csr_array(entries, shape), np.array(items)


def _directions(parameters: Parameters, j: int) -> list[Floats]:
    """How item j's slopes and intercepts change in each of its directions; each (K + W,)."""
    no_slopes = np.zeros(parameters.n_factors)
    shift = parameters.kinds.eta_multiples[j] * parameters.has_intercept[j]
    units = np.eye(parameters.n_factors + len(shift))
    directions = [np.r_[no_slopes, shift], *units[np.flatnonzero(parameters.traits.loadings[j])]]
    if parameters.n_categories[j] > 2:
        intercepts = parameters.intercepts[j] * parameters.has_intercept[j]
        spread = intercepts - shift * (shift @ intercepts) / (shift @ shift)
        directions.append(np.r_[no_slopes, spread])
    return directions


def _changes_of_scale(parameters: Parameters, table: ParameterTable) -> Floats:
    """The moves of all bank items that a trait's free mean or variance takes up; shape (D, n).

    A new origin shifts every item by its slope, and a new unit multiplies all the slopes.
    """
    k = parameters.n_traits
    rows = []
    for j in np.flatnonzero(table.banked).tolist():
        slopes = parameters.traits.loadings[j]
        moves = np.zeros((len(_directions(parameters, j)), 2 * k))
        moves[0, :k] = slopes
        traits = np.flatnonzero(slopes)
        moves[1 + np.arange(len(traits)), k + traits] = slopes[traits]
        rows.append(moves)
    statuses = table.statuses["means"][0, :k], table.statuses["covariances"][0].diagonal()[:k]
    return np.vstack(rows)[:, np.concatenate(statuses) != FIXED]


def _stepwise_tests(
    quadratic: _Quadratic,
    items: NDArray[np.intp],
    scales: Floats,
    design_df: float,
    level: float,
    n_banked: int,
) -> tuple[Floats, NDArray[np.bool_]]:
    """Each held item's χ², degrees of freedom and p value (n, 3), and which to free next (n,).

    Of the `n_banked` items, n are still held. The one with the smallest p value is solved out, and
    keeps its test, for as long as that passes Benjamini and Hochberg's threshold for one more
    discovery. It stops before half of all items are gone, as the scale is that of the majority.
    It also stops when their number has doubled, as the quadratic model is poor beside an item that
    has moved far. The others have their tests from the last round.
    """
    places = [np.flatnonzero(items == j) for j in np.unique(items)]
    tests = np.full((len(places), 3), np.nan)
    is_held = np.ones(len(places), bool)
    n_before = n_banked - len(places)
    for n_found in range(n_before + 1, max(2 * n_before, 1) + 1):
        for row in np.flatnonzero(is_held):
            tests[row] = _score_test(quadratic, places[row], scales, design_df)
        p_values = np.where(is_held, np.nan_to_num(tests[:, 2], nan=1), 1)
        # Very small p values all round to zero.
        clearest = np.lexsort((-np.nan_to_num(tests[:, 0]), p_values))[0]
        if p_values[clearest] > level * n_found / n_banked or 2 * n_found >= n_banked:
            break
        is_held[clearest] = False
        quadratic = quadratic.solved_out(places[clearest])
    return tests, ~is_held


def _score_test(
    quadratic: _Quadratic, places: NDArray[np.intp], scales: Floats, design_df: float
) -> tuple[float, float, float]:
    """The score test's χ², degrees of freedom and p value for the directions at `places`.

    Only those combinations of them count that have information left. Without any, all three are
    NaN. In a survey the p value is that of Hotelling's F, on the design's degrees of freedom.
    """
    unit = 1 / np.sqrt(np.maximum(scales[places], 1e-100))
    block = np.ix_(places, places)
    shares, vectors = np.linalg.eigh(quadratic.information[block] * np.outer(unit, unit))
    basis = unit[:, None] * vectors[:, np.abs(shares) > _LEAST_SHARE_LEFT]
    df = basis.shape[1]
    if not df or not design_df >= df:
        return np.nan, np.nan, np.nan
    gradient = quadratic.gradient[places] @ basis
    # Far from an item's maximum its observed information can be negative. Its size still serves.
    variances, axes = np.linalg.eigh(basis.T @ quadratic.covariance[block] @ basis)
    chi_square = float(((gradient @ axes) ** 2 / np.abs(variances)).sum())
    if np.isinf(design_df):
        return chi_square, df, float(chdtrc(df, chi_square))
    residual_df = design_df - df + 1
    return chi_square, df, float(fdtrc(df, residual_df, chi_square * residual_df / design_df / df))


def _effect_sizes(
    held: Parameters, freed: Parameters, items: NDArray[np.bool_], sizes: Floats, control: Control
) -> Floats:
    """How much these `items` change their expected answers from the `held` model to the `freed`.

    It is the mean absolute change over the respondents, with the sign of the mean change. The
    answers count as 0, 1, 2, …. It is zero for all other items, and where the change is no larger
    than that of a shift by `smallest_effect`, which is the floor for DIF too.
    """
    population = freed.pooled(sizes)
    nodes = np.array(np.meshgrid(_GRID, _GRID)).reshape(2, -1)
    weights = np.outer(normal_weights(_GRID), normal_weights(_GRID)).ravel()
    effect_sizes = np.zeros(len(items))
    for j in np.flatnonzero(items).tolist():
        # The item's η under its old and its new slopes are jointly normal.
        slopes = np.stack([held.loadings[j], freed.loadings[j]])
        root = np.linalg.cholesky(slopes @ population.covariance @ slopes.T + 1e-9 * np.eye(2))
        old_eta, new_eta = (slopes @ population.prior.means[0])[:, None] + root @ nodes
        old = held.expected_answers(j, old_eta)
        change = freed.expected_answers(j, new_eta) - old
        least_shift = control.smallest_effect * population.response_scale[j]
        floor = weights @ np.abs(held.expected_answers(j, old_eta + least_shift) - old)
        size = weights @ np.abs(change)
        if size > floor:
            effect_sizes[j] = np.copysign(size, weights @ change)
    return effect_sizes
