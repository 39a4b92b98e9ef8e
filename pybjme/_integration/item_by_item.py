"""The estimates' variances in a test that is too long for one information matrix.

There are J items with at most D parameters each. The P estimated parameters are numbered by a
`numbering`, which has an array for each parameter block, with −1 for what is not estimated. N is
the sample's summed weight.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.passes import typical_posterior_covariance
from pybjme._engine.sample import Sample
from pybjme._integration.correlation_prior import covariance_of_correlations
from pybjme._integration.inverses import inverse_with_nan
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import item_numbers
from pybjme._model.normal import outer_products
from pybjme._model.parameters import Parameters
from pybjme._model.vector import count_parameters


def variances_item_by_item(
    by_item: Floats, sample: Sample, parameters: Parameters, numbering: Blocks
) -> tuple[Floats, NDArray[np.float32]]:
    """The variances (P,) in a test that is too long for one matrix, and each item's correlations.

    `by_item` (J, D, D) is each item's information, with its estimated parameters first. Its inverse
    holds the other items fixed, and with them the factors' origin and unit, so the variance that
    those cause is added. In such a test they, and the correlations, are as uncertain as the moments
    of θ seen with a typical respondent's error. Parameters of any other kind are left at NaN.
    """
    prior = parameters.covariance
    posterior = typical_posterior_covariance(sample, parameters)
    loadings = parameters.loadings
    both_in_use = np.outer(parameters.in_use, parameters.in_use)
    # Σ (Σ − V)⁻¹ Σ is the covariance of θ plus the error of its unshrunken estimate.
    moments = prior @ np.linalg.pinv((prior - posterior) * both_in_use) @ prior
    # N times the variance that the origin gives to each item's η, and the unit to each slope.
    from_origin = ((loadings @ moments) * loadings).sum(axis=1, keepdims=True)
    from_unit = (loadings * moments.diagonal() / prior.diagonal()) ** 2 / 2
    # The origin moves all of an item's intercepts at once.
    by_origin = np.hstack([0 * loadings, np.sqrt(from_origin) * parameters.kinds.eta_multiples])
    covariances = outer_products(by_origin) / sample.size
    slopes = np.arange(loadings.shape[1])
    covariances[:, slopes, slopes] += from_unit / sample.size

    variances = np.full(count_parameters(numbering) + 1, np.nan)  # the last takes the number −1
    all_numbers = item_numbers(numbering)
    n_sharing = np.bincount(all_numbers[all_numbers >= 0])
    for numbers, item_information, block in zip(all_numbers, by_item, covariances, strict=True):
        is_estimated = numbers >= 0
        estimated = numbers[is_estimated]
        within_item = inverse_with_nan(item_information[: len(estimated), : len(estimated)])
        # A tied slope is nothing but its factor's unit.
        is_untied = n_sharing[estimated] == 1
        block[np.ix_(is_estimated, is_estimated)] += within_item * np.outer(is_untied, is_untied)
        variances[estimated] = block.diagonal()[is_estimated]
    k, m = np.ogrid[: len(prior), : len(prior)]
    correlation_variances = covariance_of_correlations(prior, moments, (k, m), (k, m))
    variances[numbering["covariances"][0]] = correlation_variances / sample.size
    return variances[:-1], item_correlations(covariances, all_numbers)


def item_correlations(covariances: Floats, numbers: NDArray[np.intp]) -> NDArray[np.float32]:
    """The items' `covariances` (J, D, D) as correlations, with zeros where `numbers` are −1."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    scales = np.where((numbers >= 0) & (variances > 0), variances, np.inf) ** -0.5
    return np.nan_to_num(covariances * outer_products(scales)).astype(np.float32)
