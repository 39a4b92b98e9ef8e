"""The table of all estimated parameters, and their standard errors.

The parameters come in named blocks, such as "loadings". `record.numbering` gives each entry of a
block its position in the vector of estimated parameters, or −1 if it is not estimated; entries that
are held equal share a number. G counts the groups and K the factors. Adding `0 * x` to an array
copies the NaN of x into it.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pybjme._errors import FitWarning, InputError, warn
from pybjme._integration.uncertainty import Uncertainty
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import BLOCKS, FACTOR_BLOCKS
from pybjme._model.table import TIED
from pybjme._naming import intercept_names
from pybjme._result.record import Record
from pybjme._result.results import Attributes
from pybjme._wording import DEFAULT_METHOD, arg

_LABELS = ["parameter", "item", "factor", "factor_2", "term", "group"]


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
    if len(record.factors) == 1:
        return "Look for items that nearly repeat each other, and merge any very small groups."
    return f"Fit fewer factors, or fix more zeros with {arg.pattern} or {arg.min_loading}."


def place_labels(record: Record) -> list[tuple[str, Hashable, Hashable]]:
    """The labels (kind, factor, intercept) of the places on the last axis of the block "dif".

    A group can change an item's "slope" on each factor, shift all its intercepts together
    ("intercept"), or change one of them ("threshold"), in that order. A label that does not apply
    is None.
    """
    parameters, factors = record.parameters, record.all_factors
    return [
        *(("slope", factor, None) for factor in factors),
        ("intercept", None, None),
        *(("threshold", None, term) for term in intercept_names(parameters.intercepts.shape[1])),
    ]


def _is_in_all_groups(mask: np.ndarray) -> bool:
    """Whether a mask whose first axis is the group has a true entry in every group."""
    return bool(mask.reshape(len(mask), -1).any(axis=1).all())


def is_regressed(record: Record) -> np.ndarray:
    """Whether each of the model's variables has a predictor in any group."""
    table = record.table
    predictors = np.hstack([table.in_any_group("paths"), table.in_any_group("regression").T])
    return predictors.sum(axis=1) > 0


def _covariance_kind(record: Record, group: int, first: int, second: int) -> str:
    """What `Fit.parameters` calls the entry of the block "covariances" for two variables.

    The diagonal holds variances, and a regressed outcome's is called total, lest it be taken for
    the residual's. In a model without structure, a pair has a correlation in the
    reference group and a covariance in the others. With structure, it has a residual covariance if
    either variable loads on a second-order factor, a residual correlation if either is regressed,
    and otherwise a correlation.
    """
    table, pair = record.table, [first, second]
    if first == second:
        is_outcome = first >= table.n_variables - table.n_outcomes
        return "total_variance" if is_outcome and is_regressed(record)[first] else "variance"
    if not table.is_structured:
        return "covariance" if group else "correlation"
    if table.is_present("second_order")[group, pair].any():
        return "residual_covariance"
    has_predictor = table.is_present("paths")[group, pair].any()
    if table.has_regressions or table.banked.any():
        has_predictor |= table.is_present("regression")[group][:, pair].any()
    return "residual_correlation" if has_predictor else "correlation"


def parameter_labels(record: Record) -> pd.DataFrame:
    """A table that says what each estimated parameter is, in the order of their numbers.

    Its columns are `parameter`, `item`, `factor`, `factor_2`, `term` and `group`, with None where
    one does not apply. The index joins them in a name such as "slope[item3, F1]". A parameter that
    several entries share is labelled after the first of them.
    """
    axes = _axis_labels(record)
    kinds, _, terms = zip(*place_labels(record), strict=True)
    rows: list[dict[str, Hashable]] = []
    for block, numbers in record.numbering.items():
        distinct, firsts, counts = np.unique(numbers, return_index=True, return_counts=True)
        # A label can give a block a number that an earlier one has.
        is_new = distinct >= len(rows)
        for first, n_entries in zip(firsts[is_new], counts[is_new], strict=True):
            place = np.unravel_index(first, numbers.shape)
            row = _entry_labels(block, place, axes)
            row |= _labels_if_shared(record, block, place, n_entries, row["factor"])
            if block == "covariances":
                row["parameter"] = _covariance_kind(record, *map(int, place))
            elif block == "intercepts" and record.parameters.kinds.is_asymptote[place]:
                row |= {"parameter": "guessing", "term": None}
            elif block == "paths":
                row |= {"factor_2": None, "term": row["factor_2"]}
            elif block == "dif":
                row["parameter"] = f"dif_{kinds[place[2]]}"
                row["term"] = terms[place[2]]
            rows.append(row)
    index = [
        f"{kind}[{', '.join(str(label) for label in labels if label is not None)}]"
        for kind, *labels in map(dict.values, rows)
    ]
    return pd.DataFrame(rows, pd.Index(index, name="name"), _LABELS, dtype=object)


def _axis_labels(record: Record) -> dict[str, tuple[str, Any]]:
    """For each kind of axis of a block: the column that names a position on it, and the names."""
    parameters = record.parameters
    factors = [factor for _, factor, _ in place_labels(record)]
    answers = range(1, parameters.shares.shape[1])
    return {
        "item": ("item", record.codebook.items),
        "threshold": ("term", intercept_names(parameters.intercepts.shape[1])),
        "factor": ("factor", factors),
        "place": ("factor", factors),
        "group": ("group", record.grouping.groups.labels if record.grouping else [None]),
        "variable": ("factor", record.variables),
        "covariate": ("term", record.terms.names if record.terms else None),
        "class": ("term", ["random", *(f"answer {c} throughout" for c in answers)]),
    }


def _entry_labels(
    block: str, place: tuple[Any, ...], axes: dict[str, tuple[str, Any]]
) -> dict[str, Hashable]:
    """The row of labels for the entry of a block at the index `place`.

    `axes` gives each kind of axis its column and its names. A second factor goes into the column
    "factor_2", and the columns that no axis fills are None.
    """
    row: dict[str, Hashable] = dict.fromkeys(_LABELS)
    row["parameter"] = BLOCKS[block].label
    for axis, position in zip(BLOCKS[block].axes, place, strict=True):
        column, names = axes[axis]
        if column == "factor" and row["factor"] is not None:
            column = "factor_2"
        row[column] = names[position]
    return row


def _labels_if_shared(
    record: Record, block: str, place: tuple[Any, ...], n_entries: int, factor: Hashable
) -> dict[str, Hashable]:
    """The labels to replace if several items or groups share the parameter at `place` of a block.

    Equal slopes are named by the model's label and by no item. A parameter of all items, or of all
    groups, names none of them. `n_entries` entries of the block hold the parameter, and `factor` is
    the one that it belongs to.
    """
    table, numbers = record.table, record.numbering[block]
    label = table.shared_labels[block][place]
    if block == "loadings" and table.named and label and n_entries > 1 and not record.layout:
        return {"item": None, "term": table.named.labels[label - 1].name}
    if table.statuses[block][place] == TIED and factor not in record.facets:
        # A tied one is that of all items or all groups. That of a pair is its first item's.
        return {BLOCKS[block].axes[0]: None}
    if label and block in FACTOR_BLOCKS and _is_in_all_groups(numbers == numbers[place]):
        return {"group": None}
    return {}
