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

# About the most and the fewest cells of a run that is cut from data in memory.
_TASK_CELLS = 20_000_000
_SMALLEST_TASK_CELLS = 150_000
_FAN_IN = 8  # the results that one task adds up
# A wait fails after this long without any worker. Dask would wait for ever for them to come back.
_DESERTED_SECONDS = 60.0
_POLL_SECONDS = 0.5  # between two looks at the cluster's workers
_WATCH_SECONDS = 0.002  # between two looks at a future


class ClusterSample(Sample):
    """A sample that holds a future for each run of blocks, and runs its passes on the cluster.

    Its states are futures too, one for each run. Results are added in a fixed tree, so that the sum
    does not depend on which task ends first.
    """

    def __init__(
        self, client: Any, pieces: list[Piece], n_categories: NDArray, workers: Workers, dtype: Any
    ) -> None:
        self.client = client
        self.n_categories = n_categories
        self.workers = workers
        self.dtype = dtype
        self.n_rows = sum(piece.part.n_rows for piece in pieces)
        # For each run, its rows in the sample and the future of its blocks.
        self._spans = [slice(p.first_row, p.first_row + p.part.n_rows) for p in pieces]
        self._runs = [self._submit_packing(piece) for piece in pieces]

    def map(self, work: Pass, states: States | None, *arguments: Any) -> tuple[States, Any]:
        """Run a pass over all blocks. Only `arguments` and the sums travel.

        Returns the futures of the runs' outcomes, which serve as the new states, and the sum of all
        blocks' results.
        """
        outcomes = self._submit_pass(work, states, arguments)
        return outcomes, self._wait(self._submit_sum(outcomes))

    def on_rows(self, rows: Subsample, work: Callable[..., Result], *arguments: Any) -> Result:
        """Gather the `rows` on one worker, and return `work(their_sample, *arguments)` from it."""
        row_data = self._submit_sum(self._submit_pass(take_rows, None, (rows.rows,)))
        survey = None if self.survey is None else self.survey.of_rows(rows.rows)
        task = partial(_call_on_rows, rows, survey, self.n_categories, self.dtype, work, arguments)
        return self._wait(_submit(self.client, task, row_data))

    def reweighted(self, multipliers: Floats) -> "ClusterSample":
        """The same rows with their weights multiplied by `multipliers`, shape (n_rows,)."""
        sample = copy.copy(self)
        # These cached properties depend on the weights.
        for name in ("_tallies", "counts", "size", "covariate_sums"):
            vars(sample).pop(name, None)
        vars(sample)["_runs"] = [
            _submit(self.client, partial(_reweight_run, multipliers[span]), run)
            for run, span in zip(self._runs, self._spans, strict=True)
        ]
        return sample

    def _submit_packing(self, piece: Piece) -> Any:
        """Have a worker load and pack a piece, and return the future of its list of blocks."""
        if not hasattr(piece.part, "delayed"):
            return _submit(self.client, partial(Piece.blocks, piece, self.dtype))
        # The codes come from a Dask graph, so they are computed on the cluster too.
        codes = self.client.compute(piece.part.delayed)
        return _submit(self.client, partial(_pack_codes, piece[1:], self.dtype), codes)

    def _submit_pass(
        self, work: Pass, states: States | None, arguments: tuple[Any, ...]
    ) -> list[Any]:
        """Start a pass on every run, and return the futures of the runs' outcomes."""
        previous_outcomes = states if states else [None] * len(self._runs)
        keys = [_task_key(work) for _ in self._runs]
        task = partial(_pass_over_run, work, arguments)
        return self.client.map(task, self._runs, previous_outcomes, key=keys)

    def _submit_sum(self, outcomes: list[Any]) -> Any:
        """Return the future of the outcomes' summed results, added `_FAN_IN` at a time in order."""
        # Results are parted from the states first, or the states would travel to be added.
        keys = [_task_key(_result_of) for _ in outcomes]
        futures = self.client.map(_result_of, outcomes, key=keys)
        while len(futures) > 1:
            batches = [futures[i : i + _FAN_IN] for i in range(0, len(futures), _FAN_IN)]
            futures = [_submit(self.client, _add, *batch) for batch in batches]
        return futures[0]

    def _wait(self, future: Any) -> Any:
        """Wait for a future on this sample's cluster, and return its result."""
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
    _check_client(client)
    shared_future = _submit(client, lambda: shared)
    futures = [_submit(client, work, shared_future, job) for job in jobs]
    results = []
    for future in futures:
        results.append(_wait(client, future, workers))
        on_result()
    return results


