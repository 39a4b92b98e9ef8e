"""What the R package bjme calls. Installed copies of it rely on the names and actions here.

`_ACTIONS` maps each action's name to a function. That takes the responses that were read from R's
data, or None, and R's options as keywords, among which `fit` is the loaded fit or bank.
"""

import io
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.bank import Bank, calibration_of
from pybjme._api.fit import Fit, from_bytes
from pybjme._api.fitting import fit
from pybjme._api.fixed import as_calibration
from pybjme._api.model_sources import named_model
from pybjme._api.published import fit_published
from pybjme._api.reading import reading_for_fit
from pybjme._errors import DataWarning, InputError, message_of
from pybjme._files.table import FILE_OPTIONS
from pybjme._responses import Responses, read_like, read_responses
from pybjme._responses.group_column import Labelled
from pybjme._responses.like import read_waves_for_bank
from pybjme._responses.opening import open_source
from pybjme._responses.options import Options
from pybjme._responses.parts import all_codes
from pybjme._responses.respondents import empty_row_notes
from pybjme._responses.sources import is_default_index
from pybjme._responses.text_order import sorting_text_by
from pybjme._result.fit import results_of
from pybjme._result.new_respondents import read_answers_only, read_for_fit
from pybjme._result.over_waves import whole_results
from pybjme._wording import arg
from pybjme.r._advice import in_r_terms
from pybjme.r._assessment import ACTIONS, ROWS_OF_WAVES, held_responses, with_dotted_columns
from pybjme.r._banks import BANK_ACTIONS
from pybjme.r._compare import compare
from pybjme.r._functions import FUNCTION_ACTIONS
from pybjme.r._kept import with_packed
from pybjme.r._object import as_factor, r_object
from pybjme.r._outputs import OUTPUT_ACTIONS
from pybjme.r._plots import PLOT_ACTIONS
from pybjme.r._scales import SCALE_ACTIONS
from pybjme.r._session import ADAPTERS, Server, call, use_host
from pybjme.r._values import Tagged, data_frame, serialize, strings, unserialize
from pybjme.r._waves import by_wave, counted_from_one, keyed_frame

# R reads its side from here, so that the two sides are always of one release.
ADAPTERS_FILE = str(ADAPTERS)
# Any data that come with these actions are the fitted ones, given again.
_OF_FITTED_DATA = ACTIONS | OUTPUT_ACTIONS


def serve(
    action: str,
    request: bytearray,
    data: bytearray | str | None,
    model: bytearray | None,
    host: Server,
    answers: bytearray | None = None,
) -> bytearray:
    """Answer one call from R, with the warnings and any error as values in the serialised reply.

    `request` is the serialised `options` and `reading` options, `data` a serialised table, a
    path or nothing, `model` a saved fit or bank, `host` the function through which Python calls
    that R back, and `answers` those that the fit holds.
    """
    reply: dict[str, Any] = {}
    use_host(host)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if action not in _ACTIONS:
                raise InputError("This pybjme is older than bjme. Run install_pybjme() again.")
            arguments = unserialize(bytes(request))
            options = dict(arguments["options"] or {})
            if model is not None:
                options |= _saved(action, model, options.pop("lengths", None), answers)
            reading = dict(arguments.get("reading") or {})
            reply["value"] = _run(action, data, reading, options)
        except Exception as error:  # R gets every failure as a condition, never as a traceback
            reply["error"] = _condition(error)
    reply["warnings"] = {str(n): _condition(warning.message) for n, warning in enumerate(caught)}
    return bytearray(serialize(reply))


def _run(
    action: str, data: bytearray | str | None, reading: dict[str, Any], options: dict[str, Any]
) -> Any:
    """Read any `data` with the options in `reading`, and carry the action out on them."""
    if data is None:
        return _ACTIONS[action](None, **options)
    if action == "change":
        return _change(data, reading, **options)
    if action in BANK_ACTIONS:
        return _ACTIONS[action](_as_source(data), **options, **reading)
    _refuse_waves(action, reading, options.get("fit"))
    named = named_model(options.get("model")) if action == "fit" else None
    if named is not None:
        # The model decides which columns are read, and all those are then fitted.
        options = options | {"model": named, "items": "*"}
    bank = as_calibration(options["fixed"]) if "fixed" in options else None
    reading = reading_for_fit(reading, data, named, bank, options.get("item_type"))
    with sorting_text_by(_as_r_sorts):
        responses = _read(data, action, options, reading)
    return _ACTIONS[action](responses, **options)


def _refuse_waves(action: str, reading: dict[str, Any], model: Fit | None) -> None:
    """Refuse data with waves, or new data for a fit with waves, if the action cannot take them."""
    if model is None and "waves" in reading and action not in ("fit", "read_responses"):
        raise InputError(f"Only bjme() and read_responses() take {arg.waves:name}. Give one wave.")
    if model is not None and action == "plausible_values" and model.waves:
        raise InputError(
            f"A fit with {arg.waves:name} has plausible values only for its own respondents. Leave "
            f"{arg.data:name} out."
        )


