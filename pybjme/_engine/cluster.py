"""A sample whose blocks of respondents and their states live on the workers of a Dask cluster.

A "run" is the list of blocks that one task handles. A pass calls `work(block, state, *arguments)`
on every block, which returns the block's new state and a result to be added up. A run's "outcome"
is the pair of its blocks' new states and their summed result.

Every task is a pure function of earlier ones and nothing is scattered, so when a worker dies the
scheduler computes its blocks and states again and the fit goes on to the same answer. Other
arguments are bound to a task's function, or Dask would search them for keys and split them.
"""

import copy
import time
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pybjme._engine.blocks import Piece, RespondentBlock
from pybjme._engine.sample import LocalSample, Pass, Result, Sample, States, Subsample, take_rows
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
        self, client: Any, pieces: list[Piece], n_categories: NDArray, workers: Workers, dtype: Any
    ) -> None:
        self.client, self.n_categories = client, n_categories
        self.workers, self.dtype = workers, dtype
        self.n_rows = sum(piece.part.n_rows for piece in pieces)
        self._spans = [slice(p.first_row, p.first_row + p.part.n_rows) for p in pieces]
        self._runs = [self._packed(piece) for piece in pieces]

    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass over all blocks. Only `arguments` and the sums travel."""
        outcomes = self._start(work, states, arguments)
        return outcomes, self._wait(self._sum(outcomes))

    def on_rows(self, rows: Subsample, work: Callable[..., Result], *arguments: Any) -> Result:
        """Gather the `rows` on one worker, and call `work` there."""
        taken = self._sum(self._start(take_rows, None, (rows.rows,)))
        survey = self.survey and self.survey.of_rows(rows.rows)
        call = partial(_on_rows, rows, survey, self.n_categories, self.dtype, work, arguments)
        return self._wait(_submit(self.client, call, taken))

    def reweighted(self, factors: Floats) -> "ClusterSample":
        """The same rows with their weights multiplied by `factors`, shape (n_rows,)."""
        changed = copy.copy(self)
        for tally in ("_tallies", "counts", "size", "covariate_sums"):
            vars(changed).pop(tally, None)
        pairs = zip(self._runs, self._spans, strict=True)
        runs = [_submit(self.client, partial(_reweighted, factors[s]), run) for run, s in pairs]
        vars(changed)["_runs"] = runs
        return changed

    def _packed(self, piece: Piece) -> Any:
        if not hasattr(piece.part, "delayed"):
            return _submit(self.client, partial(Piece.blocks, piece, self.dtype))
        codes = self.client.compute(piece.part.delayed)
        return _submit(self.client, partial(_pack, piece[1:], self.dtype), codes)

    def _start(self, work: Pass, states: States | None, arguments: tuple[Any, ...]) -> list[Any]:
        earlier = states or [None] * len(self._runs)
        keys = [_key(work) for _ in self._runs]
        return self.client.map(partial(_run, work, arguments), self._runs, earlier, key=keys)

    def _sum(self, outcomes: list[Any]) -> Any:
        # Results are parted from the states first, or the states would travel to be added.
        futures = self.client.map(_result_of, outcomes, key=[_key(_result_of) for _ in outcomes])
        while len(futures) > 1:
            groups = (futures[first : first + _FAN_IN] for first in range(0, len(futures), _FAN_IN))
            futures = [_submit(self.client, _add, *group) for group in groups]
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
    """Call `work(shared, job)` on the cluster for every job, and return the results in order.

    `shared` is sent only once. `on_result` is called here after each result has been fetched.
    """
    _check(client)
    held = _submit(client, lambda: shared)
    futures = [_submit(client, work, held, job) for job in jobs]
    results = []
    for future in futures:
        results.append(_wait(client, future, workers))
        on_result()
    return results


def split_for(client: Any, parts: Sequence[Part]) -> list[Part]:
    """Data in memory is cut so that every thread gets some; other parts are kept as they come."""
    _check(client)
    n_threads = max(sum(client.nthreads().values()), 1)
    runs: list[Part] = []
    for part in parts:
        if not isinstance(part, MemoryPart):
            runs.append(part)
            continue
        size = part.codes.size
        n_runs = max(min(n_threads, size // _SMALLEST_TASK_CELLS), -(-size // _TASK_CELLS), 1)
        edges = np.linspace(0, part.n_rows, n_runs + 1).astype(int)
        runs += [MemoryPart(part.codes[first:stop]) for first, stop in pairwise(edges)]
    return runs


def _check(client: Any) -> None:
    """Raise an error unless `client` is a Dask client whose workers pass `check_workers`."""
    distributed = require("distributed", "dask", "Fitting on a cluster")
    if not isinstance(client, distributed.Client):
        raise InputError(
            f"client must be a dask.distributed.Client, not {client!r}. "
            "Make one with Client() or Client(address)."
        )
    check_workers(client)


def _wait(client: Any, future: Any, workers: Workers) -> Any:
    """Wait for a future and return its result, while keeping the progress bar running.

    Raises ConnectionError once the cluster has had no workers for `_DESERTED_SECONDS` on end.
    """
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


def _submit(client: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    return client.submit(function, *arguments, key=_key(getattr(function, "func", function)))


def _key(function: Callable[..., Any]) -> str:
    """Make a unique Dask key that shows the name of the task's function."""
    return f"pybjme-{function.__name__.strip('_<>')}-{uuid.uuid4().hex}"


def _pack(known: tuple[Any, ...], dtype: DTypeLike, codes: Codes) -> list[RespondentBlock]:
    return Piece(MemoryPart(codes), *known).blocks(dtype)


def _reweighted(factors: Floats, blocks: list[RespondentBlock]) -> list[RespondentBlock]:
    return [block.reweighted(factors, blocks[0].first_row) for block in blocks]


def _run(
    work: Pass, arguments: tuple, blocks: list[RespondentBlock], earlier: Any
) -> tuple[States, Any]:
    with Workers(1) as workers:
        return workers.run_pass(work, blocks, None if earlier is None else earlier[0], arguments)


def _result_of(outcome: tuple[Any, Any]) -> Any:
    """Take the summed result out of a run's outcome, and leave the states behind."""
    return outcome[1]


def _add(first: Any, *others: Any) -> Any:
    """Add up the arguments from left to right."""
    return sum(others, first)


def _on_rows(
    rows: Subsample,
    survey: Any,
    n_categories: NDArray,
    dtype: Any,
    work: Any,
    arguments: tuple,
    taken: list,
) -> Any:
    threads = require("distributed", "dask", "Fitting on a cluster").get_worker().state.nthreads
    with Workers(threads) as workers:
        blocks = rows.piece(taken).blocks(dtype)
        return work(LocalSample(blocks, n_categories, workers, survey=survey), *arguments)
