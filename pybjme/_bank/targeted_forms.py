"""Choosing the few of a scale's n items that measure best over a range of its factor.

The range is a set of M points, at which the other factors are known and zero. A form is best if the
mean of its error variances there is least. That variance is one over the sum of the form's
information and the population's precision.
"""

from collections.abc import Iterator

import numpy as np

from pybjme._assessment.item_information import information_about_eta
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import Marks


def targeted_forms(
    parameters: Parameters, k: int, theta: Floats, forced: Marks, allowed: Marks, longest: int
) -> Iterator[tuple[Marks, Floats]]:
    """Yield the best form of each length up to `longest`, as a mask (n,) with its information (M,).

    `parameters` has the scale's items, and factor k takes the values `theta` (M,). The first form
    is the `forced` items, if any. Each further length adds the best `allowed` item, and then makes
    the best swap of one item for another until none helps.
    """
    slopes, facets = parameters.loadings[:, k], parameters.loadings[:, parameters.n_dense :]
    weights = information_about_eta(parameters, np.outer(theta, slopes), facets)
    precision = 1 / parameters.covariance[k, k]
    facet_slopes, in_facet = facets.sum(axis=1), facets != 0

    def informations(form: Marks) -> tuple[Floats, Floats]:
        """The form's information (M,), and what it would be with each further item (M, n).

        A facet is unknown, so its items lose what it could explain as well as the factor.
        """
        shared, of_facet = (weights * form * slopes) @ facets, 1 + (weights * form) @ facets**2
        losses = shared**2 / of_facet
        total = (weights * form) @ slopes**2 - losses.sum(axis=1)
        new_losses = (shared @ in_facet.T + weights * slopes * facet_slopes) ** 2 / (
            1 + (of_facet - 1) @ in_facet.T + weights * facet_slopes**2
        )
        return total, total[:, None] + weights * slopes**2 - new_losses + losses @ in_facet.T

    def best_addition(form: Marks) -> tuple[float, int]:
        """The least mean error variance that one more item gives the form, and that item."""
        variances = (1 / (informations(form)[1] + precision)).mean(axis=0)
        variances[form | ~allowed] = np.inf
        return float(variances.min()), int(variances.argmin())

    form, items = forced.copy(), np.arange(len(forced))
    if forced.any():
        yield form.copy(), informations(form)[0]
    for _ in range(longest - forced.sum()):
        variance, added = best_addition(form)
        form[added] = True
        while True:
            swaps = [(*best_addition(form & (items != j)), j) for j in items[form & ~forced]]
            least, added, removed = min(swaps)
            if least > variance * (1 - 1e-9):
                break
            form[removed], form[added], variance = False, True, least
        yield form.copy(), informations(form)[0]