def _as_r_sorts(texts: list[str]) -> list[str]:
    """The texts sorted by R, in the order that `factor()` gives them in the session's locale."""
    places = call("text_order", texts=strings(texts))
    return [texts[int(place) - 1] for place in places]


def _saved(action: str, model: bytearray, lengths: Any, answers: bytearray | None) -> dict:
    """The options that the saved fits or banks in `model` stand for.

    Several follow each other, and have these `lengths` in bytes. Those are a list for the option
    `fits`, or a dict by option. A single fit holds any packed `answers` of R's object.
    """
    if lengths is None:
        loaded = from_bytes(model)
        if answers is not None and isinstance(loaded, Fit):
            loaded = with_packed(loaded, answers)
        return {"fixed" if action == "fit" else "fit": loaded}
    is_named = isinstance(lengths, dict)
    edges = np.r_[0, np.cumsum(list(lengths.values()) if is_named else lengths)].tolist()
    several = [from_bytes(model[first:stop]) for first, stop in pairwise(edges)]
    return dict(zip(lengths, several, strict=True)) if is_named else {"fits": several}


def _condition(cause: Exception | str) -> dict[str, str]:
    """An error or warning for R: its message with the options in R's spelling, and its class."""
    return {"message": in_r_terms(message_of(cause)), "type": type(cause).__name__}


def _as_source(data: bytearray | str) -> Any:
    """R's data for the reader: a path, or a serialised table as the .rds file that it is."""
    if isinstance(data, str):
        return data
    source: Any = io.BytesIO(data)
    source.name = "the data"
    return source


def _read(
    data: bytearray | str, action: str, options: dict[str, Any], reading: dict[str, Any]
) -> Responses:
    """Read R's data, which are a path or a serialised table, in the way that the `action` needs.

    With a `fit` among the action's `options` the data are read with its codebook. `reading` holds
    the options for reading, in which R's factors arrive as dicts. The notes on the result count
    rows from 1.
    """
    source, model = _as_source(data), options.get("fit")
    if isinstance(reading.get("groups"), dict):
        reading["groups"] = _from_factor(**reading["groups"])
    if isinstance(columns := reading.get("covariates"), dict):
        reading["covariates"] = {
            name: _from_factor(**column).codes
            if isinstance(column, dict)
            else np.atleast_1d(column)
            for name, column in columns.items()
        }
    record = None if model is None else results_of(model).record
    fitted = record.grouping.groups if record and record.grouping else None
    if record is None:
        responses = read_responses(source, **reading)
        if responses.occasions is not None:
            return _with_waves(responses, data, reading)
    elif action == "sum_scores":
        responses = read_like(source, record.codebook.with_whole_scales(), **reading)
    elif options.get("answers_only"):
        responses, fitted = read_answers_only(record, source, **reading), None
    elif action in _OF_FITTED_DATA and record.waves is not None:
        return _occasions_again(source, model, reading)
    elif action in _OF_FITTED_DATA:  # the fit knows these respondents' groups
        responses = read_like(
            source, record.codebook, fitted=fitted, same_rows=True, terms=record.terms, **reading
        )
    else:
        if action == "codes" and record.kept is not None:
            reading["drop_unknown"] = True  # mirt gets the respondents that the fit had
        responses = read_for_fit(record, source, **reading)
    # Rows are dropped for want of a group or a covariate, so either of those knows which are left.
    row_filter = responses.groups or fitted or responses.covariates
    kept = None if row_filter is None else row_filter.kept
    labels = _labels_in_r(responses.index, kept)
    # The notes on rows without answers are written again, with R's numbers of those rows.
    python_notes = empty_row_notes(responses.parts, responses.index)
    r_notes = empty_row_notes(responses.parts, labels)
    # Where only some rows are used, as in the published protocol, they are known by R's numbers.
    if action == "fit_published" or action in _OF_FITTED_DATA or kept is not None:
        responses = replace(responses, index=labels)
    # The user gave a table, and would be puzzled to hear that a file was read.
    notes = responses.notes if isinstance(data, str) else responses.notes[1:]
    return replace(
        responses, notes=(*(note for note in notes if note not in python_notes), *r_notes)
    )


def _with_waves(responses: Responses, data: bytearray | str, reading: dict[str, Any]) -> Responses:
    """Responses that were read from R's `data` with waves, with their ids and notes for R."""
    assert responses.occasions is not None
    ids = responses.occasions.respondents
    if np.ndim(reading["waves"]) and "respondent" not in reading and ids.name == "respondent":
        # A table with a column for each wave needs no ids. Its row numbers then get this name.
        of_file = {name: reading[name] for name in FILE_OPTIONS if name in reading}
        table = open_source(_as_source(data), Options(**of_file))
        table.tally([0])
        if table.is_numbered and ids.name not in table.names:
            responses = counted_from_one(responses)
    return responses if isinstance(data, str) else replace(responses, notes=responses.notes[1:])


