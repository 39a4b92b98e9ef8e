"""Which of a bank's fixed items these respondents answer differently.

Each has the score test of `score_tests.py`. An item that has moved also moves the factors' mean,
and so makes all others look moved. So the clearest item is freed before the others are tested
again, for as long as the false discovery rate allows. The model is fitted anew after one, two,
four, … such items, and in between they are solved out. Those that fail the test and have moved by
more than a trifle are *listed*. A last fit, which frees these alone, says how far they have moved.

There are J items with K slopes and W intercepts each.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._assessment.effect_sizes import changes_of_answers
from pybjme._assessment.score_tests import (
    ItemQuadratic,
    directions_of,
    in_directions,
    item_directions,
    stepwise_tests,
    with_adjusted,
)
from pybjme._control import Control
from pybjme._engine.sample import LocalSample, Sample
from pybjme._integration.information import information
from pybjme._integration.sandwich import total_gradient
from pybjme._integration.uncertainty import information_subsample
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._refinement.pipeline import estimate
from pybjme._responses.survey import design_df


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
    - "values" (J, K + W): the slopes and intercepts when the listed items are estimated.
    - "effect_sizes" (J,): for a listed item, the mean absolute change of its expected answer in
      that fit, with the sign of the mean change; otherwise zero.
    """
    # In the tests, the zeros and the groups' effects stay those of the fit.
    chosen = table.with_choices_of(parameters)
    error_df = design_df(sample.survey, table.n_terms)
    n_banked = int(table.banked.sum())
    tests = np.full((len(parameters.loadings), 3), np.nan)
    freed, freed_table = parameters, chosen
    while True:
        is_held = freed_table.banked
        covariances = {j: matrix for j, matrix in bank_covariances.items() if is_held[j]}
        quadratic = _quadratic_model(sample, freed, freed_table, covariances, control)
        is_new = np.zeros(len(tests), bool)
        tests[is_held], is_new[is_held] = stepwise_tests(
            quadratic, error_df, control.flag_level, n_banked - int(is_held.sum()), n_banked
        )
        is_new = _leaving_a_scale(is_new, tests[:, 0], freed_table)
        if not is_new.any():
            break
        freed, freed_table = _refit(sample, freed, freed_table, is_new, control, tol)

    tests = with_adjusted(tests)
    has_failed = _leaving_a_scale(tests[:, 3] <= control.flag_level, tests[:, 0], table)
    if (has_failed != (table.banked & ~freed_table.banked)).any():
        # The rate's threshold rises with each discovery, and none is made beyond half of the items.
        freed = _refit(sample, parameters, chosen, has_failed, control, tol)[0]
    sizes = sample.sizes_by_group
    changes = changes_of_answers(parameters, freed, has_failed, sizes, control.smallest_effect)
    is_listed = changes != 0

    # The figures are those of the fit that a user gets by dropping the listed items from the bank.
    # It holds all other bank items, and chooses the new items' zeros and effects again.
    if not is_listed.any():
        freed = parameters
    elif (is_listed != has_failed).any() or not table.has_model_of(chosen):
        freed = _refit(sample, parameters, table, is_listed, control, tol)[0]
    effect_sizes = changes_of_answers(parameters, freed, is_listed, sizes, 0)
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

    They keep the bank's zeros and lower asymptotes, and stay equal in all groups, as no direction
    of the test changes those.
    """
    table = _freeing(table, items, parameters.is_estimated_threshold)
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
) -> ItemQuadratic:
    """The quadratic model in the directions of the bank items, with the estimates solved out."""
    all_free = _freeing(table, table.banked, table.kinds.is_estimated)
    chain = Chain(parameters, all_free, numbering_of(all_free, parameters))
    of_bank = item_numbers(chain.numbering)[table.banked]
    numbers = np.setdiff1d(np.arange(count_parameters(chain.numbering)), of_bank)
    estimated = sparse.eye_array(chain.n_parameters, format="csr")[:, numbers]
    directions, items = item_directions(parameters, np.flatnonzero(table.banked).tolist(), chain)
    rows = information_subsample(sample, parameters, chain.n_parameters, control)
    observed = sample.on_rows(rows, _information, parameters, chain, control)
    gradient = total_gradient(sample, parameters, chain, control)
    columns = estimated, directions
    quadratic, scales = in_directions(
        sample, parameters, chain, gradient, observed, columns, bank_covariances, control
    )
    # Where an item is far from its maximum, the observed information in these is not quite zero.
    quadratic = quadratic.blind_to(_changes_of_scale(parameters, table), scales)
    return ItemQuadratic(quadratic, scales, items)


def _information(
    sample: LocalSample, parameters: Parameters, chain: Chain, control: Control
) -> Floats:
    """The observed information in all the chain's parameters, as one matrix."""
    return information(sample, parameters, chain, True, control)[0]


def _changes_of_scale(parameters: Parameters, table: ParameterTable) -> Floats:
    """The moves of all bank items that a trait's free mean or variance takes up; shape (D, n).

    A new origin shifts every item by its slope, and a new unit multiplies all the slopes.
    """
    k = parameters.n_traits
    rows = []
    for j in np.flatnonzero(table.banked).tolist():
        slopes = parameters.traits.loadings[j]
        moves = np.zeros((len(directions_of(parameters, j)), 2 * k))
        moves[0, :k] = slopes
        traits = np.flatnonzero(slopes)
        moves[1 + np.arange(len(traits)), k + traits] = slopes[traits]
        rows.append(moves)
    statuses = table.statuses["means"][0, :k], table.statuses["covariances"][0].diagonal()[:k]
    return np.vstack(rows)[:, np.concatenate(statuses) != FIXED]
