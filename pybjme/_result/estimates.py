"""The table of all estimated parameters, and their standard errors.

The parameters come in named blocks, such as "loadings". `record.numbering` gives each entry of a
block its position in the vector of estimated parameters, or −1 if it is not estimated; entries that
are held equal share a number. G counts the groups and K the factors. Adding `0 * x` to an array
copies the NaN of x into it.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from pybjme._errors import FitWarning, InputError, warn
from pybjme._integration.uncertainty import Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import BLOCKS
from pybjme._result.parameter_labels import parameter_labels
from pybjme._result.record import Record
from pybjme._result.results import Attributes
from pybjme._wording import DEFAULT_METHOD, arg


class Estimates(Attributes):
    """The attributes of `Fit` that list all parameters, and its access to their standard errors."""

    @property
    def parameters(self) -> pd.DataFrame:
        """One row for each estimated parameter, with its `estimate` and `se`. Computed on use.

        `parameter` is "slope", "intercept", "guessing", "correlation", a group's "mean", "variance"
        or "covariance", "dif_slope", "dif_intercept", "dif_threshold", "careless_share",
        "regression", "second_order", "residual_covariance", "residual_correlation" or a regressed
        outcome's "total_variance". `item`,
        `factor`, `factor_2`, `term` and `group` say which one it is, and are None where they do not
        apply. The index joins them in one name. There are `n_parameters` rows, so what is zero or
        fixed has none. Equal slopes have one row, whose `term` is their label, and other equal
        parameters have that of the first of them.

        Unlike lavaan's, the mean and the variance of a regressed variable include what its
        predictors explain. Its residual variance is its variance times 1 − `r_squared`.
        """
        record = self._record
        errors_by_block = self._errors(*BLOCKS).errors
        estimates = record.by_number(record.estimates)
        errors = record.by_number(errors_by_block) * _derivatives(record) + 0 * estimates
        estimates[record.asymptote_numbers] = expit(estimates[record.asymptote_numbers])
        return parameter_labels(record).assign(estimate=estimates, se=errors)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `parameters`, in the same order. Computed on use.

        Raises
        ------
        InputError
            If there are more than 3,000 parameters, or the fit is a joint one.
        """
        record = self._record
        most = record.control.joint_information_up_to
        if record.method != "refined":
            raise InputError(f"A joint mode has no vcov. Use {DEFAULT_METHOD} to get it.")
        if record.n_parameters > most:
            raise InputError(
                f"vcov is too large: the model has {record.n_parameters:,} parameters, and the "
                f"matrix is kept for at most {most:,}. `parameters` has their standard errors."
            )
        if (correlations := self._post.get("standard_errors").correlations) is None:
            raise InputError("This fit was saved without its vcov. Fit the data again to get it.")
        errors = record.by_number(self._errors(*BLOCKS).errors) * _derivatives(record)
        names = parameter_labels(record).index
        return pd.DataFrame(correlations * np.outer(errors, errors), names, names, copy=False)

    def _covariance_of(self, numbers: np.ndarray) -> Floats:
        """The covariance of the estimates with these `numbers`; NaN where it is not known."""
        uncertainty = self._errors()
        if uncertainty.correlations is None:
            warn(
                "Some standard errors are NaN, because this fit does not keep its vcov.", FitWarning
            )
            return np.full((len(numbers), len(numbers)), np.nan)
        errors = self._record.by_number(uncertainty.errors)[numbers]
        return uncertainty.correlations[np.ix_(numbers, numbers)] * np.outer(errors, errors)

    def _errors_or_zero(self, block: str) -> Floats:
        """The standard errors of the block "dif", "means" or "covariances", as users see it.

        They are zero for what is fixed and NaN for what is not identified. Those of the means (G,
        K) and covariances (G, K, K) are the factors', as in `Record.shown`. Figures that follow
        from other parameters get the errors of the delta method.
        """
        record = self._record
        uncertainty = self._errors(block)
        errors = np.where(record.numbering[block] < 0, 0, uncertainty.errors[block])
        derived = uncertainty.derived or {}  # by the delta method
        if block == "dif":
            return np.where(record.table.by_group, derived.get("dif", np.nan), errors)
        if block == "means":
            return errors[:, : record.parameters.n_factors] + 0 * record.shown[block]
        # In a structured model the block holds residual covariances, whose errors will not do.
        fallback = np.nan if record.table.is_structured else errors
        return derived.get("covariances", fallback) + 0 * record.shown[block]

    def _errors(self, *blocks: str, columns: int | None = None) -> Uncertainty:
        """The standard errors of all blocks, with a warning if an estimate in `blocks` lacks one.

        They are all NaN in a joint fit, and if they cannot be computed. A caller that shows only
        the first `columns` of a block is not warned of the others.
        """
        record = self._record
        uncertainty = Uncertainty.unknown(record.parameters)
        reason = f"a joint mode has no standard errors. Use {DEFAULT_METHOD} to get them."
        try:
            if record.method == "refined":
                uncertainty = self._post.get("standard_errors")
                if uncertainty.is_whole:
                    advice = _identification_advice(record)
                    reason = f"the data and the zeros do not pin those parameters down. {advice}"
                else:
                    reason = (
                        "the release that saved this fit did not keep them. Fit the data again."
                    )
        except InputError as error:  # the estimates are still wanted
            reason = "they cannot be computed. " + error.advice
        for name in blocks:
            has_estimate = (record.numbering[name] >= 0) & ~np.isnan(record.estimates[name])
            lacks_error = has_estimate & np.isnan(uncertainty.errors[name])
            if lacks_error[..., :columns].any():
                warn("Some standard errors are NaN, because " + reason, FitWarning)
                break
        return uncertainty


def _derivatives(record: Record) -> Floats:
    """The derivative of each parameter as it is shown in the one that was estimated.

    That is c (1 − c) for a lower asymptote c, whose logit was estimated, and otherwise one.
    """
    numbers = record.asymptote_numbers
    c = expit(record.by_number(record.parameters.blocks)[numbers])
    derivatives = np.ones(record.n_parameters)
    derivatives[numbers] = c * (1 - c)
    return derivatives


def _identification_advice(record: Record) -> str:
    """What a warning advises the user to do about parameters that are not identified."""
    if len(record.factors) == 1 or record.stated_by:
        return "Look for items that nearly repeat each other, and merge any very small groups."
    return f"Fit fewer factors, or fix more zeros with {arg.pattern} or {arg.min_loading}."
