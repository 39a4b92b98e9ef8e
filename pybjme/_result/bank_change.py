"""Each respondent's change on a bank's scale, for N respondents, T waves and K factors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pybjme._bank.calibration import Calibration
from pybjme._control import Control
from pybjme._errors import DataWarning, InputError, warn
from pybjme._responses import Responses
from pybjme._responses.parts import all_codes
from pybjme._result.scoring import estimate_scores
from pybjme._result.waves import change_table
from pybjme._wording import arg, count, listing


def bank_change(calibration: Calibration, responses: Responses, unit: float) -> pd.DataFrame:
    """The table of `Bank.change`, from responses with waves to just the calibration's items.

    The figures are the mean and the standard deviation of the change's posterior, when each wave
    has the bank's population as its prior. They are multiplied by the reporting scale's `unit`.
    """
    occasions = responses.occasions
    assert occasions is not None
    if len(occasions.respondent_numbers) == len(occasions.respondents):
        raise InputError(
            f"Nobody has two waves; the data have {listing(occasions.waves)}. Give each person's "
            f"waves under one id in {arg.respondent:name}."
        )
    # With correlated factors, a change in one would pass for a change in the others.
    parameters, k = calibration.parameters, len(calibration.factors)
    variances = np.diag(parameters.covariance.diagonal())
    parameters = parameters.with_covariance(variances, parameters.prior.means[0])
    scores = estimate_scores(parameters, replace(responses, occasions=None), "eap", Control())[0]

    shape = (len(occasions.respondents), len(occasions.waves), k)
    means, errors = np.full((2, *shape), np.nan)
    places = occasions.respondent_numbers, occasions.wave_numbers
    is_measured = (all_codes(responses.parts) > 0) @ (parameters.loadings[:, :k] != 0)
    means[places] = np.where(is_measured, scores.means[:, :k], np.nan)
    errors[places] = scores.errors[:, :k]

    firsts = (~np.isnan(means)).argmax(axis=1, keepdims=True)
    changes = means - np.take_along_axis(means, firsts, axis=1)
    np.put_along_axis(changes, firsts, np.nan, axis=1)
    errors = np.hypot(errors, np.take_along_axis(errors, firsts, axis=1))
    if (is_absent := np.isnan(changes).all(axis=(1, 2))).any():
        warn(
            f"There is no change for {count(int(is_absent.sum()), 'respondent')} without answers "
            f"at two waves: {listing(occasions.respondents[is_absent], 6)}.",
            DataWarning,
        )
    factors = pd.Index(calibration.factors, tupleize_cols=False)
    return change_table(unit * changes, unit * errors, occasions, factors)
