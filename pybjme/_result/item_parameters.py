"""The attributes of a fit that give its items in the usual metric of slopes and difficulties."""

import numpy as np
import pandas as pd

from pybjme._bank.calibration import transformed
from pybjme._bank.metric import difficulty_jacobians
from pybjme._bank.writing import in_columns, item_table
from pybjme._errors import FitWarning, warn
from pybjme._result.calibration import item_covariances, plain_calibration
from pybjme._result.estimates import Estimates


class ItemParameters(Estimates):
    """A part of `Fit`. With groups, its figures are those of the reference group."""

    @property
    def item_parameters(self) -> pd.DataFrame:
        """Each item's slope `a` and difficulties `b1`, `b2`, …, in the logistic metric; J rows.

        A graded item has logit P(above category c) = a (θ − b_c), and a partial credit item has
        those log odds for a category against the one below. With guessing there is a column `c`,
        and P(right) = c + (1 − c) / (1 + exp(−a (θ − b1))); c is 0 for the other items. With
        several factors there is a slope `a_<factor>` for each, and a stands for their length, with
        the sign of the largest.

        Further columns appear where the fit needs them, so that `item_bank` reads the table back:
        the slopes `acquiescence` and `facet_<name>`, `item_type` if any is partial credit, and
        intercepts `d1`, `d2`, … for the items that have no difficulties. Those are the items
        without a slope, and partial credit items with a category that nobody chose.
        """
        return item_table(plain_calibration(self._record))

    @property
    def item_parameters_se(self) -> pd.DataFrame:
        """Standard errors of the numbers in `item_parameters`; see `loadings_se`.

        Those of the difficulties come from each item's covariances by the delta method. A fit that
        has not kept those gives NaN, with a warning.
        """
        record = self._record
        calibration = plain_calibration(record)
        parameters, k = calibration.parameters, len(record.factors)
        uncertainty = self._errors("loadings", "intercepts")
        covariances = item_covariances(record, uncertainty, given_others=False)
        errors = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
        slope_errors, intercept_errors = np.split(errors, [parameters.n_factors], axis=1)

        shown = np.r_[:k, parameters.n_factors : errors.shape[1]]
        jacobians = difficulty_jacobians(
            parameters.kinds, parameters.loadings[:, :k], parameters.intercepts
        )
        variances = transformed(covariances[:, shown[:, None], shown], jacobians)
        difficulty_errors = np.sqrt(np.abs(variances.diagonal(axis1=1, axis2=2)))
        if uncertainty.correlations is None and uncertainty.within_items is None:
            n_sources = ((jacobians != 0) & (errors[:, None, shown] > 0)).sum(axis=2)
            if (n_sources > 1).any():
                difficulty_errors[n_sources > 1] = np.nan
                warn(
                    "The difficulties' standard errors are NaN, because they need vcov, which this "
                    "fit does not keep. Use those of the intercepts.",
                    FitWarning,
                )
        c = parameters.asymptotes
        logit_errors = np.where(parameters.kinds.is_asymptote, intercept_errors, 0).sum(axis=1)
        return in_columns(
            calibration,
            np.where(parameters.loadings == 0, np.nan, slope_errors),
            difficulty_errors,
            np.where(parameters.kinds.is_estimated, intercept_errors, np.nan),
            np.where(parameters.kinds.has_guessing, logit_errors * c * (1 - c), np.nan),
        )