def split_for(client: Any, parts: Sequence[Part]) -> list[Part]:
    """Cut the parts that are in memory by rows, so that every thread of the cluster gets some.

    The cuts keep each run between about `_SMALLEST_TASK_CELLS` and `_TASK_CELLS` cells. Parts that
    are not in memory are kept as they come.
    """
    _check_client(client)
    n_threads = max(sum(client.nthreads().values()), 1)
    runs: list[Part] = []
    for part in parts:
        if not isinstance(part, MemoryPart):
            runs.append(part)
            continue
        n_cells = part.codes.size
        n_useful = min(n_threads, n_cells // _SMALLEST_TASK_CELLS)
        n_needed = -(-n_cells // _TASK_CELLS)  # rounded up
        n_runs = max(n_useful, n_needed, 1)
        edges = np.linspace(0, part.n_rows, n_runs + 1).astype(int)
        runs += [MemoryPart(part.codes[first:stop]) for first, stop in pairwise(edges)]
    return runs


def _check_client(client: Any) -> None:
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
    deserted_seconds = 0.0
    while deserted_seconds < _DESERTED_SECONDS:
        for _ in range(int(_POLL_SECONDS / _WATCH_SECONDS)):
            if future.done():
                return future.result()
            time.sleep(_WATCH_SECONDS)
        workers.tick()
        deserted_seconds = 0 if client.nthreads() else deserted_seconds + _POLL_SECONDS
    raise ConnectionError(
        f"The Dask cluster has had no workers for {deserted_seconds:.0f} s. Start some, wait for "
        "them with client.wait_for_workers(1), and fit again."
    )


def _submit(client: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """Submit `function(*arguments)` under a new unique key, and return its future."""
    named_function = getattr(function, "func", function)  # a `partial` has no name
    return client.submit(function, *arguments, key=_task_key(named_function))


def _task_key(function: Callable[..., Any]) -> str:
    """Make a unique Dask key that shows the name of the task's function."""
    return f"pybjme-{function.__name__.strip('_<>')}-{uuid.uuid4().hex}"


def _pack_codes(
    piece_fields: tuple[Any, ...], dtype: DTypeLike, codes: Codes
) -> list[RespondentBlock]:
    """Pack codes into blocks. `piece_fields` has the weights, groups, first row and covariates."""
    return Piece(MemoryPart(codes), *piece_fields).blocks(dtype)


def _reweight_run(multipliers: Floats, blocks: list[RespondentBlock]) -> list[RespondentBlock]:
    """Multiply the weights of a run's blocks by `multipliers`, one for each row of the run."""
    return [block.reweighted(multipliers, blocks[0].first_row) for block in blocks]


def _pass_over_run(
    work: Pass, arguments: tuple, blocks: list[RespondentBlock], previous_outcome: Any
) -> tuple[States, Any]:
    """Run a pass over a run's blocks on one thread, and return their states and summed result.

    The blocks start from the states in the run's `previous_outcome`, if there is one.
    """
    states = None if previous_outcome is None else previous_outcome[0]
    with Workers(1) as workers:
        return workers.run_pass(work, blocks, states, arguments)


def _result_of(outcome: tuple[Any, Any]) -> Any:
    """Take the summed result out of a run's outcome, and leave the states behind."""
    return outcome[1]


def _add(first: Any, *others: Any) -> Any:
    """Add up the arguments from left to right."""
    return sum(others, first)


def _call_on_rows(
    rows: Subsample,
    survey: Any,
    n_categories: NDArray,
    dtype: Any,
    work: Any,
    arguments: tuple,
    row_data: list,
) -> Any:
    """On a worker, pack gathered rows as a `LocalSample` and return `work(sample, *arguments)`.

    `row_data` is what the pass `take_rows` listed of the `rows`. The sample may use all threads of
    that worker.
    """
    distributed = require("distributed", "dask", "Fitting on a cluster")
    with Workers(distributed.get_worker().state.nthreads) as workers:
        blocks = rows.piece(row_data).blocks(dtype)
        return work(LocalSample(blocks, n_categories, workers, survey=survey), *arguments)