def _change(
    data: bytearray | str, reading: dict[str, Any], fit: Bank, scale: Any, items: Any
) -> Tagged:
    """`Bank.change` of R's data, read here so that the ids and waves are as R has them."""
    codebook = calibration_of(fit).codebook
    with sorting_text_by(_as_r_sorts):
        responses = read_waves_for_bank(_as_source(data), codebook, items, **reading)
    responses = _with_waves(responses, data, reading)
    assert responses.occasions is not None
    table = fit.change(responses, scale=scale, items=items)
    return keyed_frame(table, responses.occasions.waves, "baseline")


def _occasions_again(source: Any, model: Any, reading: dict[str, Any]) -> Responses:
    """Read the data of a fit over waves again, which need a row for each respondent and wave."""
    held = held_responses(model)
    try:
        # The ids repeat here, as they should.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return read_like(source, held.codebook, same_rows=True, **reading)
    except InputError as error:
        raise InputError(f"{ROWS_OF_WAVES} {error.advice:advice}") from None


def _from_factor(levels: Any, codes: Any, labels: Any = None) -> Labelled:
    """An R factor from its parts, with any value labels by level. Codes count from 1; 0 is NA."""
    # A vector of length one arrives as a scalar.
    names = pd.Index(np.atleast_1d(levels).tolist())
    factor = pd.Categorical.from_codes(np.atleast_1d(codes).astype(int) - 1, names)
    return Labelled(factor, labels or {})


def _labels_in_r(index: pd.Index, kept: Any) -> pd.Index:
    """The rows' labels as R has them: row numbers count from 1, and other labels are unchanged.

    The labels are row numbers also where they are the positions of the mask `kept`, which marks the
    rows that were not dropped.
    """
    are_left = kept is not None and index.name is None and np.array_equal(index, kept.nonzero()[0])
    return index + 1 if are_left or is_default_index(index) else index


def _codes(responses: Responses | None, fit: Fit) -> Tagged:
    """Categories numbered from 0, as mirt takes them, with any groups as an attribute."""
    responses = responses or held_responses(fit)
    codes = all_codes(responses.parts)
    table = pd.DataFrame(np.where(codes > 0, codes - 1, np.nan), columns=fit.loadings.index)
    groups = {} if responses.groups is None else {"groups": as_factor(responses.groups)}
    return Tagged(table, groups)


def _scores(responses: Responses | None, fit: Fit, **options: Any) -> Any:
    """`Fit.score` of the responses, or else of the fitted ones."""
    return by_wave(fit.score(responses or held_responses(fit), **options), results_of(fit).record)


def _probabilities(responses: Responses | None, fit: Fit) -> Any:
    """`Fit.predict_proba` of the responses, or else of the fitted respondents."""
    return by_wave(with_dotted_columns(fit.predict_proba(responses)), results_of(fit).record)


def _plausible_values(
    responses: Responses | None, fit: Fit, **options: Any
) -> dict[str, pd.DataFrame]:
    """`Fit.plausible_values` as one table (respondents, factors) for each draw: PV1, PV2, …."""
    index = (responses or held_responses(fit)).index
    if fit.waves is not None:
        index = whole_results(results_of(fit)).record.index
    draws = fit.plausible_values(data=responses, **options).groupby(level=0)
    return {f"PV{n}": draw.set_axis(index) for n, (_, draw) in enumerate(draws, 1)}


def _compare(responses: Responses, truth: Any = None, **options: Any) -> dict[str, Any]:
    """The result of `compare` as a list for R. A `truth` that is an R list becomes an object."""
    truth = SimpleNamespace(**truth) if isinstance(truth, dict) else truth
    comparison = compare(responses, truth=truth, **options)
    estimates = {label: asdict(estimate) for label, estimate in comparison.estimates.items()}
    table = comparison.table.assign(note=list(map(in_r_terms, comparison.notes)))
    return {"table": data_frame(table), "estimates": estimates}


_ACTIONS: dict[str, Callable[..., Any]] = {
    "fit": lambda responses, **options: r_object(fit(responses, **options), True),
    "fit_published": lambda data, **options: r_object(fit_published(data, **options), True),
    "scores": _scores,
    "probabilities": _probabilities,
    "plausible_values": _plausible_values,
    "codes": _codes,
    "compare": _compare,
    "change": _change,
    **BANK_ACTIONS,
    **PLOT_ACTIONS,
    **SCALE_ACTIONS,
    **FUNCTION_ACTIONS,
    **_OF_FITTED_DATA,
}
