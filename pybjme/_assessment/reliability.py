"""How well the items measure: omega of sum scores, and information. Neither needs the responses."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.curves import ImpliedMoments, eta_information
from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._model.parameters import Parameters


def omega(
    parameters: Parameters, sizes: Floats, signs: Floats, general: int | None
) -> dict[str, Floats]:
    """By factor, for the sum of the answers with these `signs`, shape (J, K).

    Omega is the share of that sum's variance that the traits explain, in all groups of these
    `sizes` together. Response styles and facets count as error, and the facets' share is given too.
    With a `general` factor, hierarchical omega is the share that the row's own factor explains, and
    ECV is that factor's share of its items' common variance.
    """
    n_traits, pooled = parameters.n_traits, parameters.pooled(sizes)
    loadings, everything = pooled.traits.standardized, list(range(parameters.n_factors))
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

    common = pooled.traits.communalities
    facets = everything[parameters.n_dense :]
    figures = np.full((4, n_traits), np.nan)
    for k in np.flatnonzero(signs.any(axis=0)).tolist():
        key, items, variance = signs[:, k], signs[:, k] != 0, total(signs[:, k])
        figures[0, k] = explained(key, everything[:n_traits]) / variance
        if facets:
            figures[3, k] = (
                explained(key, everything[:n_traits] + facets) / variance - figures[0, k]
            )
        if general is not None:
            figures[1, k] = explained(key, [k]) / variance
            figures[2, k] = (loadings[items, k] ** 2).sum() / common[items].sum()
    columns = {"n_items": np.count_nonzero(signs, axis=0), "omega": figures[0]}
    columns |= {"omega_facets": figures[3]} if facets else {}
    of_general = {"omega_hierarchical": figures[1], "ecv": figures[2]}
    return columns if general is None else columns | of_general


def _between(means: Floats, shares: Floats) -> float:
    """The part of a mixture's variance that lies between some of its classes."""
    return float(shares @ (means - np.average(means, weights=shares)) ** 2)


def scale_keys(loadings: Floats, general: int | None) -> Floats:
    """1 or −1 where an item counts toward a factor's sum score, and else 0; shape (J, K).

    An item counts where it loads most. A general factor takes all items besides.
    """
    order = np.argsort(np.arange(loadings.shape[1]) != general, kind="stable")
    loadings, first, keys = loadings[:, order], int(general is not None), np.zeros(loadings.shape)
    items = np.arange(len(loadings))
    main = first + np.abs(loadings[:, first:]).argmax(axis=1)
    keys[items, main] = signs = np.sign(loadings[items, main])
    if first:
        keys[:, 0] = np.where(loadings[:, 0] != 0, np.sign(loadings[:, 0]), signs)
        # A group's sum measures both factors, and the larger loading says if an item is reversed.
        groups = loadings[:, 1:] * np.abs(keys[:, 1:])
        along = np.where(loadings[:, 0] @ groups < 0, -1, 1)
        keys[:, 1:] = np.abs(keys[:, 1:]) * np.sign(groups + along * loadings[:, :1])
    return keys[:, order.argsort()]


def information(parameters: Parameters, theta: Floats, k: int) -> tuple[NDArray[np.intp], Floats]:
    """The items that load on factor k, and their information about it; shape (n, those items).

    `theta` has shape (n,) for values of that factor with the others at zero, or else a column for
    each factor that users see.
    """
    items, n = np.flatnonzero(parameters.loadings[:, k]), parameters.n_dense
    facets = parameters.loadings[:, n:]
    # An item without a slope on the factor still tells about a facet that it shares.
    used = np.union1d(items, np.flatnonzero(facets[:, facets[items].any(axis=0)].any(axis=1)))
    if not len(items):
        return items, np.zeros((len(theta), 0))
    loadings, kinds = parameters.loadings[used], parameters.kinds.of(used.tolist())
    own = Parameters.plain(loadings, parameters.intercepts[used], kinds, parameters.covariance)
    slopes, facets = loadings[:, k], facets[used]
    eta = np.outer(theta, slopes) if theta.ndim == 1 else theta @ loadings.T[: theta.shape[1]]
    # A facet is unknown. Its items are averaged over it, and lose what it could explain as well.
    rule = hermite_rule(9 if facets.any() else 1)
    of_eta = sum(w * eta_information(own, eta + node * facets.sum(axis=1)) for node, w in rule)
    known = np.maximum((of_eta * slopes**2) @ (facets != 0), 1e-300)
    lost = ((of_eta * slopes) @ facets) ** 2 / (1 + of_eta @ facets**2) / known
    return items, (of_eta * slopes**2 * (1 - lost @ (facets != 0).T))[:, slopes != 0]
