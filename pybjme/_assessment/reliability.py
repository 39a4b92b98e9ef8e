"""How well the items measure: omega of sum scores, and information. Neither needs the responses."""

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.curves import ImpliedMoments, eta_information
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters


def omega(parameters: Parameters, has_general: bool) -> dict[str, Floats]:
    """By factor, for the sum of the answers to its items, with reversed items turned round.

    Omega is the share of that sum's variance that the traits explain, which counts a response
    style as error. With a general factor, which is the first, hierarchical omega is the share that
    the row's own factor explains, and ECV is that factor's share of its items' common variance.
    """
    implied, n_traits = ImpliedMoments(parameters), parameters.n_traits
    loadings = parameters.traits.standardized
    everything = list(range(parameters.n_factors))
    signs = scale_keys(loadings, has_general)
    # What an answer varies at a known θ: its variance less that of its expectation.
    errors = implied.variances - (implied.coefficients**2).sum(axis=1)
    common = ((loadings @ parameters.traits.correlations) * loadings).sum(axis=1)
    figures = np.full((3, n_traits), np.nan)
    for k in np.flatnonzero(signs.any(axis=0)).tolist():
        key, items = signs[:, k], signs[:, k] != 0
        explained = implied.explained_variance(key, everything)
        total = explained + errors[items].sum()
        if n_traits < parameters.n_factors:
            explained = implied.explained_variance(key, everything[:n_traits])
        figures[0, k] = explained / total
        if has_general:
            figures[1, k] = implied.explained_variance(key, [k]) / total
            figures[2, k] = (loadings[items, k] ** 2).sum() / common[items].sum()
    columns = {"n_items": np.count_nonzero(signs, axis=0), "omega": figures[0]}
    return columns | ({"omega_hierarchical": figures[1], "ecv": figures[2]} if has_general else {})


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
