"""A sample whose blocks and states live on the workers of a Dask cluster.

Every task is a pure function of earlier ones and nothing is scattered, so when a worker dies the
scheduler computes its blocks and states again and the fit goes on to the same answer.
"""

import copy
import time
import uuid
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pybjme._engine.blocks import Block, make_group_blocks
from pybjme._engine.sample import (
    LocalSample,
    Pass,
    Result,
    Sample,
    States,
    Subsample,
    blocks_of,
    map_blocks,
    packed_positions,
    place_parts,
    take_rows,
)
from pybjme._engine.workers import Workers
from pybjme._errors import InputError, require
from pybjme._kernels.layout import Floats
from pybjme._responses.dask_workers import check_workers
from pybjme._responses.parts import Codes, MemoryPart, Part

_TASK_CELLS = 20_000_000
_SMALLEST_TASK_CELLS = 150_000
_FAN_IN = 8
# Dask would wait for ever for workers that never come back.
_POLL_SECONDS, _DESERTED_SECONDS = 0.5, 60.0
_WATCH_SECONDS = 0.002


class ClusterSample(Sample):
    """Runs of blocks held by futures. States are futures too; sums are added in a fixed tree."""

    def __init__(
        self,
        client: Any,
        parts: Sequence[Part],
        weights: Floats | None,
        n_categories: NDArray[np.int64],
        workers: Workers,
        dtype: DTypeLike = np.float32,
        groups: NDArray[np.intp] | None = None,
    ) -> None:
        _check(client)
        self.client, self.n_categories = client, n_categories
        self.workers, self.dtype = workers, dtype
        self.n_rows = sum(part.n_rows for part in parts)
        n_threads = max(sum(client.nthreads().values()), 1)
        pieces = [piece for part in parts for piece in _split(part, n_threads)]
        placed = place_parts(pieces, weights, groups)
        self.positions = packed_positions(placed)
        self._spans = [slice(p.first_row, p.first_row + p.part.n_rows) for p in placed]
        self._runs = [self._submit(_pack, self._source(p.part), *p[1:], dtype) for p in placed]

    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass over all blocks. Only `arguments` and the sums travel."""
        outcomes = self._start(work, states, arguments)
        return outcomes, self._wait(self._sum(outcomes))

    def on_rows(self, rows: Subsample, work: Callable[..., Result], *arguments: Any) -> Result:
        """Gather the `rows` on one worker, and call `work` there."""
        pieces = self._sum(self._start(take_rows, None, (rows.rows,)))
        call = _Sealed((work, arguments, rows))
        return self._wait(self._submit(_on_pieces, pieces, self.n_categories, self.dtype, call))

    def reweighted(self, factors: Floats) -> "ClusterSample":
        """The same rows with their weights multiplied by `factors`, shape (n_rows,)."""
        changed = copy.copy(self)
        for tally in ("_tallies", "counts", "size"):
            vars(changed).pop(tally, None)
        pairs = zip(self._runs, self._spans, strict=True)
        runs = [self._submit(_reweighted, run, _Sealed(factors[span])) for run, span in pairs]
        vars(changed)["_runs"] = runs
        return changed

    def _source(self, part: Part) -> Any:
        return self.client.compute(part.delayed) if hasattr(part, "delayed") else _Sealed(part)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(function, *arguments, key=_key(function))

    def _start(self, work: Pass, states: States | None, arguments: tuple[Any, ...]) -> list[Any]:
        earlier = states or [None] * len(self._runs)
        keys = [_key(work) for _ in self._runs]
        return self.client.map(_run, self._runs, earlier, key=keys, call=_Sealed((work, arguments)))

    def _sum(self, outcomes: list[Any]) -> Any:
        # Results are parted from the states first, or the states would travel to be added.
        futures = self.client.map(_result_of, outcomes, key=[_key(_result_of) for _ in outcomes])
        while len(futures) > 1:
            groups = (futures[first : first + _FAN_IN] for first in range(0, len(futures), _FAN_IN))
            futures = [self._submit(_add, *group) for group in groups]
        return futures[0]

    def _wait(self, future: Any) -> Any:
        return _wait(self.client, future, self.workers)


def map_jobs(
    client: Any,
    work: Callable[[Any, Any], Result],
    shared: Any,
    jobs: Sequence[Any],
    workers: Workers,
    on_result: Callable[[], None],
) -> list[Result]:
    """Call `work(shared, job)` on the cluster for every job. `shared` is sent once."""
    _check(client)
    held = client.submit(_held, _Sealed(shared), key=_key(_held))
    futures = [client.submit(_job, work, held, job, key=_key(work)) for job in jobs]
    results = []
    for future in futures:
        results.append(_wait(client, future, workers))
        on_result()
    return results


def _check(client: Any) -> None:
    distributed = require("distributed", "dask", "Fitting on a cluster")
    if not isinstance(client, distributed.Client):
        raise InputError(
            f"client must be a dask.distributed.Client, not {client!r}. "
            "Make one with Client() or Client(address)."
        )
    check_workers(client)


def _wait(client: Any, future: Any, workers: Workers) -> Any:
    # A timeout on `result` can cancel a transfer that the client shares among all its futures, and
    # the client then fails for good. So the future is only watched until it is done.
    deserted = 0.0
    while deserted < _DESERTED_SECONDS:
        for _ in range(int(_POLL_SECONDS / _WATCH_SECONDS)):
            if future.done():
                return future.result()
            time.sleep(_WATCH_SECONDS)
        workers.tick()
        deserted = 0 if client.nthreads() else deserted + _POLL_SECONDS
    raise ConnectionError(
        f"The Dask cluster has had no workers for {deserted:.0f} s. Start some, wait for them "
        "with client.wait_for_workers(1), and fit again."
    )


class _Sealed:
    """A value that Dask must not search for keys or take apart, as it does with tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _held(sealed: _Sealed) -> _Sealed:
    return sealed


