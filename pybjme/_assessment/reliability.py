"""How well the items measure: omega of sum scores, and information. Neither needs the responses."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.curves import ImpliedMoments, eta_information
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters


def omega(parameters: Parameters, sizes: Floats, general: int | None) -> dict[str, Floats]:
    """By factor, for the sum of the answers to its items, with reversed items turned round.

    Omega is the share of that sum's variance that the traits explain, in all groups of these
    `sizes` together. Response styles count as error. With a `general` factor, hierarchical omega is
    the share that the row's own factor explains, and ECV is that factor's share of its items'
    common variance.
    """
    n_traits, pooled = parameters.n_traits, parameters.pooled(sizes)
    loadings, everything = pooled.traits.standardized, list(range(parameters.n_factors))
    order = np.argsort(np.arange(n_traits) != general, kind="stable")
    signs = scale_keys(loadings[:, order], general is not None)[:, order.argsort()]
    groups = [ImpliedMoments(parameters.of_group(g)) for g in range(parameters.n_groups)]
    shares = sizes / sizes.sum()
    careless = shares @ parameters.shares
    attentive = shares * (1 - parameters.shares.sum(axis=1))

    def explained(key: Floats, factors: list[int]) -> float:
        """Within the groups, and between them by the means of these factors."""
        within = attentive @ [own.explained_variance(key, factors) for own in groups]
        if parameters.n_groups == 1:
            return float(within)
        means = np.where(np.isin(everything, factors), parameters.prior.means, pooled.prior.means)
        moved = replace(parameters, dif=0 * parameters.dif).with_means(means)
        sums = [ImpliedMoments(moved.of_group(g)).means @ key for g in range(len(groups))]
        return float(within + _between(np.array(sums), attentive))

    def total(key: Floats) -> float:
        # What an answer varies at a known θ is its variance less that of its expectation.
        variances = [
            own.explained_variance(key, everything)
            + key**2 @ (own.variances - (own.coefficients**2).sum(axis=1))
            for own in groups
        ]
        sums, highest = [own.means @ key for own in groups], parameters.n_categories - 1
        if len(careless):
            variances += [key**2 @ (highest * (highest + 2)) / 12, *0 * careless[1:]]
            answers = np.minimum(np.arange(len(careless) - 1)[:, None], highest)
            sums += [key @ highest / 2, *answers @ key]
        weights = np.r_[attentive, careless]
        return float(weights @ variances + _between(np.array(sums), weights))

    common = ((loadings @ pooled.traits.correlations) * loadings).sum(axis=1)
    figures = np.full((3, n_traits), np.nan)
    for k in np.flatnonzero(signs.any(axis=0)).tolist():
        key, items, variance = signs[:, k], signs[:, k] != 0, total(signs[:, k])
        figures[0, k] = explained(key, everything[:n_traits]) / variance
        if general is not None:
            figures[1, k] = explained(key, [k]) / variance
            figures[2, k] = (loadings[items, k] ** 2).sum() / common[items].sum()
    columns = {"n_items": np.count_nonzero(signs, axis=0), "omega": figures[0]}
    of_general = {"omega_hierarchical": figures[1], "ecv": figures[2]}
    return columns if general is None else columns | of_general


def _between(means: Floats, shares: Floats) -> float:
    """The part of a mixture's variance that lies between some of its classes."""
    return float(shares @ (means - np.average(means, weights=shares)) ** 2)


def scale_keys(loadings: Floats, has_general: bool) -> Floats:
    """1 or −1 where an item counts toward a factor's sum score, and else 0; shape (J, K).

    An item counts where it loads most. A general factor takes all items besides.
    """
    first, keys = int(has_general), np.zeros(loadings.shape)
    items = np.arange(len(loadings))
    main = first + np.abs(loadings[:, first:]).argmax(axis=1)
    keys[items, main] = signs = np.sign(loadings[items, main])
    if has_general:
        keys[:, 0] = np.where(loadings[:, 0] != 0, np.sign(loadings[:, 0]), signs)
        # A group's sum measures both factors, and the larger loading says if an item is reversed.
        groups = loadings[:, 1:] * np.abs(keys[:, 1:])
        along = np.where(loadings[:, 0] @ groups < 0, -1, 1)
        keys[:, 1:] = np.abs(keys[:, 1:]) * np.sign(groups + along * loadings[:, :1])
    return keys


def information(parameters: Parameters, theta: Floats, k: int) -> tuple[NDArray[np.intp], Floats]:
    """The items that load on factor k, and their information about it; shape (n, those items).

    `theta` has shape (n,) for values of that factor with the others at zero, or else a column for
    each factor that is not a response style.
    """
    items = np.flatnonzero(parameters.loadings[:, k])
    if not len(items):
        return items, np.zeros((len(theta), 0))
    loadings, kinds = parameters.loadings[items], parameters.kinds.of(items.tolist())
    own = Parameters.plain(loadings, parameters.intercepts[items], kinds, parameters.covariance)
    eta = (
        np.outer(theta, loadings[:, k]) if theta.ndim == 1 else theta @ loadings.T[: theta.shape[1]]
    )
    return items, eta_information(own, eta) * loadings[:, k] ** 2
