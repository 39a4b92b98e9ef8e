"""What the design and the rank of the information leave open about groups and covariates.

Two groups are compared through the items that both answered. A parameter that nothing compares is
fixed, so that the iteration cannot drift along it and it is not counted.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, ParameterTable

Marks = NDArray[np.bool_]


def identified(
    table: ParameterTable, parameters: Parameters, sample: Sample, control: Control
) -> ParameterTable:
    """The table with those effects, means and covariances fixed that the data leave open."""
    k = table.n_factors
    if (effects := table.statuses["regression"].copy()).any():
        answers, is_regressed = sample.counts.sum(axis=1), effects[:, :, :k].sum(axis=(0, 1)) > 0
        effects[:, :, confounded(parameters, table, answers, is_regressed, control)] = FIXED
        table = table.with_statuses(regression=effects)
    if table.n_groups == 1:
        return table
    counts, statuses = sample.counts_by_group, table.statuses
    seen, (is_asked, first) = counts.sum(axis=2) > 0, links(counts, parameters)
    # Of the groups that are linked only with each other, the first sets the origin and the unit.
    # The reference group is as the table has it, and so are the variables without items.
    is_free = first != np.arange(table.n_groups)[:, None]
    is_asked[0] = is_free[0] = True
    others = [(0, 0), (0, table.n_variables - k)]
    is_asked, is_free = (np.pad(own, others, constant_values=True) for own in (is_asked, is_free))
    pairs = is_asked[:, :, None] & is_asked[:, None]
    pairs &= is_free[:, None] | (np.eye(table.n_variables) == 0)
    # A path that the groups share is known from the others.
    has_path = (is_asked[:, :, None] & is_asked[:, None]) | (table.shared_labels["paths"] > 0)
    means = (statuses["means"] != FIXED) & is_free
    for g in 1 + np.flatnonzero(means[1:].any(axis=1)):
        answers = counts.sum(axis=(0, 2)) * seen[g]
        # The facets' means are told from the traits' by being few.
        among = means[g, :k] & (np.array(table.roles) != "facet")
        means[g, confounded(parameters, table, answers, among, control)] = False

    # To test one intercept, a group needs answers on both of its sides. One that is free in any
    # case needs only the item. The first group that has what is needed has no effect.
    sides = (counts[:, :, :-1] > 0) & (counts[:, :, 1:] > 0)
    is_untested = (statuses["dif"][:, :, table.n_factors + 1 :] == FREE).any(axis=0)
    sides = np.where(is_untested, seen[:, :, None], sides)
    has_data = np.dstack([seen[:, :, None].repeat(table.n_factors + 1, axis=2), sides])
    return table.with_statuses(
        means=statuses["means"] * means,
        covariances=statuses["covariances"] * pairs,
        paths=statuses["paths"] * has_path,
        dif=statuses["dif"] * (has_data & (has_data.cumsum(axis=0) > 1)),
    )


def links(counts: Floats, parameters: Parameters) -> tuple[Marks, NDArray[np.intp]]:
    """Whether each group was asked about each factor, and the first group that it is linked with.

    Both have the shape (G, K). A cross-loading links nothing, as it may be no more than an error.
    """
    is_trait = np.array(parameters.roles) == "trait"
    sizes = np.abs(parameters.standardized) * is_trait
    is_main = (sizes == sizes.max(axis=1, keepdims=True)) & (sizes > 0)
    measures = np.where(is_main.any(axis=0), is_main, parameters.loadings != 0)
    # An empty factor may yet get any item.
    answered = [counts.sum(axis=2)[:, own if own.any() else ~own] > 0 for own in measures.T]
    is_asked = np.column_stack([own.any(axis=1) for own in answered])
    return is_asked, np.column_stack(list(map(first_linked, answered)))


def first_linked(answered: Marks) -> NDArray[np.intp]:
    """For each group the first that a chain of common items leads to; `answered` is (G, items)."""
    shared = answered @ answered.T
    if shared[0].all():
        return np.zeros(len(answered), np.intp)
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    labels = connected_components(1 * shared, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def confounded(
    parameters: Parameters, table: ParameterTable, answers: Floats, among: Marks, control: Control
) -> list[int]:
    """Factors `among` these without which the others' slopes are independent of each other.

    With this many `answers` to each item, shape (J,), a combination of the factors counts only if
    its slopes stand out from their own sampling error. A trait is named before a general factor.
    """
    kept, named = np.flatnonzero(among & parameters.in_use).tolist(), []
    # The slopes may be those of a subsample.
    answers = answers * min(control.pilot_answers / max(answers.max(), 1e-9), 1)
    precisions = answers * parameters.kinds.typical_information(parameters.eta_variance)
    n_slopes = ((parameters.loadings != 0) & (table.free | table.penalised))[answers > 0].sum(
        axis=0
    )
    scaled = parameters.loadings * np.sqrt(precisions[:, None] / np.maximum(n_slopes, 1))
    general = table.general_factor(parameters)
    while len(kept) > 1:
        values, vectors = np.linalg.eigh(scaled[:, kept].T @ scaled[:, kept])
        if values[0] > control.identifying_z2:
            break
        weights = np.abs(vectors[:, 0]) * [k != general for k in kept]
        named.append(kept.pop(int(weights.argmax())))
    return named


def gain_of_last_dimension(parameters: Parameters, answers: Floats) -> float:
    """Roughly the chi-square by which uncorrelated factors beat the best model with one fewer.

    Only what items share counts, since a factor of one item is that item's own variance.
    """
    precisions = np.sqrt(answers) * parameters.kinds.typical_information(parameters.eta_variance)
    scaled = parameters.loadings * np.sqrt(precisions)[:, None]
    shared = nearest = scaled @ scaled.T
    basis = np.linalg.svd(scaled, full_matrices=False)[0][:, :-1]
    for _ in range(50):  # iterated principal axes
        np.fill_diagonal(shared, nearest.diagonal())
        basis = np.linalg.qr(shared @ basis)[0]
        nearest = basis @ (basis.T @ shared @ basis) @ basis.T
    return float((np.triu(shared - nearest, 1) ** 2).sum())
