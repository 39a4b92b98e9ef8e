"""From responses to a sample, on this machine or on a cluster."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pybjme._engine.cluster import ClusterSample
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import collapsed
from pybjme._engine.workers import Workers
from pybjme._responses import Responses

# With fewer cells, threads lose more in waiting for the interpreter's lock than they gain.
_THREADS_FROM = 50_000


def open_sample(
    responses: Responses,
    workers: Workers,
    client: Any = None,
    dtype: DTypeLike = np.float32,
    collapse: bool = True,
) -> Sample:
    """Pack the responses into blocks, on the client's workers if there is a client.

    With `collapse`, respondents who gave the same answers may share a row.
    """
    if sum(part.n_rows for part in responses.parts) * len(responses.items) < _THREADS_FROM:
        workers.threads = 1
    groups = None if responses.groups is None else responses.groups.numbers
    data = (
        responses.parts,
        responses.weights,
        responses.codebook.n_categories,
        workers,
        dtype,
        groups,
    )
    sample = LocalSample.from_parts(*data) if client is None else ClusterSample(client, *data)
    return collapsed(sample) if collapse else sample
