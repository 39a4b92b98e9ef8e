"""The usual size of each parameter, for computations that must not depend on a variable's unit."""

import numpy as np

from pybjme._model.blocks import Blocks
from pybjme._model.normal import diagonals
from pybjme._model.parameters import Parameters


def usual_sizes(parameters: Parameters) -> Blocks:
    """The natural unit of each parameter, as an array for each block.

    It is the value that the parameter would have if it were 1 with all observed variables
    standardised. That is 1 for the parameters of items and factors. For an outcome's mean it is the
    outcome's standard deviation, for its variance the square of that, and for a regression
    coefficient the ratio of the response's standard deviation to the predictor's. The variance of
    an income, for example, is far larger than 1. The groups' variances are averaged.
    """
    factors = parameters.factors
    sizes = {name: np.ones(values.shape) for name, values in parameters.blocks.items()}
    if factors.observed is None:
        return sizes
    variances = diagonals(factors.observed.covariances).mean(axis=0)
    deviations = np.sqrt(np.maximum(variances, 1e-100))
    covariate_units = deviations[: factors.n_covariates]
    variable_units = np.ones(factors.n_variables)
    first_outcome = factors.n_variables - factors.n_outcomes
    variable_units[first_outcome:] = deviations[factors.n_covariates :]

    sizes["means"] *= variable_units
    # The entries off the diagonal are standardised already.
    sizes["covariances"] *= np.where(np.eye(len(variable_units)), variable_units**2, 1)
    sizes["regression"] *= variable_units / covariate_units[:, None]
    sizes["paths"] *= variable_units[:, None] / variable_units
    return sizes
