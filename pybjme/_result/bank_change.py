"""Each respondent's change on a bank's scale, for N respondents, T waves and K factors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pybjme._assessment.change import baselines_and_later
from pybjme._bank.calibration import Calibration
from pybjme._control import Control
from pybjme._errors import DataWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._model.table import Marks
from pybjme._responses import Responses
from pybjme._responses.parts import all_codes
from pybjme._result.change import RELIABLE_FROM, about_lost_rows, change_table
from pybjme._result.scoring import estimate_scores
from pybjme._wording import arg, listing

# With guessing a posterior can be wider than the prior. Its answers then count as all but silent.
_LEAST_INFORMATION = 1e-6


def bank_change(
    calibration: Calibration, responses: Responses, is_own: Marks, unit: float
) -> pd.DataFrame:
    """The table of `Bank.change`, from responses with waves to just the calibration's items.

    The figures are the mean and the standard deviation of the change's posterior, when each wave
    has the bank's population as its prior. They are multiplied by the reporting scale's `unit`.
    `is_own` marks each factor's own items, one of which must be answered for a wave to count.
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

    is_measured = n_answered > 0
    baselines, has_row = baselines_and_later(is_measured)
    first_means, first_errors, first_answered = (
        np.take_along_axis(values, baselines, axis=1) for values in (means, errors, n_answered)
    )
    changes = np.where(has_row, means - first_means, np.nan)
    unshrunk = _unshrunk_z(first_means, first_errors, means, errors)
    factors = pd.Index(calibration.factors, tupleize_cols=False)
    for message in about_lost_rows(is_measured, occasions.respondents, factors):
        warn(message, DataWarning)

    change_errors = np.hypot(errors, first_errors)
    table = change_table(
        unit * sds * changes, unit * sds * change_errors, is_measured, occasions, factors
    )
    return table.assign(
        is_reliable=table.is_reliable & ((np.sign(changes) * unshrunk)[has_row] > RELIABLE_FROM),
        n_items_baseline=np.broadcast_to(first_answered, shape)[has_row],
        n_items=n_answered[has_row],
    )


def _unshrunk_z(first_means: Floats, first_errors: Floats, means: Floats, errors: Floats) -> Floats:
    """Wald's z of the change, after the standard normal prior is divided out of both posteriors.

    The prior draws the score of a short form further toward the mean than that of a long one, and
    the difference passes for change. A posterior with the mean m and the variance v leaves a
    likelihood with the information I = 1 / v − 1 and its peak at m / (v I), which has no such pull.
    """
    before, after = (np.maximum(e**-2 - 1, _LEAST_INFORMATION) for e in (first_errors, errors))
    difference = means / (errors**2 * after) - first_means / (first_errors**2 * before)
    return difference / np.sqrt(1 / before + 1 / after)
