"""The fitted responses as R's object keeps them, so that model fit needs no data again.

The answers are a matrix of category codes, N respondents by J items, which may be sparse. With
waves a row is one respondent at one wave, and the model of all waves gets its own matrix from that.
"""

import io
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pybjme._api.fit import Fit, fit_of
from pybjme._engine.blocks import stack_codes
from pybjme._responses import Responses
from pybjme._responses.instances import by_respondent
from pybjme._responses.parts import Codes, MemoryPart
from pybjme._result.fit import results_of
from pybjme._result.post_estimation import FittedData, PostEstimation
from pybjme._result.record import Record
from pybjme._result.results import Results

_OF_RESPONDENTS = ("weights", "terms")  # the fields of `Responses` that are kept beside the codes
_OF_SPARSE = ("data", "indices", "indptr")  # the arrays that make up a CSR matrix


def packed(fit: Fit) -> bytes:
    """The codes, and any weights and terms, of a new fit's responses as a NumPy archive."""
    post = results_of(fit).post
    responses = post.source.responses
    assert responses is not None
    arrays = {name: vars(responses)[name] for name in _OF_RESPONDENTS}
    if post.whole is not None:
        of_whole = vars(post.whole.source.responses)
        arrays |= {f"whole_{name}": of_whole[name] for name in _OF_RESPONDENTS}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    codes = stacked(responses)
    if isinstance(codes, np.ndarray):
        arrays["codes"] = codes
    else:
        arrays |= {name: getattr(codes, name) for name in _OF_SPARSE}
    # R compresses what it saves.
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def with_packed(fit: Fit, content: bytearray) -> Fit:
    """A copy of a saved fit that holds the responses in the NumPy archive that `packed` made.

    The codebook, the rows' labels, the groups and the survey come from the fit itself.
    """
    record = results_of(fit).record
    arrays = dict(np.load(io.BytesIO(content)))
    codes = arrays.get("codes")
    if codes is None:
        shape = (len(record.index), len(record.codebook.items))
        codes = csr_array(tuple(arrays[name] for name in _OF_SPARSE), shape)
    columns = _about_respondents(record, arrays)
    responses = Responses(record.codebook, (MemoryPart(codes),), record.index, **columns)
    if record.waves is None:
        return holding(fit, responses)
    columns = _about_respondents(record.waves.whole, arrays, "whole_")
    occasions = replace(record.waves.occasions, columns=columns)
    wide = by_respondent(replace(responses, occasions=occasions))[0]
    return holding(fit, responses, of_whole=wide)


def _about_respondents(record: Record, arrays: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The weights, terms, groups and survey of a record's respondents, as fields of `Responses`."""
    kept = {name: arrays.get(prefix + name) for name in _OF_RESPONDENTS}
    groups = record.grouping.groups if record.grouping else None
    return kept | {"groups": groups, "survey": record.survey}


def stacked(responses: Responses) -> Codes:
    """All codes in one matrix, which is sparse if a part is; shape (N, J)."""
    return stack_codes([part.load() for part in responses.parts])


def holding(
    fit: Fit, responses: Responses, threads: int | None = None, of_whole: Responses | None = None
) -> Fit:
    """A copy of the fit that holds these responses, as it did before it was saved.

    It keeps the results that are already known, and can compute the others on `threads` threads.
    Any model of all waves gets the responses `of_whole`, or keeps those that it has.
    """
    results = results_of(fit)
    record, whole = results.record, results.post.whole
    if record.waves is not None and whole is not None:
        source = FittedData(of_whole or whole.source.responses, threads)
        whole = PostEstimation(record.waves.whole, source, dict(whole.known))
    source = FittedData(responses, threads)
    post = PostEstimation(record, source, dict(results.post.known), whole=whole)
    return fit_of(Results(record, post))
