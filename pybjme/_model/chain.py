"""How the parameters of one group's own model move with the numbered parameters of the whole."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import by_number

# The two factors of each covariance. A second one that equals K stands for the first one's mean,
# and K + 1 + p for its regression on covariate p.
Pairs = tuple[NDArray[np.intp], ...]


def item_numbers(numbering: Blocks) -> NDArray[np.intp]:
    """Those of each item's slopes and then its intercepts, shape (J, K + C − 1)."""
    return np.hstack([numbering["loadings"], numbering["intercepts"]])


def in_items(parameters: Parameters, numbering: Blocks) -> NDArray[np.bool_]:
    """The estimated slopes and all intercepts, even of unused categories; shape (J, K + C − 1)."""
    return np.hstack([numbering["loadings"] >= 0, parameters.has_intercept])


def prior_pairs(parameters: Parameters, numbering: Blocks) -> Pairs:
    """The covariances, means and effects of any covariates that move in some group."""
    of_means = (numbering["coefficients"] >= 0).any(axis=0)
    of_effects = numbering["regression"][: len(parameters.regression)].T >= 0
    of_covariances = np.tril((numbering["covariances"] >= 0).any(axis=0))
    of_covariances |= np.diag(of_effects.any(axis=1))
    if (model := parameters.path_model) is not None:
        of_covariances[: model.n_traits, : model.n_traits] |= np.tril(model.is_related)
    return np.nonzero(np.column_stack([of_covariances, of_means, of_effects]))


def group_chain(
    parameters: Parameters, numbering: Blocks, group: int
) -> tuple[NDArray[np.intp], sparse.csr_array]:
    """The numbers of the parameters that act on a group, and a matrix with a column for each.

    Its rows are the group's parameters `in_items`, the `prior_pairs` of its `conditional`
    distribution, and its careless shares. The numbered means are the `adjusted_means`.
    """
    items, places = np.nonzero(in_items(parameters, numbering))
    k, m = prior_pairs(parameters, numbering)
    no_mean = np.full(parameters.n_factors, -1)
    of_prior = np.column_stack(
        [numbering["covariances"][group], no_mean, numbering["regression"].T]
    )
    own = [
        item_numbers(numbering)[items, places],
        of_prior[k, m],
        numbering["shares"][group][numbering["shares"][group] >= 0],
    ]
    n_rows = sum(map(len, own))
    # A tied slope may be the opposite of its parameter.
    signs, slopes = np.ones(n_rows), np.flatnonzero(places < parameters.n_factors)
    values = by_number(parameters.blocks, numbering)[own[0][slopes]]
    signs[slopes] = np.sign(values * parameters.loadings[items[slopes], places[slopes]])
    entries: list[tuple[NDArray, ...]] = [(np.arange(n_rows), np.concatenate(own), signs)]
    if group:
        directions = parameters.effect_directions[items, places]
        rows, effects = np.nonzero(directions)
        numbers = numbering["dif"][group, items[rows], effects]
        entries.append((rows, numbers, directions[rows, effects]))
    means = np.flatnonzero(m == parameters.n_factors)
    for term in np.flatnonzero(parameters.design[group]):
        values = np.full(len(means), parameters.design[group, term])
        entries.append((len(items) + means, numbering["coefficients"][term, k[means]], values))
    for rows, numbers, values in _through_effects(parameters, numbering, group, k, m):
        entries.append(
            (len(items) + rows.repeat(numbers.shape[1]), numbers.ravel(), values.ravel())
        )
    implied, of_paths, by_variances = _through_paths(parameters, group, k, m)
    numbers = np.tile(numbering["paths"][group, : of_paths.shape[1]], len(implied))
    entries.append((len(items) + implied.repeat(of_paths.shape[1]), numbers, of_paths.ravel()))
    rows, numbers, values = map(np.concatenate, zip(*entries, strict=True))
    kept = numbers >= 0
    used, columns = np.unique(numbers[kept], return_inverse=True)
    chain = sparse.csr_array((values[kept], (rows[kept], columns)), (n_rows, len(used)))
    if by_variances.any():
        rows, columns = np.nonzero(by_variances)
        where = len(items) + implied[rows], len(items) + columns
        chain += sparse.csr_array((by_variances[rows, columns], where), (n_rows, n_rows)) @ chain
    return used, chain


def implied_slopes(
    parameters: Parameters, numbering: Blocks, group: int
) -> tuple[Pairs, NDArray[np.intp], Floats]:
    """The covariances that follow from paths, the numbers that move them, and the derivatives."""
    (k, m), (used, chain) = (
        prior_pairs(parameters, numbering),
        group_chain(parameters, numbering, group),
    )
    implied = _through_paths(parameters, group, k, m)[0]
    k, m, slopes = (
        k[implied],
        m[implied],
        chain[in_items(parameters, numbering).sum() + implied].toarray(),
    )
    if parameters.covariates is not None:
        # The chain is that of what the covariates leave, to which they add.
        pulls = parameters.covariates.covariances[group] @ parameters.regression
        is_effect = numbering["regression"][..., None] == used
        slopes += (is_effect[:, k] * pulls[:, m, None] + is_effect[:, m] * pulls[:, k, None]).sum(
            axis=0
        )
    return (k, m), used, slopes


def _through_paths(
    parameters: Parameters, group: int, k: NDArray, m: NDArray
) -> tuple[NDArray[np.intp], Floats, Floats]:
    """The n pairs that follow from paths, and their slopes in those (n, Q) and in all pairs."""
    model = parameters.path_model
    if model is None:
        return np.zeros(0, np.intp), np.zeros((0, 0)), np.zeros((0, 0))
    implied = np.flatnonzero((m < k) & (k < model.n_traits))
    covariance, first, second = parameters.conditional.covariances[group], k[implied], m[implied]
    variances = covariance.diagonal()
    of_paths = model.slopes(parameters.paths[group])[:, first, second].T
    of_paths = of_paths * np.sqrt(variances[first] * variances[second])[:, None]
    is_its_variance = (k == m) & ((k == first[:, None]) | (k == second[:, None]))
    return implied, of_paths, is_its_variance * covariance[first, second, None] / variances[k] / 2


def _through_effects(
    parameters: Parameters, numbering: Blocks, group: int, k: NDArray, m: NDArray
) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Some of the pairs (k, m), with the numbers of effects that move each, and by how much."""
    if parameters.covariates is None:
        return
    (means, covariances), n = parameters.covariates, parameters.n_factors
    effects, pulls = numbering["regression"].T, (covariances[group] @ parameters.regression).T
    # What the covariates leave of a covariance falls as they explain more, unless it is fixed.
    is_total = np.pad((numbering["covariances"][group] >= 0) | np.eye(n, dtype=bool), (0, 1))
    rows = np.flatnonzero(is_total[k, np.minimum(m, n)])
    yield rows, effects[k[rows]], -pulls[m[rows]]
    yield rows, effects[m[rows]], -pulls[k[rows]]
    rows = np.flatnonzero((m == n) & (numbering["coefficients"][group, k] >= 0))
    yield rows, effects[k[rows]], np.tile(means[group] - means[0], (len(rows), 1))
