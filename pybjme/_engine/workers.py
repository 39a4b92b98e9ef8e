"""The threads of one call of the package, with its progress bar and its way of stopping.

There are two sizes of work. A "pass" calls a function on every block of respondents and adds up the
results. A "job" is a whole fit, such as that of a fold or a start, and runs many passes.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from itertools import count
from typing import Any, Self, TypeVar

from threadpoolctl import ThreadpoolController

from pybjme._errors import is_interactive

Job = TypeVar("Job")
Result = TypeVar("Result")

_PROGRESS_AFTER = 1.5  # seconds


class _SerialBlas:
    """Holds BLAS to one thread while any call runs, however the calls overlap."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0
        self.limiter: Any = None

    def acquire(self) -> None:
        """Count one more running call, and limit BLAS to one thread if it is the only one."""
        with self.lock:
            if self.calls == 0:
                self.limiter = _controller().limit(limits=1, user_api="blas")
            self.calls += 1

    def release(self) -> None:
        """Count one running call fewer, and restore the threads of BLAS if none is left."""
        with self.lock:
            self.calls -= 1
            if self.calls == 0:
                self.limiter.restore_original_limits()


_controller = cache(ThreadpoolController)
_SERIAL_BLAS = _SerialBlas()


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """A context manager with the thread pools and the progress bar of one call.

    The pools live only for that call, as a pool that outlived it would hang a forked child.
    `threads` is all cores by default. With `progress` None, a bar is shown in interactive sessions.
    """

    def __init__(self, threads: int | None = None, progress: bool | None = False) -> None:
        self.threads = threads or available_cores()
        self._progress = progress
        self._stopped = False
        # Jobs and their blocks must share the threads that were asked for. If those are all the
        # cores, the system does the sharing, and better.
        capped = self.threads < available_cores()
        self._cores = threading.Semaphore(self.threads) if capped else nullcontext()
        self._bar: Any = None
        self._jobs: list[Future] = []

    def __enter__(self) -> Self:
        """Hold BLAS to one thread, and open one pool for blocks and one for jobs."""
        _SERIAL_BLAS.acquire()
        # Jobs wait for blocks, so they cannot share a pool.
        self._block_pool = ThreadPoolExecutor(self.threads, "pybjme-block")
        self._job_pool = ThreadPoolExecutor(self.threads, "pybjme-job")
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Cancel waiting work, close the pools and the bar, and release BLAS.

        After an error or an interrupt, running threads are not waited for. They stop at their next
        `tick`.
        """
        self._stopped = True
        for pool in (self._job_pool, self._block_pool):
            pool.shutdown(wait=error_type is None, cancel_futures=True)
        if self._bar is not None:
            self._bar.close()
        _SERIAL_BLAS.release()

    def run_pass(
        self, work: Callable[..., Any], blocks: Sequence[Any], states: Any, arguments: tuple
    ) -> tuple[list[Any], Any]:
        """Call `work(block, state, *arguments)` for every block, on the threads.

        `states` has an entry for each block, or is None. Each call returns a new state and a
        result. This returns the list of new states and the sum of the results. They are added in
        the blocks' order, so that the sum does not depend on the number of threads.

        The calls must be short and start no others. The calling thread works too, as waking a
        sleeping thread can take as long as a block does.
        """
        block_numbers = count()
        lock = threading.Lock()
        # The outcomes of blocks that have finished before an earlier one, by the block's number.
        waiting: dict[int, tuple[Any, Any]] = {}
        new_states: list[Any] = []
        total = None

        def process_blocks() -> None:
            """Take blocks until none is left, and add each result once all earlier ones are in."""
            nonlocal total
            with self._cores:
                while (number := next(block_numbers)) < len(blocks):
                    self.tick()
                    outcome = work(blocks[number], states[number] if states else None, *arguments)
                    with lock:
                        waiting[number] = outcome
                        while len(new_states) in waiting:
                            state, result = waiting.pop(len(new_states))
                            new_states.append(state)
                            total = result if total is None else total + result

        # While jobs wait for a thread, more threads would only take the GIL from each other.
        n_unfinished_jobs = sum(not job.done() for job in self._jobs)
        n_threads = 1 if n_unfinished_jobs > self.threads else self.threads
        n_extra_threads = min(n_threads, len(blocks)) - 1
        futures = [self._block_pool.submit(process_blocks) for _ in range(n_extra_threads)]
        process_blocks()
        for future in futures:
            # A thread that has not started by now has nothing left to do.
            if not future.cancel():
                future.result()
        return new_states, total

    def over_blocks(self, work: Callable[[Job], Result], blocks: Sequence[Job]) -> list[Result]:
        """Return `[work(block) for block in blocks]`, computed on the threads of a pass."""
        return self.run_pass(lambda block, _: (work(block), None), blocks, None, ())[0]

    def parallel_map(self, work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
        """Return `[work(job) for job in jobs]`, running whole fits such as folds at the same time.

        The jobs run one after the other if there is one thread, or if this is called from a job.
        """
        nested = threading.current_thread().name.startswith("pybjme-job")
        if self.threads == 1 or len(jobs) == 1 or nested:
            return [work(job) for job in jobs]
        self._jobs = [self._job_pool.submit(work, job) for job in jobs]
        try:
            return [job.result() for job in self._jobs]
        finally:
            self._jobs = []

    def stage(self, name: str, done: float) -> None:
        """Show a stage's `name` on the progress bar, and set the bar to the share `done` (0 to 1).

        The first call makes the bar. Nothing happens if no progress is to be shown.
        """
        if self._bar is None:
            shows_progress = is_interactive() if self._progress is None else self._progress
            if not shows_progress:
                return
            from tqdm import tqdm

            class Bar(tqdm):
                monitor_interval = 0  # no thread that outlives the call

            self._bar = Bar(
                desc=name,
                total=100,
                delay=0 if self._progress else _PROGRESS_AFTER,
                leave=False,
                miniters=0,
                bar_format="{desc:<24}{percentage:3.0f}%|{bar}| {elapsed}",
            )
        self._bar.set_description_str(name, refresh=False)
        self._bar.update(100 * done - self._bar.n)

    def tick(self) -> None:
        """Keep the bar's clock running, and raise CancelledError if the call has already ended."""
        if self._stopped:
            raise CancelledError
        if self._bar is not None:
            self._bar.update(0)
