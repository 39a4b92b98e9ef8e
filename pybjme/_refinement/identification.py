"""What the design and the rank of the information leave open about groups and covariates.

Two groups are compared through the items that both answered. A parameter that nothing compares is
fixed, so that the iteration cannot drift along it and it is not counted.

Notation: G groups, of which the first is the reference, J items, K factors and C categories at
most. `counts` (G, J, C) holds each group's weighted number of answers in each category. A table's
status FIXED is zero, so multiplying statuses by a mask fixes all that the mask leaves out.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, Marks, ParameterTable


def with_unidentified_fixed(
    table: ParameterTable, parameters: Parameters, sample: Sample, control: Control
) -> ParameterTable:
    """Return the table with those parameters fixed that the data cannot determine.

    They are the covariates' effects on factors whose slopes are linearly dependent, and the groups'
    means, covariances, paths and DIF effects that no common answers compare.
    """
    k = table.n_factors
    regression = table.statuses["regression"].copy()
    if regression.any():
        n_answers = sample.counts.sum(axis=1)
        is_regressed = regression[:, :, :k].sum(axis=(0, 1)) > 0
        confounded = _confounded_factors(parameters, table, n_answers, is_regressed, control)
        regression[:, :, confounded] = FIXED
        table = table.with_statuses(regression=regression)
    if table.n_groups == 1:
        return table

    counts = sample.counts_by_group
    statuses = table.statuses
    has_answers = counts.sum(axis=2) > 0
    is_asked, first_group = group_links(counts, parameters, table)
    # Of the groups that are linked only with each other, the first sets the origin and the unit.
    # The reference group is as the table has it, and so are the variables without items.
    has_free_scale = first_group != np.arange(table.n_groups)[:, None]
    is_asked[0] = has_free_scale[0] = True
    to_all_variables = [(0, 0), (0, table.n_variables - k)]
    is_asked = np.pad(is_asked, to_all_variables, constant_values=True)
    has_free_scale = np.pad(has_free_scale, to_all_variables, constant_values=True)

    is_asked_pair = is_asked[:, :, None] & is_asked[:, None]
    is_off_diagonal = np.eye(table.n_variables) == 0
    has_covariance = is_asked_pair & (has_free_scale[:, None] | is_off_diagonal)
    # A path that the groups share is known from the others.
    has_path = is_asked_pair | (table.shared_labels["paths"] > 0)
    has_mean = (statuses["means"] != FIXED) & has_free_scale
    for g in 1 + np.flatnonzero(has_mean[1:].any(axis=1)):
        n_answers = counts.sum(axis=(0, 2)) * has_answers[g]
        # The facets' means are told from the traits' by being few.
        among = has_mean[g, :k] & (np.array(table.roles) != "facet")
        has_mean[g, _confounded_factors(parameters, table, n_answers, among, control)] = False

    return table.with_statuses(
        means=statuses["means"] * has_mean,
        covariances=statuses["covariances"] * has_covariance,
        paths=statuses["paths"] * has_path,
        dif=statuses["dif"] * _estimable_effects(table, counts, has_answers),
    )


def _estimable_effects(table: ParameterTable, counts: Floats, has_answers: Marks) -> Marks:
    """Mark the DIF effects that a group and an earlier one both have data for; (G, J, K + C).

    The last axis has the K slopes, the item's shift and its single intercepts. `has_answers` (G, J)
    marks the items that each group answered. The first group with data is the baseline.
    """
    k = table.n_factors
    # To test one intercept, a group needs answers on both of its sides. One that is free in any
    # case needs only the item.
    n_without_sides = table.kinds.row_length - (counts.shape[2] - 1)  # a lower asymptote's column
    has_both_sides = (counts[:, :, :-1] > 0) & (counts[:, :, 1:] > 0)
    has_both_sides = np.pad(has_both_sides, [(0, 0), (0, 0), (0, n_without_sides)])
    is_untested = (table.statuses["dif"][:, :, k + 1 :] == FREE).any(axis=0)
    for_intercepts = np.where(is_untested, has_answers[:, :, None], has_both_sides)
    for_slopes_and_shift = has_answers[:, :, None].repeat(k + 1, axis=2)
    has_data = np.dstack([for_slopes_and_shift, for_intercepts])
    return has_data & (has_data.cumsum(axis=0) > 1)


def group_links(
    counts: Floats, parameters: Parameters, table: ParameterTable
) -> tuple[Marks, NDArray[np.intp]]:
    """Return whether each group was asked about each factor, and the first that it is linked with.

    Both have the shape (G, K). Groups are linked on a factor if a chain of its items that they have
    in common joins them. A trait's items are those that load most on it: a cross-loading links
    nothing, as it may be no more than an error. A factor without such items has all that load on
    it.
    """
    is_trait = np.array(parameters.roles) == "trait"
    sizes = np.abs(parameters.standardized) * is_trait
    is_main = (sizes == sizes.max(axis=1, keepdims=True)) & (sizes > 0)
    measures = np.where(is_main.any(axis=0), is_main, parameters.loadings != 0)
    has_answers = counts.sum(axis=2) > 0
    # An empty factor may yet get any item.
    by_factor = [items if items.any() else ~items for items in measures.T]
    is_asked = [has_answers[:, items].any(axis=1) for items in by_factor]
    first = [first_linked(has_answers[:, items], table.wholly_fixed[items]) for items in by_factor]
    return np.column_stack(is_asked), np.column_stack(first)


def first_linked(answered: Marks, is_fixed: Marks) -> NDArray[np.intp]:
    """Return for each group the lowest-numbered group that a chain of common items joins it to.

    `answered` (G, items) marks the items that each group answered. The items whose parameters are
    all fixed, `is_fixed`, share one scale and so count as one. The result has the shape (G,).
    """
    answered = np.column_stack([answered, answered[:, is_fixed].any(axis=1)])
    have_common_items = answered @ answered.T
    if have_common_items[0].all():
        return np.zeros(len(answered), np.intp)
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    components = connected_components(have_common_items.astype(int), directed=False)[1]
    return np.unique(components, return_index=True)[1][components]


def _confounded_factors(
    parameters: Parameters, table: ParameterTable, n_answers: Floats, among: Marks, control: Control
) -> list[int]:
    """List factors to remove from the mask `among`, so that the others' slopes are independent.

    With `n_answers` (J,) to each item, a combination of the factors counts only if its slopes stand
    out from their sampling error, with a mean z² over `identifying_z2`. While the weakest one does
    not, the factor with the largest weight in it is removed. A general factor is spared.
    """
    remaining = np.flatnonzero(among & parameters.in_use).tolist()
    # The slopes may be those of a subsample.
    n_answers = n_answers * min(control.pilot_answers / max(n_answers.max(), 1e-9), 1)
    precisions = n_answers * parameters.kinds.typical_information(parameters.eta_variance)
    is_estimated = (parameters.loadings != 0) & (table.free | table.penalised)
    n_slopes = is_estimated[n_answers > 0].sum(axis=0)
    # The squares of a column add up to the mean z² of that factor's slopes.
    scaled = parameters.loadings * np.sqrt(precisions[:, None] / np.maximum(n_slopes, 1))
    general = table.general_factor(parameters)
    removed = []
    while len(remaining) > 1:
        values, vectors = np.linalg.eigh(scaled[:, remaining].T @ scaled[:, remaining])
        if values[0] > control.identifying_z2:
            break
        weights = np.abs(vectors[:, 0]) * [k != general for k in remaining]
        removed.append(remaining.pop(int(weights.argmax())))
    return removed


def gain_of_last_dimension(parameters: Parameters, n_answers: Floats) -> float:
    """Return roughly the chi-square by which K uncorrelated factors beat the best K − 1.

    The items' covariances aᵢᵀaⱼ are scaled to z values for `n_answers` (J,) to each item, and are
    fitted with one factor fewer. The result is the sum of the squared residuals over pairs i < j.
    Only what items share counts, since a factor of one item is that item's unique variance.
    """
    precisions = np.sqrt(n_answers) * parameters.kinds.typical_information(parameters.eta_variance)
    scaled = parameters.loadings * np.sqrt(precisions)[:, None]
    covariances = scaled @ scaled.T
    fitted = covariances
    basis = np.linalg.svd(scaled, full_matrices=False)[0][:, :-1]
    for _ in range(50):  # iterated principal axes
        np.fill_diagonal(covariances, fitted.diagonal())
        basis = np.linalg.qr(covariances @ basis)[0]
        fitted = basis @ (basis.T @ covariances @ basis) @ basis.T
    return float((np.triu(covariances - fitted, 1) ** 2).sum())
