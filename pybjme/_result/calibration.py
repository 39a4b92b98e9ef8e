"""A fit's items as a `Calibration`, and the sampling errors of their parameters.

There are J items, each with D values: its slopes on all factors, and then its row of intercepts.
P counts the estimated parameters.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._bank.calibration import Calibration
from pybjme._bank.extending import extended
from pybjme._errors import InputError
from pybjme._integration.uncertainty import Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.chain import item_numbers
from pybjme._model.parameters import Parameters
from pybjme._model.vector import slope_signs
from pybjme._result.record import Record
from pybjme._result.results import Results


def reference_model(record: Record) -> Parameters:
    """The reference group's items and population, whatever anyone's covariates are.

    With fixed items the population is their bank's, so that the same answers keep their score.
    """
    parameters = record.parameters
    if parameters.n_groups > 1 or parameters.observed is not None:
        parameters = parameters.of_group(0).with_observed(None)
    return parameters if record.bank is None else record.bank.in_population(parameters)


def plain_calibration(record: Record) -> Calibration:
    """The reference group's items and population, without the items' sampling covariances."""
    model = reference_model(record).with_observed(None)
    parameters = replace(model, shares=np.zeros((1, 0)))
    return Calibration(record.codebook, record.factors, record.facets, parameters)


def whole_calibration(results: Results, with_errors: bool = True) -> Calibration:
    """The bank of a fit: its items and, with `fixed`, all others of the bank that it was given.

    `with_errors`, the estimated items have their sampling covariances, if the fit has any.
    """
    record = results.record
    calibration = plain_calibration(record)
    if with_errors and record.method == "refined":
        with suppress(InputError):  # the model is too large for them, or was saved without them
            uncertainty = results.post.get("standard_errors")
            covariances = item_covariances(record, uncertainty, given_others=True)
            calibration = replace(calibration, item_covariances=covariances)
    return calibration if record.bank is None else extended(record.bank, calibration)


def item_covariances(record: Record, uncertainty: Uncertainty, given_others: bool) -> Floats:
    """The sampling covariance of each item's values, shape (J, D, D).

    It is the item's block of the estimates' covariance or, if `given_others`, the inverse of its
    block of that matrix's inverse. It is zero for what was not estimated, and NaN for what is not
    identified. Where only the correlations within the items are kept, it is the item's block in
    either case. Correlations that are not kept count as zero.
    """
    numbers = item_numbers(record.numbering)
    errors = record.by_number(uncertainty.errors)
    is_known = ~np.isnan(errors)
    # Tied slopes share only their absolute value.
    signs = np.ones(numbers.shape)
    signs[:, : record.parameters.n_factors] = slope_signs(record.parameters, record.numbering)
    signed_errors = np.append(errors, 0)[numbers] * signs  # the number −1 reads the zero

    correlations = (numbers[:, :, None] == numbers[:, None]).astype(float)
    if uncertainty.within_items is not None:
        correlations = uncertainty.within_items.astype(np.float64)
    if uncertainty.correlations is not None and is_known.any():
        matrix = uncertainty.correlations[np.ix_(is_known, is_known)].astype(np.float64)
        if given_others:
            matrix = _inverse(matrix)
        places = np.append(np.where(is_known, is_known.cumsum() - 1, -1), -1)[numbers]
        for j, item_places in enumerate(places):
            has_place = item_places >= 0
            distinct, repeated = np.unique(item_places[has_place], return_inverse=True)
            block = matrix[np.ix_(distinct, distinct)]
            if given_others:
                block = np.linalg.inv(block)
            correlations[j][np.ix_(has_place, has_place)] = block[np.ix_(repeated, repeated)]
    covariances = correlations * signed_errors[:, :, None] * signed_errors[:, None]
    is_estimated: NDArray[np.bool_] = numbers >= 0
    return np.where(is_estimated[:, :, None] & is_estimated[:, None], covariances, 0)


def _inverse(correlations: Floats) -> Floats:
    """Invert the estimates' correlations (P, P), which were kept in single precision.

    Eigenvalues are raised to the size of that rounding. A survey with fewer clusters than
    parameters has some that are zero.
    """
    rounding = np.finfo(np.float32).eps
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlations)  # fails unless all eigenvalues are positive
        inverse = np.linalg.inv(correlations)
        # The norms bound the extreme eigenvalues, so none would be raised, and this is far quicker.
        if rounding * np.linalg.norm(correlations, 1) * np.linalg.norm(inverse, 1) < 1:
            return inverse
    values, vectors = np.linalg.eigh(correlations)
    return (vectors / np.maximum(values, rounding * values[-1])) @ vectors.T