def _job(work: Callable[[Any, Any], Result], shared: _Sealed, job: Any) -> Result:
    return work(shared.value, job)


def _key(function: Callable[..., Any]) -> str:
    return f"pybjme-{function.__name__.strip('_')}-{uuid.uuid4().hex}"


def _split(part: Part, n_threads: int) -> list[Part]:
    """Data in memory is cut so that every thread gets some; other parts are kept as they come."""
    if not isinstance(part, MemoryPart):
        return [part]
    size = part.codes.size
    n_pieces = max(min(n_threads, size // _SMALLEST_TASK_CELLS), -(-size // _TASK_CELLS), 1)
    edges = np.linspace(0, part.n_rows, n_pieces + 1).astype(int)
    return [MemoryPart(part.codes[first:stop]) for first, stop in pairwise(edges)]


def _pack(
    source: _Sealed | Codes, weights: Floats | None, groups: Any, first: int, dtype: DTypeLike
) -> list:
    codes = source.value.load() if isinstance(source, _Sealed) else source
    return make_group_blocks(codes, weights, groups, first, dtype)


def _reweighted(blocks: list[Block], factors: _Sealed) -> list[Block]:
    first = blocks[0].first_row
    return [b.reweighted(factors.value[b.first_row - first :][: b.n_rows]) for b in blocks]


def _run(blocks: list[Block], earlier: Any, call: _Sealed) -> tuple[States, Any]:
    work, arguments = call.value
    with Workers(1) as workers:
        return map_blocks(blocks, workers, work, None if earlier is None else earlier[0], arguments)


def _result_of(outcome: tuple[Any, Any]) -> Any:
    return outcome[1]


def _add(first: Any, *others: Any) -> Any:
    return sum(others, first)


def _on_pieces(
    pieces: list, n_categories: NDArray[np.int64], dtype: DTypeLike, call: _Sealed
) -> Any:
    work, arguments, rows = call.value
    threads = require("distributed", "dask", "Fitting on a cluster").get_worker().state.nthreads
    with Workers(threads) as workers:
        sample = LocalSample(blocks_of(pieces, rows, dtype), n_categories, workers)
        return work(sample, *arguments)
