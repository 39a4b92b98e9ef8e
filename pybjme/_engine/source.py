"""From responses to a sample of packed blocks, on this machine or on a cluster.

The responses come in parts, which are runs of respondents in memory or on disk. A `Piece` is a part
with its weights, groups and covariates, and is packed into blocks for the kernels. A cell is one
respondent's answer to one item.
"""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pybjme._engine.blocks import Piece, RespondentBlock, by_group
from pybjme._engine.cluster import ClusterSample, split_for
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import collapsed
from pybjme._engine.workers import Workers
from pybjme._responses import Responses
from pybjme._responses.parts import MemoryPart

# Data that is read block by block is kept packed in a temporary file from this many cells on.
SPILL_FROM = 200_000_000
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

    With `collapse`, respondents who gave the same answers may share a row, unless a survey's design
    tells them apart.
    """
    if sum(part.n_rows for part in responses.parts) * len(responses.items) < _THREADS_FROM:
        workers.threads = 1
    weights, groups = responses.weights, responses.groups
    parts = responses.parts if client is None else split_for(client, responses.parts)
    pieces, first = [], 0
    for part in (part for part in parts if part.n_rows):
        rows = slice(first, first + part.n_rows)
        own_weights, known = (None if v is None else v[rows] for v in (weights, responses.terms))
        own_groups = None if groups is None else groups.numbers[rows]
        pieces.append(Piece(part, own_weights, own_groups, first, known))
        first = rows.stop
    n_categories = responses.codebook.n_categories
    sample: Sample
    if client is None:
        blocks = _packed(pieces, responses.n_items, workers, dtype)
        sample = LocalSample(blocks, n_categories, workers)
    else:
        sample = ClusterSample(client, pieces, n_categories, workers, dtype)
    places = [p.first_row + np.argsort(by_group(p.groups)) for p in pieces if p.groups is not None]
    sample.positions = np.concatenate(places) if places else None
    if responses.survey is not None:
        sample.survey = responses.survey.of_rows(sample.by_row(np.arange(sample.n_rows)))
    return collapsed(sample) if collapse and sample.survey is None else sample


def _packed(
    pieces: list[Piece], n_items: int, workers: Workers, dtype: DTypeLike
) -> list[RespondentBlock]:
    """Load and pack the pieces, a few at a time."""
    # Threads share out the pieces or, if there is only one, its blocks.
    outer, inner = (workers.over_blocks, map) if pieces[1:] else (map, workers.over_blocks)
    batches = (pieces[i : i + workers.threads] for i in range(0, len(pieces), workers.threads))
    packed = (run for batch in batches for run in outer(lambda p: p.blocks(dtype, inner), batch))
    blocks = (block for run in packed for block in run)
    lazy_rows = sum(p.part.n_rows for p in pieces if not isinstance(p.part, MemoryPart))
    return _spilled(blocks) if lazy_rows * n_items >= SPILL_FROM else list(blocks)


def _spilled(blocks: Iterable[RespondentBlock]) -> list[RespondentBlock]:
    """The blocks with their cells in a temporary file, which the system pages in and out."""
    nothing = np.zeros(0, np.int8)
    placed: list[tuple[RespondentBlock, int, int, int]] = []
    with tempfile.TemporaryFile() as file:
        for block in blocks:
            cells, first = block.cells, file.tell()
            middle = first + file.write(cells.codes.tobytes())
            stop = middle + (0 if cells.columns is None else file.write(cells.columns.tobytes()))
            columns = None if cells.columns is None else np.zeros(0, np.int32)
            emptied = cells._replace(codes=nothing, columns=columns)
            placed.append((replace(block, cells=emptied), first, middle, stop))
        file.write(b"\0")  # an empty file cannot be mapped
        file.flush()
        mapped = np.asarray(np.memmap(file, np.int8, "r+"))

    def restored(block: RespondentBlock, first: int, middle: int, stop: int) -> RespondentBlock:
        codes = mapped[first:middle]
        columns = None if block.cells.columns is None else mapped[middle:stop].view(np.int32)
        return replace(block, cells=block.cells._replace(codes=codes, columns=columns))

    return [restored(*place) for place in placed]
