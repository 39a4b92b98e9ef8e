"""Each respondent's change on a bank's scale, for N respondents, T waves and K factors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pybjme._assessment.change import changes_since_baseline
from pybjme._bank.calibration import Calibration
from pybjme._control import Control
from pybjme._errors import DataWarning, InputError, warn
from pybjme._model.table import Marks
from pybjme._responses import Responses
from pybjme._responses.parts import all_codes
from pybjme._result.change import about_lost_rows, change_table
from pybjme._result.scoring import estimate_scores
from pybjme._wording import arg, listing


def bank_change(
    calibration: Calibration, responses: Responses, is_own: Marks, is_wanted: Marks, unit: float
) -> pd.DataFrame:
    """The table of `Bank.change`, from responses with waves to just the calibration's items.

    The figures are the mean and the standard deviation of the change's posterior, when each wave
    has the bank's population as its prior. They are multiplied by the reporting scale's `unit`.
    `is_own` marks each factor's own items, one of which must be answered for a wave to count.
    Lost rows are warned of only for the factors that `is_wanted` (K,) marks.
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
    centres, variances = parameters.prior.means[0], parameters.covariance.diagonal()
    parameters = parameters.with_covariance(np.diag(variances), centres)
    scores = estimate_scores(parameters, replace(responses, occasions=None), "eap", Control())[0]

    shape = (len(occasions.respondents), len(occasions.waves), k)
    places = occasions.respondent_numbers, occasions.wave_numbers
    n_answered = np.zeros(shape, int)
    n_answered[places] = (all_codes(responses.parts) > 0) @ is_own.astype(np.float32)
    # The scores and their errors are standardised by the population.
    sds = np.sqrt(variances[:k])
    means, errors = np.full((2, *shape), np.nan)
    means[places] = (scores.means[:, :k] - centres[:k]) / sds
    errors[places] = scores.errors[:, :k] / sds

    covariances = errors.swapaxes(1, 2)[..., None] ** 2 * np.eye(shape[1])
    changes = changes_since_baseline(means.swapaxes(1, 2), covariances, n_answered, unit * sds)

    is_measured = n_answered > 0
    factors = pd.Index(calibration.factors, tupleize_cols=False)
    respondents = occasions.respondents
    for message in about_lost_rows(is_measured[..., is_wanted], respondents, factors[is_wanted]):
        warn(message, DataWarning)
    return change_table(changes, is_measured, occasions, factors)
