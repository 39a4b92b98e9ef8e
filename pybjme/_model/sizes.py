"""The usual size of each parameter, for computations that must not depend on a variable's unit."""

import numpy as np

from pybjme._model.blocks import Blocks
from pybjme._model.normal import diagonals
from pybjme._model.parameters import Parameters


def usual_sizes(parameters: Parameters) -> Blocks:
    """What each parameter would be if it were one with all observed variables standardised.

    That is one for the parameters of items and factors. The variance of an income is far larger.
    """
    factors = parameters.factors
    sizes = {name: np.ones(values.shape) for name, values in parameters.blocks.items()}
    if factors.observed is None:
        return sizes
    variances = diagonals(factors.observed.covariances).mean(axis=0)
    deviations = np.sqrt(np.maximum(variances, 1e-100))
    of_covariates, of_variables = deviations[: factors.n_covariates], np.ones(factors.n_variables)
    of_variables[factors.n_variables - factors.n_outcomes :] = deviations[factors.n_covariates :]
    sizes["means"] *= of_variables
    sizes["covariances"] *= np.where(np.eye(len(of_variables)), of_variables**2, 1)
    sizes["regression"] *= of_variables / of_covariates[:, None]
    sizes["paths"] *= of_variables[:, None] / of_variables
    return sizes
