"""From responses to a sample of packed blocks, on this machine or on a cluster.

The responses come in parts, which are runs of respondents in memory or on disk. A `Piece` is a part
with its weights, groups and covariates, and is packed into blocks for the kernels. A cell is one
respondent's answer to one item.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pybjme._engine.blocks import Piece, RespondentBlock, group_sort_order
from pybjme._engine.cluster import ClusterSample, split_for
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import collapse_patterns
from pybjme._engine.workers import Workers
from pybjme._responses import Responses
from pybjme._responses.parts import MemoryPart, Part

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
    """Pack the responses into blocks, on the workers of the Dask `client` if there is one.

    With `collapse`, respondents who gave the same answers may share a row, unless a survey's design
    tells them apart. For small data this also sets `workers` to one thread.
    """
    n_cells = sum(part.n_rows for part in responses.parts) * len(responses.items)
    if n_cells < _THREADS_FROM:
        workers.threads = 1
    parts = responses.parts if client is None else split_for(client, responses.parts)
    pieces = _make_pieces(responses, parts)
    n_categories = responses.codebook.n_categories
    sample: Sample
    if client is None:
        blocks = _pack_pieces(pieces, responses.n_items, workers, dtype)
        sample = LocalSample(blocks, n_categories, workers)
    else:
        sample = ClusterSample(client, pieces, n_categories, workers, dtype)

    # Packing sorts each piece by group, so the sample must know each respondent's new row.
    positions = [
        piece.first_row + np.argsort(group_sort_order(piece.groups))
        for piece in pieces
        if piece.groups is not None
    ]
    sample.positions = np.concatenate(positions) if positions else None
    if responses.survey is not None:
        sample.survey = responses.survey.of_rows(sample.by_row(np.arange(sample.n_rows)))
    if collapse and sample.survey is None:
        return collapse_patterns(sample)
    return sample


def _make_pieces(responses: Responses, parts: Iterable[Part]) -> list[Piece]:
    """Join each part that is not empty with the weights, groups and covariates of its rows."""
    weights, groups, covariates = responses.weights, responses.groups, responses.terms
    pieces = []
    first_row = 0
    for part in parts:
        if not part.n_rows:
            continue
        rows = slice(first_row, first_row + part.n_rows)
        piece = Piece(
            part,
            None if weights is None else weights[rows],
            None if groups is None else groups.numbers[rows],
            first_row,
            None if covariates is None else covariates[rows],
        )
        pieces.append(piece)
        first_row = rows.stop
    return pieces


def _pack_pieces(
    pieces: list[Piece], n_items: int, workers: Workers, dtype: DTypeLike
) -> list[RespondentBlock]:
    """Load and pack the pieces into one list of blocks, with only a few loaded at a time.

    If the parts that are not in memory have `SPILL_FROM` cells or more, the packed cells are kept
    in a temporary file.
    """
    # Threads share out the pieces or, if there is only one, its blocks.
    map_pieces: Callable[..., Iterable] = map
    map_blocks: Callable[..., Iterable] = map
    if len(pieces) > 1:
        map_pieces = workers.over_blocks
    else:
        map_blocks = workers.over_blocks

    def packed_blocks() -> Iterator[RespondentBlock]:
        """Yield the blocks in order, loading one piece for each thread at a time."""
        for first in range(0, len(pieces), workers.threads):
            batch = pieces[first : first + workers.threads]
            for blocks in map_pieces(lambda piece: piece.blocks(dtype, map_blocks), batch):
                yield from blocks

    n_rows_on_disk = sum(p.part.n_rows for p in pieces if not isinstance(p.part, MemoryPart))
    if n_rows_on_disk * n_items >= SPILL_FROM:
        return _spilled(packed_blocks())
    return list(packed_blocks())


def _spilled(blocks: Iterable[RespondentBlock]) -> list[RespondentBlock]:
    """Move the blocks' cells to a memory-mapped temporary file, which the system pages in and out.

    Each block's codes, and the columns of a sparse one, are written as it arrives, so that they are
    never all in memory. The blocks that are returned hold views of the file.
    """
    # Each block without its cells, and the byte offsets of its codes, its columns and their end.
    written: list[tuple[RespondentBlock, int, int, int]] = []
    with tempfile.TemporaryFile() as file:
        for block in blocks:
            cells = block.cells
            codes_start = file.tell()
            columns_start = codes_start + file.write(cells.codes.tobytes())
            stop = columns_start
            emptied = cells._replace(codes=np.zeros(0, np.int8))
            if cells.columns is not None:
                stop += file.write(cells.columns.tobytes())
                emptied = emptied._replace(columns=np.zeros(0, np.int32))
            written.append((replace(block, cells=emptied), codes_start, columns_start, stop))
        file.write(b"\0")  # an empty file cannot be mapped
        file.flush()
        mapped = np.asarray(np.memmap(file, np.int8, "r+"))

    mapped_blocks = []
    for block, codes_start, columns_start, stop in written:
        cells = block.cells._replace(codes=mapped[codes_start:columns_start])
        if cells.columns is not None:
            cells = cells._replace(columns=mapped[columns_start:stop].view(np.int32))
        mapped_blocks.append(replace(block, cells=cells))
    return mapped_blocks
