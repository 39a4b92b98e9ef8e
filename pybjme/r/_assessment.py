"""Model fit for R, whose fit is a saved one with its responses, or is given them again.

`ACTIONS` holds the functions that R calls by name. Each takes the `responses` that R sent along, or
None, and then the fit and its options. Responses that are given again are checked to be those that
were fitted.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pybjme._api.bank import Bank
from pybjme._api.fit import Fit
from pybjme._assessment.reliability import score_reliabilities
from pybjme._errors import InputError
from pybjme._fitting.survey import with_relative_weights
from pybjme._options import whole_number
from pybjme._responses import Responses
from pybjme._responses.parts import MemoryPart, all_codes
from pybjme._result.catalogue import RESULTS
from pybjme._result.fit import result_of, results_of
from pybjme._result.new_respondents import with_terms
from pybjme._result.over_waves import whole_results
from pybjme._result.record import Record
from pybjme._saving import to_bytes
from pybjme._wording import arg
from pybjme.r._kept import holding, stacked
from pybjme.r._object import r_frame, r_value

_CURE = "Give the data that were fitted, with the same rows in the same order"
ROWS_OF_WAVES = (
    "A fit with waves takes its data again only with one row for each of fit$scores. It needs no "
    "data here, so leave them out."
)
# Scores are computed again to about a ten-thousandth.
_SAME_SCORE = 0.02
# The results that need only the estimates.
_WITHOUT_ANSWERS = ("omega",)


def how_to_get_answers(fit: Fit) -> str:
    """The advice for a fit that does not hold its answers."""
    if fit.waves is None:
        return "Give the data that were fitted."
    return f"With {arg.waves:name} it cannot take them again, so fit the data anew."


def held_responses(fit: Fit) -> Responses:
    """The responses that the fit holds, or an InputError if it has none."""
    if (responses := results_of(fit).post.source.responses) is None:
        raise InputError(f"This fit does not hold the answers. {how_to_get_answers(fit)}")
    return responses


def with_responses(fit: Fit, responses: Responses | None, weights: Any, threads: Any = None) -> Fit:
    """A copy of the fit that holds the fitted responses, so that results can be computed of them.

    They are those that the fit already holds, or else the given `responses` and `weights`. Whatever
    is given is checked, and other data or weights than the fitted ones are refused.
    """
    threads = None if threads is None else whole_number("threads", threads, 1)
    record = results_of(fit).record
    held = results_of(fit).post.source.responses
    if responses is None and weights is None:
        return holding(fit, held_responses(fit), threads)
    if record.waves is not None:
        _check_occasions(held_responses(fit), responses, weights)
        return holding(fit, held_responses(fit), threads)
    if responses is None:
        responses = held_responses(fit)
    elif weights is None:
        weights = responses.weights
    n_rows = len(responses.index)
    if record.settings.get("weights") and weights is None and held is None:
        raise InputError("The fit had weights. Give them again.")
    responses = replace(responses, weights=_checked_weights(record, weights, n_rows))
    if record.method == "published" and record.curve is not None and n_rows > len(record.index):
        responses = _fitted_half(responses, record.index)
    if len(responses.index) != len(record.index):
        raise InputError(
            f"The data have {n_rows:,} rows and the fit {len(record.index):,}. {_CURE}."
        )
    if held is None:
        return holding(fit, _as_fitted(fit, responses), threads)
    _refuse_other_answers(responses, held)
    if responses.weights is not None and not np.allclose(
        responses.weights, np.asarray(held.weights)
    ):
        raise InputError("These are not the weights that were fitted. Leave them out.")
    return holding(fit, held, threads)


def _check_occasions(held: Responses, given: Responses | None, weights: Any) -> None:
    """Refuse weights for a fit over waves, and data whose rows are not those that it holds."""
    if given is None or weights is not None or given.weights is not None:
        raise InputError(f"A fit with {arg.waves:name} holds any weights. Leave them out.")
    if len(given.index) != len(held.index):
        raise InputError(f"The data have {len(given.index):,} rows. {ROWS_OF_WAVES}")
    _refuse_other_answers(given, held)


def _refuse_other_answers(given: Responses, held: Responses) -> None:
    """Refuse the first row in which two sets of responses of one shape differ."""
    differences = csr_array(stacked(given)) - csr_array(stacked(held))
    _refuse_other_rows(abs(differences).sum(axis=1) > 0)


def _checked_weights(record: Record, weights: Any, n_rows: int) -> np.ndarray | None:
    """Any frequency weights from R as floats, one for each of the `n_rows` that were read.

    Weights for the whole of the data lose the rows that the fit dropped. An InputError is raised
    if the fit had no such weights, or if their number is wrong.
    """
    if weights is None:
        return None
    if not record.settings.get("weights"):
        cure = "It holds those of its survey, so leave" if record.survey else "Leave"
        raise InputError(f"The fit had no frequency weights. {cure} them out.")
    kept = record.kept
    if kept is not None and np.shape(weights) == kept.shape:
        weights = np.asarray(weights)[kept]
    weights = np.atleast_1d(weights)
    if weights.shape != (n_rows,):
        raise InputError(f"Give a weight for each of the {n_rows:,} rows, not {len(weights):,}.")
    return np.asarray(weights, float)


def _refuse_other_rows(differs: Any) -> None:
    """Raise an InputError that names the first row in the mask `differs`, counted from 1."""
    if differs.any():
        raise InputError(f"Row {differs.argmax() + 1:,} is not the one that was fitted. {_CURE}.")


def _as_fitted(fit: Fit, responses: Responses) -> Responses:
    """Responses for a fit that holds none, completed with its groups, terms and survey.

    They cannot be compared with the fitted ones, so they are checked in two other ways. In a
    refined fit they must give the saved scores, and any frequency weights must give the saved
    reliability and sample size. In a survey the weights are scaled to sum to the effective size, as
    in the fit.
    """
    record = results_of(fit).record
    if record.grouping is not None:
        responses = replace(responses, groups=record.grouping.groups)
    responses = with_terms(record, replace(responses, survey=record.survey))
    if record.method == "refined":
        rescored = fit.score(responses)[fit.scores.columns]
        _refuse_other_rows(
            np.abs(rescored.to_numpy() - fit.scores.to_numpy()).max(axis=1) > _SAME_SCORE
        )
    if record.survey is not None:
        relative = np.asarray(with_relative_weights(responses).weights)
        return replace(
            responses, weights=relative * record.size / relative[record.scores.answered].sum()
        )
    if (weights := responses.weights) is not None:
        reliability = score_reliabilities(record.scores, weights)[: len(record.reliability)]
        is_same = np.allclose(reliability, record.reliability, equal_nan=True)
        if not (is_same and np.isclose(weights @ record.scores.answered, record.size, rtol=1e-4)):
            raise InputError("These are not the weights that were fitted. Give those.")
    return responses


def _fitted_half(responses: Responses, index: pd.Index) -> Responses:
    """The rows of the responses that have the labels `index`.

    The published protocol tunes the penalty on one half of the respondents, and fits the other.
    """
    rows = responses.index.get_indexer(index) if responses.index.is_unique else np.array([-1])
    if rows.min() < 0:
        raise InputError(f"The rows' names do not show which half was fitted. {_CURE}.")
    weights = None if responses.weights is None else responses.weights[rows]
    parts = (MemoryPart(all_codes(responses.parts)[rows]),)
    return Responses(responses.codebook, parts, index, weights=weights)


def _result(name: str, responses: Responses | None, fit: Fit, weights: Any = None) -> Any:
    """The result `name` of `RESULTS` as a value for R, computed from the fitted responses."""
    # A fit that was read from a saved file has its results, and no responses.
    is_at_hand = name in _WITHOUT_ANSWERS or name in whole_results(results_of(fit)).post.known
    if responses is not None or weights is not None or not is_at_hand:
        fit = with_responses(fit, responses, weights)
    return r_value(result_of(fit, name), RESULTS[name])


def _stability(
    responses: Responses | None, fit: Fit, weights: Any = None, threads: Any = None, **options: Any
) -> dict[str, Any]:
    """The fields of `Fit.stability` as a list for R, with its printed form as `text`.

    `model` is the saved fit with these resamples, for its report, and `slopes` tell whose it is.
    """
    if fit.waves is None:  # any other is refused below, whatever it holds
        fit = with_responses(fit, responses, weights, threads)
    stability = fit.stability(**options)
    content = {field.name: getattr(stability, field.name) for field in fields(stability)}
    content |= {"model": to_bytes(fit, for_r=True), "slopes": fit.loadings}
    return content | {"doubtful": r_frame(stability.doubtful), "text": repr(stability)}


def _information(_: None, fit: Fit | Bank, theta: Any, by_item: bool, **scale: Any) -> pd.DataFrame:
    """The information with labels that R can hold: θ as text, and columns such as `F1.item3`."""
    table = fit.information(theta, by_item=by_item, **scale)
    if table.index.name == "theta":
        table = table.set_axis([f"{value:g}" for value in table.index])
    return with_dotted_columns(table) if by_item else table


def with_dotted_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its two levels of column labels joined in names such as `F1.item3`."""
    return table.set_axis([".".join(map(str, pair)) for pair in table.columns], axis="columns")


ACTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_result, name) for name, row in RESULTS.items() if row.on_request},
    "stability": _stability,
    "information": _information,
}
