"""The fitted responses as R's object keeps them, so that model fit needs no data again.

The answers are a matrix of category codes, N respondents by J items, which may be sparse.
"""

import io
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from pybjme._api.fit import Fit
from pybjme._responses import Responses
from pybjme._responses.parts import Codes, MemoryPart
from pybjme._result.fit import results_of
from pybjme._result.post_estimation import FittedData, PostEstimation
from pybjme._result.results import Results

_OF_RESPONDENTS = ("weights", "terms")  # the fields of `Responses` that are kept beside the codes
_OF_SPARSE = ("data", "indices", "indptr")  # the arrays that make up a CSR matrix


def packed(fit: Fit) -> bytes:
    """The codes, and any weights and terms, of a new fit's responses as a NumPy archive."""
    responses = results_of(fit).post.source.responses
    assert responses is not None
    arrays = {
        name: array for name in _OF_RESPONDENTS if (array := vars(responses)[name]) is not None
    }
    codes = stacked(responses)
    if isinstance(codes, np.ndarray):
        arrays["codes"] = codes
    else:
        arrays |= {name: getattr(codes, name) for name in _OF_SPARSE}
    # R compresses what it saves.
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def unpacked(fit: Fit, content: bytearray) -> Responses:
    """A fit's responses, from the NumPy archive of their codes and any weights and terms.

    The codebook, the rows' labels, the groups and the survey come from the fit itself.
    """
    record = results_of(fit).record
    arrays = dict(np.load(io.BytesIO(content)))
    codes = arrays.get("codes")
    if codes is None:
        shape = (len(record.index), len(record.codebook.items))
        codes = csr_array(tuple(arrays[name] for name in _OF_SPARSE), shape)
    return Responses(
        record.codebook,
        (MemoryPart(codes),),
        record.index,
        weights=arrays.get("weights"),
        groups=record.grouping.groups if record.grouping else None,
        survey=record.survey,
        terms=arrays.get("terms"),
    )


def stacked(responses: Responses) -> Codes:
    """All codes in one matrix, which is sparse if a part is; shape (N, J)."""
    parts: list[Any] = [part.load() for part in responses.parts]
    if all(isinstance(codes, np.ndarray) for codes in parts):
        return np.concatenate(parts)
    return csr_array(vstack([csr_array(codes) for codes in parts]))


def holding(fit: Fit, responses: Responses, threads: int | None = None) -> Fit:
    """A copy of the fit that holds these responses, as it did before it was saved.

    It keeps the results that are already known, and can compute the others on `threads` threads.
    """
    results = results_of(fit)
    record = results.record
    source = FittedData(responses, threads)
    return Fit(Results(record, PostEstimation(record, source, dict(results.post.known))))
