"""The timed work. Each function runs in a process of its own, so that its memory is its own."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pybjme
from benchmarks.real_data import on_their_factor
from pybjme._engine.passes import POINT, Iterate, block_log_likelihoods, block_sums, e_step
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._kernels.sweeps import respondent_sums
from pybjme._model.parameters import Parameters

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Case:
    """A data set: SPI if `n_respondents` is 0, and otherwise the paper's design."""

    n_respondents: int
    n_items: int
    n_factors: int
    n_categories: int = 4
    observed: float = 1.0

    def __str__(self) -> str:
        size = f"{self.n_respondents or 4000:,} × {self.n_items:,}, K = {self.n_factors}"
        extras = ", binary" * (self.n_categories == 2) + f", {self.observed:.0%} observed" * (
            self.observed < 1
        )
        return "SPI, " * (self.n_respondents == 0) + size + extras

    @property
    def n_cells(self) -> float:
        """The number of observed cells."""
        return (self.n_respondents or 4000) * self.n_items * self.observed

    def load(self) -> tuple[Any, pd.DataFrame]:
        """The responses, and the true loadings or SPI's key."""
        if self.n_respondents == 0:
            spi = pybjme.datasets.load_spi(facets=self.n_factors > 5)
            return spi.responses, spi.key
        truth = pybjme.simulate(self.n_respondents, self.n_items, self.n_factors, self.n_categories)
        if self.observed == 1:
            return truth.responses, truth.loadings
        rng = np.random.default_rng(0)
        rows, items = np.nonzero(rng.random(truth.responses.shape, np.float32) < self.observed)
        names = pd.Categorical.from_codes(items, truth.responses.columns)
        answers = truth.responses.to_numpy()[rows, items]
        long = pd.DataFrame({"respondent": rows, "item": names, "response": answers})
        return pybjme.Responses.from_long(long), truth.loadings


def median_seconds(work: Callable[[], Any], budget: float = 6.0) -> float:
    """The median of as many runs as the budget allows, from one to fifteen."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 15:
        times.append(timeit.timeit(work, number=1))
    return statistics.median(times)


def peak_gigabytes() -> float:
    """The peak resident memory of the process."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak here
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def exp_unit() -> float:
    """The seconds that float64 `numpy.exp` takes for each element of 4,096."""
    x = np.random.default_rng(0).normal(size=4096)
    return min(timeit.repeat(lambda: np.exp(x), number=200, repeat=20)) / 200 / x.size


def time_fit(case: Case, **options: Any) -> dict:
    """A warm fit's time, memory and accuracy."""
    responses, target = case.load()
    warm_up = Case(600, 100, 2, observed=0.2 if case.observed < 1 else 1)
    pybjme.fit(warm_up.load()[0], 2, progress=False)
    found = []

    def work() -> None:
        found[:] = [pybjme.fit(responses, case.n_factors, progress=False, **options).loadings]

    seconds = median_seconds(work)
    if case.n_respondents:
        errors = pybjme.metrics.recovery(found[0], target)
        accuracy = f"misselection {errors.msr:.4f}, RMSE {errors.loadings_error:.3f}"
    else:
        accuracy = f"{on_their_factor(found[0], target)} of {len(target)} items as keyed"
    return {"seconds": seconds, "peak": peak_gigabytes(), "accuracy": accuracy}


def time_threads(case: Case) -> dict[str, tuple[float, float]]:
    """The best seconds on one and on two threads, of a fit and of work that shares nothing.

    The two take turns, as a shared machine's second core comes and goes.
    """
    responses, matrix = case.load()[0], np.ones((800, 800), np.float32)

    def unshared(threads: int) -> None:
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: [(matrix @ matrix).sum() for _ in range(40)], range(2)))

    works = {
        f"one thread against two; {case}": lambda threads: pybjme.fit(
            responses, case.n_factors, threads=threads, progress=False
        ),
        "one thread against two; independent matrix products, for the machine's limit": unshared,
    }
    return {
        name: tuple(
            np.min(
                [[timeit.timeit(partial(work, n), number=1) for n in (1, 2)] for _ in range(15)],
                axis=0,
            )
        )
        for name, work in works.items()
    }


def time_psych(case: Case) -> float:
    """The seconds of `psych::fa(cor = "poly")` on one core."""
    with tempfile.TemporaryDirectory() as folder:
        case.load()[0].to_csv(Path(folder, "x.csv"), index=False)
        script = (
            "options(mc.cores = 1); library(psych); library(GPArotation); x <- read.csv('x.csv'); "
            f"cat(system.time(fa(x, {case.n_factors}, cor = 'poly'))[['elapsed']])"
        )
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return float(done.stdout.split()[-1])


def compare(case: Case, methods: tuple[str, ...], **options: Any) -> pd.DataFrame:
    """The table of `pybjme.r.compare`, with accuracy against the truth or SPI's key."""
    responses, target = case.load()
    pybjme.fit(responses, case.n_factors, progress=False)
    truth = target if case.n_respondents else None
    return pybjme.r.compare(responses, case.n_factors, methods, truth=truth, **options).table


def time_kernels(case: Case) -> dict[str, float]:
    """The seconds a cell, on one core, of the passes over one block at the true parameters."""
    truth = pybjme.simulate(case.n_respondents, case.n_items, case.n_factors)
    responses = pybjme.read_responses(truth.responses)
    slopes, intercepts, covariance = (
        table.to_numpy().copy()
        for table in (truth.loadings, truth.intercepts, truth.factor_correlations)
    )
    parameters = Parameters.graded(slopes, intercepts, responses.codebook.n_categories, covariance)
    with Workers(1) as workers:
        sample = open_sample(responses, workers)
        points, gaussians = (e_step(sample, Iterate(parameters), n).iterate for n in (POINT, 2))
        block, state = sample.blocks[0], points.states[0]
        table = parameters.tabulate(POINT, np.float32)[0]
        of_block = {
            "log-likelihood alone": lambda: block_log_likelihoods(block, table, state),
            "respondents' gradients and Hessians": lambda: respondent_sums(
                block.cells, table, state
            ),
            "items' gradients and Hessians": lambda: block_sums(
                block, table, state, block.weights, np.ones_like(table.loadings)
            ),
        }
        of_sample = {
            "a whole joint iteration": lambda: e_step(sample, points, POINT),
            "a whole refinement iteration, two nodes": lambda: e_step(sample, gaussians, 2, False),
        }
        block_cells = block.n_rows * case.n_items
        return {name: median_seconds(work) / block_cells for name, work in of_block.items()} | {
            name: median_seconds(work) / case.n_cells for name, work in of_sample.items()
        }


def time_start_up() -> dict[str, float]:
    """The demo command with an empty cache, and again."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pybjme", "fit", ROOT / "data" / "questionnaire.csv"]
        command += ["--factors", "3", "--out", Path(folder, "out"), "--overwrite"]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        times = []
        for _ in range(4):
            began = time.perf_counter()
            subprocess.run(command, env=environment, capture_output=True, check=True)
            times.append(time.perf_counter() - began)
    return {"first": times[0], "later": statistics.median(times[1:])}
