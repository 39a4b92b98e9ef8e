"""The standard errors of one occasion's parameters, which are some of those of all waves."""

import numpy as np

from pybjme._integration.uncertainty import Uncertainty
from pybjme._model.waves import first_factors
from pybjme._result.record import Record


def occasion_errors(record: Record, whole: Uncertainty) -> Uncertainty:
    """Cut the uncertainty of the `whole` model of a fit over waves down to its `record`."""
    assert record.waves is not None
    layout, of_whole = record.waves.layout, record.waves.whole
    numbering, n_dense = of_whole.numbering, of_whole.parameters.n_dense
    factors = first_factors(layout, of_whole.parameters)
    k = len(factors)

    # For each entry of the occasion's blocks, the number of the whole model's parameter.
    sources = {name: np.full(block.shape, -1) for name, block in record.numbering.items()}
    slopes = numbering["loadings"]
    sources["loadings"] = np.hstack([layout.gathered(slopes[:, :n_dense]), slopes[:, n_dense:]])
    sources["loadings"] = sources["loadings"][layout.firsts]
    sources["intercepts"] = numbering["intercepts"][layout.firsts]
    sources["covariances"][0, :k, :k] = numbering["covariances"][0][np.ix_(factors, factors)]
    numbers = record.by_number(sources).astype(np.intp)

    errors = np.append(of_whole.by_number(whole.errors), np.nan)[numbers]
    correlations = None
    if whole.correlations is not None:
        correlations = whole.correlations[np.ix_(numbers, numbers)]
    result = Uncertainty.of(errors, record.numbering, correlations)
    if whole.derived:
        # With covariates, the parameters are the correlations of what those leave.
        of_pairs = whole.derived["correlations"][np.ix_(factors, factors)]
        result.errors["covariances"][0, :k, :k] = np.where(np.eye(k), np.nan, of_pairs)
    return result._replace(route=whole.route)
