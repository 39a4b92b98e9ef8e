"""The Fisher information that J items give about their linear predictors η = aᵀθ and the factors θ.

A facet is a minor factor that a few items share beside their traits, and counts as unknown.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.curves import eta_information
from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._model.parameters import Parameters


def information_about_eta(parameters: Parameters, eta: Floats, facets: Floats) -> Floats:
    """Each item's information about its η, averaged over any facet that it has; shape (n, J).

    `eta` (n, J) is without the facets' part, and `facets` (J, F) has the slopes on them.
    """
    rule = hermite_rule(9 if facets.any() else 1)
    by_node = [w * eta_information(parameters, eta + node * facets.sum(axis=1)) for node, w in rule]
    return np.sum(by_node, axis=0)


def information(parameters: Parameters, theta: Floats, k: int) -> tuple[NDArray[np.intp], Floats]:
    """The items that load on factor k, and their Fisher information about it.

    The information has the shape (n, those items). It is the squared slope times the information
    about η. `theta` has the shape (n,) for values of that factor with the others at their means, or
    else a column for each factor that users see. For the items of a facet, the information is
    averaged over the facet, and reduced by the share that not knowing the facet takes away.
    """
    items = np.flatnonzero(parameters.loadings[:, k])
    n_dense = parameters.n_dense
    facets = parameters.loadings[:, n_dense:]
    # An item without a slope on the factor still tells about a facet that it shares.
    is_touched = facets[items].any(axis=0)
    used = np.union1d(items, np.flatnonzero(facets[:, is_touched].any(axis=1)))
    if not len(items):
        return items, np.zeros((len(theta), 0))
    loadings, kinds = parameters.loadings[used], parameters.kinds.of(used.tolist())
    model = Parameters.plain(loadings, parameters.intercepts[used], kinds, parameters.covariance)
    slopes, facets = loadings[:, k], facets[used]
    if theta.ndim == 1:
        means = parameters.prior.means[0]
        eta = np.outer(theta - means[k], slopes) + loadings @ means
    else:
        eta = theta @ loadings.T[: theta.shape[1]]
    # A facet is unknown. Its items are averaged over it, and lose what it could explain as well.
    eta_informations = information_about_eta(model, eta, facets)
    facet_totals = np.maximum((eta_informations * slopes**2) @ (facets != 0), 1e-300)
    lost_shares = (
        ((eta_informations * slopes) @ facets) ** 2
        / (1 + eta_informations @ facets**2)
        / facet_totals
    )
    return items, (eta_informations * slopes**2 * (1 - lost_shares @ (facets != 0).T))[
        :, slopes != 0
    ]
